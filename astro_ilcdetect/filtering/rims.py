"""Applying a set of filters to a tile, on whichever of its pixels are valid."""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ..compiled import symmetric
from ..compiled.channels import count_valid
from ..compiled.correlate import Pair, Terms, correlate, correlate_into, low_rank, separable
from ..pieces import Box, cover, shape_of, without_repeats
from .design import FilterSet, SpatialFilter, powers
from .lattice import Lattice
from .profiles import sample

#: A point is left out where missing pixels raise its noise by more than this.
MOST_NOISE_GAIN = 4.0
#: A kernel that keeps less than this share of its response to a source does not see it.
LEAST_RESPONSE = 0.01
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

    def within(self, boxes: np.ndarray) -> "_Rim | None":
        """Return the least part of it that holds all that is in some (top, left, bottom, right) boxes."""
        (y, x), corner = self.box, [self.box[0].start, self.box[1].start] * 2
        boxes = np.minimum(np.maximum(boxes, corner), [y.stop, x.stop] * 2)
        boxes = boxes[areas_of(boxes) > 0] - corner
        if not len(boxes):
            return None
        (top, left), (bottom, right) = boxes[:, :2].min(axis=0), boxes[:, 2:].max(axis=0)
        part = slice(top, bottom), slice(left, right)
        return self._replace(box=_shifted(part, (y.start, x.start)), shares=self.shares[:, *part])


