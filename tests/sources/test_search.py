"""When the search may stop, and when it must learn the noise again."""

from unittest import mock

import numpy as np
import pytest
from helpers import xy
from scipy.spatial import KDTree

import astro_ilcdetect as ilc
from astro_ilcdetect.sources import search


def test_a_crowd_gives_the_rows_of_a_search_that_never_stops_early():
    cube, finder = ilc.simulate.confused_sky(4, size=400)[0], ilc.AdaptiveILCFinder()
    table = finder(cube)
    with mock.patch.multiple(search, _STRAGGLERS=0.0, _FEW=-1.0, _MOST_PASSES=8):
        thorough = finder(cube)
    distance, nearest = KDTree(xy(table)).query(xy(thorough))
    assert np.mean(distance < 1) > 0.96
    assert np.quantile(np.abs(table["a"][nearest] - thorough["a"]) / thorough["a_err"], 0.9) < 0.5


@pytest.mark.filterwarnings("ignore:Invalid 'BLANK'")  # the scorer opens the image itself
def test_the_noise_is_learnt_again_without_the_wings_of_resolved_sources(shared):
    """Even if no bright source arrives late. With the wings left in the noise, 0.76 of the faint sources are found."""
    with mock.patch.object(search, "_SPOILS", np.inf):
        table = ilc.AdaptiveILCFinder(5)(ilc.read_bands(shared.data / "sdc1/image.fits"))
    score = shared.sdc1.score(shared.data / "sdc1", xy(table), table["band_total_flux"].value[:, 0])
    assert score["faint found"] > 0.785
