"""The spatial kernels of a finder.

Every kernel here estimates a point source's peak in one band, and ignores a polynomial background. It is an
*inner* shape, less the part of it that a polynomial fit, weighted by a *taper*, explains. The paper's k has the
PSF inside and a flat taper. A Gaussian taper gives the adaptive finder's differences of Gaussians. Written this
way, both stay exact on whichever pixels are valid.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from .._kernels.correlate import Pair, Terms, bell, low_rank, separable
from .._kernels.fit_kernels import MONOMIALS, FilterArrays
from .._kernels.profiles import Profiles
from ..physics.beams import GaussianBeam
from .profiles import Shape, sample, sigmas, tabulate

# The search only has to find peaks and their noise; sources are then measured with the exact kernel.
_SEARCH_ACCURACY = 3e-3


def powers(degree: int) -> np.ndarray:
    """Return the (y, x) exponents of every monomial up to a total degree."""
    return np.array([(j, i) for j in range(degree + 1) for i in range(degree + 1 - j)])


def _embed(image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.pad(
        image,
        [((outer - inner) // 2,) * 2 for outer, inner in zip(shape, image.shape, strict=True)],
    )


@dataclass(frozen=True, eq=False)
class SpatialFilter:
    """One kernel, for the bands that share one PSF."""

    psf: Shape
    inner: Shape
    inner_half: tuple[int, int]
    taper: tuple[np.ndarray, np.ndarray]  #: along y and x
    degree: int

    @property
    def half(self) -> tuple[int, int]:
        """The kernel's (y, x) half-sizes."""
        return len(self.taper[0]) // 2, len(self.taper[1]) // 2

    def monomial(self, power: np.ndarray, times_taper: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the y and x taps of a monomial times a power of the taper."""
        y, x = (
            np.linspace(-1, 1, len(w)) ** p * w**times_taper
            for w, p in zip(self.taper, power, strict=True)
        )
        return y, x

    @cached_property
    def inner_terms(self) -> list[Pair]:
        """The inner shape, as separable terms."""
        return low_rank(sample(self.inner, self.inner_half), _SEARCH_ACCURACY)

    @cached_property
    def inner_image(self) -> np.ndarray:
        """The inner shape on the kernel's whole support."""
        return _embed(
            np.sum([np.outer(y, x) for y, x in self.inner_terms], axis=0),
            tuple(map(len, self.taper)),
        )

    @cached_property
    def _whole(self) -> tuple[list[Pair], np.ndarray, float]:
        exponents = powers(self.degree)
        plain, tapered = (
            np.array([np.outer(*self.monomial(p, n)) for p in exponents]) for n in (0, 1)
        )
        share = np.linalg.solve(
            np.tensordot(plain, tapered, ((1, 2), (1, 2))), np.tensordot(plain, self.inner_image)
        )
        image = self.inner_image - np.tensordot(share, tapered, 1)
        response = np.sum(image * sample(self.psf, self.half))
        terms = [(y / response, x) for y, x in self.inner_terms]
        for by_y in range(self.degree + 1):
            row = (share * (exponents[:, 0] == by_y)) @ np.array(
                [self.monomial(p, 1)[1] for p in exponents]
            )
            if np.abs(row).max() > 1e-14 * np.abs(share).max():
                terms.append((-self.monomial(np.array([by_y, 0]), 1)[0] / response, row))
        return terms, image / response, float(response)

    @property
    def terms(self) -> list[Pair]:
        """The kernel where every pixel is valid, with unit response to the PSF."""
        return self._whole[0]

    @property
    def image(self) -> np.ndarray:
        """The same as an image."""
        return self._whole[1]

    @property
    def response(self) -> float:
        """Its response to the PSF before it was scaled."""
        return self._whole[2]

    @cached_property
    def norm(self) -> float:
        """The rms that it gives under unit white noise."""
        return float(np.linalg.norm(self.image))


@dataclass(frozen=True, eq=False)
class FilterSet:
    """All the kernels of a run. Channel ``plane * n_scales + scale`` is that kernel applied to that plane."""

    scales: tuple[tuple[SpatialFilter, ...], ...]  #: for each distinct PSF
    psf_of: np.ndarray  #: for each plane, which of those PSFs it has
    windowed: bool  #: whether this is the paper's sliding window

    @property
    def n_scales(self) -> int:
        """The number of channels of each plane."""
        return len(self.scales[0])

    @property
    def psfs(self) -> tuple[Shape, ...]:
        """The distinct PSFs."""
        return tuple(scales[0].psf for scales in self.scales)

    @property
    def plane_psfs(self) -> list[Shape]:
        """The PSF of each plane."""
        return [self.scales[index][0].psf for index in self.psf_of]

    @cached_property
    def sigma(self) -> float:
        """A typical PSF sigma, the unit of distance between sources."""
        return float(np.exp(np.mean([np.log(sigmas(self.psfs[i])) for i in self.psf_of])))

    @cached_property
    def relative_areas(self) -> np.ndarray:
        """The area of each plane's PSF over that of the typical one."""
        return np.array([np.prod(sigmas(psf)) for psf in self.plane_psfs]) / self.sigma**2

    @cached_property
    def covariance(self) -> np.ndarray:
        """That of a typical PSF, in (x, y) order."""
        mean = np.mean([self.psfs[index].covariance for index in self.psf_of], axis=0)
        return mean * self.sigma**2 / np.sqrt(np.linalg.det(mean))

    @cached_property
    def least_sigma(self) -> float:
        """The narrowest PSF sigma, which sets how finely the maps are sampled."""
        return min(float(sigmas(psf)[0]) for psf in self.psfs)

    @cached_property
    def reach(self) -> int:
        """The furthest that a kernel or a PSF extends from its centre."""
        return max(
            max(*scale.half, *scale.psf.extent) for scales in self.scales for scale in scales
        )

    @cached_property
    def footprint(self) -> int:
        """The furthest from a point source that it changes any channel."""
        return max(
            int(np.add(scale.half, scale.psf.extent).max())
            for scales in self.scales
            for scale in scales
        )

    @cached_property
    def terms(self) -> list[Terms]:
        """For each PSF, its scales' kernels."""
        return [separable(*(scale.terms for scale in scales)) for scales in self.scales]

    @cached_property
    def profiles(self) -> Profiles:
        """The PSFs, followed by each one's inner shapes."""
        return tabulate(self.psfs, tuple(scale.inner for scales in self.scales for scale in scales))

    @cached_property
    def psf_tables(self) -> list[np.ndarray]:
        """Each PSF's own part of those tables."""
        tables, ranks, extents = self.profiles
        middle = tables.shape[-1] // 2
        reaches = extents.max(axis=1) + 1
        return [
            tables[
                psf, :, : ranks[psf], ..., middle - reaches[psf] : middle + reaches[psf] + 1
            ].copy()
            for psf in range(len(self.psfs))
        ]

    @cached_property
    def white_gram(self) -> np.ndarray:
        """The covariance (plane, scale, scale) of each plane's channels under unit white noise."""
        grams = []
        for scales in self.scales:
            shape = tuple(np.max([scale.image.shape for scale in scales], axis=0))
            images = np.array([_embed(scale.image, shape).ravel() for scale in scales])
            grams.append(images @ images.T)
        return np.array(grams)[self.psf_of]

    @cached_property
    def point_responses(self) -> list[np.ndarray]:
        """For each PSF, (scale, y, x): what a unit source gives in its channels, out to the `footprint`."""
        shape, responses = (2 * self.footprint + 1,) * 2, []
        for scales in self.scales:
            source = _embed(sample(scales[0].psf, scales[0].psf.extent), shape)
            kernels = np.array([_embed(scale.image, shape) for scale in scales])
            product = fft.rfft2(source) * fft.rfft2(kernels).conj()
            responses.append(fft.fftshift(fft.irfft2(product, shape), axes=(1, 2)))
        return responses

    @cached_property
    def _sidelobes(self) -> np.ndarray:
        half = self.footprint
        distance = np.rint(np.hypot(*np.ogrid[-half : half + 1, -half : half + 1])).astype(int)
        most = np.zeros(distance.max() + 2)
        np.maximum.at(most, distance, np.abs(np.concatenate(self.point_responses)).max(axis=0))
        return np.maximum.accumulate(most[::-1])[::-1]

    def sidelobe(self, distance: np.ndarray) -> np.ndarray:
        """Return the most that a unit source adds to a channel at or beyond a distance."""
        table, within = self._sidelobes, np.minimum(distance, len(self._sidelobes) - 1)
        pixel = np.minimum(within.astype(int), len(table) - 2)
        return table[pixel] + (within - pixel) * np.diff(table)[pixel]

    def sidelobe_reach(self, shares: np.ndarray) -> np.ndarray:
        """Return the distances beyond which the `sidelobe` is below some shares."""
        return np.searchsorted(-self._sidelobes, -shares, side="right")


def default_window(psf: Shape) -> tuple[int, int]:
    """Return the (ny, nx) window that spans ±3 PSF sigmas."""
    nx, ny = (2 * max(round(3 * float(np.sqrt(v))), 2) + 1 for v in np.diag(psf.covariance))
    return ny, nx


@lru_cache(maxsize=32)
def paper_filters(psf: Shape, n_planes: int, window: tuple[int, int], degree: int) -> FilterSet:
    """Design the paper's filter: a PSF and a polynomial fitted in a window."""
    scale = SpatialFilter(
        psf, psf, (window[0] // 2, window[1] // 2), (np.ones(window[0]), np.ones(window[1])), degree
    )
    return FilterSet(((scale,),), np.zeros(n_planes, int), windowed=True)


@lru_cache(maxsize=32)
def adaptive_filters(psfs: tuple[Shape, ...], widths: tuple[tuple[float, float], ...]) -> FilterSet:
    """Design band-pass kernels for each plane's own PSF, from (inner, taper) widths in its sigmas.

    An inner width of 1 is the PSF itself.
    """
    distinct = list(dict.fromkeys(psfs))
    scales = tuple(tuple(_band_pass(psf, *pair) for pair in widths) for psf in distinct)
    return FilterSet(scales, np.array([distinct.index(psf) for psf in psfs]), windowed=False)


def _band_pass(psf: Shape, inner: float, taper: float) -> SpatialFilter:
    x, y = np.sqrt(np.diag(psf.covariance))
    shape = psf if inner == 1 else GaussianBeam((inner * x) ** 2, (inner * y) ** 2)
    tapers = bell(taper * y, 3.0), bell(taper * x, 3.0)
    # An inner Gaussian is cut as a taper is, so that the two can share a pass.
    reach = 3.5 if inner <= 1 else 3.0
    half_y, half_x = (
        min(len(bell(inner * s, reach)), len(w)) // 2 for s, w in zip((y, x), tapers, strict=True)
    )
    return SpatialFilter(psf, shape, (half_y, half_x), tapers, degree=1)


@lru_cache(maxsize=32)
def as_arrays(filters: FilterSet) -> FilterArrays:
    """Describe the filters to the compiled fit."""
    half = np.array([[scale.half for scale in scales] for scales in filters.scales])
    tapers = np.zeros((*half.shape, 2 * half.max() + 1))
    for psf, scale, axis in np.ndindex(half.shape):
        tapers[psf, scale, axis, : 2 * half[psf, scale, axis] + 1] = filters.scales[psf][
            scale
        ].taper[axis]
    inner = np.array([[scale.inner_half for scale in scales] for scales in filters.scales])
    fitted = MONOMIALS[: len(powers(filters.scales[0][0].degree))]
    bend = np.zeros((*half.shape[:2], 3))
    if not filters.windowed:
        for psf, index in np.ndindex(half.shape[:2]):
            scale = filters.scales[psf][index]
            y, x = (-2 * np.log(taps[len(taps) // 2 + 1]) for taps in scale.taper)
            bend[psf, index] = scale.inner_image.sum() / np.outer(*scale.taper).sum(), x, y
    response = np.array([[scale.response for scale in scales] for scales in filters.scales])
    return FilterArrays(
        filters.profiles, filters.psf_of, tapers, half, inner, fitted, bend, response, filters.sigma
    )
