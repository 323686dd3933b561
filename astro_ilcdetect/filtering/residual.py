"""A block's maps as sources are taken off them: the residual pixels, their channels, and sums over cells."""

import math
from functools import partial

import numpy as np
from scipy import ndimage

from .._kernels.boxes import mark_boxes
from .._kernels.cells import cell_products, remove_leverage
from .._kernels.channels import add_filtered, load_planes
from .._kernels.correlate import correlate, separable
from .._kernels.profiles import add_sources
from .._kernels.symmetric import pair
from .._kernels.windows import cell_scatter
from ..pieces import Box, Spread, bounds_of, spans
from .constraints import Basis
from .design import FilterSet
from .lattice import Lattice
from .paper_window import make_window
from .precision import channel_precision
from .profiles import Shape
from .resolved import add_all_resolved
from .rims import LatticeTile, areas_of
from .white_noise import WhiteNoise

_TILE = (192, 576)  # pixels: a few bands of it stay in the processor's cache
#: Noise is never taken to be less than this share of the brightest source, so noise-free maps give finite numbers.
_DYNAMIC_RANGE = 1e-7
_MANY = 200  # points, which are worth sharing between threads
_CHEAPER = (
    6  # adding a source to a point of the channels takes so many times less than filtering a pixel
)
_LEAST_USABLE = 0.2  # the share of the points around a position that must be usable
_ROUNDING = 1e-13  # of a map's level: what filtering a constant leaves


def margin(filters: FilterSet, side: int) -> int:
    """Return the border that keeps every kernel, at every point of a lattice with cells this wide, on the planes."""
    return filters.reach + side + 1


