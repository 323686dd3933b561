"""The sums over cells from which a map's local noise and roughness are measured.

A map's *power* is its square once it has been divided by its noise's ``pattern`` and by ``misfit`` squared. An empty
``misfit`` stands for none.
"""

import numpy as np

from .elimination import clear
from .jit import helper, kernel
from .simd import larger, like, load, load_some, prefetch, store, store_some

_LANES = 8
_AHEAD = 3  # cells: they are scattered, so memory is asked for them this early
_LARGEST_QUAD = 64.0  # the sum of four neighbours' squared significances, beyond which they are a source's


@helper
def _power(plane: np.ndarray, pattern: np.ndarray, misfit: np.ndarray, start: int, size: int, out: np.ndarray) -> None:
    """Fill the first ``size`` of a line with the power from flat index ``start`` on."""
    for x in range(0, size, _LANES):
        usual = like(out, load_some(pattern, start + x, _LANES, size - x))
        if len(misfit):
            raised = load_some(misfit, start + x, _LANES, size - x)
            usual *= raised * raised
        evened = load_some(plane, start + x, _LANES, size - x) / usual
        store_some(out, x, evened * evened, size - x)


@helper
def _highest(values: np.ndarray, start: int, step: int, count: int, size: int, out: np.ndarray) -> None:
    """Fill a line, to a whole vector, with the highest of ``values.flat[start + t * step:]`` for so many t."""
    for x in range(0, size, _LANES):
        most = load(values, start + x, _LANES)
        for t in range(1, count):
            most = larger(most, load(values, start + x + t * step, _LANES))
        store(out, x, most)


@kernel
def _cell_power(
    plane: np.ndarray, pattern: np.ndarray, misfit: np.ndarray, reach: int, sums: np.ndarray, highest: np.ndarray
) -> None:
    """Sum the power in each cell, and find the highest in it or within ``reach`` of it."""
    (ny, nx), size = plane.shape, len(plane) // len(sums)
    line, column_sums, column_highest = np.empty(nx), np.empty(nx), np.empty(nx)
    for cell_y in range(len(sums)):
        clear(column_sums)
        clear(column_highest)
        for y in range(max(cell_y * size - reach, 0), min((cell_y + 1) * size + reach, ny)):
            _power(plane, pattern, misfit, y * nx, nx, line)
            is_own = 1.0 if y // size == cell_y else 0.0
            for x in range(nx):
                column_sums[x] += is_own * line[x]
                column_highest[x] = line[x] if line[x] > column_highest[x] else column_highest[x]
        for cell_x in range(sums.shape[1]):
            total = most = 0.0
            for value in column_sums[cell_x * size : (cell_x + 1) * size]:
                total += value
            for value in column_highest[max(cell_x * size - reach, 0) : (cell_x + 1) * size + reach]:
                most = value if value > most else most
            sums[cell_y, cell_x], highest[cell_y, cell_x] = total, most


