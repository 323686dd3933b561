"""Cutting tapered stamps from a block."""

import numpy as np

from ..pieces import Bounds
from .elimination import clear, eliminate
from .jit import helper, kernel

_OUTSKIRTS = (
    1.001  # less the taper, this weights the background. The 0.001 serves a map with no outskirts.
)
_LIFT = 1e-12  # of a Gram matrix's diagonal, for a stamp with no pixels

#: A stamp's (y, x) corner on the block, and its own rows and columns that lie on the block.
Place = tuple[int, int, Bounds]


@helper
def _sum_mask(
    valid: np.ndarray, place: Place, taper: np.ndarray, ramp: np.ndarray, gram: np.ndarray
) -> float:
    """Add up the ``gram`` matrix of 1, x and y under the background's weights. Returns the taper's summed square."""
    y0, x0, (top, bottom, left, right) = place
    squares = 0.0
    for j in range(top, bottom):
        known, window, x, y = valid[y0 + j, x0 + left :], taper[j, left:], ramp[left:], ramp[j]
        plain = by_x = by_xx = 0.0
        for i in range(right - left):
            weight = known[i] * (_OUTSKIRTS - window[i])
            plain += weight
            by_x += weight * x[i]
            by_xx += weight * x[i] * x[i]
            squares += known[i] * window[i] * window[i]
        _add_row(plain, by_x, y, gram[:, 0])
        _add_row(by_x, by_xx, y, gram[:, 1])
        _add_row(plain * y, by_x * y, y, gram[:, 2])
    return squares


@helper
def _sum_pixels(
    image: np.ndarray,
    valid: np.ndarray,
    place: Place,
    taper: np.ndarray,
    ramp: np.ndarray,
    moments: np.ndarray,
) -> None:
    """Add up the ``moments`` of an image by 1, x and y, under the background's weights."""
    y0, x0, (top, bottom, left, right) = place
    for j in range(top, bottom):
        values, known, window, x = (
            image[y0 + j, x0 + left :],
            valid[y0 + j, x0 + left :],
            taper[j, left:],
            ramp[left:],
        )
        plain = by_x = 0.0
        for i in range(right - left):
            weighted = values[i] * known[i] * (_OUTSKIRTS - window[i])
            plain += weighted
            by_x += weighted * x[i]
        _add_row(plain, by_x, ramp[j], moments)


@helper
def _add_row(plain: float, by_x: float, y: float, moments: np.ndarray) -> None:
    moments[0] += plain
    moments[1] += by_x
    moments[2] += plain * y


@helper
def _taper(
    image: np.ndarray,
    valid: np.ndarray,
    place: Place,
    taper: np.ndarray,
    ramp: np.ndarray,
    background: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill in one plane of a stamp, given the ``background``'s factors of 1, x and y."""
    y0, x0, (top, bottom, left, right) = place
    clear(out)
    for j in range(top, bottom):
        values, known, window, x = (
            image[y0 + j, x0 + left :],
            valid[y0 + j, x0 + left :],
            taper[j, left:],
            ramp[left:],
        )
        level, slope, row = background[0] + background[2] * ramp[j], background[1], out[j, left:]
        for i in range(right - left):
            row[i] = (values[i] - level - slope * x[i]) * known[i] * window[i]


@kernel
def cut_stamps(
    planes: np.ndarray, corners: np.ndarray, taper: np.ndarray, out: np.ndarray, shares: np.ndarray
) -> None:
    """Fill ``out`` with tapered stamps from (x, y) corners on, each less a plane fitted where the taper falls.

    The last of ``planes`` is the mask. ``shares`` gets the mean square of the taper times that.
    """
    (count, height, width), side, valid = planes.shape, len(taper), planes[-1]
    ramp, gram, backgrounds = np.empty(side), np.empty((3, 3)), np.empty((3, count - 1))
    for i in range(side):
        ramp[i] = i - side / 2
    for stamp in range(len(corners)):
        x0, y0 = corners[stamp, 0], corners[stamp, 1]
        place = y0, x0, (max(-y0, 0), min(height - y0, side), max(-x0, 0), min(width - x0, side))
        clear(gram)
        clear(backgrounds)
        gram[0, 0] = gram[1, 1] = gram[2, 2] = _LIFT
        shares[stamp] = _sum_mask(valid, place, taper, ramp, gram) / side**2
        for p in range(count - 1):
            _sum_pixels(planes[p], valid, place, taper, ramp, backgrounds[:, p])
        eliminate(gram, backgrounds)
        for p in range(count - 1):
            _taper(planes[p], valid, place, taper, ramp, backgrounds[:, p], out[stamp, p])
