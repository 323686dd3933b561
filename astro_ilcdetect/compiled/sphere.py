"""Interpolating HEALPix maps onto a stereographic tile."""

from typing import NamedTuple

import numpy as np

from .jit import helper, kernel

_ALONG = 2  # pixels on either side of the nearest, in a ring, that a radius of up to two pixels can reach
_MOST_NEIGHBOURS = 64
_NEARLY_ALL = 0.95  # of its weight: what a pixel needs to have on valid values


class Rings(NamedTuple):
    """The arcs of the rings that a tile needs, from north to south, and where their pixels are in a packed array."""

    colatitude: np.ndarray
    sine: np.ndarray  #: of that
    pixels: np.ndarray  #: pixels in the whole ring
    origin: np.ndarray  #: the longitude of its pixel 0
    first: np.ndarray  #: the pixel at which its arc begins
    start: np.ndarray  #: where that is in the packed array


@kernel
def resample(
    values: np.ndarray, rings: Rings, radius: float, axes: np.ndarray, corner: tuple[float, float], out: np.ndarray
) -> None:
    """Fill every pixel of ``out`` (map, y, x) with a mean of the packed maps, weighted by (1 - r² / radius²)⁴.

    ``axes`` are the vectors of the tile's centre, and of one pixel's step there along x and y. ``corner`` is the
    first pixel's (x, y) from the centre. A pixel is NaN if much of its weight is on values that are.
    """
    first_ring, step_squared = 0, axes[1, 0] ** 2 + axes[1, 1] ** 2 + axes[1, 2] ** 2
    pixels, weights = np.empty(_MOST_NEIGHBOURS, np.uint64), np.empty(_MOST_NEIGHBOURS)
    for j in range(out.shape[1]):
        for i in range(out.shape[2]):
            x, y = corner[0] + i, corner[1] + j
            q = step_squared * (x * x + y * y) / 4
            vx = ((1 - q) * axes[0, 0] + x * axes[1, 0] + y * axes[2, 0]) / (1 + q)
            vy = ((1 - q) * axes[0, 1] + x * axes[1, 1] + y * axes[2, 1]) / (1 + q)
            vz = ((1 - q) * axes[0, 2] + x * axes[1, 2] + y * axes[2, 2]) / (1 + q)
            colatitude, longitude = np.arccos(min(max(vz, -1.0), 1.0)), np.arctan2(vy, vx)
            while first_ring > 0 and rings.colatitude[first_ring - 1] > colatitude - radius:
                first_ring -= 1
            while first_ring < len(rings.pixels) - 1 and rings.colatitude[first_ring] <= colatitude - radius:
                first_ring += 1
            place = colatitude, np.sqrt(vx * vx + vy * vy), longitude
            count = _neighbours(rings, first_ring, place, radius, pixels, weights)
            for band in range(len(out)):
                total = seen = whole = 0.0
                for k in range(count):
                    value = values[band, pixels[k]]
                    total += weights[k] * value if value == value else 0.0
                    seen += weights[k] if value == value else 0.0
                    whole += weights[k]
                out[band, j, i] = total / seen if seen > _NEARLY_ALL * whole else np.nan


@helper
def _neighbours(
    rings: Rings, ring: int, place: tuple[float, float, float], radius: float, pixels: np.ndarray, weights: np.ndarray
) -> int:
    """List the pixels near a (colatitude, its sine, longitude), from one ring on. Returns how many there are."""
    (colatitude, sine, longitude), count, scale = place, 0, 1 / radius**2
    while ring < len(rings.pixels) and rings.colatitude[ring] < colatitude + radius:
        size, left = rings.pixels[ring], 1 - (rings.colatitude[ring] - colatitude) ** 2 * scale
        step, across = 2 * np.pi / size, sine * rings.sine[ring] * scale
        at = (longitude - rings.origin[ring]) / step - rings.first[ring]
        at -= size * np.floor(at / size)
        nearest = int(at + 0.5)
        for pixel in range(nearest - min(_ALONG, (size - 1) // 2), nearest + min(_ALONG, size // 2) + 1):
            turn = ((pixel - at) * step) ** 2
            weight = left - across * turn * (1 - turn * (1 / 12 - turn / 360))  # the chord's square, by its series
            if weight > 0:
                wrapped = pixel + size if pixel < 0 else (pixel - size if pixel >= size else pixel)
                pixels[count], weights[count] = rings.start[ring] + wrapped, (weight * weight) ** 2
                count += 1
        ring += 1
    return count
