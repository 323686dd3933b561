"""From a search's records to rows: amplitudes in the bands, their errors, and sizes."""

from typing import NamedTuple

import numpy as np

from ..catalog.records import blank_rows
from ..estimation.detection import DetectionMaps
from ..estimation.errors import ErrorMaps
from ..estimation.false_alarms import false_probability
from ..filtering.residual import Residual
from ..physics.ellipses import principal_variances
from .flagging import flags_and_groups
from .local_weights import LocalWeights
from .model import BEAM_TOLERANCE
from .search import SourceSearch


class Noise(NamedTuple):
    """Which error the significance is quoted against."""

    model: str  #: "local", "white" or "map"
    level: np.ndarray | None = (
        None  #: for "map", the scatter of each spectrum's whole amplitude map
    )


def error_maps(search: SourceSearch, noise: Noise) -> ErrorMaps:
    """Return each spectrum's errors under a noise model."""
    detection, residual = search.detection, search.residual
    if noise.model == "white":
        return detection.stated_error()
    if noise.level is None:
        return detection.error
    return ErrorMaps(
        residual.lattice,
        np.multiply.outer(noise.level, np.ones(residual.lattice.cells)),
        residual.gain[None],
    )


def point_rows(
    search: SourceSearch, points: np.ndarray, own: np.ndarray, noise: Noise
) -> np.ndarray:
    """Measure points. ``own`` is each one's index among the subtracted sources, or -1."""
    residual, detection, xy = search.residual, search.detection, points["xy"]
    unmix = residual.basis.unmix
    rows = blank_rows(len(points), len(unmix))
    if not len(rows):
        return rows
    local = LocalWeights(residual, detection, xy)
    # The weights were not fitted to the noise under a subtracted source, so they do a little worse there.
    fitted_share = residual.lattice.from_cells(detection.weights.fitted_share[None], xy)[:, 0]
    unseen = np.where(own < 0, 1.0, 1 / (1 - fitted_share))
    if noise.model == "white":
        error, band_errors, covariance = _stated_errors(residual, local, points)
    else:
        error, band_errors, covariance = _measured_errors(
            residual, detection, local, points, unseen
        )
    if noise.level is not None:
        error = noise.level[points["spectrum"]] * residual.lattice.at(residual.gain, xy)

    inflation = points["inflation"]
    rows["xy"], rows["xy_error"] = xy, points["xy_error"] * unseen[:, None]
    rows["a"], rows["a_error"], rows["spectrum"] = (
        points["a"],
        error * inflation,
        points["spectrum"],
    )
    if detection.refinement is not None:
        best = points["spectrum"], np.arange(len(points))
        factor = residual.lattice.from_cells(detection.refinement.factors, xy).T[best]
        rows["a"] += residual.lattice.at(detection.refinement.corrections, xy)[best]
        rows["a_error"] = error * np.sqrt(
            inflation**2 - 1 + factor**2
        )  # what a blend adds is not lessened
    rows["total"] = rows["amplitude"] = local.amplitudes(points) @ unmix.T
    rows["total_error"] = rows["amplitude_error"] = band_errors * inflation[:, None]
    rows["covariance"] = covariance * inflation[:, None, None] ** 2
    variance = residual.filters.sigma**2
    rows["shape"], rows["shape_covariance"] = (
        0.0,
        _either_axis(points["size_error"] * search.size_scatter * variance),
    )
    rows["widening"] = points["size"].mean(axis=1, keepdims=True) * variance
    return _finished(search, rows, points, own, noise)


def _either_axis(error: np.ndarray) -> np.ndarray:
    """Return the covariance of shapes whose variance, along any axis, has this error."""
    return np.minimum(error, 1e100)[:, None, None] ** 2 * np.diag([1.0, 0.5, 1.0])


