"""The paper's sliding window: the amplitudes b, the scatter R and the weights, in one compiled pass."""

import numpy as np

from ..pieces import Box
from . import symmetric
from .channels import count_valid
from .jit import helper, kernel
from .simd import WIDE, fill, larger, load, load_some, prefetch, store, total
from .sums import gather, room, sum_taps, sum_taps_twice
from .symmetric import pair
from .windows import Window, orthonormalise


@kernel
def _project(tile: np.ndarray, window: Window, y: int, lines: np.ndarray, sums: np.ndarray) -> None:
    """Compute QᵀX for one row of windows."""
    width, (terms, n_planes, columns), psf = tile.shape[2], sums.shape, window.psf.taps
    along_y, along_x, orders = window.along_y, window.along_x, len(window.along_y)
    ny, nx, by_term = along_y.shape[1], along_x.shape[1], sums.reshape(terms, n_planes * columns)
    for p in range(n_planes):
        for j in range(0, orders, 2):
            sum_taps_twice(
                lines[j],
                lines[j + 1],
                tile[p],
                y * width,
                width,
                along_y[j],
                along_y[min(j + 1, orders - 1)],
            )
        term = 0
        for j in range(orders):
            for i in range(0, orders - j, 2):
                if i + 1 < orders - j:
                    sum_taps_twice(
                        sums[term, p],
                        sums[term + 1, p],
                        lines,
                        j * width,
                        1,
                        along_x[i],
                        along_x[i + 1],
                    )
                else:
                    sum_taps(sums[term, p], lines, j * width, 1, along_x[i], False)
                term += min(orders - j - i, 2)
        sum_taps(sums[term, p], by_term, p * columns, n_planes * columns, window.overlap, False)
        for own in range(len(psf)):
            sum_taps(lines[0], tile[p], y * width, width, psf[own, 0, :ny], False)
            sum_taps(sums[term, p], lines, 0, 1, psf[own, 1, :nx], True)


@helper
def _column_sums(
    tile: np.ndarray, free: int, y: int, ny: int, sums: np.ndarray, highest: np.ndarray
) -> None:
    """Update the sums of each pair of planes' products over rows ``y`` to ``y + ny``.

    They run from row to row, but start again when a bright pixel has left, whose rounding error they would keep.
    """
    width, plane = tile.shape[2], tile.shape[1] * tile.shape[2]
    for x in range(0, width, WIDE):
        old, new, spoilt = (
            (y - 1) * width + x,
            (y + ny - 1) * width + x,
            fill(0.0 if y else 1.0, WIDE),
        )
        for p in range(free if y else 0):
            gained, lost = load(tile, p * plane + new, WIDE), load(tile, p * plane + old, WIDE)
            for q in range(p + 1):
                at = pair(p, q) * width + x
                value = gained * load(tile, q * plane + new, WIDE) - lost * load(
                    tile, q * plane + old, WIDE
                )
                store(sums, at, load(sums, at, WIDE) + value)
            power = load(sums, pair(p, p) * width + x, WIDE)
            most = larger(load(highest, p * width + x, WIDE), power)
            store(highest, p * width + x, most)
            spoilt = larger(spoilt, most - 1e4 * power)
        for p in range(free if total(spoilt) > 0 else 0):
            for q in range(p + 1):
                value = fill(0.0, WIDE)
                for at in range(y * width + x, (y + ny) * width, width):
                    value += load(tile, p * plane + at, WIDE) * load(tile, q * plane + at, WIDE)
                store(sums, pair(p, q) * width + x, value)
            store(highest, p * width + x, load(sums, pair(p, p) * width + x, WIDE))


@helper
def _scatter(
    columns: np.ndarray, sums: np.ndarray, free: int, nx: int, fours: np.ndarray, out: np.ndarray
) -> None:
    """Compute R = XᵀX - BᵀB for one row of windows."""
    width, (terms, n_planes, count) = columns.shape[1], sums.shape
    for p in range(free):
        for q in range(p + 1):
            start = pair(p, q) * width
            # Sums of four columns, and then sums of those, take fewer additions than the window has columns.
            for x in range(0, width, WIDE):
                first = load(columns, start + x, WIDE) + load(columns, start + x + 1, WIDE)
                store(
                    fours,
                    x,
                    first
                    + (load(columns, start + x + 2, WIDE) + load(columns, start + x + 3, WIDE)),
                )
            for x in range(0, count, WIDE):
                value = fitted = fill(0.0, WIDE)
                for i in range(nx >> 2):
                    value += load(fours, x + 4 * i, WIDE)
                for i in range(nx & -4, nx):
                    value += load(columns, start + x + i, WIDE)
                for term in range(terms):
                    at = term * n_planes * count + x
                    fitted += load(sums, at + p * count, WIDE) * load(sums, at + q * count, WIDE)
                store(
                    out,
                    pair(p, q) * count + x,
                    (1 + 4 * symmetric.ROUNDING * (p == q)) * value - fitted,
                )


