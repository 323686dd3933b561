"""Smoothing bands to one beam, for the finders that need it."""

from functools import lru_cache

import numpy as np
from scipy import fft

from .._kernels.correlate import Terms, blur, correlate, low_rank, separable
from ..physics.beams import Beam, GaussianBeam
from ..pieces import Box, Spread, cut, spans
from .profiles import sample, sigmas

_SAME = 2e-3  # beams whose variances agree this well are one beam
_NEARLY_ALL = 0.02  # the share of its kernel that a smoothed pixel may lack
_LEVEL_SAMPLES = 4000  # pixels from which a band's sloping level is found
_TILE = 256  # pixels along the side of a piece that is smoothed at once, which then stays in the processor's cache


def _same(first: Beam, second: Beam) -> bool:
    if isinstance(first, GaussianBeam) and isinstance(second, GaussianBeam):
        return bool(
            np.abs(first.covariance - second.covariance).max() < _SAME * sigmas(first)[0] ** 2
        )
    return first == second


@lru_cache(maxsize=32)
def common_beam(psfs: tuple[Beam, ...]) -> Beam:
    """Return the smallest beam to which all can be smoothed: the widest, if it holds the others."""
    widest = max(psfs, key=lambda psf: np.linalg.det(psf.covariance))
    slack = _SAME if all(isinstance(psf, GaussianBeam) for psf in psfs) else 0.05
    if all(
        np.linalg.eigvalsh(widest.covariance * (1 + slack) - psf.covariance)[0] > 0 for psf in psfs
    ):
        return widest
    import astropy.units as u
    from radio_beam import Beams
    from radio_beam.utils import BeamError

    # radio-beam wants angles; any scale will do.
    major, minor, angle = np.array([psf.axes for psf in psfs]).T
    try:
        beam = Beams(major * u.arcsec, minor * u.arcsec, angle * u.deg).common_beam()
        axes = beam.major.to_value(u.arcsec), beam.minor.to_value(u.arcsec), beam.pa.to_value(u.deg)
    except BeamError:
        axes = major.max(), major.max(), 0.0
    return GaussianBeam.from_axes(*axes, on_sky=False)


