"""Pixels that are not data are left out, and no others."""

import warnings

import dask.array as da
import numpy as np
import pytest
from astropy.io import fits
from helpers import exactly, grid_positions, noise, spots, write_image

import astro_ilcdetect as ilc
from astro_ilcdetect.cli import main
from astro_ilcdetect.data import bad_pixels
from astro_ilcdetect.data.cube import describe
from astro_ilcdetect.io.inputs import as_cube

SHAPE = (150, 200)
NOISE = noise(0, SHAPE)
RNG = np.random.default_rng(1)
Y, X = np.indices(SHAPE)
RADIUS = np.hypot(Y - 75, X - 100)
PLACES = {
    "border": X < 30,
    "ragged rim": RNG.random(SHAPE) < np.where(RADIUS > 70, 1, np.where(RADIUS > 62, 0.15, 0)),
    "scattered": RNG.random(SHAPE) < 0.003,
    "column": X == 77,
    "row": Y == 0,
    "corner": (X == 0) & (Y == 0),
    "clump": (abs(X - 50) < 2) & (abs(Y - 60) < 2),
}


def hidden(data):
    with warnings.catch_warnings(action="ignore", category=ilc.ILCDetectWarning):
        mask = as_cube(data).mask
    return np.zeros(np.shape(getattr(data, "data", data))[-2:], bool) if mask is None else mask[0]


@pytest.mark.parametrize("dtype", ["f4", ">f8", "i4"])
@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("value", [-9999, 1e9])
def test_a_wild_value_is_found_wherever_it_lies(place, value, dtype):
    image = np.where(PLACES[place], value, 5 * NOISE).astype(dtype)
    np.testing.assert_array_equal(hidden(image), PLACES[place])


@pytest.mark.parametrize("place", ["border", "ragged rim", "scattered", "column", "row"])
@pytest.mark.parametrize(("value", "sky"), [(0, 0), (0, 20), (0.013, 0)])
def test_a_constant_is_found_even_within_the_noise(place, value, sky):
    image = np.where(PLACES[place], value, NOISE + sky).astype("f4")
    np.testing.assert_array_equal(hidden(image), PLACES[place])


def test_a_spike_does_not_hide_a_lesser_one():
    image = NOISE.copy()
    image[40, 50:53] = 1e20, -3e12, -9999
    np.testing.assert_array_equal(hidden(image), image != NOISE)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("corner", [(40, 50), (0, 90)])
@pytest.mark.parametrize(
    "clump",
    [[[1e20, 3e19]], [[1e9, -1e9]], [[-9999, -8000, 5000]], [[1e6, 2e6], [3e6, 4e6]]],
)
def test_unequal_wild_pixels_do_not_shield_each_other(clump, corner, dtype):
    image = NOISE.astype(dtype)
    box = tuple(slice(at, at + size) for at, size in zip(corner, np.shape(clump), strict=True))
    image[box] = clump
    np.testing.assert_array_equal(hidden(image), np.abs(image) > 100)


def test_among_integers_only_what_cannot_be_data_is_left_out():
    integers = np.rint(3 * NOISE).astype("i2")
    np.testing.assert_array_equal(hidden(np.where(X < 30, 0, integers)), X < 30)
    rim = PLACES["ragged rim"]
    np.testing.assert_array_equal(hidden(np.where(rim, 0, integers + 60)), rim)


SHARPEST = spots(SHAPE, [(20, 20), (60.5, 40.5), (99.5, 90), (0, 70), (199.4, 149.4)], 0.51)


