"""Least squares for Gaussian components, seen through beams, on a stamp's Fourier modes."""

from typing import NamedTuple

import numpy as np

from .elimination import eliminate
from .jit import kernel
from .symmetric import dot

_MOST_STEPS = 15  # a fit that needs more is wandering along a valley, and will be taken up again if it matters
_SETTLED = 0.1, 1e-4  # a step that lowers χ² by less than the first, plus the second times χ², is the last


class Problem(NamedTuple):
    """A stamp, in units in which each real number has unit noise."""

    side: int
    cycles: np.ndarray  #: (2, mode): whole waves across the stamp, along x and y
    response: np.ndarray  #: (plane, whitened plane, mode): what a unit point source at the origin gives
    data: np.ndarray  #: (whitened plane, mode)
    reach: float  #: the furthest that a component may lie from the origin
    variances: tuple[float, float]  #: the least and greatest that it may add to the beam's


@kernel
def _profile(problem: Problem, geometry: np.ndarray, out: np.ndarray) -> None:
    """Fill in the transform of a Gaussian of unit flux, given its (x, y, xx, xy, yy)."""
    unit, half = 2 * np.pi / problem.side, problem.side // 2
    along = np.empty((2, 2 * half + 1), np.complex128)
    for axis in range(2):
        for i in range(half + 1):
            phase = unit * i * geometry[axis]
            along[axis, half + i] = complex(np.cos(phase), -np.sin(phase))
            along[axis, half - i] = along[axis, half + i].conjugate()
    xx, xy, yy = -0.5 * unit**2 * geometry[2], -(unit**2) * geometry[3], -0.5 * unit**2 * geometry[4]
    is_point = xx == 0 and yy == 0
    for m in range(len(out)):
        i, j = problem.cycles[0, m], problem.cycles[1, m]
        size = 1.0 if is_point else np.exp(max(xx * i * i + xy * i * j + yy * j * j, -40.0))
        out[m] = size * (along[0, half + i] * along[1, half + j])


