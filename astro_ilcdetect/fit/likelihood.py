"""The likelihood near one place, as a function of the components there.

Over one island the noise is taken to be stationary: N⁻¹ is everywhere what it is at the components.
It is then a small matrix, over the bands, for each Fourier mode of a stamp, and χ² is a sum over
those modes.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft

from .._kernels import likelihood as kernels
from .._kernels.covariance import inverses
from .._kernels.minimising import fit_components
from ..detect.filters import MatchedFilter
from ..detect.significance import SignificanceMap
from ..models.components import Family, Form, joined
from ..models.psf import determinant, gaussian_exponent
from ..noise.field import Field
from ..noise.grids import Grid, values_at
from ..noise.model import Noise, whiten
from ..physics.beams import FWHM_PER_SIGMA
from ..physics.ellipses import principal_variances
from ..pieces import Spread, in_turn
from .islands import STAMP_SIDE, stamp_around

#: Modes are left out where every component, at half its present area, has faded by this exponent.
_FADED = 3.5
_LARGEST_MISFIT = 0.1  # of a source: power under it beyond that belongs to something else
_MISFIT_SPREAD = 0.3  # the share of a misfit's power that the noise's windows see
_SUBSAMPLES = 5  # along each side of a stamp's mode, to average a transfer function's narrow notch
_NODES = np.linspace(-2.4, 2.4, 9)  # sigmas, at which a map is sampled under a component
_NODE_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


class Fit(NamedTuple):
    """Components at a minimum of χ²."""

    components: np.ndarray
    chi2: float  #: with the colour priors; 0 for no components
    fisher: np.ndarray  #: of their parameters, one component after another


@dataclass(frozen=True, eq=False)
class Sky:
    """What a search may find in a field."""

    field: Field
    families: Sequence[Family]
    round_shape: np.ndarray  #: (xx, xy, yy) in pixels of a circle on the sky, of determinant 1
    parallel_map: Spread = in_turn

    @cached_property
    def tables(self) -> kernels.Families:
        """The families, as the kernels take them."""

        def stacked(arrays: list[np.ndarray]) -> np.ndarray:
            table = np.zeros((len(arrays), max(1, *map(len, arrays)), *arrays[0].shape[1:]))
            for row, array in zip(table, arrays, strict=True):
                row[: len(array)] = array
            return table

        return kernels.Families(
            stacked([family.profile.shares for family in self.families]),
            stacked([family.profile.variances for family in self.families]),
            stacked([family.spectra / self.field.units for family in self.families]),
            np.array([family.colour_scatter for family in self.families]),
            self.size_ranges,
            self.round_shape,
        )

    @cached_property
    def usual_spectra(self) -> np.ndarray:
        """(family, band): a spectrum that says which way is up."""
        spectra = self.tables.spectra
        lengths = np.linalg.norm(spectra, axis=2, keepdims=True)
        usual = np.sum(spectra / np.maximum(lengths, 1e-300), axis=1)
        return np.where(usual.any(axis=1, keepdims=True), usual, 1.0)

    @cached_property
    def filters(self) -> list[MatchedFilter]:
        """A filter for each size of each family, as far as the field can hold it."""
        return [
            MatchedFilter(self.field, family, size * self.round_shape)
            for family, (_, largest) in zip(self.families, self.size_ranges, strict=True)
            for size in family.sizes
            if size <= largest
        ]

    @cached_property
    def size_ranges(self) -> np.ndarray:
        """(family, 2): the least and greatest size. A small field lowers the second."""
        ranges = np.array([family.size_range for family in self.families], float)
        room = (self.field.widest_source / FWHM_PER_SIGMA) ** 2 / self.core_variances
        ranges[:, 1] = np.clip(room, *ranges.T)
        return ranges

    @cached_property
    def core_variances(self) -> np.ndarray:
        """For each family, its profile's `core_variance`."""
        return np.array([family.profile.core_variance for family in self.families])

    @cached_property
    def cusp_shares(self) -> np.ndarray:
        """For each family, its profile's `cusp_share`."""
        return np.array([family.profile.cusp_share for family in self.families])

    @cached_property
    def simplest_forms(self) -> np.ndarray:
        """For each family, the first of its `forms`."""
        return np.array([family.forms[0] for family in self.families])

    @cached_property
    def negative_penalties(self) -> np.ndarray:
        """For each family, its `negative_penalty`."""
        return np.array([family.negative_penalty for family in self.families])

    @cached_property
    def shape_axes(self) -> np.ndarray:
        """(3, 3): the shapes of unit size, and of the two kinds of unit ellipticity."""
        return np.array([self.round_shape, (1, 0, -1), (0, 1, 0)])

    @cached_property
    def parts_of_shape(self) -> np.ndarray:
        """(3, 3): the matrix that gives a shape's amount of each of the `shape_axes`."""
        return np.linalg.inv(self.shape_axes)

    def left_by(self, components: np.ndarray) -> np.ndarray:
        """Return the (band, ny, nx) data less some components."""
        if not len(components):
            return self.field.bands
        return self.field.bands - self.field.psf.draw(self.field.shape, components, self.families)

    def cores(self, components: np.ndarray) -> np.ndarray:
        """Return the (n, 3) covariances of the Gaussians most like some components."""
        return components["shape"] * self.core_variances[components["family"], None]

    def outlines(self, components: np.ndarray) -> np.ndarray:
        """Return their (n, 3) covariances as the typical beam shows them."""
        return self.cores(components) + self.field.psf.typical_shape


