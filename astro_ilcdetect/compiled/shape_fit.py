"""Least squares for Gaussian components, seen through beams, on a stamp's Fourier modes.

Whitened modes are kept as (real or imaginary part, whitened plane, mode), so that every loop runs over plain numbers.
"""

from typing import NamedTuple

import numpy as np

from .elimination import clear, eliminate
from .jit import helper, kernel
from .sums import lower_products
from .symmetric import dot

_MOST_STEPS = 15  # a fit that needs more is wandering along a valley, and will be taken up again if it matters
_SETTLED = 0.1, 1e-4  # a step that lowers χ² by less than the first, plus the second times χ², is the last
_TINY = 1e-300


class Modes(NamedTuple):
    """The modes of stamps of one size, in units in which each real number is taken to have unit noise."""

    side: int
    cycles: np.ndarray  #: (2, mode): whole waves across the stamp, along x and y
    levers: np.ndarray  #: (5, mode): kx, ky, -kx² / 2, -kx ky and -ky² / 2, which multiply x, y, xx, xy and yy
    response: np.ndarray  #: (plane, ...): what a unit point source at the origin gives
    noise: np.ndarray  #: (whitened plane, whitened plane, mode): the true covariance, which may be below the identity

    @classmethod
    def of(cls, side: int, cycles: np.ndarray, response: np.ndarray, noise: np.ndarray) -> "Modes":
        """Lay them out, given the response as complex (plane, whitened plane, mode)."""
        kx, ky = 2 * np.pi / side * cycles
        levers = np.array([kx, ky, -(kx**2) / 2, -kx * ky, -(ky**2) / 2])
        return cls(side, np.ascontiguousarray(cycles), levers, as_parts(response), np.ascontiguousarray(noise))


def as_parts(modes: np.ndarray) -> np.ndarray:
    """Turn complex (..., whitened plane, mode) into (..., part, whitened plane, mode)."""
    return np.ascontiguousarray(np.stack([modes.real, modes.imag], axis=-3))


@helper
def _exp(x: float) -> float:
    """Return the exponential to 1e-10, as the 128th power of a series, since the library's does not vectorise."""
    t = (x if x > -40.0 else -40.0) / 128
    value = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t * (1 / 720))))))
    for _ in range(7):
        value *= value
    return value


@helper
def _profile(modes: Modes, component: np.ndarray, phases: np.ndarray, real: np.ndarray, imag: np.ndarray) -> None:
    """Fill in the transform of a Gaussian of unit flux, given its (x, y, xx, xy, yy)."""
    half, cycles, levers = modes.side // 2, modes.cycles, modes.levers
    for axis in range(2):
        angle = -2 * np.pi / modes.side * component[axis]
        step_cos, step_sin, cos, sin = np.cos(angle), np.sin(angle), 1.0, 0.0
        for i in range(half + 1):
            phases[axis, half + i, 0] = phases[axis, half - i, 0] = cos
            phases[axis, half + i, 1], phases[axis, half - i, 1] = sin, -sin
            cos, sin = cos * step_cos - sin * step_sin, sin * step_cos + cos * step_sin
    for m in range(len(real)):
        by_x, by_y = phases[0, np.uint64(half + cycles[0, m])], phases[1, np.uint64(half + cycles[1, m])]
        real[m], imag[m] = by_x[0] * by_y[0] - by_x[1] * by_y[1], by_x[0] * by_y[1] + by_x[1] * by_y[0]
    xx, xy, yy = component[2], component[3], component[4]
    for m in range(len(real) if xx or yy else 0):
        size = _exp(xx * levers[2, m] + xy * levers[3, m] + yy * levers[4, m])
        real[m] *= size
        imag[m] *= size


