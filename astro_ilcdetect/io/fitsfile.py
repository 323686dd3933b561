"""The bands that one FITS file holds, with whatever its headers say of them."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from ..data.hdus import HDU, is_healpix, is_map, is_named, merged_header, opened
from . import headers, planes
from .axes import WMAP_BANDS, Index, Selection, find_layout, lacks_stokes, stokes_named
from .band import Band, describe_band
from .headers import UnstatedError
from .healpix_table import healpix_band
from .planes import Plane

_SCIENCE = "SCI", "IMAGE", "DATA", "SIGNAL", "MAP", "INTENSITY", "FLUX"
# In order of preference. Weights and coverage give only the noise's shape.
_NOISE = {
    "std": r"ERR(OR)?S?|UNC(ERT(AINTY)?)?|NOISE|RMS|SIGMA|ST(D|DEV|DDEV)",
    "var": r"VAR(IANCE)?",
    "ivar": r"IVAR(IANCE)?|INV_?VAR",
    "weight": r"WEIGHTS?|WHT|WGT|COVERAGE|HITS|EXPOSURE",
}
_OTHER = r"MASK|DQ|FLAGS?|QUALITY|PSF(IMAGE)?|PB|CON(TEXT)?"
_UNCERTAINTY_CLASSES = {"VarianceUncertainty": "var", "InverseVariance": "ivar"}


def _choose(hdus: fits.HDUList, name: str, wanted: int | str | None, stokes: str) -> list[int]:
    if wanted is not None:
        try:
            numbers = [
                range(len(hdus))[wanted if isinstance(wanted, int) else hdus.index_of(wanted)]
            ]
        except (AttributeError, KeyError, IndexError):
            numbers = []
        if numbers and (is_map(hdus[numbers[0]]) or is_healpix(hdus[numbers[0]])):
            return numbers
        names = [
            f"{i} ({hdu.name})" for i, hdu in enumerate(hdus) if is_map(hdu) or is_healpix(hdu)
        ]
        raise ValueError(
            f"{name} has no map in hdu={wanted!r}. Its maps are in: {', '.join(names) or 'none'}."
        )
    maps = [i for i, hdu in enumerate(hdus) if is_map(hdu) or is_healpix(hdu)]
    if not maps:
        raise ValueError(f"{name} holds no image or HEALPix map. Give a map, not a catalogue.")
    numbers = [
        i for i in maps if not is_named(hdus[i], "|".join([*_NOISE.values(), _OTHER]))
    ] or maps[:1]
    held = {i: stokes_named(hdus[i].name) for i in numbers}
    if {"Q", "U"} <= set(held.values()):  # a lone Q or V is as likely one of WMAP's bands
        numbers = [i for i in numbers if (held[i] or "I") == stokes]
        if not numbers:
            raise lacks_stokes(name, stokes, sorted({one or "I" for one in held.values()}))
    # Beside the main image, another counts as a band only if it has a frequency of its own.
    main = [i for i in numbers if i == 0 or hdus[i].name.upper() in _SCIENCE] or numbers
    return [
        i
        for i in numbers
        if i in main or _own_frequency(hdus[i]) not in (None, _own_frequency(hdus[main[0]]))
    ]


def _own_frequency(hdu: HDU) -> float | None:
    try:
        return float(headers.read_frequencies(hdu.header)[0][0])
    except UnstatedError:
        return None


def read_file(
    source: Any, hdu: int | str | None = None, wanted: Selection | None = None
) -> list[Band]:
    """List the bands of a file, an HDUList or an HDU."""
    wanted = wanted or Selection()
    with opened(source) as (hdus, name, path):
        numbers = _choose(hdus, name, hdu, wanted.stokes)
        bands = []
        everything = numbers if hdu is None else _choose(hdus, name, None, wanted.stokes)
        for number in numbers:
            label = f"{name}[{number}]" if len(numbers) > 1 else name
            if is_healpix(hdus[number]):
                bands.append(healpix_band(hdus, number, label, path, wanted))
                continue
            found, indices = _image_bands(hdus, number, label, path, wanted)
            if number in everything:
                _add_companions(found, indices, hdus, everything, number, path)
            bands += found
        if len(numbers) > 1 and len({band.hertz for band in bands}) == 1:
            for band in bands:
                band.hertz = None
                band.lacks["frequency"] = (
                    f"{name} has several images, not each with a frequency. Give frequencies, or "
                    "choose with hdu."
                )
        return bands


def _planes(
    hdus: fits.HDUList, number: int, path: Path | None, indices: Sequence[Index]
) -> list[Plane]:
    hdu = hdus[number]
    mark = hdus[number].header.get("BAD_DATA")
    maps = [
        hdu.data[index] if path is None else planes.FilePlane(path, number, hdu, index)
        for index in indices
    ]
    return (
        [planes.blanked(plane, mark) for plane in maps] if isinstance(mark, int | float) else maps
    )


def _image_bands(
    hdus: fits.HDUList, number: int, name: str, path: Path | None, wanted: Selection
) -> tuple[list[Band], list[Index]]:
    """Return an image's bands, and where each is in it."""
    header = merged_header(hdus, number)
    extension = hdus[number].name.strip()
    if wanted.stokes == "I":
        header.remove("EXTNAME", ignore_missing=True)  # it has been chosen, whatever its name
    if hdus[number].shape[:-2] == (3,) and "BEAMS" in [hdu.name.upper() for hdu in hdus]:
        wanted = replace(wanted, third_axis=wanted.third_axis or "bands")
    layout = find_layout(header, hdus[number].shape, name, wanted)
    common = describe_band(header, name, len(layout.indices))
    common.third_axis = layout.third_axis
    common.stokes = layout.stokes or (None if extension in WMAP_BANDS else stokes_named(extension))
    try:
        common.wcs = headers.read_wcs(header)
    except (ValueError, MemoryError) as error:  # astropy.wcs raises both for bad keywords
        raise ValueError(
            f"{name} has a sky WCS that cannot be used ({str(error).splitlines()[-1]}). Mend its "
            "header."
        ) from None
    tables = [hdu for hdu in hdus if hdu.name.upper() == "BEAMS" and not hdu.is_image]
    maps = _planes(hdus, number, path, layout.indices)
    return split_planes(common, maps, header, tables[-1:], layout.stokes_plane), layout.indices


