"""Bright, blended and extended sources, masks, and degenerate maps."""

import numpy as np
import pytest
from helpers import NULL, SIGMA, SPECTRUM, exactly, find, make, matched, noise, scene, spots, xy

import astro_ilcdetect as ilc
from astro_ilcdetect import SourceFlags

HERE = np.array([80.4, 70.6])
TILTED = SPECTRUM * np.array([1.0, 1.7, 2.8, 3.7]) ** 0.4


@pytest.mark.parametrize("peak", [30, 1e5])
@pytest.mark.parametrize("size", [100, 200])
def test_a_bright_source_with_the_wrong_spectrum(kind, peak, size):
    (row,) = exactly(
        make(kind)(scene(HERE, peak, shape=(4, size, size), spectrum=TILTED)), HERE, 0.3
    )
    np.testing.assert_allclose(row["band_amplitude"], peak * TILTED, rtol=0.05)
    assert 0.6 * peak < row["a"] < 1.8 * peak
    assert row["flags"] == 0


@pytest.mark.parametrize("peak", [30, 1e3, 1e5])
@pytest.mark.parametrize("width", [0.92, 1.08])
def test_a_source_unlike_the_psf_is_listed_and_its_ghosts_flagged(kind, peak, width):
    table = make(kind)(scene(HERE, peak, spectrum=TILTED, sigma=width * SIGMA))
    assert np.hypot(*(xy(table)[0] - HERE)) < 0.3
    assert peak < 100 or table["flags"][0] & (
        SourceFlags.EXTENDED if width > 1 else SourceFlags.POOR_FIT
    )
    assert table["flags"][1:].all()


@pytest.mark.parametrize("kind", ["mmilc", "np-mmilc", "adaptive-nulled"])
@pytest.mark.parametrize("peak", [-1e5, 1e3])
def test_a_nulled_halo_is_not_listed(kind, peak):
    assert not len(find(make(kind), scene(HERE, peak, spectrum=NULL[0], sigma=4.0)))


def test_a_bright_dip_casts_no_rows(kind):
    table = find(make(kind), scene(HERE, -1e3))
    assert [row["flags"] for row in table] == (
        [SourceFlags.NEGATIVE] if kind.startswith("np") else []
    )


def test_a_faint_source_beside_a_bright_one(kind):
    cube = scene(HERE, 1e4) + 8 * SPECTRUM[:, None, None] * spots((160, 160), HERE + 12)
    faint = exactly(make(kind)(cube), [HERE, HERE + 12])[1]
    np.testing.assert_allclose(faint["band_amplitude"], 8 * SPECTRUM, atol=1.0)
    assert faint["flags"] & SourceFlags.NEAR_BRIGHT


@pytest.mark.parametrize("peak", [8, 50, 1e4])
@pytest.mark.parametrize("angle", [0, 35])
def test_two_equal_sources_three_sigmas_apart(kind, peak, angle):
    pair = [
        HERE,
        HERE + 3 * SIGMA * np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))]),
    ]
    table = exactly(make(kind)(scene(pair, peak)), pair, 0.6)
    assert np.all(
        np.abs(table["band_amplitude"] - peak * SPECTRUM) < 4 * table["band_amplitude_err"]
    )
    assert table["band_amplitude_err"].max() < 0.5
    assert list(table["flags"]) == [SourceFlags.BLENDED] * 2


@pytest.mark.parametrize("peak", [30, 1e4])
@pytest.mark.parametrize("width", [6, 12])
def test_an_extended_blob_gives_no_clean_rows(kind, peak, width):
    table = make(kind)(scene([100.2, 99.7], peak, shape=(4, 200, 200), sigma=width))
    assert table["flags"].all()
    assert len(table) < 12


@pytest.mark.parametrize(("seed", "top"), [(0, 594)])
def test_fits_that_leave_a_crowded_map_do_not_spoil_it(seed, top):
    """These strips end with the lattice, and have sources whose fits run off that edge."""
    cube, truth = ilc.simulate.confused_sky(seed, size=900)
    strip = ilc.BandCube(cube.data[:, top : top + 99], unit=cube.unit, frequencies=cube.frequencies)
    table = ilc.AdaptiveILCFinder(fwhm=[6.05, 4.15, 3.03])(strip)
    assert np.abs(table["band_amplitude"].value).max() < 1.2 * strip.data.max()
    places = xy(truth) - [0, top]
    bright = places[
        (truth["band_total_amplitude"].value[:, -1] > 50) & (np.abs(places[:, 1] - 49) < 48)
    ]
    distances = np.linalg.norm(bright[:, None] - xy(table), axis=2).min(axis=1)
    assert np.mean(distances < 1.5) > 0.9


