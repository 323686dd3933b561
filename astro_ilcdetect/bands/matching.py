"""Smoothing bands to one beam, for the finders that need it."""

from functools import lru_cache

import numpy as np
from scipy import fft

from ..data.blanks import fill_holes
from ..noise.gaps import Trend
from ..physics.beams import Beam, GaussianBeam

_SAME = 2e-3  # beams whose variances agree this well are one beam
_NEARLY_ALL = 0.02  # the share of its kernel that a smoothed pixel may lack


def _same(first: Beam, second: Beam) -> bool:
    if isinstance(first, GaussianBeam) and isinstance(second, GaussianBeam):
        return bool(
            np.abs(first.covariance - second.covariance).max()
            < _SAME * np.linalg.eigvalsh(first.covariance)[0]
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
    """Return the convolution kernel that turns one PSF into another, both of peak 1.

    The result is None if the two are alike.
    """
    if _same(psf, target):
        return None
    if isinstance(psf, GaussianBeam) and isinstance(target, GaussianBeam):
        extra = target.covariance - psf.covariance
        half = np.ceil(5 * np.sqrt(np.maximum(np.diag(extra), 0))).astype(int) + 8
        kx, ky = np.meshgrid(*(2 * np.pi * fft.fftfreq(2 * h + 1) for h in half))
        # The kernel is built from its transform, since the difference of two beams can be far
        # narrower than a pixel.
        image = fft.fftshift(
            fft.ifft2(
                np.exp(-(extra[0, 0] * kx**2 + extra[1, 1] * ky**2) / 2 - extra[0, 1] * kx * ky)
            )
        ).real
    else:
        from photutils.psf_matching import make_wiener_kernel

        half = np.max([psf.extent, target.extent], axis=0) + 4
        image = make_wiener_kernel(
            _sampled(psf, half), _sampled(target, half), regularization=1e-6, penalty="laplacian"
        )
    y, x = (np.exp(-((np.linspace(-1, 1, n) / 0.85) ** 12)) for n in image.shape)
    image = image * np.outer(y, x)
    # The scale is that which gives the smoothed PSF a fitted peak of 1.
    half = np.array(target.extent)
    model, wide = _sampled(target, half), _sampled(psf, half + np.array(image.shape) // 2)
    smoothed = _convolve(wide, image)[image.shape[0] // 2 :, image.shape[1] // 2 :][
        : model.shape[0], : model.shape[1]
    ]
    return image * np.sum(model**2) / np.sum(model * smoothed)


def matched_bands(
    bands: np.ndarray, valid: np.ndarray, psfs: tuple[Beam, ...], targets: tuple[Beam, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Smooth the bands to wider beams, preserving the peaks of point sources.

    The pixels that remain valid are returned too.
    """
    kernels = [matching_kernel(*both) for both in zip(psfs, targets, strict=True)]
    smoothed = [band for band, kernel in enumerate(kernels) if kernel is not None]
    if not smoothed:
        return bands, valid
    matched, kept = np.array(bands), valid.copy()
    for band, kernel in enumerate(kernels):
        if kernel is not None:
            matched[band], kept[band] = smooth_band(bands[band], valid[band], kernel)
    # Each would lose a rim of its own width, and each rim would be a search of its own.
    if len(set(targets)) == 1 and all(
        np.array_equal(valid[b], valid[smoothed[0]]) for b in smoothed
    ):
        kept[smoothed] = kept[smoothed].all(axis=0)
    return matched, kept


def smooth_band(
    band: np.ndarray, valid: np.ndarray, kernel: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Convolve a band, and return it with the pixels that had nearly all the data for that."""
    if not valid.any():
        return np.zeros(band.shape), valid
    # A sloping level is kept out of the convolution, where missing pixels would bend it.
    level = Trend(valid, 1).fitted_to(band)
    values, known = fill_holes(band - level, valid)
    share = _convolve(known.astype(float), kernel) / kernel.sum()
    kept = valid & (np.abs(share - 1) < _NEARLY_ALL)
    return _convolve(values, kernel) / np.where(kept, share, 1.0) + level * kernel.sum(), kept


def kept_by_smoothing(valid: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Return the pixels that `smooth_band` would keep."""
    return smooth_band(np.zeros(valid.shape), valid, kernel)[1]


def _convolve(image: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Convolve by Fourier transform, with zeros beyond the edges."""
    padded = [
        fft.next_fast_len(n + m, real=True) for n, m in zip(image.shape, kernel.shape, strict=True)
    ]
    whole = fft.irfft2(fft.rfft2(image, padded) * fft.rfft2(kernel, padded), padded)
    top, left = np.array(kernel.shape) // 2
    return whole[top : top + image.shape[0], left : left + image.shape[1]]


def _sampled(beam: Beam, half: np.ndarray) -> np.ndarray:
    y, x = np.mgrid[-half[0] : half[0] + 1, -half[1] : half[1] + 1].astype(float)
    return beam(x, y)