@kernel
def _gather_cells(
    plane: np.ndarray,
    pattern: np.ndarray,
    misfit: np.ndarray,
    share: np.ndarray,
    reach: int,
    cells: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill ``out`` (cell, 3, y, x) for some (y, x) cells: the highest power within ``reach``, the power, the share."""
    (ny, nx), size = plane.shape, out.shape[-1]
    side = size + 2 * reach
    power, down, line = np.empty((side, side + _LANES)), np.zeros(side + 2 * _LANES), np.empty(size + _LANES)
    for cell in range(len(cells)):
        y0, x0, points = cells[cell, 0] * size, cells[cell, 1] * size, out[cell]
        ahead = min(cell + _AHEAD, len(cells) - 1)
        for j in range(side):
            at = (cells[ahead, 0] * size - reach + j) * nx + cells[ahead, 1] * size - reach
            for end in (at, at + side - 1):
                prefetch(plane, end)
                prefetch(pattern, end)
                prefetch(misfit, end)
                prefetch(share, end)
        clear(power)
        left, right = max(x0 - reach, 0), min(x0 + size + reach, nx)
        for y in range(max(y0 - reach, 0), min(y0 + size + reach, ny)):
            _power(plane, pattern, misfit, y * nx + left, right - left, power[y - y0 + reach, left - x0 + reach :])
        for j in range(size):
            _highest(power, j * power.shape[1], power.shape[1], 2 * reach + 1, side, down)
            _highest(down, 0, 1, 2 * reach + 1, size, line)
            for i in range(0, size, _LANES):
                own = load(power, (j + reach) * power.shape[1] + reach + i, _LANES)
                store_some(points[0], j * size + i, load(line, i, _LANES), size - i)
                store_some(points[1], j * size + i, own, size - i)
                store_some(
                    points[2], j * size + i, load_some(share, (y0 + j) * nx + x0 + i, _LANES, size - i), size - i
                )


@kernel
def _fade_peaks(
    points: np.ndarray,
    cells: np.ndarray,
    level: np.ndarray,
    fade: tuple[float, float],
    sums: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Sum what `_gather_cells` gave again, fading out each point as the highest near it passes two significances."""
    span = fade[1] ** 2 - fade[0] ** 2
    for cell in range(len(cells)):
        y, x = cells[cell, 0], cells[cell, 1]
        start, slope, total, count = fade[1] ** 2 / span, 1 / (level[y, x] * span), 0.0, 0.0
        for i in range(points.shape[2]):
            kept = start - points[cell, 0, i] * slope
            kept = 1.0 if kept > 1.0 else (kept if kept > 0.0 else 0.0)
            total += kept * points[cell, 1, i]
            count += kept * points[cell, 2, i]
        sums[y, x], counts[y, x] = total, count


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
    ) -> None:
        self._maps = plane, pattern, np.empty((0, 0), np.float32) if misfit is None else misfit
        self._share, self._counts, self._reach = share, counts, reach
        self.sums, self._highest = np.empty_like(counts), np.empty_like(counts)
        _cell_power(*self._maps, reach, self.sums, self._highest)
        self._gathered: list[tuple[np.ndarray, np.ndarray]] = []

    def faded(self, level: np.ndarray, fade: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
        """Return the sums and counts, as peaks fade between two significances against each cell's variance."""
        # Few cells have a peak. Their points are fetched once, since the level is refined several times.
        fading = self._highest > fade[0] ** 2 * level
        self._highest[fading] = 0.0
        cells, size = np.column_stack(np.nonzero(fading)), len(self._share) // len(level)
        points = np.empty((len(cells), 3, size, size))
        _gather_cells(*self._maps, self._share, self._reach, np.ascontiguousarray(cells), points)
        self._gathered.append((points.reshape(len(cells), 3, size**2), np.ascontiguousarray(cells)))
        sums, counts = self.sums.copy(), self._counts.copy()
        for points, cells in self._gathered:
            _fade_peaks(points, cells, level, fade, sums, counts)
        return sums, counts


@kernel
def lag_sums(plane: np.ndarray, pattern: np.ndarray, level: np.ndarray, sums: np.ndarray) -> None:
    """Sum, by cell, over each square of four points of a map in units of its error, ``level`` times ``pattern``.

    The sums are of (z₁ - z₂)² along x, along y and on both diagonals, and of z₁² + z₂² on both diagonals. Squares stay
    between the same cell centres, where even a signless map has one sign.
    """
    (ny, nx), size = plane.shape, len(plane) // len(level)
    lines, z, scale = np.empty((6, nx)), np.empty((2, nx)), np.empty(nx)
    across, down, rising, falling, main, anti = lines[0], lines[1], lines[2], lines[3], lines[4], lines[5]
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
                kept = np.float64((a * b * c * d != 0) & (a * a + b * b + c * c + d * d < _LARGEST_QUAD))
                across[x] += kept * ((a - b) ** 2 + (c - d) ** 2)
                down[x] += kept * ((a - c) ** 2 + (b - d) ** 2)
                rising[x] += kept * (a - d) ** 2
                falling[x] += kept * (b - c) ** 2
                main[x] += kept * (a * a + d * d)
                anti[x] += kept * (b * b + c * c)
        for k in range(6):
            for cell_x in range(level.shape[1]):
                total = 0.0
                for value in lines[k, cell_x * size + size // 2 : (cell_x + 1) * size + size // 2 - 1]:
                    total += value
                sums[k, cell_y, cell_x] = total
