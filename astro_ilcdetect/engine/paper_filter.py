"""The amplitudes and maps of the paper's four finders.

The maps are exactly the paper's. A catalogue row is not simply a peak of them, because a bright
source that is slightly off centre puts its own spectrum into R, and that window's weights then null
it. So each row is weighted with the R of the windows around it, once the search has subtracted the
sources.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import fft, ndimage, special

from .._kernels.significance import local_maxima
from ..bands.constraints import make_basis
from ..detect.false_alarms import FalseAlarms, peak_density
from ..detect.maps import Maps
from ..detect.window import Window, ilc_weights
from ..fit.search import Solution
from ..models.components import new_components
from ..models.psf import PSF, mean_variance
from ..noise.grids import Grid, interpolate, smooth, values_at
from ..noise.scales import excess_towards_rim, local_covariance, precision_of
from .areas import Area
from .estimators import Amplitudes, ErrorModel, white_noise_gains

_SCATTER_WINDOW = 8.0  # PSF sigmas: of the Gaussian in which R is averaged
_NOISE_WINDOW = 5.0  # PSF sigmas: of the narrowest in which the amplitudes' covariance is
#: Without a spectrum, the eigenvector of the least eigenvalue may miss a source. A source that
#: noise would produce with less than this probability gets weights that suit its own spectrum.
_CLEAR_SOURCE = 1e-11
_CLEARLY_LESS = 0.4  # of the scatter that the whole field's weights leave


def paper_window(area: Area) -> Window:
    """Return an area's window."""
    return Window(
        area.plane_beams[0], area.setup.window_shape(area.block.jacobian), area.setup.degree or 0
    )


def literal_maps(area: Area) -> tuple[Maps, np.ndarray]:
    """Return the paper's maps of an area, without their errors, and each window's noise gain."""
    values, valid, _ = area.smoothed
    spectrum = None if area.basis.responses is None else area.basis.responses[0]
    maps = Maps.blank(len(values), valid.shape)
    gain = np.full(valid.shape, np.nan)
    for fits in paper_window(area).slide(values, valid):
        is_used = valid[fits.rows] & np.isfinite(fits.gain)
        amplitudes = fits.amplitudes[is_used]
        scatter = (
            area.mix @ fits.scatter[is_used] @ area.mix.T
            if len(area.setup.nulls)
            else fits.scatter[is_used]
        )
        weights = ilc_weights(scatter, spectrum) @ area.mix
        a = np.einsum("nb,nb->n", weights, amplitudes)
        sign = np.where((a < 0) & (spectrum is None), -1.0, 1.0)
        maps.amplitude[fits.rows][is_used] = sign * a
        maps.weights[:, fits.rows][:, is_used] = sign * weights.T
        maps.band_amplitude[:, fits.rows][:, is_used] = amplitudes.T
        gain[fits.rows][is_used] = fits.gain[is_used]
    return maps, gain


