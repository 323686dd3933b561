"""Each tuned algorithm equals its plain twin."""

import astropy.units as u
import numpy as np
import plain
import pytest
from helpers import FWHM, SIGMA, SPECTRUM, exactly, grid_positions, make, noise, scene, spots, xy
from scipy import ndimage

import astro_ilcdetect as ilc
from astro_ilcdetect._kernels import (
    cells,
    interpolate,
    pairs,
    peaks,
    shape_fit,
    shape_model,
    stamps,
)
from astro_ilcdetect.data.cube import describe
from astro_ilcdetect.estimation import noise as local
from astro_ilcdetect.estimation import sky_power
from astro_ilcdetect.estimation.sky_power import USUAL_SCALES
from astro_ilcdetect.estimation.weights import learn_weights
from astro_ilcdetect.filtering import lattice as lattices
from astro_ilcdetect.filtering import residual, resolved
from astro_ilcdetect.filtering.constraints import make_basis
from astro_ilcdetect.filtering.design import adaptive_filters, paper_filters
from astro_ilcdetect.filtering.profiles import sample
from astro_ilcdetect.filtering.residual import Residual, margin
from astro_ilcdetect.physics.beams import GaussianBeam
from astro_ilcdetect.pieces import in_turn
from astro_ilcdetect.tiling.sphere import make_tiles

PSFS = GaussianBeam(9.0, 9.0), GaussianBeam(8.0, 11.0, 2.0)


def residual_of(bands, valid, filters):
    stride, per_cell = lattices.spacing(filters.least_sigma, filters.sigma)
    box = slice(0, valid.shape[0]), slice(0, valid.shape[1])
    lattice = lattices.Lattice.anchored(
        stride, per_cell, box, valid.shape, margin(filters, stride * per_cell)
    )
    basis = make_basis(SPECTRUM[None, :2], np.empty((0, 2)))
    return Residual(bands, valid, None, filters, basis, lattice, in_turn)


@pytest.mark.parametrize(
    "filters", [adaptive_filters(PSFS, USUAL_SCALES), paper_filters(PSFS[1], 2, (19, 17), 2)]
)
def test_channels(filters):
    valid = np.ones((150, 150), bool)
    valid[40:52, 60:90] = False
    residual = residual_of(noise(0, (2, 150, 150)), valid, filters)
    points = np.argwhere(residual.gain < 1.5)[::7]
    pixels = residual.lattice.to_pixels(points.T).astype(int)
    for index, tuned in enumerate(residual.channels):
        band, scale = divmod(index, filters.n_scales)
        one = filters.scales[filters.psf_of[band]][scale]
        shapes = one.inner_image, np.outer(*one.taper), sample(one.psf, one.half)
        slow = [
            plain.channel(residual.planes[band], residual.planes[-1] > 0, *at, *shapes, one.degree)
            for at in pixels
        ]
        # Near an edge the response comes from moments that are good to a part in a thousand.
        np.testing.assert_allclose(tuned[*points.T], slow, rtol=5e-3, atol=1e-9)


def test_adaptive_weights():
    shared = 5 * noise(1, (1, 300, 300), correlated=True) * np.linspace(0.2, 1, 300)
    residual = residual_of(
        noise(0, (2, 300, 300)) + shared,
        np.ones((300, 300), bool),
        adaptive_filters(PSFS, USUAL_SCALES),
    )
    residual.gain[:] = 1.0
    residual.set_misfit(
        2 * residual.gain
    )  # setting it, and then clearing it, has every cell summed again
    residual.set_misfit(None)
    residual.refresh_cells()
    counts = np.full(residual.lattice.cells, residual.lattice.per_cell**2.0)
    tuned = learn_weights(residual, counts, outlier=np.inf).vectors[0]
    slow = plain.adaptive_weights(
        residual.channels,
        residual.lattice.per_cell,
        residual.responses[0],
        residual.samples_per_point,
    )
    np.testing.assert_allclose(np.moveaxis(tuned, 0, -1), slow, atol=1e-8)


