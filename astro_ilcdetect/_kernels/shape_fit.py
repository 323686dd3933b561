"""Least squares for the components of `shape_model`."""

import numpy as np

from .elimination import clear, eliminate
from .jit import helper, inlined, kernel
from .shape_model import Modes, fill_gradient, fill_products, make_room, subtract_model

_MOST_STEPS = 15  # a fit that needs more is wandering along a valley, and will be taken up again if it matters
_SETTLED = (
    0.1,
    1e-4,
)  # a step that lowers χ² by less than the first, plus the second times χ², is the last
_OPTIMISM = 2.0  # times the fall in χ² that one step promises: the most that the rest of a fit is likely to give
_UNDAMPED = 1e-3  # with more damping than this, a step promises too little to judge by
_TINY = 1e-300

#: The furthest that a component may lie from the origin, and the least and greatest variance that it may add to a beam.
Limits = tuple[float, float, float]


@helper
def _number_rows(free: np.ndarray, rows: np.ndarray) -> int:
    """Give each free parameter a number, and the others -1. Returns how many are free."""
    count = 0
    for i in range(free.size):
        rows.flat[i] = count if free.flat[i] else -1
        count += free.flat[i]
    return count


@helper
def _confine(component: np.ndarray, reach: float, least: float, most: float) -> None:
    """Keep a component on the stamp, and its two variances within their limits."""
    for axis in range(2):
        component[axis] = min(max(component[axis], -reach), reach)
    mean, along, across = (
        (component[2] + component[4]) / 2,
        (component[2] - component[4]) / 2,
        component[3],
    )
    spread = np.sqrt(along * along + across * across)
    if mean - spread < least or mean + spread > most:
        minor, major = min(max(mean - spread, least), most), min(max(mean + spread, least), most)
        mean, scale = (major + minor) / 2, (major - minor) / (2 * spread + _TINY)
        component[2], component[3], component[4] = (
            mean + scale * along,
            scale * across,
            mean - scale * along,
        )


@helper
def _damped_step(
    products: np.ndarray,
    gradient: np.ndarray,
    damping: float,
    matrix: np.ndarray,
    change: np.ndarray,
) -> float:
    """Solve the normal equations, in units of each parameter's own curvature. Returns the fall in χ² to expect."""
    count, fall = len(matrix), 0.0
    for i in range(count):
        change[i, 0] = 1 / np.sqrt(products[i, i] + _TINY)
    for i in range(count):
        for j in range(count):
            matrix[i, j] = change[i, 0] * products[i, j] * change[j, 0] + (damping + 1e-12) * (
                i == j
            )
    for i in range(count):
        change[i, 0] *= gradient[i]
    eliminate(matrix, change)
    for i in range(count):
        change[i, 0] /= np.sqrt(products[i, i] + _TINY)
        fall += change[i, 0] * gradient[i]
    return fall


@inlined
def _filtered_powers(
    modes: Modes, data: np.ndarray, left: np.ndarray, sums: np.ndarray
) -> tuple[float, float]:
    """Filter what a model leaves, and the noise, for that model.

    Returns the power of the first over the second's; and the noise's power over that which the weights assume,
    among the higher wavenumbers, which tell shapes apart.
    """
    _, planes, count = data.shape
    real, imag, variance, weight = sums[0], sums[1], sums[2], sums[3]
    clear(sums)
    for p in range(planes):
        for m in range(count):
            a, b = data[0, p, m] - left[0, p, m], data[1, p, m] - left[1, p, m]
            real[m] += a * left[0, p, m] + b * left[1, p, m]
            imag[m] += a * left[1, p, m] - b * left[0, p, m]
            weight[m] += a * a + b * b
        for q in range(planes):
            for part in range(2):
                for m in range(count):
                    first, second = (
                        data[part, p, m] - left[part, p, m],
                        data[part, q, m] - left[part, q, m],
                    )
                    variance[m] += first * modes.noise[p, q, m] * second
    seen = expected = high = assumed = _TINY
    for m in range(count):
        lever = modes.levers[0, m] ** 2 + modes.levers[1, m] ** 2
        seen, expected = seen + real[m] ** 2 + imag[m] ** 2, expected + 2 * variance[m]
        high, assumed = high + lever * variance[m], assumed + lever * weight[m]
    return seen / expected, high / assumed


@inlined
def _minimise(
    modes: Modes,
    data: np.ndarray,
    limits: Limits,
    best: np.ndarray,
    free: np.ndarray,
    ceiling: float,
    left: np.ndarray,
) -> float:
    """Fit the ``best`` parameters in place, by Levenberg and Marquardt's method, and return their χ²."""
    room, rows = make_room(modes, len(best)), np.empty(free.shape, np.int64)
    count = _number_rows(free, rows)
    products, matrix = np.empty((count, count)), np.empty((count, count))
    gradient, change = np.empty(count), np.empty((count, 1))
    trial, damping, least, is_over = np.empty(best.shape), 1e-4, np.inf, False
    clear(change)
    for step in range(_MOST_STEPS + 1):
        for c in range(len(best)):
            for j in range(best.shape[1]):
                trial[c, j] = best[c, j] + (
                    change[rows[c, j], 0] if free[c, j] and not is_over else 0.0
                )
            if step and not is_over:
                _confine(trial[c], limits[0], limits[1], limits[2])
        chi2 = subtract_model(modes, data, trial, room, left)
        if is_over:
            break
        if chi2 < least:
            for i in range(best.size):
                best.flat[i] = trial.flat[i]
            if least - chi2 < _SETTLED[0] + _SETTLED[1] * chi2 and damping < 1:
                break
            least, damping = chi2, damping / 10
            fill_gradient(modes, left, trial, rows, room, gradient)
            fill_products(modes.products[0], modes.levers, trial, rows, room, products)
        else:
            is_over = step == 0 or damping > 1e3 or chi2 - least < _SETTLED[0]
            damping = max(10 * damping, 0.03)
        is_over |= step == _MOST_STEPS - 1  # one more pass then goes back to the best
        fall = _damped_step(products, gradient, damping, matrix, change)
        if damping < _UNDAMPED and chi2 - _OPTIMISM * fall > ceiling:
            break
    return chi2


@kernel
def minimise(
    modes: Modes,
    data: np.ndarray,
    limits: Limits,
    models: np.ndarray,
    parameters: np.ndarray,
    free: np.ndarray,
    ceilings: np.ndarray,
) -> np.ndarray:
    """Fit several models in place. Each is (its stamp of ``data``, the start and the stop of its ``parameters``).

    One that will clearly stay above its ceiling in χ² is given up. Returns each one's χ² and `_filtered_powers`.
    """
    scores, sums, left = (
        np.empty((len(models), 3)),
        np.empty((4, data.shape[3])),
        np.empty(data.shape[1:]),
    )
    for index in range(len(models)):
        stamp, start, stop = models[index, 0], models[index, 1], models[index, 2]
        best, is_free = parameters[start:stop], free[start:stop]
        scores[index, 0] = _minimise(
            modes, data[stamp], limits, best, is_free, ceilings[index], left
        )
        scores[index, 1], scores[index, 2] = _filtered_powers(modes, data[stamp], left, sums)
    return scores