class PaperFilter:
    """See `Estimator`."""

    def __init__(self, area: Area, solution: Solution, errors: ErrorModel) -> None:
        self._area = area
        self._solution = solution
        self._errors = errors
        self._window = paper_window(area)
        self._spectrum = None if area.basis.responses is None else area.basis.responses[0]
        field = area.sky.field
        self._pixels = Grid.of_image(field.shape)
        self._sigma = np.sqrt(mean_variance(area.plane_beams[0]))
        self._cells = self._pixels.with_step(_NOISE_WINDOW * self._sigma)

        # The shape of the stated noise, as the window's kernel weighs the pixels.
        self._relative = np.ones(field.shape)
        if area.relative_noise is not None:
            squares = area.relative_noise**2
            self._relative = np.sqrt(ndimage.gaussian_filter(squares, self._sigma, mode="nearest"))

        # The window works at one beam, though without a null the search kept each band's own.
        planes = np.tensordot(area.mix, np.where(area.smoothed.valid, area.smoothed.values, 0), 1)
        psf = replace(field.psf, beams=area.plane_beams)
        model = psf.draw(field.shape, solution.components, area.sky.families)
        left = planes - model * field.units[:, None, None]
        self._filter_residual(left)
        self._amplitude, self._error = self._residual_maps()
        self.false_alarms = FalseAlarms([self._peak_density()], np.ones((1, 1)))

    def _filter_residual(self, left: np.ndarray) -> None:
        """Store the residual's b and noise gain per pixel, and R and b's covariance per cell."""
        valid = self._area.smoothed.valid
        self._b = np.zeros((*valid.shape, len(left)))
        self._gain = np.full(valid.shape, np.nan)
        sharing = self._cells.x.step / np.sqrt(6)
        sums = np.zeros((*self._cells.shape, 2, len(left), len(left)))
        for fits in self._window.slide(left, valid):
            is_used = np.isfinite(fits.gain)
            self._b[fits.rows] = np.nan_to_num(fits.amplitudes)
            self._gain[fits.rows] = fits.gain * self._relative[fits.rows]
            even = self._b[fits.rows] / np.nan_to_num(self._gain[fits.rows], nan=1.0)[..., None]
            is_counted = is_used & valid[fits.rows]
            even[~is_counted] = 0
            fits.scatter[~is_counted] = 0
            for index, products in enumerate([fits.scatter, even[..., None] * even[..., None, :]]):
                sums[:, :, index] += smooth(
                    products, self._pixels, self._cells, sharing, rows=fits.rows
                )
        counted = (np.isfinite(self._gain) & valid).astype(float)
        coverage = smooth(counted, self._pixels, self._cells, sharing)

        field = self._area.sky.field
        rounding = np.diag(field.least_power * field.units**2) * coverage[..., None, None]
        scatter, products = sums[:, :, 0] + rounding, sums[:, :, 1] + rounding
        scatter = smooth(scatter, self._cells, self._cells, _SCATTER_WINDOW * self._sigma)
        self._scatter = scatter + 1e-6 * _typical(scatter, coverage) + rounding.mean(axis=(0, 1))
        density = 1 / (2 * np.pi * self._sigma**2)
        overall = _typical(products / np.maximum(coverage, 1e-9)[..., None, None], coverage)
        overall += 1e-9 * np.diag(np.diag(overall)) + np.diag(field.least_power * field.units**2)
        self._covariance = local_covariance(products, coverage, self._cells, density, overall)[0]
        ratios = np.einsum("yxbb->yxb", products) / np.einsum("yxbb->yxb", self._covariance)
        excess = excess_towards_rim(ratios.mean(axis=-1), coverage, self._cells, density)
        self._covariance *= excess[..., None, None]

    @cached_property
    def _cell_weights(self) -> np.ndarray:
        weights = ilc_weights(self._scatter, self._spectrum)
        if self._spectrum is None:
            # Where no eigenvalue is clearly the least, the weights would change at random from cell
            # to cell.
            usual = ilc_weights(self._scatter.mean(axis=(0, 1)), None)
            scatter_along = np.einsum("yxa,yxab,yxb->yx", weights, self._scatter, weights)
            is_better = scatter_along < _CLEARLY_LESS * (self._scatter @ usual @ usual)
            weights = np.where(is_better[..., None], weights, usual)
            weights *= np.where(weights @ usual < 0, -1, 1)[..., None]
        return weights

    def _residual_maps(self) -> tuple[np.ndarray, np.ndarray]:
        weights = interpolate(self._cell_weights, self._cells, self._pixels)
        amplitude = np.einsum("yxb,yxb->yx", weights, self._b)
        return amplitude, self._map_errors(np.moveaxis(weights @ self._area.mix, -1, 0), self._gain)

    def _map_errors(self, weights: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """Return the error at each pixel, given (band, ny, nx) weights and the noise gain."""
        area = self._area
        relative = self._relative
        if self._errors.levels is not None:
            return self._errors.levels[0] * gain / relative
        if self._errors.name == "white":
            variances = (
                plane**2 * one for plane, one in zip(weights, self._white_variances, strict=True)
            )
            return np.sqrt(sum(variances)) * gain / relative
        in_planes = np.tensordot(area.basis.unmix.T[: area.basis.free], weights, 1)
        variance = np.zeros(gain.shape)
        for a, b in zip(*np.tril_indices(len(in_planes)), strict=True):
            covariance = interpolate(self._covariance[..., a, b], self._cells, self._pixels)
            variance += (1 if a == b else 2) * in_planes[a] * in_planes[b] * covariance
        return np.sqrt(np.maximum(variance, 1e-300)) * gain

    @cached_property
    def _white_variances(self) -> list[np.ndarray]:
        """Each band's σ_L² = σ² ‖k‖² at each pixel, allowing for any smoothing of the band."""
        area, kernel = self._area, self._window.kernel
        shape = 2 * np.array(kernel.shape)
        ky, kx = fft.fftfreq(shape[0]), fft.fftfreq(shape[1])
        transform = np.abs(fft.fft2(kernel, shape))
        only_smoothed = replace(
            area, basis=make_basis(None, area.setup.nulls[:0, area.piece.bands])
        )
        only_smoothed.plane_beams = area.smoothed.beams
        gains = white_noise_gains(
            only_smoothed, np.array([transform] * len(area.piece.bands)), ky, kx
        )
        variances = []
        for error, usual, gain in zip(area.errors or (), area.usual_errors, gains, strict=True):
            squares = np.where(area.native.valid, error, usual).astype(float) ** 2
            if error.size > 1:
                squares = ndimage.gaussian_filter(squares, self._sigma / np.sqrt(2), mode="nearest")
            variances.append(squares * np.mean(np.abs(gain) ** 2))
        return variances

    def _peak_density(self) -> float:
        """Measure it from how fast the residual's amplitude map changes from pixel to pixel."""
        significance = np.clip(self._amplitude / self._error, *np.array([-4, 4]) * self._spread)
        roughness = []
        for axis in 1, 0:
            steps = np.diff(significance, axis=axis)
            steps = steps[np.isfinite(steps)]
            decorrelation = np.mean(steps**2) / (2 * self._spread**2) if len(steps) else 0.0
            roughness.append(-2 * np.log1p(-min(decorrelation, 0.9)))
        return peak_density(np.diag(roughness)) * (2 if self._spectrum is None else 1)

    @cached_property
    def _spread(self) -> float:
        """The rms of the residual's significance."""
        sizes = np.abs(self._amplitude / self._error)
        sizes = sizes[np.isfinite(sizes) & self._area.smoothed.valid]
        return max(1.4826 * float(np.median(sizes)), 1e-30) if len(sizes) else 1.0

    def contradiction(self) -> float:
        """See `Estimator`."""
        return self._spread

    def faint_peaks(self, threshold: float) -> np.ndarray:
        """See `Estimator`."""
        squares = np.pad(np.nan_to_num(self._amplitude / self._error) ** 2, 1).astype(np.float32)
        columns, rows, _ = local_maxima(squares, 0.7 * threshold**2).T
        return new_components(np.column_stack([columns, rows]) - 1, self._b.shape[-1])

    def amplitudes(
        self, components: np.ndarray, photometry: np.ndarray, own_detection: np.ndarray
    ) -> Amplitudes:
        """Apply the window at each component, with its own model put back into the residual."""
        xy = components["xy"]
        b = np.column_stack([_sampled(plane, xy, order=3) for plane in np.moveaxis(self._b, -1, 0)])
        for index in np.flatnonzero(own_detection >= 0):
            b[index] += self._response(self._solution.components[own_detection[index]], xy[index])
        gain = _sampled(np.nan_to_num(self._gain, nan=4.0), xy, order=1)
        covariance = values_at(self._covariance, self._cells, xy) * gain[:, None, None] ** 2

        scatter = values_at(self._scatter, self._cells, xy)
        weights = values_at(self._cell_weights, self._cells, xy)
        is_clear = np.zeros(len(xy), bool)
        if self._spectrum is None:
            weights /= np.maximum(np.linalg.norm(weights, axis=1, keepdims=True), 1e-30)
            chi2 = np.einsum("na,nab,nb->n", b, precision_of(covariance), b)
            is_clear = special.chdtrc(b.shape[1], chi2) < _CLEAR_SOURCE
            suited = np.einsum("nab,nb->na", precision_of(scatter[is_clear]), b[is_clear])
            weights[is_clear] = suited / np.linalg.norm(suited, axis=1, keepdims=True)
            weights *= np.where(np.sum(weights * b, axis=1) < 0, -1, 1)[:, None]

        a = np.sum(weights * b, axis=1)
        error = measured = np.sqrt(np.einsum("na,nab,nb->n", weights, covariance, weights))
        gain = gain / _sampled(self._relative, xy, order=1)
        if self._errors.levels is not None:
            error = self._errors.levels[0] * gain
        elif self._errors.name == "white":
            stated = np.column_stack([_sampled(one, xy, order=1) for one in self._white_variances])
            error = gain * np.sqrt(np.sum((weights @ self._area.mix) ** 2 * stated, axis=1))

        significance = a / error
        # Weights that follow a source's own spectrum have had every direction to choose from.
        squares = significance**2
        directions = special.chdtrc(b.shape[1], squares) / np.maximum(
            special.chdtrc(1, squares), 1e-320
        )
        chance = self.false_alarms.probability(np.abs(significance))
        chance = np.minimum(chance * np.where(is_clear, np.maximum(directions, 1), 1), 1)
        factor = error / measured if self._errors.name == "white" else np.ones(len(xy))
        return Amplitudes(a, error, significance, np.zeros(len(xy), int), chance, factor)

    def _response(self, component: np.void, xy: np.ndarray) -> np.ndarray:
        """Return the b that a component gives in the window centred on a position."""
        field = self._area.sky.field
        centre = np.array(self._window.shape[::-1]) // 2
        image = np.zeros((1, *self._window.shape))
        place = (component["xy"] - xy + centre)[None]
        PSF(self._area.plane_beams[:1]).add(image, place, component["shape"][None], np.ones((1, 1)))
        seen = self._sigma**2 + component["shape"][::2].mean()
        beam_error = seen / (seen + component["widening"] / 2)  # on a fitted peak, to first order
        return np.sum(image[0] * self._window.kernel) * beam_error * component["flux"] * field.units

    def maps(self) -> Maps:
        """See `Estimator`."""
        maps, gain = literal_maps(self._area)
        maps.error[:] = self._map_errors(maps.weights, gain * self._relative)
        maps.significance[:] = maps.amplitude / maps.error
        return maps


def _typical(matrices: np.ndarray, coverage: np.ndarray) -> np.ndarray:
    """Return the mean of the well covered cells' matrices, but for the loudest quarter."""
    covered = matrices[coverage >= coverage.max() / 2]
    sizes = np.einsum("nbb->n", covered)
    return covered[sizes <= np.quantile(sizes, 0.75)].mean(axis=0)


def _sampled(image: np.ndarray, xy: np.ndarray, order: int) -> np.ndarray:
    return ndimage.map_coordinates(image, xy.T[::-1], order=order, mode="nearest")
