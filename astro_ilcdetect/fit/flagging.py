"""The flags of measured components."""

import numpy as np

from ..catalog.flags import SourceFlags
from ..models.components import Form, joined
from ..models.psf import determinant
from ..physics.ellipses import principal_variances
from .islands import LINKED, close_pairs, separations
from .likelihood import Residual, Sky
from .penalties import LEAST_SIGNIFICANCE

_WINDOW = 3.0  # sigmas around a source that must have data, and within which a misfit is its own
_POOR = 0.03  # the share of a source that a good model may leave
_NARROWER = 0.1  # of the beam's variance, or 5 % in width: more than a stated beam is usually out
_ARTEFACT = 1 / 3  # of a brighter peak: three times what a beam that is 10 % wrong leaves beside it
_ARTEFACT_REACH = 2.5  # sigmas: the width of the Gaussian by which that falls off


def flags_of(
    residual: Residual,
    components: np.ndarray,
    photometry: np.ndarray,
    detections: np.ndarray,
    own_detection: np.ndarray,
) -> np.ndarray:
    """Return the flags of some components.

    ``detections`` are all that the search found, and ``own_detection`` says which of those each
    component is, or is -1.
    """
    sky = residual.sky
    least, largest = sky.size_ranges[components["family"]].T
    major = principal_variances(components["shape"])[1]
    is_resolved = components["shape"].any(axis=1)
    at_max_size = is_resolved & (major > 0.99 * largest) & (largest > least)
    is_poor = at_max_size | _is_narrower(sky, components, photometry)
    is_poor |= _leaves_structure(residual, components) & (own_detection >= 0)
    conditions = _neighbourly_conditions(sky, components, photometry, detections, own_detection) | {
        SourceFlags.NEAR_EDGE: _near_edge(sky, components),
        SourceFlags.EXTENDED: is_resolved,
        SourceFlags.POOR_FIT: is_poor,
        SourceFlags.NOT_CONVERGED: ~components["converged"],
        SourceFlags.AT_MAX_SIZE: at_max_size,
    }
    return np.sum([int(flag) * applies for flag, applies in conditions.items()], axis=0)


def _near_edge(sky: Sky, components: np.ndarray) -> np.ndarray:
    """Say which components lack a pixel of their window."""
    valid = sky.field.valid
    half = np.rint(_WINDOW * np.sqrt(sky.outlines(components)[:, ::2]))
    lows = (np.rint(components["xy"]) - half).astype(int)
    highs = (np.rint(components["xy"]) + half + 1).astype(int)
    is_cut = np.any((lows < 0) | (highs > valid.shape[::-1]), axis=1)
    for index in np.flatnonzero(~is_cut):
        (left, top), (right, bottom) = lows[index], highs[index]
        is_cut[index] = not valid[top:bottom, left:right].all()
    return is_cut


def _is_narrower(sky: Sky, components: np.ndarray, photometry: np.ndarray) -> np.ndarray:
    """Say which points are clearly narrower than the beam in most bands, as a bad pixel is."""
    allowed = np.maximum(_NARROWER * sky.field.psf.variances, 3 * photometry["widening_error"])
    is_narrower = np.mean(photometry["widening"] < -allowed, axis=1) >= 0.5
    return is_narrower & (components["form"] == Form.POINT)


def _leaves_structure(residual: Residual, components: np.ndarray) -> np.ndarray:
    """Say where the residual has much more power under a component than in a ring around it."""
    grid = residual.sky.field.grid
    is_poor = np.zeros(len(components), bool)
    for index, outline in enumerate(residual.sky.outlines(components)):
        x, y = components["xy"][index]
        reach = 2 * _WINDOW * np.sqrt(outline[::2])
        columns = np.flatnonzero(np.abs(grid.x.positions - x) < reach[0])
        rows = np.flatnonzero(np.abs(grid.y.positions - y) < reach[1])
        offsets = np.stack(
            np.meshgrid(grid.x.positions[columns] - x, grid.y.positions[rows] - y), -1
        )
        radius = np.sqrt(separations(offsets, outline, outline))
        power = np.sum(residual.whitened[:, rows[:, None], columns].astype(float) ** 2, axis=0)
        has_data = residual.sky.field.coverage[rows[:, None], columns] > 0.5
        core = power[has_data & (radius < _WINDOW)]
        ring = power[has_data & (radius > 1.3 * _WINDOW)]
        if len(core) and len(ring):
            ratio = core.mean() / (ring.mean() + 1e-200)
            n_values = len(core) * len(residual.whitened)
            misfit = n_values * (ratio - 1)  # as a χ², against the noise in the ring
            by_chance = LEAST_SIGNIFICANCE**2 + 6 * np.sqrt(2 * n_values)
            # Its significance is against the noise under it, which that misfit has raised.
            allowed = (_POOR * components["significance"][index]) ** 2 * ratio
            is_poor[index] = misfit > max(by_chance, allowed)
    return is_poor


def _neighbourly_conditions(
    sky: Sky,
    components: np.ndarray,
    photometry: np.ndarray,
    detections: np.ndarray,
    own_detection: np.ndarray,
) -> dict[SourceFlags, np.ndarray]:
    count = len(components)
    both = joined(components, detections)
    outlines = sky.outlines(both)
    i, j = close_pairs(both["xy"], outlines, 2 * LINKED)
    is_pair = (i < count) & (j >= count)
    i, j = i[is_pair], j[is_pair]
    i, j = i[own_detection[i] != j - count], j[own_detection[i] != j - count]

    both["flux"][:count] = photometry["flux"]
    peaks = np.linalg.norm(both["flux"], axis=1) / np.sqrt(determinant(outlines))
    offsets = both["xy"][i] - both["xy"][j]
    apart = np.sqrt(separations(offsets, outlines[i], outlines[j]))
    beyond_core = np.maximum(np.sqrt(separations(offsets, outlines[j], outlines[j])) - _WINDOW, 0)
    artefact = (
        _ARTEFACT * peaks[j] * np.exp(-((beyond_core / _ARTEFACT_REACH) ** 2) / 2 - beyond_core)
    )
    is_other_kind = both["family"][i] != both["family"][j]
    pairs = {
        SourceFlags.BLENDED: (apart < LINKED) & ~is_other_kind,
        SourceFlags.NEAR_BRIGHT: (artefact > peaks[i]) & ~is_other_kind,
        SourceFlags.CONTAINS_SOURCE: (apart < _WINDOW) & is_other_kind,
    }
    return {flag: np.bincount(i[applies], minlength=count) > 0 for flag, applies in pairs.items()}
