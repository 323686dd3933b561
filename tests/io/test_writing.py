"""Catalogues, regions and maps, as other programs read them."""

import csv
import os
import re
import shutil
import subprocess
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable, Table
from astropy.wcs import WCS
from helpers import FWHM, exactly, make, scene, sky_wcs, write_image, xy
from photutils.aperture import CircularAperture, SkyCircularAperture
from photutils.psf import CircularGaussianPSF, IterativePSFPhotometry, PSFPhotometry
from regions import Regions

import astro_ilcdetect as ilc

PLACES = np.array([[10.0, 20.0], [100.3, 70.6]])
HOSTILE = ["a}b {c \"d\" 'e'\ncircle(1,1,1); [exit] é", "=1+1"]


def observe(wcs):
    cube = scene(PLACES, 300, shape=(4, 120, 140))
    return ilc.BandCube(
        cube,
        wcs=wcs,
        unit="uK_CMB",
        frequencies=[30, 44, 70, 100] * u.GHz,
        fwhm=FWHM,
        uncertainty=1.0,
    )


@pytest.fixture(scope="module")
def cube():
    return observe(sky_wcs((120, 140)))


@pytest.fixture
def table(cube):
    found = exactly(make("mmilc")(cube), PLACES)
    found["name"] = HOSTILE
    return found


@pytest.mark.parametrize("ending", ["ecsv", "fits", "fits.gz"])
def test_a_catalogue_comes_back_whole(tmp_path, table, ending):
    ilc.write_catalog(table, tmp_path / f"c.{ending}")
    back = ilc.read_catalog(tmp_path / f"c.{ending}")
    assert back.colnames == table.colnames
    assert back.meta.pop("expected_false") == pytest.approx(table.meta.pop("expected_false"))
    assert dict(back.meta) == table.meta
    assert back["sky_centroid"].separation(table["sky_centroid"]).arcsec.max() < 1e-6
    for name in set(table.colnames) - {"sky_centroid"}:
        assert np.all(back[name] == table[name]), name


@pytest.mark.parametrize("ending", ["ecsv", "fits"])
def test_catalogues_of_format_1_open(ending):
    stored = ilc.read_catalog(Path(__file__).parents[1] / "data" / f"format_1.{ending}")
    assert (stored.meta["format_version"], stored.meta["finder_class"]) == (1, "AdaptiveILCFinder")
    assert stored["band_flux"].shape == (3, 7)
    assert stored["band_flux"].unit == u.Jy
    assert len(ilc.to_regions(stored)) == 3


