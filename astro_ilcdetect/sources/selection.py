"""Choosing, by the evidence, between a point, one resolved source and two sources.

Each model's cost is its χ², plus a charge for each source and each shape: twice the log of the odds against it.
"""

import itertools
import math
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from ..estimation.noise import TINY
from .components import SHAPE, TOTALS, Component, Model
from .model import BEAM_TOLERANCE, UNRESOLVED
from .shape_fit import Fit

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

#: The (x, y) of some sources.
Places = list[list[float]]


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


def choose(fit: Fit, suspects: Places, prior: Prior) -> Generator[list[Model], list[Fit], tuple[Fit, list[Fit]]]:
    """Change a model, one source at a time, while that lowers its cost. Returns the best, and all that were tried.

    Of the points, only the ``suspects`` are given a shape. It yields the models that it wants fitted, and must be
    sent their fits.
    """
    sigma, tried = prior.sigma, []
    kinds = {_kind(fit.model, sigma)}

    def fit_new(models: Iterable[Model]) -> Generator[list[Model], list[Fit], list[Fit]]:
        new = []
        for model in models:
            if (kind := _kind(model, sigma)) not in kinds:
                kinds.add(kind)
                new.append(model)
        fits = (yield new) if new else []
        tried.extend(fits)
        return [one for one in fits if one.chi2 < math.inf and _separated(one.model, sigma)]

    for _ in range(_MOST_MOVES):
        changes = [*_reshaped(fit, suspects, sigma), *_merged(fit.model, sigma), *_split(fit.model, sigma)]
        rivals = yield from fit_new(changes)
        best = _cheapest([fit, *rivals], prior)
        if best is fit and not fit.n_shapes:
            # A pair can win where the one elongated source that suggests it narrowly loses.
            near_misses = [one for one in rivals if one.chi2 < fit.chi2 - _NEAR_MISS * one.unit]
            pairs = yield from fit_new(model for one in near_misses for model in _split(one.model, sigma))
            best = _cheapest([fit, *pairs], prior)
        if best is fit:
            break
        fit = best
    return fit, tried


