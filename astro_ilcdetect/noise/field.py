"""A patch of sky, ready for the search: its bands, their PSF, and the grids that they need."""

from functools import cached_property

import numpy as np

from ..models.psf import PSF
from .gaps import GapFiller, Trend
from .grids import Grid, smooth
from .scales import Octave, octaves, roll_off

# Frequencies, in cycles for each FWHM of the beam or source concerned.
_HIGHEST = 1.2  # a beam passes under 1 % of its response above this
_FINEST_OCTAVE = 0.6
_LOWEST = 0.12  # a source has a twentieth of its information below this octave
_CHANNEL_REACH = 0.3  # wavelengths: the sigma over which an octave's filter spreads a pixel's power
_LEAST_WINDOW = 2.2  # beams: the noise is not followed on scales much finer than a source
_PADDING = 4.0  # beams on each side, so that opposite edges do not see each other
_SPECTRUM_STAMP = 32.0  # beams: the whitening filter reaches half as far
_LEAST_SPECTRUM_STAMP = 7.0
#: The noise is never taken to be below this share of the brightest pixel, where rounding rules.
_ROUNDING = 1e-10
_NOISE_OF_A_MODEL = 1e-3  # the same for a map that has none, in which any misfit would be a source
_NOISY_TURNS = 0.7  # along a row, for each FWHM: even noise that the beam has smoothed has 1.4


