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
    n_spectra = len(spectra)
    out = np.empty((ny, nx), np.float32)
    typical = np.empty((ny, nx), np.float32)
    root = np.empty((n_bands, n_bands))
    inverse = np.empty((n_bands, n_bands))
    whiteners = np.empty((fisher.shape[1], n_bands, n_bands), np.float32)
    norms = np.empty((fisher.shape[1], n_spectra), np.float32)
    for y in range(ny):
        if y == 0 or rows[y] != rows[y - 1]:
            for cell in range(fisher.shape[1]):
                matrix = fisher[rows[y], cell]
                cholesky(matrix, root)
                invert_lower(root, inverse)
                for a in range(n_bands):
                    for b in range(n_bands):
                        whiteners[cell, a, b] = inverse[a, b]
                for s in range(n_spectra):
                    information = 1e-30
                    for a in range(n_bands):
                        for b in range(n_bands):
                            information += spectra[s, a] * matrix[a, b] * spectra[s, b]
                    norms[cell, s] = 1 / information
        for x in range(nx):
            cell = columns[x]
            free = 0.0
            for a in range(n_bands):
                total = 0.0
                for b in range(a + 1):
                    total += whiteners[cell, a, b] * filtered[b, y, x]
                free += total**2
            best = free - free_cost
            mean = 0.0 if n_spectra else free / n_bands
            for s in range(n_spectra):
                total = 0.0
                for b in range(n_bands):
                    total += spectra[s, b] * filtered[b, y, x]
                best = max(best, total**2 * norms[cell, s])
                mean += total**2 * norms[cell, s] / n_spectra
            out[y, x] = best
            typical[y, x] = mean
    return out, typical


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
