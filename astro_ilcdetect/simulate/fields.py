"""The parts that skies are made of: a grid, random fields, and lists of sources."""

import astropy.units as u
import numpy as np
from astropy.table import QTable
from astropy.wcs import WCS
from scipy import fft

from ..data.band_spectra import beam_areas
from ..data.cube import BandCube, describe
from ..engine.painting import Painted, paint
from ..physics.beams import FWHM_PER_SIGMA
from ..physics.geometry import STERADIANS_PER_SQUARE_DEGREE

_TRIES = 50  # random positions drawn for each source that must lie apart from the others


def field_wcs(size: int, pixel: float) -> WCS:
    """Return the WCS of a square field on the Chandra Deep Field South. ``pixel`` is in degrees."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["RA---TAN", "DEC--TAN"]
    wcs.wcs.cunit = ["deg", "deg"]
    wcs.wcs.radesys = "ICRS"
    wcs.wcs.crval = [53.1, -27.8]
    wcs.wcs.cdelt = [-pixel, pixel]
    wcs.wcs.crpix = [(size + 1) / 2] * 2
    return wcs


def blank_cube(
    size: int, pixel: u.Quantity, frequencies: u.Quantity, fwhm: u.Quantity, unit: str
) -> BandCube:
    """Return a field of zeros."""
    wcs = field_wcs(size, pixel.to_value(u.deg))
    zeros = np.zeros((len(frequencies), size, size))
    return BandCube(zeros, unit=unit, wcs=wcs, frequencies=frequencies, fwhm=fwhm)


def jansky_per_peak(cube: BandCube) -> np.ndarray:
    """Return the flux density of a point source that peaks at 1 in each band."""
    description = describe(cube)
    areas = beam_areas(description)
    pixel = abs(np.linalg.det(np.asarray(description.grid.jacobian))) * STERADIANS_PER_SQUARE_DEGREE
    return description.brightness.jansky(description.hertz, areas * pixel, areas)


def wave_vectors(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the x and y frequencies of a real transform's modes, in cycles a pixel."""
    return fft.rfftfreq(size)[None, :], fft.fftfreq(size)[:, None]


def beam_windows(size: int, fwhm: np.ndarray) -> np.ndarray:
    """Return the (band, y, x) transforms of Gaussian beams of unit area. ``fwhm`` is in pixels."""
    sigmas = np.reshape(fwhm, (-1, 1, 1)) / FWHM_PER_SIGMA
    return np.exp(-2 * (np.pi * sigmas * np.hypot(*wave_vectors(size))) ** 2)


def white_modes(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Return the transform of white noise of unit variance."""
    return fft.rfft2(rng.standard_normal(shape))


def red_field(rng: np.random.Generator, size: int, slope: float, longest: float) -> np.ndarray:
    """Return a Gaussian random field of unit variance, with a power spectrum P(k) ∝ k^-slope.

    The spectrum flattens at wavelengths beyond ``longest`` pixels.
    """
    k = np.hypot(np.hypot(*wave_vectors(size)), 1 / longest)
    field = fft.irfft2(white_modes(rng, size, size) * k ** (-slope / 2), (size, size))
    return (field - field.mean()) / field.std()


def spaced_positions(rng: np.random.Generator, size: int, count: int, gap: float) -> np.ndarray:
    """Draw positions that are ``gap`` pixels from one another, and half that from the edge."""
    xy = np.empty((0, 2))
    for trial in rng.uniform(gap / 2, size - 1 - gap / 2, (_TRIES * count, 2)):
        if len(xy) < count and np.all(np.hypot(*(xy - trial).T) > gap):
            xy = np.vstack([xy, trial])
    if len(xy) < count:
        raise ValueError(
            f"{count} sources do not fit, apart, in {size} x {size} pixels. "
            "Lower n_sources or raise size."
        )
    return xy


def with_sources(
    cube: BandCube, xy: np.ndarray, jansky: np.ndarray, fwhm: np.ndarray | None = None
) -> tuple[BandCube, QTable]:
    """Add round Gaussian sources to the maps, and return the maps and a table of the sources.

    ``jansky`` is (source, band). ``fwhm`` is each source's size before the beam, in pixels.
    """
    fwhm = np.zeros(len(xy)) if fwhm is None else fwhm
    totals = jansky / jansky_per_peak(cube)
    shapes = np.outer((fwhm / FWHM_PER_SIGMA) ** 2, [1.0, 0.0, 1.0])  # variances xx, xy and yy
    cube = paint(cube, Painted(xy, totals, shapes), cube.data.shape[1])

    truth = QTable({"id": np.arange(1, len(xy) + 1)})
    truth["x_centroid"] = xy[:, 0]
    truth["y_centroid"] = xy[:, 1]
    truth["sky_centroid"] = cube.wcs.pixel_to_world(*xy.T)
    truth["band_total_amplitude"] = totals * cube.unit
    truth["band_total_flux"] = jansky * u.Jy
    truth["size_major"] = fwhm * 3600 * cube.wcs.wcs.cdelt[1] * u.arcsec
    return cube, truth
