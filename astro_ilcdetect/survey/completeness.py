"""How complete a catalogue is, measured by injecting sources into the user's own maps."""

from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.stats import binom_conf_interval
from astropy.table import QTable
from numpy.typing import ArrayLike
from scipy import optimize, special

from ..catalog.settings import setting
from ..data.cube import BandCube
from ..data.types import MapsLike, SpectrumInput
from ..engine.settings import check_spectrum, whole
from ..exceptions import about
from ..finders.base import Finder
from ..finders.clusters import ClusterFinder
from ..io.inputs import as_cube
from ..tiling.workers import progress_bar
from .finders import is_signless, members, searched_bands, searched_peaks, with_settings
from .injection import (
    Places,
    cluster_places,
    cluster_size,
    cluster_totals,
    inject,
    random_positions,
    table_size,
)
from .sampling import widening

_DEFAULT_FLUXES = np.geomspace(0.5, 2.5, 8)  # times the flux that just reaches the threshold
_ZONES = "deep", "middle", "shallow"  # thirds of the usable area, by their noise
#: The fitted curve's floor and ceiling, so that the ragged edge of a field does not bend it.
_FLOOR, _CEILING = 0.002, 0.98
_STEEPNESS_RANGE = -2.0, 4.0  # ln of the curve's σ per unit of ln flux


class _Fluxes(NamedTuple):
    """The fluxes to inject."""

    values: np.ndarray
    unit: u.UnitBase | None
    amplitude_per_unit: float  #: what multiplies the spectrum's peaks, for a flux of 1


class _Plan(NamedTuple):
    """What to inject, and where."""

    places: Places
    errors: np.ndarray  #: of an amplitude, at each place
    levels: _Fluxes
    totals: np.ndarray  #: in each band, for an amplitude of 1
    size: Any
    has_own_a: bool  #: whether the finder's ``a`` measures that amplitude


