"""From a finished search to catalogue rows, for the sources found or at given positions."""

from typing import NamedTuple

import numpy as np

from ..compiled.fit_solver import FIXED, REMOVED
from ..estimation.detection import SUBTRACT
from ..estimation.false_alarms import false_probability
from .fitting import LINK, LocalWeights, fit, new_sources, off_centre
from .flags import SourceFlags
from .peaks import around, confused, find_peaks, marked, neighbours, outranked
from .search import UNRESOLVED, SourceSearch


class Noise(NamedTuple):
    """Which error the significance is quoted against."""

    model: str  #: "local", "white" or "map"
    level: np.ndarray | None = None  #: for "map", the scatter of each spectrum's whole amplitude map


def blank_rows(count: int, n_bands: int) -> np.ndarray:
    """Return rows that hold no measurement."""
    bands = (n_bands,)
    floats = [("xy", 2), ("xy_error", 2), ("lonlat", 2), ("sky_error", ()), ("a", ()), ("a_error", ())]
    floats += [("significance", ()), ("false_probability", ()), ("sigma", ())]
    floats += [("amplitude", bands), ("amplitude_error", bands), ("covariance", bands * 2), ("jansky", bands)]
    integers = [(name, int, ()) for name in ("spectrum", "n_bands", "flags", "index")]
    rows = np.zeros(count, [(name, float, shape) for name, shape in floats] + integers)
    for name, _ in floats:
        rows[name] = np.nan
    rows["flags"], rows["spectrum"] = SourceFlags.NO_DATA, -1
    return rows


def error_maps(search: SourceSearch, noise: Noise) -> np.ndarray:
    """Return the error (spectrum, y, x) on the lattice, under a noise model."""
    detection = search.detection
    if noise.model == "white":
        return np.array([detection.stated_error(index) for index in range(len(detection.error))])
    return detection.error if noise.level is None else noise.level[:, None, None] * search.residual.finite_gain


def detected_rows(search: SourceSearch, noise: Noise, threshold: float) -> np.ndarray:
    """List the subtracted sources, and the fainter peaks that are left, that reach a threshold."""
    residual, detection, found = search.residual, search.detection, search.sources
    z = detection.amplitude / error_maps(search, noise)
    xy = find_peaks((np.abs(z) if residual.signless else z).max(axis=0), residual.lattice, 0.92 * threshold)[0]
    height = residual.lattice.at(detection.score, xy)
    # Extended emission is listed once, at its highest.
    lesser = outranked(np.r_[xy, found["xy"]], np.r_[height, found["strength"]], 10 * search.sigma)[: len(xy)]
    xy = xy[
        ~search.is_ghost(xy, height) & ~(lesser & confused(detection.score, residual.lattice, xy, height, search.sigma))
    ]
    faint = new_sources(residual, xy)
    faint["group"] = np.arange(len(faint))
    faint = fit(residual, detection, faint)
    for _ in range(2):
        moved = off_centre(faint)
        faint[moved] = fit(residual, detection, faint[moved])
    faint = faint[~off_centre(faint)]
    strayed = marked(len(faint), neighbours(faint["xy"], found["xy"], 2 * search.sigma)[0])
    faint = faint[~strayed & ~outranked(faint["xy"], faint["strength"], 2 * search.sigma)]

    sources = np.concatenate([found, faint])
    own = np.r_[np.arange(len(found)), np.full(len(faint), -1)]
    rows = _rows(search, sources, own, noise)
    return rows[(rows["significance"] >= threshold) & _on_data(search, sources["xy"])]


def forced_rows(search: SourceSearch, noise: Noise, xy: np.ndarray) -> np.ndarray:
    """Measure at fixed positions, each jointly with the detected sources around it but not with the others."""
    residual, found = search.residual, search.sources
    rows = blank_rows(len(xy), len(residual.planes) - 1)
    good = np.flatnonzero(_on_data(search, xy))
    forced = new_sources(residual, xy[good])
    forced["group"] = np.arange(len(forced))
    i, j, distance = neighbours(forced["xy"], found["xy"], LINK * search.sigma)
    nearest = np.full(len(forced), np.inf)
    np.minimum.at(nearest, i, distance)
    same = (distance == nearest[i]) & (distance < UNRESOLVED * search.sigma)
    others = found[j]
    others["group"] = i
    forced["channels"][i[same]] = others["channels"][same]
    roles = np.r_[np.full(len(forced), FIXED), np.where(same, REMOVED, FIXED)]
    forced = fit(residual, search.detection, np.concatenate([forced, others]), roles)[: len(forced)]
    own = np.full(len(forced), -1)
    own[i[same]] = j[same]
    # A shape or a position error means something only at a source's own peak.
    forced["size"], forced["xy_error"] = 0.0, np.nan
    for name in ("size", "size_error"):
        forced[name][i[same]] = others[name][same]
    rows[good] = _rows(search, forced, own, noise)
    rows[good[~forced["converged"]]] = blank_rows(1, len(residual.planes) - 1)
    rows["xy"] = xy
    return rows


def _on_data(search: SourceSearch, xy: np.ndarray) -> np.ndarray:
    """Say which positions have a usable window, and are on a valid pixel or in a small hole."""
    residual = search.residual
    mask, (x, y) = residual.planes[-1], np.rint(xy).astype(int).T

    def valid(dx: int, dy: int) -> np.ndarray:
        return mask[np.clip(y + dy, 0, mask.shape[0] - 1), np.clip(x + dx, 0, mask.shape[1] - 1)] > 0

    d = int(np.ceil(search.sigma))
    enclosed = (valid(-d, 0) & valid(d, 0)) | (valid(0, -d) & valid(0, d))
    return (valid(0, 0) | enclosed) & (residual.lattice.at(residual.usable.astype(np.float32), xy) > 0.2)


