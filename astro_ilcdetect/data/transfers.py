"""The ``transfer`` argument: a function or a FITS image, checked against the map that it is for."""

from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from scipy import ndimage

from ..exceptions import about
from ..physics.transfer import Transfer
from .description import FlatGrid, HealpixGrid
from .hdus import first_image, is_file, one_each, sky_wcs

#: The response is a factor of order 1. A typical value above this is in per cent, or is a power.
_LARGEST_TYPICAL_RESPONSE = 5.0
#: Responses that should be equal may differ by this fraction of the largest, as measured ones do.
_SYMMETRY_TOLERANCE = 0.05
#: A mode is removed below the first fraction of the largest response, and kept above the second.
_REMOVED = 0.1
_KEPT = 0.5
#: A high-pass filter has recovered by this fraction of the Nyquist multipole. A low-pass filter
#: removes a wider region, around the Nyquist multipole itself.
_WIDEST_HIGH_PASS = 0.25


@dataclass(frozen=True, eq=False)
class _FourierImage:
    """An image of the response, whose multipoles are not yet known."""

    values: np.ndarray
    header: fits.Header
    name: str

    def error(self, problem: str) -> ValueError:
        return about(ValueError(f"The transfer function ({self.name}) {problem}."), "transfer")


@dataclass(frozen=True, eq=False)
class _InterpolatedResponse:
    """A response on a regular grid of multipoles. Beyond the grid, the value at its edge holds."""

    values: np.ndarray
    origin: np.ndarray  #: the (x, y) pixel at which both multipoles are 0
    step: np.ndarray  #: the (x, y) multipoles from one pixel to the next

    def __call__(self, ell_x: np.ndarray, ell_y: np.ndarray) -> np.ndarray:
        x = ell_x / self.step[0]
        y = ell_y / self.step[1]
        # A real filter is the same at opposite multipoles, so an image may leave out half of them.
        # One that holds only a quadrant is taken to be symmetric about both axes.
        no_negative_x, no_negative_y = self.origin < 1
        if no_negative_x and no_negative_y:
            x = np.abs(x)
            y = np.abs(y)
        elif no_negative_x or no_negative_y:
            sign = np.where((x if no_negative_x else y) < 0, -1, 1)
            x = sign * x
            y = sign * y
        pixels = [np.ravel(y + self.origin[1]), np.ravel(x + self.origin[0])]
        values = ndimage.map_coordinates(self.values, pixels, order=1, mode="nearest")
        return values.reshape(np.shape(ell_x))


def parse_transfers(
    transfer: Any, grids: list[FlatGrid | HealpixGrid]
) -> tuple[Transfer | None, ...]:
    """Return the transfer function of each band, given the grid that each band was made on."""
    given = transfer if isinstance(transfer, list | tuple) and not is_file(transfer) else [transfer]
    entries = [entry for one in given for entry in _entries(one)]
    return tuple(
        None if entry is None else _on_grid(entry, grid)
        for entry, grid in zip(one_each(entries, len(grids), "transfer"), grids, strict=True)
    )


def _entries(given: Any) -> list[Transfer | _FourierImage | None]:
    """Return a function as it is, and each plane of an image."""
    if given is None or isinstance(given, Transfer):
        return [given]
    if callable(given):
        return [Transfer(given)]
    if is_file(given):
        values, header, name = first_image(given, "transfer")
    elif isinstance(given, np.ndarray):
        values = given
        header = fits.Header()
        name = "an array"
    else:
        message = (
            "transfer must be a function of (ell_x, ell_y) or a FITS image of one, not "
            f"{type(given).__name__}."
        )
        raise about(TypeError(message), "transfer")
    image = _FourierImage(np.squeeze(values), header, name)
    if image.values.ndim not in (2, 3) or image.values.dtype.kind not in "biuf":
        raise image.error(
            f"is {values.dtype.name} of shape {values.shape}. Give a real image, or one plane for "
            "each band"
        )
    if not np.isfinite(image.values).all():
        raise image.error("has pixels that are NaN or infinite. Put 0 for modes that were removed")
    planes = image.values.astype(float).reshape(-1, *image.values.shape[-2:])
    return [_FourierImage(plane, header, name) for plane in planes]


def _on_grid(entry: Transfer | _FourierImage, grid: FlatGrid | HealpixGrid) -> Transfer:
    if grid.jacobian is None:
        raise entry.error("needs the pixels' size on the sky, but the map has no sky WCS. Add one")
    transfer = entry if isinstance(entry, Transfer) else _from_image(entry, grid)
    nyquist = 180 / np.linalg.norm(grid.jacobian, axis=0)
    _check_response(transfer, nyquist, isotropic=isinstance(grid, HealpixGrid))
    return transfer


