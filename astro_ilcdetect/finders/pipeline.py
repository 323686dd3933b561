"""The one pipeline: runs a task on every block of a cube, and joins what comes back."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable
from scipy import ndimage

from ..cube import BandCube, HealpixCube
from ..estimation.maps import Maps
from ..exceptions import ILCDetectWarning
from ..filtering.design import FilterSet
from ..physics.geometry import to_lonlat, to_vectors
from ..sources.peaks import marked, neighbours
from ..sources.rows import Noise, blank_rows
from ..sources.table import make_table
from ..tiling import Block, SkyTile, Task, make_blocks, one_blas_thread, run_blocks
from . import tasks
from .plan import Plan

_CONTRADICTED = 2.5  # the factor between measured and stated noise that draws a warning


@dataclass
class Run:
    """One finder at work on one cube."""

    cube: BandCube
    plan: Plan
    noise_model: str
    workers: int | None
    progress: bool

    def __post_init__(self) -> None:
        if self.noise_model == "white" and (self.cube._sigma is None or self.cube._relative):
            raise ValueError(
                "noise='white' needs the data's uncertainty, in the data's unit. Give one (errors= in read_bands), "
                "or use noise='local'."
            )

    @cached_property
    def filters(self) -> FilterSet:
        """The kernels at the centre of the map."""
        with one_blas_thread():
            return self.plan.filters(self.plan.psfs(self.cube._jacobian))

    def _blocks(self, maps: bool = False) -> list[Block]:
        memory, on_sky = tasks.bytes_per_pixel(self.plan, self.filters, maps), any(b.on_sky for b in self.plan.beams)
        return make_blocks(self.cube, tasks.halo(self.filters), memory, on_sky)

    def _each(self, task: Task, blocks: list[Block]) -> Iterator[tuple[Block, Any]]:
        return run_blocks(task, self.cube, blocks, self.workers, self.progress)

    @cached_property
    def noise(self) -> Noise:
        """The noise model, with the scatter of the whole amplitude map if it needs that."""
        if self.noise_model != "map":
            return Noise(self.noise_model)
        results = self._each(partial(tasks.amplitude_sums, self.plan), self._blocks(maps=True))
        count, total, squares = np.sum([sums for _, sums in results], axis=0).T
        count = np.maximum(count, 1)
        # Where the sign of a is arbitrary, its mean is zero.
        mean = 0.0 if self.plan.spectra is None else total / count
        return Noise("map", np.sqrt(np.maximum(squares / count - mean**2, 1e-120)))

    def _warn(self, contradictions: list[float]) -> None:
        ratio = np.median(contradictions) if contradictions else np.nan
        if ratio > _CONTRADICTED or ratio < 1 / _CONTRADICTED:
            warnings.warn(
                f"The filtered map scatters {ratio:.2g} times as much as noise='white' predicts, so its significances "
                "are wrong. The noise is correlated, or the uncertainty is off. Use noise='local'.",
                ILCDetectWarning,
                stacklevel=2,
            )

    def _gather(self, task: Task, blocks: list[Block]) -> list[tasks.Found]:
        found = [one for _, some in self._each(task, blocks) for one in some]
        self._warn([one.contradiction for one in found])
        return found

    def coordinates(self, rows: Any) -> np.ndarray:
        """Return positions between which distances are in pixels, on a flat map or on the sphere."""
        if isinstance(self.cube, HealpixCube):
            return to_vectors(rows["lonlat"]) / np.radians(self.cube._jacobian[1, 1])
        return rows["xy"]

    def detect(self, threshold: float) -> tuple[np.ndarray, float]:
        """Return the rows, most significant first, and the number of false ones to expect."""
        found = self._gather(partial(tasks.detect, self.plan, self.noise, threshold), self._blocks())
        rows = np.concatenate([blank_rows(0, len(self.plan.beams)), *(one.rows for one in found)])
        if len(found) > 1:
            # Two parts place a source on their border a little differently: both may claim it, or neither.
            part = np.repeat(np.arange(len(found)), [len(one.rows) for one in found])
            owned, xy = np.concatenate([one.owned for one in found]), self.coordinates(rows)
            i, j, _ = neighbours(xy, xy, 1.2 * self.filters.sigma)
            i, j = i[part[i] != part[j]], j[part[i] != part[j]]
            beaten = marked(len(rows), i[(owned[j] > owned[i]) | ((owned[j] == owned[i]) & (j < i))])
            rows = rows[~beaten & (owned | marked(len(rows), i))]
        return rows[np.argsort(-rows["significance"], kind="stable")], sum(one.expected_false for one in found)

    def measure(self, xy: np.ndarray, lonlat: np.ndarray) -> np.ndarray:
        """Return one row for each position, given as pixels and as degrees in the cube's frame."""
        on_sky = isinstance(self.cube, HealpixCube)
        positions = lonlat if on_sky else xy
        blocks = [block for block in self._blocks() if len(tasks.positions_in(block, positions, on_sky)[0])]
        rows = blank_rows(len(positions), len(self.plan.beams))
        for found in self._gather(partial(tasks.measure, self.plan, self.noise, positions, on_sky), blocks):
            rows[found.rows["index"]] = found.rows
        rows["xy"], rows["lonlat"] = xy, lonlat
        return rows

    def table(self, rows: np.ndarray, meta: dict[str, Any]) -> QTable:
        """Turn rows into the table, adding what is known of the data to its ``meta``."""
        cube, jacobian, rows = self.cube, self.cube._jacobian, rows.copy()
        beams = [beam.in_pixels(jacobian) for beam in cube._beams or ()]
        meta = meta | ({"data_unit": str(cube._brightness)} if str(cube._brightness) else {})
        if cube._hertz is not None:
            meta["frequencies_ghz"] = (cube._hertz / 1e9).tolist()
        if isinstance(cube, HealpixCube):
            rows["xy"] = rows["xy_error"] = np.nan
        else:
            meta["fwhm_pixels"] = [round(beam.axes[0], 6) for beam in beams]
        if jacobian is not None:
            meta["fwhm_arcsec"] = [round(3600 * beam.in_degrees(jacobian).axes[0], 6) for beam in beams]
        has_flux = bool(np.isfinite(self.plan.jansky(jacobian)).all())
        return make_table(rows, cube.unit, cube._frame, cube._hertz, has_flux, meta)

    def maps(self) -> Iterator[tuple[tuple[Any, ...], Maps]]:
        """Yield the maps piece by piece, each with its place in the whole."""
        contradictions = []
        for block, (maps, some) in self._each(partial(tasks.make_maps, self.plan, self.noise), self._blocks(maps=True)):
            contradictions += some
            yield _to_healpix(block, maps) if isinstance(block, SkyTile) else (block.core, maps)
            del maps  # before the next block's are made
        self._warn(contradictions)


def _to_healpix(tile: SkyTile, maps: Maps) -> tuple[tuple[Any, ...], Maps]:
    """Sample a tile's maps at the centres of the HEALPix pixels that it owns."""
    assert tile.wcs is not None
    lon, lat = to_lonlat(tile.wcs, np.indices(tile.image)[::-1].reshape(2, -1).T).T * u.deg
    pixels = np.unique(tile.grid.lonlat_to_healpix(lon, lat))
    centres = np.column_stack([angle.to_value(u.deg) for angle in tile.grid.healpix_to_lonlat(pixels)])
    index, xy = tasks.positions_in(tile, centres, on_sky=True)

    def sample(array: np.ndarray) -> np.ndarray:
        if array.ndim == 3:
            return np.array([sample(plane) for plane in array])
        return ndimage.map_coordinates(array, xy.T[::-1], order=1)

    return (pixels[index],), Maps(*map(sample, maps))
