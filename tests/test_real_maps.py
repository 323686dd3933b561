"""Real maps, against published catalogues."""

from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import QTable, Table
from helpers import matched, xy
from regions import Regions

import astro_ilcdetect as ilc
from astro_ilcdetect.cli import main


@pytest.mark.thorough
@pytest.mark.filterwarnings("default:The bright compact")
def test_wmap_bright_sources(shared, tmp_path, capsys):
    files = sorted(map(str, (shared.data / "wmap").glob("virgo_*.fits")), reverse=True)
    options = (
        "--method mmilc --spectrum powerlaw:0 --null cmb "
        f"-o {tmp_path}/c.ecsv --regions {tmp_path}/c.reg"
    )
    main(["detect", *files, *options.split()])
    assert "all elongated in one direction" in capsys.readouterr().err
    table = QTable.read(tmp_path / "c.ecsv")
    known = SkyCoord(
        [289.95, 283.80, 305.11, 320.03], [64.36, 74.49, 57.06, 48.37], unit="deg", frame="galactic"
    )
    nearest, distance, _ = known.match_to_catalog_sky(table["sky_centroid"])
    assert distance.deg.max() < 0.15
    # The published fluxes are fits of a point source. WMAP's beam is not round, so these sources
    # are slightly resolved, and to first order such a fit lies half way between the peak and the
    # total.
    as_points = (table["band_flux"] + table["band_total_flux"])[nearest, 0].to_value(u.Jy) / 2
    np.testing.assert_allclose(as_points, [24.17, 21.44, 17.68, 6.15], rtol=0.12)
    assert len(Regions.read(tmp_path / "c.reg")) == len(table)


@pytest.mark.parametrize(
    ("name", "given", "ghz", "arcsec"),
    [
        ("alma_pisco_image.fits", {}, 222.5, 0.2817),
        ("alma_almagal_124103_pbcor.fits", {"frequencies": 219 * u.GHz}, 219, 0.697),
        ("nvss_aips_header.fits", {}, 1.4, 45),
        ("parkes_1904-66_SIN.fits", {}, 1.4204, 864),
        ("bolocam_gc.fits", {}, 267.7, 33),
        ("NGC0628_SPIRE_250.fits.gz", {"fwhm": 18 * u.arcsec}, 1199, 18),
        ("naivemapSpirePSW.fits", {"fwhm": 18 * u.arcsec}, 1199, 18),
    ],
)
@pytest.mark.filterwarnings("ignore:The bright compact")  # these beams are only nominal
def test_single_images(shared, name, given, ghz, arcsec):
    table = ilc.AdaptiveILCFinder(4)(ilc.read_bands(shared.data / "single" / name, **given))
    assert table.meta["frequencies_ghz"] + table.meta["fwhm_arcsec"] == pytest.approx(
        [ghz, arcsec], rel=1e-3
    )
    assert np.all(table["band_flux"] > 0)


@pytest.mark.parametrize("with_beam", [False, True])
@pytest.mark.parametrize("finder", [ilc.AdaptiveILCFinder(), ilc.NPMILCFinder()])
def test_no_ring_at_the_rim_of_an_alma_image(shared, finder, with_beam):
    image, response = (
        shared.data / "single" / f"alma_almagal_124103_{name}.fits" for name in ("pbcor", "pb")
    )
    table = finder(ilc.read_bands(image, primary_beam=response if with_beam else None))
    radius = np.hypot(*(xy(table[table["flags"] & ilc.SourceFlags.NEGATIVE == 0]) - 198).T)
    assert np.sum(radius < 100) >= 3
    assert np.sum(radius > 150) <= 1


@pytest.mark.filterwarnings("ignore:The bright compact")
def test_parkes_against_aegean(shared):
    table = ilc.AdaptiveILCFinder()(ilc.read_bands(shared.data / "single/parkes_1904-66_SIN.fits"))
    aegean = Table.read(shared.data / "single/parkes_1904_comp.fits")
    aegean = aegean[aegean["peak_flux"] > 10 * aegean["local_rms"]]
    nearest, distance, _ = SkyCoord(aegean["ra"], aegean["dec"], unit="deg").match_to_catalog_sky(
        table["sky_centroid"]
    )
    found = distance.deg < 0.12
    assert found.mean() >= 0.9
    assert np.median(
        (table["band_flux"][nearest, 0].value / aegean["peak_flux"])[found]
    ) == pytest.approx(1, abs=0.1)


