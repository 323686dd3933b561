"""The detection maps of a residual: amplitude and error for each spectrum, and what else stands out."""

from collections.abc import Callable
from functools import partial
from operator import call, iadd

import numpy as np
from scipy import special

from .._kernels import symmetric
from .._kernels.cells import free_statistic
from .._kernels.interpolate import highest_ratio
from ..filtering.residual import Residual
from ..filtering.rims import LatticeTile
from ..pieces import Box, bounds_of
from .errors import ErrorMaps
from .noise import LocalNoise, stretch_for
from .refinement import Refinement, refine
from .roughness import Roughness, gradient_covariance, peak_density, window_factors
from .weights import learn_weights

#: Peaks this significant, of either sign, are fitted and taken off before the noise is measured. It does not
#: depend on the user's threshold, so neither does any source's significance.
SUBTRACT = 4.5
# Up to this free statistic, what lacks the source's spectrum is background: left in, it teaches the weights.
_BRIGHT = 40.0
_BRIGHT_CHANCE = (
    1e-11  # with no spectrum assumed, the chance of noise at one point being called bright
)
# Until the sources are off, whatever stands out is kept from the weights, lest they learn to null it.
_OUTLIER_BEFORE, _OUTLIER_AFTER = 4.0, 100.0
_FEW_SAMPLES = 300  # below this a single source can fill the map and pass for its noise
_SPARSELY = (
    3  # cells between those at which the weights, which vary slowly, are sampled for the floor
)
_COPY = 1e9  # a plane that the others predict this well is a copy of them


