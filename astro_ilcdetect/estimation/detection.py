"""The detection maps of a residual: amplitude and error for each spectrum, and what else stands out."""

from functools import partial
from operator import call

import numpy as np
from scipy import special

from ..compiled import symmetric
from ..compiled.cells import free_statistic, highest_score
from ..filtering.residual import Residual
from ..filtering.rims import LatticeTile
from ..pieces import Box
from .noise import LocalNoise
from .roughness import Roughness, gradient_covariance, peak_density, window_factors
from .weights import learn_weights

#: Peaks this significant, of either sign, are fitted and taken off before the noise is measured. It does not
#: depend on the user's threshold, so neither does any source's significance.
SUBTRACT = 4.5
# Up to this free statistic, what lacks the source's spectrum is background: left in, it teaches the weights.
_BRIGHT = 40.0
_BRIGHT_CHANCE = 1e-11  # with no spectrum assumed, the chance of noise at one point being called bright
# Until the sources are off, whatever stands out is kept from the weights, lest they learn to null it.
_OUTLIER_BEFORE, _OUTLIER_AFTER = 4.0, 100.0
_FEW_SAMPLES = 300  # below this a single source can fill the map and pass for its noise
_COPY = 1e9  # a plane that the others predict this well is a copy of them


class DetectionMaps:
    """Weights and noise, learnt from a residual as it stands, and the maps that they give as it changes.

    Parameters
    ----------
    residual : Residual
        The block.
    subtracted : numpy.ndarray, optional
        The (x, y) of the sources that are off it, once there has been a search.

    Attributes
    ----------
    amplitude, error : numpy.ndarray
        (spectrum, y, x) on the lattice.
    excess : numpy.ndarray
        The local error over that which the cells' covariance predicts.
    score : numpy.ndarray
        The largest absolute significance; or the free statistic, scaled to reach `SUBTRACT` at `bright`. The free
        statistic, sqrt(cᵀC⁻¹c), is the significance under whichever weights suit a point best.
    free : numpy.ndarray
        The free statistic itself, before it is divided by ``excess``.
    bright : float
        The free statistic at which something is a source whatever the weights make of it.
    on_trial : bool
        Whether the map is so small that its noise is unknown until its highest peak has been taken off.
    """

    def __init__(self, residual: Residual, subtracted: np.ndarray | None = None) -> None:
        self._residual = residual
        misfit = np.ones(0) if residual.misfit is None else residual.misfit.ravel()
        self._misfitted = np.flatnonzero(misfit > 1)
        self._misfit_variance = misfit[self._misfitted] ** 2
        lattice, spread, tiles = residual.lattice, residual.spread, residual.tiles
        self.bright = float(np.sqrt(special.chdtri(residual.n_free, _BRIGHT_CHANCE))) if residual.signless else _BRIGHT

        residual.refresh_cells()
        share = residual.noise_share(np.empty((0, 2)) if subtracted is None else subtracted)
        self.weights = learn_weights(residual, share, _OUTLIER_BEFORE if subtracted is None else _OUTLIER_AFTER)
        self.noise = LocalNoise(lattice, share, residual.filters.sigma)
        self.on_trial = subtracted is None and self.noise.samples < _FEW_SAMPLES

        self.amplitude = np.empty((len(self.weights.vectors), *lattice.shape))
        spread(self._combine, [tile.box for tile in tiles])

        # The noise is one long job for each spectrum, so the other threads have the free statistic to do meanwhile.
        self.error, self.free = np.empty_like(self.amplitude), np.empty(lattice.shape)
        measured = len(self.amplitude) if subtracted is not None else 1
        jobs = [partial(self._measure_error, spectrum) for spectrum in range(measured)]
        jobs += [partial(self._whiten, tile, np.ones(lattice.cells, bool)) for tile in tiles]
        spread(call, jobs)
        self.excess = self._measure_excess()
        # The first search needs only rough errors, and one spectrum's excess serves them all.
        for error, sigma in zip(self.error[measured:], self.weights.sigma[measured:], strict=True):
            np.multiply(self.excess, lattice.expand(sigma), out=error)

        self.score = np.empty(lattice.shape)
        jobs = [partial(self._score, tile.box) for tile in tiles]
        self.roughness: Roughness = spread(call, [self._measure_roughness, *jobs])[0]

    def update(self) -> None:
        """Follow the residual's changes, keeping the weights and the noise."""
        tiles, changed = self._residual.refresh()

        def follow(tile: LatticeTile) -> None:
            self._whiten(tile, changed)
            for box in self._residual.lattice.boxes_around(tile.box, changed):
                self._combine(box)
                self._score(box)

        self._residual.spread(follow, tiles)

    def stated_error(self, spectrum: int, relative: bool = False) -> np.ndarray:
        """Return the error that the data's uncertainty implies; if ``relative``, only how it varies across the map."""
        residual, lattice = self._residual, self._residual.lattice
        if residual.variances is None:
            return residual.gain
        shares = residual.white_shares(self.weights.vectors[spectrum])
        if relative:
            shares /= np.einsum("byx,b->yx", shares, residual.variances.min(axis=(1, 2)))
        return residual.gain * np.sqrt(lattice.combine(shares, residual.variances, lattice.whole))

    def band_error(self, band: int, xy: np.ndarray) -> np.ndarray:
        """Return the local rms of one band's narrowest channel, at some positions."""
        residual, lattice = self._residual, self._residual.lattice
        channel, floor = residual.band_channel(band)
        pattern = residual.gain
        if residual.variances is not None:
            pattern = pattern * np.sqrt(residual.variances[band])
        by_cell = self.noise.error(self._evened(channel, pattern), floor / pattern.min() ** 2)
        return lattice.at(pattern, xy) * lattice.from_cells(by_cell[None], xy)[:, 0]

    def _combine(self, box: Box) -> None:
        residual = self._residual
        for amplitude, vectors in zip(self.amplitude, self.weights.vectors, strict=True):
            amplitude[box] = residual.lattice.combine(vectors, residual.channels, box, residual.signless)

    def _whiten(self, tile: LatticeTile, wanted: np.ndarray) -> None:
        residual, lattice = self._residual, self._residual.lattice
        channels, cells = residual.channels[: residual.n_free], lattice.chosen(tile.box, wanted)
        free_statistic(channels, self.weights.factored, lattice.per_cell, cells, self.free)

    def _score(self, box: Box) -> None:
        highest_score(self.free, self.bright / SUBTRACT, self.excess, self.amplitude, self.error, box, self.score)

    def _evened(self, plane: np.ndarray, pattern: np.ndarray) -> np.ndarray:
        """Divide a map by its noise's pattern. Misfit is divided out too, and once more since it counts for less."""
        evened = plane / pattern
        evened.ravel()[self._misfitted] /= self._misfit_variance
        return evened

    def _scaled(self, pattern: np.ndarray, plane: np.ndarray, floor: float) -> np.ndarray:
        """Scale the pattern that a map's noise is known to have to the rms that it shows."""
        by_cell = self.noise.error(self._evened(plane, pattern), floor / pattern.min() ** 2)
        error = self._residual.lattice.expand(by_cell)
        error *= pattern
        return error

    def _measure_error(self, spectrum: int) -> None:
        vectors = self.weights.vectors[spectrum]
        floor = float(np.median(np.einsum("cyx,c->yx", vectors**2, self._residual.floor[: len(vectors)])))
        pattern = self.stated_error(spectrum, relative=True)
        self.error[spectrum] = self._scaled(pattern, self.amplitude[spectrum], floor)

    def _measure_excess(self) -> np.ndarray:
        if self._residual.signless:
            # The least direction is partly chosen for its luck. A bright source's own weights have none.
            return self._scaled(self.stated_error(0, relative=True), self._innovation(), floor=1e-4)
        predicted = self._residual.lattice.expand(self.weights.sigma[0])
        return np.divide(self.error[0], predicted, out=predicted)

    def _measure_roughness(self) -> Roughness:
        residual, middle = self._residual, len(self.amplitude) // 2
        filters, lattice = residual.filters, residual.lattice
        gradient = gradient_covariance(self.amplitude[middle] / self.error[middle], lattice, filters.sigma)
        density = peak_density(gradient)
        if not filters.windowed:
            return Roughness(gradient, density)
        for_gradient, for_density = window_factors(filters.scales[0][0], lattice.stride, gradient)
        if residual.signless:
            gradient = gradient_covariance(self._innovation() / self.excess, lattice, filters.sigma)
        return Roughness(gradient * for_gradient, density * for_density)

    def _innovation(self) -> np.ndarray:
        """Return the part of one free plane that those before it do not predict, with unit variance."""
        lattice, diagonal = self._residual.lattice, symmetric.diagonal(self._residual.n_free)
        factored = self.weights.factored.reshape(len(self.weights.factored), -1)
        variances = self.weights.covariance[diagonal].reshape(len(diagonal), -1)
        predictability = np.max(variances * factored[diagonal] ** 2, axis=1)
        plane = np.flatnonzero(predictability < _COPY)[-1]
        vector = np.zeros((plane + 1, factored.shape[1]))
        vector[plane] = 1 / factored[diagonal[plane]]
        symmetric.solve(factored, vector)
        return lattice.combine(vector.reshape(-1, *lattice.cells), self._residual.channels, lattice.whole)
