"""Flat tiles that cover a HEALPix sphere."""

from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.wcs import WCS
from scipy import ndimage

from ..compiled.channels import SENTINEL
from ..data.description import HealpixGrid
from ..estimation.maps import Maps
from ..filtering.coverage import zero_padding
from ..physics.geometry import jacobians, middle, to_lonlat, to_pixels, to_vectors
from .blocks import Arrays, SkyBlock


@dataclass(frozen=True)
class HealpixTile(SkyBlock):
    """A flat projection of a HEALPix map, which answers for the places nearer its centre than any other tile's."""

    grid: Any
    centres: np.ndarray
    index: int

    def owns(self, xy: np.ndarray) -> np.ndarray:
        """Say which positions in the tile are its own."""
        assert self.wcs is not None
        return np.argmax(to_vectors(to_lonlat(self.wcs, xy)) @ self.centres.T, axis=1) == self.index

    def locate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices of the longitudes and latitudes that it owns, and their pixels."""
        return super().locate(to_pixels(self.wcs, positions, middle(self.image)))

    def place(self, maps: Maps) -> tuple[tuple[Any, ...], Maps]:
        """Sample its maps at the centres of the HEALPix pixels that it owns."""
        assert self.wcs is not None
        lon, lat = to_lonlat(self.wcs, np.indices(self.image)[::-1].reshape(2, -1).T).T * u.deg
        pixels = np.unique(self.grid.lonlat_to_healpix(lon, lat))
        centres = np.column_stack([angle.to_value(u.deg) for angle in self.grid.healpix_to_lonlat(pixels)])
        index, xy = self.locate(centres)

        def sample(array: np.ndarray) -> np.ndarray:
            if array.ndim == 3:
                return np.array([sample(plane) for plane in array])
            return ndimage.map_coordinates(array, xy.T[::-1], order=1)

        return (pixels[index],), Maps(*map(sample, maps))

    def cut(self, arrays: Arrays) -> Arrays:
        """Select the whole sky."""
        return arrays

    def flatten(self, arrays: Arrays) -> Arrays:
        """Interpolate the sky onto the tile. A pixel that needs a bad one is NaN."""
        assert self.wcs is not None
        data, mask, sigma = arrays
        lon, lat = to_lonlat(self.wcs, np.indices(self.image)[::-1].reshape(2, -1).T).T * u.deg
        pixels, weights = self.grid.bilinear_interpolation_weights(lon, lat)

        def resample(maps: np.ndarray, least: float) -> np.ndarray:
            images = []
            for plane in maps:
                values = plane[pixels]
                valid = (values > least) & (values < SENTINEL)
                if zero_padding(values[0].reshape(self.image), valid[0].reshape(self.image)).any():
                    valid &= values != 0
                images.append(np.sum(np.where(valid, values, np.nan) * weights, axis=0).reshape(self.image))
            return np.array(images)

        if mask is not None:
            mask = mask[..., pixels].any(axis=-2).reshape(*mask.shape[:-1], *self.image)
        if sigma is not None:
            # Four tile pixels share the noise of each HEALPix pixel.
            sigma = 2 * (sigma[..., None] if sigma.shape[1] == 1 else resample(sigma, 0))
        return resample(data, -SENTINEL), mask, sigma


def make_tiles(grid: HealpixGrid, halo: int) -> list[SkyBlock]:
    """Centre stereographic tiles, which keep a beam round, on the squares of a subdivided cube."""
    pixel = grid.jacobian[1, 1]
    count = max(int(np.ceil(90 / pixel / 1200)), 3)
    a, b = (t.ravel() for t in np.meshgrid(*[np.tan(np.pi / 2 * ((np.arange(count) + 0.5) / count - 0.5))] * 2))
    faces = [np.roll([a, b, np.full_like(a, sign)], axis, axis=0).T for axis in range(3) for sign in (1.0, -1.0)]
    centres = np.concatenate(faces)
    centres /= np.linalg.norm(centres, axis=1, keepdims=True)
    radius = 0.72 * 90 / count / pixel  # no place is further than this from a centre
    side = 2 * int(radius + min(halo / 5, 20 / pixel)) + 1
    box = slice(0, side), slice(0, side)
    tiles: list[SkyBlock] = []
    for index, (x, y, z) in enumerate(centres):
        wcs = WCS(naxis=2)
        wcs.wcs.ctype, wcs.wcs.cdelt, wcs.wcs.crpix = ["RA---STG", "DEC--STG"], [-pixel, pixel], [(side + 1) / 2] * 2
        wcs.wcs.crval = np.degrees([np.arctan2(y, x), np.arcsin(z)])
        wcs.wcs.set()
        centre, typical = jacobians(wcs, side // 2 + np.array([[0, 0], [0.55 * radius, 0]]))
        jacobian = grid.jacobian * np.sqrt(abs(np.linalg.det(typical) / np.linalg.det(centre)))
        tiles.append(HealpixTile(box, box, (side, side), wcs, np.round(jacobian, 9), grid.healpix, centres, index))
    return tiles
