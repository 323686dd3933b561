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
_FALLING = np.array([2.0, 1.0, 0.6, 0.4, 0.2, 0.06, 0.02])
_RELATIVE_NOISE = np.array(
    [1.0, 1.1, 1.5, 2.2, 4.5, 14.0, 35.0]
)  # the atmosphere's toll on the higher bands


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
        With its WCS, unit, frequencies, beams and uncertainty.
    truth : astropy.table.QTable
        The sources' ``id``, ``x_centroid``, ``y_centroid``, ``sky_centroid``, ``a``, ``band_amplitude`` and
        ``band_flux``. ``meta["halo_positions"]`` lists the SZ haloes' (x, y).
    """
    rng = np.random.default_rng(whole(seed, "seed", 0))
    cube, haloes = _background(rng, whole(size, "size", 32), "Jy/beam")
    noise = 0.12 * cube.data[0].std() * _RELATIVE_NOISE
    shape = peak_values(check_spectrum(spectrum), cube)
    return _observe(
        rng,
        cube,
        haloes,
        noise,
        shape,
        positive(peak, "peak") / np.abs(shape / noise).max(),
        n_sources,
    )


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
        The sources' spectrum: from 2 to 0.02 times the noise, or 1.7 times it in every band, like the background's.
    scale : float, optional
        A factor on the sources' peaks.

    Returns
    -------
    cube : BandCube
        As for `sky`.
    truth : astropy.table.QTable
        As for `sky`. A row's ``band_amplitude`` is the spectrum to give a finder.
    """
    if case not in ("falling", "background"):
        raise ValueError(f"case must be 'falling' or 'background', not {case!r}.")
    rng = np.random.default_rng(whole(seed, "seed", 0))
    cube, haloes = _background(rng, whole(size, "size", 32), "dI/I")
    noise = 0.12 * cube.data.std(axis=(1, 2))
    peaks = positive(scale, "scale") * noise * (_FALLING if case == "falling" else 1.7)
    return _observe(rng, cube, haloes, noise, peaks, 1.0, n_sources)


def _jansky(brightness: Brightness) -> np.ndarray:
    pixels = np.full(len(_FREQUENCIES), 2 * np.pi * _SIGMA**2)
    return brightness.jansky(
        _FREQUENCIES.to_value(u.Hz), pixels * _PIXEL**2 * STERADIANS_PER_SQUARE_DEGREE, pixels
    )


def _background(rng: np.random.Generator, size: int, unit: str) -> tuple[BandCube, np.ndarray]:
    """Return the noise-free CMB and SZ maps, and the haloes' positions."""
    ell = 360 / _PIXEL * np.hypot(fft.fftfreq(2 * size)[:, None], fft.rfftfreq(2 * size))
    amplitude = np.exp(-0.5 * (ell / 1400) ** 1.3) / np.hypot(
        ell, 200
    )  # a plateau with Silk damping
    kelvin = fft.irfft2(amplitude * fft.rfft2(rng.normal(size=(2 * size, 2 * size))))[:size, :size]
    kelvin = 30e-6 * (kelvin - kelvin.mean()) / kelvin.std()

    haloes, compton = (
        rng.uniform(0, size - 1, (max(round(size**2 / 2250), 1), 2)),
        np.zeros((size, size)),
    )
    for x, y in haloes:
        near = np.s_[
            max(int(y) - 150, 0) : min(int(y) + 150, size),
            max(int(x) - 150, 0) : min(int(x) + 150, size),
        ]
        dy, dx = np.ogrid[near]
        distance = np.hypot(dx - x, dy - y)
        profile = np.clip(1 - (distance / 149) ** 2, 0, None) ** 2 / (
            1 + (distance / 10 ** rng.uniform(0, 0.9)) ** 2
        )
        profile *= 10 ** rng.uniform(-6.1, -5.1)
        compton[near] += profile
        kelvin[near] += rng.normal(0, 0.1) * T_CMB * profile  # the halo's motion

    brightness, beam = Brightness.parse(unit), _jansky(Brightness.parse("Jy/sr"))
    spectra = (
        np.array([model.flux(_FREQUENCIES) for model in (CMB(), ThermalSZ())])
        * beam
        / _jansky(brightness)
    )
    maps = [
        ndimage.gaussian_filter(component, _SIGMA, mode="nearest")
        for component in (kelvin, compton)
    ]
    wcs = field_wcs(size, _PIXEL)
    fwhm = _SIGMA * FWHM_PER_SIGMA * _PIXEL * u.deg
    cube = BandCube(
        np.einsum("cf,cyx->fyx", spectra, maps),
        unit=unit,
        wcs=wcs,
        frequencies=_FREQUENCIES,
        fwhm=fwhm,
    )
    return cube, haloes


def _observe(
    rng: np.random.Generator,
    cube: BandCube,
    haloes: np.ndarray,
    noise: np.ndarray,
    shape: np.ndarray,
    amplitude: float,
    count: int,
) -> tuple[BandCube, QTable]:
    size = cube.data.shape[1]
    xy = spaced_positions(rng, size, whole(count, "n_sources", 0), 8 * _SIGMA)
    peaks = np.tile(amplitude * shape, (count, 1))
    cube = paint(cube, Painted.points(xy, peaks), size)
    cube.data[...] += noise[:, None, None] * rng.normal(size=cube.data.shape)
    cube.uncertainty = noise
    truth = QTable({"id": np.arange(1, count + 1), "x_centroid": xy[:, 0], "y_centroid": xy[:, 1]})
    truth["sky_centroid"] = cube.wcs.pixel_to_world(*xy.T)
    truth["a"], truth["band_amplitude"] = np.full(count, amplitude) * cube.unit, peaks * cube.unit
    truth["band_flux"] = peaks * _jansky(describe(cube).brightness) * u.Jy
    fwhm = _SIGMA * FWHM_PER_SIGMA
    truth.meta = {
        "fwhm_pixels": [fwhm],
        "fwhm_arcsec": [fwhm * _PIXEL * 3600],
        "halo_positions": haloes.round(3).tolist(),
    }
    return cube, truth
