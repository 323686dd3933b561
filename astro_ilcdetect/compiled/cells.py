"""Sums over the cells of a lattice, and maps that use each cell's covariance."""

import numpy as np

from .jit import kernel
from .simd import NARROW, WIDE, fill, larger, load, load_some, magnitude, root, store, store_some
from .sums import gather, room, row_products
from .symmetric import pair


@kernel
def cell_products(channels: np.ndarray, gain: np.ndarray, size: int, cells: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Sum the channels' outer products in some (y, x) cells. Returns a few values of each, among them its largest size.

    A point's noise is evened out by its gain, and it counts for less again as its window loses pixels.
    """
    (count, ny, nx), pitch = channels.shape, room(size * size)
    points, weights = np.zeros((count, pitch)), np.zeros(pitch)
    sums, largest = np.empty(count), np.zeros((count, NARROW))
    for cell in range(len(cells)):
        y, x = cells[cell, 0], cells[cell, 1]
        gather(gain, (y * nx + x) * size, nx, size, size, weights, 0, size)
        for i in range(size * size):
            weights[i] = 1 / weights[i] ** 2
        for c in range(count):
            gather(channels, c * ny * nx + (y * nx + x) * size, nx, size, size, points, c * pitch, size)
            most = load(largest, c * NARROW, NARROW)
            for i in range(0, pitch, NARROW):
                values = load(points, c * pitch + i, NARROW)
                most = larger(most, magnitude(values))
                store(points, c * pitch + i, values * load(weights, i, NARROW))
            store(largest, c * NARROW, most)
        for c in range(count):
            row_products(points, c, sums)
            for other in range(c + 1):
                out[pair(c, other), y, x] = sums[other]
    return largest


@kernel
def mark_boxes(cells: np.ndarray, boxes: np.ndarray) -> None:
    """Set the cells in boxes (top, left, bottom, right), ends included."""
    for top, left, bottom, right in boxes:
        cells[top : bottom + 1, left : right + 1] = True


@kernel
def remove_leverage(free: np.ndarray, points: np.ndarray, sigma: float, taken: np.ndarray) -> None:
    """Scale a map by the share of the noise that is left once a peak and a position are fitted at each point.

    What it loses is added to each cell of ``taken``.
    """
    reach, size = int(5 * sigma) + 1, len(free) // len(taken)
    for source in range(points.shape[1]):
        y0, x0 = points[0, source], points[1, source]
        for y in range(max(int(y0) - reach, 0), min(int(y0) + reach + 2, free.shape[0])):
            for x in range(max(int(x0) - reach, 0), min(int(x0) + reach + 2, free.shape[1])):
                r = ((y - y0) ** 2 + (x - x0) ** 2) / (2 * sigma**2)
                lost = free[y, x] * 0.999 * np.exp(-r) * (1 + r)
                free[y, x] -= lost
                taken[y // size, x // size] += lost


@kernel
def free_statistic(channels: np.ndarray, factored: np.ndarray, box: tuple[int, int, int, int], out: np.ndarray) -> None:
    """Compute sqrt(cᵀC⁻¹c) in a box (top, bottom, left, right) of whole cells, with each cell's covariance."""
    (top, bottom, left, right), (count, ny, nx) = box, channels.shape
    size = ny // factored.shape[1]
    pitch = -(-(right - left + size) // WIDE) * WIDE + WIDE
    matrices, whitened = np.zeros((len(factored), pitch)), np.empty((count, WIDE))
    for y in range(top, bottom):
        for at in range(0 if y % size else len(factored)):
            for cell, value in enumerate(factored[at, y // size, left // size : right // size]):
                for i in range(0, size, 8):
                    store(matrices, at * pitch + cell * size + i, fill(value, 8))
        for x in range(0, right - left, WIDE):
            squares, at = fill(0.0, WIDE), x
            for i in range(count):
                part = load_some(channels, (i * ny + y) * nx + left + x, WIDE, right - left - x)
                for k in range(i):
                    part -= load(matrices, at + k * pitch, WIDE) * load(whitened, k * WIDE, WIDE)
                part *= load(matrices, at + i * pitch, WIDE)
                store(whitened, i * WIDE, part)
                squares += part * part
                at += (i + 1) * pitch
            store_some(out, y * nx + left + x, root(squares), right - left - x)
