"""The innermost loops that the filters share. Arrays are contiguous, and are indexed as if flat."""

from typing import Any

import numpy as np

from .jit import helper, inlined
from .simd import NARROW, WIDE, fill, load, load_some, prefetch, skipping, store, store_some, total

_WIDEST, _SHORT = 2 * WIDE, 16


@inlined
def _weighted(source: np.ndarray, start: int, step: int, taps: np.ndarray, lanes: int) -> Any:
    sums = fill(0.0, lanes)
    for t in range(len(taps)):
        sums += load(source, start + t * step, lanes) * taps[t]
    return sums


@helper
def sum_taps(
    out: np.ndarray, source: np.ndarray, start: int, step: int, taps: np.ndarray, add: bool
) -> None:
    """Set a line to, or ``add`` to it, the sum of ``taps[t] * source.flat[start + t * step:]``."""
    size = len(out)
    whole = size - size % _WIDEST
    for x in range(0, whole, _WIDEST):
        widest = _weighted(source, start + x, step, taps, _WIDEST)
        store(out, x, widest + load(out, x, _WIDEST) if add else widest)
    for x in range(whole, size if size >= _SHORT else 0, _SHORT):
        at = min(x, size - _SHORT)  # the last overlaps the one before
        short = _weighted(source, start + at, step, taps, _SHORT)
        store(out, at, skipping(short, x - at) + load(out, at, _SHORT) if add else short)
    if size < _SHORT:
        few = load_some(out, 0, _SHORT, size if add else 0)
        for t in range(len(taps)):
            few += load_some(source, start + t * step, _SHORT, size) * taps[t]
        store_some(out, 0, few, size)


@helper
def sum_taps_twice(
    one: np.ndarray,
    other: np.ndarray,
    source: np.ndarray,
    start: int,
    step: int,
    first: np.ndarray,
    second: np.ndarray,
) -> None:
    """Set two lines, of whole vectors, as `sum_taps` would with two sets of taps, reading the source once."""
    for x in range(0, len(one), WIDE):
        with_first = with_second = fill(0.0, WIDE)
        for t in range(len(first)):
            row = load(source, start + x + t * step, WIDE)
            with_first += row * first[t]
            with_second += row * second[t]
        store(one, x, with_first)
        store(other, x, with_second)


@helper
def sum_runs(line: np.ndarray, size: int, out: np.ndarray) -> None:
    """Fill ``out`` with the sums of each ``size`` elements of a line."""
    for run in range(len(out)):
        sums = fill(0.0, 8)
        for i in range(0, size, 8):
            sums += load_some(line, run * size + i, 8, size - i)
        out[run] = total(sums)


@inlined
def room(size: int) -> int:
    """Return the length of a row that `gather` can fill with ``size`` elements, and `row_products` read."""
    return (size + NARROW + 6) // 8 * 8


@inlined
def gather(
    source: Any, start: int, step: int, ny: int, nx: int, out: Any, to: int, pitch: int
) -> None:
    """Copy a box whose rows are ``step`` apart to rows ``pitch`` apart. Zeros follow each, to a `NARROW` boundary.

    The next box along is asked for early, since its rows are too many for the processor to foresee.
    """
    for j in range(ny):
        prefetch(source, start + j * step + nx + 7, 1)
        prefetch(source, start + j * step + nx + 15, 1)
        for i in range(0, nx, NARROW):
            store(out, to + j * pitch + i, load_some(source, start + j * step + i, NARROW, nx - i))


@helper
def row_products(vectors: np.ndarray, one: int, out: np.ndarray) -> None:
    """Multiply one row by itself and those before it, four at a time so that it is read less often."""
    step = vectors.shape[1]
    for a in range(0, one + 1, 4):
        b, c, d = min(a + 1, one), min(a + 2, one), min(a + 3, one)
        p = q = r = s = fill(0.0, 8)
        for i in range(0, step, 8):
            value = load(vectors, one * step + i, 8)
            p, q = (
                p + value * load(vectors, a * step + i, 8),
                q + value * load(vectors, b * step + i, 8),
            )
            r, s = (
                r + value * load(vectors, c * step + i, 8),
                s + value * load(vectors, d * step + i, 8),
            )
        out[a], out[b], out[c], out[d] = total(p), total(q), total(r), total(s)
