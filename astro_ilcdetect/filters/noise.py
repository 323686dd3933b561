"""The local noise level of a filtered map."""

import numpy as np
from scipy import special

from .correlate import bell, blur
from .jit import kernel
from .lattice import SMOOTHING_REACH, Lattice, smooth
from .vectors import WIDE, fill, larger, load, load_some, store, store_some

#: The smoothing lengths to choose from, in cells.
LENGTHS = (1.6, 3.2, 6.4)

_FADE = 3.0, 3.8  # the significances between which a peak's surroundings fade from the rms
_KEPT_VARIANCE = 0.975  # of Gaussian noise, once that is done
_CHARGES = 2.2, 4.0, 2.0
_MOST_BIAS = 0.12  # of the smoothest estimate of the variance: more than chance gives on even noise
_TINY = 1e-300
_TAPS = tuple(bell(length, SMOOTHING_REACH) for length in LENGTHS)
_SLOPED = tuple(bell(length, SMOOTHING_REACH, 1) for length in LENGTHS)


def typical_variance(sums: np.ndarray, counts: np.ndarray, floor: float) -> np.ndarray:
    """Return a rough local variance that ignores sources, however bright, if a third of the cells have none."""
    return _typical(np.ascontiguousarray(sums), counts, float(floor), _TAPS[1])


@kernel
def _typical(sums: np.ndarray, counts: np.ndarray, floor: float, taps: np.ndarray) -> np.ndarray:
    logs, clipped, typical = np.empty_like(sums), np.empty_like(sums), np.full(sums.shape, np.inf)
    total = blur(counts, taps, taps)
    for i in range(sums.size):
        logs.flat[i] = np.log(max(sums.flat[i] / (counts.flat[i] + _TINY), floor))
    for _ in range(6):
        for i in range(sums.size):
            clipped.flat[i] = counts.flat[i] * min(logs.flat[i], typical.flat[i] / (total.flat[i] + _TINY) + 1.5)
        typical = blur(clipped, taps, taps)
    for i in range(sums.size):
        typical.flat[i] = np.exp(typical.flat[i] / (total.flat[i] + _TINY))
    return typical


