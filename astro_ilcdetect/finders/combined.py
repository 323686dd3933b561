"""Several finders as one, with a verdict on what each source is."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.table import QTable

from ..cube import BandCube
from ..inputs import as_cube
from ..sources.peaks import marked, neighbours
from ..sources.table import whitened
from .base import Finder
from .pipeline import Run
from .plan import bank
from .single import SingleFinder

_CLEAR = 3.0  # the significance at which a class is given
_SAME_SOURCE = 2.0  # PSF sigmas


class CombinedFinder(Finder):
    """Run finders together: typically one that nulls the CMB and SZ effect, and one that does not.

    The table has one row for each source, and these further columns:

    ``finders``
        The names of those that detected it.
    ``finder``
        The first of them, whose measurements fill the row.
    ``significance_NAME``
        What each finder measures there.
    ``source_class``
        ``"point"`` if it reaches 3σ with the components nulled. ``"sz_or_cmb"`` if it does not, and its bands fit
        those components better, by 3σ, than any of the sources' spectra. Otherwise ``"ambiguous"``.

    `filter` gives the first finder's maps.

    Parameters
    ----------
    finders : dict
        Finders by name, the preferred first. They must use the same bands.
    """

    def __init__(self, finders: Mapping[str, Finder]) -> None:
        if not isinstance(finders, Mapping) or not all(isinstance(one, SingleFinder) for one in finders.values()):
            raise TypeError(
                "CombinedFinder takes a dict of this package's other finders: {'deep': AdaptiveILCFinder()}."
            )
        if not finders or not all(isinstance(name, str) and name and "," not in name for name in finders):
            raise ValueError("CombinedFinder needs one or more finders, each with a name that has no comma.")
        self.finders = {name: one for name, one in finders.items() if isinstance(one, SingleFinder)}
        if len({one.bands for one in self.finders.values()}) > 1:
            raise ValueError("The finders of a CombinedFinder must use the same bands. Give each the same bands=.")

    def __repr__(self) -> str:
        return f"CombinedFinder({self.finders!r})"

    def _run(self, data: Any, mask: Any = None) -> Run:
        return next(iter(self.finders.values()))._run(data, mask)

    def _catalog(self, data: Any, mask: Any = None) -> QTable:
        cube = as_cube(data, mask)
        runs = [finder._run(cube) for finder in self.finders.values()]
        found = [finder._detect(run) for finder, run in zip(self.finders.values(), runs, strict=True)]
        radius = _SAME_SOURCE * max(run.filters.sigma for run in runs)
        rows, seen = found[0][0][:0], np.zeros((0, len(runs)), bool)
        for index, (new, _) in enumerate(found):
            i, j, _ = neighbours(runs[0].coordinates(rows), runs[0].coordinates(new), radius)
            seen[i, index] = True
            new = new[~marked(len(new), j)]
            rows = np.concatenate([rows, new])
            seen = np.concatenate([seen, np.tile(np.arange(len(runs)) == index, (len(new), 1))])
        order = np.argsort(-rows["significance"], kind="stable")
        rows, seen = rows[order], seen[order]
        rows["false_probability"] = np.minimum(len(runs) * rows["false_probability"], 1.0)
        forced = [run.measure(rows["xy"], rows["lonlat"]) for run in runs]
        return self._table(runs, rows, forced, seen, {"expected_false": sum(false for _, false in found)})

    def _forced(self, cube: BandCube, xy: np.ndarray, lonlat: np.ndarray) -> QTable:
        runs = [finder._run(cube) for finder in self.finders.values()]
        forced = [run.measure(xy, lonlat) for run in runs]
        seen = [one.threshold for one in self.finders.values()] <= np.array([rows["significance"] for rows in forced]).T
        rows = np.array(forced)[seen.argmax(axis=1), np.arange(len(xy))]
        return self._table(runs, rows, forced, seen, {})

    def _table(
        self, runs: list[Run], rows: np.ndarray, forced: list[np.ndarray], seen: np.ndarray, extra: dict[str, Any]
    ) -> QTable:
        names = np.array(list(self.finders))
        meta = {"finder_class": type(self).__name__, "finder_names": ",".join(names)}
        for index, (finder, run) in enumerate(zip(self.finders.values(), runs, strict=True), 1):
            meta |= {f"{key}_{index}": value for key, value in finder._meta(run).items()}
        table = runs[0].table(rows, meta | extra)
        table["finder"] = names[seen.argmax(axis=1)]
        table["finders"] = np.array([",".join(names[row]) for row in seen], dtype=str)
        table["source_class"] = _classify(runs, rows, forced, seen)
        for name, measured in zip(names, forced, strict=True):
            table[f"significance_{name}"] = measured["significance"]
        return table


def _classify(runs: list[Run], rows: np.ndarray, forced: list[np.ndarray], seen: np.ndarray) -> np.ndarray:
    classes = np.full(len(rows), "ambiguous")
    nulling = [index for index, run in enumerate(runs) if len(run.plan.nulls)]
    if not nulling or not len(rows):
        return classes
    # To be a point source it must outlast the fullest nulling: SZ survives a finder that nulls the CMB alone.
    most = max(len(runs[index].plan.nulls) for index in nulling)
    nulling = [index for index in nulling if len(runs[index].plan.nulls) == most]
    run = runs[nulling[0]]
    spectra = [one.plan.spectra for one in runs if one.plan.spectra is not None]
    spectra = spectra or [np.array(list(bank(run.cube, run.plan.nulls, run.filters.sigma).values()))]
    data, whitener = whitened(rows["amplitude"], rows["covariance"])

    def explained(components: np.ndarray) -> np.ndarray:
        span = np.linalg.qr(whitener @ components.T)[0]
        return np.sum(np.einsum("nbk,nb->nk", span, data) ** 2, axis=1)

    as_source = np.max([explained(spectrum[None]) for spectrum in np.concatenate(spectra)], axis=0)
    survives = np.array([forced[index]["significance"] for index in nulling])
    classes[(explained(run.plan.nulls) - as_source > _CLEAR**2 + most) & np.isfinite(survives).any(axis=0)] = (
        "sz_or_cmb"
    )
    classes[np.any(survives >= _CLEAR, axis=0) | seen[:, nulling].any(axis=1)] = "point"
    return classes
