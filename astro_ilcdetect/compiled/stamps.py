"""Cutting tapered stamps from a block."""

import numpy as np

from .elimination import eliminate
from .jit import kernel


@kernel
def cut_stamps(planes: np.ndarray, corners: np.ndarray, taper: np.ndarray, out: np.ndarray, shares: np.ndarray) -> None:
    """Fill ``out`` with tapered stamps from (x, y) corners on, each less a plane fitted where the taper falls.

    The last of ``planes`` is the mask. ``shares`` gets the mean square of the taper times that.
    """
    (count, height, width), side = planes.shape, len(taper)
    ramp, weights = np.arange(side) - side / 2, np.empty((side, side))
    out[:] = 0.0
    for stamp in range(len(corners)):
        x0, y0 = corners[stamp, 0], corners[stamp, 1]
        top, bottom, left, right = max(-y0, 0), min(height - y0, side), max(-x0, 0), min(width - x0, side)
        gram, moments, shares[stamp] = 1e-12 * np.eye(3), np.zeros((3, count - 1)), 0.0
        for j in range(top, bottom):
            valid, t = planes[count - 1, y0 + j, x0 + left : x0 + right], ramp[left:right]
            flat = sloped = curved = kept = 0.0
            for i in range(len(valid)):
                window = valid[i] * taper[j, left + i]
                weights[j, i] = weight = 1.001 * valid[i] - window  # the 0.001 serves a map with no outskirts
                flat, sloped, curved = flat + weight, sloped + weight * t[i], curved + weight * t[i] * t[i]
                kept += window * window
            shares[stamp] += kept / side**2
            sums = (flat, sloped, flat * ramp[j]), (sloped, curved, sloped * ramp[j])
            for b in range(3):
                gram[0, b], gram[1, b] = gram[0, b] + sums[0][b], gram[1, b] + sums[1][b]
                gram[2, b] += sums[0][b] * ramp[j]
            for p in range(count - 1):
                values, flat, sloped = planes[p, y0 + j, x0 + left : x0 + right], 0.0, 0.0
                for i in range(len(valid)):
                    flat, sloped = flat + weights[j, i] * values[i], sloped + weights[j, i] * values[i] * t[i]
                moments[0, p], moments[1, p] = moments[0, p] + flat, moments[1, p] + sloped
                moments[2, p] += flat * ramp[j]
        eliminate(gram, moments)
        for p in range(count - 1):
            for j in range(top, bottom):
                valid, values = planes[count - 1, y0 + j, x0 + left :], planes[p, y0 + j, x0 + left :]
                level, slope = moments[0, p] + moments[2, p] * ramp[j], moments[1, p]
                line, window, t = out[stamp, p, j, left:right], taper[j, left:], ramp[left:]
                for i in range(len(line)):
                    line[i] = (values[i] - level - slope * t[i]) * valid[i] * window[i]
