"""Weights for each cell, from the covariance of the cells around it."""

from dataclasses import dataclass

import numpy as np

from . import lanes
from .field import Field
from .jit import spans
from .lattice import smooth
from .noise import LENGTHS, choose, typical_variance

_LANES = 512
_ADAPTIVE_LENGTHS = 2.8, 7.0  # in cells: the first suits patchy skies, and the second even ones


@dataclass
class Weights:
    """Arrays whose last two axes run over cells. Weights apply to the free planes' channels."""

    covariance: np.ndarray  #: of all channels, packed
    factored: np.ndarray  #: Cholesky factor of its free part
    minimised: np.ndarray  #: the matrix that the weights minimise: the paper's R, or the free part again
    vectors: np.ndarray  #: (spectrum, channel, y, x)
    sigma: np.ndarray  #: (spectrum, y, x) rms that the covariance predicts
    fitted_share: np.ndarray  #: the share of the noise's degrees of freedom that choosing the weights uses up


def channel_responses(field: Field) -> np.ndarray | None:
    """Return each spectrum's response in the free channels."""
    responses = field.basis.responses
    return None if responses is None else np.repeat(responses, field.design.n_scales, axis=1)


def learn_weights(field: Field, noise_share: np.ndarray, outlier: float) -> Weights:
    """Estimate the covariances and solve for the weights. Cells over ``outlier`` times the usual count less."""
    design, cells = field.design, field.lattice.cells
    free = field.basis.free * design.n_scales
    counts = field.lattice.cell_sums(noise_share / field.gain**2)
    first_scale = np.arange(0, free, design.n_scales)
    trust = _trust(field, field.products[lanes.diagonal(free)[first_scale]], counts, field.floor[first_scale], outlier)
    if design.windowed:
        covariance, samples = _pool(field, field.products, counts, trust, LENGTHS[1])
    else:
        covariance, samples = _adapt(field, counts, trust)
    samples = samples * field.samples_per_point
    _regularise(covariance, len(field.channels), field.floor, samples * len(field.channels) / free)
    own = covariance[: lanes.pair(free, 0)]
    minimised = own
    if field.scatter is not None:
        trust = _trust(field, field.scatter[lanes.diagonal(free)], field.scatter[-1], field.floor[:free], outlier)
        minimised, pixels = _pool(field, field.scatter[:-1], field.scatter[-1], trust, LENGTHS[0])
        _regularise(minimised, free, field.floor, pixels)
    responses = channel_responses(field)
    weights = Weights(
        covariance,
        np.empty_like(own),
        minimised,
        np.empty((1 if responses is None else len(responses), free, *cells)),
        np.empty((1 if responses is None else len(responses), *cells)),
        np.zeros(cells) if design.windowed else np.minimum((free - 1) / (samples + 1e-3), 0.5),
    )

    def solve(rows: slice) -> None:
        matrix = _lanes(own, rows)
        factored = _factored(matrix, free)
        weights.factored[:, rows] = factored.reshape(len(own), -1, cells[1])
        if responses is None:
            vectors = [_least_direction(_lanes(weights.minimised, rows), free)]
        else:
            factored = _factored(_lanes(weights.minimised, rows), free) if minimised is not own else factored
            vectors = [_least_variance(factored, response) for response in responses]
        for index, vector in enumerate(vectors):
            weights.vectors[index, :, rows] = vector.reshape(free, -1, cells[1])
            weights.sigma[index, rows] = np.sqrt(lanes.quadratic(matrix, vector)).reshape(-1, cells[1])

    field.spread(solve, _rows(cells))
    return weights


