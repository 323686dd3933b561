"""Fitting a crowd of points a few at a time, and subtracting each, until none disturbs another."""

import numpy as np

from .._kernels import symmetric
from ..estimation.detection import SUBTRACT, DetectionMaps
from ..estimation.noise import TINY
from ..filtering.design import FilterSet
from ..filtering.partial_windows import LEAST_RESPONSE
from ..filtering.residual import Residual
from .model import UNRESOLVED, off_centre
from .peaks import marked, neighbours, outranked
from .point_fit import fit_points, make_groups

#: In sigmas of the noise. A point that its neighbours disturb by the first is fitted again before the search ends, and
#: one that they disturb by the second, at once.
NEGLIGIBLE, URGENT = 0.2, 1.0

_MOST_SWEEPS = 16
_RECENTRINGS = 4  # sweeps in which a point that has left its window's centre is fitted again
_KEEP = 3.5  # a subtracted source is put back below this significance; the gap to SUBTRACT stops it flickering


def settle(
    residual: Residual,
    detection: DetectionMaps,
    points: np.ndarray,
    shaped_xy: np.ndarray,
    active: np.ndarray,
    at_once: float,
) -> np.ndarray:
    """Fit the active points' groups, then those that the changes disturb by so much, until all is still.

    The residual and the records are changed in place. Returns the points that stay.
    """
    for sweep in range(_MOST_SWEEPS):
        if not active.any():
            break
        points["group"] = make_groups(points["xy"], active, residual.filters.sigma)
        rows = np.flatnonzero(marked(len(points), points["group"][active])[points["group"]])
        before = points.take(rows)
        after = points[rows] = fit_points(residual, detection, before)

        doomed, unbounded = _doomed(residual, detection, points, rows, shaped_xy)
        after["planes"][doomed] = 0.0
        # Those that were fitted with an unbounded point have made up for it, and must start again without it.
        spoilt = np.isin(after["group"], after["group"][doomed & unbounded]) & ~doomed
        after[spoilt] = points[rows[spoilt]] = before[spoilt]
        points["disturbed"][rows] = spoilt

        change = _change(residual, detection, before, after)
        matters = ((change > NEGLIGIBLE) | doomed | detection.on_trial) & ~spoilt
        _replace(residual, points, rows[matters], after.compress(matters))

        moved = matters & (
            after["converged"] | (sweep < 2)
        )  # one that keeps wandering would keep all awake
        felt = _felt(residual.filters, points, after.compress(moved), change[moved])
        points["disturbed"] |= felt > NEGLIGIBLE
        active = (felt > at_once) | np.isin(points["group"], after["group"][doomed])
        active[rows] |= off_centre(after) & (sweep < _RECENTRINGS)
        if doomed.any():
            kept = ~marked(len(points), rows[doomed])
            points, active = points.compress(kept), active[kept]
    return points


def _doomed(
    residual: Residual,
    detection: DetectionMaps,
    points: np.ndarray,
    rows: np.ndarray,
    shaped_xy: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Pick, from each group in some rows, the worst point that is too weak, has strayed, or has merged with another.

    Also says which are *unbounded*, and may have any amplitude: two that have merged can cancel, and the wing of one
    that is lost off the data can explain anything.
    """
    fitted, close = points.take(rows), UNRESOLVED * residual.filters.sigma
    strength = np.nan_to_num(fitted["strength"])
    merged = outranked(points["xy"], np.nan_to_num(points["strength"]), close, rows)
    merged |= marked(len(rows), neighbours(fitted["xy"], shaped_xy, close)[0])
    weak = strength <= (0 if detection.on_trial else _KEEP)
    strayed = (
        off_centre(fitted)
        & ~fitted["converged"]
        & (strength < 2 * SUBTRACT)
        & (not detection.on_trial)
    )
    lost = ~(residual.is_usable(fitted["xy"]) & (fitted["visible"] > LEAST_RESPONSE))
    bad = np.flatnonzero(merged | weak | strayed | lost)
    bad = bad[np.lexsort([strength[bad], ~merged[bad], ~lost[bad]])]
    first_of_group = np.unique(fitted["group"][bad], return_index=True)[1]
    return marked(len(rows), bad[first_of_group]), merged | lost


def _change(
    residual: Residual, detection: DetectionMaps, before: np.ndarray, after: np.ndarray
) -> np.ndarray:
    """Return about how many sigmas the new models differ by from those now subtracted."""
    free, filters = residual.basis.free, residual.filters
    narrowest = symmetric.diagonal(residual.n_free)[:: filters.n_scales]
    noise = np.sqrt(
        residual.lattice.from_cells(detection.weights.covariance[narrowest], after["xy"])
    )
    old, new = before["taken"][:, :free] / noise, after["planes"][:, :free] / noise
    mean_length = (np.linalg.norm(new, axis=1) + np.linalg.norm(old, axis=1)) / 2
    grown = np.linalg.norm(new - old, axis=1) / (mean_length + TINY)
    moved = np.linalg.norm(after["xy"] - before["taken_xy"], axis=1) / (2 * filters.sigma)
    strength = np.fmax(np.fmax(before["strength"], after["strength"]), 1.0) * np.fmax(
        after["inflation"], 1.0
    )
    return strength * np.minimum(grown + moved, 1.0)


def _replace(residual: Residual, points: np.ndarray, rows: np.ndarray, new: np.ndarray) -> None:
    """Put back what was subtracted of some points, and subtract their new models."""
    xy = np.stack([new["taken_xy"], new["xy"]], axis=1).reshape(-1, 2)
    amplitudes = np.stack([-new["taken"], new["planes"]], axis=1).reshape(
        len(xy), len(residual.planes) - 1
    )
    present = amplitudes.any(axis=1)
    residual.subtract(xy[present], amplitudes[present])
    points["taken_xy"][rows], points["taken"][rows] = new["xy"], new["planes"]


def _felt(
    filters: FilterSet, points: np.ndarray, movers: np.ndarray, change: np.ndarray
) -> np.ndarray:
    """Return the most that each point feels of some points' changes, unless they were fitted with it."""
    reach = np.minimum(
        filters.sidelobe_reach(NEGLIGIBLE / np.maximum(change, NEGLIGIBLE)), filters.footprint
    )
    j, i, distance = neighbours(movers["xy"], points["xy"], reach)
    felt, apart = np.zeros(len(points)), points["group"][i] != movers["group"][j]
    np.maximum.at(felt, i, apart * change[j] * filters.sidelobe(distance))
    return felt
