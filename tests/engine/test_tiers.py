"""Nulling with very different beams.

The sharp bands must keep their depth, and the null must stay exact.
"""

import numpy as np
import pytest
from astropy.nddata import NDData, StdDevUncertainty
from helpers import exactly, grid_positions, matched, noise, spots
from scipy import ndimage

import astro_ilcdetect as ilc

SHAPE, SIGMAS = (400, 400), np.array([6.0, 1.5, 3.2, 1.7, 1.4])
FWHM = list(2.3548 * SIGMAS)
SPECTRUM = np.array([1.0, 1.1, 0.9, 1.3, 0.3])
NULL = [[1.0, 0.8, 1.2, 1.0, 0.9]]


def sky(places, peak, size=0.0, diffuse=30.0, seed=2):
    """Return white noise, sources, and a nulled component with equal power on all scales."""
    field = diffuse * noise(seed + 1, SHAPE)
    bands = noise(seed, (len(SIGMAS), *SHAPE))
    for band, sigma, value, null in zip(bands, SIGMAS, SPECTRUM, NULL[0], strict=True):
        width = np.hypot(sigma, size)
        band += peak * value * (sigma / width) ** 2 * spots(SHAPE, places, width)
        band += null * ndimage.gaussian_filter(field, sigma, mode="wrap", truncate=6)
    return bands


def finder(**options):
    return ilc.AdaptiveILCFinder(5, FWHM, spectrum=SPECTRUM, null=NULL, **options)


@pytest.mark.thorough
def test_a_wide_band_takes_no_depth_from_the_sharp_ones():
    places = grid_positions(0, 400, 50)
    data = sky(places, 12)
    rows, sharp = (
        exactly(finder()(data), places, 1),
        matched(finder(bands=[1, 3, 4])(data), places, 1),
    )
    assert np.median(rows["significance"]) > 0.99 * np.median(sharp["significance"])
    pulls = (rows["band_amplitude"] - 12 * SPECTRUM) / rows["band_amplitude_err"]
    np.testing.assert_allclose(pulls.mean(axis=0), 0, atol=0.5)
    np.testing.assert_allclose(pulls.std(axis=0), 1, atol=0.3)


def test_the_null_holds_however_bright_the_component_is():
    quiet, loud = (
        finder().filter(sky([], 0, diffuse=level)).amplitude[40:-40, 40:-40] for level in (0, 1000)
    )
    # Without nulling, the difference would be hundreds of times the noise.
    assert np.std(loud - quiet) < 0.2 * np.std(quiet)


@pytest.mark.parametrize("bands", [None, [1, 2], [0, 2, 4]])
def test_stated_errors_follow_the_noise_through_the_smoothing(bands):
    uncertainty = np.ones((5, *SHAPE))
    skies = [
        NDData(sky([], 0, diffuse=0, seed=seed), uncertainty=StdDevUncertainty(uncertainty))
        for seed in range(4)
    ]
    significance = [
        finder(noise="white", bands=bands).filter(one).significance[30:-30, 30:-30] for one in skies
    ]
    assert np.std(significance) == pytest.approx(1, abs=0.06)


def test_a_resolved_source_has_each_bands_own_peak():
    (row,) = exactly(finder()(sky([[200, 190]], 600, size=2.0, diffuse=0)), [[200, 190]])
    np.testing.assert_allclose(
        row["band_amplitude"], 600 * SPECTRUM * SIGMAS**2 / (SIGMAS**2 + 4), rtol=0.02
    )
    np.testing.assert_allclose(row["band_total_amplitude"], 600 * SPECTRUM, rtol=0.05)


def test_the_sharp_bands_serve_edges_and_the_wide_ones_serve_where_those_are_missing():
    data = sky([[7, 100], [300, 300]], 60)
    data[[1, 4], 200:, 200:] = np.nan
    rows = exactly(finder()(data), [[7, 100], [300, 300]], 1)
    assert list(rows["n_bands"]) == [3, 3]
    assert np.all(np.abs(rows["a"] - 60) < 4 * rows["a_err"])


@pytest.mark.parametrize("null", [None, NULL])
def test_noise_is_even_and_true_where_the_widest_band_has_most_of_the_signal(null):
    search = ilc.AdaptiveILCFinder(5, FWHM, spectrum=SPECTRUM, null=null)
    maps = [search.filter(sky([], 0, diffuse=0, seed=seed)) for seed in range(2)]
    errors = np.array([one.error[40:-40, 40:-40] for one in maps])
    assert np.max(errors.std(axis=(1, 2)) / errors.mean(axis=(1, 2))) < 0.04
    assert 0.97 < np.std([one.significance[40:-40, 40:-40] for one in maps]) < 1.01


def test_a_source_that_the_null_hides_keeps_its_band_fluxes_when_measured():
    null, places = np.array([1.0, 0.8, 0.6]), np.array([[50.0, 60.0], [130.0, 120.0]])
    peaks = np.array([[30.0, 10.0, 40.0], 10 * null])
    data = noise(3, (3, 180, 180))
    for place, own in zip(places, peaks, strict=True):
        data += own[:, None, None] * spots((180, 180), place, 2.0)
    nulling = ilc.AdaptiveILCFinder(5, 2.3548 * 2, spectrum=peaks[0], null=[null])
    exactly(nulling(data), places[0])
    np.testing.assert_allclose(nulling.measure(data, places)["band_amplitude"], peaks, atol=1.2)
