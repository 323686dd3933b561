"""Peaks of a map, and which of them could be another source's sidelobes."""

import numpy as np
from scipy.spatial import KDTree

from .._kernels.pairs import close_pairs
from .._kernels.peaks import maxima, samples_around
from ..filtering.design import FilterSet
from ..filtering.lattice import Lattice
from ..pieces import Spread

# A peak waits if it is under this many times a higher one's sidelobe, since weights can raise a sidelobe; but not if
# it is nearly as high as the other. It also waits for any higher peak within so many sigmas.
_SIDELOBE_MARGIN, _NEARLY_AS_HIGH, _TOO_CLOSE = 3.0, 0.8, 3.0
# A peak is part of something larger if, in a ring beyond its own core and first sidelobe, this share of the points is
# above this share of the peak, and above this significance.
_RING, _RING_SHARE, _PEAK_SHARE, _SIGNIFICANT = (3.5, 6.0), 0.3, 0.35, 3.0


def find_peaks(
    plane: np.ndarray, lattice: Lattice, least: float, spread: Spread
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pixel positions and heights, both interpolated, of the maxima that reach ``least``."""
    found = maxima(plane, least, spread)
    return lattice.to_pixels(found[:, :2].T), found[:, 2]


def neighbours(
    these: np.ndarray, those: np.ndarray, radius: float | np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return (index in these, index in those, distance) for every pair within a radius.

    On a plane, each of ``these`` may have a radius of its own.
    """
    if not (len(these) and len(those)):
        return np.empty(0, int), np.empty(0, int), np.empty(0)
    if these.shape[1] == 2:  # the search asks this so often that building trees would slow it
        return close_pairs(these, those, radius)
    pairs = KDTree(these).sparse_distance_matrix(KDTree(those), radius, output_type="ndarray")
    return pairs["i"], pairs["j"], pairs["v"]


def marked(count: int, indices: np.ndarray) -> np.ndarray:
    """Return a boolean array that is true at some indices."""
    return np.bincount(indices, minlength=count) > 0


def outranked(
    xy: np.ndarray, height: np.ndarray, radius: float, rows: np.ndarray | None = None
) -> np.ndarray:
    """Say which positions, or which of some ``rows`` of them, have a higher one within a radius."""
    rows = np.arange(len(xy)) if rows is None else rows
    which, j, _ = neighbours(xy[rows], xy, radius)
    i = rows[which]
    return marked(len(rows), which[(height[j] > height[i]) | ((height[j] == height[i]) & (j < i))])


def overshadowed(xy: np.ndarray, height: np.ndarray, filters: FilterSet) -> np.ndarray:
    """Say which peaks must wait until a higher one has been taken off."""
    # Further than this from a peak, its sidelobes are too low to hold up even the lowest.
    reach = (
        filters.sidelobe_reach(height.min(initial=np.inf) / (_SIDELOBE_MARGIN * height))
        + filters.sigma
    )
    j, i, distance = neighbours(xy, xy, np.minimum(reach, 2 * filters.reach))
    sidelobe = (
        np.minimum(
            _SIDELOBE_MARGIN * filters.sidelobe(np.maximum(distance - filters.sigma, 0)),
            _NEARLY_AS_HIGH,
        )
        * height[j]
    )
    return marked(len(xy), i[height[i] < sidelobe]) | outranked(
        xy, height, _TOO_CLOSE * filters.sigma
    )


def around(
    plane: np.ndarray, lattice: Lattice, xy: np.ndarray, inner: float, outer: float
) -> np.ndarray:
    """Return (position, sample) values of a map in a ring around each position. Its radii are in pixels."""
    offsets = np.indices((9, 9)).reshape(2, -1).T * outer / 4 - outer
    offsets = offsets[(np.hypot(*offsets.T) >= inner) & (np.hypot(*offsets.T) <= outer * 1.05)]
    return samples_around(
        plane,
        np.ascontiguousarray(lattice.to_points(xy)),
        np.ascontiguousarray(offsets) / lattice.stride,
    )


def confused(
    plane: np.ndarray, lattice: Lattice, xy: np.ndarray, height: np.ndarray, sigma: float
) -> np.ndarray:
    """Say which peaks do not stand alone, but are part of some larger structure."""
    ring = around(plane, lattice, xy, _RING[0] * sigma, _RING[1] * sigma)
    return (
        np.mean(ring > np.maximum(_PEAK_SHARE * height, _SIGNIFICANT)[:, None], axis=1)
        > _RING_SHARE
    )
