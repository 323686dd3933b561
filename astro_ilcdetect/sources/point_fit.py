"""Fitting point sources in groups, and reading their errors, and a first sign of a size, from the fit."""

import numpy as np

from .._kernels.elimination import solve_systems
from .._kernels.fit_solver import FREE, GroupArrays, fit_groups
from .._kernels.pairs import join_pairs
from ..estimation.detection import SUBTRACT, DetectionMaps
from ..filtering.design import as_arrays
from ..filtering.residual import Residual
from ..physics.ellipses import as_matrix, as_shape, principal_variances
from ..pieces import shares
from .local_weights import LocalWeights
from .model import LINK, off_centre
from .peaks import marked, neighbours

_LARGEST_GROUP = (
    3  # the cost for each source grows with this, and the rest of a crowd is met by taking turns
)
_FEW = (
    0.2  # of the points: the neighbours of any more are most of a crowd, and not worth picking out
)
# A step of d PSF sigmas leaves an error of about d² of them, and noise one of 1 / strength. This is their ratio.
_PRECISION = 1e-3
# Within so many PSF sigmas, a pair's errors depend steeply on its separation, which is fitted more finely.
_CLOSE, _PAIR_PRECISION = 3.0, 1e-4
_SETTLED = 0.3  # of a position's error: a fit whose last step was larger has not converged
_COLUMN = 128  # pixels: the windows across so many stay in the processor's cache
_GROUPS_AT_ONCE = 32, 512  # the least and the most in one thread's share


def make_groups(xy: np.ndarray, wanted: np.ndarray, sigma: float) -> np.ndarray:
    """Group the ``wanted`` points with their neighbours, the closest pairs first, up to a size that is quick to solve.

    Returns each point's label. Only those near enough to share a group with a wanted one are joined.
    """
    reach = (_LARGEST_GROUP - 1) * LINK * sigma
    is_few = np.count_nonzero(wanted) < _FEW * len(xy)
    near = np.unique(neighbours(xy[wanted], xy, reach)[1]) if is_few else np.arange(len(xy))
    i, j, distance = neighbours(xy[near], xy[near], LINK * sigma)
    order = np.flatnonzero(i < j)[np.argsort(distance[i < j])]
    return join_pairs(len(xy), near[i[order]], near[j[order]], _LARGEST_GROUP)


