"""How often the peaks of a smooth Gaussian noise map reach a given height."""

from functools import cache

import numpy as np
from scipy import special
from scipy.sparse.csgraph import minimum_spanning_tree

from ..filtering.residual import Residual
from .detection import DetectionMaps

_ENOUGH_CELLS = 500  # for the median correlation of two maps, which varies slowly


@cache
def _survival() -> tuple[np.ndarray, np.ndarray]:
    """Tabulate the log share of peaks above each height, for a Gaussian correlation (Cheng & Schwartzman 2015)."""
    u = np.arange(-5, 38, 0.002)
    normal = np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi)
    density = np.sqrt(3) * ((u**2 - 1) * normal * special.ndtr(u) + u * normal**2)
    density += np.sqrt(3 / np.pi) * np.exp(-0.75 * u**2) * special.ndtr(u / np.sqrt(2))
    above = np.cumsum(density[::-1])[::-1] - density / 2
    return u, np.log(np.maximum(above / above[0], 1e-320))


def peak_survival(height: np.ndarray | float) -> np.ndarray:
    """Return the share of noise peaks that exceed a height."""
    return np.exp(np.interp(height, *_survival(), right=-np.inf))


def _trials(residual: Residual, detection: DetectionMaps, height: np.ndarray | float) -> np.ndarray:
    """Return how many independent maps a bank of spectra is worth, at a height.

    Each further map adds the chance that it is above that height while its closest relative is not.
    """
    if len(residual.responses) <= 1:
        return np.ones_like(height)
    seen = np.argwhere(detection.noise.counts > 0)
    y, x = seen[:: len(seen) // _ENOUGH_CELLS + 1].T
    vectors, sigma = detection.weights.vectors[..., y, x], detection.weights.sigma[:, y, x]
    correlation = np.einsum("kcn,lc->kln", vectors, residual.responses) * sigma / sigma[:, None]
    angles = np.arccos(np.clip(np.median(correlation, axis=-1), -0.999, 1))
    closest = minimum_spanning_tree(angles + 1e-6).data  # a zero would be no link at all
    alone = special.erf(np.multiply.outer(np.maximum(height, 0), np.tan(closest / 2)) / np.sqrt(2))
    return 1 + alone.sum(axis=-1)


def false_probability(
    residual: Residual, detection: DetectionMaps, height: np.ndarray, fitted_spectrum: np.ndarray
) -> np.ndarray:
    """Return the chance that a noise peak reaches each height, allowing for the spectra tried."""
    # Weights that follow the source's own spectrum have had every direction to choose from.
    directions = special.chdtrc(residual.n_free, height**2) / np.maximum(
        special.chdtrc(1, height**2), 1e-320
    )
    trials = np.where(
        fitted_spectrum, np.maximum(directions, 1.0), _trials(residual, detection, height)
    )
    return np.minimum(trials * peak_survival(height), 1.0)


def expected_false(
    residual: Residual, detection: DetectionMaps, threshold: float, owned: np.ndarray
) -> float:
    """Return the number of noise peaks expected above a threshold in the cells that are ``owned``."""
    lattice = residual.lattice
    area = lattice.cell_sums(residual.usable) * lattice.stride**2
    peaks = np.sum(owned * area * detection.roughness.density)
    peaks *= 1.0 if detection.refinement is None else detection.refinement.density
    signs = 2 if residual.signless else 1
    return float(peaks * signs * _trials(residual, detection, threshold) * peak_survival(threshold))
