"""Differential number counts, corrected for the area searched and for flux boosting."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.stats import poisson_conf_interval
from astropy.table import QTable, Table
from scipy import optimize, special

from ..catalog.settings import setting
from ..exceptions import about, warn
from .boosting import EUCLIDEAN, at_true_position, check_slope, is_forced, total_fluxes
from .depth import Depth, NoiseLevels, to_jansky

#: A bin is below the limit if even the deepest part lists less than this share of its sources.
_LEAST_COMPLETENESS = 0.25
#: Known populations have slopes of about 0.5 to 3. This prior matters only for a few dozen rows.
_SLOPE_PRIOR_WIDTH = 0.7
_SLOPE_RANGE = 0.05, 4.0
#: A power law diverges at zero flux. Sources below 1σ are part of the noise that was measured.
_FAINTEST_SNR = 1.0
_DEPTH_ACCURACY = 1.02  # the depth and the rows' own errors differ by up to this factor
_KERNEL = np.linspace(-6, 6, 241)  # σ: the noise that the true counts are convolved with
_N_STEPS = 400  # in the integrals over flux
_UNLIKELY = 1e-3  # the share of uncut tables that may be warned of
_COLOUR_KERNEL = np.linspace(-4, 4, 33)  # σ: the same for the first band's own noise


def number_counts(
    sources: Table, depth: Depth, bins: u.Quantity, *, slope: float | None = None
) -> QTable:
    """Count sources against their flux in the first band, per Jy and square degree.

    The rows are binned by measured flux. A power law is then passed through the survey: at each
    place it is convolved with the noise, and cut at the threshold. The ratio of its true counts to
    the rows that it would give corrects each bin for both the area and the boosting (Eddington
    1913, MNRAS 73, 359). So give the fluxes as measured; `deboost` is not needed.

    The correction is that of point sources with the depth's spectrum. Resolved sources are missed
    sooner than points: `completeness` measures by how much.

    Parameters
    ----------
    sources : astropy.table.QTable
        A finder's table, from a search. Remove the rows that you reject, and use
        `sum_components` first if sources are split. To raise the threshold, search again.
    depth : Depth
        That of the same finder, maps and mask.
    bins : astropy.units.Quantity
        (n + 1,): the bins' edges, as rising flux densities.
    slope : float, optional
        That of the power law, N(>S) ∝ S^−slope. By default it is fitted to the bins.

    Returns
    -------
    astropy.table.QTable
        For each bin from ``flux_low`` to ``flux_high``: the number of rows, ``n``; the mean of the
        true counts, ``dn_ds``; its Poisson error ``dn_ds_err``, and its 68 % interval from
        ``dn_ds_low`` to ``dn_ds_high``, which suits a few rows better. ``flux`` is where the power
        law equals its mean over the bin: plot the counts there. ``area`` is the effective area:
        ``dn_ds`` is ``n`` over it and the bin's width. ``meta["counts_slope"]`` is the slope used.
        ``dn_ds_depth_err`` is how much ``dn_ds`` would change if the depth were 2 % off. That is
        large for a bin that only the deepest part reaches, and is not part of ``dn_ds_err``.
        Bins below the survey's limit are NaN, with a warning.

    Examples
    --------
    >>> import astropy.units as u
    >>> import astro_ilcdetect as ilc
    >>> cube, _ = ilc.simulate.millimetre_sky(seed=1, size=400)
    >>> finder = ilc.AdaptiveILCFinder(5, spectrum="powerlaw:-0.6")
    >>> sources, depth = finder.catalog(cube), ilc.depth(finder, cube)
    >>> counts = ilc.number_counts(sources, depth, [5, 10, 20, 40] * u.mJy)
    >>> counts["dn_ds"].unit == 1 / (u.Jy * u.deg**2)
    True
    """
    if not isinstance(depth, Depth):
        raise TypeError(f"depth must be what ilc.depth returns, not {type(depth).__name__}.")
    flux = total_fluxes(sources)[0][:, 0]
    edges = check_bins(bins)
    _check_sources(sources, depth)
    threshold = float(setting(sources, "threshold", depth.threshold))
    if setting(sources, "sign_listed") == "negative":
        flux = -flux
    _warn_if_faintest_were_cut(sources, threshold)
    n_rows = np.histogram(flux[np.isfinite(flux)], edges)[0]

    survey = _Selection(depth._levels, threshold, edges)
    reached = survey.best_completeness(EUCLIDEAN) >= _LEAST_COMPLETENESS
    slope = _fit_slope(survey, n_rows, reached) if slope is None else check_slope(slope)
    area = survey.expected_rows(slope) / _true_counts(edges, slope)
    area[~reached] = np.nan
    _warn_of_limits(sources, survey, n_rows, reached)
    flux_err, first_band_err, level_area = depth._levels
    deeper = NoiseLevels(flux_err / _DEPTH_ACCURACY, first_band_err / _DEPTH_ACCURACY, level_area)
    with np.errstate(invalid="ignore", divide="ignore"):  # below the limit
        gain = _Selection(deeper, threshold, edges).expected_rows(slope) / survey.expected_rows(
            slope
        )

    per_row = 1 / (area * u.deg**2 * np.diff(edges) * u.Jy)
    low, high = poisson_conf_interval(n_rows, "frequentist-confidence")
    mean_density = _true_counts(edges, slope) / np.diff(edges)
    columns = {
        "flux_low": edges[:-1] * u.Jy,
        "flux_high": edges[1:] * u.Jy,
        "n": n_rows,
        "dn_ds": n_rows * per_row,
        # An empty bin is not known exactly: its error is its upper limit.
        "dn_ds_err": np.where(n_rows > 0, np.sqrt(n_rows), high) * per_row,
        "dn_ds_low": low * per_row,
        "dn_ds_high": high * per_row,
        "flux": mean_density ** (-1 / (slope + 1)) * u.Jy,
        "area": area * u.deg**2,
        "dn_ds_depth_err": np.abs(gain - 1) * n_rows * per_row,
    }
    meta: dict[str, Any] = {"counts_slope": slope, "threshold": threshold}
    meta["source_spectrum"] = depth.spectrum
    if depth.frequencies is not None:
        meta["frequency_ghz"] = float(depth.frequencies[0].to_value(u.GHz))
    return QTable(columns, meta=meta)


def check_bins(bins: Any) -> np.ndarray:
    """Check the edges of some bins, and return them in Jy."""
    edges = to_jansky(bins, "bins")
    is_list = edges.ndim == 1 and len(edges) > 1 and np.isfinite(edges).all()
    if not (is_list and edges[0] > 0 and np.all(np.diff(edges) > 0)):
        message = f"bins must be two or more rising, positive, finite fluxes; not {bins!r}."
        raise about(ValueError(message), "bins")
    return edges


def _check_sources(sources: Table, depth: Depth) -> None:
    """Refuse a table that is not all that a search of the depth's maps would list."""
    meta = sources.meta
    if is_forced(sources):
        raise ValueError("The table was measured at given positions. Count a search's rows.")
    if meta.get("n_above_threshold", len(sources) + 1) > setting(sources, "n_brightest", np.inf):
        message = "The table was cut by n_brightest, so its counts are too low. Search without it."
        raise about(ValueError(message), "n_brightest")
    if "frequencies_ghz" in meta and depth.frequencies is not None:
        own = np.ravel(meta["frequencies_ghz"])[0]
        mapped = depth.frequencies[0].to_value(u.GHz)
        if not np.isclose(own, mapped):
            raise ValueError(
                f"The table's first band is at {own:g} GHz, but the depth's is at {mapped:g} GHz. "
                "Use the same finder and maps for both."
            )


