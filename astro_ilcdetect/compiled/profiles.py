"""Drawing tabulated PSFs, and their derivatives, at any sub-pixel position."""

from typing import Any, NamedTuple

import numpy as np

from .jit import inlined, kernel
from .simd import NARROW, fill, load, load_some, store, store_some

#: The table's entries for each pixel.
PER_PIXEL = 64


class Profiles(NamedTuple):
    """Several shapes, each a sum of separable terms."""

    tables: np.ndarray  #: (shape, axis, term, fraction of a pixel, derivative, pixel), y first
    ranks: np.ndarray
    extents: np.ndarray  #: (shape, axis)


@kernel
def draw_lines(profiles: Profiles, index: int, axis: int, first: float, orders: int, size: int) -> np.ndarray:
    """Evaluate each term, and its derivatives by the source's position, at ``size`` offsets from ``first``.

    Returns (derivative, term, offset), with a few more offsets, whose values mean nothing.
    """
    tables, nearest = profiles.tables, int(np.floor(first * PER_PIXEL + 0.5))
    rest, fraction, pixels = first - nearest / PER_PIXEL, nearest % PER_PIXEL, tables.shape[5]
    start, rank, pitch = pixels // 2 + nearest // PER_PIXEL, profiles.ranks[index], size + NARROW
    out, high = np.zeros((orders, rank, pitch)), min(pixels - start, size)
    for term in range(rank):
        at = (((index * 2 + axis) * tables.shape[2] + term) * PER_PIXEL + fraction) * 3 * pixels + start
        for i in range(max(-start, 0), high, NARROW):
            value = load_some(tables, at + i, NARROW, high - i)
            slope = load_some(tables, at + pixels + i, NARROW, high - i)
            curve = load_some(tables, at + 2 * pixels + i, NARROW, high - i)
            store(out, term * pitch + i, value + rest * (slope + 0.5 * rest * curve))
            if orders > 1:
                store(out, (rank + term) * pitch + i, -rest * curve - slope)
            if orders > 2:
                store(out, (2 * rank + term) * pitch + i, curve)
    return out


@inlined
def outer(columns: Any, by_y: int, y: int, rows: Any, by_x: int, x: int) -> Any:
    """Return a few pixels of row ``y``, from ``x`` on, of the image that two results of `draw_lines` make."""
    rank, pixels = rows.shape[1], fill(0.0, NARROW)
    for term in range(rank):
        share = columns.flat[np.uint64((by_y * rank + term) * columns.shape[2] + y)]
        pixels += share * load(rows, (by_x * rank + term) * rows.shape[2] + x, NARROW)
    return pixels


@kernel
def add_stamp(stamp: np.ndarray, amplitude: float, width: int, out: np.ndarray, to: int) -> None:
    """Add the first ``width`` columns of a stamp, times an amplitude, to a box of ``out`` that begins at ``to``."""
    for j in range(len(stamp)):
        for i in range(0, width, NARROW):
            at = to + j * out.shape[2] + i
            sums = load_some(out, at, NARROW, width - i) + amplitude * load(stamp, j * stamp.shape[1] + i, NARROW)
            store_some(out, at, sums, width - i)


@kernel
def add_sources(
    planes: np.ndarray,
    valid: np.ndarray,
    profiles: Profiles,
    profile_of: np.ndarray,
    xy: np.ndarray,
    amplitudes: np.ndarray,
    rows: tuple[int, int],
) -> None:
    """Add sources, times ``valid``, to a range of rows. Plane ``p`` has the shape ``profile_of[p]``."""
    _, height, width = planes.shape
    for source in range(len(xy)):
        x, y = xy[source, 0], xy[source, 1]
        for index in range(profile_of.max() + 1):
            ry, rx = profiles.extents[index, 0] + 0.5, profiles.extents[index, 1] + 0.5
            y0, y1 = max(int(np.ceil(y - ry)), rows[0]), min(int(np.floor(y + ry)) + 1, rows[1])
            x0, x1 = max(int(np.ceil(x - rx)), 0), min(int(np.floor(x + rx)) + 1, width)
            if y0 >= y1 or x0 >= x1:
                continue
            ny, nx = y1 - y0, x1 - x0
            columns = draw_lines(profiles, index, 0, y0 - y, 1, ny)
            lines = draw_lines(profiles, index, 1, x0 - x, 1, nx)
            stamp = np.empty((ny, nx + NARROW))
            for j in range(ny):
                for i in range(0, nx, NARROW):
                    kept = load_some(valid, (y0 + j) * width + x0 + i, NARROW, nx - i)
                    store(stamp, j * (nx + NARROW) + i, kept * outer(columns, 0, j, lines, 0, i))
            for plane in range(len(profile_of)):
                if profile_of[plane] == index:
                    add_stamp(stamp, amplitudes[source, plane], nx, planes, (plane * height + y0) * width + x0)
