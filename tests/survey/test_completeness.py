"""Completeness and purity, against skies whose sources are known."""

import astropy.units as u
import numpy as np
import pytest
from helpers import grid_positions, noise, sky_wcs, spots, xy
from scipy.spatial import KDTree
from scipy.special import ndtr

import astro_ilcdetect as ilc

SIZE = 400
SIGMA = 1.7
FWHM = SIGMA * np.sqrt(8 * np.log(2))


def observe(data, **options):
    return ilc.BandCube(data, fwhm=FWHM, wcs=sky_wcs((SIZE, SIZE)), **options)


def test_completeness_follows_the_local_depth():
    cube = observe(noise(0, (SIZE, SIZE)) * np.linspace(1, 3, SIZE), unit="mJy/beam")
    curve = ilc.completeness(ilc.AdaptiveILCFinder(5), cube, [1.5, 3.5, 8] * u.mJy, n_sources=150)
    ideal_errors = np.array([4 / 3, 2, 8 / 3]) / (SIGMA * np.sqrt(np.pi))
    np.testing.assert_allclose(curve.meta["zone_errors"], ideal_errors, rtol=0.12)
    shares = [curve[f"completeness_{zone}"][1] for zone in ("deep", "middle", "shallow")]
    np.testing.assert_allclose(shares, ndtr(3.5 / ideal_errors - np.sqrt(5**2 - 2)), atol=0.15)
    assert curve.meta["snr_at_50"] == pytest.approx(np.sqrt(5**2 - 2), abs=0.4)


@pytest.mark.parametrize("size", [2 * FWHM, 2 * FWHM * u.arcsec])
def test_resolved_sources_keep_their_flux_and_are_missed_sooner(size):
    cube, finder = observe(noise(1, (SIZE, SIZE)), unit="mJy/beam"), ilc.AdaptiveILCFinder(5)
    fluxes = [2.6, 300] * u.mJy  # the first is 8 sigma for a point, and at best 3.5 for this size
    resolved = ilc.completeness(finder, cube, fluxes, size=size, n_sources=15)
    assert resolved["completeness"][0] < 0.35
    assert resolved["completeness"][1] == 1
    assert abs(resolved["flux_bias"][1]) < 0.02
    assert ilc.completeness(finder, cube, fluxes, n_sources=15)["completeness"][0] > 0.85


@pytest.mark.parametrize(
    ("size", "message"), [(-1, "one angle"), (2 * u.GHz, "one angle"), (2 * u.arcsec, "in pixels")]
)
def test_a_size_that_does_not_fit_is_refused(size, message):
    with pytest.raises(ValueError, match=message):
        ilc.completeness(ilc.AdaptiveILCFinder(5, FWHM), noise(0, (60, 60)), size=size)


def test_purity_counts_strong_artefacts_in_a_radio_image():
    places = grid_positions(0, SIZE, 70)
    signs = np.where(np.arange(len(places)) < 5, -1, 1)
    image = sum(
        sign * spots((SIZE, SIZE), at, SIGMA) for sign, at in zip(signs, places, strict=True)
    )
    data = 10 * image + noise(3, (2, SIZE, SIZE))
    cube = observe(data, unit="Jy/beam", frequencies=[1.3, 1.7] * u.GHz)
    (row,) = ilc.purity(ilc.AdaptiveILCFinder(), cube, [8])
    assert (row["n_inverted"], row["n_other_kind"]) == (5, 0)


@pytest.mark.filterwarnings("ignore:.*negative source")  # the clusters
@pytest.mark.parametrize("spectrum", [None, "tsz"])
def test_purity_does_not_count_the_other_kind_as_false(spectrum):
    ghz = np.array([90.0, 150.0, 220.0])
    x = ghz / 56.78
    sz = (x / np.tanh(x / 2) - 4) / 1.6
    radio = ghz**-0.6 * np.expm1(x) ** 2 / (x**4 * np.exp(x))
    places = grid_positions(0, SIZE, 70)
    sources, clusters = places[::2], places[1::2]
    data = noise(2, (3, SIZE, SIZE))
    for peaks, positions in ((radio / radio[0], sources), (sz, clusters)):
        data += 12 * peaks[:, None, None] * spots(data.shape, positions, SIGMA)
    cube = observe(data, unit="uK_CMB", frequencies=ghz * u.GHz)
    finder = ilc.AdaptiveILCFinder(3.3, spectrum=spectrum)
    own, other = (sources, clusters) if spectrum is None else (clusters, sources)

    faint, bright = ilc.purity(finder, cube, [3.3, 8])
    assert (bright["purity"], bright["n_other_kind"]) == (1, len(other))
    # Noise is still counted.
    n_false = np.sum(KDTree(own).query(xy(finder(cube)))[0] > 3)
    assert n_false > 10
    assert faint["n_inverted"] == pytest.approx(n_false, abs=2.5 * np.sqrt(2 * n_false))
    assert faint["n_other_kind"] <= len(other) + 3
