"""The grids, the octaves and the local covariance, each against its equations."""

import numpy as np
import pytest

from astro_ilcdetect.noise.grids import Grid, interpolate, smooth, values_at
from astro_ilcdetect.noise.scales import local_covariance, octaves


def wave(grid, cycles_y=3, cycles_x=2):
    """Sample a cosine that has whole cycles in the grid's period."""
    y = grid.y.positions[:, None] / (grid.y.count * grid.y.step)
    x = grid.x.positions / (grid.x.count * grid.x.step)
    return np.cos(2 * np.pi * (cycles_y * y + cycles_x * x) + 0.7)


@pytest.mark.parametrize("shape", [(40, 50), (41, 37)])
def test_padding_is_equal_on_both_sides(shape):
    grid = Grid.of_pixels(shape, 5.5)
    for axis, length in zip((grid.y, grid.x), shape, strict=True):
        assert -axis.positions[0] == axis.positions[-1] - (length - 1) >= 5.5


def test_modes_are_the_fourier_sum_about_the_first_pixel():
    grid = Grid.of_pixels((15, 15), 3)
    image = np.random.default_rng(0).normal(size=grid.shape)
    along_y = np.exp(-2j * np.pi * np.outer(grid.ky, grid.y.positions))
    along_x = np.exp(-2j * np.pi * np.outer(grid.x.positions, grid.kx))
    expected = along_y @ image @ along_x / image.size
    np.testing.assert_allclose(grid.to_modes(image), expected, atol=1e-6)


@pytest.mark.parametrize("shape", [(12, 9), (7, 16), (90, 100)])
def test_a_wave_is_the_same_on_every_grid_that_holds_it(shape):
    grid = Grid.of_pixels((40, 50), 4)
    other = grid.resized(*shape)
    np.testing.assert_allclose(other.to_maps(grid.to_modes(wave(grid))), wave(other), atol=1e-5)
    np.testing.assert_allclose(grid.to_maps(other.to_modes(wave(other))), wave(grid), atol=1e-5)


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize(
    "resample",
    [
        lambda image, source, target: target.to_maps(source.to_modes(image)),
        lambda image, source, target: smooth(image, source, target, 2.5),
        interpolate,
    ],
)
def test_mirroring_the_image_mirrors_a_coarser_grid(resample, axis):
    grid = Grid.of_pixels((41, 50), 4)
    coarse = grid.resized(14, 17)
    image = np.random.default_rng(0).normal(size=grid.shape)
    mirrored = resample(np.flip(image, axis), grid, coarse)
    np.testing.assert_allclose(np.flip(mirrored, axis), resample(image, grid, coarse), atol=1e-5)


def test_smoothing_damps_a_wave_as_a_gaussian_does():
    grid = Grid.of_image((60, 80))
    coarse = grid.resized(20, 25)
    damping = np.exp(-2 * np.pi**2 * 3.0**2 * ((3 / 60) ** 2 + (2 / 80) ** 2))
    smoothed = smooth(wave(grid), grid, coarse, 3.0, periodic=True)
    np.testing.assert_allclose(smoothed, damping * wave(coarse), atol=0.01)


def test_interpolation_is_exact_on_a_slope():
    grid = Grid.of_image((60, 80)).resized(9, 11)
    slope = 2 * grid.x.positions - 3 * grid.y.positions[:, None]
    xy = np.random.default_rng(0).uniform(5, 55, (20, 2))
    np.testing.assert_allclose(values_at(slope, grid, xy), xy @ [2, -3])


def test_the_squares_of_the_octaves_filters_sum_to_one():
    grid = Grid.of_image((128, 160))
    bands = octaves(grid, 0.2, 0.03, 0.5, 4.0, 1)
    total = sum(octave.share(grid.ky, grid.kx) for octave in bands)
    is_covered = np.hypot(grid.ky[:, None], grid.kx) >= 0.03
    np.testing.assert_allclose(total[is_covered], 1, atol=1e-12)
    assert total.max() < 1 + 1e-12
    assert total[0, 0] == 0


def test_every_octave_of_a_narrow_strip_has_modes():
    grid = Grid.of_image((24, 2000))
    for octave in octaves(grid, 0.2, 0.001, 0.5, 4.0, 1):
        assert octave.share(grid.ky[1:], grid.kx).max() > 0


def test_weighing_by_the_identity_undoes_the_split():
    grid = Grid.of_image((128, 160))
    modes = grid.to_modes(np.array([wave(grid, 9, 5) + wave(grid, -20, 31)]))
    total = np.zeros_like(modes)
    for octave in octaves(grid, 0.2, 0.03, 0.5, 4.0, 1):
        identity = np.ones((*octave.cells.shape, 1, 1))
        total += grid.own_modes(octave.weigh(octave.split(modes), identity))
    np.testing.assert_allclose(total, modes, atol=1e-5)


def measured_covariance(channels, side=4):
    """Return the local and overall covariance of (p, ny, nx) channels of independent pixels."""
    count, ny, nx = channels.shape
    cells = Grid.of_image((ny, nx)).with_step(side)
    in_cells = channels.reshape(count, ny // side, side, nx // side, side)
    products = np.einsum("pyjxi,qyjxi->yxpq", in_cells, in_cells) / side**2
    coverage = np.ones(cells.shape)
    return local_covariance(products.astype(np.float32), coverage, cells, 1.0, np.eye(count))


def test_even_noise_is_left_even():
    truth = np.array([[4.0, 1.2], [1.2, 1.0]])
    draws = np.random.default_rng(0).multivariate_normal([0, 0], truth, (256, 256))
    local, overall = measured_covariance(np.moveaxis(draws, -1, 0))
    np.testing.assert_allclose(overall, truth, rtol=0.03)
    # The narrowest window alone would scatter by a tenth.
    assert np.std(local / truth, axis=(0, 1)).max() < 0.03


def test_a_step_in_the_noise_is_followed():
    channels = np.random.default_rng(0).normal(size=(2, 256, 256))
    channels[0, :, 128:] *= 3
    local, _ = measured_covariance(channels)
    by_column = np.median(local, axis=0)
    np.testing.assert_allclose(by_column[:28, 0, 0], 1, rtol=0.2)
    np.testing.assert_allclose(by_column[36:, 0, 0], 9, rtol=0.2)
    np.testing.assert_allclose(by_column[:, 1, 1], 1, rtol=0.2)
