"""Sums over the cells of a lattice, and maps that use each cell's covariance."""

import numpy as np

from ..pieces import Bounds
from .elimination import clear
from .jit import helper, kernel
from .simd import (
    WIDE,
    fill,
    larger,
    like,
    load,
    load_some,
    magnitude,
    prefetch,
    root,
    store,
    store_some,
)
from .sums import sum_runs
from .symmetric import pair

_RUN = 64  # columns whose products are taken at once; they stay in the processor's fastest cache
_NO_GAIN = 1e-3  # stands in beyond the last column; a real gain is above a half


@helper
def _weigh_points(
    channels: np.ndarray,
    gain: np.ndarray,
    start: int,
    width: int,
    points: np.ndarray,
    largest: np.ndarray,
) -> None:
    """Fill ``points`` (channel, row, column) with so many columns of the channels over the gain squared."""
    count, rows, pitch = points.shape
    for row in range(rows):
        for x in range(0, width, WIDE):
            at = start + row * gain.shape[1] + x
            raised = like(points, larger(load_some(gain, at, WIDE, width - x), _NO_GAIN))
            prefetch(gain, at + rows * gain.shape[1], WIDE)
            weights = 1.0 / (raised * raised)
            for c in range(count):
                values = load_some(channels, c * gain.size + at, WIDE, width - x)
                prefetch(channels, c * gain.size + at + rows * gain.shape[1], WIDE)
                store(largest, c * WIDE, larger(magnitude(values), load(largest, c * WIDE, WIDE)))
                store(points, (c * rows + row) * pitch + x, values * weights)


@helper
def _column_products(first: np.ndarray, second: np.ndarray, width: int, out: np.ndarray) -> None:
    """Multiply two (row, column) arrays, and sum down each of so many columns."""
    rows, pitch = first.shape
    for x in range(0, width, WIDE):
        sums = fill(0.0, WIDE)
        for at in range(x, rows * pitch, pitch):
            sums += load(first, at, WIDE) * load(second, at, WIDE)
        store(out, x, sums)


@helper
def _sum_products(
    points: np.ndarray, columns: np.ndarray, out: np.ndarray, y: int, x: int, cells: int
) -> None:
    """Sum the products of (channel, row, column) points, for so many cells from (y, x) on."""
    count, size, _ = points.shape
    for c in range(count):
        for other in range(c + 1):
            _column_products(points[c], points[other], cells * size, columns[pair(c, other)])
    for at in range(len(out)):
        sum_runs(columns[at], size, out[at, y, x : x + cells])


