"""The searches that look only as far as they must give what a search of every pair gives."""

import numpy as np
import pytest

from astro_ilcdetect.sources.model import LINK, Outlines
from astro_ilcdetect.sources.peaks import outranked
from astro_ilcdetect.sources.point_fit import make_groups


def ellipses(seed, count):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(count, 2, 2)) * rng.choice(
        [0.0, 1.0, 10.0], (count, 1, 1), p=[0.7, 0.25, 0.05]
    )
    return Outlines(
        rng.uniform(0, 200, (count, 2)),
        2 * np.eye(2) + roots @ roots.swapaxes(1, 2),
        np.ones(count),
    )


@pytest.mark.parametrize("seed", [0, 1])  # the first pairs a list with itself
@pytest.mark.parametrize("count", [0, 1, 150])
def test_outlines_of_any_size_find_each_other_once(seed, count):
    these, those = ellipses(0, 150), ellipses(seed, count)
    offsets = these.xy[:, None] - those.xy
    inverse = np.linalg.inv((these.covariance[:, None] + those.covariance) / 2)
    distances = np.sqrt(np.einsum("nma,nmab,nmb->nm", offsets, inverse, offsets))

    i, j, distance = these.near(those, 5.0)
    assert sorted(zip(i, j, strict=True)) == sorted(zip(*np.nonzero(distances < 5.0), strict=True))
    np.testing.assert_allclose(distance, distances[i, j])


def test_some_rows_are_outranked_by_any_row():
    xy, height = (
        np.array([[0.0, 0.0], [1.0, 0.0], [9.0, 0.0], [10.0, 0.0]]),
        np.array([1.0, 2.0, 3.0, 3.0]),
    )
    assert outranked(xy, height, 2.0).tolist() == [True, False, False, True]
    assert outranked(xy, height, 2.0, rows=np.array([3, 1, 0])).tolist() == [True, False, True]


def test_a_wanted_point_is_grouped_through_a_neighbour_that_is_not():
    chain = np.array([[0.0, 0.0], [0.9 * LINK, 0.0], [1.8 * LINK, 0.0]])
    xy = np.vstack([chain, 100.0 * np.arange(1, 20)[:, None] * [1, 1]])
    labels = make_groups(xy, np.arange(len(xy)) == 0, sigma=1.0)
    assert np.flatnonzero(labels == labels[0]).tolist() == [0, 1, 2]
