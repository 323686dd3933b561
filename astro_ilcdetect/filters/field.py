"""A block's maps as sources are taken off them: the residual pixels, their channels, and sums over cells."""

import numpy as np

from .channels import Tile
from .constraints import Basis
from .correlate import Terms, correlate, separable
from .design import Design
from .jit import Spread, kernel, spans
from .lanes import pair
from .lattice import Box, Lattice
from .profiles import Profiles, add_sources, draw_lines, outer_sum
from .simd import sum_taps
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
    nx = bands.shape[2]
    for y in range(rows[0], rows[1]):
        keep = valid[y]
        for p in range(len(out)):
            line = out[p, edge + y, edge : edge + nx]
            for x in range(nx):
                line[x] = 1.0 if keep[x] and p == len(mix) else 0.0
            for band in range(len(bands) if p < len(mix) else 0):
                share, values = mix[p, band], bands[band, y]
                for x in range(nx if share != 0 else 0):
                    line[x] += share * values[x] if keep[x] else 0.0


@kernel
def _cell_products(
    channels: np.ndarray, weight: np.ndarray, size: int, corner: tuple[int, int], out: np.ndarray
) -> np.ndarray:
    """Sum weighted outer products in each cell of the tile at ``corner``. Returns each channel's largest size."""
    count, (ny, nx) = len(channels), weight.shape
    plain, line, largest = np.empty((count, size, nx)), np.empty(nx), np.zeros((count, nx))
    for cell_y in range(ny // size):
        for c in range(count):
            for y in range(size):
                row = channels[c, corner[0] + cell_y * size + y, corner[1] :]
                for x in range(nx):
                    plain[c, y, x] = weight[cell_y * size + y, x] * row[x]
                    largest[c, x] = largest[c, x] if largest[c, x] > abs(row[x]) else abs(row[x])
        for i in range(count):
            for j in range(i + 1):
                for x in range(nx):
                    line[x] = plain[i, 0, x] * plain[j, 0, x]
                for y in range(1, size, 2):  # the size is odd
                    for x in range(nx):
                        line[x] += plain[i, y, x] * plain[j, y, x] + plain[i, y + 1, x] * plain[j, y + 1, x]
                sums = out[pair(i, j), corner[0] // size + cell_y, corner[1] // size :]
                for cell in range(nx // size):
                    sums[cell] = line[np.uint64(cell * size)]
                for phase in range(1, size):
                    for cell in range(nx // size):
                        sums[cell] += line[np.uint64(cell * size + phase)]
    sizes = np.zeros(count)
    for c in range(count):
        for x in range(nx):
            sizes[c] = max(sizes[c], largest[c, x])
    return sizes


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
    filtered = np.empty((2, profiles.ranks[psf], 2 * extent + longest + 2))
    for source in range(len(yx)):
        for scale in range(n_scales):
            half = halves[scale]
            y0, x0 = int(np.ceil((yx[source, 0] - half) / stride)), int(np.ceil((yx[source, 1] - half) / stride))
            y1, x1 = int((yx[source, 0] + half) // stride) + 1, int((yx[source, 1] + half) // stride) + 1
            y0, y1, x0, x1 = max(y0, rows[0]), min(y1, rows[1]), max(x0, 0), min(x1, channels.shape[2])
            if y0 >= y1 or x0 >= x1:
                continue
            stamp = np.zeros((y1 - y0, x1 - x0))
            for term in range(len(terms.owner)):
                if terms.owner[term] != scale:
                    continue
                for axis, (first, last) in enumerate(((y0, y1), (x0, x1))):
                    length, size = terms.lengths[term, axis], (last - first) * stride
                    start = first * stride - length // 2 - yx[source, axis]
                    lines, taps = draw_lines(profiles, psf, axis, start, 0, size + length), (2 * term + axis) * longest
                    for rank in range(len(lines)):
                        sum_taps(smoothed, 0, lines, rank * (size + length), 1, terms.taps, taps, length, size, False)
                        for i in range(last - first):
                            filtered[axis, rank, i] = smoothed[i * stride]
                outer_sum(filtered[0], filtered[1], stamp, True)
            for j in range(y1 - y0):
                for i in range(x1 - x0):
                    stamp[j, i] = stamp[j, i] if gain[y0 + j, x0 + i] < np.inf else 0.0
            for plane in chosen:
                amplitude, channel, left = amplitudes[source, plane], plane * n_scales + scale, np.uint64(x0)
                for j in range(y1 - y0):
                    for i in range(np.uint64(x1 - x0)):
                        channels[channel, y0 + j, left + i] += amplitude * stamp[j, i]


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
    gain : numpy.ndarray
        How much missing pixels raise the noise at each point; infinite where it is not usable.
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
        self.usable = np.isfinite(self.gain)
        self.floor = self._floor(np.max(largest, axis=0)[:: design.n_scales])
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
        corners = np.maximum(np.hstack([points - reach, points + reach]) // self.lattice.per_cell, 0)
        for top, left, bottom, right in corners.astype(int).tolist():
            near[top : bottom + 1, left : right + 1] = True
        return near

    def refresh(self) -> list[Tile]:
        """Bring the rims' channels up to date, and return the tiles that have changed since the last time."""
        changed, near = self._changed, self._cells_near(self._changed)
        tiles = [tile for tile in self.tiles if near[self.lattice.cells_of(tile.box)].any()]
        self.spread(
            lambda t: t.filter_rims(self.planes, self.channels, (t.box[0].start, t.box[1].start), changed), tiles
        )
        self._changed, self._stale = changed[:0], self._stale | near
        return tiles

    def refresh_cells(self) -> None:
        """Bring the sums over cells up to date as well."""
        self.refresh()
        self.spread(
            self._sum_cells, [tile for tile in self.tiles if self._stale[self.lattice.cells_of(tile.box)].any()]
        )
        self._stale[:] = False

    def _sum_cells(self, tile: Tile) -> np.ndarray:
        lattice, (y, x) = self.lattice, self.lattice.cells_of(tile.box)
        if self.scatter is not None:
            middle, step = lattice.per_cell // 2 * lattice.stride, lattice.stride * lattice.per_cell
            cells = np.ascontiguousarray(np.argwhere(self._stale[y, x]) + np.array([y.start, x.start]))
            corner = lattice.corner[0] + middle, lattice.corner[1] + middle
            cell_scatter(
                self.planes, make_window(self.design.scales[0][0]), self.basis.free, cells, corner, step, self.scatter
            )
        # A point's noise is evened out, and it counts for less as its window loses pixels.
        corner = tile.box[0].start, tile.box[1].start
        return _cell_products(self.channels, 1 / tile.gain**2, lattice.per_cell, corner, self.products)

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
