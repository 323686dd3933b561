"""Total fluxes that allow for what is not known of a source's size.

A faint source is fitted about as well by a point as by a small Gaussian of twice the flux. Its flux
is therefore averaged over sizes, each weighted by its likelihood and by how common it is in this
field. A size is given here as ln(area seen / area of the beam), which is 0 for a point.
"""

import numpy as np

from ..models.components import Form
from ..models.psf import determinant
from .likelihood import Likelihood, Sky, inverse
from .penalties import BEAM_ERROR

N_TRIAL_SIZES = 18  #: the fitted size, a point, and an even spread around the first
#: The bins in which the field's sizes are counted. Points have a bin of their own before these.
_BIN_EDGES = np.array([0.0, 0.15, 0.4, 0.8, 1.4, 2.2, 3.2, 6.0])
#: A size has an error of about 2 / significance. Trials span five errors, or what a stamp can hold.
_SPAN, _WIDEST_SPAN = 10.0, 1.6
_PASSES = 100


def log_sizes(sky: Sky, components: np.ndarray) -> np.ndarray:
    """Return ln(area seen / area of the beam)."""
    return np.log(np.sqrt(determinant(sky.outlines(components))) / sky.field.psf.typical_variance)


def try_sizes(
    likelihood: Likelihood, component: np.ndarray, significance: float
) -> tuple[np.ndarray, ...]:
    """Fit one component, whose neighbours have been subtracted, at a range of round sizes.

    Returns the sizes; χ² at each; and the change of the fluxes, and the factor in their variance,
    from those at the fitted size.
    """
    sky = likelihood.sky
    beam_variance = sky.field.psf.typical_variance
    fitted = np.log1p(component["shape"][0, 0] / sky.round_shape[0] / beam_variance)
    span = min(_SPAN / significance, _WIDEST_SPAN)
    # The trials go past max_size, or the flux of a source of just that size would be too low.
    edges = np.linspace(max(fitted - span, 0), fitted + span, N_TRIAL_SIZES - 1)
    sizes = np.r_[fitted, 0.0, (edges[1:] + edges[:-1]) / 2]

    point = component.copy()
    point["shape"] = 0
    kx, ky = likelihood.modes.k.T
    exponent = sky.round_shape @ [kx**2 / 2, kx * ky, ky**2 / 2]
    gaussians = np.exp(-np.outer(beam_variance * np.expm1(sizes), exponent))
    filtered, fisher = likelihood.filtered(gaussians * likelihood.transforms(point))

    spectrum = component["flux"][0]
    information = fisher @ spectrum @ spectrum
    chi2 = -((filtered @ spectrum) ** 2) / np.maximum(information, 1e-200)
    chi2[2:] += (BEAM_ERROR * significance) ** 2
    fluxes = np.outer(filtered @ spectrum / np.maximum(information, 1e-200), spectrum)
    return sizes, chi2, fluxes - fluxes[0], information[0] / np.maximum(information, 1e-200)


def widening_by_band(likelihood: Likelihood, component: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the variance that each band would add to one component's shape, and its error.

    Also returns the fluxes that go with them.
    """
    k, curvature, data = likelihood.modes.k, likelihood.modes.curvature, likelihood.modes.data
    transform = likelihood.transforms(component)[0]
    terms = np.array([transform, -np.sum(k**2, axis=1) / 2 * transform])
    products = (terms.conj()[:, None] * terms).real
    n_bands = data.shape[1]
    fisher = np.tensordot(products, curvature.real, 1).swapaxes(1, 2).reshape(2 * n_bands, -1)
    covariance = inverse(fisher)
    flux, moment = np.split(covariance @ (terms.conj() @ data).real.ravel(), 2)
    flux = np.where(flux == 0, np.nan, flux)
    return moment / flux, np.sqrt(np.abs(np.diag(covariance)[n_bands:])) / np.abs(flux), flux


def size_prior(sky: Sky, components: np.ndarray, photometry: np.ndarray) -> np.ndarray:
    """Return the share of a field's sources in each bin of size, by maximum likelihood.

    Half a source is taken from each bin, which empties those that no source needs (Figueiredo &
    Jain 2002). So a field of points is taken to have nothing else.
    """
    bins, weights = _weighted_trials(photometry)
    evidence = np.zeros((len(components), len(_BIN_EDGES)))
    np.add.at(evidence, (np.arange(len(components))[:, None], bins), weights)
    untried = np.flatnonzero(np.isnan(photometry["trial_sizes"][:, 0]))
    evidence[untried, _bins(log_sizes(sky, components[untried]))] = 1

    shares = np.r_[0.5, np.full(len(_BIN_EDGES) - 1, 0.5 / (len(_BIN_EDGES) - 1))]
    for _ in range(_PASSES):
        membership = evidence * shares + 1e-300
        counts = np.sum(membership / membership.sum(axis=1, keepdims=True), axis=0)
        shares = np.maximum(counts - 0.5, 0)
        shares[0] += 1  # points are always possible
        shares /= shares.sum()
    return shares


def average_over_sizes(components: np.ndarray, photometry: np.ndarray, prior: np.ndarray) -> None:
    """Replace fluxes and their covariances by the mean and covariance over the trial sizes."""
    tried = np.flatnonzero(np.isfinite(photometry["trial_sizes"][:, 0]))
    own = photometry[tried]
    bins, weights = _weighted_trials(own)
    # A component that was found to be resolved is its own evidence that such sizes occur.
    least_share = 0.01 * (components["form"][tried] != Form.POINT)
    weights *= np.maximum(prior[bins], least_share[:, None])
    weights[:, 0] += 1e-300
    weights /= weights.sum(axis=1, keepdims=True)

    shift = np.einsum("nt,ntb->nb", weights, own["trial_fluxes"])
    departures = own["trial_fluxes"] - shift[:, None]
    scatter = np.einsum("nt,nta,ntb->nab", weights, departures, departures)
    factor = np.sum(weights * own["trial_variances"], axis=1)
    covariance = factor[:, None, None] * own["covariance_at_shape"] + scatter
    added_variance = np.einsum("nbb->nb", covariance - own["covariance"])
    photometry["flux"][tried] += shift
    photometry["covariance"][tried] = covariance
    photometry["source_variance"][tried] += added_variance


def _bins(sizes: np.ndarray) -> np.ndarray:
    return np.minimum(np.searchsorted(_BIN_EDGES, sizes - 1e-9), len(_BIN_EDGES) - 1)


def _weighted_trials(photometry: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each trial's bin, and its likelihood times the fraction of the bin that it covers."""
    sizes = np.nan_to_num(photometry["trial_sizes"])
    chi2 = photometry["trial_chi2"][:, 1:]
    bins = _bins(sizes)
    spacing = sizes[:, 3:4] - sizes[:, 2:3]
    weights = np.where(bins == 0, 1.0, spacing / np.r_[1.0, np.diff(_BIN_EDGES)][bins])
    weights[:, 0] = 0  # the fitted size is only the reference
    weights[:, 1:] *= np.nan_to_num(np.exp((chi2.min(axis=1, keepdims=True, initial=0) - chi2) / 2))
    return bins, weights
