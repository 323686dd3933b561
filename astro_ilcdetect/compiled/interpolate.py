"""Interpolating from cells to the points of a lattice."""

import numpy as np

from ..pieces import Box, shape_of
from .jit import kernel
from .simd import NARROW, WIDE, fill, flipped, load, load_some, root, store, store_some


@kernel
def _bracket(point: int, factor: int, size: int) -> tuple[int, int, float]:
    low = (point - factor // 2) // factor
    return min(max(low, 0), size - 1), min(max(low + 1, 0), size - 1), (point - factor // 2 - low * factor) / factor


@kernel
def _stretch(cells: np.ndarray, row: int, factor: int, x0: int, signless: bool, out: np.ndarray) -> None:
    """Interpolate one row of cells' vectors to the points from ``x0`` on. A row of ``out`` has a vector to spare."""
    x, (size, pitch) = 0, out.shape
    nx, steps = pitch - WIDE, np.arange(float(NARROW))
    while x < nx:
        left, right, t = _bracket(x0 + x, factor, cells.shape[2])
        agree, run = 0.0, min(round(factor * (1 - t)), nx - x)
        for c in range(size if signless else 0):
            agree += cells[c, row, left] * cells[c, row, right]
        for c in range(size):
            slope = ((-1.0 if agree < 0 else 1.0) * cells[c, row, right] - cells[c, row, left]) / factor
            value = cells[c, row, left] + t * factor * slope
            for i in range(0, run, NARROW):
                store(out, c * pitch + x + i, value + slope * (float(i) + load(steps, 0, NARROW)))
        x += run


@kernel
def _combine(
    cells: np.ndarray,
    maps: np.ndarray,
    start: int,
    factor: int,
    corner: tuple[int, int],
    signless: bool,
    out: np.ndarray,
) -> None:
    """See `weighted_sum`. Without maps, the weights themselves are summed."""
    (size, cells_y, _), (ny, nx) = cells.shape, out.shape
    pitch, rows = nx + WIDE, np.full(2, -1)
    lines = np.zeros((2, size, pitch))
    for y in range(ny):
        low, high, t = _bracket(corner[0] + y, factor, cells_y)
        for row in (low, high):
            if rows[row % 2] != row:
                rows[row % 2] = row
                _stretch(cells, row, factor, corner[1], signless, lines[row % 2])
        for x in range(0, nx, WIDE):
            above, below = low % 2 * size * pitch + x, high % 2 * size * pitch + x
            agree = sums = length = fill(0.0, WIDE)
            for c in range(size if signless else 0):
                agree += load(lines, above + c * pitch, WIDE) * load(lines, below + c * pitch, WIDE)
            turned = flipped(fill(t, WIDE), agree)
            for c in range(size):
                weight = (1 - t) * load(lines, above + c * pitch, WIDE) + turned * load(lines, below + c * pitch, WIDE)
                length += weight * weight
                if len(maps):
                    weight *= load_some(maps, start + (c * maps.shape[1] + y) * maps.shape[2] + x, WIDE, nx - x)
                sums += weight
            store_some(out, y * nx + x, sums / root(length) if signless else sums, nx - x)


def weighted_sum(weights: np.ndarray, maps: np.ndarray, factor: int, box: Box, signless: bool) -> np.ndarray:
    """Sum the first n maps in a box, with weights (n, cells y, cells x) interpolated to ``factor`` points a cell.

    The maps cover all the cells, or only the box. ``signless`` weights are directions: they are turned to agree,
    and keep unit length.
    """
    out = np.empty(shape_of(box))
    start = 0 if maps.shape[1:] == out.shape else box[0].start * maps.shape[2] + box[1].start
    _combine(np.ascontiguousarray(weights), maps, start, factor, (box[0].start, box[1].start), signless, out)
    return out


def upsample(plane: np.ndarray, factor: int, box: Box) -> np.ndarray:
    """Interpolate linearly to a box of the grid that has ``factor`` points for each one, centred on it."""
    return weighted_sum(plane[None], np.empty((0, 0, 0)), factor, box, signless=False)
