"""Masks, noise maps and primary beams, brought onto the pixels of the maps that they go with."""

import copy
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np

from ..data.blanks import SENTINEL
from ..data.hdus import is_file, one_each
from ..exceptions import about, warn
from ..physics.geometry import (
    STERADIANS_PER_SQUARE_DEGREE,
    frame_of,
    in_frame,
    parse_frame,
    reference_jacobian,
    to_lonlat,
)
from ..pieces import spans
from . import planes, regrid
from .assembly import in_order
from .axes import Selection
from .band import Band
from .fitsfile import read_file
from .planes import Plane

_ERROR_TYPES = "std", "var", "ivar", "weight"
_SAME_AREA = 0.01  # pixels whose areas agree this well hold the same noise
_CHUNK = 2**20  # pixels whose coordinates are found at once


def give_mask(bands: list[Band], mask: Any, stokes: str) -> None:
    """Blank the pixels that a mask hides: where a file is zero or blank, or an array is true."""
    for band, given in zip(bands, _companions(bands, mask, "mask", "mask", stokes), strict=True):
        if given.origins.get("file"):
            # The mask's edge stays halfway between a kept pixel and a hidden one.
            given.data = planes.Derived(_one_or_two, given.data)
            hidden: Plane = planes.Derived(_below_halfway, _onto(band, given, "mask"))
        else:
            hidden = _onto(band, given, "mask")
        band.data = planes.masked(band.data, hidden)


def give_noise(
    bands: list[Band], errors: Any, error_type: str, primary_beam: Any, stokes: str
) -> None:
    """Put the caller's noise, or the shape that a primary beam gives it, over the files' own."""
    if error_type not in _ERROR_TYPES:
        message = f"error_type must be one of {', '.join(_ERROR_TYPES)}, not {error_type!r}."
        raise about(ValueError(message), "error_type")
    stated = errors is not None and errors is not False
    if stated and primary_beam is not None:
        raise about(
            ValueError("errors and primary_beam both give the noise's shape. Give one of them."),
            "errors",
        )
    if error_type != "std" and not stated:
        warn("error_type is not used: it describes errors, and none are given.", "error_type")
    for band in bands if errors is False else ():
        band.sigma = None
        band.relative = False
        band.origins.pop("noise", None)

    if primary_beam is not None:
        responses = _companions(bands, primary_beam, "primary_beam", "primary beam", stokes)
        for band, given in zip(bands, responses, strict=True):
            band.set_noise(
                planes.Derived(_signed_square, _onto(band, given, "primary_beam")), "weight"
            )
            band.origins["noise"] = "given (primary beam)"
    elif stated:
        for band, given in zip(
            bands, _companions(bands, errors, "errors", error_type, stokes), strict=True
        ):
            band.set_noise(_onto(band, given, "errors"), error_type, given.unit_text)
            band.origins["noise"] = f"given ({error_type})"
            if abs(_pixel_area(given, band) / _pixel_area(band, band) - 1) > _SAME_AREA:
                band.relative = True
                band.origins["noise"] += ", on pixels of another size, so only its shape"


def _companions(bands: list[Band], value: Any, name: str, kind: str, stokes: str) -> list[Band]:
    """Return a map for each band, from files, arrays or numbers, on its own pixels."""
    values = value if isinstance(value, list | tuple) and not is_file(value) else [value]
    if (
        len(values) == 1
        and not is_file(values[0])
        and np.ndim(values[0]) in (1, 3)
        and bands[0].order is None
    ):
        values = list(values[0])
    one_for_three = len(values) == 1 and len(bands) == 3
    third_axis = bands[0].third_axis or ("bands" if one_for_three else "stokes")
    found = []
    for one in values:
        if is_file(one):
            files = read_file(one, None, Selection(stokes, third_axis=third_axis, companion=kind))
            found += [replace(read, origins={"file": read.name}) for read in files]
        elif isinstance(one, u.Quantity):
            found.append(Band("given", one.value, unit_text=str(one.unit)))
        else:
            found.append(Band("given", one if hasattr(one, "shape") else np.asarray(one, float)))
    return [copy.copy(given) for given in one_each(found, len(bands), name)]


