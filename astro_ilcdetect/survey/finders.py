"""What the survey's checks need to know of a finder."""

import copy
from typing import Any

import numpy as np
from astropy.table import QTable

from ..data.arrays import is_lazy, to_dask
from ..data.band_spectra import peak_values
from ..data.cube import BandCube, with_data
from ..engine.pipeline import Pipeline
from ..finders.base import Finder
from ..finders.clusters import ClusterFinder
from ..finders.combined import CombinedFinder
from ..finders.paper import NPMILCFinder, NPMMILCFinder


def members(finder: Finder) -> list[Any]:
    """Return the finders of a `CombinedFinder`, the preferred first; or else the finder itself."""
    if isinstance(finder, CombinedFinder):
        return list(finder.finders.values())
    if not isinstance(finder, Finder):
        raise TypeError(
            f"The first argument must be one of this package's finders, "
            f"not {type(finder).__name__}."
        )
    return [finder]


def with_settings(finder: Finder, **settings: Any) -> Any:
    """Return a copy of a finder, with other values of some of its arguments."""
    finder = copy.deepcopy(finder)
    for member in members(finder):
        for name, value in settings.items():
            setattr(member, name, value)
    return finder


def with_both_signs(finder: Finder) -> Any:
    """Return a copy of a finder that takes a dip to be as real as a peak."""
    finder = copy.deepcopy(finder)
    for member in members(finder):
        if not (is_signless(member) or isinstance(member, ClusterFinder)):
            member.sign = "both"
    return finder


def is_signless(finder: Finder) -> bool:
    """Say whether a finder reports only the size of an amplitude, as the NP finders do."""
    return any(isinstance(member, NPMILCFinder | NPMMILCFinder) for member in members(finder))


def searched_cube(finder: Finder, cube: BandCube) -> BandCube:
    """Return the bands that a finder uses, with its own beams if it has any."""
    return Pipeline(finder.settings, cube).cube


def searched_bands(finder: Finder, cube: BandCube) -> list[int]:
    """Return the indices of the bands that a finder uses."""
    count = len(cube.data)
    return [band % count for band in members(finder)[0].bands or range(count)]


def without_sources(finder: Finder, cube: BandCube, sources: QTable) -> BandCube:
    """Return the residual with all the cube's bands, so that the same finder can be run on it."""
    residual = finder.residual(cube, sources).data
    used = searched_bands(finder, cube)
    if used == list(range(len(cube.data))):
        return with_data(cube, residual)
    planes = list(to_dask(cube.data) if is_lazy(cube.data) else cube.data)
    for band, plane in zip(used, residual, strict=True):
        planes[band] = plane
    return with_data(cube, np.stack(planes))


def searched_peaks(spectrum: Any, finder: Finder, cube: BandCube) -> np.ndarray:
    """Return a spectrum's peak in each band that a finder uses.

    Peak values may be given for all of the cube's bands, or only for those used.
    """
    if isinstance(spectrum, np.ndarray) and len(spectrum) == len(cube.data):
        spectrum = spectrum[searched_bands(finder, cube)]
    return peak_values(spectrum, searched_cube(finder, cube))
