"""Flat tiles that cover the sphere, for HEALPix maps and all-sky images.

The sphere is cut into squares, like the faces of a cube. Each square is projected
stereographically, which keeps a beam round.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import astropy.units as u
import numpy as np
from astropy.wcs import WCS
from scipy import ndimage

from .._kernels.sphere import ALONG, Rings, resample
from ..data.arrays import take_pixels
from ..data.blanks import SENTINEL
from ..data.description import BandDescription, FlatGrid, HealpixGrid
from ..detect.maps import Maps
from ..io.regrid import Regridded
from ..physics.geometry import middle, reference_jacobian, to_lonlat, to_pixels, to_vectors
from .blocks import Arrays, SkyBlock

#: With this many squares along a cube's edge, the scale changes by under 2 % either way across a
#: tile.
_LEAST_SQUARES = 3
_LARGEST_SIDE = 1200  # pixels, which bounds a tile's memory
#: A tile's halo is this fraction of a flat block's halo.
_HALO_SHARE = 0.2
#: A tile's halo is at most this many degrees wide.
_WIDEST_HALO = 20.0
# This is the resampling kernel's radius, in HEALPix pixels. Those lie twice as far apart along a
# ring as across it, so linear interpolation would stretch every source. A round kernel does not,
# and one of this radius is wide enough to hide where the pixels are.
_RADIUS = 1.8
#: The variance by which that kernel smooths a map, in HEALPix pixels squared.
BLUR = _RADIUS**2 / 12
_NEARLY_ALL = 0.95  # of its weight: what a tile's pixel needs to have on valid values
_TYPICAL_RADIUS = 0.4  # of a square's side: the scale there is the mean over it


@dataclass(frozen=True)
class SphereTile(SkyBlock):
    """A flat projection of one square of the sphere.

    A subclass says how the cube's pixels are resampled onto it.
    """

    square: int
    per_edge: int

    def owns(self, xy: np.ndarray) -> np.ndarray:
        """Say which positions in the tile are its own."""
        return _square_of(to_vectors(to_lonlat(self.wcs, xy)), self.per_edge) == self.square

    def locate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices of the longitudes and latitudes that it owns, and their pixels."""
        index = np.flatnonzero(np.isfinite(positions).all(axis=1))
        index = index[_square_of(to_vectors(positions[index]), self.per_edge) == self.square]
        return index, to_pixels(self.wcs, positions[index], middle(self.image))

    def pixels_of(self, positions: np.ndarray) -> np.ndarray:
        """Return the pixels of any longitudes and latitudes."""
        return to_pixels(
            self.wcs, positions[np.isfinite(positions).all(axis=1)], middle(self.image)
        )

    def _sample(self, maps: Maps, lonlat: np.ndarray) -> tuple[np.ndarray, Maps]:
        """Return which of some places it owns, and its maps there."""
        index, xy = self.locate(lonlat)

        def sample(array: np.ndarray) -> np.ndarray:
            if array.ndim == 3:
                return np.array([sample(plane) for plane in array])
            return ndimage.map_coordinates(array, xy.T[::-1], order=1)

        return index, Maps(*map(sample, maps))


