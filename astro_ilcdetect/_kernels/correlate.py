"""Correlation with sums of separable kernels, at every pixel or on a coarser lattice."""

import itertools
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ..pieces import Bounds, Box, bounds_of
from .elimination import clear
from .jit import helper, kernel
from .simd import WIDE, fill, lanes_of, like, load, load_some, prefetch, store, store_some

#: The y taps and x taps of one separable term, each centred and of odd length.
Pair = tuple[np.ndarray, np.ndarray]

_ROWS = 4  # of sums that a pass holds at once, in eight registers
_BAND = 64  # rows of pixels, beside the kernels' reach, that are copied at once. They stay in the processor's cache.


class Terms(NamedTuple):
    """One or more kernels, each a sum of separable terms."""

    taps: np.ndarray  #: (term, axis, tap), y first
    lengths: np.ndarray  #: (term, axis)
    owner: np.ndarray  #: the kernel that each term belongs to
    fresh: (
        np.ndarray
    )  #: False where a term has the y taps of the one before, whose pass it then shares
    reach: np.ndarray  #: the greatest half-length along x among those that share its pass
    multiple: (
        np.ndarray
    )  #: if not zero, the term is so many times the one before, and shares its pass along x too


def separable(*kernels: Iterable[Pair]) -> Terms:
    """Pack kernels, each given as its terms."""
    groups: dict[bytes, list[tuple[np.ndarray, np.ndarray, int]]] = {}
    for owner, pairs in enumerate(kernels):
        for y, x in pairs:
            peak = y[np.argmax(np.abs(y).round(12))] or 1.0
            groups.setdefault((np.round(y / peak, 12) + 0.0).tobytes(), []).append(
                (y / peak, x * peak, owner)
            )
    terms = [term for group in groups.values() for term in group]
    lengths = np.array([[len(y), len(x)] for y, x, _ in terms])
    taps = np.zeros((len(terms), 2, lengths.max()))
    for row, (y, x, _) in zip(taps, terms, strict=True):
        row[0, : len(y)], row[1, : len(x)] = y, x
    fresh = np.array([index == 0 for group in groups.values() for index in range(len(group))])
    reach = np.array(
        [max(len(x) for _, x, _ in group) // 2 for group in groups.values() for _ in group]
    )
    multiples = [
        0.0,
        *(_multiple(before[1], term[1]) for before, term in itertools.pairwise(terms)),
    ]
    return Terms(
        taps,
        lengths,
        np.array([owner for *_, owner in terms]),
        fresh,
        reach,
        np.where(fresh, 0.0, multiples),
    )


def _multiple(first: np.ndarray, second: np.ndarray) -> float:
    """Return the factor that turns one set of taps into another, or zero if none does."""
    if len(first) != len(second) or not first.any():
        return 0.0
    factor = float(first @ second / (first @ first))
    return factor if np.abs(second - factor * first).max() <= 1e-13 * np.abs(second).max() else 0.0


def low_rank(image: np.ndarray, tolerance: float) -> list[Pair]:
    """Split an image into the separable terms that exceed ``tolerance`` times the largest."""
    left, values, right = np.linalg.svd(image, full_matrices=False)
    return [
        (left[:, i] * value, right[i])
        for i, value in enumerate(values)
        if value >= tolerance * values[0]
    ]


@helper
def _pass_down(
    plane: np.ndarray,
    start: int,
    taps: np.ndarray,
    stride: int,
    count: int,
    size: int,
    out: np.ndarray,
) -> None:
    """Filter along y for four rows of points, which read nearly the same pixels. The taps begin with zeros."""
    width, pitch, lanes = plane.shape[1], out.shape[1], lanes_of(out)
    for x in range(0, size, lanes):
        first = second = third = fourth = like(out, fill(0.0, lanes))
        for t in range(count):
            row = load_some(plane, start + t * width + x, lanes, size - x)
            first += row * taps[np.uint64(t + 3 * stride)]
            second += row * taps[np.uint64(t + 2 * stride)]
            third += row * taps[np.uint64(t + stride)]
            fourth += row * taps[t]
        store(out, x, first)
        store(out, pitch + x, second)
        store(out, 2 * pitch + x, third)
        store(out, 3 * pitch + x, fourth)


@helper
def _pass_across(
    lines: np.ndarray, start: int, taps: np.ndarray, size: int, add: bool, out: np.ndarray
) -> None:
    """Filter four lines along x, from ``start`` on. Set ``out`` to the result, to a whole vector, or ``add`` to it."""
    step, pitch, lanes = lines.shape[1], out.shape[1], lanes_of(out)
    for x in range(0, size, lanes):
        first = second = third = fourth = like(out, fill(0.0, lanes))
        if add:
            first, second = load(out, x, lanes), load(out, pitch + x, lanes)
            third, fourth = load(out, 2 * pitch + x, lanes), load(out, 3 * pitch + x, lanes)
        for t in range(len(taps)):
            at = start + x + t
            first += load(lines, at, lanes) * taps[t]
            second += load(lines, step + at, lanes) * taps[t]
            third += load(lines, 2 * step + at, lanes) * taps[t]
            fourth += load(lines, 3 * step + at, lanes) * taps[t]
        store(out, x, first)
        store(out, pitch + x, second)
        store(out, 2 * pitch + x, third)
        store(out, 3 * pitch + x, fourth)


@helper
def _copy_rows(
    source: np.ndarray, start: int, count: int, size: int, out: np.ndarray, to: int
) -> None:
    """Copy ``size`` elements of so many rows, from one flat index of a plane to one of another, in its precision."""
    for row in range(count):
        for x in range(0, size, WIDE):
            values = load_some(source, start + row * source.shape[1] + x, WIDE, size - x)
            prefetch(source, start + (row + 2) * source.shape[1] + x, WIDE)
            store_some(out, to + row * out.shape[1] + x, values, size - x)


@helper
def _by_phase(line: np.ndarray, stride: int, span: int, out: np.ndarray) -> None:
    """Sort a line by ``index % stride``, which makes a strided pass contiguous."""
    if stride == 3:  # with a known stride the copy vectorises
        second, third = out[span:], out[2 * span :]
        for x in range(span):
            out[x], second[x], third[x] = line[3 * x], line[3 * x + 1], line[3 * x + 2]
        return
    for phase in range(stride):
        for x in range(span):
            out[np.uint64(phase * span + x)] = line[np.uint64(x * stride + phase)]


class _Room(NamedTuple):
    """What the filtering of four rows works in."""

    down: np.ndarray  #: (term, tap): the taps along y, after the zeros that `_pass_down` needs
    across: np.ndarray  #: (term, phase, tap): those along x
    lines: np.ndarray  #: filtered along y
    phases: np.ndarray  #: the same, sorted `_by_phase`
    filtered: np.ndarray  #: by one term
    sums: np.ndarray  #: (kernel, row, x)


@helper
def _filter_rows(
    pixels: np.ndarray, first: int, terms: Terms, stride: int, shape: tuple[int, int], room: _Room
) -> None:
    """Fill ``room.sums`` for up to four rows of points, the ``first`` of which is at a flat index of the pixels."""
    (rows, columns), span, lanes, share = (
        shape,
        room.lines.shape[1] // stride,
        lanes_of(pixels),
        1.0,
    )
    clear(room.sums)
    for term in range(len(terms.taps)):
        ny, nx, reach = terms.lengths[term, 0], terms.lengths[term, 1], terms.reach[term]
        if terms.fresh[term]:
            start = first - ny // 2 * pixels.shape[1] - reach
            size = _whole((columns - 1) * stride + 2 * reach + 1, lanes)
            _pass_down(
                pixels, start, room.down[term], stride, ny + (rows - 1) * stride, size, room.lines
            )
            for row in range(rows if stride > 1 else 0):
                _by_phase(room.lines[row], stride, span, room.phases[row])
        share = share * terms.multiple[term] or 1.0
        for phase in range(0 if terms.multiple[term] else stride):
            at, length = reach - nx // 2 + phase, (nx - phase + stride - 1) // stride
            taps = room.across[term, phase, :length]
            _pass_across(
                room.phases,
                at % stride * span + at // stride,
                taps,
                columns,
                phase > 0,
                room.filtered,
            )
        total = room.sums[terms.owner[term]]
        for at in range(0, total.size, lanes):
            store(total, at, load(total, at, lanes) + share * load(room.filtered, at, lanes))


@helper
def _whole(size: int, lanes: int) -> int:
    """Round a size up to whole vectors."""
    return -(-size // lanes) * lanes


@kernel
def _correlate(
    plane: np.ndarray,
    terms: Terms,
    corner: tuple[int, int],
    stride: int,
    out: np.ndarray,
    box: Bounds,
) -> None:
    (top, bottom, left, right), (count, _, longest), kind = box, terms.taps.shape, out.dtype
    columns, half_y, half_x = right - left, 0, 0
    down, across = (
        np.zeros((count, longest + 6 * stride), kind),
        np.zeros((count, stride, longest), kind),
    )
    for term in range(count):
        half_y, half_x = max(half_y, terms.lengths[term, 0] // 2), max(half_x, terms.reach[term])
        for t in range(longest):
            down[term, 3 * stride + t] = terms.taps[term, 0, t]
            across[term, t % stride, t // stride] = terms.taps[term, 1, t]
    whole = _whole(columns, lanes_of(out))
    lines = np.zeros((_ROWS, (whole + _whole(longest // stride, WIDE) + 2 * WIDE) * stride), kind)
    phases, sums = (
        lines if stride == 1 else np.zeros_like(lines),
        np.empty((len(out), _ROWS, whole), kind),
    )
    room = _Room(down, across, lines, phases, np.empty((_ROWS, whole), kind), sums)

    # Each pixel is read many times, so a band of them is first copied, in the precision of the sums.
    at_once, width = (
        min(_whole(_BAND // stride + 1, _ROWS), bottom - top),
        (columns - 1) * stride + 2 * half_x + 1,
    )
    pixels = np.zeros((at_once * stride + 2 * half_y, _whole(width, WIDE) + WIDE), kind)
    for row in range(top, bottom, _ROWS):
        passed, together = (row - top) % at_once, min(bottom - row, _ROWS)
        if not passed:
            start = (
                (corner[0] + (row - top) * stride - half_y) * plane.shape[1] + corner[1] - half_x
            )
            height = (min(at_once, bottom - row) - 1) * stride + 2 * half_y + 1
            _copy_rows(plane, start, height, width, pixels, 0)
        first = (passed * stride + half_y) * pixels.shape[1] + half_x
        _filter_rows(pixels, first, terms, stride, (together, columns), room)
        for owner in range(len(out)):
            _copy_rows(sums[owner], 0, together, columns, out[owner], row * out.shape[2] + left)


def correlate_into(
    plane: np.ndarray, terms: Terms, corner: tuple[int, int], stride: int, out: np.ndarray, box: Box
) -> None:
    """Fill a box of ``out`` (kernel, y, x) at points ``stride`` apart from a (y, x) corner.

    The kernels must stay on the plane. The arithmetic is in the precision of ``out``.
    """
    _correlate(plane, terms, corner, stride, out, bounds_of(box))


def correlate(
    plane: np.ndarray,
    terms: Terms,
    corner: tuple[int, int],
    shape: tuple[int, int],
    stride: int = 1,
    precision: DTypeLike = float,
) -> np.ndarray:
    """Return `correlate_into` as a new array."""
    out = np.empty((terms.owner.max() + 1, *shape), precision)
    _correlate(plane, terms, corner, stride, out, (0, shape[0], 0, shape[1]))
    return out


@kernel
def _blur(planes: np.ndarray, along_y: np.ndarray, along_x: np.ndarray, out: np.ndarray) -> None:
    (_, ny, nx), hy, hx = planes.shape, len(along_y) // 2, len(along_x) // 2
    whole, border = _whole(nx, lanes_of(out)), _whole(hx, lanes_of(out))
    # Each line has zeros before it, and those of the next after it.
    room, filtered = np.zeros((_ROWS + 1) * (border + whole)), np.empty((_ROWS, whole))
    lines = room[: _ROWS * (border + whole)].reshape(_ROWS, -1)
    inside = room[border : border + lines.size].reshape(_ROWS, -1)
    down = np.zeros(len(along_y) + 6)
    for t in range(len(along_y)):
        down[3 + t] = along_y[t]
    for index in range(len(planes)):
        for y in range(0, ny, _ROWS):
            low, high = max(y - hy, 0), min(y + _ROWS + hy, ny)
            _pass_down(planes[index], low * nx, down[low - y + hy :], 1, high - low, nx, inside)
            _pass_across(lines, border - hx, along_x, nx, False, filtered)
            _copy_rows(filtered, 0, min(ny - y, _ROWS), nx, out[index], y * nx)


def blur(
    planes: np.ndarray, along_y: np.ndarray, along_x: np.ndarray, out: np.ndarray | None = None
) -> np.ndarray:
    """Correlate a whole contiguous plane, or each of several, with one separable kernel, taking zero outside it."""
    out, stacked = np.empty(planes.shape) if out is None else out, (-1, *planes.shape[-2:])
    _blur(planes.reshape(stacked), along_y, along_x, out.reshape(stacked))
    return out


@lru_cache(maxsize=256)
def bell(sigma: float, reach: float, power: int = 0) -> np.ndarray:
    """Return Gaussian taps of peak 1, out to ``reach`` sigmas, times a power of the offset."""
    half = max(int(reach * sigma + 0.5), 1)
    offset = np.arange(-half, half + 1)
    return offset**power * np.exp(-0.5 * (offset / sigma) ** 2)
