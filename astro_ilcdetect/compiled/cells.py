"""Sums over the cells of a lattice, and maps that use each cell's covariance."""

import numpy as np

from ..pieces import Box
from . import symmetric
from .jit import kernel
from .simd import NARROW, WIDE, fill, larger, load, load_some, magnitude, prefetch, root, store, store_some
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
def remove_leverage(free: np.ndarray, points: np.ndarray, sigma: float) -> None:
    """Scale a map by the share of the noise that is left once a peak and a position are fitted at each point."""
    reach = int(5 * sigma) + 1
    for source in range(points.shape[1]):
        y0, x0 = points[0, source], points[1, source]
        for y in range(max(int(y0) - reach, 0), min(int(y0) + reach + 2, free.shape[0])):
            for x in range(max(int(x0) - reach, 0), min(int(x0) + reach + 2, free.shape[1])):
                r = ((y - y0) ** 2 + (x - x0) ** 2) / (2 * sigma**2)
                free[y, x] *= 1 - 0.999 * np.exp(-r) * (1 + r)


@kernel
def free_statistic(channels: np.ndarray, factored: np.ndarray, size: int, cells: np.ndarray, out: np.ndarray) -> None:
    """Compute sqrt(cᵀC⁻¹c) at each point of some (y, x) cells, with its cell's covariance."""
    (count, ny, nx), pitch = channels.shape, -(-room(size * size) // WIDE) * WIDE
    points, matrix, length = np.zeros((count, pitch)), np.empty(len(factored)), np.empty(pitch)
    for cell in range(len(cells)):
        y, x = cells[cell, 0] * size, cells[cell, 1] * size
        for at in range(cells[cell, 0] * factored.shape[2] + cells[cell, 1], factored.size, ny * nx // size**2):
            prefetch(factored, at + 8)
        for at in range(len(factored)):
            matrix[at] = factored[at, np.uint64(cells[cell, 0]), np.uint64(cells[cell, 1])]
        for c in range(count):
            gather(channels, (c * ny + y) * nx + x, nx, size, size, points, c * pitch, size)
        for at in range(0, size * size, WIDE):
            squares = fill(0.0, WIDE)
            for i in range(count):
                value, row = load(points, i * pitch + at, WIDE), symmetric.pair(i, 0)
                for k in range(i):
                    value -= matrix[np.uint64(row + k)] * load(points, k * pitch + at, WIDE)
                value *= matrix[row + i]
                squares += value * value
                store(points, i * pitch + at, value)
            store(length, at, root(squares))
        for j in range(size):
            for i in range(size):
                out[y + j, x + i] = length[j * size + i]


@kernel
def highest_score(
    free: np.ndarray,
    unit: float,
    excess: np.ndarray,
    amplitude: np.ndarray,
    error: np.ndarray,
    box: Box,
    out: np.ndarray,
) -> None:
    """Fill a box with the largest of the absolute significances and the free statistic in its ``unit``."""
    width = out.shape[1]
    for y in range(box[0].start, box[0].stop):
        for x in range(box[1].start, box[1].stop, WIDE):
            at, left = y * width + x, box[1].stop - x
            most = load_some(free, at, WIDE, left) / (unit * larger(1.0, load_some(excess, at, WIDE, left)))
            for k in range(at, amplitude.size, out.size):
                most = larger(most, magnitude(load_some(amplitude, k, WIDE, left) / load_some(error, k, WIDE, left)))
            store_some(out, at, most, left)


@kernel
def highest_nearby(plane: np.ndarray, reach: int) -> np.ndarray:
    """Return the largest value, or zero, within ``reach`` along both axes."""
    ny, nx = plane.shape
    out, line = np.empty((ny, nx)), np.zeros(nx + 2 * reach + WIDE)
    for y in range(ny):
        for x in range(0, nx, WIDE):
            most = fill(0.0, WIDE)
            for row in range(max(y - reach, 0), min(y + reach + 1, ny)):
                most = larger(most, load_some(plane, row * nx + x, WIDE, nx - x))
            store(line, reach + x, most)
        for x in range(0, nx, WIDE):
            most = fill(0.0, WIDE)
            for shift in range(2 * reach + 1):
                most = larger(most, load(line, x + shift, WIDE))
            store_some(out, y * nx + x, most, nx - x)
    return out


@kernel
def quiet_sums(
    power: np.ndarray, highest: np.ndarray, share: np.ndarray, level: np.ndarray, size: int, fade: tuple[float, float]
) -> np.ndarray:
    """Sum the power and the points in each cell, fading out peaks between two significances."""
    nx, span = power.shape[1], fade[1] ** 2 - fade[0] ** 2
    sums, lines, scale = np.zeros((2, *level.shape)), np.empty((2, nx)), np.empty(nx)
    for cell_y in range(len(level)):
        lines[:] = 0.0
        for cell in range(level.shape[1]):
            for phase in range(size):
                scale[np.uint64(cell * size + phase)] = 1 / (level[cell_y, cell] * span)
        for y in range(cell_y * size, (cell_y + 1) * size):
            for x in range(nx):
                weight = fade[1] ** 2 / span - highest[y, x] * scale[x]
                weight = 1.0 if weight > 1.0 else (weight if weight > 0.0 else 0.0)
                lines[0, x] += weight * power[y, x]
                lines[1, x] += weight * share[y, x]
        for phase in range(size):
            for cell in range(level.shape[1]):
                sums[0, cell_y, cell] += lines[0, np.uint64(cell * size + phase)]
                sums[1, cell_y, cell] += lines[1, np.uint64(cell * size + phase)]
    return sums


@kernel
def lag_sums(z: np.ndarray, size: int) -> np.ndarray:
    """Sum (z₁ - z₂)² and z₁² + z₂² by cell, for steps along x, y and both diagonals."""
    ny, nx = z.shape
    sums = np.zeros((2, 4, ny // size, nx // size))
    for y in range(size // 2, ny - 1):
        # Pairs stay between the same cell centres, where even a signless map has one sign.
        if (y - size // 2) % size == size - 1:
            continue
        row = y // size
        for cell in range(nx // size):
            across = down = rising = falling = main = anti = 0.0
            for x in range(cell * size + size // 2, min((cell + 1) * size + size // 2 - 1, nx - 1)):
                a, b, c, d = z[y, x], z[y, x + 1], z[y + 1, x], z[y + 1, x + 1]
                if a * b * c * d != 0 and a * a + b * b + c * c + d * d < 64:
                    across, down = across + (a - b) ** 2 + (c - d) ** 2, down + (a - c) ** 2 + (b - d) ** 2
                    rising, falling = rising + (a - d) ** 2, falling + (b - c) ** 2
                    main, anti = main + a * a + d * d, anti + b * b + c * c
            differences, powers = (across, down, rising, falling), (main + anti, main + anti, main, anti)
            for k in range(4):
                sums[0, k, row, cell] += differences[k]
                sums[1, k, row, cell] += powers[k]
    return sums
