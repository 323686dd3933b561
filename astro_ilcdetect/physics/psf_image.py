"""An image of a PSF, as a smooth function of the offset from its peak."""

from functools import cached_property

import numpy as np
import scipy  # its optimize is slow to import, and so is loaded when first used
from scipy import ndimage

_SPLINE_ORDER = 5
_PADDING = 8  # pixels of zeros, over which the spline settles beyond the image
_MAIN_LOBE = 3.5  # sigmas of the best-fitting Gaussian, which hold 99.8 % of it
_FIT_STEPS = 30


class PsfImage:
    """A PSF image, centred on its peak and scaled to 1 there.

    Parameters
    ----------
    image : numpy.ndarray
        (ny, nx), of any normalisation. The peak may lie anywhere, also between pixels.
    total : float, optional
        What the image would sum to with all its wings. By default, its own sum.

    Attributes
    ----------
    centre : numpy.ndarray
        The (y, x) of the peak.
    peak : float
        The image's value there.
    """

    def __init__(self, image: np.ndarray, total: float | None = None) -> None:
        self.image = image
        self.total = float(image.sum() if total is None else total)
        self._spline = ndimage.spline_filter(np.pad(image, _PADDING), _SPLINE_ORDER, mode="mirror")
        self.centre = self._find_peak()
        self.peak = float(self._interpolate(*self.centre[:, None])[0])

    def __hash__(self) -> int:
        return hash(self.image.tobytes())

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, PsfImage):
            return False
        return self.total == other.total and np.array_equal(self.image, other.image)

    def __call__(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Evaluate it at offsets from the peak, in its own pixels."""
        return self._interpolate(y + self.centre[0], x + self.centre[1]) / self.peak

    @cached_property
    def offsets(self) -> np.ndarray:
        """(2, ny * nx): the x and y of each pixel, from the peak."""
        return (np.indices(self.image.shape).reshape(2, -1) - self.centre[:, None])[::-1]

    @cached_property
    def covariance(self) -> np.ndarray:
        """That of the best-fitting Gaussian. Moments weighted by that Gaussian are half its own."""
        half_power_area = np.sum(self.image > self.peak / 2)
        covariance = np.eye(2) * half_power_area / (2 * np.pi * np.log(2))
        for _ in range(_FIT_STEPS):
            weight = self.image.ravel() * np.exp(-0.5 * self._squared_sigmas(covariance))
            moments = (self.offsets * weight) @ self.offsets.T / weight.sum()
            covariance = 2 * moments + 1e-6 * np.eye(2)  # never singular, even for one pixel
        return covariance

    def main_lobe_sum(self) -> float:
        """Return the sum of the positive pixels in the core."""
        in_core = self._squared_sigmas(self.covariance) < _MAIN_LOBE**2
        return float(self.image.ravel()[in_core].clip(0).sum())

    def _squared_sigmas(self, covariance: np.ndarray) -> np.ndarray:
        return np.sum(self.offsets * (np.linalg.inv(covariance) @ self.offsets), axis=0)

    def _interpolate(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        pixels = [rows + _PADDING, columns + _PADDING]
        return ndimage.map_coordinates(
            self._spline, pixels, order=_SPLINE_ORDER, mode="constant", prefilter=False
        )

    def _find_peak(self) -> np.ndarray:
        brightest = np.array(np.unravel_index(np.argmax(self.image), self.image.shape), float)
        highest = self.image.max()
        if np.allclose(self.image, self.image[::-1, ::-1], rtol=0, atol=1e-12 * highest):
            return (np.array(self.image.shape) - 1) / 2  # exactly, so that it stays symmetric

        def depth(shift: np.ndarray) -> float:
            return -self._interpolate(*(brightest + shift)[:, None])[0] / highest

        fit = scipy.optimize.minimize(
            depth,
            np.zeros(2),
            method="Powell",
            bounds=[(-1, 1)] * 2,
            options={"xtol": 1e-7, "ftol": 1e-13},
        )
        return brightest + fit.x
