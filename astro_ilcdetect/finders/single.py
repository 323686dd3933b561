"""The finders that are one run of the pipeline: their settings, and what they do with them."""

import inspect
from typing import Any, TypeVar

import numpy as np
from astropy.table import QTable

from ..data.cube import BandCube
from ..engine.arguments import checked_settings
from ..engine.pipeline import Pipeline, Places
from ..engine.results import search_meta, single_table
from ..engine.settings import FinderSettings
from ..engine.tasks import Found
from .base import Finder

Class = TypeVar("Class", bound=type)

_PARAMETERS = {
    "first": """threshold : float, optional
    The least significance, in σ.
fwhm : float, astropy.units.Quantity or sequence, optional
    The beam's width, in pixels or as an angle: one for all bands, or one each. It overrides the
    data's beams.""",
    "spectrum": """spectrum : str, astro_ilcdetect.spectra.Spectrum or array_like
    A model or its text form, which is converted to the data's unit and scaled to 1 in the first
    band (to -1 if it is negative there, as ``"tsz"`` is below 217 GHz); or a peak value for each
    band, used as given. A source peaks at ``a`` times this.""",
    "null": """null : sequence, optional
    The spectra to remove: models, their text forms, or the values that a diffuse component has in
    each map.""",
    "window": """window : int or (int, int), optional
    An odd size, or (ny, nx). By default it spans ±3 PSF σ.
degree : int, optional
    That of the polynomial background, 0 to 3.""",
    "sizes": """sizes : {"auto", "point", "free"}, optional
    Whether a source is given a size where the evidence favours one, never, or always.
max_size : float, optional
    The largest FWHM of a component, in widths of the widest beam. One that reaches it is
    flagged.""",
    "sign": """sign : {"positive", "negative", "both"}, optional
    Which sources to list. A negative one has a negative ``a`` and significance.""",
    "common": """psf : optional
    In place of ``fwhm``: a `radio_beam.Beam`, an image on the data's pixels, a
    ``(radius, response)`` profile or a photutils PSF model. One for all bands, or one each.
noise : {"local", "white", "map"}, optional
    The error of ``a``: measured from the maps around each place; propagated from the data's
    uncertainty as if it were white; or the scatter of the whole amplitude map.
bands : sequence of int, optional
    Use only these bands, in this order. Values given for each band may be for all the data's, or
    for these.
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
_ALWAYS_SHOWN = "threshold", "spectrum", "null", "window", "degree", "noise"
_UNSHOWN_DEFAULTS = {
    "sizes": "auto",
    "max_size": 8.0,
    "sign": "positive",
    "exclude_border": False,
    "name_prefix": "ILC",
}


def documented(cls: Class) -> Class:
    """Fill a finder's docstring with the descriptions of the parameters that finders share."""
    cls.__doc__ = inspect.cleandoc(cls.__doc__ or "").format(**_PARAMETERS)
    return cls


class SingleFinder(Finder):
    """A finder that is one run of the pipeline. Its arguments say which constraints it has.

    Each argument is also an attribute. Assigning to one checks all of them again.
    """

    _arguments: dict[str, Any]
    _settings: FinderSettings

    def __init__(self, arguments: dict[str, Any]) -> None:
        """Take a subclass's ``locals()``, in which its arguments are in order."""
        given = {
            name: value for name, value in arguments.items() if name not in ("self", "__class__")
        }
        self._configure(given)

    def _configure(self, arguments: dict[str, Any]) -> None:
        self._settings = checked_settings(type(self).__name__, arguments)
        self._arguments = arguments

    def __getattr__(self, name: str) -> Any:
        if name in ("fwhm", "psf"):
            return self._arguments[name]
        if name in FinderSettings.__dataclass_fields__:
            return getattr(self._settings, name)
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}.")

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self).get("_arguments", ()):
            self._configure(self._arguments | {name: value})
        elif name in FinderSettings.__dataclass_fields__:
            raise AttributeError(f"{type(self).__name__} has no setting {name!r} to change.")
        else:
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._arguments]

    def __repr__(self) -> str:
        own = [name for name in _ALWAYS_SHOWN if name in self._arguments]
        others = [name for name in self._arguments if name not in (*own, "progress")]
        texts = []
        for name in own + others:
            value = getattr(self, name)
            is_default = np.isscalar(value) and value == _UNSHOWN_DEFAULTS.get(name)
            if value is not None and not is_default:
                texts.append(
                    f"{name}=<{type(value).__name__}>" if name == "psf" else f"{name}={value!r}"
                )
        return f"{type(self).__name__}({', '.join(texts)})"

    @property
    def settings(self) -> FinderSettings:  # noqa: D102 - as in Finder
        return self._settings

    def _catalog(self, pipeline: Pipeline, cube: BandCube, found: list[Found]) -> QTable:
        rows = pipeline.rows(found)
        meta = search_meta(found) | {"n_above_threshold": len(rows)}
        return single_table(pipeline, rows[: self._settings.n_brightest], meta)

    def _measure(self, cube: BandCube, places: Places) -> QTable:
        pipeline = Pipeline(self.settings, cube)
        meta = {"deblended": True} if places.together else {}
        return single_table(pipeline, pipeline.measure(places), meta)
