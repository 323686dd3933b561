"""How a catalogue was made: its finder, and the Python that makes it again."""

import inspect
import re
import sys
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

import astro_ilcdetect as ilc

from ... import spectra
from ...data.cube import BandCube, describe
from ...exceptions import about, warn
from ...finders.base import Finder
from ...finders.combined import CombinedFinder
from ...physics.spectra import parse
from ...survey.boosting import is_forced

_SAME_BEAM = 1e-3  # the share by which a stored width may differ from the data's
#: The finders' arguments that a table's ``meta`` stores as they were given, with their keys there.
_PLAIN_ARGUMENTS = {
    "noise": "noise_model",
    "degree": "polynomial_degree",
    "n_brightest": "n_brightest",
    "sizes": "sizes_fitted",
    "max_size": "max_size_beams",
    "sign": "sign_listed",
}


def finder_of(sources: Table, cube: BandCube) -> Finder:
    """Rebuild the finder that made a table, from the settings in its ``meta``."""
    try:
        if sources.meta["finder_class"] != "CombinedFinder":
            return _single_finder(sources, "", cube)
        names = enumerate(str(sources.meta["finder_names"]).split(","), 1)
        return CombinedFinder(
            {name: _single_finder(sources, f"_{number}", cube) for number, name in names}
        )
    except (KeyError, TypeError, ValueError) as error:
        message = (
            f"The table's meta does not say enough of how it was made ({error}). Give its finder."
        )
        raise about(ValueError(message), "finder") from None


def _single_finder(sources: Table, suffix: str, cube: BandCube) -> Finder:
    """Rebuild the finder whose keys in ``meta`` end with ``suffix``."""
    stored = {
        key.removesuffix(suffix): value
        for key, value in sources.meta.items()
        if key.endswith(suffix)
    }
    finder_class = _finder_classes()[stored["finder_class"]]
    accepted = inspect.signature(finder_class).parameters
    arguments = {name: stored[key] for name, key in _PLAIN_ARGUMENTS.items() if key in stored}
    arguments["exclude_border"] = bool(stored["exclude_border"])

    tried = str(stored.get("source_spectrum", "any"))
    chose_among_several = ";" in tried or (not suffix and "best_spectrum" in sources.colnames)
    if "spectrum" in accepted and tried != "any" and not chose_among_several:
        arguments["spectrum"] = spectrum_from_text(tried)
    if "nulled_spectra" in stored:
        nulls = str(stored["nulled_spectra"]).split("; ")
        arguments["null"] = [spectrum_from_text(text) for text in nulls]
    if "window_shape" in stored:
        arguments["window"] = tuple(stored["window_shape"])
    if "theta500_arcmin" in stored:
        arguments["theta500"] = np.atleast_1d(stored["theta500_arcmin"]) * u.arcmin
    if "bands_used" in stored:
        arguments["bands"] = [int(band) for band in str(stored["bands_used"]).split(",")]
    if "min_separation" in stored:
        separation = u.Quantity(stored["min_separation"])
        arguments["min_separation"] = float(separation) if separation.unit == u.one else separation
    arguments |= _name_prefix(sources) | _missing_beams(sources, cube, arguments.get("bands"))
    return finder_class(stored["threshold"], progress=False, **arguments)


def _finder_classes() -> dict[str, Any]:
    return {name: getattr(ilc, name) for name in ilc.__all__ if name.endswith("Finder")}


def spectrum_from_text(text: str) -> Any:
    """Read a spectrum as a table stores it: a model's text form, or peak values."""
    try:
        return np.array([float(value) for value in text.split(",")])
    except ValueError:
        return parse(text)


def _name_prefix(sources: Table) -> dict[str, str]:
    """Return the argument that gives a search's rows the prefix which their names share."""
    names = () if is_forced(sources) else sources.columns.get("name", ())
    prefixes = {str(name).rpartition(" ")[0] for name in names}
    is_shared = len(prefixes) == 1 and all(map(str.isprintable, prefixes))
    return {"name_prefix": prefixes.pop()} if is_shared else {}


def _missing_beams(sources: Table, cube: BandCube, bands: list[int] | None) -> dict[str, Any]:
    """Return the argument that supplies the catalogue's beams, if the data have others or none."""
    description = describe(cube)
    if "fwhm_pixels" in sources.meta:
        stored = np.atleast_1d(sources.meta["fwhm_pixels"]).tolist()
        jacobian = description.grid.jacobian
        widths = [beam.in_pixels(jacobian).axes[0] for beam in description.beams or ()]
    else:
        stored = np.atleast_1d(sources.meta["fwhm_arcsec"]) * u.arcsec
        widths = [3600 * beam.axes[0] for beam in description.sky_beams or ()]
    if widths and np.allclose(np.array(widths)[bands or ...], np.asarray(stored), _SAME_BEAM):
        return {}
    warn(
        "The data lack the catalogue's beams, so round Gaussians of its widths stand in. "
        "Give finder.",
        "finder",
    )
    return {"fwhm": stored}


def script_for(finder: Finder, sources: Table) -> str:
    """Write the Python that makes a catalogue again from ``data``."""
    call = _as_python(finder)
    steps = ["# data: the maps, as they were given to write_report."]
    if "psf=psf" in call:
        steps.append("# psf: the beams, as they were given to the finder.")
    steps.append(f"finder = {call}")
    if is_forced(sources):
        deblend = ", deblend=True" if sources.meta.get("deblended") else ""
        steps.append(f"sources = finder.measure(data, positions{deblend})")
    else:
        steps.append("sources = finder.catalog(data)")
    if "n_components" in sources.colnames:
        steps.append("sources = sum_components(sources)")
    if "deboost_slope" in sources.meta:
        steps.append(f"sources = deboost(sources, slope={float(sources.meta['deboost_slope'])})")
    body = "\n".join(steps)
    return f"{_imports_for(body)}\n\n{body}"


def _as_python(finder: Finder) -> str:
    """Return a finder's ``repr``, with what Python could not read back spelt out."""
    with np.printoptions(floatmode="unique", threshold=sys.maxsize, linewidth=sys.maxsize):
        call = repr(finder)
    call = re.sub(r"psf=<\w+>", "psf=psf", call)
    call = re.sub(r"\bnp\.\w+\(([^()]*)\)", r"\1", call)
    return re.sub(r"<(?:Quantity|Angle) (\[.*?\]|\S+) (\w+)>", r"\1 * u.\2", call)


def _imports_for(code: str) -> str:
    lines = ["import astropy.units as u"] if " * u." in code else []
    homes = {
        "numpy": ["array"],
        "astro_ilcdetect": ilc.__all__,
        "astro_ilcdetect.spectra": spectra.__all__,
    }
    for module, names in homes.items():
        if used := [name for name in names if re.search(rf"(?<![\w.]){name}\(", code)]:
            lines.append(f"from {module} import {', '.join(used)}")
    return "\n".join(lines)


def settings_of(sources: Table) -> dict[str, str]:
    """Return a table's ``meta`` as text."""
    return {str(key).replace("_", " "): _as_text(value) for key, value in sources.meta.items()}


def _as_text(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(map(_as_text, value))
    return f"{value:.6g}" if isinstance(value, float) else str(value)
