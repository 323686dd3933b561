"""The report's verdicts, on skies with a known fault and without one."""

import re
from contextlib import ExitStack

import astropy.units as u
import numpy as np
import pytest
from helpers import FWHM, SIGMA, grid_positions, noise, sky_wcs, spots

import astro_ilcdetect as ilc
from astro_ilcdetect.display.report import checks
from astro_ilcdetect.display.report.checks.beam import judge_beam
from astro_ilcdetect.display.report.checks.noise import judge_noise
from astro_ilcdetect.display.report.evidence import Evidence
from astro_ilcdetect.exceptions import listening

SHAPE = 300, 300
PLACES = grid_positions(0, 300, 70)


@pytest.fixture(autouse=True)
def _unrendered(monkeypatch):
    """Build the figures, but spare the time of turning them into pixels."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


def judged(check, image, finder=None, cut=None, fwhm=FWHM, **known):
    cube = ilc.BandCube(image, wcs=sky_wcs(image.shape[-2:]), fwhm=fwhm, unit="mJy/beam", **known)
    finder = finder or ilc.AdaptiveILCFinder()
    with listening(silent=True), ExitStack() as scratch:
        table, maps = finder.catalog_and_maps(cube)
        table = table if cut is None else table[cut(table)]
        return check(Evidence(finder, cube, table, maps, scratch)).verdict


def number_after(words, text):
    return float(re.search(rf"{words} (\d+\.?\d*)", text)[1])


@pytest.mark.parametrize(
    ("stated", "grade", "word"),
    [(1.0, "good", "right"), (1.4, "caution", "overestimated"), (0.7, "caution", "underestimated")],
)
def test_a_misstated_noise_is_measured(stated, grade, word):
    finder = ilc.MILCFinder(spectrum=[1], noise="white")
    image = noise(0, SHAPE) + 20 * spots(SHAPE, PLACES)
    verdict = judged(checks.check_noise, image, finder, uncertainty=stated)
    assert (verdict.grade, word in verdict.finding) == (grade, True)
    assert number_after("width is", verdict.finding) == pytest.approx(1 / stated, rel=0.07)


def test_long_tails_and_too_few_beams_are_told_apart():
    tailed = np.random.default_rng(0).laplace(scale=0.5**0.5, size=10_000)
    assert "longer tails" in judge_noise(tailed, 10_000).finding
    assert judge_noise(tailed[:20], 20).grade == "untested"


@pytest.mark.filterwarnings("ignore:.*negative source")
def test_holes_count_as_false_rows_and_a_threshold_that_avoids_them_is_advised():
    image = noise(1, SHAPE) + 8 * spots(SHAPE, PLACES[4:])
    assert judged(checks.check_false_rows, image).grade == "good"
    image -= 2.5 * spots(SHAPE, PLACES[:4])
    verdict = judged(checks.check_false_rows, image)
    assert (verdict.grade, number_after("maps give", verdict.finding)) == ("caution", 4)
    assert "about 4 of the 12 should be false (33 %)" in verdict.finding
    level = number_after("Above", verdict.advice)
    assert len(ilc.AdaptiveILCFinder(level, FWHM).catalog(-image)) == 0
    assert len(ilc.AdaptiveILCFinder(level - 0.5, FWHM).catalog(-image)) > 0


@pytest.mark.parametrize(("width", "grade"), [(1.0, "good"), (1.15, "caution"), (0.8, "caution")])
def test_a_wrong_beam_is_noticed(width, grade):
    image = noise(2, SHAPE) + 40 * spots(SHAPE, PLACES, width * SIGMA)
    verdict = judged(checks.check_beam, image)
    assert verdict.grade == grade
    if width > 1:
        assert number_after("beam is", verdict.advice) == pytest.approx(15, abs=3)


def test_a_few_points_among_resolved_sources_clear_the_beam():
    ratio = np.r_[np.ones(5), np.geomspace(1.05, 3, 95)]
    assert judge_beam(ratio, np.zeros(100, bool)).grade == "good"
    assert judge_beam(1.2 * ratio, np.zeros(100, bool)).grade == "caution"


@pytest.mark.parametrize(("contrast", "grade"), [(1, "good"), (4, "caution")])
def test_the_depth_is_that_of_a_matched_filter_and_its_unevenness_is_noticed(contrast, grade):
    sigma = np.ones(SHAPE)
    sigma[:, :60] = contrast
    verdict = judged(checks.check_depth, sigma * noise(3, SHAPE), uncertainty=sigma)
    assert verdict.grade == grade
    ideal = 5 * u.mJy / (np.sqrt(np.pi) * SIGMA)
    limit = u.Quantity(re.search(r"source is (\S+ \w+)", verdict.finding)[1])
    assert 0.95 < limit / ideal < 1.25


def test_a_noise_that_includes_the_sources_sets_the_stated_limit():
    image = noise(3, SHAPE) + 20 * spots(SHAPE, PLACES)
    finder = ilc.MILCFinder(fwhm=FWHM, spectrum=[1], noise="map")
    limit = number_after("peak is", judged(checks.check_depth, image, finder).finding)
    assert limit == pytest.approx(5 * np.median(finder(image)["a_err"]), rel=0.05)


def test_with_no_first_band_the_depth_is_that_of_the_peaks():
    bands = noise(3, (2, 100, 100))
    bands[0] = np.nan
    verdict = judged(checks.check_depth, bands, frequencies=[1, 2] * u.GHz)
    assert "limit on a source's peak" in verdict.finding


def test_counts_that_lose_their_faintest_rows_are_noticed():
    places = grid_positions(0, 500, 20)
    quantiles = (np.arange(len(places)) + 0.5) / len(places)
    peaks = 1.2 * np.random.default_rng(0).permutation(quantiles) ** (-1 / 1.5)
    x, y = places.T
    down, across = (np.exp(-((np.arange(500) - c[:, None]) ** 2) / (2 * 1.3**2)) for c in (y, x))
    image = noise(4, (500, 500)) + (peaks * down.T) @ across
    fwhm = 1.3 * FWHM / SIGMA
    assert judged(checks.check_counts, image, fwhm=fwhm).grade == "good"
    verdict = judged(
        checks.check_counts, image, cut=lambda rows: rows["significance"] > 7.5, fwhm=fwhm
    )
    assert (verdict.grade, "missed" in verdict.advice) == ("caution", True)


def test_a_source_that_is_left_beside_a_row_is_noticed():
    image = noise(5, SHAPE) + 20 * spots(SHAPE, PLACES) + 4 * spots(SHAPE, PLACES[:3] + 9)
    assert judged(checks.check_residual, image).grade == "good"
    verdict = judged(checks.check_residual, image, cut=lambda rows: slice(len(PLACES)))
    assert (verdict.grade, number_after("beside", verdict.finding)) == ("caution", 3)
