"""The top of the page: what was searched, what was found, and how the rows are flagged."""

from pathlib import PurePath
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord

from ...catalog.flags import SourceFlags
from ...data.cube import describe
from ...data.description import HealpixGrid
from ...physics.geometry import middle, to_lonlat
from ...survey.boosting import is_forced
from ...survey.sampling import area_sample
from ..flags import doubtful_bits, explanations, in_words, is_doubtful, lists_clusters
from ..numbers import angle_text, area_text, band_names, counted, flux_text, rounded
from ..readable import count_components
from .evidence import Evidence

_MOST_FILES = 7  # named at the top; all are named at the foot of the page


class Flag(NamedTuple):
    """One flag, and how many rows have it."""

    bit: int
    name: str
    explanation: str
    n_rows: int
    casts_doubt: bool


def flags_of(run: Evidence) -> list[Flag]:
    """Describe every flag, those that cast doubt first."""
    column = np.asarray(run.sources["flags"])
    flags = [
        Flag(
            bit=flag.value,
            name=in_words(flag.value),
            explanation=explanations().get(str(flag.name), ""),
            n_rows=int(np.count_nonzero(column & flag.value)),
            casts_doubt=bool(flag.value & doubtful_bits(run.sources)),
        )
        for flag in SourceFlags
    ]
    return sorted(flags, key=lambda flag: not flag.casts_doubt)


def headline(run: Evidence) -> str:
    """Say how many rows there are, and of what."""
    sources = run.sources
    if is_forced(sources):
        return f"{counted(len(sources), 'position')} measured"
    noun = "cluster" if lists_clusters(sources) else "source"
    above = f"above {run.threshold:g}σ"
    n_found = len(run.components)
    if "n_components" in sources.colnames:
        n_summed = count_components(sources)
        parts = counted(n_found, "component")
        parts = parts if n_summed == n_found else f"{n_summed} of the {parts}"
        return f"{counted(len(sources), noun)}, summed from {parts} {above}"
    if n_found > len(sources):
        return f"The strongest {len(sources)} of {n_found} {noun}s {above}"
    return f"{counted(len(sources), noun)} {above}"


def tally(run: Evidence) -> str:
    """Count the doubtful rows apart from the extended ones, and say what noise would give."""
    sources = run.sources
    if not len(sources):
        return "Nothing reaches the threshold."
    text = f"{np.count_nonzero(is_doubtful(sources))} doubtful"
    n_extended = np.count_nonzero(np.asarray(sources["flags"]) & SourceFlags.EXTENDED)
    if n_extended and not lists_clusters(sources):
        text += f"; {n_extended} extended (no fault)"
    if "expected_false" in sources.meta:
        expected = rounded(sources.meta["expected_false"], 2)
        text += f". Noise alone would give {expected}"
        if len(run.components) != len(sources):
            text += f" of the {len(run.components)}"
    return f"{text}."


def band_details(run: Evidence) -> list[dict[str, str]]:
    """Say what was understood of each band that was searched, and from which keyword."""
    if (read := _bands_as_read(run)) is not None:
        return read
    meta = run.sources.meta
    names = band_names(run.sources, len(run.bands))
    return [
        {
            "name": f"Plane {band} of the data",
            "unit": str(meta.get("data_unit", "unknown")),
            "frequency": name if "frequencies_ghz" in meta else "unknown",
            "beam": f"FWHM {beam}",
            "noise": "not stated" if describe(run.cube).sigma is None else "given",
        }
        for band, name, beam in zip(run.bands, names, _beams(run), strict=True)
    ]


def _bands_as_read(run: Evidence) -> list[dict[str, str]] | None:
    """Return what `read_bands` noted of each band, if the maps came from files."""
    read = run.cube.meta.get("bands")
    if not isinstance(read, list) or len(read) != len(run.cube.data):
        return None
    if not all(isinstance(band, dict) and "name" in band for band in read):
        return None
    return [read[band] for band in run.bands]


def files(run: Evidence) -> str:
    """Name the files that were searched, without their folders."""
    read = _bands_as_read(run)
    if read is None:
        return "maps given in Python"
    names = list(dict.fromkeys(PurePath(str(band["name"])).name for band in read))
    others = f" and {len(names) - _MOST_FILES} more" if len(names) > _MOST_FILES else ""
    return ", ".join(names[:_MOST_FILES]) + others


def field(run: Evidence) -> str:
    """Say where the maps are, and how much sky was searched."""
    grid = run.view.grid
    if isinstance(grid, HealpixGrid):
        area = _searched_area(run)
        share = area / (4 * np.pi * u.sr).to_value(u.deg**2)
        return f"{area_text(area)}, {100 * share:.0f} % of the sky; HEALPix, Nside {grid.nside}"

    pixels = f"{grid.shape[1]} × {grid.shape[0]} pixels"
    if grid.wcs is None or grid.jacobian is None:
        return f"{pixels}, with no sky coordinates"
    pixel = angle_text(run.view.pixel_size)
    lonlat = to_lonlat(grid.wcs, middle(grid.shape)[None])[0]
    centre = _position_text(SkyCoord(*(lonlat * u.deg), frame=grid.frame))
    return f"{area_text(_searched_area(run))} around {centre}; {pixels} of {pixel}"


def _searched_area(run: Evidence) -> float:
    """Return the square degrees over which a significance could be measured."""
    pixels, areas = area_sample(run.view.grid)
    return float(areas[np.isfinite(run.maps.significance[pixels])].sum())


def _position_text(place: SkyCoord) -> str:
    if place.frame.name == "galactic":
        return f"l, b = {place.l.deg:.3f}°, {place.b.deg:+.3f}°"
    return f"{place.icrs.to_string('hmsdms', sep=':', precision=0)} (ICRS)"


def _beams(run: Evidence) -> list[str]:
    meta = run.sources.meta
    if "fwhm_arcsec" in meta:
        return [angle_text(width / 3600) for width in np.atleast_1d(meta["fwhm_arcsec"])]
    return [f"{rounded(width)} pixels" for width in np.atleast_1d(meta["fwhm_pixels"])]


def band_table(run: Evidence) -> dict[str, list[Any]]:
    """Return lines that give each band's name, beam and median depth."""
    lines = {"Band": band_names(run.sources, len(run.bands)), "Beam": _beams(run)}
    if run.depth is not None:
        pixels, _ = area_sample(run.view.grid)
        samples = (errors[pixels] for errors in run.depth.band_flux_err)
        lines["Depth, 1σ"] = [_median_text(sample) for sample in samples]
    return lines


def _median_text(errors: u.Quantity) -> str:
    known = errors[np.isfinite(errors)]
    return flux_text(np.median(known)) if known.size else "no data"
