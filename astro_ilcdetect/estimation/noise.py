"""The local noise level of a filtered map."""

import numpy as np
from scipy import special

from .._kernels.correlate import bell, blur
from .._kernels.noise_sums import CellPower
from ..filtering.lattice import SMOOTHING_REACH, Lattice, smooth
from ..pieces import Spread, in_turn

#: The smoothing lengths to choose from, in cells.
SHORT, MIDDLE, LONG = LENGTHS = 1.6, 3.2, 6.4
#: Keeps a ratio finite where there are no data.
TINY = 1e-300

# Peaks fade from the rms between these significances. A sharp cut would make the noise jump as a peak crosses it.
_FADE = 3.0, 3.8
_FADED = (
    0.025  # the share of the variance of Gaussian noise that goes with them, if it has one beam
)
_MOST_MIXED = 4.0  # beyond this the narrow beams' peaks overlap, and take no more
_FILL = 0.1  # the weight of what has faded: enough to raise a level so low that everything fades
_CLIP = 1.5  # in the log of the variance: a cell of noise alone is seldom this far above its surroundings
_CLIPPINGS = 5  # each pass shrinks a source's pull, and five remove the brightest
_CELL_SAMPLES = 4.8  # the independent values in a cell, beyond the one that the smallest has
_STRETCH = 1.25  # lengths are stretched for another beam in steps of this, so that few sets of them are needed
_LEAST_STEPS = -1  # any shorter, and the shortest length would be little more than a cell
_CORRECTIONS = 3  # after which the level moves by less than its own scatter
_LEAST_STEP, _TREND_RANGE = (
    0.2,
    (-0.2, 0.7),
)  # limit one correction; a fall is trusted less, as it adds false rows
# Each length is judged on the cells that made it, so it is charged for the weight that it gives a cell's own.
# The middle one pays double for the plane that it also fits.
_CHARGES = 2.2, 4.0, 2.0
_MOST_MARGIN = 0.2  # in the log of the variance, for the scatter of a plane that is extrapolated
_MOST_BIAS = 0.12  # of the smoothest estimate of the variance: more than chance gives on even noise
_TAIL = 4.5  # the significance at which a small sample's errors are made to give the Gaussian false rate


def typical_variance(
    sums: np.ndarray, counts: np.ndarray, floor: np.ndarray | float, length: float = MIDDLE
) -> np.ndarray:
    """Return a rough local variance that ignores sources, however bright, if a third of the cells have none.

    It is the geometric mean of the cells nearby, with those far above it clipped. ``sums`` may be of several maps.
    """
    logs = np.log(np.maximum(sums / (counts + TINY), floor))
    to_mean = 1 / (smooth(counts, length) + TINY)
    typical = smooth(counts * logs, length) * to_mean
    for _ in range(_CLIPPINGS):
        clipped = np.minimum(logs, typical + _CLIP)
        typical = smooth(counts * clipped, length) * to_mean
    return np.exp(typical)


def favoured_shares(losses: np.ndarray, counts: np.ndarray, length: float = LONG) -> np.ndarray:
    """Return a share for each of several estimates, from each one's loss (a negative log likelihood) in each cell."""
    coverage = counts / (counts.max() + TINY)
    nearby = np.zeros_like(losses)
    smooth(coverage * (losses[:-1] - losses[-1]), length, nearby[:-1])
    likelihood = np.exp(nearby.min(axis=0) - nearby)
    return likelihood / likelihood.sum(axis=0)


def stretch_for(area: float) -> float:
    """Return what multiplies every smoothing length, for a beam that has so many times the typical one's area."""
    return _STRETCH ** max(round(np.log(area) / 2 / np.log(_STRETCH)), _LEAST_STEPS)


def small_sample_factor(samples: float) -> float:
    """Return how much to widen errors so that a noise level known from few samples gives no extra false rows."""
    students = -special.stdtrit(max(samples, 1.0), special.ndtr(-_TAIL))
    return float(students / _TAIL)


