"""Tiles, lazy data, clusters and the whole sky."""

import os
import signal
import threading
import time

import astropy.units as u
import dask.array as da
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.nddata import StdDevUncertainty
from astropy_healpix import HEALPix
from helpers import FWHM, SPECTRUM, make, matched, noise, sky_wcs, spots, write_image, xy

import astro_ilcdetect as ilc
from astro_ilcdetect.engine import pipeline
from astro_ilcdetect.io import assembly
from astro_ilcdetect.tiling import workers


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(pipeline, "_BLOCK_BYTES", 1)


@pytest.fixture(scope="module")
def wide():
    """A field of uneven noise, which small tiles cut at x = 200 and 400."""
    rng, shape = np.random.default_rng(0), (4, 200, 600)
    places = np.vstack(
        [
            [[199.5, 149.5], [400, 50], [205, 80], [196, 80]],
            rng.uniform(10, [590, 190], (25, 2)),
        ]
    )
    peaks = np.r_[20, 2, 30, 30, 10 ** rng.uniform(-0.2, 2, 25)]
    sky = sum(peak * spots(shape, place) for peak, place in zip(peaks, places, strict=True))
    return noise(0, shape) * np.linspace(1, 2, 600) + SPECTRUM[:, None, None] * sky


@pytest.mark.parametrize("kind", ["mmilc", "adaptive-bank"])
def test_blocks_give_each_source_one_row_of_the_same_flux(kind, wide, request):
    """Each block measures its own noise, so fluxes agree to a part of their errors, not exactly."""
    finder = make(kind)
    whole = finder(wide)
    request.getfixturevalue("small_tiles")
    assert len(pipeline.Pipeline(finder.settings, ilc.BandCube(wide)).blocks()) == 3
    tiled = finder(wide)
    for first, second in ((whole, tiled), (tiled, whole)):
        first = first[first["significance"] > 6]
        rows = matched(second, xy(first), 0.5)
        assert len(set(rows["id"])) == len(first)
        assert np.all(
            np.abs(rows["band_amplitude"] - first["band_amplitude"]) < first["band_amplitude_err"]
        )
    assert tiled.meta["expected_false"] == pytest.approx(whole.meta["expected_false"], rel=0.1)
    np.testing.assert_array_equal(finder(da.from_array(wide, (2, 133, 211)))["a"], tiled["a"])


@pytest.mark.usefixtures("small_tiles")
def test_lazy_maps_residuals_and_forced_photometry(tmp_path, wide):
    finder, stored = (
        make("milc"),
        np.lib.format.open_memmap(tmp_path / "a.npy", "w+", float, wide.shape),
    )
    stored[:] = wide
    table, maps = finder(wide), finder.filter(stored, output=tmp_path / "maps.fits")
    np.testing.assert_allclose(maps.amplitude, finder.filter(wide).amplitude, atol=1e-4, rtol=1e-5)
    residual = finder.residual(stored, table).data
    assert isinstance(residual, da.Array)
    np.testing.assert_allclose(residual, finder.residual(wide, table).data, atol=1e-9)
    np.testing.assert_allclose(
        finder.measure(stored, table)["a"], finder.measure(wide, table)["a"], rtol=0.01
    )


@pytest.mark.usefixtures("small_tiles")
def test_files_are_regridded_and_matched_piece_by_piece(tmp_path, monkeypatch):
    paths, places = [], np.array([[399.5, 100.2], [150.3, 60.1], [700, 150]])
    for band, pixel in enumerate((1, 2)):
        shape = 200 // pixel, 800 // pixel
        image = noise(band, shape) + 50 * spots(
            shape, (places + 0.5) / pixel - 0.5, (2 + band) / pixel * 1.2
        )
        cards = {
            "BUNIT": "Jy/beam",
            "FREQ": 1e11 * (band + 1),
            "BMAJ": (2 + band) * 0.4 * FWHM / 3600,
        }
        paths.append(
            write_image(tmp_path / f"{band}.fits", image, sky_wcs(shape, pixel / 3600), **cards)
        )
    finder = ilc.MILCFinder(spectrum="powerlaw:0")
    whole = matched(finder(ilc.read_bands(paths)), places, 0.1)
    monkeypatch.setattr(assembly, "IN_MEMORY", 0)
    lazy = ilc.read_bands(paths)
    assert isinstance(lazy.data, da.Array)
    np.testing.assert_allclose(
        matched(finder(lazy), xy(whole), 0.01)["significance"], whole["significance"], rtol=0.01
    )


