"""Matched filters: what a source of one profile and size, at each place, would explain.

For a template tₐ in band a, the filtered map is bₐ = tₐᵀ N⁻¹ r, and its covariance is the Fisher
matrix Fₐᵦ = tₐᵀ N⁻¹ tᵦ. A source of spectrum s then has the amplitude sᵀb / sᵀFs, and the error
(sᵀFs)^(-1/2). This is the multi-frequency matched filter of Herranz et al. (2002), with local
noise.
"""

from functools import cached_property

import numpy as np

from ..models.components import Family
from ..models.psf import gaussian_exponent
from ..noise.field import Field
from ..noise.grids import Grid, interpolate, smooth
from ..noise.model import Noise
from ..noise.scales import Octave

#: With more bands than this, a source's spectrum is sought among so many smooth ones.
_MOST_COLOURS = 8
_NEGLIGIBLE = 0.02  # of a template's transform at k = 0, or of its information


class MatchedFilter:
    """The filter for one family's profile, at one size.

    Attributes
    ----------
    colours : numpy.ndarray
        (colour, band): the spectra that the maps are made for. With few bands, each is one band.
    spectra : numpy.ndarray
        (spectrum, colour): the family's spectra, as sums of those, each of length 1.
    spectrum_lengths : numpy.ndarray
        (spectrum,): what they were divided by.
    variance : float
        The σ² of the source, as a typical beam shows it.
    grid : Grid
        As coarse as the filtered maps allow.
    """

    def __init__(self, field: Field, family: Family, shape: np.ndarray) -> None:
        self.field = field
        self.family = family
        self.shape = shape
        self.variance = (
            family.profile.core_variance * shape[::2].mean() + field.psf.typical_variance
        )
        spectra = family.spectra / field.units
        self.colours = _colours(spectra, len(field.units))
        # At unit length, they fit in single precision whatever the data's unit.
        self.spectrum_lengths = np.linalg.norm(spectra, axis=1)
        self.spectra = spectra @ self.colours.T / self.spectrum_lengths[:, None]

        self._in_octaves: dict[Octave, tuple[np.ndarray, np.ndarray]] = {}

        k = np.linspace(0, field.highest, 200)
        response = np.abs(self.templates(np.zeros(1), k)[:, 0]) + np.abs(
            self.templates(k, np.zeros(1))[..., 0]
        )
        is_needed = np.any(response > _NEGLIGIBLE * response[:, :1], axis=0)
        self.highest = min(1.3 * k[is_needed].max(), field.highest)
        self.grid = field.grid.holding(self.highest) if shape.any() else field.grid

    def templates(self, ky: np.ndarray, kx: np.ndarray) -> np.ndarray:
        """Return (band, ky, kx): the transform of a source of unit flux, on the field's grid."""
        field = self.field
        beams = field.psf.transform(ky, kx) * field.taper(ky, kx) / field.grid.sample_area
        return beams * self.family.profile.transform(gaussian_exponent(self.shape, ky, kx))

    @cached_property
    def _own_templates(self) -> np.ndarray:
        templates = self.templates(self.grid.ky, self.grid.kx).conj()
        return templates.astype(np.complex64 if np.iscomplexobj(templates) else np.float32)

    def filtered(self, weighted_modes: np.ndarray, grid: Grid) -> np.ndarray:
        """Return b, (colour, ny, nx), on a grid, from the modes of N⁻¹ r."""
        if grid == self.grid and len(self.colours) == len(weighted_modes):
            return grid.to_maps(weighted_modes, self._own_templates)
        modes = self.grid.own_modes(weighted_modes) * self._own_templates
        return grid.to_maps(np.tensordot(self.colours.astype(np.float32), modes, 1))

    @cached_property
    def coverage(self) -> np.ndarray:
        """On ``grid``: the share of a source's weight that falls on data."""
        return self._mean_over_source(self.field.coverage**2)

    @cached_property
    def mean_weight(self) -> np.ndarray:
        """On ``grid``: the mean of D² over a source."""
        if self.field.weight is self.field.coverage:
            return self.coverage
        return self._mean_over_source(self.field.weight**2)

    def _mean_over_source(self, values: np.ndarray) -> np.ndarray:
        return smooth(values, self.field.grid, self.grid, np.sqrt(self.variance / 2))

    def fisher(self, noise: Noise) -> tuple[np.ndarray, Grid, float]:
        """Return F, (cy, cx, colour, colour), as it would be with no gaps, and its grid of cells.

        Also returns the σ² of the source as this filter sees it, which follows the bands and the
        frequencies that carry the signal.
        """
        total, cells = None, self.field.octaves[-1].cells
        spectrum = self.spectra[0] if len(self.spectra) else np.ones(len(self.colours))
        information, moment = 1e-300, 1e-300
        for index, octave in reversed(list(enumerate(self.field.octaves))):
            if total is not None and octave.frequency / 2 > self.highest:
                break
            channels = self._channels(noise, octave)
            flat = channels.reshape(-1, channels.shape[2])
            products = (flat.conj() @ flat.T).real.reshape(channels.shape[:2] * 2).swapaxes(1, 2)
            own = np.tensordot(noise.precisions[index], products.astype(np.float32), 2)
            total = own if total is None else own + interpolate(total, cells, octave.cells)
            cells = octave.cells

            typical = (
                np.tensordot(noise.typical_precisions[index], products, 2) @ spectrum @ spectrum
            )
            information += typical
            moment += typical * (2 * np.pi * octave.frequency) ** 2
        return np.asarray(total), cells, float(information / moment)

    def typical_information(self, noise: Noise) -> tuple[np.ndarray, np.ndarray]:
        """Return F at a typical position, and the covariance of the significance's slopes there."""
        fisher = np.zeros((len(self.colours),) * 2)
        moments = np.zeros((2, 2))
        spectrum = self.spectra[0] if len(self.spectra) else np.ones(len(self.colours))
        for octave, precision in zip(self.field.octaves, noise.typical_precisions, strict=True):
            channels = self._channels(noise, octave)
            weighted = np.tensordot(precision, channels, 1)
            by_mode = (channels.conj().T @ weighted.transpose(2, 0, 1)).real
            k = 2 * np.pi * np.reshape(np.meshgrid(*octave.nodes[::-1]), (2, -1))
            fisher += by_mode.sum(axis=0)
            moments += k * (by_mode @ spectrum @ spectrum) @ k.T
        return fisher, moments / max(spectrum @ fisher @ spectrum, 1e-300)

    def _channels(self, noise: Noise, octave: Octave) -> np.ndarray:
        """Return the whitened templates in one octave, scaled so that they can be summed.

        The result is (channel, colour, mode).
        """
        if octave not in self._in_octaves:
            ky, kx = octave.nodes
            scale = (ky[1] - ky[0]) * np.sqrt(2 * self.field.grid.sample_area)
            templates = scale * self.templates(ky, kx) * self.field.psf.transfer(ky, kx)
            by_colour = templates.reshape(len(templates), -1).T[..., None] * self.colours.T
            self._in_octaves[octave] = by_colour, np.sqrt(octave.share(ky, kx)).ravel()
        by_colour, filters = self._in_octaves[octave]
        whitened = (noise.whitening_in(octave) @ by_colour).transpose(1, 2, 0)
        return filters * whitened


def _colours(spectra: np.ndarray, n_bands: int) -> np.ndarray:
    """Return orthonormal spectra that span the given ones, and others that vary slowly."""
    if n_bands <= _MOST_COLOURS:
        return np.eye(n_bands)
    smooth_ones = np.vander(np.linspace(-1, 1, n_bands), _MOST_COLOURS // 2).T
    wanted = np.vstack([spectra, smooth_ones])
    wanted /= np.linalg.norm(wanted, axis=1, keepdims=True)
    _, sizes, colours = np.linalg.svd(wanted, full_matrices=False)
    return colours[sizes > 1e-6]