def _from_image(image: _FourierImage, grid: FlatGrid | HealpixGrid) -> Transfer:
    """Find an image's multipoles: from its own axes, or as those of the map's Fourier transform."""
    wcs = sky_wcs(image.header)
    if wcs is None and ("CDELT1" in image.header or "CD1_1" in image.header):
        return Transfer(_with_stated_axes(image), image.name)

    values = image.values
    is_half_plane = False
    if wcs is not None:
        grid = FlatGrid(values.shape, wcs)
    elif isinstance(grid, FlatGrid) and values.shape != grid.shape:
        is_half_plane = values.shape == (grid.shape[0], grid.shape[1] // 2 + 1)
    fits_the_grid = isinstance(grid, FlatGrid) and (is_half_plane or values.shape == grid.shape)
    if not (fits_the_grid and isinstance(grid, FlatGrid) and grid.jacobian is not None):
        raise image.error(
            f"has shape {values.shape}, which is not that of the map's Fourier transform. State "
            "its multipoles with CRPIX, CRVAL and CDELT on both axes"
        )

    size = np.array(grid.shape[::-1])
    step = 360 / (size * np.linalg.norm(grid.jacobian, axis=0))
    origin = size // 2
    name = image.name
    if is_half_plane:  # as numpy.fft.rfft2 lays it out
        values = np.fft.fftshift(values, axes=0)
        origin[0] = 0
    elif _origin_is_in_the_corner(image):
        values = np.fft.fftshift(values)
        name += ", with ell = 0 in the first pixel"
    else:
        name += ", with ell = 0 in the middle"
    return Transfer(_InterpolatedResponse(values, origin, step), name)


def _with_stated_axes(image: _FourierImage) -> _InterpolatedResponse:
    header = image.header
    steps = []
    origins = []
    for axis, length in enumerate(image.values.shape[::-1], 1):
        unit = str(header.get(f"CUNIT{axis}") or "").strip()
        if (
            unit.lower() not in ("", "ell", "l")
            and u.Unit(unit, parse_strict="silent") != u.rad**-1
        ):
            raise image.error(f"has CUNIT{axis} = {unit!r}. Give its axes as multipoles, in rad-1")
        step = header.get(f"CD{axis}_{axis}", header.get(f"CDELT{axis}", 0.0))
        step *= header.get(f"PC{axis}_{axis}", 1.0)
        if not step or f"CRPIX{axis}" not in header:
            raise image.error(f"lacks CDELT{axis} or CRPIX{axis}. State both, in multipoles")
        origin = header[f"CRPIX{axis}"] - 1 - header.get(f"CRVAL{axis}", 0.0) / step
        if not -1 <= origin <= length or abs(step) * length < 2:
            first, last = (np.array([0, length - 1]) - origin) * step
            raise image.error(
                f"spans multipoles {first:g} to {last:g} on axis {axis}. Correct CRPIX{axis}, "
                f"CRVAL{axis} and CDELT{axis}, so that they are multipoles and reach 0"
            )
        steps.append(step)
        origins.append(origin)

    values = image.values
    for axis, length in enumerate(values.shape[::-1]):
        if origins[axis] > length - 2:  # it ends at 0, where the interpolation expects it to begin
            values = np.flip(values, 1 - axis)
            origins[axis] = length - 1 - origins[axis]
            steps[axis] = -steps[axis]
    return _InterpolatedResponse(values, np.array(origins), np.array(steps))


def _origin_is_in_the_corner(image: _FourierImage) -> bool:
    """Tell an FFT's own order from a centred image, by where the largest scales are removed."""
    in_corner = _has_high_pass_at_middle(np.fft.fftshift(image.values))
    in_middle = _has_high_pass_at_middle(image.values)
    if in_corner == in_middle and np.ptp(image.values) > 0:
        raise image.error(
            "does not show whether ell = 0 is in its first pixel or its middle. Centre it, and "
            "state its multipoles with CRPIX, CRVAL and CDELT on both axes"
        )
    return in_corner


def _has_high_pass_at_middle(values: np.ndarray) -> bool:
    middle = np.array(values.shape) // 2
    reach = np.maximum(_WIDEST_HIGH_PASS * middle, 1).astype(int)
    nearby = values[
        *(slice(at - half, at + half + 1) for at, half in zip(middle, reach, strict=True))
    ]
    is_removed = values[*middle] < _REMOVED * values.max()
    return bool(is_removed and nearby.max() > _KEPT * values.max())


def _check_response(transfer: Transfer, nyquist: np.ndarray, isotropic: bool) -> None:
    """Try a response on the multipoles that the map holds, so that a mistake shows at once."""
    fractions = np.geomspace(1e-3, 0.9, 24)
    fractions = np.r_[-fractions[::-1], 0, fractions]
    ell_x, ell_y = np.meshgrid(nyquist[0] * fractions, nyquist[1] * fractions)
    try:
        response = transfer(ell_x, ell_y)
    except TypeError as error:
        raise transfer.error(
            f"cannot be called with two arrays ({error}). Make it a function of (ell_x, ell_y)"
        ) from error
    if response.max() <= 0:
        raise transfer.error(
            f"removes every mode of the map, whose multipoles reach {nyquist.max():.0f}. Check "
            "that it is a function of multipoles, and is 1 for modes that were kept"
        )
    typical = np.median(response[response > _REMOVED * response.max()])
    if typical > _LARGEST_TYPICAL_RESPONSE:
        raise transfer.error(f"is typically {typical:.3g}. Scale it to 1 for modes that were kept")
    tolerance = _SYMMETRY_TOLERANCE * response.max()
    if np.abs(response - response[::-1, ::-1]).max() > tolerance:
        raise transfer.error(
            "differs between (ell_x, ell_y) and (-ell_x, -ell_y), which no real filter does. Use "
            "abs() on multipoles that may be negative, or check where an image has ell = 0"
        )
    if isotropic and np.abs(response - transfer(np.hypot(ell_x, ell_y), 0)).max() > tolerance:
        raise transfer.error(
            "depends on direction, and a HEALPix map has no pixel axes. Make it a function of "
            "hypot(ell_x, ell_y), or use the flat map that was filtered"
        )
