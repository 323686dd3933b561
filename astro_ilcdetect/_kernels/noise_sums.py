"""The sums over cells from which a map's local noise and roughness are measured.

A map's *power* is its square once it has been divided by its noise's ``pattern`` and by ``misfit`` squared. An empty
``misfit`` stands for none.
"""

from functools import partial
from typing import Any

import numpy as np

from ..pieces import Spread, spans
from .elimination import clear
from .jit import helper, inlined, kernel, lean_kernel
from .simd import WIDE, fill, larger, like, load, load_some, magnitude, prefetch, store, total
from .sums import sum_runs

_LANES = 8
_AHEAD = 3  # cells, or vectors: memory is asked for them this early, since the processor cannot foresee so many rows
_CELLS_AT_ONCE = 16_000  # one thread's share; a quarter as many where each is searched for peaks
_LARGEST_QUAD = (
    64.0  # the sum of four neighbours' squared significances, beyond which they are a source's
)

#: A map, its noise's pattern, and the misfit.
_Maps = tuple[np.ndarray, np.ndarray, np.ndarray]


@inlined
def _evened(maps: _Maps, at: int, lanes: int, count: int) -> Any:
    """Return the root of the power at so many points from a flat index on, and zero in the other lanes."""
    plane, pattern, misfit = maps
    usual = load_some(pattern, at, lanes, count)
    if len(misfit):
        raised = load_some(misfit, at, lanes, count)
        usual = like(pattern, usual * raised * raised)
    return larger(like(plane, magnitude(load_some(plane, at, lanes, count)) / usual), 0.0)


@inlined
def _prefetch_maps(maps: _Maps, at: int, lanes: int) -> None:
    prefetch(maps[0], at, lanes)
    prefetch(maps[1], at, lanes)
    if len(maps[2]):
        prefetch(maps[2], at, lanes)


@helper
def _highest(values: np.ndarray, step: int, count: int, size: int, out: np.ndarray) -> None:
    """Fill the first ``size`` of ``out`` with the highest of ``values.flat[t * step:]`` for so many t."""
    for x in range(0, size, WIDE):
        most = load(values, x, WIDE)
        for t in range(1, count):
            most = larger(most, load(values, x + t * step, WIDE))
        store(out, x, most)


@helper
def _down_columns(
    maps: _Maps, top: int, bottom: int, reach: int, sums: np.ndarray, highest: np.ndarray
) -> None:
    """Sum the power down each column of some rows, and find the root of the highest within ``reach`` rows of them."""
    ny, nx = maps[0].shape
    for x in range(0, nx, WIDE):
        power, most = fill(0.0, WIDE), like(highest, fill(0.0, WIDE))
        for y in range(max(top - reach, 0), min(bottom + reach, ny)):
            evened = _evened(maps, y * nx + x, WIDE, nx - x)
            most = larger(most, evened)
            if top <= y < bottom:
                _prefetch_maps(maps, (y + reach) * nx + x + _AHEAD * WIDE, WIDE)
                power += like(sums, evened) * evened
        store(sums, x, power)
        store(highest, x, most)


@kernel
def _cell_power(
    maps: _Maps, reach: int, sums: np.ndarray, highest: np.ndarray, rows: tuple[int, int]
) -> None:
    """Sum the power in each of some rows of cells, and find the highest in it or within ``reach`` of it."""
    plane = maps[0]
    nx, size = plane.shape[1], len(plane) // len(sums)
    column_sums = np.empty(nx + WIDE)
    column_highest, nearby = (
        np.zeros(nx + size + 2 * reach + WIDE, plane.dtype),
        np.empty(nx + WIDE, plane.dtype),
    )
    for cell_y in range(rows[0], rows[1]):
        _down_columns(
            maps, cell_y * size, (cell_y + 1) * size, reach, column_sums, column_highest[reach:]
        )
        sum_runs(column_sums, size, sums[cell_y])
        _highest(column_highest, 1, size + 2 * reach, nx, nearby)
        for cell_x in range(sums.shape[1]):
            highest[cell_y, cell_x] = np.float64(nearby[cell_x * size]) ** 2


