"""Algebra on stacks of small covariance matrices."""

import numpy as np

from .compiling import inner, kernel


@inner
def cholesky(matrix: np.ndarray, root: np.ndarray) -> None:
    """Write into ``root`` the lower triangle L with L Lᵀ = matrix. Empty directions stay tiny."""
    size = len(matrix)
    for i in range(size):
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= root[i, k] * root[j, k]
            if i == j:
                root[i, i] = np.sqrt(max(total, 1e-14 * matrix[i, i] + 1e-200))
            else:
                root[i, j] = total / root[j, j]
                root[j, i] = 0.0


@inner
def invert_lower(root: np.ndarray, inverse: np.ndarray) -> None:
    """Write the inverse of a lower triangular matrix."""
    size = len(root)
    for i in range(size):
        inverse[i, i] = 1 / root[i, i]
        for j in range(i):
            total = 0.0
            for k in range(j, i):
                total -= root[i, k] * inverse[k, j]
            inverse[i, j] = total * inverse[i, i]
            inverse[j, i] = 0.0


@kernel
def inverses(matrices: np.ndarray, padding: float) -> np.ndarray:
    """Invert (n, p, p) positive matrices, with diagonals raised by the fraction ``padding``."""
    size = matrices.shape[1]
    out = np.empty_like(matrices)
    root = np.empty((size, size))
    inverse = np.empty((size, size))
    for n in range(len(matrices)):
        for i in range(size):
            for j in range(i + 1):
                inverse[i, j] = matrices[n, i, j]
            inverse[i, i] *= 1 + padding
        cholesky(inverse, root)
        invert_lower(root, inverse)
        for i in range(size):
            for j in range(i + 1):
                total = 0.0
                for k in range(i, size):
                    total += inverse[k, i] * inverse[k, j]
                out[n, i, j] = total
                out[n, j, i] = total
    return out


@inner
def _beyond_chance(ratio: float, lowest: float, highest: float) -> float:
    """Return 1 for a ratio that chance explains, and nearly the ratio for one far outside."""
    if lowest <= ratio <= highest:
        return 1.0
    log_ratio = np.log(ratio)
    log_limit = np.log(highest if ratio > highest else lowest)
    return np.exp(log_ratio * (1 - (log_limit / log_ratio) ** 4))


@inner
def _believed_share(scatter: float, size: int, samples: float, sigmas: float) -> float:
    """Return the share of some eigenvalues' scatter that chance cannot explain (James-Stein).

    ``scatter`` is the sum of their squared departures from their mean, as fractions of it.
    """
    n_free = size * (size + 1) / 2 - 1
    by_chance = 2 * (n_free + sigmas * np.sqrt(2 * n_free)) / samples
    return 1 - by_chance / scatter if scatter > by_chance and size > 1 else 0.0


@inner
def _believed_level(level: float, size: int, samples: float, sigmas: float) -> float:
    """Return the mean of some eigenvalues, as far as it differs from 1 by more than chance."""
    chance = np.exp(sigmas * np.sqrt(2 / (samples * size)))
    return _beyond_chance(max(level, 1e-100), 1 / chance, chance)


@inner
def _believed_eigenvalues(values: np.ndarray, samples: float, sigmas: float) -> np.ndarray:
    """Draw a sample covariance's ascending eigenvalues towards 1, where chance explains them."""
    size = len(values)
    spread = (np.sqrt(size - 1) + sigmas / np.sqrt(2)) / np.sqrt(samples)
    outliers = np.empty(size)
    rest = np.empty(size)
    level = 0.0
    for k in range(size):
        value = max(values[k], 1e-12 * values[-1], 1e-100)
        outliers[k] = _beyond_chance(value, max(1 - spread, 0.0) ** 2, (1 + spread) ** 2)
        rest[k] = value / outliers[k]
        level += rest[k] / size
    scatter = 0.0
    for k in range(size):
        scatter += (rest[k] / level - 1) ** 2
    share = _believed_share(scatter, size, samples, sigmas)
    factor = _believed_level(level, size, samples, sigmas)
    for k in range(size):
        outliers[k] = max(outliers[k], 1e-9) * factor * (1 + share * (rest[k] / level - 1))
    return outliers


@kernel
def update_covariances(
    expected: np.ndarray, measured: np.ndarray, samples: np.ndarray, sigmas: float
) -> np.ndarray:
    """Move (n, p, p) covariances to the measured ones, in the ways that chance cannot explain.

    In the frame where ``expected`` is the identity, ``samples`` independent draws give eigenvalues
    within (1 ± √(p / samples))² (Marchenko & Pastur 1967). Those more than ``sigmas`` standard
    deviations outside are kept. The mean and the scatter of the rest are tested in the same way.
    """
    size = expected.shape[1]
    out = expected.copy()
    root = np.empty((size, size))
    inverse = np.empty((size, size))
    half = np.empty((size, size))
    ratio = np.empty((size, size))
    for n in range(len(expected)):
        if samples[n] < 1:
            continue
        cholesky(expected[n], root)
        invert_lower(root, inverse)
        for i in range(size):
            for j in range(size):
                total = 0.0
                for k in range(i + 1):
                    total += inverse[i, k] * measured[n, k, j]
                half[i, j] = total
        level = 1e-100
        squares = 0.0
        for i in range(size):
            for j in range(i + 1):
                total = 0.0
                for k in range(j + 1):
                    total += half[i, k] * inverse[j, k]
                ratio[i, j] = total
                ratio[j, i] = total
                squares += total**2 if i == j else 2 * total**2
            level += ratio[i, i] / size

        # Mostly the eigenvalues are alike, and their sum and sum of squares suffice to show that.
        if _believed_share(squares / level**2 - size, size, samples[n], sigmas) == 0:
            factor = _believed_level(level, size, samples[n], sigmas)
            for i in range(size):
                for j in range(size):
                    out[n, i, j] *= factor
            continue

        values, vectors = np.linalg.eigh(ratio)
        values = _believed_eigenvalues(values, samples[n], sigmas)
        for i in range(size):
            for k in range(size):
                half[i, k] = 0.0
                for j in range(i + 1):
                    half[i, k] += root[i, j] * vectors[j, k] * np.sqrt(values[k])
            for j in range(i + 1):
                total = 0.0
                for k in range(size):
                    total += half[i, k] * half[j, k]
                out[n, i, j] = total
                out[n, j, i] = total
    return out
