"""Fitting a few neighbouring sources, points or Gaussians, to their stamp."""

import itertools
import math
from collections.abc import Generator, Iterable, Sequence, Sized
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..compiled.elimination import solve_systems
from ..compiled.shape_fit import minimise
from ..compiled.shape_model import Modes, normal_equations
from ..estimation.noise import TINY
from ..estimation.power import FLAT, StampNoise
from .components import SHAPE, TOTALS, Model, as_model, as_parameters

T = TypeVar("T")

_WINGS = 2.5  # sigmas of a source that must lie where the taper is flat
# The mean and spread of the k⁴ term among sources: it is 0 for a Gaussian and 0.08 for an exponential disc.
_USUAL_KURTOSIS, _KURTOSIS = 0.03, 0.05
_NARROWEST = -0.5  # times the narrowest PSF's variance
# A stamp holds only about fifteen independent values of the noise at a source's own scale, so chance alone often
# takes their variance this far above the true one.
_CHANCE_EXCESS = 1.5


def side_needed(model: Model, psf_variance: float) -> float:
    """Return the side of the stamp that a model needs, given the variance of the widest PSF."""
    widths = (math.sqrt(psf_variance + max(one.variances[1], 0)) for one in model)
    reaches = (max(abs(one.x), abs(one.y)) + _WINGS * width for one, width in zip(model, widths, strict=True))
    return 2 / FLAT * max(reaches)


def _inverse(curvature: np.ndarray) -> np.ndarray:
    lifted = np.array(curvature, order="C")
    lifted.flat[:: len(lifted) + 1] *= 1 + 1e-12  # so that a degenerate fit gives large errors, not NaN
    return solve_systems(lifted[None], np.eye(len(lifted)))[0]


@dataclass(frozen=True)
class Fit:
    """A model of a stamp, at its best."""

    model: Model
    parameters: np.ndarray  #: the same as (component, parameter)
    free: np.ndarray  #: which of them were fitted
    chi2: float  #: where the noise's level is 1
    level: float  #: the map's, unless what the fit leaves, filtered for its model, shows more
    unit: float  #: the change of χ² that noise gives one parameter of a shape, on average
    modes: Modes
    data: np.ndarray  #: what it was fitted to

    @property
    def n_shapes(self) -> int:
        """How many components have a shape."""
        return sum(one.has_shape for one in self.model)

    @cached_property
    def _information(self) -> tuple[np.ndarray, np.ndarray]:
        """The curvature of χ² / 2, and the covariance of its gradient. They differ where the weights are levelled."""
        return normal_equations(self.modes, self.data, self.parameters, self.free)[:2]

    @cached_property
    def inverse_curvature(self) -> np.ndarray:
        """(free parameter, free parameter)."""
        return _inverse(self._information[0])

    @cached_property
    def covariances(self) -> np.ndarray:
        """(component, parameter, parameter), with zeros for those that are fixed."""
        return self._sandwich(self.free, self.inverse_curvature, self._information[1])

    def covariances_of(self, varied: np.ndarray) -> np.ndarray:
        """Return `covariances` as if only some parameters were unknown."""
        varied = varied & self.free
        chosen = varied[self.free]
        curvature, scatter = (matrix[chosen][:, chosen] for matrix in self._information)
        return self._sandwich(varied, _inverse(curvature), scatter)

    def _sandwich(self, varied: np.ndarray, inverse_curvature: np.ndarray, scatter: np.ndarray) -> np.ndarray:
        inverse = np.zeros((*varied.shape, len(scatter)))
        inverse[varied] = inverse_curvature
        return self.level * inverse @ scatter @ inverse.swapaxes(1, 2)

    def wings(self, component: int) -> tuple[float, float]:
        """Return the share of its flux that a Gaussian misses, and the variance of that.

        A galaxy has a core and wings that a Gaussian lacks: to first order, a term in k⁴ in its transform. That term
        is fitted to what is left, and moves the flux as it would have in a joint fit.
        """
        modes, count = self.modes, np.count_nonzero(self.free)
        form = -2 * self.parameters[component, SHAPE] @ modes.levers[SHAPE]
        is_own = np.arange(len(self.model))[:, None] == component
        # The term is one more lever. It is free for this component alone.
        parameters = np.hstack([self.parameters[:, : TOTALS.start], 0.0 * is_own, self.parameters[:, TOTALS]])
        free = np.hstack([self.free[:, : TOTALS.start], is_own, self.free[:, TOTALS]])
        with_term = modes._replace(levers=np.vstack([modes.levers, form**2]))
        curvature, _, gradient = normal_equations(with_term, self.data, parameters, free)
        term = np.count_nonzero(free[:component]) + np.count_nonzero(free[component, : TOTALS.start])
        others = np.arange(count + 1) != term

        overlap = curvature[term, others]
        absorbed = self.inverse_curvature @ overlap
        variance = 1 / (max(curvature[term, term] - overlap @ absorbed, 0) / self.level + _KURTOSIS**-2)
        kurtosis = variance * (gradient[term] / self.level + _USUAL_KURTOSIS / _KURTOSIS**2)
        totals = np.zeros(self.parameters.shape)
        totals[component, TOTALS] = self.parameters[component, TOTALS]
        totals = totals[self.free]
        of_model = curvature[others][:, others] @ totals * (totals != 0)
        lever = -(of_model @ absorbed) / (of_model @ totals + TINY)
        return float(lever * kurtosis), float(lever**2 * variance)


