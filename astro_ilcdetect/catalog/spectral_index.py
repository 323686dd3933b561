"""Fitting power laws to a source's fluxes, whose errors are correlated."""

from collections.abc import Callable

import numpy as np

from ..physics.units import Brightness

_STEEPEST = 8.0  # the index, and its error, beyond which a power law says nothing
_DETECTED = 2.0  # the significance below which a spectrum has no slope to measure
#: The step, and the number of steps to each side, of grids that close in on the index. Unlike a
#: descent, they cannot stall.
_GRIDS = (0.5, 16), (0.1, 5), (0.02, 5), (4e-3, 5), (8e-4, 5), (1.6e-4, 5), (3.2e-5, 5)
_DERIVATIVE_STEP = 1e-3
#: An index with a larger error than this is not used for a colour correction.
MEASURED_INDEX_ERROR = 1.0
#: Bands closer in frequency than this ratio give a slope that is mostly their calibration error.
_LEAST_BASELINE = 1.15


def whitened(values: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return values with unit, independent errors, and the matrices that made them so.

    ``values`` is (n, Nf) and ``covariance`` (n, Nf, Nf). A band that is NaN gets no weight.
    """
    variance = np.einsum("nbb->nb", covariance)
    known = np.isfinite(values) & (variance > 0)
    scale = np.where(known, 1 / np.sqrt(np.where(known, variance, 1.0)), 0.0)
    correlation = np.nan_to_num(covariance) * scale[:, None] * scale[..., None]
    eigenvalues, vectors = np.linalg.eigh(correlation + np.eye(values.shape[1]) * ~known[..., None])
    decorrelate = (vectors / np.sqrt(np.maximum(eigenvalues, 1e-14))[:, None]).swapaxes(1, 2)
    whitener = decorrelate * scale[:, None]
    return np.einsum("nab,nb->na", whitener, np.where(known, values, 0.0)), whitener


def with_calibration_error(
    flux: np.ndarray, covariance: np.ndarray, fractions: np.ndarray
) -> np.ndarray:
    """Add each band's independent, fractional calibration error to the covariance of its fluxes."""
    variance = np.nan_to_num(flux * fractions) ** 2
    return covariance + variance[..., None] * np.eye(len(fractions))


def fit_power_law(
    hertz: np.ndarray,
    flux: np.ndarray,
    covariance: np.ndarray,
    brightness: Brightness | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Fit S ∝ ν^α to the fluxes themselves, which may be negative.

    Parameters
    ----------
    hertz : numpy.ndarray
        (Nf,) frequencies.
    flux, covariance : numpy.ndarray
        (n, Nf) and (n, Nf, Nf), without colour corrections.
    brightness : Brightness, optional
        Holds the bandpasses, over which the model is averaged.

    Returns
    -------
    index, error : numpy.ndarray
        (n,), NaN where the index is unconstrained.
    """
    data, whitener = whitened(flux, covariance)
    log_frequency = np.log(hertz) - np.log(hertz).mean()

    def model(index: np.ndarray) -> np.ndarray:
        """Return (n, k, Nf) whitened spectra, for (n, k) indices."""
        spectra = np.exp(index[..., None] * log_frequency)
        if brightness is not None:
            spectra /= brightness.colour_correction(index[..., None], hertz)
        return spectra @ whitener.swapaxes(1, 2)

    with np.errstate(all="ignore"):
        index = _best_index(model, data)
        below, spectrum, above = np.moveaxis(
            model(index[:, None] + _DERIVATIVE_STEP * np.array([-1, 0, 1])), 1, 0
        )
        norm = np.sum(spectrum**2, axis=1)
        amplitude = np.sum(spectrum * data, axis=1) / norm
        # Only the part of the derivative that a change of amplitude cannot mimic fixes the index.
        derivative = (above - below) / (2 * _DERIVATIVE_STEP)
        derivative -= spectrum * (np.sum(derivative * spectrum, axis=1) / norm)[:, None]
        error = 1 / (np.abs(amplitude) * np.linalg.norm(derivative, axis=1))
        significance = np.abs(amplitude) * np.sqrt(norm)
    constrained = (np.abs(index) < _STEEPEST) & (error < _STEEPEST) & (significance > _DETECTED)
    return np.where(constrained, index, np.nan), np.where(constrained, error, np.nan)


def _best_index(model: Callable[[np.ndarray], np.ndarray], data: np.ndarray) -> np.ndarray:
    index = np.zeros(len(data))
    for step, half in _GRIDS:
        trials = index[:, None] + step * np.arange(-half, half + 1)
        spectra = model(trials)
        delta_chi2 = np.einsum("nkb,nb->nk", spectra, data) ** 2 / np.sum(spectra**2, axis=2)
        index = trials[np.arange(len(data)), np.argmax(np.nan_to_num(delta_chi2), axis=1)]
    return index


def correction_indices(
    hertz: np.ndarray, flux: np.ndarray, covariance: np.ndarray, brightness: Brightness
) -> np.ndarray:
    """Return the (n, Nf) spectral indices for which fluxes are to be colour-corrected.

    A spectrum may curve, as dust's does near its peak, so each band takes the slope between its
    neighbours in frequency. Where that is not measured it takes the slope of all the bands, and
    failing that the reference index. The arguments are as for `fit_power_law`.
    """

    def measured_index(bands: np.ndarray) -> np.ndarray:
        if hertz[bands].max() < _LEAST_BASELINE * hertz[bands].min():
            return np.full(len(flux), np.nan)
        index, error = fit_power_law(
            hertz[bands],
            flux[:, bands],
            covariance[:, bands][:, :, bands],
            brightness.select(bands.tolist()),
        )
        return np.where(error < MEASURED_INDEX_ERROR, index, np.nan)

    overall = np.nan_to_num(measured_index(np.arange(len(hertz))), nan=brightness.reference_index)
    indices = np.empty(flux.shape)
    for band, own in enumerate(hertz):
        lower = hertz[hertz <= own / _LEAST_BASELINE].max(initial=0) or own
        higher = hertz[hertz >= own * _LEAST_BASELINE].min(initial=np.inf)
        neighbours = (hertz >= lower) & (hertz <= (higher if higher < np.inf else own))
        local = measured_index(np.flatnonzero(neighbours))
        indices[:, band] = np.where(np.isfinite(local), local, overall)
    return indices