class DetectionMaps:
    """Weights and noise, learnt from a residual as it stands, and the maps that they give as it changes.

    Parameters
    ----------
    residual : Residual
        The block, with no source off it yet.

    Attributes
    ----------
    amplitude : numpy.ndarray
        (spectrum, y, x) on the lattice.
    error : ErrorMaps
        Theirs.
    excess : ErrorMaps
        The local error over that which the cells' covariance predicts.
    score : numpy.ndarray
        The largest absolute significance; or the free statistic, scaled to reach `SUBTRACT` at `bright`. The free
        statistic, sqrt(cᵀC⁻¹c), is the significance under whichever weights suit a point best.
    free : numpy.ndarray
        The free statistic itself, before it is divided by ``excess``.
    refinement : Refinement or None
        What `refine` adds to the amplitudes.
    bright : float
        The free statistic at which something is a source whatever the weights make of it.
    on_trial : bool
        Whether the map is so small that its noise is unknown until its highest peak has been taken off.
    """

    def __init__(self, residual: Residual) -> None:
        self._residual, lattice = residual, residual.lattice
        self.bright = (
            float(np.sqrt(special.chdtri(residual.n_free, _BRIGHT_CHANCE)))
            if residual.signless
            else _BRIGHT
        )
        # Fresh memory costs more than the arithmetic, so these are used again at each learning.
        self.amplitude = np.empty(
            (max(len(residual.responses), 1), *lattice.shape), residual.channels.dtype
        )
        self.free, self.score, self._share = lattice.new_map(), lattice.new_map(), lattice.new_map()
        self.refinement: Refinement | None = None
        self.learn(None)

    def learn(self, subtracted: np.ndarray | None) -> None:
        """Learn the weights and noise, given the (x, y) of the sources that are off, once there has been a search."""
        residual, is_first = self._residual, subtracted is None
        lattice, spread = residual.lattice, residual.spread
        residual.refresh_cells()
        share, taken = residual.noise_share(
            np.empty((0, 2)) if subtracted is None else subtracted, out=self._share
        )
        counts, weighted_counts = residual.cell_counts(share)
        if is_first:
            self.weights = learn_weights(residual, weighted_counts, _OUTLIER_BEFORE)
        else:
            area = np.mean([self._beam_areas(index)[0] for index in range(len(self.amplitude))])
            self.weights = learn_weights(
                residual, weighted_counts, _OUTLIER_AFTER, stretch_for(float(area))
            )

        # Each long job comes first, so that the other threads have the tiles to do meanwhile.
        sigma = residual.filters.sigma
        jobs: list[Callable[[], object]] = [
            partial(LocalNoise, lattice, share, counts, sigma, taken, spread=spread)
        ]
        jobs += [partial(self._combine, box) for box in residual.boxes]
        self.noise: LocalNoise = spread(call, jobs)[0]
        self.on_trial = is_first and self.noise.samples < _FEW_SAMPLES

        measured, patterns = 1 if is_first else len(self.amplitude), self._patterns()
        jobs = [
            partial(self._level, index, patterns[index % len(patterns)])
            for index in range(measured)
        ]
        jobs += [partial(self._whiten, box) for box in residual.boxes]
        levels = np.array(spread(call, jobs)[:measured])
        self.excess = self._measure_excess(levels[0], patterns[0])
        if measured < len(
            self.amplitude
        ):  # the first search needs only rough errors, so one excess serves them all
            levels = self.excess.levels * self.weights.sigma
        self.error = ErrorMaps(lattice, levels, patterns)

        jobs = [partial(self._score, box) for box in residual.boxes]
        self.roughness: Roughness = spread(call, [self._measure_roughness, *jobs])[0]

    def update(self) -> None:
        """Follow the residual's changes, keeping the weights and the noise."""
        tiles, changed = self._residual.refresh()

        def follow(tile: LatticeTile) -> None:
            for box in self._residual.lattice.boxes_around(tile.box, changed):
                self._combine(box)
                self._whiten(box)
                self._score(box)

        self._residual.spread(follow, tiles)

    def refine(self) -> None:
        """Filter the amplitude maps a second time, if that lowers their noise. No source may be taken off after it."""
        self.refinement = refine(
            self._residual, self.amplitude, self.error, self.weights.vectors, self.noise.counts
        )
        if self.refinement is not None:
            corrections, amplitude = self.refinement.corrections, self.amplitude
            self._residual.spread(
                lambda box: iadd(amplitude[:, *box], corrections[:, *box]), self._residual.boxes
            )

    def refined(self, errors: ErrorMaps) -> ErrorMaps:
        """Turn the errors of the first maps into those of the refined ones."""
        return (
            errors
            if self.refinement is None
            else errors._replace(levels=errors.levels * self.refinement.factors)
        )

    def highest_significance(self, errors: ErrorMaps) -> np.ndarray:
        """Return the map of the highest significance, of any spectrum, against some errors."""
        residual, errors, out = (
            self._residual,
            self.refined(errors),
            self._residual.lattice.new_map(),
        )
        fill = partial(
            highest_ratio,
            self.amplitude,
            errors.levels,
            errors.patterns,
            absolute=residual.signless,
        )
        residual.spread(lambda box: fill(box, out), residual.boxes)
        return out

    def stated_error(self) -> ErrorMaps:
        """Return the errors that the data's uncertainty implies."""
        return ErrorMaps(
            self._residual.lattice, np.ones_like(self.weights.sigma), self._patterns(relative=False)
        )

    def band_error(self, band: int, xy: np.ndarray) -> np.ndarray:
        """Return the local rms of one band's narrowest channel, at some positions."""
        residual = self._residual
        channel, floor = residual.band_channel(band)
        pattern = (
            residual.gain
            if residual.variances is None
            else residual.gain * np.sqrt(residual.variances[band])
        )
        noise = self.noise.for_beam(residual.filters.relative_areas[residual.basis.like[band]])
        level = noise.error(channel, pattern, residual.misfit, floor)
        return ErrorMaps(residual.lattice, level[None], pattern[None]).at(xy)[0]

    def _patterns(self, relative: bool = True) -> np.ndarray:
        """Return each spectrum's error under the data's uncertainty; if ``relative``, only how it varies."""
        residual, variances = self._residual, self._residual.variances
        if variances is None:
            return residual.gain[None]
        least = variances.min(axis=(1, 2))
        patterns: np.ndarray = np.empty(self.amplitude.shape)
        for pattern, vectors in zip(patterns, self.weights.vectors, strict=True):
            shares = residual.white.shares(vectors)
            shares /= np.einsum("byx,b->yx", shares, least) if relative else 1.0
            residual.spread(partial(self._fill_pattern, shares, variances, pattern), residual.boxes)
        return patterns

    def _fill_pattern(
        self, shares: np.ndarray, variances: np.ndarray, pattern: np.ndarray, box: Box
    ) -> None:
        self._residual.lattice.combine(shares, variances, box, out=pattern)
        pattern[box] = self._residual.gain[box] * np.sqrt(pattern[box])

    def _combine(self, box: Box) -> None:
        residual = self._residual
        for amplitude, vectors in zip(self.amplitude, self.weights.vectors, strict=True):
            residual.lattice.combine(
                vectors, residual.channels, box, residual.signless, out=amplitude
            )

    def _whiten(self, box: Box) -> None:
        free_statistic(
            self._residual.channels[: self._residual.n_free],
            self.weights.factored,
            bounds_of(box),
            self.free,
        )

    def _score(self, box: Box) -> None:
        excess, error, unit = self.excess, self.error, self.bright / SUBTRACT
        highest_ratio(
            self.free[None],
            excess.levels,
            excess.patterns,
            box,
            self.score,
            absolute=True,
            least=1.0,
            unit=unit,
        )
        highest_ratio(
            self.amplitude, error.levels, error.patterns, box, self.score, absolute=True, keep=True
        )

    def _level(self, spectrum: int, pattern: np.ndarray) -> np.ndarray:
        """Return the rms of one spectrum's map over its pattern, in each cell."""
        vectors = self.weights.vectors[spectrum]
        some = vectors[:, ::_SPARSELY, ::_SPARSELY]
        floor = float(
            np.median(np.einsum("cyx,cyx,c->yx", some, some, self._residual.floor[: len(vectors)]))
        )
        # The wide beams set how far the noise is correlated, and the narrow ones how many peaks it has.
        area, peaks = self._beam_areas(spectrum)
        noise = self.noise.for_beam(area)
        return noise.error(
            self.amplitude[spectrum], pattern, self._residual.misfit, floor, mixed=area * peaks
        )

    def _beam_areas(self, spectrum: int) -> tuple[float, float]:
        """Average the planes' relative beam areas, and their inverses, by their shares of one map's signal."""
        residual, free = self._residual, self._residual.basis.free
        if len(residual.filters.psfs) == 1:
            return 1.0, 1.0
        signal = self.weights.vectors[spectrum].mean(axis=(1, 2)) * residual.responses[spectrum]
        shares, areas = (
            np.abs(signal.reshape(free, -1).sum(axis=1)),
            residual.filters.relative_areas[:free],
        )
        return float(np.average(areas, weights=shares)), float(
            np.average(1 / areas, weights=shares)
        )

    def _measure_excess(self, level: np.ndarray, pattern: np.ndarray) -> ErrorMaps:
        """Compare the first spectrum's measured level with that which is predicted."""
        residual = self._residual
        excess = level / self.weights.sigma[0]
        if residual.signless:
            # The least direction is partly chosen for its luck. A bright source's own weights have none.
            excess = self.noise.error(self._innovation(), pattern, residual.misfit, floor=1e-4)
        return ErrorMaps(residual.lattice, excess[None], pattern[None])

    def _measure_roughness(self) -> Roughness:
        residual, middle = self._residual, len(self.amplitude) // 2
        filters, lattice = residual.filters, residual.lattice
        gradient = gradient_covariance(
            self.amplitude[middle], self.error.one(middle), filters.sigma
        )
        density = peak_density(gradient)
        if not filters.windowed:
            return Roughness(gradient, density)
        for_gradient, for_density = window_factors(filters.scales[0][0], lattice.stride, gradient)
        if residual.signless:
            gradient = gradient_covariance(self._innovation(), self.excess, filters.sigma)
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
        weights, out = vector.reshape(-1, *lattice.cells), np.empty_like(self.amplitude[0])
        return lattice.combine(weights, self._residual.channels, lattice.whole, out=out)
