"""Recognising pixels that hold a number, but not a measurement.

Map makers fill unobserved pixels with a constant: 0, -999, or whatever 0 became when an offset was
subtracted. Noise does not repeat a value, so such a constant stands out by how often it occurs. A
lone wild pixel stands out by being sharper than any beam. Both are then known by their values, so a
map that stays on disk can be cleaned piece by piece.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from ..pieces import spans
from .blanks import SENTINEL

#: Pixels along the side of the smallest patch of padding. For HEALPix, a run of its square.
PATCH_SIDE = 5

STRIP_PIXELS = 2**22  #: read at a time
_SAMPLE_PIXELS = 2**17
_SAMPLE_ROWS = 32  # the fewest, however wide the map
_MOST_FILL_VALUES = 16
#: This many values on each side of a value in the sorted sample show how often values repeat.
_NEARBY_VALUES = 100
_EXCESS = 10  # a fill value occurs this many times more often than by chance, plus as many pixels
_RARE = 1e-4  # a value that a smaller fraction of measurements take can be left out everywhere
#: A value taken by more than this fraction of measurements forms patches by chance, as 0 does in
#: faint counts.
_COMMON = 0.4
#: In noise, more than this fraction of pixels are extrema of a row, even with a 30-pixel beam.
_NOISY_TURNS = 0.045
#: A spike stands above its neighbours by this many times their own range. A point source in the
#: narrowest beam allowed reaches 47.
_SHARPNESS = 50
#: It also exceeds the typical step between pixels by this factor. HEALPix maps are often degraded
#: until a real source fills one pixel, so there the factor is larger.
_SPIKE_HEIGHT = 100
_HEALPIX_SPIKE_HEIGHT = 1e5
_LEAST_NEIGHBOURS = 3  # as many as a corner pixel has
#: Unequal wild pixels that touch are sought against the median of a square of this side.
_CLUMP_WINDOW = 7
#: Seen from such a pixel, another is background if it is this many times nearer to that median.
#: The peak of a real source has at most two neighbours that are even 47 times nearer.
_CLUMP_CONTRAST = 200
_LEAST_BACKGROUND = 0.75  # of the square, so that the edge of a noisier region is not a clump
_CLUMP_CANDIDATES = 2**16  # examined at a time

#: Returns some rows of an image, or a range of a HEALPix map's pixels.
Reader = Callable[[slice], np.ndarray]


@dataclass
class BadPixels:
    """The values in one band that are not measurements, each with the number of its pixels."""

    fills: dict[float, int] = field(default_factory=dict)
    #: Fill values that measurements take too, as in a map of integers. Only their patches are bad.
    patches: dict[float, int] = field(default_factory=dict)
    spikes: dict[float, int] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.fills or self.patches or self.spikes)

    def __str__(self) -> str:
        reasons = [f"{_pixels(n)} filled with {value:g}" for value, n in self.fills.items()]
        reasons += [f"{_pixels(n)} in patches of {value:g}" for value, n in self.patches.items()]
        if self.spikes:
            reasons.append(
                f"{_pixels(sum(self.spikes.values()))} far sharper than any beam, reaching "
                f"{max(self.spikes, key=abs):g}"
            )
        return "; ".join(reasons)

    @property
    def is_zero_padding(self) -> bool:
        """Whether all are zeros, which are as usual a mark of missing data as NaN is."""
        return not any([*self.fills, *self.patches, *self.spikes])

    @property
    def margin(self) -> int:
        """The pixels around a piece of an image that `where` must also see."""
        return PATCH_SIDE**2 if self.patches else 0

    def where(self, values: np.ndarray) -> np.ndarray:
        """Say which pixels of the map, or of a piece of it, are bad."""
        bad = np.isin(values, [*self.fills, *self.spikes])
        for value in self.patches:
            bad |= _in_patches(values == value)
        return bad


def _pixels(count: int) -> str:
    return f"{count:,} pixel{'s' * (count != 1)}"


class MapScan:
    """One pass over a band, which gathers the evidence of bad pixels.

    Parameters
    ----------
    read : callable
        Given a slice of the map's first axis, it returns those pixels, with NaN where masked.
    shape : tuple of int
        (ny, nx), or (npix,) for HEALPix.
    least_strip : int, optional
        The least of the first axis that is worth reading at a time.

    Attributes
    ----------
    rows : numpy.ndarray
        A sample of the map's rows, with NaN where they are blank.
    """

    def __init__(self, read: Reader, shape: tuple[int, ...], least_strip: int = 0) -> None:
        self._read = read
        self._shape = shape
        self._strip_length = max(STRIP_PIXELS // math.prod(shape[1:]), _SAMPLE_ROWS, least_strip)
        self._n_zeros = 0
        self._patch_values: Counter[float] = Counter()
        self._spike_values: set[float] = set()

        size = math.prod(shape)
        width = shape[1] if len(shape) == 2 else math.gcd(size, 256)
        row_step = max(min(size // _SAMPLE_PIXELS, size // width // _SAMPLE_ROWS), 1)
        sampled = []
        for strip in self._strips():
            rows = strip.reshape(-1, width)
            sampled.append(rows[::row_step].copy())
            self._n_zeros += int(np.count_nonzero(strip == 0))
            values, counts = np.unique(_patch_corners(strip), return_counts=True)
            self._patch_values.update(dict(zip(values.tolist(), counts.tolist(), strict=True)))
            typical_step = _typical_step(rows)
            # A noise-free model is so flat that the far tail of any source stands out from it.
            seeks_clumps = strip.ndim == 2 and is_noisy(sampled[-1])
            while len(spikes := _spikes(strip, typical_step, seeks_clumps)):
                self._spike_values.update(spikes.tolist())
                strip[np.isin(strip, spikes)] = np.nan  # one may have hidden a lesser one beside it
        self.rows = np.concatenate(sampled)
        self._sorted = np.sort(self.rows[np.isfinite(self.rows)])
        gaps = np.diff(self._sorted)
        self._quantum = np.median(gaps[gaps > 0]) if gaps.any() else 0.0

    def bad_pixels(self) -> BadPixels:
        """Decide which values are not data, and count their pixels in a second pass."""
        bad = BadPixels()
        for value in self._suspects():
            if not is_noisy(np.where(self.rows == value, np.nan, self.rows)):
                continue  # a model without noise is constant wherever it has no source
            if self._is_fill_everywhere(value):
                bad.fills[value] = 0
            elif value in self._patch_values and self._fraction_outside_patches(value) < _COMMON:
                bad.patches[value] = 0
        for value in sorted(self._spike_values - {*bad.fills, *bad.patches}):
            if self._is_rare(value):
                bad.spikes[value] = 0

        for strip in self._strips() if bad else ():
            for value in bad.fills:
                bad.fills[value] += int(np.count_nonzero(strip == value))
            for value in bad.patches:
                bad.patches[value] += int(np.count_nonzero(_in_patches(strip == value)))
            for value in strip[np.isin(strip, list(bad.spikes))].tolist():
                bad.spikes[value] += 1
        return bad

    def _strips(self) -> Iterator[np.ndarray]:
        for span in spans(self._shape[0], self._strip_length):
            strip = np.asarray(self._read(span))
            strip = strip.astype(np.result_type(strip.dtype, np.float32))
            strip[np.abs(strip) >= SENTINEL] = np.nan
            yield strip

    def _suspects(self) -> list[float]:
        """Return zero, the values that form patches, and the commonest value."""
        suspects = [value for value, _ in self._patch_values.most_common(_MOST_FILL_VALUES)]
        if self._n_zeros > _EXCESS:
            suspects.append(0.0)
        values, counts = np.unique(self._sorted, return_counts=True)
        if counts.max(initial=0) > _EXCESS:
            suspects.append(float(values[counts.argmax()]))
        return list(dict.fromkeys(value + 0.0 for value in suspects))  # the sum turns -0 into 0

    def _chance_count(self, value: float) -> float:
        """Return how many of the sample's measurements would take a value, from those near it."""
        below = self._sorted[: np.searchsorted(self._sorted, value, "left")][-_NEARBY_VALUES:]
        above = self._sorted[np.searchsorted(self._sorted, value, "right") :][:_NEARBY_VALUES]
        nearby = np.concatenate([below, above])
        if np.abs(nearby - value).min(initial=np.inf) > _EXCESS * self._quantum:
            return 0.0
        first = np.searchsorted(self._sorted, nearby, "left")
        last = np.searchsorted(self._sorted, nearby, "right") - 1
        return float(np.mean(last - first))

    def _is_rare(self, value: float) -> bool:
        return self._chance_count(value) <= max(_RARE * len(self._sorted), 1)

    def _is_fill_everywhere(self, value: float) -> bool:
        chance = self._chance_count(value)
        holds = self.rows == value
        if not self._is_rare(value):
            is_alone = holds[:, 1:-1] & ~holds[:, :-2] & ~holds[:, 2:]
            return bool(is_alone.sum() > _EXCESS * (chance + 1))
        if value in self._patch_values:
            return True
        if value == 0:  # these were counted in the whole map
            return self._n_zeros > _EXCESS * (chance * math.prod(self._shape) / holds.size + 1)
        return bool(holds.sum() > _EXCESS * (chance + 1))

    def _fraction_outside_patches(self, value: float) -> float:
        """Return how often a pixel takes a value when the pixel before it does not."""
        before = self.rows[:, :-1]
        follows_another = np.isfinite(before) & (before != value)
        return float(np.mean(self.rows[:, 1:][follows_another] == value))


