"""The significance of a source at every sample of a map, and its peaks."""

import numpy as np

from .compiling import inner, kernel
from .covariance import cholesky, invert_lower


@kernel
def significance_map(
    filtered: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    fisher: np.ndarray,
    spectra: np.ndarray,
    free_cost: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the greatest gain in χ² that a source would give at each sample, and a typical gain.

    ``filtered`` is b, (band, ny, nx). ``fisher`` is F, (cy, cx, band, band), on the cells that
    ``rows`` and ``columns`` name. A spectrum s gains (sᵀb)² / sᵀFs. A source of any spectrum gains
    bᵀF⁻¹b, less ``free_cost``. The typical gain is the mean over the spectra, or over the bands.
    """
    n_bands, ny, nx = filtered.shape
    best = np.empty((ny, nx), np.float32)
    typical = np.zeros((ny, nx), np.float32)
    weights = np.empty((n_bands + len(spectra), n_bands, nx), np.float32)
    significance = np.empty(nx, np.float32)
    for y in range(ny):
        if y == 0 or rows[y] != rows[y - 1]:
            _unit_weights(fisher[rows[y]], columns, spectra, weights)
        best_row, typical_row = best[y], typical[y]
        best_row[:] = -free_cost
        for index in range(len(weights)):
            significance[:] = 0
            for band in range(n_bands):
                weight, values = weights[index, band], filtered[band, y]
                for x in range(nx):
                    significance[x] += weight[x] * values[x]
            if index < n_bands:
                for x in range(nx):
                    best_row[x] += significance[x] ** 2
            else:
                for x in range(nx):
                    best_row[x] = max(best_row[x], significance[x] ** 2)
            if index >= n_bands or not len(spectra):
                share = np.float32(1 / (len(spectra) or n_bands))
                for x in range(nx):
                    typical_row[x] += share * significance[x] ** 2
    return best, typical


@inner
def _unit_weights(
    fisher: np.ndarray, columns: np.ndarray, spectra: np.ndarray, out: np.ndarray
) -> None:
    """Write, along one row, the combinations of the bands' b that have unit variance.

    The first are independent, and their squares sum to bᵀF⁻¹b. The rest are s / √(sᵀFs).
    """
    n_bands = fisher.shape[1]
    root = np.empty((n_bands, n_bands))
    by_cell = np.empty((len(fisher), len(out), n_bands))
    for cell in range(len(fisher)):
        cholesky(fisher[cell], root)
        invert_lower(root, by_cell[cell, :n_bands])
        for s in range(len(spectra)):
            information = 1e-30
            for a in range(n_bands):
                for b in range(n_bands):
                    information += spectra[s, a] * fisher[cell, a, b] * spectra[s, b]
            for band in range(n_bands):
                by_cell[cell, n_bands + s, band] = spectra[s, band] / np.sqrt(information)
    for index in range(len(out)):
        for band in range(n_bands):
            for x in range(len(columns)):
                out[index, band, x] = by_cell[columns[x], index, band]


@kernel
def local_maxima(image: np.ndarray, least: float) -> np.ndarray:
    """Return (n, 3): the column, row and height of each peak, from a Gaussian through 3 samples.

    A peak is taken only if its highest sample is above ``least``, which must be positive.
    """
    found = []
    for y in range(1, image.shape[0] - 1):
        for x in range(1, image.shape[1] - 1):
            value = image[y, x]
            if not value > least:
                continue
            highest = value
            for row in range(y - 1, y + 2):
                highest = max(highest, image[row, x - 1], image[row, x], image[row, x + 1])
            if value < highest:
                continue
            dx, rise_x = _vertex(image[y, x - 1] / value, image[y, x + 1] / value)
            dy, rise_y = _vertex(image[y - 1, x] / value, image[y + 1, x] / value)
            found.append((x + dx, y + dy, value * rise_x * rise_y))
    peaks = np.empty((len(found), 3))
    for n in range(len(found)):
        peaks[n, 0], peaks[n, 1], peaks[n, 2] = found[n]
    return peaks


@inner
def _vertex(before: float, after: float) -> tuple[float, float]:
    """Return the offset and height of a peak of 1, given its neighbours on either side."""
    log_before = np.log(max(before, 0.05))
    log_after = np.log(max(after, 0.05))
    offset = (log_before - log_after) / (2 * (log_before + log_after) - 1e-12)
    return offset, np.exp((log_after - log_before) * offset / 4)
