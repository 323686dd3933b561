"""A block's maps as sources are taken off them: the residual pixels, their channels, and sums over cells."""

import numpy as np

from .channels import MOST_NOISE_GAIN, Tile
from .constraints import Basis
from .correlate import Terms, correlate, separable
from .design import Design
from .jit import Spread, kernel, spans
from .lanes import pair
from .lattice import Box, Lattice
from .loops import gather, room, row_products, sum_taps
from .profiles import Profiles, add_sources, add_stamp, draw_lines, outer
from .vectors import NARROW, larger, load, magnitude, store
from .windows import cell_scatter, make_window

_TILE = (192, 576)  # pixels: a few bands of it stay in the processor's cache
#: Noise is never taken to be less than this share of the brightest source, so noise-free maps give finite numbers.
_DYNAMIC_RANGE = 1e-7


def margin(design: Design, side: int) -> int:
    """Return the border that keeps every kernel, at every point of a lattice with cells this wide, on the planes."""
    return design.reach + side + 1


@kernel
def _load(
    bands: np.ndarray, valid: np.ndarray, mix: np.ndarray, out: np.ndarray, edge: int, rows: tuple[int, int]
) -> None:
    """Write some rows of ``mix @ bands``, zero where not valid, and of the mask itself, inside a border."""
    count, _, nx = bands.shape
    mixed, lines = not np.array_equal(mix, np.eye(count)), np.empty((count, nx))
    for y in range(rows[0], rows[1]):
        keep, mask = valid[y], out[count, edge + y, edge:]
        for x in range(nx):
            mask[x] = keep[x]
        for band in range(count):
            values, line = bands[band, y], lines[band] if mixed else out[band, edge + y, edge:]
            for x in range(nx):
                value = values[x]
                line[x] = value if keep[x] else 0.0
        for p in range(count if mixed else 0):
            to = (p * out.shape[1] + edge + y) * out.shape[2] + edge
            sum_taps(out, to, lines, 0, nx, mix, p * count, count, nx, False)


