"""Each band's response to a source: its beam, how that varies, and the map-maker's filter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from .._kernels.drawing import add_gaussians
from ..physics.beams import FWHM_PER_SIGMA, Beam, GaussianBeam
from ..physics.ellipses import as_matrix, as_shape
from .components import Family
from .profiles import GAUSSIAN, Profile

#: A response to each mode, given (ky, kx) in cycles a pixel.
Response = Callable[[np.ndarray, np.ndarray], np.ndarray]

_OVERSAMPLING = 2  # of a beam image, so that its transform is free of aliases


@dataclass(frozen=True, eq=False)
class PSF:
    """The point spread function of each band, in pixels.

    Attributes
    ----------
    beams : tuple of Beam
        Each band's usual beam, of peak 1.
    widening : callable, optional
        Given (n, 2) positions, the (n, band, 3) covariance that the beam there has beyond the
        usual one. It may be negative. A PSF map and a projection's stretch both act through it.
    transfers : tuple, optional
        For each band, the map-maker's response or None.
    """

    beams: tuple[Beam, ...]
    widening: Callable[[np.ndarray], np.ndarray] | None = None
    transfers: tuple[Response | None, ...] = ()

    @cached_property
    def shapes(self) -> np.ndarray:
        """(band, 3): the covariance of each beam, or of the Gaussian most like it."""
        return np.array([as_shape(beam.covariance) for beam in self.beams])

    @cached_property
    def variances(self) -> np.ndarray:
        """(band,): the σ² of a round beam of the same area."""
        return np.sqrt(determinant(self.shapes))

    @cached_property
    def typical_shape(self) -> np.ndarray:
        """(3,): the covariance of a beam whose area is the harmonic mean of the bands'."""
        weights = 1 / self.variances
        return weights @ self.shapes / weights.sum()

    @cached_property
    def typical_variance(self) -> float:
        """The σ² of a round beam of that area."""
        return float(np.sqrt(determinant(self.typical_shape)))

    @cached_property
    def narrowest_fwhm(self) -> float:
        """The least width of any beam, along any direction."""
        return min(beam.axes[1] for beam in self.beams)

    @cached_property
    def fwhms(self) -> np.ndarray:
        """(band,): the width of a round beam of the same area."""
        return FWHM_PER_SIGMA * np.sqrt(self.variances)

    @property
    def is_filtered(self) -> bool:
        """Whether any band has a transfer function."""
        return any(transfer is not None for transfer in self.transfers)

    def transform(self, ky: np.ndarray, kx: np.ndarray) -> np.ndarray:
        """Return the (band, ky, kx) transforms of the usual beams, without the map-maker's."""
        return np.array([beam_transform(beam, ky, kx) for beam in self.beams])

    def transfer(self, ky: np.ndarray, kx: np.ndarray) -> np.ndarray:
        """Return the map-maker's (band, ky, kx) response."""
        response = np.ones((len(self.beams), len(ky), len(kx)), np.float32)
        for plane, transfer in zip(response, self.transfers, strict=False):
            if transfer is not None:
                plane[:] = transfer(ky[:, None], kx)
        return response

    def widening_at(self, xy: np.ndarray) -> np.ndarray:
        """Return the (n, band, 3) covariance that each beam has, there, beyond the usual one."""
        if self.widening is None or not len(xy):
            return np.zeros((len(xy), len(self.beams), 3))
        return self.widening(xy)

    def area_ratios(self, widening: np.ndarray) -> np.ndarray:
        """Return the areas of beams so widened, over those of the usual ones."""
        return np.sqrt(determinant(self.shapes + widening) / determinant(self.shapes))

    def peak_shares(self, xy: np.ndarray, shapes: np.ndarray, profile: Profile) -> np.ndarray:
        """Return the (n, band) peaks of components of unit flux."""
        beams = (self.shapes + self.widening_at(xy))[:, :, None]
        seen = beams + shapes[:, None, None] * profile.variances[:, None]
        return np.sqrt(determinant(beams) / determinant(seen)) @ profile.shares

    def draw(
        self, shape: tuple[int, ...], components: np.ndarray, families: Sequence[Family]
    ) -> np.ndarray:
        """Return (band, ny, nx) images of components."""
        images = np.zeros((len(self.beams), *shape))
        for index, family in enumerate(families):
            members = components[components["family"] == index]
            sources = members["xy"], members["shape"], members["flux"]
            self.add(images, *sources, family.profile, beam_errors=members["widening"])
        return self.filtered(images)

    def add(
        self,
        images: np.ndarray,
        xy: np.ndarray,
        shapes: np.ndarray,
        fluxes: np.ndarray,
        profile: Profile = GAUSSIAN,
        origin: tuple[int, int] = (0, 0),
        beam_errors: np.ndarray | None = None,
    ) -> None:
        """Add sources, as the beams alone show them, to images whose first pixel is at ``origin``.

        ``beam_errors`` are (n, band) variances that spread each source's flux a little further.
        """
        widening = self.widening_at(xy)
        totals = fluxes * self.area_ratios(widening)
        if beam_errors is not None:
            widening = widening + beam_errors[..., None] * np.array([1.0, 0.0, 1.0])
        for band, beam in enumerate(self.beams):
            terms = shapes[:, None] * profile.variances[:, None] + widening[:, band, None]
            shares = totals[:, band, None] * profile.shares
            add = _add_to_gaussian_beam if isinstance(beam, GaussianBeam) else _add_to_any_beam
            add(images[band], beam, xy - origin, terms, shares)

    def filtered(self, images: np.ndarray) -> np.ndarray:
        """Pass images of sources through the map-maker's filter, which gives them their wings."""
        if not self.is_filtered:
            return images
        ny, nx = images.shape[1:]
        # With this much padding, a wing that leaves the map does not come back at the other side.
        padded = fft.next_fast_len(2 * ny, real=True), fft.next_fast_len(2 * nx, real=True)
        response = self.transfer(fft.fftfreq(padded[0]), fft.rfftfreq(padded[1]))
        for image, own_response in zip(images, response, strict=True):
            image[:] = fft.irfft2(fft.rfft2(image, padded) * own_response, padded)[:ny, :nx]
        return images


