"""Wide fields, cylinders and all-sky projections."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.wcs import WCS
from helpers import exactly, noise, spots, write_image

import astro_ilcdetect as ilc

FINDER = ilc.AdaptiveILCFinder(6)


def grid(projection, pixel, crpix, crval=(0.0, 0.0)):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = [f"RA---{projection}", f"DEC--{projection}"]
    wcs.wcs.cdelt, wcs.wcs.crpix, wcs.wcs.crval = [-pixel, pixel], crpix, crval
    if projection == "CEA":
        wcs.wcs.set_pv([(2, 1, 1.0)])
    return wcs


def round_sources(lon, lat, sources, fwhm):
    pixels = SkyCoord(lon, lat, unit="deg")
    return sum(0.5 ** (2 * pixels.separation(source).deg / fwhm) ** 2 for source in sources)


@pytest.mark.parametrize("projection", ["CAR", "CEA"])
@pytest.mark.parametrize("crpix", [360.5, 1.0, -400.0])
def test_a_band_round_the_sky_has_no_seam(tmp_path, projection, crpix):
    y, x = np.indices((50, 720))
    lat = (
        0.5 * (y - 24.5)
        if projection == "CAR"
        else np.degrees(np.arcsin(np.radians(0.5 * (y - 24.5))))
    )
    sources = SkyCoord(
        -0.5 * (np.array([-0.5, 0.4, 717.2, 200, 500]) + 1 - crpix), [0, 7, -7, 2, 3], unit="deg"
    )
    image = round_sources(-0.5 * (x + 1 - crpix), lat, sources, 2.0) + 0.005 * noise(0, x.shape)
    path = write_image(
        tmp_path / "a.fits", image, grid(projection, 0.5, [crpix, 25.5]), BUNIT="Jy/beam", BMAJ=2.0
    )
    cube = ilc.read_bands(path, errors=0.005)
    table = FINDER(cube)
    assert len(table) == 5
    assert sources.match_to_catalog_sky(table["sky_centroid"])[1].deg.max() < 0.02
    assert not table["flags"].any()
    np.testing.assert_allclose(table["band_flux"].value, 1, atol=0.02)
    np.testing.assert_allclose(FINDER.measure(cube, sources)["band_flux"].value, 1, atol=0.02)
    assert np.abs(FINDER.residual(cube, table).data).max() < 0.04


@pytest.mark.parametrize("projection", ["AIT", "MOL"])
def test_an_all_sky_image_gives_right_fluxes(tmp_path, projection):
    wcs = grid(projection, 0.75, [220.5, 112.5])
    lon, lat = wcs.wcs_pix2world(*np.indices((224, 440))[::-1], 0)
    sources = SkyCoord([0, 90, 150, 220, 300, 40], [0, 45, -30, 50, -60, 70], unit="deg")
    image = round_sources(lon, lat, sources, 4.0) + 0.02 * noise(0, lon.shape)
    table = FINDER(
        ilc.read_bands(write_image(tmp_path / "a.fits", image, wcs, BUNIT="Jy/beam", BMAJ=4.0))
    )
    nearest, distance, _ = sources.match_to_catalog_sky(table["sky_centroid"])
    assert len(table) == 6
    assert distance.deg.max() < 0.3
    np.testing.assert_allclose(table["band_flux"].value[nearest], 1, atol=0.04)


@pytest.mark.parametrize("chosen", [None, "sky"])
def test_a_restored_beam_is_fixed_in_pixels(tmp_path, chosen):
    places = [[40.2, 50.3], [110.4, 100.1]]
    image = spots((150, 150), places, 4 / 2.35482) + 0.01 * noise(0, (150, 150))
    wcs = grid("SIN", 0.05, [800.0, 75.0], (10.0, 80.0))  # 36 degrees from the phase centre
    path = write_image(tmp_path / "a.fits", image, wcs, BUNIT="Jy/beam", BMAJ=0.2)
    cube = ilc.read_bands(path, beam_fixed_in=chosen)
    assert cube.meta["bands"][0]["beam"].endswith(
        "fixed on the sky" if chosen else "fixed in pixels"
    )
    assert u.allclose(cube.beams.major, 0.2 * u.deg)
    table = FINDER(cube)
    assert bool(table["flags"].any()) == bool(chosen)
    ilc.write_bands(cube, tmp_path / "b.fits")
    np.testing.assert_allclose(
        FINDER(ilc.read_bands(tmp_path / "b.fits"))["a"], table["a"], rtol=1e-6
    )
    if chosen is None:
        np.testing.assert_allclose(table["band_flux"].value, 1, atol=0.02)
        np.testing.assert_allclose(FINDER(CCDData.read(path))["a"], table["a"], rtol=1e-6)


def test_sip_with_degenerate_axes(tmp_path):
    header = grid("TAN-SIP", 1e-3, [50.0, 50.0], (30.0, 10.0)).to_header(relax=True)
    header.update(
        CTYPE1="RA---TAN-SIP", CTYPE2="DEC--TAN-SIP", A_ORDER=2, B_ORDER=2, A_2_0=1e-4, B_0_2=1e-4
    )
    expected = WCS(header).pixel_to_world(80, 70)
    header.update(WCSAXES=4, CTYPE3="FREQ", CRVAL3=1e9, CTYPE4="STOKES", CRVAL4=1.0)
    fits.writeto(
        tmp_path / "a.fits",
        100 * spots((100, 100), [80, 70], 2) + noise(0, (1, 1, 100, 100)),
        header,
    )
    table = exactly(FINDER(ilc.read_bands(tmp_path / "a.fits", fwhm=4.71)), [80, 70])
    assert expected.separation(table["sky_centroid"]).deg < 4e-5
