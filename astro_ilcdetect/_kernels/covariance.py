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
def _is_below(matrix: np.ndarray, sign: float, limit: float, work: np.ndarray) -> bool:
    """Say whether every eigenvalue of sign × matrix is below a limit, by Gaussian elimination."""
    size = len(matrix)
    for i in range(size):
        for j in range(i + 1):
            total = (limit if i == j else 0.0) - sign * matrix[i, j]
            for k in range(j):
                total -= work[i, k] * work[k, j]
            work[j, i] = total
            if j < i:
                work[i, j] = total / work[j, j]
        if work[i, i] <= 0:
            return False
    return True


@inner
def _beyond_chance(ratio: float, lowest: float, highest: float) -> float:
    """Return 1 for a ratio that chance explains, and nearly the ratio for one far outside."""
    if lowest <= ratio <= highest:
        return 1.0
    log_ratio = np.log(ratio)
    log_limit = np.log(highest if ratio > highest else lowest)
    return np.exp(log_ratio * (1 - (log_limit / log_ratio) ** 4))


@kernel
def update_covariances(
    expected: np.ndarray, measured: np.ndarray, samples: np.ndarray, sigmas: float
) -> np.ndarray:
    """Move (n, p, p) covariances to the measured ones, in the ways that chance cannot explain.

    In the frame where ``expected`` is the identity, ``samples`` independent draws give eigenvalues
    within (1 ± √(p / samples))² (Marchenko & Pastur 1967). Those more than ``sigmas`` standard
    deviations outside are kept. The mean of the rest is then tested in the same way.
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
        level = 0.0
        for i in range(size):
            for j in range(i + 1):
                total = 0.0
                for k in range(j + 1):
                    total += half[i, k] * inverse[j, k]
                ratio[i, j] = total
                ratio[j, i] = total
            level += ratio[i, i] / size

        spread = (np.sqrt(size - 1) + sigmas / np.sqrt(2)) / np.sqrt(samples[n])
        lowest = max(1 - spread, 0.0) ** 2
        highest = (1 + spread) ** 2
        # These tests are far quicker than finding the eigenvalues, and mostly spare that.
        if not (_is_below(ratio, 1.0, highest, half) and _is_below(ratio, -1.0, -lowest, half)):
            values, vectors = np.linalg.eigh(ratio)
            level = 0.0
            for k in range(size):
                value = max(values[k], 1e-12 * values[-1], 1e-100)
                kept = _beyond_chance(value, lowest, highest)
                level += value / kept / size
                if kept != 1:
                    for i in range(size):
                        half[0, i] = 0.0
                        for j in range(i + 1):
                            half[0, i] += root[i, j] * vectors[j, k]
                    for i in range(size):
                        for j in range(size):
                            out[n, i, j] += (max(kept, 1e-9) - 1) * half[0, i] * half[0, j]

        chance = np.exp(sigmas * np.sqrt(2 / (samples[n] * size)))
        factor = _beyond_chance(max(level, 1e-100), 1 / chance, chance)
        for i in range(size):
            for j in range(size):
                out[n, i, j] *= factor
    return out
