"""Fluxes at known positions, fitted together."""

import astropy.units as u
import numpy as np
import pytest
from helpers import SPECTRUM, grid_positions, make, noise, spots, xy

import astro_ilcdetect as ilc
from astro_ilcdetect import SourceFlags

PLACES, PEAKS = np.array([[70.0, 80.0], [74.0, 81.0], [120.0, 40.0]]), np.array([30.0, 10.0, 20.0])


@pytest.fixture(scope="module")
def pair():
    sky = sum(peak * spots((160, 160), place) for peak, place in zip(PEAKS, PLACES, strict=True))
    return noise(0) + SPECTRUM[:, None, None] * sky


@pytest.mark.parametrize("kind", ["adaptive", "milc", "mmilc", "np-milc", "combined"])
def test_close_positions_share_out_their_flux(pair, kind):
    rows = make(kind).measure(pair, PLACES, deblend=True)
    assert np.all(
        np.abs(rows["band_amplitude"] - PEAKS[:, None] * SPECTRUM) < 4 * rows["band_amplitude_err"]
    )
    assert rows["band_amplitude_err"].max() < 2


def test_positions_that_share_flux_are_flagged(pair):
    for deblend in (False, True):
        flags = make("adaptive").measure(pair, PLACES, deblend=deblend)["flags"]
        assert list(flags & SourceFlags.BLENDED > 0) == [True, True, False]


def test_a_repeated_position_shares_one_flux(pair):
    rows = make("adaptive").measure(
        pair, [PLACES[2], PLACES[2], [np.nan, 0], [900, 900]], deblend=True
    )
    np.testing.assert_allclose(rows["band_amplitude"][:2].sum(axis=0), 20 * SPECTRUM, atol=1.2)
    assert np.all(rows["band_amplitude_err"][:2, 0] > 3)
    assert np.all(rows["flags"][2:] & SourceFlags.NO_DATA)
    assert len(set(rows["name"])) == 4


def test_a_confused_field():
    cube, truth = ilc.simulate.confused_sky(3, size=200)
    truth = truth[truth["band_total_flux"][:, -1] > 6 * u.mJy]
    alone, together = (
        ilc.AdaptiveILCFinder().measure(cube, xy(truth), deblend=deblend)
        for deblend in (False, True)
    )
    errors = [(rows["band_flux"] - truth["band_total_flux"]).value for rows in (alone, together)]
    assert np.all(np.nanstd(errors[1], axis=0) < 0.75 * np.nanstd(errors[0], axis=0))
    assert 0.88 < np.mean(np.abs(errors[1]) < 2 * together["band_flux_err"].value) < 0.99


@pytest.mark.parametrize("offset", [0.0, 1.2])
def test_a_source_that_is_missing_from_the_list_keeps_its_flux_unless_the_whole_list_is_off(offset):
    first, sigmas = grid_positions(0, 300, 36), (1.6, 2.4)
    places, missing = np.r_[first, first + np.array([0, 10])], first[20] + [2.2, 0]
    data = noise(0, (2, 300, 300)) + [20 * spots((300, 300), places, sigma) for sigma in sigmas]
    data[1] += 200 * spots((300, 300), missing, sigmas[1])
    finder = ilc.AdaptiveILCFinder(fwhm=[2.3548 * sigma for sigma in sigmas], spectrum=[1, 1])
    amplitudes = np.asarray(
        finder.measure(data, places + np.array([offset, 0]), deblend=True)["band_amplitude"]
    )
    if offset:
        assert np.median(amplitudes) > 16  # no source gives its flux to its own detection
    else:
        assert amplitudes[20, 1] == pytest.approx(20, abs=25)  # with the neighbour's, it is 180
