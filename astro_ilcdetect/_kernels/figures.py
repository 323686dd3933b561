"""Sums of products of images that are never drawn, since each is a sum of separable terms.

A *figure* is six images: a shape, its derivatives by x and y, and those by xx, xy and yy. Or it is a taper times 1, x,
y, x², xy and y². Each of its terms has three profiles along each axis, for orders 0 to 2, and each image takes one of
each. Figures are kept side by side, as (y or x, pixel, column), with three columns for each term.
"""

import numpy as np

from ..pieces import Bounds
from .elimination import clear
from .jit import helper, summing
from .profiles import Profiles, locate
from .simd import fill, load, store

#: The order of each image of a figure, along x and along y.
BY_X, BY_Y = (0, 1, 0, 2, 1, 0), (0, 0, 1, 0, 1, 2)
#: A vector of this length holds a number for each of them.
LANES = 8
#: Rows of figures and of sums have room for a whole number of vectors of this length.
ROW_LANES = 16


@helper
def draw_shape(
    profiles: Profiles,
    shape: int,
    x: float,
    y: float,
    window: Bounds,
    figures: np.ndarray,
    column: int,
) -> None:
    """Draw a tabulated shape in a window, from one column on. Derivatives are by the position of its centre."""
    pixels, pitch = profiles.tables.shape[-1], figures.shape[2]
    for axis in range(2):
        first, last, out = window[2 * axis], window[2 * axis + 1], figures[axis]
        fraction, shift, rest = locate(-x if axis else -y, pixels)
        reach = profiles.extents[shape, axis] + 1
        low, high = (
            max(pixels // 2 - reach - shift, first),
            min(pixels // 2 + reach + 1 - shift, last),
        )
        for term in range(profiles.ranks[shape]):
            table, start = profiles.tables[shape, axis, term, fraction], column + 3 * term
            for i in range(first, last):
                store(
                    out, i * pitch + start, fill(0.0, 4)
                )  # and the next column, which is drawn later
            for i in range(low, high):
                row, at = out[np.uint64(i), start:], np.uint64(i + shift)
                row[0] = table[0, at] + rest * (table[1, at] + 0.5 * rest * table[2, at])
                row[1] = -table[1, at] - rest * table[2, at]
                row[2] = table[2, at]


@helper
def draw_powers(
    tapers: np.ndarray,
    middle: tuple[float, float],
    unit: float,
    family: int,
    window: Bounds,
    out: np.ndarray,
    column: int,
) -> None:
    """Draw tapers that fill a window, times the powers of the offset from a (y, x) middle, from one column on.

    Families 1 and 2 are also multiplied by x and by y, which gives the cubic monomials.
    """
    for axis in range(2):
        first = window[2 * axis]
        for i in range(window[2 * axis + 1] - first):
            offset, row = (
                (first + i - middle[axis]) * (1 / unit),
                out[axis, np.uint64(first + i), column:],
            )
            row[0] = tapers[axis, i] * (offset if family == 2 - axis else 1.0)
            row[1] = row[0] * offset
            row[2] = row[1] * offset


@helper
def _sum_rows(
    profiles: np.ndarray,
    term: int,
    rows: tuple[int, int],
    kept: np.ndarray,
    image: np.ndarray,
    start: int,
    size: int,
    out: np.ndarray,
) -> None:
    """Sum some rows of an image, from flat index ``start``, with each of a term's three profiles, where ``kept``."""
    for x in range(0, size, ROW_LANES):
        first = second = third = fill(0.0, ROW_LANES)
        for i in range(rows[0], rows[1]):
            row = load(image, start + i * image.shape[1] + x, ROW_LANES) * kept[np.uint64(i)]
            at = np.uint64(i * profiles.shape[1] + 3 * term)
            first += row * profiles.flat[at]
            second += row * profiles.flat[at + np.uint64(1)]
            third += row * profiles.flat[at + np.uint64(2)]
        store(out, x, first)
        store(out, out.shape[1] + x, second)
        store(out, 2 * out.shape[1] + x, third)


@summing
def on_image(
    probe: np.ndarray,
    rank: int,
    window: Bounds,
    image: np.ndarray,
    start: int,
    ones: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """Multiply each image of one figure by real pixels. The patch begins at flat index ``start``."""
    top, bottom, left, right = window
    for q in range(6):
        out[q] = 0.0
    for term in range(rank):
        _sum_rows(probe[0], term, (top, bottom), ones, image, start + left, right - left, sums)
        plain = by_x = by_y = by_xx = by_xy = by_yy = 0.0
        for i in range(right - left):
            along_x = probe[1, np.uint64(left + i), 3 * term :]
            plain += sums[0, i] * along_x[0]
            by_x += sums[0, i] * along_x[1]
            by_y += sums[1, i] * along_x[0]
            by_xx += sums[0, i] * along_x[2]
            by_xy += sums[1, i] * along_x[1]
            by_yy += sums[2, i] * along_x[0]
        for q, total in enumerate((plain, by_x, by_y, by_xx, by_xy, by_yy)):
            out[q] += total


@summing
def find_runs(mask: np.ndarray, top: int, left: int, ny: int, nx: int, ends: np.ndarray) -> None:
    """For each row of a patch, find the first later row whose valid pixels are others."""
    ends[ny - 1] = ny
    for j in range(ny - 2, -1, -1):
        row, below, differences = mask[top + j, left:], mask[top + j + 1, left:], 0.0
        for i in range(nx):
            differences += abs(row[i] - below[i])
        ends[j] = j + 1 if differences else ends[j + 1]


@helper
def on_figures(
    probe: np.ndarray,
    rank: int,
    window: Bounds,
    figures: np.ndarray,
    columns: np.ndarray,
    mask: tuple[np.ndarray, int, int, np.ndarray],
    ones: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """Multiply one figure by several, over the valid pixels: ``out`` is (figure, its image, the probe's image).

    Figure ``k`` begins at ``columns[k]``. ``mask`` is the map of valid pixels, the patch's top and left on it, and what
    `find_runs` found. Rows that are alike are separable too, so a whole window, or a straight edge, is one product.
    """
    (y, bottom, left, right), (valid, patch_top, patch_left, ends) = window, mask
    count, down, across = len(columns) - 1, sums[0], sums[1]
    clear(out)
    while y < bottom:
        end = min(ends[y], bottom)
        for term in range(rank):
            _sum_rows(probe[0], term, (y, end), ones, figures[0], 0, columns[count], down)
            kept = valid[patch_top + y, patch_left:]
            _sum_rows(probe[1], term, (left, right), kept, figures[1], 0, columns[count], across)
            for figure in range(count):
                for column in range(columns[figure], columns[figure + 1], 3):
                    for d in range(6):
                        at_y, at_x = np.uint64(column + BY_Y[d]), np.uint64(column + BY_X[d])
                        for q in range(6):
                            out[figure, d, q] += down[BY_Y[q], at_y] * across[BY_X[q], at_x]
        y = end