def _pixel_area(given: Band, band: Band) -> float:
    """Return a companion's pixel area in square degrees. If unstated, its band's; or else 1."""
    known = given if given.order is not None or given.wcs is not None else band
    if known.order is not None:
        return 4 * np.pi / STERADIANS_PER_SQUARE_DEGREE / known.data.shape[0]
    return (
        1.0
        if known.wcs is None or band.wcs is None
        else abs(float(np.linalg.det(reference_jacobian(known.wcs))))
    )


def _onto(band: Band, given: Band, name: str) -> Plane:
    """Return a companion's values at a band's pixels."""
    shape = band.data.shape
    placed = band.wcs is not None or band.order is not None
    if given.data.shape == ():
        return np.broadcast_to(given.data, shape)
    if given.order is not None and placed:
        return _from_sphere(band, given)
    if regrid.same_grid(band, given):
        return given.data
    if given.wcs is None or band.wcs is None:
        message = (
            f"The {name} {given.name} has shape {given.data.shape}, and is not on the grid of "
            f"{band.name}, {shape}. Give one that is, or one with a sky WCS for a flat map that "
            "has one."
        )
        raise about(ValueError(message), name)
    covered = regrid.share_covered(band, given)
    if not covered:
        message = (
            f"The {name} {given.name} does not overlap {band.name}. Check that the files show the "
            "same field."
        )
        raise about(ValueError(message), name)
    if covered < 1:
        warn(
            f"The {name} {given.name} covers {covered:.0%} of {band.name}. The rest is ignored.",
            name,
        )
    return regrid.Regridded(given.data, given.wcs, band.wcs, shape, companion=True)


def _from_sphere(band: Band, given: Band) -> Plane:
    """Sample a HEALPix companion at a band's pixels. Its frame and order default to the band's."""
    from astropy_healpix import HEALPix, npix_to_nside

    own_frame = band.frame if band.wcs is None else frame_of(band.wcs)
    if band.order is None and not (given.frame and given.order):
        raise ValueError(
            f"{given.name} needs COORDSYS and ORDERING to be put on a flat map. Add them."
        )
    frame = parse_frame(given.frame or own_frame)
    order = given.order or band.order
    shape = band.data.shape
    if given.data.shape == shape and frame.is_equivalent_frame(own_frame):
        return in_order(given.data, order, band.order)
    values = given.data[:]
    source = HEALPix(npix_to_nside(len(values)), order)
    out = np.empty(int(np.prod(shape)), values.dtype)
    for part in spans(len(out), _CHUNK):
        index = np.arange(part.start, part.stop)
        if band.wcs is None:
            angles = HEALPix(npix_to_nside(len(out)), band.order).healpix_to_lonlat(index)
            lonlat = np.column_stack([angle.to_value(u.deg) for angle in angles])
        else:
            lonlat = to_lonlat(band.wcs, np.column_stack([index % shape[1], index // shape[1]]))
        lon, lat = in_frame(np.nan_to_num(lonlat), own_frame, frame).T * u.deg
        out[part] = values[source.lonlat_to_healpix(lon, lat)]
    return out.reshape(shape)


def _signed_square(values: np.ndarray) -> np.ndarray:
    return values * np.abs(values)


def _one_or_two(values: np.ndarray) -> np.ndarray:
    """Return 2 where a mask file keeps a pixel, else 1. Regridding would treat 0 as blank."""
    return 1 + ((values != 0) & (np.abs(values) < SENTINEL)).astype(np.float32)


def _below_halfway(values: np.ndarray) -> np.ndarray:
    return ~(values > 1.5)