def test_flat_formats(tmp_path, table):
    ilc.write_catalog(table, tmp_path / "c.vot")
    votable = QTable.read(tmp_path / "c.vot")
    assert u.allclose(votable["band_flux_2"], table["band_flux"][:, 1])
    assert u.allclose(votable["ra"], table["sky_centroid"].ra)
    ilc.write_catalog(table, tmp_path / "c.csv")
    with (tmp_path / "c.csv").open(encoding="utf-8", newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert [row["name"] for row in rows] == [HOSTILE[0], "'=1+1"]
    assert [float(row["band_flux_4"]) for row in rows] == list(table["band_flux"][:, 3].value)
    assert (rows[0]["band_flux_unit"], rows[0]["a_unit"]) == ("Jy", "uK_CMB")


@pytest.mark.parametrize("ending", ["ecsv", "fits", "vot", "csv", "reg", "crtf"])
def test_nothing_found_is_a_valid_empty_file(tmp_path, ending):
    path, is_regions = tmp_path / f"c.{ending}", ending in ("reg", "crtf")
    (ilc.write_regions if is_regions else ilc.write_catalog)(None, path)
    assert len(Regions.read(path) if is_regions else Table.read(path)) == 0
    assert path.read_bytes()


def test_files_are_replaced_only_on_request_and_only_whole(tmp_path, table):
    path = tmp_path / "c.fits"
    path.write_text("precious")
    with pytest.raises(FileExistsError, match="overwrite"):
        ilc.write_catalog(table, path)
    table["unwritable"] = [{}, {}]
    with pytest.raises(TypeError):
        ilc.write_catalog(table, path, overwrite=True)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("precious", [path])


def test_image_regions_count_from_one(tmp_path, table):
    ilc.write_regions(table, tmp_path / "c.reg", frame="image")
    circles = np.array(
        re.findall(r"^circle\((.*?),(.*?),(.*?)\)", (tmp_path / "c.reg").read_text(), re.M), float
    )
    np.testing.assert_allclose(circles[0], [11, 21, FWHM / 2], atol=0.02)
    assert len(circles) == 2


def frames():
    for name in ("icrs", "galactic", "ecliptic", "FK4 1950", "FK5 1975"):
        axes = {"galactic": ("GLON-CAR", "GLAT-CAR"), "ecliptic": ("ELON-TAN", "ELAT-TAN")}.get(
            name, ("RA---TAN", "DEC--TAN")
        )
        wcs = sky_wcs((120, 140), axes=axes)
        if " " in name:
            wcs.wcs.radesys, wcs.wcs.equinox = name.split()[0], float(name.split()[1])
        yield pytest.param(wcs, id=name)


@pytest.mark.parametrize("wcs", list(frames()))
@pytest.mark.parametrize("ending", ["reg", "crtf"])
def test_sky_regions_are_on_the_sources_and_labels_stay_text(tmp_path, wcs, ending):
    found = exactly(make("milc")(observe(wcs)), PLACES)
    found["name"] = HOSTILE
    ilc.write_regions(found, tmp_path / f"c.{ending}")
    regions = Regions.read(tmp_path / f"c.{ending}")
    assert [region.meta.get("text", region.meta.get("label"))[:3] for region in regions] == [
        "a)b",
        "=1+",
    ]
    for region, row, place in zip(regions, found, PLACES, strict=True):
        assert region.center.icrs.separation(row["sky_centroid"].icrs).arcsec < 0.01
        assert region.radius.to_value(u.arcsec) == pytest.approx(FWHM / 2, rel=1e-3)
        np.testing.assert_allclose(
            wcs.world_to_pixel_values(
                *map(float, row["sky_centroid"].to_string(precision=9).split())
            ),
            place,
            atol=0.02,
        )


@pytest.mark.skipif(
    not (shutil.which("ds9") and shutil.which("xvfb-run")), reason="DS9 or Xvfb is not installed"
)
@pytest.mark.parametrize("wcs", list(frames()))
def test_ds9_draws_the_regions_on_the_sources(tmp_path, wcs):
    data = observe(wcs)
    found = exactly(make("milc")(data), PLACES)
    found["name"] = HOSTILE
    write_image(tmp_path / "map.fits", data.data[0], wcs)
    for name, sources, frame in (
        ("sky", found, None),
        ("image", found, "image"),
        ("none", None, None),
    ):
        ilc.write_regions(sources, tmp_path / f"{name}.reg", frame=frame)
    command = "xvfb-run -a timeout 40 ds9 map.fits -regions load sky.reg -regions load image.reg"
    command += " -regions load none.reg -regions system image -regions save seen.reg -exit"
    subprocess.run(
        command.split(),
        cwd=tmp_path,
        env=os.environ | {"HOME": str(tmp_path), "XPA_METHOD": "local"},
        check=True,
    )
    seen = re.findall(
        r"^circle\((.*?),(.*?),(.*?)\)(.*)", (tmp_path / "seen.reg").read_text(), re.M
    )
    np.testing.assert_allclose(
        np.array([row[:2] for row in seen], float), np.tile(PLACES + 1, (2, 1)), atol=0.1
    )
    assert "text={=1+1}" in seen[1][3]


def test_maps_and_residuals(tmp_path, cube, table):
    finder = make("mmilc")
    maps, streamed = finder.filter(cube), finder.filter(cube, output=tmp_path / "streamed.fits")
    np.testing.assert_allclose(streamed.weights, maps.weights, rtol=1e-6)
    ilc.write_maps(maps, tmp_path / "maps.fits")
    with fits.open(tmp_path / "maps.fits") as hdus:
        hdus.verify("exception")
        np.testing.assert_allclose(hdus["SIGNIFICANCE"].data, maps.significance, rtol=1e-6)
        assert u.Unit(hdus["AMPLITUDE"].header["BUNIT"]) == u.uK
        np.testing.assert_allclose(
            WCS(hdus["AMPLITUDE"].header).pixel_to_world_values(3, 4),
            cube.wcs.pixel_to_world_values(3, 4),
        )
    residual = finder.residual(cube, table)
    ilc.write_bands(residual, tmp_path / "residual.fits")
    back = ilc.read_bands(tmp_path / "residual.fits")
    np.testing.assert_array_equal(back.data, residual.data)
    assert repr(back) == repr(cube)
    assert u.allclose(back.beams.major, FWHM * u.arcsec, rtol=1e-6)
    assert back.uncertainty.array.min() == 1


def test_the_table_goes_straight_into_photutils(cube, table):
    np.testing.assert_allclose(CircularAperture(xy(table), 3).positions, PLACES, atol=0.02)
    np.testing.assert_allclose(
        SkyCircularAperture(table["sky_centroid"], 3 * u.arcsec).to_pixel(cube.wcs).positions,
        PLACES,
        atol=0.02,
    )
    fitted = PSFPhotometry(CircularGaussianPSF(fwhm=FWHM), 15, aperture_radius=8)(
        cube.data[0], init_params=table
    )
    np.testing.assert_allclose(fitted["flux_fit"], 300 * 2 * np.pi * 9, rtol=0.01)


@pytest.mark.parametrize("peak", [2, 300])
@pytest.mark.parametrize("combination", [[1, 0, 0, 0], [0, 0, 0, 5], [1, 1, 1, 1]])
def test_a_bound_finder_does_not_return_what_was_subtracted(peak, combination):
    places = [[40.2, 50.5], [100.3, 70.6], [60, 120]]
    cube = scene(places, peak)
    image, bound = np.tensordot(combination, cube, 1), make("adaptive").bind(cube)
    exactly(bound(image - 0.3), places, 1.5)
    photometry = IterativePSFPhotometry(
        CircularGaussianPSF(fwhm=FWHM),
        15,
        finder=bound,
        aperture_radius=8,
        sub_shape=31,
        maxiters=3,
    )
    assert list(photometry(image)["iter_detected"]) == [1, 1, 1]
    mask = np.zeros(image.shape, bool)
    mask[100:] = True
    exactly(bound(image, mask=mask), places[:2], 1.5)
