"""Small linear systems, solved inside kernels without the cost, or the errors, of LAPACK."""

import numpy as np

from .jit import helper, lean_kernel


@helper
def clear(array: np.ndarray) -> None:
    """Fill a contiguous array with zeros."""
    for i in range(array.size):
        array.flat[i] = 0.0


@helper
def eliminate(matrix: np.ndarray, sides: np.ndarray) -> None:
    """Solve in place for each column of ``sides``. A singular matrix gives NaN or huge values, never an error."""
    n = len(matrix)
    for k in range(n):
        best = k
        for i in range(k, n):
            if abs(matrix[i, k]) > abs(matrix[best, k]):
                best = i
        for j in range(n if best != k else 0):
            matrix[k, j], matrix[best, j] = matrix[best, j], matrix[k, j]
        for j in range(sides.shape[1] if best != k else 0):
            sides[k, j], sides[best, j] = sides[best, j], sides[k, j]
        inverse = 1 / matrix[k, k]
        for i in range(n):
            share = matrix[i, k] * inverse
            if i != k and share != 0:
                for j in range(np.uint64(k), np.uint64(n)):
                    matrix[i, j] -= share * matrix[k, j]
                for j in range(sides.shape[1]):
                    sides[i, j] -= share * sides[k, j]
    for k in range(n):
        for j in range(sides.shape[1]):
            sides[k, j] /= matrix[k, k]


@lean_kernel
def _solve_each(matrices: np.ndarray, sides: np.ndarray) -> None:
    """Solve many small systems in place."""
    for index in range(len(matrices)):
        eliminate(matrices[index], sides[index])


def solve_systems(matrices: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Solve many systems, with NaN or huge values for those that are singular."""
    solved = np.empty((*matrices.shape[:2], sides.shape[-1]))
    solved[:] = sides
    _solve_each(np.array(matrices, order="C"), solved)
    return solved