def _stated_errors(
    residual: Residual, local: LocalWeights, points: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return the errors of a and of the bands, and their covariance, if the data's uncertainty is white noise."""
    assert residual.variances is not None
    lattice, xy, basis = residual.lattice, points["xy"], residual.basis
    gain = lattice.at(residual.gain, xy)
    variances = lattice.at(residual.variances, xy).T * gain[:, None] ** 2
    error = np.sqrt(np.sum(residual.white.shares(points["vector"].T).T * variances, axis=1))
    routed = residual.white.by_route((basis.unmix @ local.to_planes).T)
    covariance = np.einsum("fsbn,fst,nf,ftcn->nbc", routed, residual.white.gram, variances, routed)
    return error, np.sqrt(np.einsum("nbb->nb", covariance)), covariance


def _measured_errors(
    residual: Residual,
    detection: DetectionMaps,
    local: LocalWeights,
    points: np.ndarray,
    unseen: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Return the same from the maps around each point.

    Each band's own map gives the level of its error. The covariance takes one level for all the bands, since a level
    for each would bend the directions in which a background cancels.
    """
    unmix, step = residual.basis.unmix, residual.filters.n_scales
    to_bands = unmix @ local.to_planes
    covariance = to_bands @ local.covariance @ to_bands.swapaxes(1, 2)
    predicted = np.einsum("bp,npq,bq->nb", unmix, local.covariance[:, ::step, ::step], unmix)
    measured = np.array(
        residual.spread(lambda band: detection.band_error(band, points["xy"]), range(len(unmix)))
    ).T
    band_errors = (
        unseen[:, None] * measured * np.sqrt(np.abs(np.einsum("nbb->nb", covariance) / predicted))
    )
    return (
        points["error"] * unseen,
        band_errors,
        covariance * (unseen * local.excess)[:, None, None] ** 2,
    )


def shaped_rows(search: SourceSearch, noise: Noise) -> np.ndarray:
    """Measure the sources that have a shape. One that is within the beam's tolerance is listed as a point."""
    residual, shaped, unmix = search.residual, search.shaped, search.residual.basis.unmix
    rows = blank_rows(len(shaped), len(unmix))
    if not len(rows):
        return rows
    variance = residual.filters.sigma**2
    quoted, local = (
        error_maps(search, noise).at(shaped["xy"]),
        search.detection.error.at(shaped["xy"]),
    )
    rows["xy"], rows["xy_error"], rows["spectrum"] = (
        shaped["xy"],
        shaped["xy_error"],
        shaped["spectrum"],
    )
    rows["a"], rows["a_error"] = (
        shaped["a"],
        shaped["error"] * (quoted / local)[shaped["spectrum"], range(len(rows))],
    )

    # Planes that make up one band may have different beams, in which a resolved source peaks differently.
    shares = shaped["peak_shares"]
    to_peaks = shares[:, residual.basis.like, None] * unmix / shares[:, None]
    peaks, totals = np.einsum("nbp,np->nb", to_peaks, shaped["peaks"]), shaped["totals"] @ unmix.T
    peak_covariance = to_peaks @ shaped["peak_covariance"] @ to_peaks.swapaxes(1, 2)
    total_covariance = unmix @ shaped["total_covariance"] @ unmix.T
    minor, major = principal_variances(shaped["shape"])
    resolved = (major > BEAM_TOLERANCE * variance) & (major > -minor)
    # Listed as a point, a source's flux is uncertain by as much as its shape would have changed it.
    doubt = np.where(resolved[:, None], 0.0, totals - peaks)
    peak_covariance += doubt[:, None] ** 2 * np.eye(len(unmix))
    rows["amplitude"], rows["amplitude_error"] = (
        peaks,
        np.sqrt(np.abs(np.einsum("nbb->nb", peak_covariance))),
    )
    total_covariance += (
        shaped["wings_variance"][:, None, None] * totals[:, None] * totals[..., None]
    )
    rows["total"] = np.where(resolved[:, None], totals * (1 + shaped["wings"][:, None]), peaks)
    rows["covariance"] = np.where(resolved[:, None, None], total_covariance, peak_covariance)
    rows["total_error"] = np.sqrt(np.abs(np.einsum("nbb->nb", rows["covariance"])))
    rows["shape"] = resolved[:, None] * shaped["shape"]
    rows["shape_covariance"] = shaped["shape_covariance"] + _either_axis(~resolved * np.abs(major))
    own_shapes = (
        shaped["taken"][..., 2:5] if residual.basis.free == len(unmix) else shaped["shape"][:, None]
    )
    rows["widening"] = (own_shapes[..., 0] + own_shapes[..., 2]) / 2
    return _finished(search, rows, shaped, len(search.points) + np.arange(len(shaped)), noise)


def _finished(
    search: SourceSearch, rows: np.ndarray, sources: np.ndarray, own: np.ndarray, noise: Noise
) -> np.ndarray:
    """Add misfit to the errors: the neighbours' as noise, and a source's own as a share of each of its fluxes.

    Its own misfit makes a source no less certain to be there, so the significance leaves that out.
    """
    residual, n_bands = search.residual, rows["total"].shape[1]
    factor = (
        search.misfit.factor_at(rows["xy"], own) if noise.model == "local" else np.ones(len(rows))
    )
    rows["significance"] = rows["a"] / (rows["a_error"] * factor)
    own_spectrum = sources["bright"] & residual.signless
    rows["false_probability"] = false_probability(
        residual, search.detection, rows["significance"], own_spectrum
    )

    share = np.append(search.misfit.shares(), 0.0)[own]
    rows["a_error"] = np.hypot(factor * rows["a_error"], share * rows["a"])
    factor, share = factor[:, None], share[:, None]
    rows["xy_error"] = np.hypot(factor * rows["xy_error"], share * search.sigma)
    for name in ("amplitude", "total"):
        rows[f"{name}_error"] = np.hypot(factor * rows[f"{name}_error"], share * rows[name])
    rows["covariance"] *= factor[..., None] ** 2
    rows["covariance"] += (share * rows["total"])[:, None] ** 2 * np.eye(n_bands)
    seen_variance = search.sigma**2 + np.maximum(principal_variances(rows["shape"])[1], 0)
    rows["shape_covariance"] = factor[..., None] ** 2 * rows["shape_covariance"] + _either_axis(
        share[:, 0] * seen_variance
    )
    rows["n_bands"] = n_bands
    rows["flags"], rows["group"] = flags_and_groups(search, sources, own, rows)
    return rows
