"""The compiled loops of the likelihood and the noise, against plain NumPy."""

import numpy as np
import pytest

from astro_ilcdetect._kernels import cells, covariance
from astro_ilcdetect._kernels.likelihood import Families, Modes, Parameters, expansion
from astro_ilcdetect._kernels.minimising import fit_components

N_BANDS = 2
FAMILIES = Families(
    shares=np.array([[1.0, 0.0], [0.3, 0.7]]),
    variances=np.array([[1.0, 0.0], [0.2, 2.0]]),
    spectra=np.zeros((2, 1, N_BANDS)),
    colour_scatter=np.full(2, 0.3),
    size_range=np.array([[0.0, 50.0], [0.0, 50.0]]),
    round_shape=np.array([1.0, 0.0, 1.0]),
)
#: A point, a round component of the second family, and an ellipse.
COMPONENTS = Parameters(
    xy=np.array([[-4.0, 1.0], [5.0, 4.0], [1.0, -5.0]]),
    shape=np.array([[0.0, 0.0, 0.0], [2.0, 0.0, 2.0], [3.0, 0.8, 1.5]]),
    flux=np.array([[30.0, 20.0], [50.0, -10.0], [40.0, 60.0]]),
    form=np.array([0, 1, 3]),
    family=np.array([0, 1, 0]),
)
AXES = np.array([np.zeros((3, 3)), [[1, 0, 1], [0, 0, 0], [0, 0, 0]], np.eye(3)])
N_PARAMETERS = 3 * (N_BANDS + 2) + COMPONENTS.form.sum()


def positive_matrices(rng, count, size):
    roots = rng.normal(size=(count, size, 2 * size))
    return roots @ roots.swapaxes(1, 2)


def random_modes(count=300):
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(count, N_BANDS, 4, 2)) @ [1, 1j]
    data = rng.normal(size=(count, N_BANDS, 2)) @ [30, 30j]
    harmonics, fundamental = rng.integers(-20, 21, (count, 2)), np.array([0.05, 0.04])
    return Modes(harmonics, fundamental, roots @ roots.conj().swapaxes(1, 2), data)


def transform(k, components):
    """Return s(k), as (mode, band)."""
    total = 0
    for xy, (xx, xy_term, yy), flux, _, family in zip(*components, strict=True):
        exponent = np.einsum("mi,ij,mj->m", k, [[xx, xy_term], [xy_term, yy]], k) / 2
        profile = np.exp(-np.outer(exponent, FAMILIES.variances[family])) @ FAMILIES.shares[family]
        total = total + np.outer(profile * np.exp(-1j * k @ xy), flux)
    return total


def chi_squared(modes, components):
    model = transform(modes.k, components)
    squared = np.einsum("ma,mab,mb->", model.conj(), modes.curvature, model)
    return (squared - 2 * np.vdot(model, modes.data)).real


def moved(step):
    """Return the components after a step in their fluxes, positions and shapes."""
    xy, shape, flux = (values.copy() for values in COMPONENTS[:3])
    ends = np.cumsum(N_BANDS + 2 + COMPONENTS.form)
    for index, own in enumerate(np.split(step, ends[:-1])):
        flux[index] += own[:N_BANDS]
        xy[index] += own[N_BANDS : N_BANDS + 2]
        shape[index] += own[N_BANDS + 2 :] @ AXES[index, : COMPONENTS.form[index]]
    return COMPONENTS._replace(xy=xy, shape=shape, flux=flux)


def derivatives(function, step=1e-5):
    steps = step * np.eye(N_PARAMETERS)
    return np.array([function(moved(one)) - function(moved(-one)) for one in steps]) / (2 * step)


def test_the_normal_equations_match_finite_differences():
    modes = random_modes()
    chi2, downhill, fisher = expansion(modes, COMPONENTS, FAMILIES, AXES, True)
    assert chi2 == pytest.approx(chi_squared(modes, COMPONENTS), rel=1e-12)
    gradient = derivatives(lambda components: chi_squared(modes, components))
    np.testing.assert_allclose(downhill, -gradient / 2, rtol=1e-5)
    slopes = derivatives(lambda components: transform(modes.k, components))
    expected = np.einsum("ima,mab,jmb->ij", slopes.conj(), modes.curvature, slopes).real
    np.testing.assert_allclose(fisher, expected, rtol=1e-5, atol=1e-3)


