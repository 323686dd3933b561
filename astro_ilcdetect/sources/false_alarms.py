"""How often the peaks of a smooth Gaussian noise map reach a given height."""

from functools import cache

import numpy as np
from scipy import special
from scipy.sparse.csgraph import minimum_spanning_tree

from ..filters.survey import Survey
from ..filters.weights import channel_responses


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


def _trials(survey: Survey, height: np.ndarray | float) -> np.ndarray:
    """Return how many independent maps a bank of spectra is worth, at a height.

    Each further map adds the chance that it is above that height while its closest relative is not.
    """
    responses, weights = channel_responses(survey.field), survey.weights
    if responses is None or len(responses) == 1:
        return np.ones_like(height)
    seen = survey.noise.counts > 0
    sigma = weights.sigma[:, seen]
    correlation = np.einsum("kcn,lc->kln", weights.vectors[..., seen], responses) * sigma / sigma[:, None]
    angles = minimum_spanning_tree(np.arccos(np.clip(np.median(correlation, axis=-1), -0.999, 1)) + 1e-6).data
    return 1 + special.erf(np.multiply.outer(np.maximum(height, 0), np.tan(angles / 2)) / np.sqrt(2)).sum(axis=-1)


def false_probability(survey: Survey, height: np.ndarray, fitted_spectrum: np.ndarray) -> np.ndarray:
    """Return the chance that a noise peak reaches each height, allowing for the spectra tried."""
    # Weights that follow the source's own spectrum have had every direction to choose from.
    directions = special.chdtrc(survey.free, height**2) / np.maximum(special.chdtrc(1, height**2), 1e-320)
    trials = np.where(fitted_spectrum, np.maximum(directions, 1.0), _trials(survey, height))
    return np.minimum(trials * peak_survival(height), 1.0)


def expected_false(survey: Survey, threshold: float, owned: np.ndarray) -> float:
    """Return the number of noise peaks expected above a threshold in the cells that are ``owned``."""
    lattice = survey.field.lattice
    area = lattice.cell_sums(survey.field.usable.astype(float)) * lattice.stride**2
    peaks = np.sum(owned * area * survey.roughness[1])
    return float(peaks * (2 if survey.signless else 1) * _trials(survey, threshold) * peak_survival(threshold))
