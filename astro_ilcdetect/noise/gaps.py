"""Making a map fit for a Fourier transform: level, and with no step at a mask or an edge."""

import numpy as np

from .grids import Grid, interpolate, smooth

_TREND_SAMPLES = 100  # along each axis: plenty for a polynomial of low degree
_TREND_PASSES = 4


class GapFiller:
    """Takes the trend off maps, pads them, and continues them smoothly into their gaps.

    Filled pixels get no weight in the likelihood. They only keep the filters from ringing.

    Parameters
    ----------
    valid : numpy.ndarray
        (ny, nx): which pixels hold data.
    pixels : Grid
        The padded pixels.
    trend : Trend
    """

    def __init__(self, valid: np.ndarray, pixels: Grid, trend: "Trend") -> None:
        self._grids = [pixels]
        top, left = -int(pixels.y.start), -int(pixels.x.start)
        self._inside = slice(top, top + valid.shape[0]), slice(left, left + valid.shape[1])
        self.valid = self.padded(valid)
        self._coverage = [self.valid.astype(np.float32)]
        while max(self._grids[-1].shape) > 1:
            fine = self._grids[-1]
            self._grids.append(fine.resized((fine.y.count + 1) // 2, (fine.x.count + 1) // 2))
            self._coverage.append(self._halved(self._coverage[-1], len(self._coverage) - 1))
        self._trend = trend

    def padded(self, image: np.ndarray) -> np.ndarray:
        """Return an image with zeros around it."""
        padded = np.zeros(self._grids[0].shape, image.dtype)
        padded[self._inside] = image
        return padded

    def cropped(self, maps: np.ndarray) -> np.ndarray:
        """Return the image's part of (..., ny, nx) padded maps."""
        return maps[..., *self._inside]

    def filled(self, image: np.ndarray) -> np.ndarray:
        """Return one band, less its trend, padded and filled."""
        padded = self.padded((image - self._trend.fitted_to(image)).astype(np.float32))
        padded *= self._coverage[0]

        # Sums over ever wider areas, until one covers everything.
        sums = [padded]
        for level in range(len(self._grids) - 1):
            sums.append(self._halved(sums[-1], level))

        # On the way back, each level keeps its own mean as far as it has data.
        estimate = np.zeros((1, 1), np.float32)
        for level in reversed(range(len(self._grids) - 1)):
            wider = interpolate(estimate, self._grids[level + 1], self._grids[level])
            coverage = self._coverage[level]
            if level == 0:
                return np.where(self.valid, padded, wider)
            own_weight = 1 / np.maximum(coverage, 0.25)
            estimate = sums[level] * own_weight + wider * (1 - coverage * own_weight)
        return padded

    def _halved(self, image: np.ndarray, level: int) -> np.ndarray:
        fine, coarse = self._grids[level : level + 2]
        return smooth(image, fine, coarse, 0.8 * max(fine.x.step, fine.y.step), periodic=True)


class Trend:
    """A robust polynomial through a symmetric sample of an image's valid pixels."""

    def __init__(self, valid: np.ndarray, degree: int) -> None:
        self._by_y, self._by_x = (
            np.vander(np.linspace(-1, 1, length), degree + 1, increasing=True)
            for length in valid.shape
        )
        self._terms = np.add.outer(np.arange(degree + 1), np.arange(degree + 1)) <= degree
        rows, columns = (_symmetric_sample(length) for length in valid.shape)
        sampled = valid & np.outer(rows, columns)
        self._pixels = np.nonzero(sampled if sampled.sum() > _TREND_SAMPLES else valid)
        y, x = self._pixels
        self._design = (self._by_y[y][:, :, None] * self._by_x[x][:, None, :])[:, self._terms]

    def fitted_to(self, image: np.ndarray) -> np.ndarray:
        """Return the polynomial at every pixel."""
        coefficients = np.zeros(self._terms.shape)
        values = image[self._pixels]
        weights = np.ones(len(values))
        for _ in range(_TREND_PASSES):
            weighted = self._design.T * weights
            solution = np.linalg.lstsq(weighted @ self._design, weighted @ values, 1e-12)[0]
            # Bright sources must not lift the level, or the map's edge would be a step.
            misfit = np.abs(values - self._design @ solution)
            weights = 1 / (1 + (misfit / (4 * np.median(misfit) + 1e-100)) ** 2)
        coefficients[self._terms] = solution
        return self._by_y @ coefficients @ self._by_x.T


def _symmetric_sample(length: int) -> np.ndarray:
    chosen = np.arange(length) % (2 * length // _TREND_SAMPLES + 1) == 0
    return chosen | chosen[::-1]
