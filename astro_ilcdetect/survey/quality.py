"""How complete and how pure a catalogue is, measured on the user's own maps."""

import copy
from typing import Any

import astropy.units as u
import numpy as np
from astropy.stats import binom_conf_interval
from astropy.table import QTable
from numpy.typing import ArrayLike
from scipy import optimize, special

from ..catalog.spectral_index import whitened
from ..data.band_spectra import peak_values
from ..data.cube import HealpixCube, inverted, redescribed
from ..data.types import MapsLike, SpectrumInput
from ..engine.areas import halo_width
from ..engine.painting import Painted, paint
from ..engine.pipeline import Pipeline
from ..engine.settings import check_spectrum, whole
from ..exceptions import about
from ..finders.base import Finder
from ..finders.combined import CombinedFinder
from ..finders.single import SingleFinder
from ..io.inputs import as_cube
from ..io.positions import resolve_positions
from ..physics.geometry import to_lonlat
from ..sources.peaks import marked, neighbours, outranked
from ..tiling.workers import progress_bar

_SPACING = 16.0  # PSF sigmas between injected sources, which leaves the noise estimate as it was
_MATCH = 2.0  # PSF sigmas within which a row is an injected source


def _members(finder: Finder) -> list[SingleFinder]:
    if isinstance(finder, CombinedFinder):
        return list(finder.finders.values())
    if not isinstance(finder, SingleFinder):
        raise TypeError(
            f"The first argument must be one of this package's finders, not {type(finder).__name__}."
        )
    return [finder]


def completeness(
    finder: Finder,
    data: MapsLike,
    fluxes: ArrayLike | None = None,
    *,
    spectrum: SpectrumInput | None = None,
    n_sources: int = 200,
    mask: ArrayLike | None = None,
    seed: int = 0,
) -> QTable:
    """Inject sources into the maps, and count those that the finder recovers.

    They are put at random on the usable area, a few at a time, and clear of the sources already detected.

    Parameters
    ----------
    finder : Finder
        With the settings of the catalogue.
    data : array_like or BandCube
        The maps.
    fluxes : array_like or astropy.units.Quantity, optional
        Flux densities in the first band, such as ``[1, 2, 4] * u.mJy``; or values of ``a``, plain or in the data's
        unit. By default, eight that span the threshold, as flux densities if the data allow.
    spectrum : optional
        That of the injected sources. By default, the finder's; it must be given if the finder has none.
    n_sources : int, optional
        How many to inject at each flux.
    mask : array_like, optional
        Pixels to ignore.
    seed : int, optional
        The same seed gives the same result.

    Returns
    -------
    astropy.table.QTable
        For each ``flux``: ``n_injected``, ``n_recovered``, and their ratio ``completeness``, with its 68 % Wilson
        interval ``completeness_low`` to ``completeness_high``; ``flux_bias``, the mean of measured over true flux,
        less 1, for those recovered, and ``flux_bias_err``. ``meta["flux_at_50"]`` and ``meta["flux_at_90"]`` are
        where a smooth fit crosses 50 and 90 %, in the unit of ``flux``; each is absent if the fluxes do not span it.
    """
    first, cube, rng = (
        _members(finder)[0],
        as_cube(data, mask),
        np.random.default_rng(whole(seed, "seed", 0)),
    )
    count, pipeline = whole(n_sources, "n_sources"), Pipeline(finder.settings, cube)
    if spectrum is None and first.spectrum is None and len(pipeline.cube.data) > 1:
        raise about(
            ValueError(
                "This finder assumes no spectrum. Give spectrum for the injected sources, such as 'powerlaw:0'."
            ),
            "spectrum",
        )
    own = spectrum is None and first.spectrum is not None
    if own and pipeline.setup.spectra is not None:
        shape = pipeline.setup.spectra[0]
    else:
        shape = (
            np.ones(1) if spectrum is None else peak_values(check_spectrum(spectrum), pipeline.cube)
        )
    # Sources go into the whole cube, with no flux in the bands that the finder leaves out.
    used, beams = (
        [band % len(cube.data) for band in first.bands or range(len(cube.data))],
        pipeline.description.known_beams(),
    )
    cube = redescribed(
        cube, beams=tuple(beams[used.index(b) if b in used else 0] for b in range(len(cube.data)))
    )
    everywhere = np.zeros(len(cube.data))
    everywhere[used] = shape
    existing = finder.catalog(cube)
    places = _Places(pipeline, existing, rng)
    levels, unit, per_level = _levels(pipeline, fluxes, shape, first.threshold, places.sample)

    wanted = rng.permutation(np.repeat(np.arange(len(levels)), count))
    ratios = np.full(len(wanted), np.nan)
    with progress_bar(len(wanted), first.progress, "source") as bar:
        done = 0
        while done < len(wanted):
            positions = places.draw(len(wanted) - done)
            true = levels[wanted[done : done + len(positions)]] * per_level
            found = finder.catalog(
                paint(
                    cube,
                    Painted.points(positions, true[:, None] * everywhere),
                    halo_width(pipeline.filters),
                )
            )
            i, j, _ = neighbours(
                places.metric(positions), places.of(found), _MATCH * pipeline.filters.sigma
            )
            ratios[done + i] = _amplitudes(found, shape, own and finder is first)[j] / true[i]
            done += len(positions)
            bar.update(len(positions))
    return _summarise(
        levels, unit, [ratios[wanted == index] for index in range(len(levels))], existing.meta
    )