def completeness(
    finder: Finder,
    data: MapsLike,
    fluxes: ArrayLike | None = None,
    *,
    spectrum: SpectrumInput | None = None,
    size: float | u.Quantity | None = None,
    n_sources: int = 200,
    mask: ArrayLike | None = None,
    seed: int = 0,
) -> QTable:
    """Inject sources into the maps, and count those that the finder recovers.

    They are put at random on the usable area, a few at a time, and clear of the sources already
    detected.

    Parameters
    ----------
    finder : Finder
        With the settings of the catalogue.
    data : array_like or BandCube
        The maps.
    fluxes : array_like or astropy.units.Quantity, optional
        Total flux densities in the first band, such as ``[1, 2, 4] * u.mJy``; or values of ``a``,
        plain or in the data's unit. By default, eight that span the threshold, as flux densities if
        the data allow. For a `ClusterFinder` they are plain values of ``y0``.
    spectrum : optional
        That of the injected sources. By default, the finder's; it must be given if the finder has
        none.
    size : float or astropy.units.Quantity, optional
        The sources' own FWHM, in pixels or as an angle. They are round Gaussians. By default they
        are points. For a `ClusterFinder` it is θ500, by default 2.4′, and they have the pressure
        profile and the SZ effect's spectrum.
    n_sources : int, optional
        How many to inject at each flux.
    mask : array_like, optional
        Pixels to ignore.
    seed : int, optional
        The same seed gives the same result.

    Returns
    -------
    astropy.table.QTable
        A row for each ``flux``, with:

        ``n_injected``, ``n_recovered``, ``completeness``
            The counts and their ratio, whose 68 % Wilson interval runs from ``completeness_low`` to
            ``completeness_high``.
        ``flux_bias``, ``flux_bias_err``
            The mean of measured over true flux, less 1, for those recovered.
        ``completeness_deep``, ``completeness_middle``, ``completeness_shallow``
            The same ratio in each third of the area. ``meta["zone_errors"]`` holds the median error
            of a point source in each, in the unit of ``flux``.

        ``meta["flux_at_50"]`` and ``meta["flux_at_90"]`` are where a smooth fit crosses 50 and
        90 %, in the unit of ``flux``. ``meta["snr_at_50"]`` and ``meta["snr_at_90"]`` are the same
        for the flux over a point source's local error: times the `depth` map, they give the limit
        at any place. Each is absent if the fluxes do not span it. For clusters, the errors are
        those of ``y0`` at the injected size.

    Examples
    --------
    >>> import astropy.units as u
    >>> import astro_ilcdetect as ilc
    >>> cube, _ = ilc.simulate.sky(seed=1)
    >>> finder = ilc.AdaptiveILCFinder(5, spectrum="powerlaw:-0.7")
    >>> ilc.completeness(finder, cube, [1, 50] * u.uJy, n_sources=4)["completeness"].tolist()
    [0.0, 1.0]
    """
    first = members(finder)[0]
    cube = as_cube(data, mask)
    rng = np.random.default_rng(whole(seed, "seed", 0))
    n_sources = whole(n_sources, "n_sources")

    real_sources = finder.catalog(cube)
    make_plan = _plan_clusters if isinstance(first, ClusterFinder) else _plan_sources
    places, errors, levels, peaks, size, has_own_a = make_plan(
        finder, cube, real_sources, random_positions(cube, rng), fluxes, spectrum, size
    )
    sign = -1 if setting(real_sources, "sign_listed") == "negative" else 1

    level_of = rng.permutation(np.repeat(np.arange(len(levels.values)), n_sources))
    amplitudes = sign * levels.values[level_of] * levels.amplitude_per_unit
    recovered = np.full(len(amplitudes), np.nan)
    place_of = np.empty(len(amplitudes), int)
    n_done = 0
    with progress_bar(len(amplitudes), first.progress, "source") as bar:
        while n_done < len(amplitudes):
            picked = places.draw(rng, len(amplitudes) - n_done)
            trial = n_done + np.arange(len(picked))
            totals = np.outer(amplitudes[trial], peaks)
            found = finder.catalog(inject(first, cube, places.rows[picked], totals, size))
            is_found, rows = places.match(picked, found)
            measures = found["a"] if has_own_a else _fit_amplitudes(found, peaks, size > 0)
            recovered[trial[is_found]] = np.asarray(measures)[rows]
            place_of[trial] = picked
            n_done += len(picked)
            bar.update(len(picked))

    table = _tabulate(levels, level_of, recovered / amplitudes)
    table.meta = {key: value for key, value in real_sources.meta.items() if key != "expected_false"}
    table.meta["injected_size"] = str(size)
    is_found = np.isfinite(recovered)
    table.meta |= _limits("flux", levels.values[level_of], is_found, table)
    table.meta |= _limits("snr", np.abs(amplitudes) / errors[place_of], is_found, table)
    _add_zones(table, errors / abs(levels.amplitude_per_unit), place_of, level_of, is_found)
    return table


def _plan_sources(
    finder: Finder,
    cube: BandCube,
    real_sources: QTable,
    positions: Any,
    fluxes: ArrayLike | None,
    spectrum: SpectrumInput | None,
    size: Any,
) -> _Plan:
    """Plan to inject points or Gaussians."""
    first = members(finder)[0]
    peaks = _injected_peaks(first, cube, spectrum)
    size = table_size(size, real_sources)
    measured, error_per_a_err = _measure_noise(first, cube, peaks, positions)
    places = Places(measured, real_sources, size, cube)
    errors = np.asarray(places.rows["a_err"]) * error_per_a_err
    # In white noise, the limit rises in proportion to the width.
    limit = first.threshold * np.median(errors) * widening(size, measured)
    levels = _check_fluxes(fluxes, limit, _jansky_per_peak(places.rows) * peaks[0], cube.unit)
    has_own_a = spectrum is None and first.spectrum is not None and finder is first and not size > 0
    return _Plan(places, errors, levels, peaks, size, has_own_a)