def fit_points(
    residual: Residual,
    detection: DetectionMaps,
    points: np.ndarray,
    roles: np.ndarray | None = None,
) -> np.ndarray:
    """Fit points, jointly where they share a ``group``, and return the new records. The residual is left as it is."""
    roles = np.full(len(points), FREE) if roles is None else roles
    # Neighbours are fitted one after another, since they read the same pixels.
    _, first, group_of = np.unique(points["group"], return_index=True, return_inverse=True)
    x, y = points["centre"][first[group_of]].T
    order = np.lexsort([roles, group_of, y, x // _COLUMN])
    ordered, roles = points.take(order), roles[order]
    starts = np.flatnonzero(np.diff(ordered["group"], prepend=-1, append=-1))

    def fit_some(groups: slice) -> None:
        rows = slice(starts[groups.start], starts[groups.stop])
        _fit(
            residual,
            detection,
            ordered[rows],
            roles[rows],
            starts[groups.start : groups.stop + 1] - rows.start,
        )

    residual.spread(fit_some, shares(len(first), *_GROUPS_AT_ONCE))
    return ordered.take(np.argsort(order))


def _fit(
    residual: Residual,
    detection: DetectionMaps,
    points: np.ndarray,
    roles: np.ndarray,
    starts: np.ndarray,
) -> None:
    filters, count = residual.filters, len(points)
    centre = np.where(off_centre(points)[:, None], np.rint(points["xy"]), points["centre"])
    last_pixel = np.array(residual.planes.shape[:0:-1]) - 1
    points["centre"] = np.clip(centre, filters.reach, last_pixel - filters.reach)

    local = LocalWeights(residual, detection, points["xy"])
    local.assess(points)
    to_planes, pull = local.for_fitting(points, free_spectrum=not np.any(roles == FREE))
    # On trial the noise is the source's own, and says nothing of how well it can be placed.
    strength = np.maximum(points["strength"], 1e5 if detection.on_trial else SUBTRACT + 0.5)
    first, second, _ = neighbours(points["xy"], points["xy"], _CLOSE * filters.sigma)
    in_close_pair = marked(count, first[first != second])
    fitted = GroupArrays(
        role=roles,
        old_xy=np.ascontiguousarray(points["taken_xy"]),
        old_amplitudes=np.ascontiguousarray(points["taken"]),
        centre=np.ascontiguousarray(points["centre"]),
        to_planes=to_planes,
        pull=np.hstack([pull, np.zeros((count, len(residual.channels) - residual.n_free))]),
        tolerance=filters.sigma
        * np.sqrt(np.where(in_close_pair, _PAIR_PRECISION, _PRECISION) / strength),
        xy=np.array(points["xy"], order="C"),
        amplitudes=np.zeros(points["planes"].shape),
        left=np.zeros((count, 6, len(residual.channels))),
        response=np.zeros((count, 6, 6)),
        joint=np.zeros((count, 3)),
        step=np.zeros(count),
        visible=np.zeros(count),
    )
    fit_groups(residual.planes, as_arrays(filters), fitted, starts)

    failed = ~np.isfinite(fitted.left).all(axis=(1, 2))
    fitted.amplitudes[failed] = fitted.left[failed] = 0.0
    points["xy"], points["planes"], points["visible"] = fitted.xy, fitted.amplitudes, fitted.visible
    points["channels"] = fitted.left[:, 0] + np.repeat(fitted.amplitudes, filters.n_scales, axis=1)
    local = LocalWeights(residual, detection, points["xy"])
    local.assess(points)

    gradient = residual.lattice.from_cells(detection.roughness.gradient, points["xy"])
    with np.errstate(all="ignore"):
        points["xy_error"], points["inflation"] = _errors(fitted, gradient)
        points["size"], points["size_error"] = _sizes(fitted, gradient, filters.covariance)
        points["unexplained"] = _unexplained(residual, local, fitted.left, gradient)
    points["strength"] /= points["inflation"]
    allowed = np.maximum(_SETTLED * points["xy_error"].min(axis=1), 1e-3 * filters.sigma)
    points["converged"] = ~failed & ((fitted.step <= allowed) | (roles != FREE))


def _errors(fitted: GroupArrays, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions' errors, and the factor by which the joint fit raises those of the amplitudes.

    The pull has unit noise, and its gradient has the covariance of the map's.
    """
    alone = solve_systems(fitted.response[:, 1:3, 1:3], np.eye(2))
    variances = np.einsum("nij,njk,nik->ni", alone, as_matrix(gradient), alone)
    crowding = np.maximum(fitted.joint[:, 1:] / np.einsum("nii->ni", alone), 1.0)
    inflation = np.abs(fitted.joint[:, 0] * fitted.response[:, 0, 0])
    return np.sqrt(variances * crowding), np.sqrt(
        np.where(np.isfinite(inflation), np.maximum(inflation, 1.0), 1.0)
    )


def _unexplained(
    residual: Residual, local: LocalWeights, left: np.ndarray, gradient: np.ndarray
) -> np.ndarray:
    """Return how far beyond chance, in sigmas, the planes ask for positions and sizes of their own."""
    filters, free = residual.filters, residual.basis.free
    narrowest = slice(0, residual.n_free, filters.n_scales)
    # Under a Gaussian correlation, derivatives have variance λ, and second ones 2 λ² or λ² once the height is known.
    slope = np.sqrt((gradient[:, :1] + gradient[:, 2:]) / 2 / filters.relative_areas[:free])
    scales = np.stack(
        [slope, slope, np.sqrt(2) * slope**2, slope**2, np.sqrt(2) * slope**2], axis=2
    )
    found = left[:, 1:, narrowest].swapaxes(1, 2) / scales
    chi2 = np.sum(
        found * solve_systems(local.covariance[:, narrowest, narrowest], found), axis=(1, 2)
    )
    return (chi2 / np.maximum(local.excess, 1.0) ** 2 - 5 * free) / np.sqrt(10 * free)


def _sizes(
    fitted: GroupArrays, gradient: np.ndarray, psf: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and greatest variance beyond the PSF's, over the PSF's, and their error.

    To first order, a source of covariance PSF + E adds E_xx f_xx / 2 + E_xy f_xy + E_yy f_yy / 2 to the PSF f.
    """
    inverse = solve_systems(fitted.response, np.eye(6))
    terms = np.einsum("nij,njc,nc->ni", inverse, fitted.left, fitted.pull)
    excess = as_matrix(np.nan_to_num(terms[:, 3:] * [2, 1, 2], posinf=0.0, neginf=0.0))
    to_round = np.linalg.inv(np.linalg.cholesky(psf))
    sizes = np.column_stack(principal_variances(as_shape(to_round @ excess @ to_round.T)))
    # For a Gaussian correlation, a second derivative has variance 2 λ² once the height is known.
    along_x, along_y = (
        inverse[:, 3, 3] * gradient[:, 0] / psf[0, 0],
        inverse[:, 5, 5] * gradient[:, 2] / psf[1, 1],
    )
    error = np.sqrt(2) * np.abs(along_x + along_y)
    return sizes, np.where(np.isfinite(error), error, np.inf)
