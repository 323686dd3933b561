"""Polarised fluxes, angles and limits, against injected sources and the Rice distribution."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy_healpix import HEALPix
from helpers import grid_positions, noise, sky_wcs, spots, write_image

import astro_ilcdetect as ilc
from astro_ilcdetect.survey.polarization import debiased, upper_limit

SIGMA = 1.7
FWHM = SIGMA * np.sqrt(8 * np.log(2))
FINDER = ilc.AdaptiveILCFinder()


def observe(data, wcs=None, **options):
    wcs = sky_wcs(data.shape[-2:]) if wcs is None else wcs
    return ilc.BandCube(data, wcs=wcs, fwhm=FWHM, **{"unit": "Jy/beam"} | options)


@pytest.mark.parametrize("u_error", [1.0, 1.3])
@pytest.mark.parametrize("truth", [0.0, 1.0, 3.0, 10.0, 1e4])
def test_the_estimator_is_unbiased_and_the_limit_covers(truth, u_error):
    q_noise, u_noise = np.random.default_rng(0).normal(size=(2, 8000))
    q, u_flux = 0.6 * truth + q_noise, 0.8 * truth + u_error * u_noise
    coverage = np.mean(upper_limit(np.hypot(q, u_flux), u_error) >= truth)
    assert coverage > 0.943
    if truth >= 3:
        flux, error, angle_error = debiased(q, u_flux, 1.0, u_error)
        assert flux.mean() == pytest.approx(truth, rel=0.02)
        assert flux.std() == pytest.approx(error.mean(), rel=0.1)
        turn = np.degrees(np.angle((q + 1j * u_flux) / (0.6 + 0.8j))) / 2
        assert np.quantile(np.abs(turn), 0.683) == pytest.approx(np.median(angle_error), rel=0.1)
    if truth > upper_limit(0.0, u_error):  # no limit is lower than that
        assert coverage < 0.98


def test_faint_sources_in_maps():
    shape, places = (900, 900), grid_positions(0, 900, 28)
    flux = 3 / (SIGMA * np.sqrt(np.pi))  # 3 sigma for a matched filter
    image = flux * spots(shape, places, SIGMA)
    q = observe(noise(1, shape) - 0.5 * image)
    u_map = observe(noise(2, shape) + np.sqrt(0.75) * image)
    table = ilc.polarization(FINDER, q, u_map, places)
    assert table["band_polarized_flux"].value.mean() == pytest.approx(flux, rel=0.03)
    assert 0.93 < np.mean(table["band_polarized_limit"].value > flux) < 0.98
    assert np.median(table["band_polarization_angle"].value) == pytest.approx(60, abs=1.5)


@pytest.mark.parametrize("convention", ["IAU", "COSMO"])
@pytest.mark.parametrize("frame", ["galactic", "icrs"])
def test_the_angle_honours_the_convention_and_the_frame(tmp_path, convention, frame):
    wcs = sky_wcs((80, 80), centre=(40, 30), axes=("GLON-TAN", "GLAT-TAN"), rotation=25)
    twice = np.radians(2 * 110)
    stokes = [1, np.cos(twice), np.sin(twice) * (1 if convention == "IAU" else -1)]
    data = 500 * np.multiply.outer(stokes, spots((80, 80), [40, 38], SIGMA)) + noise(0, (3, 80, 80))
    path = write_image(tmp_path / "iqu.fits", data, wcs, BUNIT="Jy/beam", POLCCONV=convention)
    fits.setval(path, "CTYPE3", value="STOKES")
    q, u_map = (ilc.read_bands(path, stokes=name, fwhm=FWHM) for name in "QU")

    source = wcs.pixel_to_world(40, 38)
    tip = source.directional_offset_by(110 * u.deg, 1 * u.arcsec).transform_to(frame)
    source = source.transform_to(frame)
    (row,) = table = ilc.polarization(FINDER, q, u_map, source)
    expected = source.position_angle(tip).deg % 180
    assert row["band_polarization_angle"][0].value == pytest.approx(expected, abs=0.3)
    assert row["band_u_flux"][0].value == pytest.approx(
        500 * np.sin(np.radians(2 * expected)), abs=5
    )
    assert table.meta["polarization_frame"] == frame
    names = ["ra", "dec"] if frame == "icrs" else ["glon", "glat"]
    columns = Table([[source.spherical.lon.deg], [source.spherical.lat.deg]], names=names)
    (row,) = ilc.polarization(FINDER, q, u_map, columns)
    assert row["band_polarization_angle"][0].value == pytest.approx(expected, abs=0.3)
    with pytest.raises(ValueError, match="given as q show Stokes U"):
        ilc.polarization(FINDER, u_map, q, source)


def test_healpix_maps_are_cosmo_unless_told():
    grid, source = HEALPix(32, frame="galactic"), SkyCoord(50, 20, unit="deg", frame="galactic")
    distance = grid.healpix_to_skycoord(np.arange(grid.npix)).separation(source).deg
    known = {"frame": "galactic", "order": "ring", "fwhm": 6 * u.deg, "unit": "Jy/beam"}
    q = ilc.HealpixCube(noise(0, grid.npix), **known)
    u_map = ilc.HealpixCube(noise(1, grid.npix) + 50 * 0.5 ** (distance / 3) ** 2, **known)
    with pytest.warns(ilc.ILCDetectWarning, match="POLCCONV"):
        assumed = ilc.polarization(FINDER, q, u_map, source)
    told = ilc.polarization(FINDER, q, u_map, source, convention="IAU")
    angles = [table["band_polarization_angle"][0, 0].value for table in (assumed, told)]
    np.testing.assert_allclose(angles, [135, 45], atol=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"wcs": sky_wcs((60, 60), centre=(150, 2.001))}, "one grid"),
        ({"frequencies": [2] * u.GHz}, "same bands"),
        ({"unit": None}, "no fluxes in Jy"),
    ],
)
def test_maps_that_do_not_belong_together_are_refused(changes, message):
    q = observe(noise(0, (60, 60)), frequencies=[1] * u.GHz)
    with pytest.raises(ValueError, match=message):
        ilc.polarization(FINDER, q, observe(noise(1, (60, 60)), **changes), [[30, 30]])


def test_a_position_off_the_map_is_nan():
    q, u_map = (observe(noise(seed, (60, 60))) for seed in (0, 1))
    table = ilc.polarization(FINDER, q, u_map, [[30, 30], [-50, 30]])
    for name in table.colnames[3:]:
        assert np.isnan(table[name][:, 0]).tolist() == [False, True], name


@pytest.mark.parametrize(
    "finder",
    [ilc.NPMILCFinder(), ilc.CombinedFinder({"adaptive": FINDER, "np": ilc.NPMILCFinder()})],
)
def test_a_finder_without_a_sign_measures_a_negative_q(finder):
    q = observe(noise(0, (80, 80)) - 200 * spots((80, 80), [40, 38], SIGMA))
    table = ilc.polarization(finder, q, observe(noise(1, (80, 80))), [[40, 38]])
    assert table["band_q_flux"][0, 0].value == pytest.approx(-200, abs=2)


def test_q_and_u_take_the_colour_correction_of_total_intensity():
    frequencies = [90, 150] * u.GHz
    bandpasses = [(centre * np.linspace(0.7, 1.3, 30), np.ones(30)) for centre in frequencies]

    def dusty(peak, seed):
        source = np.multiply.outer([peak, 6 * peak], spots((80, 80), [40, 38], SIGMA))
        maps = source + noise(seed, source.shape)
        return observe(maps, frequencies=frequencies, bandpass=bandpasses)

    total = FINDER(dusty(1000, 0))
    q, u_map = dusty(100, 1), dusty(0.1, 2)  # U is too weak to show its own spectrum
    table = ilc.polarization(FINDER, q, u_map, total)
    np.testing.assert_allclose(table["band_q_flux"] / total["band_total_flux"], 0.1, rtol=0.015)

    rows = FINDER.measure(u_map, total)
    correction = total["band_total_flux"].value / total["band_total_amplitude"].value
    assert np.all(np.abs(correction - 1) > 0.03)
    expected = correction * rows["band_total_amplitude"].value
    np.testing.assert_allclose(table["band_u_flux"].value, expected, rtol=1e-6)
