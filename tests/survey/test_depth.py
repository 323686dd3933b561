"""The depth map, against the matched filter's equation and the rows' own errors."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable
from astropy.wcs import WCS
from helpers import grid_positions, make, matched, noise, sky_wcs, spots, xy

import astro_ilcdetect as ilc

SIZE = 360
SIGMA = 1.7
GHZ = np.array([1.0, 1.4, 2.0])
SPECTRUM = GHZ**-0.7
RAMP = np.linspace(1, 3, SIZE)
PLACES = grid_positions(0, SIZE, 45)
MATCHED_ERROR = 1 / (SIGMA * np.sqrt(np.pi))  # of a Gaussian's peak, in white noise of 1


def observe(data, **changes):
    known = {"wcs": sky_wcs((SIZE, SIZE)), "unit": "mJy/beam", "frequencies": GHZ * u.GHz}
    return ilc.BandCube(data, fwhm=SIGMA * np.sqrt(8 * np.log(2)), **known | changes)


@pytest.fixture(scope="module")
def cube():
    sources = 7 * SPECTRUM[:, None, None] * spots((SIZE, SIZE), PLACES, SIGMA)
    return observe(RAMP * noise(0, (3, SIZE, SIZE)) + sources)


@pytest.fixture(scope="module")
def depth(cube):
    return ilc.depth(ilc.AdaptiveILCFinder(5, spectrum="powerlaw:-0.7"), cube)


def test_the_depth_is_near_that_of_an_ideal_filter(depth):
    ideal = MATCHED_ERROR * RAMP * u.mJy
    for part in np.array_split(np.arange(SIZE), 3):
        for band in depth.band_flux_err:
            assert 0.95 < np.median(band[:, part] / ideal[part]) < 1.2
        combined = depth.flux_err[:, part] * np.linalg.norm(SPECTRUM)
        assert 0.95 < np.median(combined / ideal[part]) < 1.2


@pytest.mark.parametrize("kind", ["adaptive-bank", "milc"])
def test_the_depth_agrees_with_the_rows(cube, kind):
    finder = make(kind, fwhm=None, spectrum="powerlaw:-0.7")
    rows, depth = matched(finder(cube), PLACES, 2), ilc.depth(finder, cube)
    x, y = np.rint(xy(rows)).astype(int).T
    ratios = (depth.band_flux_err[:, y, x].T / rows["band_flux_err"]).to_value(u.one)
    np.testing.assert_allclose(np.median(ratios, axis=0), 1, atol=0.05)
    predicted = (7 * u.mJy / depth.flux_err[y, x]).to_value(u.one)
    assert np.median(predicted / rows["significance"]) == pytest.approx(1, abs=0.07)


def test_without_a_spectrum_the_depth_is_for_that_of_the_sources(cube):
    model, index = ilc.depth(ilc.AdaptiveILCFinder(), cube).spectrum.split(":")
    assert (model, float(index)) == ("powerlaw", pytest.approx(-0.7, abs=0.07))


def test_sources_leave_no_mark_even_with_some_of_the_bands(cube):
    finder = ilc.AdaptiveILCFinder(5, spectrum="powerlaw:-0.7", bands=[1, 2])
    empty = observe(RAMP * noise(0, (3, SIZE, SIZE)))
    errors, expected = (ilc.depth(finder, maps).band_flux_err for maps in (cube, empty))
    assert errors.shape == (2, SIZE, SIZE)
    assert u.allclose(errors, expected, rtol=0.1)


def test_the_area_rises_from_nothing_to_the_whole_field(depth):
    halfway = 5 * np.median(depth.flux_err)
    area = depth.area([0.1, 1, 10] * halfway) / (SIZE * u.arcsec) ** 2
    np.testing.assert_allclose(area.to_value(u.one), [0, 0.57, 1], atol=0.05)
    with pytest.raises(ValueError, match="with a unit"):
        depth.area(1.0)


def test_masked_pixels_have_no_depth_and_no_area(cube):
    mask = np.zeros(cube.data.shape, bool)
    mask[:, :90] = mask[2, 270:] = True
    depth = ilc.depth(ilc.AdaptiveILCFinder(5, spectrum="powerlaw:-0.7"), cube, mask)
    np.testing.assert_array_equal(np.isnan(depth.band_flux_err), mask)
    np.testing.assert_array_equal(np.isnan(depth.flux_err), mask[0])
    assert depth.area(1 * u.Jy).to_value(u.arcsec**2) == pytest.approx(270 * SIZE, rel=1e-3)


def test_zero_padding_is_not_part_of_the_area(cube):
    padded = observe(cube.data * (np.arange(SIZE) < 300))
    depth = ilc.depth(ilc.AdaptiveILCFinder(5, spectrum="powerlaw:-0.7"), padded)
    assert depth.area(1 * u.Jy).to_value(u.arcsec**2) == pytest.approx(300 * SIZE, rel=1e-3)


def test_an_excluded_border_is_not_part_of_the_area():
    small = observe(noise(0, (3, 100, 120)), wcs=sky_wcs((100, 120)))
    finder = ilc.MILCFinder(spectrum="powerlaw:-0.7", window=(21, 31), exclude_border=True)
    area = ilc.depth(finder, small).area(1 * u.Jy)
    assert area.to_value(u.arcsec**2) == pytest.approx(80 * 90, rel=1e-3)


def test_healpix_depth_follows_the_noise():
    from astropy_healpix import HEALPix

    grid = HEALPix(32, "nested")
    latitude = grid.healpix_to_lonlat(np.arange(grid.npix))[1]
    data = noise(1, grid.npix) * np.where(latitude > 0, 3, 1)
    cube = ilc.HealpixCube(data, frame="galactic", order="nested", fwhm=6 * u.deg, unit="Jy/beam")
    depth = ilc.depth(ilc.AdaptiveILCFinder(5), cube)
    north, south = (np.median(depth.flux_err[sign * latitude > 40 * u.deg]) for sign in (1, -1))
    assert float(north / south) == pytest.approx(3, rel=0.2)
    assert depth.area(1e3 * u.Jy).to_value(u.sr) == pytest.approx(4 * np.pi)


def test_the_file_holds_the_maps_and_the_area(tmp_path, cube, depth):
    depth.write(tmp_path / "depth.fits")
    with fits.open(tmp_path / "depth.fits") as hdus:
        np.testing.assert_array_equal(hdus["BAND_FLUX_ERR"].data, depth.band_flux_err.value)
        np.testing.assert_array_equal(hdus["FLUX_ERR"].data, depth.flux_err.value)
        corner = WCS(hdus["FLUX_ERR"].header).pixel_to_world(0, 0)
        assert corner.separation(cube.wcs.pixel_to_world(0, 0)) < 1e-3 * u.arcsec
    curve = QTable.read(tmp_path / "depth.fits", hdu="AREA")
    assert u.allclose(curve["area"], depth.area(curve["flux"]))


def test_what_has_no_depth_in_jansky_is_refused(cube):
    small = cube.data[:, :80, :80]
    with pytest.raises(ValueError, match="no value in Jy"):
        ilc.depth(ilc.AdaptiveILCFinder(), observe(small, unit=None))
    with pytest.raises(ValueError, match="no sky WCS"):
        ilc.depth(ilc.AdaptiveILCFinder(), observe(small, wcs=None)).area(1 * u.Jy)
    with pytest.raises(ValueError, match="NP finders"):
        ilc.depth(ilc.NPMILCFinder(), observe(small))