@kernel
def _cell_products(channels: np.ndarray, gain: np.ndarray, size: int, cells: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Sum the channels' outer products in some (y, x) cells. Returns a few values of each, among them its largest size.

    A point's noise is evened out by its gain, and it counts for less again as its window loses pixels.
    """
    (count, ny, nx), pitch = channels.shape, room(size * size)
    points, weights = np.zeros((count, pitch)), np.zeros(pitch)
    sums, largest = np.empty(count), np.zeros((count, NARROW))
    for cell in range(len(cells)):
        y, x = cells[cell, 0], cells[cell, 1]
        gather(gain, (y * nx + x) * size, nx, size, size, weights, 0, size)
        for i in range(size * size):
            weights[i] = 1 / weights[i] ** 2
        for c in range(count):
            gather(channels, c * ny * nx + (y * nx + x) * size, nx, size, size, points, c * pitch, size)
            most = load(largest, c * NARROW, NARROW)
            for i in range(0, pitch, NARROW):
                values = load(points, c * pitch + i, NARROW)
                most = larger(most, magnitude(values))
                store(points, c * pitch + i, values * load(weights, i, NARROW))
            store(largest, c * NARROW, most)
        for c in range(count):
            row_products(points, c, sums)
            for other in range(c + 1):
                out[pair(c, other), y, x] = sums[other]
    return largest


@kernel
def _add_filtered(
    channels: np.ndarray,
    gain: np.ndarray,
    profiles: Profiles,
    psf: int,
    terms: Terms,
    chosen: np.ndarray,
    yx: np.ndarray,
    amplitudes: np.ndarray,
    stride: int,
    rows: tuple[int, int],
) -> None:
    """Add what sources, at pixels counted from the lattice's first point, give in whole windows, to some rows."""
    n_scales, longest = len(channels) // amplitudes.shape[1], terms.taps.shape[2]
    halves, extent = np.zeros(n_scales, np.int64), max(profiles.extents[psf, 0], profiles.extents[psf, 1])
    for term in range(len(terms.owner)):
        half = extent + max(terms.lengths[term, 0], terms.lengths[term, 1]) // 2
        halves[terms.owner[term]] = max(halves[terms.owner[term]], half)
    smoothed = np.empty(2 * (extent + longest + stride))
    filtered = np.zeros((2, profiles.ranks[psf], 2 * extent + longest + 2 + NARROW))
    for source in range(len(yx)):
        for scale in range(n_scales):
            half = halves[scale]
            y0, x0 = int(np.ceil((yx[source, 0] - half) / stride)), int(np.ceil((yx[source, 1] - half) / stride))
            y1, x1 = int((yx[source, 0] + half) // stride) + 1, int((yx[source, 1] + half) // stride) + 1
            y0, y1, x0, x1 = max(y0, rows[0]), min(y1, rows[1]), max(x0, 0), min(x1, channels.shape[2])
            if y0 >= y1 or x0 >= x1:
                continue
            pitch = x1 - x0 + NARROW
            stamp = np.zeros((y1 - y0, pitch))
            for term in range(len(terms.owner)):
                if terms.owner[term] != scale:
                    continue
                for axis, (first, last) in enumerate(((y0, y1), (x0, x1))):
                    length, size = terms.lengths[term, axis], (last - first) * stride
                    start = first * stride - length // 2 - yx[source, axis]
                    lines, taps = draw_lines(profiles, psf, axis, start, 1, size + length), (2 * term + axis) * longest
                    for rank in range(lines.shape[1]):
                        sum_taps(smoothed, 0, lines, rank * lines.shape[2], 1, terms.taps, taps, length, size, False)
                        for i in range(last - first):
                            filtered[axis, rank, i] = smoothed[i * stride]
                for j in range(y1 - y0):
                    for i in range(0, x1 - x0, NARROW):
                        store(
                            stamp,
                            j * pitch + i,
                            load(stamp, j * pitch + i, NARROW) + outer(filtered, 0, j, filtered, 1, i),
                        )
            for j in range(y1 - y0):
                for i in range(x1 - x0):
                    stamp[j, i] = stamp[j, i] if gain[y0 + j, x0 + i] < np.inf else 0.0
            for plane in chosen:
                to = ((plane * n_scales + scale) * channels.shape[1] + y0) * channels.shape[2] + x0
                add_stamp(stamp, amplitudes[source, plane], x1 - x0, channels, to)


@kernel
def _mark(cells: np.ndarray, boxes: np.ndarray) -> None:
    for top, left, bottom, right in boxes:
        cells[top : bottom + 1, left : right + 1] = True


@kernel
def _remove_leverage(free: np.ndarray, points: np.ndarray, sigma: float) -> None:
    reach = int(5 * sigma) + 1
    for source in range(points.shape[1]):
        y0, x0 = points[0, source], points[1, source]
        for y in range(max(int(y0) - reach, 0), min(int(y0) + reach + 2, free.shape[0])):
            for x in range(max(int(x0) - reach, 0), min(int(x0) + reach + 2, free.shape[1])):
                r = ((y - y0) ** 2 + (x - x0) ** 2) / (2 * sigma**2)
                free[y, x] *= 1 - 0.999 * np.exp(-r) * (1 + r)


class Field:
    """The working copy of a block. Positions are in its own, padded, pixels.

    Attributes
    ----------
    planes : numpy.ndarray
        The residual in the basis's planes, and last the mask, as ones and zeros.
    channels : numpy.ndarray
        (channel, y, x) on the lattice.
    gain, finite_gain : numpy.ndarray
        How much missing pixels raise the noise at each point. The first is infinite where it is not usable.
    products : numpy.ndarray
        The channels' outer products, summed in each cell.
    scatter : numpy.ndarray or None
        For the paper's finders, R, and last its degrees of freedom, in the window at the centre of each cell.
    variances : numpy.ndarray or None
        Each band's stated pixel variance, averaged over the kernel at each point.
    floor : numpy.ndarray
        The least variance of each channel.
    """

    def __init__(
        self,
        bands: np.ndarray,
        valid: np.ndarray,
        errors: list[np.ndarray] | None,
        design: Design,
        basis: Basis,
        lattice: Lattice,
        spread: Spread,
        scatter: bool = True,
    ) -> None:
        self.design, self.basis, self.lattice, self.spread = design, basis, lattice, spread
        self.margin = margin(design, lattice.stride * lattice.per_cell)
        self.planes = np.zeros((len(bands) + 1, *(n + 2 * self.margin for n in valid.shape)))
        bands = bands.view()
        bands.flags.writeable = False  # so that one compiled version serves both kinds
        spread(
            lambda y: _load(bands, valid, basis.mix, self.planes, self.margin, (y.start, y.stop)),
            spans(len(valid), 256),
        )
        self.gain, self.channels = np.empty(lattice.shape), np.zeros((len(bands) * design.n_scales, *lattice.shape))
        self.products = np.empty((pair(len(self.channels), 0), *lattice.cells))
        self.scatter = np.empty((pair(basis.free, 0) + 1, *lattice.cells)) if design.windowed and scatter else None
        self._changed = np.empty((0, 2))
        self._stale = np.ones(lattice.cells, bool)
        self.tiles, largest = zip(*spread(self._first_look, lattice.tiles(*_TILE)), strict=True)
        self._stale[:] = False
        self.usable, self.finite_gain = np.isfinite(self.gain), np.minimum(self.gain, MOST_NOISE_GAIN)
        self.floor = self._floor(np.max(largest, axis=(0, 2))[:: design.n_scales])
        self.variances = None
        if errors is not None:
            self.variances = np.array(spread(lambda band: self._average(errors[band], band), range(len(bands))))

    def _first_look(self, box: Box) -> tuple[Tile, np.ndarray]:
        tile = Tile(self.design, self.lattice, box, self.planes[-1])
        self.gain[box] = tile.gain
        tile.filter(self.planes, self.channels, (box[0].start, box[1].start))
        return tile, self._sum_cells(tile)

    def _floor(self, brightest: np.ndarray) -> np.ndarray:
        level = np.abs(self.planes[:-1, ::16, ::16]).max(axis=(1, 2))
        least = np.abs(self.basis.mix) @ np.abs(self.basis.unmix) @ (_DYNAMIC_RANGE * brightest + 1e-13 * level)
        return np.repeat(np.maximum(least, max(1e-12 * least.max(), 1e-60)) ** 2, self.design.n_scales)

    def _average(self, error: np.ndarray, band: int) -> np.ndarray:
        if error.size == 1:
            return np.full(self.lattice.shape, float(error.item()) ** 2)
        power = self.design.scales[self.design.psf_of[band]][0].image ** 2
        terms, valid = separable([(power.sum(axis=1), power.sum(axis=0))]), self.planes[-1]
        variance = np.where(valid > 0, np.pad(error.astype(float), self.margin), 0.0) ** 2
        total, count = (
            correlate(plane, terms, self.lattice.corner, self.lattice.shape, self.lattice.stride)[0]
            for plane in (variance, valid)
        )
        return np.where(count > 0, total / np.maximum(count, 1e-300), variance.max() or 1.0)

    def subtract(self, xy: np.ndarray, amplitudes: np.ndarray, filtered: bool = True) -> None:
        """Take sources off the pixels and, if ``filtered``, off the channels. Rims wait for `refresh`."""
        xy, added = np.ascontiguousarray(xy), np.ascontiguousarray(-amplitudes)
        design, lattice, pieces = self.design, self.lattice, 4 if len(xy) > 40 else 1
        yx = np.ascontiguousarray(xy[:, ::-1] - lattice.corner)

        def take(piece: int) -> None:
            pixels, points = (
                (n * piece // pieces, n * (piece + 1) // pieces) for n in (self.planes.shape[1], lattice.shape[0])
            )
            add_sources(self.planes, self.planes[-1], design.profiles, design.psf_of, xy, added, pixels)
            for psf, terms in enumerate(design.terms if filtered else ()):
                chosen = np.flatnonzero(design.psf_of == psf)
                _add_filtered(
                    self.channels, self.gain, design.profiles, psf, terms, chosen, yx, added, lattice.stride, points
                )

        self.spread(take, range(pieces))
        self._changed = np.concatenate([self._changed, xy])

    def _cells_near(self, xy: np.ndarray) -> np.ndarray:
        near, points = np.zeros(self.lattice.cells, bool), self.lattice.to_points(xy).T
        reach = (
            max(np.add(s.half, s.psf.extent).max() for scales in self.design.scales for s in scales)
            / self.lattice.stride
        )
        _mark(
            near,
            np.maximum(np.hstack([points - reach, points + reach]) // self.lattice.per_cell, 0).astype(int, order="C"),
        )
        return near

    def refresh(self) -> tuple[list[Tile], np.ndarray]:
        """Bring the rims' channels up to date. Returns the tiles and the cells that changed since the last time."""
        changed, near = self._changed, self._cells_near(self._changed)
        tiles = [tile for tile in self.tiles if near[self.lattice.cells_of(tile.box)].any()]
        self.spread(
            lambda t: t.filter_rims(self.planes, self.channels, (t.box[0].start, t.box[1].start), changed),
            [tile for tile in tiles if tile.rims],
        )
        self._changed, self._stale = changed[:0], self._stale | near
        return tiles, near

    def refresh_cells(self) -> None:
        """Bring the sums over cells up to date as well."""
        self.refresh()
        self.spread(
            self._sum_cells, [tile for tile in self.tiles if self._stale[self.lattice.cells_of(tile.box)].any()]
        )
        self._stale[:] = False

    def _sum_cells(self, tile: Tile) -> np.ndarray:
        lattice, cells = self.lattice, self.lattice.chosen(tile.box, self._stale)
        if self.scatter is not None:
            middle, step = lattice.per_cell // 2 * lattice.stride, lattice.stride * lattice.per_cell
            corner = lattice.corner[0] + middle, lattice.corner[1] + middle
            cell_scatter(
                self.planes, make_window(self.design.scales[0][0]), self.basis.free, cells, corner, step, self.scatter
            )
        return _cell_products(self.channels, self.gain, lattice.per_cell, cells, self.products)

    def noise_share(self, xy: np.ndarray) -> np.ndarray:
        """Return the share of its noise that each point keeps once sources are fitted and taken off here."""
        share = self.usable.astype(float)
        _remove_leverage(
            share, np.ascontiguousarray(self.lattice.to_points(xy)), self.design.sigma / self.lattice.stride
        )
        return share

    @property
    def samples_per_point(self) -> float:
        """The number of independent values of the noise that one point stands for."""
        return self.lattice.stride**2 / (1.5 * np.pi * self.design.sigma**2)
