"""The one pipeline: runs a task on every block of a cube, and joins what comes back."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from scipy.spatial import KDTree

from ..catalog.flags import SourceFlags
from ..catalog.records import blank_rows
from ..data.arrays import is_lazy
from ..data.cube import BandCube, describe, redescribed, select_bands
from ..data.description import FlatGrid, HealpixGrid
from ..detect.maps import Maps
from ..exceptions import about, warn
from ..fit.grouping import connected_labels
from ..fit.islands import LINKED
from ..physics.beams import per_band
from ..physics.geometry import middle, to_pixels, to_vectors
from ..physics.spectra import Spectrum, ThermalSZ
from ..tiling.blocks import DISTORTION, DISTORTION_IF_FOLLOWED, SkyBlock, make_blocks
from ..tiling.sphere import is_tiled, make_tiles
from ..tiling.workers import ONE_BLAS_THREAD, Task, run_blocks
from . import tasks
from .checks import check_beams, check_left_out_dips, check_stated_noise
from .estimators import ErrorModel
from .resolve import resolve_settings
from .settings import FinderSettings
from .tasks import Found, Targets

#: Working memory for one block. It is the same wherever the data are, so their results are too.
_BLOCK_BYTES = 900e6
# The memory that a search, or the making of its maps, needs: for each pixel, for each pixel of each
# band, and for each of the samples on which a band is filtered.
_BYTES_PER_PIXEL = 60
_BYTES_PER_BAND = 50
_BYTES_PER_SAMPLE = 60
_BLOCKS_AT_ONCE = 8  # if the data are in memory; if they are on disk, memory is taken to be short
_NYQUIST_FWHM = 2.4  # pixels: a wider beam is filtered on fewer samples than there are pixels
#: Rows from two blocks that lie within this many PSF sigmas are one source, since a search would
#: not have split them.
_SAME_ROW = 1.2

#: Where some maps go among a cube's pixels, and their values.
Piece = tuple[tuple[Any, ...], Maps]


class Places(NamedTuple):
    """Where ``measure`` is to measure."""

    xy: np.ndarray
    lonlat: np.ndarray  #: in degrees, in the cube's frame
    shapes: np.ndarray  #: (n, 3), or NaN where none is given
    shapes_on_sky: bool
    together: bool = False  #: whether they are to be deblended


class Pipeline:
    """One finder's settings at work on one cube.

    Attributes
    ----------
    cube : BandCube
        The bands that are used, with the finder's beams if it has any.
    tiled : bool
        Whether it is searched in flat tiles of the sphere.
    sigma : float
        That of a typical beam at the centre of the map, in pixels.
    """

    def __init__(self, settings: FinderSettings, cube: BandCube) -> None:
        self.settings, total = settings, len(cube.data)
        if settings.bands is not None:
            cube = select_bands(cube, settings.bands)
        if settings.beams is not None:
            if any(one is not None for one in describe(cube).psf_maps or ()):
                warn("The finder's own beam replaces the maps' psf_map. Give only one.", "psf_map")
            cube = redescribed(
                cube,
                beams=per_band(self._used(settings.beams, total), len(cube.data)),
                restored=False,
                psf_maps=None,
            )
        self.cube, self.description = cube, describe(cube)
        self.grid = self.description.grid
        self.tiled = is_tiled(self.description)
        null = tuple(self._used(one, total) for one in settings.null)
        with ONE_BLAS_THREAD:
            spectrum = self._used(settings.spectrum, total)
            self.setup = resolve_settings(cube, replace(settings, spectrum=spectrum, null=null))
        self.sigma = self.setup.sigma(self.grid.jacobian)
        self.halo = self.setup.halo(self.grid.jacobian)
        if settings.noise == "white" and (
            self.description.sigma is None or self.description.relative
        ):
            raise about(
                ValueError(
                    "noise='white' needs the data's uncertainty, in the data's unit. Give errors "
                    "to read_bands, or use noise='local'."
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

    def blocks(self) -> list[SkyBlock]:
        """Cut the cube into blocks that can be processed in memory, the same for every output."""
        if self.tiled or isinstance(self.grid, HealpixGrid):
            return make_tiles(self.grid, self.halo)
        tolerance = DISTORTION_IF_FOLLOWED if self.setup.follows_projection else DISTORTION
        return make_blocks(self.grid, self.halo, self._room(), self.setup.beams, tolerance)

    def _room(self) -> float:
        """Return how many pixels may be at work at once."""
        narrowest = min(psf.axes[1] for psf in self.setup.psfs(self.grid.jacobian))
        samples_per_pixel = min(_NYQUIST_FWHM / narrowest, 1.0) ** 2
        for_each_band = _BYTES_PER_BAND + _BYTES_PER_SAMPLE * samples_per_pixel
        return _BLOCK_BYTES / (_BYTES_PER_PIXEL + for_each_band * len(self.setup.beams))

    def _each(self, task: Task, blocks: list[SkyBlock]) -> Iterator[tuple[SkyBlock, Any]]:
        settings = self.settings
        return run_blocks(
            task,
            self.cube,
            blocks,
            settings.workers,
            settings.progress,
            self._room() * (1 if is_lazy(self.cube.data) else _BLOCKS_AT_ONCE),
        )

    def _gather(self, task: Task, blocks: list[SkyBlock]) -> list[Found]:
        found = [one for _, some in self._each(task, blocks) for one in some]
        check_stated_noise(found)
        return _regrouped(found)

    @cached_property
    def noise(self) -> ErrorModel:
        """The noise model, with the scatter of the whole amplitude map if it needs that."""
        if self.settings.noise != "map":
            return ErrorModel(self.settings.noise)
        results = self._each(partial(tasks.amplitude_sums, self.setup), self.blocks())
        count, total, squares = np.sum([sums for _, sums in results], axis=0).T
        count = np.maximum(count, 1)
        # Where the sign of a is arbitrary, its mean is zero.
        mean = 0.0 if self.setup.spectra is None else total / count
        return ErrorModel("map", np.sqrt(np.maximum(squares / count - mean**2, 1e-120)))

    def coordinates(self, rows: np.ndarray | dict[str, np.ndarray]) -> np.ndarray:
        """Return coordinates in which distances are in pixels, on a flat map or the sphere."""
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
        """Yield the maps piece by piece.

        If ``found`` is given, the results that `search` would return are added to it.
        """
        threshold, found = (None, []) if found is None else (self.settings.threshold, found)
        task = partial(tasks.make_maps, self.setup, self.noise, threshold)
        for block, (maps, some) in self._each(task, self.blocks()):
            found += some
            yield block.place(maps)
            del maps  # before the next block's are made
        check_stated_noise(_regrouped(found))

    def measure(self, places: Places) -> np.ndarray:
        """Return one row for each place."""
        positions = places.lonlat if self.tiled else places.xy
        if isinstance(self.grid, FlatGrid) and self.grid.period:
            positions = _wrapped(places.xy, self.grid.period)
        targets = Targets(positions, places.shapes, places.shapes_on_sky, places.together)
        blocks = [block for block in self.blocks() if len(block.locate(positions)[0])]
        rows = blank_rows(len(positions), len(self.setup.beams))
        for found in self._gather(partial(tasks.measure, self.setup, self.noise, targets), blocks):
            rows[found.rows["index"]] = found.rows
        rows["xy"], rows["lonlat"] = places.xy, places.lonlat

        # Positions near one another share flux, whether or not anything was detected there.
        measured = np.flatnonzero(rows["n_bands"] > 0)
        i, j = close_rows(self.coordinates(rows[measured]), LINKED * self.sigma)
        rows["flags"][measured[np.r_[i, j]]] |= SourceFlags.BLENDED
        if places.together:
            rows["group"][measured] = connected_labels(len(measured), i, j)
        return rows

    def rows(self, found: list[Found]) -> np.ndarray:
        """Join the blocks' results into the rows that the settings select.

        The most significant row comes first.
        """
        rows = np.concatenate([blank_rows(0, len(self.setup.beams)), *(one.rows for one in found)])
        period = self.grid.period if isinstance(self.grid, FlatGrid) else None
        if len(found) > 1 or (found and period):
            rows = rows[self._claimed(rows, found)]
        if self.tiled and isinstance(self.grid, FlatGrid):
            rows["xy"] = to_pixels(self.grid.wcs, rows["lonlat"], middle(self.grid.shape))
        if period:
            rows["xy"] = _wrapped(rows["xy"], period)
        rows = rows[np.argsort(-np.abs(rows["significance"]), kind="stable")]
        # Against the SZ spectrum, every radio source is a dip.
        seeks_sources = not isinstance(self.settings.spectrum, ThermalSZ)
        if self.settings.sign == "positive" and self.settings.noise == "local" and seeks_sources:
            check_left_out_dips(rows, self.description.stokes in ("Q", "U", "V"))
        if self.settings.sign != "both":
            rows = rows[(rows["significance"] > 0) == (self.settings.sign == "positive")]
        if self.setup.clusters is None:
            check_beams(rows, self.coordinates(rows), self.setup.native_psfs(self.grid.jacobian))
        keep = np.ones(len(rows), bool)
        if self.settings.exclude_border and isinstance(self.grid, FlatGrid):
            border = np.array(self.setup.window_shape(self.grid.jacobian)[::-1]) // 2 - 0.5
            last = np.array(self.grid.shape[::-1]) - 1
            border[0] = -np.inf if period else border[0]
            keep = np.all((rows["xy"] >= border) & (rows["xy"] < last - border), axis=1)
        if separation := self._separation():
            for stronger, weaker in sorted(
                zip(*close_rows(self.coordinates(rows), separation), strict=True)
            ):
                keep[weaker] &= not keep[stronger]
        return rows[keep]

    def _claimed(self, rows: np.ndarray, found: list[Found]) -> np.ndarray:
        """Keep exactly one row for a source on the border between two areas.

        The areas measure slightly different positions, so both may own the source, or neither.
        """
        owned = np.concatenate([one.owned for one in found])
        area = np.repeat(np.arange(len(found)), [len(one.rows) for one in found])
        i, j = close_rows(self.coordinates(rows), _SAME_ROW * self.sigma)
        # Two close rows from one area are a core and its halo, unless the area has seen them on
        # opposite sides of its own seam.
        are_twins = (area[i] != area[j]) | (np.abs(rows["xy"][i, 0] - rows["xy"][j, 0]) > self.halo)
        sizes = np.abs(rows["amplitude"] / rows["total"])
        are_twins &= np.nanmax(np.abs(np.log(sizes[i] / sizes[j])), axis=1, initial=0) < 1
        i, j = i[are_twins], j[are_twins]
        is_kept = owned.copy()
        is_kept[np.r_[i, j]] = True
        is_kept[np.where(owned[j] > owned[i], i, j)] = False
        return is_kept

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


def close_rows(places: np.ndarray, distance: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices i < j of the places within a distance of each other."""
    i, j = KDTree(places).query_pairs(distance, output_type="ndarray").T
    return i, j


def _regrouped(found: list[Found]) -> list[Found]:
    """Give each area's islands and sources labels of their own."""
    for name in "group", "source":
        used = 0
        for one in found:
            labels = one.rows[name]
            labels[labels >= 0] += used
            used = max(used, labels.max(initial=0) + 1)
    return found


def _wrapped(xy: np.ndarray, period: int) -> np.ndarray:
    """Bring positions onto the first turn of a map that goes round the sky."""
    return np.column_stack([(xy[:, 0] + 0.5) % period - 0.5, xy[:, 1]])
