"""What is tried when the spectrum is unknown, and what is said of it."""

import astropy.units as u
import numpy as np
import pytest
from helpers import exactly, grid_positions, matched, noise, spots, xy
from scipy.spatial import KDTree

import astro_ilcdetect as ilc
from astro_ilcdetect import SourceFlags

GHZ = np.array([98.0, 150.0, 220.0])


def test_depth_is_near_the_limit_on_a_millimetre_sky():
    cube, truth = ilc.simulate.millimetre_sky(1, size=600)
    best = truth["band_total_amplitude"][:, 0].value / truth.meta["least_error"]
    for spectrum in ("powerlaw:-0.6", None):
        table = ilc.AdaptiveILCFinder(spectrum=spectrum)(cube)
        assert (
            0.94
            < np.median(matched(table, xy(truth[best > 9]), 3)["significance"] / best[best > 9])
            < 1.02
        )


def test_tsz_lists_clusters_and_not_radio_sources():
    cube, truth = ilc.simulate.millimetre_sky(2, size=500, n_clusters=12)
    table, clusters = (
        ilc.AdaptiveILCFinder(spectrum="tsz")(cube),
        np.array(truth.meta["cluster_positions"]),
    )
    distance, nearest = KDTree(clusters).query(xy(table))
    sources = set(table["source_id"][distance < 4])  # a cluster may be a core and a halo
    assert len(set(nearest[distance < 4])) == len(sources) >= 10
    assert np.sum(distance >= 4) <= 1
    assert np.all(table["a"] > 0)


def test_a_halo_is_flagged_and_the_sources_are_not():
    cube, truth = ilc.simulate.sky(0)
    table = ilc.AdaptiveILCFinder()(cube)
    is_source = KDTree(xy(truth)).query(xy(table))[0] < 3
    flagged = table["flags"] & SourceFlags.SZ_OR_CMB > 0
    assert not flagged[is_source].any()
    assert set(flagged[~is_source & (table["significance"] > 7)]) == {True}


def test_the_best_spectrum_is_named_only_if_the_bands_can_tell():
    places, shape = np.array([[50, 60], [110, 100]]), (3, 160, 160)
    spectra = (GHZ / 98) ** -0.8, (GHZ / 220) ** 3.2
    data = noise(0, shape) + sum(
        30 * one[:, None, None] * spots(shape, at) for one, at in zip(spectra, places, strict=True)
    )
    cube = ilc.BandCube(data, frequencies=GHZ * u.GHz, unit="mJy/beam", fwhm=7.06)
    radio, dust = exactly(ilc.AdaptiveILCFinder()(cube), places)["best_spectrum"]
    assert (radio, dust[:8]) == ("powerlaw:-0.8", "greybody")
    assert set(ilc.AdaptiveILCFinder(bands=[2])(cube)["best_spectrum"]) == {"any"}


@pytest.mark.parametrize("redshift", [0.5, 1.5, 3])
@pytest.mark.thorough
def test_three_confused_bands_see_nearly_as_deep_as_the_best_or_deeper(redshift):
    cube, _ = ilc.simulate.confused_sky(5, size=200)
    places, fwhm = grid_positions(0, 200, 36), np.array([36.3, 24.9, 18.2]) / 6
    peaks = np.asarray(ilc.spectra.Greybody(32, 1.6, redshift).flux(cube.frequencies))
    cube.data[...] += [
        45 * peak / peaks.max() * spots((200, 200), places, w / 2.355)
        for peak, w in zip(peaks, fwhm, strict=True)
    ]

    def median_significance(bands):
        return np.median(ilc.AdaptiveILCFinder(bands=bands).measure(cube, places)["significance"])

    # The bank may give up 5 % of a spectrum's significance.
    assert median_significance(None) > 0.95 * max(median_significance([band]) for band in range(3))


def test_a_costly_common_beam_is_warned_of():
    with pytest.warns(ilc.ILCDetectWarning, match="widest beam raises the noise"):
        ilc.MILCFinder(fwhm=[3, 3, 12], spectrum=[1, 1, 0.1]).catalog(
            noise(0, (3, 200, 200)) * [[[1]], [[1]], [[10]]]
        )