def mean_variance(beam: Beam) -> float:
    """Return the σ² of the round Gaussian that has the area of a beam's core."""
    return float(np.sqrt(np.linalg.det(beam.covariance)))


def determinant(shapes: np.ndarray) -> np.ndarray:
    """Return that of (..., 3) covariances."""
    return shapes[..., 0] * shapes[..., 2] - shapes[..., 1] ** 2


def gaussian_exponent(shapes: np.ndarray, ky: np.ndarray, kx: np.ndarray) -> np.ndarray:
    """Return (..., ky, kx): minus the log of the transform of Gaussians of unit flux."""
    xx, xy, yy = np.moveaxis(shapes, -1, 0)[..., None, None]
    ky = ky[:, None]
    return 2 * np.pi**2 * (xx * kx**2 + 2 * xy * kx * ky + yy * ky**2)


def beam_transform(beam: Beam, ky: np.ndarray, kx: np.ndarray) -> np.ndarray:
    """Return a beam's (ky, kx) Fourier transform. At k = 0 it is the beam's area."""
    if isinstance(beam, GaussianBeam):
        return beam.area * np.exp(-gaussian_exponent(as_shape(beam.covariance), ky, kx))
    y, x, image = _sampled(beam)
    along_y = np.exp(-2j * np.pi * np.outer(ky, y))
    along_x = np.exp(-2j * np.pi * np.outer(x, kx))
    return along_y @ image @ along_x / _OVERSAMPLING**2


@lru_cache(maxsize=32)
def _sampled(beam: Beam) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    y, x = (
        np.arange(-_OVERSAMPLING * reach, _OVERSAMPLING * reach + 1) / _OVERSAMPLING
        for reach in beam.extent
    )
    return y, x, beam(*np.meshgrid(x, y))


def _add_to_gaussian_beam(
    image: np.ndarray, beam: Beam, xy: np.ndarray, terms: np.ndarray, fluxes: np.ndarray
) -> None:
    """Add sums of Gaussians, of (n, term, 3) covariances and (n, term) fluxes, through a beam."""
    own = as_shape(beam.covariance)
    seen = (terms + own).reshape(-1, 3)
    peaks = fluxes.ravel() * np.sqrt(determinant(own) / determinant(seen))
    add_gaussians(image, np.repeat(xy, terms.shape[1], axis=0), seen, peaks)


def _add_to_any_beam(
    image: np.ndarray, beam: Beam, xy: np.ndarray, terms: np.ndarray, fluxes: np.ndarray
) -> None:
    """Do the same by multiplying transforms, on a stamp around each source."""
    for position, own_terms, own_fluxes in zip(xy, terms, fluxes, strict=True):
        widest = np.sqrt(max(np.linalg.eigvalsh(as_matrix(own_terms)).max(), 0))
        half = 8 * int(np.ceil((max(beam.extent) + 5 * widest + 1) / 8))
        corner = np.rint(position).astype(int) - half
        low = np.maximum(corner, 0)
        high = np.minimum(corner + 2 * half, image.shape[::-1])
        if np.any(low >= high):
            continue
        ky, kx, transform = _stamp_transform(beam, 2 * half)
        source = np.tensordot(own_fluxes, np.exp(-gaussian_exponent(own_terms, ky, kx)), 1)
        dx, dy = position - corner
        shift = np.outer(np.exp(-2j * np.pi * ky * dy), np.exp(-2j * np.pi * kx * dx))
        fine = fft.irfft2(transform * source * shift) * _OVERSAMPLING**2
        stamp = fine[::_OVERSAMPLING, ::_OVERSAMPLING]
        first, last = low - corner, high - corner
        image[low[1] : high[1], low[0] : high[0]] += stamp[first[1] : last[1], first[0] : last[0]]


@lru_cache(maxsize=32)
def _stamp_transform(beam: Beam, side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    ky = fft.fftfreq(_OVERSAMPLING * side, 1 / _OVERSAMPLING)
    kx = fft.rfftfreq(_OVERSAMPLING * side, 1 / _OVERSAMPLING)
    return ky, kx, beam_transform(beam, ky, kx)
