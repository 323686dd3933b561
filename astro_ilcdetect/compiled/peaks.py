"""Finding the peaks of a map, sampling around them, and joining them in groups."""

import numpy as np

from .jit import kernel


@kernel
def maxima(plane: np.ndarray, least: float) -> list[tuple[float, float, float]]:
    """List (y, x, height), each interpolated, of the maxima that reach ``least``."""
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
    labels, following, sizes = np.arange(count), np.arange(count), np.ones(count, np.int64)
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