def test_local_noise(monkeypatch):
    lattice, share = lattices.Lattice(3, 5, (0, 0), (30, 40)), np.ones((150, 200))
    share[:40, :70] = 0
    plane = share * (
        noise(0, share.shape) * np.linspace(1, 3, 200) + 50 * spots(share.shape, [[90, 80]], 1.0)
    )
    pattern, misfit = (
        1 + spots(share.shape, [[150, 30]], 9.0),
        1 + spots(share.shape, [[90, 80]], 3.0),
    )

    def error():
        measured = local.LocalNoise(lattice, share, lattice.cell_sums(share), SIGMA)
        return measured.error(plane * pattern, pattern, misfit, 1e-9)

    tuned = error()
    for name in ("blur", "smooth", "CellPower"):
        monkeypatch.setattr(local, name, getattr(plain, name))
    np.testing.assert_allclose(tuned, error(), rtol=1e-9)
    np.testing.assert_allclose(tuned[15:].mean(axis=0), np.linspace(1, 3, 200)[2::5], rtol=0.08)


def test_maps_under_interpolated_weights_and_errors():
    lattice, box = lattices.Lattice(1, 7, (0, 0), (9, 12)), (slice(5, 60), slice(9, 84))
    maps, patterns = noise(0, (2, 63, 84)), 1 + noise(1, (2, 63, 84)) ** 2
    levels = 1 + noise(2, (2, 9, 12)) ** 2
    expanded, out = np.array([plain.expand(one, 7) for one in levels]), np.zeros((63, 84))
    np.testing.assert_allclose(
        lattice.combine(levels, maps, box, out=out)[box], np.sum(expanded * maps, axis=0)[box]
    )
    interpolate.highest_ratio(maps, levels, patterns, box, out, absolute=False)
    np.testing.assert_allclose(out[box], np.max(maps / expanded / patterns, axis=0)[box])
    np.testing.assert_allclose(
        lattice.from_cells(levels, np.array([[83, 0], [40, 31]])).T, expanded[:, [0, 31], [83, 40]]
    )


@pytest.mark.parametrize("places", [[[60.2, 50.1]], [[60.2, 50.1], [69.9, 54.2]]])
@pytest.mark.parametrize("degree", range(4))
def test_the_fit_of_point_sources(places, degree):
    image, valid = noise(0, (160, 160)) + 200 * spots((160, 160), places), np.ones((160, 160), bool)
    valid[48:50, 62:65] = False
    table = ilc.MILCFinder(5, FWHM, spectrum=[1.0], degree=degree)(image, mask=~valid)
    table.sort("x_centroid")
    slow = plain.fit_points(
        image, valid, [[200, *place] for place in places], np.rint(places), SIGMA, 9, degree
    )
    np.testing.assert_allclose(xy(table), slow[:, 1:], atol=1e-4)
    np.testing.assert_allclose(table["a"], slow[:, 0], rtol=1e-5)


@pytest.fixture
def stamp():
    """Return two components, the waves and response of two lopsided beams, noisy data, and the same as Modes."""
    rng, side = np.random.default_rng(0), 40
    cycles = np.reshape(np.meshgrid(np.arange(-8, 9), np.arange(9)), (2, -1))
    waves = 2 * np.pi * cycles / side
    beams = np.exp(-np.outer([2.0, 3.0], np.sum(waves**2, axis=0)) + 1j * waves**3)
    response = np.array([[beams[0], 0.3 * beams[0]], [0 * beams[1], beams[1]]])
    true = np.array([[-3.2, 1.1, 4.0, 1.5, 2.5, 60, 40], [4.4, -2.3, 1.0, 0.0, 2.0, 30, 50]])
    data = plain.stamp_model(true, waves, response) + rng.normal(size=(2, len(waves.T), 2)) @ [
        1,
        1j,
    ]
    covariance = np.multiply.outer([[1.0, 0.2], [0.2, 0.7]], 1 / (1 + waves[0] ** 2))
    return true, waves, response, data, shape_model.Modes.of(side, cycles, response, covariance)


def test_the_fit_of_shapes(stamp):
    true, waves, response, data, modes = stamp
    tuned, free = true * 0.9, np.ones(true.shape, bool)
    parts, models = shape_model.as_parts(data[None]), np.array([[0, 0, 2]])
    chi2 = shape_fit.minimise(
        modes, parts, (12.0, -1.0, 50.0), models, tuned, free, np.array([np.inf])
    )[0, 0]
    np.testing.assert_allclose(
        tuned, plain.fit_stamp(data, true * 0.9, waves, response), atol=0.005
    )
    assert chi2 == pytest.approx(
        np.sum(np.abs(data - plain.stamp_model(tuned, waves, response)) ** 2)
    )


