"""The further runs of the finder from which a catalogue is judged."""

import tempfile
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from ...catalog.settings import setting
from ...data.arrays import is_dask, is_lazy
from ...data.cube import BandCube, describe, inverted, select_bands, with_data
from ...exceptions import listening
from ...finders.base import FilterMaps, Finder
from ...survey.boosting import is_forced
from ...survey.depth import Depth, depth
from ...survey.finders import is_signless, members, searched_bands, with_settings, without_sources
from ...survey.purity import are_listed, recognise_other_kind
from ..flags import lists_clusters
from ..readable import may_be_cut_short
from ..views import View
from .provenance import spectrum_from_text

_REFERENCE_THETA500 = [2.4] * u.arcmin  # that of a cluster's ``fixed_significance``


class Evidence:
    """A catalogue and its maps, with what the checks need, each computed when first asked for.

    Attributes
    ----------
    finder, cube
        What searched, and what was searched.
    sources : astropy.table.QTable
        The rows that the page lists.
    components : astropy.table.QTable
        All that the search fitted. It differs from ``sources`` if those were summed, or cut by
        ``n_brightest``; the checks would then mistake the missing rows for faults.
    maps : FilterMaps
        The detection maps.
    n_found_again : int or None
        If the maps had to be searched again to make them, the rows that this gave.
    """

    def __init__(
        self,
        finder: Finder,
        cube: BandCube,
        sources: QTable | None,
        maps: FilterMaps | None,
        scratch: ExitStack,
    ) -> None:
        if maps is not None and maps.significance.shape != cube.data.shape[1:]:
            raise ValueError(
                f"maps have shape {maps.significance.shape}, unlike the data. "
                "Give their own, or none."
            )
        self.finder = finder
        self.cube = cube
        self.view = View(describe(cube).grid)
        self.threshold = min(member.threshold for member in members(finder))
        self._scratch = scratch
        self._unlimited = with_settings(finder, n_brightest=None)

        found = None
        if maps is None:
            found, maps = finder.catalog_and_maps(cube, output=self._maps_file())
        if sources is None:
            sources = finder.catalog(cube) if found is None else found
        self.maps = maps
        self.sources = sources
        is_summed = "n_components" in sources.colnames
        is_comparable = found is not None and not is_summed and not is_forced(sources)
        self.n_found_again = len(found or ()) if is_comparable else None
        is_partial = may_be_cut_short(sources) or (is_summed and not is_forced(sources))
        self.components = self._unlimited.catalog(cube) if is_partial else sources

    def _maps_file(self) -> Path | None:
        """Name a temporary file for detection maps, if the data are too large for memory."""
        return self._scratch_folder() / "maps.fits" if is_lazy(self.cube.data) else None

    def _scratch_folder(self) -> Path:
        """Make a folder that lasts until the report is written."""
        folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        return Path(self._scratch.enter_context(folder))

    @cached_property
    def bands(self) -> list[int]:
        """The indices of the bands that were searched."""
        return searched_bands(self.finder, self.cube)

    @cached_property
    def _whole_residual(self) -> BandCube:
        residual = without_sources(self.finder, self.cube, self.components)
        if not is_dask(residual.data):
            return residual
        # It is read many times, and would otherwise be computed again for each cut-out.
        path = self._scratch_folder() / "residual.npy"
        stored = np.lib.format.open_memmap(path, "w+", residual.data.dtype, residual.data.shape)
        residual.data.store(stored, scheduler="threads")
        return with_data(residual, stored)

    @cached_property
    def residual(self) -> BandCube:
        """The bands that were searched, with the fitted sources removed."""
        return select_bands(self._whole_residual, self.bands)

    @cached_property
    def significance(self) -> np.ndarray:
        """The picture of the significance map."""
        return self.view.image(self.maps.significance)

    def as_cube(self, image: np.ndarray) -> BandCube:
        """Put one map on the data's grid, so that it can be cut out as a band is."""
        plane = with_data(select_bands(self.cube, [0]), image[None])
        plane.mask = None
        return plane

    @cached_property
    def residual_maps(self) -> FilterMaps:
        """The detection maps of the residual, for one spectrum and one size."""
        return self._filtered(self._whole_residual)

    @cached_property
    def noise_maps(self) -> FilterMaps:
        """Detection maps for one spectrum and one size, with the catalogue's estimate of noise."""
        if not self._noise_includes_sources:
            return self.residual_maps
        return self._filtered(self.cube) if self.one_template else self.maps

    @property
    def _noise_includes_sources(self) -> bool:
        return members(self.finder)[0].noise == "map"

    def _filtered(self, cube: BandCube) -> FilterMaps:
        finder = with_settings(members(self.finder)[0], **self.one_template)
        with listening(silent=True):  # a warning about the residual would be taken for the data's
            return finder.filter(cube, output=self._maps_file())

    @cached_property
    def one_template(self) -> dict[str, Any]:
        """The settings that confine the finder to one spectrum and one size.

        The best of several spectra or sizes is not Gaussian, even where there is only noise.
        """
        finder = members(self.finder)[0]
        if lists_clusters(self.sources):
            return {"theta500": _REFERENCE_THETA500}
        settings: dict[str, Any] = {"sizes": "point"} if hasattr(finder, "sizes") else {}
        if finder.spectrum is None and not is_signless(finder) and len(self.bands) > 1:
            flat = np.ones(len(self.bands))
            settings["spectrum"] = spectrum_from_text(self.depth.spectrum) if self.depth else flat
        return settings

    @cached_property
    def inverted_rows(self) -> QTable | None:
        """The rows that the maps give when multiplied by -1, as `purity` counts them.

        It is None for a search that lists both signs, and for measurements at given positions.
        """
        lists_both_signs = setting(self.sources, "sign_listed") == "both"
        if is_signless(self.finder) or lists_both_signs or is_forced(self.sources):
            return None
        with listening(silent=True):
            rows = self._unlimited.catalog(inverted(self.cube))
            is_proved, is_likely = recognise_other_kind(self.finder, self.cube, rows)
        return rows[~(is_proved | is_likely | are_listed(rows, self.sources))]

    @cached_property
    def depth(self) -> Depth | None:
        """The error of a point source in Jy; None if this catalogue has no such thing."""
        if lists_clusters(self.sources) or self._noise_includes_sources:
            return None
        try:
            with listening(silent=True):
                return depth(self._unlimited, self.cube, sources=self.components)
        except ValueError:  # no unit, no spectrum or no first band: the page gives peaks instead
            return None
