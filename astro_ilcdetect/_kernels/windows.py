"""The paper's window: an orthonormal basis for its fit, and the scatter R of that fit's residuals."""

from typing import NamedTuple

import numpy as np

from . import symmetric
from .correlate import Terms
from .jit import kernel
from .simd import load, store
from .sums import gather, room, row_products
from .symmetric import dot, pair


class Window(NamedTuple):
    """An orthonormal basis Q of the paper's L: the polynomials, then what the PSF adds to them."""

    along_y: np.ndarray  #: (degree + 1, ny) orthonormal polynomials
    along_x: np.ndarray
    powers: np.ndarray
    psf: Terms
    overlap: np.ndarray  #: the share of each polynomial that, added to ``psf``, gives the last term
    norm: float  #: of the rest of the PSF: 1 / ‖k‖
    basis: np.ndarray  #: (term, pixel)
    products: np.ndarray  #: (pair of terms, pixel)


@kernel
def orthonormalise(
    window: Window, mask: np.ndarray, sums: np.ndarray, lane: int, gram: np.ndarray
) -> float:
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
    planes: np.ndarray,
    window: Window,
    free: int,
    cells: np.ndarray,
    corner: tuple[int, int],
    step: int,
    out: np.ndarray,
) -> None:
    """Compute R for the free planes, and last its degrees of freedom, in the windows of some (y, x) cells.

    The windows are ``step`` apart, from one centred on ``corner``. The last plane is the mask.
    """
    ny, nx, terms = window.along_y.shape[1], window.along_x.shape[1], len(window.basis)
    vectors, mask = np.zeros((terms + free, room(ny * nx))), np.zeros(room(ny * nx))
    _, height, width = planes.shape
    for term in range(terms):
        for i in range(ny * nx):
            vectors[term, i] = window.basis[term, i]
    sums, gram, products = (
        np.empty((terms, free, 1)),
        np.empty((terms, terms)),
        np.empty((free, terms + free)),
    )
    for cell in range(len(cells)):
        y, x = cells[cell, 0], cells[cell, 1]
        top, left = corner[0] + y * step - ny // 2, corner[1] + x * step - nx // 2
        start = top * width + left
        gather(planes, (len(planes) - 1) * height * width + start, width, ny, nx, mask, 0, nx)
        count, first = dot(mask, mask), 0
        out[:, y, x] = 0.0
        if count <= terms:
            continue
        while mask[first] == 0:
            first += 1
        for p in range(free):
            to, level = (terms + p) * len(mask), planes[p, top + first // nx, left + first % nx]
            gather(planes, p * height * width + start, width, ny, nx, vectors, to, nx)
            for i in range(0, len(mask), 8):
                store(vectors, to + i, load(vectors, to + i, 8) - level * load(mask, i, 8))
            row_products(vectors, terms + p, products[p])
            for term in range(terms):
                sums[term, p, 0] = products[p, term]
        if count < ny * nx and orthonormalise(window, mask, sums, 0, gram) == 0:
            continue
        out[-1, y, x] = count - terms
        for p in range(free):
            for q in range(p + 1):
                value = products[p, terms + q] * (1 + 10 * symmetric.ROUNDING * (p == q))
                for term in range(terms):
                    value -= sums[term, p, 0] * sums[term, q, 0]
                out[pair(p, q), y, x] = value
