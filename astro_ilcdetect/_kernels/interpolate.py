"""Interpolating from cells to the points of a lattice, and from either to any position."""

import numpy as np

from ..pieces import Bounds, Box, bounds_of, shape_of
from .jit import helper, lean_kernel
from .simd import (
    WIDE,
    fill,
    flipped,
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

_RUN = 8  # points that are interpolated at once along a row


@helper
def _bracket(point: int, factor: int, size: int) -> tuple[int, int, float]:
    """Return the cells on either side of a point, and how far it is towards the second."""
    low = (point - factor // 2) // factor
    return (
        min(max(low, 0), size - 1),
        min(max(low + 1, 0), size - 1),
        (point - factor // 2 - low * factor) / factor,
    )


@helper
def _stretch(
    cells: np.ndarray,
    row: int,
    factor: int,
    x0: int,
    signless: bool,
    ramp: np.ndarray,
    out: np.ndarray,
) -> None:
    """Interpolate one row of cells' vectors to the points from ``x0`` on. A row of ``out`` has a vector to spare."""
    (size, pitch), last = out.shape, cells.shape[2] - 1
    cell, passed = divmod(x0 - factor // 2, factor)
    x, step = 0, 1 / factor
    while x < pitch - WIDE:
        left, right = np.uint64(min(max(cell, 0), last)), np.uint64(min(max(cell + 1, 0), last))
        agree, run = 0.0, min(factor - passed, pitch - WIDE - x)
        for c in range(size if signless else 0):
            agree += cells[c, row, left] * cells[c, row, right]
        for c in range(size):
            line = cells[c, row]
            slope = ((-line[right] if agree < 0 else line[right]) - line[left]) * step
            for i in range(0, run, _RUN):
                store(
                    out,
                    c * pitch + x + i,
                    line[left] + slope * (float(passed + i) + load(ramp, 0, _RUN)),
                )
        x, cell, passed = x + run, cell + 1, 0


@helper
def _rows_around(
    cells: np.ndarray,
    y: int,
    x0: int,
    factor: int,
    signless: bool,
    is_first: bool,
    lines: np.ndarray,
) -> tuple[int, int, float]:
    """Stretch the rows of cells on either side of a row of points. Those must come in order.

    Returns where they are in ``lines``, from `_make_lines`, and how far the points are towards the second.
    """
    low, high, t = _bracket(y, factor, cells.shape[1])
    if is_first:
        _stretch(cells, low, factor, x0, signless, lines[2, 0], lines[low % 2])
    if (is_first or t == 0) and high != low:
        _stretch(cells, high, factor, x0, signless, lines[2, 0], lines[high % 2])
    return low % 2, high % 2, t


def _make_lines(count: int, box: Box, precision: np.dtype) -> np.ndarray:
    lines = np.zeros((3, count, shape_of(box)[1] + WIDE), precision)
    lines[2, 0, :_RUN] = np.arange(_RUN)
    return lines


@lean_kernel
def _combine(
    cells: np.ndarray,
    maps: np.ndarray,
    factor: int,
    box: Bounds,
    signless: bool,
    lines: np.ndarray,
    out: np.ndarray,
    origin: tuple[int, int],
) -> None:
    """See `weighted_sum`. Without maps, the weights themselves are summed."""
    (top, bottom, left, right), size, pitch = box, len(cells), lines.shape[2]
    for y in range(top, bottom):
        low, high, t = _rows_around(cells, y, left, factor, signless, y == top, lines)
        above, below = lines[low], lines[high]
        start = (y - origin[0]) * out.shape[1] + left - origin[1]
        for x in range(0, right - left, WIDE):
            agree = sums = length = like(lines, fill(0.0, WIDE))
            for at in range(x, size * pitch if signless else 0, pitch):
                agree += load(above, at, WIDE) * load(below, at, WIDE)
            turned = flipped(like(lines, fill(t, WIDE)), agree)
            for c in range(size):
                weight = (1 - t) * load(above, c * pitch + x, WIDE) + turned * load(
                    below, c * pitch + x, WIDE
                )
                length += weight * weight
                if len(maps):
                    weight *= like(
                        lines, load_some(maps, c * out.size + start + x, WIDE, right - left - x)
                    )
                    prefetch(maps, c * out.size + start + out.shape[1] + x, WIDE)
                sums += weight
            store_some(out, start + x, sums / root(length) if signless else sums, right - left - x)


def weighted_sum(
    weights: np.ndarray,
    maps: np.ndarray,
    factor: int,
    box: Box,
    signless: bool,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """Sum the first n maps in a box, with weights (n, cells y, cells x) interpolated to ``factor`` points a cell.

    The maps cover only the box; or all the cells, as ``out`` does if it is given. ``signless`` weights are directions:
    they are turned to agree, and keep unit length.
    """
    out, origin = (
        (np.empty(shape_of(box)), (box[0].start, box[1].start)) if out is None else (out, (0, 0))
    )
    lines = _make_lines(len(weights), box, out.dtype)
    _combine(
        np.ascontiguousarray(weights), maps, factor, bounds_of(box), signless, lines, out, origin
    )
    return out


def upsample(plane: np.ndarray, factor: int, box: Box) -> np.ndarray:
    """Interpolate linearly to a box of the grid that has ``factor`` points for each one, centred on it."""
    return weighted_sum(plane[None], np.empty((0, 0, 0)), factor, box, signless=False)


@lean_kernel
def _raise_to_ratios(
    maps: np.ndarray,
    levels: np.ndarray,
    patterns: np.ndarray,
    least: float,
    unit: float,
    absolute: bool,
    box: Bounds,
    keep: bool,
    lines: np.ndarray,
    out: np.ndarray,
) -> None:
    (top, bottom, left, right), factor = box, len(out) // levels.shape[1]
    for y in range(top, bottom):
        low, high, t = _rows_around(levels, y, left, factor, False, y == top, lines)
        for x in range(0, right - left, WIDE):
            at, count = y * out.shape[1] + left + x, right - left - x
            most = load_some(out, at, WIDE, count) if keep else like(out, fill(-np.inf, WIDE))
            for k in range(len(maps)):
                level = (1 - t) * load(lines[low, k], x, WIDE) + t * load(lines[high, k], x, WIDE)
                error = larger(
                    least,
                    level * load_some(patterns[k if len(patterns) > 1 else 0], at, WIDE, count),
                )
                value = load_some(maps[k], at, WIDE, count)
                most = larger(
                    like(out, (magnitude(value) if absolute else value) / (unit * error)), most
                )
            store_some(out, at, most, count)


def highest_ratio(
    maps: np.ndarray,
    levels: np.ndarray,
    patterns: np.ndarray,
    box: Box,
    out: np.ndarray,
    *,
    absolute: bool,
    least: float = 0.0,
    unit: float = 1.0,
    keep: bool = False,
) -> None:
    """Fill a box with the highest of some maps, or of their sizes, over their errors; or ``keep`` what is higher there.

    Each error is one of the cells' ``levels`` times its pattern, or the only one; at ``least`` so much; times ``unit``.
    """
    lines = _make_lines(len(levels), box, maps.dtype)
    _raise_to_ratios(
        maps, levels, patterns, least, unit, absolute, bounds_of(box), keep, lines, out
    )


def sample(maps: np.ndarray, points: np.ndarray, signless: bool = False) -> np.ndarray:
    """Return (position, map) values, interpolated linearly to (position, y or x), or to the nearest edge.

    If ``signless``, the maps are the parts of a direction, and are turned to agree as `weighted_sum` turns them.
    """
    out = np.empty((len(points), len(maps)))
    _sample(
        np.ascontiguousarray(maps),
        np.ascontiguousarray(points),
        signless,
        np.empty((2, len(maps))),
        out,
    )
    return out


@lean_kernel
def _sample(
    maps: np.ndarray, points: np.ndarray, signless: bool, rows: np.ndarray, out: np.ndarray
) -> None:
    _, ny, nx = maps.shape
    for index in range(len(points)):
        y = min(points[index, 0], ny - 1.0) if points[index, 0] > 0 else 0.0
        x = min(points[index, 1], nx - 1.0) if points[index, 1] > 0 else 0.0
        top, left = int(y), int(x)
        for side in range(2):
            row = min(top + side, ny - 1)
            _between(
                maps[:, row, left],
                maps[:, row, min(left + 1, nx - 1)],
                x - left,
                signless,
                rows[side],
            )
        _between(rows[0], rows[1], y - top, signless, out[index])


@helper
def _between(
    first: np.ndarray, second: np.ndarray, t: float, signless: bool, out: np.ndarray
) -> None:
    agree = 0.0
    for c in range(len(out) if signless else 0):
        agree += first[c] * second[c]
    for c in range(len(out)):
        out[c] = first[c] + t * ((-second[c] if agree < 0 else second[c]) - first[c])
