"""How smooth a filtered map is, which sets both its number of noise peaks and the error of a position."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from .._kernels.noise_sums import lag_sums
from ..filtering.design import SpatialFilter, powers
from ..filtering.lattice import smooth
from ..filtering.profiles import sigmas
from .errors import ErrorMaps
from .noise import LONG

_PRIOR_POINTS = 20  # of matched-filtered white noise, which settle places with no noise to measure
_LEAST_CORRELATION = 0.1  # between neighbouring points; less cannot be told from none
_MOST_ELONGATION = (
    0.95  # the correlation of the two gradients, which keeps their covariance invertible
)


class Roughness(NamedTuple):
    """Values for each cell."""

    gradient: np.ndarray  #: the (xx, xy, yy) covariance of the gradient that locates a peak
    density: np.ndarray  #: noise peaks for each pixel


def gradient_covariance(plane: np.ndarray, error: ErrorMaps, sigma: float) -> np.ndarray:
    """Return the (xx, xy, yy) covariance, in each cell, of the gradient of a map over its error."""
    lattice, sums = error.lattice, np.empty((6, *error.lattice.cells))
    lag_sums(plane, error.patterns[0], error.levels[0], sums)
    *differences, main, anti = smooth(sums, LONG)
    powers = main + anti, main + anti, main, anti
    squared_steps = lattice.stride**2 * np.array([1, 1, 2, 2])  # along x, y and both diagonals
    if_white = 1 - np.exp(-squared_steps / (4 * sigma**2))
    curvatures = []
    for difference, power, prior in zip(differences, powers, if_white, strict=True):
        lost = (difference + _PRIOR_POINTS * prior) / (power + _PRIOR_POINTS)
        curvatures.append(-2 * np.log1p(-np.minimum(lost, 1 - _LEAST_CORRELATION)))
    xx, yy, rising, falling = curvatures
    limit = _MOST_ELONGATION * np.sqrt(xx * yy)
    xy = np.clip((rising - falling) / 4, -limit, limit)
    return np.array([xx, xy, yy]) / lattice.stride**2


def peak_density(gradient: np.ndarray) -> np.ndarray:
    """Return the maxima, for each pixel, of a Gaussian map with this `gradient_covariance`."""
    xx, xy, yy = gradient
    return np.sqrt(xx * yy - xy**2) / (2 * np.pi * np.sqrt(3))


def window_factors(
    scale: SpatialFilter, stride: int, gradient: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return what turns a sliding window's gradient covariance and peak density into those of a fixed window's fit."""
    seen, for_gradient, for_density = _window_table(scale, stride)
    mean, rising = (gradient[0] + gradient[2]) / 2, np.maximum.accumulate(seen)
    return np.interp(mean, rising, for_gradient), np.interp(mean, rising, for_density)


@lru_cache(maxsize=32)
def _window_table(scale: SpatialFilter, stride: int) -> np.ndarray:
    """Relate a sliding window's roughness, as differences on a lattice show it, to that of a fit in a fixed window.

    Returns, for noise from smooth to white: the first, then the factors that give the variance of the fit's
    gradient kernels, and the density of its peaks. All are means over x and y.
    """
    size = fft.next_fast_len(4 * max(scale.half) + 2)
    y, x = np.mgrid[-scale.half[0] : scale.half[0] + 1, -scale.half[1] : scale.half[1] + 1].astype(
        float
    )
    monomials = np.array([(y**j * x**i).ravel() for j, i in powers(scale.degree)]).T
    whole, waves = (
        fft.fft2(scale.image, (size, size)),
        np.meshgrid(*[2 * np.pi * fft.fftfreq(size)] * 2),
    )
    rows = []
    for dx, dy, wave in ((1e-3, 0, waves[0]), (0, 1e-3, waves[1])):
        slope = (scale.psf(x + dx, y + dy) - scale.psf(x - dx, y - dy)).ravel() / (
            2e-3 * scale.response
        )
        gradient = fft.fft2(
            (slope - monomials @ np.linalg.lstsq(monomials, slope)[0]).reshape(x.shape),
            (size, size),
        )
        for width in np.array([2.0, 1.0, 0.7, 0.4, 0.2, 0.0]) * sigmas(scale.psf)[0]:
            power = np.exp(-(waves[0] ** 2 + waves[1] ** 2) * width**2)
            power /= np.sum(power * np.abs(whole) ** 2)
            lagged = (
                -2
                * np.log(max(np.sum(power * np.abs(whole) ** 2 * np.cos(wave * stride)), 0.1))
                / stride**2
            )
            variance = np.sum(power * np.abs(gradient) ** 2)
            curvature = np.sum(power * (1j * wave * whole * gradient.conj()).real)
            rows.append([lagged, variance / lagged, curvature**2 / variance / lagged])
    return np.reshape(rows, (2, -1, 3)).mean(axis=0).T