class _Stamp:
    """The modes of a square of the field's grid, and what the noise model does to each."""

    def __init__(self, noise: Noise, side: int) -> None:
        field, grid = noise.field, noise.field.grid
        self.ky = fft.fftfreq(side, grid.y.step)
        self.kx = fft.rfftfreq(side, grid.x.step)
        taper = field.taper(self.ky, self.kx)
        taper[side // 2] = taper[:, -1] = 0
        taper[0, 0] = 0
        rows, columns = np.nonzero(taper > 0.03)
        order = np.argsort(np.hypot(self.ky[rows], self.kx[columns]), kind="stable")
        self.rows, self.columns = rows[order], columns[order]
        signed_rows = np.where(self.rows > side // 2, self.rows - side, self.rows)
        self.harmonics = np.column_stack([self.columns, signed_rows])
        self.fundamental = 2 * np.pi * np.array([self.kx[1], self.ky[1]])
        self.k = self.harmonics * self.fundamental
        self.k_squared = np.sum(self.k**2, axis=1)

        # Parseval's sum over half of the plane counts each mode twice, but for the first column.
        self.scale = np.sqrt(np.where(self.k[:, :1] > 0, 2.0, 1.0)) / side
        beams = (field.psf.transform(self.ky, self.kx) * taper)[
            :, self.rows, self.columns
        ].T / grid.sample_area
        beams = beams * self.scale * self._transfer(field)
        whitening = noise.whitening.matrices(self.ky, self.kx)[self.rows, self.columns]
        self.whitened_beams = np.ascontiguousarray(whitening * beams[:, None], complex)
        shares = [one.share(self.ky, self.kx)[self.rows, self.columns] for one in field.octaves]
        self.shares = np.column_stack(shares)

    def _transfer(self, field: Field) -> np.ndarray | float:
        if not field.psf.is_filtered:
            return 1.0
        offsets = (np.arange(_SUBSAMPLES) - _SUBSAMPLES // 2) / _SUBSAMPLES
        ky = np.add.outer(self.ky, offsets * self.ky[1]).ravel()
        kx = np.add.outer(self.kx, offsets * self.kx[1]).ravel()
        response = field.psf.transfer(ky, kx)
        by_mode = response.reshape(-1, len(self.ky), _SUBSAMPLES, len(self.kx), _SUBSAMPLES)
        return by_mode.mean(axis=(2, 4))[:, self.rows, self.columns].T


class LocalNoise(NamedTuple):
    """The noise at some places, which are the first axis of each array."""

    precisions: np.ndarray  #: (n, octave, p, p): Cⱼ⁻¹
    variances: np.ndarray  #: the factor by which those were found to understate it
    weights: np.ndarray  #: the mean of D²
    residual_power: np.ndarray  #: the whitened residual's mean square, over the bands

    def at(self, places: np.ndarray) -> "LocalNoise":
        """Return it for some of the places."""
        return LocalNoise(*(values[places] for values in self))


class Residual:
    """A field with some components subtracted, weighted by the noise.

    Parameters
    ----------
    sky : Sky
    noise : Noise
    whitened : numpy.ndarray
        The maps D W r, from which stamps are cut.
    weighted_modes : numpy.ndarray
        The modes of N⁻¹ r, from which the significance maps are made.
    """

    def __init__(
        self, sky: Sky, noise: Noise, whitened: np.ndarray, weighted_modes: np.ndarray
    ) -> None:
        self.sky = sky
        self.noise = noise
        self.whitened = whitened * sky.field.weight
        self.maps: list[SignificanceMap] = sky.parallel_map(
            lambda matched: SignificanceMap(matched, noise, weighted_modes), sky.filters
        )
        self._stamps: dict[int, _Stamp] = {}
        # A stamp needs room for the beams that carry the signal, and a little for the widest.
        psf = sky.field.psf
        carrying = min(self.maps[0].seen_variance, psf.variances.max())
        widest = psf.shapes[:, ::2].max(axis=0)
        self._beam_variance = np.maximum(psf.typical_shape[::2], np.maximum(widest / 3, carrying))

    def with_components(self, components: np.ndarray) -> "Residual":
        """Return the residual of slightly different components, with the same noise and maps."""
        field = self.sky.field
        other = copy.copy(self)
        modes = field.modes_of(self.sky.left_by(components))
        other.whitened = whiten(field, self.noise.whitening, modes) * field.weight
        return other

    def local_noise(self, components: np.ndarray, n_unsubtracted: int = 0) -> LocalNoise:
        """Return the noise at each component. The last so many are still in the residual."""
        subtracted, peaks = np.split(components, [len(components) - n_unsubtracted])
        variances = np.r_[self._quoted_variances(subtracted), self._variances(peaks, False)]
        field, xy = self.sky.field, components["xy"]
        weights = mean_square(field.weight, field.grid, xy, self.sky.outlines(components))
        outlines = self.sky.outlines(components)
        power = np.mean(
            [mean_square(band, field.grid, xy, outlines) for band in self.whitened], axis=0
        )
        return LocalNoise(
            self.noise.precisions_around(xy, outlines),
            variances,
            weights,
            power / np.maximum(weights, 1e-12),
        )

    def point_errors(self, xy: np.ndarray) -> np.ndarray:
        """Return the (n, band) error of a lone point's flux, up to a factor for each band."""
        first = self.maps[0]
        matched = first.matched
        fisher = np.einsum(
            "nab,ac,bc->nc", values_at(first.fisher, first.cells, xy), *[matched.colours] * 2
        )
        weights = values_at(matched.mean_weight, matched.grid, xy)
        return np.sqrt((first.variance_at(xy) / np.maximum(weights, 1e-12))[:, None] / fisher)

    def _quoted_variances(self, components: np.ndarray) -> np.ndarray:
        """Return `_variances` for components that have been subtracted.

        A resolved component can take the shape of a patch of any size, and each band's share of it.
        """
        quoted = self._variances(components, True)
        by_size = [values_at(one.band_patchiness, one.cells, components["xy"]) for one in self.maps]
        if_resolved = np.max(by_size, axis=0) * self._variances(components, False)
        return np.where(components["form"] == Form.POINT, quoted, np.maximum(quoted, if_resolved))

    def _variances(self, components: np.ndarray, quoted: bool) -> np.ndarray:
        """Return the measured variance of the significance, at each component's place and size."""
        variances = np.ones(len(components))
        log_sizes = np.log(determinant(self.sky.outlines(components))) / 2
        for index, family in enumerate(self.sky.families):
            members = np.flatnonzero(components["family"] == index)
            maps = [one for one in self.maps if one.matched.family is family]
            by_size = np.array([one.variance_at(components["xy"][members], quoted) for one in maps])
            tried = np.log([one.matched.variance for one in maps])
            for member, own in zip(members, by_size.T, strict=True):
                variances[member] = np.interp(log_sizes[member], tried, own)
        return variances

    def likelihood(
        self,
        around: np.ndarray,
        subtracted: np.ndarray,
        noise: LocalNoise,
        has_bright_peak: bool = False,
    ) -> "Likelihood":
        """Return the likelihood of a stamp.

        Parameters
        ----------
        around : numpy.ndarray
            The components that the stamp must hold.
        subtracted : numpy.ndarray
            Those that have been taken from the residual, and are to be fitted afresh.
        noise : LocalNoise
            At the components; its mean is assumed over the whole stamp.
        has_bright_peak : bool
            Whether the residual still holds a source here that has raised the noise.
        """
        grid, psf = self.sky.field.grid, self.sky.field.psf
        cores = self.sky.cores(around)
        sigmas = np.sqrt(cores[:, ::2] + self._beam_variance)
        centre, extent = stamp_around(around["xy"], sigmas)
        side = _stamp_side(extent / min(grid.x.step, grid.y.step))
        if side not in self._stamps:
            self._stamps[side] = _Stamp(self.noise, side)
        stamp = self._stamps[side]

        column = round(grid.x.index(centre[0]) - (side - 1) / 2)
        row = round(grid.y.index(centre[1]) - (side - 1) / 2)
        origin = np.array([grid.x.start + column * grid.x.step, grid.y.start + row * grid.y.step])
        # The modes are in order of frequency, and large components need only the first.
        finest = np.min(principal_variances(cores)[0] * self.sky.cusp_shares[around["family"]]) / 2
        used = slice(np.searchsorted(stamp.k_squared * finest / 2, _FADED))
        modes = stamp.rows[used], stamp.columns[used]
        data = fft.rfft2(_cut(self.whitened, row, column, side))[:, *modes].T * stamp.scale[used]

        beams = stamp.whitened_beams[used]
        if psf.widening is not None:
            widening = psf.widening_at(centre[None])[0]
            change = np.exp(-gaussian_exponent(widening, stamp.ky, stamp.kx))[:, *modes].T
            beams = beams * (change * psf.area_ratios(widening))[:, None]
        precisions = noise.precisions.mean(axis=0)
        power_left = noise.residual_power.max()
        if power_left > 2 / _MISFIT_SPREAD:
            source_power = self._whitened_power(subtracted, stamp) + has_bright_peak * power_left
            misfit = min(power_left, _LARGEST_MISFIT**2 * source_power)
            precisions = _with_least_noise(precisions, _MISFIT_SPREAD * misfit)
        precisions /= noise.variances.mean()
        curvature, data = kernels.weigh_stamp(
            np.ascontiguousarray(data), beams, stamp.shares[used], precisions
        )
        # Using the weight of the best-covered component makes the others' steps too short, but
        # never too long.
        weight = max(noise.weights.max(), 1e-12)
        terms = kernels.Modes(stamp.harmonics[used], stamp.fundamental, curvature * weight, data)
        likelihood = Likelihood(self.sky, origin, side * grid.x.step, terms)
        likelihood.modes.data[:] += likelihood.response(subtracted)
        return likelihood

    def _whitened_power(self, components: np.ndarray, stamp: _Stamp) -> float:
        """Return the mean square, under itself, of the brightest of some whitened components."""
        cores = self.sky.cores(components)
        gaussians = np.exp(-np.outer(cores[:, ::2].mean(axis=1), stamp.k_squared))
        by_mode = np.sum(np.abs(stamp.whitened_beams @ components["flux"].T) ** 2, axis=1).T
        areas = 2 * np.pi * np.sqrt(determinant(self.sky.outlines(components)))
        n_values = len(self.whitened) * areas / self.sky.field.grid.sample_area
        return float(np.max(np.sum(by_mode * gaussians, axis=1) / n_values, initial=0))


def _with_least_noise(precisions: np.ndarray, variance: float) -> np.ndarray:
    """Return (octave, p, p) precisions in which no combination of channels is quieter than this.

    What a model leaves of a bright source is measured as noise. If some scales or colours of it
    stayed quiet, the fit would follow those alone, and the rest of its error would pass for noise.
    """
    values, vectors = np.linalg.eigh(precisions)
    values = np.minimum(values, 1 / max(variance, 1e-100))
    return (vectors * values[:, None]) @ vectors.swapaxes(1, 2)


class Likelihood:
    """χ² on one stamp. It takes and returns components in the field's pixels."""

    def __init__(self, sky: Sky, origin: np.ndarray, side: float, modes: kernels.Modes) -> None:
        self.sky = sky
        self.origin = origin
        self.side = side
        self.modes = modes
        # A larger source would not fit on the stamp. It gets a larger one in the next round.
        size_range = sky.tables.size_range.copy()
        room = (side / (STAMP_SIDE / 2)) ** 2 / sky.core_variances
        size_range[:, 1] = np.clip(room, *size_range.T)
        self._tables = sky.tables._replace(size_range=size_range)

    def fit(self, start: np.ndarray, goal: float = np.inf) -> Fit:
        """Fit fluxes, positions and whatever of their shapes the components' forms allow.

        The fit is abandoned once it clearly will not bring χ² down to ``goal``.
        """
        if not len(start):
            return Fit(start, 0.0, np.empty((0, 0)))
        fitted, chi2, fisher, converged = fit_components(
            self.modes, self._on_stamp(start), self._tables, goal
        )
        components = start.copy()
        components["xy"] = fitted.xy + self.origin
        components["shape"] = fitted.shape
        components["flux"] = fitted.flux
        components["converged"] = converged

        fluxes = flux_indices(components)
        own_fishers = fisher[fluxes[:, :, None], fluxes[:, None]]
        squares = np.einsum("na,nab,nb->n", fitted.flux, own_fishers, fitted.flux)
        heights = np.einsum("na,na->n", self.sky.usual_spectra[fitted.family], fitted.flux)
        components["significance"] = np.copysign(np.sqrt(np.abs(squares)), heights)
        return Fit(components, chi2, fisher)

    def holds(self, components: np.ndarray) -> bool:
        """Say whether all are well within the stamp."""
        offsets = np.abs(components["xy"] - self.origin - self.side / 2)
        margin = 2 * np.sqrt(self.sky.outlines(components)[:, ::2])
        return bool((offsets + margin).max() < self.side / 2)

    def response(self, components: np.ndarray) -> np.ndarray:
        """Return what some components add to the stamp's data."""
        return kernels.model_of(self.modes, self._on_stamp(components), self._tables)[2]

    def without(self, components: np.ndarray) -> "Likelihood":
        """Return the likelihood once some components have been subtracted."""
        if not len(components):
            return self
        modes = self.modes._replace(data=self.modes.data - self.response(components))
        return Likelihood(self.sky, self.origin, self.side, modes)

    def distance(self, first: np.ndarray, second: np.ndarray) -> float:
        """Return the χ² of the difference between two models."""
        difference = joined(first, second)
        difference["flux"][: len(first)] *= -1
        _, model, response = kernels.model_of(self.modes, self._on_stamp(difference), self._tables)
        return float(np.vdot(model, response).real)

    def expansion(self, components: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return half the downhill gradient of χ², and the Fisher matrix, without any prior.

        Every component has all its parameters here, whatever its form: a flux in each band, x and
        y, then its size, and the two parts of its ellipticity, (xx - yy) / 2 and xy.
        """
        return self._expansion(components, True)

    def expansions_alone(self, components: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the same for each component while the others are held, as (n, p) and (n, p, p)."""
        downhill, fisher = self._expansion(components, False)
        count = len(components)
        blocks = fisher.reshape(count, -1, count, len(fisher) // count)
        return downhill.reshape(count, -1), np.einsum("ninj->nij", blocks)

    def _expansion(self, components: np.ndarray, coupled: bool) -> tuple[np.ndarray, np.ndarray]:
        local = self._on_stamp(components)
        local.form[:] = Form.ELLIPSE
        axes = np.tile(self.sky.shape_axes, (len(components), 1, 1))
        return kernels.expansion(self.modes, local, self._tables, axes, coupled)[1:]

    def filtered(self, transforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return b and F for each of some (template, mode) transforms."""
        curvature = self.modes.curvature.real
        power = transforms.real**2 + transforms.imag**2
        fishers = power @ curvature.reshape(len(curvature), -1)
        return (transforms.conj() @ self.modes.data).real, fishers.reshape(-1, *curvature.shape[1:])

    def best_flux(self, component: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the best flux of one component as it stands, and its covariance."""
        filtered, fisher = self.filtered(self.transforms(component))
        covariance = inverse(fisher[0])
        return covariance @ filtered[0], covariance

    def transforms(self, components: np.ndarray) -> np.ndarray:
        """Return the (component, mode) transforms of components of unit flux."""
        return kernels.model_of(self.modes, self._on_stamp(components), self._tables)[0]

    def _on_stamp(self, components: np.ndarray) -> kernels.Parameters:
        return kernels.Parameters(
            components["xy"] - self.origin,
            components["shape"].copy(),
            components["flux"].copy(),
            components["form"].copy(),
            components["family"].copy(),
        )


def inverse(fisher: np.ndarray) -> np.ndarray:
    """Invert (..., p, p) Fisher matrices, whatever their units, even if nearly singular."""
    stacked = np.ascontiguousarray(fisher).reshape(-1, *fisher.shape[-2:])
    return inverses(stacked, 1e-10).reshape(fisher.shape)


def flux_indices(components: np.ndarray) -> np.ndarray:
    """Return (component, band): where each flux is among a fit's parameters."""
    n_bands = components["flux"].shape[1]
    counts = components["form"] + (n_bands + 2)
    return (counts.cumsum() - counts)[:, None] + np.arange(n_bands)


def mean_square(values: np.ndarray, grid: Grid, xy: np.ndarray, outlines: np.ndarray) -> np.ndarray:
    """Return the mean square of a map over each outline, weighted as a fit weighs the pixels."""
    sigmas = np.sqrt(outlines[:, ::2] / 2)
    places = xy[:, :, None] + sigmas[:, :, None] * _NODES
    columns = np.rint(grid.x.index(places[:, 0])).astype(int)
    rows = np.rint(grid.y.index(places[:, 1])).astype(int)
    ny, nx = grid.shape
    samples = values[rows.clip(0, ny - 1)[:, :, None], columns.clip(0, nx - 1)[:, None]]
    return samples**2 @ _NODE_WEIGHTS @ _NODE_WEIGHTS


def _stamp_side(least: float) -> int:
    """Round a stamp's side up to one of a few, whose modes can then be shared."""
    unit = max(2 ** int(np.log2(least) - 2), 2)
    return unit * int(np.ceil(least / unit))


def _cut(maps: np.ndarray, row: int, column: int, side: int) -> np.ndarray:
    """Return a square of (band, ny, nx) maps, with zeros beyond their edges."""
    stamp = np.zeros((len(maps), side, side))
    top, left = max(row, 0), max(column, 0)
    part = maps[:, top : max(row + side, 0), left : max(column + side, 0)]
    y, x = top - row, left - column
    stamp[:, y : y + part.shape[1], x : x + part.shape[2]] = part
    return stamp
