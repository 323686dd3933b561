"""The noise in each Fourier mode of a stamp, measured on stamps of the residual, for fitting sources' shapes."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy import fft

from .._kernels.shape_model import Modes, as_parts
from .._kernels.stamps import cut_stamps
from ..filtering.residual import Residual
from ..filtering.resolved import transform
from ..pieces import shares
from .errors import ErrorMaps
from .noise import TINY

T = TypeVar("T")
#: The share of a stamp's side over which its taper is flat. A source must lie within it.
FLAT = 0.6

_LEAST_RESPONSE = (
    0.02  # of any beam: modes below it hold a thousandth of a point source's information
)
_HIGHEST_WAVE = (
    0.9 * np.pi
)  # radians for each pixel; nearer the Nyquist limit a narrow beam is aliased
# Stamps along each axis: enough to span this many PSF sigmas, which gives the power at the beam's scale to a few per
# cent; but at least so many, for the sake of the longest waves.
_SPAN, _LEAST_STAMPS = 160.0, 5
_PIXELS_AT_ONCE = 12_000, 100_000  # of stamps: the least and the most in one thread's share
_OUTLIER = 2.0  # times the median power, above which a stamp holds a source and not only noise
# Where noise is smoothed by the beam, weighting by it would fit a source's core and miss its wings. So beyond the
# wavenumber at which the beam falls to this, noise is taken to fall no further.
_KNEE = 0.85
_ASIDE = 1e-6  # the weight of the planes that hold nulled components: they get a flux, and no say in the shape


class StampNoise:
    """Cuts stamps of one size from a residual, and weights their modes.

    Parameters
    ----------
    residual : Residual
        The block, with most of its sources off.
    side : int
        That of a stamp, in pixels.
    error : ErrorMaps
        One that shows how the noise varies.

    Attributes
    ----------
    modes : Modes
        Those that are used, one of each conjugate pair. They are whitened so that the sum of their squared sizes is a
        χ² where `level` is 1, though past the knee the noise is less than that assumes.
    """

    def __init__(self, residual: Residual, side: int, error: ErrorMaps) -> None:
        self._residual, self._error, self.side = residual, error, side
        filters, n_planes = residual.filters, len(residual.planes) - 1
        edge = np.clip((1 - np.abs(np.arange(side) - side // 2) / (side / 2)) / (1 - FLAT), 0, 1)
        self._taper = np.outer(*[np.sin(np.pi / 2 * edge) ** 2] * 2)
        #: The share of the noise that the taper leaves in a stamp with no missing pixels.
        self.whole_share = float(np.mean(self._taper**2))

        kx, ky = 2 * np.pi * fft.rfftfreq(side), 2 * np.pi * fft.fftfreq(side)
        beams = np.array([transform(psf, kx, ky) for psf in filters.psfs])[filters.psf_of]
        relative = np.abs(beams / beams[:, :1, :1])
        kx, ky = np.meshgrid(kx, ky)
        self._used = ((kx > 0) | (ky > 0)) & (np.maximum(kx, np.abs(ky)) <= _HIGHEST_WAVE)
        self._used &= relative.max(axis=0) > _LEAST_RESPONSE
        waves = np.array([kx[self._used], ky[self._used]]) * side / (2 * np.pi)
        self._cycles = np.rint(waves).astype(int)

        # Rings follow the beam's ellipse, as noise that it has smoothed does.
        ellipse = filters.covariance / np.sqrt(np.linalg.det(filters.covariance))
        radius = np.sqrt(np.einsum("im,ij,jm->m", waves, ellipse, waves))
        ring = np.unique(np.rint(radius), return_inverse=True)[1]
        in_ring = np.eye(ring.max() + 1)[ring].T
        power, self._typical = self._measure(in_ring)
        assumed = _levelled(
            power, in_ring @ relative[:, self._used].T / in_ring.sum(axis=1)[:, None]
        )

        whitener, free = np.zeros_like(power), residual.basis.free
        for planes, weight in ((slice(0, free), 1.0), (slice(free, n_planes), _ASIDE)):
            whitener[:, planes, planes] = weight * np.linalg.inv(
                np.linalg.cholesky(assumed[:, planes, planes])
            )
        covariance = (whitener @ power @ whitener.swapaxes(1, 2))[ring].T
        #: The χ² of an untapered stamp of noise.
        self.expected_chi2 = 2 * float(np.trace(covariance).sum()) + TINY
        self._whitener = np.sqrt(2) * whitener[ring] / side  # a mode stands for its conjugate too
        self.modes = Modes.of(
            side, self._cycles, (self._whitener * beams[:, self._used].T[:, None]).T, covariance
        )

    def level(self, xy: np.ndarray) -> np.ndarray:
        """Return the noise's variance at some positions, over that of the stamps on which it was measured."""
        return (self._error.at(xy)[0] / self._typical) ** 2

    def cut(self, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the whitened modes of stamps around some (x, y) pixels, and the share of noise that each has."""
        modes, kept = (
            np.empty((len(centres), *self.modes.response.shape[1:])),
            np.empty(len(centres)),
        )

        def cut_some(some: slice) -> None:
            transforms, kept[some] = self._transforms(centres[some])
            modes[some] = as_parts((self._whitener @ transforms.transpose(1, 2, 0)).T)

        self.spread(cut_some, len(centres))
        return modes, kept

    def spread(self, work: Callable[[slice], T], count: int) -> list[T]:
        """Share work on so many stamps between threads."""
        least, most = (pixels // self.side**2 + 1 for pixels in _PIXELS_AT_ONCE)
        return self._residual.spread(work, shares(count, least, most))

    def _transforms(self, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (stamp, mode, plane) transforms around some (x, y) pixels, and the share of noise that each has.

        The background is a plane fitted only where the taper falls, so that it takes none of a source's flux.
        """
        tapered = np.empty((len(centres), len(self._residual.planes) - 1, *self._taper.shape))
        kept = np.empty(len(centres))
        cut_stamps(
            self._residual.planes,
            np.ascontiguousarray(centres) - self.side // 2,
            self._taper,
            tapered,
            kept,
        )
        to_centre = (-1.0) ** self._cycles.sum(axis=0)  # moves the origin by half a stamp
        return (fft.rfft2(tapered, overwrite_x=True)[..., self._used] * to_centre).swapaxes(
            1, 2
        ), kept

    def _measure(self, in_ring: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the (ring, plane, plane) power of one pixel, and the ``error`` that goes with it."""
        residual = self._residual
        centres = self._sample_centres()
        parts = self.spread(lambda some: self._transforms(centres[some]), len(centres))
        modes, share = (np.concatenate(one) for one in zip(*parts, strict=True))
        whole = share >= 0.8 * share.max()
        errors = self._error.at(centres[whole])[0]
        typical = float(np.median(errors))
        modes = (
            modes[whole]
            * (typical / errors / np.sqrt(share[whole] + TINY) / self.side)[:, None, None]
        )

        counts = in_ring.sum(axis=1)
        by_ring = in_ring @ np.abs(modes) ** 2 / counts[:, None]
        excess = (by_ring / (np.median(by_ring, axis=0) + TINY)).mean(axis=1).max(axis=1)
        quiet = modes[excess <= _OUTLIER * np.quantile(excess, 0.3)]
        products = (quiet.transpose(1, 2, 0) @ quiet.conj().transpose(1, 0, 2)).real / len(quiet)
        power = np.tensordot(in_ring, products, 1) / counts[:, None, None]

        size = power.shape[1]
        floors = residual.floor[:: residual.filters.n_scales] / residual.filters.white_gram[:, 0, 0]
        variances = np.maximum(np.einsum("rpp->rp", power), floors) * (1 + 1e-10)
        # Stamps overlap and are tapered, so each mode is worth about one real sample.
        shrinkage = np.clip(size / (len(quiet) * counts) - 0.3, 0.0, 1.0) ** 2
        power *= (1 - shrinkage)[:, None, None]
        power[:, range(size), range(size)] = variances
        return power, typical

    def _sample_centres(self) -> np.ndarray:
        """Return pixels spread over the usable part of the block, at least half a stamp apart."""
        residual, axes = self._residual, []
        for seen in (residual.usable.any(axis=1), residual.usable.any(axis=0)):
            first, last = np.flatnonzero(seen)[[0, -1]]
            half = min(self.side / 2 / residual.lattice.stride, (last - first) / 2)
            most = max(_SPAN * residual.filters.sigma / self.side, _LEAST_STAMPS)
            count = int(np.clip((last - first) / (half + 1e-9) - 1, 1, most))
            axes.append(np.linspace(first + half, last - half, count))
        return np.rint(residual.lattice.to_pixels(np.reshape(np.meshgrid(*axes), (2, -1)))).astype(
            int
        )


def _levelled(power: np.ndarray, beams: np.ndarray) -> np.ndarray:
    """Add to each plane's power what keeps its own noise, which no other plane predicts, from falling past the knee."""
    own = 1 / np.einsum("rpp->rp", np.linalg.inv(power))
    beyond = np.minimum.accumulate(beams, axis=0) < _KNEE
    at_knee = own[beyond.argmax(axis=0), range(own.shape[1])]
    added = np.where(beyond, np.maximum(at_knee - own, 0), 0)
    return power + added[:, None] * np.eye(own.shape[1])
