"""How white noise in each band reaches the channels."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from ..physics.beams import Beam
from .constraints import Basis
from .design import FilterSet
from .matching import matching_kernel


class WhiteNoise(NamedTuple):
    """Each band reaches a channel by one *route*: a smoothing, if any, and the kernels of one PSF."""

    mix: (
        np.ndarray
    )  #: (band, route, plane): the band's share in each plane that it reaches by each route
    gram: np.ndarray  #: (band, route × scale, route × scale): the covariance that unit noise gives

    def by_route(self, weights: np.ndarray) -> np.ndarray:
        """Turn weights on the first channels, (channel, ...), into (band, route × scale, ...)."""
        bands, routes, _ = self.mix.shape
        by_plane = weights.reshape(-1, self.gram.shape[1] // routes, *weights.shape[1:])
        return np.tensordot(self.mix[..., : len(by_plane)], by_plane, 1).reshape(
            bands, -1, *weights.shape[1:]
        )

    def shares(self, weights: np.ndarray) -> np.ndarray:
        """Return the variance that unit noise in each band gives under weights (channel, ...)."""
        routed = self.by_route(weights)
        return np.einsum("bs...,bst,bt...->b...", routed, self.gram, routed)


def smoothed_noise(filters: FilterSet, basis: Basis, native: list[Beam], blur: float) -> WhiteNoise:
    """Follow white noise in bands of some ``native`` beams through their smoothing to each PSF, and its kernels.

    The noise has first been smoothed by a Gaussian of variance ``blur``, as resampling does.
    """
    smoothing = {
        (band, psf): matching_kernel(native[band], filters.psfs[psf])
        for band, psf in np.ndindex(len(native), len(filters.psfs))
        if basis.mix[filters.psf_of == psf, band].any()
    }
    side = 2 * filters.reach + max(
        (max(image.shape) for image in smoothing.values() if image is not None), default=1
    )

    def transform(image: np.ndarray) -> np.ndarray:
        return fft.fft2(
            fft.ifftshift(np.pad(image, [((side - length) // 2,) * 2 for length in image.shape]))
        )

    kernels = np.array([[transform(scale.image) for scale in scales] for scales in filters.scales])
    kernels *= np.exp(-blur * np.add.outer(*[(2 * np.pi * fft.fftfreq(side)) ** 2] * 2) / 2)
    grams = []
    for band in range(len(native)):
        seen = np.zeros_like(kernels)
        for psf in range(len(kernels)):
            if (band, psf) in smoothing:
                image = smoothing[band, psf]
                seen[psf] = (
                    kernels[psf] if image is None else kernels[psf] * transform(image).conj()
                )
        rows = seen.reshape(-1, side**2)
        grams.append((rows @ rows.conj().T).real / side**2)
    return WhiteNoise(
        np.einsum("pb,pt->btp", basis.mix, np.eye(len(kernels))[filters.psf_of]), np.array(grams)
    )
