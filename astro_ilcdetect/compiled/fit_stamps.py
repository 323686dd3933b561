"""Drawing shapes on a patch of pixels, and summing over them, only where they are not zero."""

import numpy as np

from .jit import inlined, kernel
from .profiles import Profiles, draw_lines, outer
from .simd import NARROW, fill, load, store, total
from .sums import sum_taps, sum_taps_twice

# Derivatives by x and y: the shape itself, its two shifts and its three second moments.
_BY_X, _BY_Y = (0, 1, 0, 2, 1, 0), (0, 0, 1, 0, 1, 2)

#: Part of a patch: the start and stop of its rows, and of its columns, which are multiples of `NARROW`.
Area = tuple[int, int, int, int]


@kernel
def make_area(x: float, y: float, hy: float, hx: float, ny: int, nx: int) -> Area:
    """Return the area that holds the pixels within some half-sizes of a position."""
    left, right = max(int(np.ceil(x - hx)), 0) & -NARROW, min((int(np.floor(x + hx)) + NARROW) & -NARROW, nx)
    top = max(int(np.ceil(y - hy)), 0)
    return top, max(min(int(np.floor(y + hy)) + 1, ny), top), left, max(right, left)


@inlined
def shared(first: Area, second: Area) -> Area:
    """Return the part that two areas have in common."""
    return max(first[0], second[0]), min(first[1], second[1]), max(first[2], second[2]), min(first[3], second[3])


@kernel
def draw(
    profiles: Profiles,
    index: int,
    x: float,
    y: float,
    area: Area,
    keep: tuple[int, int],
    mask: np.ndarray,
    out: np.ndarray,
) -> None:
    """Draw a shape and its derivatives, one in each image of ``out``, on an area's valid pixels in columns ``keep``."""
    (top, bottom, left, right), (count, ny, nx) = area, out.shape
    columns = draw_lines(profiles, index, 0, top - y, count // 3 + 1, bottom - top)
    rows = draw_lines(profiles, index, 1, left - x, count // 3 + 1, right - left)
    for i in range(right - left):
        if not keep[0] <= left + i <= keep[1]:
            rows[:, :, i] = 0.0
    for q in range(count):
        by_y, by_x = _BY_Y[q], _BY_X[q]
        for j in range(top, bottom):
            for i in range(left, right, NARROW):
                pixels = outer(columns, by_y, j - top, rows, by_x, i - left)
                store(out, (q * ny + j) * nx + i, pixels * load(mask, j * nx + i, NARROW))


@kernel
def draw_psf(profiles: Profiles, psf: int, x: float, y: float, mask: np.ndarray, out: np.ndarray) -> Area:
    """Draw a source as `draw` does, and return the area that it covers. The rest of ``out`` is not touched."""
    ny, nx = mask.shape
    area = make_area(x, y, profiles.extents[psf, 0] + 1.0, profiles.extents[psf, 1] + 1.0, ny, nx)
    draw(profiles, psf, x, y, area, (0, nx), mask, out)
    return area


@kernel
def overlaps(inner: np.ndarray, images: np.ndarray, index: int, area: Area, out: np.ndarray) -> None:
    """Fill ``out[:, index]`` with the products, over an area, of one image with each of ``inner``, three at a time."""
    count, ny, nx = inner.shape
    for q in range(0, count, 3):
        first = second = third = fill(0.0, NARROW)
        for j in range(area[0], area[1]):
            for at in range(j * nx + area[2], j * nx + area[3], NARROW):
                pixels = load(images, index * ny * nx + at, NARROW)
                first += pixels * load(inner, q * ny * nx + at, NARROW)
                second += pixels * load(inner, (q + 1) * ny * nx + at, NARROW)
                third += pixels * load(inner, (q + 2) * ny * nx + at, NARROW)
        out[q, index], out[q + 1, index], out[q + 2, index] = total(first), total(second), total(third)


@inlined
def sum_down(
    image: np.ndarray,
    start: int,
    step: int,
    taps: np.ndarray,
    first: int,
    powers: int,
    ny: int,
    nx: int,
    out: np.ndarray,
) -> None:
    """Sum a box's columns with the y taps of the first few powers, from tap ``first``, into the rows of ``out``."""
    gap, length = out.shape[1], taps.shape[-1]
    for power in range(0, powers - 1, 2):
        at = power * length + first
        sum_taps_twice(out, power * gap, gap, image, start, step, taps, at, at + length, ny, nx)
    if powers % 2:
        sum_taps(out, (powers - 1) * gap, image, start, step, taps, (powers - 1) * length + first, ny, nx, False)


@kernel
def tapered_moments(
    images: np.ndarray, index: int, area: Area, taps: np.ndarray, powers: np.ndarray, lines: np.ndarray, out: np.ndarray
) -> None:
    """Fill ``out[index]`` with the sums of an image times the taper times each monomial, over an area."""
    (top, bottom, left, right), (_, ny, nx) = area, images.shape
    size = right - left if top < bottom else 0
    if size > 0:
        sum_down(images, (index * ny + top) * nx + left, nx, taps, top, taps.shape[1], bottom - top, size, lines)
    for term in range(len(powers)):
        sums, line, along_x = fill(0.0, NARROW), powers[term, 0] * nx, (taps.shape[1] + powers[term, 1]) * taps.shape[2]
        for x in range(0, size, NARROW):
            sums += load(lines, line + x, NARROW) * load(taps, along_x + left + x, NARROW)
        out[index, term] = total(sums)
