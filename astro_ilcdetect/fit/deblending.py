"""Measuring given positions all together, with the sharper bands informing the coarser.

In the sharpest band, a source is expected to be like the other listed sources, to within their
spread. In each later band, it is expected to have its flux in the previous band times the mean
colour of the listed sources, to within their scatter. This prior decides only what the band itself
cannot: how to share flux between close positions.
"""

import itertools

import numpy as np
from scipy import ndimage

from ..physics.beams import Beam
from .joint_fit import TINY, BandPrior, JointFit, choose_probes

#: Sources from which a colour and its scatter are learnt. With fewer, each band stands alone.
ENOUGH_SOURCES = 30
#: These scatters are tried, as fractions of a source's own flux and of the typical flux.
_SCATTERS = np.geomspace(0.02, 3.0, 16)
_CLIPPED = 4.0  # sigmas, beyond which a probe has met a source and not noise
_LONE = 0.05  # the quantile of the errors that stands for a source with no close neighbour
#: A source more than this many scatters from the usual colour gets a prior as wide as it needs.
_OUTLIER = 2.5


def fit_bands(
    images: np.ndarray,
    valid: np.ndarray,
    psfs: tuple[Beam, ...],
    xy: np.ndarray,
    shapes: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the (source, band) totals, their errors, and the correlation of the bands' noise."""
    widths = np.array([np.linalg.det(psf.covariance) ** 0.25 for psf in psfs])
    probes = choose_probes(valid, widths.max())
    totals, errors, noise = (
        np.empty((len(xy), len(psfs))),
        np.empty((len(xy), len(psfs))),
        np.empty((len(psfs), len(probes))),
    )
    sharper = None
    for band in np.argsort(widths, kind="stable"):
        fit = JointFit(images[band], valid, psfs[band], xy, shapes, probes)
        prior = _vague_prior(images[band], valid, xy, widths[band])
        has_guide = len(xy) >= ENOUGH_SOURCES and widths[band] > widths.min()
        if len(xy) >= ENOUGH_SOURCES:
            guide = (
                (totals[:, sharper], errors[:, sharper]) if has_guide else np.zeros((2, len(xy)))
            )
            prior = _learnt_prior(fit.solve(prior), fit.errors(prior)[0], *guide)
        totals[:, band] = fit.solve(prior)
        errors[:, band], at_probes = fit.errors(prior)
        noise[band] = np.clip(at_probes, -_CLIPPED, _CLIPPED)
        if has_guide:
            # The same unlisted sources bias both the guide band and this band, so that part of the
            # guide's error does not average out.
            colour = np.std(prior.mean) / (np.std(totals[:, sharper]) + TINY)
            correlation = np.clip(noise[band] @ noise[sharper] / max(len(probes), 1), 0, 1)
            errors[:, band] = np.hypot(errors[:, band], correlation * colour * errors[:, sharper])
        sharper = band
    # The identity adds one probe's worth of independent noise, in case there are few probes.
    covariance = noise @ noise.T + np.eye(len(psfs))
    return totals, errors, covariance / np.sqrt(np.outer(*[np.diag(covariance)] * 2))


def _vague_prior(image: np.ndarray, valid: np.ndarray, xy: np.ndarray, sigma: float) -> BandPrior:
    """Return a prior of zero flux, with a width of twice the map's value at each position.

    Repeated positions then share their flux equally.
    """
    level = np.median(image[valid])
    spread = np.median(np.abs(image[valid] - level))
    nearby = ndimage.maximum_filter(np.where(valid, np.abs(image - level), 0), 2 * round(sigma) + 1)
    x, y = np.clip(np.rint(xy), 0, np.array(image.shape[::-1]) - 1).astype(int).T
    return BandPrior(np.zeros(len(xy)), (2 * (nearby[y, x] + spread)) ** 2 + 1e-200)


def _learnt_prior(
    totals: np.ndarray, errors: np.ndarray, sharper: np.ndarray, its_errors: np.ndarray
) -> BandPrior:
    """Learn, by maximum likelihood, how a band's totals follow from those in a sharper band.

    The scatter is never taken to be less than an isolated source's error, so the prior cannot
    outweigh the band itself.
    """
    typical, best = np.median(np.abs(totals)), (np.inf, np.zeros(2), errors**2)
    terms = np.column_stack([sharper, np.ones(len(sharper))])
    rough = np.abs(sharper) * typical / (np.median(np.abs(sharper)) + TINY)
    for relative, absolute in itertools.product(_SCATTERS[::2], _SCATTERS):
        scatter = (relative * rough) ** 2 + (absolute * typical) ** 2
        weights = 1 / (scatter + errors**2)
        line = np.linalg.lstsq((terms.T * weights) @ terms, (terms.T * weights) @ totals)[0]
        cost = float(np.sum(weights * (totals - terms @ line) ** 2 - np.log(weights)))
        best = min(best, (cost, line, scatter), key=lambda one: one[0])
    _, line, scatter = best
    mean = terms @ line
    scatter = scatter + (line[0] * its_errors) ** 2 + np.quantile(errors, _LONE) ** 2
    departure = (totals - mean) ** 2
    return BandPrior(
        mean, np.where(departure > _OUTLIER**2 * (scatter + errors**2), departure, scatter) + 1e-200
    )