@pytest.mark.filterwarnings("ignore:The bright compact")
@pytest.mark.parametrize(("first_column", "first_row"), [(0, 0), (3, 2), (16, 17), (17, 5)])
def test_a_bright_pair_with_a_wrong_beam_settles(shared, tmp_path, first_column, first_row):
    image, header = fits.getdata(shared.data / "single/parkes_1904-66_SIN.fits", header=True)
    header["CRPIX1"] -= first_column
    header["CRPIX2"] -= first_row
    fits.writeto(tmp_path / "cropped.fits", image[first_row:, first_column:], header)
    table = ilc.AdaptiveILCFinder()(ilc.read_bands(tmp_path / "cropped.fits"))

    # Aegean lists these two, 1.4 beams apart, with peaks of 11.8 and 2.6 Jy.
    pair = np.array([[140.1, 38.9], [137.1, 42.8]]) - [first_column, first_row]
    brighter, _ = matched(table, pair, within=1)
    assert brighter["band_total_flux"][0].to_value(u.Jy) == pytest.approx(11.8, rel=0.1)


@pytest.mark.parametrize(
    "finder", [ilc.AdaptiveILCFinder(), ilc.MILCFinder(spectrum="greybody:25,1.8")]
)
def test_herschel_bands_with_their_psfs(shared, finder):
    images, psfs = (
        [shared.data / f"herschel/s{um}_{name}.fits" for um in (250, 350, 500)]
        for name in ("im", "psf")
    )
    cube = ilc.read_bands(images, psf=psfs, unit="Jy/beam", frequencies=[250, 350, 500] * u.um)
    brightest = finder(cube)[0]
    y, x = np.unravel_index(np.argmax(cube.data[2, 10:-10, 10:-10]), (100, 100))
    assert np.hypot(brightest["x_centroid"] - x - 10, brightest["y_centroid"] - y - 10) < 1.5
    assert brightest["band_flux"][2].value == pytest.approx(cube.data[2].max(), rel=0.25)


def test_planck_maps_in_two_units_and_orders(shared):
    paths = sorted((shared.data / "planck").glob("*.fits"))
    cube = ilc.read_bands(paths, frequencies=[100, 857] * u.GHz, fwhm=1 * u.deg)
    assert (cube.unit, cube.frame.name) == (u.Jy / u.beam, "galactic")
    assert np.corrcoef(cube.data)[0, 1] > 0.7  # both show the Galaxy


def test_beam_files(shared):
    image, profile = (
        shared.data / "single/nvss_aips_header.fits",
        next((shared.data / "beams").glob("act*")),
    )
    radius, response = np.loadtxt(profile).T
    table = ilc.AdaptiveILCFinder(3)(ilc.read_bands(image, psf=profile, psf_unit="deg"))
    assert table.meta["fwhm_arcsec"][0] == pytest.approx(
        7200 * radius[np.argmax(response < 0.5)], rel=0.05
    )
    with pytest.raises(ValueError, match="1178 entries"):
        ilc.read_bands(image, psf=shared.data / "beams/m33_beams_bintable.fits.gz")


@pytest.mark.filterwarnings("ignore:The bright compact")
def test_a_radio_source_on_the_cmb_is_not_taken_for_a_dusty_dip():
    folder = Path(__file__).parents[1] / "docs" / "virgo"
    cube = ilc.read_bands([folder / f"virgo_{band}.fits" for band in ("K", "Ka", "Q", "V", "W")])
    table = ilc.AdaptiveILCFinder(sign="both")(cube)
    (row,) = matched(table, [138, 55], 1.5)  # Planck lists a source here at 30 GHz
    assert row["significance"] > 5
