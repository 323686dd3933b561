"""A stamp's rivals start from what its model already explains: the same flux, centroid and second moments."""

import numpy as np
import pytest

from astro_ilcdetect.sources.components import LARGEST_GROUP, new_models
from astro_ilcdetect.sources.rivals import are_separated, merged, reshaped, split

SIGMA = 2.0


def model(*components):
    """Return one stamp's model, given each component's x, y, xx, xy, yy and total."""
    parameters = np.zeros((1, LARGEST_GROUP, 6))
    parameters[0, : len(components)] = components
    return new_models(parameters, parameters[..., 5] != 0, parameters[..., 2:5].any(axis=2))


def moments(one):
    x, y, xx, xy, yy, total = one["parameters"][one["present"]].T
    return np.array([np.ones_like(x), x, y, xx + x * x, xy + x * y, yy + y * y]) @ total


def test_only_the_close_pair_is_merged():
    three = model([0, 0, 0, 0, 0, 3], [4, 2, 2, 1, 3, 1], [30, 0, 0, 0, 0, 5])
    (rival,) = merged(three, SIGMA)
    assert rival["present"].sum() == 2
    assert rival["has_shape"].sum() == 1
    np.testing.assert_allclose(moments(rival), moments(three[0]))


def test_an_elongated_source_is_split_into_points_and_into_shapes():
    whole = model([1, -2, 10, 4, 5, 6])
    points, shapes = split(whole, SIGMA)
    assert points["present"].sum() == shapes["has_shape"].sum() == 2
    assert not points["has_shape"].any()
    np.testing.assert_allclose(moments(shapes), moments(whole[0]))


def test_a_round_source_is_not_split_nor_one_in_a_full_stamp():
    assert not len(split(model([0, 0, 9, 0, 9, 1]), SIGMA))
    assert not len(
        split(model(*[[20 * slot, 0, 10, 4, 5, 1] for slot in range(LARGEST_GROUP)]), SIGMA)
    )


@pytest.mark.parametrize(("error", "proposed"), [(0.1, [[1, 0, 1]]), (2.0, [[1, 0, 1], [0, 0, 0]])])
def test_a_suspected_point_is_given_a_shape_and_a_doubtful_shape_is_taken_away(error, proposed):
    three = model([0, 0, 0, 0, 0, 1], [10, 0, 0, 0, 0, 1], [20, 0, 4, 0, 4, 1])
    three["shape_covariance"] = error**2 * np.eye(3)
    suspects = np.array([[[0.2, 0.1], [np.nan, np.nan]]])
    assert reshaped(three, suspects, SIGMA)["has_shape"][:, :3].tolist() == proposed


@pytest.mark.parametrize(
    ("sigmas", "total", "expected"), [(1, 1, False), (3, 1, True), (3, -1, False), (5, -1, True)]
)
def test_components_that_coincide_or_cancel_are_not_two_sources(sigmas, total, expected):
    pair = model([0, 0, 0, 0, 0, 1], [sigmas * SIGMA, 0, 0, 0, 0, total])
    assert are_separated(pair, SIGMA).tolist() == [expected]
