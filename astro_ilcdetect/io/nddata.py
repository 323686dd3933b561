"""A cube from an NDData, whose ``meta`` may be a FITS header with frequencies, beams and a unit."""

import math
import re
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import NDData
from astropy.wcs import WCS
from astropy.wcs.wcsapi import SlicedLowLevelWCS

from ..data.cube import BandCube, describe, redescribed, with_mask
from ..exceptions import quietly
from ..physics.geometry import reference_jacobian
from . import headers
from .axes import Selection, find_layout
from .band import Band, describe_band
from .band_beams import blank_flagged, fix_beams
from .fitsfile import split_planes


def from_nddata(data: NDData) -> BandCube:
    """Wrap an NDData without copying it. Of several Stokes planes it takes I."""
    name = f"The {type(data).__name__}"
    wcs, shape = _whole_wcs(data)
    header = _as_header(data.meta, wcs, shape)
    index, count, stokes = _stack_index(header, shape, name)

    def select(array: Any) -> Any:
        return array.reshape(shape)[index] if np.shape(array) == np.shape(data.data) else array

    with quietly():
        told = describe_band(header, name, count)
        bands = split_planes(told, [np.empty(0)] * count, header, [], 0)
    blank_flagged(bands)
    psf = getattr(data, "psf", None)
    if psf is None and all(band.beam is not None for band in bands):
        psf = [band.beam for band in bands]
    noise = data.uncertainty
    cube = BandCube(
        select(data.data),
        unit=told.brightness
        if data.unit is None or told.brightness.unit == data.unit
        else data.unit,
        wcs=wcs,
        mask=select(data.mask),
        uncertainty=None
        if noise is None
        else type(noise)(select(noise.array), unit=noise.unit, copy=False),
        frequencies=None if told.hertz is None else told.hertz * u.Hz,
        psf=psf,
    )
    cube = redescribed(
        cube,
        lacks=bands[0].lacks,
        stokes=stokes or told.stokes,
        polarization_convention=told.polarization_convention,
    )
    return cube if getattr(data, "psf", None) is not None else as_imaged(cube, bands)


def as_imaged(cube: BandCube, bands: list[Band]) -> BandCube:
    """Treat a cube's beams as a file's: mask flagged channels, and fix restored beams in pixels."""
    flagged = np.array([band.flagged for band in bands])
    if flagged.any() and not flagged.all():
        cube = with_mask(cube, np.broadcast_to(flagged[:, None, None], cube.data.shape))
    for band in bands:
        band.wcs = cube.wcs
    fix_beams(bands)
    if not all(band.beam_fixed_in == "pixels" for band in bands):
        return cube
    jacobian = reference_jacobian(cube.wcs)
    return redescribed(
        cube,
        beams=tuple(b.in_pixels(jacobian) for b in describe(cube).known_beams()),
        restored=True,
    )


def _whole_wcs(data: NDData) -> tuple[Any, tuple[int, ...]]:
    """Return the FITS WCS of a sliced NDData, and its shape with the dropped axes put back."""
    wcs = getattr(data.wcs, "low_level_wcs", data.wcs)
    shape = np.shape(data.data)
    if not (isinstance(wcs, SlicedLowLevelWCS) and isinstance(wcs._wcs, WCS)):
        return wcs, shape
    parts = wcs._slices_array  # astropy has no public way back
    lengths = iter(shape)
    kept = [part if isinstance(part, slice) else slice(part, part + 1) for part in parts]
    return wcs._wcs.slice(kept), tuple(
        next(lengths) if isinstance(part, slice) else 1 for part in parts
    )


def _as_header(meta: Any, wcs: Any, shape: tuple[int, ...]) -> fits.Header:
    with quietly():
        header = meta.copy() if isinstance(meta, fits.Header) else fits.Header()
        for key, value in () if isinstance(meta, fits.Header) else dict(meta or {}).items():
            if (
                isinstance(key, str)
                and re.fullmatch(r"\w{1,10}", key, re.ASCII)
                and np.ndim(value) == 0
            ):
                is_number = isinstance(value, int | float) and math.isfinite(value)
                header[key] = (
                    value
                    if is_number
                    else " ".join(str(value).encode("ascii", "replace").decode().split())
                )
        if isinstance(wcs, WCS) and wcs.naxis > 2:
            header.update(wcs.to_header())
        for axis in range(1, 10):
            header.remove(f"NAXIS{axis}", ignore_missing=True)
        header.update({f"NAXIS{axis}": length for axis, length in enumerate(shape[::-1], 1)})
    return header


def _stack_index(
    header: fits.Header, shape: tuple[int, ...], name: str
) -> tuple[tuple[slice | int, ...], int, str | None]:
    """Return the index that leaves (band, y, x) or (y, x), the band count, and the Stokes."""
    polarised = "POLCCONV" in header or headers.axis_types(header).get("stokes", 10) <= len(shape)
    if len(shape) <= 3 and not polarised:
        return (), shape[0] if len(shape) == 3 else 1, None
    # With one plane there is nothing to choose, whichever parameter it is.
    wanted = Selection(third_axis="stokes" if polarised else "bands", companion="data")
    layout = find_layout(header, shape, name, wanted)
    indices = layout.indices
    index = tuple(
        first if first == last else slice(None)
        for first, last in zip(indices[0], indices[-1], strict=True)
    )
    return index, len(indices), layout.stokes
