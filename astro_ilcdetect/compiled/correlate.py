"""Correlation with sums of separable kernels, at every pixel or on a coarser lattice."""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..pieces import Box, bounds_of
from .jit import helper, kernel
from .simd import WIDE, fill, load_some, prefetch, store
from .sums import sum_taps

#: The y taps and x taps of one separable term, each centred and of odd length.
Pair = tuple[np.ndarray, np.ndarray]

_ROWS, _LANES = 4, WIDE // 2  # the sums that the pass along y holds at once, in eight registers


class Terms(NamedTuple):
    """One or more kernels, each a sum of separable terms."""

    taps: np.ndarray  #: (term, axis, tap), y first
    lengths: np.ndarray  #: (term, axis)
    owner: np.ndarray  #: the kernel that each term belongs to
    fresh: np.ndarray  #: False where a term has the y taps of the one before, whose pass it then shares
    reach: np.ndarray  #: the greatest half-length along x among those that share its pass
    opens: np.ndarray  #: whether it is its kernel's first


def separable(*kernels: Iterable[Pair]) -> Terms:
    """Pack kernels, each given as its terms."""
    groups: dict[bytes, list[tuple[np.ndarray, np.ndarray, int]]] = {}
    for owner, pairs in enumerate(kernels):
        for y, x in pairs:
            peak = y[np.argmax(np.abs(y).round(12))] or 1.0
            groups.setdefault((np.round(y / peak, 12) + 0.0).tobytes(), []).append((y / peak, x * peak, owner))
    terms = [term for group in groups.values() for term in group]
    lengths = np.array([[len(y), len(x)] for y, x, _ in terms])
    taps = np.zeros((len(terms), 2, lengths.max()))
    for row, (y, x, _) in zip(taps, terms, strict=True):
        row[0, : len(y)], row[1, : len(x)] = y, x
    fresh = np.array([index == 0 for group in groups.values() for index in range(len(group))])
    reach = np.array([max(len(x) for _, x, _ in group) // 2 for group in groups.values() for _ in group])
    owners = [owner for *_, owner in terms]
    opens = np.array([owners.index(owner) == index for index, owner in enumerate(owners)])
    return Terms(taps, lengths, np.array(owners), fresh, reach, opens)


def low_rank(image: np.ndarray, tolerance: float) -> list[Pair]:
    """Split an image into the separable terms that exceed ``tolerance`` times the largest."""
    left, values, right = np.linalg.svd(image, full_matrices=False)
    return [(left[:, i] * value, right[i]) for i, value in enumerate(values) if value >= tolerance * values[0]]


@helper
def _pass_down(
    plane: np.ndarray, start: int, taps: np.ndarray, stride: int, count: int, size: int, out: np.ndarray
) -> None:
    """Filter along y for four rows of points, which read nearly the same pixels. The taps begin with zeros."""
    width, pitch = plane.shape[1], out.shape[1]
    for x in range(0, size, _LANES):
        first = second = third = fourth = fill(0.0, _LANES)
        for t in range(count):
            row = load_some(plane, start + t * width + x, _LANES, size - x)
            prefetch(plane, start + t * width + x + 24)
            first += row * taps[np.uint64(t + 3 * stride)]
            second += row * taps[np.uint64(t + 2 * stride)]
            third += row * taps[np.uint64(t + stride)]
            fourth += row * taps[t]
        store(out, x, first)
        store(out, pitch + x, second)
        store(out, 2 * pitch + x, third)
        store(out, 3 * pitch + x, fourth)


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


@kernel
def _correlate(
    plane: np.ndarray,
    terms: Terms,
    corner: tuple[int, int],
    stride: int,
    out: np.ndarray,
    box: tuple[int, int, int, int],
) -> None:
    top, bottom, left, right = box
    width, count, longest = plane.shape[1], len(terms.taps), terms.taps.shape[2]
    rows, columns = bottom - top, right - left
    span = columns + longest // stride + 1
    pitch = span * stride + _LANES
    lines = np.zeros((_ROWS, pitch))
    phases = lines if stride == 1 else np.zeros((_ROWS, pitch))
    down, across = np.zeros((count, longest + 6 * stride)), np.zeros((count * stride, longest))
    for term in range(count):
        for t in range(longest):
            down[term, 3 * stride + t] = terms.taps[term, 0, t]
            across[term * stride + t % stride, t // stride] = terms.taps[term, 1, t]
    sums = np.empty((_ROWS, len(out), columns))
    for row in range(0, rows, _ROWS):
        together = min(rows - row, _ROWS)
        for term in range(count):
            ny, nx, reach = terms.lengths[term, 0], terms.lengths[term, 1], terms.reach[term]
            if terms.fresh[term]:
                start = (corner[0] + row * stride - ny // 2) * width + corner[1] - reach
                size = (columns - 1) * stride + 2 * reach + 1
                _pass_down(plane, start, down[term], stride, ny + (together - 1) * stride, size, lines)
                for k in range(together if stride > 1 else 0):
                    _by_phase(lines[k], stride, span, phases[k])
            for phase in range(stride):
                at, length = reach - nx // 2 + phase, (nx - phase + stride - 1) // stride
                taps, add = across[term * stride + phase, :length], phase > 0 or not terms.opens[term]
                for k in range(together):
                    start = k * pitch + at % stride * span + at // stride
                    sum_taps(sums[k, terms.owner[term]], phases, start, 1, taps, add)
        # A kernel's terms largely cancel, so only their sum may be rounded to the precision of the result.
        for k in range(together):
            for owner in range(len(out)):
                target, line = out[owner, top + row + k, left:right], sums[k, owner]
                for x in range(columns):
                    target[x] = line[x]


def correlate_into(
    plane: np.ndarray, terms: Terms, corner: tuple[int, int], stride: int, out: np.ndarray, box: Box
) -> None:
    """Fill a box of ``out`` (kernel, y, x) at points ``stride`` apart from a (y, x) corner.

    The kernels must stay on the plane.
    """
    _correlate(plane, terms, corner, stride, out, bounds_of(box))


def correlate(
    plane: np.ndarray, terms: Terms, corner: tuple[int, int], shape: tuple[int, int], stride: int = 1
) -> np.ndarray:
    """Return `correlate_into` as a new array."""
    out = np.empty((terms.owner.max() + 1, *shape))
    _correlate(plane, terms, corner, stride, out, (0, shape[0], 0, shape[1]))
    return out


@kernel
def blur(plane: np.ndarray, along_y: np.ndarray, along_x: np.ndarray) -> np.ndarray:
    """Correlate a whole contiguous plane with one separable kernel, taking zero outside it."""
    (ny, nx), hy, hx = plane.shape, len(along_y) // 2, len(along_x) // 2
    out, line = np.empty((ny, nx)), np.zeros((1, nx + 2 * hx))
    for y in range(ny):
        low, high = max(y - hy, 0), min(y + hy + 1, ny)
        sum_taps(line[0, hx : hx + nx], plane, low * nx, nx, along_y[low - y + hy : high - y + hy], False)
        sum_taps(out[y], line, 0, 1, along_x, False)
    return out


@lru_cache(maxsize=256)
def bell(sigma: float, reach: float, power: int = 0) -> np.ndarray:
    """Return Gaussian taps of peak 1, out to ``reach`` sigmas, times a power of the offset."""
    half = max(int(reach * sigma + 0.5), 1)
    offset = np.arange(-half, half + 1)
    return offset**power * np.exp(-0.5 * (offset / sigma) ** 2)
