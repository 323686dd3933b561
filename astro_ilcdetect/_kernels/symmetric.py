"""Small linear algebra on many problems at once.

The last axis of every array runs over the problems ("lanes"), which are worked on a vector at a time.
A symmetric matrix is stored as its lower triangle, row by row: a leading block is then a prefix.
"""

import numpy as np

from .jit import kernel, summing
from .simd import WIDE, larger, load_some, magnitude, root, store_some

#: Relative size below which a pivot is rounding error.
ROUNDING = 1e-14
_TINY = 1e-200


@kernel
def pair(i: int, j: int) -> int:
    """Return where element (i, j), with j <= i, is stored. ``pair(n, 0)`` is the size of an n x n matrix."""
    return (i * (i + 1) >> 1) + j


def diagonal(size: int) -> np.ndarray:
    """Return where the diagonal is stored."""
    return np.cumsum(np.arange(1, size + 1)) - 1


def unpack(packed: np.ndarray) -> np.ndarray:
    """Turn (lanes, pairs) into (lanes, n, n)."""
    i, j = np.indices((int(np.sqrt(2 * packed.shape[-1])),) * 2)
    high = np.maximum(i, j)
    return packed[..., high * (high + 1) // 2 + np.minimum(i, j)]


@kernel
def factor(matrix: np.ndarray, size: int) -> None:
    """Replace each matrix by its Cholesky factor, with the diagonal inverted. Singular ones are regularised."""
    lanes = matrix.shape[1]
    for x in range(0, lanes, WIDE):
        left = lanes - x
        for i in range(size):
            row = pair(i, 0) * lanes + x
            for j in range(i + 1):
                other = pair(j, 0) * lanes + x
                value = given = load_some(matrix, row + j * lanes, WIDE, left)
                for k in range(j):
                    value -= load_some(matrix, row + k * lanes, WIDE, left) * load_some(
                        matrix, other + k * lanes, WIDE, left
                    )
                if j < i:
                    value *= load_some(matrix, other + j * lanes, WIDE, left)
                else:
                    value = 1.0 / root(
                        larger(ROUNDING * magnitude(given) + _TINY, magnitude(value))
                    )
                store_some(matrix, row + j * lanes, value, left)


@kernel
def solve(factored: np.ndarray, vector: np.ndarray) -> None:
    """Solve L Lᵀ v = vector in place."""
    size, lanes = vector.shape
    for x in range(0, lanes, WIDE):
        left = lanes - x
        for i in range(size):
            value, row = load_some(vector, i * lanes + x, WIDE, left), pair(i, 0) * lanes + x
            for k in range(i):
                value -= load_some(factored, row + k * lanes, WIDE, left) * load_some(
                    vector, k * lanes + x, WIDE, left
                )
            store_some(
                vector,
                i * lanes + x,
                value * load_some(factored, row + i * lanes, WIDE, left),
                left,
            )
        for i in range(size - 1, -1, -1):
            value = load_some(vector, i * lanes + x, WIDE, left)
            for k in range(i + 1, size):
                value -= load_some(factored, pair(k, i) * lanes + x, WIDE, left) * load_some(
                    vector, k * lanes + x, WIDE, left
                )
            store_some(
                vector,
                i * lanes + x,
                value * load_some(factored, pair(i, i) * lanes + x, WIDE, left),
                left,
            )


@kernel
def least_variance(factored: np.ndarray, response: np.ndarray, weights: np.ndarray) -> None:
    """Find the weights of least variance with unit response: R⁻¹s / sᵀR⁻¹s."""
    size, lanes = weights.shape
    for i in range(size):
        for x in range(lanes):
            weights[i, x] = response[i]
    solve(factored, weights)
    total = np.zeros(lanes)
    for i in range(size):
        for x in range(lanes):
            total[x] += response[i] * weights[i, x]
    for x in range(lanes):
        total[x] = 1.0 / total[x]
    for i in range(size):
        for x in range(lanes):
            weights[i, x] *= total[x]


@kernel
def least_eigenvector(factored: np.ndarray, weights: np.ndarray) -> None:
    """Find the unit vector of least variance.

    Squaring R⁻¹ again and again leaves the projector onto that vector. Unlike a rotation method, it has no
    branch per lane, and close eigenvalues cost only a few more squarings.
    """
    size, lanes = weights.shape
    power, square = np.zeros((size, size, lanes)), np.empty((size, size, lanes))
    for i in range(size):
        power[i, i] = 1.0
        solve(factored, power[i])
    _to_unit_trace(power)
    for _ in range(48):
        for i in range(size):
            for j in range(i + 1):
                for x in range(lanes):
                    square[i, j, x] = power[i, 0, x] * power[j, 0, x]
                for k in range(1, size):
                    for x in range(lanes):
                        square[i, j, x] += power[i, k, x] * power[j, k, x]
                for x in range(lanes if j < i else 0):
                    square[j, i, x] = square[i, j, x]
        power, square = square, power
        if _to_unit_trace(power) > 1 - 1e-6:
            break
    for x in range(lanes):
        best = 0
        for i in range(size):
            if power[i, i, x] > power[best, best, x]:
                best = i
        scale = 1.0 / np.sqrt(power[best, best, x])
        for i in range(size):
            weights[i, x] = power[best, i, x] * scale


@kernel
def _to_unit_trace(matrix: np.ndarray) -> float:
    """Normalise full matrices in place, and return the least trace they had."""
    size, _, lanes = matrix.shape
    scale = np.zeros(lanes)
    for i in range(size):
        for x in range(lanes):
            scale[x] += matrix[i, i, x]
    least = np.inf
    for x in range(lanes):
        least = min(least, scale[x])
        scale[x] = 1.0 / scale[x]
    for i in range(size):
        for j in range(size):
            for x in range(lanes):
                matrix[i, j, x] *= scale[x]
    return least


@kernel
def quadratic(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Return vᵀMv."""
    total = np.zeros(vector.shape[1])
    for i in range(len(vector)):
        for j in range(i + 1):
            at, count = pair(i, j), 1.0 if i == j else 2.0
            for x in range(len(total)):
                total[x] += count * matrix[at, x] * vector[i, x] * vector[j, x]
    return total


@summing
def dot(first: np.ndarray, second: np.ndarray) -> float:
    """Return the dot product of two vectors, without the cost of a BLAS call."""
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


def cholesky(matrices: np.ndarray, overwrite: bool = False) -> np.ndarray:
    """Return `factor` of packed matrices, (pair, ...). If it may ``overwrite`` them, it need not copy them."""
    factored = np.array(matrices, order="C", copy=None if overwrite else True)
    factor(factored.reshape(len(factored), -1), int(np.sqrt(2 * len(matrices))))
    return factored


def unit_response_weights(factored: np.ndarray, response: np.ndarray) -> np.ndarray:
    """Return R⁻¹s / sᵀR⁻¹s, (n, ...), given the `cholesky` factors of R and one response s."""
    weights = np.empty((len(response), *factored.shape[1:]))
    least_variance(
        factored.reshape(len(factored), -1), response, weights.reshape(len(response), -1)
    )
    return weights


def least_direction(factored: np.ndarray) -> np.ndarray:
    """Return the unit eigenvector of R's least eigenvalue, (n, ...), given the `cholesky` factors of R."""
    vectors = np.empty((int(np.sqrt(2 * len(factored))), *factored.shape[1:]))
    least_eigenvector(factored.reshape(len(factored), -1), vectors.reshape(len(vectors), -1))
    return vectors


def variance(matrices: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return wᵀRw, for packed matrices (pair, ...) and weights (n, ...)."""
    flat = (np.ascontiguousarray(array).reshape(len(array), -1) for array in (matrices, weights))
    return quadratic(*flat).reshape(weights.shape[1:])
