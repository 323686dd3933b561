"""Settling each band's beam, once the headers and the caller's arguments are known."""

from typing import Any

import numpy as np

from ..data.description import REMEDIES, HealpixGrid
from ..data.psf_maps import parse_psf_maps, typical_beam
from ..exceptions import about, warn
from ..physics.beams import PIXEL_VARIANCE
from ..physics.geometry import projection
from . import planes
from .band import Band
from .regrid import jacobian_of

#: A beam below this fraction of the widest marks a flagged channel. No survey's bands differ so
#: much, and CASA writes a millionth of an arcsecond.
_TINY_BEAM = 1e-3


def blank_flagged(bands: list[Band]) -> None:
    """Blank the channels whose beam is null or tiny, which is how imagers mark those with no data.

    Such a channel keeps its place, so that the others keep their numbers. It borrows another's
    beam, with which nothing is measured.
    """
    widths = [band.beam.axes[0] if band.beam and band.beam.on_sky else np.nan for band in bands]
    widest = np.fmax.reduce(widths)
    for band, width in zip(bands, widths, strict=True):
        band.flagged |= bool(width < _TINY_BEAM * widest)
    lender = next((band for band in bands if band.beam is not None and not band.flagged), None)
    for band in bands:
        if band.flagged and lender is not None:
            warn(f"{band.name} has a null beam, as a flagged channel does, and is left out.")
            band.data = np.broadcast_to(np.float32(np.nan), band.data.shape)
            band.beam = lender.beam
            band.origins["beam"] = f"{lender.name}: its own is null, and it is left out"
            band.lacks.pop("beam", None)


def fix_beams(bands: list[Band], fixed_in: str | None = None) -> None:
    """Decide where each beam keeps its shape: on the sky, or in pixels as a restored beam does."""
    if fixed_in not in (None, "sky", "pixels"):
        message = f"beam_fixed_in must be 'sky' or 'pixels', not {fixed_in!r}."
        raise about(ValueError(message), "beam_fixed_in")
    if fixed_in and any(band.wcs is None for band in bands):
        warn("beam_fixed_in is not used: it is for flat images with a sky WCS.", "beam_fixed_in")
    for band in bands:
        if band.wcs is None or band.beam is None:
            band.beam_fixed_in = None
            continue
        is_restored = band.origins["beam"] != "given" and projection(band.wcs) in ("SIN", "NCP")
        band.beam_fixed_in = fixed_in or band.beam_fixed_in or ("pixels" if is_restored else "sky")
        if fixed_in == "sky":
            band.beam = band.beam.in_degrees(jacobian_of(band))
        elif not band.beam.on_sky:
            band.beam_fixed_in = None


def give_psf_maps(bands: list[Band], given: Any) -> None:
    """Replace the beams by those of the ``psf_map`` argument."""
    for band, psf_map in zip(bands, parse_psf_maps(given, len(bands)), strict=True):
        if psf_map is not None:
            band.psf_map = psf_map
            band.beam = typical_beam(psf_map, band.grid, band.data, band.beam)
            band.beam_fixed_in = None
            band.given("beam")
            band.origins["beam"] = f"the median of the PSF map {psf_map.name}"


def lacks_pixel_window(band: Band) -> bool:
    """Say whether a beam is a HEALPix header's, which by custom is that of the instrument alone."""
    if band.order is None or band.beam is None or band.psf_map is not None:
        return False
    return band.origins["beam"] != "given" and "pixel window" not in band.origins["beam"]


def add_pixel_window(band: Band) -> None:
    """Widen a band's beam by its pixel, which lowers a source's peak and keeps its flux."""
    if band.beam is None:
        message = f"pixel_window needs the beam. {band.lack('beam')}"
        raise about(ValueError(message), *REMEDIES["beam"])
    instrument = band.beam
    grid = band.grid
    if isinstance(grid, HealpixGrid):
        band.beam = instrument.blurred(PIXEL_VARIANCE * grid.pixel_size**2)
    else:
        band.beam = instrument.with_pixel_window()
    band.origins["beam"] += " + pixel window"
    if band.brightness.kind == "beam":  # the values were per beam of the instrument alone
        widening = (
            band.beam.in_pixels(grid.jacobian).area / instrument.in_pixels(grid.jacobian).area
        )
        band.data = planes.scaled(band.data, widening)
        band.sigma = None if band.sigma is None else planes.scaled(band.sigma, widening)
