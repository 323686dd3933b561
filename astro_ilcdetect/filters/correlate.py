"""Correlation with a sum of separable kernels, at every pixel or on a coarser lattice."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .jit import kernel


class Terms(NamedTuple):
    """A kernel as a sum of outer products of centred, odd-length taps."""

    taps: np.ndarray  #: (term, axis, tap), y first
    lengths: np.ndarray  #: (term, axis)


def separable(pairs: Iterable[tuple[np.ndarray, np.ndarray]]) -> Terms:
    """Pack (y taps, x taps) pairs."""
    pairs = list(pairs)
    lengths = np.array([[len(y), len(x)] for y, x in pairs])
    taps = np.zeros((len(pairs), 2, lengths.max()))
    for term, (y, x) in zip(taps, pairs, strict=True):
        term[0, : len(y)], term[1, : len(x)] = y, x
    return Terms(taps, lengths)


def low_rank(image: np.ndarray, tolerance: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """Split an image into the separable terms that exceed ``tolerance`` times the largest."""
    left, values, right = np.linalg.svd(image, full_matrices=False)
    return [(left[:, i] * value, right[i]) for i, value in enumerate(values) if value >= tolerance * values[0]]


@kernel
def add_taps(
    out: np.ndarray, to: int, source: np.ndarray, start: int, step: int, taps: np.ndarray, count: int, size: int
) -> None:
    """Add ``sum(taps[t] * source[start + t * step:][:size] for t in range(count))`` to ``out[to:]``."""
    # Unsigned indices spare numba's test for negative ones, which would stop the loop vectorising.
    target, last = np.uint64(to), count - 1
    for t in range(0, count, 5):
        a, i = taps[t], np.uint64(start + t * step)
        b, j = taps[t + 1] if t + 1 < count else 0.0, np.uint64(start + min(t + 1, last) * step)
        c, k = taps[t + 2] if t + 2 < count else 0.0, np.uint64(start + min(t + 2, last) * step)
        d, m = taps[t + 3] if t + 3 < count else 0.0, np.uint64(start + min(t + 3, last) * step)
        e, n = taps[t + 4] if t + 4 < count else 0.0, np.uint64(start + min(t + 4, last) * step)
        for x in range(np.uint64(size)):
            out[target + x] += (
                a * source[i + x] + b * source[j + x] + c * source[k + x] + d * source[m + x] + e * source[n + x]
            )


@kernel
def _correlate(
    plane: np.ndarray, taps: np.ndarray, lengths: np.ndarray, y0: int, x0: int, stride: int, out: np.ndarray
) -> None:
    rows, columns = out.shape
    width, source, target = plane.shape[1], plane.reshape(-1), out.reshape(-1)
    span = columns + taps.shape[2] // stride + 1
    line, phases = np.zeros(span * stride), np.zeros(span * stride)
    phase_taps = np.zeros((len(taps), stride, taps.shape[2]))
    for term in range(len(taps)):
        for t in range(lengths[term, 1]):
            phase_taps[term, t % stride, t // stride] = taps[term, 1, t]
    for row in range(rows):
        for term in range(len(taps)):
            ny, nx = lengths[term, 0], lengths[term, 1]
            size = (columns - 1) * stride + nx
            line[:] = 0.0
            start = (y0 + row * stride - ny // 2) * width + x0 - nx // 2
            add_taps(line, 0, source, start, width, taps[term, 0], ny, size)
            if stride == 1:
                add_taps(target, row * columns, line, 0, 1, taps[term, 1], nx, columns)
                continue
            # Sorting the line by phase makes the strided pass contiguous too.
            for phase in range(stride):
                to, at, step = np.uint64(phase * span), np.uint64(phase), np.uint64(stride)
                for x in range(np.uint64(span)):
                    phases[to + x] = line[at + x * step]
                count = (nx - phase + stride - 1) // stride
                add_taps(target, row * columns, phases, phase * span, 1, phase_taps[term, phase], count, columns)


def correlate(
    plane: np.ndarray, terms: Terms, corner: tuple[int, int], shape: tuple[int, int], stride: int = 1
) -> np.ndarray:
    """Correlate at ``shape`` points, ``stride`` apart, from pixel ``corner``. The kernel must stay on the plane."""
    out = np.zeros(shape)
    _correlate(plane, terms.taps, terms.lengths, corner[0], corner[1], stride, out)
    return out


def blur(plane: np.ndarray, along_y: np.ndarray, along_x: np.ndarray) -> np.ndarray:
    """Correlate a whole plane with one separable kernel, taking zero outside it."""
    (ny, nx), y, x = plane.shape, len(along_y) // 2, len(along_x) // 2
    padded = np.zeros((ny + 2 * y, nx + 2 * x))
    padded[y : y + ny, x : x + nx] = plane
    return correlate(padded, separable([(along_y, along_x)]), (y, x), (ny, nx))


def bell(sigma: float, reach: float) -> np.ndarray:
    """Return Gaussian taps of peak 1, out to ``reach`` sigmas."""
    half = max(int(reach * sigma + 0.5), 1)
    return np.exp(-0.5 * (np.arange(-half, half + 1) / sigma) ** 2)
