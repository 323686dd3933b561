"""Significances and errors mean what they say."""

import astropy.units as u
import numpy as np
import pytest
from helpers import SPECTRUM, find, grid_positions, make, matched, noise, scene, xy

import astro_ilcdetect as ilc

NOISES = "white", "beam", "primary beam"


def primary_beam(size):
    response = 0.2 ** (
        np.sum((np.indices((size, size)) - size / 2) ** 2, axis=0) / (0.49 * size) ** 2
    )
    return np.where(response < 0.2, np.nan, response)


def empty_sky(name, seed, size=640):
    cube = noise(seed, (4, size, size), correlated=name != "white")
    return cube / primary_beam(size) if name == "primary beam" else cube


@pytest.mark.parametrize("name", NOISES)
def test_false_rows_are_as_rare_as_predicted(kind, name):
    # One sky has only about 30 false rows, which scatter by a fifth.
    tables = [make(kind, 3.2)(empty_sky(name, seed)) for seed in range(3)]
    assert max(np.sum(table["significance"] >= 5) for table in tables) <= 3
    n_false = sum(len(table) for table in tables)
    n_expected = sum(table.meta["expected_false"] for table in tables)
    assert 1 / 1.5 < n_false / n_expected < 1.5


@pytest.mark.parametrize("name", NOISES)
@pytest.mark.parametrize("kind", ["milc", "mmilc", "adaptive"])
def test_the_significance_map_has_unit_rms(kind, name):
    significance = make(kind).filter(empty_sky(name, 7)).significance
    assert np.sqrt(np.nanmean(significance**2)) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("rise", [2, 5])
@pytest.mark.parametrize("kind", ["milc", "adaptive"])
def test_the_noise_is_followed_up_to_a_rim(kind, rise):
    """Averaging the cells inside a rim underestimates the noise at the rim.

    The rms of the whole map does not reveal this.
    """
    response = primary_beam(640) ** (np.log(rise) / np.log(5))
    rim = (primary_beam(640) > 0.22) & (primary_beam(640) < 0.27)
    skies = [noise(seed, (4, 640, 640), correlated=True) / response for seed in range(3)]
    rms = np.sqrt(np.mean([make(kind).filter(sky).significance[rim] ** 2 for sky in skies]))
    assert rms == pytest.approx(1, abs=0.04)


def test_false_probability_is_uniform_over_noise_peaks():
    table = make("adaptive", 2.5, sizes="point")(empty_sky("white", 3))
    chance = np.sort(table["false_probability"])
    assert np.abs(chance / chance[-1] - np.linspace(0, 1, len(chance))).max() < 0.08
    assert chance[-1] == pytest.approx(0.076, rel=0.1)  # a pixel would have 0.006


@pytest.mark.parametrize("kind", ["milc", "adaptive"])
def test_an_uncertainty_map_sets_the_shape_and_the_data_the_scale(kind):
    sigma = np.ones((400, 400))
    sigma[:, 190:215] = 6.0
    maps = make(kind).filter(ilc.BandCube(noise(0, (4, 400, 400)) * sigma, uncertainty=sigma / 40))
    assert np.std(maps.significance[:, 194:211]) == pytest.approx(1, abs=0.2)
    assert np.std(maps.significance[:, 140:175]) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("kind", ["milc", "adaptive"])
def test_sources_do_not_inflate_the_noise(kind):
    positions, finder = grid_positions(0, 400, 26), make(kind)
    crowded = scene(positions, 4, shape=(4, 400, 400))
    quiet = np.median(finder.filter(noise(0, crowded.shape)).error)
    assert np.median(matched(finder(crowded), positions, 1.5)["a_err"]) == pytest.approx(
        quiet, rel=0.12
    )
    assert np.median(finder.filter(crowded).error) == pytest.approx(quiet, rel=0.12)


def test_white_noise_warns_when_the_maps_contradict_it():
    data = ilc.BandCube(empty_sky("beam", 0, 256), uncertainty=1.0)
    with pytest.warns(ilc.ILCDetectWarning, match="noise='local'"):
        find(make("milc", noise="white"), data)


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("kind", ["milc", "np-mmilc", "adaptive", "adaptive-nulled"])
def test_errors_are_the_scatter(kind, correlated):
    positions = grid_positions(1, 1000, 48)
    peak = (14.0 if correlated else 3.4) * (
        1.5 if kind in ("mmilc", "np-mmilc", "adaptive-nulled") else 1
    )
    cube = scene(positions, peak, 5, (4, 1000, 1000), correlated=correlated)
    table = matched(make(kind)(ilc.BandCube(cube, unit="Jy/beam")), positions, 2.0)
    pulls = {
        "position": (xy(table) - positions) / np.column_stack([table["x_err"], table["y_err"]])
    }
    pulls["flux"] = ((table["band_flux"] - peak * SPECTRUM * u.Jy) / table["band_flux_err"]).value
    if not kind.startswith("np"):
        pulls["a"] = ((table["a"].value - peak) / table["a_err"].value)[:, None]
    assert len(table) > 300
    for name, pull in pulls.items():
        assert np.abs(pull.mean(axis=0)).max() < 0.25, name
        np.testing.assert_allclose(np.sqrt(np.mean(pull**2, axis=0)), 1, atol=0.15, err_msg=name)


def test_spectral_index_and_its_error():
    ghz, positions = np.array([30.0, 44, 70, 100]), grid_positions(2, 700, 40)
    cube = scene(positions, 5, shape=(4, 700, 700), spectrum=(ghz / 30) ** -0.7)
    data = ilc.BandCube(cube, unit="Jy/beam", frequencies=ghz * u.GHz)
    table = matched(make("milc", spectrum="powerlaw:0")(data), positions, 2.0)
    pull = (table["spectral_index"] + 0.7) / table["spectral_index_err"]
    assert abs(pull.mean()) < 0.25
    assert pull.std() == pytest.approx(1, abs=0.15)
