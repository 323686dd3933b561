"""Choosing, by the evidence, between a point, one resolved source and two sources.

Each model's cost is its χ², plus a charge for each source and each shape: twice the log of the odds against it.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from ..estimation.noise import TINY
from ..filtering.resolved import as_matrix, as_shape, principal_variances
from .model import BEAM_TOLERANCE, UNRESOLVED
from .shape_fit import POSITION, SHAPE, TOTALS, Fit, Stamp

# Less than the search asks of a new peak, since a companion can lie in only a few places. Each further plane adds the
# 1 that its free flux gains by chance.
_SOURCE = 18.0
ROUND, _ELLIPTICAL = 9.0, 16.0  # each calls about one true point in a thousand resolved
_LOWEST_BAR, _ODDS = 0.5, 3.0  # in errors; and the least ratio of all sources to points just above the bar
_OBVIOUS = 6.0  # a shape of so many errors is not tried as a point again
_NARROW = 25.0  # nothing real is narrower than the beam, so the beam must be shown to be wrong
_CLOSEST = 1.1 * UNRESOLVED  # PSF sigmas; with a margin, so that the points' own fit does not merge them again
_MERGE = 4.0  # sigmas of their mean width, within which two sources may be one
_NEAR_MISS = 10.0  # in χ²: a pair that would win gains at least half its charge as one elongated source
_MOST_MOVES = 3
#: Sources in one stamp. Each one added doubles the cost of choosing a model.
LARGEST_GROUP = 4
_APART = 5.0  # sigmas of χ² by which a shape for each plane must beat one for all
_MOST_PLANES_APART = 10  # beyond this, six parameters for each are too slow to fit

#: Components' parameters, and which of them have a shape.
Start = tuple[np.ndarray, np.ndarray]


class Prior(NamedTuple):
    """What the choice of a model depends on, beside the data."""

    sigma: float  #: the typical PSF's
    n_free: int  #: planes
    round_charge: float  #: for a round shape; see `charge_for_shape`


def charge_for_shape(sizes: np.ndarray) -> float:
    """Return the charge for a round shape, given the sizes of a field's sources over their errors.

    Where many are slightly resolved, a slight excess is more often real. Points give a unit Gaussian, whose lower
    half shows how many they are. The bar is lowered as far as the sources just above it outnumber those points.
    """
    n_points = 2 * np.sum(sizes < 0) + 1
    bars = np.arange(_LOWEST_BAR, np.sqrt(ROUND), 0.1)[:, None]
    seen = np.sum((sizes > bars) & (sizes < bars + 1), axis=1)
    by_chance = n_points * (special.ndtr(bars + 1) - special.ndtr(bars))[:, 0]
    safe = seen - 2 * np.sqrt(seen) > _ODDS * by_chance
    return float(bars[safe].min() ** 2) if safe.any() else ROUND


def choose(stamp: Stamp, fit: Fit, suspects: np.ndarray, prior: Prior) -> tuple[Fit, list[Fit]]:
    """Change a model, one source at a time, while that lowers its cost. Returns the best, and all that were tried.

    Of the points, only the ``suspects``, a list of positions, are given a shape.
    """
    tried, kinds = [], {_kind(fit.parameters, fit.shaped, prior.sigma)}

    def fit_new(starts: Iterable[Start]) -> list[Fit]:
        fits = []
        for start in starts:
            if (kind := _kind(*start, prior.sigma)) not in kinds:
                kinds.add(kind)
                fits.append(stamp.fit(*start))
        tried.extend(fits)
        return [one for one in fits if one.chi2 < np.inf and _separated(one, prior.sigma)]

    for _ in range(_MOST_MOVES):
        rivals = fit_new(
            [*_reshaped(fit, suspects, prior.sigma), *_merged(fit, prior.sigma), *_split(fit, prior.sigma)]
        )
        best = _cheapest([fit, *rivals], prior)
        if best is fit and not fit.shaped.any():
            # A pair can win where the one elongated source that suggests it narrowly loses.
            near_misses = [one for one in rivals if one.chi2 < fit.chi2 - _NEAR_MISS * one.unit]
            pairs = fit_new(start for one in near_misses for start in _split(one, prior.sigma))
            best = _cheapest([fit, *pairs], prior)
        if best is fit:
            break
        fit = best
    return fit, tried


def _kind(parameters: np.ndarray, shaped: np.ndarray, sigma: float) -> frozenset[tuple[float, ...]]:
    """Describe a model roughly, so that one that has been fitted is not fitted again."""
    return frozenset(map(tuple, np.column_stack([np.rint(parameters[:, POSITION] / sigma), shaped]).tolist()))


def _cheapest(fits: list[Fit], prior: Prior) -> Fit:
    unit = min(fits, key=lambda fit: fit.chi2).unit
    costs = [fit.chi2 / unit + len(fit.parameters) * (_SOURCE + prior.n_free - 1) for fit in fits]
    # A shape's charge needs its errors, which are worked out only if they could matter.
    ceiling = min(cost + _NARROW * fit.shaped.sum() for cost, fit in zip(costs, fits, strict=True))
    close = [(cost, fit) for cost, fit in zip(costs, fits, strict=True) if cost <= ceiling]
    if len(close) <= 1:
        return close[0][1] if close else fits[0]
    return min(close, key=lambda one: one[0] + _charge_for_shapes(one[1], prior))[1]


def _charge_for_shapes(fit: Fit, prior: Prior) -> float:
    charge = 0.0
    for component in np.flatnonzero(fit.shaped):
        (xx, xy, yy), covariance = fit.parameters[component, SHAPE], fit.covariances[component, SHAPE, SHAPE]
        # Were it round, it would have this much more χ², and a smaller charge.
        stretch_variance = covariance[0, 0] + covariance[2, 2] - 2 * covariance[0, 2]
        if_round = (xx - yy) ** 2 / (stretch_variance + TINY) + xy**2 / (covariance[1, 1] + TINY)
        charge += _NARROW if xx + yy < 0 else min(_ELLIPTICAL, prior.round_charge + if_round)
    return charge


def _separated(fit: Fit, sigma: float) -> bool:
    """Say whether a model's components are far enough apart, and of one sign where close, to be several sources."""
    parameters = fit.parameters
    for first, second in itertools.combinations(parameters, 2):
        distance = np.hypot(*(first[POSITION] - second[POSITION])) / sigma
        if distance < _CLOSEST or (distance < _MERGE and first[TOTALS] @ second[TOTALS] < 0):
            return False
    return True


