"""The paper's sliding window: the amplitudes b, the scatter R and the weights, in one compiled pass."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from . import lanes
from .channels import count_valid
from .constraints import Basis
from .correlate import Terms, add_taps, low_rank, separable
from .design import Scale, powers
from .jit import kernel
from .lanes import dot, pair
from .profiles import sample


class Window(NamedTuple):
    """An orthonormal basis Q of the paper's L: the polynomials, then what the PSF adds to them."""

    along_y: np.ndarray  #: (degree + 1, ny) orthonormal polynomials
    along_x: np.ndarray
    powers: np.ndarray
    psf: Terms
    overlap: np.ndarray  #: of the PSF with each polynomial
    norm: float  #: of the rest of the PSF: 1 / ‖k‖
    basis: np.ndarray  #: (term, pixel)
    products: np.ndarray  #: (pair of terms, pixel)


@lru_cache(maxsize=32)
def make_window(scale: Scale) -> Window:
    """Build the basis of a window."""
    along_y, along_x = (
        np.ascontiguousarray(np.linalg.qr(np.vander(np.linspace(-1, 1, len(w)), scale.degree + 1, True))[0].T)
        for w in scale.taper
    )
    exponents, psf = powers(scale.degree), sample(scale.psf, scale.half)
    polynomials = np.array([np.outer(along_y[j], along_x[i]).ravel() for j, i in exponents])
    overlap = polynomials @ psf.ravel()
    rest = psf.ravel() - overlap @ polynomials
    norm = float(np.linalg.norm(rest))
    basis = np.vstack([polynomials, rest / norm])
    first, second = np.tril_indices(len(basis))
    terms = separable(low_rank(psf, 1e-10))
    return Window(along_y, along_x, exponents, terms, overlap, norm, basis, basis[first] * basis[second])


@kernel
def _gather(plane: np.ndarray, top: int, left: int, ny: int, nx: int, out: np.ndarray) -> None:
    for j in range(ny):
        to, start = np.uint64(j * nx), np.uint64(left)
        for i in range(np.uint64(nx)):
            out[to + i] = plane[top + j, start + i]


@kernel
def _orthonormalise(window: Window, mask: np.ndarray, sums: np.ndarray, lane: int, gram: np.ndarray) -> float:
    """Turn one lane's sums QᵀX into those of a basis that is orthonormal on the valid pixels.

    Returns the length that the PSF's term keeps there, or zero if the fit is degenerate.
    """
    terms = len(window.basis)
    for i in range(terms):
        for j in range(i + 1):
            value = dot(window.products[pair(i, j)], mask)
            for k in range(j):
                value -= gram[i, k] * gram[j, k]
            if j == i and value < 1e-9:
                return 0.0
            gram[i, j] = np.sqrt(value) if j == i else value / gram[j, j]
        for plane in range(sums.shape[1]):
            value = sums[i, plane, lane]
            for k in range(i):
                value -= gram[i, k] * sums[k, plane, lane]
            sums[i, plane, lane] = value / gram[i, i]
    return gram[terms - 1, terms - 1]


@kernel
def cell_scatter(
    planes: np.ndarray, window: Window, free: int, y0: int, x0: int, step: int, out: np.ndarray, counts: np.ndarray
) -> None:
    """Compute R for the free planes, and its degrees of freedom, in windows ``step`` apart. The last plane is the mask."""
    ny, nx, terms = window.along_y.shape[1], window.along_x.shape[1], len(window.basis)
    pixels, mask = np.empty((free, ny * nx)), np.empty(ny * nx)
    sums, gram = np.empty((terms, free, 1)), np.empty((terms, terms))
    for y in range(out.shape[1]):
        for x in range(out.shape[2]):
            top, left = y0 + y * step - ny // 2, x0 + x * step - nx // 2
            _gather(planes[-1], top, left, ny, nx, mask)
            count = dot(mask, mask)
            out[:, y, x] = counts[y, x] = 0.0
            if count <= terms:
                continue
            for p in range(free):
                values = pixels[p]
                _gather(planes[p], top, left, ny, nx, values)
                level = dot(values, mask) / count
                for i in range(ny * nx):
                    values[i] -= level * mask[i]
                for term in range(terms):
                    sums[term, p, 0] = dot(window.basis[term], values)
            if count < ny * nx and _orthonormalise(window, mask, sums, 0, gram) == 0:
                continue
            counts[y, x] = count - terms
            for p in range(free):
                for q in range(p + 1):
                    value = dot(pixels[p], pixels[q]) * (1 + 10 * lanes.ROUNDING * (p == q))
                    for term in range(terms):
                        value -= sums[term, p, 0] * sums[term, q, 0]
                    out[pair(p, q), y, x] = value