@helper
def _gather_cell(
    maps: _Maps,
    share: np.ndarray,
    reach: int,
    y0: int,
    x0: int,
    unit: float,
    room: np.ndarray,
    out: np.ndarray,
) -> None:
    """Do as `_gather_cells` for the one whose first point is (y0, x0)."""
    (ny, nx), (_, size, width), (_, _, pitch) = share.shape, out.shape, room.shape
    power, down, highest, scale = room[0], room[1], room[2], 1 / np.sqrt(unit)
    left, right = max(x0 - reach, 0), min(x0 + size + reach, nx)
    top, bottom = max(y0 - reach, 0), min(y0 + size + reach, ny)
    if min(right - left, bottom - top) < size + 2 * reach:
        clear(power)
    for y in range(top, bottom):
        for x in range(left, right, _LANES):
            evened = scale * _evened(maps, y * nx + x, _LANES, right - x)
            store(power, (y - y0 + reach) * pitch + x - x0 + reach, evened * evened)
    _highest(power, pitch, 2 * reach + 1, size * pitch, down)
    _highest(down, 1, 2 * reach + 1, size * pitch, highest)
    for j in range(size):
        for i in range(0, size, _LANES):
            store(out[0], j * width + i, load(highest, j * pitch + i, _LANES))
            store(
                out[1],
                j * width + i,
                load_some(power, (j + reach) * pitch + reach + i, _LANES, size - i),
            )
            store(out[2], j * width + i, load_some(share, (y0 + j) * nx + x0 + i, _LANES, size - i))


@helper
def _prefetch_square(maps: _Maps, share: np.ndarray, top: int, left: int, side: int) -> None:
    for y in range(top, top + side):
        for x in (left, left + side - 1):
            _prefetch_maps(maps, y * share.shape[1] + x, 1)
            prefetch(share, y * share.shape[1] + x, 1)


