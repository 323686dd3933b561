"""One filter's significance map of a residual: its calibration, and its peaks."""

from functools import cached_property

import numpy as np
from scipy import special

from .._kernels.significance import local_maxima, significance_map
from ..noise.grids import Axis, Grid, interpolate, smooth, values_at
from ..noise.model import Noise
from ..noise.scales import excess_towards_rim, local_covariance, pooled_ratios, precision_of
from ..physics.beams import FWHM_PER_SIGMA
from .filters import MatchedFilter

#: A source is sought only where it would have this share of a fully covered one's weight.
LEAST_COVERAGE = 0.2
_BETWEEN_SAMPLES = 0.55  # the least share of a peak's χ² that its nearest sample has
_WINDOW = 2.0  # FWHMs of the source: the sigma of a window with about 100 independent values
_CLIP = 3.5  # a significance counts as no more than this towards the variance, so sources do not
#: A measured variance below this is not used: where N⁻¹ overstates the noise, it does so unevenly.
_LEAST_VARIANCE = 0.9
_MOST_LOST = 36.0  # dividing by the measured variance lowers a peak's χ² by at most this
_USUAL_SPECTRUM = 4.5  # the significance from which a source of a known spectrum is found
_ODD_SPECTRUM = 6.0  # the significance from which a source is found whatever its spectrum
_SURROUNDINGS = 8.0  # FWHMs of the source: the sigma of the window that patches are compared with
#: Noise that rises smoothly, as towards the rim of a primary beam, has up to this many times the
#: variance of its surroundings. It is no patch.
_SMOOTH_RISE = 1.25
#: The most by which a patch's variance is raised: a ridge fills about a third of the window that
#: measures it.
_MOST_PATCHY = 3.0


class SignificanceMap:
    """The gain in χ² that a source of one size would give at each place.

    N⁻¹ is only a model, so the map's variance is not exactly 1. It is measured, from place to place
    and from the rim inwards, and divided out here and in the fits.
    """

    def __init__(self, matched: MatchedFilter, noise: Noise, weighted_modes: np.ndarray) -> None:
        self.matched = matched
        grid = matched.grid
        fisher, cells, self.seen_variance = matched.fisher(noise)
        self.fisher = fisher
        self.cells = cells
        gains, squares = significance_map(
            matched.filtered(weighted_modes, grid),
            _nearest(cells.y, grid.y),
            _nearest(cells.x, grid.x),
            fisher.astype(float),
            matched.spectra,
            _free_spectrum_cost(matched),
        )
        is_covered = matched.coverage > LEAST_COVERAGE
        scale = is_covered / np.maximum(matched.mean_weight, 1e-20)
        #: On the filter's grid: the variance that the significance had before it was divided out.
        self.variance = _variance(matched, squares * scale, is_covered, self.seen_variance)
        gains *= scale
        # A strong peak's own rings raise the variance around it, which must not hide it.
        self._gains = np.maximum(gains / self.variance, gains - _MOST_LOST)

    @cached_property
    def variance_with_patches(self) -> np.ndarray:
        """`variance`, raised in patches of noise. This is not for new peaks.

        A source that has not yet been subtracted is such a patch itself.
        """
        spectra = self.matched.spectra
        if not len(spectra):
            spectra = np.eye(self.fisher.shape[-1])
        products = np.einsum("sa,sb->abs", spectra, spectra).astype(self.fisher.dtype)
        information = np.maximum(np.tensordot(self.fisher, products, 2), 1e-30)
        patchiness = _patchiness(self.matched, 1 / information, self.cells)
        return self.variance * interpolate(patchiness, self.cells, self.matched.grid)

    @cached_property
    def band_patchiness(self) -> np.ndarray:
        """On ``cells``: that factor for each band's own flux, where no colour can be nulled."""
        variances = np.abs(np.einsum("yxaa->yxa", precision_of(self.fisher)))
        return _patchiness(self.matched, variances, self.cells)

    def variance_at(self, xy: np.ndarray, quoted: bool = True) -> np.ndarray:
        """Return `variance_with_patches`, or `variance`, at (n, 2) positions."""
        return values_at(
            self.variance_with_patches if quoted else self.variance, self.matched.grid, xy
        )

    def peaks(self, least: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the (n, 2) positions of the peaks of either sign, and their significances."""
        x, y = self.matched.grid.x, self.matched.grid.y
        columns, rows, heights = local_maxima(self._gains, _BETWEEN_SAMPLES * least**2).T
        xy = np.column_stack([x.start + x.step * columns, y.start + y.step * rows])
        return xy[heights > least**2], np.sqrt(heights[heights > least**2])


def _variance(
    matched: MatchedFilter, squares: np.ndarray, is_covered: np.ndarray, seen_variance: float
) -> np.ndarray:
    """Return the local mean of a map of squared significances, as far as it differs from 1."""
    grid = matched.grid
    density = 1 / (2 * np.pi * seen_variance)  # independent values for each pixel
    squares = np.minimum(squares, _CLIP**2)

    cells = grid.with_step(_WINDOW * FWHM_PER_SIGMA * np.sqrt(max(matched.variance, seen_variance)))
    sharing = cells.x.step / np.sqrt(6)
    in_cells = smooth(squares, grid, cells, sharing).astype(float)[..., None, None]
    covered = smooth(is_covered.astype(np.float32), grid, cells, sharing).astype(float)
    local = local_covariance(in_cells, covered, cells, density, np.ones((1, 1)))[0]
    local = np.maximum(local[..., 0, 0], _LEAST_VARIANCE / 10)
    local *= excess_towards_rim(in_cells[..., 0, 0] / local, covered, cells, density)
    variance = interpolate(local.astype(np.float32), cells, grid)

    # The very edge is too thin for the cells, so its samples are pooled in the same way.
    edge = np.nonzero((matched.coverage < 0.99) & is_covered)
    ratios = squares[edge] / variance[edge]
    samples = density * grid.sample_area
    variance[edge] *= pooled_ratios(ratios, np.ones(len(ratios)), matched.coverage[edge], samples)
    return np.maximum(variance, _LEAST_VARIANCE)


def _patchiness(matched: MatchedFilter, variances: np.ndarray, cells: Grid) -> np.ndarray:
    """Return a factor for cells whose (cy, cx, n) flux variances are above those around them.

    Such noise is a filament, a knot or a misfit. It is narrower than the window that measures it,
    and is far from Gaussian, so a fit takes part of it for the source.
    """
    log_variance = np.log(np.maximum(variances, 1e-30)).mean(axis=-1)
    sigma = _SURROUNDINGS * FWHM_PER_SIGMA * np.sqrt(matched.variance)
    wide = cells.with_step(max(sigma / 2, cells.x.step))
    around = interpolate(smooth(log_variance, cells, wide, sigma), wide, cells)
    excess = np.exp(log_variance - around) / _SMOOTH_RISE
    return np.clip(excess, 1, np.sqrt(_MOST_PATCHY)) ** 2


def _free_spectrum_cost(matched: MatchedFilter) -> float:
    """Return how much more χ² a free spectrum needs, for noise to reach it as seldom."""
    if matched.family.colour_scatter == 0:
        return np.inf
    significance = _ODD_SPECTRUM if len(matched.spectra) else _USUAL_SPECTRUM
    chance = special.chdtrc(1, significance**2)
    needed = special.chdtri(len(matched.colours), chance)
    return float(needed) - _USUAL_SPECTRUM**2


def _nearest(cells: Axis, samples: Axis) -> np.ndarray:
    return np.clip(np.rint(cells.index(samples.positions)), 0, cells.count - 1).astype(np.int64)
