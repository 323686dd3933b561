"""Drawing tabulated PSFs at any sub-pixel position."""

from typing import NamedTuple

import numpy as np

from .jit import helper, kernel

#: The table's entries for each pixel.
PER_PIXEL = 64


class Profiles(NamedTuple):
    """Several shapes, each a sum of separable terms."""

    tables: np.ndarray  #: (shape, axis, term, fraction of a pixel, derivative, pixel), y first
    ranks: np.ndarray
    extents: np.ndarray  #: (shape, axis)


@helper
def locate(offset: float, pixels: int) -> tuple[int, int, float]:
    """Return the fraction and the pixel of the entry nearest to an offset from a shape's centre, and what is left."""
    nearest = int(np.floor(offset * PER_PIXEL + 0.5))
    return nearest % PER_PIXEL, pixels // 2 + nearest // PER_PIXEL, offset - nearest / PER_PIXEL


@helper
def draw_line(table: np.ndarray, offset: float, out: np.ndarray) -> None:
    """Evaluate one term along one axis, at offsets from the shape's centre that are a pixel apart."""
    fraction, start, rest = locate(offset, table.shape[-1])
    value, slope, curve = table[fraction, 0], table[fraction, 1], table[fraction, 2]
    for i in range(len(out)):
        at = np.uint64(start + i)  # below zero, it wraps to beyond the end
        out[i] = (
            value[at] + rest * (slope[at] + 0.5 * rest * curve[at])
            if at < np.uint64(len(value))
            else 0.0
        )


@helper
def add_terms(
    lines: np.ndarray,
    count: int,
    amplitude: float,
    kept: np.ndarray,
    box: tuple[int, int, int, int],
    out: np.ndarray,
) -> None:
    """Add separable terms, (term, y or x, pixel), to the ``kept`` pixels of a box (top, bottom, left, right)."""
    top, bottom, left, right = box
    for j in range(bottom - top):
        row, wanted = out[top + j, left:right], kept[top + j, left:right]
        for term in range(count):
            height, line = amplitude * lines[term, 0, j], lines[term, 1]
            for i in range(len(row)):
                row[i] += height * line[i] * wanted[i]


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
    tables, ranks, extents = profiles
    lines = np.empty((tables.shape[2], 2, tables.shape[-1]))
    for source in range(len(xy)):
        x, y = xy[source, 0], xy[source, 1]
        for plane in range(len(profile_of)):
            shape = profile_of[plane]
            half_y, half_x = extents[shape, 0] + 0.5, extents[shape, 1] + 0.5
            top, bottom = (
                max(int(np.ceil(y - half_y)), rows[0]),
                min(int(np.floor(y + half_y)) + 1, rows[1]),
            )
            left, right = (
                max(int(np.ceil(x - half_x)), 0),
                min(int(np.floor(x + half_x)) + 1, planes.shape[2]),
            )
            if top >= bottom or left >= right:
                continue
            for term in range(
                0 if plane and shape == profile_of[plane - 1] else ranks[shape]
            ):  # or they are drawn
                draw_line(tables[shape, 0, term], top - y, lines[term, 0, : bottom - top])
                draw_line(tables[shape, 1, term], left - x, lines[term, 1, : right - left])
            box = top, bottom, left, right
            add_terms(lines, ranks[shape], amplitudes[source, plane], valid, box, planes[plane])


@kernel
def add_gaussians(
    plane: np.ndarray, valid: np.ndarray, gaussians: np.ndarray, boxes: np.ndarray
) -> None:
    """Add Gaussians (x, y, xx, xy, yy, peak), times ``valid``, each in its box (left, top, right, bottom)."""
    for index in range(len(gaussians)):
        x0, y0, xx, xy, yy, peak = gaussians[index]
        left, top, right, bottom = boxes[index]
        scale = -0.5 / (xx * yy - xy * xy)
        for y in range(max(top, 0), min(bottom + 1, plane.shape[0])):
            for x in range(max(left, 0), min(right + 1, plane.shape[1])):
                dx, dy = x - x0, y - y0
                plane[y, x] += (
                    peak
                    * valid[y, x]
                    * np.exp(scale * (yy * dx * dx - 2 * xy * dx * dy + xx * dy * dy))
                )
