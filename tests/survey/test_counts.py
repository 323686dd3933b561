"""Deboosting and number counts, on catalogues drawn from known counts."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable
from helpers import sky_wcs

import astro_ilcdetect as ilc
from astro_ilcdetect.data.description import FlatGrid

SIDE = 100  # pixels of 0.01 degrees
ERRORS = np.linspace(1, 3, SIDE)  # Jy, along x
N_SOURCES = 400_000  # above 1 Jy
BINS = [5, 7, 10, 15, 30, 100] * u.Jy


def depth_of(colour_noise=0.0):
    errors = np.broadcast_to(ERRORS, (SIDE, SIDE)) * u.Jy
    grid = FlatGrid((SIDE, SIDE), sky_wcs((SIDE, SIDE), pixel=0.01))
    return ilc.Depth(np.hypot(1, colour_noise) * errors[None], errors, "1", 5.0, None, grid)


def catalogue(slope, colour_noise=0.0):
    """Draw sources and noise. A fitted position adds two squared deviates to the significance."""
    rng = np.random.default_rng(1)
    truth = 1 + rng.pareto(slope, N_SOURCES)
    error = rng.choice(ERRORS, N_SOURCES)
    along, *across, colour = rng.normal(size=(4, N_SOURCES))
    significance = np.linalg.norm([truth / error + along, *across], axis=0)
    table = QTable({"significance": significance, "truth": truth * u.Jy})
    table["band_total_flux"] = ((significance + colour_noise * colour) * error)[:, None] * u.Jy
    table["band_total_flux_err"] = np.hypot(1, colour_noise) * error[:, None] * u.Jy
    return table[significance > 5]


@pytest.mark.parametrize("colour_noise", [0.0, 1.0])
@pytest.mark.parametrize("slope", [1.0, 1.5])
def test_deboosted_fluxes_are_unbiased_with_honest_errors(slope, colour_noise):
    table = ilc.deboost(catalogue(slope, colour_noise), slope)
    faint = table[table["significance"] < 6]
    assert np.median(faint["band_total_flux"][:, 0] / faint["truth"]) > 1.1
    deboosted = faint["band_deboosted_flux"][:, 0]
    assert float(np.median(deboosted / faint["truth"])) == pytest.approx(1, abs=0.05)
    pulls = (deboosted - faint["truth"]) / faint["band_deboosted_flux_err"][:, 0]
    assert 0.9 < np.mean(np.abs(pulls) < 2) < 0.97


def test_rows_too_faint_to_deboost_are_nan_with_a_warning():
    table = catalogue(1.5)[:2]
    table["significance"] = [3.0, 8.0]
    with pytest.warns(ilc.ILCDetectWarning, match="1 of 2 rows are too faint"):
        deboosted = ilc.deboost(table)["band_deboosted_flux"][:, 0]
    assert np.isnan(deboosted).tolist() == [True, False]
    assert "band_deboosted_flux" not in table.colnames
    with pytest.raises(ValueError, match="slope must be 0 or more"):
        ilc.deboost(table, -1.5)


@pytest.mark.parametrize("colour_noise", [0.0, 1.0])
@pytest.mark.parametrize("slope", [1.0, 1.5, 2.0])
def test_counts_are_corrected_for_area_and_boosting(slope, colour_noise):
    counts = ilc.number_counts(catalogue(slope, colour_noise), depth_of(colour_noise), BINS)
    truth = -np.diff(N_SOURCES * BINS.value**-slope) / np.diff(BINS) / u.deg**2
    assert np.all(np.abs(counts["dn_ds"] - truth) < 0.05 * truth + 2 * counts["dn_ds_err"])
    assert counts.meta["counts_slope"] == pytest.approx(slope, abs=0.1)
    assert u.allclose(counts["dn_ds_err"], counts["dn_ds"] / np.sqrt(counts["n"]))


def test_the_error_from_the_depth_is_what_a_wrong_depth_does():
    table, depth = catalogue(1.5), depth_of()
    wrong = replace(depth, flux_err=depth.flux_err / 1.02, band_flux_err=depth.band_flux_err / 1.02)
    counts, shifted = (ilc.number_counts(table, one, BINS, slope=1.5) for one in (depth, wrong))
    change = np.abs(counts["dn_ds"] / shifted["dn_ds"] - 1)
    assert u.allclose(counts["dn_ds_depth_err"] / counts["dn_ds"], change, atol=0.005)
    assert change[0] > 0.05 > 0.005 > change[-1]


def test_bins_below_the_limit_are_nan_and_empty_ones_have_an_upper_limit():
    with pytest.warns(ilc.ILCDetectWarning, match="below the survey's limit"):
        counts = ilc.number_counts(catalogue(1.5), depth_of(), [1, 3] * u.Jy)
    assert np.isnan(counts["dn_ds"]).all()
    (empty,) = ilc.number_counts(catalogue(1.5), depth_of(), [1e7, 2e7] * u.Jy)
    assert empty["dn_ds"] == 0
    assert empty["dn_ds_high"].value == pytest.approx(1.841e-7, rel=0.01)  # Gehrels 1986


@pytest.mark.parametrize(
    ("meta", "bins", "message"),
    [
        ({}, [5, 10], "with a unit"),
        ({}, [10, 5] * u.Jy, "rising"),
        ({"n_brightest": 3}, BINS, "n_brightest"),
        ({"finder_names": "milc,adaptive", "n_brightest_2": 3}, BINS, "n_brightest"),
        ({"finder_class": "AdaptiveILCFinder"}, BINS, "given positions"),
    ],
)
def test_counts_that_would_be_wrong_are_refused(meta, bins, message):
    table = catalogue(1.5)[:3]
    table.meta = meta
    with pytest.raises(ValueError, match=message):
        ilc.number_counts(table, depth_of(), bins)


def test_a_cut_on_significance_is_warned_of_but_other_cuts_are_not():
    table = catalogue(1.5)
    table.meta["n_above_threshold"] = len(table)
    ilc.number_counts(table[::2], depth_of(), BINS)
    with pytest.warns(ilc.ILCDetectWarning, match="No row is below 6.0σ"):
        ilc.number_counts(table[table["significance"] > 6], depth_of(), BINS)