def choose(losses: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return a share for each smoothing length, favouring those that best predict the cells left out nearby."""
    return _choose(losses, counts, _TAPS[-1])


@kernel
def _choose(losses: np.ndarray, counts: np.ndarray, taps: np.ndarray) -> np.ndarray:
    count, size, unit = len(losses), counts.size, 1 / (counts.max() + _TINY)
    shares, excess = np.zeros_like(losses), np.empty_like(counts)
    for k in range(count - 1):
        for i in range(size):
            excess.flat[i] = unit * counts.flat[i] * (losses.flat[k * size + i] - losses.flat[(count - 1) * size + i])
        nearby = blur(excess, taps, taps)
        for i in range(size):
            shares.flat[k * size + i] = nearby.flat[i]
    for i in range(size):
        least, total = 0.0, 0.0
        for at in range(i, count * size, size):
            least = min(least, shares.flat[at])
        for at in range(i, count * size, size):
            shares.flat[at] = np.exp(least - shares.flat[at]) if shares.flat[at] != least else 1.0
            total += shares.flat[at]
        for at in range(i, count * size, size):
            shares.flat[at] /= total
    return shares


@kernel
def _highest_nearby(plane: np.ndarray, reach: int) -> np.ndarray:
    ny, nx = plane.shape
    out, line = np.empty((ny, nx)), np.zeros(nx + 2 * reach + WIDE)
    for y in range(ny):
        for x in range(0, nx, WIDE):
            most = fill(0.0, WIDE)
            for row in range(max(y - reach, 0), min(y + reach + 1, ny)):
                most = larger(most, load_some(plane, row * nx + x, WIDE, nx - x))
            store(line, reach + x, most)
        for x in range(0, nx, WIDE):
            most = fill(0.0, WIDE)
            for shift in range(2 * reach + 1):
                most = larger(most, load(line, x + shift, WIDE))
            store_some(out, y * nx + x, most, nx - x)
    return out


@kernel
def _quiet_sums(power: np.ndarray, highest: np.ndarray, share: np.ndarray, level: np.ndarray, size: int) -> np.ndarray:
    """Sum the power and the points in each cell, fading out the surroundings of peaks."""
    nx, span = power.shape[1], _FADE[1] ** 2 - _FADE[0] ** 2
    sums, lines, scale = np.zeros((2, *level.shape)), np.empty((2, nx)), np.empty(nx)
    for cell_y in range(len(level)):
        lines[:] = 0.0
        for cell in range(level.shape[1]):
            for phase in range(size):
                scale[np.uint64(cell * size + phase)] = 1 / (level[cell_y, cell] * span)
        for y in range(cell_y * size, (cell_y + 1) * size):
            for x in range(nx):
                weight = _FADE[1] ** 2 / span - highest[y, x] * scale[x]
                weight = 1.0 if weight > 1.0 else (weight if weight > 0.0 else 0.0)
                lines[0, x] += weight * power[y, x]
                lines[1, x] += weight * share[y, x]
        for phase in range(size):
            for cell in range(level.shape[1]):
                sums[0, cell_y, cell] += lines[0, np.uint64(cell * size + phase)]
                sums[1, cell_y, cell] += lines[1, np.uint64(cell * size + phase)]
    return sums


@kernel
def _plane(sums: np.ndarray, levers: np.ndarray, taps: np.ndarray, sloped: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the local average, and how much higher than that a fitted plane is."""
    size = sums.size
    mean, trend, along_x = blur(sums, taps, taps), blur(sums, sloped, taps), blur(sums, taps, sloped)
    for i in range(size):
        by_y = levers.flat[i]
        by_x = levers.flat[size + i]
        centre = levers.flat[2 * size + i]
        unit = levers.flat[3 * size + i]
        trend.flat[i] = unit * (centre * mean.flat[i] - by_y * trend.flat[i] - by_x * along_x.flat[i])
        mean.flat[i] *= unit
    return mean, trend


@kernel
def _improve(
    level: np.ndarray,
    quiet: np.ndarray,
    counts: np.ndarray,
    levers: np.ndarray,
    floor: float,
    taps: np.ndarray,
    sloped: np.ndarray,
) -> None:
    """Correct an estimate by a local plane through the ratios of the cells' `_quiet_sums` to it. Both are changed.

    An average alone is too high where the noise curves up, and too low at the rim that it climbs to.
    """
    excess, size = np.empty_like(level), level.size
    for i in range(size):
        # What is left out is filled, lightly, with twice the last estimate: if all is left out, it was too low.
        filled = 0.1 * (counts.flat[i] - quiet.flat[size + i])
        quiet.flat[i] = quiet.flat[i] / _KEPT_VARIANCE + 2 * filled * level.flat[i]
        quiet.flat[size + i] += filled
        excess.flat[i] = quiet.flat[i] / level.flat[i] - quiet.flat[size + i]
    mean, trend = _plane(excess, levers, taps, sloped)
    for i in range(size):
        factor = max(1 + mean.flat[i], 0.2) * np.exp(min(max(trend.flat[i], -0.2), 0.7))
        level.flat[i] = max(level.flat[i] * factor, floor)


@kernel
def _blend(
    level: np.ndarray,
    sums: np.ndarray,
    counts: np.ndarray,
    totals: np.ndarray,
    slope: tuple[np.ndarray, np.ndarray],
    leverage: np.ndarray,
    floor: float,
    taps: tuple[np.ndarray, ...],
) -> np.ndarray:
    """Blend an estimate with a rougher and a smoother one, as the cells favour.

    The smoother is refused where the `_plane` through the estimate's logarithm shows it to be biased: too low at a
    rim that the noise climbs to, or too high on the slope below.
    """
    size, most, ratios = level.size, counts.max(), np.empty_like(level)
    for i in range(size):
        ratios.flat[i] = sums.flat[i] / level.flat[i]
    rough, rough_counts = blur(ratios, taps[0], taps[0]), blur(counts, taps[0], taps[0])
    even, even_counts = blur(sums, taps[2], taps[2]), blur(counts, taps[2], taps[2])
    logs, losses = np.empty_like(totals), np.empty_like(totals)
    for i in range(size):
        first = level.flat[i] * rough.flat[i] / (rough_counts.flat[i] + _TINY)
        estimates = first, level.flat[i], even.flat[i] / (even_counts.flat[i] + _TINY)
        for k in range(3):
            estimate, at = max(estimates[k], floor), k * size + i
            logs.flat[at] = np.log(estimate)
            # Each is judged on the cells that made it, so it is charged for the weight that it gives a cell's own.
            charge = _CHARGES[k] * most / (totals.flat[at] + 1e-3)
            losses.flat[at] = sums.flat[i] / (counts.flat[i] + _TINY) / estimate + logs.flat[at] + charge
    shares = _choose(losses, counts, taps[2])
    for i in range(size):
        # Where the plane is extrapolated its scatter grows, and chance lows would add false rows.
        logs.flat[size + i] += min(2 * leverage.flat[i] * most / (totals.flat[size + i] + 1e-3), 0.2)
        bias = abs(slope[1].flat[i]) + abs(logs.flat[2 * size + i] - slope[0].flat[i])
        refused = shares.flat[2 * size + i] * (1 - 1 / (1 + (bias / _MOST_BIAS) ** 4))
        mean = refused * (logs.flat[size + i] - logs.flat[2 * size + i])
        for at in range(i, 3 * size, size):
            mean += shares.flat[at] * logs.flat[at]
        ratios.flat[i] = np.exp(mean)
    return ratios


class LocalNoise:
    """Measures the rms of maps that are zero wherever they are not usable.

    Parameters
    ----------
    lattice : Lattice
        Where the maps are sampled.
    share : numpy.ndarray
        The share of its noise that each point carries.
    sigma : float
        The PSF's, in pixels.
    """

    def __init__(self, lattice: Lattice, share: np.ndarray, sigma: float) -> None:
        self.lattice, self.share, self.counts = lattice, share, lattice.cell_sums(share)
        self._reach = round(2 * sigma / lattice.stride)
        self._totals = np.array([smooth(self.counts, length) for length in LENGTHS]) + _TINY
        self._levers = {k: self._lever(LENGTHS[k], self._totals[k]) for k in (1, 2)}

    @staticmethod
    def _moment(cells: np.ndarray, length: float, by_y: int, by_x: int) -> np.ndarray:
        return blur(cells, bell(length, SMOOTHING_REACH, by_y), bell(length, SMOOTHING_REACH, by_x))

    def _lever(self, length: float, total: np.ndarray) -> np.ndarray:
        """Prepare the plane fit that corrects an average whose cells lie mostly to one side, as at a rim."""
        y, x, yy, xx, xy = (
            self._moment(self.counts, length, *power) / total for power in ((1, 0), (0, 1), (2, 0), (0, 2), (1, 1))
        )
        # The added half cell squared keeps the slope finite where the cells lie in a line.
        yy, xx, xy = yy - y * y + 0.5, xx - x * x + 0.5, xy - x * y
        by_y, by_x = (xx * y - xy * x) / (xx * yy - xy**2), (yy * x - xy * y) / (xx * yy - xy**2)
        return np.array([by_y, by_x, by_y * y + by_x * x, 1 / total])

    def variance(self, plane: np.ndarray, floor: float) -> np.ndarray:
        """Return the variance in each cell: away from peaks, and smoothed as much as the map itself favours."""
        size, power = self.lattice.per_cell, plane * plane
        highest = _highest_nearby(power, self._reach)
        level = 1.2 * typical_variance(self.lattice.cell_sums(power), self.counts, floor)
        for _ in range(3):
            quiet = _quiet_sums(power, highest, self.share, level, size)
            _improve(level, quiet, self.counts, self._levers[1], float(floor), _TAPS[1], _SLOPED[1])
        slope = _plane(self.counts * np.log(level), self._levers[2], _TAPS[2], _SLOPED[2])
        return _blend(level, quiet[0], quiet[1], self._totals, slope, self._levers[1][2], float(floor), _TAPS)


def small_sample_factor(samples: float) -> float:
    """Return how much to widen errors so that a noise level known from few samples gives no extra false rows."""
    return float(-special.stdtrit(max(samples, 1.0), special.ndtr(-4.5)) / 4.5)
