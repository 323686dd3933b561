"""Small square pictures of the maps around each source."""

import astropy.units as u
import numpy as np
from astropy.coordinates import offset_by
from astropy.table import Table

from ..data.blanks import SENTINEL
from ..data.cube import BandCube, cut_out, describe
from ..data.description import HealpixGrid
from ..io.positions import resolve_positions

_RADIUS = 2.2  # in FWHMs of the source as the widest beam sees it: enough to show the background


def cutout_radii(cube: BandCube, sources: Table) -> np.ndarray:
    """Return the half-width of each row's cut-out: in degrees on a sphere, and else in pixels."""
    grid = describe(cube).grid
    if isinstance(grid, HealpixGrid):
        beam = np.max(sources.meta["fwhm_arcsec"]) / 3600
        degrees_per_unit = 1.0
    else:
        beam = np.max(sources.meta["fwhm_pixels"])
        jacobian = np.eye(2) if grid.jacobian is None else grid.jacobian
        degrees_per_unit = np.sqrt(abs(np.linalg.det(jacobian)))

    sizes = np.zeros(len(sources))
    for name in {"size_major", "theta500"} & set(sources.colnames):
        size = u.Quantity(sources[name])
        size = size.value if size.unit == u.one else size.to_value(u.deg) / degrees_per_unit
        sizes = np.fmax(sizes, size)
    return _RADIUS * np.hypot(beam, sizes)


def cutouts_around(cube: BandCube, sources: Table, most_side: int = 33) -> list[np.ndarray]:
    """Return a (band, y, x) square around each row, with NaN where there are no data.

    A square has at most ``most_side`` pixels along a side, which is odd. An image's pixels are
    averaged in blocks to keep to that. A sphere is sampled with north up and east to the left.
    """
    xy, lonlat = resolve_positions(sources, cube)
    radii = cutout_radii(cube, sources)
    grid = describe(cube).grid
    if isinstance(grid, HealpixGrid):
        return list(_from_sphere(cube, _pixels_around(grid, lonlat, radii, most_side)))
    centres = np.rint(xy).astype(int)
    return [
        _from_image(cube, centre, *blocks_for(radius, most_side))
        for centre, radius in zip(centres, radii, strict=True)
    ]


def blocks_for(radius: float, most_side: int) -> tuple[int, int]:
    """Return the side of a cut-out of an image, in blocks, and the side of a block, in pixels."""
    block = int(np.ceil(radius / (most_side // 2)))
    return 2 * int(np.ceil(radius / block)) + 1, block


def _from_image(cube: BandCube, centre: np.ndarray, side: int, block: int) -> np.ndarray:
    pixels = cut_out(cube, centre - side * block // 2, side * block)
    blocks = pixels.reshape(-1, side, block, side, block)
    with np.errstate(invalid="ignore"):  # a block with no data is NaN
        return np.nansum(blocks, axis=(2, 4)) / np.isfinite(blocks).sum(axis=(2, 4))


def _pixels_around(
    sphere: HealpixGrid, lonlat: np.ndarray, radii: np.ndarray, side: int
) -> np.ndarray:
    """Return the (n, side, side) pixels of a sphere under each square."""
    offsets = np.linspace(-1, 1, side)
    east, north = np.meshgrid(-offsets, offsets)
    lon, lat = lonlat.T[..., None, None] * u.deg
    distance = radii[:, None, None] * np.hypot(east, north) * u.deg
    places = offset_by(lon, lat, np.arctan2(east, north) * u.rad, distance)
    return sphere.healpix.lonlat_to_healpix(*places)


def _from_sphere(cube: BandCube, pixels: np.ndarray) -> np.ndarray:
    values = np.array([np.asarray(band)[pixels] for band in cube.data], float)
    is_blank = ~(np.abs(values) < SENTINEL)
    if cube.mask is not None:
        is_blank |= np.asarray(cube.mask)[..., pixels]
    values[is_blank] = np.nan
    return values.swapaxes(0, 1)


def background_plane(cutout: np.ndarray) -> np.ndarray:
    """Return the tilted plane that best fits the valid pixels of one band's cut-out."""
    terms = np.array([np.ones(cutout.shape), *np.indices(cutout.shape)])
    valid = np.isfinite(cutout)
    coefficients = np.linalg.lstsq(terms[:, valid].T, cutout[valid])[0]
    return np.tensordot(coefficients, terms, 1)
