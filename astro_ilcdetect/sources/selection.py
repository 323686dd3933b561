"""Choosing, by the evidence, between a point, one resolved source and two sources.

Each model's cost is its χ², plus a charge for each source and each shape: twice the log of the odds against it.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..estimation.noise import TINY
from .components import (
    POSITION,
    SHAPE,
    TOTALS,
    by_plane,
    free_parameters,
    new_models,
    one_for_each_plane,
)
from .rivals import are_separated, merged, reshaped, split
from .shape_fit import Stamps

# Less than the search asks of a new peak, since a companion can lie in only a few places. Each further plane adds the
# 1 that its free flux gains by chance.
_SOURCE = 18.0
ROUND, _ELLIPTICAL = 9.0, 16.0  # each calls about one true point in a thousand resolved
_LOWEST_BAR, _ODDS = (
    0.5,
    3.0,
)  # in errors; and the least ratio of all sources to points just above the bar
_NARROW = 25.0  # nothing real is narrower than the beam, so the beam must be shown to be wrong
_NEAR_MISS = (
    10.0  # in χ²: a pair that would win gains at least half its charge as one elongated source
)
_MOST_MOVES = 3
_APART = 5.0  # sigmas of χ² by which a shape for each plane must beat one for all
#: Beyond so many planes, six parameters for each are too slow to fit.
MOST_PLANES_APART = 10


class Prior(NamedTuple):
    """What the choice of models depends on, beside the data."""

    sigma: float  #: the typical PSF's
    n_free: int  #: planes
    round_charge: np.ndarray  #: for a round shape, in each stamp; see `charge_for_shape`
    suspects: (
        np.ndarray
    )  #: (stamp, suspect, x or y), or NaN: of the points, only those here are given a shape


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


class Contest:
    """The best model so far of each of some stamps, given a first fit of each.

    Attributes
    ----------
    best : numpy.ndarray
        One for each stamp.
    tried : numpy.ndarray
        Every rival that has been fitted.
    """

    def __init__(self, stamps: Stamps, fits: np.ndarray, prior: Prior) -> None:
        self._stamps, self._prior = stamps, prior
        self.best, self.tried = fits.copy(), fits[:0]
        self._kinds = set(_kinds(fits, prior.sigma))

    def run(self) -> None:
        """Change each model, one source at a time, while that lowers its cost."""
        sigma, moving = self._prior.sigma, np.ones(len(self.best), bool)
        self._measure_shapes(self.best, moving)
        for _ in range(_MOST_MOVES):
            fits = self.best.compress(moving)
            changes = [
                reshaped(fits, self._prior.suspects, sigma),
                merged(fits, sigma),
                split(fits, sigma),
            ]
            rivals = self._fit_new(np.concatenate(changes))
            moving = self._keep_cheapest(rivals)

            # A pair can win where the one elongated source that suggests it narrowly loses.
            winners = self.best.take(rivals["stamp"])
            are_points = ~moving[rivals["stamp"]] & ~winners["has_shape"].any(axis=1)
            is_near_miss = are_points & (
                rivals["chi2"] < winners["chi2"] - _NEAR_MISS * rivals["unit"]
            )
            moving |= self._keep_cheapest(
                self._fit_new(split(rivals.compress(is_near_miss), sigma))
            )
            if not moving.any():
                break

    def _fit_new(self, models: np.ndarray) -> np.ndarray:
        """Fit the models that are unlike any before them. Returns the fits that could be chosen."""
        new = []
        for index, kind in enumerate(_kinds(models, self._prior.sigma)):
            if kind not in self._kinds:
                self._kinds.add(kind)
                new.append(index)
        if not new:
            return models[:0]
        rivals = models.take(new)
        fits = self._stamps.fit(rivals, ceilings=self._ceilings(rivals))
        self.tried = np.concatenate([self.tried, fits])
        return fits.compress((fits["chi2"] < np.inf) & are_separated(fits, self._prior.sigma))

    def _ceilings(self, rivals: np.ndarray) -> np.ndarray:
        """Return the χ² above which each rival that is simpler than the best must lose; infinity for the others."""
        best, round_charge = (
            self.best.take(rivals["stamp"]),
            self._prior.round_charge[rivals["stamp"]],
        )
        charge = self._charge_for_sources(best) + _charge_for_shapes(best, round_charge)
        saving = (
            charge
            - self._charge_for_sources(rivals)
            - round_charge * rivals["has_shape"].sum(axis=1)
        )
        return np.where(saving > 0, best["chi2"] + saving * best["unit"], np.inf)

    def _charge_for_sources(self, models: np.ndarray) -> np.ndarray:
        return models["present"].sum(axis=1) * (_SOURCE + self._prior.n_free - 1)

    def _keep_cheapest(self, rivals: np.ndarray) -> np.ndarray:
        """Replace each best model by its cheapest rival, if that costs less. Says which were replaced."""
        if not len(rivals):
            return np.zeros(len(self.best), bool)
        fits = np.concatenate([self.best, rivals])
        stamp, n_shapes = fits["stamp"], fits["has_shape"].sum(axis=1)
        round_charge = self._prior.round_charge[stamp]
        unit = fits["unit"][_least(fits["chi2"], stamp)][stamp]
        cost = fits["chi2"] / unit + self._charge_for_sources(fits)

        # A shape's charge needs its errors, which are worked out only if they could matter.
        least, most = cost + round_charge * n_shapes, cost + _NARROW * n_shapes
        could_win = least <= most[_least(most, stamp)][stamp]
        self._measure_shapes(fits, could_win & (np.arange(len(fits)) >= len(self.best)))

        cheapest = _least(
            np.where(could_win, cost + _charge_for_shapes(fits, round_charge), np.inf), stamp
        )
        self.best = fits.take(cheapest)
        return cheapest >= len(self.best)

    def _measure_shapes(self, fits: np.ndarray, wanted: np.ndarray) -> None:
        index = np.flatnonzero(wanted & fits["has_shape"].any(axis=1))
        fits["shape_covariance"][index] = self._stamps.covariances(fits.take(index))[
            ..., SHAPE, SHAPE
        ]


def _least(values: np.ndarray, stamp: np.ndarray) -> np.ndarray:
    """Return the index of each stamp's least value; of equal ones, the first."""
    order = np.lexsort([values, stamp])
    return order[np.diff(stamp[order], prepend=-1) > 0]


