"""Depth, classes, forced photometry, completeness and purity."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from helpers import (
    FWHM,
    KINDS,
    SPECTRUM,
    find,
    grid_positions,
    make,
    matched,
    noise,
    scene,
    sky_wcs,
    spots,
    xy,
)
from scipy.spatial import KDTree

import astro_ilcdetect as ilc
from astro_ilcdetect import SourceFlags


def test_deeper_than_the_multifilter_on_cirrus(shared):
    skies = [shared.sky.cirrus(seed, scale=0.7) for seed in range(4)]
    lists = [
        shared.baseline.rows(
            make("adaptive", 3, spectrum=sky["spectrum"], sizes="point")(sky["cube"])
        )
        for sky in skies
    ]
    assert (
        shared.baseline.completeness(lists, skies) >= shared.baseline.best_multifilter(skies) + 0.10
    )


@pytest.mark.parametrize(
    "model", ["powerlaw:-0.8", "powerlaw:0", "greybody:35,1.8,3", "greybody:25,1.8,0"]
)
def test_the_bank_names_the_spectrum(model):
    cube, truth = ilc.simulate.sky(2, spectrum=model, peak=6)
    table = matched(ilc.AdaptiveILCFinder()(cube), xy(truth), 1.5)
    assert np.mean(table["best_spectrum"] == model) > 0.8
    assert np.median(table["a"] / truth["a"]).value == pytest.approx(1, abs=0.05)


def test_the_bank_pays_for_its_trials():
    cube = scene([80, 80], 1.2)
    one, bank = (make(kind, 4)(cube) for kind in ("adaptive", "adaptive-bank"))
    assert 1.5 < bank.meta["expected_false"] / one.meta["expected_false"] < 5


def classifier(spectrum, null, **options):
    finders = {
        name: make(name, 4, spectrum=spectrum, null=null, **options) for name in ("milc", "mmilc")
    }
    return ilc.CombinedFinder(finders)


@pytest.mark.filterwarnings("ignore:The filtered map scatters")
@pytest.mark.thorough
def test_sources_are_told_from_haloes():
    sources = []
    for seed in range(3):
        cube, truth = ilc.simulate.paper_sky(seed)
        finder = classifier(truth["band_amplitude"][0].value, ["cmb", "tsz"], noise="white")
        table = finder(cube)
        is_source = KDTree(xy(truth)).query(xy(table))[0] < 4
        assert is_source.sum() == len(set(KDTree(xy(truth)).query(xy(table[is_source]))[1]))
        sources += list(table["source_class"][is_source])
    assert sources.count("point") >= 0.9 * len(sources) > 50

    # Few haloes are listed at all, so they are measured where they are.
    haloes = list(finder.measure(cube, np.array(truth.meta["halo_positions"]))["source_class"])
    assert haloes.count("point") <= 0.05 * len(haloes)
    assert haloes.count("sz_or_cmb") > len(haloes) / 2


@pytest.mark.filterwarnings("ignore:.*nearly spanned")
def test_a_source_like_the_background_is_ambiguous():
    null = [SPECTRUM + np.array([0, 0.01, 0, -0.01])]
    (row,) = matched(classifier(SPECTRUM, null)(scene([80, 80], 5)), [80, 80], 0.5)
    assert (row["source_class"], row["finders"]) == ("ambiguous", "milc")
    assert row["significance_milc"] > 20 > 3 > row["significance_mmilc"]


@pytest.mark.parametrize("kind", [*KINDS, "combined"])
def test_forced_photometry_keeps_order_and_names(kind):
    wcs, places = (
        sky_wcs((160, 160)),
        np.array([[120, 30.4], [-20, 5], [60.2, 70.7], [69.2, 70.7], [20, 140], [60.2, 70.7]]),
    )
    cube = scene(places[2:4], 20)
    cube[:, 130:150, 10:30] = np.nan
    data, finder = ilc.BandCube(cube, wcs=wcs), make(kind)
    table = finder.measure(
        data, Table({"Name": list("fedcba"), "where": wcs.pixel_to_world(*places.T).galactic})
    )
    assert list(table["name"]) == list("fedcba")
    np.testing.assert_allclose(xy(table), places, atol=1e-6)
    assert (
        list(table["flags"] == SourceFlags.NO_DATA)
        == list(np.isnan(table["a"]))
        == [0, 1, 0, 0, 1, 0]
    )
    good = table[[0, 2, 3, 5]]
    truth = np.outer([0, 20, 20, 20], SPECTRUM)
    assert np.all(np.abs(good["band_amplitude"] - truth) < 4 * good["band_amplitude_err"])
    np.testing.assert_allclose(finder.measure(data, places)["a"], table["a"], rtol=1e-5)
    assert len(finder.measure(data, [])) == 0
    assert finder.measure(data, SkyCoord(330, -2, unit="deg"))["flags"][0] == SourceFlags.NO_DATA


@pytest.mark.parametrize("kind", ["milc", "adaptive"])
def test_forced_photometry_is_unbiased_below_the_threshold(kind):
    places = grid_positions(0, 900, 42)
    table = make(kind).measure(scene(places, 0.25, shape=(4, 900, 900)), places)
    pull = (table["a"] - 0.25) / table["a_err"]
    assert abs(pull.mean()) < 0.2
    assert pull.std() == pytest.approx(1, abs=0.12)


@pytest.mark.thorough
def test_completeness_agrees_with_independent_skies():
    finder, shape = make("adaptive"), (4, 500, 500)
    curve = ilc.completeness(finder, noise(0, shape), n_sources=80)
    half, places = curve.meta["flux_at_50"], grid_positions(0, 500, 60)
    shares = []
    for factor in (0.9, 1.1):
        found = [
            xy(find(finder, scene(places, factor * half, seed, shape))) for seed in range(1, 6)
        ]
        shares.append(np.mean([KDTree(rows).query(places)[0] < 4 for rows in found]))
    assert shares[0] < 0.5 < shares[1]
    assert np.all(
        (curve["completeness_low"] <= curve["completeness"] + 1e-9)
        & (curve["completeness"] <= curve["completeness_high"] + 1e-9)
    )
    # Faint sources are detected only where the noise raises them.
    assert curve["flux_bias"][2] > 0.1 > 0.03 > abs(curve["flux_bias"][-1])


def test_completeness_in_jansky_with_some_of_the_bands():
    cube, _ = ilc.simulate.sky(0, n_sources=0)
    finder = ilc.AdaptiveILCFinder(bands=[1, 2, 3])
    curve = ilc.completeness(finder, cube, [0.1, 200] * u.uJy, spectrum="powerlaw:0", n_sources=15)
    assert list(curve["completeness"]) == [0, 1]
    assert abs(curve["flux_bias"][1]) < 0.03
    with pytest.raises(ValueError, match="Give spectrum"):
        ilc.completeness(finder, cube)


def test_purity_agrees_with_the_truth():
    places, finder = grid_positions(0, 1000, 100), make("adaptive", 3)
    cube = scene(places, 3, shape=(4, 1000, 1000))
    curve, table = ilc.purity(finder, cube, [3, 6]), finder(cube)
    assert curve["purity"][0] == pytest.approx(len(places) / len(table), abs=0.15)
    assert (
        curve["purity_low"][0]
        < curve["purity"][0]
        < curve["purity_high"][0]
        < curve["purity"][1]
        == 1
    )
    with pytest.raises(ValueError, match="expected_false"):
        ilc.purity(make("np-milc"), cube)


def test_the_simulation_is_seeded_and_holds_its_truth():
    (cube, truth), (again, _) = (ilc.simulate.sky(4, peak=100) for _ in range(2))
    np.testing.assert_array_equal(cube.data, again.data)
    empty = ilc.simulate.sky(4, n_sources=0)[0].data[0]
    model = truth["a"][0].value * spots(empty.shape, xy(truth))
    assert np.std(cube.data[0] - empty - model) == pytest.approx(
        np.sqrt(2) * cube.uncertainty.array[0, 0, 0], rel=0.02
    )
    assert u.allclose(cube.beams.major, 3 * FWHM * u.arcsec)


def test_plots_show_the_sources_and_the_curve():
    cube, truth = ilc.simulate.sky(1, size=150, n_sources=3)
    finder = ilc.AdaptiveILCFinder(spectrum="powerlaw:-0.7")
    sources, maps = finder(cube), finder.filter(cube)
    circles = ilc.plot.significance_map(maps, sources).axes[0].patches
    np.testing.assert_allclose(
        sorted(circle.center for circle in circles), sorted(xy(truth).tolist()), atol=1.5
    )
    assert sum(len(ax.images) for ax in ilc.plot.cutouts(cube, sources).axes) == 3 * 7
    curve = ilc.completeness(finder, cube, n_sources=5)
    top, bottom = ilc.plot.completeness(curve).axes
    np.testing.assert_array_equal(top.lines[0].get_ydata(), curve["completeness"])
    np.testing.assert_allclose(top.lines[0].get_xdata(), curve["flux"].to_value(u.uJy))
    assert bottom.get_xlabel() == f"Injected flux ({u.uJy:unicode})"


@pytest.mark.parametrize("seed", [1, 2, 7])
def test_the_search_over_size_loses_no_clear_point_among_clusters(seed):
    cube, truth = ilc.simulate.paper_sky(seed, scale=0.5)
    spectrum = np.asarray(truth["band_amplitude"][0])
    as_points = ilc.AdaptiveILCFinder(5.4, spectrum=spectrum, sizes="point")(cube)
    is_real = KDTree(xy(truth)).query(xy(as_points))[0] < 4
    assert is_real.sum() >= 5
    any_size = ilc.AdaptiveILCFinder(4.5, spectrum=spectrum)(cube)
    assert KDTree(xy(any_size)).query(xy(as_points[is_real]))[0].max() < 4
