"""Pairing positions that are close, and joining the pairs in groups."""

import numpy as np

from .jit import helper, kernel, lean_kernel

_EXPECTED = 16  # pairs for each position, for which room is made at first

#: Squares that cover some positions: the least x and y, the squares to a pixel, and how many along x and y.
Grid = tuple[float, float, float, int, int]


@helper
def _grid_over(xy: np.ndarray) -> Grid:
    """Cover the finite ones of n positions with about n squares, and never more than 3n + 1."""
    left = bottom = np.inf
    right = top = -np.inf
    for j in range(len(xy)):
        if np.isfinite(xy[j, 0] ** 2 + xy[j, 1] ** 2):
            left, right = min(left, xy[j, 0]), max(right, xy[j, 0])
            bottom, top = min(bottom, xy[j, 1]), max(top, xy[j, 1])
    width, height = max(right - left, 1.0), max(top - bottom, 1.0)
    scale = min(np.sqrt(len(xy) / (width * height)), len(xy) / max(width, height))
    return left, bottom, scale, int(width * scale) + 1, int(height * scale) + 1


@helper
def _square(x: float, y: float, grid: Grid) -> tuple[int, int]:
    """Return the row and column of the square nearest to a position."""
    left, bottom, scale, columns, rows = grid
    row, column = (y - bottom) * scale, (x - left) * scale
    return int(min(row, rows - 1)) if row > 0 else 0, int(
        min(column, columns - 1)
    ) if column > 0 else 0


@helper
def _sort_by_square(xy: np.ndarray, grid: Grid, order: np.ndarray, starts: np.ndarray) -> None:
    """Fill in the ``order`` of the positions, square by square, and where each square starts. Those begin as zeros."""
    columns = grid[3]
    for j in range(len(xy)):
        row, column = _square(xy[j, 0], xy[j, 1], grid)
        starts[row * columns + column] += 1
    for square in range(columns * grid[4]):
        starts[square + 1] += starts[square]
    for j in range(len(xy) - 1, -1, -1):
        row, column = _square(xy[j, 0], xy[j, 1], grid)
        starts[row * columns + column] -= 1
        order[starts[row * columns + column]] = j


@lean_kernel
def _close_pairs(
    these: np.ndarray,
    radii: np.ndarray,
    those: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    indices: np.ndarray,
    squared: np.ndarray,
) -> int:
    """Fill in the ``indices`` and ``squared`` distances of the pairs, and count them. The last place is for waste."""
    grid, count = _grid_over(those), 0
    _sort_by_square(those, grid, order, starts)
    for i in range(len(these)):
        x, y, radius = these[i, 0], these[i, 1], radii[i]
        first_row, first_column = _square(x - radius, y - radius, grid)
        last_row, last_column = _square(x + radius, y + radius, grid)
        for row in range(first_row, last_row + 1):
            for at in range(
                starts[row * grid[3] + first_column], starts[row * grid[3] + last_column + 1]
            ):
                # Each is written, and then kept or not: a branch here could not be predicted.
                j, place = order[at], min(count, len(squared) - 1)
                indices[0, place], indices[1, place] = i, j
                squared[place] = (those[j, 0] - x) ** 2 + (those[j, 1] - y) ** 2
                count += squared[place] <= radius * radius
    return count


def close_pairs(
    these: np.ndarray, those: np.ndarray, radius: float | np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return (index in these, index in those, distance) for every pair of (x, y) positions within a radius.

    Each of ``these`` may have a radius of its own.
    """
    these, those = np.ascontiguousarray(these, float), np.ascontiguousarray(those, float)
    radii, count, room = np.full(len(these), radius, float), _EXPECTED * len(these), 0
    while count >= room:
        room = count + 1
        indices, squared = np.empty((2, room), np.int64), np.empty(room)
        order, starts = np.empty(len(those), np.int64), np.zeros(3 * len(those) + 4, np.int64)
        count = _close_pairs(these, radii, those, order, starts, indices, squared)
    return indices[0, :count], indices[1, :count], np.sqrt(squared[:count])


@kernel
def join_pairs(count: int, first: np.ndarray, second: np.ndarray, largest: int) -> np.ndarray:
    """Label groups by joining pairs in order, unless that would make one larger than ``largest``."""
    labels, following, sizes = (
        np.empty(count, np.int64),
        np.empty(count, np.int64),
        np.empty(count, np.int64),
    )
    for member in range(count):
        labels[member], following[member], sizes[member] = member, member, 1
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