def _net_changes(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sum the peaks of (x, y, peaks...) at each position, and drop those that cancel, as a model put back does."""
    places, place_of = np.unique(points[:, 0] + 1j * points[:, 1], return_inverse=True)
    peaks = np.zeros((len(places), points.shape[1] - 2))
    np.add.at(peaks, place_of, points[:, 2:])
    left = peaks.any(axis=1)
    return np.column_stack([places.real, places.imag])[left], peaks[left]


class Residual:
    """The working copy of a block. Positions are in its own, padded, pixels.

    Attributes
    ----------
    planes : numpy.ndarray
        The residual in the basis's planes, and last the mask, as ones and zeros.
    channels : numpy.ndarray
        (channel, y, x) on the lattice. Sources are fitted on the planes, which are always in double precision.
    gain, usable : numpy.ndarray
        How much missing pixels raise the noise at each point, and where that is bearable. Elsewhere channels are zero.
    products : numpy.ndarray
        The channels' outer products, summed in each cell.
    scatter : numpy.ndarray or None
        For the paper's finders, R, and last its degrees of freedom, in the window at the centre of each cell.
    variances : numpy.ndarray or None
        Each band's stated pixel variance, averaged over the kernel at each point.
    white : WhiteNoise
        How that reaches the channels.
    floor : numpy.ndarray
        The least variance of each channel.
    misfit : numpy.ndarray or None
        How much the sources' imperfect models raise the noise at each point, if they do anywhere.
    damping : numpy.ndarray
        The gain times that. A point counts for less, in all that is learnt, by its square.
    n_free : int
        How many channels, from the first, hold none of the nulled components.
    responses : numpy.ndarray
        (spectrum, free channel): what a source of unit amplitude gives. With no spectrum it has no rows, and the
        sign of an amplitude is arbitrary: the residual is ``signless``.
    """

    def __init__(
        self,
        bands: np.ndarray,
        valid: np.ndarray,
        errors: list[np.ndarray] | None,
        filters: FilterSet,
        basis: Basis,
        lattice: Lattice,
        spread: Spread,
        scatter: bool = True,
    ) -> None:
        self.filters, self.basis, self.lattice, self.spread = filters, basis, lattice, spread
        self.n_free, self.signless = basis.free * filters.n_scales, basis.responses is None
        by_plane = np.empty((0, basis.free)) if basis.responses is None else basis.responses
        self.responses = np.repeat(by_plane, filters.n_scales, axis=1)
        self.samples_per_point = lattice.samples_per_point(filters.sigma)
        self.margin = margin(filters, lattice.stride * lattice.per_cell)
        self.planes = np.zeros((len(bands) + 1, *(n + 2 * self.margin for n in valid.shape)))
        bands = bands.view()
        bands.flags.writeable = False  # so that one compiled version serves both kinds
        mix = basis.mix[:0] if np.array_equal(basis.mix, np.eye(len(bands))) else basis.mix
        strips = [(rows.start, rows.stop) for rows in spans(len(valid), 256)]
        spread(partial(load_planes, bands, valid, mix, self.planes, self.margin), strips)
        self.gain, self.usable = lattice.new_map(), np.empty(lattice.shape, bool)
        precision = channel_precision(bands, valid, self.gain.size)
        self.channels: np.ndarray = np.zeros(
            (len(bands) * filters.n_scales, *lattice.shape), precision
        )
        self.products = np.empty((pair(len(self.channels), 0), *lattice.cells))
        self.scatter = (
            np.empty((pair(basis.free, 0) + 1, *lattice.cells))
            if filters.windowed and scatter
            else None
        )
        # What the pixels have gained, and the channels not yet: points, as (x, y, and a peak in each plane), and
        # anything else in (left, top, right, bottom) boxes.
        self._new_points, self._new_boxes = [np.empty((0, 2 + len(bands)))], [np.empty((0, 4))]
        self.misfit: np.ndarray | None = None
        self.damping = self.gain
        self._stale, self._misfitted = np.ones(lattice.cells, bool), np.zeros(lattice.cells, bool)
        self.boxes = lattice.tiles(*_TILE)
        self.tiles, largest = zip(*spread(self._first_look, self.boxes), strict=True)
        self._stale[:] = False
        self.floor = self._floor(np.max(largest, axis=(0, 2))[:: filters.n_scales])
        self.variances, self.white = None, WhiteNoise(basis.mix.T[:, None], filters.white_gram)
        if errors is not None:
            self.variances = np.array(
                spread(lambda band: self._average(errors[band], band), range(len(bands)))
            )

    def _first_look(self, box: Box) -> tuple[LatticeTile, np.ndarray]:
        tile = LatticeTile(self.filters, self.lattice, box, self.planes[-1])
        self.gain[box], self.usable[box] = tile.gain, tile.usable
        tile.filter(self.planes, self.channels, (box[0].start, box[1].start))
        return tile, self._sum_cells(tile)

    def _floor(self, brightest: np.ndarray) -> np.ndarray:
        level = np.abs(self.planes[:-1, ::16, ::16]).max(axis=(1, 2))
        in_planes = _DYNAMIC_RANGE * brightest + _ROUNDING * level
        # Mixing passes the rounding of the brightest plane on to the others.
        least = np.abs(self.basis.mix) @ np.abs(self.basis.unmix) @ in_planes
        least = np.maximum(
            least, max(1e-12 * least.max(), 1e-60)
        )  # an empty plane must still have an inverse
        return np.repeat(least**2, self.filters.n_scales)

    def _average(self, error: np.ndarray, band: int) -> np.ndarray:
        if error.size == 1:
            return np.full(self.lattice.shape, float(error.item()) ** 2)
        power = self.filters.scales[self.filters.psf_of[band]][0].image ** 2
        terms, valid = separable([(power.sum(axis=1), power.sum(axis=0))]), self.planes[-1]
        variance = np.where(valid > 0, np.pad(error.astype(float), self.margin), 0.0) ** 2
        total, count = (
            correlate(plane, terms, self.lattice.corner, self.lattice.shape, self.lattice.stride)[0]
            for plane in (variance, valid)
        )
        return np.where(count > 0, total / np.maximum(count, 1e-300), variance.max() or 1.0)

    def subtract(self, xy: np.ndarray, amplitudes: np.ndarray) -> None:
        """Take point sources off the pixels. Channels wait for `refresh`."""
        xy, added = np.ascontiguousarray(xy), np.ascontiguousarray(-amplitudes)
        height = self.planes.shape[1]
        strips = [
            (rows.start, rows.stop)
            for rows in spans(height, height // 4 if len(xy) > _MANY else height)
        ]
        planes, filters = self.planes, self.filters
        self.spread(
            partial(add_sources, planes, planes[-1], filters.profiles, filters.psf_of, xy, added),
            strips,
        )
        self._new_points.append(np.hstack([xy, added]))

    def subtract_resolved(self, models: np.ndarray) -> None:
        """Take (source, plane, 6) models, as `add_resolved` has them, off the pixels. Channels wait for `refresh`."""
        psfs, reach = self.filters.plane_psfs, self.filters.reach
        added = models * [1, 1, 1, 1, 1, -1]

        def take(plane: int) -> np.ndarray:
            return add_all_resolved(
                self.planes[plane], self.planes[-1], psfs[plane], added[:, plane]
            )

        if len(models):
            drawn = np.array(self.spread(take, range(len(psfs))))
            boxes = np.hstack(
                [drawn[..., :2].min(axis=0) - reach, drawn[..., 2:].max(axis=0) + reach]
            )
            self._new_boxes.append(boxes)

    def set_misfit(self, misfit: np.ndarray | None) -> None:
        """Say how much the models' misfit raises the noise, for whatever is learnt next."""
        self._stale |= self._misfitted
        self.misfit, self.damping = misfit, self.gain if misfit is None else np.empty_like(misfit)
        self._misfitted[:] = False

        def damp(box: Box) -> None:
            assert misfit is not None
            np.multiply(self.gain[box], misfit[box], out=self.damping[box])
            self._misfitted[self.lattice.cells_of(box)] = (
                self.lattice.cell_sums(misfit, box) > self.lattice.per_cell**2
            )

        self.spread(damp, [] if misfit is None else self.boxes)
        self._stale |= self._misfitted

    def _in_points(self, boxes: np.ndarray) -> np.ndarray:
        """Turn boxes of pixels into (top, left, bottom, right) on the lattice, ends excluded."""
        low, high = self.lattice.to_points(boxes[:, :2]).T, self.lattice.to_points(boxes[:, 2:]).T
        return np.maximum(np.floor(np.hstack([low, high + 1])), 0).astype(int, order="C")

    def refresh(self) -> tuple[list[LatticeTile], np.ndarray]:
        """Bring the channels up to date. Returns the tiles and the cells that changed since the last time."""
        if len(self._new_points) == len(self._new_boxes) == 1:
            return [], np.zeros(self.lattice.cells, bool)
        xy, added = _net_changes(np.concatenate(self._new_points))
        footprints = self._in_points(
            np.hstack([xy - self.filters.footprint, xy + self.filters.footprint])
        )
        boxes = self._in_points(np.concatenate(self._new_boxes))
        del self._new_points[1:], self._new_boxes[1:]
        changed, near = np.concatenate([footprints, boxes]), np.zeros(self.lattice.cells, bool)
        side = self.lattice.per_cell
        mark_boxes(near, (changed + np.array([0, 0, side - 1, side - 1])) // side)

        def follow(tile: LatticeTile) -> None:
            indices, parts = tile.clipped(changed)
            is_point, areas = indices < len(xy), areas_of(parts)
            # Filtering reads every pixel, and adding a point touches only the lattice.
            of_points = areas[is_point].sum() / (_CHEAPER * self.lattice.stride**2)
            if of_points + 2 * areas[~is_point].sum() > math.prod(tile.shape):
                tile.filter(self.planes, self.channels, (tile.box[0].start, tile.box[1].start))
            elif tile.any_usable:
                self._add_to_channels(xy[indices[is_point]], added[indices[is_point]], tile.box)
                tile.refilter(self.planes, self.channels, parts[~is_point], parts)

        tiles = [tile for tile in self.tiles if near[self.lattice.cells_of(tile.box)].any()]
        self.spread(follow, tiles)
        self._stale |= near
        return tiles, near

    def _add_to_channels(self, xy: np.ndarray, amplitudes: np.ndarray, box: Box) -> None:
        """Add what points give, in a box of the lattice, as if every window were whole."""
        filters, lattice = self.filters, self.lattice
        yx, bounds = np.ascontiguousarray(xy[:, ::-1] - lattice.corner), bounds_of(box)
        for psf, (tables, terms) in enumerate(zip(filters.psf_tables, filters.terms, strict=True)):
            chosen = np.flatnonzero(filters.psf_of == psf)
            add_filtered(
                self.channels, tables, terms, chosen, yx, amplitudes, lattice.stride, bounds
            )

    def refresh_cells(self) -> None:
        """Bring the sums over cells up to date as well."""
        self.refresh()
        self.spread(
            self._sum_cells,
            [tile for tile in self.tiles if self._stale[self.lattice.cells_of(tile.box)].any()],
        )
        self._stale[:] = False

    def _sum_cells(self, tile: LatticeTile) -> np.ndarray:
        lattice = self.lattice
        if self.scatter is not None:
            cells = lattice.chosen(tile.box, self._stale)
            middle, step = lattice.per_cell // 2 * lattice.stride, lattice.stride * lattice.per_cell
            corner = lattice.corner[0] + middle, lattice.corner[1] + middle
            cell_scatter(
                self.planes,
                make_window(self.filters.scales[0][0]),
                self.basis.free,
                cells,
                corner,
                step,
                self.scatter,
            )
        return cell_products(
            self.channels,
            self.damping,
            bounds_of(lattice.cells_of(tile.box)),
            self._stale,
            self.products,
        )

    def is_usable(self, xy: np.ndarray) -> np.ndarray:
        """Say which positions have windows with enough valid pixels for a fit."""
        usable, points = self.usable.view(np.uint8), self.lattice.to_points(xy)
        # The lattice may end with the data, so beyond it nothing is usable.
        return (
            ndimage.map_coordinates(usable, points, float, order=1, mode="grid-constant")
            > _LEAST_USABLE
        )

    def noise_share(
        self, xy: np.ndarray, out: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the share of its noise that each point keeps once sources are fitted here, and each cell's loss."""
        share = self.lattice.new_map() if out is None else out

        def fill(box: Box) -> None:
            share[box] = self.usable[box]
            if self.misfit is not None and self._misfitted[self.lattice.cells_of(box)].any():
                share[box] /= np.square(self.misfit[box])

        self.spread(fill, self.boxes)
        points = np.ascontiguousarray(self.lattice.to_points(xy))
        taken = np.zeros(self.lattice.cells)
        remove_leverage(share, points, self.filters.sigma / self.lattice.stride, taken)
        return share, taken

    def cell_counts(self, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sum the points' shares in each cell: as they are, and as they count in ``products``."""
        lattice, plain, weighted = (
            self.lattice,
            np.empty(self.lattice.cells),
            np.empty(self.lattice.cells),
        )

        def count(tile: LatticeTile) -> None:
            cells = lattice.cells_of(tile.box)
            plain[cells] = weighted[cells] = lattice.cell_sums(share, tile.box)
            if tile.rims:
                weighted[cells] = lattice.cell_sums(share[tile.box] / np.square(tile.gain))

        self.spread(count, self.tiles)
        return plain, weighted

    def band_channel(self, band: int) -> tuple[np.ndarray, float]:
        """Return one band's narrowest channel, and the least variance that it may be given."""
        shares, step = self.basis.unmix[band], self.filters.n_scales
        mixed = np.count_nonzero(shares) > 1 or shares[band] != 1
        channel = (
            np.einsum("p,pyx->yx", shares, self.channels[::step])
            if mixed
            else self.channels[band * step]
        )
        return channel.astype(self.channels.dtype, copy=False), float(
            shares**2 @ self.floor[::step]
        )

    @property
    def band_psfs(self) -> list[Shape]:
        """The PSF at which each band is measured."""
        return [self.filters.plane_psfs[plane] for plane in self.basis.like]

    @property
    def shape(self) -> tuple[int, int]:
        """The block's rows and columns, without the margin."""
        return self.planes.shape[1] - 2 * self.margin, self.planes.shape[2] - 2 * self.margin
