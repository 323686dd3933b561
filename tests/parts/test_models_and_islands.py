"""The drawing of components, the cluster profile and the islands, against their formulae."""

import numpy as np
import pytest
from scipy import integrate, special

from astro_ilcdetect._kernels.drawing import add_gaussians
from astro_ilcdetect.fit.islands import LINKED, close_pairs, islands
from astro_ilcdetect.models.components import Family, Form, new_components
from astro_ilcdetect.models.profiles import Profile, cluster_profile, projected_pressure
from astro_ilcdetect.models.psf import PSF
from astro_ilcdetect.physics.beams import GaussianBeam

SHAPE = 50, 60
BEAMS = np.array([[3.0, 0.0, 3.0], [6.0, -1.5, 4.0]])  # (xx, xy, yy)


def matrix(shape):
    return np.array([shape[:2], shape[1:]])


def gaussian(xy, shape):
    offsets = np.moveaxis(np.indices(SHAPE)[::-1], 0, -1) - xy
    return np.exp(-np.einsum("yxi,ij,yxj->yx", offsets, np.linalg.inv(matrix(shape)), offsets) / 2)


def test_gaussians_are_drawn_exactly_on_and_off_the_image():
    rng = np.random.default_rng(0)
    xy = rng.uniform(-10, 70, (40, 2))
    roots = rng.normal(size=(40, 2, 3))
    shapes = (3 * roots @ roots.swapaxes(1, 2) + 0.3 * np.eye(2))[:, [0, 0, 1], [0, 1, 1]]
    shapes, peaks = np.ascontiguousarray(shapes), rng.normal(size=40)
    image = np.ones(SHAPE)
    add_gaussians(image, xy, shapes, peaks)
    expected = 1 + np.tensordot(peaks, list(map(gaussian, xy, shapes)), 1)
    np.testing.assert_allclose(image, expected, atol=1e-8)


def psf_of(**options):
    return PSF(tuple(GaussianBeam(xx, yy, xy) for xx, xy, yy in BEAMS), **options)


def draw(psf, shape, profile):
    components = new_components(np.array([[28.3, 24.6]]), 2)
    components["shape"], components["flux"] = shape, [2.0, -3.0]
    family = Family(np.ones((1, 2)), (0.0,), tuple(Form), (0.0, 100.0), profile=profile)
    return psf.draw(SHAPE, components, [family])


@pytest.mark.parametrize("widening", [(0.0, 0.0, 0.0), (1.0, 0.3, -0.5)])
@pytest.mark.parametrize("shape", [(0.0, 0.0, 0.0), (5.0, 2.0, 3.0)])
def test_a_component_is_its_profile_through_the_local_beam(shape, widening):
    profile = Profile(np.array([0.4, 0.6]), np.array([0.5, 2.0]))
    psf = psf_of(widening=lambda xy: np.tile(widening, (len(xy), 2, 1)))
    for image, flux, beam in zip(draw(psf, shape, profile), [2, -3], BEAMS + widening, strict=True):
        expected = 0
        for share, variance in zip(profile.shares, profile.variances, strict=True):
            seen = beam + variance * np.array(shape)
            dilution = np.sqrt(np.linalg.det(matrix(beam)) / np.linalg.det(matrix(seen)))
            expected = expected + flux * share * dilution * gaussian([28.3, 24.6], seen)
        np.testing.assert_allclose(image, expected, atol=1e-8)


def test_a_transfer_function_filters_only_its_own_band():
    # Taking off the map smoothed along x, by a variance of 9, leaves a difference of Gaussians.
    psf = psf_of(transfers=(lambda ky, kx: 1 - np.exp(-2 * np.pi**2 * 9 * kx**2), None))
    first, second = draw(psf, (0, 0, 0), Profile(np.ones(1), np.ones(1)))
    wings = np.sqrt(3 / 12) * gaussian([28.3, 24.6], [12, 0, 3])
    np.testing.assert_allclose(first, 2 * (gaussian([28.3, 24.6], BEAMS[0]) - wings), atol=1e-6)
    np.testing.assert_allclose(second, -3 * gaussian([28.3, 24.6], BEAMS[1]), atol=1e-6)


def pressure(radius):
    """Equations 11 and 12 of Arnaud et al. (2010)."""
    x = 1.177 * radius
    return 1 / (x**0.3081 * (1 + x**1.0510) ** ((5.4905 - 0.3081) / 1.0510))


def column(radius):
    depth = np.sqrt(25 - radius**2)
    return 2 * integrate.quad(lambda z: pressure(np.hypot(radius, z)), 0, depth)[0]


def over_the_sphere(weight):
    """Integrate the pressure, with a weight at each radius, for a central column of 1."""
    total = integrate.quad(lambda r: 4 * np.pi * r**2 * pressure(r) * weight(r), 0, 5, limit=200)
    return total[0] / column(0)


def test_the_projected_pressure_is_its_integral_along_the_line_of_sight():
    radii = np.array([0.01, 0.1, 0.5, 1.0, 3.0])
    expected = [column(radius) / column(0) for radius in radii]
    np.testing.assert_allclose(projected_pressure(radii), expected, rtol=1e-3)


def test_the_cluster_profile_has_the_integrals_of_the_pressure():
    profile = cluster_profile()
    total = over_the_sphere(lambda r: 1)
    assert profile.solid_angle == pytest.approx(total, rel=1e-3)
    # The share of a shell that is seen within a radius of 1.
    within = over_the_sphere(lambda r: 1 - np.sqrt(max(1 - 1 / r**2, 0)))
    assert profile.share_within_theta500 == pytest.approx(within / total, rel=1e-3)
    # A projection's transform is a slice of the sphere's.
    for k in 0.3, 1, 3, 10, 30:
        expected = over_the_sphere(lambda r, k=k: special.spherical_jn(0, k * r)) / total
        assert profile.transform(np.array(k**2 / 2)) == pytest.approx(expected, rel=0.02)


def round_outlines(*sigmas):
    return np.outer(np.square(sigmas), [1.0, 0.0, 1.0])


def test_close_pairs_are_those_of_a_full_comparison():
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 100, (60, 2))
    roots = rng.normal(size=(60, 2, 3)) * rng.uniform(0.5, 3, (60, 1, 1))
    outlines = roots @ roots.swapaxes(1, 2)
    expected = {
        (i, j)
        for i, j in zip(*np.triu_indices(60, 1), strict=True)
        if (xy[i] - xy[j]) @ np.linalg.solve((outlines[i] + outlines[j]) / 2, xy[i] - xy[j]) < 9
    }
    assert len(expected) > 20
    assert set(zip(*close_pairs(xy, outlines[:, [0, 0, 1], [0, 1, 1]], 3), strict=True)) == expected


def test_islands_join_chains_of_neighbours_and_nothing_else():
    x = 2 * LINKED * np.array([0, 0.95, 1.9, 2.95, 10])
    found = islands(np.column_stack([x, 0 * x]), round_outlines(*[2] * 5))
    assert sorted(island.tolist() for island in found) == [[0, 1, 2], [3], [4]]


def test_a_core_joins_its_halo():
    (island,) = islands(np.array([[0.0, 0.0], [1.0, 0.0]]), round_outlines(2, 6))
    assert island.tolist() == [0, 1]


def test_a_crowd_is_cut_into_small_islands_that_hold_everyone_once():
    xy = np.random.default_rng(0).uniform(0, 60, (100, 2))
    found = islands(xy, round_outlines(*[2] * 100))
    assert np.sort(np.concatenate(found)).tolist() == list(range(100))
    assert 3 <= max(map(len, found)) <= 10