@pytest.mark.parametrize(
    "image",
    [
        NOISE + 1e8 * SHARPEST,
        (NOISE - 1e12 * SHARPEST).astype("f4"),
        NOISE + 1e8 * spots(SHAPE, grid_positions(0, 150, 14), 0.51),
        NOISE * np.exp(RADIUS / 12),
        NOISE * np.where((X > 120) & (Y > 60), 1e4, 1),
        (1000 + 0.001 * NOISE).astype("f4"),
        np.round(NOISE, 2),
        RNG.poisson(0.1, SHAPE),
        RNG.poisson(3, SHAPE),
        NOISE[:30, :40].repeat(5, axis=0).repeat(5, axis=1),
        (7 + SHARPEST + spots(SHAPE, (100, 70))).astype("f4"),
        np.zeros(SHAPE),
        np.full(SHAPE, np.nan),
        NOISE[:1, :3],
    ],
)
def test_measurements_and_models_are_kept(image):
    assert as_cube(image).mask is None


@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_the_answer_does_not_depend_on_how_the_map_is_read(tmp_path, monkeypatch, dtype):
    bad = PLACES["border"] | PLACES["clump"]
    image = np.select([PLACES["border"], PLACES["clump"]], [1, -9999], 3 * NOISE).astype(dtype)
    in_memory = hidden(image)
    assert in_memory[bad].all()
    assert (in_memory & ~bad).sum() <= (5 if dtype == "i2" else 0)
    monkeypatch.setattr(bad_pixels, "STRIP_PIXELS", 1)
    monkeypatch.setattr("astro_ilcdetect.io.assembly.IN_MEMORY", 0)
    lazy = hidden(da.from_array(image, (40, 28)))
    assert isinstance(lazy, da.Array)
    np.testing.assert_array_equal(lazy, in_memory)
    with pytest.warns(ilc.ILCDetectWarning, match="9 pixels .*-9999"):
        on_disk = ilc.read_bands(write_image(tmp_path / "a.fits", image)).data
    np.testing.assert_array_equal(np.isnan(on_disk[0, 50:70, 27:52]), in_memory[50:70, 27:52])


def test_on_the_sphere():
    sky = 1e-5 * NOISE.ravel()[:12288]
    sky[500] = 0.05  # a source in a degraded map
    bad = (np.arange(12288) > 9000) | (np.arange(12288) == 77)
    sky[9001:] = 2e-6
    sky[77] = -9999
    cube = ilc.HealpixCube(sky, frame="icrs", order="nested")
    np.testing.assert_array_equal(hidden(cube), bad)
    table = fits.BinTableHDU.from_columns([fits.Column("T", "E", array=sky)])
    table.header["NSIDE"] = 32
    with pytest.warns(ilc.ILCDetectWarning, match="3,287 pixels filled with 2e-06; 1 pixel far"):
        read = ilc.read_bands(table, frame="icrs", order="nested")
    np.testing.assert_array_equal(np.isnan(read.data[0]), bad)


def test_bad_pixels_cost_no_source_and_add_none():
    positions = grid_positions(0, 150, 40) + np.array([45, 0])
    image = 2e-5 * (NOISE + 10 * spots(SHAPE, positions, 1.7))
    image[X < 30] = 3e-7
    image[-1, -1] = -9999
    with pytest.warns(ilc.ILCDetectWarning, match="4,500 pixels filled with 3e-07; 1 pixel far"):
        exactly(ilc.AdaptiveILCFinder(5, 4.0).catalog(image), positions, 1)


def test_they_are_shown_and_can_be_kept(tmp_path, capsys):
    image = np.where(X < 30, -999, NOISE)
    assert as_cube(ilc.BandCube(image, keep_pixels=True)).mask is None
    assert describe(as_cube(image, mask=X < 30)).left_out == ("",)
    path = write_image(tmp_path / "a.fits", image)
    weighted = ilc.read_bands(path, errors=1.0 * (X >= 30), error_type="ivar")
    assert describe(weighted).left_out == ("",)
    kept = as_cube(ilc.read_bands(path, keep_pixels=True))
    assert kept.mask is None
    np.testing.assert_array_equal(kept.data[0], image)
    with warnings.catch_warnings(action="ignore", category=ilc.ILCDetectWarning):
        main(["inspect", str(path)])
    assert "left out   4,500 pixels filled with -999" in capsys.readouterr().out
    main(["inspect", str(path), "--keep-pixels"])
    assert "left out" not in capsys.readouterr().out
