"""Resampling HEALPix maps onto a stereographic tile."""

from typing import NamedTuple

import numpy as np

from .compiling import inner, kernel

#: This many pixels of each ring enter the mean at a position. They span a radius of at least two
#: pixel sizes.
ALONG = 4
_SMALL_ANGLE = 0.04  # radians: up to this, `_turn` is good to 1e-13


class Rings(NamedTuple):
    """The arcs of the HEALPix rings that a tile needs, and their places in a packed array.

    The arcs run from north to south, and each begins at least two pixels early. An arc that goes
    right round the sphere repeats its first `ALONG` pixels.
    """

    colatitude: np.ndarray
    sine: np.ndarray  #: of that
    pixels: np.ndarray  #: in the whole ring
    origin: np.ndarray  #: the longitude of its arc's second pixel
    start: np.ndarray  #: where its arc begins in the packed array


@inner
def _turn(x0: float, y0: float, x1: float, y1: float) -> float:
    """Return the small angle from one vector to another.

    The arctangent's series is used because it is far quicker than the function.
    """
    t = (x0 * y1 - y0 * x1) / (x0 * x1 + y0 * y1)
    return t * (1 - t * t * (1 / 3 - t * t * (1 / 5 - t * t * (1 / 7))))


@inner
def _follow_row(axes: np.ndarray, x: float, y: float, out: np.ndarray) -> None:
    """Compute the sky coordinates along one row of a tile, starting at the offset (x, y).

    ``out`` is (pixel, 3), and receives the colatitude, its sine and the longitude.
    """
    step_squared = axes[1, 0] ** 2 + axes[1, 1] ** 2 + axes[1, 2] ** 2
    near_pole = np.sqrt(step_squared) / _SMALL_ANGLE
    colatitude = longitude = last_x = last_y = last_z = last_sine = 0.0
    for i in range(len(out)):
        q = step_squared * ((x + i) ** 2 + y * y) / 4
        length = 1 / (1 + q)
        vx = length * ((1 - q) * axes[0, 0] + (x + i) * axes[1, 0] + y * axes[2, 0])
        vy = length * ((1 - q) * axes[0, 1] + (x + i) * axes[1, 1] + y * axes[2, 1])
        vz = length * ((1 - q) * axes[0, 2] + (x + i) * axes[1, 2] + y * axes[2, 2])
        sine = np.sqrt(vx * vx + vy * vy)
        if i == 0 or sine < near_pole:
            colatitude, longitude = np.arctan2(sine, vz), np.arctan2(vy, vx)
        else:
            colatitude += _turn(last_z, last_sine, vz, sine)
            longitude += _turn(last_x, last_y, vx, vy)
        out[i, 0], out[i, 1], out[i, 2] = colatitude, sine, longitude
        last_x, last_y, last_z, last_sine = vx, vy, vz, sine


@kernel
def resample(
    values: np.ndarray,
    rings: Rings,
    radius: float,
    axes: np.ndarray,
    corner: tuple[float, float],
    out: np.ndarray,
) -> None:
    """Fill each pixel of ``out`` (map, y, x) with a weighted mean of the packed maps.

    The weight is (1 - r² / radius²)⁴. ``axes`` holds the vector of the tile's centre, and the
    vectors of one pixel's step there along x and y. ``corner`` is the first pixel's offset (x, y)
    from the centre.
    """
    places = np.empty((out.shape[2], 3))
    sums = np.empty(len(out))
    first_ring = 0
    last_ring = len(rings.pixels) - 1
    for j in range(out.shape[1]):
        _follow_row(axes, corner[0], corner[1] + j, places)
        for i in range(out.shape[2]):
            colatitude, sine, longitude = places[i, 0], places[i, 1], places[i, 2]
            while first_ring > 0 and rings.colatitude[first_ring - 1] > colatitude - radius:
                first_ring -= 1
            while first_ring < last_ring and rings.colatitude[first_ring] <= colatitude - radius:
                first_ring += 1

            sums[:] = 0
            total_weight = 0.0
            for ring in range(first_ring, last_ring + 1):
                left = 1 - ((rings.colatitude[ring] - colatitude) / radius) ** 2
                if left <= 0:
                    break
                turns = (longitude - rings.origin[ring]) / (2 * np.pi)
                at = (turns - np.floor(turns)) * rings.pixels[ring]
                before = min(int(at), rings.pixels[ring] - 1)
                step = 2 * np.pi / rings.pixels[ring]
                for k in range(ALONG):
                    angle2 = ((before + k - 1 - at) * step) ** 2
                    chord2 = angle2 * (1 - angle2 * (1 / 12 - angle2 / 360))  # the cosine's series
                    weight = max(left - sine * rings.sine[ring] * chord2 / radius**2, 0.0) ** 4
                    total_weight += weight
                    for band in range(len(out)):
                        sums[band] += weight * values[band, rings.start[ring] + before + k]
            for band in range(len(out)):
                out[band, j, i] = sums[band] / total_weight
