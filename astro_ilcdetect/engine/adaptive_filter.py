"""The adaptive finder's amplitudes and maps: those of the likelihood's own matched filter."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..detect.false_alarms import FalseAlarms
from ..detect.maps import Maps
from ..detect.significance import LEAST_COVERAGE
from ..detect.window import Window, default_window
from ..fit.candidates import find_peaks
from ..fit.penalties import LEAST_SIGNIFICANCE
from ..fit.search import Solution
from ..noise.grids import Grid, interpolate, values_at
from ..noise.model import Noise, whiten
from ..noise.scales import precision_of
from .areas import Area
from .estimators import Amplitudes, ErrorModel, white_noise_gains

#: Above this, a peak that the search did not take is part of some other structure.
FAINT = LEAST_SIGNIFICANCE + 0.5
#: Once the CMB is taken out, a radio source is much like a dip with a dusty spectrum. Dips are far
#: rarer than sources, so one must fit better by this χ², which is odds of about 100.
_COST_OF_A_DIP = 9.0


class AdaptiveFilter:
    """See `Estimator`."""

    def __init__(self, area: Area, solution: Solution, errors: ErrorModel) -> None:
        self._area = area
        self._solution = solution
        self._errors = errors
        self._sky = area.sky
        family = self._sky.families[0]
        self._spectra = family.spectra / self._sky.field.units
        filters = [one for one in self._sky.filters if one.family is family]
        self.false_alarms = FalseAlarms.of_filters(filters, solution.residual.noise)
        # The maps are for the smallest size; for clusters, the one nearest the fixed size.
        wanted = area.setup.map_size(area.block.jacobian) * self._sky.round_shape[0]
        nearest = np.argmin([abs(np.sqrt(one.shape[0]) - np.sqrt(wanted)) for one in filters])
        self._map = solution.residual.maps[nearest]
        self._filter = filters[nearest]
        centre = np.array([self._sky.field.grid.centre[::-1]])
        self._peak_share = self._sky.field.psf.peak_shares(
            centre, self._filter.shape[None], family.profile
        )[0, 0]

    def amplitudes(
        self, components: np.ndarray, photometry: np.ndarray, own_detection: np.ndarray
    ) -> Amplitudes:
        """Fit each of the spectra to the fluxes, and keep the most significant."""
        flux, covariance = photometry["flux"], photometry["covariance_for_detection"]
        rows = np.arange(len(flux))
        totals, errors = fit_spectra(flux, covariance, self._spectra)
        best = best_spectra(totals / errors)
        total, error = totals[rows, best], errors[rows, best]
        full_error = fit_spectra(flux, photometry["covariance_at_shape"], self._spectra)[1]

        factor = self._error_factors(components["xy"])[rows, best]
        significance = total / (error * factor)
        peak_share = photometry["peak_share"][:, 0]
        a_error = peak_share * factor * np.maximum(full_error[rows, best], error)
        chance = self.false_alarms.probability(np.abs(significance))
        flux_factor = factor if self._errors.name == "white" else np.ones(len(factor))
        return Amplitudes(peak_share * total, a_error, significance, best, chance, flux_factor)

    def faint_peaks(self, threshold: float) -> np.ndarray:
        """See `Estimator`."""
        if threshold >= FAINT:
            return self._solution.components[:0]
        peaks = find_peaks(self._solution.residual, max(threshold - 0.5, 1.0))
        return peaks[(peaks["significance"] < FAINT) & (peaks["family"] == 0)]

    def contradiction(self) -> float:
        """See `Estimator`."""
        field = self._sky.field
        places = np.argwhere(field.valid[::4, ::4])[:, ::-1] * 4.0
        return float(1 / np.median(self._error_factors(places[:: len(places) // 500 + 1])[:, 0]))

    def maps(self) -> Maps:
        """Filter the residual with the local noise, and add what the components give."""
        area, field, matched = self._area, self._sky.field, self._filter
        noise = self._solution.residual.noise
        left = self._sky.left_by(self._solution.components)
        weight = np.maximum(self._on_pixels(matched.mean_weight, matched.grid), 1e-20)
        filtered = self._filtered(noise, left) / weight
        # The noise beside a component depends on how well it is fitted, so its own image must not.
        typical_fisher = matched.typical_information(noise)[0]
        # It is drawn with the beam that the filter is for, so that it peaks at its own amplitude.
        usual_psf = replace(field.psf, widening=None)
        images = usual_psf.draw(field.shape, self._solution.components, self._sky.families)
        model = self._filtered(noise.evened(), images) / weight
        model_fluxes = np.tensordot(np.linalg.pinv(typical_fisher, hermitian=True), model, 1)
        variance = self._on_pixels(self._map.variance_with_patches, matched.grid)
        is_used = field.valid & (self._on_pixels(matched.coverage, matched.grid) > LEAST_COVERAGE)

        maps = Maps.blank(len(area.piece.bands), field.shape)
        to_bands = (matched.colours / field.units) @ area.mix
        for index, spectrum in enumerate(matched.spectra * matched.spectrum_lengths[:, None]):
            weights = np.moveaxis(
                self._on_pixels(self._map.fisher @ spectrum, self._map.cells), -1, 0
            )
            information = np.tensordot(spectrum, weights, 1)
            amplitude = np.tensordot(spectrum, filtered, 1) + np.sum(weights * model_fluxes, axis=0)
            amplitude *= self._peak_share / information
            error = self._peak_share * np.sqrt(variance / (information * weight))
            if self._errors.name != "local":
                error = self._asked_errors[index] / np.sqrt(
                    weight if self._errors.name == "white" else 1.0
                )
            is_best = is_used & ~(maps.significance >= amplitude / error)
            np.copyto(maps.amplitude, amplitude, where=is_best)
            np.copyto(maps.error, error, where=is_best)
            np.copyto(maps.significance, amplitude / error, where=is_best)
            np.copyto(
                maps.weights, np.tensordot(to_bands.T, weights / information, 1), where=is_best
            )

        for plane, band, beam in zip(maps.band_amplitude, *area.native[::2], strict=True):
            for fits in Window(beam, default_window(beam), 1).slide(band[None], area.native.valid):
                plane[fits.rows] = np.where(is_used[fits.rows], fits.amplitudes[..., 0], np.nan)
        return maps

    def _filtered(self, noise: Noise, images: np.ndarray) -> np.ndarray:
        field = self._sky.field
        whitened = field.grid.to_modes(whiten(field, noise.whitening, field.modes_of(images)))
        return field.gaps.cropped(self._filter.filtered(noise.weighted(whitened), field.pixels))

    def _on_pixels(self, values: np.ndarray, grid: Grid) -> np.ndarray:
        return interpolate(values, grid, Grid.of_image(self._sky.field.shape)).astype(float)

    def _error_factors(self, xy: np.ndarray) -> np.ndarray:
        """Return (n, spectrum): the error that ``noise`` asks for, over the measured one."""
        if self._errors.name == "local":
            return np.ones((len(xy), len(self._spectra)))
        matched = self._filter
        fisher = values_at(self._map.fisher, self._map.cells, xy)
        information = np.einsum("sa,nab,sb->ns", matched.spectra, fisher, matched.spectra)
        measured = self._peak_share * np.sqrt(self._map.variance_at(xy)[:, None] / information)
        measured /= matched.spectrum_lengths
        if self._errors.name == "map":
            weight = values_at(matched.mean_weight, matched.grid, xy)
            measured /= np.sqrt(np.maximum(weight, 1e-20))[:, None]
        return self._asked_errors / measured

    @cached_property
    def _asked_errors(self) -> np.ndarray:
        """Return, for each spectrum, the error that the ``noise`` setting asks for.

        That is the map's scatter, or the typical stated noise passed through the filter.
        """
        if self._errors.levels is not None:
            return self._errors.levels
        field = self._sky.field
        ky = field.highest * np.linspace(-1, 1, 80)
        kx = ky[40:]
        mode_area = 2 * (ky[1] - ky[0]) ** 2
        whitening = self._solution.residual.noise.whitening.matrices(ky, kx)
        templates = self._filter.templates(ky, kx) * field.grid.sample_area
        errors = []
        for spectrum in self._spectra:
            signal = templates * spectrum[:, None, None]
            filters = np.einsum("yxab,byx->ayx", whitening @ whitening, signal)
            response = np.vdot(filters, signal).real * mode_area
            gains = white_noise_gains(self._area, filters / field.units[:, None, None], ky, kx)
            variance = (
                self._area.usual_errors**2 @ np.sum(np.abs(gains) ** 2, axis=(1, 2)) * mode_area
            )
            errors.append(self._peak_share * np.sqrt(variance) / response)
        return np.array(errors)


def best_spectra(significances: np.ndarray) -> np.ndarray:
    """Return the spectrum that best fits each row, given its (n, spectrum) significances."""
    could_be_source = significances.max(axis=1, keepdims=True) > LEAST_SIGNIFICANCE
    costs = _COST_OF_A_DIP * (could_be_source & (significances < 0))
    return np.argmax(significances**2 - costs, axis=1)


def fit_spectra(
    fluxes: np.ndarray, covariances: np.ndarray, spectra: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (n, spectrum) amplitudes that best fit (n, band) fluxes, and their errors."""
    weights = precision_of(covariances) @ spectra.T
    weights /= np.einsum("sb,nbs->ns", spectra, weights)[:, None]
    variances = np.einsum("nas,nab,nbs->ns", weights, covariances, weights)
    return np.einsum("nb,nbs->ns", fluxes, weights), np.sqrt(np.abs(variances))
