"""Our files in the tools that astronomers use. Each test skips where its tool is absent."""

import re
import shutil
import subprocess

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import QTable
from helpers import FWHM, exactly, make, noise, scene, sky_wcs, spots
from photutils.background import Background2D, LocalBackground
from photutils.psf import CircularGaussianPSF, IterativePSFPhotometry
from radio_beam import Beam
from regions import Regions

import astro_ilcdetect as ilc
from astro_ilcdetect.catalog.geometry import geometry_meta
from astro_ilcdetect.io.maps import write_psfs
from astro_ilcdetect.physics.beams import GaussianBeam

PLACES = [[30.0, 20.0], [100.3, 70.6]]
GHZ = [30, 44, 70, 100] * u.GHz


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


def output_of(*command):
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout


@pytest.fixture(scope="module")
def sphere():
    data = noise(0, (2, 12 * 16**2))
    known = {"fwhm": 12 * u.deg, "unit": "mK_CMB", "frequencies": GHZ[:2]}
    return ilc.HealpixCube(data, frame="ecliptic", order="nested", **known)


@pytest.fixture(scope="module")
def files(tmp_path_factory, sphere):
    """A folder with every kind of FITS file and VOTable that we write."""
    folder, finder = tmp_path_factory.mktemp("files"), ilc.AdaptiveILCFinder()
    known = {"unit": "Jy/beam", "frequencies": GHZ, "fwhm": FWHM, "uncertainty": 1.0}
    flat = ilc.BandCube(scene(PLACES, shape=(4, 120, 140)), wcs=sky_wcs((120, 140)), **known)
    for name, cube in (("flat", flat), ("sphere", sphere)):
        sources, _ = finder.catalog_and_maps(cube, output=folder / f"{name}_maps.fits")
        ilc.write_bands(cube, folder / f"{name}_bands.fits")
        ilc.depth(finder, cube, sources=sources).write(folder / f"{name}_depth.fits")
        for ending in ("fits", "vot"):
            ilc.write_catalog(sources, folder / f"{name}_sources.{ending}")
    write_psfs([spots((9, 9), [4, 4])], [-1e-3, 0, 0, 1e-3], folder / "psf.fits", False)
    return folder


@needs("fitsverify")
def test_fitsverify_finds_no_errors(files):
    paths = sorted(files.glob("*.fits"))
    assert len(paths) == 9
    for path in paths:
        report = output_of("fitsverify", path)
        assert "and 0 error(s)" in report, report


@needs("stilts")
@pytest.mark.parametrize("ending", ["fits", "vot"])
def test_topcat_finds_the_positions_and_opens_an_empty_table(files, ending):
    path = files / f"flat_sources.{ending}"
    matched = output_of(
        "stilts", "tskymatch2", f"in1={path}", f"in2={path}", "error=1", "omode=meta"
    )
    assert re.search(r"Rows: +2\n", matched)
    assert "Total flux density in each band" in matched
    empty = files / f"sphere_sources.{ending}"
    assert "rows: 0" in output_of("stilts", "tpipe", f"in={empty}", "omode=count")


def test_healpy_reads_each_band(files, sphere):
    healpy = pytest.importorskip("healpy")
    read = {"field": None, "nest": True}
    weights = healpy.read_map(files / "sphere_maps.fits", hdu="WEIGHTS", **read)
    np.testing.assert_allclose(weights, ilc.AdaptiveILCFinder().filter(sphere).weights, rtol=1e-5)
    second = healpy.read_map(files / "sphere_bands.fits", hdu=2, **read)
    np.testing.assert_array_equal(second, sphere.data[1])


def test_headers_are_spelt_as_casa_and_healpix_need(files):
    assert fits.getval(files / "flat_bands.fits", "BUNIT", ext=1) == "Jy/beam"
    assert fits.getval(files / "sphere_maps.fits", "COORDSYS", ext=1) == "E"
    assert ilc.read_bands(files / "sphere_bands.fits").frame.name == "barycentricmeanecliptic"


def test_files_record_their_stokes_parameter(tmp_path):
    header = sky_wcs((60, 60)).to_header() + fits.Header({"STOKES": "U", "POLCCONV": "COSMO"})
    fits.writeto(tmp_path / "u.fits", noise(0, (60, 60)), header)
    cube = ilc.read_bands(tmp_path / "u.fits", stokes="U", fwhm=4, unit="Jy/beam")
    ilc.write_bands(cube, tmp_path / "bands.fits")
    stored = fits.getheader(tmp_path / "bands.fits", 1)
    assert (stored["STOKES"], stored["POLCCONV"]) == ("U", "COSMO")
    ilc.depth(ilc.AdaptiveILCFinder(), cube).write(tmp_path / "depth.fits")
    for name in ("FLUX_ERR", "BAND_FLUX_ERR"):
        assert fits.getval(tmp_path / "depth.fits", "STOKES", name) == "U"


