"""Octaves of spatial frequency, and the noise's covariance in each from place to place.

A whitened band is split into octaves, which are its *channels*. In each octave, the covariance of
the bands' channels says how loud the sky is around a place, and what colours it has.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._kernels.cells import cell_products, multiply_by_cells
from .._kernels.covariance import inverses, update_covariances
from .grids import Grid, interpolate, smooth
from .power import SIGNIFICANT

#: The narrowest window's sigma, in wavelengths. A source that is still in the residual raises the
#: noise around itself; in a narrower window it would hide itself.
WINDOW = 1.0
#: A cell with over this many times the power of those around it counts less in the wider windows.
_LOUD = 2.0
_RIM_WIDTH = 2.0  # cells
_COVERAGE_STEPS = np.array([0.2, 0.45, 0.7, 0.9, 0.99, 1.0])
_ROUNDING = 1e-6  # of a variance that was summed in single precision
_NODES = 24  # across an octave


def roll_off(frequency: np.ndarray, start: float, end: float) -> np.ndarray:
    """Fall smoothly from 1 to 0 between two frequencies."""
    progress = np.log(np.clip(frequency / start, 1, end / start)) / math.log(end / start)
    return (1 + np.cos(np.pi * progress)) / 2


@dataclass(frozen=True, eq=False)
class Octave:
    """A band of frequencies. The squares of all the octaves' filters sum to 1."""

    frequency: float  #: where its filter peaks, in cycles a pixel
    highest: float  #: where it ends
    is_finest: bool
    grid: Grid  #: on which its channels are sampled
    cells: Grid  #: on which their covariance is

    def share(self, ky: np.ndarray, kx: np.ndarray) -> np.ndarray:
        """Return Hⱼ², as (ky, kx): the share of each mode's power that is in this octave."""
        k = np.hypot(ky[:, None], kx)
        share = 1 - roll_off(k, self.frequency / 2, self.frequency)
        if not self.is_finest:
            share *= roll_off(k, self.frequency, self.highest)
        return share

    @cached_property
    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """The ky and kx at which sums over its modes are sampled, over half of the plane."""
        ky = 2 * self.highest / _NODES * (np.arange(_NODES) - (_NODES - 1) / 2)
        return ky, ky[_NODES // 2 :]

    @cached_property
    def _filter(self) -> np.ndarray:
        return np.sqrt(self.share(self.grid.ky.astype(np.float32), self.grid.kx.astype(np.float32)))

    @cached_property
    def _places_among_cells(self) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = (
            np.clip(cells.index(samples.positions), 0, cells.count - 1)
            for cells, samples in ((self.cells.y, self.grid.y), (self.cells.x, self.grid.x))
        )
        return rows, columns

    def split(self, modes: np.ndarray) -> np.ndarray:
        """Return its (band, ny, nx) channels, given the whitened bands' modes."""
        return self.grid.to_maps(modes, self._filter)

    def weigh(self, channels: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """Multiply channels by their inverse covariance, and undo `split`. Returns modes."""
        multiply_by_cells(channels, *self._places_among_cells, np.asarray(precision, np.float32))
        return self.grid.to_modes(channels, self._filter)

    def mean_products(self, channels: np.ndarray) -> np.ndarray:
        """Return the (cy, cx, p, p) mean products of p channels around each cell."""
        sums = np.empty((*self.cells.shape, len(channels), len(channels)), np.float32)
        cell_products(channels, *self._places_among_cells, sums)
        sums *= self.grid.sample_area / self.cells.sample_area
        return sums


def octaves(
    grid: Grid, finest: float, coarsest: float, highest: float, least_window: float, n_bands: int
) -> list[Octave]:
    """Return octaves from the ``finest`` frequency down to the first below the ``coarsest``."""
    found: list[Octave] = []
    frequency = finest
    # An octave needs a few waves across the field, or it would have no modes to measure.
    period = min(grid.y.count * grid.y.step, grid.x.count * grid.x.step)
    while not found or frequency > max(coarsest / 2, 1 / period):
        top = 2 * frequency if found else highest
        samples = grid.holding(top) if found else grid
        # With many bands, cells are widened so that their matrices take no more room than the maps.
        cells = grid.with_step(
            max(WINDOW / frequency, least_window, samples.x.step * np.sqrt(n_bands))
        )
        found.append(Octave(frequency, top, not found, samples, cells))
        frequency /= 2
    return found


def local_covariance(
    products: np.ndarray, coverage: np.ndarray, cells: Grid, density: float, expected: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Estimate the channels' covariance in each cell, from the widest window that suits it.

    The estimate starts from the whole field's, and is tested against windows of half the width in
    turn. So it is precise where the noise is even, and follows it where it is not.

    Parameters
    ----------
    products : numpy.ndarray
        (cy, cx, p, p): the mean products of the channels, counting gaps as zero.
    coverage : numpy.ndarray
        (cy, cx): the share of each cell that has data.
    cells : Grid
        Their grid.
    density : float
        Independent values of a channel for each pixel.
    expected : numpy.ndarray
        (p, p): the covariance to assume if the field is too small to say otherwise.

    Returns
    -------
    local : numpy.ndarray
        (cy, cx, p, p).
    overall : numpy.ndarray
        (p, p), for the whole field.
    """
    sigma = max(cells.x.step, cells.y.step)
    sums = smooth(products, cells, cells, 0.9 * sigma)  # sharing among cells has added the rest
    covered = smooth(coverage, cells, cells, 0.9 * sigma)
    all_samples = density * coverage.sum() * cells.sample_area
    windows = [(cells, sums, covered, 4 * np.pi * sigma**2)]
    while max(cells.shape) > 1:
        wider = cells.resized((cells.y.count + 1) // 2, (cells.x.count + 1) // 2)
        trust = _trust(sums, covered, cells, wider, sigma)
        sums = smooth(
            sums * trust[..., None, None].astype(sums.dtype), cells, wider, np.sqrt(3) * sigma
        )
        covered = smooth(covered * trust, cells, wider, np.sqrt(3) * sigma)
        cells = wider
        sigma *= 2
        windows.append((cells, sums, covered, 4 * np.pi * sigma**2))

    estimate = np.array(expected, float)[None, None]
    overall = None
    for window_cells, sums, covered, area in reversed(windows):
        estimate = interpolate(estimate, cells, window_cells)
        sums /= np.maximum(covered, 1e-30)[..., None, None]
        samples = np.minimum(density * area * covered, all_samples)
        estimate = _updated(estimate, sums, samples)
        overall = estimate[0, 0] if overall is None else overall
        cells = window_cells
    return estimate, np.asarray(overall)


def excess_towards_rim(
    ratios: np.ndarray, coverage: np.ndarray, cells: Grid, density: float
) -> np.ndarray:
    """Return the factor by which a `local_covariance` is too low, at each distance from the rim.

    A window at the rim sees only what is further in, so it lags where the noise rises outwards.
    ``ratios`` are each cell's mean products over that estimate, counting gaps as zero.
    """
    inside = smooth(coverage, cells, cells, _RIM_WIDTH * cells.x.step, periodic=True)
    ratios = np.minimum(ratios, _LOUD**2 * coverage)
    return pooled_ratios(ratios, coverage, inside, density * cells.sample_area)


def pooled_ratios(
    ratios: np.ndarray, weights: np.ndarray, coverage: np.ndarray, samples: float
) -> np.ndarray:
    """Return, for each place, the mean ratio among those of about the same coverage.

    Each unit of weight is so many independent ``samples``. A mean of few is drawn towards 1.
    """
    step = np.digitize(coverage, _COVERAGE_STEPS[1:-1]).ravel()
    counts = np.bincount(step, weights.ravel(), len(_COVERAGE_STEPS) - 1)
    sums = np.bincount(step, ratios.ravel(), len(_COVERAGE_STEPS) - 1)
    prior = SIGNIFICANT**2 * 4 / samples
    middles = (_COVERAGE_STEPS[1:] + _COVERAGE_STEPS[:-1]) / 2
    return np.interp(coverage, middles, (sums + prior) / (counts + prior))


def precision_of(covariance: np.ndarray) -> np.ndarray:
    """Invert (..., p, p) covariances."""
    size = covariance.shape[-1]
    stacked = np.ascontiguousarray(covariance.reshape(-1, size, size), float)
    return inverses(stacked, _ROUNDING).reshape(covariance.shape)


def _updated(expected: np.ndarray, measured: np.ndarray, samples: np.ndarray) -> np.ndarray:
    stacked = -1, *expected.shape[2:]
    updated = update_covariances(
        expected.reshape(stacked),
        measured.reshape(stacked).astype(float),
        samples.ravel(),
        SIGNIFICANT,
    )
    return updated.reshape(expected.shape)


def _trust(
    sums: np.ndarray, covered: np.ndarray, cells: Grid, wider: Grid, sigma: float
) -> np.ndarray:
    """Return each cell's weight in the next wider window: less than 1 if it is much the loudest."""
    power = np.abs(np.einsum("yxpp->yx", sums)) / np.maximum(covered, 1e-30) + 1e-100
    logs = np.stack([covered * np.log(power), covered], axis=-1)
    around = interpolate(smooth(logs, cells, wider, 4 * sigma), wider, cells)
    typical = np.exp(around[..., 0] / np.maximum(around[..., 1], 1e-30))
    return np.minimum(_LOUD * typical / power, 1) ** 2
