"""Peaks of a map, and which of them could be another source's sidelobes."""

from functools import partial

import numpy as np
from scipy.spatial import KDTree

from ..filters.design import Design
from ..filters.jit import kernel
from ..filters.lattice import Lattice


@kernel
def _maxima(plane: np.ndarray, least: float) -> list[tuple[float, float, float]]:
    ny, nx = plane.shape
    found = [(0.0, 0.0, 0.0) for _ in range(0)]
    for y in range(ny):
        for x in range(nx):
            top = plane[y, np.uint64(x)]
            if not top > 0.75 * least:
                continue
            highest = True
            for j in range(max(y - 1, 0), min(y + 2, ny)):
                for i in range(max(x - 1, 0), min(x + 2, nx)):
                    # Of equal neighbours, as around a source on a pixel's corner, only the first counts.
                    highest &= plane[j, i] < top or (plane[j, i] == top and (j, i) >= (y, x))
            if highest:
                dy, rise_y = _vertex(plane[max(y - 1, 0), x], top, plane[min(y + 1, ny - 1), x])
                dx, rise_x = _vertex(plane[y, max(x - 1, 0)], top, plane[y, min(x + 1, nx - 1)])
                if top + rise_y + rise_x >= least:
                    found.append((y + dy, x + dx, top + rise_y + rise_x))
    return found


@kernel
def _vertex(before: float, top: float, after: float) -> tuple[float, float]:
    """Return the offset of a parabola's vertex, and how far it rises above the middle of three values."""
    curvature = 2 * top - before - after
    if curvature <= 0 or before == 0 or after == 0:
        return 0.0, 0.0
    offset = (after - before) / (2 * curvature)
    return offset, offset * (after - before) / 4


def find_peaks(plane: np.ndarray, lattice: Lattice, least: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the pixel positions and heights, both interpolated, of the maxima that reach ``least``."""
    found = np.array(_maxima(plane, least)).reshape(-1, 3)
    return lattice.to_pixels(found[:, :2].T), found[:, 2]


def neighbours(these: np.ndarray, those: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return (index in these, index in those, distance) for every pair within a radius."""
    if not (len(these) and len(those)):
        return np.empty(0, int), np.empty(0, int), np.empty(0)
    tree = partial(KDTree, balanced_tree=False, compact_nodes=False)  # each is used once, so it is built quickly
    first = tree(these)
    pairs = first.sparse_distance_matrix(first if those is these else tree(those), radius, output_type="ndarray")
    return pairs["i"], pairs["j"], pairs["v"]


def marked(count: int, indices: np.ndarray) -> np.ndarray:
    """Return a boolean array that is true at some indices."""
    return np.bincount(indices, minlength=count) > 0


def outranked(xy: np.ndarray, height: np.ndarray, radius: float) -> np.ndarray:
    """Say which positions have a higher one within a radius."""
    i, j, _ = neighbours(xy, xy, radius)
    return marked(len(xy), i[(height[j] > height[i]) | ((height[j] == height[i]) & (j < i))])


def overshadowed(xy: np.ndarray, height: np.ndarray, design: Design) -> np.ndarray:
    """Say which peaks must wait until a higher one has been taken off."""
    i, j, distance = neighbours(xy, xy, 2 * design.reach)
    sidelobe = np.minimum(3 * design.sidelobe(np.maximum(distance - design.sigma, 0)), 0.8) * height[j]
    return marked(len(xy), i[height[i] < sidelobe]) | outranked(xy, height, 3 * design.sigma)


def around(plane: np.ndarray, lattice: Lattice, xy: np.ndarray, inner: float, outer: float) -> np.ndarray:
    """Return (position, sample) values of a map in a ring around each position. Its radii are in pixels."""
    offsets = np.indices((9, 9)).reshape(2, -1).T * outer / 4 - outer
    offsets = offsets[(np.hypot(*offsets.T) >= inner) & (np.hypot(*offsets.T) <= outer * 1.05)]
    return _samples(plane, np.ascontiguousarray(lattice.to_points(xy)), np.ascontiguousarray(offsets) / lattice.stride)


@kernel
def _samples(plane: np.ndarray, points: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    out = np.empty((points.shape[1], len(offsets)))
    for i in range(len(out)):
        for k in range(len(offsets)):
            y, x = int(np.rint(points[0, i] + offsets[k, 1])), int(np.rint(points[1, i] + offsets[k, 0]))
            out[i, k] = plane[min(max(y, 0), plane.shape[0] - 1), min(max(x, 0), plane.shape[1] - 1)]
    return out


def confused(plane: np.ndarray, lattice: Lattice, xy: np.ndarray, height: np.ndarray, sigma: float) -> np.ndarray:
    """Say which peaks do not stand alone, but are part of some larger structure."""
    ring = around(plane, lattice, xy, 3.5 * sigma, 6 * sigma)
    return np.mean(ring > np.maximum(0.35 * height, 3.0)[:, None], axis=1) > 0.3
