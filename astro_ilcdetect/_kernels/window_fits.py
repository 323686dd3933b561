"""The paper's sliding window, at every pixel."""

import numpy as np

from .compiling import inner, kernel
from .covariance import cholesky


@kernel
def fit_windows(
    moments: np.ndarray, products: np.ndarray, valid: np.ndarray, basis: np.ndarray
) -> np.ndarray:
    """Turn each window's sums into its fit, in place. Returns ‖k‖, the noise gain, in units of 1.

    Parameters
    ----------
    moments : numpy.ndarray
        (ny, nx, band, term): the sums of the data times each of ``basis``. On return, the last
        term is the fitted multiple of the last of ``basis``.
    products : numpy.ndarray
        (ny, nx, band, band): the sums of the data's products. On return, those of the residuals.
    valid : numpy.ndarray
        The pixels that have data, with a margin of half a window.
    basis : numpy.ndarray
        (wy, wx, term), orthonormal over a whole window.
    """
    ny, nx, n_bands, n_terms = moments.shape
    height, width = basis.shape[:2]
    gain = np.ones((ny, nx))
    gram = np.empty((n_terms, n_terms))
    root = np.empty((n_terms, n_terms))
    lacking_in_column = np.zeros(valid.shape[1], np.int64)
    for y in range(-height + 1, ny):
        for x in range(valid.shape[1]):
            lacking_in_column[x] += not valid[y + height - 1, x]
            if y > 0:
                lacking_in_column[x] -= not valid[y - 1, x]
        if y < 0:
            continue
        lacking = 0
        for x in range(-width + 1, nx):
            lacking += lacking_in_column[x + width - 1] - (lacking_in_column[x - 1] if x > 0 else 0)
            if x < 0:
                continue
            if lacking == height * width:
                gain[y, x] = np.inf
                continue
            if lacking:
                # On the pixels that remain the basis is not orthonormal, so it is made so again.
                _gram(valid[y : y + height, x : x + width], basis, gram)
                cholesky(gram, root)
                for band in range(n_bands):
                    for i in range(n_terms):
                        for j in range(i):
                            moments[y, x, band, i] -= root[i, j] * moments[y, x, band, j]
                        moments[y, x, band, i] /= root[i, i]
                gain[y, x] = 1 / root[-1, -1]
            for a in range(n_bands):
                for b in range(n_bands):
                    for i in range(n_terms):
                        products[y, x, a, b] -= moments[y, x, a, i] * moments[y, x, b, i]
            for band in range(n_bands):
                moments[y, x, band, -1] *= gain[y, x]
    return gain


@inner
def _gram(valid: np.ndarray, basis: np.ndarray, gram: np.ndarray) -> None:
    """Write the lower triangle of the basis's products over the valid pixels of one window."""
    n_terms = basis.shape[2]
    for i in range(n_terms):
        for j in range(i + 1):
            gram[i, j] = 1 + 1e-12 if i == j else 0.0
    for y in range(basis.shape[0]):
        for x in range(basis.shape[1]):
            if not valid[y, x]:
                for i in range(n_terms):
                    for j in range(i + 1):
                        gram[i, j] -= basis[y, x, i] * basis[y, x, j]