def _is_blank(plane: Plane) -> bool:
    """Say whether the rows across the middle of a map hold only zeros and NaN."""
    middle = plane.shape[0] // 2
    return (
        len(plane.shape) == 2
        and not np.nan_to_num(plane[slice(middle, middle + 16), slice(None)]).any()
    )


def split_planes(
    common: Band,
    maps: Sequence[Plane],
    header: fits.Header,
    tables: list[fits.BinTableHDU],
    polarisation: int,
) -> list[Band]:
    """Make a band of each of an image's maps, with its own frequency and, if stated, beam."""
    # A map with data and a null BMAJ is not flagged: its beam is unknown.
    beams = [common.beam] * len(maps)
    flagged = [common.flagged and _is_blank(plane) for plane in maps]
    if tables or "BMAJ1" in header:
        common.lacks.pop("beam", None)
        own = common.learn(
            "beam", headers.read_plane_beams, header, tables, polarisation, len(maps)
        )
        beams = own or [None] * len(maps)
        flagged = [own is not None and beam is None for beam in beams]
    return [
        replace(
            common,
            name=f"{common.name} plane {plane}" if len(maps) > 1 else common.name,
            data=data,
            hertz=None if common.hertz is None else float(common.hertz[plane]),
            beam=beams[plane],
            flagged=flagged[plane],
            origins=dict(common.origins),
            lacks=dict(common.lacks),
        )
        for plane, data in enumerate(maps)
    ]


def _companion_number(
    hdus: fits.HDUList, pattern: str, science: list[int], number: int
) -> int | None:
    """Return the extension that matches a pattern and goes with one of the science images."""
    named = [
        other
        for other, hdu in enumerate(hdus)
        if other not in science and is_map(hdu) and is_named(hdu, pattern)
    ]
    stokes = stokes_named(hdus[number].name)
    same_stokes = [
        other for other in named if stokes in re.split("[_ .-]", hdus[other].name.upper())
    ]
    named = same_stokes or named
    if len(named) == len(science):  # one each, in the same order
        return named[science.index(number)]
    next_image = min((other for other in science if other > number), default=len(hdus))
    return next((other for other in named if number < other < next_image), None)


def _add_companions(
    bands: list[Band],
    indices: list[Index],
    hdus: fits.HDUList,
    science: list[int],
    number: int,
    path: Path | None,
) -> None:
    """Attach the file's own noise and mask extensions to the bands of one image."""
    shape = hdus[number].shape

    def companion(pattern: str) -> int | None:
        other = _companion_number(hdus, pattern, science, number)
        fits_image = other is not None and hdus[other].shape in (shape, bands[0].data.shape)
        return other if fits_image else None

    def maps(other: int) -> list[Plane]:
        return _planes(
            hdus,
            other,
            path,
            indices if hdus[other].shape == shape else [(slice(None),) * 2] * len(bands),
        )

    for kind, pattern in _NOISE.items():
        if (other := companion(pattern)) is not None:
            header = hdus[other].header
            stated = _UNCERTAINTY_CLASSES.get(header.get("UTYPE"), kind)
            for band, plane in zip(bands, maps(other), strict=True):
                band.set_noise(plane, stated, header.get("BUNIT"))
                band.origins["noise"] = f"extension {hdus[other].name} ({stated})"
            break
    if (other := companion("MASK")) is not None:
        for band, plane in zip(bands, maps(other), strict=True):
            band.data = planes.masked(band.data, plane)
            band.origins["mask"] = "extension MASK (not zero means ignore)"
