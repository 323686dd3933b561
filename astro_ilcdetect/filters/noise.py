"""The local noise of a filtered map: its level, and how smooth it is."""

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
_TINY = 1e-300


def mean_nearby(sums: np.ndarray, counts: np.ndarray, length: float) -> np.ndarray:
    """Average over nearby cells."""
    return smooth(sums, length) / (smooth(counts, length) + _TINY)


def typical_variance(sums: np.ndarray, counts: np.ndarray, floor: float) -> np.ndarray:
    """Return a rough local variance that ignores sources, however bright, if a third of the cells have none."""
    logs = np.log(np.maximum(sums / (counts + _TINY), floor))
    total = smooth(counts, LENGTHS[1]) + _TINY
    typical = np.full(logs.shape, np.inf)
    for _ in range(6):
        typical = smooth(counts * np.minimum(logs, typical + 1.5), LENGTHS[1]) / total
    return np.exp(typical)


def choose(losses: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return a share for each smoothing length, favouring those that best predict the cells left out nearby."""
    excess = np.array([smooth(counts * (loss - losses[-1]), LENGTHS[-1]) for loss in losses]) / (counts.max() + _TINY)
    shares = np.exp(excess.min(axis=0) - excess)
    return shares / shares.sum(axis=0)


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
        self._totals = [smooth(self.counts, length) + _TINY for length in LENGTHS]
        self._levers = self._lever(LENGTHS[1], self._totals[1])

    @staticmethod
    def _moment(cells: np.ndarray, length: float, by_y: int, by_x: int) -> np.ndarray:
        return blur(cells, bell(length, SMOOTHING_REACH, by_y), bell(length, SMOOTHING_REACH, by_x))

    def _lever(self, length: float, total: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Prepare the plane fit that corrects an average whose cells lie mostly to one side, as at a rim."""
        y, x, yy, xx, xy = (
            self._moment(self.counts, length, *power) / total for power in ((1, 0), (0, 1), (2, 0), (0, 2), (1, 1))
        )
        # The added half cell squared keeps the slope finite where the cells lie in a line.
        yy, xx, xy = yy - y * y + 0.5, xx - x * x + 0.5, xy - x * y
        by_y, by_x = (xx * y - xy * x) / (xx * yy - xy**2), (yy * x - xy * y) / (xx * yy - xy**2)
        return by_y, by_x, by_y * y + by_x * x

    def _improved(self, level: np.ndarray, sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Correct an estimate by a local plane through the ratios of the cells to it.

        An average alone is too high where the noise curves up, and too low at the rim that it climbs to.
        """
        excess, (by_y, by_x, centre) = sums / level - counts, self._levers
        mean, along_y, along_x = (self._moment(excess, LENGTHS[1], *power) for power in ((0, 0), (1, 0), (0, 1)))
        trend = (centre * mean - by_y * along_y - by_x * along_x) / self._totals[1]
        return level * np.maximum(1 + mean / self._totals[1], 0.2) * np.exp(np.clip(trend, -0.2, 0.7))

    def variance(self, plane: np.ndarray, floor: float) -> np.ndarray:
        """Return the variance in each cell: away from peaks, and smoothed as much as the map itself favours."""
        size, power = self.lattice.per_cell, plane * plane
        highest = _highest_nearby(power, self._reach)
        level = 1.2 * typical_variance(self.lattice.cell_sums(power), self.counts, floor)
        for _ in range(3):
            sums, counts = _quiet_sums(power, highest, self.share, level, size)
            # What is left out is filled, lightly, with twice the last estimate: if all is left out, it was too low.
            filled = 0.1 * (self.counts - counts)
            sums, counts = sums / _KEPT_VARIANCE + 2 * filled * level, counts + filled
            level = np.maximum(self._improved(level, sums, counts), floor)
        long = np.maximum(mean_nearby(sums, counts, LENGTHS[2]), floor)
        estimates = np.maximum([level * mean_nearby(sums / level, counts, LENGTHS[0]), level, long], floor)
        # Each is judged on the cells that made it, so it is charged for the weight that it gives a cell's own value.
        own_weights = [k * counts.max() / (total + 1e-3) for k, total in zip((2.2, 4, 2), self._totals, strict=True)]
        losses = sums / (counts + _TINY) / estimates + np.log(estimates) + np.array(own_weights)
        return np.exp(np.sum(choose(losses, counts) * np.log(estimates), axis=0))


def small_sample_factor(samples: float) -> float:
    """Return how much to widen errors so that a noise level known from few samples gives no extra false rows."""
    return float(-special.stdtrit(max(samples, 1.0), special.ndtr(-4.5)) / 4.5)


@kernel
def _lag_sums(z: np.ndarray, size: int) -> np.ndarray:
    """Sum (z₁ - z₂)² and z₁² + z₂² by cell, for steps along x, y and both diagonals."""
    ny, nx = z.shape
    sums = np.zeros((2, 4, ny // size, nx // size))
    for y in range(size // 2, ny - 1):
        # Pairs stay between the same cell centres, where even a signless map has one sign.
        if (y - size // 2) % size == size - 1:
            continue
        row = y // size
        for cell in range(nx // size):
            across = down = rising = falling = main = anti = 0.0
            for x in range(cell * size + size // 2, min((cell + 1) * size + size // 2 - 1, nx - 1)):
                a, b, c, d = z[y, x], z[y, x + 1], z[y + 1, x], z[y + 1, x + 1]
                if a * b * c * d != 0 and a * a + b * b + c * c + d * d < 64:
                    across, down = across + (a - b) ** 2 + (c - d) ** 2, down + (a - c) ** 2 + (b - d) ** 2
                    rising, falling = rising + (a - d) ** 2, falling + (b - c) ** 2
                    main, anti = main + a * a + d * d, anti + b * b + c * c
            differences, powers = (across, down, rising, falling), (main + anti, main + anti, main, anti)
            for k in range(4):
                sums[0, k, row, cell] += differences[k]
                sums[1, k, row, cell] += powers[k]
    return sums


def roughness(z: np.ndarray, lattice: Lattice, sigma: float) -> np.ndarray:
    """Return the (xx, xy, yy) covariance, in each cell, of the gradient of a map of unit variance.

    It sets both the number of noise peaks and the error of a position.
    """
    differences, powers = _lag_sums(z, lattice.per_cell)
    white = 1 - np.exp(-(lattice.stride**2) * np.array([1, 1, 2, 2]) / (4 * sigma**2))
    # A few points' worth of matched-filtered white noise settles places with no noise to measure.
    x, y, rising, falling = (
        -2 * np.log1p(-np.minimum((smooth(d, LENGTHS[-1]) + 20 * w) / (smooth(p, LENGTHS[-1]) + 20), 0.9))
        for d, p, w in zip(differences, powers, white, strict=True)
    )
    limit = 0.95 * np.sqrt(x * y)
    return np.array([x, np.clip((rising - falling) / 4, -limit, limit), y]) / lattice.stride**2