def _kind(model: Model, sigma: float) -> frozenset[tuple[float, ...]]:
    """Describe a model roughly, so that one that has been fitted is not fitted again."""
    return frozenset(((one.x / sigma + 0.5) // 1, (one.y / sigma + 0.5) // 1, one.has_shape) for one in model)


def _cheapest(fits: list[Fit], prior: Prior) -> Fit:
    if len(fits) == 1:
        return fits[0]
    unit = min(fits, key=lambda fit: fit.chi2).unit
    costs = [fit.chi2 / unit + len(fit.model) * (_SOURCE + prior.n_free - 1) for fit in fits]
    # A shape's charge needs its errors, which are worked out only if they could matter.
    ceiling = min(cost + _NARROW * fit.n_shapes for cost, fit in zip(costs, fits, strict=True))
    close = [
        (cost, fit)
        for cost, fit in zip(costs, fits, strict=True)
        if cost + prior.round_charge * fit.n_shapes <= ceiling
    ]
    if len(close) <= 1:
        return close[0][1] if close else fits[0]
    return min(close, key=lambda one: one[0] + _charge_for_shapes(one[1], prior))[1]


def _charge_for_shapes(fit: Fit, prior: Prior) -> float:
    charge = 0.0
    for index, one in enumerate(fit.model):
        if not one.has_shape:
            continue
        # Were it round, it would have this much more χ², and a smaller charge.
        covariance = fit.covariances[index, SHAPE, SHAPE]
        stretch_variance = covariance[0, 0] + covariance[2, 2] - 2 * covariance[0, 2]
        if_round = (one.xx - one.yy) ** 2 / (stretch_variance + TINY) + one.xy**2 / (covariance[1, 1] + TINY)
        charge += _NARROW if one.xx + one.yy < 0 else min(_ELLIPTICAL, prior.round_charge + if_round)
    return charge


def _separated(model: Model, sigma: float) -> bool:
    """Say whether a model's components are far enough apart, and of one sign where close, to be several sources."""
    for first, second in itertools.combinations(model, 2):
        distance = first.distance(second.x, second.y) / sigma
        agreement = sum(a * b for a, b in zip(first.totals, second.totals, strict=True))
        if distance < _CLOSEST or (distance < _MERGE and agreement < 0):
            return False
    return True


def _without(model: Model, *indices: int) -> list[Component]:
    return [one for index, one in enumerate(model) if index not in indices]


def _reshaped(fit: Fit, suspects: Places, sigma: float) -> Iterator[Model]:
    """Propose a shape for each suspected point, and none for each source that has one."""
    for index, one in enumerate(fit.model):
        if one.has_shape:
            sizes, errors = fit.parameters[index, SHAPE], fit.covariances[index].diagonal()[SHAPE]
            is_in_doubt = not np.any(sizes**2 > _OBVIOUS**2 * errors)
        else:
            is_in_doubt = any(one.distance(*place) < _CLOSEST * sigma for place in suspects)
        if is_in_doubt:
            yield [*fit.model[:index], one._replace(has_shape=not one.has_shape), *fit.model[index + 1 :]]


def _split(model: Model, sigma: float) -> Iterator[Model]:
    """Propose, for each elongated source, two that have its second moments."""
    for index, one in enumerate(model if len(model) < LARGEST_GROUP else ()):
        minor, major = (max(variance, 0.0) for variance in one.variances)
        offset = math.sqrt(major - minor)
        if not offset >= _CLOSEST * sigma / 3:  # not a half, since a faint companion stretches it less
            continue
        length = max(offset, _CLOSEST * sigma / 2)
        dx, dy, totals = length * math.cos(one.angle), length * math.sin(one.angle), [total / 2 for total in one.totals]
        could_be_resolved = minor > BEAM_TOLERANCE * sigma**2 and offset > _CLOSEST * sigma / 2
        for has_shape in (False, True) if could_be_resolved else (False,):
            halves = [Component(one.x + s * dx, one.y + s * dy, minor, 0.0, minor, totals, has_shape) for s in (1, -1)]
            yield _without(model, index) + halves


def _merged(model: Model, sigma: float) -> Iterator[Model]:
    """Propose, for each close pair, one source that has its second moments."""
    for (i, first), (j, second) in itertools.combinations(enumerate(model), 2):
        dx, dy = first.x - second.x, first.y - second.y
        width = math.sqrt(sigma**2 + (max(first.variances[1], 0) + max(second.variances[1], 0)) / 2)
        if math.hypot(dx, dy) > _MERGE * width:
            continue
        share = (first.brightness + TINY) / (first.brightness + second.brightness + 2 * TINY)
        x, y, xx, xy, yy = (share * a + (1 - share) * b for a, b in zip(first[:5], second[:5], strict=True))
        spread = share * (1 - share)
        totals = [a + b for a, b in zip(first.totals, second.totals, strict=True)]
        joined = Component(x, y, xx + spread * dx * dx, xy + spread * dx * dy, yy + spread * dy * dy, totals, True)
        yield [*_without(model, i, j), joined]


def fit_planes_apart(
    fitter: Callable[[Model, np.ndarray], Fit], fit: Fit, component: int, n_free: int
) -> np.ndarray | None:
    """Give a bright source its own position and shape in each plane, since no beam is exact.

    Returns each plane's (x, y, xx, xy, yy, total), or None if the data do not call for that.
    """
    n_planes, others = len(fit.model[0].totals), _without(fit.model, component)
    if not 1 < n_free <= _MOST_PLANES_APART:
        return None
    # The nulled planes, which have no weight, keep the shared model.
    planes = np.vstack([np.eye(n_planes, dtype=bool)[:n_free], np.ones((len(others), n_planes), bool)])
    apart = fitter([fit.model[component]._replace(has_shape=True)] * n_free + others, planes)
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