@kernel
def _project(tile: np.ndarray, window: Window, y: int, line: np.ndarray, sums: np.ndarray) -> None:
    """Compute QᵀX for one row of windows."""
    n_planes, height, width = tile.shape
    terms, _, columns = sums.shape
    ny, nx, source, target = window.along_y.shape[1], window.along_x.shape[1], tile.reshape(-1), sums.reshape(-1)
    target[:] = 0.0
    for p in range(n_planes):
        start = (p * height + y) * width
        for term in range(terms - 1):
            by_y, by_x = window.powers[term, 0], window.powers[term, 1]
            if by_x == 0:
                line[:] = 0.0
                add_taps(line, 0, source, start, width, window.along_y[by_y], ny, width)
            add_taps(target, (term * n_planes + p) * columns, line, 0, 1, window.along_x[by_x], nx, columns)
        last = ((terms - 1) * n_planes + p) * columns
        for term in range(len(window.psf.taps)):
            line[:] = 0.0
            add_taps(line, 0, source, start, width, window.psf.taps[term, 0], ny, width)
            add_taps(target, last, line, 0, 1, window.psf.taps[term, 1], nx, columns)
        for term in range(terms - 1):
            for x in range(columns):
                sums[terms - 1, p, x] -= window.overlap[term] * sums[term, p, x]
        scale = 1 / window.norm
        for x in range(columns):
            sums[terms - 1, p, x] *= scale


