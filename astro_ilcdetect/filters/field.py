"""A block's maps as sources are taken off them: the residual pixels, their channels, and sums over cells."""

import numpy as np
from scipy import ndimage

from .channels import Tile
from .constraints import Basis
from .correlate import correlate, separable
from .design import Design
from .jit import Spread, kernel, spans
from .lanes import pair
from .lattice import Lattice
from .profiles import add_sources
from .windows import cell_scatter, make_window

_TILE = (128, 512)  # pixels: a few bands of it stay in the processor's cache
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
def _cell_products(channels: np.ndarray, weight: np.ndarray, size: int, out: np.ndarray) -> None:
    count, ny, nx = channels.shape
    line, weighted = np.empty(nx), np.empty((size, nx))
    for cell_y in range(ny // size):
        for i in range(count):
            for y in range(size):
                for x in range(nx):
                    weighted[y, x] = weight[cell_y * size + y, x] * channels[i, cell_y * size + y, x]
            for j in range(i + 1):
                line[:] = 0.0
                for y in range(size):
                    for x in range(nx):
                        line[x] += weighted[y, x] * channels[j, cell_y * size + y, x]
                for cell_x in range(nx // size):
                    total = 0.0
                    for x in range(size):
                        total += line[np.uint64(cell_x * size + x)]
                    out[pair(i, j), cell_y, cell_x] = total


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
    scatter, scatter_counts : numpy.ndarray
        For the paper's finders, R and its degrees of freedom in the window at the centre of each cell.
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
        self.tiles = spread(lambda box: Tile(design, lattice, box, self.planes[-1]), lattice.tiles(*_TILE))
        self.gain = np.empty(lattice.shape)
        for tile in self.tiles:
            self.gain[tile.box] = tile.gain
        self.usable = np.isfinite(self.gain)
        self.channels = np.empty((len(bands) * design.n_scales, *lattice.shape))
        self.products = np.empty((pair(len(self.channels), 0), *lattice.cells))
        self.scatter = np.empty((pair(basis.free, 0) if design.windowed else 0, *lattice.cells))
        self.scatter_counts = np.empty(lattice.cells)
        self._stale = np.ones(lattice.cells, bool)
        self._brightest = np.zeros(len(bands))
        self.refresh()
        self.floor = self._floor()
        self.variances = None
        if errors is not None:
            self.variances = np.array(spread(lambda band: self._average(errors[band], band), range(len(bands))))

    def _floor(self) -> np.ndarray:
        level = np.abs(self.planes[:-1, ::16, ::16]).max(axis=(1, 2))
        least = np.abs(self.basis.mix) @ np.abs(self.basis.unmix) @ (_DYNAMIC_RANGE * self._brightest + 1e-13 * level)
        return np.repeat(np.maximum(least, max(1e-12 * least.max(), 1e-60)) ** 2, self.design.n_scales)

    def _average(self, error: np.ndarray, band: int) -> np.ndarray:
        if error.size == 1:
            return np.full(self.lattice.shape, float(error.item()) ** 2)
        power = self.design.scales[self.design.psf_of[band]][0].image ** 2
        terms, valid = separable([(power.sum(axis=1), power.sum(axis=0))]), self.planes[-1]
        variance = np.where(valid > 0, np.pad(error.astype(float), self.margin), 0.0) ** 2
        total, count = (
            correlate(plane, terms, self.lattice.corner, self.lattice.shape, self.lattice.stride)
            for plane in (variance, valid)
        )
        return np.where(count > 0, total / np.maximum(count, 1e-300), variance.max() or 1.0)

    def subtract(self, xy: np.ndarray, amplitudes: np.ndarray) -> None:
        """Take sources off the pixels. The channels follow only where `touch` says that it matters."""
        xy, added, design = np.ascontiguousarray(xy), np.ascontiguousarray(-amplitudes), self.design
        self.spread(
            lambda y: add_sources(
                self.planes, self.planes[-1], design.profiles, design.psf_of, xy, added, (y.start, y.stop)
            ),
            spans(self.planes.shape[1], 512 if len(xy) > 50 else self.planes.shape[1]),
        )

    def touch(self, xy: np.ndarray) -> None:
        """Mark the channels around these positions as out of date."""
        y, x = (self.lattice.to_points(xy) // self.lattice.per_cell).astype(int)
        self._stale[np.clip(y, 0, self._stale.shape[0] - 1), np.clip(x, 0, self._stale.shape[1] - 1)] = True

    def refresh(self) -> list[Tile]:
        """Filter again the tiles that are out of date, and return them."""
        reach = (self.design.reach + 3 * self.design.sigma) / (self.lattice.stride * self.lattice.per_cell)
        stale = ndimage.maximum_filter(self._stale, 2 * int(np.ceil(reach)) + 1)
        tiles = [tile for tile in self.tiles if stale[self.lattice.cells_of(tile.box)].any()]
        self._brightest = np.max([self._brightest, *self.spread(self._filter, tiles)], axis=0)
        self._stale[:] = False
        return tiles

    def _filter(self, tile: Tile) -> np.ndarray:
        lattice, (y, x) = self.lattice, self.lattice.cells_of(tile.box)
        channels = np.empty((len(self.channels), *tile.shape))
        tile.filter(self.planes, channels)
        self.channels[:, *tile.box] = channels
        # A point's noise is evened out, and it counts for less as its window loses pixels.
        _cell_products(channels, tile.gain**-4, lattice.per_cell, self.products[:, y, x])
        if self.design.windowed:
            top, left = (at + lattice.per_cell // 2 * lattice.stride for at in lattice.pixel(tile.box))
            window, step = make_window(self.design.scales[0][0]), lattice.stride * lattice.per_cell
            outputs = self.scatter[:, y, x], self.scatter_counts[y, x]
            cell_scatter(self.planes, window, self.basis.free, top, left, step, *outputs)
        return np.abs(channels[:: self.design.n_scales]).max(axis=(1, 2))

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
