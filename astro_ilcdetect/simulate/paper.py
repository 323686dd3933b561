"""The paper's kind of sky: CMB, kinetic and thermal SZ haloes and noise, in seven ALMA bands."""

import astropy.units as u
import numpy as np
from astropy.table import QTable
from scipy import fft, ndimage

from ..data.band_spectra import peak_values
from ..data.cube import BandCube, describe
from ..data.types import SpectrumInput
from ..engine.painting import Painted, paint
from ..engine.settings import check_spectrum, positive, whole
from ..physics.beams import FWHM_PER_SIGMA
from ..physics.geometry import STERADIANS_PER_SQUARE_DEGREE
from ..physics.spectra import CMB, ThermalSZ
from ..physics.units import T_CMB, Brightness
from .fields import field_wcs, spaced_positions

_FREQUENCIES = u.Quantity([90, 150, 250, 330, 440, 675, 950], u.GHz)
_PIXEL = 3 / 3600  # degrees
_SIGMA = 3.0  # pixels
_FALLING = np.array([2.0, 1.0, 0.6, 0.4, 0.2, 0.06, 0.02])  # the paper's peaks, over the noise
_LIKE_BACKGROUND = 1.7  # the same for its second case, in every band
_NOISE_OVER_RMS = 0.12  # the paper's noise, over the rms of the noise-free map
#: Each band's noise over the first's. It rises because the atmosphere grows opaque.
_RELATIVE_NOISE = np.array([1.0, 1.1, 1.5, 2.2, 4.5, 14.0, 35.0])
_CMB_RMS = 30e-6  # K, within a field of a quarter of a degree
_PIXELS_PER_HALO = 2250  # 40 haloes in 300 x 300 pixels
_HALO_REACH = 150  # pixels, within which a halo's profile falls to zero


def sky(
    seed: int = 0,
    *,
    size: int = 300,
    n_sources: int = 20,
    spectrum: SpectrumInput = "powerlaw:-0.7",
    peak: float = 3.0,
) -> tuple[BandCube, QTable]:
    """Simulate a field in Jy/beam, with noise that rises with frequency.

    Parameters
    ----------
    seed : int, optional
        The same seed gives the same sky.
    size : int, optional
        Pixels along a side. They are 3″ wide, and the beam's σ is 3 of them.
    n_sources : int, optional
        The number of point sources, all alike and at least 8 beam σ apart.
    spectrum : optional
        Their spectrum, as for a finder.
    peak : float, optional
        Their peak over the noise of one pixel, in the band where that ratio is highest.

    Returns
    -------
    cube : BandCube
        (7, size, size), from 90 to 950 GHz, with its WCS, unit, beams and uncertainty.
    truth : astropy.table.QTable
        The sources' ``id``, ``x_centroid``, ``y_centroid``, ``sky_centroid``, ``a``,
        ``band_amplitude`` and ``band_flux``, named as in a catalogue. ``meta["halo_positions"]``
        lists the SZ haloes' (x, y).

    Examples
    --------
    >>> import astro_ilcdetect as ilc
    >>> cube, truth = ilc.simulate.sky(seed=1, size=100, n_sources=3, spectrum="powerlaw:2")
    >>> truth["band_flux"].shape
    (3, 7)
    """
    rng = np.random.default_rng(whole(seed, "seed", 0))
    cube, haloes = _background(rng, whole(size, "size", 32), "Jy/beam")
    noise = _NOISE_OVER_RMS * cube.data[0].std() * _RELATIVE_NOISE
    band_peaks = peak_values(check_spectrum(spectrum), cube)
    amplitude = positive(peak, "peak") / np.abs(band_peaks / noise).max()
    return _observe(rng, cube, haloes, noise, band_peaks, amplitude, n_sources)


def paper_sky(
    seed: int = 0,
    case: str = "falling",
    *,
    size: int = 300,
    n_sources: int = 20,
    scale: float = 1.0,
) -> tuple[BandCube, QTable]:
    """Simulate section 4 of the paper: maps of dI/I, each with noise 0.12 times its own rms.

    Parameters
    ----------
    seed, size, n_sources : int, optional
        As for `sky`.
    case : {"falling", "background"}, optional
        The sources' spectrum. Their peaks fall from 2 to 0.02 times the noise across the bands,
        or follow the background's spectrum, at 1.7 times the noise in every band.
    scale : float, optional
        A factor on the sources' peaks.

    Returns
    -------
    cube : BandCube
        As for `sky`.
    truth : astropy.table.QTable
        As for `sky`. A row's ``band_amplitude`` is the spectrum to give a finder.

    Examples
    --------
    >>> import astro_ilcdetect as ilc
    >>> cube, truth = ilc.simulate.paper_sky(seed=1, case="background", size=100, n_sources=3)
    >>> cube.data.shape
    (7, 100, 100)
    """
    if case not in ("falling", "background"):
        raise ValueError(f"case must be 'falling' or 'background', not {case!r}.")
    rng = np.random.default_rng(whole(seed, "seed", 0))
    cube, haloes = _background(rng, whole(size, "size", 32), "dI/I")
    noise = _NOISE_OVER_RMS * cube.data.std(axis=(1, 2))
    peak_over_noise = _FALLING if case == "falling" else _LIKE_BACKGROUND
    band_peaks = positive(scale, "scale") * noise * peak_over_noise
    return _observe(rng, cube, haloes, noise, band_peaks, 1.0, n_sources)


