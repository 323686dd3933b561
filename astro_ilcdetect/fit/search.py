"""The search: the components that best explain a field, and the noise that they leave."""

from dataclasses import dataclass

import numpy as np

from ..detect.significance import LEAST_COVERAGE
from ..models.components import Form, joined, new_components
from ..noise.model import measure_noise
from .beam_errors import fit_beam_errors
from .candidates import MISFIT_REACH, PEAK_REACH, could_be_ripples, find_peaks, were_tried
from .grouping import island_groups, islands_of
from .likelihood import Residual, Sky, mean_square
from .moves import best_model
from .penalties import LEAST_SIGNIFICANCE
from .photometry import measure_groups

#: Peaks are tried from a little below what a component needs, since fitting raises them.
_LEAST_PEAK = LEAST_SIGNIFICANCE - 0.3
_MOST_ROUNDS = 12  # each gains a factor of three to ten in dynamic range; most fields need six
#: The last rounds make no allowance for new peaks, since the catalogue quotes the noise that they
#: leave. With the allowance, a source that no model fits can also swing between a good fit and a
#: bad one for ever. A swing lasts about this many rounds.
_CLOSING_ROUNDS = 4

# How much an island's model has changed in a round is measured as a χ².
_NO_CHANGE = 2.0  # below this, the island is not fitted again unless a new peak joins it
_USUAL_CHANGE = 5.0  # the search ends when the rms over the islands is below this,
_LARGE_CHANGE = 300.0  # and no one island has changed by this, which alters the noise around it
_FLUX_CHANGE = 9.0  # the same limit for each flux, if only fluxes are fitted

#: From this height, a peak raises the noise that is measured around it.
_RAISES_OWN_NOISE = 6.5
_MOST_SELF_NOISE = 2.5  # in rms: enough to accept the source, but not to fit all that is around it


@dataclass(frozen=True, eq=False)
class Solution:
    """What a search finds. The catalogue, measurements and maps are all views of it."""

    components: np.ndarray
    residual: Residual


def search(sky: Sky) -> Solution:
    """Find the components of a field.

    At first every source counts as noise, so only those that stand out from their surroundings are
    found. Each round subtracts them and measures the noise again, which lets fainter neighbours and
    finer detail through. What is never compact enough to stand out, such as a filament or a ring of
    sidelobes, stays in the noise.
    """
    nothing = new_components(np.empty((0, 2)), len(sky.field.bands))
    components = tried = nothing
    residual = subtract(sky, nothing)
    for round_number in range(_MOST_ROUNDS):
        peaks = find_peaks(residual, _LEAST_PEAK)
        peaks = peaks[_are_clear(peaks) | ~were_tried(sky, peaks, tried)]
        peaks = peaks[~could_be_ripples(residual, peaks, components, MISFIT_REACH)]
        is_waiting = could_be_ripples(residual, peaks, peaks, PEAK_REACH)
        candidates = peaks[~is_waiting]
        tried = joined(candidates, tried)

        allow_for_peaks = round_number < _MOST_ROUNDS - _CLOSING_ROUNDS
        components, changes = refit_islands(residual, components, candidates, allow_for_peaks)

        if not len(changes) and not is_waiting.any():  # there is only noise
            return Solution(components, residual)
        changes_to_come = peaks["significance"][is_waiting] ** 2
        if round_number > 0 and _are_small(np.r_[changes, changes_to_come]):
            residual = residual.with_components(components)
            break
        residual = subtract(sky, components)

    # The last to be found have so far been fitted only with the allowances made for new peaks.
    components, changes = refit_islands(residual, components, nothing, False)
    if changes.any():
        residual = residual.with_components(components)
    return Solution(components, residual)


def subtract(sky: Sky, components: np.ndarray) -> Residual:
    """Take components from the data, and measure the noise on what is left."""
    modes = sky.field.modes_of(sky.left_by(components))
    return Residual(sky, *measure_noise(sky.field, modes, sky.parallel_map))


