"""The records of sources that have a shape, from the fits of their stamps."""

import numpy as np

from ..estimation.detection import DetectionMaps
from ..estimation.noise import TINY
from ..filtering.residual import Residual
from ..filtering.resolved import peak_share
from ..physics.ellipses import as_matrix, as_shape, principal_variances
from .components import POSITION, SHAPE, TOTALS, by_plane, free_parameters
from .local_weights import LocalWeights, fit_spectra
from .model import new_shaped
from .shape_fit import Information, Stamps

# The mean and spread of the k⁴ term among sources: it is 0 for a Gaussian and 0.08 for an exponential disc.
_USUAL_KURTOSIS, _KURTOSIS = 0.03, 0.05
_AT_THE_LIMIT = 0.98  # of the greatest variance that a stamp allows
_NEARLY_A_POINT = 0.4  # of the PSF's variance: a filter for points loses 2 % on such a source


def measure_shaped(
    residual: Residual, stamps: Stamps, fits: np.ndarray, slots: np.ndarray, apart: np.ndarray
) -> np.ndarray:
    """Return records of the source in one slot of each fit. Positions count from the stamps' centres.

    ``apart`` is each one's own model in each plane, as `by_plane` gives them, or NaN if it has one for all.
    """
    own, shaped = (np.arange(len(fits)), slots), new_shaped(residual, len(fits))
    information, free = stamps.information(fits, kurtosis_of=slots), free_parameters(fits)
    covariance = information.covariances(free)[own]
    parameters = _physical(fits["parameters"][own], covariance)
    shaped["xy"] = parameters[:, POSITION]
    shaped["xy_error"] = np.sqrt(np.abs(np.einsum("nii->ni", covariance[:, POSITION, POSITION])))
    shaped["shape"], shaped["shape_covariance"] = parameters[:, SHAPE], covariance[:, SHAPE, SHAPE]
    shaped["too_large"] = principal_variances(shaped["shape"])[1] > _AT_THE_LIMIT * stamps.widest

    is_apart = np.isfinite(apart).all(axis=(1, 2))[:, None]
    shaped["taken"] = np.where(is_apart[..., None], apart, by_plane(fits["parameters"][own]))
    shaped["totals"] = np.where(is_apart, apart[..., -1], parameters[:, TOTALS])
    shaped["total_covariance"] = covariance[:, TOTALS, TOTALS]
    only_totals = free & (np.arange(free.shape[2]) >= TOTALS.start)
    shaped["fixed_covariance"] = information.covariances(only_totals)[own][:, TOTALS, TOTALS]
    shaped["wings"], shaped["wings_variance"] = _wings(information, fits, slots)

    psfs = residual.filters.plane_psfs
    shares = np.column_stack(
        [peak_share(psf, shaped["taken"][:, plane, SHAPE]) for plane, psf in enumerate(psfs)]
    )
    shaped["peaks"], shaped["peak_shares"] = shares * shaped["taken"][..., -1], shares
    if (some := is_apart[:, 0]).any():
        shaped["peak_shares"][some] = np.column_stack(
            [peak_share(psf, shaped["shape"][some]) for psf in psfs]
        )
    # A peak is the total over the square root of det(PSF + shape), up to a constant.
    seen = np.array([psf.covariance for psf in psfs]) + as_matrix(shaped["shape"])[:, None]
    derivatives = np.zeros((*shares.shape, parameters.shape[1]))
    derivatives[..., SHAPE] = (
        -shaped["peaks"][..., None] * as_shape(np.linalg.inv(seen)) * [0.5, 1, 0.5]
    )
    derivatives[..., TOTALS] = shares[..., None] * np.eye(len(psfs))
    shaped["peak_covariance"] = derivatives @ covariance @ derivatives.swapaxes(1, 2)
    return shaped


def _physical(parameters: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return the likeliest parameters that leave resolved sources no narrower than the beam across their lengths."""
    variances, axes = np.linalg.eigh(as_matrix(parameters[:, SHAPE]))
    (minor, major), (x, y) = variances.T, axes[..., 0].T
    across = np.column_stack([x * x, 2 * x * y, y * y])
    with_minor = np.einsum("nps,ns->np", covariance[..., SHAPE], across)
    minor_variance = np.sum(across * with_minor[:, SHAPE], axis=1)
    with np.errstate(all="ignore"):
        moved = parameters - with_minor * (minor / (minor_variance + TINY))[:, None]
        # In a degenerate fit that step can turn the axes so far that the source is narrower than ever.
        is_better = principal_variances(moved[:, SHAPE])[0] >= minor
    return np.where(((-major < minor) & (minor < 0) & is_better)[:, None], moved, parameters)


def _wings(
    information: Information, fits: np.ndarray, slots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the share of each source's flux that a Gaussian misses, and the variance of that.

    A galaxy has a core and wings that a Gaussian lacks: to first order, a term in k⁴ in its transform. That term is
    fitted to what is left, and moves the flux as it would have in a joint fit.
    """
    curvature, level = information.curvature, information.level
    overlap = curvature[:, -1, :-1]
    absorbed = np.einsum(
        "nij,nj->ni", information.inverse_curvature(free_parameters(fits)), overlap
    )
    unabsorbed = np.maximum(curvature[:, -1, -1] - np.sum(overlap * absorbed, axis=1), 0)
    variance = 1 / (unabsorbed / level + _KURTOSIS**-2)
    kurtosis = variance * (information.gradient[:, -1] / level + _USUAL_KURTOSIS / _KURTOSIS**2)

    own_totals, by_slot = (np.arange(len(fits)), slots, TOTALS), np.zeros(fits["parameters"].shape)
    by_slot[own_totals] = fits["parameters"][own_totals]
    totals = by_slot.reshape(len(fits), -1)
    of_model = np.einsum("nij,nj->ni", curvature[:, :-1, :-1], totals) * (totals != 0)
    lever = -np.sum(of_model * absorbed, axis=1) / (np.sum(of_model * totals, axis=1) + TINY)
    return lever * kurtosis, lever**2 * variance


def assess_shaped(residual: Residual, detection: DetectionMaps, shaped: np.ndarray) -> None:
    """Set the amplitude, its error and the strength of shaped sources.

    They take the finder's own weights on their peaks, which their misfit has no part in. But a faint, large source is
    seen far better with the weights of least variance for its own shape.
    """
    if not len(shaped):
        return
    filters, free = residual.filters, residual.basis.free
    shaped["channels"] = np.repeat(shaped["peaks"], filters.n_scales, axis=1)
    LocalWeights(residual, detection, shaped["xy"]).assess(shaped)
    is_large = (
        np.mean(principal_variances(shaped["shape"]), axis=0) > _NEARLY_A_POINT * filters.sigma**2
    )
    large = np.flatnonzero(is_large & ~shaped["bright"])
    if residual.signless or not len(large):
        return
    totals, covariance = (
        shaped["totals"][large, :free],
        shaped["fixed_covariance"][large, :free, :free],
    )
    total, error, shaped["spectrum"][large] = fit_spectra(
        totals, covariance, residual.responses[:, :: filters.n_scales]
    )
    shares = peak_share(filters.plane_psfs[0], shaped["shape"][large])
    shaped["a"][large], shaped["error"][large] = shares * total, shares * error
