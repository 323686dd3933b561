"""Find point sources in multi-band microwave, sub-mm and radio maps.

The names in ``__all__`` are the public interface; every other module and name is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import plot, simulate, spectra
    from .catalog.flags import SourceFlags
    from .catalog.summing import sum_components
    from .data.cube import BandCube, HealpixCube
    from .display.report.page import write_report
    from .exceptions import ILCDetectWarning
    from .finders.adaptive import AdaptiveILCFinder
    from .finders.base import FilterMaps, Finder
    from .finders.clusters import ClusterFinder
    from .finders.combined import CombinedFinder
    from .finders.paper import MILCFinder, MMILCFinder, NPMILCFinder, NPMMILCFinder
    from .io.bands import read_bands
    from .io.catalogs import read_catalog, write_catalog
    from .io.maps import write_bands, write_maps
    from .io.positions import read_positions
    from .io.regions import to_regions, write_regions
    from .io.spectrum_files import read_spectrum
    from .survey.boosting import deboost
    from .survey.completeness import completeness
    from .survey.counts import number_counts
    from .survey.depth import Depth, depth
    from .survey.polarization import polarization
    from .survey.psf import estimate_psf
    from .survey.purity import purity

# Names are imported on first use, so that the command line starts at once.
_HOMES = {
    "data.cube": ["BandCube", "HealpixCube"],
    "exceptions": ["ILCDetectWarning"],
    "finders.adaptive": ["AdaptiveILCFinder"],
    "finders.base": ["FilterMaps", "Finder"],
    "finders.clusters": ["ClusterFinder"],
    "finders.combined": ["CombinedFinder"],
    "finders.paper": ["MILCFinder", "MMILCFinder", "NPMILCFinder", "NPMMILCFinder"],
    "io.bands": ["read_bands"],
    "io.catalogs": ["read_catalog", "write_catalog"],
    "io.positions": ["read_positions"],
    "io.spectrum_files": ["read_spectrum"],
    "io.maps": ["write_bands", "write_maps"],
    "io.regions": ["to_regions", "write_regions"],
    "survey.boosting": ["deboost"],
    "survey.counts": ["number_counts"],
    "survey.depth": ["Depth", "depth"],
    "survey.polarization": ["polarization"],
    "catalog.summing": ["sum_components"],
    "survey.psf": ["estimate_psf"],
    "survey.completeness": ["completeness"],
    "survey.purity": ["purity"],
    "display.report.page": ["write_report"],
    "catalog.flags": ["SourceFlags"],
}

__all__ = [
    "AdaptiveILCFinder",
    "BandCube",
    "ClusterFinder",
    "CombinedFinder",
    "Depth",
    "FilterMaps",
    "Finder",
    "HealpixCube",
    "ILCDetectWarning",
    "MILCFinder",
    "MMILCFinder",
    "NPMILCFinder",
    "NPMMILCFinder",
    "SourceFlags",
    "completeness",
    "deboost",
    "depth",
    "estimate_psf",
    "number_counts",
    "plot",
    "polarization",
    "purity",
    "read_bands",
    "read_catalog",
    "read_positions",
    "read_spectrum",
    "simulate",
    "spectra",
    "sum_components",
    "to_regions",
    "write_bands",
    "write_catalog",
    "write_maps",
    "write_regions",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("astro-ilcdetect")
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = next((module for module, names in _HOMES.items() if name in names), None)
    module = importlib.import_module(f".{home or name}", __name__)
    return getattr(module, name) if home else module


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
