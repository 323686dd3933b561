"""Skies like those of real surveys: a narrow beam for each band, red noise, and sources that crowd or are resolved."""

import astropy.units as u
import numpy as np
from astropy.table import QTable
from scipy import fft

from ..data.cube import BandCube
from ..engine.settings import positive, whole
from ..physics.beams import FWHM_PER_SIGMA
from ..physics.spectra import CMB, ThermalSZ
from .fields import (
    beam_windows,
    blank_cube,
    jansky_per_peak,
    red_field,
    spaced_positions,
    wave_vectors,
    white_modes,
    with_sources,
)

_KELVIN_PER_GHZ = 0.04799  # h / k
_SOURCES_PER_PIXEL = 400 / 1024**2
_BORDER = 12  # pixels in which no radio source lies

#: The CMB's D_ell in µK², roughly, and the kinetic SZ effect's beyond it.
_CMB_POWER = {
    30: 1000,
    220: 5700,
    420: 1750,
    800: 2500,
    1500: 700,
    2000: 230,
    3000: 28,
    4000: 5,
    20000: 1,
}
#: Galaxies in a square degree above each flux in mJy, at 250 µm.
_DUSTY_COUNTS = {0.5: 6e4, 2: 2.2e4, 6: 8e3, 20: 1.5e3, 40: 260, 80: 24, 600: 0.1}


def _start(seed: int, size: int) -> tuple[np.random.Generator, int]:
    return np.random.default_rng(whole(seed, "seed", 0)), whole(size, "size", 64)


def _log_interpolated(x: np.ndarray, points: dict) -> np.ndarray:
    knots, values = np.log(sorted(points.items())).T
    return np.exp(np.interp(np.log(x), knots, values))