@kernel
def _sum_products(
    tile: np.ndarray, free: int, y: int, nx: int, tails: np.ndarray, head: np.ndarray, line: np.ndarray, out: np.ndarray
) -> None:
    """Compute XᵀX for one row of windows.

    Rows are taken in runs as tall as the window. A window is a tail of one run plus the head of the next, so
    nothing is ever subtracted, and a bright pixel's rounding error stays in the windows that hold it.
    """
    ny, width, columns = tails.shape[0] - 1, tile.shape[2], out.shape[1]
    phase, fives, ones = y % ny, np.empty(width), np.ones(nx)
    flat = out.reshape(-1)
    flat[:] = 0.0
    for p in range(free):
        for q in range(p + 1):
            at = pair(p, q)
            if phase == 0:
                head[at] = 0.0
                for row in range(ny - 1, -1, -1):
                    for x in range(width):
                        tails[row, at, x] = tails[row + 1, at, x] + tile[p, y + row, x] * tile[q, y + row, x]
            else:
                for x in range(width):
                    head[at, x] += tile[p, y + ny - 1, x] * tile[q, y + ny - 1, x]
            for x in range(width):
                line[x] = tails[phase, at, x] + head[at, x]
                fives[x] = 0.0
            add_taps(fives, 0, line, 0, 1, ones, min(5, nx), width - min(5, nx) + 1)
            add_taps(flat, at * columns, fives, 0, 5, ones, nx // 5, columns)
            add_taps(flat, at * columns, line, nx - nx % 5, 1, ones, nx % 5, columns)


@kernel
def _transform(matrix: np.ndarray, vectors: np.ndarray, out: np.ndarray, y: int, x0: int) -> None:
    for band in range(len(matrix)):
        line = out[band, y, x0 : x0 + vectors.shape[1]]
        line[:] = 0.0
        for p in range(len(vectors)):
            if matrix[band, p] != 0:
                for x in range(len(line)):
                    line[x] += matrix[band, p] * vectors[p, x]


@kernel
def _slide(
    tile: np.ndarray,
    mask: np.ndarray,
    window: Window,
    response: np.ndarray,
    to_bands: tuple[np.ndarray, np.ndarray],
    outputs: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    y0: int,
    x0: int,
) -> None:
    amplitude, norm, band_weights, band_amplitude = outputs
    n_planes, height, width = tile.shape
    ny, nx, terms = window.along_y.shape[1], window.along_x.shape[1], len(window.basis)
    rows, columns, free = height - ny + 1, width - nx + 1, to_bands[0].shape[1]
    counts = np.empty((rows, columns))
    count_valid(mask, (ny // 2, nx // 2), ny // 2, nx // 2, 1, counts)
    sums, scatter = np.empty((terms, n_planes, columns)), np.empty((pair(free, 0), columns))
    tails, head = np.zeros((ny + 1, pair(free, 0), width)), np.empty((pair(free, 0), width))
    weights, line, gram, valid = np.empty((free, columns)), np.empty(width), np.empty((terms, terms)), np.empty(ny * nx)
    for y in range(rows):
        _project(tile, window, y, line, sums)
        _sum_products(tile, free, y, nx, tails, head, line, scatter)
        k = norm[y0 + y, x0 : x0 + columns]
        k[:] = 1 / window.norm
        for x in range(columns):
            if counts[y, x] < ny * nx:
                kept = 0.0
                if mask[y + ny // 2, x + nx // 2] > 0 and counts[y, x] > terms + free:
                    _gather(mask, y, x, ny, nx, valid)
                    kept = _orthonormalise(window, valid, sums, x, gram)
                k[x] = k[x] / kept if kept > 0.02 else np.nan
        for p in range(free):
            for x in range(columns):
                scatter[pair(p, p), x] *= 1 + lanes.ROUNDING
            for q in range(p + 1):
                at = pair(p, q)
                for term in range(terms):
                    for x in range(columns):
                        scatter[at, x] -= sums[term, p, x] * sums[term, q, x]
        lanes.factor(scatter, free)
        if len(response):
            lanes.least_variance(scatter, response, weights)
        else:
            lanes.least_eigenvector(scatter, weights)
        b, a = sums[terms - 1], amplitude[y0 + y, x0 : x0 + columns]
        a[:] = 0.0
        for p in range(n_planes):
            for x in range(columns):
                b[p, x] *= k[x]
            for x in range(columns if p < free else 0):
                a[x] += weights[p, x] * b[p, x]
        # The sign of a unit vector is free, so it is chosen to make a positive.
        for x in range(columns):
            line[x] = (-1.0 if a[x] < 0 and len(response) == 0 else 1.0) * (k[x] / k[x])
            a[x] *= line[x]
        for p in range(free):
            for x in range(columns):
                weights[p, x] *= line[x]
        _transform(to_bands[0], weights, band_weights, y0 + y, x0)
        _transform(to_bands[1], b, band_amplitude, y0 + y, x0)


@kernel
def _less_level(planes: np.ndarray, mask: np.ndarray, levels: np.ndarray, by_y: np.ndarray, by_x: np.ndarray) -> None:
    for p in range(len(planes)):
        for y in range(planes.shape[1]):
            for i in range(len(by_x)):
                share = 0.0
                for j in range(len(by_y)):
                    share += levels[p, j, i] * by_y[j, y]
                for x in range(planes.shape[2]):
                    planes[p, y, x] -= share * by_x[i, x] * mask[y, x]


def slide(
    tile: np.ndarray, scale: Scale, basis: Basis, outputs: tuple[np.ndarray, ...], corner: tuple[int, int]
) -> None:
    """Solve every window of a tile, which is overwritten. Its last plane is the mask.

    The results go into ``outputs``, (a, ‖k‖, weights, band amplitudes), from ``corner`` on.
    """
    planes, mask = tile[:-1], tile[-1]
    # XᵀX - BᵀB cancels, so the tile's own polynomial, which changes no result, comes off first.
    by_y, by_x = (np.linspace(-1, 1, n) ** np.arange(scale.degree + 1)[:, None] for n in mask.shape)
    y, x = np.nonzero(mask[::8, ::8])
    y, x = (8 * y, 8 * x) if len(y) > 50 else np.nonzero(mask)
    j, i = powers(scale.degree).T
    levels = np.zeros((len(planes), len(by_y), len(by_x)))
    if len(y):
        levels[:, j, i] = np.linalg.lstsq((by_y[j][:, y] * by_x[i][:, x]).T, planes[:, y, x].T)[0].T
    _less_level(planes, mask, levels, by_y, by_x)
    response = np.empty(0) if basis.responses is None else basis.responses[0]
    to_bands = np.ascontiguousarray(basis.mix[: basis.free].T), np.ascontiguousarray(basis.unmix)
    a, norm, weights, amplitudes = outputs
    _slide(planes, mask, make_window(scale), response, to_bands, (a, norm, weights, amplitudes), *corner)