@kernel
def _gather_cells(
    maps: _Maps,
    share: np.ndarray,
    reach: int,
    cells: np.ndarray,
    units: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill ``out`` (cell, 3, y, x) for some (y, x) cells: the highest power within ``reach``, the power, the share.

    Each cell's powers are in its own ``units``, which keeps them in range. Rows end in zeros, to a whole vector.
    """
    size = out.shape[2]
    side = size + 2 * reach
    room = np.zeros((3, side + 2 + WIDE // _LANES, -(-side // _LANES) * _LANES), out.dtype)
    for cell in range(len(cells)):
        ahead = min(cell + _AHEAD, len(cells) - 1)
        _prefetch_square(
            maps, share, cells[ahead, 0] * size - reach, cells[ahead, 1] * size - reach, side
        )
        _gather_cell(
            maps,
            share,
            reach,
            cells[cell, 0] * size,
            cells[cell, 1] * size,
            units[cell],
            room,
            out[cell],
        )


@lean_kernel
def _fade_peaks(
    points: np.ndarray,
    cells: np.ndarray,
    units: np.ndarray,
    level: np.ndarray,
    fade: tuple[float, float],
    sums: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Sum what `_gather_cells` gave again, fading out each point as the highest near it passes two significances."""
    span = fade[1] ** 2 - fade[0] ** 2
    for cell in range(len(cells)):
        y, x = cells[cell, 0], cells[cell, 1]
        highest, power, share = points[cell, 0], points[cell, 1], points[cell, 2]
        slope = units[cell] / (level[y, x] * span)
        summed = counted = like(points, fill(0.0, _LANES))
        for at in range(0, power.size, _LANES):
            lost = slope * load(highest, at, _LANES) - fade[0] ** 2 / span
            kept = larger(1.0 - larger(lost, 0.0), 0.0)
            summed += kept * load(power, at, _LANES)
            counted += kept * load(share, at, _LANES)
        sums[y, x], counts[y, x] = units[cell] * total(summed), total(counted)


class CellPower:
    """A map's power, summed in each cell, with or without what lies within ``reach`` of its peaks.

    Each point carries a ``share`` of its noise, and ``counts`` are the sums of those.
    """

    def __init__(
        self,
        plane: np.ndarray,
        pattern: np.ndarray,
        misfit: np.ndarray | None,
        share: np.ndarray,
        counts: np.ndarray,
        reach: int,
        spread: Spread,
    ) -> None:
        self._maps = plane, pattern, np.empty((0, 0), np.float32) if misfit is None else misfit
        self._share, self._counts, self._reach, self._spread = share, counts, reach, spread
        self.sums, self._highest = np.empty_like(counts), np.empty_like(counts)
        strips = [
            (rows.start, rows.stop)
            for rows in spans(len(counts), _CELLS_AT_ONCE // counts.shape[1] + 1)
        ]
        spread(partial(_cell_power, self._maps, reach, self.sums, self._highest), strips)
        self._gathered: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    def faded(self, level: np.ndarray, fade: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
        """Return the sums and counts, as peaks fade between two significances against each cell's variance."""
        # Few cells have a peak. Their points are fetched once, since the level is refined several times.
        fading = np.flatnonzero(self._highest > fade[0] ** 2 * level)
        self._highest.ravel()[fading] = 0.0
        cells, units = np.column_stack(np.divmod(fading, level.shape[1])), level.ravel()[fading]
        size = len(self._share) // len(level)
        points = np.empty((len(cells), 3, size, -(-size // _LANES) * _LANES), self._maps[0].dtype)
        gather = partial(_gather_cells, self._maps, self._share, self._reach)
        self._spread(
            lambda some: gather(cells[some], units[some], points[some]),
            spans(len(cells), _CELLS_AT_ONCE // 4),
        )
        self._gathered.append((points, cells, units))
        sums, counts = self.sums.copy(), self._counts.copy()
        for gathered in self._gathered:
            _fade_peaks(*gathered, level, fade, sums, counts)
        return sums, counts


@kernel
def lag_sums(plane: np.ndarray, pattern: np.ndarray, level: np.ndarray, sums: np.ndarray) -> None:
    """Sum, by cell, over each square of four points of a map in units of its error, ``level`` times ``pattern``.

    The sums are of (z₁ - z₂)² along x, along y and on both diagonals, and of z₁² + z₂² on both diagonals. Squares stay
    between the same cell centres, where even a signless map has one sign.
    """
    (ny, nx), size = plane.shape, len(plane) // len(level)
    lines, z, scale = np.empty((6, nx)), np.empty((2, nx)), np.empty(nx)
    across, down, rising, falling, main, anti = (
        lines[0],
        lines[1],
        lines[2],
        lines[3],
        lines[4],
        lines[5],
    )
    for cell_y in range(len(level)):
        clear(lines)
        for x in range(nx):
            scale[x] = level[cell_y, np.uint32(x) // np.uint32(size)]
        for y in range(cell_y * size + size // 2, min((cell_y + 1) * size + size // 2, ny)):
            row, above = z[y % 2], z[1 - y % 2]
            for x in range(nx):
                row[x] = plane[y, x] / (pattern[y, x] * scale[x])
            for x in range(nx - 1 if y > cell_y * size + size // 2 else 0):
                a, b, c, d = above[x], above[x + 1], row[x], row[x + 1]
                kept = np.float64(
                    (a * b * c * d != 0) & (a * a + b * b + c * c + d * d < _LARGEST_QUAD)
                )
                across[x] += kept * ((a - b) ** 2 + (c - d) ** 2)
                down[x] += kept * ((a - c) ** 2 + (b - d) ** 2)
                rising[x] += kept * (a - d) ** 2
                falling[x] += kept * (b - c) ** 2
                main[x] += kept * (a * a + d * d)
                anti[x] += kept * (b * b + c * c)
        for k in range(6):
            for cell_x in range(level.shape[1]):
                total = 0.0
                for value in lines[
                    k, cell_x * size + size // 2 : (cell_x + 1) * size + size // 2 - 1
                ]:
                    total += value
                sums[k, cell_y, cell_x] = total