@helper
def _transform(
    matrix: np.ndarray, vectors: np.ndarray, out: np.ndarray, y: int, x0: int, columns: int
) -> None:
    """Write ``matrix @ vectors`` into one row of each plane of ``out``."""
    (bands, size), pitch = matrix.shape, vectors.shape[1]
    for band in range(bands):
        to, first, last = (band * out.shape[1] + y) * out.shape[2] + x0, 0, size
        while matrix[band, first] == 0 and first < size - 1:
            first += 1
        while matrix[band, last - 1] == 0 and last > first:
            last -= 1
        sum_taps(
            out[band, y, x0 : x0 + columns],
            vectors,
            first * pitch,
            pitch,
            matrix[band, first:last],
            False,
        )
        for x in range(0, columns, 8):
            prefetch(out, to + out.shape[2] + x, 1)


@kernel
def _solve_windows(
    tile: np.ndarray,
    mask: np.ndarray,
    window: Window,
    response: np.ndarray,
    variances: np.ndarray,
    to_bands: tuple[np.ndarray, np.ndarray],
    outputs: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    box: Box,
) -> None:
    """Solve a tile's windows. Its rows, and those of the work arrays, are padded to whole vectors."""
    amplitude, norm, band_weights, band_amplitude = outputs
    (n_planes, _, width), y0, x0 = tile.shape, box[0].start, box[1].start
    ny, nx, terms = window.along_y.shape[1], window.along_x.shape[1], len(window.basis)
    rows, columns, free = box[0].stop - y0, box[1].stop - x0, to_bands[0].shape[1]
    counts, pitch = np.empty((rows, columns)), -(-columns // WIDE) * WIDE
    count_valid(mask, (ny // 2, nx // 2), ny // 2, nx // 2, 1, counts)
    sums, scatter = np.empty((terms, n_planes, pitch)), np.empty((pair(free, 0), pitch))
    products, highest = np.zeros((pair(free, 0) + 1, width)), np.empty((free, width))
    weights, line, gram = np.empty((free, pitch)), np.empty(width), np.empty((terms, terms))
    lines, valid = np.empty((4, width)), np.empty(room(ny * nx))
    for y in range(rows):
        _project(tile, window, y, lines, sums)
        _column_sums(tile, free, y, ny, products, highest)
        k = norm[y0 + y, x0 : x0 + columns]
        k[:] = 1 / window.norm
        for x in range(columns):
            if counts[y, x] < ny * nx:
                kept = 0.0
                if mask[y + ny // 2, x + nx // 2] > 0 and counts[y, x] > terms + free:
                    gather(mask, y * width + x, width, ny, nx, valid, 0, nx)
                    kept = orthonormalise(window, valid, sums, x, gram)
                k[x] = k[x] / kept if kept > 0.02 else np.nan
        _scatter(products, sums, free, nx, line, scatter)
        symmetric.factor(scatter, free)
        if len(response):
            symmetric.least_variance(scatter, response, weights)
        else:
            symmetric.least_eigenvector(scatter, weights)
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
        _transform(to_bands[0], weights, band_weights, y0 + y, x0, columns)
        _transform(to_bands[1], b, band_amplitude, y0 + y, x0, columns)
        line[:] = 0.0 if len(variances) else 1.0
        for band in range(len(variances)):
            w = band_weights[band, y0 + y, x0 : x0 + columns]
            for x in range(columns):
                line[x] += variances[band] * w[x] * w[x]
        for x in range(columns):
            k[x] *= np.sqrt(line[x])


@kernel
def _cut_tile(
    planes: np.ndarray,
    top: int,
    left: int,
    levels: np.ndarray,
    by_y: np.ndarray,
    by_x: np.ndarray,
    spare: int,
) -> np.ndarray:
    """Cut out a tile, less each plane's polynomial on its valid pixels, and add at least ``spare`` columns of zeros."""
    ny, nx = by_y.shape[1], by_x.shape[1]
    (count, height, width), pitch = planes.shape, -(-(nx + spare) // WIDE) * WIDE
    tile, shares = np.empty((count, ny, pitch)), np.zeros(len(by_x))
    for y in range(ny):
        for p in range(count):
            for i in range(len(by_x)):
                shares[i] = 0.0
                for j in range(len(by_y) if p < len(levels) else 0):
                    shares[i] += levels[p, j, i] * by_y[j, y]
            start, mask = (
                (p * height + top + y) * width + left,
                ((count - 1) * height + top + y) * width + left,
            )
            for x in range(0, nx + 8, 8):
                prefetch(planes, start + width + x, 1)
            for x in range(0, pitch, WIDE):
                level = fill(0.0, WIDE)
                for i in range(len(by_x)):
                    level += shares[i] * load_some(by_x, i * nx + x, WIDE, nx - x)
                level *= load_some(planes, mask + x, WIDE, nx - x)
                store(
                    tile,
                    (p * ny + y) * pitch + x,
                    load_some(planes, start + x, WIDE, nx - x) - level,
                )
    return tile


def solve_windows(
    planes: np.ndarray,
    corner: tuple[int, int],
    background: tuple[np.ndarray, np.ndarray, np.ndarray],
    window: Window,
    response: np.ndarray,
    variances: np.ndarray,
    to_bands: tuple[np.ndarray, np.ndarray],
    outputs: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    box: Box,
) -> None:
    """Fill a box of ``outputs`` from the windows whose pixels begin at ``corner``.

    ``background`` is a polynomial to take off first: each plane's coefficients, and the monomials along y and x.
    """
    tile = _cut_tile(planes, *corner, *background, (box[1].start - box[1].stop) % WIDE)
    _solve_windows(tile[:-1], tile[-1], window, response, variances, to_bands, outputs, box)
