"""The search: the components that best explain a field, and the noise that they leave."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ..detect.significance import LEAST_COVERAGE
from ..models.components import Form, joined, new_components, with_bands
from ..noise.model import measure_noise
from .grouping import island_groups, islands_of
from .islands import close_pairs
from .likelihood import Residual, Sky, mean_square
from .moves import LEAST_SIGNIFICANCE, best_model
from .photometry import measure_groups

#: Peaks are tried from a little below what a component needs, since fitting raises them.
_CANDIDATE = LEAST_SIGNIFICANCE - 0.3
_MOST_ROUNDS = 6  # each gains a factor of ten or more in dynamic range
_MOST_SELF_NOISE = 2.5  # in rms: enough to accept the source, but not to fit all that is around it
_MOST_EXCESS = 10.0
_SELF_NOISE = 5.5  # the height from which a peak raises the noise that is measured around it
_FLUX_ROUNDS = 2  # the first has the sources in its noise
SAME_PEAK = 2.5  # sigmas of their mean width: of two candidates this close, the weaker waits
_SETTLED = 2.0  # in χ²: an island whose model has changed by less is not fitted again
#: The search ends when few islands have changed by as much as a 7 sigma source, and none by 17 sigma.
_NOTABLE_CHANGE = 50.0
_LARGE_CHANGE = 300.0
_FEW = 0.05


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
    components = new_components(np.empty((0, 2)), len(sky.field.bands))
    residual = subtract(sky, components)
    tried = components
    for round_number in range(_MOST_ROUNDS):
        candidates = find_candidates(residual, _CANDIDATE)
        candidates["settled"] = _were_tried(sky, candidates, tried)
        tried = candidates
        components, changes = refit_islands(residual, components, candidates)
        if not len(changes) or (round_number and _has_settled(changes)):
            residual = residual.with_components(components)
            break
        residual = subtract(sky, components)
    # The last to be found have not yet been fitted without the allowances made for new peaks.
    components, changes = refit_islands(residual, components, components[:0])
    return Solution(components, residual.with_components(components) if changes.any() else residual)


def with_fluxes_refitted(sky: Sky, components: np.ndarray) -> Solution:
    """Fit the fluxes of components that were found in other maps of the same sky."""
    components = with_bands(components, len(sky.field.bands))
    found = islands_of(sky, components)
    for _ in range(_FLUX_ROUNDS if found else 0):
        groups = island_groups(components, found, np.arange(len(components)))
        photometry = measure_groups(subtract(sky, components), groups)
        components["flux"][np.concatenate(found)] = photometry["flux"]
    return Solution(components, subtract(sky, components))


def subtract(sky: Sky, components: np.ndarray) -> Residual:
    """Take components from the data, and measure the noise on what is left."""
    modes = sky.field.modes_of(sky.left_by(components))
    return Residual(sky, *measure_noise(sky.field, modes, sky.parallel_map))


def find_candidates(residual: Residual, least: float) -> np.ndarray:
    """Return components of no flux at the residual's peaks, the most significant first."""
    sky = residual.sky
    found = []
    for significance_map in residual.maps:
        matched = significance_map.matched
        xy, heights = significance_map.peaks(least)
        candidates = new_components(xy, len(sky.field.bands))
        candidates["shape"] = matched.shape
        candidates["family"] = sky.families.index(matched.family)
        candidates["form"] = max(Form.ROUND * matched.shape.any(), matched.family.forms[0])
        candidates["significance"] = heights
        found.append(candidates)
    candidates = joined(*found)
    candidates = candidates[np.argsort(-candidates["significance"], kind="stable")]

    stronger, weaker = close_pairs(candidates["xy"], sky.outlines(candidates), SAME_PEAK)
    are_alike = candidates["family"][stronger] == candidates["family"][weaker]
    is_kept = np.ones(len(candidates), bool)
    for first, second in zip(stronger[are_alike], weaker[are_alike], strict=True):
        is_kept[second] &= not is_kept[first]
    return candidates[is_kept]


def refit_islands(
    residual: Residual, components: np.ndarray, candidates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the best model of each island, and how much each has changed, as a χ²."""
    sky = residual.sky
    everything = joined(components, candidates)
    noise = residual.local_noise(everything, quoted=False)

    def refit(island: np.ndarray) -> tuple[np.ndarray, float]:
        members = everything[island]
        is_new = island >= len(components)
        if members["settled"].all():
            return members[~is_new], 0.0
        own_noise = noise.at(island)
        self_noise = _self_noise(members["significance"][is_new])
        own_noise.variances[:] /= self_noise
        likelihood = residual.likelihood(members, members[~is_new], own_noise)
        model, change = best_model(likelihood, members[~is_new], members[is_new], self_noise > 1)
        model["settled"] = change < _SETTLED and self_noise == 1
        # Where the noise is high, that may be the doing of what has just been subtracted.
        return model, change * np.clip(own_noise.excesses.max(), 1, _MOST_EXCESS)

    results = sky.parallel_map(refit, islands_of(sky, everything))
    components = joined(components[:0], *(model for model, _ in results))
    changes = np.array([change for model, change in results if len(model) or change])
    return components[coverage_of(sky, components) > LEAST_COVERAGE / 2], changes


def _has_settled(changes: np.ndarray) -> bool:
    """Say whether the islands have changed too little to alter the noise, or to uncover a source."""
    return bool(np.all(changes < _LARGE_CHANGE) and np.mean(changes > _NOTABLE_CHANGE) < _FEW)


def _were_tried(sky: Sky, candidates: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Say which candidates were there in the last round too, and no lower."""
    if not (len(candidates) and len(earlier)):
        return np.zeros(len(candidates), bool)
    distances, nearest = KDTree(earlier["xy"]).query(candidates["xy"])
    is_same = distances**2 < sky.outlines(candidates)[:, ::2].min(axis=1) / 4
    is_same &= np.all(candidates["shape"] == earlier["shape"][nearest], axis=1)
    return is_same & (candidates["significance"] < 1.05 * earlier["significance"][nearest])


def _self_noise(peaks: np.ndarray) -> float:
    """Return the factor by which unsubtracted peaks have raised the noise under themselves.

    However bright a source is, it cannot stand far above noise that is measured on itself. Its peak in
    the significance map does, since that gives most weight to its outskirts.
    """
    highest = peaks.max(initial=0)
    return (
        min(highest / LEAST_SIGNIFICANCE, _MOST_SELF_NOISE) ** 2 if highest > _SELF_NOISE else 1.0
    )


def coverage_of(sky: Sky, components: np.ndarray) -> np.ndarray:
    """Return the share of each component's weight that falls on data."""
    field = sky.field
    return mean_square(field.coverage, field.grid, components["xy"], sky.outlines(components))