class _Places:
    """Draws positions where a source could be measured."""

    def __init__(self, pipeline: Pipeline, existing: QTable, rng: np.random.Generator) -> None:
        self.pipeline, self.rng, self.spherical = (
            pipeline,
            rng,
            isinstance(pipeline.cube, HealpixCube),
        )
        area = (
            np.prod(pipeline.cube.data.shape[1:]) * getattr(pipeline.grid, "oversampling", 1) ** 2
        )
        self.per_trial = int(np.clip(area / (_SPACING * pipeline.filters.sigma) ** 2, 1, 4000))
        if self.spherical:
            pool = np.column_stack(
                [rng.uniform(0, 360, 4000), np.degrees(np.arcsin(rng.uniform(-1, 1, 4000)))]
            )
        else:
            pool = rng.uniform(0, 1, (4000, 2)) * pipeline.cube.data.shape[:0:-1] - 0.5
        self.sample = pipeline.measure(pool, self._lonlat(pool))
        near = marked(
            len(pool),
            neighbours(
                np.nan_to_num(self.metric(pool)),
                self.of(existing),
                2 * _MATCH * pipeline.filters.sigma,
            )[0],
        )
        self.pool = pool[(self.sample["n_bands"] > 0) & ~near]
        if not len(self.pool):
            raise ValueError(
                "The maps have no usable place to inject a source. Check the mask and the beam."
            )

    def _lonlat(self, positions: np.ndarray) -> np.ndarray:
        wcs = self.pipeline.cube.wcs
        return positions if wcs is None else to_lonlat(wcs, positions)

    def metric(self, positions: np.ndarray) -> np.ndarray:
        return self.pipeline.coordinates({"xy": positions, "lonlat": self._lonlat(positions)})

    def of(self, table: QTable) -> np.ndarray:
        return self.metric(resolve_positions(table, self.pipeline.cube)[self.spherical])

    def draw(self, most: int) -> np.ndarray:
        """Return well-separated positions. Thinning by a random rank keeps them uniform."""
        picked = self.rng.permutation(self.pool)[: max(self.per_trial * len(self.pool) // 4000, 1)]
        rank = self.rng.random(len(picked))
        return picked[
            ~outranked(self.metric(picked), rank, _SPACING / 2 * self.pipeline.filters.sigma)
        ][:most]


def _levels(
    pipeline: Pipeline, fluxes: Any, shape: np.ndarray, threshold: float, sample: np.ndarray
) -> tuple[np.ndarray, Any, float]:
    """Return the fluxes to inject, their unit, and the ``a`` of a unit flux."""
    jansky = pipeline.setup.jansky(pipeline.grid.jacobian)[0] * shape[0]
    if fluxes is None:
        good = sample[sample["n_bands"] > 0][:200]
        if pipeline.setup.spectra is not None and np.array_equal(
            pipeline.setup.spectra, shape[None]
        ):
            error = np.median(good["a_error"])
        else:
            error = np.median(
                1
                / np.linalg.norm(
                    whitened(np.broadcast_to(shape, good["amplitude"].shape), good["covariance"])[
                        0
                    ],
                    axis=1,
                )
            )
        levels = threshold * error * np.geomspace(0.5, 2.5, 8)
        return (
            (levels * jansky, u.Jy, 1 / jansky) if jansky > 0 else (levels, pipeline.cube.unit, 1.0)
        )
    quantity = u.Quantity(fluxes, ndmin=1, dtype=float)
    if (
        quantity.ndim != 1
        or not len(quantity)
        or not np.all((quantity.value > 0) & np.isfinite(quantity.value))
    ):
        raise ValueError(f"fluxes must be a list of positive, finite values, not {fluxes!r}.")
    if quantity.unit == u.one:
        return quantity.value, pipeline.cube.unit, 1.0
    if pipeline.cube.unit is not None and quantity.unit.is_equivalent(pipeline.cube.unit):
        return quantity.value, quantity.unit, quantity.unit.to(pipeline.cube.unit)
    if not (quantity.unit.is_equivalent(u.Jy) and jansky > 0):
        raise ValueError(
            f"fluxes in {quantity.unit} cannot be put in the data's unit. Give plain values of a."
        )
    return quantity.value, quantity.unit, quantity.unit.to(u.Jy) / jansky


def _amplitudes(table: QTable, shape: np.ndarray, own_spectrum: bool) -> np.ndarray:
    """Return each row's amplitude for the injected spectrum: ``a``, or else a fit to its bands."""
    if own_spectrum:
        return np.asarray(table["a"])
    weights = np.nan_to_num(shape / np.asarray(table["band_amplitude_err"]) ** 2)
    return np.sum(weights * np.nan_to_num(np.asarray(table["band_amplitude"])), axis=1) / (
        weights @ shape
    )


def _summarise(
    levels: np.ndarray, unit: u.UnitBase | None, ratios: list[np.ndarray], meta: dict[str, Any]
) -> QTable:
    injected, kept = np.array([len(r) for r in ratios]), [r[np.isfinite(r)] for r in ratios]
    recovered = np.array([len(r) for r in kept])
    low, high = binom_conf_interval(recovered, injected, interval="wilson")
    table = QTable(
        {
            "flux": levels if unit is None else levels * unit,
            "n_injected": injected,
            "n_recovered": recovered,
        }
    )
    table["completeness"], table["completeness_low"], table["completeness_high"] = (
        recovered / injected,
        low,
        high,
    )
    table["flux_bias"] = [r.mean() - 1 if len(r) else np.nan for r in kept]
    table["flux_bias_err"] = [
        r.std(ddof=1) / np.sqrt(len(r)) if len(r) > 1 else np.nan for r in kept
    ]
    table.meta = {key: value for key, value in meta.items() if key != "expected_false"}
    logs = np.log(levels)

    def cost(parameters: np.ndarray) -> float:
        z = (logs - parameters[0]) * np.exp(parameters[1])
        # Two per cent of outliers keep the ragged edge of a field from bending the curve.
        share = 0.002 + 0.978 * special.ndtr(z)
        return -float(np.sum(recovered * np.log(share) + (injected - recovered) * np.log1p(-share)))

    start = [logs[np.argmin(np.abs(recovered / injected - 0.5))], 1.5]
    middle, steepness = optimize.minimize(
        cost, start, method="Nelder-Mead", bounds=[(None, None), (-2, 4)]
    ).x
    for percent in (50, 90):
        if table["completeness"].min() < percent / 100 < table["completeness"].max():
            offset = special.ndtri((percent / 100 - 0.002) / 0.978) / np.exp(steepness)
            table.meta[f"flux_at_{percent}"] = float(np.exp(middle + offset))
    return table


def purity(
    finder: Finder,
    data: MapsLike,
    thresholds: ArrayLike | None = None,
    *,
    mask: ArrayLike | None = None,
) -> QTable:
    """Estimate the share of rows that are real, from the rows that the inverted maps give.

    That counts noise and any other symmetric background. It does not count positive contaminants, such as dust
    knots, and it counts real decrements, such as SZ clusters, as false.

    Parameters
    ----------
    finder : Finder
        One with a sign: not an NP finder.
    data : array_like or BandCube
        The maps.
    thresholds : array_like, optional
        By default, from the finder's own in steps of 0.5.
    mask : array_like, optional
        Pixels to ignore.

    Returns
    -------
    astropy.table.QTable
        For each ``threshold``: ``n_detected``, ``n_inverted`` and ``purity``, with its 68 % interval
        ``purity_low`` to ``purity_high``. Purity is NaN where nothing is detected.
    """
    members, cube = _members(finder), as_cube(data, mask)
    if any(one.settings.is_signless for one in members):
        raise ValueError(
            "The NP finders report |a|, so inverted maps give the same rows. Use meta['expected_false']."
        )
    least = min(one.threshold for one in members)
    levels = (
        least + 0.5 * np.arange(7)
        if thresholds is None
        else np.atleast_1d(np.asarray(thresholds, float))
    )
    if levels.ndim != 1 or not len(levels) or not np.all((levels > 0) & np.isfinite(levels)):
        raise ValueError(
            f"thresholds must be a list of positive, finite numbers, not {thresholds!r}."
        )
    finder = copy.deepcopy(finder)
    for one in _members(finder):
        one.threshold, one.n_brightest = float(levels.min()), None
    tables = finder.catalog(cube), finder.catalog(inverted(cube))
    detected, false = (
        np.sum(np.asarray(table["significance"]) >= levels[:, None], axis=1) for table in tables
    )
    # Given their sum, the inverted count is binomial.
    shares = binom_conf_interval(false, np.maximum(detected + false, 1), interval="wilson")
    with np.errstate(all="ignore"):
        ratios = np.array([false / detected, *(shares / (1 - shares))[::-1]])
    values = np.where(detected > 0, np.clip(1 - ratios, 0, 1), np.nan)
    names = "threshold", "n_detected", "n_inverted", "purity", "purity_low", "purity_high"
    return QTable([levels, detected, false, *values], names=names)
