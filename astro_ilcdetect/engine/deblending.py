"""``measure(deblend=True)``: which sources share the flux, and the rows that result."""

import numpy as np
from scipy.spatial import KDTree

from ..catalog.flags import SourceFlags
from ..exceptions import about
from ..fit.deblending import ENOUGH_SOURCES, fit_bands
from ..models.components import Form, joined
from ..models.profiles import GAUSSIAN
from .adaptive_filter import fit_spectra
from .findings import Findings

_CROWDED = 6.0  # sigmas of the widest beam, at which two sources' overlap is 1e-4
#: Above this significance a fitted shape is the source's own, and not a blend of faint sources.
_SURE_SHAPE = 20.0
_BLEND = 2.0  # sigmas from a detection, within which given sources could be what it is made of
_WELL_PLACED = 10.0  # the significance from which a position is good to 0.15 sigma...
_MISPLACED = 0.45  # ...so that a given position this many sigmas away is somewhere else
_RARE = 0.1  # of the detections


def deblended(
    findings: Findings, rows: np.ndarray, shapes: np.ndarray, others: np.ndarray
) -> np.ndarray:
    """Refit forced rows, whose given shapes may be NaN, together with ``others`` of the list.

    A position with no other near it keeps its row, whose filter rejects a background better.
    """
    sky = findings.area.band_sky
    field = sky.field
    measured = np.flatnonzero(rows["n_bands"] > 0)
    # A source this far outside the map still adds flux to its pixels.
    reach = 3 * np.sqrt(field.psf.typical_variance)
    others = others[np.all((others > -reach) & (others < np.add(field.shape[::-1], reach)), axis=1)]
    xy = np.r_[rows["xy"][measured], others]
    crowded = _CROWDED * np.sqrt(field.psf.variances.max())
    n_near = KDTree(xy).query_ball_point(xy[: len(measured)], crowded, return_length=True)
    refitted = np.flatnonzero(n_near > 1)
    if not len(refitted):
        return rows
    if findings.area.setup.clusters is not None:
        raise about(ValueError("Clusters cannot be deblended. Measure without deblend."), "deblend")

    if field.psf.is_filtered or findings.area.setup.description.psf_maps is not None:
        message = (
            "deblend=True cannot allow for a transfer function or a PSF map. Measure without it."
        )
        raise about(ValueError(message), "deblend")

    every = _with_detections(
        findings, xy, np.r_[shapes[measured], np.full((len(others), 3), np.nan)]
    )
    images = np.where(field.valid, findings.area.native.values, 0).astype(float)
    totals, errors, correlation = fit_bands(
        images, field.valid, field.psf.beams, every["xy"], every["shape"]
    )

    # The joint fit knows one noise level for each band. The search knows how it varies.
    noise = findings.band_solution.residual.point_errors(xy[refitted])
    totals, errors = totals[refitted], errors[refitted] * noise / np.median(noise, axis=0)
    own_shapes = every["shape"][refitted]
    shares = field.psf.peak_shares(xy[refitted], own_shapes, GAUSSIAN)
    new = rows[measured[refitted]]
    new["total"], new["amplitude"] = totals, shares * totals
    new["total_error"], new["amplitude_error"] = errors, shares * errors
    new["source_error"] = errors
    new["covariance"] = correlation * errors[:, None] * errors[..., None]
    new["shape"] = own_shapes
    _combine_bands(findings, new, shares[:, 0])
    new["flags"] &= ~int(SourceFlags.EXTENDED | SourceFlags.NEGATIVE)
    new["flags"] |= SourceFlags.EXTENDED * own_shapes.any(axis=1) + SourceFlags.NEGATIVE * (
        new["a"] < 0
    )
    rows = rows.copy()
    rows[measured[refitted]] = new
    return rows


def _with_detections(findings: Findings, xy: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """Return components at the positions, followed by the detections that they do not explain."""
    sky, found = findings.area.sky, findings.solution.components
    sigma = np.sqrt(sky.field.psf.typical_variance)
    targets, has_shape = findings.targets(xy, shapes)
    if not len(found):
        return targets
    distances, nearest = KDTree(xy).query(found["xy"], [1, 2])
    widths = np.sqrt(sky.outlines(found)[:, ::2].mean(axis=1))
    is_listed = distances[:, 0] < np.maximum(_BLEND * sigma, widths)
    is_listed &= ~_are_other_sources(found, xy, is_listed, sigma)

    # A blend of two listed sources is centred between them, whereas a resolved source is centred on
    # its own listed position.
    is_centred = distances[:, 0] < np.minimum(_MISPLACED * widths, distances[:, 1] / 4)
    is_own = is_listed & is_centred & (np.abs(found["significance"]) > _SURE_SHAPE)
    is_own &= (found["form"] != Form.POINT) & ~has_shape[nearest[:, 0]]
    targets["shape"][nearest[is_own, 0]] = found["shape"][is_own]
    return joined(targets, found[~is_listed])


def _are_other_sources(
    found: np.ndarray, xy: np.ndarray, is_listed: np.ndarray, sigma: float
) -> np.ndarray:
    """Say which detections near given positions are neither one of those nor a blend of two.

    A galaxy that is bright only in a coarse band may be missing from the list, and would give its
    flux to a neighbour.
    """
    judged = np.flatnonzero(is_listed & (found["significance"] > _WELL_PLACED))
    is_apart = np.zeros(len(found), bool)
    nearby = KDTree(xy).query_ball_point(found["xy"][judged], _BLEND * sigma)
    for index, near in zip(judged, nearby, strict=True):
        # Find the nearest point on the line between each pair of positions. A position is also
        # paired with itself.
        start = (xy[near] - found["xy"][index])[:, None]
        along = start.swapaxes(0, 1) - start
        share = np.clip(-np.sum(start * along, axis=2) / (np.sum(along**2, axis=2) + 1e-100), 0, 1)
        distances = np.linalg.norm(start + share[..., None] * along, axis=2)
        is_apart[index] = distances.min(initial=np.inf) > _MISPLACED * sigma
    # If many seem so, it is the given positions that are off.
    return is_apart & (len(judged) >= ENOUGH_SOURCES) & (is_apart.sum() < _RARE * len(judged))


def _combine_bands(findings: Findings, rows: np.ndarray, peak_shares: np.ndarray) -> None:
    """Set a and its significance from the rows' totals, under the finder's constraints."""
    mix, spectra = findings.area.mix, findings.area.basis.responses
    planes, covariance = rows["total"] @ mix.T, mix @ rows["covariance"] @ mix.T
    if spectra is None:
        variances, directions = np.linalg.eigh(covariance)
        amplitude = np.abs(np.sum(directions[..., 0] * planes, axis=1))
        error = np.sqrt(np.abs(variances[:, 0]))
    else:
        amplitudes, errors = fit_spectra(planes, covariance, spectra)
        rows["spectrum"] = np.argmax(np.abs(amplitudes / errors), axis=1)
        best = np.arange(len(rows)), rows["spectrum"]
        amplitude, error = amplitudes[best], errors[best]
    rows["a"] = peak_shares * amplitude
    rows["a_error"] = peak_shares * error
    rows["significance"] = amplitude / error
    rows["false_probability"] = findings.estimator.false_alarms.probability(
        np.abs(amplitude / error)
    )
