"""The rivals of stamps' models: those that differ by one shape, one merger or one split."""

import numpy as np

from ..estimation.noise import TINY
from ..physics.ellipses import principal_variances
from .components import LARGEST_GROUP, POSITION, SHAPE, TOTALS, brightness
from .model import BEAM_TOLERANCE, UNRESOLVED

_OBVIOUS = 6.0  # a shape of so many errors is not tried as a point again
_CLOSEST = (
    1.1 * UNRESOLVED
)  # PSF sigmas; with a margin, so that the points' own fit does not merge them again
_MERGE = 4.0  # sigmas of their mean width, within which two sources may be one
_FIRST, _SECOND = np.triu_indices(LARGEST_GROUP, 1)  # the slots of each pair


def reshaped(fits: np.ndarray, suspects: np.ndarray, sigma: float) -> np.ndarray:
    """Propose no shape for each source whose shape is in doubt, and a shape for each suspected point.

    ``suspects`` are (stamp, suspect, x or y), and NaN where a stamp has fewer.
    """
    offsets = fits["parameters"][:, :, None, POSITION] - suspects[fits["stamp"], None]
    is_suspected = np.any(np.linalg.norm(offsets, axis=-1) < _CLOSEST * sigma, axis=-1)
    variances = np.einsum("nsii->nsi", fits["shape_covariance"])
    is_obvious = np.any(fits["parameters"][..., SHAPE] ** 2 > _OBVIOUS**2 * variances, axis=-1)

    index, slot = np.nonzero(
        fits["present"] & np.where(fits["has_shape"], ~is_obvious, is_suspected)
    )
    rivals = fits.take(index)
    rivals["has_shape"][np.arange(len(rivals)), slot] ^= True
    return rivals


def merged(fits: np.ndarray, sigma: float) -> np.ndarray:
    """Propose, for each close pair, one source that has its second moments."""
    index, pair, first, second = _pairs(fits)
    majors = np.maximum([principal_variances(one[:, SHAPE])[1] for one in (first, second)], 0)
    dx, dy = (first - second)[:, POSITION].T
    is_close = np.hypot(dx, dy) <= _MERGE * np.sqrt(sigma**2 + majors.mean(axis=0))

    share = ((brightness(first) + TINY) / (brightness(first) + brightness(second) + 2 * TINY))[
        :, None
    ]
    joined = share * first + (1 - share) * second
    joined[:, SHAPE] += share * (1 - share) * np.column_stack([dx * dx, dx * dy, dy * dy])
    joined[:, TOTALS] = first[:, TOTALS] + second[:, TOTALS]

    rivals, pair = fits.take(index[is_close]), pair[is_close]
    _fill(rivals, _FIRST[pair], joined[is_close], has_shape=True)
    _fill(rivals, _SECOND[pair], 0.0, has_shape=False, present=False)
    return rivals


def split(fits: np.ndarray, sigma: float) -> np.ndarray:
    """Propose, for each elongated source, two that have its second moments: as points, and perhaps with shapes."""
    has_room = ~fits["present"].all(axis=1, keepdims=True)
    index, slot = np.nonzero(fits["has_shape"] & has_room)
    whole = fits["parameters"][index, slot]
    minor, major = np.maximum(principal_variances(whole[:, SHAPE]), 0)
    offset = np.sqrt(major - minor)
    is_elongated = (
        offset >= _CLOSEST * sigma / 3
    )  # not a half, since a faint companion stretches it less
    could_be_resolved = (minor > BEAM_TOLERANCE * sigma**2) & (offset > _CLOSEST * sigma / 2)

    xx, xy, yy = whole[:, SHAPE].T
    angle, length = np.arctan2(2 * xy, xx - yy) / 2, np.maximum(offset, _CLOSEST * sigma / 2)
    half, step = whole.copy(), np.zeros_like(whole)
    half[:, SHAPE] = np.outer(minor, [1, 0, 1])
    half[:, TOTALS] /= 2
    step[:, POSITION] = np.column_stack([length * np.cos(angle), length * np.sin(angle)])

    chosen, has_shape = np.nonzero(np.column_stack([is_elongated, could_be_resolved]))
    rivals = fits.take(index[chosen])
    _fill(rivals, slot[chosen], (half + step)[chosen], has_shape)
    _fill(rivals, rivals["present"].argmin(axis=1), (half - step)[chosen], has_shape)
    return rivals


def are_separated(fits: np.ndarray, sigma: float) -> np.ndarray:
    """Say which models' components are far enough apart, and of one sign where close, to be several sources."""
    index, _, first, second = _pairs(fits)
    distance = np.linalg.norm((first - second)[:, POSITION], axis=1) / sigma
    are_opposed = np.sum(first[:, TOTALS] * second[:, TOTALS], axis=1) < 0
    is_one = (distance < _CLOSEST) | ((distance < _MERGE) & are_opposed)
    return np.bincount(index[is_one], minlength=len(fits)) == 0


def _pairs(models: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return, for each pair of components: its model, which pair of slots it is, and the parameters of each."""
    index, pair = np.nonzero(models["present"][:, _FIRST] & models["present"][:, _SECOND])
    return (
        index,
        pair,
        models["parameters"][index, _FIRST[pair]],
        models["parameters"][index, _SECOND[pair]],
    )


def _fill(
    models: np.ndarray,
    slots: np.ndarray,
    parameters: np.ndarray | float,
    has_shape: np.ndarray | bool,
    present: bool = True,
) -> None:
    """Set one slot of each model."""
    own = np.arange(len(models)), slots
    models["parameters"][own], models["has_shape"][own], models["present"][own] = (
        parameters,
        has_shape,
        present,
    )
