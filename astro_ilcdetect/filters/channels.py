"""Applying a design's kernels to a tile, on whichever of its pixels are valid."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from . import lanes
from .correlate import Terms, correlate, low_rank, separable
from .design import Design, Scale, powers
from .jit import kernel, spans
from .lattice import Box, Lattice
from .profiles import sample

#: A point is left out where missing pixels raise its noise by more than this.
MOST_NOISE_GAIN = 4.0
_PIECE = 256  # pixels; rims are followed in pieces this wide, so that little else takes the slower path


class _Moments(NamedTuple):
    """Kernels whose correlations with the mask, and with the data, give the fit on the valid pixels."""

    inner: Terms  # A
    tapered: list[Terms]  # W P
    gram: list[Terms]  # W P P, by lower triangle
    gram_squared: list[Terms]  # W² P P
    inner_plain: list[Terms]  # A P
    inner_tapered: list[Terms]  # A W P
    psf_tapered: list[Terms]  # f W P
    inner_psf: Terms  # A f
    inner_squared: Terms  # A²


@lru_cache(maxsize=64)
def _moments(scale: Scale) -> _Moments:
    exponents = powers(scale.degree)
    products = [exponents[i] + exponents[j] for i in range(len(exponents)) for j in range(i + 1)]
    psf = sample(scale.psf, scale.half)

    def times(terms: list[tuple[np.ndarray, np.ndarray]], power: np.ndarray, taper: int) -> Terms:
        def middle(taps: np.ndarray, size: int) -> np.ndarray:
            return taps[(len(taps) - size) // 2 :][:size]

        by_y, by_x = scale.monomial(power, taper)
        return separable((y * middle(by_y, len(y)), x * middle(by_x, len(x))) for y, x in terms)

    def split(image: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        y, x = np.subtract(scale.half, scale.inner_half)
        return low_rank(image[y : len(image) - y, x : image.shape[1] - x], 1e-4)

    return _Moments(
        separable(scale.inner_terms),
        [separable([scale.monomial(p, 1)]) for p in exponents],
        [separable([scale.monomial(p, 1)]) for p in products],
        [separable([scale.monomial(p, 2)]) for p in products],
        [times(scale.inner_terms, p, 0) for p in exponents],
        [times(scale.inner_terms, p, 1) for p in exponents],
        [times(split(psf), p, 1) for p in exponents],
        separable(split(scale.inner_image * psf)),
        separable(split(scale.inner_image**2)),
    )


class _Rim(NamedTuple):
    """A box of points whose windows may lack pixels, and the kernel at each."""

    box: Box  # within the tile
    shares: np.ndarray  # of the inner shape, then of each tapered monomial


@kernel
def count_valid(valid: np.ndarray, half: tuple[int, int], y0: int, x0: int, stride: int, out: np.ndarray) -> None:
    """Count the valid pixels in the window around each point. Sums of ones are exact, so these may run."""
    ny, nx = out.shape
    width = (nx - 1) * stride + 2 * half[1] + 1
    columns, running = np.zeros(width), np.zeros(width + 1)
    top = bottom = y0 - half[0]
    left = x0 - half[1]
    for y in range(ny):
        centre = y0 + y * stride
        while bottom <= centre + half[0]:
            line = valid[bottom, left : left + width]
            for x in range(width):
                columns[x] += line[x]
            bottom += 1
        while top < centre - half[0]:
            line = valid[top, left : left + width]
            for x in range(width):
                columns[x] -= line[x]
            top += 1
        for x in range(width):
            running[x + 1] = running[x] + columns[x]
        for x in range(nx):
            out[y, x] = running[x * stride + 2 * half[1] + 1] - running[x * stride]


class Tile:
    """One box of a lattice, ready to be filtered as often as the data change.

    Attributes
    ----------
    gain : numpy.ndarray
        How much missing pixels raise white noise at each point; infinite where too few are left.
    """

    def __init__(self, design: Design, lattice: Lattice, box: Box, valid: np.ndarray) -> None:
        self.design, self.lattice, self.box = design, lattice, box
        self.shape = (box[0].stop - box[0].start, box[1].stop - box[1].start)
        self.gain = np.zeros(self.shape)
        self._rims: dict[Scale, list[_Rim]] = {}
        scales = [scale for scales in design.scales for scale in scales]
        for scale in scales:
            self.gain += self._prepare(scale, valid) / len(scales)
        self.gain[~(self.gain < MOST_NOISE_GAIN)] = np.inf
        usable = ndimage.find_objects(np.isfinite(self.gain).view(np.int8))
        self._usable = usable[0] if usable else None

    def _correlate(self, plane: np.ndarray, terms: Terms, box: Box) -> np.ndarray:
        (y, x), (y0, x0), stride = box, self.lattice.pixel(self.box), self.lattice.stride
        corner = y0 + y.start * stride, x0 + x.start * stride
        return correlate(plane, terms, corner, (y.stop - y.start, x.stop - x.start), stride)

    def _prepare(self, scale: Scale, valid: np.ndarray) -> np.ndarray:
        count = np.empty(self.shape)
        count_valid(valid, scale.half, *self.lattice.pixel(self.box), self.lattice.stride, count)
        whole = count == scale.image.size
        partial = ~whole & (count >= max(len(powers(scale.degree)) + 5, scale.image.size / 50))
        gain = np.where(whole, 1.0, np.inf)
        self._rims[scale] = []
        for piece in spans(self.shape[1], _PIECE // self.lattice.stride + 1) if partial.any() else ():
            for y, x in ndimage.find_objects(ndimage.label(partial[:, piece])[0]):
                box = y, slice(x.start + piece.start, x.stop + piece.start)
                shares, noise = self._fit_rim(scale, valid, box)
                gain[box] = np.where(partial[box], noise, gain[box])
                self._rims[scale].append(_Rim(box, shares))
        return gain

    def _fit_rim(self, scale: Scale, valid: np.ndarray, box: Box) -> tuple[np.ndarray, np.ndarray]:
        def of_mask(kernels: list[Terms]) -> np.ndarray:
            return np.array([self._correlate(valid, terms, box).ravel() for terms in kernels])

        moments, shape = _moments(scale), (box[0].stop - box[0].start, box[1].stop - box[1].start)
        gram, share = of_mask(moments.gram), of_mask(moments.inner_plain)
        lanes.factor(gram, len(share))
        lanes.solve(gram, share)
        overlap, power = of_mask([moments.inner_psf, moments.inner_squared])
        with np.errstate(all="ignore"):
            response = overlap - np.sum(share * of_mask(moments.psf_tapered), axis=0)
            power += lanes.quadratic(of_mask(moments.gram_squared), share)
            power -= 2 * np.sum(share * of_mask(moments.inner_tapered), axis=0)
            gain = np.sqrt(power / np.sum(scale.image**2)) / response
            # The moments are approximate, so a response that they cannot resolve counts as none.
            sound = (gain > 0.5) & (gain < 1e3) & (response > 3e-3 * np.sum(scale.inner_image**2) ** 0.5)
            shares = np.where(sound, np.vstack([np.ones_like(response), -share]) / response, 0.0)
        return shares.reshape(-1, *shape), np.where(sound, gain, np.inf).reshape(shape)

    def filter(self, planes: np.ndarray, out: np.ndarray) -> None:
        """Fill ``out`` (channel, y, x) from planes that are zero at their invalid pixels."""
        if self._usable is None:
            out[:] = 0.0
            return
        for plane, psf in enumerate(self.design.psf_of):
            for index, scale in enumerate(self.design.scales[psf]):
                channel = out[plane * self.design.n_scales + index]
                channel[self._usable] = self._correlate(planes[plane], scale.terms, self._usable)
                for rim in self._rims[scale]:
                    kernels = _moments(scale).inner, *_moments(scale).tapered
                    sums = [self._correlate(planes[plane], terms, rim.box) for terms in kernels]
                    channel[rim.box] = np.einsum("pyx,pyx->yx", rim.shares, sums)
        out[:, np.isinf(self.gain)] = 0.0
