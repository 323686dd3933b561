"""Coarse grids of positions, for quantities that vary slowly across a map."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable
from scipy import ndimage

from ..data.description import FlatGrid, HealpixGrid
from ..physics.geometry import jacobians, lonlat_in, to_vectors
from ..pieces import spans

_MOST_NODES = 100_000  # a few minutes' work, whatever the size of the map
_MOST_AREA_SAMPLES = 250_000  # they give a straight-edged area to 0.2 %
_CHUNK = 2**20  # HEALPix pixels that are interpolated at once


class FlatNodes:
    """Evenly spaced pixels of an image, from corner to corner, about ``spacing`` pixels apart."""

    def __init__(self, grid: FlatGrid, spacing: float) -> None:
        self._shape = grid.shape
        spacing = max(spacing, np.sqrt(np.prod(grid.shape, dtype=float) / _MOST_NODES), 1.0)
        axes = [np.linspace(0, size - 1, int(np.ceil(size / spacing))) for size in grid.shape]
        x, y = np.meshgrid(axes[1], axes[0])
        self._counts = x.shape
        self.positions: Any = np.column_stack([x.ravel(), y.ravel()])

    def _interpolate(self, values: np.ndarray) -> np.ndarray:
        zoom = np.divide(self._shape, self._counts)
        return ndimage.zoom(values.reshape(self._counts), zoom, np.float32, order=1, mode="nearest")

    def to_map(self, values: np.ndarray) -> np.ndarray:
        """Interpolate between the nodes, leaving out those that are NaN."""
        known = np.isfinite(values)
        total = self._interpolate(np.where(known, values, 0.0))
        with np.errstate(invalid="ignore"):
            total /= self._interpolate(known.astype(float))
        return total


class HealpixNodes:
    """The centres of a coarser HEALPix grid, about ``spacing`` pixels apart."""

    def __init__(self, grid: HealpixGrid, spacing: float) -> None:
        from astropy_healpix import HEALPix

        wanted_order = round(np.log2(grid.nside / max(spacing, 1.0)))
        highest_order = int(np.log2(_MOST_NODES / 12) / 2)
        self._fine = grid.healpix
        self._coarse = HEALPix(2 ** max(min(wanted_order, highest_order), 0))
        lon, lat = self._coarse.healpix_to_lonlat(np.arange(self._coarse.npix))
        self.positions: Any = SkyCoord(lon, lat, frame=grid.frame)

    def to_map(self, values: np.ndarray) -> np.ndarray:
        """Interpolate between the nodes, leaving out those that are NaN."""
        result = np.empty(self._fine.npix, np.float32)
        for part in spans(len(result), _CHUNK):
            lon, lat = self._fine.healpix_to_lonlat(np.arange(part.start, part.stop))
            nodes, weights = self._coarse.bilinear_interpolation_weights(lon, lat)
            weights = weights * np.isfinite(values[nodes])
            with np.errstate(invalid="ignore"):
                result[part] = np.nansum(weights * values[nodes], axis=0) / weights.sum(axis=0)
        return result


def nodes_of(grid: FlatGrid | HealpixGrid, spacing: float) -> FlatNodes | HealpixNodes:
    """Return the nodes that suit a grid."""
    return FlatNodes(grid, spacing) if isinstance(grid, FlatGrid) else HealpixNodes(grid, spacing)


def in_beams(rows: QTable, like: QTable) -> np.ndarray:
    """Return points for some rows, between which distances are in FWHMs of the widest beam.

    ``like`` is a finder's table, which gives the beam and the frame. On the sky the points are 3-D,
    so that they hold across a seam or a pole.
    """
    if "sky_centroid" not in like.colnames:
        xy = np.column_stack([rows["x_centroid"], rows["y_centroid"]])
        return xy / max(like.meta["fwhm_pixels"])
    frame = like["sky_centroid"].frame.replicate_without_data()
    fwhm = np.radians(max(like.meta["fwhm_arcsec"]) / 3600)
    return to_vectors(lonlat_in(frame, rows["sky_centroid"])) / fwhm


def widening(size: Any, like: QTable) -> float:
    """Return how much a source of this FWHM, an angle or in pixels, widens the widest beam."""
    if isinstance(size, u.Quantity):
        return float(np.hypot(1, size.to_value(u.arcsec) / max(like.meta["fwhm_arcsec"])))
    return float(np.hypot(1, size / max(like.meta["fwhm_pixels"])))


def area_sample(grid: FlatGrid | HealpixGrid) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Return the index of some pixels spread over a map, and each one's share of its deg².

    Without a WCS the areas are NaN.
    """
    if isinstance(grid, HealpixGrid):
        n_pixels = grid.healpix.npix
        pixels = _middles(n_pixels, n_pixels / _MOST_AREA_SAMPLES)
        whole_sky = (4 * np.pi * u.sr).to_value(u.deg**2)
        return (pixels,), np.full(len(pixels), whole_sky / len(pixels))

    # Columns beyond one turn of the sky repeat the first ones.
    height, width = grid.shape[0], grid.period or grid.shape[1]
    step = np.sqrt(height * width / _MOST_AREA_SAMPLES)
    x, y = (axis.ravel() for axis in np.meshgrid(_middles(width, step), _middles(height, step)))
    if grid.wcs is None:
        return (y, x), np.full(len(x), np.nan)
    matrices = np.nan_to_num(jacobians(grid.wcs, np.column_stack([x, y]).astype(float)))
    return (y, x), np.abs(np.linalg.det(matrices)) * height * width / len(x)


def _middles(length: int, step: float) -> np.ndarray:
    """Cut a range into equal parts of about ``step``, and return the index of each one's middle."""
    count = int(np.ceil(length / max(step, 1.0)))
    return ((np.arange(count) + 0.5) * length / count).astype(int)