def test_a_fit_to_exact_data_returns_the_truth():
    modes = random_modes()
    data = np.einsum("mab,mb->ma", modes.curvature, transform(modes.k, COMPONENTS))
    start = moved(np.random.default_rng(1).uniform(-0.4, 0.4, N_PARAMETERS))
    fitted, _, _, converged = fit_components(modes._replace(data=data), start, FAMILIES, np.inf)
    assert converged
    for values, truth in zip(fitted, COMPONENTS, strict=True):
        np.testing.assert_allclose(values, truth, atol=1e-3)


def linear_weights(places, count):
    """Return the (sample, cell) weights of a linear interpolation."""
    return np.maximum(1 - np.abs(places[:, None] - np.arange(count)), 0)


ROWS, COLUMNS = np.linspace(0, 3, 17), np.linspace(0, 4, 23)
WEIGHTS = linear_weights(ROWS, 4), linear_weights(COLUMNS, 5)


def test_products_are_shared_among_cells():
    channels = np.random.default_rng(0).normal(size=(3, 17, 23)).astype(np.float32)
    sums = np.empty((4, 5, 3, 3), np.float32)
    cells.cell_products(channels, ROWS, COLUMNS, sums)
    expected = np.einsum("yj,xi,pyx,qyx->jipq", *WEIGHTS, channels, channels)
    np.testing.assert_allclose(sums, expected, atol=1e-4)


def test_channels_are_weighed_by_interpolated_matrices():
    rng = np.random.default_rng(0)
    channels = rng.normal(size=(3, 17, 23)).astype(np.float32)
    matrices = positive_matrices(rng, 20, 3).reshape(4, 5, 3, 3).astype(np.float32)
    expected = np.einsum("yj,xi,jipq,qyx->pyx", *WEIGHTS, matrices, channels)
    cells.multiply_by_cells(channels, ROWS, COLUMNS, matrices)
    np.testing.assert_allclose(channels, expected, atol=1e-4)


@pytest.mark.parametrize("depth", [1, 4])
def test_resampling_is_a_weighted_sum_along_each_axis(depth):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(9, 11, depth))
    rows, row_weights = rng.integers(9, size=(5, 3)), rng.normal(size=(5, 3))
    columns, column_weights = rng.integers(11, size=(14, 2)), rng.normal(size=(14, 2))
    expected = np.einsum(
        "yj,xi,yjxid->yxd", row_weights, column_weights, values[rows][:, :, columns]
    )
    sums = cells.resample(values, rows, row_weights, columns, column_weights)
    np.testing.assert_allclose(sums, expected, atol=1e-12)


@pytest.mark.parametrize("padding", [0.0, 0.1])
def test_inverses(padding):
    matrices = positive_matrices(np.random.default_rng(0), 10, 5)
    expected = np.linalg.inv(matrices * (1 + padding * np.eye(5)))
    np.testing.assert_allclose(covariance.inverses(matrices, padding), expected, rtol=1e-9)


def test_a_covariance_moves_only_as_far_as_chance_cannot_explain():
    rng = np.random.default_rng(0)
    (truth,) = positive_matrices(rng, 1, 4)
    draws = rng.multivariate_normal(np.zeros(4), truth, (500, 200))
    measured = draws.swapaxes(1, 2) @ draws / 200
    expected, samples = np.tile(truth, (500, 1, 1)), np.full(500, 200.0)
    updated = covariance.update_covariances(expected, measured, samples, 2.5)
    assert np.mean(np.all(updated == truth, axis=(1, 2))) > 0.9

    louder = expected + 100 * np.outer(truth[0], truth[0]) / truth[0, 0]
    updated = covariance.update_covariances(expected, louder, samples, 2.5)
    np.testing.assert_allclose(updated, louder, rtol=0.01)


def test_eigenvalues_that_each_pass_for_chance_are_believed_together():
    measured = np.diag([0.72, 0.72, 0.72, 1.28, 1.28, 1.28])[None]
    updated = covariance.update_covariances(np.eye(6)[None], measured, np.array([400.0]), 2.5)
    assert np.all(np.abs(updated - measured) <= np.abs(np.eye(6) - measured) / 2)
