"""Which axes and planes of an image are sky, bands and Stokes parameters."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from astropy.io import fits

from ..exceptions import about
from . import headers

#: What each value on a STOKES axis stands for. Polarised intensity, P, is not in the FITS standard:
#: AIPS writes 5 for it, and CASA 128 or 129.
_STOKES_CODES = {1: "I", 2: "Q", 3: "U", 4: "V", -1: "RR", -2: "LL", -5: "XX", -6: "YY"}
_STOKES_CODES |= dict.fromkeys((5, 128, 129), "P")
STOKES = tuple(dict.fromkeys(_STOKES_CODES.values()))

#: Names that may be those of Stokes parameters, or of two of WMAP's bands.
WMAP_BANDS = "Q", "V"
_POLARIZED_INTENSITY = r"(LINEAR(LY)?[_ -]?)?POLARI[SZ](ED|ATION)[_ -]?(INTENSITY|FLUX)|POL[_ ]?I"

#: Selects one map from an image: a slice for each sky axis, and a number for each other.
Index = tuple[slice | int, ...]


@dataclass(frozen=True)
class Selection:
    """What the caller wants from each file."""

    stokes: str = "I"
    field: int | str = 0
    #: What three planes along an unlabelled axis are: "bands" or "stokes".
    third_axis: str | None = None
    #: For a mask or a noise map, its kind. With one plane it serves any Stokes parameter.
    companion: str | None = None


class Layout(NamedTuple):
    """Where the wanted maps are in an image."""

    indices: list[Index]  #: one for each band
    stokes_plane: int  #: counted from 0 along the Stokes axis
    third_axis: str | None  #: "bands" or "stokes", if the image has several planes
    stokes: str | None  #: what the maps show, if the header says


def stokes_named(name: str) -> str | None:
    """Return the Stokes parameter that an extension's or a column's name stands for, if any."""
    name = name.strip().upper()
    if name in ("T", "TEMPERATURE"):
        return "I"
    if re.fullmatch(_POLARIZED_INTENSITY, name):
        return "P"
    match = re.fullmatch(
        r"(?:STOKES[_ -]?)?([IQUV])(?:[_ -]?(?:STOKES|POL|POLARI[SZ]ATION|MAP))?", name
    )
    return match[1] if match else None


def stokes_in_keywords(header: fits.Header) -> str | None:
    """Return the Stokes parameter that a header states apart from its axes."""
    if stokes_named(str(header.get("BTYPE", ""))) == "P":
        return "P"
    stated = str(header.get("STOKES", "")).strip().upper()
    return stated if stated in STOKES else None


def polarization_convention(header: fits.Header) -> str | None:
    """Return "IAU" or "COSMO", if a header says which sign U has."""
    stated = str(header.get("POLCCONV") or header.get("POL_CONV") or "").strip().upper()
    return stated if stated in ("IAU", "COSMO") else None


def lacks_stokes(name: str, wanted: str, held: Iterable[str]) -> ValueError:
    """Return the error for a file that does not hold a polarisation."""
    has = ", ".join(held) or "none that is known"
    message = f"{name} has no Stokes {wanted}. Choose with stokes; it has {has}."
    return about(ValueError(message), "stokes")


def find_layout(
    header: fits.Header, shape: tuple[int, ...], name: str, wanted: Selection
) -> Layout:
    """Find each band's map in an image. Axes are numbered from 1, as in the header."""
    types = headers.axis_types(header)
    axes = range(1, len(shape) + 1)
    length = dict(zip(axes, shape[::-1], strict=True))
    sky = [axis for axis in axes if axis not in (types.get("spectral"), types.get("stokes"))][:2]
    if {"lon", "lat"} <= set(types):
        sky = [types["lon"], types["lat"]]
    if len(sky) < 2 or max(sky) > len(shape):
        raise ValueError(f"{name} does not have two sky axes. Give a map or a cube of maps.")
    band_axes = [axis for axis in axes if axis not in (*sky, types.get("stokes"))]
    band_axes = [axis for axis in band_axes if length[axis] > 1]

    held: list[str | None]
    if "stokes" in types:
        stokes_axes = [types["stokes"]]
        codes = np.rint(headers.axis_values(header, types["stokes"])).astype(int)
        held = [_STOKES_CODES.get(code, "") for code in codes]
    elif _is_iqu(header, [length[axis] for axis in band_axes], name, wanted):
        stokes_axes = band_axes  # with two such axes it is a covariance, read on its diagonal
        band_axes = []
        held = ["I", "Q", "U"]
    else:
        stokes_axes = []
        held = [stokes_named(str(header.get("EXTNAME", "")))]
    stokes_plane, stokes = _choose_stokes(held, stokes_in_keywords(header), name, wanted)

    if len(band_axes) > 1 or (band_axes and types.get("spectral", band_axes[0]) != band_axes[0]):
        raise ValueError(
            f"{name} has an axis, number {band_axes[-1]}, that is not sky, band or Stokes. Select "
            "one plane of it."
        )
    shared = dict.fromkeys(sky, slice(None)) | dict.fromkeys(stokes_axes, stokes_plane)
    n_bands = length[band_axes[0]] if band_axes else 1
    indices = []
    for band in range(n_bands):
        position = shared | dict.fromkeys(band_axes, band)
        indices.append(tuple(position.get(axis, 0) for axis in reversed(axes)))
    third_axis = "bands" if band_axes else "stokes" if len(held) > 1 else None
    return Layout(indices, stokes_plane, third_axis, stokes)


def _choose_stokes(
    held: list[str | None], in_keywords: str | None, name: str, wanted: Selection
) -> tuple[int, str | None]:
    """Return the wanted plane and what it shows, given what each plane holds (None if unstated)."""
    if len(held) == 1:
        # A map made from others often keeps the Stokes axis of the first, so a keyword outranks it.
        stokes = in_keywords or held[0]
        passes_for_i = wanted.stokes == "I" and held[0] in (None, "I")
        if wanted.companion or passes_for_i or wanted.stokes in (stokes, held[0]):
            return 0, stokes or None
        held = ["I" if stokes is None else stokes]
    if wanted.stokes not in held:
        raise lacks_stokes(name, wanted.stokes, filter(None, held))
    return held.index(wanted.stokes), wanted.stokes


def _is_iqu(header: fits.Header, lengths: list[int], name: str, wanted: Selection) -> bool:
    """Say whether unlabelled axes of these lengths run over I, Q and U, as pixell writes them."""
    types = headers.axis_types(header)
    if "spectral" in types or not (lengths == [3] or (lengths == [3, 3] and wanted.companion)):
        return False
    if wanted.third_axis is not None:
        return wanted.third_axis == "stokes"
    if "POLCCONV" in header:
        return True
    if "lon" not in types or "BMAJ3" in header:
        return False
    message = (
        f"{name} has three planes and does not say what they are. Give third_axis: 'stokes' to "
        "read one plane of I, Q and U, as in ACT's maps, or 'bands'."
    )
    raise about(ValueError(message), "third_axis")
