"""Interpolating HEALPix maps onto a stereographic tile."""

from typing import NamedTuple

import numpy as np

from .jit import kernel


class Rings(NamedTuple):
    """The arcs of the rings that a tile needs, from north to south, and where their pixels are in a packed array."""

    colatitude: np.ndarray  #: beyond a pole, the first ring is met again from the other side
    pixels: np.ndarray  #: pixels in the whole ring
    origin: np.ndarray  #: the longitude of its pixel 0
    first: np.ndarray  #: the pixel at which its arc begins
    start: np.ndarray  #: where that is in the packed array


@kernel
def resample(values: np.ndarray, rings: Rings, axes: np.ndarray, corner: tuple[float, float], out: np.ndarray) -> None:
    """Interpolate packed maps, along two rings and then between them, to every pixel of ``out`` (map, y, x).

    ``axes`` are the vectors of the tile's centre, and of one pixel's step there along x and y. ``corner`` is the
    first pixel's (x, y) from the centre.
    """
    ring, pixels, weights = 0, np.empty(4, np.int64), np.empty(4)
    step_squared = axes[1, 0] ** 2 + axes[1, 1] ** 2 + axes[1, 2] ** 2
    for j in range(out.shape[1]):
        for i in range(out.shape[2]):
            x, y = corner[0] + i, corner[1] + j
            q = step_squared * (x * x + y * y) / 4
            vx = (1 - q) * axes[0, 0] + x * axes[1, 0] + y * axes[2, 0]
            vy = (1 - q) * axes[0, 1] + x * axes[1, 1] + y * axes[2, 1]
            vz = (1 - q) * axes[0, 2] + x * axes[1, 2] + y * axes[2, 2]
            colatitude, longitude = np.arccos(min(max(vz / (1 + q), -1.0), 1.0)), np.arctan2(vy, vx)
            while ring > 0 and colatitude < rings.colatitude[ring]:
                ring -= 1
            while ring < len(rings.pixels) - 2 and colatitude >= rings.colatitude[ring + 1]:
                ring += 1
            down = (colatitude - rings.colatitude[ring]) / (rings.colatitude[ring + 1] - rings.colatitude[ring])
            for side in range(2):
                count = rings.pixels[ring + side]
                at = (longitude - rings.origin[ring + side]) * (count / (2 * np.pi)) - rings.first[ring + side]
                at -= count * np.floor(at / count)
                before, share = min(int(at), count - 1), down if side else 1 - down
                pixels[2 * side] = rings.start[ring + side] + before
                pixels[2 * side + 1] = rings.start[ring + side] + (before + 1 if before + 1 < count else 0)
                weights[2 * side], weights[2 * side + 1] = share * (before + 1 - at), share * (at - before)
            for band in range(len(out)):
                total = 0.0
                for k in range(4):
                    total += weights[k] * values[band, pixels[k]]
                out[band, j, i] = total