class LatticeTile:
    """One box of a lattice, ready to be filtered as often as the data change.

    Attributes
    ----------
    gain : numpy.ndarray
        How much missing pixels raise white noise at each point, up to `MOST_NOISE_GAIN`.
    usable : numpy.ndarray
        Where it is less than that.
    any_usable : bool
        Whether it is anywhere.
    rims : list
        The boxes that take the slower path.
    """

    def __init__(self, filters: FilterSet, lattice: Lattice, box: Box, valid: np.ndarray) -> None:
        self.filters, self.lattice, self.box, self.shape = filters, lattice, box, shape_of(box)
        self.rims: list[_Rim] = []
        (y, x), reach = lattice.pixel(box), filters.reach
        ny, nx = (lattice.stride * (length - 1) + 1 for length in self.shape)
        seen = valid[y - reach : y + ny + reach, x - reach : x + nx + reach]
        gain = np.ones((1, 1)) if seen.min() > 0 else self._prepare(seen)
        self.gain = np.broadcast_to(np.minimum(gain, MOST_NOISE_GAIN), self.shape)
        self.usable = np.broadcast_to(gain < MOST_NOISE_GAIN, self.shape)
        self._all_usable, self.any_usable = gain.max() < MOST_NOISE_GAIN, gain.min() < MOST_NOISE_GAIN

    def _corner(self, box: Box) -> tuple[int, int]:
        (y, x), stride = self.lattice.pixel(self.box), self.lattice.stride
        return y + box[0].start * stride, x + box[1].start * stride

    def _prepare(self, valid: np.ndarray) -> np.ndarray:
        """Find the rims, given the valid pixels within reach, and return the kernels' mean gain.

        Along a straight edge, each row or column of points has the same windows as the last. So all is solved on a
        mask without those repeats.
        """
        filters, stride = self.filters, self.lattice.stride
        valid, rows, columns = without_repeats(valid > 0, stride, filters.reach)
        valid, count = valid.astype(float), np.empty((rows[-1] + 1, columns[-1] + 1))
        everywhere, gains = (slice(0, count.shape[0]), slice(0, count.shape[1])), []
        waste = _WASTE / stride**2 * count.size / np.prod(self.shape)
        for psf, index in np.ndindex(len(filters.psfs), filters.n_scales):
            scale = filters.scales[psf][index]
            count_valid(valid, scale.half, filters.reach, filters.reach, stride, count)
            whole = count == scale.image.size
            partial = ~whole & (count >= max(len(powers(scale.degree)) + 5, scale.image.size / 12))
            gain = np.where(whole, 1.0, np.inf)
            for box in cover(partial, everywhere, waste):
                shares, noise = self._fit_rim(scale, valid, box)
                gain[box] = np.where(partial[box], noise, gain[box])
                y, x = (
                    slice(*np.searchsorted(at, [p.start, p.stop])) for at, p in zip((rows, columns), box, strict=True)
                )
                shares = shares.take(rows[y] - box[0].start, axis=1).take(columns[x] - box[1].start, axis=2)
                self.rims.append(_Rim(psf, index, (y, x), shares))
            gains.append(gain)
        return np.mean(gains, axis=0).take(columns, axis=1).take(rows, axis=0)

    def _fit_rim(self, scale: SpatialFilter, valid: np.ndarray, box: Box) -> tuple[np.ndarray, np.ndarray]:
        moments, shape, stride = _moments(scale), shape_of(box), self.lattice.stride
        corner = self.filters.reach + box[0].start * stride, self.filters.reach + box[1].start * stride
        sums = correlate(valid, moments.of_mask, corner, shape, stride)
        groups = np.split(sums.reshape(len(sums), -1), moments.ends[:-1])
        gram, gram_squared, share, inner_tapered, psf_tapered, (overlap,), (power,) = groups
        symmetric.factor(gram, len(share))
        symmetric.solve(gram, share)
        with np.errstate(all="ignore"):
            response = overlap - np.sum(share * psf_tapered, axis=0)
            power = power + symmetric.quadratic(gram_squared, share) - 2 * np.sum(share * inner_tapered, axis=0)
            gain = np.sqrt(power) / (response * scale.norm)
            # The moments are approximate, so a response that they cannot resolve counts as none.
            sound = (gain > 0.5) & (gain < 1e3) & (response > LEAST_RESPONSE * scale.response)
            shares = np.where(sound, np.vstack([np.ones_like(response), -share]) / response, 0.0)
        return shares.reshape(-1, *shape), np.where(sound, gain, np.inf).reshape(shape)

    def filter(self, planes: np.ndarray, out: np.ndarray, origin: tuple[int, int] = (0, 0)) -> None:
        """Write the channels into ``out``, which is zero so far, from ``origin`` on. The last plane is the mask."""
        if self.any_usable:
            self._filter_whole(planes, (slice(0, self.shape[0]), slice(0, self.shape[1])), out, origin)
            for rim in self.rims:
                self._filter_rim(planes, rim, out, origin)
            self._blank(out, origin)

    def refilter(self, planes: np.ndarray, out: np.ndarray, anew: np.ndarray, changed: np.ndarray) -> None:
        """Update the lattice's channels: all in the boxes ``anew``, and the rims that meet the boxes ``changed``.

        Boxes are (top, left, bottom, right) on the lattice, ends included.
        """
        origin = self.box[0].start, self.box[1].start
        boxes = self.clipped(anew)
        for top, left, bottom, right in boxes[areas_of(boxes) > 0].tolist():
            self._filter_whole(planes, (slice(top, bottom), slice(left, right)), out, origin)
        boxes = self.clipped(changed) if self.rims else boxes
        for rim in self.rims:
            if (part := rim.within(boxes)) is not None:
                self._filter_rim(planes, part, out, origin)
        self._blank(out, origin)

    def clipped(self, boxes: np.ndarray) -> np.ndarray:
        """Turn boxes on the lattice, ends included, into their parts on the tile, ends excluded."""
        top, left = self.box[0].start, self.box[1].start
        return np.clip(boxes - [top, left, top - 1, left - 1], 0, self.shape * 2)

    def _filter_whole(self, planes: np.ndarray, box: Box, out: np.ndarray, origin: tuple[int, int]) -> None:
        """Filter a box as if no window lacked a pixel."""
        filters, corner, target = self.filters, self._corner(box), _shifted(box, origin)
        for plane, psf in enumerate(filters.psf_of):
            channels = out[plane * filters.n_scales : (plane + 1) * filters.n_scales]
            correlate_into(planes[plane], filters.terms[psf], corner, self.lattice.stride, channels, target)

    def _filter_rim(self, planes: np.ndarray, rim: _Rim, out: np.ndarray, origin: tuple[int, int]) -> None:
        filters, corner, target = self.filters, self._corner(rim.box), _shifted(rim.box, origin)
        terms = _moments(filters.scales[rim.psf][rim.scale]).of_data
        for plane in np.flatnonzero(filters.psf_of == rim.psf):
            sums = correlate(planes[plane], terms, corner, shape_of(rim.box), self.lattice.stride, out.dtype)
            out[plane * filters.n_scales + rim.scale, *target] = np.einsum("kyx,kyx->yx", rim.shares, sums)

    def _blank(self, out: np.ndarray, origin: tuple[int, int]) -> None:
        """Zero the points that are not usable."""
        if not self._all_usable:
            for box in self._unusable:
                out[:, *_shifted(box, origin)] *= self.usable[box]

    @cached_property
    def _unusable(self) -> list[Box]:
        return cover(~self.usable, (slice(0, self.shape[0]), slice(0, self.shape[1])), _WASTE)


def areas_of(boxes: np.ndarray) -> np.ndarray:
    """Return the areas of (top, left, bottom, right) boxes, ends excluded."""
    return (boxes[:, 2] - boxes[:, 0]) * (boxes[:, 3] - boxes[:, 1])


def _shifted(box: Box, by: tuple[int, int]) -> Box:
    return slice(box[0].start + by[0], box[0].stop + by[0]), slice(box[1].start + by[1], box[1].stop + by[1])