def _jansky_per_peak(brightness: Brightness) -> np.ndarray:
    """Return the flux density of a point source that peaks at 1 in each band, in a given unit."""
    beam_pixels = np.full(len(_FREQUENCIES), 2 * np.pi * _SIGMA**2)
    beam_steradians = beam_pixels * _PIXEL**2 * STERADIANS_PER_SQUARE_DEGREE
    return brightness.jansky(_FREQUENCIES.to_value(u.Hz), beam_steradians, beam_pixels)


def _cmb_map(rng: np.random.Generator, size: int) -> np.ndarray:
    """Return the CMB in K. It is cut from a field twice as wide, so that it is not periodic."""
    ell = 360 / _PIXEL * np.hypot(fft.fftfreq(2 * size)[:, None], fft.rfftfreq(2 * size))
    silk_damping = np.exp(-0.5 * (ell / 1400) ** 1.3)
    amplitude = silk_damping / np.hypot(ell, 200)
    white = rng.normal(size=(2 * size, 2 * size))
    field = fft.irfft2(amplitude * fft.rfft2(white))[:size, :size]
    return _CMB_RMS * (field - field.mean()) / field.std()


def _background(rng: np.random.Generator, size: int, unit: str) -> tuple[BandCube, np.ndarray]:
    """Return the noise-free CMB and SZ maps, and the haloes' positions."""
    kelvin = _cmb_map(rng, size)
    compton = np.zeros((size, size))
    n_haloes = max(round(size**2 / _PIXELS_PER_HALO), 1)
    haloes = rng.uniform(0, size - 1, (n_haloes, 2))
    for x, y in haloes:
        near = np.s_[
            max(int(y) - _HALO_REACH, 0) : min(int(y) + _HALO_REACH, size),
            max(int(x) - _HALO_REACH, 0) : min(int(x) + _HALO_REACH, size),
        ]
        rows, columns = np.ogrid[near]
        distance = np.hypot(columns - x, rows - y)
        core_radius = 10 ** rng.uniform(0, 0.9)  # pixels
        central_y = 10 ** rng.uniform(-6.1, -5.1)
        taper = np.clip(1 - (distance / (_HALO_REACH - 1)) ** 2, 0, None) ** 2
        profile = taper / (1 + (distance / core_radius) ** 2) * central_y
        compton[near] += profile
        kelvin[near] += rng.normal(0, 0.1) * T_CMB * profile  # the kinetic SZ effect

    intensities = np.array([model.flux(_FREQUENCIES) for model in (CMB(), ThermalSZ())])
    jansky_per_beam = intensities * _jansky_per_peak(Brightness.parse("Jy/sr"))
    spectra = jansky_per_beam / _jansky_per_peak(Brightness.parse(unit))
    smoothed = [ndimage.gaussian_filter(one, _SIGMA, mode="nearest") for one in (kelvin, compton)]
    cube = BandCube(
        np.einsum("cf,cyx->fyx", spectra, smoothed),
        unit=unit,
        wcs=field_wcs(size, _PIXEL),
        frequencies=_FREQUENCIES,
        fwhm=_SIGMA * FWHM_PER_SIGMA * _PIXEL * u.deg,
    )
    return cube, haloes


def _observe(
    rng: np.random.Generator,
    cube: BandCube,
    haloes: np.ndarray,
    noise: np.ndarray,
    band_peaks: np.ndarray,
    amplitude: float,
    n_sources: int,
) -> tuple[BandCube, QTable]:
    """Add white noise, and point sources that peak at ``amplitude`` times ``band_peaks``."""
    size = cube.data.shape[1]
    xy = spaced_positions(rng, size, whole(n_sources, "n_sources", 0), 8 * _SIGMA)
    peaks = np.tile(amplitude * band_peaks, (n_sources, 1))
    cube = paint(cube, Painted.points(xy, peaks), size)
    cube.data[...] += noise[:, None, None] * rng.normal(size=cube.data.shape)
    cube.uncertainty = noise

    truth = QTable({"id": np.arange(1, n_sources + 1)})
    truth["x_centroid"] = xy[:, 0]
    truth["y_centroid"] = xy[:, 1]
    truth["sky_centroid"] = cube.wcs.pixel_to_world(*xy.T)
    truth["a"] = np.full(n_sources, amplitude) * cube.unit
    truth["band_amplitude"] = peaks * cube.unit
    truth["band_flux"] = peaks * _jansky_per_peak(describe(cube).brightness) * u.Jy
    fwhm = _SIGMA * FWHM_PER_SIGMA
    truth.meta = {
        "fwhm_pixels": [fwhm],
        "fwhm_arcsec": [fwhm * _PIXEL * 3600],
        "halo_positions": haloes.round(3).tolist(),
    }
    return cube, truth
