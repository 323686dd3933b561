"""The finders that are one run of the pipeline: their settings, and what they do with them."""

import inspect
from typing import Any, TypeVar

import astropy.units as u
import numpy as np
from astropy.table import QTable

from ..cube import BandCube, HealpixCube
from ..inputs import as_cube
from ..physics.beams import parse_beams, per_band
from ..physics.spectra import Spectrum
from ..sources.peaks import neighbours
from . import settings
from .base import Finder
from .pipeline import Run
from .plan import SPANNED_MESSAGE, check_constraints, check_psf, make_plan

Class = TypeVar("Class", bound=type)

_PARAMETERS = {
    "first": """threshold : float, optional
    The least significance, in σ.
fwhm : float, astropy.units.Quantity or sequence, optional
    The beam's width, in pixels or as an angle: one for all bands, or one each. It overrides the data's beams.""",
    "spectrum": """spectrum : str, astro_ilcdetect.spectra.Spectrum or array_like
    A model or its text form, which is converted to the data's unit and scaled to 1 in the first band; or a
    peak value for each band, used as given. A source peaks at ``a`` times this.""",
    "null": """null : sequence, optional
    The spectra to remove: models, their text forms, or the values that a diffuse component has in each map.""",
    "window": """window : int or (int, int), optional
    An odd size, or (ny, nx). By default it spans ±3 PSF σ.
degree : int, optional
    That of the polynomial background, 0 to 3.""",
    "common": """psf : optional
    In place of ``fwhm``: a `radio_beam.Beam`, an image on the data's pixels, a ``(radius, response)`` profile
    or a photutils PSF model. One for all bands, or one each.
noise : {"local", "white", "map"}, optional
    The error of ``a``: measured from the maps around each place; propagated from the data's uncertainty as if
    it were white; or the scatter of the whole amplitude map.
bands : sequence of int, optional
    Use only these bands, in this order. Values given for each band may be for all the data's, or for these.
min_separation : float or astropy.units.Quantity, optional
    Of rows closer than this, in pixels or as an angle, keep the more significant.
exclude_border : bool, optional
    Leave out sources whose window crosses the edge of the image.
n_brightest : int, optional
    Keep only so many of the most significant.
workers : int, optional
    The number of threads. By default, all the available cores.
progress : bool, optional
    Whether long work shows a progress bar on a terminal.""",
}


def documented(cls: Class) -> Class:
    """Fill a finder's docstring with the descriptions of the parameters that finders share."""
    cls.__doc__ = inspect.cleandoc(cls.__doc__ or "").format(**_PARAMETERS)
    return cls


