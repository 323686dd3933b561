"""Finding the peaks of a map, sampling around them, pairing them and joining them in groups."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .jit import helper, kernel

_STRETCH = 64  # points that are passed over together if none is high
_RISE = 0.75  # of the least height: a peak between points may be this much higher than the nearest


@kernel
def _maxima(plane: np.ndarray, least: float, out: np.ndarray) -> int:
    (ny, nx), count = plane.shape, 0
    for y in range(ny):
        for start in range(0, nx, _STRETCH):
            stretch, high = plane[y, start : start + _STRETCH], 0
            for i in range(len(stretch)):
                high += stretch[i] > _RISE * least
            for x in range(start, start + len(stretch) if high else 0):
                top = np.float64(plane[y, x])
                if not (top > _RISE * least and _is_highest(plane, y, x)):
                    continue
                dy, rise_y = _vertex(plane[max(y - 1, 0), x], top, plane[min(y + 1, ny - 1), x])
                dx, rise_x = _vertex(plane[y, max(x - 1, 0)], top, plane[y, min(x + 1, nx - 1)])
                if top + rise_y + rise_x >= least:
                    if count < len(out):
                        out[count, 0], out[count, 1], out[count, 2] = y + dy, x + dx, top + rise_y + rise_x
                    count += 1
    return count


def maxima(plane: np.ndarray, least: float) -> np.ndarray:
    """Return (y, x, height), each interpolated, of the maxima that reach ``least``."""
    return _collected(partial(_maxima, plane, float(least)), plane.size // 64)


def _collected(find: Callable[[np.ndarray], int], expected: int) -> np.ndarray:
    """Call a kernel that fills rows of three numbers, and counts them all, with as much room as it needs."""
    out = np.empty((expected, 3))
    if (count := find(out)) > expected:
        find(out := np.empty((count, 3)))
    return out[:count]


@helper
def _is_highest(plane: np.ndarray, y: int, x: int) -> bool:
    for j in range(max(y - 1, 0), min(y + 2, plane.shape[0])):
        for i in range(max(x - 1, 0), min(x + 2, plane.shape[1])):
            # Of equal neighbours, as around a source on a pixel's corner, only the first counts.
            is_earlier = j < y or (j == y and i < x)
            if not (plane[j, i] < plane[y, x] if is_earlier else plane[j, i] <= plane[y, x]):
                return False
    return True


@kernel
def _close_pairs(these: np.ndarray, those: np.ndarray, radius: float, squares: np.ndarray, out: np.ndarray) -> int:
    """Sort those into chains, one for each square of the radius, with the plane wrapped round a small table."""
    following, wrap, count = np.empty(len(those), np.int64), len(squares) - 1, 0
    scale = 1 / radius
    for at in range(squares.size):
        squares.flat[at] = -1
    for j in range(len(those)):
        row, column = int(np.floor(those[j, 1] * scale)) & wrap, int(np.floor(those[j, 0] * scale)) & wrap
        following[j], squares[row, column] = squares[row, column], j
    for i in range(len(these)):
        x, y = these[i, 0], these[i, 1]
        row, column = int(np.floor(y * scale)), int(np.floor(x * scale))
        for near in range(9):
            j = squares[(row + near // 3 - 1) & wrap, (column + near % 3 - 1) & wrap]
            while j >= 0:
                squared = (those[j, 0] - x) ** 2 + (those[j, 1] - y) ** 2
                if squared <= radius * radius:
                    if count < len(out):
                        out[count, 0], out[count, 1], out[count, 2] = i, j, np.sqrt(squared)
                    count += 1
                j = following[j]
    return count


def close_pairs(these: np.ndarray, those: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return (index in these, index in those, distance) for every pair of (x, y) positions within a radius."""
    side = 2 ** (len(those).bit_length() // 2 + 2)
    these, those = np.ascontiguousarray(these, float), np.ascontiguousarray(those, float)
    find = partial(_close_pairs, these, those, float(radius), np.empty((side, side), np.int64))
    i, j, distance = _collected(find, 64 * len(these)).T
    return i.astype(int), j.astype(int), distance.copy()


@helper
def _vertex(before: float, top: float, after: float) -> tuple[float, float]:
    """Return the offset of a parabola's vertex, and how far it rises above the middle of three values."""
    curvature = 2 * top - before - after
    if curvature <= 0 or before == 0 or after == 0:
        return 0.0, 0.0
    offset = (after - before) / (2 * curvature)
    return offset, offset * (after - before) / 4


@kernel
def samples_around(plane: np.ndarray, points: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return the values nearest to each of (2, n) points, y first, plus each (x, y) offset."""
    out = np.empty((points.shape[1], len(offsets)))
    for i in range(len(out)):
        for k in range(len(offsets)):
            y, x = int(np.rint(points[0, i] + offsets[k, 1])), int(np.rint(points[1, i] + offsets[k, 0]))
            out[i, k] = plane[min(max(y, 0), plane.shape[0] - 1), min(max(x, 0), plane.shape[1] - 1)]
    return out


@kernel
def join_pairs(count: int, first: np.ndarray, second: np.ndarray, largest: int) -> np.ndarray:
    """Label groups by joining pairs in order, unless that would make one larger than ``largest``."""
    labels, following, sizes = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count, np.int64)
    for member in range(count):
        labels[member], following[member], sizes[member] = member, member, 1
    for pair in range(len(first)):
        kept, joined = labels[first[pair]], labels[second[pair]]
        if sizes[joined] > sizes[kept]:  # relabelling the smaller keeps the work near linear
            kept, joined = joined, kept
        if kept != joined and sizes[kept] + sizes[joined] <= largest:
            # Each group is a ring of members, and swapping two links makes one ring of two.
            member = joined
            for _ in range(sizes[joined]):
                labels[member], member = kept, following[member]
            following[kept], following[joined] = following[joined], following[kept]
            sizes[kept] += sizes[joined]
    return labels