def is_noisy(rows: np.ndarray) -> bool:
    """Tell a real map from a noise-free model by how often the slope of its rows changes sign."""
    slope = np.sign(np.diff(rows, axis=1))
    turns = slope[:, 1:] * slope[:, :-1]
    return bool(np.sum(turns < 0) > _NOISY_TURNS * np.isfinite(turns).sum())


def _patch_side(ndim: int) -> int:
    return PATCH_SIDE if ndim == 2 else PATCH_SIDE**2


def _in_patches(holds: np.ndarray) -> np.ndarray:
    """Return a morphological opening. Slices do this ten times faster than SciPy's filters."""
    side = _patch_side(holds.ndim)
    if min(holds.shape) < side:
        return np.zeros_like(holds)
    corners = holds
    for _ in range(holds.ndim):
        n_places = len(corners) - side + 1
        shifted = [corners[offset : offset + n_places] for offset in range(side)]
        corners = reduce(np.logical_and, shifted).T  # the next turn runs along the other axis
    patches = corners
    for _ in range(holds.ndim):
        grown = np.zeros_like(patches, shape=(len(patches) + side - 1, *patches.shape[1:]))
        for offset in range(side):
            grown[offset : offset + len(patches)] |= patches
        patches = grown.T
    return patches


def _patch_corners(strip: np.ndarray) -> np.ndarray:
    """Return the value of each patch of equal pixels, once for each place where one begins."""
    side = _patch_side(strip.ndim)
    values = strip
    is_flat = np.ones(strip.shape, bool)
    for _ in range(strip.ndim):
        n_places = max(len(values) - side + 1, 0)
        so_far = is_flat[:n_places].copy(order="K")
        for offset in range(1, side):
            shifted = slice(offset, offset + n_places)
            so_far &= is_flat[shifted] & (values[shifted] == values[:n_places])
            if not so_far.any():
                return np.empty(0)
        values = values[:n_places].T  # the next turn runs along the other axis
        is_flat = so_far.T
    return values[is_flat]


