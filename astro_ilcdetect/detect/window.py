"""The filter of Vio et al. (2013): the PSF and a polynomial, fitted in a sliding window."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._kernels.covariance import inverses
from .._kernels.window_fits import fit_windows
from ..noise.gaps import Trend
from ..physics.beams import Beam
from ..pieces import cut, spans

#: A window is not used if its missing pixels raise the noise by more than this.
_MOST_NOISE_GAIN = 4.0
_STRIP = 2**21  # products of two bands that are held at once
_DUPLICATE = 1e-9  # a combination with this little of its parts' scatter is a difference of copies


def default_window(psf: Beam) -> tuple[int, int]:
    """Return the (ny, nx) window that spans ±3 PSF sigmas."""
    nx, ny = (2 * max(round(3 * float(np.sqrt(v))), 2) + 1 for v in np.diag(psf.covariance))
    return ny, nx


def n_polynomials(degree: int) -> int:
    """Return how many terms a polynomial in x and y has."""
    return (degree + 1) * (degree + 2) // 2


class WindowFits(NamedTuple):
    """The fits of the windows centred on some rows of pixels. NaN where a window is not used."""

    rows: slice
    amplitudes: np.ndarray  #: b, (ny, nx, band)
    scatter: np.ndarray  #: R, (ny, nx, band, band)
    gain: np.ndarray  #: (ny, nx): the noise of b, over that in a whole window


class Window:
    """One PSF, window and degree.

    Attributes
    ----------
    kernel : numpy.ndarray
        k: a whole window's amplitude is the sum of this times its pixels.
    """

    def __init__(self, psf: Beam, shape: tuple[int, int], degree: int) -> None:
        self.shape = shape
        self.degree = degree
        along_y, along_x = (
            np.linalg.qr(np.vander(np.linspace(-1, 1, length), degree + 1, increasing=True))[0].T
            for length in shape
        )
        self._polynomials = [
            (along_y[j], along_x[i]) for j in range(degree + 1) for i in range(degree + 1 - j)
        ]
        y, x = np.indices(shape) - (np.array(shape) // 2)[:, None, None]
        source = psf(x.astype(float), y.astype(float))
        terms = [np.outer(*factors) for factors in self._polynomials]
        beyond_background = source - sum(term * np.sum(term * source) for term in terms)
        self._norm = float(np.linalg.norm(beyond_background))
        self._basis = np.stack([*terms, beyond_background / self._norm], axis=-1)
        self.kernel = beyond_background / self._norm**2

    @cached_property
    def _source_factors(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The last term of the basis as a sum of outer products, which are quick to apply."""
        left, sizes, right = np.linalg.svd(self._basis[..., -1])
        rank = np.count_nonzero(sizes > 1e-11)
        return [(left[:, term] * sizes[term], right[term]) for term in range(rank)]

    def slide(self, bands: np.ndarray, valid: np.ndarray) -> Iterator[WindowFits]:
        """Fit every window of (band, ny, nx) maps on its valid pixels, in strips of rows."""
        # The sums of products nearly cancel, so a polynomial that changes no fit comes off first.
        trend = Trend(valid, self.degree)
        level = np.array([np.where(valid, band - trend.fitted_to(band), 0) for band in bands])
        ny, nx = valid.shape
        half_y, half_x = (length // 2 for length in self.shape)
        for rows in spans(ny, max(_STRIP // (nx * len(bands) ** 2), 4 * half_y)):
            box = slice(rows.start - half_y, rows.stop + half_y), slice(-half_x, nx + half_x)
            around = np.array([cut(band, box) for band in level])
            moments, products = self._sums(around)
            gain = fit_windows(
                moments, products, np.ascontiguousarray(cut(valid, box)), self._basis
            )
            is_used = gain < _MOST_NOISE_GAIN
            amplitudes = np.where(is_used[..., None], moments[..., -1] / self._norm, np.nan)
            yield WindowFits(rows, amplitudes, products, np.where(is_used, gain, np.nan))

    def _sums(self, bands: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moments = [[_correlate(band, *factors) for factors in self._polynomials] for band in bands]
        for band, own in zip(bands, moments, strict=True):
            own.append(
                np.sum([_correlate(band, *factors) for factors in self._source_factors], axis=0)
            )
        products = np.empty((*moments[0][0].shape, len(bands), len(bands)))
        ones = [np.ones(length) for length in self.shape]
        for a, b in zip(*np.tril_indices(len(bands)), strict=True):
            products[..., a, b] = products[..., b, a] = _correlate(bands[a] * bands[b], *ones)
        return np.ascontiguousarray(np.transpose(moments, (2, 3, 0, 1))), products


def _correlate(image: np.ndarray, along_y: np.ndarray, along_x: np.ndarray) -> np.ndarray:
    """Return the sums over the windows that lie wholly within an image."""
    half_y, half_x = len(along_y) // 2, len(along_x) // 2
    columns = ndimage.correlate1d(image, along_y, axis=0)[half_y:-half_y]
    return ndimage.correlate1d(columns, along_x, axis=1)[:, half_x:-half_x]


def ilc_weights(scatter: np.ndarray, spectrum: np.ndarray | None) -> np.ndarray:
    """Return the w that minimises wᵀRw, for (..., band, band) R.

    With a spectrum s the constraint is sᵀw = 1, and w = R⁻¹s / sᵀR⁻¹s. Without one it is wᵀw = 1,
    and w is R's least eigenvector.
    """
    n_bands = scatter.shape[-1]
    variances = np.maximum(np.einsum("...bb->...b", scatter), 0)
    variances = variances + 1e-20 * variances.max(axis=-1, keepdims=True) + 1e-200
    matrices = scatter + 1e-12 * variances[..., None] * np.eye(n_bands)
    if spectrum is not None:
        stacked = np.ascontiguousarray(matrices.reshape(-1, n_bands, n_bands))
        weights = inverses(stacked, 0.0).reshape(scatter.shape) @ spectrum
        return weights / (weights @ spectrum)[..., None]
    values, vectors = np.linalg.eigh(matrices)
    parts = np.einsum("...bk,...b->...k", vectors**2, variances)
    least = np.argmax(values > _DUPLICATE * parts, axis=-1)
    return np.take_along_axis(vectors, least[..., None, None], axis=-1)[..., 0]