class Stamps:
    """The pixels around some groups, each with its own sources put back.

    They are put back in the transform, which ignores the mask and aliasing. What that gets wrong is a share of the
    *change* in the model, so it vanishes as fit and subtraction are repeated.

    Parameters
    ----------
    noise : StampNoise
        For this size of stamp.
    centres : numpy.ndarray
        The (x, y) pixel of each.
    taken : list of numpy.ndarray
        For each, the parameters of the components that are now subtracted.
    least_variance : float
        That of the narrowest PSF.
    """

    def __init__(self, noise: StampNoise, centres: np.ndarray, taken: list[np.ndarray], least_variance: float) -> None:
        modes, shares = noise.cut(centres)
        self._noise, self._shares = noise, shares
        #: The map's noise at each, as `StampNoise.level` gives it.
        self.levels = noise.level(centres)
        reach = FLAT / 2 * noise.side
        #: The share of each that has data.
        self.seen = shares / noise.whole_share
        #: The χ² of what is subtracted now.
        self.chi2 = np.einsum("sapm,sapm->s", modes, modes)
        #: The greatest variance that a shape may have. It is large enough to show that a larger stamp is needed.
        self.widest = (1.5 * reach / _WINGS) ** 2
        self._limits, self._data = (reach, _NARROWEST * least_variance, self.widest), np.empty_like(modes)
        put_back = np.concatenate(taken)
        put_back[:, TOTALS] *= -1
        layout, fixed = _layout(range(len(taken)), taken), np.zeros(put_back.shape, bool)
        minimise(noise.modes, modes, self._limits, layout, put_back, fixed, self._data)

    def fit_all(self, stamps: Sequence[int], models: Sequence[Model], planes: np.ndarray | bool = True) -> list[Fit]:
        """Fit a model to each of some stamps, from its present values. A component may be held to some ``planes``."""
        stamps, components = list(stamps), [one for model in models for one in model]
        if not components:
            return []
        modes, layout, parameters = self._noise.modes, _layout(stamps, models), as_parameters(components)
        has_shape, free = np.array([one.has_shape for one in components]), np.ones(parameters.shape, bool)
        free[:, SHAPE], free[:, TOTALS] = has_shape[:, None], planes
        parameters *= free
        left = np.empty_like(self._data[:1])
        chi2, excess, kept = minimise(modes, self._data, self._limits, layout, parameters, free, left).T

        shown = np.maximum(excess, chi2 / self._noise.expected_chi2) / (self._shares[stamps] * _CHANCE_EXCESS + TINY)
        levels = np.fmax(self.levels[stamps], shown)
        units, fitted, fits = levels * kept + TINY, as_model(parameters, has_shape), []
        for index, (stamp, start, stop) in enumerate(layout.tolist()):
            own, scores = slice(start, stop), (chi2.item(index), levels.item(index), units.item(index))
            fits.append(Fit(fitted[own], parameters[own], free[own], *scores, modes, self._data[stamp]))
        return fits

    def fit(self, stamp: int, model: Model, planes: np.ndarray | bool = True) -> Fit:
        """Fit one model."""
        return self.fit_all([stamp], [model], planes)[0]

    def serve(self, askers: Sequence[Generator[list[Model], list[Fit], T]]) -> list[T]:
        """Run one generator for each stamp, sending it the fits of the models that it yields. Returns their results.

        They take turns, so that one call of the kernel serves them all, and leaves the interpreter to other threads.
        """
        results: dict[int, T] = {}
        answers: dict[int, Any] = dict.fromkeys(range(len(askers)))
        while answers:
            asked = {}
            for stamp, fits in answers.items():
                try:
                    asked[stamp] = askers[stamp].send(fits)
                except StopIteration as end:
                    results[stamp] = end.value
            stamps = [stamp for stamp, models in asked.items() for _ in models]
            fitted = iter(self.fit_all(stamps, [model for models in asked.values() for model in models]))
            answers = {stamp: [next(fitted) for _ in models] for stamp, models in asked.items()}
        return [results[stamp] for stamp in range(len(askers))]


def _layout(stamps: Iterable[int], models: Iterable[Sized]) -> np.ndarray:
    """Return each model's stamp, and where its components start and stop once they are all joined."""
    ends = itertools.pairwise(itertools.accumulate(map(len, models), initial=0))
    return np.array([(stamp, start, stop) for stamp, (start, stop) in zip(stamps, ends, strict=True)])