@kernel
def linearise(
    problem: Problem, parameters: np.ndarray, free: np.ndarray, left: np.ndarray, jacobian: np.ndarray
) -> float:
    """Fill in the data less the model, and the model's derivatives by the free parameters. Returns χ².

    A component's parameters are (x, y, xx, xy, yy), then its flux in each plane.
    """
    response, (planes, modes), unit = problem.response, problem.data.shape, 2 * np.pi / problem.side
    for p in range(planes):
        for m in range(modes):
            left[p, m] = problem.data[p, m]
    row, profile, model = 0, np.empty(modes, np.complex128), np.empty((planes, modes), np.complex128)
    for c in range(len(parameters)):
        _profile(problem, parameters[c], profile)
        model[:] = 0.0
        for q in range(planes):
            flux = parameters[c, 5 + q]
            for p in range(q, planes if flux else 0):  # the whitener is lower triangular
                for m in range(modes):
                    model[p, m] += complex(flux * response[q, p, m].real, flux * response[q, p, m].imag)
        for p in range(planes):
            for m in range(modes):
                model[p, m] *= profile[m]
                left[p, m] -= model[p, m]
        for j in range(parameters.shape[1]):
            for p in range(planes if free[c, j] else 0):
                out, value = jacobian[row, p], model[p]
                if j < 2:
                    for m in range(modes):
                        k = unit * problem.cycles[j, m]
                        out[m] = complex(k * value[m].imag, -k * value[m].real)
                elif j < 5:
                    first, second = problem.cycles[(j - 2) // 2], problem.cycles[(j - 1) // 2]
                    scale = -(unit**2) * (1.0 if j == 3 else 0.5)
                    for m in range(modes):
                        factor = scale * first[m] * second[m]
                        out[m] = complex(factor * value[m].real, factor * value[m].imag)
                else:
                    for m in range(modes):
                        out[m] = response[j - 5, p, m] * profile[m]
            row += free[c, j]
    as_reals = left.reshape(-1).view(np.float64)
    return dot(as_reals, as_reals)


@kernel
def _confine(component: np.ndarray, problem: Problem) -> None:
    """Keep a component on the stamp, and its two variances within their limits."""
    for axis in range(2):
        component[axis] = min(max(component[axis], -problem.reach), problem.reach)
    mean, along, across = (component[2] + component[4]) / 2, (component[2] - component[4]) / 2, component[3]
    spread, (least, most) = np.hypot(along, across), problem.variances
    if mean - spread < least or mean + spread > most:
        minor, major = min(max(mean - spread, least), most), min(max(mean + spread, least), most)
        mean, scale = (major + minor) / 2, (major - minor) / (2 * spread + 1e-300)
        component[2], component[3], component[4] = mean + scale * along, scale * across, mean - scale * along


@kernel
def minimise(problem: Problem, start: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
    """Fit by Levenberg and Marquardt's method. Returns the parameters, and their χ², residual and Jacobian."""
    count, (planes, modes) = int(free.sum()), problem.data.shape
    left, jacobian = np.empty((planes, modes), np.complex128), np.empty((count, planes, modes), np.complex128)
    rows, residual = jacobian.reshape(count, -1).view(np.float64), left.reshape(-1).view(np.float64)
    normal, slope, units = np.empty((count, count)), np.empty(count), np.empty(count)
    best, trial, damping, least = start.copy(), start.copy(), 1e-4, np.inf
    for step in range(_MOST_STEPS):
        misfit = linearise(problem, trial, free, left, jacobian)
        if misfit < least:
            settled = least - misfit < _SETTLED[0] + _SETTLED[1] * misfit and damping < 1
            best, least, damping = trial.copy(), misfit, damping / 10
            if settled:
                return best, least, left, jacobian
            for i in range(count):
                units[i] = 1 / np.sqrt(dot(rows[i], rows[i]) + 1e-300)
                slope[i] = units[i] * dot(rows[i], residual)
                for j in range(i + 1):
                    normal[i, j] = normal[j, i] = units[i] * units[j] * dot(rows[i], rows[j])
        elif step == 0 or damping > 1e3 or misfit - least < _SETTLED[0]:
            break
        else:
            damping = max(10 * damping, 0.03)
        matrix, change = normal.copy(), slope.copy().reshape(count, 1)
        for i in range(count):
            matrix[i, i] += damping + 1e-12
        eliminate(matrix, change)
        row = 0
        for c in range(len(best)):
            for j in range(best.shape[1]):
                trial[c, j] = best[c, j]
                if free[c, j]:
                    trial[c, j] += units[row] * change[row, 0]
                    row += 1
            _confine(trial[c], problem)
    return best, linearise(problem, best, free, left, jacobian), left, jacobian


@kernel
def information(jacobian: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return JᵀJ and JᵀNJ, for the (whitened plane, whitened plane, mode) covariance N of the noise."""
    count, planes, modes = jacobian.shape
    curvature, scatter, noisy = (
        np.empty((count, count)),
        np.empty((count, count)),
        np.empty((planes, modes), np.complex128),
    )
    rows, as_reals = jacobian.reshape(count, -1).view(np.float64), noisy.reshape(-1).view(np.float64)
    for i in range(count):
        _times_noise(noise, jacobian[i], noisy)
        for j in range(i + 1):
            curvature[i, j] = curvature[j, i] = dot(rows[i], rows[j])
            scatter[i, j] = scatter[j, i] = dot(as_reals, rows[j])
    return curvature, scatter


@kernel
def _times_noise(noise: np.ndarray, vectors: np.ndarray, out: np.ndarray) -> None:
    out[:] = 0.0
    for p in range(len(out)):
        for q in range(len(out)):
            for m in range(out.shape[1]):
                out[p, m] += complex(noise[p, q, m] * vectors[q, m].real, noise[p, q, m] * vectors[q, m].imag)


@kernel
def filtered_powers(problem: Problem, left: np.ndarray, noise: np.ndarray) -> tuple[float, float]:
    """Filter what a model leaves, and the noise, for that model.

    Returns the power of the first over the second's; and the noise's power over that which the weights assume,
    among the higher wavenumbers, which tell shapes apart.
    """
    model = problem.data - left
    noisy = np.empty_like(model)
    _times_noise(noise, model, noisy)
    seen = expected = high = assumed = 1e-300
    for m in range(model.shape[1]):
        product, variance, weight = 0j, 0.0, 0.0
        for p in range(len(model)):
            conjugate = model[p, m].conjugate()
            product += conjugate * left[p, m]
            variance += (conjugate * noisy[p, m]).real
            weight += (conjugate * model[p, m]).real
        lever = problem.cycles[0, m] ** 2 + problem.cycles[1, m] ** 2
        seen, expected = seen + product.real**2 + product.imag**2, expected + 2 * variance
        high, assumed = high + lever * variance, assumed + lever * weight
    return seen / expected, high / assumed
