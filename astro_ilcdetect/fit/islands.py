"""Islands: components that overlap, and so must be fitted together."""

import numpy as np
from scipy.spatial import KDTree

from ..models.psf import determinant

#: Components within this many sigmas of their mean width are fitted together...
LINKED = 5.0
#: ...as long as members × the stamp's side, in sigmas of the smallest member, is below this. The
#: work goes as its square. It allows six to ten points, or a core, a halo and one more. The longest
#: links are cut first, and those neighbours affect each other from one round to the next instead.
_LARGEST_ISLAND = 170.0
_COST_OF_UNLIKE_SIZES = 3.0  # so that a core is linked to a halo of up to 18 times its area
#: A stamp's least side, in sigmas of a component. Its mean is not used, which costs 2 % in depth.
STAMP_SIDE = 16.0
STAMP_MARGIN = 5.0  # sigmas around each component


def separations(offsets: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the squares of (..., 2) offsets, in sigmas of the mean of two (..., 3) outlines."""
    mean = (first + second) / 2
    dx, dy = offsets[..., 0], offsets[..., 1]
    numerator = mean[..., 2] * dx**2 - 2 * mean[..., 1] * dx * dy + mean[..., 0] * dy**2
    return numerator / determinant(mean)


def close_pairs(xy: np.ndarray, outlines: np.ndarray, sigmas: float) -> tuple[np.ndarray, ...]:
    """Return the indices i < j of outlines within so many sigmas of their mean width."""
    if len(xy) < 2:
        return np.zeros(0, int), np.zeros(0, int)
    reach = sigmas * np.sqrt(outlines[:, 0] + outlines[:, 2])
    found = KDTree(xy).query_ball_point(xy, reach)
    first = np.repeat(np.arange(len(xy)), [len(some) for some in found])
    second = np.concatenate(found).astype(int)
    codes = np.unique(np.minimum(first, second) * len(xy) + np.maximum(first, second))
    i, j = np.divmod(codes, len(xy))
    are_close = (i < j) & (separations(xy[i] - xy[j], outlines[i], outlines[j]) < sigmas**2)
    return i[are_close], j[are_close]


def stamp_around(xy: np.ndarray, sigmas: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the centre and side of the stamp for components of (n, 2) widths along x and y."""
    low = np.min(xy - STAMP_MARGIN * sigmas, axis=0)
    high = np.max(xy + STAMP_MARGIN * sigmas, axis=0)
    side = max(np.max(high - low), STAMP_SIDE * np.sqrt(sigmas.prod(axis=1).max()))
    return (low + high) / 2, float(side)


def islands(xy: np.ndarray, outlines: np.ndarray) -> list[np.ndarray]:
    """Return the indices of each island's members, joining the closest first."""
    i, j = close_pairs(xy, outlines, LINKED)
    # Under high-pass weights, components of unlike sizes have little to do with each other.
    log_areas = np.log(determinant(outlines)) / 2
    lengths = separations(xy[i] - xy[j], outlines[i], outlines[j])
    lengths += _COST_OF_UNLIKE_SIZES * (log_areas[i] - log_areas[j]) ** 2
    sigmas = np.sqrt(outlines[:, ::2])

    members = [[index] for index in range(len(xy))]
    for link in np.argsort(lengths, kind="stable")[: np.sum(lengths < LINKED**2)]:
        first, second = members[i[link]], members[j[link]]
        if first is second:
            continue
        both = first + second
        span = stamp_around(xy[both], sigmas[both])[1] / sigmas[both].min()
        if len(both) * span <= _LARGEST_ISLAND:
            for index in both:
                members[index] = both
    return [np.sort(island) for index, island in enumerate(members) if island[0] == index]
