"""Applying a set of filters to a tile, on whichever of its pixels are valid."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..compiled import symmetric
from ..compiled.channels import count_valid, filter_planes
from ..compiled.correlate import Pair, Terms, correlate, low_rank, separable
from ..pieces import Box, cover
from .design import FilterSet, SpatialFilter, powers
from .lattice import Lattice
from .profiles import sample

#: A point is left out where missing pixels raise its noise by more than this.
MOST_NOISE_GAIN = 4.0
_WASTE = 4000  # pixels: the slower path on so many costs about what another box does


class _Moments(NamedTuple):
    """Kernels whose correlations give the fit on the valid pixels: A is the inner shape, W the taper, f the PSF."""

    of_data: Terms  #: A, then W P for each monomial P
    of_mask: Terms  #: W P P and W² P P by lower triangle; A P, A W P and f W P; A f and A²
    ends: np.ndarray  #: of those seven groups


@lru_cache(maxsize=64)
def _moments(scale: SpatialFilter) -> _Moments:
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
    return _Moments(
        separable(scale.inner_terms, *([scale.monomial(p, 1)] for p in exponents)),
        separable(*(one for group in groups for one in group)),
        np.cumsum([len(group) for group in groups]),
    )


class _Rim(NamedTuple):
    """A box of points whose windows may lack pixels, for one scale of one PSF."""

    psf: int
    scale: int
    box: Box  #: within the tile
    shares: np.ndarray  #: at each point, of each of the kernels `_Moments.of_data`


class LatticeTile:
    """One box of a lattice, ready to be filtered as often as the data change.

    Attributes
    ----------
    gain : numpy.ndarray
        How much missing pixels raise white noise at each point; infinite where too few are left.
    rims : list
        The boxes that take the slower path.
    """

    def __init__(self, filters: FilterSet, lattice: Lattice, box: Box, valid: np.ndarray) -> None:
        self.filters, self.lattice, self.box = filters, lattice, box
        self.shape = (box[0].stop - box[0].start, box[1].stop - box[1].start)
        self.rims: list[_Rim] = []
        (y, x), reach = lattice.pixel(box), filters.reach
        ny, nx = (lattice.stride * (length - 1) + 1 for length in self.shape)
        if valid[y - reach : y + ny + reach, x - reach : x + nx + reach].min() > 0:
            self.gain, self._usable = np.ones(self.shape), [(slice(0, self.shape[0]), slice(0, self.shape[1]))]
            return
        gains = [self._prepare(psf, scale, valid) for psf, scale in np.ndindex(len(filters.psfs), filters.n_scales)]
        self.gain = sum(gains[1:], gains[0]) / len(gains)
        self.gain[self.gain >= MOST_NOISE_GAIN] = np.inf
        self._usable = ndimage.find_objects(np.isfinite(self.gain).view(np.int8))

    def _corner(self, box: Box) -> tuple[int, int]:
        (y, x), stride = self.lattice.pixel(self.box), self.lattice.stride
        return y + box[0].start * stride, x + box[1].start * stride

    def _prepare(self, psf: int, index: int, valid: np.ndarray) -> np.ndarray:
        scale, count = self.filters.scales[psf][index], np.empty(self.shape)
        count_valid(valid, scale.half, *self.lattice.pixel(self.box), self.lattice.stride, count)
        if count.min() == scale.image.size:
            return np.ones(self.shape)
        whole = count == scale.image.size
        partial = ~whole & (count >= max(len(powers(scale.degree)) + 5, scale.image.size / 12))
        gain = np.where(whole, 1.0, np.inf)
        for box in cover(partial, (slice(0, self.shape[0]), slice(0, self.shape[1])), _WASTE / self.lattice.stride**2):
            shares, noise = self._fit_rim(scale, valid, box)
            gain[box] = np.where(partial[box], noise, gain[box])
            self.rims.append(_Rim(psf, index, box, shares))
        return gain

    def _fit_rim(self, scale: SpatialFilter, valid: np.ndarray, box: Box) -> tuple[np.ndarray, np.ndarray]:
        moments, shape = _moments(scale), (box[0].stop - box[0].start, box[1].stop - box[1].start)
        sums = correlate(valid, moments.of_mask, self._corner(box), shape, self.lattice.stride)
        groups = np.split(sums.reshape(len(sums), -1), moments.ends[:-1])
        gram, gram_squared, share, inner_tapered, psf_tapered, (overlap,), (power,) = groups
        symmetric.factor(gram, len(share))
        symmetric.solve(gram, share)
        with np.errstate(all="ignore"):
            response = overlap - np.sum(share * psf_tapered, axis=0)
            power = power + symmetric.quadratic(gram_squared, share) - 2 * np.sum(share * inner_tapered, axis=0)
            gain = np.sqrt(power) / (response * scale.norm)
            # The moments are approximate, so a response that they cannot resolve counts as none.
            sound = (gain > 0.5) & (gain < 1e3) & (response > 0.01 * scale.response)
            shares = np.where(sound, np.vstack([np.ones_like(response), -share]) / response, 0.0)
        return shares.reshape(-1, *shape), np.where(sound, gain, np.inf).reshape(shape)

    def _filter(self, planes: np.ndarray, rim: _Rim, terms: Terms, out: np.ndarray, origin: tuple[int, int]) -> None:
        chosen, gain = np.flatnonzero(self.filters.psf_of == rim.psf), np.ascontiguousarray(self.gain[rim.box])
        at = rim.scale, origin[0] + rim.box[0].start, origin[1] + rim.box[1].start
        filter_planes(planes, chosen, terms, self._corner(rim.box), self.lattice.stride, rim.shares, gain, out, at)

    def filter(self, planes: np.ndarray, out: np.ndarray, origin: tuple[int, int] = (0, 0)) -> None:
        """Write the channels into ``out``, which is zero so far, from ``origin`` on. The last plane is the mask."""
        for box in self._usable:
            self._filter_whole(planes, box, out, origin)
        for rim in self.rims if self._usable else ():
            self._filter(planes, rim, _moments(self.filters.scales[rim.psf][rim.scale]).of_data, out, origin)

    def refilter(self, planes: np.ndarray, out: np.ndarray, anew: np.ndarray, changed: np.ndarray) -> None:
        """Update the lattice's channels: all in the boxes ``anew``, and the rims that meet the boxes ``changed``.

        Boxes are (top, left, bottom, right) on the lattice, ends included.
        """
        origin = self.box[0].start, self.box[1].start
        boxes = np.clip(anew - np.tile(origin, 2) + [0, 0, 1, 1], 0, np.tile(self.shape, 2))
        areas = np.prod(boxes[:, 2:] - boxes[:, :2], axis=1)
        if areas.sum() > np.prod(self.shape) / 2:
            self.filter(planes, out, origin)
            return
        for top, left, bottom, right in boxes[areas > 0].tolist():
            self._filter_whole(planes, (slice(top, bottom), slice(left, right)), out, origin)
        top, left, bottom, right = (changed - np.tile(origin, 2)).T
        for rim in self.rims if self._usable else ():
            y, x = rim.box
            if np.any((top < y.stop) & (bottom >= y.start) & (left < x.stop) & (right >= x.start)):
                self._filter(planes, rim, _moments(self.filters.scales[rim.psf][rim.scale]).of_data, out, origin)

    def _filter_whole(self, planes: np.ndarray, box: Box, out: np.ndarray, origin: tuple[int, int]) -> None:
        """Filter a box as if no window lacked a pixel."""
        for psf, terms in enumerate(self.filters.terms):
            self._filter(planes, _Rim(psf, 0, box, np.empty((0, 0, 0))), terms, out, origin)