@pytest.mark.parametrize("seed", [2, 8, 10])
def test_a_bright_knotted_ridge_is_taken_off_only_once(seed):
    """Like the Galactic centre. Many groups' stamps hold its core, and each would fit it."""
    rng, (y, x), shape = np.random.default_rng(seed), np.indices((240, 240)) - 120.0, (4, 240, 240)
    places, peaks = rng.normal(120, [40, 3], (30, 2)), rng.uniform(100, 600, 30)
    knots = sum(peak * spots(shape, place, 2.2) for peak, place in zip(peaks, places, strict=True))
    ridge = 3e3 / (1 + (x / 15) ** 2) / (1 + (y / 4) ** 2) + 300 / (1 + (y / 6) ** 2) + knots
    data = noise(seed, shape) + SPECTRUM[:, None, None] * (ridge + 20 * spots(shape, [60, 40], 2.2))
    table = make("adaptive", fwhm=5.1806)(data)
    assert np.abs(table["band_amplitude"]).max() < 1.5 * data.max()
    (row,) = matched(table, [[60, 40]], 0.5)
    assert row["band_amplitude"][0] == pytest.approx(20, rel=0.1)


def test_a_source_on_a_pixel_corner_is_one_row(kind):
    exactly(make(kind)(scene([80.5, 70.5], 50)), [80.5, 70.5], 0.1)
    exactly(
        make(kind)(SPECTRUM[:, None, None] * spots((160, 160), [79.5, 79.5])), [79.5, 79.5], 1e-3
    )


def test_what_lies_under_the_mask_has_no_effect(kind):
    cube, mask = scene(HERE), np.zeros((160, 160), bool)
    mask[70:72, 82:84] = True
    table = make(kind)(np.where(mask, 1e30, cube), mask=mask)
    np.testing.assert_array_equal(table["a"], make(kind)(cube, mask=mask)["a"])
    np.testing.assert_allclose(
        exactly(table, HERE, 0.2)["band_amplitude"][0], 20 * SPECTRUM, atol=1.0
    )
    assert table["flags"][0] == SourceFlags.NEAR_EDGE


def test_a_masked_source_is_not_listed(kind):
    assert not len(find(make(kind), scene(HERE, 100), mask=spots((160, 160), HERE) > 0.01))


def test_an_island_of_valid_pixels_gives_no_row(kind):
    cube = scene([30, 30])
    cube[:, 70:] = np.nan
    cube[:, 120:122, 80:82] = 50 * noise(1, (4, 2, 2)) + 500
    exactly(make(kind)(cube), [30, 30])
    cube[:, :70] = np.nan
    assert not len(find(make(kind), cube))


@pytest.mark.parametrize("fwhm", [2.5, 7.0])
def test_a_ragged_rim_on_a_huge_offset_and_slope(kind, fwhm):
    y, x = np.indices((160, 160))
    cube = scene(HERE, sigma=fwhm / 2.3548) + 1e6 + 300.0 * x - 170.0 * y
    cube[:, np.hypot(x - 80, y - 80) > 62 + 10 * np.random.default_rng(1).random((160, 160))] = (
        np.nan
    )
    np.testing.assert_allclose(
        exactly(make(kind, 6, fwhm)(cube), HERE)["band_amplitude"][0], 20 * SPECTRUM, atol=2
    )


@pytest.mark.parametrize("offset", [-1, 1, 30])
@pytest.mark.parametrize("padding", [np.nan, 0.0])
def test_where_one_band_ends_the_others_are_used(kind, offset, padding):
    cube = scene([HERE, [25, 120]])
    cube[3, :, 81 - offset :] = padding
    inner, outer = exactly(make(kind)(cube), [[25, 120], HERE], 0.3)
    assert (inner["n_bands"], inner["flags"]) == (4, 0)
    assert (outer["n_bands"], outer["flags"]) == (3, SourceFlags.MISSING_BAND)
    np.testing.assert_allclose(outer["band_amplitude"], [*20 * SPECTRUM[:3], np.nan], atol=1.0)
    assert np.isfinite(make(kind).filter(cube).significance[10:-10, 10:-10]).all()


def test_a_source_on_the_border_between_band_sets_is_one_row():
    places = np.column_stack([np.linspace(74, 80, 13), np.arange(13) * 30 + 20])
    cube = scene(places, 5, shape=(4, 400, 160))
    cube[3, :, 81:] = np.nan
    assert set(exactly(make("milc")(cube), places)["n_bands"]) == {3, 4}