@helper
def _linearise(
    modes: Modes,
    data: np.ndarray,
    parameters: np.ndarray,
    free: np.ndarray,
    phases: np.ndarray,
    work: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Fill ``rows`` with the model's derivatives by the free parameters, and last with the data less the model.

    A component's parameters are (x, y, xx, xy, yy), then its flux in each plane.
    """
    _, planes, count = data.shape
    model, spare, left, row = work[0], work[1], rows[len(rows) - 1], 0
    real, imag = work[2, 0, 0], work[2, 1, 0]
    for i in range(data.size):
        left.flat[i] = data.flat[i]
    for c in range(len(parameters)):
        _profile(modes, parameters[c], phases, real, imag)
        geometry_row = row
        for j in range(5):
            row += free[c, j]
        clear(model)
        for plane in range(planes):
            flux, response = parameters[c, 5 + plane], modes.response[plane]
            if not (flux or free[c, 5 + plane]):
                continue
            unit = rows[row] if free[c, 5 + plane] else spare
            row += free[c, 5 + plane]
            for p in range(planes):
                for m in range(count):
                    a, b = response[0, p, m], response[1, p, m]
                    unit[0, p, m], unit[1, p, m] = a * real[m] - b * imag[m], a * imag[m] + b * real[m]
            for i in range(data.size):
                model.flat[i] += flux * unit.flat[i]
        for i in range(data.size):
            left.flat[i] -= model.flat[i]
        for j in range(5):
            for part in range(2 if free[c, j] else 0):
                # A shift multiplies by -i k, which swaps the parts.
                source, sign = (1 - part, 1.0 - 2 * part) if j < 2 else (part, 1.0)
                for p in range(planes):
                    out, values, lever = rows[geometry_row, part, p], model[source, p], modes.levers[j]
                    for m in range(count):
                        out[m] = sign * lever[m] * values[m]
            geometry_row += free[c, j]


@helper
def _confine(component: np.ndarray, reach: float, least: float, most: float) -> None:
    """Keep a component on the stamp, and its two variances within their limits."""
    for axis in range(2):
        component[axis] = min(max(component[axis], -reach), reach)
    mean, along, across = (component[2] + component[4]) / 2, (component[2] - component[4]) / 2, component[3]
    spread = np.sqrt(along * along + across * across)
    if mean - spread < least or mean + spread > most:
        minor, major = min(max(mean - spread, least), most), min(max(mean + spread, least), most)
        mean, scale = (major + minor) / 2, (major - minor) / (2 * spread + _TINY)
        component[2], component[3], component[4] = mean + scale * along, scale * across, mean - scale * along


@helper
def _damped_step(products: np.ndarray, damping: float, matrix: np.ndarray, change: np.ndarray) -> None:
    """Solve the normal equations, in units of each parameter's own curvature. Their right side is the last row."""
    count = len(matrix)
    for i in range(count):
        change[i, 0] = 1 / np.sqrt(products[i, i] + _TINY)
    for i in range(count):
        for j in range(count):
            matrix[i, j] = change[i, 0] * products[i, j] * change[j, 0] + (damping + 1e-12) * (i == j)
    for i in range(count):
        change[i, 0] *= products[count, i]
    eliminate(matrix, change)
    for i in range(count):
        change[i, 0] /= np.sqrt(products[i, i] + _TINY)


@kernel
def _minimise(
    modes: Modes,
    data: np.ndarray,
    limits: tuple[float, float, float],
    best: np.ndarray,
    free: np.ndarray,
    rows: np.ndarray,
    flat: np.ndarray,
) -> float:
    count = len(rows) - 1
    phases, work = np.empty((2, modes.side + 1, 2)), np.empty((3, 2, data.shape[1], data.shape[2]))
    products, matrix, change = np.empty((count + 1, count + 1)), np.empty((count, count)), np.empty((count, 1))
    trial, damping, least, is_over = np.empty(best.shape), 1e-4, np.inf, count == 0
    clear(change)
    for step in range(_MOST_STEPS + 1):
        row = 0
        for c in range(len(best)):
            for j in range(best.shape[1]):
                trial[c, j] = best[c, j] + (change[row, 0] if free[c, j] and not is_over else 0.0)
                row += free[c, j]
            if step and not is_over:
                _confine(trial[c], *limits)
        _linearise(modes, data, trial, free, phases, work, rows)
        misfit = dot(flat[count], flat[count])
        if is_over:
            break
        if misfit < least:
            for i in range(best.size):
                best.flat[i] = trial.flat[i]
            if least - misfit < _SETTLED[0] + _SETTLED[1] * misfit and damping < 1:
                break
            least, damping = misfit, damping / 10
            lower_products(flat, flat, products)
        else:
            is_over = step == 0 or damping > 1e3 or misfit - least < _SETTLED[0]
            damping = max(10 * damping, 0.03)
        is_over |= step == _MOST_STEPS - 1  # one more pass then goes back to the best
        _damped_step(products, damping, matrix, change)
    return misfit


def minimise(
    modes: Modes, data: np.ndarray, limits: tuple[float, float, float], start: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
    """Fit by Levenberg and Marquardt's method. Returns the parameters, and their χ², residual and Jacobian.

    The ``limits`` are the furthest that a component may lie from the origin, and the least and greatest variance that
    it may add to the beam's.
    """
    best, rows = np.array(start, order="C"), np.empty((np.count_nonzero(free) + 1, *data.shape))
    chi2 = _minimise(modes, data, limits, best, free, rows, rows.reshape(len(rows), -1))
    return best, chi2, rows[-1], rows[:-1]


@helper
def _times_noise(noise: np.ndarray, vectors: np.ndarray, out: np.ndarray) -> None:
    clear(out)
    for part in range(2):
        for p in range(len(noise)):
            for q in range(len(noise)):
                line, factors, values = out[part, p], noise[p, q], vectors[part, q]
                for m in range(len(line)):
                    line[m] += factors[m] * values[m]


@kernel
def _information(
    jacobian: np.ndarray, noise: np.ndarray, noisy: np.ndarray, flat: tuple[np.ndarray, np.ndarray], out: np.ndarray
) -> None:
    for i in range(len(jacobian)):
        _times_noise(noise, jacobian[i], noisy[i])
    for which in range(2):
        lower_products(flat[which], flat[0], out[which])


def information(jacobian: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return JᵀJ and JᵀNJ, for the covariance N of the noise."""
    count, noisy = len(jacobian), np.empty_like(jacobian)
    out = np.empty((2, count, count))
    _information(jacobian, noise, noisy, (jacobian.reshape(count, -1), noisy.reshape(count, -1)), out)
    return out


@kernel
def filtered_powers(model: np.ndarray, left: np.ndarray, noise: np.ndarray, levers: np.ndarray) -> tuple[float, float]:
    """Filter what a model leaves, and the noise, for that model.

    Returns the power of the first over the second's; and the noise's power over that which the weights assume,
    among the higher wavenumbers, which tell shapes apart.
    """
    _, planes, count = model.shape
    noisy = np.empty((2, planes, count))
    _times_noise(noise, model, noisy)
    seen = expected = high = assumed = _TINY
    for m in range(count):
        real = imag = variance = weight = 0.0
        for p in range(planes):
            a, b = model[0, p, m], model[1, p, m]
            real += a * left[0, p, m] + b * left[1, p, m]
            imag += a * left[1, p, m] - b * left[0, p, m]
            variance += a * noisy[0, p, m] + b * noisy[1, p, m]
            weight += a * a + b * b
        lever = levers[0, m] ** 2 + levers[1, m] ** 2
        seen, expected = seen + real**2 + imag**2, expected + 2 * variance
        high, assumed = high + lever * variance, assumed + lever * weight
    return seen / expected, high / assumed
