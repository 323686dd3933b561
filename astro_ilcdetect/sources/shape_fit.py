"""Fitting a few neighbouring sources, points or Gaussians, to one stamp."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..compiled.elimination import invert
from ..compiled.shape_fit import Problem, filtered_powers, information, linearise, minimise
from ..estimation.noise import TINY
from ..estimation.power import FLAT, StampNoise
from ..filtering.resolved import as_matrix, principal_variances

#: The columns of a component's parameters. Positions count from the stamp's centre.
POSITION, SHAPE, TOTALS = slice(0, 2), slice(2, 5), slice(5, None)

_WINGS = 2.5  # sigmas of a source that must lie where the taper is flat
# The mean and spread of the k⁴ term among sources: it is 0 for a Gaussian and 0.08 for an exponential disc.
_USUAL_KURTOSIS, _KURTOSIS = 0.03, 0.05
_NARROWEST = -0.5  # times the narrowest PSF's variance
# A stamp holds only about fifteen independent values of the noise at a source's own scale, so chance alone often
# takes their variance this far above the true one.
_CHANCE_EXCESS = 1.5


def side_needed(parameters: np.ndarray, psf_variance: float) -> float:
    """Return the side of the stamp that some components need, given the variance of the widest PSF."""
    widths = np.sqrt(psf_variance + np.maximum(principal_variances(parameters[:, SHAPE])[1], 0))
    return 2 / FLAT * float(np.max(np.abs(parameters[:, POSITION]).max(axis=1) + _WINGS * widths))


def _inverse(curvature: np.ndarray) -> np.ndarray:
    lifted = np.array(curvature, order="C")
    lifted.flat[:: len(lifted) + 1] *= 1 + 1e-12  # so that a degenerate fit gives large errors, not NaN
    return invert(lifted)


@dataclass(frozen=True)
class Fit:
    """A model of a stamp, at its best."""

    parameters: np.ndarray  #: (component, parameter)
    free: np.ndarray  #: which of them were fitted
    chi2: float  #: where the noise's level is 1
    left: np.ndarray  #: (whitened plane, mode): the data less the model
    level: float  #: the map's, unless what the fit leaves, filtered for its model, shows more
    unit: float  #: the change of χ² that noise gives one parameter of a shape, on average
    jacobian: np.ndarray  #: (free parameter, whitened plane, mode)
    noise: np.ndarray  #: `StampNoise.covariance`

    @property
    def shaped(self) -> np.ndarray:
        """Which components have a shape."""
        return self.free[:, 2]

    @cached_property
    def _information(self) -> tuple[np.ndarray, np.ndarray]:
        """The curvature of χ² / 2, and the covariance of its gradient. They differ where the weights are levelled."""
        return information(self.jacobian, self.noise)

    @cached_property
    def inverse_curvature(self) -> np.ndarray:
        """(free parameter, free parameter)."""
        return _inverse(self._information[0])

    @cached_property
    def covariances(self) -> np.ndarray:
        """(component, parameter, parameter), with zeros for those that are fixed."""
        return self.covariances_of(self.free)

    def covariances_of(self, varied: np.ndarray) -> np.ndarray:
        """Return `covariances` as if only some parameters were unknown."""
        varied = varied & self.free
        chosen = varied[self.free]
        curvature, scatter = (matrix[chosen][:, chosen] for matrix in self._information)
        inverse = np.zeros((*varied.shape, len(curvature)))
        inverse[varied] = _inverse(curvature)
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
        left = np.einsum("mpq,mq->pm", noise.whitener, modes, order="C")
        #: The χ² of what is subtracted now.
        self.chi2 = float(np.vdot(left, left).real)
        #: The greatest variance that a shape may have. It is large enough to show that a larger stamp is needed.
        self.widest = (1.5 * reach / _WINGS) ** 2
        problem = Problem(
            noise.side, noise.cycles, noise.response, left, reach, (_NARROWEST * least_variance, self.widest)
        )
        data, nothing = np.empty_like(left), np.zeros(taken.shape, bool)
        put_back = np.column_stack([taken[:, : TOTALS.start], -taken[:, TOTALS]])
        linearise(problem, put_back, nothing, data, np.empty((0, *left.shape), complex))
        self._problem = problem._replace(data=data)

    def fit(self, start: np.ndarray, shaped: np.ndarray, planes: np.ndarray | bool = True) -> Fit:
        """Fit components, of which some have a shape. Each may be confined to some ``planes``."""
        free, start = np.ones(start.shape, bool), np.array(start, order="C")
        free[:, SHAPE], free[:, TOTALS] = shaped[:, None], planes
        start[~free] = 0.0
        parameters, chi2, left, jacobian = minimise(self._problem, start, free)
        excess, kept = filtered_powers(self._problem, left, self._noise.covariance)
        overall = chi2 / self._noise.expected_chi2
        level = max(self._level, max(excess, overall) / (self._share * _CHANCE_EXCESS + TINY))
        return Fit(parameters, free, chi2, left, level, level * kept + TINY, jacobian, self._noise.covariance)

    def wings(self, fit: Fit, component: int) -> tuple[float, float]:
        """Return the share of its flux that a Gaussian misses, and the variance of that.

        A galaxy has a core and wings that a Gaussian lacks: to first order, a term in k⁴ in its transform. That term
        is fitted to what is left, and moves the flux as it would have in a joint fit.
        """
        waves = 2 * np.pi / self._problem.side * self._problem.cycles
        form = np.sum(waves * (as_matrix(fit.parameters[component, SHAPE]) @ waves), axis=0)
        totals = np.zeros(fit.parameters.shape)
        totals[component, TOTALS] = fit.parameters[component, TOTALS]
        totals, rows = totals[fit.free], fit.jacobian.reshape(len(fit.jacobian), -1).view(float)
        model = (totals @ rows).view(complex).reshape(fit.left.shape)
        term = (model * form**2).ravel().view(float)

        overlap = rows @ term
        absorbed = fit.inverse_curvature @ overlap
        variance = 1 / (max(term @ term - overlap @ absorbed, 0) / fit.level + _KURTOSIS**-2)
        kurtosis = variance * (term @ fit.left.ravel().view(float) / fit.level + _USUAL_KURTOSIS / _KURTOSIS**2)
        of_model = rows @ model.ravel().view(float) * (totals != 0)
        lever = -(of_model @ absorbed) / (of_model @ totals + TINY)
        return float(lever * kurtosis), float(lever**2 * variance)
