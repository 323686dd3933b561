"""The rows of a finished search: the sources that it found, or measurements at given positions."""

import numpy as np
from scipy.spatial import KDTree

from .._kernels.fit_solver import FIXED, REMOVED
from ..catalog.records import blank_rows
from ..filtering.residual import Residual
from .complexes import join_complexes
from .model import LINK, UNRESOLVED, new_points, off_centre
from .peaks import confused, find_peaks, marked, neighbours, outranked
from .point_fit import fit_points
from .rows import Noise, error_maps, point_rows, shaped_rows
from .search import STRUCTURE, SourceSearch

_BEFORE_FIT = (
    0.92  # of the threshold: a peak on the lattice may rise by this much once it is fitted
)
_SAME_PEAK = 2.0  # PSF sigmas


def detected_rows(search: SourceSearch, noise: Noise, threshold: float) -> np.ndarray:
    """List the subtracted sources, and the fainter peaks that are left, that reach a threshold."""
    faint = _faint_points(search, noise, threshold)
    own = np.r_[np.arange(len(search.points)), np.full(len(faint), -1)]
    points = point_rows(search, np.concatenate([search.points, faint]), own, noise)
    rows = np.concatenate(
        [points, join_complexes(shaped_rows(search, noise), search.residual.filters.covariance)]
    )
    return rows[(rows["significance"] >= threshold) & on_data(search.residual, rows["xy"])]


def _faint_points(search: SourceSearch, noise: Noise, threshold: float) -> np.ndarray:
    """Fit, without subtracting them, the peaks that are left."""
    residual, detection, found, sigma = (
        search.residual,
        search.detection,
        search.outlines,
        search.sigma,
    )
    best = detection.highest_significance(error_maps(search, noise))
    xy, height = find_peaks(best, residual.lattice, _BEFORE_FIT * threshold, residual.spread)
    xy = xy[search.is_new(xy) & (height >= _BEFORE_FIT * threshold * search.misfit.factor_at(xy))]

    # Extended emission is listed once, at its highest.
    score = residual.lattice.at(detection.score, xy)
    lesser = outranked(
        np.r_[xy, found.xy], np.r_[score, found.strength], STRUCTURE * sigma, np.arange(len(xy))
    )
    faint = new_points(
        residual, xy[~(lesser & confused(detection.score, residual.lattice, xy, score, sigma))]
    )

    faint["group"] = np.arange(len(faint))
    faint = fit_points(residual, detection, faint)
    for _ in range(2):
        moved = off_centre(faint)
        faint[moved] = fit_points(residual, detection, faint[moved])
    faint = faint[~off_centre(faint)]
    strayed = marked(len(faint), neighbours(faint["xy"], found.xy, _SAME_PEAK * sigma)[0])
    return faint[~strayed & ~outranked(faint["xy"], faint["strength"], _SAME_PEAK * sigma)]


def forced_rows(search: SourceSearch, noise: Noise, xy: np.ndarray) -> np.ndarray:
    """Measure at fixed positions, each jointly with the detected sources around it but not with the others.

    A position at the centre of a source that has a shape gets that source's measurements.
    """
    rows = blank_rows(len(xy), len(search.residual.planes) - 1)
    good = np.flatnonzero(on_data(search.residual, xy))
    own = nearest_source(search, xy[good])
    has_shape = own >= len(search.points)
    rows[good[~has_shape]] = _forced_points(search, noise, xy[good[~has_shape]], own[~has_shape])
    if has_shape.any():
        rows[good[has_shape]] = shaped_rows(search, noise)[own[has_shape] - len(search.points)]
    rows["xy"], rows["xy_error"] = xy, np.nan
    return rows


def nearest_source(search: SourceSearch, xy: np.ndarray) -> np.ndarray:
    """Return the index of the subtracted source that each position cannot be told from, or -1."""
    found = search.outlines.xy
    if not len(found) or not len(xy):
        return np.full(len(xy), -1)
    distance, nearest = KDTree(found).query(xy)
    return np.where(distance < UNRESOLVED * search.sigma, nearest, -1)


def _forced_points(
    search: SourceSearch, noise: Noise, xy: np.ndarray, own: np.ndarray
) -> np.ndarray:
    residual, found = search.residual, search.points
    forced = new_points(residual, xy)
    forced["group"] = np.arange(len(forced))
    forced["channels"][own >= 0] = found["channels"][own[own >= 0]]
    i, j, _ = neighbours(xy, found["xy"], LINK * search.sigma)
    others = found[j]
    others["group"] = i
    roles = np.r_[np.full(len(forced), FIXED), np.where(own[i] == j, REMOVED, FIXED)]
    forced = fit_points(residual, search.detection, np.concatenate([forced, others]), roles)[
        : len(forced)
    ]
    # A size means something only at a source's own peak.
    forced["size"], forced["size_error"] = np.nan, np.append(found["size_error"], np.nan)[own]
    rows = point_rows(search, forced, own, noise)
    rows[~forced["converged"]] = blank_rows(1, len(residual.planes) - 1)
    return rows


def on_data(residual: Residual, xy: np.ndarray) -> np.ndarray:
    """Say which positions have a usable window, and are on a valid pixel or in a small hole."""
    mask, (x, y) = residual.planes[-1], np.rint(xy).astype(int).T

    def valid(dx: int, dy: int) -> np.ndarray:
        return (
            mask[np.clip(y + dy, 0, mask.shape[0] - 1), np.clip(x + dx, 0, mask.shape[1] - 1)] > 0
        )

    step = int(np.ceil(residual.filters.sigma))
    enclosed = (valid(-step, 0) & valid(step, 0)) | (valid(0, -step) & valid(0, step))
    return (valid(0, 0) | enclosed) & residual.is_usable(xy)