@kernel
def cell_products(
    channels: np.ndarray, gain: np.ndarray, box: Bounds, wanted: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """Sum the channels' outer products in at least the ``wanted`` of a box of cells.

    A point's noise is evened out by its gain, and it counts for less again as its window loses pixels. Returns a few
    values of each channel, among them its largest size.
    """
    (top, bottom, left, right), count, size = box, len(channels), len(gain) // len(wanted)
    run = max(_RUN // size, 1)
    pitch = -(-run * size // WIDE) * WIDE
    points, columns = np.empty((count, size, pitch)), np.empty((len(out), pitch))
    largest = np.zeros((count, WIDE), channels.dtype)
    for y in range(top, bottom):
        for x in range(left, right, run):
            cells = min(run, right - x)
            if not _any(wanted[y, x : x + cells]):
                continue
            _weigh_points(
                channels, gain, (y * gain.shape[1] + x) * size, cells * size, points, largest
            )
            _sum_products(points, columns, out, y, x, cells)
    return largest


@helper
def _any(flags: np.ndarray) -> bool:
    found = False
    for flag in flags:
        found |= flag
    return found


@kernel
def sum_cells(plane: np.ndarray, box: Bounds, size: int) -> np.ndarray:
    """Sum a box of a contiguous map within each of its cells."""
    top, bottom, left, right = box
    out, columns = (
        np.empty(((bottom - top) // size, (right - left) // size)),
        np.empty(right - left + WIDE),
    )
    for row in range(len(out)):
        for x in range(0, right - left, WIDE):
            sums = fill(0.0, WIDE)
            for y in range(top + row * size, top + (row + 1) * size):
                sums += load_some(plane, y * plane.shape[1] + left + x, WIDE, right - left - x)
            store(columns, x, sums)
        sum_runs(columns, size, out[row])
    return out


@kernel
def remove_leverage(free: np.ndarray, points: np.ndarray, sigma: float, taken: np.ndarray) -> None:
    """Scale a map by the share of the noise that is left once a peak and a position are fitted at each point.

    What it loses is added to each cell of ``taken``.
    """
    reach, size = int(5 * sigma) + 1, len(free) // len(taken)
    along_x = np.empty(2 * reach + 2)
    for source in range(points.shape[1]):
        y0, x0 = points[0, source], points[1, source]
        left, right = max(int(x0) - reach, 0), min(int(x0) + reach + 2, free.shape[1])
        for x in range(left, right):
            along_x[x - left] = np.exp(-((x - x0) ** 2) / (2 * sigma**2))
        for y in range(max(int(y0) - reach, 0), min(int(y0) + reach + 2, free.shape[0])):
            along_y = np.exp(-((y - y0) ** 2) / (2 * sigma**2))
            for x in range(left, right):
                r = ((y - y0) ** 2 + (x - x0) ** 2) / (2 * sigma**2)
                lost = free[y, x] * 0.999 * along_y * along_x[x - left] * (1 + r)
                free[y, x] -= lost
                taken[y // size, np.uint32(x) // np.uint32(size)] += lost


@kernel
def free_statistic(
    channels: np.ndarray, factored: np.ndarray, box: Bounds, out: np.ndarray
) -> None:
    """Compute sqrt(cᵀC⁻¹c) in a box (top, bottom, left, right) of whole cells, with each cell's covariance."""
    (top, bottom, left, right), (count, ny, nx) = box, channels.shape
    size = ny // factored.shape[1]
    pitch = -(-(right - left + size) // WIDE) * WIDE + WIDE
    matrices, whitened = (
        np.zeros((len(factored), pitch), channels.dtype),
        np.empty((count, WIDE), channels.dtype),
    )
    for y in range(top, bottom):
        for at in range(0 if y % size else len(factored)):
            for cell, value in enumerate(factored[at, y // size, left // size : right // size]):
                for i in range(0, size, 8):
                    store(matrices, at * pitch + cell * size + i, fill(value, 8))
        for x in range(0, right - left, WIDE):
            squares, at = like(channels, fill(0.0, WIDE)), x
            for i in range(count):
                part = load_some(channels, (i * ny + y) * nx + left + x, WIDE, right - left - x)
                prefetch(channels, (i * ny + y + 1) * nx + left + x, WIDE)
                for k in range(i):
                    part -= load(matrices, at + k * pitch, WIDE) * load(whitened, k * WIDE, WIDE)
                part *= load(matrices, at + i * pitch, WIDE)
                store(whitened, i * WIDE, part)
                squares += part * part
                at += (i + 1) * pitch
            store_some(out, y * nx + left + x, root(squares), right - left - x)


@kernel
def regression_sums(
    first: np.ndarray,
    second: np.ndarray,
    usable: np.ndarray,
    box: Bounds,
    out: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Fill a box of ``out`` with a second map, which covers only that box, where it is ``usable``.

    Also sum, in each of its cells, the first map's square, the product of the two, and the second's square.
    """
    (top, bottom, left, right), size = box, len(first) // sums.shape[1]
    columns = np.empty((3, right - left))
    for cell_y in range(top // size, bottom // size):
        clear(columns)
        for y in range(cell_y * size, (cell_y + 1) * size):
            own, given, kept, target = (
                first[y, left:],
                second[y - top],
                usable[y, left:],
                out[y, left:],
            )
            for x in range(right - left):
                target[x] = given[x] if kept[x] else 0
            for x in range(right - left):
                columns[0, x] += own[x] * own[x]
                columns[1, x] += own[x] * target[x]
                columns[2, x] += target[x] * target[x]
        for which in range(3):
            sum_runs(columns[which], size, sums[which, cell_y, left // size : right // size])
