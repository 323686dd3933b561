"""Fitting a few neighbouring sources, points or Gaussians, to their stamp."""

from typing import NamedTuple

import numpy as np

from .._kernels.elimination import solve_systems
from .._kernels.shape_fit import minimise
from .._kernels.shape_model import normal_equations, subtract_models
from ..estimation.noise import TINY
from ..estimation.power import FLAT, StampNoise
from ..physics.ellipses import principal_variances
from .components import POSITION, SHAPE, TOTALS, free_parameters

_WINGS = 2.5  # sigmas of a source that must lie where the taper is flat
_NARROWEST = -0.5  # times the narrowest PSF's variance
# A stamp holds only about fifteen independent values of the noise at a source's own scale, so chance alone often
# takes their variance this far above the true one.
_CHANCE_EXCESS = 1.5
_LIFT = 1 + 1e-12  # of a diagonal, so that a degenerate fit gives large errors, not NaN


def side_needed(models: np.ndarray, psf_variance: float) -> np.ndarray:
    """Return the side of the stamp that each model needs, given the variance of the widest PSF."""
    parameters = models["parameters"]
    widths = np.sqrt(psf_variance + np.maximum(principal_variances(parameters[..., SHAPE])[1], 0))
    reaches = np.abs(parameters[..., POSITION]).max(axis=2) + _WINGS * widths
    return 2 / FLAT * reaches.max(axis=1)


class Information(NamedTuple):
    """What the data say of some fits' parameters. Those run slot by slot, and are zero unless they were fitted.

    Last comes one that was not: the *kurtosis* of one component, which multiplies a term in k⁴ in its transform.
    """

    curvature: np.ndarray  #: (fit, parameter, parameter), of χ² / 2
    scatter: (
        np.ndarray
    )  #: the covariance of its gradient. The two differ where the weights are levelled.
    gradient: np.ndarray  #: (fit, parameter)
    level: np.ndarray  #: of each fit's noise

    def inverse_curvature(self, varied: np.ndarray) -> np.ndarray:
        """Invert the curvature as if only some of (fit, slot, parameter) were unknown. The others get zeros."""
        varied = varied.reshape(len(varied), -1)
        both, diagonal = varied[:, None] & varied[..., None], np.arange(varied.shape[1])
        lifted = np.where(both, self.curvature[:, :-1, :-1], 0.0)
        lifted[:, diagonal, diagonal] = np.where(varied, _LIFT * lifted[:, diagonal, diagonal], 1.0)
        return np.where(both, solve_systems(lifted, np.eye(len(diagonal))), 0.0)

    def covariances(self, varied: np.ndarray) -> np.ndarray:
        """Return (fit, slot, parameter, parameter), as if only some of (fit, slot, parameter) were unknown."""
        inverse = self.inverse_curvature(varied)
        by_slot, scattered = (
            one.reshape(*varied.shape, -1) for one in (inverse, inverse @ self.scatter[:, :-1, :-1])
        )
        return self.level[:, None, None, None] * scattered @ by_slot.swapaxes(2, 3)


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
    taken : numpy.ndarray
        For each, the model that is now subtracted.
    least_variance : float
        That of the narrowest PSF.
    """

    def __init__(
        self, noise: StampNoise, centres: np.ndarray, taken: np.ndarray, least_variance: float
    ) -> None:
        self.noise = noise
        self._data, self._shares = noise.cut(centres)
        #: The map's noise at each, as `StampNoise.level` gives it.
        self.levels = noise.level(centres)
        #: The share of each that has data.
        self.seen = self._shares / noise.whole_share
        #: The χ² of what is subtracted now.
        self.chi2 = np.einsum("sapm,sapm->s", self._data, self._data)
        reach = FLAT / 2 * noise.side
        #: The greatest variance that a shape may have. It is large enough to show that a larger stamp is needed.
        self.widest = (1.5 * reach / _WINGS) ** 2
        self._limits = reach, _NARROWEST * least_variance, self.widest

        layout, put_back = _layout(taken), taken["parameters"][taken["present"]]
        put_back[:, TOTALS] *= -1
        noise.spread(
            lambda some: subtract_models(noise.modes, self._data, layout[some], put_back),
            len(taken),
        )

    def fit(
        self, models: np.ndarray, free: np.ndarray | None = None, ceilings: np.ndarray | None = None
    ) -> np.ndarray:
        """Fit some models from their present values. What is not ``free`` is held at zero.

        A fit is given up once its χ² will clearly stay above its ceiling.
        """
        noise, layout, present = self.noise, _layout(models), models["present"]
        free = (free_parameters(models) if free is None else free)[present]
        parameters, scores = models["parameters"][present] * free, np.empty((len(models), 3))
        ceilings = np.full(len(models), np.inf) if ceilings is None else ceilings

        def fit_some(some: slice) -> None:
            scores[some] = minimise(
                noise.modes,
                self._data,
                self._limits,
                layout[some],
                parameters,
                free,
                ceilings[some],
            )

        noise.spread(fit_some, len(models))
        (chi2, excess, kept), stamp = scores.T, models["stamp"]
        shown = np.maximum(excess, chi2 / noise.expected_chi2) / (
            self._shares[stamp] * _CHANCE_EXCESS + TINY
        )

        fits = models.copy()
        fits["parameters"][present], fits["chi2"] = parameters, chi2
        fits["level"] = np.fmax(self.levels[stamp], shown)
        fits["unit"] = fits["level"] * kept + TINY
        return fits

    def covariances(self, fits: np.ndarray) -> np.ndarray:
        """Return (fit, slot, parameter, parameter), with zeros for those that were not fitted."""
        free = free_parameters(fits)
        covariances = np.empty((*free.shape, free.shape[2]))

        def measure(some: slice) -> None:
            covariances[some] = self.information(fits[some]).covariances(free[some])

        self.noise.spread(measure, len(fits))
        return covariances

    def information(self, fits: np.ndarray, kurtosis_of: np.ndarray | None = None) -> Information:
        """Return what the data say of some fits; and of the kurtosis of one slot of each, if any is given."""
        modes, parameters, free = self.noise.modes, fits["parameters"], free_parameters(fits)
        size, levers = free[0].size, np.repeat(modes.levers[None], len(fits), axis=0)
        rows = np.where(free, np.arange(size).reshape(free.shape[1:]), -1)
        if (
            kurtosis_of is not None
        ):  # it has one more lever, and a parameter for that, which is zero
            own = np.arange(len(fits)), kurtosis_of
            form = -2 * parameters[own][:, None, SHAPE] @ modes.levers[SHAPE]
            levers = np.hstack([levers, form**2])
            parameters, rows = (
                np.insert(parameters, TOTALS.start, 0, 2),
                np.insert(rows, TOTALS.start, -1, 2),
            )
            rows[*own, TOTALS.start] = size

        matrices, gradients = (
            np.zeros((len(fits), 2, size + 1, size + 1)),
            np.zeros((len(fits), size + 1)),
        )
        present = fits["present"]
        normal_equations(
            modes,
            self._data,
            _layout(fits),
            parameters[present],
            rows[present],
            levers,
            matrices,
            gradients,
        )
        return Information(matrices[:, 0], matrices[:, 1], gradients, fits["level"])


def _layout(models: np.ndarray) -> np.ndarray:
    """Return each model's stamp, and where its components start and stop once they are all joined."""
    counts = models["present"].sum(axis=1)
    stops = np.cumsum(counts)
    return np.column_stack([models["stamp"], stops - counts, stops])
