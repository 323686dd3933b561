"""Loops between the samples of a map and a coarser grid of cells.

The innermost loops run along whole rows, which the compiler turns into vector instructions.
Indices that are looked up are unsigned, which spares the test for a negative one.
"""

import numpy as np

from .compiling import inner, kernel


@kernel
def resample(
    values: np.ndarray,
    rows: np.ndarray,
    row_weights: np.ndarray,
    columns: np.ndarray,
    column_weights: np.ndarray,
) -> np.ndarray:
    """Return weighted sums of (ny, nx, depth) values, first along y and then along x.

    Row i of the result sums ``rows[i]`` with ``row_weights[i]``, and likewise for the columns.
    """
    depth = np.uint64(values.shape[2])
    flat = values.reshape(len(values), -1)
    out = np.zeros((len(rows), len(columns) * values.shape[2]), values.dtype)
    line = np.empty(flat.shape[1], values.dtype)
    starts = columns.T.astype(np.uint64) * depth
    for y in range(len(rows)):
        line[:] = 0
        for term in range(rows.shape[1]):
            row, weight = rows[y, term], row_weights[y, term]
            for i in range(len(line) if weight else 0):
                line[i] += weight * flat[row, i]
        for term in range(columns.shape[1]):
            if depth == 1:  # then the innermost loop would cost more than its one step
                for x in range(len(columns)):
                    out[y, x] += column_weights[x, term] * line[starts[term, x]]
                continue
            for x in range(len(columns)):
                start, weight = starts[term, x], column_weights[x, term]
                target = np.uint64(x) * depth
                for i in range(depth):
                    out[y, target + i] += weight * line[start + i]
    return out.reshape(len(rows), len(columns), -1)


@kernel
def cell_products(
    channels: np.ndarray, rows: np.ndarray, columns: np.ndarray, out: np.ndarray
) -> None:
    """Share the products of (p, ny, nx) channels among the four cells around each sample.

    ``rows`` and ``columns`` are each sample's fractional cell. ``out`` is (cy, cx, p, p).
    """
    count, ny, nx = channels.shape
    left = columns.astype(np.uint64)
    right_share = (columns - left).astype(np.float32)
    sums = np.empty(nx, np.float32)
    line = np.empty(out.shape[1] + 1, np.float32)
    for cell in range(len(out)):
        first, last = 0, ny
        while first < ny and rows[first] <= cell - 1:
            first += 1
        while last > first and rows[last - 1] >= cell + 1:
            last -= 1
        for p in range(count):
            for q in range(p + 1):
                sums[:] = 0
                for y in range(first, last):
                    share = np.float32(1 - abs(rows[y] - cell))
                    one, other = channels[p, y], channels[q, y]
                    for x in range(nx):
                        sums[x] += share * one[x] * other[x]
                line[:] = 0
                for x in range(nx):
                    to_right = right_share[x] * sums[x]
                    line[left[x]] += sums[x] - to_right
                    line[left[x] + np.uint64(1)] += to_right
                for x in range(out.shape[1]):
                    out[cell, x, p, q] = line[x]
                    out[cell, x, q, p] = line[x]


@kernel
def multiply_by_cells(
    vectors: np.ndarray, rows: np.ndarray, columns: np.ndarray, matrices: np.ndarray
) -> None:
    """Multiply (p, ny, nx) vectors, in place, by symmetric matrices read between the cells.

    ``matrices`` is (cy, cx, p, p). ``rows`` and ``columns`` are each sample's fractional cell.
    """
    count, ny, nx = vectors.shape
    # Two rows of cells, read at every column. An even row is kept in the first place.
    lines = np.empty((2, count, count, nx), np.float32)
    held = np.full(2, -1)
    totals = np.empty((count, nx), np.float32)
    for y in range(ny):
        below = int(rows[y])
        above = min(below + 1, len(matrices) - 1)
        for cell in range(below, above + 1):
            if held[cell % 2] != cell:
                _read_at_columns(matrices[cell], columns, lines[cell % 2])
                held[cell % 2] = cell
        upper_share = np.float32(rows[y] - below)
        for p in range(count):
            total = totals[p]
            total[:] = 0
            for q in range(count):
                lower = lines[below % 2, max(p, q), min(p, q)]
                upper = lines[above % 2, max(p, q), min(p, q)]
                values = vectors[q, y]
                for x in range(nx):
                    total[x] += (lower[x] + upper_share * (upper[x] - lower[x])) * values[x]
        for p in range(count):
            for x in range(nx):
                vectors[p, y, x] = totals[p, x]


@inner
def _read_at_columns(matrices: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
    """Interpolate the lower triangles of one row of cells, into (p, p, nx)."""
    left = columns.astype(np.uint64)
    right_share = (columns - left).astype(np.float32)
    line = np.zeros(len(matrices) + 1, np.float32)
    for p in range(len(out)):
        for q in range(p + 1):
            for cell in range(len(matrices)):
                line[cell] = matrices[cell, p, q]
            row = out[p, q]
            for x in range(len(row)):
                start = line[left[x]]
                row[x] = start + right_share[x] * (line[left[x] + np.uint64(1)] - start)
