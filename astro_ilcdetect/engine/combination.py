"""Joining the results of several pipelines, with a verdict on what each source is."""

import numpy as np
from astropy.table import QTable
from scipy.spatial import KDTree

from ..catalog.records import blank_rows
from .bank import candidate_spectra, first_choices
from .pipeline import Pipeline, Places
from .results import Meta, search_meta, settings_meta, table_of
from .tasks import Found
from .verdicts import SpectralFits

_CLEAR = 3.0  # the significance at which a class is given
_SAME_SOURCE = 2.0  # PSF sigmas


def combined_catalog(pipelines: dict[str, Pipeline], searches: list[list[Found]]) -> QTable:
    """Return one row for each source that any search found, from the first that found it."""
    runs = list(pipelines.values())
    radius = _SAME_SOURCE * max(run.sigma for run in runs)
    rows, seen = blank_rows(0, len(runs[0].cube.data)), np.zeros((0, len(runs)), bool)
    for index, (run, found) in enumerate(zip(runs, searches, strict=True)):
        new = run.rows(found)[: run.settings.n_brightest]
        old_places, new_places = (KDTree(runs[0].coordinates(some)) for some in (rows, new))
        pairs = old_places.sparse_distance_matrix(new_places, radius, output_type="ndarray")
        seen[pairs["i"], index] = True
        new = np.delete(new, pairs["j"])
        for name in "group", "source":
            new[name] += (new[name] >= 0) * (rows[name].max(initial=0) + 1)
        rows = np.concatenate([rows, new])
        seen = np.concatenate([seen, np.tile(np.arange(len(runs)) == index, (len(new), 1))])
    order = np.argsort(-np.abs(rows["significance"]), kind="stable")
    rows, seen = rows[order], seen[order]
    rows["false_probability"] = np.minimum(len(runs) * rows["false_probability"], 1.0)
    places = Places(rows["xy"], rows["lonlat"], np.full((len(rows), 3), np.nan), False)
    forced = [run.measure(places) for run in runs]
    return _table(pipelines, rows, forced, seen, search_meta(*searches))


def combined_measurements(pipelines: dict[str, Pipeline], forced: list[np.ndarray]) -> QTable:
    """Return, for each position, the row of the first pipeline where it reaches the threshold."""
    thresholds = [run.settings.threshold for run in pipelines.values()]
    seen = thresholds <= np.array([rows["significance"] for rows in forced]).T
    rows = np.array(forced)[seen.argmax(axis=1), np.arange(len(seen))]
    return _table(pipelines, rows, forced, seen, {})


def _table(
    pipelines: dict[str, Pipeline],
    rows: np.ndarray,
    forced: list[np.ndarray],
    seen: np.ndarray,
    extra: Meta,
) -> QTable:
    names, runs = np.array(list(pipelines)), list(pipelines.values())
    meta = {"finder_class": "CombinedFinder", "finder_names": ",".join(names)}
    for index, run in enumerate(runs, 1):
        meta |= {f"{key}_{index}": value for key, value in settings_meta(run).items()}
    columns = {}
    columns["finder"] = names[seen.argmax(axis=1)]
    columns["finders"] = np.array([",".join(names[row]) for row in seen], dtype=str)
    columns["source_class"] = _classify(runs, rows, forced, seen)
    for name, measured in zip(names, forced, strict=True):
        columns[f"significance_{name}"] = measured["significance"]
    return table_of(runs[0], rows, meta | extra, columns)


def _first_spectra(run: Pipeline) -> np.ndarray:
    named = candidate_spectra(run.cube, run.setup.nulls, run.sigma)
    return np.array(list(named.values()))[first_choices(named)]


def _classify(
    runs: list[Pipeline], rows: np.ndarray, forced: list[np.ndarray], seen: np.ndarray
) -> np.ndarray:
    classes = np.full(len(rows), "ambiguous")
    nulling = [index for index, run in enumerate(runs) if len(run.setup.nulls)]
    if not nulling or not len(rows):
        return classes
    # A point source must survive the finder that nulls the most components, because the SZ effect
    # survives a finder that nulls the CMB alone.
    most = max(len(runs[index].setup.nulls) for index in nulling)
    nulling = [index for index in nulling if len(runs[index].setup.nulls) == most]
    run = runs[nulling[0]]
    spectra = [one.setup.spectra for one in runs if one.setup.spectra is not None]
    spectra = spectra or [_first_spectra(run)]
    fits = SpectralFits(rows, run.setup.nulls[:0])
    gain = fits.least_misfit(np.concatenate(spectra)) - fits.misfit(run.setup.nulls)
    survives = np.array([forced[index]["significance"] for index in nulling])
    classes[(gain > _CLEAR**2 + most) & np.isfinite(survives).any(axis=0)] = "sz_or_cmb"
    classes[np.any(survives >= _CLEAR, axis=0) | seen[:, nulling].any(axis=1)] = "point"
    return classes
