"""The inverse noise covariance N⁻¹, as a filter on maps and as a matrix for each mode at a place.

    N⁻¹ = Wᵀ D Σⱼ Hⱼᵀ Cⱼ(x)⁻¹ Hⱼ D W

W whitens the whole field. D is the stated weight of each pixel, and zero where there are no data.
Hⱼ takes the channels of octave j, and Cⱼ(x) is their covariance around x, which is the identity
wherever the noise is like the whole field's.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..physics.ellipses import square_root
from ..pieces import Spread, in_turn
from .field import Field
from .grids import add_modes, values_at
from .power import OWN_POWER, Whitening, clear_stamp_side, measure_whitening
from .scales import Octave, local_covariance, precision_of

_HALF_RESPONSE = 0.44  # cycles for each FWHM: where a Gaussian beam's response is a half
#: A source's centre, and eight points around it where it has faded to 4 %, in its own sigmas.
_ANGLES = np.radians(np.arange(0, 360, 45))
_SURROUNDINGS = 2.5 * np.vstack([[0, 0], np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])])


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise of a field, as measured from one residual."""

    field: Field
    whitening: Whitening
    precisions: list[np.ndarray]  #: for each octave, Cⱼ⁻¹ on its cells

    def weighted(self, whitened: np.ndarray) -> np.ndarray:
        """Return the modes of N⁻¹ d, given the `whitened` modes of maps d."""
        total = np.zeros_like(whitened)
        for octave, precision in zip(self.field.octaves, self.precisions, strict=True):
            add_modes(total, octave.weigh(octave.split(whitened), precision))
        return _whitened_back(self.field, self.whitening, total)

    @cached_property
    def typical_precisions(self) -> list[np.ndarray]:
        """For each octave, Cⱼ⁻¹ where the noise is neither high nor low."""
        typical = []
        for octave, cells in zip(self.field.octaves, self.precisions, strict=True):
            coverage = self.field.coverage_of(octave)
            covered = cells[coverage > coverage.max() / 2]
            order = np.argsort(np.einsum("npp->n", covered))
            quarter = len(order) // 4
            typical.append(covered[order[quarter : len(order) - quarter]].mean(axis=0, dtype=float))
        return typical

    def whitening_in(self, octave: Octave) -> np.ndarray:
        """Return W at an octave's nodes, as (node, band, band)."""
        return self._whitening_in_octaves[octave]

    @cached_property
    def _whitening_in_octaves(self) -> dict[Octave, np.ndarray]:
        shape = -1, len(self.field.bands), len(self.field.bands)
        return {
            one: self.whitening.matrices(*one.nodes).reshape(shape) for one in self.field.octaves
        }

    def evened(self) -> "Noise":
        """Return the noise that is everywhere as this one typically is."""
        even = [
            np.full(cells.shape, typical, np.float32)
            for cells, typical in zip(self.precisions, self.typical_precisions, strict=True)
        ]
        return Noise(self.field, self.whitening, even)

    def precisions_around(self, xy: np.ndarray, outlines: np.ndarray) -> np.ndarray:
        """Return the inverse of the mean Cⱼ around sources of (n, 3) outlines: (n, octave, p, p).

        So a source is judged against the noise at its own scale. Under a piece of a filament that
        has been subtracted the noise is low, but just beyond the piece's ends it is not.
        """
        places = xy[:, None] + _SURROUNDINGS @ square_root(outlines)
        means = []
        for octave, precisions in zip(self.field.octaves, self.precisions, strict=True):
            covariances = precision_of(values_at(precisions, octave.cells, places.reshape(-1, 2)))
            means.append(covariances.reshape(*places.shape[:2], *precisions.shape[2:]).mean(axis=1))
        return precision_of(np.stack(means, axis=1))


def measure_noise(
    field: Field, modes: np.ndarray, parallel_map: Spread = in_turn
) -> tuple[Noise, np.ndarray, np.ndarray]:
    """Measure the noise from the modes of a residual r.

    Returns the noise, the maps D W r on the field's grid, and the modes of N⁻¹ r.
    """
    maps = field.grid.to_maps(modes)
    whitening = measure_whitening(
        maps,
        field.weight,
        field.grid,
        clear_stamp_side(maps, field.weight, field.stamp_side, field.least_stamp_side),
        _HALF_RESPONSE / field.psf.fwhms,
        field.least_power,
    )
    del maps
    whitened_maps = whiten(field, whitening, modes)
    whitened = field.grid.to_modes(whitened_maps)

    def measure(octaves: list[Octave]) -> tuple[list[np.ndarray], np.ndarray]:
        return _measure_octaves(field, whitening, whitened, octaves)

    # The finest octave is as much work as all the others.
    finest, others = parallel_map(measure, [field.octaves[:1], field.octaves[1:]])
    precisions, total = finest[0] + others[0], finest[1]
    add_modes(total, others[1])
    noise = Noise(field, whitening, precisions)
    return noise, whitened_maps, _whitened_back(field, whitening, total)


def _measure_octaves(
    field: Field, whitening: Whitening, whitened: np.ndarray, octaves: list[Octave]
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return Cⱼ⁻¹ for some octaves, and their part of Σⱼ Hⱼᵀ Cⱼ⁻¹ Hⱼ times the whitened modes."""
    precisions = []
    total = np.zeros_like((octaves or field.octaves)[0].grid.own_modes(whitened))
    overall = np.eye(len(whitened))
    for octave in octaves:
        channels = octave.split(whitened)
        white_variance, density = field.white_noise_in(octave)
        coverage = field.coverage_of(octave)
        products = octave.mean_products(channels)
        products /= white_variance
        floor = _noise_floor(field, whitening, octave)
        products += coverage[..., None, None].astype(np.float32) * floor
        # Each octave starts from the last one's covariance, since coarse ones have few samples.
        covariance, overall = local_covariance(products, coverage, octave.cells, density, overall)
        precisions.append(precision_of(covariance).astype(np.float32))
        add_modes(total, octave.weigh(channels, precisions[-1]))
    return precisions, total


def whiten(field: Field, whitening: Whitening, modes: np.ndarray) -> np.ndarray:
    """Apply D W to modes, and return maps on the field's grid."""
    grid = field.grid
    whitened = whitening.apply(modes * field.grid_taper, grid.ky, grid.kx)
    maps = grid.to_maps(whitened)
    maps *= field.weight
    return maps


def _whitened_back(field: Field, whitening: Whitening, modes: np.ndarray) -> np.ndarray:
    """Apply Wᵀ D, and the map-maker's filter, so that a source's template needs only its beam."""
    grid = field.grid
    maps = grid.to_maps(modes)
    maps *= field.weight
    weighted = whitening.apply(grid.to_modes(maps), grid.ky, grid.kx)
    return weighted * field.grid_transfer if field.psf.is_filtered else weighted


def _noise_floor(field: Field, whitening: Whitening, octave: Octave) -> np.ndarray:
    """Return the channels' covariance for the least noise that is believed.

    Without it, the difference of two copies of a band would seem to have none.
    """
    matrix = whitening.matrices(np.zeros(1), np.array([octave.frequency]))[0, 0]
    inverse_power = matrix @ matrix
    least = field.least_power + OWN_POWER * np.diag(precision_of(inverse_power))
    return (matrix * least @ matrix).astype(np.float32)