def _rows(cells: tuple[int, int]) -> list[slice]:
    return spans(cells[0], _LANES // cells[1] + 2)


def _lanes(packed: np.ndarray, rows: slice) -> np.ndarray:
    return np.ascontiguousarray(packed[:, rows]).reshape(len(packed), -1)


def _factored(matrix: np.ndarray, size: int) -> np.ndarray:
    factored = matrix.copy()
    lanes.factor(factored, size)
    return factored


def _least_variance(factored: np.ndarray, response: np.ndarray) -> np.ndarray:
    vector = np.empty((len(response), factored.shape[1]))
    lanes.least_variance(factored, response, vector)
    return vector


def _least_direction(matrix: np.ndarray, size: int) -> np.ndarray:
    """Return the least eigenvector, passing over those that merely take the difference of duplicated bands."""
    vector, diagonal = np.empty((size, matrix.shape[1])), matrix[lanes.diagonal(size)]
    first, second = np.tril_indices(size)
    for _ in range(size):
        lanes.least_eigenvector(_factored(matrix, size), vector)
        empty = lanes.quadratic(matrix, vector) < 1e-9 * np.sum(diagonal * vector**2, axis=0)
        if not empty.any():
            break
        matrix = matrix + empty * diagonal.sum(axis=0) * vector[first] * vector[second]
    return vector


def _trust(field: Field, variances: np.ndarray, counts: np.ndarray, floors: np.ndarray, outlier: float) -> np.ndarray:
    """Return a factor for each cell that keeps a bright source from setting the covariance around it."""

    def excess(plane: int) -> np.ndarray:
        return variances[plane] / (counts + 1e-300) / typical_variance(variances[plane], counts, floors[plane])

    return 1 / np.maximum(np.max(field.spread(excess, range(len(variances))), axis=0) / outlier, 1.0)


def _pool(
    field: Field, sums: np.ndarray, counts: np.ndarray, trust: np.ndarray, length: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean matrix around each cell, and the effective number of points in it."""
    total, pooled = smooth(counts * trust, length), np.empty_like(sums)
    scale, damping = 1 / (total + 1e-300), trust**2

    def pool(part: slice) -> None:
        for index in range(part.start, part.stop):
            np.multiply(smooth(sums[index] * damping, length), scale, out=pooled[index])

    field.spread(pool, spans(len(sums), 8))
    return pooled, 2 * total  # the mean square of a 2-D Gaussian weight is half its mean


def _regularise(matrix: np.ndarray, size: int, floor: np.ndarray, samples: np.ndarray) -> None:
    """Shrink towards the diagonal where there are too few samples for this many channels, and apply the floor."""
    diagonal = lanes.diagonal(size)
    variances = np.maximum(matrix[diagonal], floor[:size, None, None]) * (1 + 1e-12)
    shrinkage = np.clip(size / (samples + 1e-3) - 0.3, 0.0, 1.0) ** 2
    if shrinkage.any():
        matrix *= 1 - shrinkage
    matrix[diagonal] = variances


def _adapt(field: Field, counts: np.ndarray, trust: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Blend covariances smoothed over several lengths, by how well their weights do on cells they have not seen."""
    responses, cells = channel_responses(field), field.lattice.cells
    assert responses is not None
    free = responses.shape[1]
    size, diagonal = lanes.pair(free, 0), lanes.diagonal(free)
    pooled = [_pool(field, field.products, counts, trust, length) for length in _ADAPTIVE_LENGTHS]
    losses = np.zeros((len(pooled), *cells))

    def score(rows: slice) -> None:
        own = _lanes(field.products[:size], rows) * trust[rows].ravel() ** 2
        variances = np.empty((len(pooled), len(responses), own.shape[1]))
        for index, (covariance, points) in enumerate(pooled):
            others = _lanes(covariance[:size], rows) * (points[rows].ravel() / 2) - own
            others[diagonal] = np.maximum(others[diagonal], field.floor[:free, None]) * (1 + 1e-12)
            lanes.factor(others, free)
            variances[index] = [lanes.quadratic(own, _least_variance(others, s)) for s in responses]
        variances = np.abs(variances) + 1e-300
        losses[:, rows] = np.log(variances).mean(axis=1).reshape(len(pooled), -1, cells[1])

    field.spread(score, _rows(cells))
    # Neighbouring cells share some noise, which flatters the short length, the more so the more channels there are.
    losses += 2 * free / (np.array([points for _, points in pooled]) * field.samples_per_point + 1)
    shares = choose(losses, counts)
    blend = pooled[0][0]

    def mix(part: slice) -> None:
        blend[part] = sum(share * covariance[part] for share, (covariance, _) in zip(shares, pooled, strict=True))

    field.spread(mix, spans(len(blend), 4))
    return blend, 1 / np.sum(shares / (np.array([points for _, points in pooled]) + 1e-3), axis=0)