class _LocalPlane:
    """Fits a plane to the cells around each cell.

    An average alone is too high where the noise curves up, and too low at a rim that it climbs to.
    """

    def __init__(self, counts: np.ndarray, length: float) -> None:
        self._length = length
        self.total = smooth(counts, length) + TINY
        self._to_mean = 1 / self.total
        y, x = self._moment(counts, 1, 0), self._moment(counts, 0, 1)
        # The added half cell squared keeps the slope finite where the cells lie in a line.
        yy = self._moment(counts, 2, 0) - y * y + 0.5
        xx = self._moment(counts, 0, 2) - x * x + 0.5
        xy = self._moment(counts, 1, 1) - x * y
        determinant = xx * yy - xy**2
        self._lever_y = (xx * y - xy * x) / determinant
        self._lever_x = (yy * x - xy * y) / determinant
        #: The squared distance of each cell from the middle of its data, in units of their spread.
        self.leverage = self._lever_y * y + self._lever_x * x

    def _moment(self, sums: np.ndarray, by_y: int, by_x: int) -> np.ndarray:
        along_y, along_x = (bell(self._length, SMOOTHING_REACH, power) for power in (by_y, by_x))
        return blur(sums, along_y, along_x) * self._to_mean

    def fit(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the local average of values that are given times their counts, and how much higher the plane is."""
        mean = self._moment(sums, 0, 0)
        tilt = self._lever_y * self._moment(sums, 1, 0) + self._lever_x * self._moment(sums, 0, 1)
        return mean, self.leverage * mean - tilt


class LocalNoise:
    """Measures the rms of maps that are zero wherever they are not usable.

    Parameters
    ----------
    lattice : Lattice
        Where the maps are sampled.
    share : numpy.ndarray
        The share of its noise that each point carries.
    counts : numpy.ndarray
        The sum of that in each cell.
    sigma : float
        The PSF's, in pixels.
    taken : numpy.ndarray, optional
        What the fits of sources have taken from ``counts``, were the maps' beam the PSF.
    stretch : float, optional
        How much wider than that the maps' own beam is. Every length is stretched to match.
    spread : callable, optional
        Shares work between threads.

    Attributes
    ----------
    samples : float
        The number of independent values of the noise in the whole map.
    """

    def __init__(
        self,
        lattice: Lattice,
        share: np.ndarray,
        counts: np.ndarray,
        sigma: float,
        taken: np.ndarray | float = 0.0,
        stretch: float = 1.0,
        spread: Spread = in_turn,
    ) -> None:
        self._lattice, self._sigma, self._stretch, self._spread = lattice, sigma, stretch, spread
        self._lengths = short, middle, long = [stretch * length for length in LENGTHS]
        self._stretched: dict[float, LocalNoise] = {}
        self._share, self._own_counts, self._taken = share, counts, taken
        # A fit takes three values' worth of noise, which under a wider beam is that of more points.
        self._rescaled = ((counts + TINY) / (counts + taken + TINY)) ** (stretch**2 - 1)
        self.counts = counts * self._rescaled
        self._peak_radius = round(2 * stretch * sigma / lattice.stride)
        self.samples = float(self.counts.sum()) * lattice.samples_per_point(stretch * sigma)
        self._middle, self._long = _LocalPlane(self.counts, middle), _LocalPlane(self.counts, long)
        self._totals = np.array(
            [smooth(self.counts, short) + TINY, self._middle.total, self._long.total]
        )

    def for_beam(self, area: float) -> "LocalNoise":
        """Return the same for maps whose beam has so many times the PSF's area."""
        stretch = stretch_for(area)
        if stretch == self._stretch:
            return self
        if stretch not in self._stretched:
            self._stretched[stretch] = LocalNoise(
                self._lattice,
                self._share,
                self._own_counts,
                self._sigma,
                self._taken,
                stretch,
                self._spread,
            )
        return self._stretched[stretch]

    def error(
        self,
        plane: np.ndarray,
        pattern: np.ndarray,
        misfit: np.ndarray | None,
        floor: float,
        mixed: float = 1.0,
    ) -> np.ndarray:
        """Return, for each cell, the rms to quote over the ``pattern`` that the map's noise is known to have.

        Misfit is divided out too, and once more since it counts for less. ``floor`` is the map's least variance.
        A map that is ``mixed`` from several beams has that many times the peaks that its mean beam would give.
        """
        power = CellPower(
            plane, pattern, misfit, self._share, self._own_counts, self._peak_radius, self._spread
        )
        kept = 1 - _FADED * min(mixed, _MOST_MIXED)
        variance = self._variance(power, kept, floor / float(pattern.min()) ** 2)
        return np.sqrt(variance) * small_sample_factor(self.samples)

    def _variance(self, power: CellPower, kept: float, floor: float) -> np.ndarray:
        """Return the variance in each cell: away from peaks, and smoothed as much as the map itself favours."""
        half = (1 + _CELL_SAMPLES / self._stretch**2) / 2
        mean_over_geometric = half / np.exp(
            special.digamma(half)
        )  # for a χ² of twice so many degrees of freedom
        level = mean_over_geometric * typical_variance(
            power.sums, self.counts, floor, self._lengths[1]
        )
        for _ in range(_CORRECTIONS):
            sums, counts = self._away_from_peaks(power, kept, level)
            mean, trend = self._middle.fit(sums / level - counts)
            factor = np.maximum(1 + mean, _LEAST_STEP) * np.exp(np.clip(trend, *_TREND_RANGE))
            level = np.maximum(level * factor, floor)
        return self._blend(level, sums, counts, floor)

    def _away_from_peaks(
        self, power: CellPower, kept: float, level: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each cell's summed power and count. What fades is filled, lightly, with twice the level."""
        sums, counts = power.faded(level, _FADE)
        counts *= self._rescaled
        filled = _FILL * (self.counts - counts)
        return sums / kept + 2 * level * filled, counts + filled

    def _blend(
        self, level: np.ndarray, sums: np.ndarray, counts: np.ndarray, floor: float
    ) -> np.ndarray:
        """Blend an estimate with a rougher and a smoother one, as the cells favour."""
        (short, _, long), area = self._lengths, self._stretch**2
        rough = level * smooth(sums / level, short) / (smooth(counts, short) + TINY)
        even = smooth(sums, long) / (smooth(counts, long) + TINY)
        estimates = np.maximum([rough, level, even], floor)
        logs = np.log(estimates)
        own_weight = area * counts.max() / (self._totals + 1e-3)
        losses = (
            sums / (counts + TINY) / estimates + logs + np.reshape(_CHARGES, (3, 1, 1)) * own_weight
        )
        shares = favoured_shares(losses / area, counts, long)

        # The smoothest is refused where it is biased: too low at a rim that the noise climbs to, or too high below.
        mean, trend = self._long.fit(self.counts * logs[1])
        bias = np.abs(trend) + np.abs(logs[2] - mean)
        refused = shares[2] * (1 - 1 / (1 + np.square(np.square(bias / _MOST_BIAS))))
        shares[1] += refused
        shares[2] -= refused

        # Where the plane is extrapolated its scatter grows, and chance lows would add false rows.
        logs[1] += np.minimum(2 * self._middle.leverage * own_weight[1], _MOST_MARGIN)
        return np.exp(np.sum(shares * logs, axis=0))
