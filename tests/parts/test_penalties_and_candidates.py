"""The penalties against the method page's table, the choice of candidates, and blending."""

import numpy as np
import pytest
from helpers import noise

from astro_ilcdetect.fit.candidates import were_tried
from astro_ilcdetect.fit.confusion import blending_covariance
from astro_ilcdetect.fit.likelihood import Sky
from astro_ilcdetect.fit.penalties import penalties
from astro_ilcdetect.models.components import Family, Form, new_components
from astro_ilcdetect.models.psf import PSF
from astro_ilcdetect.noise.field import Field
from astro_ilcdetect.physics.beams import GaussianBeam

SIGMA = 2.0


@pytest.fixture(scope="module")
def sky():
    psf = PSF((GaussianBeam(SIGMA**2, SIGMA**2, 0.0),))
    field = Field(noise(0, (1, 100, 100)), np.ones((100, 100), bool), psf, 20.0)
    family = Family(np.ones((1, 1)), (0.0,), tuple(Form), (0.0, 100.0))
    return Sky(field, [family], np.array([1.0, 0.0, 1.0]))


def components(xy, significances, shape=(0, 0, 0), form=Form.POINT):
    made = new_components(np.array(xy, float), 1)
    made["significance"], made["shape"], made["form"] = significances, shape, form
    made["flux"][:, 0] = significances
    return made


@pytest.mark.parametrize(
    ("shape", "form", "more"),
    [
        ((0, 0, 0), Form.POINT, 0),
        ((12, 0, 12), Form.ROUND, 7 + 1),
        # As seen, its sigmas are 4 and 2 pixels: it is one beam longer than it is wide.
        ((12, 0, 0), Form.ELLIPSE, 16 + 1 + 3**2),
    ],
)
def test_a_lone_component_pays_for_its_form_and_its_length(sky, shape, form, more):
    assert penalties(sky, components([[50, 50]], 40, shape, form)) == pytest.approx(4.5**2 + more)


def test_a_circle_on_the_sky_pays_nothing_for_the_stretch_of_the_pixels():
    circle = np.array([2.0, 0.0, 0.5])  # as at a declination of 60° in the CAR projection
    psf = PSF((GaussianBeam(2 * SIGMA**2, SIGMA**2 / 2, 0.0),))
    assert psf.typical_shape == pytest.approx(SIGMA**2 * circle)
    field = Field(noise(0, (1, 100, 100)), np.ones((100, 100), bool), psf, 20.0)
    stretched = Sky(field, [Family(np.ones((1, 1)), (0.0,), tuple(Form), (0.0, 100.0))], circle)
    wide = components([[50, 50]], 40, 32 * circle, Form.ROUND)
    assert penalties(stretched, wide) == pytest.approx(4.5**2 + 7 + 1)


@pytest.mark.parametrize(("sign", "share"), [(1, 0.075), (-1, 0.5)])
def test_a_companion_pays_for_the_misfit_of_a_bright_source(sky, sign, share):
    pair = components([[50, 50], [50 + 6 * SIGMA, 50]], [1000, 10 * sign])
    expected = 4.5**2 + np.array([0, (share * 1000) ** 2 * np.exp(-2)])
    assert penalties(sky, pair) == pytest.approx(expected, rel=1e-4)


def test_a_bright_source_in_two_pieces_makes_a_companion_no_cheaper(sky):
    whole = components([[50, 50], [60, 50]], [1000, 10])
    split = components([[50, 50], [50, 50], [60, 50]], [500, 500, 10])
    assert penalties(sky, split)[-1] >= penalties(sky, whole)[-1]


def test_a_peak_is_tried_again_only_if_it_is_higher_elsewhere_or_of_another_size(sky):
    peaks = components([[50.5, 50], [50, 50], [54, 50], [50, 50]], [5.2, 6, 5, 5])
    peaks["shape"][-1] = 6, 0, 6
    earlier = components([[50, 50]], 5)
    assert were_tried(sky, peaks, earlier).tolist() == [True, False, False, False]


@pytest.mark.parametrize("unit", [1.0, 1e3])
def test_blending_is_the_scatter_that_random_neighbours_add_to_a_flux(sky, unit):
    side, count, height = 4000, 40_000, 6.0
    xy = np.random.default_rng(0).uniform(0, side, (count, 2))
    neighbours = components(xy, height)
    neighbours["flux"] = height * unit
    variances = blending_covariance(sky, neighbours, np.full((count, 1), unit), np.array([5, 8]))

    # Campbell's theorem: the density times the integral of the square of what each adds.
    expected = count / side**2 * height**2 * np.pi * SIGMA**2
    assert variances.ravel() == pytest.approx([0, expected], rel=0.05)