def resolved_source(wcs, beam):
    """A 14 by 4 arcsec source at a position angle of 75 degrees, far from the map's centre."""
    table = QTable({"id": [1], "x_centroid": [20.0], "y_centroid": [100.0]})
    table["sky_centroid"] = wcs.pixel_to_world([20.0], [100.0])
    table["size_major"], table["size_minor"] = [[14], [4]] * u.arcsec
    table["size_angle"] = [75] * u.deg
    table.meta = {"fwhm_arcsec": [8.8], "fwhm_pixels": [0.05]} | geometry_meta(wcs, [beam])
    return table


@pytest.mark.parametrize("ending", ["reg", "crtf"])
@pytest.mark.parametrize("frame", ["icrs", "galactic", "image"])
def test_an_ellipse_is_the_source_through_the_beam_in_every_frame(tmp_path, frame, ending):
    wcs = sky_wcs((200, 200), pixel=0.02, centre=(150, 85))  # north is turned by 18 degrees there
    beam = GaussianBeam.from_axes(8.8 / 3600, 4 / 3600, 100, on_sky=True)
    ilc.write_catalog(resolved_source(wcs, beam), tmp_path / "stored.fits")
    table = ilc.read_catalog(tmp_path / "stored.fits")
    ilc.write_regions(table, tmp_path / f"a.{ending}", frame=frame)
    (region,) = Regions.read(tmp_path / f"a.{ending}")

    angle = region.angle + (90 * u.deg if region.height > region.width else 0)
    minor, major = sorted([region.width, region.height])
    if frame == "image":
        x, y = region.center.xy
        centre = wcs.pixel_to_world(x, y)
        end = wcs.pixel_to_world(x + major * np.cos(angle).value, y + major * np.sin(angle).value)
        major, minor = [major, minor] * (0.02 * u.deg)
    else:
        centre = region.center.icrs
        end = region.center.directional_offset_by(angle - 90 * u.deg, major).icrs
    seen = Beam(8.8 * u.arcsec, 4 * u.arcsec, 100 * u.deg) * Beam(*[14, 4] * u.arcsec, 75 * u.deg)
    assert centre.position_angle(end).deg % 180 == pytest.approx(seen.pa.to_value(u.deg), abs=0.3)
    assert u.allclose([major, minor], [seen.major, seen.minor], rtol=0.01)


def test_crtf_has_the_major_axis_first_and_names_no_frame_for_pixels(tmp_path):
    table = resolved_source(sky_wcs((200, 200)), GaussianBeam.from_axes(4, 4, on_sky=False))
    for frame in ("icrs", "image"):
        ilc.write_regions(table, tmp_path / f"{frame}.crtf", frame=frame)
        text = (tmp_path / f"{frame}.crtf").read_text()
        *_, first, second, angle = map(float, re.findall(r"([\d.]+)(?:deg|pix)", text))
        assert first / second == pytest.approx(np.hypot(14, 4) / np.hypot(4, 4), rel=1e-3)
        assert angle == pytest.approx(75, abs=0.1)
        assert ("coord=" in text) == (frame == "icrs")


def test_a_csv_file_gives_the_units_of_added_columns(tmp_path):
    table = QTable({"sky_centroid": SkyCoord([1], [2], unit="deg"), "theta500": [3] * u.arcmin})
    ilc.write_catalog(table, tmp_path / "a.csv")
    assert QTable.read(tmp_path / "a.csv")["theta500_unit"][0] == "arcmin"


def test_a_full_disk_names_the_file_and_leaves_nothing(tmp_path, sphere):
    resource = pytest.importorskip("resource")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1024, usual[1]))
    try:
        with pytest.raises(OSError, match=r"bands\.fits was not written"):
            ilc.write_bands(sphere, tmp_path / "bands.fits")
        with pytest.raises(OSError, match=r"sources\.fits was not written"):
            ilc.write_catalog(None, tmp_path / "sources.fits")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore:::photutils", "ignore:::astropy")  # of fits that run away
@pytest.mark.parametrize("band", [0, 6])
@pytest.mark.parametrize("remove_background", [False, True])
def test_iterative_photometry_lists_each_faint_source_once(band, remove_background):
    cube, truth = ilc.simulate.sky(seed=2)
    image = cube.data[band]
    if remove_background:
        image = image - Background2D(image, 50).background
    bound = ilc.AdaptiveILCFinder(5, spectrum="powerlaw:-0.7").bind(cube)
    options = {"aperture_radius": 7, "local_bkg_estimator": LocalBackground(10, 15)}
    rows = IterativePSFPhotometry(CircularGaussianPSF(fwhm=7.06), 15, bound, **options)(image)
    assert list(rows["iter_detected"]) == [1] * len(truth)


def test_a_bound_finder_keeps_the_neighbour_of_a_subtracted_source():
    places = [[60.2, 70.5], [72.3, 70.6]]
    cube = scene(places)
    image = cube[0] - 18 * spots(cube.shape, [60.0, 70.7])
    exactly(make("adaptive").bind(cube)(image), places[1])
