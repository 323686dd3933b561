"""The covariance of the channels around each cell. Matrices are packed, as in `symmetric`."""

from typing import NamedTuple

import numpy as np

from .._kernels import symmetric
from .._kernels.symmetric import pair
from ..filtering.lattice import smooth
from ..filtering.residual import Residual
from ..pieces import Spread, spans
from .noise import LONG, TINY, favoured_shares, typical_variance

_ADAPTIVE_LENGTHS = 2.8, 7.0  # in cells: the first suits patchy skies, and the second even ones
_SAFE_CHANNELS = (
    0.3  # for each sample: up to this, a sample covariance loses little by its own scatter
)
_NUMBERS_AT_ONCE = 150_000  # of matrices: they stay in the processor's cache, and outlast a handover between threads
#: Lifts a diagonal clear of rounding, so that duplicated bands leave it positive definite.
_LIFT = 1 + 1e-12


class Pooled(NamedTuple):
    """A mean matrix around each cell."""

    matrix: np.ndarray  #: (pair, y, x)
    points: np.ndarray  #: the effective number of points in it


def strips(matrices: np.ndarray) -> list[slice]:
    """Cut the rows of some cells' (pair, y, x) matrices into pieces to solve at once."""
    return spans(matrices.shape[1], _NUMBERS_AT_ONCE // matrices[:, 0].size + 1)


def _groups(maps: np.ndarray) -> list[slice]:
    """Cut a stack of maps of cells into pieces to smooth at once."""
    return spans(len(maps), _NUMBERS_AT_ONCE // maps[0].size + 1)


def trust(
    variances: np.ndarray, counts: np.ndarray, floors: np.ndarray, outlier: float, spread: Spread
) -> np.ndarray:
    """Return a factor for each cell that keeps a bright source from setting the covariance around it.

    ``variances`` are (plane, y, x) sums. The factor is below 1 where any is over ``outlier`` times the usual.
    """

    def excess(planes: slice) -> np.ndarray:
        usual = typical_variance(variances[planes], counts, floors[planes, None, None])
        return np.max(variances[planes] / usual, axis=0)

    worst = np.max(spread(excess, _groups(variances)), axis=0) / (counts + TINY)
    return 1 / np.maximum(worst / outlier, 1.0)


def pool(
    sums: np.ndarray, counts: np.ndarray, trusted: np.ndarray, length: float, spread: Spread
) -> Pooled:
    """Average the cells' sums with Gaussian weights. An outlier is both scaled down and counted less."""
    total = smooth(counts * trusted, length)
    scale, damping = 1 / (total + TINY), trusted**2
    matrix = np.empty_like(sums)

    def average(pairs: slice) -> None:
        smooth(sums[pairs] * damping, length, matrix[pairs])
        matrix[pairs] *= scale

    spread(average, _groups(sums))
    return Pooled(matrix, 2 * total)  # the mean square of a 2-D Gaussian weight is half its mean


def regularise(matrix: np.ndarray, floors: np.ndarray, samples: np.ndarray) -> None:
    """Shrink towards the diagonal where there are too few samples for this many channels, and apply the floors."""
    diagonal = symmetric.diagonal(len(floors))
    variances = np.maximum(matrix[diagonal], floors[:, None, None]) * _LIFT
    shrinkage = np.clip(len(floors) / (samples + 1e-3) - _SAFE_CHANNELS, 0.0, 1.0) ** 2
    if shrinkage.any():
        matrix *= 1 - shrinkage
    matrix[diagonal] = variances


def pool_adaptively(
    residual: Residual, counts: np.ndarray, trusted: np.ndarray, stretch: float
) -> Pooled:
    """Blend covariances pooled over several lengths, by how well their weights do on cells they have not seen.

    The lengths suit a beam that is ``stretch`` times as wide as the typical one.
    """
    spread, free, products, damping = (
        residual.spread,
        residual.n_free,
        residual.products,
        trusted**2,
    )
    lengths, groups = [stretch * length for length in _ADAPTIVE_LENGTHS], _groups(products)
    totals = np.array([smooth(counts * trusted, length) for length in lengths])
    sums = [np.empty_like(products) for _ in lengths]

    def gather(pairs: slice) -> None:
        own = products[pairs] * damping
        for length, out in zip(lengths, sums, strict=True):
            smooth(own, length, out[pairs])

    spread(gather, groups)
    points, losses = 2 * totals, np.empty_like(totals)

    def judge(rows: slice) -> None:
        own = products[: pair(free, 0), rows] * damping[rows]
        for loss, around in zip(losses, sums, strict=True):
            loss[rows] = _held_out_loss(
                own, around[: len(own), rows] - own, residual.responses, residual.floor[:free]
            )

    spread(judge, strips(products))
    # Neighbouring cells share some noise, which flatters the short length, the more so the more channels there are.
    losses += 2 * free / (points * residual.samples_per_point / stretch**2 + 1)
    shares = favoured_shares(losses / stretch**2, counts, stretch * LONG)
    factors, (blend, other) = shares / (totals + TINY), sums

    def mix(pairs: slice) -> None:
        blend[pairs] *= factors[0]
        other[pairs] *= factors[1]
        blend[pairs] += other[pairs]

    spread(mix, groups)
    return Pooled(blend, 1 / np.sum(shares / (points + 1e-3), axis=0))


def _held_out_loss(
    own: np.ndarray, others: np.ndarray, responses: np.ndarray, floors: np.ndarray
) -> np.ndarray:
    """Return the log variance, averaged over spectra, of each cell under weights learnt from the others."""
    diagonal = symmetric.diagonal(len(floors))
    others[diagonal] = np.maximum(others[diagonal], floors[:, None, None]) * _LIFT
    factored = symmetric.cholesky(others, overwrite=True)
    weights = (symmetric.unit_response_weights(factored, response) for response in responses)
    variances = np.array([symmetric.variance(own, one) for one in weights])
    return np.log(np.abs(variances) + TINY).mean(axis=0)
