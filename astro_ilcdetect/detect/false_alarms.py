"""How often the peaks of a smooth Gaussian noise map reach a given height."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import special
from scipy.sparse.csgraph import minimum_spanning_tree

from ..noise.model import Noise
from .filters import MatchedFilter

_NEXT_SIZE = 0.9  # the correlation of the maps of two sizes, one 1.6 times as wide as the other


@cache
def _survival() -> tuple[np.ndarray, np.ndarray]:
    """Tabulate the log share of peaks above each height (Cheng & Schwartzman 2015)."""
    u = np.arange(-5, 38, 0.002)
    normal = np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi)
    density = np.sqrt(3) * ((u**2 - 1) * normal * special.ndtr(u) + u * normal**2)
    density += np.sqrt(3 / np.pi) * np.exp(-0.75 * u**2) * special.ndtr(u / np.sqrt(2))
    above = np.cumsum(density[::-1])[::-1] - density / 2
    return u, np.log(np.maximum(above / above[0], 1e-320))


def peak_survival(height: np.ndarray | float) -> np.ndarray:
    """Return the share of noise peaks that exceed a height."""
    return np.exp(np.interp(height, *_survival(), right=-np.inf))


def peak_density(roughness: np.ndarray) -> float:
    """Return the peaks for each pixel of a unit-variance map whose slopes have this covariance."""
    return float(np.sqrt(max(np.linalg.det(roughness), 0)) / (2 * np.pi * np.sqrt(3)))


def _share_not_in_other(height: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """Return the chance that one map is above a height where another, like it, is not."""
    half_angle = np.arccos(np.clip(correlation, -0.999, 1)) / 2
    return special.erf(np.multiply.outer(np.maximum(height, 0), np.tan(half_angle)) / np.sqrt(2))


class FalseAlarms:
    """The rate at which noise makes peaks, over all the sizes and spectra tried.

    Parameters
    ----------
    densities : sequence of float
        The peaks for each pixel in the map of each size, the smallest first.
    correlations : numpy.ndarray
        Between the maps of the spectra.
    """

    def __init__(self, densities: Sequence[float], correlations: np.ndarray) -> None:
        self.density = densities[0]
        self._relative_densities = np.array(densities) / max(densities[0], 1e-300)
        # Each spectrum adds the peaks that its closest relative does not have.
        distances = minimum_spanning_tree(2 - correlations).data if len(correlations) > 1 else []
        self._closest = 2 - np.asarray(distances, float)

    @classmethod
    def of_filters(cls, filters: Sequence[MatchedFilter], noise: Noise) -> "FalseAlarms":
        """Find the rate for one family's matched filters."""
        typical = [matched.typical_information(noise) for matched in filters]
        spectra, fisher = filters[0].spectra, typical[0][0]
        products = spectra @ fisher @ spectra.T
        norms = np.sqrt(np.diag(products)) + 1e-150
        densities = [peak_density(roughness) for _, roughness in typical]
        return cls(densities, products / norms / norms[:, None])

    def probability(self, height: np.ndarray) -> np.ndarray:
        """Return the chance, for each peak of the smallest size, of a row this significant."""
        return np.minimum(self._trials(height) * peak_survival(height), 1.0)

    def expected(self, threshold: float, n_pixels: float) -> float:
        """Return the number of rows above a threshold that noise gives in so many pixels."""
        height = np.asarray(threshold)
        return float(n_pixels * self.density * self._trials(height) * peak_survival(height))

    def _trials(self, height: np.ndarray) -> np.ndarray:
        """Return the peaks above a height in all the maps, for each in the first map."""
        spectra = 1 + _share_not_in_other(height, self._closest).sum(axis=-1)

        # Each size adds its own peaks, less those that it shares with the size below. For finely
        # spaced sizes this tends to the law of Siegmund & Worsley (1995).
        smaller, larger = self._relative_densities[:-1], self._relative_densities[1:]
        share_in_both = 1 - _share_not_in_other(height, np.full(len(larger), _NEXT_SIZE))
        added = np.maximum(larger - share_in_both * np.sqrt(smaller * larger), 0)
        return spectra * (1 + added.sum(axis=-1))
