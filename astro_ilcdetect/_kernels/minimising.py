"""Minimising a stamp's χ² and the colour priors, by the Levenberg-Marquardt method."""

import numpy as np

from .compiling import inner, kernel
from .covariance import cholesky
from .likelihood import Families, Modes, Parameters, normal_equations

_MOST_STEPS = 25
_PATIENCE = 5.0  # times the next step's gain: a fit seldom gains more in all the steps that remain
_SETTLED = 1e-2  # a gain in χ² below which a fit has converged


@inner
def solve(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Solve a positive system."""
    size = len(vector)
    root = np.empty((size, size))
    cholesky(matrix, root)
    out = vector.copy()
    for i in range(size):
        for j in range(i):
            out[i] -= root[i, j] * out[j]
        out[i] /= root[i, i]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            out[i] -= root[j, i] * out[j]
        out[i] /= root[i, i]
    return out


@inner
def _colour_prior(
    fisher: np.ndarray, flux: np.ndarray, spectra: np.ndarray, scatter: float
) -> np.ndarray:
    """Return Λ, such that fᵀ Λ f is the cost of a component's departure from its nearest spectrum.

    The departure is expected to be ``scatter`` of the component's own significance. So a faint
    component keeps nearly to the spectrum, and a bright one is free.
    """
    n_bands = len(flux)
    prior = np.zeros((n_bands, n_bands))
    nearest = np.zeros(n_bands)
    best = -1.0
    for spectrum in spectra:
        weights = _product(fisher, spectrum)
        information = _dot(weights, spectrum)
        if information > 0 and _dot(weights, flux) ** 2 / information > best:
            best = _dot(weights, flux) ** 2 / information
            for a in range(n_bands):
                nearest[a] = weights[a] / np.sqrt(information)
    if best < 0:
        return prior
    allowed = scatter**2 * max(_dot(_product(fisher, flux), flux), 1.0) / max(n_bands - 1, 1)
    for a in range(n_bands):
        for b in range(n_bands):
            prior[a, b] = (fisher[a, b] - nearest[a] * nearest[b]) / max(allowed, 1e-6)
    return prior


@inner
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@inner
def _product(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    out = np.zeros(len(vector))
    for i in range(len(vector)):
        for j in range(len(vector)):
            out[i] += matrix[i, j] * vector[j]
    return out


@inner
def _shape_axes(components: Parameters, families: Families) -> tuple[np.ndarray, np.ndarray]:
    """Return each component's `axes`, and its size along the first two: major, minor and tilt."""
    axes = np.zeros((len(components.xy), 3, 3))
    sizes = np.zeros((len(components.xy), 2))
    for c in range(len(components.xy)):
        xx, xy, yy = components.shape[c]
        if components.form[c] == 1:
            for j in range(3):
                axes[c, 0, j] = families.round_shape[j]
            sizes[c, 0] = xx / families.round_shape[0]
        elif components.form[c] == 3:
            angle = np.arctan2(2 * xy, xx - yy) / 2
            cos, sin = np.cos(angle), np.sin(angle)
            axes[c, 0, 0], axes[c, 0, 1], axes[c, 0, 2] = cos**2, cos * sin, sin**2
            axes[c, 1, 0], axes[c, 1, 1], axes[c, 1, 2] = sin**2, -cos * sin, cos**2
            axes[c, 2, 0], axes[c, 2, 2] = -2 * cos * sin, 2 * cos * sin
            axes[c, 2, 1] = cos**2 - sin**2
            excess = np.hypot((xx - yy) / 2, xy)
            sizes[c, 0] = (xx + yy) / 2 + excess
            sizes[c, 1] = (xx + yy) / 2 - excess
    return axes, sizes


@inner
def _stepped(
    components: Parameters, step: np.ndarray, axes: np.ndarray, families: Families
) -> Parameters:
    """Return the components after a step, with their sizes brought within range."""
    moved = Parameters(
        components.xy.copy(),
        components.shape.copy(),
        components.flux.copy(),
        components.form,
        components.family,
    )
    first = 0
    for c in range(len(moved.xy)):
        n_bands = moved.flux.shape[1]
        for b in range(n_bands):
            moved.flux[c, b] += step[first + b]
        for i in range(2):
            moved.xy[c, i] += step[first + n_bands + i]
        for i in range(moved.form[c]):
            for j in range(3):
                moved.shape[c, j] += step[first + n_bands + 2 + i] * axes[c, i, j]
        first += n_bands + 2 + moved.form[c]

    axes, sizes = _shape_axes(moved, families)
    for c in range(len(moved.xy)):
        least, most = families.size_range[moved.family[c]]
        major = min(max(sizes[c, 0], least), most)
        minor = min(max(sizes[c, 1], least), most)
        for j in range(3 if moved.form[c] else 0):
            moved.shape[c, j] = major * axes[c, 0, j] + minor * axes[c, 1, j]
    return moved


@inner
def _add_priors(
    components: Parameters, priors: np.ndarray, downhill: np.ndarray, fisher: np.ndarray
) -> float:
    """Add the colour priors to the normal equations, and return their cost."""
    n_bands = priors.shape[1]
    cost = 0.0
    first = 0
    for c in range(len(components.xy)):
        flux = components.flux[c]
        for a in range(n_bands):
            for b in range(n_bands):
                cost += flux[a] * priors[c, a, b] * flux[b]
                downhill[first + a] -= priors[c, a, b] * flux[b]
                fisher[first + a, first + b] += priors[c, a, b]
        first += n_bands + 2 + components.form[c]
    return cost


@inner
def _damped_step(
    components: Parameters,
    sizes: np.ndarray,
    families: Families,
    downhill: np.ndarray,
    fisher: np.ndarray,
    damping: float,
) -> np.ndarray:
    """Return a Levenberg-Marquardt step, holding any size that presses on the end of its range."""
    matrix = fisher.copy()
    for i in range(len(matrix)):
        matrix[i, i] = fisher[i, i] * (1 + damping) + 1e-100
    step = solve(matrix, downhill)
    is_held = False
    first = 0
    for c in range(len(components.xy)):
        least, most = families.size_range[components.family[c]]
        first += len(components.flux[c]) + 2
        for i in range(min(components.form[c], 2)):
            at_least = sizes[c, i] <= least + 1e-9 * most and step[first + i] < 0
            at_most = sizes[c, i] >= (1 - 1e-9) * most and step[first + i] > 0
            if at_least or at_most:
                matrix[first + i, first + i] *= 1e20
                is_held = True
        first += components.form[c]
    return solve(matrix, downhill) if is_held else step


@kernel
def fit_components(
    modes: Modes, start: Parameters, families: Families, goal: float
) -> tuple[Parameters, float, np.ndarray, bool]:
    """Minimise χ² plus the colour priors, but give up once that is far from reaching a ``goal``.

    Returns the components, that minimum, their Fisher matrix, and whether the fit converged.
    """
    components = start
    coupled = np.bool_(True)  # a plain True would have the equations compiled a second time
    n_bands = modes.data.shape[1]
    axes, sizes = _shape_axes(components, families)
    cost, downhill, fisher = normal_equations(modes, components, families, axes, coupled)

    priors = np.empty((len(components.xy), n_bands, n_bands))
    first = 0
    for c in range(len(components.xy)):
        own = fisher[first : first + n_bands, first : first + n_bands].copy()
        family = components.family[c]
        flux = components.flux[c].copy()
        scatter = families.colour_scatter[family]
        prior = _colour_prior(own, flux, families.spectra[family], scatter)
        for a in range(n_bands):
            for b in range(n_bands):
                priors[c, a, b] = prior[a, b]
        first += n_bands + 2 + components.form[c]
    cost += _add_priors(components, priors, downhill, fisher)

    damping = 1e-4
    for n_steps in range(_MOST_STEPS):
        step = _damped_step(components, sizes, families, downhill, fisher, damping)
        gain = _dot(step, downhill)
        if n_steps > 1 and cost - _PATIENCE * gain * (1 + damping) > goal:
            break
        if gain < _SETTLED + 1e-13 * abs(cost):
            return _stepped(components, step, axes, families), cost, fisher, True
        trial = _stepped(components, step, axes, families)
        trial_axes, trial_sizes = _shape_axes(trial, families)
        trial_cost, trial_downhill, trial_fisher = normal_equations(
            modes, trial, families, trial_axes, coupled
        )
        trial_cost += _add_priors(trial, priors, trial_downhill, trial_fisher)
        if trial_cost < cost:
            components, axes, sizes = trial, trial_axes, trial_sizes
            cost, downhill, fisher = trial_cost, trial_downhill, trial_fisher
            damping /= 8
        else:
            damping = max(8 * damping, 1e-2)
    return components, cost, fisher, False