def test_maps_too_large_for_memory_ask_for_a_file():
    data = ilc.BandCube(da.zeros((4, 20000, 20000), chunks=(1, 1000, 1000)), keep_pixels=True)
    with pytest.raises(ValueError, match="output="):
        make("milc").filter(data)


@pytest.fixture
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


# Killing workers leaves their sockets for the garbage collector.
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning",
    "ignore::pytest.PytestUnraisableExceptionWarning",
    "ignore:Sending large graph",
)
@pytest.mark.usefixtures("small_tiles")
@pytest.mark.thorough
def test_a_cluster_gives_the_same_catalogue_even_if_a_worker_dies(request, wide, monkeypatch):
    finder, lazy = make("milc"), da.from_array(wide, (4, 100, 300))
    local = finder(lazy)
    client = request.getfixturevalue("client")
    np.testing.assert_array_equal(finder(wide)["a"], local["a"])

    victim = next(iter(client.run(os.getpid).values()))
    killer = threading.Timer(0.5, os.kill, (victim, signal.SIGKILL))
    killer.start()
    table = finder(
        lazy.map_blocks(lambda block: (time.sleep(0.3), block)[1], meta=wide[:0, :0, :0])
    )
    assert not killer.is_alive()
    np.testing.assert_array_equal(table["a"], local["a"])

    monkeypatch.setattr(workers, "_PATIENCE", 1)
    client.cluster.scale(0)
    while client.nthreads():
        time.sleep(0.1)
    with pytest.raises(RuntimeError, match="no workers"):
        finder(lazy)


def test_a_finder_inside_a_task_does_not_wait_for_its_own_thread():
    distributed = pytest.importorskip("distributed")
    options = {
        "processes": False,
        "n_workers": 1,
        "threads_per_worker": 1,
        "dashboard_address": "127.0.0.1:0",
    }
    cube = da.from_array(noise(0) + 30 * spots((160, 160), [70, 80]))
    with distributed.Client(
        host="127.0.0.1", protocol="tcp://", scheduler_port=0, silence_logs=50, **options
    ) as client:
        assert client.submit(lambda: len(make("milc")(cube))).result(timeout=60) == 1


SPHERE = SkyCoord(
    [0, 10, 0, 45, 15, 359.9, 200], [90, -89.2, 0, 35.26, 15, -40, 60], unit="deg", frame="galactic"
)


def write_healpix(path, values, order, **cards):
    table = fits.BinTableHDU.from_columns(
        [fits.Column("I", "1024E", "Jy/beam", array=values.reshape(-1, 1024))]
    )
    table.header.update(PIXTYPE="HEALPIX", NSIDE=32, ORDERING=order, **cards)
    table.writeto(path)
    return path


@pytest.fixture(scope="module")
def sphere(tmp_path_factory):
    folder, paths = tmp_path_factory.mktemp("sphere"), []
    for band, order in enumerate(("RING", "NESTED")):
        pixels = HEALPix(32, order.lower(), "galactic").healpix_to_skycoord(np.arange(12288))
        values = 0.02 * noise(band, 12288) + sum(
            0.5 ** (2 * pixels.separation(at).deg / 5) ** 2 for at in SPHERE
        )
        values[
            pixels.separation(SkyCoord(120, -30, unit="deg", frame="galactic")).deg < 15
        ] = -1.6375e30
        paths.append(write_healpix(folder / f"{band}.fits", values, order, FREQ=1e11 * (band + 1)))
    return paths