def _warn_if_faintest_were_cut(sources: Table, threshold: float) -> None:
    """Warn if rows have been removed, and those that are left begin well above the threshold."""
    n_left = np.sum(sources.columns.get("n_components", len(sources)))
    if not 0 < n_left < sources.meta.get("n_above_threshold", 0):
        return
    faintest = np.abs(sources["significance"]).min()
    chance = (threshold / faintest) ** len(sources)  # for counts as shallow as N(>S) ∝ 1 / S
    if chance < _UNLIKELY:
        warn(
            f"No row is below {faintest:.1f}σ, but the counts are corrected for a threshold of "
            f"{threshold:g}σ, so the faint bins are too low. Search again with the higher one.",
            "threshold",
        )


def _power_law_above(flux: np.ndarray, slope: float) -> np.ndarray:
    """Integrate dN/dS = S^-(slope + 1) from each flux up to the largest of them."""
    largest = flux.max()
    return special.boxcox(largest / flux, slope) * largest**-slope


def _true_counts(edges: np.ndarray, slope: float) -> np.ndarray:
    """Integrate dN/dS = S^-(slope + 1) over each bin."""
    return -np.diff(_power_law_above(edges, slope))


class _Selection:
    """How a survey's noise and threshold turn true counts into rows in some bins of flux."""

    def __init__(self, levels: NoiseLevels, threshold: float, edges: np.ndarray) -> None:
        has_band = np.isfinite(levels.first_band_err)
        if not has_band.any():
            raise ValueError("The first band covers none of the survey. Choose others with bands.")
        self.errors, band_errors, self._areas = (values[has_band] for values in levels)
        self.threshold = threshold
        self.edges = edges
        # The first band's flux is that from all bands, plus independent noise of this size.
        self._scatter = np.sqrt(np.maximum(band_errors**2 - self.errors**2, 0.0))

    def best_completeness(self, slope: float) -> np.ndarray:
        """Return the share of each bin's sources that the deepest part would list."""
        flux = np.geomspace(self.edges[:-1], self.edges[1:], _N_STEPS)
        chance = special.ndtr(flux / self.errors.min() - at_true_position(self.threshold))
        return np.average(chance, axis=0, weights=flux**-slope)

    def expected_rows(self, slope: float) -> np.ndarray:
        """Return the rows in each bin, if dN/dS = S^-(slope + 1) per square degree."""
        # In units of the local noise, the counts of measured significance are the same everywhere.
        brightest = (2 * self.edges[-1] + 6 * self._scatter.max()) / self.errors.min()
        snr = np.geomspace(self.threshold, max(brightest, 2 * self.threshold), _N_STEPS)
        above = _counts_above(snr, slope)

        rows_above = np.zeros(len(self.edges))
        for offset, weight in zip(_COLOUR_KERNEL, _gaussian_weights(_COLOUR_KERNEL), strict=True):
            needed = (self.edges[:, None] + offset * self._scatter) / self.errors
            log_needed = np.log(np.maximum(needed, self.threshold))
            counts = np.interp(log_needed, np.log(snr), above)
            rows_above += weight * counts @ (self._areas * self.errors**-slope)
        return -np.diff(rows_above)