@lru_cache(maxsize=128)
def matching_kernel(psf: Beam, target: Beam) -> np.ndarray | None:
    """Return the convolution kernel that turns a PSF of peak 1 into another of peak 1, or None if they are alike."""
    if _same(psf, target):
        return None
    if isinstance(psf, GaussianBeam) and isinstance(target, GaussianBeam):
        extra = target.covariance - psf.covariance
        half = np.ceil(5 * np.sqrt(np.maximum(np.diag(extra), 0))).astype(int) + 8
        kx, ky = np.meshgrid(*(2 * np.pi * fft.fftfreq(2 * h + 1) for h in half))
        # Built from its transform, since the difference of two beams can be far narrower than a pixel.
        image = fft.fftshift(
            fft.ifft2(
                np.exp(-(extra[0, 0] * kx**2 + extra[1, 1] * ky**2) / 2 - extra[0, 1] * kx * ky)
            )
        ).real
    else:
        from photutils.psf_matching import make_wiener_kernel

        half = np.max([psf.extent, target.extent], axis=0) + 4
        image = make_wiener_kernel(
            sample(psf, half), sample(target, half), regularization=1e-6, penalty="laplacian"
        )
    y, x = (np.exp(-((np.linspace(-1, 1, n) / 0.85) ** 12)) for n in image.shape)
    image = image * np.outer(y, x)
    # The scale is that which gives the smoothed PSF a fitted peak of 1.
    half = np.array(target.extent)
    model, wide = sample(target, half), sample(psf, half + np.array(image.shape) // 2)
    smoothed = _convolve(wide, image)[image.shape[0] // 2 :, image.shape[1] // 2 :][
        : model.shape[0], : model.shape[1]
    ]
    return image * np.sum(model**2) / np.sum(model * smoothed)


def _terms(image: np.ndarray) -> Terms:
    return separable(low_rank(image[::-1, ::-1], 1e-6))


def _convolve(plane: np.ndarray, image: np.ndarray) -> np.ndarray:
    y, x = image.shape[0] // 2, image.shape[1] // 2
    return correlate(np.pad(plane, [(y, y), (x, x)]), _terms(image), (y, x), plane.shape)[0]


def fill_holes(plane: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the plane, zero where invalid, but with single bad pixels filled in; and what is then filled or valid."""
    plane, three = np.where(valid, plane, 0.0).astype(float), np.ones(3)
    if valid.all():
        return plane, valid
    around = blur(valid.astype(float), three, three)
    holes = ~valid & (around >= 6)
    plane[holes] = blur(plane, three, three)[holes] / around[holes]
    return plane, valid | holes


def smooth_band(
    plane: np.ndarray, valid: np.ndarray, image: np.ndarray, spread: Spread
) -> tuple[np.ndarray, np.ndarray]:
    """Convolve a band, and return it with the pixels that had nearly all the data that this needs."""
    out, kept = np.empty(plane.shape, np.result_type(plane.dtype, np.float32)), valid.copy()
    terms, half = _terms(image), np.array(image.shape) // 2
    # A sloping level is kept out of the convolution, where the pixels that are missing would bend it.
    step = max(round(np.sqrt(np.count_nonzero(valid) / _LEVEL_SAMPLES)), 1)
    y, x = step * np.array(np.nonzero(valid[::step, ::step]))
    slope = np.linalg.lstsq(np.column_stack([np.ones(len(y)), y, x]), plane[y, x].astype(float))[0]

    def smooth(box: Box) -> None:
        around = _around(box, half)
        pixels, known = cut(plane, around).astype(out.dtype), cut(valid, around)
        if known.all():
            out[box] = _convolve_tile(pixels, terms, half)
            return
        pixels, known = fill_holes(pixels, known)
        y, x = np.ogrid[around]
        level = slope[0] + slope[1] * y + slope[2] * x
        share, is_enough = _coverage(known, image, terms)
        kept[box] &= is_enough
        own_level = level[half[0] + 1 : -half[0] - 1, half[1] + 1 : -half[1] - 1]
        smoothed = _convolve_tile((pixels - level) * known, terms, half) / np.where(
            kept[box], share, 1.0
        )
        out[box] = smoothed + own_level * image.sum()

    spread(smooth, _tiles(plane.shape, half))
    return out, kept


def kept_by_smoothing(valid: np.ndarray, image: np.ndarray, spread: Spread) -> np.ndarray:
    """Return the pixels that `smooth_band` would keep."""
    kept, terms, half = valid.copy(), _terms(image), np.array(image.shape) // 2

    def check(box: Box) -> None:
        if not (known := cut(valid, _around(box, half))).all():
            known = fill_holes(1.0 * known, known)[1]
            kept[box] &= _coverage(known, image, terms)[1]

    spread(check, _tiles(valid.shape, half))
    return kept


def _coverage(known: np.ndarray, image: np.ndarray, terms: Terms) -> tuple[np.ndarray, np.ndarray]:
    """Return the share of a kernel that falls on the known pixels `_around` a tile, and where that is enough."""
    share = _convolve_tile(1.0 * known, terms, np.array(image.shape) // 2) / image.sum()
    return share, np.abs(share - 1) < _NEARLY_ALL


def _around(box: Box, half: np.ndarray) -> Box:
    """Return the pixels that a kernel needs for a tile, and one more all round for filling holes."""
    y, x = (
        slice(part.start - reach, part.stop + reach)
        for part, reach in zip(box, half + 1, strict=True)
    )
    return y, x


def _convolve_tile(pixels: np.ndarray, terms: Terms, half: np.ndarray) -> np.ndarray:
    """Turn the pixels `_around` a tile into the smoothed tile, in their own precision."""
    top, left = (half + 1).tolist()
    shape = pixels.shape[0] - 2 * top, pixels.shape[1] - 2 * left
    return correlate(pixels, terms, (top, left), shape, precision=pixels.dtype)[0]


def _tiles(shape: tuple[int, ...], half: np.ndarray) -> list[Box]:
    rows, columns = (
        _spans_with_edges(length, reach + 1) for length, reach in zip(shape, half, strict=True)
    )
    return [(y, x) for y in rows for x in columns]


def _spans_with_edges(length: int, edge: int) -> list[slice]:
    """Cut an axis into tiles. Those at its ends, which lack pixels and so are slower, are narrow."""
    if length < 2 * (_TILE + edge):
        return [slice(0, length)]
    inner = [slice(part.start + edge, part.stop + edge) for part in spans(length - 2 * edge, _TILE)]
    return [slice(0, edge), *inner, slice(length - edge, length)]