def test_a_fit_is_given_up_only_if_it_would_stay_above_its_ceiling(stamp):
    true, _, _, data, modes = stamp

    def chi2(ceiling):
        parts, start, limits = shape_model.as_parts(data[None]), true * 0.8, (12.0, -1.0, 50.0)
        return shape_fit.minimise(
            modes, parts, limits, np.array([[0, 0, 2]]), start, start < np.inf, np.r_[ceiling]
        )[0, 0]

    least = chi2(np.inf)
    assert chi2(least + 1) == least
    assert chi2(least / 2) > least + 1e-3


def test_the_normal_equations_of_shapes(stamp):
    true, waves, response, data, modes = stamp
    free = np.ones(true.shape, bool)
    free[0, 3] = free[1, 5] = False
    rows, size = np.where(free, np.cumsum(free).reshape(free.shape) - 1, -1), free.sum()
    parts, matrices, gradients = (
        shape_model.as_parts(data[None]),
        np.empty((1, 2, size, size)),
        np.empty((1, size)),
    )
    shape_model.normal_equations(
        modes, parts, np.array([[0, 0, 2]]), true, rows, modes.levers[None], matrices, gradients
    )
    tuned = *matrices[0], gradients[0]
    slow = plain.normal_equations(
        data, true, free, waves, response, modes.noise[..., : len(waves.T)]
    )
    for one, other in zip(tuned, slow, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-6, atol=1e-6)


def test_subtracting_shapes(stamp):
    true, waves, response, data, modes = stamp
    tuned = shape_model.as_parts(np.array([data, data]))
    shape_model.subtract_models(modes, tuned, np.array([[1, 0, 2], [0, 1, 2]]), true)
    slow = np.array(
        [data - plain.stamp_model(model, waves, response) for model in (true[1:], true)]
    )
    np.testing.assert_allclose(tuned, shape_model.as_parts(slow), atol=1e-7)


def test_drawing_resolved_sources():
    models = np.array([[3.2, 40.7, 9.0, -4.0, 5.0, 2.0], [55.5, 18.1, -0.5, 0.0, 1.0, -3.0]])
    valid, (tuned, slow) = 1.0 * (noise(0, (50, 60)) > -1), np.zeros((2, 50, 60))
    resolved.add_all_resolved(tuned, valid, PSFS[1], models)
    for model in models:
        resolved.add_resolved(slow, valid, PSFS[1], model)
    assert slow.max() > 1
    np.testing.assert_allclose(tuned, slow, atol=1e-14)


def test_the_low_modes_of_stamps():
    cutouts = noise(0, (3, 2, 20, 20)) + np.add.outer(np.arange(20), 3.0 * np.arange(20))
    used = np.hypot(np.fft.fftfreq(20)[:, None], np.fft.rfftfreq(20)) < 0.3
    np.testing.assert_allclose(
        sky_power._low_modes(cutouts, used), plain.stamp_modes(cutouts)[..., used], atol=1e-9
    )


def test_sums_over_cells():
    (first, second), usable = noise(0, (2, 28, 91)), noise(1, (28, 91)) > -1
    out, sums, kept = np.zeros((28, 91)), np.zeros((3, 4, 13)), (second * usable)[7:, 14:]
    cells.regression_sums(first, second[7:, 14:].copy(), usable, (7, 28, 14, 91), out, sums)
    np.testing.assert_array_equal(out[7:, 14:], kept)
    products = np.array([first[7:, 14:] ** 2, first[7:, 14:] * kept, kept**2])
    np.testing.assert_allclose(sums[:, 1:, 2:], products.reshape(3, 3, 7, 11, 7).sum(axis=(2, 4)))
    np.testing.assert_allclose(cells.sum_cells(first**2, (7, 28, 14, 91), 7), sums[0, 1:, 2:])


@pytest.mark.parametrize("corner", [(5, 9), (-7, 3), (35, -4), (20, 31), (50, 10)])
def test_cut_stamps(corner):
    valid, taper = noise(1, (40, 50)) > -1, np.outer(np.hanning(18), np.hanning(18))
    planes = np.array([*(noise(0, (2, 40, 50)) + np.indices((40, 50))) * valid, valid])
    tuned, shares = np.empty((1, 2, 18, 18)), np.empty(1)
    stamps.cut_stamps(planes, np.array([corner]), taper, tuned, shares)
    slow, share = plain.tapered_stamp(planes, corner, taper)
    np.testing.assert_allclose(tuned[0], slow, atol=1e-9)
    assert shares[0] == pytest.approx(share)