def _plan_clusters(
    finder: Finder,
    cube: BandCube,
    real_sources: QTable,
    positions: Any,
    fluxes: ArrayLike | None,
    spectrum: SpectrumInput | None,
    size: Any,
) -> _Plan:
    """Plan to inject clusters, whose amplitude is their central Compton y."""
    if spectrum is not None:
        message = "Injected clusters have the spectrum of the SZ effect. Leave out spectrum."
        raise about(ValueError(message), "spectrum")
    if fluxes is not None and u.Quantity(fluxes).unit != u.one:
        message = f"For clusters, fluxes are plain values of y0, such as 1e-4, not {fluxes}."
        raise about(ValueError(message), "fluxes")
    first = members(finder)[0]
    theta500 = cluster_size(size)
    measured = first.measure(cube, cluster_places(positions, theta500))
    places = Places(measured, real_sources, theta500, cube)
    errors = np.asarray(places.rows["y0_err"])
    levels = _check_fluxes(fluxes, first.threshold * np.median(errors), np.nan, None)
    return _Plan(places, errors, levels, cluster_totals(first, cube, theta500), theta500, True)


def _injected_peaks(finder: Any, cube: BandCube, spectrum: SpectrumInput | None) -> np.ndarray:
    """Return an injected source's peak in each band that the finder uses, for an amplitude of 1."""
    spectrum = finder.spectrum if spectrum is None else check_spectrum(spectrum)
    if spectrum is not None:
        return searched_peaks(spectrum, finder, cube)
    if len(searched_bands(finder, cube)) > 1:
        message = (
            "This finder assumes no spectrum. "
            "Give spectrum for the injected sources, such as 'powerlaw:0'."
        )
        raise about(ValueError(message), "spectrum")
    return np.ones(1)


def _measure_noise(
    finder: Any, cube: BandCube, peaks: np.ndarray, positions: Any
) -> tuple[QTable, float]:
    """Measure at some positions. Also return what turns ``a_err`` into an amplitude's error."""
    if is_signless(finder):  # its a is along a unit vector
        assumed = np.ones(1)
    elif finder.spectrum is None:
        finder = with_settings(finder, spectrum=peaks)
        assumed = peaks
    else:
        assumed = searched_peaks(finder.spectrum, finder, cube)
    return finder.measure(cube, positions), float(np.linalg.norm(assumed) / np.linalg.norm(peaks))


def _jansky_per_peak(rows: QTable) -> float:
    """Return the flux density of a peak of 1 in the first band; NaN if that is unknown."""
    if "band_flux_err" not in rows.colnames:
        return np.nan
    ratios = (
        rows["band_flux_err"][:, 0].to_value(u.Jy) / np.asarray(rows["band_amplitude_err"])[:, 0]
    )
    known = ratios[np.isfinite(ratios)]
    return float(np.median(known)) if len(known) else np.nan


def _check_fluxes(fluxes: Any, limit: float, jansky: float, map_unit: u.UnitBase | None) -> _Fluxes:
    """Return the fluxes to inject. ``limit`` and ``jansky`` are an amplitude, and the flux of 1."""
    if fluxes is None and jansky > 0:
        return _Fluxes(limit * _DEFAULT_FLUXES * jansky, u.Jy, 1 / jansky)
    if fluxes is None:
        return _Fluxes(limit * _DEFAULT_FLUXES, map_unit, 1.0)
    quantity = u.Quantity(fluxes, ndmin=1, dtype=float)
    values, unit = quantity.value, quantity.unit
    if values.ndim != 1 or not len(values) or not np.all((values > 0) & np.isfinite(values)):
        raise ValueError(f"fluxes must be a list of positive, finite values, not {fluxes!r}.")
    if unit == u.one:
        return _Fluxes(values, map_unit, 1.0)
    if map_unit is not None and unit.is_equivalent(map_unit):
        return _Fluxes(values, unit, unit.to(map_unit))
    if unit.is_equivalent(u.Jy) and jansky > 0:
        return _Fluxes(values, unit, unit.to(u.Jy) / jansky)
    raise ValueError(f"fluxes in {unit} cannot be put in the data's unit. Give plain values of a.")