@dataclass(frozen=True)
class HealpixTile(SphereTile):
    """A tile of a HEALPix map. It reads only the pixels in the circle around it."""

    grid: HealpixGrid

    def _geometry(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the vectors of the tile's centre and pixel steps, and its first pixel's offset."""
        assert self.wcs is not None
        centre, east, north = _directions(*self.wcs.wcs.crval)
        steps = np.radians(reference_jacobian(self.wcs)).T @ np.array([east, north])
        return np.vstack([centre, steps]), 1 - self.wcs.wcs.crpix

    def _arcs(self) -> tuple[Rings, np.ndarray, np.ndarray, np.ndarray]:
        """Return the arcs of the rings that cross the circle around the tile.

        Each ring's offset, first pixel and length are returned too.
        """
        (centre, step, _), corner = self._geometry()
        furthest = np.hypot(*np.maximum(-corner, corner + self.image[::-1])) * np.linalg.norm(step)
        radius = 2 * np.arctan(furthest / 2) + 3 * np.radians(self.grid.pixel_size)
        colatitude, count, origin, offset = _all_rings(self.grid.nside)
        own = np.arccos(np.clip(centre[2], -1, 1))
        near = np.abs(colatitude - own) < radius
        colatitude, count, origin, offset = (
            colatitude[near],
            count[near],
            origin[near],
            offset[near],
        )

        across = np.sin(colatitude) * np.sin(own) + 1e-300
        half_arc = np.arccos(
            np.clip((np.cos(radius) - np.cos(colatitude) * np.cos(own)) / across, -1, 1)
        )
        per_radian = count / (2 * np.pi)
        first = (
            np.floor((np.arctan2(centre[1], centre[0]) - half_arc - origin) * per_radian).astype(
                int
            )
            - 3
        )
        length = np.minimum(
            np.ceil(2 * half_arc * per_radian).astype(int) + 2 * ALONG, count + ALONG
        )
        rings = Rings(
            colatitude,
            np.sin(colatitude),
            count,
            origin + (first + 1) / per_radian,
            np.cumsum(length) - length,
        )
        return rings, offset, first, length

    def _pixels(self) -> np.ndarray:
        """Return the indices in the cube of the arcs' pixels."""
        rings, offset, first, length = self._arcs()
        along = np.arange(length.sum()) + np.repeat(first - rings.start, length)
        pixels = np.repeat(offset, length) + along % np.repeat(rings.pixels, length)
        return self.grid.healpix.ring_to_nested(pixels) if self.grid.order == "nested" else pixels

    def cut(self, arrays: Arrays) -> Arrays:
        """Select, without reading, the pixels around it."""
        pixels = self._pixels()
        data, mask, sigma = (
            a if a is None or a.shape[-1] == 1 else take_pixels(a, pixels) for a in arrays
        )
        return data, mask, sigma

    def flatten(self, arrays: Arrays) -> Arrays:
        """Interpolate them onto the tile. A pixel that leans on bad ones is NaN."""
        (data, mask, sigma), rings, (axes, corner) = arrays, self._arcs()[0], self._geometry()

        def interpolate(maps: np.ndarray, valid: np.ndarray) -> np.ndarray:
            values = np.ascontiguousarray(
                maps if valid.all() else np.vstack([np.where(valid, maps, 0), valid]), float
            )
            out = np.empty((len(values), *self.image), np.result_type(maps.dtype, np.float32))
            resample(
                values,
                rings,
                _RADIUS * np.radians(self.grid.pixel_size),
                axes,
                (corner[0], corner[1]),
                out,
            )
            if len(values) == len(maps):
                return out
            sums, shares = np.split(out, 2)
            return sums / np.where(shares > _NEARLY_ALL, shares, np.nan)

        valid = (np.abs(data) < SENTINEL) & (True if mask is None else ~mask)
        if sigma is not None:
            # Tile pixels that share a HEALPix pixel share its noise.
            even = sigma.shape[1] == 1
            sigma = self.grid.oversampling * (
                sigma[..., None] if even else interpolate(sigma, (sigma > 0) & (sigma < SENTINEL))
            )
        return interpolate(data, valid), None, sigma

    def place(self, maps: Maps) -> tuple[tuple[Any, ...], Maps]:
        """Sample its maps at the centres of the HEALPix pixels that it owns."""
        pixels = np.unique(self._pixels())
        centres = np.column_stack(
            [angle.to_value(u.deg) for angle in self.grid.healpix.healpix_to_lonlat(pixels)]
        )
        index, sampled = self._sample(maps, centres)
        return (pixels[index],), sampled


@dataclass(frozen=True)
class ImageTile(SphereTile):
    """A tile of an all-sky image.

    In the image's own pixels the beam is too sheared, and changes too fast, to be filtered.
    """

    grid: FlatGrid

    def cut(self, arrays: Arrays) -> Arrays:
        """Select the whole image: the edge of its projection may cross the tile."""
        return arrays

    def flatten(self, arrays: Arrays) -> Arrays:
        """Interpolate it onto the tile."""
        data, mask, sigma = arrays

        def interpolate(maps: np.ndarray, companion: bool) -> np.ndarray:
            return np.array(
                [
                    Regridded(one, self.grid.wcs, self.wcs, self.image, companion)[self.box]
                    for one in maps
                ]
            )

        data = np.where(
            np.isfinite(self.grid.lonlat[..., 0]) & (True if mask is None else ~mask), data, np.nan
        )
        is_map = sigma is not None and sigma.shape[-2:] == self.grid.shape
        return interpolate(data, False), None, interpolate(sigma, True) if is_map else sigma

    def place(self, maps: Maps) -> tuple[tuple[Any, ...], Maps]:
        """Sample its maps at the centres of the image's pixels that it owns."""
        index, sampled = self._sample(maps, self.grid.lonlat.reshape(-1, 2))
        return np.unravel_index(index, self.grid.shape), sampled


def is_tiled(description: BandDescription) -> bool:
    """Say whether a cube is to be searched in tiles of the sphere, and not in its own pixels."""
    grid = description.grid
    return isinstance(grid, HealpixGrid) or (
        grid.is_all_sky and all(b.on_sky for b in description.known_beams())
    )


def make_tiles(grid: HealpixGrid | FlatGrid, halo: int) -> list[SkyBlock]:
    """Cover the sphere with tiles whose pixels have the area of the grid's ``jacobian``."""
    pixel = np.sqrt(abs(np.linalg.det(np.asarray(grid.jacobian))))
    per_edge = max(int(np.ceil(90 / pixel / _LARGEST_SIDE)), _LEAST_SQUARES)
    margin = min(_HALO_SHARE * halo, _WIDEST_HALO / pixel)
    # The projection magnifies away from its centre, so the central pixels are made larger to give
    # the right scale on average.
    central_pixel = pixel * (1 + np.radians(_TYPICAL_RADIUS * 90 / per_edge) ** 2 / 4)
    return [
        _tile(grid, square, per_edge, central_pixel, margin) for square in range(6 * per_edge**2)
    ]


def _tile(
    grid: HealpixGrid | FlatGrid,
    square: int,
    per_edge: int,
    central_pixel: float,
    margin: float,
) -> SkyBlock:
    """Project one square, with a margin in pixels."""
    outline, pixel = (
        _points_of(square, per_edge),
        np.sqrt(abs(np.linalg.det(np.asarray(grid.jacobian)))),
    )
    lon, lat = np.degrees([np.arctan2(outline[4, 1], outline[4, 0]), np.arcsin(outline[4, 2])])
    # The tile's x axis follows the square's side, so that little of the tile lies outside it.
    east, north = _directions(lon, lat)[1:] @ (outline[5] - outline[3])
    rotation = np.array([[east, north], [north, -east]]) / np.hypot(east, north)
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.lonpole = ["RA---STG", "DEC--STG"], [lon, lat], 180.0
    wcs.wcs.cd = central_pixel * rotation
    xy = np.degrees(2 * outline @ _directions(lon, lat)[1:].T / (1 + outline @ outline[4])[:, None])
    xy = xy @ np.linalg.inv(wcs.wcs.cd).T
    low, high = np.floor(xy.min(axis=0) - margin), np.ceil(xy.max(axis=0) + margin)
    wcs.wcs.crpix = 1 - low
    if isinstance(grid, FlatGrid):
        wcs = _in_frame_of(wcs, grid.wcs)
    wcs.wcs.set()
    nx, ny = (high - low + 1).astype(int).tolist()
    box = slice(0, ny), slice(0, nx)
    common = box, box, (ny, nx), wcs, pixel * rotation, square, per_edge
    if isinstance(grid, HealpixGrid):
        return HealpixTile(*common, grid)
    return ImageTile(*common, grid)


def _in_frame_of(tile: WCS, image: WCS) -> WCS:
    tile.wcs.ctype = [image.wcs.ctype[axis][:4] + "-STG" for axis in (image.wcs.lng, image.wcs.lat)]
    tile.wcs.radesys, tile.wcs.equinox = image.wcs.radesys, image.wcs.equinox
    return tile


def _directions(lon: float, lat: float) -> np.ndarray:
    """Return the unit vectors of a place, and of east and north there."""
    return to_vectors(np.array([[lon, lat], [lon + 90, 0], [lon, lat + 90]]))


def _points_of(square: int, per_edge: int) -> np.ndarray:
    """Return the unit vectors of a square's corners, middles of sides and centre, row by row."""
    face, row, column = np.unravel_index(square, (6, per_edge, per_edge))
    a, b = (
        np.tan(np.pi / 2 * ((index + np.array([0, 0.5, 1])) / per_edge - 0.5))
        for index in (column, row)
    )
    on_face = [np.full(9, -1.0 if face % 2 else 1.0), np.tile(a, 3), np.repeat(b, 3)]
    vectors = np.roll(on_face, face // 2, axis=0).T
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _square_of(vectors: np.ndarray, per_edge: int) -> np.ndarray:
    """Invert `_points_of`."""
    axis, rows = np.abs(vectors).argmax(axis=1), np.arange(len(vectors))
    normal, a, b = (vectors[rows, (axis + step) % 3] for step in range(3))
    angles = np.arctan(np.array([a, b]) / np.abs(normal))
    column, row = np.minimum(
        (np.nan_to_num(angles) * 2 / np.pi + 0.5) * per_edge, per_edge - 0.5
    ).astype(int)
    return ((2 * axis + (normal < 0)) * per_edge + row) * per_edge + column


@lru_cache(maxsize=4)
def _all_rings(nside: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return each ring's colatitude, pixel count, first longitude and first pixel.

    The formulae are those of Górski et al. (2005).
    """
    ring = np.arange(1, 4 * nside)
    from_pole = np.minimum(ring, 4 * nside - ring)
    in_cap = from_pole < nside
    height = np.where(in_cap, 1 - from_pole**2 / (3 * nside**2), (4 - 2 * from_pole / nside) / 3)
    colatitude = np.arccos(height * np.sign(2 * nside - ring))
    count = 4 * np.minimum(from_pole, nside)
    origin = np.pi / count * (in_cap | ((ring - nside) % 2 == 0))
    return colatitude, count, origin, np.cumsum(count) - count
