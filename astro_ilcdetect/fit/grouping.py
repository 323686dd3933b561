"""Which components are measured together: those of a search, or given ones among them."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..models.components import joined
from ..models.psf import determinant
from .islands import LINKED, close_pairs, islands, separations
from .likelihood import Sky
from .photometry import Group

#: A given position within this many of the beam's sigmas of a detection is that detection.
_SAME_PLACE = 1.5


def source_labels(sky: Sky, components: np.ndarray) -> np.ndarray:
    """Label components whose outlines overlap. An outline is where one falls to the noise."""
    outlines, xy = sky.outlines(components), components["xy"]
    significances = components["significance"]
    radii = np.sqrt(2 * np.log(np.maximum(np.abs(significances), 1)))  # in its own sigmas
    i, j = close_pairs(xy, outlines, 2 * radii.max(initial=0))
    # Each outline covers this share of the line between the two centres.
    shares = [
        radii[one] / np.sqrt(separations(xy[i] - xy[j], outlines[one], outlines[one]) + 1e-12)
        for one in (i, j)
    ]
    are_alike = (significances[i] * significances[j] > 0) & (
        components["family"][i] == components["family"][j]
    )
    overlap = (shares[0] + shares[1] > 1) & are_alike
    return connected_labels(len(components), i[overlap], j[overlap])


def connected_labels(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Label the groups that links between some pairs make."""
    links = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return connected_components(links, directed=False)[1]


def islands_of(sky: Sky, components: np.ndarray) -> list[np.ndarray]:
    """Return the indices of each island's members."""
    return islands(components["xy"], sky.outlines(components))


def island_groups(
    components: np.ndarray, found: list[np.ndarray], sources: np.ndarray
) -> list[Group]:
    """Return a group for each of some islands."""
    groups = []
    for island in found:
        members, all_fitted = components[island], np.ones(len(island), bool)
        groups.append(Group(members, members, len(island), sources[island], all_fitted, all_fitted))
    return groups


def match(
    sky: Sky, targets: np.ndarray, has_shape: np.ndarray, components: np.ndarray
) -> np.ndarray:
    """Return the component of its own family that each target is, or -1.

    Of a core and its halo, a target is the one more like it in size.
    """
    matches = np.full(len(targets), -1)
    if not len(components):
        return matches
    beam_variance = sky.field.psf.typical_variance
    nearby = KDTree(components["xy"]).query_ball_point(
        targets["xy"], _SAME_PLACE * np.sqrt(beam_variance)
    )
    own_sizes, sizes = (np.log(determinant(sky.outlines(one))) for one in (targets, components))
    for index, near in enumerate(nearby):
        near = np.array(near, int)
        near = near[components["family"][near] == targets["family"][index]]
        if len(near):
            offsets = components["xy"][near] - targets["xy"][index]
            unlikeness = np.abs(sizes[near] - own_sizes[index]) * (1 if has_shape[index] else 0.1)
            matches[index] = near[
                np.argmin(np.sum(offsets**2, axis=1) / beam_variance + unlikeness)
            ]
    return matches


def as_detected(
    targets: np.ndarray, has_shape: np.ndarray, matches: np.ndarray, components: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give targets the flux of their detections, and their shape if they have none of their own.

    Also says whose shape is the detection's, and so is uncertain.
    """
    targets = targets.copy()
    found = np.flatnonzero(matches >= 0)
    detections = components[matches[found]]
    scale = np.abs(detections["shape"]).max(axis=1, keepdims=True)
    is_same = np.all(np.abs(targets["shape"][found] - detections["shape"]) <= 1e-3 * scale, axis=1)
    takes_shape = is_same | ~has_shape[found]
    targets["flux"][found] = detections["flux"]
    targets["significance"][found] = detections["significance"]
    for name in "shape", "widening", "form", "converged":
        targets[name][found[takes_shape]] = detections[name][takes_shape]
    fitted_shape = np.zeros(len(targets), bool)
    fitted_shape[found] = takes_shape
    return targets, fitted_shape


def target_groups(
    sky: Sky,
    targets: np.ndarray,
    fitted_shape: np.ndarray,
    matches: np.ndarray,
    components: np.ndarray,
    found: list[np.ndarray],
) -> list[Group]:
    """Return a group for each target: itself, in place of its detection, and the others near it."""
    island_of: dict[int, np.ndarray] = {}
    for island in found:
        island_of |= dict.fromkeys(island.tolist(), island)
    nearest = _nearest_linked(sky, targets, components)

    groups = []
    for index, own in enumerate(matches):
        island = island_of.get(own if own >= 0 else nearest[index], np.zeros(0, int))
        members = joined(targets[index : index + 1], components[island[island != own]])
        is_neighbour = np.arange(len(members)) > 0
        has_fitted_shape = is_neighbour | fitted_shape[index]
        labels = np.arange(len(members))
        groups.append(Group(members, components[island], 1, labels, is_neighbour, has_fitted_shape))
    return groups


def _nearest_linked(sky: Sky, targets: np.ndarray, components: np.ndarray) -> np.ndarray:
    """Return the nearest component to each target, or -1 if none is near enough to matter."""
    if not len(components) or not len(targets):
        return np.full(len(targets), -1)
    nearest = KDTree(components["xy"]).query(targets["xy"])[1]
    offsets = components["xy"][nearest] - targets["xy"]
    distances = separations(offsets, sky.outlines(targets), sky.outlines(components[nearest]))
    return np.where(distances < LINKED**2, nearest, -1)