def _typical_step(rows: np.ndarray) -> float:
    """Return the median difference between adjacent pixels that differ: about the noise."""
    steps = np.abs(np.diff(rows[:: max(len(rows) // _SAMPLE_ROWS, 1)], axis=1))
    steps = steps[steps > 0]
    return float(np.median(steps)) if len(steps) else np.inf


def _spikes(strip: np.ndarray, typical_step: float, seeks_clumps: bool) -> np.ndarray:
    """Return the values of pixels that stand far from all of their neighbours, bar equal ones.

    With ``seeks_clumps``, the most extreme pixel of each wild clump is returned too.
    """
    height = typical_step * (_SPIKE_HEIGHT if strip.ndim == 2 else _HEALPIX_SPIKE_HEIGHT)
    if not np.fmax.reduce(strip, axis=None) - np.fmin.reduce(strip, axis=None) > height:
        return np.empty(0)
    at_cliff = np.zeros(strip.shape, bool)
    for values, marks in (strip, at_cliff), (strip.T, at_cliff.T):
        is_cliff = np.abs(values[1:] - values[:-1]) > height
        marks[1:] |= is_cliff
        marks[:-1] |= is_cliff

    # Eight neighbours: those around an image's pixel, or four each way along a HEALPix map.
    reach = 1 if strip.ndim == 2 else 4
    padded = np.pad(strip, reach, constant_values=np.nan)
    windows = np.lib.stride_tricks.sliding_window_view(padded, (2 * reach + 1,) * strip.ndim)
    values = strip[at_cliff]
    neighbours = windows[at_cliff].reshape(len(values), 9)
    neighbours[neighbours == values[:, None]] = np.nan
    highest = np.fmax.reduce(neighbours, axis=1)
    lowest = np.fmin.reduce(neighbours, axis=1)
    excess = np.maximum(values - highest, lowest - values)
    is_spike = excess > np.maximum(_SHARPNESS * (highest - lowest), height)
    is_spike &= np.isfinite(neighbours).sum(axis=1) >= _LEAST_NEIGHBOURS
    if seeks_clumps:
        places = np.argwhere(at_cliff)
        extremes = np.flatnonzero((excess > 0) & ~is_spike)
        for span in spans(len(extremes), _CLUMP_CANDIDATES):
            is_spike[extremes[span]] = _tops_a_clump(strip, places[extremes[span]], typical_step)
    return values[is_spike]


def _tops_a_clump(image: np.ndarray, places: np.ndarray, typical_step: float) -> np.ndarray:
    """Say which local extremes, at (n, 2) indices, fall to the background faster than any beam."""
    half = _CLUMP_WINDOW // 2
    padded = np.pad(image, half, constant_values=np.nan)
    windows = np.lib.stride_tricks.sliding_window_view(padded, (_CLUMP_WINDOW,) * 2)[*places.T]
    departures = np.abs(windows - np.nanmedian(windows, axis=(1, 2), keepdims=True))
    tolerance = departures[:, half, half] / _CLUMP_CONTRAST
    is_background = departures < tolerance[:, None, None]
    adjacent = slice(half - 1, half + 2)
    n_adjacent = is_background[:, adjacent, adjacent].sum(axis=(1, 2))
    share = is_background.sum(axis=(1, 2)) / np.isfinite(windows).sum(axis=(1, 2))
    # At an edge, or beside pixels that are already left out, there are fewer neighbours to ask.
    n_known = np.isfinite(windows[:, adjacent, adjacent]).sum(axis=(1, 2)) - 1
    needed = np.clip(n_known - 1, 1, _LEAST_NEIGHBOURS)
    is_sharp = (n_adjacent >= needed) & (share >= _LEAST_BACKGROUND)
    return is_sharp & (tolerance > typical_step)
