"""Which axes and planes of an image are sky, bands and Stokes parameters."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from astropy.io import fits

from ..exceptions import about
from . import headers

#: The FITS standard's code for each polarisation.
STOKES = {"I": 1, "Q": 2, "U": 3, "V": 4, "RR": -1, "LL": -2, "XX": -5, "YY": -6}

#: Selects one map from an image: a slice for each sky axis, and a number for each other.
Index = tuple[slice | int, ...]


@dataclass(frozen=True)
class Selection:
    """What the caller wants from each file."""

    stokes: str = "I"
    field: int | str = 0
    third_axis: str | None = (
        None  #: what three planes along an unlabelled axis are: "bands" or "stokes"
    )
    #: For a mask or a noise map, its kind. With one plane it serves any Stokes parameter.
    companion: str | None = None


def stokes_named(name: str) -> str | None:
    """Return the Stokes parameter that an extension's or a column's name stands for, if any."""
    name = name.strip().upper()
    if name in ("T", "TEMPERATURE"):
        return "I"
    match = re.fullmatch(
        r"(?:STOKES[_ -]?)?([IQUV])(?:[_ -]?(?:STOKES|POL|POLARI[SZ]ATION|MAP))?", name
    )
    return match[1] if match else None


def lacks_stokes(name: str, wanted: str, held: Iterable[str]) -> ValueError:
    """Return the error for a file that does not hold a polarisation."""
    has = ", ".join(held) or "none that is known"
    return about(
        ValueError(f"{name} has no Stokes {wanted}. Choose with stokes; it has {has}."), "stokes"
    )


def band_indices(
    header: fits.Header, shape: tuple[int, ...], name: str, wanted: Selection
) -> tuple[list[Index], int, str | None]:
    """Return the index of each band's map in an image, the number of their Stokes plane, and its `Band.third_axis`."""
    types, axes = headers.axis_types(header), range(1, len(shape) + 1)
    length = dict(zip(axes, shape[::-1], strict=True))
    sky = [axis for axis in axes if axis not in (types.get("spectral"), types.get("stokes"))][:2]
    if {"lon", "lat"} <= set(types):
        sky = [types["lon"], types["lat"]]
    if len(sky) < 2 or max(sky) > len(shape):
        raise ValueError(f"{name} does not have two sky axes. Give a map or a cube of maps.")
    long = [
        axis
        for axis in axes
        if axis not in sky and axis != types.get("stokes") and length[axis] > 1
    ]

    if "stokes" in types:
        stokes_axes, codes = (
            [types["stokes"]],
            np.rint(headers.axis_values(header, types["stokes"])).tolist(),
        )
    elif _is_iqu(header, [length[axis] for axis in long], name, wanted):
        stokes_axes, codes, long = (
            long,
            [1, 2, 3],
            [],
        )  # with two such axes it is a covariance, read on its diagonal
    else:
        stokes_axes, codes = [], [STOKES[stokes_named(str(header.get("EXTNAME", ""))) or "I"]]
    if wanted.companion and len(codes) == 1:
        codes = [STOKES[wanted.stokes]]
    if STOKES[wanted.stokes] not in codes:
        raise lacks_stokes(
            name, wanted.stokes, (key for key, code in STOKES.items() if code in codes)
        )
    if len(long) > 1 or (long and types.get("spectral", long[0]) != long[0]):
        raise ValueError(
            f"{name} has an axis, number {long[-1]}, that is not sky, band or Stokes. Select one plane of it."
        )

    polarisation = codes.index(STOKES[wanted.stokes])
    fixed = dict.fromkeys(sky, slice(None)) | dict.fromkeys(stokes_axes, polarisation)
    bands = [{long[0]: plane} for plane in range(length[long[0]])] if long else [{}]
    indices = [tuple((fixed | band).get(axis, 0) for axis in reversed(axes)) for band in bands]
    return indices, polarisation, "bands" if long else "stokes" if len(codes) > 1 else None


def _is_iqu(header: fits.Header, lengths: list[int], name: str, wanted: Selection) -> bool:
    """Say whether an image's unlabelled axes, of these lengths, run over I, Q and U, as pixell writes them."""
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
        f"{name} has three planes and does not say what they are. Give third_axis: 'stokes' to read one plane of "
        "I, Q and U, as in ACT's maps, or 'bands'."
    )
    raise about(ValueError(message), "third_axis")
