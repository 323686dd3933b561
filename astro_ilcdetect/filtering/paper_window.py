"""The paper's sliding window, set up for the compiled code that solves it."""

from functools import lru_cache

import numpy as np

from .._kernels.correlate import low_rank, separable
from .._kernels.sliding import solve_windows
from .._kernels.windows import Window
from ..pieces import Box
from .constraints import Basis
from .design import SpatialFilter, powers
from .profiles import sample


@lru_cache(maxsize=32)
def make_window(scale: SpatialFilter) -> Window:
    """Build the basis of a window."""
    along_y, along_x = (
        np.ascontiguousarray(
            np.linalg.qr(np.vander(np.linspace(-1, 1, len(w)), scale.degree + 1, True))[0].T
        )
        for w in scale.taper
    )
    exponents, psf = powers(scale.degree), sample(scale.psf, scale.half)
    polynomials = np.array([np.outer(along_y[j], along_x[i]).ravel() for j, i in exponents])
    overlap = polynomials @ psf.ravel()
    rest = psf.ravel() - overlap @ polynomials
    norm = float(np.linalg.norm(rest))
    basis = np.vstack([polynomials, rest / norm])
    first, second = np.tril_indices(len(basis))
    terms = separable(low_rank(psf / norm, 1e-10))
    return Window(
        along_y,
        along_x,
        exponents,
        terms,
        -overlap / norm,
        norm,
        basis,
        basis[first] * basis[second],
    )


@lru_cache(maxsize=64)
def _monomials(size: int, degree: int) -> np.ndarray:
    return np.linspace(-1, 1, size) ** np.arange(degree + 1)[:, None]


def slide(
    planes: np.ndarray,
    margin: int,
    box: Box,
    scale: SpatialFilter,
    basis: Basis,
    variances: np.ndarray,
    outputs: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Solve the windows centred in a box of padded planes, of which the last is the mask.

    The results go into that box of ``outputs``: a, σ_L, weights and band amplitudes. Without ``variances``, one for
    each band, the second is ‖k‖.
    """
    rows, columns = (
        slice(p.start + margin - h, p.stop + margin + h)
        for p, h in zip(box, scale.half, strict=True)
    )
    area = planes[:, rows, columns]
    # XᵀX - BᵀB cancels, so the tile's own polynomial, which changes no result, comes off first.
    by_y, by_x = (_monomials(n, scale.degree) for n in area.shape[1:])
    y, x = np.nonzero(area[-1, ::16, ::16])
    y, x = (16 * y, 16 * x) if len(y) > 60 else np.nonzero(area[-1])
    j, i = powers(scale.degree).T
    levels = np.zeros((len(planes) - 1, len(by_y), len(by_x)))
    if len(y):
        levels[:, j, i] = np.linalg.lstsq((by_y[j][:, y] * by_x[i][:, x]).T, area[:-1, y, x].T)[0].T
    response = np.empty(0) if basis.responses is None else basis.responses[0]
    to_bands = np.ascontiguousarray(basis.mix[: basis.free].T), np.ascontiguousarray(basis.unmix)
    corner, background = (rows.start, columns.start), (levels, by_y, by_x)
    solve_windows(
        planes, corner, background, make_window(scale), response, variances, to_bands, outputs, box
    )
