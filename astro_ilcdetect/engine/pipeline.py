"""The one pipeline: runs a task on every block of a cube, and joins what comes back."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import astropy.units as u
import numpy as np

from .._kernels.pairs import join_pairs
from ..catalog.flags import SourceFlags
from ..catalog.records import blank_rows
from ..data.arrays import is_lazy
from ..data.cube import BandCube, describe, redescribed, select_bands
from ..data.description import FlatGrid, HealpixGrid
from ..estimation.maps import Maps
from ..exceptions import about, warn
from ..physics.beams import per_band
from ..physics.geometry import middle, to_pixels, to_vectors
from ..physics.spectra import Spectrum
from ..sources.model import LINK
from ..sources.peaks import marked, neighbours
from ..sources.rows import Noise
from ..tiling.blocks import SkyBlock, make_blocks, memory_budget
from ..tiling.sphere import is_tiled, make_tiles
from ..tiling.workers import ONE_BLAS_THREAD, Task, run_blocks
from . import tasks
from .areas import bytes_per_pixel, cell_side, halo_width
from .checks import check_beams, check_stated_noise
from .resolve import resolve_settings
from .settings import FinderSettings
from .tasks import Found

_SAME_ROW = 1.2  # PSF sigmas: two blocks' rows this close are one source, since a search would not split them

#: Where some maps go among a cube's pixels, and their values.
Piece = tuple[tuple[Any, ...], Maps]


class Pipeline:
    """One finder's settings at work on one cube.

    Attributes
    ----------
    cube : BandCube
        The bands that are used, with the finder's beams if it has any.
    tiled : bool
        Whether it is searched in flat tiles of the sphere.
    filters : FilterSet
        Those at the centre of the map.
    """

    def __init__(self, settings: FinderSettings, cube: BandCube) -> None:
        self.settings, total = settings, len(cube.data)
        if settings.bands is not None:
            cube = select_bands(cube, settings.bands)
        if settings.beams is not None:
            cube = redescribed(
                cube,
                beams=per_band(self._used(settings.beams, total), len(cube.data)),
                restored=False,
            )
        self.cube, self.description = cube, describe(cube)
        self.grid = self.description.grid
        self.tiled = is_tiled(self.description)
        null = tuple(self._used(one, total) for one in settings.null)
        with ONE_BLAS_THREAD:
            spectrum = self._used(settings.spectrum, total)
            self.setup = resolve_settings(cube, spectrum, null, settings.degree, settings.window)
            self.filters = self.setup.filters(self.setup.psfs(self.grid.jacobian))
        if settings.noise == "white" and (
            self.description.sigma is None or self.description.relative
        ):
            raise about(
                ValueError(
                    "noise='white' needs the data's uncertainty, in the data's unit. Give errors to read_bands, "
                    "or use noise='local'."
                ),
                "errors",
            )
        if settings.exclude_border and isinstance(self.grid, HealpixGrid):
            warn("exclude_border is not used: a HEALPix map has no border.", "exclude_border")

    def _used(self, values: Any, total: int) -> Any:
        """Accept a value for each of the data's bands, or for each of those used."""
        bands = self.settings.bands
        if bands is None or values is None or isinstance(values, Spectrum) or len(values) != total:
            return values
        return (
            values[list(bands)]
            if isinstance(values, np.ndarray)
            else tuple(values[band] for band in bands)
        )

    def blocks(self, maps: bool = False) -> list[SkyBlock]:
        """Cut the cube into blocks whose work, with or without maps, fits in memory."""
        halo = halo_width(self.filters)
        if self.tiled or isinstance(self.grid, HealpixGrid):
            return make_tiles(
                self.grid, halo, skirt=0 if maps else self.filters.reach + cell_side(self.filters)
            )
        return make_blocks(self.grid, halo, self._room(maps), self.setup.beams)

    def _room(self, maps: bool) -> float:
        """Return how many pixels may be at work at once."""
        return memory_budget(is_lazy(self.cube.data)) / bytes_per_pixel(
            self.setup, self.filters, maps
        )

    def _each(
        self, task: Task, blocks: list[SkyBlock], maps: bool = False
    ) -> Iterator[tuple[SkyBlock, Any]]:
        return run_blocks(
            task, self.cube, blocks, self.settings.workers, self.settings.progress, self._room(maps)
        )

    def _gather(self, task: Task, blocks: list[SkyBlock]) -> list[Found]:
        found = [one for _, some in self._each(task, blocks) for one in some]
        check_stated_noise(found)
        return _regrouped(found)

    @cached_property
    def noise(self) -> Noise:
        """The noise model, with the scatter of the whole amplitude map if it needs that."""
        if self.settings.noise != "map":
            return Noise(self.settings.noise)
        results = self._each(
            partial(tasks.amplitude_sums, self.setup), self.blocks(maps=True), maps=True
        )
        count, total, squares = np.sum([sums for _, sums in results], axis=0).T
        count = np.maximum(count, 1)
        # Where the sign of a is arbitrary, its mean is zero.
        mean = 0.0 if self.setup.spectra is None else total / count
        return Noise("map", np.sqrt(np.maximum(squares / count - mean**2, 1e-120)))

    def coordinates(self, rows: np.ndarray | dict[str, np.ndarray]) -> np.ndarray:
        """Return positions between which distances are in pixels, on a flat map or on the sphere."""
        if self.tiled or isinstance(self.grid, HealpixGrid):
            pixel = np.sqrt(abs(np.linalg.det(np.asarray(self.grid.jacobian))))
            return to_vectors(rows["lonlat"]) / np.radians(pixel)
        if self.grid.period is None:
            return rows["xy"]
        radius, (x, y) = self.grid.period / (2 * np.pi), rows["xy"].T
        return np.column_stack([radius * np.cos(x / radius), radius * np.sin(x / radius), y])

    def search(self) -> list[Found]:
        """Search every block."""
        self._separation()  # refused before the work, if it must be
        return self._gather(
            partial(tasks.detect, self.setup, self.noise, self.settings.threshold), self.blocks()
        )

    def maps(self, found: list[Found] | None = None) -> Iterator[Piece]:
        """Yield the maps piece by piece. If ``found`` is given, what `search` would return is added to it."""
        threshold, found = (None, []) if found is None else (self.settings.threshold, found)
        task = partial(tasks.make_maps, self.setup, self.noise, threshold)
        for block, (maps, some) in self._each(task, self.blocks(maps=True), maps=True):
            found += some
            yield block.place(maps)
            del maps  # before the next block's are made
        check_stated_noise(_regrouped(found))

    def measure(self, xy: np.ndarray, lonlat: np.ndarray, deblend: bool = False) -> np.ndarray:
        """Return one row for each position, given as pixels and as degrees in the cube's frame."""
        positions = lonlat if self.tiled else xy
        if isinstance(self.grid, FlatGrid) and self.grid.period:
            positions = _wrapped(xy, self.grid.period)
        blocks = [block for block in self.blocks() if len(block.locate(positions)[0])]
        rows = blank_rows(len(positions), len(self.setup.beams))
        for found in self._gather(
            partial(tasks.measure, self.setup, self.noise, positions, deblend), blocks
        ):
            rows[found.rows["index"]] = found.rows
        rows["xy"], rows["lonlat"] = xy, lonlat

        # Positions that are near one another share flux, whether or not anything was detected there.
        measured = np.flatnonzero(rows["n_bands"] > 0)
        places = self.coordinates(rows[measured])
        i, j, _ = neighbours(places, places, LINK * self.filters.sigma)
        rows["flags"][measured[i[i != j]]] |= SourceFlags.BLENDED
        if deblend:
            rows["group"][measured] = join_pairs(len(measured), i, j, len(measured))
        return rows

    def rows(self, found: list[Found]) -> np.ndarray:
        """Join what the blocks found into the rows that the settings keep, the most significant first."""
        rows = np.concatenate([blank_rows(0, len(self.setup.beams)), *(one.rows for one in found)])
        period = self.grid.period if isinstance(self.grid, FlatGrid) else None
        if len(found) > 1 or (found and period):
            rows = rows[self._claimed(rows, found)]
        if self.tiled and isinstance(self.grid, FlatGrid):
            rows["xy"] = to_pixels(self.grid.wcs, rows["lonlat"], middle(self.grid.shape))
        if period:
            rows["xy"] = _wrapped(rows["xy"], period)
        rows = rows[np.argsort(-rows["significance"], kind="stable")]
        check_beams(rows, self.setup.native_psfs(self.grid.jacobian))
        keep = np.ones(len(rows), bool)
        if self.settings.exclude_border and isinstance(self.grid, FlatGrid):
            border = np.array(self.filters.scales[-1][0].inner_half[::-1]) - 0.5
            last = np.array(self.grid.shape[::-1]) - 1
            border[0] = -np.inf if period else border[0]
            keep = np.all((rows["xy"] >= border) & (rows["xy"] < last - border), axis=1)
        if separation := self._separation():
            i, j, _ = neighbours(self.coordinates(rows), self.coordinates(rows), separation)
            for stronger, weaker in sorted(zip(i[i < j], j[i < j], strict=True)):
                keep[weaker] &= not keep[stronger]
        return rows[keep][: self.settings.n_brightest]

    def _claimed(self, rows: np.ndarray, found: list[Found]) -> np.ndarray:
        """Keep one row of a source on a border. Two areas place it a little differently: both may own it, or none."""
        owned, places = np.concatenate([one.owned for one in found]), self.coordinates(rows)
        i, j, _ = neighbours(places, places, _SAME_ROW * self.filters.sigma)
        i, j = i[i != j], j[i != j]
        yields = (owned[j] > owned[i]) | ((owned[j] == owned[i]) & (j < i))
        has_twin = marked(len(rows), i)
        return (owned | has_twin) & ~marked(len(rows), i[yields])

    def _separation(self) -> float:
        """Return ``min_separation`` in pixels."""
        separation, jacobian = self.settings.min_separation, self.grid.jacobian
        if not isinstance(separation, u.Quantity):
            return separation or 0.0
        if jacobian is None:
            raise about(
                ValueError(
                    "min_separation is an angle, but the data have no sky WCS. Give it in pixels."
                ),
                "min_separation",
            )
        return separation.to_value(u.deg) / np.sqrt(abs(np.linalg.det(jacobian)))


def _regrouped(found: list[Found]) -> list[Found]:
    """Give each area's groups labels of their own."""
    used = 0
    for one in found:
        labels = one.rows["group"]
        labels[labels >= 0] += used
        used = max(used, labels.max(initial=0) + 1)
    return found


def _wrapped(xy: np.ndarray, period: int) -> np.ndarray:
    """Bring positions onto the first turn of a map that goes round the sky."""
    return np.column_stack([(xy[:, 0] + 0.5) % period - 0.5, xy[:, 1]])
