"""The kernels of windows that lack some pixels, and how much that raises their noise.

Each is a sum of a few fixed kernels, in shares that follow from the moments of the valid pixels around its point.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._kernels import symmetric
from .._kernels.channels import count_valid
from .._kernels.correlate import Pair, Terms, correlate, low_rank, separable
from ..pieces import Box, cover, shape_of
from .design import FilterSet, SpatialFilter, powers
from .profiles import sample

#: A kernel that keeps less than this share of its response to a source does not see it.
LEAST_RESPONSE = 0.01
_FEW_POINTS = (
    2500  # what is solved for a mask with no more is kept, since straight edges and corners recur
)


class Moments(NamedTuple):
    """Kernels whose correlations give the fit on the valid pixels: A is the inner shape, W the taper, f the PSF."""

    of_data: Terms  #: A, then W P for each monomial P
    of_mask: Terms  #: W P P and W² P P by lower triangle; A P, A W P and f W P; A f and A²
    ends: np.ndarray  #: of those seven groups


@lru_cache(maxsize=64)
def moments_of(scale: SpatialFilter) -> Moments:
    """Return those of one kernel."""
    exponents = powers(scale.degree)
    products = [exponents[i] + exponents[j] for i in range(len(exponents)) for j in range(i + 1)]

    def times(terms: list[Pair], power: np.ndarray, taper: int) -> list[Pair]:
        def middle(taps: np.ndarray, size: int) -> np.ndarray:
            return taps[(len(taps) - size) // 2 :][:size]

        by_y, by_x = scale.monomial(power, taper)
        return [(y * middle(by_y, len(y)), x * middle(by_x, len(x))) for y, x in terms]

    def split(image: np.ndarray) -> list[Pair]:
        y, x = np.subtract(scale.half, scale.inner_half)
        return low_rank(image[y : len(image) - y, x : image.shape[1] - x], 1e-3)

    psf = sample(scale.psf, scale.half)
    groups = [
        *([[scale.monomial(p, taper)] for p in products] for taper in (1, 2)),
        *([times(scale.inner_terms, p, taper) for p in exponents] for taper in (0, 1)),
        [times(split(psf), p, 1) for p in exponents],
        [split(scale.inner_image * psf)],
        [split(scale.inner_image**2)],
    ]
    return Moments(
        separable(scale.inner_terms, *([scale.monomial(p, 1)] for p in exponents)),
        separable(*(one for group in groups for one in group)),
        np.cumsum([len(group) for group in groups]),
    )


class Rim(NamedTuple):
    """A box of points whose windows may lack pixels, for one scale of one PSF."""

    psf: int
    scale: int
    box: Box
    shares: np.ndarray  #: at each point, of each of the kernels `Moments.of_data`


def find_rims(
    filters: FilterSet, stride: int, valid: np.ndarray, waste: float
) -> tuple[list[Rim], np.ndarray]:
    """Return the rims of a mask, and the kernels' mean gain in noise at each of its points.

    Points are ``stride`` apart, from the filters' reach inside its edge. A rim may hold ``waste`` points that need not
    be in it.
    """
    if np.prod(_points(filters, stride, valid)) > _FEW_POINTS:
        return _solve(filters, stride, valid, waste)
    return _solve_small(filters, stride, valid.shape, valid.tobytes(), round(waste))


@lru_cache(maxsize=64)
def _solve_small(
    filters: FilterSet, stride: int, shape: tuple[int, int], valid: bytes, waste: int
) -> tuple[list[Rim], np.ndarray]:
    return _solve(filters, stride, np.frombuffer(valid, bool).reshape(shape), waste)


def _points(filters: FilterSet, stride: int, valid: np.ndarray) -> tuple[int, int]:
    rows, columns = ((length - 2 * filters.reach - 1) // stride + 1 for length in valid.shape)
    return rows, columns


def _solve(
    filters: FilterSet, stride: int, valid: np.ndarray, waste: float
) -> tuple[list[Rim], np.ndarray]:
    mask, count = valid.astype(float), np.empty(_points(filters, stride, valid))
    everywhere, rims, gains = (slice(0, count.shape[0]), slice(0, count.shape[1])), [], []
    for psf, index in np.ndindex(len(filters.psfs), filters.n_scales):
        scale = filters.scales[psf][index]
        count_valid(mask, scale.half, filters.reach, filters.reach, stride, count)
        whole = count == scale.image.size
        partial = ~whole & (count >= max(len(powers(scale.degree)) + 5, scale.image.size / 12))
        gain = np.where(whole, 1.0, np.inf)
        for box in cover(partial, everywhere, waste):
            corner = filters.reach + box[0].start * stride, filters.reach + box[1].start * stride
            shares, noise = _fit(
                scale, correlate(mask, moments_of(scale).of_mask, corner, shape_of(box), stride)
            )
            gain[box] = np.where(partial[box], noise, gain[box])
            rims.append(Rim(psf, index, box, shares))
        gains.append(gain)
    return rims, np.mean(gains, axis=0)


def _fit(scale: SpatialFilter, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turn maps of the mask's moments into those of the kernels' shares, and of the gain."""
    shape = sums.shape[1:]
    groups = np.split(sums.reshape(len(sums), -1), moments_of(scale).ends[:-1])
    gram, gram_squared, share, inner_tapered, psf_tapered, (overlap,), (power,) = groups
    symmetric.factor(gram, len(share))
    symmetric.solve(gram, share)
    with np.errstate(all="ignore"):
        response = overlap - np.sum(share * psf_tapered, axis=0)
        power = (
            power
            + symmetric.quadratic(gram_squared, share)
            - 2 * np.sum(share * inner_tapered, axis=0)
        )
        gain = np.sqrt(power) / (response * scale.norm)
        # The moments are approximate, so a response that they cannot resolve counts as none.
        sound = (gain > 0.5) & (gain < 1e3) & (response > LEAST_RESPONSE * scale.response)
        shares = np.where(sound, np.vstack([np.ones_like(response), -share]) / response, 0.0)
    return shares.reshape(-1, *shape), np.where(sound, gain, np.inf).reshape(shape)
