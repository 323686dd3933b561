"""The ``psf_map`` argument: a FITS cube of beams, checked against the field that it is for."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import NDData
from astropy.wcs import WCS

from ..exceptions import about, warn
from ..physics.beams import FWHM_RANGE, Beam, GaussianBeam, ImageBeam, is_sampled
from ..physics.geometry import to_lonlat
from ..physics.psf_map import PsfMap
from .arrays import is_dask
from .blanks import SENTINEL
from .description import FlatGrid, HealpixGrid
from .hdus import first_image, is_file, one_each, sky_wcs

_SAMPLES_PER_SIDE = 24  # of the grid of places at which a PSF map is compared with the field
_ENOUGH_COVERAGE = 0.95  # a ragged rim leaves a few per cent of a field without a beam of its own


def parse_psf_maps(psf_map: Any, count: int) -> tuple[PsfMap | None, ...]:
    """Return the PSF map of each of ``count`` bands."""
    given = psf_map if isinstance(psf_map, list | tuple) and not is_file(psf_map) else [psf_map]
    return tuple(one_each([_parse(one) for one in given], count, "psf_map"))


def _parse(given: Any) -> PsfMap | None:
    if given is None or isinstance(given, PsfMap):
        return given
    if is_file(given):
        planes, header, name = first_image(given, "psf_map")
    elif isinstance(given, NDData) and isinstance(given.wcs, WCS):
        planes = np.asarray(given.data)
        header = given.wcs.to_header()
        name = "in memory"
    else:
        message = (
            "psf_map must be a FITS file or HDU, or an NDData with a WCS, not "
            f"{type(given).__name__}. Its first three planes are the beam's major axis, minor "
            "axis and angle, in degrees."
        )
        raise about(TypeError(message), "psf_map")

    wcs = sky_wcs(header)
    n_long_axes = sum(length > 1 for length in planes.shape[:-2])
    problem = None
    if n_long_axes != 1 or np.prod(planes.shape[:-2]) < 3:
        problem = (
            f"has shape {planes.shape}. Give three planes: the beam's major axis, minor axis and "
            "angle, in degrees. Give an image of the PSF itself as psf"
        )
    elif wcs is None:
        problem = "has no sky WCS on its first two axes. Add one"
    if problem is not None:
        raise about(ValueError(f"The PSF map {name} {problem}."), "psf_map")
    planes = planes.reshape(-1, *planes.shape[-2:])[:3].astype(float)
    planes[:2] *= _degrees_per_unit(header)
    return PsfMap(planes, wcs, name)


def _degrees_per_unit(header: fits.Header) -> float:
    """Read BUNIT if it is an angle. It is often a copy of the image's, which says nothing."""
    unit = u.Unit(str(header.get("BUNIT", "")).strip().lower(), parse_strict="silent")
    return unit.to(u.deg) if unit.is_equivalent(u.deg) else 1.0


def typical_beam(
    psf_map: PsfMap, grid: FlatGrid | HealpixGrid, plane: Any, replaced: Beam | None
) -> GaussianBeam:
    """Return a PSF map's median beam over a field, after checking that it covers the field.

    Parameters
    ----------
    psf_map : PsfMap
        The beams.
    grid : FlatGrid or HealpixGrid
        The band's pixels.
    plane : array_like
        The band's map. The PSF map need not cover its blank pixels.
    replaced : Beam or None
        The beam that the band had without the PSF map.
    """
    if grid.frame is None or grid.jacobian is None:
        raise psf_map.error("cannot be placed on a map that has no sky WCS. Add one")
    pixels, lonlat = _sample_field(grid)
    covered = psf_map.covers(lonlat, grid.frame)
    if not covered.any():
        raise psf_map.error(
            "has no beam anywhere in the field: it is blank there, or shows another part of the "
            "sky. Give the PSF map of this image"
        )
    n_uncovered = sum(_has_data(plane, pixel) for pixel in pixels[~covered])
    coverage = covered.sum() / (covered.sum() + n_uncovered)
    if coverage < _ENOUGH_COVERAGE:
        warn(
            f"The PSF map {psf_map.name} covers {coverage:.0%} of the field. Elsewhere its nearest "
            "beam is used, so fluxes and sizes there may be biased. Extend it, or mask the rest.",
            "psf_map",
        )
    if isinstance(replaced, ImageBeam):
        warn(f"psf is not used: the PSF map {psf_map.name} gives Gaussian beams instead.", "psf")

    covariances = psf_map.covariance(lonlat[covered], grid.frame)
    by_area = np.argsort(np.linalg.det(covariances))
    (xx, xy), (_, yy) = covariances[by_area[len(by_area) // 2]].tolist()
    beam = GaussianBeam(xx, yy, xy, on_sky=True)
    in_pixels = beam.in_pixels(grid.jacobian)
    if not is_sampled(in_pixels):
        major, minor, _ = in_pixels.axes
        raise psf_map.error(
            f"gives a beam of {major:.3g} by {minor:.3g} pixels, outside the range of "
            f"{FWHM_RANGE[0]:g} to {FWHM_RANGE[1]:g}. Check that its first two planes are in "
            "degrees"
        )
    return beam


def _sample_field(grid: FlatGrid | HealpixGrid) -> tuple[np.ndarray, np.ndarray]:
    """Return the array indices of pixels spread over a field, and their places in degrees."""
    if isinstance(grid, HealpixGrid):
        pixels = np.linspace(0, grid.healpix.npix - 1, _SAMPLES_PER_SIDE**2).astype(int)[:, None]
        angles = grid.healpix.healpix_to_lonlat(pixels[:, 0])
        return pixels, np.column_stack([angle.to_value(u.deg) for angle in angles])
    fractions = (np.arange(_SAMPLES_PER_SIDE) + 0.5) / _SAMPLES_PER_SIDE
    rows, columns = np.meshgrid(fractions * grid.shape[0], fractions * grid.shape[1])
    pixels = np.column_stack([rows.ravel(), columns.ravel()]).astype(int)
    lonlat = to_lonlat(grid.wcs, pixels[:, ::-1])
    on_sky = np.isfinite(lonlat).all(axis=1)
    return pixels[on_sky], lonlat[on_sky]


def _has_data(plane: Any, pixel: np.ndarray) -> bool:
    if is_dask(plane):
        return True  # reading one pixel would read its whole chunk
    box = tuple(slice(index, index + 1) for index in pixel)
    value = np.ravel(plane[box if len(box) > 1 else box[0]])[0]
    return bool(0 < abs(float(value)) < SENTINEL)