class SingleFinder(Finder):
    """A finder that is one run of the pipeline. A subclass says which constraints and kernels it has."""

    def __init__(
        self,
        threshold: float,
        fwhm: Any,
        own: dict[str, Any],
        *,
        psf: Any = None,
        noise: str = "local",
        bands: Any = None,
        min_separation: Any = None,
        exclude_border: bool = False,
        n_brightest: int | None = None,
        workers: int | None = None,
        progress: bool = True,
        **unknown: Any,
    ) -> None:
        if unknown:
            raise TypeError(f"{type(self).__name__} takes no argument {next(iter(unknown))!r}.")
        if noise not in ("local", "white", "map"):
            raise ValueError(f"noise must be 'local', 'white' or 'map', not {noise!r}.")
        if not isinstance(exclude_border, bool | np.bool_):
            raise TypeError(f"exclude_border must be True or False, not {exclude_border!r}.")
        self.threshold = settings.positive(threshold, "threshold")
        self.fwhm, self.psf, self._beams = fwhm, psf, parse_beams(fwhm, psf)
        spectrum = own.get("spectrum")
        self.spectrum = None if spectrum is None else settings.check_spectrum(spectrum)
        self.null = settings.check_null(own.get("null"))
        self.degree = settings.whole(own["degree"], "degree", 0, 3) if "degree" in own else None
        self.window = settings.check_window(own.get("window"), self.degree or 0)
        self.noise, self.bands = noise, settings.check_bands(bands)
        self.min_separation = min_separation
        if min_separation is not None:
            angle = isinstance(min_separation, u.Quantity) and min_separation.unit.is_equivalent(u.deg)
            settings.positive(float(min_separation.value) if angle else min_separation, "min_separation", or_zero=True)
        self.exclude_border, self.progress = bool(exclude_border), bool(progress)
        self.n_brightest = None if n_brightest is None else settings.whole(n_brightest, "n_brightest")
        self.workers = None if workers is None else settings.whole(workers, "workers")
        self._own = tuple(own)
        self._check_together()

    def _check_together(self) -> None:
        """Make the checks that the data are not needed for."""
        for beam in self._beams or ():
            if not beam.on_sky:
                check_psf(beam, self.window, self.degree)
        nulls = [np.asarray(one) for one in self.null if not isinstance(one, Spectrum)]
        spectra = [np.asarray(self.spectrum)] if isinstance(self.spectrum, np.ndarray) else []
        lengths = {len(one) for one in nulls + spectra}
        if self.bands is None and len(lengths) > 1:
            raise ValueError(
                f"spectrum and null have different lengths, {sorted(lengths)}. Give one value for each band."
            )
        if self.bands is None and nulls and len(set(self._beams or ())) <= 1:
            check_constraints(np.array(spectra) if spectra else None, np.array(nulls))
        if isinstance(self.spectrum, Spectrum) and self.spectrum in [n for n in self.null if isinstance(n, Spectrum)]:
            raise ValueError(SPANNED_MESSAGE)

    def __repr__(self) -> str:
        optional = "fwhm", "psf", "bands", "min_separation", "exclude_border", "n_brightest", "workers"
        shown = ["threshold", *self._own, "noise", *optional]
        values = {name: getattr(self, name) for name in shown}
        texts = [
            f"{name}={f'<{type(value).__name__}>' if name == 'psf' else repr(value)}"
            for name, value in values.items()
            if value is not None and value is not False
        ]
        return f"{type(self).__name__}({', '.join(texts)})"

    def _run(self, data: Any, mask: Any = None) -> Run:
        cube = as_cube(data, mask)
        total, bands = len(cube.data), self.bands
        if bands is not None:
            cube = cube._select(bands)

        def used(values: Any) -> Any:
            """Accept a value for each of the data's bands, or for each of those used."""
            if bands is None or isinstance(values, Spectrum) or values is None or len(values) != total:
                return values
            return values[list(bands)] if isinstance(values, np.ndarray) else tuple(values[band] for band in bands)

        if self._beams is not None:
            cube = cube._replace(beams=per_band(used(self._beams), len(cube.data)))
        plan = make_plan(cube, used(self.spectrum), tuple(map(used, self.null)), self.degree, self.window)
        return Run(cube, plan, self.noise, self.workers, self.progress)

    def _detect(self, run: Run) -> tuple[np.ndarray, float]:
        separation = self.min_separation or 0.0
        if isinstance(separation, u.Quantity):
            if run.cube._jacobian is None:
                raise ValueError("min_separation is an angle, but the data have no sky WCS. Give it in pixels.")
            separation = separation.to_value(u.deg) / np.sqrt(abs(np.linalg.det(run.cube._jacobian)))
        rows, false = run.detect(self.threshold)
        keep = np.ones(len(rows), bool)
        if self.exclude_border and not isinstance(run.cube, HealpixCube):
            half = np.array(run.filters.scales[-1][0].inner_half[::-1]) - 0.5
            keep = np.all((rows["xy"] >= half) & (rows["xy"] < np.array(run.cube.data.shape[:0:-1]) - 1 - half), axis=1)
        if separation:
            i, j, _ = neighbours(run.coordinates(rows), run.coordinates(rows), separation)
            for stronger, weaker in sorted(zip(i[i < j], j[i < j], strict=True)):
                keep[weaker] &= not keep[stronger]
        return rows[keep][: self.n_brightest], false

    def _catalog(self, data: Any, mask: Any = None) -> QTable:
        run = self._run(data, mask)
        rows, false = self._detect(run)
        return self._table(run, rows, {"expected_false": false})

    def _forced(self, cube: BandCube, xy: np.ndarray, lonlat: np.ndarray) -> QTable:
        run = self._run(cube)
        return self._table(run, run.measure(xy, lonlat), {})

    def _table(self, run: Run, rows: np.ndarray, extra: dict[str, Any]) -> QTable:
        table = run.table(rows, self._meta(run) | extra)
        if self.degree is None and self.spectrum is None:
            table["best_spectrum"] = np.array([*run.plan.names, ""])[rows["spectrum"]]
        return table

    def _meta(self, run: Run) -> dict[str, Any]:
        meta = {"finder_class": type(self).__name__, "threshold": self.threshold, "noise_model": self.noise}
        optional = {
            "source_spectrum": "; ".join(run.plan.names),
            "nulled_spectra": "; ".join(map(settings.describe, self.null)),
            "window_shape": None if self.degree is None else [2 * half + 1 for half in run.filters.scales[0][0].half],
            "polynomial_degree": self.degree,
            "bands_used": self.bands and ",".join(map(str, self.bands)),
            "min_separation": None if self.min_separation is None else str(self.min_separation),
            "exclude_border": self.exclude_border,
            "n_brightest": self.n_brightest,
        }
        return meta | {key: value for key, value in optional.items() if value is not None and value != ""}
