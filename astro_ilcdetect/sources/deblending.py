"""Measuring given positions all together, with the sharper bands informing the coarser.

In the sharpest band a source is expected to be like the others listed, give or take their spread. In each next one,
it is expected to be what it was in the last, times the colour that the listed sources have on average, give or take
the scatter that they show. That decides only what the band itself cannot: how to share flux between close positions.
"""

import itertools

import numpy as np
from scipy import ndimage

from ..catalog.flags import SourceFlags
from ..estimation.false_alarms import false_probability
from ..estimation.noise import TINY
from ..filtering.profiles import Shape, sigmas
from ..filtering.resolved import peak_share
from ..physics.ellipses import as_shape, principal_variances
from .joint_fit import BandPrior, JointFit, choose_probes
from .local_weights import fit_spectra
from .model import BEAM_TOLERANCE, UNRESOLVED, Outlines
from .peaks import marked, neighbours
from .search import SourceSearch

_ENOUGH = (
    30  # sources from which a colour and its scatter are learnt; with fewer, each band stands alone
)
_CROWDED = 6.0  # sigmas of the widest beam, at which two sources' overlap is 1e-4
_SURE_SHAPE = (
    20.0  # the strength above which a shape is the source's own, and not a blend of faint ones
)
_INSIDE = 2.5  # sigmas of a shaped source within which a position is part of it
# A detection of this strength is placed to a third of so many PSF sigmas, so further than that it is somewhere else.
_WELL_PLACED, _MISPLACED = 10.0, 0.45
_BLEND = 2.0  # PSF sigmas from a detection, within which two sources could be what it is made of
_RARE = 0.1  # of the detections
_SCATTERS = np.geomspace(
    0.02, 3.0, 16
)  # tried, as shares of a source's own flux and of the typical flux
_CLIPPED = 4.0  # sigmas, beyond which a probe has met a source and not noise
_LONE = 0.05  # the quantile of the errors that stands for a source with no close neighbour
_OUTLIER = (
    2.5  # scatters: a source further from the usual colour is given a prior as wide as it needs
)


def deblend(
    search: SourceSearch, rows: np.ndarray, xy: np.ndarray, images: np.ndarray, psfs: list[Shape]
) -> np.ndarray:
    """Refit forced ``rows``, which are those of the first of ``xy``, with all of ``xy`` together.

    ``images`` are the bands with their own ``psfs``, without the residual's margin. A position with no other near it
    keeps its row, whose filter rejects a background better.
    """
    residual, widest = search.residual, max(float(sigmas(psf)[1]) for psf in psfs)
    i, j, _ = neighbours(xy[: len(rows)], xy, _CROWDED * widest)
    index = np.flatnonzero(marked(len(rows), i[i != j]) & (rows["n_bands"] > 0))
    if not len(index):
        return rows
    every, shapes = _with_detections(search, xy)
    valid = (
        residual.planes[-1, residual.margin : -residual.margin, residual.margin : -residual.margin]
        > 0
    )
    totals, errors, correlation = _fit_bands(images, valid, psfs, every - residual.margin, shapes)

    # The joint fit knows one noise level for each band. The forced rows show how it varies.
    new = rows[index]
    alone = np.column_stack(
        [search.detection.band_error(band, xy[index]) for band in range(len(psfs))]
    )
    totals, errors = totals[index], errors[index] * alone / np.median(alone, axis=0)
    shares = np.column_stack([peak_share(psf, shapes[index]) for psf in residual.band_psfs])
    new["total"], new["total_error"] = totals, errors
    new["amplitude"], new["amplitude_error"] = shares * totals, shares * errors
    new["covariance"], new["shape"] = (
        correlation * errors[:, None] * errors[..., None],
        shapes[index],
    )
    _combine_bands(search, new, shares[:, 0])
    new["flags"] &= ~int(SourceFlags.EXTENDED | SourceFlags.NEGATIVE)
    new["flags"] |= SourceFlags.EXTENDED * shapes[index].any(axis=1) + SourceFlags.NEGATIVE * (
        new["a"] < 0
    )
    rows = rows.copy()
    rows[index] = new
    return rows