def test_each_source_on_the_sphere_is_listed_once(sphere, tmp_path):
    with pytest.raises(ValueError, match="Give frame"):
        ilc.read_bands(sphere, fwhm=5 * u.deg)
    cube, finder = (
        ilc.read_bands(sphere, fwhm=5 * u.deg, frame="galactic"),
        ilc.AdaptiveILCFinder(spectrum="powerlaw:0"),
    )
    table = finder(cube)
    nearest, distance, _ = SPHERE.match_to_catalog_sky(table["sky_centroid"])
    assert len(table) == len(set(nearest)) == len(SPHERE)
    assert distance.deg.max() < 0.2
    np.testing.assert_allclose(table["band_flux"].value, 1, rtol=0.08)
    assert np.mean(table["band_flux"].value) == pytest.approx(1, abs=0.025)
    np.testing.assert_allclose(
        finder.measure(cube, SPHERE[:2])["a"], table["a"][nearest[:2]], rtol=0.01
    )

    ilc.write_bands(finder.residual(cube, table), tmp_path / "residual.fits")
    residual = ilc.read_bands(tmp_path / "residual.fits")
    assert np.abs(residual.data[residual.data > -1e29]).max() < 0.15
    assert u.allclose(residual.beams.major, 5 * u.deg)


def test_a_healpix_mask_and_maps(sphere, tmp_path):
    grid = HEALPix(32, "nested", "galactic")
    mask = write_healpix(
        tmp_path / "mask.fits",
        1.0 * (grid.healpix_to_skycoord(np.arange(12288)).b.deg > 25),
        "NESTED",
    )
    cube, finder = (
        ilc.read_bands(sphere, fwhm=5 * u.deg, frame="G", mask=mask),
        ilc.MILCFinder(spectrum=[1, 1]),
    )
    np.testing.assert_allclose(
        np.sort(finder(cube)["sky_centroid"].b.deg), [35.26, 60, 90], atol=0.2
    )
    peaks = finder.filter(cube, output=tmp_path / "maps.fits").band_amplitude[
        0, HEALPix(32, "ring", "galactic").skycoord_to_healpix(SPHERE)
    ]
    assert list(peaks > 0.7) == list(SPHERE.b.deg > 25)


def test_a_header_beam_is_widened_by_the_pixel(tmp_path):
    path = write_healpix(tmp_path / "a.fits", noise(0, 12288), "RING", COORDSYS="G", BMAJ=5.0)
    widened = np.sqrt(25 + 8 * np.log(2) * 41252.96 / 12288 / 12)
    assert ilc.read_bands(path).beams.major.value == pytest.approx([widened])
    assert ilc.read_bands(path, pixel_window=False).beams.major.value == pytest.approx([5])


def test_bright_points_stay_points_at_every_latitude():
    grid = HEALPix(64, "ring", "galactic")
    pixels, fwhm = grid.healpix_to_skycoord(np.arange(grid.npix)), 3.2 * grid.pixel_resolution
    places = SkyCoord(137.5 * np.arange(24), np.linspace(-86, 86, 24), unit="deg", frame="galactic")
    values = noise(0, grid.npix) + sum(
        500 * 0.5 ** (2 * pixels.separation(one) / fwhm).to_value(1) ** 2 for one in places
    )
    table = ilc.AdaptiveILCFinder(6)(
        ilc.HealpixCube(values[None], frame="galactic", order="ring", fwhm=fwhm)
    )
    rows, others = table[: len(places)], table[len(places) :]
    assert np.count_nonzero(rows["size_major"]) <= 1
    np.testing.assert_allclose(rows["band_total_amplitude"], 500, rtol=0.025)
    # Resampling leaves ripples of under 1 % of a source.
    assert np.all(others["flags"] & ilc.SourceFlags.NEAR_BRIGHT)


@pytest.mark.parametrize("kind", ["adaptive", "milc"])
@pytest.mark.parametrize("width", [2.3, 3.5])
@pytest.mark.thorough
def test_stated_errors_follow_the_noise_through_the_resampling(kind, width):
    grid = HEALPix(128, "ring", "galactic")
    bands = {"frame": "galactic", "order": "ring", "fwhm": width * grid.pixel_resolution}
    cube = ilc.HealpixCube(
        noise(0, (1, grid.npix)), uncertainty=StdDevUncertainty(np.ones((1, grid.npix))), **bands
    )
    places = grid.healpix_to_skycoord(np.arange(0, grid.npix, 97))
    rows = make(kind, fwhm=None, spectrum=[1.0], noise="white").measure(cube, places)
    assert np.std(rows["significance"]) == pytest.approx(1, abs=0.05)
