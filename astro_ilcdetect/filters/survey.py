"""The detection maps of a field: amplitude and error for each spectrum, and what else stands out."""

from functools import partial
from operator import call

import numpy as np
from scipy import special

from . import lanes
from .channels import Tile
from .design import gradient_table
from .field import Field
from .jit import kernel
from .lattice import Box
from .loops import gather, room, sum_taps
from .noise import LocalNoise, small_sample_factor
from .roughness import roughness
from .vectors import WIDE, fill, larger, load, load_some, magnitude, prefetch, root, store, store_some
from .weights import learn_weights

#: Peaks this significant, of either sign, are fitted and taken off before the noise is measured. It does not
#: depend on the user's threshold, so neither does any source's significance.
SUBTRACT = 4.5
# Up to this free statistic, what lacks the source's spectrum is background: left in, it teaches the weights.
_BRIGHT = 40.0


@kernel
def _free_statistic(channels: np.ndarray, factored: np.ndarray, size: int, cells: np.ndarray, out: np.ndarray) -> None:
    """Compute sqrt(cᵀC⁻¹c) at each point of some (y, x) cells, with its cell's covariance."""
    (count, ny, nx), pitch = channels.shape, -(-room(size * size) // WIDE) * WIDE
    points, matrix, length = np.zeros((count, pitch)), np.empty(len(factored)), np.empty(pitch)
    for cell in range(len(cells)):
        y, x = cells[cell, 0] * size, cells[cell, 1] * size
        for at in range(cells[cell, 0] * factored.shape[2] + cells[cell, 1], factored.size, ny * nx // size**2):
            prefetch(factored, at + 8)
        for at in range(len(factored)):
            matrix[at] = factored[at, np.uint64(cells[cell, 0]), np.uint64(cells[cell, 1])]
        for c in range(count):
            gather(channels, (c * ny + y) * nx + x, nx, size, size, points, c * pitch, size)
        for at in range(0, size * size, WIDE):
            squares = fill(0.0, WIDE)
            for i in range(count):
                value, row = load(points, i * pitch + at, WIDE), lanes.pair(i, 0)
                for k in range(i):
                    value -= matrix[np.uint64(row + k)] * load(points, k * pitch + at, WIDE)
                value *= matrix[row + i]
                squares += value * value
                store(points, i * pitch + at, value)
            store(length, at, root(squares))
        for j in range(size):
            for i in range(size):
                out[y + j, x + i] = length[j * size + i]


@kernel
def _highest(
    free: np.ndarray,
    unit: float,
    excess: np.ndarray,
    amplitude: np.ndarray,
    error: np.ndarray,
    box: Box,
    out: np.ndarray,
) -> None:
    """Fill a box with the largest of the absolute significances and the free statistic in its ``unit``."""
    width = out.shape[1]
    for y in range(box[0].start, box[0].stop):
        for x in range(box[1].start, box[1].stop, WIDE):
            at, left = y * width + x, box[1].stop - x
            most = load_some(free, at, WIDE, left) / (unit * larger(1.0, load_some(excess, at, WIDE, left)))
            for k in range(at, amplitude.size, out.size):
                most = larger(most, magnitude(load_some(amplitude, k, WIDE, left) / load_some(error, k, WIDE, left)))
            store_some(out, at, most, left)


def measured_error(field: Field, noise: LocalNoise, plane: np.ndarray, floor: float) -> np.ndarray:
    """Return the rms of a map on the lattice, in each cell."""
    return np.sqrt(noise.variance(plane, floor)) * small_sample_factor(noise.counts.sum() * field.samples_per_point)


class Survey:
    """Weights and noise, learnt from a field as it stands, and the maps that they give as it changes.

    Attributes
    ----------
    amplitude, error : numpy.ndarray
        (spectrum, y, x) on the lattice.
    excess : numpy.ndarray
        The local error over that which the cells' covariance predicts.
    score : numpy.ndarray
        The largest absolute significance; or the free statistic, scaled to reach `SUBTRACT` at `bright`.
    roughness : tuple of numpy.ndarray
        In each cell, the (xx, xy, yy) covariance of the gradient that locates a peak; and the peaks per pixel.
    bright : float
        The free statistic at which something is a source whatever the weights make of it.
    """

    def __init__(self, field: Field, subtracted: np.ndarray | None = None) -> None:
        self.field, lattice = field, field.lattice
        self.signless = field.basis.responses is None
        self.free = field.basis.free * field.design.n_scales
        self.bright = float(np.sqrt(special.chdtri(self.free, 1e-11))) if self.signless else _BRIGHT
        field.refresh_cells()
        share = field.noise_share(np.empty((0, 2)) if subtracted is None else subtracted)
        # Until the sources are off, whatever stands out is kept from the weights, lest they learn to null it.
        self.weights = learn_weights(field, share, outlier=4.0 if subtracted is None else 100.0)
        self.noise = LocalNoise(lattice, share, field.design.sigma)
        self.samples = float(self.noise.counts.sum()) * field.samples_per_point
        #: A source can fill so small a map and pass for its noise, until it has been taken off on trial.
        self.on_trial = subtracted is None and self.samples < 300
        self.amplitude = np.empty((len(self.weights.vectors), *lattice.shape))
        self.score, self._free = np.empty(lattice.shape), np.empty(lattice.shape)
        field.spread(self._combine, field.tiles)
        self.error = np.empty_like(self.amplitude)
        # The noise is one long job for each spectrum, so the other threads have the free statistic to do meanwhile.
        jobs = [partial(self._local_error, spectrum) for spectrum in range(len(self.amplitude))]
        jobs += [partial(self._whiten, tile, np.ones(lattice.cells, bool)) for tile in field.tiles]
        field.spread(call, jobs)
        if self.signless:
            # The least direction is partly chosen for its luck. A bright source's own weights have none.
            self.excess = self._scaled(self.stated_error(0, relative=True), self._innovation(), 1e-4)
        else:
            self.excess = self.error[0] / lattice.expand(self.weights.sigma[0])
        self.roughness = field.spread(call, [self._roughness, *(partial(self._score, tile) for tile in field.tiles)])[0]

    def update(self) -> None:
        """Follow the field's changes, keeping the weights and the noise."""
        tiles, changed = self.field.refresh()

        def follow(tile: Tile) -> None:
            self._combine(tile)
            self._whiten(tile, changed)
            self._score(tile)

        self.field.spread(follow, tiles)

    def _combine(self, tile: Tile) -> None:
        for amplitude, vectors in zip(self.amplitude, self.weights.vectors, strict=True):
            amplitude[tile.box] = self.field.lattice.combine(vectors, self.field.channels, tile.box, self.signless)

    def _whiten(self, tile: Tile, wanted: np.ndarray) -> None:
        lattice, channels = self.field.lattice, self.field.channels[: self.free]
        _free_statistic(channels, self.weights.factored, lattice.per_cell, lattice.chosen(tile.box, wanted), self._free)

    def _score(self, tile: Tile) -> None:
        _highest(self._free, self.bright / SUBTRACT, self.excess, self.amplitude, self.error, tile.box, self.score)

    def white_shares(self, vectors: np.ndarray) -> np.ndarray:
        """Return the variance that unit white noise in each band gives under weights (channel, ...)."""
        field = self.field
        by_scale = vectors.reshape(field.basis.free, field.design.n_scales, *vectors.shape[1:])
        in_bands = np.einsum("pb,ps...->bs...", field.basis.mix[: field.basis.free], by_scale)
        return np.einsum("bs...,bst,bt...->b...", in_bands, field.design.white_gram, in_bands)

    def stated_error(self, spectrum: int, relative: bool = False) -> np.ndarray:
        """Return the error that the data's uncertainty implies; if ``relative``, only how it varies across the map."""
        field = self.field
        if field.variances is None:
            return field.finite_gain
        shares = self.white_shares(self.weights.vectors[spectrum])
        if relative:
            shares /= np.einsum("byx,b->yx", shares, field.variances.min(axis=(1, 2)))
        return field.finite_gain * np.sqrt(field.lattice.combine(shares, field.variances, field.lattice.whole))

    def _scaled(self, shape: np.ndarray, plane: np.ndarray, floor: float) -> np.ndarray:
        """Scale the shape that a map's noise is known to have to the rms that it shows."""
        return shape * self.field.lattice.expand(
            measured_error(self.field, self.noise, plane / shape, floor / shape.min() ** 2)
        )

    def _local_error(self, spectrum: int) -> None:
        vectors, shape = self.weights.vectors[spectrum], self.stated_error(spectrum, relative=True)
        floor = float(np.median(np.einsum("cyx,c->yx", vectors**2, self.field.floor[: self.free])))
        self.error[spectrum] = self._scaled(shape, self.amplitude[spectrum], floor)

    def band_error(self, band: int, xy: np.ndarray) -> np.ndarray:
        """Return the local rms of one band's first channel, at some positions."""
        field, n_scales, unmix = self.field, self.field.design.n_scales, self.field.basis.unmix[band]
        plane = np.empty(field.lattice.shape)
        used = np.flatnonzero(unmix)
        first, step = int(used[0]), n_scales * plane.size
        sum_taps(plane, 0, field.channels, first * step, step, unmix, first, used[-1] + 1 - first, plane.size, False)
        shape = field.finite_gain if field.variances is None else field.finite_gain * np.sqrt(field.variances[band])
        plane /= shape
        cells = measured_error(field, self.noise, plane, unmix**2 @ field.floor[::n_scales] / shape.min() ** 2)
        return field.lattice.at(shape, xy) * field.lattice.from_cells(cells[None], xy)[:, 0]

    def _roughness(self) -> tuple[np.ndarray, np.ndarray]:
        middle, design, lattice = len(self.amplitude) // 2, self.field.design, self.field.lattice
        xx, xy, yy = gradient = roughness(self.amplitude[middle] / self.error[middle], lattice, design.sigma)
        density = np.sqrt(xx * yy - xy**2) / (2 * np.pi * np.sqrt(3))
        if not design.windowed:
            return gradient, density
        seen, *factors = gradient_table(design.scales[0][0], lattice.stride)
        for_gradient, for_density = (np.interp((xx + yy) / 2, np.maximum.accumulate(seen), f) for f in factors)
        if self.signless:
            gradient = roughness(self._innovation() / self.excess, lattice, design.sigma)
        return gradient * for_gradient, density * for_density

    def _innovation(self) -> np.ndarray:
        """Return the part of one free plane that those before it do not predict, with unit variance."""
        lattice, factored = self.field.lattice, self.weights.factored.reshape(len(self.weights.factored), -1)
        diagonal = lanes.diagonal(self.free)
        variances = self.weights.covariance[diagonal].reshape(self.free, -1)
        # The last that is not a copy of another.
        plane = np.flatnonzero(np.max(variances * factored[diagonal] ** 2, axis=1) < 1e9)[-1]
        vector = np.zeros((plane + 1, factored.shape[1]))
        vector[plane] = 1 / factored[diagonal[plane]]
        lanes.solve(factored, vector)
        return lattice.combine(vector.reshape(-1, *lattice.cells), self.field.channels, lattice.whole)