@pytest.mark.parametrize("radius", [0.0, 0.5, 7.0, 400.0, np.inf, np.geomspace(0.1, 200, 200)])
@pytest.mark.parametrize("extent", [(1, 1), (1, 0), (0, 0), (1e-3, 1e3)])
def test_close_pairs(radius, extent):
    these, those = (
        np.random.default_rng(seed).uniform(-90, 300, (200, 2)) * extent for seed in (0, 1)
    )
    these[3, 0] = those[5, 1] = np.nan
    distances = np.linalg.norm(these[:, None] - those, axis=2)
    i, j, distance = pairs.close_pairs(these, those, radius)
    radius = np.reshape(radius, (-1, 1))
    assert sorted(zip(i, j, strict=True)) == sorted(
        zip(*np.nonzero(distances <= radius), strict=True)
    )
    np.testing.assert_allclose(distance, distances[i, j])


@pytest.mark.parametrize("shape", [(70, 150), (700, 900)])  # the second is searched in strips
def test_maxima(shape):
    plane = noise(0, shape)
    slow = np.argwhere((plane == ndimage.maximum_filter(plane, 3)) & (plane > 0))
    tuned = peaks.maxima(plane, 1e-9)
    np.testing.assert_allclose(tuned[:, :2], slow, atol=0.5 + 1e-9)
    assert np.all(tuned[:, 2] >= plane[*slow.T])


@pytest.mark.parametrize("kind", ["adaptive-bank", "np-mmilc"])
@pytest.mark.parametrize("slope", [1.5e3, 1e4])  # the second is too high a level for it
def test_single_precision_changes_nothing_that_matters(kind, slope):
    places = grid_positions(0, 660, 80)
    data = scene(places, 8, shape=(4, 660, 660), sigma=1.5) + slope * np.linspace(0, 1, 660)
    data += 1e4 * SPECTRUM[:, None, None] * spots(data.shape, [[330, 90]], 1.5)
    single, search = (1e-20 * data).astype(np.float32), make(kind, fwhm=3.5322)
    tuned, slow = search(single), search(single.astype(float))
    np.testing.assert_allclose(
        exactly(tuned, xy(slow), 1e-3)["significance"], slow["significance"], rtol=1e-4
    )


@pytest.mark.parametrize(
    ("unit", "brightest", "precision"),
    [
        (1, 5e3, np.float32),
        (1e-20, 5e3, np.float32),
        (1e20, 5e3, np.float32),
        (1, 1e7, float),
        (1e-40, 5e3, float),
    ],
)
def test_a_large_map_gives_up_double_precision_only_if_it_loses_nothing(
    unit, brightest, precision, monkeypatch
):
    data = scene(grid_positions(0, 800, 80), 8, shape=(4, 800, 800), sigma=1.5)
    data = unit * (
        data
        + brightest / SPECTRUM.max() * SPECTRUM[:, None, None] * spots(data.shape, [[330, 90]], 1.5)
    )
    assert residual.channel_precision(data, np.ones((800, 800), bool), 800**2) is precision
    search = make("adaptive", fwhm=3.5322)
    tuned = search(data)
    monkeypatch.setattr(residual, "channel_precision", lambda *_: float)
    slow = search(data)
    np.testing.assert_allclose(
        exactly(tuned, xy(slow), 1e-3)["significance"], slow["significance"], rtol=1e-4
    )


@pytest.mark.parametrize("square", [4, 20, 40, 49])  # on the equator, between, and on each pole
def test_resampling_the_sphere(square):
    cube = ilc.HealpixCube(noise(0, (1, 12 * 32**2)), frame="icrs", order="nested", fwhm=6 * u.deg)
    grid = describe(cube).grid
    tile = make_tiles(grid, halo=30, skirt=0)[square]
    tuned = tile.flatten(tile.cut((cube.data, None, None)))[0][0]
    places = (
        tile.wcs.pixel_to_world(*np.indices(tuned.shape)[::-1]).cartesian.xyz.value.reshape(3, -1).T
    )
    pixels = np.transpose(grid.healpix.healpix_to_xyz(np.arange(12 * 32**2)))
    slow = plain.resample(cube.data[0], pixels, places, 1.8 * np.radians(grid.pixel_size))
    np.testing.assert_allclose(tuned.ravel(), slow, atol=2e-3)