def _radio_sources(
    rng: np.random.Generator,
    size: int,
    count: int | None,
    ghz: np.ndarray,
    faintest: float,
    index: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Draw positions, and (source, band) fluxes whose counts fall as 1 / flux and whose indices scatter."""
    count = round(_SOURCES_PER_PIXEL * size**2) if count is None else whole(count, "n_sources", 0)
    xy = rng.uniform(_BORDER, size - 1 - _BORDER, (count, 2))
    first_band = faintest * (1 + rng.pareto(1.0, (count, 1)))
    return xy, first_band * (ghz / ghz[0]) ** rng.normal(index, 0.2, (count, 1))


def millimetre_sky(
    seed: int = 0, *, size: int = 1024, n_sources: int | None = None, n_clusters: int = 0
) -> tuple[BandCube, QTable]:
    """Simulate a field like ACT's: 98, 150 and 220 GHz on 0.5′ pixels, in µK_CMB.

    It has the CMB, a striped atmosphere that the bands share, white noise, and radio sources above 3 mJy with
    spectral indices about -0.6.

    Parameters
    ----------
    seed : int, optional
        The same seed gives the same sky.
    size : int, optional
        Pixels along a side.
    n_sources : int, optional
        By default, 400 in 1024² pixels.
    n_clusters : int, optional
        The number of SZ clusters, which have cores of 0.5′ to 2′.

    Returns
    -------
    cube : BandCube
        With its WCS, unit, frequencies and beams.
    truth : astropy.table.QTable
        The sources' ``id``, ``x_centroid``, ``y_centroid``, ``sky_centroid``, ``band_total_amplitude``,
        ``band_total_flux`` and ``size_major``. ``meta["cluster_positions"]`` lists the clusters' (x, y), and
        ``meta["least_error"]`` is that of a first-band peak under the best linear filter that there can be.
    """
    rng, size = _start(seed, size)
    ghz, fwhm, pixel = np.array([98.0, 150.0, 220.0]), np.array([4.1, 2.8, 2.0]), 0.5 * u.arcmin
    white, knees = (
        np.array([24.0, 28.0, 120.0]),
        np.array([2000.0, 3200.0, 3800.0]),
    )  # µK in a pixel; and ell
    cube = blank_cube(size, pixel, ghz * u.GHz, fwhm * pixel, "uK_CMB")

    # Each background is a (band, y, x) gain on a white field of its own.
    (kx, ky), beams = wave_vectors(size), beam_windows(size, fwhm)
    ell = np.maximum(2 * np.pi * np.hypot(kx, ky) / pixel.to_value(u.rad), min(_CMB_POWER))
    cmb = np.sqrt(2 * np.pi * _log_interpolated(ell, _CMB_POWER)) / ell / pixel.to_value(u.rad)
    stripes = 1 + 30 * np.exp(-0.5 * (np.cos(np.arctan2(ky, kx) - np.radians(30)) / 0.08) ** 2)
    air = white[:, None, None] * np.sqrt(
        stripes * (np.maximum(ell, 300) / knees[:, None, None]) ** -3.5
    )
    shared = [cmb * beams, np.sqrt(0.9) * air]
    own = np.sqrt(0.1 * air**2 + white[:, None, None] ** 2)
    modes = own * white_modes(rng, len(ghz), size, size) + sum(
        gain * white_modes(rng, size, size) for gain in shared
    )

    places = rng.uniform(
        2 * _BORDER, size - 1 - 2 * _BORDER, (whole(n_clusters, "n_clusters", 0), 2)
    )
    micro_kelvin = 1e6 * np.asarray(
        ThermalSZ().flux(cube.frequencies) / CMB().flux(cube.frequencies)
    )
    modes += micro_kelvin[:, None, None] * beams * fft.rfft2(_compton_map(rng, size, places))
    cube.data[...] = fft.irfft2(modes, (size, size))

    cube, truth = with_sources(cube, *_radio_sources(rng, size, n_sources, ghz, 3e-3, -0.6))
    spectrum = ghz**-0.6 / jansky_per_peak(cube)
    signal = (spectrum / spectrum[0] * 2 * np.pi * (fwhm / FWHM_PER_SIGMA) ** 2)[
        :, None, None
    ] * beams
    truth.meta = {
        "cluster_positions": places.round(3).tolist(),
        "least_error": _least_error(signal, own, shared),
    }
    return cube, truth


def _compton_map(rng: np.random.Generator, size: int, places: np.ndarray) -> np.ndarray:
    """Return the y of β-model clusters, with β = 1."""
    compton, (down, across) = np.zeros((size, size)), np.ogrid[:size, :size]
    for x, y in places:
        core, central = rng.uniform(1, 4), 6e-5 * (1 + rng.pareto(1.5))
        compton += central / (1 + ((across - x) ** 2 + (down - y) ** 2) / core**2)
    return compton


def _least_error(signal: np.ndarray, own: np.ndarray, shared: list[np.ndarray]) -> float:
    """Return (sᵀC⁻¹s)^(-1/2), summed over modes, where C is that of each band's own noise and of shared fields."""
    whitened, fields = (
        np.moveaxis(signal / own, 0, -1),
        np.moveaxis(np.array(shared) / own, (0, 1), (-2, -1)),
    )
    overlap = fields @ whitened[..., None]
    absorbed = overlap * np.linalg.solve(
        np.eye(len(shared)) + fields @ fields.swapaxes(-1, -2), overlap
    )
    information = np.sum(whitened**2, axis=-1) - absorbed.sum(axis=(-1, -2))
    return float(fft.irfft2(information, (len(information),) * 2)[0, 0] ** -0.5)


def confused_sky(seed: int = 0, *, size: int = 512) -> tuple[BandCube, QTable]:
    """Simulate a deep field like Herschel SPIRE's: 500, 350 and 250 µm on 6″ pixels, in mJy/beam.

    Galaxies far outnumber the beams, and their blur is the main noise.

    Parameters
    ----------
    seed, size : int, optional
        As for `millimetre_sky`.

    Returns
    -------
    cube : BandCube
    truth : astropy.table.QTable
        With the columns of `millimetre_sky`, for every galaxy above 0.5 mJy at 250 µm.
    """
    rng, size = _start(seed, size)
    frequencies, pixel = u.Quantity([500, 350, 250], u.um).to(u.GHz, u.spectral()), 6 * u.arcsec
    cube = blank_cube(size, pixel, frequencies, [36.3, 24.9, 18.2] * u.arcsec, "mJy/beam")

    density = max(_DUSTY_COUNTS.values())
    count = rng.poisson(density * (size * pixel.to_value(u.deg)) ** 2)
    ranks = density * (1 - rng.random(count))
    millijansky = _log_interpolated(ranks, {number: flux for flux, number in _DUSTY_COUNTS.items()})
    observed_kelvin = rng.lognormal(np.log(12.0), 0.28, (count, 1))
    colours = frequencies.value**4.5 / np.expm1(
        _KELVIN_PER_GHZ * frequencies.value / observed_kelvin
    )
    jansky = 1e-3 * millijansky[:, None] * colours / colours[:, -1:]

    cube, truth = with_sources(cube, rng.uniform(-0.5, size - 0.5, (count, 2)), jansky)
    cube.data[...] += np.array([4.0, 3.0, 3.0])[:, None, None] * rng.standard_normal(
        cube.data.shape
    )
    cube.data[...] -= cube.data.mean(axis=(1, 2), keepdims=True)
    return cube, truth


def radio_sky(
    seed: int = 0, *, size: int = 1024, n_sources: int | None = None
) -> tuple[BandCube, QTable]:
    """Simulate a field like MeerKAT's: four sub-bands from 1 to 1.6 GHz on 1.5″ pixels, in Jy/beam.

    The noise, 10 µJy, is correlated on the beam. The sources are above 40 µJy, with spectral indices about -0.7.
    Half of them are resolved, with sizes from a third of a beam to three beams.

    Parameters
    ----------
    seed, size, n_sources : int, optional
        As for `millimetre_sky`.

    Returns
    -------
    cube : BandCube
    truth : astropy.table.QTable
        With the columns of `millimetre_sky`.
    """
    rng, size = _start(seed, size)
    ghz, pixel, rms = np.array([1.0, 1.2, 1.4, 1.6]), 1.5 * u.arcsec, 1e-5
    fwhm = 5.5 / ghz
    cube = blank_cube(size, pixel, ghz * u.GHz, fwhm * pixel, "Jy/beam")
    noise = fft.irfft2(
        white_modes(rng, len(ghz), size, size) * np.sqrt(beam_windows(size, fwhm)), (size, size)
    )
    cube.data[...] = rms * noise / noise.std(axis=(1, 2), keepdims=True)

    xy, jansky = _radio_sources(rng, size, n_sources, ghz, 4 * rms, -0.7)
    sizes = rng.integers(2, size=len(xy)) * fwhm[0] * 3 ** rng.uniform(-1, 1, len(xy))
    return with_sources(cube, xy, jansky, sizes)


def cirrus_sky(
    seed: int = 0, *, size: int = 512, n_sources: int = 120, peak: float = 0.8
) -> tuple[BandCube, QTable]:
    """Simulate patchy Galactic dust, whose temperature drifts, in seven ALMA bands on 3″ pixels, in Jy/beam.

    The depth of each band is uneven too. The sources are all alike, with a spectral index of -0.3.

    Parameters
    ----------
    seed, size, n_sources : int, optional
        As for `millimetre_sky`.
    peak : float, optional
        The sources' peak over the typical noise of one pixel, in the first band.

    Returns
    -------
    cube : BandCube
    truth : astropy.table.QTable
        With the columns of `millimetre_sky`.
    """
    rng, size = _start(seed, size)
    ghz, pixel, fwhm = (
        np.array([90.0, 150, 250, 330, 440, 675, 950]),
        3 * u.arcsec,
        3 * FWHM_PER_SIGMA,
    )
    noise = 1e-5 * np.array([1.0, 1.2, 1.8, 2.5, 5.0, 15.0, 40.0])
    cube = blank_cube(size, pixel, ghz * u.GHz, fwhm * pixel, "Jy/beam")

    def drift() -> np.ndarray:
        return np.tanh(red_field(rng, size, 6.0, 400))

    column = 2.5e-4 * np.exp(1.2 * red_field(rng, size, 3.2, size))  # Jy/beam at 330 GHz
    kelvin, beta = 18 + 3 * drift(), 1.6 + 0.25 * drift()
    dust = np.array([nu ** (3 + beta) / np.expm1(_KELVIN_PER_GHZ * nu / kelvin) for nu in ghz])
    cube.data[...] = fft.irfft2(
        fft.rfft2(column * dust / dust[3]) * beam_windows(size, np.array(fwhm)), (size, size)
    )
    for band, level in zip(cube.data, noise, strict=True):
        band += level * np.exp(0.4 * drift()) * rng.standard_normal(band.shape)

    xy = spaced_positions(rng, size, whole(n_sources, "n_sources", 0), 3.5 * fwhm)
    return with_sources(
        cube, xy, np.tile(positive(peak, "peak") * noise[0] * (ghz / ghz[0]) ** -0.3, (len(xy), 1))
    )
