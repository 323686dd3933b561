"""Interpolating HEALPix maps onto a stereographic tile."""

from typing import NamedTuple

import numpy as np

from .jit import helper, kernel

_MOST_NEIGHBOURS = 64
_SMALL_ANGLE = 0.04  # radians: up to this, `_turn` is good to 1e-13
_NEARLY_ALL = 0.95  # of its weight: what a pixel needs to have on valid values


class Rings(NamedTuple):
    """The arcs of the rings that a tile needs, from north to south, and where their pixels are in a packed array."""

    colatitude: np.ndarray
    sine: np.ndarray  #: of that
    pixels: np.ndarray  #: pixels in the whole ring
    step: np.ndarray  #: the longitude between them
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
    near_pole = np.sqrt(step_squared) / _SMALL_ANGLE
    colatitude = longitude = last_x = last_y = last_z = last_sine = 0.0
    for j in range(out.shape[1]):
        for i in range(out.shape[2]):
            x, y = corner[0] + i, corner[1] + j
            q = step_squared * (x * x + y * y) / 4
            vx = ((1 - q) * axes[0, 0] + x * axes[1, 0] + y * axes[2, 0]) / (1 + q)
            vy = ((1 - q) * axes[0, 1] + x * axes[1, 1] + y * axes[2, 1]) / (1 + q)
            vz = ((1 - q) * axes[0, 2] + x * axes[1, 2] + y * axes[2, 2]) / (1 + q)
            sine = np.sqrt(vx * vx + vy * vy)
            if i == 0 or sine < near_pole:
                colatitude, longitude = np.arctan2(sine, vz), np.arctan2(vy, vx)
            else:
                colatitude += _turn(last_z, last_sine, vz, sine)
                longitude += _turn(last_x, last_y, vx, vy)
            last_x, last_y, last_z, last_sine = vx, vy, vz, sine
            while first_ring > 0 and rings.colatitude[first_ring - 1] > colatitude - radius:
                first_ring -= 1
            while first_ring < len(rings.pixels) - 1 and rings.colatitude[first_ring] <= colatitude - radius:
                first_ring += 1
            count = _neighbours(rings, first_ring, (colatitude, sine, longitude), radius, pixels, weights)
            for band in range(len(out)):
                out[band, j, i] = _mean(values[band], pixels, weights[:count])


@helper
def _turn(x0: float, y0: float, x1: float, y1: float) -> float:
    """Return the small angle from one vector to another, by the arctangent's series, which is far quicker."""
    t = (x0 * y1 - y0 * x1) / (x0 * x1 + y0 * y1)
    return t * (1 - t * t * (1 / 3 - t * t * (1 / 5 - t * t * (1 / 7))))


@helper
def _mean(values: np.ndarray, pixels: np.ndarray, weights: np.ndarray) -> float:
    total = seen = lost = 0.0
    for k in range(len(weights)):
        value = values[pixels[k]]
        if np.isnan(value):
            lost += weights[k]
        else:
            total, seen = total + weights[k] * value, seen + weights[k]
    return total / seen if seen > _NEARLY_ALL * (seen + lost) else np.nan


@helper
def _neighbours(
    rings: Rings, ring: int, place: tuple[float, float, float], radius: float, pixels: np.ndarray, weights: np.ndarray
) -> int:
    """List the pixels near a (colatitude, its sine, longitude), from one ring on. Returns how many there are.

    Pixels in a ring are over a pixel's size apart, so a radius of up to two such sizes reaches two on either side.
    """
    (colatitude, sine, longitude), count, scale = place, 0, 1 / radius**2
    while ring < len(rings.pixels) and rings.colatitude[ring] < colatitude + radius:
        size, left = rings.pixels[ring], 1 - (rings.colatitude[ring] - colatitude) ** 2 * scale
        step, across = rings.step[ring], sine * rings.sine[ring] * scale
        at = (longitude - rings.origin[ring]) * (size * (0.5 / np.pi)) - rings.first[ring]
        while at < 0:
            at += size
        while at >= size:
            at -= size
        for pixel in range(int(at) - 1, int(at) + 3):
            turn = ((pixel - at) * step) ** 2
            weight = left - across * turn * (
                1 - turn * (1 / 12 - turn * (1 / 360))
            )  # the chord's square, by its series
            wrapped, at_end = (
                pixel + size if pixel < 0 else (pixel - size if pixel >= size else pixel),
                np.uint64(count),
            )
            pixels[at_end], weights[at_end] = rings.start[ring] + wrapped, (weight * weight) ** 2
            count += weight > 0
        ring += 1
    return count