def _kinds(models: np.ndarray, sigma: float) -> list[tuple[float, ...]]:
    """Describe models roughly, in whatever order their slots are filled, so that none is fitted twice."""
    x, y = np.moveaxis(np.floor(models["parameters"][..., POSITION] / sigma + 0.5), -1, 0)
    components = np.where(models["present"], x + models["has_shape"] / 2 + 1j * y, np.inf)
    return list(map(tuple, np.column_stack([models["stamp"], np.sort(components)]).tolist()))


def _charge_for_shapes(fits: np.ndarray, round_charge: np.ndarray) -> np.ndarray:
    (xx, xy, yy), covariance = (
        np.moveaxis(fits["parameters"][..., SHAPE], -1, 0),
        fits["shape_covariance"],
    )
    stretch_variance = covariance[..., 0, 0] + covariance[..., 2, 2] - 2 * covariance[..., 0, 2]
    # Were it round, it would have this much more χ², and a smaller charge.
    if_round = (xx - yy) ** 2 / (stretch_variance + TINY) + xy**2 / (covariance[..., 1, 1] + TINY)
    charges = np.where(xx + yy < 0, _NARROW, np.fmin(_ELLIPTICAL, round_charge[:, None] + if_round))
    return np.sum(charges * fits["has_shape"], axis=1)


def fit_planes_apart(
    stamps: Stamps, fits: np.ndarray, slots: np.ndarray, n_free: int
) -> tuple[np.ndarray, np.ndarray]:
    """Give a bright source, in one slot of each fit, its own position and shape in each plane, since no beam is exact.

    Returns them, as `by_plane` does, and whether the data call for that.
    """
    own = np.arange(len(fits)), slots
    planes, others = by_plane(fits["parameters"][own]), fits["present"].copy()
    others[own] = False
    # The nulled planes, which have no weight, keep the shared model.
    pieces = np.ones((len(fits), n_free), bool)
    parameters = np.hstack([one_for_each_plane(planes)[:, :n_free], fits["parameters"]])
    models = new_models(
        parameters, np.hstack([pieces, others]), np.hstack([pieces, fits["has_shape"]])
    )
    models["stamp"] = fits["stamp"]
    free = free_parameters(models)
    free[:, :n_free, TOTALS] = np.eye(n_free, planes.shape[1], dtype=bool)
    apart = stamps.fit(models, free)

    fitted = apart["parameters"][:, :n_free]
    planes[:, :n_free, :-1], planes[:, :n_free, -1] = (
        fitted[..., : TOTALS.start],
        fitted[..., TOTALS].sum(axis=2),
    )
    added = TOTALS.start * n_free - free_parameters(fits)[own][:, : TOTALS.start].sum(
        axis=1
    )  # parameters
    gain = (fits["chi2"] - apart["chi2"]) / apart["level"]
    return planes, gain > added + _APART * np.sqrt(2 * added) + _APART**2
