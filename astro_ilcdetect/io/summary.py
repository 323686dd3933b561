"""What was understood of a band, in words."""

import numpy as np

from ..physics.beams import Beam, ImageBeam
from .band import Band
from .regrid import pixel_area


def summarise(band: Band) -> dict[str, str]:
    """Describe a band as it was read, with where each fact came from."""
    summary = {"name": band.name, "grid": _grid_text(band)}
    facts = {
        "unit": str(band.brightness),
        "frequency": band.hertz and f"{band.hertz / 1e9:.6g} GHz",
        "beam": band.beam and _beam_text(band.beam),
    }
    for what, value in facts.items():
        origin = band.origins.get(what, "the data")
        origin = origin if origin.startswith("given") else f"from {origin}"
        summary[what] = f"{value} ({origin})" if value else f"unknown. {band.lack(what)}"
    if band.beam is not None and band.beam_fixed_in is not None:
        where = "in pixels" if band.beam_fixed_in == "pixels" else "on the sky"
        summary["beam"] += f", fixed {where}"
    if band.stokes is not None:
        summary["stokes"] = band.stokes
    if band.stokes in ("Q", "U") and band.polarization_convention is not None:
        summary["stokes"] += f", {band.polarization_convention} convention"
    if band.bandpass is not None:
        centre = band.bandpass.centre / 1e9
        summary["bandpass"] = f"{band.bandpass.name}, centred on {centre:.4g} GHz"
    if band.transfer is not None:
        summary["transfer"] = band.transfer.name
    summary["noise"] = band.origins.get("noise", "not stated")
    if "mask" in band.origins:
        summary["mask"] = band.origins["mask"]
    if band.left_out:
        summary["left out"] = band.left_out
    return summary


def _grid_text(band: Band) -> str:
    text = " x ".join(map(str, band.data.shape[::-1])) + " pixels"
    if band.order:
        return f"{text}, HEALPix {band.order}, {band.frame.name}"
    if band.wcs is None:
        return text
    arcsec = 3600 * np.sqrt(pixel_area(band))
    return f"{text} of {arcsec:.4g} arcsec, {', '.join(band.wcs.wcs.ctype)}"


def _beam_text(beam: Beam) -> str:
    major, minor, angle = beam.axes
    scale = 3600 if beam.on_sky else 1
    unit = "arcsec" if beam.on_sky else "pixels"
    kind = "image, about " if isinstance(beam, ImageBeam) else ""
    return f"{kind}{major * scale:.4g} x {minor * scale:.4g} {unit}, PA {angle:.1f} deg"
