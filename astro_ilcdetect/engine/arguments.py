"""A finder's arguments, checked once and all together, as far as that needs no data."""

from typing import Any

import astropy.units as u
import numpy as np

from ..exceptions import about
from ..physics.beams import parse_beams
from ..physics.spectra import Spectrum, ThermalSZ
from . import settings as checks
from .resolve import SPANNED_MESSAGE, check_constraints, check_psf
from .settings import FinderSettings

_USUAL_THETA500 = (0.5, 1.2, 2.4, 4.5, 8.0, 15.0)  # arcminutes


def checked_settings(name: str, arguments: dict[str, Any]) -> FinderSettings:
    """Return the settings of the finder class ``name``. It lacks any argument that is not given."""
    is_paper = "degree" in arguments
    degree = checks.whole(arguments["degree"], "degree", 0, 3) if is_paper else None
    spectrum = arguments.get("spectrum")
    if is_paper and "spectrum" in arguments and spectrum is None:
        raise TypeError(
            "This finder needs a spectrum, such as spectrum='powerlaw:-0.7'. "
            "AdaptiveILCFinder and the NP finders work without one."
        )
    theta500 = None
    if "theta500" in arguments:
        spectrum = ThermalSZ()
        theta500 = _check_theta500(arguments["theta500"])
    if arguments["min_separation"] is not None:
        checks.check_separation(arguments["min_separation"])

    settings = FinderSettings(
        name=name,
        threshold=checks.positive(arguments["threshold"], "threshold"),
        beams=parse_beams(arguments["fwhm"], arguments["psf"]),
        spectrum=None if spectrum is None else checks.check_spectrum(spectrum),
        null=checks.check_null(arguments.get("null")),
        degree=degree,
        window=checks.check_window(arguments.get("window"), degree or 0),
        noise=_one_of(arguments["noise"], "noise", "local", "white", "map"),
        sizes=_one_of(arguments.get("sizes", "auto"), "sizes", "auto", "point", "free"),
        max_size=_check_max_size(arguments.get("max_size", 8.0)),
        sign=_one_of(arguments.get("sign", "positive"), "sign", "positive", "negative", "both"),
        theta500=theta500,
        bands=checks.check_bands(arguments["bands"]),
        min_separation=arguments["min_separation"],
        exclude_border=_check_switch(arguments["exclude_border"], "exclude_border"),
        n_brightest=_optional_count(arguments["n_brightest"], "n_brightest"),
        name_prefix=_check_prefix(arguments["name_prefix"]),
        workers=_optional_count(arguments["workers"], "workers"),
        progress=bool(arguments["progress"]),
    )
    _check_together(settings)
    return settings


def _one_of(value: Any, name: str, *choices: str) -> str:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices[:-1]))
        raise about(ValueError(f"{name} must be {listed} or {choices[-1]!r}, not {value!r}."), name)
    return value


def _optional_count(value: Any, name: str) -> int | None:
    return None if value is None else checks.whole(value, name)


def _check_switch(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _check_prefix(value: Any) -> str:
    if not isinstance(value, str) or not value.isprintable():
        message = f"name_prefix must be one line of text, not {value!r}."
        raise about(ValueError(message), "name_prefix")
    return value.strip()


def _check_max_size(value: Any) -> float:
    size = checks.positive(value, "max_size")
    if size > 100:
        message = f"max_size is in beams, and must be 100 or less, not {value}."
        raise about(ValueError(message), "max_size")
    return size


def _check_theta500(value: Any) -> u.Quantity:
    if value is None:
        return _USUAL_THETA500 * u.arcmin
    try:
        sizes = np.unique(np.ravel(u.Quantity(value).to_value(u.arcmin)))
    except (TypeError, ValueError):
        sizes = np.array([])
    if not (len(sizes) and np.isfinite(sizes).all() and sizes.min() > 0):
        message = f"theta500 must be positive angles, such as [1, 2, 4] * u.arcmin, not {value!r}."
        raise about(ValueError(message), "theta500")
    return sizes * u.arcmin


def _check_together(settings: FinderSettings) -> None:
    for beam in settings.beams or ():
        if not beam.on_sky:
            check_psf(beam, settings.window, settings.degree)
    spectrum = settings.spectrum
    nulled_models = [one for one in settings.null if isinstance(one, Spectrum)]
    if isinstance(spectrum, Spectrum) and spectrum in nulled_models:
        raise ValueError(SPANNED_MESSAGE)
    if settings.bands is not None:
        return

    nulls = [np.asarray(one) for one in settings.null if not isinstance(one, Spectrum)]
    spectra = [np.asarray(spectrum)] if isinstance(spectrum, np.ndarray) else []
    lengths = sorted({len(one) for one in nulls + spectra})
    if len(lengths) > 1:
        message = (
            f"spectrum and null have different lengths, {lengths}. Give one value for each band."
        )
        raise about(ValueError(message), "spectrum")
    if nulls and len(set(settings.beams or ())) <= 1:
        check_constraints(np.array(spectra) if spectra else None, np.array(nulls))