def _with_detections(search: SourceSearch, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions, followed by the detected sources that they do not account for; and the shapes of all."""
    found, psf = search.outlines, search.residual.filters.covariance
    own_shapes = as_shape(found.covariance - psf)
    own_shapes[principal_variances(own_shapes)[1] < BEAM_TOLERANCE * search.sigma**2] = 0.0
    given = Outlines(xy, np.tile(psf, (len(xy), 1, 1)), np.zeros(len(xy)))
    source, position, distance = found.near(given, _INSIDE)
    shapes, listed = np.zeros((len(xy), 3)), marked(len(found.xy), source[distance < UNRESOLVED])
    listed &= ~_are_other_sources(search, xy, listed)
    is_alone = np.bincount(source, minlength=len(found.xy))[source] == 1
    takes_shape = (
        is_alone & (distance < UNRESOLVED) & listed[source] & (found.strength[source] > _SURE_SHAPE)
    )
    shapes[position[takes_shape]] = own_shapes[source[takes_shape]]
    return np.r_[xy, found.xy[~listed]], np.r_[shapes, own_shapes[~listed]]


def _are_other_sources(search: SourceSearch, xy: np.ndarray, listed: np.ndarray) -> np.ndarray:
    """Say which detections, though near given positions, are neither one of those nor a blend of two.

    A galaxy that is bright only in a coarse band may be missing from the list, and would give its flux to a neighbour.
    """
    found = search.outlines
    judged = np.flatnonzero(listed & (found.strength > _WELL_PLACED))
    source, position, _ = neighbours(found.xy[judged], xy, _BLEND * search.sigma)
    apart = np.zeros(len(listed), bool)
    for index, one in enumerate(judged):
        # The nearest point on the line between each pair of positions, a position and itself included.
        start = (xy[position[source == index]] - found.xy[one])[:, None]
        along = start.swapaxes(0, 1) - start
        share = np.clip(-np.sum(start * along, axis=2) / (np.sum(along**2, axis=2) + TINY), 0, 1)
        distances = np.linalg.norm(start + share[..., None] * along, axis=2)
        apart[one] = distances.min(initial=np.inf) > _MISPLACED * search.sigma
    # If many seem so, it is the given positions that are off.
    return apart & (len(judged) >= _ENOUGH) & (apart.sum() < _RARE * len(judged))


def _fit_bands(
    images: np.ndarray, valid: np.ndarray, psfs: list[Shape], xy: np.ndarray, shapes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the (source, band) totals and their errors, and the correlation of the bands' noise."""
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
        has_guide = len(xy) >= _ENOUGH and widths[band] > widths.min()
        if len(xy) >= _ENOUGH:
            guide = (
                (totals[:, sharper], errors[:, sharper]) if has_guide else np.zeros((2, len(xy)))
            )
            prior = _learnt_prior(fit.solve(prior), fit.errors(prior)[0], *guide)
        totals[:, band] = fit.solve(prior)
        errors[:, band], at_probes = fit.errors(prior)
        noise[band] = np.clip(at_probes, -_CLIPPED, _CLIPPED)
        if has_guide:
            # The same unlisted sources mislead the guide and this band, so that part of its error does not average out.
            colour = np.std(prior.mean) / (np.std(totals[:, sharper]) + TINY)
            correlation = np.clip(noise[band] @ noise[sharper] / max(len(probes), 1), 0, 1)
            errors[:, band] = np.hypot(errors[:, band], correlation * colour * errors[:, sharper])
        sharper = band
    covariance = noise @ noise.T + np.eye(
        len(psfs)
    )  # one probe's worth of independence, should there be few
    return totals, errors, covariance / np.sqrt(np.outer(*[np.diag(covariance)] * 2))


def _vague_prior(image: np.ndarray, valid: np.ndarray, xy: np.ndarray, sigma: float) -> BandPrior:
    """Expect no flux, give or take twice what the map shows there. Repeated positions then share theirs equally."""
    level = np.median(image[valid])
    spread = np.median(np.abs(image[valid] - level))
    nearby = ndimage.maximum_filter(np.where(valid, np.abs(image - level), 0), 2 * round(sigma) + 1)
    x, y = np.clip(np.rint(xy), 0, np.array(image.shape[::-1]) - 1).astype(int).T
    return BandPrior(np.zeros(len(xy)), (2 * (nearby[y, x] + spread)) ** 2 + 1e-200)


def _learnt_prior(
    totals: np.ndarray, errors: np.ndarray, sharper: np.ndarray, its_errors: np.ndarray
) -> BandPrior:
    """Learn, by maximum likelihood, how a band's totals follow from those in a sharper band.

    The scatter is never taken as less than a lone source's error, so the prior cannot outweigh the band itself.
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


def _combine_bands(search: SourceSearch, rows: np.ndarray, peak_shares: np.ndarray) -> None:
    """Set a and its significance from the rows' totals, under the finder's constraints."""
    residual, basis = search.residual, search.residual.basis
    free = basis.mix[: basis.free]
    planes, covariance = rows["total"] @ free.T, free @ rows["covariance"] @ free.T
    if basis.responses is None:
        variances, directions = np.linalg.eigh(covariance)
        amplitude, error = (
            np.abs(np.sum(directions[..., 0] * planes, axis=1)),
            np.sqrt(np.abs(variances[:, 0])),
        )
    else:
        amplitude, error, rows["spectrum"] = fit_spectra(planes, covariance, basis.responses)
    rows["a"], rows["a_error"], rows["significance"] = (
        peak_shares * amplitude,
        peak_shares * error,
        amplitude / error,
    )
    rows["false_probability"] = false_probability(
        residual, search.detection, rows["significance"], np.zeros(len(rows), bool)
    )