class Field:
    """The data of one search, and all that does not change during it.

    Parameters
    ----------
    bands : numpy.ndarray
        (band, ny, nx).
    valid : numpy.ndarray
        (ny, nx): the pixels that every band has.
    psf : PSF
    largest_fwhm : float
        That of the largest source to look for, in pixels.
    stated_noise : numpy.ndarray, optional
        (ny, nx): any multiple of the noise, if its shape is known.
    degree : int, optional
        That of a polynomial over the whole field that is to change no result.

    Attributes
    ----------
    bands : numpy.ndarray
        The data, less that polynomial, over ``units``.
    units : numpy.ndarray
        (band,): a typical step between pixels. So no result depends on the data's unit.
    grid : Grid
        The samples on which the search works: as few as hold the beams' frequencies.
    weight : numpy.ndarray
        On that grid: the usual noise over the stated noise, and zero where there are no data.
    """

    def __init__(
        self,
        bands: np.ndarray,
        valid: np.ndarray,
        psf: PSF,
        largest_fwhm: float,
        stated_noise: np.ndarray | None = None,
        degree: int = 1,
    ) -> None:
        self.psf = psf
        self.valid = valid
        self.shape = valid.shape
        trend = Trend(valid, degree)
        level = np.array([np.where(valid, band - trend.fitted_to(band), 0) for band in bands])
        self.units = np.array([_typical_step(band, valid) for band in level])
        self.bands = level / self.units[:, None, None]
        is_noisy = any(_is_noisy(band, valid, psf.fwhms.max()) for band in bands)
        least_noise = _ROUNDING if is_noisy else _NOISE_OF_A_MODEL
        self.least_power = (least_noise * max(np.abs(self.bands).max(), 1.0)) ** 2

        beam = float(np.exp(np.log(psf.fwhms).mean()))
        self.highest = min(_HIGHEST / psf.narrowest_fwhm, 0.5)
        self.pixels = Grid.of_pixels(self.shape, _PADDING * psf.fwhms.max())
        self.grid = self.pixels.holding(self.highest)
        self.gaps = GapFiller(valid, self.pixels, trend)
        self.stamp_side = self._stamp_side(_SPECTRUM_STAMP * beam)
        self.least_stamp_side = self._stamp_side(_LEAST_SPECTRUM_STAMP * beam)

        self.coverage = self._on_grid(valid.astype(np.float32))
        self.weight = self.coverage
        if stated_noise is not None:
            usual = np.median(stated_noise[valid])
            self.weight = self._on_grid(valid * usual / np.where(valid, stated_noise, usual))

        self._cell_coverage: dict[Octave, np.ndarray] = {}
        finest = min(_FINEST_OCTAVE / psf.narrowest_fwhm, self.highest / np.sqrt(2))
        widest = np.hypot(largest_fwhm, psf.fwhms.max())
        side = np.sqrt(np.count_nonzero(valid))
        #: A source wider than this, as seen, cannot be told from the field's level.
        self.widest_source = max(side / 4, psf.fwhms.max())
        coarsest = _LOWEST / min(widest, self.widest_source)
        self.octaves: list[Octave] = octaves(
            self.grid, finest, coarsest, self.highest, _LEAST_WINDOW * beam, len(bands)
        )

    def taper(self, ky: np.ndarray, kx: np.ndarray) -> np.ndarray:
        """Return the low-pass filter that data and models both pass, so that neither rings."""
        return roll_off(np.hypot(ky[:, None], kx), 0.8 * self.highest, 1.05 * self.highest)

    @cached_property
    def grid_taper(self) -> np.ndarray:
        """`taper` for the modes of ``grid``."""
        return self.taper(self.grid.ky.astype(np.float32), self.grid.kx.astype(np.float32))

    @cached_property
    def grid_transfer(self) -> np.ndarray:
        """The map-maker's response for the modes of ``grid``."""
        return self.psf.transfer(self.grid.ky, self.grid.kx)

    def white_noise_in(self, octave: Octave) -> tuple[float, float]:
        """Return a channel's variance for whitened noise, and its independent values per pixel."""
        k = octave.highest * np.linspace(-1, 1, 41)
        power = octave.share(k, k) * self.taper(k, k) ** 2
        mode_area = (k[1] - k[0]) ** 2
        variance = power.sum() * mode_area * self.grid.sample_area
        return variance, power.sum() ** 2 / np.sum(power**2) * mode_area

    def coverage_of(self, octave: Octave) -> np.ndarray:
        """Return the share of each of an octave's cells whose power is not lost to gaps."""
        if octave not in self._cell_coverage:
            sigma = np.hypot(octave.cells.x.step / np.sqrt(6), _CHANNEL_REACH / octave.frequency)
            shares = smooth(self.coverage**2, self.grid, octave.cells, sigma)
            self._cell_coverage[octave] = shares.astype(float)
        return self._cell_coverage[octave]

    def modes_of(self, images: np.ndarray) -> np.ndarray:
        """Return the modes, on ``grid``, of (band, ny, nx) images with their gaps filled."""
        modes = (self.pixels.to_modes(self.gaps.filled(image)) for image in images)
        return np.array([self.grid.own_modes(one) for one in modes])

    def _on_grid(self, image: np.ndarray) -> np.ndarray:
        padded = self.gaps.padded(image.astype(np.float32))
        if self.grid == self.pixels:
            return padded
        return smooth(padded, self.pixels, self.grid, 0.4 * self.grid.x.step)

    def _stamp_side(self, pixels: float) -> int:
        """Return the side of the power spectrum's stamps: a field must hold a good many."""
        step = np.sqrt(self.grid.sample_area)
        side = min(pixels, np.sqrt(np.count_nonzero(self.valid)) / 3) / step
        return min(max(4 * round(side / 4), 8), 2 * (min(self.grid.shape) // 2))


def _is_noisy(band: np.ndarray, valid: np.ndarray, fwhm: float) -> bool:
    """Tell a real map from a noise-free model, by how often the curvature of its rows turns."""
    every = len(band) // 64 + 1
    rows = np.where(valid[::every], band[::every], np.nan).astype(float)
    # Use the changes of the curvature, since a bright, smooth sky hides the map's own extrema.
    changes = np.diff(rows, 3)
    rounding = 8 * np.finfo(band.dtype).eps * np.abs(rows[:, 1:-2])
    signs = np.sign(changes) * (np.abs(changes) > rounding)
    turns = signs[:, 1:] * signs[:, :-1]
    return bool(np.sum(turns < 0) * fwhm > _NOISY_TURNS * np.isfinite(turns).sum())


def _typical_step(band: np.ndarray, valid: np.ndarray) -> float:
    """Return the median size of the second differences along both axes, where they are not 0."""
    steps = []
    for image, known in (band, valid), (band.T, valid.T):
        every = len(image) // 64 + 1
        for rows in np.s_[::every], np.s_[::-every]:
            values = np.where(known[rows], image[rows], np.nan).astype(float)
            steps.append(np.abs(np.diff(values, 2)).ravel())
    sizes = np.concatenate(steps)
    # On a map without noise, most steps are the far tails of sources.
    sizes = sizes[sizes > 1e-9 * np.nanmax(np.r_[sizes, 0.0])]
    return float(np.median(sizes)) if len(sizes) else 1.0
