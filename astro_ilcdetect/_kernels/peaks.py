"""Finding the peaks of a map, and sampling around them."""

import numpy as np

from ..pieces import Spread, in_turn, spans
from .jit import helper, kernel, lean_kernel

_STRETCH = 64  # points that are passed over together if none is high
_POINTS_AT_ONCE = 300_000  # fewer would not outlast a handover between threads
_POINTS_FOR_A_PEAK = 64  # room is made at first for one maximum among so many
_RISE = 0.75  # of the least height: a peak between points may be this much higher than the nearest


@lean_kernel
def _maxima(plane: np.ndarray, least: float, first: int, last: int, out: np.ndarray) -> int:
    (ny, nx), count = plane.shape, 0
    for y in range(first, last):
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
                        out[count, 0], out[count, 1], out[count, 2] = (
                            y + dy,
                            x + dx,
                            top + rise_y + rise_x,
                        )
                    count += 1
    return count


def maxima(plane: np.ndarray, least: float, spread: Spread = in_turn) -> np.ndarray:
    """Return (y, x, height), each interpolated, of the maxima that reach ``least``."""

    def find(rows: slice) -> np.ndarray:
        out = np.empty((plane[rows].size // _POINTS_FOR_A_PEAK, 3))
        count = _maxima(plane, float(least), rows.start, rows.stop, out)
        if count > len(out):
            out = np.empty((count, 3))
            _maxima(plane, float(least), rows.start, rows.stop, out)
        return out[:count]

    return np.concatenate(spread(find, spans(len(plane), _POINTS_AT_ONCE // plane.shape[1] + 1)))


@helper
def _is_highest(plane: np.ndarray, y: int, x: int) -> bool:
    for j in range(max(y - 1, 0), min(y + 2, plane.shape[0])):
        for i in range(max(x - 1, 0), min(x + 2, plane.shape[1])):
            # Of equal neighbours, as around a source on a pixel's corner, only the first counts.
            is_earlier = j < y or (j == y and i < x)
            if not (plane[j, i] < plane[y, x] if is_earlier else plane[j, i] <= plane[y, x]):
                return False
    return True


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
            y, x = (
                int(np.rint(points[0, i] + offsets[k, 1])),
                int(np.rint(points[1, i] + offsets[k, 0])),
            )
            out[i, k] = plane[
                min(max(y, 0), plane.shape[0] - 1), min(max(x, 0), plane.shape[1] - 1)
            ]
    return out
