"""The finders that are one run of the pipeline: their settings, and what they do with them."""

import dataclasses
import inspect
from collections.abc import Sequence
from typing import Any, TypeVar

import astropy.units as u
import numpy as np
from astropy.table import QTable

from ..data.cube import BandCube
from ..data.types import WidthsLike
from ..engine.pipeline import Pipeline
from ..engine.resolve import SPANNED_MESSAGE, check_constraints, check_psf
from ..engine.results import false_meta, single_table
from ..engine.settings import (
    FinderSettings,
    check_bands,
    check_null,
    check_separation,
    check_spectrum,
    check_window,
    positive,
    whole,
)
from ..engine.tasks import Found
from ..exceptions import about
from ..physics.beams import parse_beams
from ..physics.spectra import Spectrum
from .base import Finder

Class = TypeVar("Class", bound=type)

_PARAMETERS = {
    "first": """threshold : float, optional
    The least significance, in σ.
fwhm : float, astropy.units.Quantity or sequence, optional
    The beam's width, in pixels or as an angle: one for all bands, or one each. It overrides the data's beams.""",
    "spectrum": """spectrum : str, astro_ilcdetect.spectra.Spectrum or array_like
    A model or its text form, which is converted to the data's unit and scaled to 1 in the first band (to -1 if it
    is negative there, as ``"tsz"`` is below 217 GHz); or a peak value for each band, used as given.
    A source peaks at ``a`` times this.""",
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
name_prefix : str, optional
    What the sources' names begin with: your survey's acronym. By default, ``"ILC"``.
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
        fwhm: WidthsLike | None,
        own: dict[str, Any],
        *,
        psf: Any = None,
        noise: str = "local",
        bands: Sequence[int] | None = None,
        min_separation: float | u.Quantity | None = None,
        exclude_border: bool = False,
        n_brightest: int | None = None,
        name_prefix: str = "ILC",
        workers: int | None = None,
        progress: bool = True,
        **unknown: Any,
    ) -> None:
        if unknown:
            raise TypeError(f"{type(self).__name__} takes no argument {next(iter(unknown))!r}.")
        if noise not in ("local", "white", "map"):
            raise about(
                ValueError(f"noise must be 'local', 'white' or 'map', not {noise!r}."), "noise"
            )
        if not isinstance(exclude_border, bool | np.bool_):
            raise TypeError(f"exclude_border must be True or False, not {exclude_border!r}.")
        if not isinstance(name_prefix, str) or not name_prefix.isprintable():
            raise about(
                ValueError(f"name_prefix must be one line of text, not {name_prefix!r}."),
                "name_prefix",
            )
        self.name_prefix = name_prefix.strip()
        self.threshold = positive(threshold, "threshold")
        self.fwhm, self.psf, self._beams = fwhm, psf, parse_beams(fwhm, psf)
        spectrum = own.get("spectrum")
        self.spectrum = None if spectrum is None else check_spectrum(spectrum)
        self.null = check_null(own.get("null"))
        self.degree = whole(own["degree"], "degree", 0, 3) if "degree" in own else None
        self.window = check_window(own.get("window"), self.degree or 0)
        self.noise, self.bands = noise, check_bands(bands)
        self.min_separation = min_separation
        if min_separation is not None:
            check_separation(min_separation)
        self.exclude_border, self.progress = bool(exclude_border), bool(progress)
        self.n_brightest = None if n_brightest is None else whole(n_brightest, "n_brightest")
        self.workers = None if workers is None else whole(workers, "workers")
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
            raise about(
                ValueError(
                    f"spectrum and null have different lengths, {sorted(lengths)}. Give one value for each band."
                ),
                "spectrum",
            )
        if self.bands is None and nulls and len(set(self._beams or ())) <= 1:
            check_constraints(np.array(spectra) if spectra else None, np.array(nulls))
        if isinstance(self.spectrum, Spectrum) and self.spectrum in [
            n for n in self.null if isinstance(n, Spectrum)
        ]:
            raise ValueError(SPANNED_MESSAGE)

    def __repr__(self) -> str:
        optional = (
            "fwhm",
            "psf",
            "bands",
            "min_separation",
            "exclude_border",
            "n_brightest",
            "workers",
        )
        shown = ["threshold", *self._own, "noise", *optional]
        shown += ["name_prefix"] * (self.name_prefix != "ILC")
        values = {name: getattr(self, name) for name in shown}
        texts = [
            f"{name}={f'<{type(value).__name__}>' if name == 'psf' else repr(value)}"
            for name, value in values.items()
            if value is not None and value is not False
        ]
        return f"{type(self).__name__}({', '.join(texts)})"

    @property
    def settings(self) -> FinderSettings:  # noqa: D102 - as in Finder
        plain = (
            field.name
            for field in dataclasses.fields(FinderSettings)
            if field.name not in ("name", "beams")
        )
        return FinderSettings(
            type(self).__name__, beams=self._beams, **{name: getattr(self, name) for name in plain}
        )

    def _catalog(self, pipeline: Pipeline, cube: BandCube, found: list[Found]) -> QTable:
        return single_table(pipeline, pipeline.rows(found), false_meta(found))

    def _measure(self, cube: BandCube, xy: np.ndarray, lonlat: np.ndarray, deblend: bool) -> QTable:
        pipeline = Pipeline(self.settings, cube)
        return single_table(
            pipeline, pipeline.measure(xy, lonlat, deblend), {"deblended": True} if deblend else {}
        )
