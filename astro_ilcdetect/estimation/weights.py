"""Weights for each cell, from the covariance of the cells around it."""

from dataclasses import dataclass

import numpy as np

from .._kernels import symmetric
from .._kernels.symmetric import pair
from ..filtering.residual import Residual
from ..pieces import Spread
from .covariance import pool, pool_adaptively, regularise, strips, trust
from .noise import MIDDLE, SHORT

_DUPLICATE = (
    1e-9  # a combination with less than this share of its parts' variance is a difference of copies
)
_MOST_FITTED = 0.5  # of the noise's degrees of freedom; shrinkage keeps the weights from using more


@dataclass
class Weights:
    """Arrays whose last two axes run over cells. Weights apply to the free planes' channels."""

    covariance: np.ndarray  #: of all channels, packed
    factored: np.ndarray  #: Cholesky factor of its free part
    minimised: (
        np.ndarray
    )  #: the matrix that the weights minimise: the paper's R, or the free part again
    vectors: np.ndarray  #: (spectrum, channel, y, x)
    sigma: np.ndarray  #: (spectrum, y, x) rms that the covariance predicts
    fitted_share: (
        np.ndarray
    )  #: the share of the noise's degrees of freedom that choosing the weights uses up


def learn_weights(
    residual: Residual, counts: np.ndarray, outlier: float, stretch: float = 1.0
) -> Weights:
    """Estimate the covariances and solve for the weights. Cells over ``outlier`` times the usual count less.

    ``counts`` are the points in each cell, as they count in its products. The beams that carry the signal are
    ``stretch`` times as wide as the typical one.
    """
    filters, free, spread = residual.filters, residual.n_free, residual.spread
    narrowest = np.arange(0, free, filters.n_scales)
    variances = residual.products[symmetric.diagonal(free)[narrowest]]
    trusted = trust(variances, counts, residual.floor[narrowest], outlier, spread)

    if filters.windowed:
        covariance, points = pool(residual.products, counts, trusted, MIDDLE, spread)
    else:
        covariance, points = pool_adaptively(residual, counts, trusted, stretch)
    samples = points * residual.samples_per_point / stretch**2
    regularise(covariance, residual.floor, samples * len(residual.channels) / free)

    own = covariance[: pair(free, 0)]
    minimised = (
        own if residual.scatter is None else _window_scatter(residual, residual.scatter, outlier)
    )
    fitted_share = np.zeros_like(samples) if filters.windowed else (free - 1) / (samples + 1e-3)
    factored, vectors, sigma = _solve(own, minimised, residual.responses, spread)
    return Weights(
        covariance, factored, minimised, vectors, sigma, np.minimum(fitted_share, _MOST_FITTED)
    )


def _window_scatter(residual: Residual, scatter: np.ndarray, outlier: float) -> np.ndarray:
    """Return the paper's R, averaged over the nearest windows."""
    sums, freedom = scatter[:-1], scatter[-1]
    if residual.misfit is not None:
        kept = (residual.lattice.per_cell**2 / residual.lattice.cell_sums(residual.misfit)) ** 2
        sums, freedom = sums * kept**2, freedom * kept
    floors = residual.floor[: residual.n_free]
    trusted = trust(
        sums[symmetric.diagonal(len(floors))], freedom, floors, outlier, residual.spread
    )
    matrix, pixels = pool(sums, freedom, trusted, SHORT, residual.spread)
    regularise(matrix, floors, pixels)
    return matrix


def _solve(
    covariance: np.ndarray, minimised: np.ndarray, responses: np.ndarray, spread: Spread
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the covariance's Cholesky factor, each spectrum's weights, and the rms that they give."""
    cells, n_spectra = covariance.shape[1:], max(len(responses), 1)
    factored = np.empty_like(covariance)
    vectors = np.empty((n_spectra, responses.shape[1], *cells))
    sigma = np.empty((n_spectra, *cells))

    def solve(rows: slice) -> None:
        matrix = np.ascontiguousarray(covariance[:, rows])
        factored[:, rows] = root = symmetric.cholesky(matrix)
        if not len(responses):
            solved = [_least_direction(minimised[:, rows])]
        else:
            root = root if minimised is covariance else symmetric.cholesky(minimised[:, rows])
            solved = [symmetric.unit_response_weights(root, response) for response in responses]
        for index, weights in enumerate(solved):
            vectors[index, :, rows] = weights
            sigma[index, rows] = np.sqrt(symmetric.variance(matrix, weights))

    spread(solve, strips(covariance))
    return factored, vectors, sigma


def _least_direction(matrix: np.ndarray) -> np.ndarray:
    """Return the least eigenvector, passing over those that merely take the difference of duplicated bands."""
    size = int(np.sqrt(2 * len(matrix)))
    diagonal = matrix[symmetric.diagonal(size)]
    first, second = np.tril_indices(size)
    for _ in range(size):
        vector = symmetric.least_direction(symmetric.cholesky(matrix))
        empty = symmetric.variance(matrix, vector) < _DUPLICATE * np.sum(
            diagonal * vector**2, axis=0
        )
        if not empty.any():
            break
        matrix = matrix + empty * diagonal.sum(axis=0) * vector[first] * vector[second]
    return vector
