"""Regular grids over one periodic image, and the ways from one to another.

A band-passed map needs fewer samples than the image has pixels. Every coarser grid is centred on
the image, so that mirroring the image mirrors each of them.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from .._kernels.cells import resample

_WINDOW_REACH = 3.5  # sigmas of a Gaussian window that are summed


@dataclass(frozen=True)
class Axis:
    """Evenly spaced samples along one axis, in the image's pixels."""

    count: int
    start: float
    step: float

    @classmethod
    def centred(cls, count: int, centre: float, period: float) -> "Axis":
        """Spread samples over one period, symmetrically about a centre."""
        step = period / count
        return cls(count, centre - step * (count - 1) / 2, step)

    @property
    def positions(self) -> np.ndarray:
        """The place of each sample."""
        return self.start + self.step * np.arange(self.count)

    def index(self, position: np.ndarray) -> np.ndarray:
        """Return the fractional sample at each position."""
        return (position - self.start) / self.step


@dataclass(frozen=True)
class Grid:
    """Samples of an image that has been padded to be periodic.

    Fourier modes are those of a real transform, scaled and phased so that a mode has the same
    value on every grid that holds it.
    """

    y: Axis
    x: Axis
    centre: tuple[float, float]  #: (y, x) of the image

    @classmethod
    def of_pixels(cls, shape: tuple[int, ...], padding: float) -> "Grid":
        """Return the image's own pixels, with at least ``padding`` more on each side."""
        axes = []
        for length in shape:
            count = fft.next_fast_len(length + 2 * int(np.ceil(padding)), real=True)
            while (count - length) % 2:  # both sides get the same padding
                count = fft.next_fast_len(count + 1, real=length % 2 == 0)
            axes.append(Axis(count, -((count - length) // 2), 1.0))
        return cls(axes[0], axes[1], ((shape[0] - 1) / 2, (shape[1] - 1) / 2))

    @classmethod
    def of_image(cls, shape: tuple[int, ...]) -> "Grid":
        """Return the image's own pixels, and no more."""
        centre = (shape[0] - 1) / 2, (shape[1] - 1) / 2
        return cls(Axis(shape[0], 0.0, 1.0), Axis(shape[1], 0.0, 1.0), centre)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of samples, (ny, nx)."""
        return self.y.count, self.x.count

    @property
    def sample_area(self) -> float:
        """The number of the image's pixels to each sample."""
        return self.y.step * self.x.step

    def resized(self, ny: int, nx: int) -> "Grid":
        """Return a grid of so many samples over the same area."""
        y = Axis.centred(ny, self.centre[0], self.y.count * self.y.step)
        x = Axis.centred(nx, self.centre[1], self.x.count * self.x.step)
        return Grid(y, x, self.centre)

    def with_step(self, step: float) -> "Grid":
        """Return a grid whose samples are about ``step`` pixels apart."""
        ny, nx = (max(round(axis.count * axis.step / step), 1) for axis in (self.y, self.x))
        return self.resized(ny, nx)

    def holding(self, frequency: float) -> "Grid":
        """Return the coarsest grid that holds every mode up to so many cycles a pixel."""
        counts = []
        for axis in self.y, self.x:
            needed = 2 * int(frequency * axis.count * axis.step) + 2
            counts.append(min(fft.next_fast_len(needed, real=True), axis.count))
        return self.resized(*counts)

    @cached_property
    def ky(self) -> np.ndarray:
        """The frequency of each row of modes, in cycles a pixel."""
        return fft.fftfreq(self.y.count, self.y.step)

    @cached_property
    def kx(self) -> np.ndarray:
        """The frequency of each column of modes, in cycles a pixel."""
        return fft.rfftfreq(self.x.count, self.x.step)

    @cached_property
    def _phase(self) -> np.ndarray:
        """What moves the origin from pixel (0, 0) to the first sample; zero at Nyquist."""
        factors = []
        for axis, frequency in (self.y, self.ky), (self.x, self.kx):
            below_nyquist = np.abs(frequency) * axis.step < 0.5 - 1e-9
            factors.append(below_nyquist * np.exp(2j * np.pi * frequency * axis.start))
        return np.outer(*(factor.astype(np.complex64) for factor in factors))

    def to_modes(self, maps: np.ndarray, response: np.ndarray | None = None) -> np.ndarray:
        """Transform (..., ny, nx) maps on this grid, and multiply the modes by any ``response``."""
        factors = self._phase.conj() if response is None else self._phase.conj() * response
        modes = fft.rfft2(maps.astype(np.float32, copy=False), norm="forward")
        modes *= factors
        return modes

    def to_maps(self, modes: np.ndarray, response: np.ndarray | None = None) -> np.ndarray:
        """Sample on this grid the maps that have these modes, which may be another grid's.

        A ``response``, on this grid's modes, multiplies them first.
        """
        factors = self._phase if response is None else self._phase * response
        shifted = np.multiply(self.own_modes(modes), factors, dtype=np.complex64)
        by_row = fft.ifft(shifted, axis=-2, norm="forward", overwrite_x=True)
        return fft.irfft(by_row, self.x.count, norm="forward")

    def own_modes(self, modes: np.ndarray) -> np.ndarray:
        """Cut or pad another grid's modes to this one's."""
        shape = len(self.ky), len(self.kx)
        if modes.shape[-2:] == shape:
            return modes
        own = np.zeros(modes.shape[:-2] + shape, modes.dtype)
        add_modes(own, modes)
        return own


def add_modes(total: np.ndarray, modes: np.ndarray) -> None:
    """Add to one grid's modes those of another grid that both hold."""
    rows = (min(total.shape[-2], modes.shape[-2]) - 1) // 2
    columns = min(total.shape[-1], modes.shape[-1])
    total[..., : rows + 1, :columns] += modes[..., : rows + 1, :columns]
    if rows:
        total[..., -rows:, :columns] += modes[..., -rows:, :columns]


class Terms(NamedTuple):
    """For each new sample along an axis, the old samples that it is a weighted sum of."""

    samples: np.ndarray  #: (new, term)
    weights: np.ndarray  #: (new, term)


def smooth(
    values: np.ndarray,
    source: Grid,
    target: Grid,
    sigma: float,
    periodic: bool = False,
    rows: slice | None = None,
) -> np.ndarray:
    """Average (ny, nx, ...) values in a Gaussian of ``sigma`` pixels about each target sample.

    If the values cover only some ``rows`` of the source grid, the result is their contribution to
    the average.
    """
    along_y = _gaussian_weights(source.y, target.y, sigma, periodic)
    if rows is not None:
        samples = along_y.samples - rows.start
        is_given = (samples >= 0) & (samples < len(values))
        along_y = Terms(samples * is_given, along_y.weights * is_given)
    along_x = _gaussian_weights(source.x, target.x, sigma, periodic)
    return _resample(values, along_y, along_x)


def interpolate(values: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """Interpolate (ny, nx, ...) values linearly onto another grid."""
    if source == target:
        return values
    along_y = _linear_weights(source.y, target.y)
    along_x = _linear_weights(source.x, target.x)
    return _resample(values, along_y, along_x)


def read_between(values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Interpolate (ny, nx, ...) values linearly at every pair of fractional row and column."""
    along_y = _either_side(rows, values.shape[0])
    along_x = _either_side(columns, values.shape[1])
    return _resample(values, along_y, along_x)


def values_at(values: np.ndarray, grid: Grid, xy: np.ndarray) -> np.ndarray:
    """Interpolate (ny, nx, ...) values linearly at (n, 2) positions."""
    rows, row_weights = _either_side(grid.y.index(xy[:, 1]), grid.y.count)
    columns, column_weights = _either_side(grid.x.index(xy[:, 0]), grid.x.count)
    corners = values[rows[:, :, None], columns[:, None, :]]
    weights = row_weights[:, :, None] * column_weights[:, None, :]
    return np.einsum("nji,nji...->n...", weights, corners)


def _either_side(places: np.ndarray, count: int) -> Terms:
    """Return the terms of a linear interpolation at fractional places among so many samples."""
    places = np.clip(places, 0, count - 1)
    below = places.astype(np.int64)
    above = np.minimum(below + 1, count - 1)
    fraction = places - below
    return Terms(np.column_stack([below, above]), np.column_stack([1 - fraction, fraction]))


def _resample(values: np.ndarray, along_y: Terms, along_x: Terms) -> np.ndarray:
    dtype = np.float32 if values.dtype == np.float32 else np.float64
    stacked = np.ascontiguousarray(values, dtype).reshape(*values.shape[:2], -1)
    sums = resample(
        stacked,
        along_y.samples,
        along_y.weights.astype(dtype),
        along_x.samples,
        along_x.weights.astype(dtype),
    )
    return sums.reshape(sums.shape[:2] + values.shape[2:])


@lru_cache(maxsize=512)
def _gaussian_weights(source: Axis, target: Axis, sigma: float, periodic: bool) -> Terms:
    width = max(sigma / source.step, 0.3)  # a narrower window could fall between samples
    reach = int(_WINDOW_REACH * width + 0.5)
    centres = source.index(target.positions)[:, None]
    samples = np.rint(centres).astype(np.int64) + np.arange(-reach, reach + 1)
    weights = np.exp(-0.5 * ((samples - centres) / width) ** 2) - np.exp(-0.5 * _WINDOW_REACH**2)
    weights = np.maximum(weights, 0)
    if not periodic:
        weights *= (samples >= 0) & (samples < source.count)
    weights /= weights.sum(axis=1, keepdims=True)
    return Terms(samples % source.count, weights)


@lru_cache(maxsize=512)
def _linear_weights(source: Axis, target: Axis) -> Terms:
    return _either_side(source.index(target.positions), source.count)