def test_too_few_covering_bands_give_no_row():
    cube = scene([HERE, [25, 120]])
    cube[1:, :, 60:] = np.nan
    exactly(make("mmilc")(cube), [25, 120])
    assert list(exactly(make("milc")(cube), [HERE, [25, 120]])["n_bands"]) == [1, 4]


@pytest.mark.parametrize("bad", [0.0, -1.0, np.inf, np.nan])
@pytest.mark.parametrize("model", ["local", "white"])
def test_unusable_uncertainties_are_masked(kind, bad, model):
    cube, sigma = scene(HERE), np.ones((4, 160, 160))
    sigma[:, 20:30, 20:30], cube[:, 24:27, 24:27] = bad, 1e4
    (row,) = exactly(make(kind, noise=model)(ilc.BandCube(cube, uncertainty=sigma)), HERE)
    assert 20 < row["significance"] < 200


def test_noise_free_maps(kind):
    places = [HERE, [30.2, 120.9]]
    table = exactly(
        make(kind)(SPECTRUM[:, None, None] * spots((160, 160), places) + 3.0), places, 1e-3
    )
    np.testing.assert_allclose(table["band_amplitude"], [SPECTRUM] * 2, rtol=1e-4)
    assert np.isfinite(table["significance"]).all()


def test_constant_maps(kind):
    for level in (0.0, 7.0):
        assert not len(find(make(kind), np.full((4, 80, 80), level)))
        np.testing.assert_allclose(
            make(kind).filter(np.full((4, 80, 80), level)).amplitude[9:-9, 9:-9], 0, atol=1e-9
        )


def test_a_constant_band_is_left_out(kind):
    cube = scene(HERE)
    cube[2] = 5.0
    (row,) = exactly(make(kind)(cube), HERE)
    assert (row["n_bands"], row["flags"]) == (3, SourceFlags.MISSING_BAND)


def test_duplicated_bands(kind):
    order = [0, 1, 2, 3, 3]
    (row,) = exactly(
        make(kind, spectrum=SPECTRUM[order], null=NULL[:, order])(scene(HERE)[order]), HERE
    )
    np.testing.assert_allclose(row["band_amplitude"], 20 * SPECTRUM[order], atol=1.0)
    assert 20 < row["significance"] < 200


@pytest.mark.parametrize("size", [1, 3, 9, 15, 24, 40])
def test_small_images_give_no_false_rows(kind, size):
    assert not any(
        len(find(make(kind), noise(seed, (4, size, size), seed % 2 and size > 3)))
        for seed in range(6)
    )


@pytest.mark.parametrize("size", [15, 24, 40])
def test_a_source_that_fills_a_small_image(kind, size):
    place = [size / 2 - 0.3, size / 2 - 0.6]
    (row,) = exactly(make(kind)(scene(place, 300, shape=(4, size, size))), place)
    np.testing.assert_allclose(row["band_amplitude"], 300 * SPECTRUM, rtol=0.03)


def test_everything_masked(kind):
    cube, mask = scene(HERE), np.ones((160, 160), bool)
    assert not len(find(make(kind), cube, mask))
    assert np.isnan(make(kind).filter(cube, mask).amplitude).all()


@pytest.mark.parametrize("kind", ["milc", "adaptive"])
def test_many_bands_on_a_small_image(kind):
    flat = np.ones(40)
    table = make(kind, spectrum=flat)(scene([40.2, 50.1], 1, shape=(40, 96, 96), spectrum=flat))
    (row,) = exactly(table, [40.2, 50.1], 1.0)
    assert abs(row["a"] - 1) < 3 * row["a_err"] < 0.3


def test_each_band_keeps_its_peak_whatever_its_beam(kind):
    sigmas = np.array([4.0, 3.0, 2.4, 2.0])
    cube = noise(0) + [
        50 * s * spots((160, 160), HERE, w) for s, w in zip(SPECTRUM, sigmas, strict=True)
    ]
    if kind in ("mmilc", "np-mmilc", "adaptive-nulled"):  # a compact halo, as each beam sees it
        cube += [
            3e3 * n * 25 / (25 + w**2) * spots((160, 160), [50, 110], np.hypot(5, w))
            for n, w in zip(NULL[0], sigmas, strict=True)
        ]
    (row,) = exactly(make(kind, fwhm=sigmas * 2.35482)(cube), HERE, 0.2)
    np.testing.assert_allclose(row["band_amplitude"], 50 * SPECTRUM, rtol=0.06)
