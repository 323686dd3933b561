"""Fitting spectra to a source's fluxes, whose errors are correlated."""

import numpy as np

_STEEPEST = 8.0  # the index, and its error, beyond which a power law says nothing
_DETECTED = 2.0  # the significance below which a spectrum has no slope to measure
#: The step, and the steps to each side, of grids that close in on the index. Unlike a descent, they cannot stall.
_GRIDS = (0.5, 16), (0.1, 5), (0.02, 5), (4e-3, 5), (8e-4, 5), (1.6e-4, 5), (3.2e-5, 5)


def whitened(values: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return values, and the matrices that give them unit, independent errors. A band that is NaN gets no weight."""
    variance = np.einsum("nbb->nb", covariance)
    known = np.isfinite(values) & (variance > 0)
    scale = np.where(known, 1 / np.sqrt(np.where(known, variance, 1.0)), 0.0)
    correlation = np.nan_to_num(covariance) * scale[:, None] * scale[..., None]
    spectrum, vectors = np.linalg.eigh(correlation + np.eye(values.shape[1]) * ~known[..., None])
    whitener = (vectors / np.sqrt(np.maximum(spectrum, 1e-14))[:, None]).swapaxes(1, 2) * scale[
        :, None
    ]
    return np.einsum("nab,nb->na", whitener, np.where(known, values, 0.0)), whitener


def fit_power_law(
    hertz: np.ndarray, flux: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit S ∝ ν^α to the fluxes themselves, which may be negative. Returns α and its error, NaN if unconstrained."""
    data, whitener = whitened(flux, covariance)
    logs, rows = np.log(hertz) - np.log(hertz).mean(), np.arange(len(flux))

    def model(alpha: np.ndarray) -> np.ndarray:
        return np.exp(alpha[..., None] * logs) @ whitener.swapaxes(1, 2)

    with np.errstate(all="ignore"):
        alpha = np.zeros(len(flux))
        for step, half in _GRIDS:
            trials = alpha[:, None] + step * np.arange(-half, half + 1)
            shapes = model(trials)
            fit = np.einsum("nkb,nb->nk", shapes, data) ** 2 / np.einsum(
                "nkb,nkb->nk", shapes, shapes
            )
            alpha = trials[rows, np.argmax(np.nan_to_num(fit), axis=1)]
        shape = model(alpha[:, None])[:, 0]
        slope = np.einsum("nab,nb->na", whitener, np.exp(alpha[:, None] * logs) * logs)
        power = np.sum(shape**2, axis=1)
        slope -= shape * (np.sum(slope * shape, axis=1) / power)[:, None]
        amplitude = np.sum(shape * data, axis=1) / power
        error = 1 / (np.abs(amplitude) * np.linalg.norm(slope, axis=1))
    sound = (
        (np.abs(alpha) < _STEEPEST)
        & (error < _STEEPEST)
        & (np.abs(amplitude) * np.sqrt(power) > _DETECTED)
    )
    return np.where(sound, alpha, np.nan), np.where(sound, error, np.nan)
