"""The bands' cross-power spectrum, from samples of the map, and how well a set of filters would do under it.

It decides only which filters and spectra are worth trying. Weights and noise are always measured locally.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..filtering.lattice import spacing
from .noise import TINY

#: (inner, taper) widths of the adaptive finder's kernels, in PSF sigmas. They suit white noise and mild backgrounds.
USUAL_SCALES = (1.0, 1.8), (1.8, 5.0)

#: These give up the longest waves, which a steep background, such as the atmosphere, has taken already.
_STEEP_SCALES = (1.0, 2.1), (2.1, 3.0)
#: These see past a smoothing that has taken the noise with the beam: ours, for nulling or resampling, or a map maker's.
_SHARP_SCALES = ((0.7, 1.4), (1.4, 3.0)), ((0.45, 0.9), (0.9, 2.0))
# Those are well sampled if the lattice skips no pixel, and no kernel's sigma is below so many.
_NARROWEST = 0.84
_HIGHEST_WAVE = 3.0  # over the narrowest kernel's sigma: it passes little beyond it
_WORTHWHILE = (
    1.025  # the gain in significance for which other scales are taken; chance gives half of it
)
_STAMP = 32.0  # PSF sigmas: the widest kernel fits in it
_LEAST_STAMPS = 4
_OUTLIER = 2.0  # times the usual power, above which a stamp holds a bright source

Scales = tuple[tuple[float, float], ...]


def stamp_side(sigma: float) -> int:
    """Return the side, in pixels, of the stamps on which `SkyPower` is measured."""
    return 2 * fft.next_fast_len(round(_STAMP * sigma / 2))


def _low_modes(stamps: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return the ``used`` modes of the real FFT of stamps, each less its plane and tapered. They are few."""
    side = stamps.shape[-1]
    rows, columns = np.flatnonzero(used.any(axis=1)), np.flatnonzero(used.any(axis=0))
    along_y, along_x = (
        np.hanning(side) * np.exp(-2j * np.pi * np.outer(k, range(side)) / side)
        for k in (rows, columns)
    )
    # The first two columns that are multiplied give a plane's terms, and the others the modes' two parts.
    flat, ramp = np.ones(side), np.linspace(-1, 1, side)
    flat, ramp = flat / np.linalg.norm(flat), ramp / np.linalg.norm(ramp)
    sums = (
        stamps.reshape(-1, side) @ np.vstack([flat, ramp, along_x.real, along_x.imag]).T
    ).reshape(*stamps.shape[:3], -1)
    real, imag = np.split(sums[..., 2:], 2, axis=-1)
    modes = along_y @ (real + 1j * imag)
    for by_y, by_x, column in ((flat, flat, 0), (ramp, flat, 0), (flat, ramp, 1)):
        modes -= (sums[..., column] @ by_y)[..., None, None] * np.outer(
            along_y @ by_y, along_x @ by_x
        )
    return modes[..., used[np.ix_(rows, columns)]]


@dataclass(frozen=True)
class SkyPower:
    """The covariance of the free planes in rings of wavenumber."""

    waves: np.ndarray  #: each ring's, in radians for each pixel
    modes: np.ndarray  #: in each ring
    power: np.ndarray  #: (ring, plane, plane)
    variances: np.ndarray  #: of each plane's PSF
    smoothed: bool

    @classmethod
    def measure(
        cls,
        stamps: np.ndarray,
        variances: np.ndarray,
        mix: np.ndarray,
        of_planes: np.ndarray,
        smoothed: bool,
    ) -> "SkyPower | None":
        """Measure it on (stamp, band, y, x) pixels without gaps. None if they are too few, or have no noise.

        ``variances`` are those of the bands' PSFs. ``mix`` turns the bands into the free planes, once they have been
        smoothed to the variances ``of_planes``. Maps that have been ``smoothed`` may be given sharper scales.
        """
        count, n_bands, side, _ = stamps.shape
        if count < _LEAST_STAMPS:
            return None
        highest = _HIGHEST_WAVE / (_SHARP_SCALES[-1][0][0] if smoothed else 1.0)
        radius = np.hypot(fft.fftfreq(side)[:, None], fft.rfftfreq(side)) * side
        used = (radius > 0.5) & (
            radius < min(side / 2, highest * side / (2 * np.pi * np.sqrt(variances.min())))
        )
        modes = _low_modes(stamps, used)
        in_ring = np.eye(round(radius[used].max()))[np.rint(radius[used]).astype(int) - 1]
        sizes = in_ring.sum(axis=0)
        waves = 2 * np.pi / side * radius[used] @ in_ring / sizes

        by_ring = np.abs(modes) ** 2 @ in_ring
        excess = (by_ring / (np.median(by_ring, axis=0) + TINY)).mean(axis=2).max(axis=1)
        quiet = modes[excess <= _OUTLIER * np.quantile(excess, 0.3)]
        products = (quiet.transpose(2, 1, 0) @ quiet.conj().transpose(2, 0, 1)).real
        power = np.tensordot(in_ring.T, products, 1) / sizes[:, None, None]
        if len(quiet) < max(_LEAST_STAMPS, n_bands) or not np.all(np.einsum("rbb->rb", power) > 0):
            return None
        added = np.maximum(of_planes[:, None] - variances, 0)
        mix = mix * of_planes[:, None] / variances * np.exp(-np.multiply.outer(waves**2, added) / 2)
        return cls(waves, sizes, mix @ power @ mix.swapaxes(1, 2), of_planes, smoothed)

    def channel_covariance(self, scales: Scales) -> np.ndarray:
        """Return the covariance of the channels that some scales give, up to a constant."""
        inner, taper = (
            np.exp(-np.multiply.outer(self.waves**2, np.outer(self.variances, w**2)) / 2)
            for w in np.transpose(scales)
        )
        beams = 2 * np.pi * self.variances * np.exp(-np.outer(self.waves**2, self.variances) / 2)
        kernels = (inner - taper) / np.einsum("rps,rp,r->ps", inner - taper, beams, self.modes)
        covariance = np.einsum(
            "rps,rpq,rqt->psqt", kernels * self.modes[:, None, None], self.power, kernels
        )
        covariance = covariance.reshape(kernels[0].size, -1)
        return covariance + 1e-10 * np.diag(np.diag(covariance))

    def information(self, scales: Scales, responses: np.ndarray) -> np.ndarray:
        """Return sᵀC⁻¹s' for each pair of (spectrum, plane) responses. Its diagonal is a squared significance."""
        in_channels = np.repeat(responses, len(scales), axis=1)
        return in_channels @ np.linalg.solve(self.channel_covariance(scales), in_channels.T)

    def best_scales(self, responses: np.ndarray) -> Scales:
        """Return the two scales that see these spectra best, or the usual ones if those are nearly as good."""

        def significance(scales: Scales) -> float:
            return float(
                np.exp(np.log(np.abs(np.diag(self.information(scales, responses)))).mean() / 2)
            )

        choices, widths = [_STEEP_SCALES], np.sqrt(self.variances)
        if self.smoothed and spacing(widths.max(), widths.max())[0] == 1:
            choices += [
                scales for scales in _SHARP_SCALES if scales[0][0] * widths.min() > _NARROWEST
            ]
        best = max(choices, key=significance)
        return (
            best if significance(best) > _WORTHWHILE * significance(USUAL_SCALES) else USUAL_SCALES
        )
