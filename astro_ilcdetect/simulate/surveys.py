"""Skies like those of real surveys, with a beam for each band, red noise and crowded sources."""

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
_SMALLEST = 64  # pixels along a side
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


def _log_interpolated(x: np.ndarray, points: dict) -> np.ndarray:
    """Interpolate between ``points``, given as {x: y}, linearly in the logarithms of both."""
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
    """Draw positions, and (source, band) fluxes in Jy.

    The counts are N(>S) ∝ 1 / S above ``faintest``. The spectral indices scatter about ``index``.
    """
    count = round(_SOURCES_PER_PIXEL * size**2) if count is None else whole(count, "n_sources", 0)
    xy = rng.uniform(_BORDER, size - 1 - _BORDER, (count, 2))
    first_band = faintest * (1 + rng.pareto(1.0, (count, 1)))
    return xy, first_band * (ghz / ghz[0]) ** rng.normal(index, 0.2, (count, 1))


def millimetre_sky(
    seed: int = 0, *, size: int = 1024, n_sources: int | None = None, n_clusters: int = 0
) -> tuple[BandCube, QTable]:
    """Simulate a field like ACT's: 98, 150 and 220 GHz on 0.5′ pixels, in µK_CMB.

    It has the CMB, a striped atmosphere that the bands share, white noise, and radio sources
    above 3 mJy with spectral indices near -0.6.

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
        (3, size, size), with its WCS, unit, frequencies and beams.
    truth : astropy.table.QTable
        The sources' ``id``, ``x_centroid``, ``y_centroid``, ``sky_centroid``,
        ``band_total_amplitude``, ``band_total_flux`` and ``size_major``, named as in a catalogue.
        ``meta["cluster_positions"]`` lists the clusters' (x, y). ``meta["least_error"]`` is the
        error, in µK, that the ideal matched filter gives to a source's peak in the first band.

    Examples
    --------
    >>> import astro_ilcdetect as ilc
    >>> cube, truth = ilc.simulate.millimetre_sky(seed=1, size=128, n_clusters=2)
    >>> cube.data.shape, len(truth.meta["cluster_positions"])
    ((3, 128, 128), 2)
    """
    rng = np.random.default_rng(whole(seed, "seed", 0))
    size = whole(size, "size", _SMALLEST)
    n_clusters = whole(n_clusters, "n_clusters", 0)
    ghz = np.array([98.0, 150.0, 220.0])
    pixel = 0.5 * u.arcmin
    fwhm = np.array([4.1, 2.8, 2.0])  # pixels
    cube = blank_cube(size, pixel, ghz * u.GHz, fwhm * pixel, "uK_CMB")
    beams = beam_windows(size, fwhm)

    independent, shared = _millimetre_noise(size, pixel.to_value(u.rad), beams)
    modes = independent * white_modes(rng, len(ghz), size, size)
    modes += sum(amplitude * white_modes(rng, size, size) for amplitude in shared)

    clusters = rng.uniform(2 * _BORDER, size - 1 - 2 * _BORDER, (n_clusters, 2))
    kelvin_per_y = np.asarray(ThermalSZ().flux(cube.frequencies) / CMB().flux(cube.frequencies))
    compton = fft.rfft2(_compton_map(rng, size, clusters))
    modes += 1e6 * kelvin_per_y[:, None, None] * beams * compton
    cube.data[...] = fft.irfft2(modes, (size, size))

    index = -0.6
    xy, jansky = _radio_sources(rng, size, n_sources, ghz, faintest=3e-3, index=index)
    cube, truth = with_sources(cube, xy, jansky)

    peaks = ghz**index / jansky_per_peak(cube)
    pixel_sums = peaks / peaks[0] * 2 * np.pi * (fwhm / FWHM_PER_SIGMA) ** 2
    truth.meta = {
        "cluster_positions": clusters.round(3).tolist(),
        "least_error": _least_error(pixel_sums[:, None, None] * beams, independent, shared),
    }
    return cube, truth


