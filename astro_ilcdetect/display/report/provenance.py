"""How a catalogue was made: its finder, its bands and the way to repeat it."""

import inspect
import re
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from ... import spectra
from ...data.cube import BandCube, describe
from ...exceptions import about, warn
from ...finders.adaptive import AdaptiveILCFinder
from ...finders.base import Finder
from ...finders.combined import CombinedFinder
from ...finders.paper import MILCFinder, MMILCFinder, NPMILCFinder, NPMMILCFinder
from ...physics.spectra import parse
from ..numbers import band_names

_CLASSES = {
    kind.__name__: kind
    for kind in (AdaptiveILCFinder, MILCFinder, MMILCFinder, NPMILCFinder, NPMMILCFinder)
}
_SAME_BEAM = 1e-3  # the share by which a stored width may differ from the data's


def finder_of(sources: Table, cube: BandCube) -> Finder:
    """Rebuild the finder that made a table, from the settings in its ``meta``."""
    meta = sources.meta
    try:
        if meta["finder_class"] != "CombinedFinder":
            return _single(meta, "", cube, "best_spectrum" in sources.colnames)
        names = enumerate(str(meta["finder_names"]).split(","), 1)
        return CombinedFinder(
            {name: _single(meta, f"_{index}", cube, False) for index, name in names}
        )
    except (KeyError, ValueError) as error:
        message = (
            f"The table's meta does not say enough of how it was made ({error}). Give its finder."
        )
        raise about(ValueError(message), "finder") from None


def _single(meta: dict[str, Any], suffix: str, cube: BandCube, from_bank: bool) -> Finder:
    kind = _CLASSES[meta[f"finder_class{suffix}"]]
    tried, nulls = (
        [text for text in str(meta.get(f"{key}{suffix}", "")).split("; ") if text]
        for key in ("source_spectrum", "nulled_spectra")
    )
    arguments = {"threshold": meta[f"threshold{suffix}"], "noise": meta[f"noise_model{suffix}"]}
    accepted = inspect.signature(kind).parameters
    if "spectrum" in accepted and not from_bank and len(tried) == 1 and tried != ["any"]:
        arguments["spectrum"] = _spectrum(tried[0])
    if nulls:
        arguments["null"] = [_spectrum(text) for text in nulls]
    if "window" in accepted:
        arguments["window"] = tuple(meta[f"window_shape{suffix}"])
        arguments["degree"] = meta[f"polynomial_degree{suffix}"]
    if f"bands_used{suffix}" in meta:
        arguments["bands"] = [int(band) for band in str(meta[f"bands_used{suffix}"]).split(",")]
    if f"min_separation{suffix}" in meta:
        separation = u.Quantity(meta[f"min_separation{suffix}"])
        arguments["min_separation"] = separation if separation.unit != u.one else float(separation)
    arguments["n_brightest"] = meta.get(f"n_brightest{suffix}")
    if not _has_the_beams(cube, meta, arguments.get("bands")):
        warn(
            "The data lack the catalogue's beams, so round Gaussians of its widths stand in. Give finder.",
            "finder",
        )
        arguments["fwhm"] = np.atleast_1d(meta["fwhm_pixels"]).tolist()
    return kind(exclude_border=bool(meta[f"exclude_border{suffix}"]), progress=False, **arguments)


def _spectrum(text: str) -> Any:
    try:
        return [float(value) for value in text.split(",")]
    except ValueError:
        return parse(text)


def _has_the_beams(cube: BandCube, meta: dict[str, Any], bands: list[int] | None) -> bool:
    description = describe(cube)
    if description.beams is None or "fwhm_pixels" not in meta:
        return description.beams is not None
    widths = np.array(
        [beam.in_pixels(description.grid.jacobian).axes[0] for beam in description.beams]
    )
    return bool(np.allclose(widths[bands or slice(None)], meta["fwhm_pixels"], rtol=_SAME_BEAM))


def script_for(finder: Finder) -> str:
    """Write the Python that makes a finder and calls it."""
    call, lines = repr(finder), []
    homes = {
        "astro_ilcdetect": [*_CLASSES, "CombinedFinder"],
        "astro_ilcdetect.spectra": spectra.__all__,
    }
    for module, names in (homes | {"numpy": ["array"]}).items():
        if used := [name for name in names if re.search(rf"\b{name}\(", call)]:
            lines.append(f"from {module} import {', '.join(used)}")
    return "\n".join([*lines, "", f"sources = {call}(data)"])


def band_summaries(cube: BandCube, sources: Table, used: list[int]) -> list[dict[str, str]]:
    """Say what was understood of each band that was used, and from which keyword if it came from a file."""
    read = cube.meta.get("bands")
    if (
        isinstance(read, list)
        and len(read) == len(cube.data)
        and all(isinstance(band, dict) for band in read)
    ):
        return [read[band] for band in used]
    key, unit = (
        ("fwhm_arcsec", "arcsec") if "fwhm_arcsec" in sources.meta else ("fwhm_pixels", "pixels")
    )
    widths, frequencies = np.atleast_1d(sources.meta[key]), band_names(sources, len(used))
    return [
        {
            "name": f"Plane {band} of the data",
            "unit": str(sources.meta.get("data_unit", "unknown")),
            "frequency": frequency if "frequencies_ghz" in sources.meta else "unknown",
            "beam": f"FWHM {width:.4g} {unit}",
            "noise": "not stated" if describe(cube).sigma is None else "given",
        }
        for band, width, frequency in zip(used, widths, frequencies, strict=True)
    ]


def settings_of(sources: Table) -> dict[str, str]:
    """Return a table's ``meta`` as text."""

    def as_text(value: object) -> str:
        if isinstance(value, list):
            return ", ".join(map(as_text, value))
        return f"{value:.6g}" if isinstance(value, float) else str(value)

    return {str(key).replace("_", " "): as_text(value) for key, value in sources.meta.items()}