def _rows(search: SourceSearch, sources: np.ndarray, own: np.ndarray, noise: Noise) -> np.ndarray:
    """Turn records into rows. ``own`` is each one's index among the subtracted sources, or -1."""
    residual, detection, xy = search.residual, search.detection, sources["xy"]
    lattice, unmix, n_scales = residual.lattice, residual.basis.unmix, residual.filters.n_scales
    rows = blank_rows(len(sources), len(unmix))
    if not len(rows):
        return rows
    local, gain = LocalWeights(residual, detection, xy), lattice.at(residual.finite_gain, xy)
    to_bands = unmix @ local.to_planes
    # The weights were not fitted to the noise under a subtracted source, so they do a little worse there.
    unseen = np.where(own < 0, 1.0, 1 / (1 - lattice.from_cells(detection.weights.fitted_share[None], xy)[:, 0]))
    if noise.model == "white":
        assert residual.variances is not None
        variances = np.array([lattice.at(plane, xy) for plane in residual.variances]).T * gain[:, None] ** 2
        error = np.sqrt(np.sum(residual.white_shares(sources["vector"].T).T * variances, axis=1))
        by_band = np.einsum("nbps,pf->nbfs", to_bands.reshape(len(xy), len(unmix), -1, n_scales), residual.basis.mix)
        covariance = np.einsum("nbfs,fst,nf,ncft->nbc", by_band, residual.filters.white_gram, variances, by_band)
        band_errors = np.sqrt(np.einsum("nbb->nb", covariance))
    else:
        error = sources["error"] * unseen if noise.level is None else noise.level[sources["spectrum"]] * gain
        covariance = to_bands @ local.covariance @ to_bands.swapaxes(1, 2)
        # Each band's own map gives the level of its error. The covariance takes one level for all the bands,
        # since a level for each would bend the directions in which a background cancels.
        pooled = np.einsum("bp,npq,bq->nb", unmix, local.covariance[:, ::n_scales, ::n_scales], unmix)
        measured = np.array(residual.spread(lambda band: detection.band_error(band, xy), range(len(unmix)))).T
        band_errors = unseen[:, None] * measured * np.sqrt(np.abs(np.einsum("nbb->nb", covariance) / pooled))
        covariance *= (unseen * local.excess)[:, None, None] ** 2
    rows["xy"], rows["a"], rows["spectrum"] = xy, sources["a"], sources["spectrum"]
    rows["xy_error"] = sources["xy_error"] * unseen[:, None]
    rows["a_error"] = error * sources["inflation"]
    rows["significance"] = rows["a"] / rows["a_error"]
    rows["amplitude"] = local.amplitudes(sources) @ unmix.T
    rows["amplitude_error"] = band_errors * sources["inflation"][:, None]
    rows["covariance"] = covariance * sources["inflation"][:, None, None] ** 2
    rows["false_probability"] = false_probability(
        residual, detection, rows["significance"], sources["bright"] & residual.signless
    )
    rows["n_bands"], rows["sigma"] = len(unmix), search.sigma
    rows["flags"] = _flags(search, sources, own, rows)
    return rows


def _flags(search: SourceSearch, sources: np.ndarray, own: np.ndarray, rows: np.ndarray) -> np.ndarray:
    residual, detection, found, sigma = search.residual, search.detection, search.sources, search.sigma
    filters, xy, count = residual.filters, sources["xy"], len(sources)
    hy, hx = np.max([scales[0].inner_half for scales in filters.scales], axis=0)
    cut = [not residual.planes[-1, y - hy : y + hy + 1, x - hx : x + hx + 1].all() for x, y in sources["centre"]]

    i, j, distance = neighbours(xy, found["xy"], 3 * filters.reach)
    other = own[i] != j
    ring = filters.sidelobe(np.maximum(distance / np.sqrt(1 + np.clip(found["size"][j, 1], 0, 3)) - 2.5 * sigma, 0))
    # What a PSF that is 10 % wrong would leave here, against what is seen.
    artefact = other & (0.1 * ring * found["strength"][j] > np.maximum(0.3 * sources["strength"][i], 1.0))

    low, high = sources["size"].T
    noticeable = np.maximum(4 * sources["size_error"], 0.1)
    left = around(detection.score, residual.lattice, xy, 0.0, 3.5 * sigma).max(axis=1)
    crowded = confused(detection.score, residual.lattice, xy, sources["strength"], sigma)
    # An unsubtracted source is itself still in the map.
    allowed = np.maximum(SUBTRACT, np.where(own < 0, 1.2, 0.03) * sources["strength"] * sources["inflation"])

    if residual.signless:
        signal = rows["amplitude"] / rows["amplitude_error"]
        negative = np.sum(signal * np.abs(signal), axis=1) < 0
    else:
        negative = sources["a"] < 0
    conditions = {
        SourceFlags.NEAR_EDGE: np.array(cut, bool),
        SourceFlags.BLENDED: marked(count, i[other & (distance < LINK * sigma)]),
        SourceFlags.EXTENDED: high > noticeable,
        SourceFlags.POOR_FIT: (-low > noticeable) | (left > allowed) | crowded,
        SourceFlags.NEAR_BRIGHT: marked(count, i[artefact]),
        SourceFlags.NEGATIVE: negative,
        SourceFlags.NOT_CONVERGED: ~sources["converged"],
    }
    return np.sum([int(flag) * applies for flag, applies in conditions.items()], axis=0)