def _millimetre_noise(
    size: int, pixel: float, beams: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the (band, y, x) rms of the noise's Fourier modes, in µK. ``pixel`` is in radians.

    The first array is of the noise that is independent between bands. The list has the two fields
    that all bands share: the CMB, and 90 % of the atmosphere's power.
    """
    white = np.array([24.0, 28.0, 120.0])[:, None, None]  # µK in a pixel
    knees = np.array([2000.0, 3200.0, 3800.0])[:, None, None]  # the ell at which the air equals it
    kx, ky = wave_vectors(size)
    ell = np.maximum(2 * np.pi * np.hypot(kx, ky) / pixel, min(_CMB_POWER))
    cmb = np.sqrt(2 * np.pi * _log_interpolated(ell, _CMB_POWER)) / ell / pixel

    # Stripes along the scans put their power in the modes that are perpendicular to them.
    along_scan = np.cos(np.arctan2(ky, kx) - np.radians(30))
    stripes = 1 + 30 * np.exp(-0.5 * (along_scan / 0.08) ** 2)
    air = white * np.sqrt(stripes * (np.maximum(ell, 300) / knees) ** -3.5)
    return np.sqrt(0.1 * air**2 + white**2), [cmb * beams, np.sqrt(0.9) * air]


def _compton_map(rng: np.random.Generator, size: int, positions: np.ndarray) -> np.ndarray:
    """Return the Compton y of β-model clusters, with β = 1."""
    compton = np.zeros((size, size))
    rows, columns = np.ogrid[:size, :size]
    for x, y in positions:
        core_radius = rng.uniform(1, 4)  # pixels
        central_y = 6e-5 * (1 + rng.pareto(1.5))
        compton += central_y / (1 + ((columns - x) ** 2 + (rows - y) ** 2) / core_radius**2)
    return compton


def _least_error(signal: np.ndarray, independent: np.ndarray, shared: list[np.ndarray]) -> float:
    """Return the matched filter's error, (Σ sᵀC⁻¹s)^(-1/2), where the sum is over Fourier modes.

    C is the covariance of `_millimetre_noise`. It is inverted by the Woodbury identity.
    """
    whitened = np.moveaxis(signal / independent, 0, -1)  # (y, x, band)
    fields = np.moveaxis(np.array(shared) / independent, (0, 1), (-2, -1))  # (y, x, field, band)
    overlap = fields @ whitened[..., None]
    field_precision = np.eye(len(shared)) + fields @ fields.swapaxes(-1, -2)
    lost_to_fields = overlap * np.linalg.solve(field_precision, overlap)
    information = np.sum(whitened**2, axis=-1) - lost_to_fields.sum(axis=(-1, -2))
    return float(fft.irfft2(information, (len(information),) * 2)[0, 0] ** -0.5)


def confused_sky(seed: int = 0, *, size: int = 512) -> tuple[BandCube, QTable]:
    """Simulate a deep field like Herschel SPIRE's: 500, 350 and 250 µm on 6″ pixels, in mJy/beam.

    Galaxies far outnumber the beams, so confusion is the main noise.

    Parameters
    ----------
    seed, size : int, optional
        As for `millimetre_sky`.

    Returns
    -------
    cube : BandCube
        (3, size, size). Each band has a mean of zero, as SPIRE's maps do.
    truth : astropy.table.QTable
        With the columns of `millimetre_sky`, for every galaxy above 0.5 mJy at 250 µm.

    Examples
    --------
    >>> import astro_ilcdetect as ilc
    >>> cube, truth = ilc.simulate.confused_sky(seed=1, size=64)
    >>> cube.data.shape, len(truth) > 500
    ((3, 64, 64), True)
    """
    rng = np.random.default_rng(whole(seed, "seed", 0))
    size = whole(size, "size", _SMALLEST)
    frequencies = u.Quantity([500, 350, 250], u.um).to(u.GHz, u.spectral())
    pixel = 6 * u.arcsec
    noise = np.array([4.0, 3.0, 3.0])  # mJy/beam in a pixel
    cube = blank_cube(size, pixel, frequencies, [36.3, 24.9, 18.2] * u.arcsec, "mJy/beam")

    # Fluxes are drawn by inverting the cumulative counts.
    density = max(_DUSTY_COUNTS.values())
    count = rng.poisson(density * (size * pixel.to_value(u.deg)) ** 2)
    n_brighter = density * (1 - rng.random(count))
    flux_at_number = {number: flux for flux, number in _DUSTY_COUNTS.items()}
    millijansky = _log_interpolated(n_brighter, flux_at_number)

    ghz = frequencies.value
    observed_kelvin = rng.lognormal(np.log(12.0), 0.28, (count, 1))  # T / (1 + z)
    greybody = ghz**4.5 / np.expm1(_KELVIN_PER_GHZ * ghz / observed_kelvin)  # with β = 1.5
    jansky = 1e-3 * millijansky[:, None] * greybody / greybody[:, -1:]

    cube, truth = with_sources(cube, rng.uniform(-0.5, size - 0.5, (count, 2)), jansky)
    cube.data[...] += noise[:, None, None] * rng.standard_normal(cube.data.shape)
    cube.data[...] -= cube.data.mean(axis=(1, 2), keepdims=True)
    return cube, truth


def radio_sky(
    seed: int = 0, *, size: int = 1024, n_sources: int | None = None
) -> tuple[BandCube, QTable]:
    """Simulate a field like MeerKAT's: four bands from 1 to 1.6 GHz on 1.5″ pixels, in Jy/beam.

    The noise, 10 µJy/beam, is correlated over a beam. The sources are above 40 µJy, with spectral
    indices near -0.7. Half of them are resolved, with sizes from a third of a beam to three beams.

    Parameters
    ----------
    seed, size, n_sources : int, optional
        As for `millimetre_sky`.

    Returns
    -------
    cube : BandCube
        (4, size, size). The beam is 8.25″ at 1 GHz, and narrows as 1 / frequency.
    truth : astropy.table.QTable
        With the columns of `millimetre_sky`.

    Examples
    --------
    >>> import astro_ilcdetect as ilc
    >>> cube, truth = ilc.simulate.radio_sky(seed=1, size=128, n_sources=10)
    >>> truth["band_total_flux"].shape
    (10, 4)
    """
    rng = np.random.default_rng(whole(seed, "seed", 0))
    size = whole(size, "size", _SMALLEST)
    ghz = np.array([1.0, 1.2, 1.4, 1.6])
    pixel = 1.5 * u.arcsec
    fwhm = 5.5 / ghz  # pixels
    rms = 1e-5  # Jy/beam
    cube = blank_cube(size, pixel, ghz * u.GHz, fwhm * pixel, "Jy/beam")

    # In an interferometer's image, the noise's power spectrum is the transform of the beam.
    modes = white_modes(rng, len(ghz), size, size) * np.sqrt(beam_windows(size, fwhm))
    noise = fft.irfft2(modes, (size, size))
    cube.data[...] = rms * noise / noise.std(axis=(1, 2), keepdims=True)

    xy, jansky = _radio_sources(rng, size, n_sources, ghz, faintest=4 * rms, index=-0.7)
    is_resolved = rng.integers(2, size=len(xy))
    sizes = is_resolved * fwhm[0] * 3 ** rng.uniform(-1, 1, len(xy))
    return with_sources(cube, xy, jansky, sizes)


def cirrus_sky(
    seed: int = 0, *, size: int = 512, n_sources: int = 120, peak: float = 0.8
) -> tuple[BandCube, QTable]:
    """Simulate patchy Galactic dust in seven ALMA bands on 3″ pixels, in Jy/beam.

    The dust's temperature and emissivity index vary across the field, and so does each band's
    noise. The sources are all alike, with a spectral index of -0.3.

    Parameters
    ----------
    seed, size, n_sources : int, optional
        As for `millimetre_sky`.
    peak : float, optional
        The sources' peak over the typical noise of one pixel, in the first band.

    Returns
    -------
    cube : BandCube
        (7, size, size), from 90 to 950 GHz, with a beam of 21″.
    truth : astropy.table.QTable
        With the columns of `millimetre_sky`.

    Examples
    --------
    >>> import astro_ilcdetect as ilc
    >>> cube, truth = ilc.simulate.cirrus_sky(seed=1, size=128, n_sources=4)
    >>> cube.data.shape, len(truth)
    ((7, 128, 128), 4)
    """
    rng = np.random.default_rng(whole(seed, "seed", 0))
    size = whole(size, "size", _SMALLEST)
    ghz = np.array([90.0, 150, 250, 330, 440, 675, 950])
    pixel = 3 * u.arcsec
    fwhm = 3 * FWHM_PER_SIGMA  # pixels
    noise = 1e-5 * np.array([1.0, 1.2, 1.8, 2.5, 5.0, 15.0, 40.0])  # Jy/beam in a pixel
    cube = blank_cube(size, pixel, ghz * u.GHz, fwhm * pixel, "Jy/beam")

    def drift() -> np.ndarray:
        """Return a smooth field between -1 and 1."""
        return np.tanh(red_field(rng, size, slope=6.0, longest=400))

    at_330_ghz = 2.5e-4 * np.exp(1.2 * red_field(rng, size, slope=3.2, longest=size))  # Jy/beam
    kelvin = 18 + 3 * drift()
    beta = 1.6 + 0.25 * drift()
    greybody = np.array([nu ** (3 + beta) / np.expm1(_KELVIN_PER_GHZ * nu / kelvin) for nu in ghz])
    dust_modes = fft.rfft2(at_330_ghz * greybody / greybody[3])
    cube.data[...] = fft.irfft2(dust_modes * beam_windows(size, np.array(fwhm)), (size, size))
    for band, level in zip(cube.data, noise, strict=True):
        band += level * np.exp(0.4 * drift()) * rng.standard_normal(band.shape)

    xy = spaced_positions(rng, size, whole(n_sources, "n_sources", 0), 3.5 * fwhm)
    jansky = positive(peak, "peak") * noise[0] * (ghz / ghz[0]) ** -0.3
    return with_sources(cube, xy, np.tile(jansky, (len(xy), 1)))