def refit_islands(
    residual: Residual, components: np.ndarray, candidates: np.ndarray, allow_for_peaks: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the best model of each island, end to end, and how much each has changed.

    An island is a set of overlapping components and candidates. One that is empty before and after
    has no change listed. ``allow_for_peaks`` lowers the noise that a strong candidate has raised.
    """
    sky = residual.sky
    everything = joined(components, candidates)
    noise = residual.local_noise(everything, n_unsubtracted=len(candidates))

    def refit(island: np.ndarray) -> tuple[np.ndarray, float]:
        members = everything[island]
        is_new = island >= len(components)
        present, proposed = members[~is_new], members[is_new]
        if members["settled"].all():
            return present, 0.0

        own_noise = noise.at(island)
        highest_peak = proposed["significance"].max(initial=0)
        self_noise = _self_noise(highest_peak) if allow_for_peaks else 1.0
        own_noise.variances[:] /= self_noise
        noise_is_provisional = self_noise > 1
        likelihood = residual.likelihood(members, present, own_noise, noise_is_provisional)
        model, change = best_model(likelihood, present, proposed, noise_is_provisional)
        change += fit_beam_errors(likelihood, model)
        model["settled"] = change < _NO_CHANGE and not noise_is_provisional
        return model, change

    results = sky.parallel_map(refit, islands_of(sky, everything))
    fitted = joined(components[:0], *(model for model, _ in results))
    changes = np.array([change for model, change in results if len(model) or change])
    return fitted[coverage_of(sky, fitted) > LEAST_COVERAGE / 2], changes


def with_fluxes_refitted(sky: Sky, components: np.ndarray) -> Solution:
    """Fit the fluxes of components whose places and shapes were found in other maps of this sky."""
    components = components.copy()
    islands = islands_of(sky, components)
    residual = subtract(sky, components)
    last_variances: np.ndarray | float = np.inf
    for _ in range(_MOST_ROUNDS if islands else 0):
        order = np.concatenate(islands)
        groups = island_groups(components, islands, np.arange(len(components)))
        photometry = measure_groups(residual, groups)
        step = photometry["flux"] - components["flux"][order]
        variances = np.einsum("nbb->nb", photometry["covariance_for_detection"])
        # A wrong flux raises the noise around it, so a small step is not enough to stop on.
        if np.all(step**2 < _FLUX_CHANGE * variances) and np.all(variances > last_variances / 4):
            break
        components["flux"][order] = photometry["flux"]
        last_variances = variances
        residual = subtract(sky, components)
    return Solution(components, residual)


def coverage_of(sky: Sky, components: np.ndarray) -> np.ndarray:
    """Return the share of each component's weight that falls on data."""
    field = sky.field
    return mean_square(field.coverage, field.grid, components["xy"], sky.outlines(components))


def _are_clear(peaks: np.ndarray) -> np.ndarray:
    """Say which peaks are tried in every round, since a neighbour may have spoilt their last fit.

    A resolved peak needs to be higher than a point, since it is often a knot of the background.
    """
    is_point = peaks["form"] == Form.POINT
    return peaks["significance"] > np.where(is_point, LEAST_SIGNIFICANCE, _RAISES_OWN_NOISE)


def _are_small(changes: np.ndarray) -> bool:
    """Say whether measuring the noise again would alter it neither overall nor in any one place."""
    return bool(np.sqrt(np.mean(changes**2)) < _USUAL_CHANGE and changes.max() < _LARGE_CHANGE)


def _self_noise(height: float) -> float:
    """Return the factor by which an unsubtracted peak has raised the variance under itself.

    The source counts as noise, so its fit looks less significant than it is. Its height in the
    significance map suffers less, since that weights its outskirts, so the rise is judged from it.
    """
    if height < _RAISES_OWN_NOISE:
        return 1.0
    return min(height / LEAST_SIGNIFICANCE, _MOST_SELF_NOISE) ** 2
