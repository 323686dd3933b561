"""Time each kernel that is written with vectors, as a speed-up over the best plain way that we know.

One that gains less than half as much again does not earn its place.
"""

import numba
import numpy as np
from common import machine, report, time_ratio
from scipy import ndimage
from threadpoolctl import threadpool_limits

from astro_ilcdetect.compiled import cells, correlate, interpolate, noise_sums, symmetric

PER_CELL, CELLS, CHANNELS = 7, (30, 80), 6
SHAPE = PER_CELL * CELLS[0], PER_CELL * CELLS[1]
WHOLE = slice(0, SHAPE[0]), slice(0, SHAPE[1])
RNG = np.random.default_rng(0)
MAPS, WEIGHTS = RNG.normal(size=(CHANNELS, *SHAPE)), 1 + RNG.uniform(size=(CHANNELS, *CELLS))
BY_CELL = MAPS.reshape(CHANNELS, CELLS[0], PER_CELL, CELLS[1], PER_CELL).transpose(1, 3, 0, 2, 4)


def points():
    return BY_CELL.reshape(*CELLS, CHANNELS, -1)


def stretch(axis):
    """Return the matrix that interpolates from cells to points along one axis."""
    at = np.clip((np.arange(SHAPE[axis]) - PER_CELL // 2) / PER_CELL, 0, CELLS[axis] - 1)
    return np.maximum(1 - np.abs(at[:, None] - np.arange(CELLS[axis])), 0)


@numba.njit(fastmath=True)
def filter_in_loops(plane, taps):
    """Filter a plane with loops that the compiler vectorises by itself."""
    ny, nx = plane.shape[0] - len(taps) + 1, plane.shape[1] - len(taps) + 1
    out, line = np.zeros((ny, nx)), np.empty(plane.shape[1])
    for y in range(ny):
        line[:] = 0.0
        for t in range(len(taps)):
            row = plane[y + t]
            for x in range(len(line)):
                line[x] += taps[t] * row[x]
        for t in range(len(taps)):
            row, target = line[t:], out[y]
            for x in range(nx):
                target[x] += taps[t] * row[x]
    return out


def cases():
    """Yield a name, the kernel, and the plain way."""
    taps, inner = correlate.bell(4.0, 3.0), (SHAPE[0] - 24, SHAPE[1] - 24)
    terms = correlate.separable([(taps, taps)])
    yield (
        "filtering",
        lambda: correlate.correlate(MAPS[0], terms, (12, 12), inner),
        lambda: filter_in_loops(MAPS[0], taps),
    )
    yield "smoothing", lambda: correlate.blur(MAPS[0], taps, taps), lambda: filter_in_loops(MAPS[0], taps)

    down, across, out = stretch(0), stretch(1).T, np.empty(SHAPE)
    yield (
        "weighted sums",
        lambda: interpolate.weighted_sum(WEIGHTS, MAPS, PER_CELL, WHOLE, False, out),
        lambda: np.einsum("cyx,cyx->yx", down @ WEIGHTS @ across, MAPS),
    )
    yield (
        "significances",
        lambda: interpolate.highest_ratio(MAPS, WEIGHTS, MAPS[:1], WHOLE, out, absolute=True),
        lambda: np.max(np.abs(MAPS) / (down @ WEIGHTS @ across * MAPS[:1]), axis=0),
    )

    every, packed = np.argwhere(np.ones(CELLS)).copy(), np.empty((symmetric.pair(CHANNELS, 0), *CELLS))
    ones = np.ones(SHAPE)
    yield (
        "covariances",
        lambda: cells.cell_products(MAPS, ones, PER_CELL, every, packed),
        lambda: (lambda each: each @ each.swapaxes(2, 3))(points()),
    )
    matrices, factored = symmetric.unpack(np.moveaxis(packed, 0, -1)), symmetric.cholesky(packed)
    yield "Cholesky factors", lambda: symmetric.cholesky(packed), lambda: np.linalg.cholesky(matrices)
    whiteners = np.linalg.inv(np.linalg.cholesky(matrices))
    yield (
        "the free statistic",
        lambda: cells.free_statistic(MAPS, factored, (0, SHAPE[0], 0, SHAPE[1]), out),
        lambda: np.linalg.norm(whiteners @ points(), axis=2),
    )
    yield (
        "power near peaks",
        lambda: noise_sums.CellPower(MAPS[0], ones, None, ones, WEIGHTS[0], 2).faded(WEIGHTS[0], (3.0, 3.8)),
        lambda: ndimage.maximum_filter((MAPS[0] / ones) ** 2, 5),
    )


if __name__ == "__main__":
    print(machine())
    with threadpool_limits(1):
        for name, tuned, plain in cases():
            report(name, time_ratio(plain, tuned, 40), 1.5, most=False)
