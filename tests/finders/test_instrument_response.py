"""Filtered maps, varying beams and a wide dynamic range, in skies made with NumPy alone."""

import astropy.units as u
import numpy as np
import pytest
from helpers import grid_positions, matched, noise, sky_wcs, spots, write_image

import astro_ilcdetect as ilc

FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))
NOISE = 1e-3  # Jy/beam in a pixel
PIXEL = 0.5 / 60  # degrees
SIGMA = 1.3  # pixels


def total_fluxes(rows):
    return rows["band_total_flux"][:, 0].to_value(u.Jy)


def high_pass(ell_x, ell_y):
    return np.exp(-((300 / np.abs(ell_x)) ** 6))


def filtered_sky(seed, size=320):
    """Return a map filtered along x, with its sources' positions and fluxes, and its noise."""
    positions = grid_positions(seed, size, 70)
    fluxes = np.random.default_rng(seed).permutation(np.geomspace(0.1, 3, len(positions)))
    wide = size, 8 * size  # the scans run far beyond the map, so no wing wraps around
    sky = sum(flux * spots(wide, xy, SIGMA) for flux, xy in zip(fluxes, positions, strict=True))
    with np.errstate(divide="ignore"):
        response = high_pass(360 * np.fft.rfftfreq(wide[1], PIXEL), 0)
    sky, filtered_noise = (
        np.fft.irfft(np.fft.rfft(image) * response)[:, :size]
        for image in (sky, NOISE * noise(seed, wide))
    )
    cube = ilc.BandCube(
        sky + filtered_noise,
        unit="Jy/beam",
        wcs=sky_wcs(sky.shape, PIXEL),
        fwhm=SIGMA * FWHM_PER_SIGMA * PIXEL * u.deg,
        transfer=high_pass,
    )
    return cube, positions, fluxes, filtered_noise


def test_a_filtered_map_gives_true_fluxes_and_loses_its_wings():
    cube, positions, fluxes, true_noise = filtered_sky(0)
    finder = ilc.AdaptiveILCFinder(5)
    table = finder.catalog(cube)
    assert len(table) <= len(positions) + 2
    np.testing.assert_allclose(total_fluxes(matched(table, positions, 0.2)), fluxes, rtol=0.03)

    assert cube.data.min() < -50 * NOISE
    left = finder.residual(cube, table).data[0] - true_noise
    assert np.abs(left).max() < 3 * NOISE


def varying_sky(seed, folder, size=300):
    """Return a map whose beam's major axis, along y, grows by a quarter from left to right."""
    sigma = 1.8

    def major_sigma(x):
        return sigma * (1 + 0.25 * x / (size - 1))

    positions = grid_positions(seed, size, 40)
    y, x = np.indices((size, size))
    true_noise = NOISE * noise(seed, (size, size))
    sky = true_noise.copy()
    for x0, y0 in positions:
        sky += 0.1 * np.exp(-(((x - x0) / sigma) ** 2 + ((y - y0) / major_sigma(x0)) ** 2) / 2)

    coarse, step = 17, 20  # the PSF map's pixels along a side, and the map's pixels in each
    x_of_column = (size - 1) / 2 + step * (np.arange(coarse) - (coarse - 1) / 2)
    planes = np.zeros((3, coarse, coarse))
    planes[0] = major_sigma(x_of_column) * FWHM_PER_SIGMA * PIXEL
    planes[1] = sigma * FWHM_PER_SIGMA * PIXEL
    path = write_image(folder / "psf.fits", planes, sky_wcs((coarse, coarse), step * PIXEL))
    cube = ilc.BandCube(sky, unit="Jy/beam", wcs=sky_wcs(sky.shape, PIXEL), psf_map=path)
    return cube, positions, true_noise


def test_a_varying_beam_gives_true_fluxes_and_leaves_points_unresolved(tmp_path):
    cube, positions, true_noise = varying_sky(0, tmp_path)
    finder = ilc.AdaptiveILCFinder(5)
    table = finder.catalog(cube)
    assert len(table) == len(positions)
    rows = matched(table, positions, 0.2)
    np.testing.assert_allclose(total_fluxes(rows), 0.1, rtol=0.03)
    assert np.mean(rows["flags"] & ilc.SourceFlags.EXTENDED > 0) < 0.05

    left = finder.residual(cube, table).data[0] - true_noise
    assert np.abs(left).max() < 3 * NOISE
    np.testing.assert_allclose(total_fluxes(finder.measure(cube, positions)), 0.1, rtol=0.03)


def wide_range_sky(seed, peak, size=300):
    """Return a map of faint sources, their positions, and one of this peak near a corner."""
    positions = grid_positions(seed, size, 45)
    bright, faint = positions[0], positions[1:]
    shape = size, size
    sky = noise(seed, shape) + 6 * spots(shape, faint, 1.8) + peak * spots(shape, bright, 1.8)
    return sky, faint, bright


@pytest.mark.parametrize("peak", [1e5, 1e8])
def test_a_very_bright_source_hides_no_distant_one(peak):
    sky, faint, bright = wide_range_sky(0, peak)
    table = ilc.AdaptiveILCFinder(5, 1.8 * FWHM_PER_SIGMA).catalog(sky)
    assert len(table) <= len(faint) + 3
    rows = matched(table, faint, 1.0)
    assert np.median(rows["a"]) == pytest.approx(6, rel=0.05)
    assert matched(table, bright, 0.01)["a"] == pytest.approx(peak, rel=1e-3)
