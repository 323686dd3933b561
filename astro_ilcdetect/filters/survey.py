"""The detection maps of a field: amplitude and error for each spectrum, and what else stands out."""

from functools import cached_property, reduce

import numpy as np
from scipy import special

from . import lanes
from .channels import MOST_NOISE_GAIN, Tile
from .design import gradient_table
from .field import Field
from .jit import kernel
from .noise import LocalNoise, roughness, small_sample_factor
from .weights import learn_weights

#: Peaks this significant, of either sign, are fitted and taken off before the noise is measured. It does not
#: depend on the user's threshold, so neither does any source's significance.
SUBTRACT = 4.5
# Up to this free statistic, what lacks the source's spectrum is background: left in, it teaches the weights.
_BRIGHT = 40.0


@kernel
def _free_statistic(
    channels: np.ndarray, factored: np.ndarray, size: int, corner: tuple[int, int], out: np.ndarray
) -> None:
    """Compute sqrt(cᵀC⁻¹c) at each point of the tile at ``corner``, with its cell's covariance."""
    count, (ny, nx) = len(channels), out.shape
    vector, matrix, total = np.empty((count, nx)), np.empty((len(factored), nx)), np.empty(nx)
    for cell_y in range(ny // size):
        for at in range(len(factored)):
            for cell in range(nx // size):
                for x in range(np.uint64(cell * size), np.uint64((cell + 1) * size)):
                    matrix[at, x] = factored[at, corner[0] // size + cell_y, corner[1] // size + cell]
        for y in range(cell_y * size, (cell_y + 1) * size):
            for c in range(count):
                row = channels[c, corner[0] + y, corner[1] :]
                for x in range(nx):
                    vector[c, x] = row[x]
            lanes.whiten(matrix, vector)
            total[:] = 0.0
            for c in range(count):
                for x in range(nx):
                    total[x] += vector[c, x] ** 2
            for x in range(nx):
                out[y, x] = np.sqrt(total[x])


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
        self.score = np.empty(lattice.shape)
        field.spread(self._combine, field.tiles)
        self.error = np.array(field.spread(self._local_error, range(len(self.amplitude))))
        if self.signless:
            # The least direction is partly chosen for its luck. A bright source's own weights have none.
            self.excess = self._scaled(self.stated_error(0, relative=True), self._innovation(), 1e-4)
        else:
            self.excess = self.error[0] / lattice.expand(self.weights.sigma[0])
        field.spread(self._score, field.tiles)

    def update(self, tiles: list[Tile]) -> None:
        """Follow a change in some tiles, keeping the weights and the noise."""
        self.field.spread(self._combine, tiles)
        self.field.spread(self._score, tiles)

    def _combine(self, tile: Tile) -> None:
        channels = self.field.channels[: self.free, *tile.box]
        for amplitude, vectors in zip(self.amplitude, self.weights.vectors, strict=True):
            amplitude[tile.box] = self.field.lattice.combine(vectors, channels, tile.box, self.signless)

    def _score(self, tile: Tile) -> None:
        field, box, free = self.field, tile.box, np.empty(tile.shape)
        corner = box[0].start, box[1].start
        _free_statistic(field.channels[: self.free], self.weights.factored, field.lattice.per_cell, corner, free)
        free *= SUBTRACT / self.bright / np.maximum(self.excess[box], 1.0)
        self.score[box] = np.maximum(free, np.abs(self.amplitude[:, *box] / self.error[:, *box]).max(axis=0))

    @cached_property
    def gain(self) -> np.ndarray:
        """The field's noise gain, kept finite."""
        return np.minimum(self.field.gain, MOST_NOISE_GAIN)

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
            return self.gain
        shares = self.white_shares(self.weights.vectors[spectrum])
        if relative:
            shares /= np.einsum("byx,b->yx", shares, field.variances.min(axis=(1, 2)))
        return self.gain * np.sqrt(field.lattice.combine(shares, field.variances, field.lattice.whole))

    def _scaled(self, shape: np.ndarray, plane: np.ndarray, floor: float) -> np.ndarray:
        """Scale the shape that a map's noise is known to have to the rms that it shows."""
        return shape * self.field.lattice.expand(
            measured_error(self.field, self.noise, plane / shape, floor / shape.min() ** 2)
        )

    def _local_error(self, spectrum: int) -> np.ndarray:
        vectors, shape = self.weights.vectors[spectrum], self.stated_error(spectrum, relative=True)
        floor = float(np.median(np.einsum("cyx,c->yx", vectors**2, self.field.floor[: self.free])))
        return self._scaled(shape, self.amplitude[spectrum], floor)

    def band_error(self, band: int) -> np.ndarray:
        """Return the local rms of one band's first channel."""
        field, n_scales = self.field, self.field.design.n_scales
        used = np.flatnonzero(field.basis.unmix[band])
        plane = reduce(np.add, (field.basis.unmix[band, p] * field.channels[p * n_scales] for p in used))
        shape = self.gain if field.variances is None else self.gain * np.sqrt(field.variances[band])
        return self._scaled(shape, plane, field.basis.unmix[band] ** 2 @ field.floor[::n_scales])

    @cached_property
    def roughness(self) -> tuple[np.ndarray, np.ndarray]:
        """In each cell, the (xx, xy, yy) covariance of the gradient that locates a peak; and the peaks per pixel."""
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
        return lattice.combine(vector.reshape(-1, *lattice.cells), self.field.channels[: plane + 1], lattice.whole)