def _gaussian_weights(offsets: np.ndarray) -> np.ndarray:
    weights = np.exp(-(offsets**2) / 2)
    return weights / weights.sum()


def _counts_above(snr: np.ndarray, slope: float) -> np.ndarray:
    """Return the rows above each measured significance, up to a constant, for unit noise."""
    true_snr = np.maximum(at_true_position(snr)[:, None] + _KERNEL, _FAINTEST_SNR)
    return _power_law_above(true_snr, slope) @ _gaussian_weights(_KERNEL)


def _fit_slope(survey: _Selection, n_rows: np.ndarray, reached: np.ndarray) -> float:
    """Return the most probable slope, given how the rows are shared among the bins."""
    if not n_rows[reached].any():
        return EUCLIDEAN

    def minus_log_posterior(slope: float) -> float:
        expected = survey.expected_rows(slope)[reached]
        likelihood = special.xlogy(n_rows[reached], expected / expected.sum()).sum()
        return float(((slope - EUCLIDEAN) / _SLOPE_PRIOR_WIDTH) ** 2 / 2 - likelihood)

    return float(optimize.minimize_scalar(minus_log_posterior, bounds=_SLOPE_RANGE).x)


def _warn_of_limits(
    sources: Table, survey: _Selection, n_rows: np.ndarray, reached: np.ndarray
) -> None:
    if not reached.all():
        limit = survey.threshold * survey.errors.min()
        warn(
            f"{np.count_nonzero(~reached)} of the bins are below the survey's limit, which is "
            f"{limit:.3g} Jy where it is deepest. Their counts are NaN.",
            "bins",
        )
    false_rows = sources.meta.get("expected_false", 0.0)
    if reached.any() and false_rows > max(np.sqrt(n_rows[reached][0]), 1.0):
        warn(
            f"Noise alone would give {false_rows:.2g} of the rows, more than the faintest bin's "
            "error, and they are counted as sources. Raise the threshold.",
            "threshold",
        )
