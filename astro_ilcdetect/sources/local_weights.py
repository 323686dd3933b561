"""The covariance at a source, and the estimates of its amplitudes that follow from it."""

import numpy as np

from .._kernels import symmetric
from .._kernels.elimination import solve_systems
from ..estimation.detection import SUBTRACT, DetectionMaps
from ..estimation.noise import TINY
from ..filtering.residual import Residual

# A point's model keeps the assumed spectrum until it departs from it, or is itself significant, by about these.
_DISAGREES, _FAINT = 7.0, 8.0


class LocalWeights:
    """The covariance at some positions, and the estimators that follow from it.

    Attributes
    ----------
    covariance : numpy.ndarray
        (source, channel, channel).
    excess : numpy.ndarray
        The local error over that which it predicts.
    to_planes : numpy.ndarray
        (source, plane, channel): the least-variance amplitude of each plane, whatever the spectrum.
    """

    def __init__(self, residual: Residual, detection: DetectionMaps, xy: np.ndarray) -> None:
        self._residual, self._detection, self._xy = residual, detection, xy
        lattice, n_scales = residual.lattice, residual.filters.n_scales
        free, free_planes = residual.n_free, residual.basis.free
        self.covariance = symmetric.unpack(lattice.from_cells(detection.weights.covariance, xy))
        self.excess = detection.excess.at(xy)[0]
        self._free_covariance = self.covariance[:, :free, :free]

        to_channels = np.repeat(np.eye(len(residual.planes) - 1), n_scales, axis=0)
        self._to_channels = to_channels[:free]
        self.to_planes = np.tile(to_channels.T, (len(xy), 1, 1))
        if n_scales > 1:
            # The nulled components stay out of the free planes' estimates. Being compact and bright, they are
            # themselves best measured by the narrow kernel alone.
            self.to_planes *= np.arange(len(to_channels)) % n_scales == 0
            responses = to_channels[:free, :free_planes]
            weighted = solve_systems(self._free_covariance, responses).swapaxes(1, 2)
            self.to_planes[:, :free_planes, :free] = solve_systems(weighted @ responses, weighted)
        if detection.on_trial:  # then its correlations may be the source's own, and would null it
            self._free_covariance = self._free_covariance * np.eye(free)

    def sigma(self, weights: np.ndarray) -> np.ndarray:
        """Return the local error under any weights."""
        return self.excess * np.sqrt(
            np.abs(np.einsum("nc,ncd,nd->n", weights, self._free_covariance, weights))
        )

    def amplitudes(self, sources: np.ndarray) -> np.ndarray:
        """Return each plane's amplitude, with no spectrum assumed."""
        return np.einsum("npc,nc->np", self.to_planes, sources["channels"])

    def _matched(self, amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the best weights for sources with these amplitudes, and the significance that they give."""
        signal = amplitudes @ self._to_channels.T
        weights = solve_systems(self._free_covariance, signal[..., None])[..., 0]
        significance = np.sqrt(np.abs(np.sum(weights * signal, axis=1)))
        return weights, significance / np.maximum(self.excess, 1.0)

    def for_fitting(self, points: np.ndarray, free_spectrum: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrices that give a model's amplitudes from channels, and unit-noise weights to locate it."""
        residual, amplitudes = self._residual, self.amplitudes(points)
        to_planes = self.to_planes.copy()
        if residual.filters.windowed:
            pull = np.where(
                points["bright"][:, None], self._matched(amplitudes)[0], points["vector"]
            )
            error = np.where(points["bright"], self.sigma(pull), points["error"])
        else:
            # A faint source's own amplitudes are mostly background, which the scales see differently.
            assumed = residual.responses[points["spectrum"], :: residual.filters.n_scales]
            departure = amplitudes.copy()
            departure[:, : residual.basis.free] -= points["a"][:, None] * assumed
            kept = self._share_of_assumed(points, departure)[:, None]
            pull = self._matched(amplitudes - kept * departure)[0]
            error = self.sigma(pull)
            if not free_spectrum:
                own = to_planes[:, : residual.basis.free, : residual.n_free]
                own += kept[..., None] * (assumed[..., None] * points["vector"][:, None] - own)
        with np.errstate(all="ignore"):
            return to_planes, pull / error[:, None]

    def _share_of_assumed(self, points: np.ndarray, departure: np.ndarray) -> np.ndarray:
        """Return 1 for a faint point that agrees with the assumed spectrum, falling smoothly to 0 for any other."""
        if self._detection.on_trial:
            return np.zeros(len(points))
        disagreement = self._matched(departure)[1] / _DISAGREES
        brightness = np.abs(points["a"] / points["error"]) / _FAINT
        return np.maximum(np.maximum(disagreement, brightness), 1.0) ** -4

    def assess(self, sources: np.ndarray) -> None:
        """Set the amplitude, its weights and its error from the channels."""
        residual, detection, lattice = self._residual, self._detection, self._residual.lattice
        channels, rows = sources["channels"][:, : residual.n_free], np.arange(len(sources))
        bank = detection.weights.vectors  # a signless one has only one member
        vectors = lattice.from_cells(bank.reshape(-1, *lattice.cells), self._xy, residual.signless)
        vectors = vectors.reshape(len(rows), *bank.shape[:2]).swapaxes(0, 1)
        errors = detection.error.at(self._xy)
        significances = np.einsum("knc,nc->kn", vectors, channels) / errors
        best = best_spectrum(significances)
        vector, error = vectors[best, rows], errors[best, rows]

        free = self._matched(self.amplitudes(sources))[1]
        bright = (free > detection.bright) | detection.on_trial
        if residual.signless:
            vector = np.where(bright[:, None], self._own_direction(channels), vector)
            vector *= np.where(np.sum(vector * channels, axis=1) < 0, -1.0, 1.0)[:, None]
            error = np.where(bright, self.sigma(vector), error)
        sources["spectrum"], sources["vector"], sources["bright"] = best, vector, bright
        sources["a"], sources["error"] = np.sum(vector * channels, axis=1), error
        as_score = np.where(bright, free, free * SUBTRACT / detection.bright)
        sources["strength"] = np.maximum(np.abs(significances[best, rows]), as_score)

    def _own_direction(self, channels: np.ndarray) -> np.ndarray:
        """Return the unit weights that suit each source's own spectrum."""
        scatter = symmetric.unpack(
            self._residual.lattice.from_cells(self._detection.weights.minimised, self._xy)
        )
        along = solve_systems(scatter, channels[..., None])[..., 0]
        with np.errstate(all="ignore"):
            return along / np.linalg.norm(along, axis=1, keepdims=True)


def best_spectrum(significances: np.ndarray) -> np.ndarray:
    """Choose from (spectrum, source) significances: the highest, unless the source is clearly a dip."""
    is_dip = -significances.min(axis=0) > np.maximum(significances.max(axis=0), SUBTRACT)
    return np.where(is_dip, significances.argmin(axis=0), significances.argmax(axis=0))


def fit_spectra(
    values: np.ndarray, covariance: np.ndarray, spectra: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Fit each of a bank to (source, plane) values. Returns the best one's amplitude, its error, and which it is."""
    weights = solve_systems(covariance, spectra.T)
    information = np.abs(np.einsum("npk,kp->kn", weights, spectra)) + TINY
    significances = np.einsum("npk,np->kn", weights, values) / np.sqrt(information)
    best, rows = best_spectrum(significances), np.arange(len(values))
    error = 1 / np.sqrt(information[best, rows])
    return significances[best, rows] * error, error, best
