"""How smooth a filtered map is."""

import numpy as np

from .jit import kernel
from .lattice import Lattice, smooth
from .noise import LENGTHS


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
