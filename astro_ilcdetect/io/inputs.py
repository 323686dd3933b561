"""The one parser that turns every form of ``data`` into a `BandCube`."""

import os
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import NDData
from numpy.typing import ArrayLike

from ..data.arrays import is_lazy, to_dask
from ..data.cube import BandCube, describe, with_mask
from ..data.screening import screened
from ..data.types import MapsLike
from ..physics.beams import parse_beams
from .assembly import assemble
from .band import Band
from .band_beams import blank_flagged
from .bands import read_bands
from .nddata import as_imaged, from_nddata

_HDUS = fits.HDUList, fits.PrimaryHDU, fits.ImageHDU, fits.CompImageHDU, fits.BinTableHDU


def as_cube(data: MapsLike, mask: ArrayLike | None = None) -> BandCube:
    """Return ``data`` as a cube, with ``mask`` added to its own, and its bad pixels hidden.

    Bands in memory keep their order.
    """
    return screened(with_mask(_parse(data), mask))


def _parse(data: Any) -> BandCube:
    if isinstance(data, BandCube):
        return data
    if isinstance(data, _HDUS):
        return read_bands(data, sort=False)
    if isinstance(data, str | os.PathLike):
        raise TypeError(
            f"A finder takes maps, not the name of a file. Pass read_bands({str(data)!r})."
        )
    if isinstance(data, NDData):
        return from_nddata(data)
    if hasattr(data, "spectral_axis") and hasattr(data, "unitless_filled_data"):
        return _from_spectral_cube(data)
    if (
        isinstance(data, list | tuple)
        and data
        and all(isinstance(one, (*_HDUS, NDData)) or np.ndim(one) == 2 for one in data)
    ):
        return _stack([screened(_parse(one)) for one in data])
    if isinstance(data, list | tuple) and any(isinstance(one, str | os.PathLike) for one in data):
        raise TypeError("A finder takes maps, not the names of files. Pass read_bands(names).")
    return BandCube(data)


def _from_spectral_cube(data: Any) -> BandCube:
    count = len(data.spectral_axis)
    stated = getattr(data, "unmasked_beams", None)
    if stated is None and getattr(data, "_beam", None) is not None:
        stated = [data.beam] * count
    bands = [
        Band(f"Channel {channel}", np.empty(0), origins={"beam": "the cube"})
        for channel in range(count)
    ]
    for band, beam in zip(bands, () if stated is None else stated, strict=False):
        band.flagged = not beam.minor > 0
        band.beam = None if band.flagged else (parse_beams(None, beam) or [None])[0]
    blank_flagged(bands)
    beams = [band.beam for band in bands] if all(band.beam is not None for band in bands) else None
    axis = data.spectral_axis
    if not axis.unit.is_equivalent(u.Hz, u.spectral()):
        axis = data.with_spectral_unit(u.Hz).spectral_axis
    lazy = is_lazy(data._data)
    values = data._data if lazy and data.mask is None else data._get_filled_data(fill=np.nan)
    unit = None if data.unit == u.one else data.unit
    return as_imaged(BandCube(values, unit=unit, wcs=data.wcs, frequencies=axis, psf=beams), bands)


def _stack(cubes: list[BandCube]) -> BandCube:
    """Join cubes as the bands of files are joined: on one grid, and in one unit."""
    bands = []
    for index, cube in enumerate(cubes):
        known = describe(cube)
        beams = known.sky_beams if known.restored else known.beams
        for plane in range(len(cube.data)):
            data = to_dask(cube.data)[plane] if is_lazy(cube.data) else cube.data[plane]
            if cube.mask is not None:
                data = np.where(np.broadcast_to(cube.mask, cube.data.shape)[plane], np.nan, data)
            bands.append(
                Band(
                    name=f"item {index} of the list",
                    data=data,
                    wcs=cube.wcs,
                    brightness=known.brightness.select([plane]),
                    calibration_error=None
                    if known.calibration_error is None
                    else known.calibration_error[plane],
                    hertz=None if known.hertz is None else known.hertz[plane],
                    beam=None if beams is None else beams[plane],
                    beam_fixed_in="pixels" if known.restored else None,
                    sigma=None if known.sigma is None else known.sigma[plane],
                    relative=known.relative,
                    left_out=None if known.left_out is None else known.left_out[plane],
                    stokes=known.stokes,
                    polarization_convention=known.polarization_convention,
                    transfer=None if known.transfers is None else known.transfers[plane],
                    psf_map=None if known.psf_maps is None else known.psf_maps[plane],
                )
            )
    return assemble(bands)