def _suspected(fit: Fit, suspects: np.ndarray, sigma: float) -> np.ndarray:
    distances = np.linalg.norm(fit.parameters[:, None, POSITION] - suspects, axis=2)
    return np.flatnonzero(fit.shaped | np.any(distances < _CLOSEST * sigma, axis=1))


def _reshaped(fit: Fit, suspects: np.ndarray, sigma: float) -> Iterator[Start]:
    """Propose a shape for each point, and none for each source that has one."""
    for component in _suspected(fit, suspects, sigma):
        if fit.shaped[component]:
            sizes, errors = fit.parameters[component, SHAPE], np.diag(fit.covariances[component])[SHAPE]
            if np.any(sizes**2 > _OBVIOUS**2 * errors):
                continue
        yield fit.parameters, fit.shaped ^ (np.arange(len(fit.shaped)) == component)


def _split(fit: Fit, sigma: float) -> Iterator[Start]:
    """Propose, for each elongated source, two that have its second moments."""
    for component in np.flatnonzero(fit.shaped) if len(fit.shaped) < LARGEST_GROUP else ():
        (minor, major), axes = np.linalg.eigh(as_matrix(fit.parameters[component, SHAPE]))
        offset = np.sqrt(major - max(minor, 0) if major > 0 else 0)
        if offset < _CLOSEST * sigma / 3:  # not a half, since a faint companion stretches it less
            continue
        halves = np.tile(fit.parameters[component], (2, 1))
        halves[:, POSITION] += np.outer([1, -1], max(offset, _CLOSEST * sigma / 2) * axes[:, 1])
        halves[:, SHAPE], halves[:, TOTALS] = max(minor, 0) * np.array([1, 0, 1]), halves[:, TOTALS] / 2
        others = np.arange(len(fit.shaped)) != component
        yield np.vstack([fit.parameters[others], halves]), np.r_[fit.shaped[others], False, False]
        if minor > BEAM_TOLERANCE * sigma**2 and offset > _CLOSEST * sigma / 2:
            yield np.vstack([fit.parameters[others], halves]), np.r_[fit.shaped[others], True, True]


def _merged(fit: Fit, sigma: float) -> Iterator[Start]:
    """Propose, for each close pair, one source that has its second moments."""
    for both in itertools.combinations(range(len(fit.parameters)), 2):
        pair = fit.parameters[list(both)]
        offset = pair[0, POSITION] - pair[1, POSITION]
        width = np.sqrt(sigma**2 + np.maximum(principal_variances(pair[:, SHAPE])[1], 0).mean())
        if np.hypot(*offset) > _MERGE * width:
            continue
        shares = np.linalg.norm(pair[:, TOTALS], axis=1) + TINY
        shares /= shares.sum()
        one = shares @ pair
        one[SHAPE] += shares.prod() * as_shape(np.outer(offset, offset))
        one[TOTALS] = pair[:, TOTALS].sum(axis=0)
        others = ~np.isin(np.arange(len(fit.shaped)), both)
        yield np.vstack([fit.parameters[others], one]), np.r_[fit.shaped[others], True]


def fit_planes_apart(stamp: Stamp, fit: Fit, component: int, n_free: int) -> np.ndarray | None:
    """Give a bright source its own position and shape in each plane, since no beam is exact.

    Returns each plane's (x, y, xx, xy, yy, total), or None if the data do not call for that.
    """
    n_planes = fit.parameters[0, TOTALS].size
    if not 1 < n_free <= _MOST_PLANES_APART:
        return None
    # The nulled planes, which have no weight, keep the shared model.
    pieces = np.eye(n_planes, dtype=bool)[:n_free]
    others = np.arange(len(fit.shaped)) != component
    start = np.vstack([np.tile(fit.parameters[component], (n_free, 1)), fit.parameters[others]])
    planes = np.vstack([pieces, np.ones((others.sum(), n_planes), bool)])
    apart = stamp.fit(start, np.r_[np.ones(n_free, bool), fit.shaped[others]], planes)
    added = apart.free.sum() - fit.free.sum() + n_planes - n_free
    if not (fit.chi2 - apart.chi2) / apart.level > added + _APART * np.sqrt(2 * added) + _APART**2:
        return None
    models = by_plane(fit.parameters[component])
    models[:n_free] = [by_plane(piece)[plane] for plane, piece in enumerate(apart.parameters[:n_free])]
    return models


def by_plane(component: np.ndarray) -> np.ndarray:
    """Turn a component's parameters into (x, y, xx, xy, yy, total) for each plane."""
    totals = component[TOTALS]
    return np.column_stack([np.tile(component[: TOTALS.start], (len(totals), 1)), totals])