def _fit_amplitudes(rows: QTable, peaks: np.ndarray, resolved: bool) -> np.ndarray:
    """Fit the injected spectrum to each row's bands."""
    name = "band_total_amplitude" if resolved else "band_amplitude"
    weights = np.nan_to_num(peaks / np.asarray(rows[f"{name}_err"]) ** 2)
    return np.sum(weights * np.nan_to_num(np.asarray(rows[name])), axis=1) / (weights @ peaks)


def _tabulate(levels: _Fluxes, level_of: np.ndarray, ratios: np.ndarray) -> QTable:
    """Count by flux. ``ratios`` are measured over true amplitudes, and NaN for those missed."""
    is_found = np.isfinite(ratios)
    found = [ratios[is_found & (level_of == level)] for level in range(len(levels.values))]
    n_injected = np.bincount(level_of)
    n_recovered = np.array([len(some) for some in found])
    low, high = binom_conf_interval(n_recovered, n_injected, interval="wilson")
    columns = {
        "flux": levels.values if levels.unit is None else levels.values * levels.unit,
        "n_injected": n_injected,
        "n_recovered": n_recovered,
        "completeness": n_recovered / n_injected,
        "completeness_low": low,
        "completeness_high": high,
        "flux_bias": [some.mean() - 1 if len(some) else np.nan for some in found],
        "flux_bias_err": [
            some.std(ddof=1) / np.sqrt(len(some)) if len(some) > 1 else np.nan for some in found
        ],
    }
    return QTable(columns)


def _add_zones(
    table: QTable,
    errors: np.ndarray,
    place_of: np.ndarray,
    level_of: np.ndarray,
    is_found: np.ndarray,
) -> None:
    """Add the completeness in each third of the places, which have these errors."""
    sixths = np.quantile(errors, np.arange(1, 2 * len(_ZONES)) / (2 * len(_ZONES)))
    table.meta["zone_errors"] = sixths[::2].tolist()
    zone_of = np.searchsorted(sixths[1::2], errors[place_of])
    for zone, name in enumerate(_ZONES):
        inside = zone_of == zone
        n_injected = np.bincount(level_of, inside)
        with np.errstate(invalid="ignore"):
            table[f"completeness_{name}"] = np.bincount(level_of, inside & is_found) / n_injected


def _limits(name: str, values: np.ndarray, is_found: np.ndarray, table: QTable) -> dict[str, float]:
    """Fit an error function of ln ``values``, and return where it crosses 50 and 90 %."""
    logs = np.log(values)

    def minus_log_likelihood(parameters: np.ndarray) -> float:
        middle, log_steepness = parameters
        rise = special.ndtr((logs - middle) * np.exp(log_steepness))
        chance = _FLOOR + (_CEILING - _FLOOR) * rise
        return -float(np.sum(np.log(np.where(is_found, chance, 1 - chance))))

    start = [np.quantile(logs, 1 - is_found.mean()), np.mean(_STEEPNESS_RANGE)]
    bounds = [(None, None), _STEEPNESS_RANGE]
    fit = optimize.minimize(minus_log_likelihood, start, method="Nelder-Mead", bounds=bounds)
    middle, log_steepness = fit.x
    limits = {}
    for percent in (50, 90):
        if table["completeness"].min() < percent / 100 < table["completeness"].max():
            sigmas = special.ndtri((percent / 100 - _FLOOR) / (_CEILING - _FLOOR))
            limits[f"{name}_at_{percent}"] = float(np.exp(middle + sigmas / np.exp(log_steepness)))
    return limits
