"""Fitting a few neighbouring sources, points or Gaussians, to one stamp."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..compiled.elimination import solve_systems
from ..compiled.shape_fit import minimise
from ..compiled.shape_model import Modes, normal_equations
from ..estimation.noise import TINY
from ..estimation.power import FLAT, StampNoise
from .components import SHAPE, TOTALS, Model, as_model, as_parameters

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


class Stamp:
    """The pixels around a group, with the group's own sources put back.

    They are put back in the transform, which ignores the mask and aliasing. What that gets wrong is a share of the
    *change* in the model, so it vanishes as fit and subtraction are repeated.

    Parameters
    ----------
    noise : StampNoise
        For this size of stamp.
    modes, share
        What its ``cut`` gave.
    level : float
        What its ``level`` gives here.
    taken : numpy.ndarray
        The parameters of the components that are now subtracted.
    least_variance : float
        That of the narrowest PSF.
    """

    def __init__(
        self, noise: StampNoise, modes: np.ndarray, share: float, level: float, taken: np.ndarray, least_variance: float
    ) -> None:
        self._noise, self._share, self._level = noise, share, level
        reach = FLAT / 2 * noise.side
        #: The χ² of what is subtracted now.
        self.chi2 = float(np.vdot(modes, modes))
        #: The greatest variance that a shape may have. It is large enough to show that a larger stamp is needed.
        self.widest = (1.5 * reach / _WINGS) ** 2
        self._limits = reach, _NARROWEST * least_variance, self.widest
        put_back = taken.copy()
        put_back[:, TOTALS] *= -1
        self._data = minimise(noise.modes, modes, self._limits, put_back, np.zeros(taken.shape, bool))[0]

    def fit(self, model: Model, planes: np.ndarray | None = None) -> Fit:
        """Fit a model, starting from its present values. Each component may be confined to some ``planes``."""
        modes, parameters = self._noise.modes, as_parameters(model)
        free = np.array([[True, True, *[one.has_shape] * 3, *[True] * len(one.totals)] for one in model])
        if planes is not None:
            free[:, TOTALS] = planes
        parameters *= free
        _, chi2, (excess, kept) = minimise(modes, self._data, self._limits, parameters, free)
        overall = chi2 / self._noise.expected_chi2
        level = max(self._level, max(excess, overall) / (self._share * _CHANCE_EXCESS + TINY))
        model = as_model(parameters, free[:, SHAPE.start])
        return Fit(model, parameters, free, chi2, level, level * kept + TINY, modes, self._data)

    def wings(self, fit: Fit, component: int) -> tuple[float, float]:
        """Return the share of its flux that a Gaussian misses, and the variance of that.

        A galaxy has a core and wings that a Gaussian lacks: to first order, a term in k⁴ in its transform. That term
        is fitted to what is left, and moves the flux as it would have in a joint fit.
        """
        modes, count = self._noise.modes, np.count_nonzero(fit.free)
        form = -2 * fit.parameters[component, SHAPE] @ modes.levers[SHAPE]
        is_own = np.arange(len(fit.model))[:, None] == component
        # The term is one more lever. It is free for this component alone.
        parameters = np.hstack([fit.parameters[:, : TOTALS.start], 0.0 * is_own, fit.parameters[:, TOTALS]])
        free = np.hstack([fit.free[:, : TOTALS.start], is_own, fit.free[:, TOTALS]])
        with_term = modes._replace(levers=np.vstack([modes.levers, form**2]))
        curvature, _, gradient = normal_equations(with_term, self._data, parameters, free)
        term = np.count_nonzero(free[:component]) + np.count_nonzero(free[component, : TOTALS.start])
        others = np.arange(count + 1) != term

        overlap = curvature[term, others]
        absorbed = fit.inverse_curvature @ overlap
        variance = 1 / (max(curvature[term, term] - overlap @ absorbed, 0) / fit.level + _KURTOSIS**-2)
        kurtosis = variance * (gradient[term] / fit.level + _USUAL_KURTOSIS / _KURTOSIS**2)
        totals = np.zeros(fit.parameters.shape)
        totals[component, TOTALS] = fit.parameters[component, TOTALS]
        totals = totals[fit.free]
        of_model = curvature[others][:, others] @ totals * (totals != 0)
        lever = -(of_model @ absorbed) / (of_model @ totals + TINY)
        return float(lever * kurtosis), float(lever**2 * variance)
