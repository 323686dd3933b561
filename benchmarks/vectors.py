"""Time each kernel that is written with vectors, as a speed-up over the best plain way that we know.

One that gains less than half as much again does not earn its place.
"""

import astropy.units as u
import numba
import numpy as np
from common import machine, report, time_ratio
from scipy import ndimage
from threadpoolctl import threadpool_limits

import astro_ilcdetect as ilc
from astro_ilcdetect._kernels import (
    cells,
    channels,
    correlate,
    figures,
    interpolate,
    noise_sums,
    shape_model,
    symmetric,
)
from astro_ilcdetect.data.cube import describe
from astro_ilcdetect.estimation.sky_power import USUAL_SCALES
from astro_ilcdetect.filtering import design, paper_window
from astro_ilcdetect.filtering.constraints import make_basis
from astro_ilcdetect.physics.beams import GaussianBeam
from astro_ilcdetect.pieces import bounds_of, in_turn
from astro_ilcdetect.tiling.sphere import make_tiles

PER_CELL, CELLS, CHANNELS = 7, (30, 80), 6
SHAPE = PER_CELL * CELLS[0], PER_CELL * CELLS[1]
WHOLE = slice(0, SHAPE[0]), slice(0, SHAPE[1])
RNG = np.random.default_rng(0)
MAPS, WEIGHTS = RNG.normal(size=(CHANNELS, *SHAPE)), 1 + RNG.uniform(size=(CHANNELS, *CELLS))
BY_CELL = MAPS.reshape(CHANNELS, CELLS[0], PER_CELL, CELLS[1], PER_CELL).transpose(1, 3, 0, 2, 4)


def points():
    return BY_CELL.reshape(*CELLS, CHANNELS, -1)


def stretch(axis):
    """Return the matrix that interpolates from cells to points along one axis."""
    at = np.clip((np.arange(SHAPE[axis]) - PER_CELL // 2) / PER_CELL, 0, CELLS[axis] - 1)
    return np.maximum(1 - np.abs(at[:, None] - np.arange(CELLS[axis])), 0)


@numba.njit(fastmath=True)
def filter_in_loops(plane, taps):
    """Filter a plane with loops that the compiler vectorises by itself."""
    ny, nx = plane.shape[0] - len(taps) + 1, plane.shape[1] - len(taps) + 1
    out, line = np.zeros((ny, nx)), np.empty(plane.shape[1])
    for y in range(ny):
        line[:] = 0.0
        for t in range(len(taps)):
            row = plane[y + t]
            for x in range(len(line)):
                line[x] += taps[t] * row[x]
        for t in range(len(taps)):
            row, target = line[t:], out[y]
            for x in range(nx):
                target[x] += taps[t] * row[x]
    return out


def on_maps():
    """Yield a name, the kernel, and the plain way."""
    taps, inner = correlate.bell(4.0, 3.0), (SHAPE[0] - 24, SHAPE[1] - 24)
    terms = correlate.separable([(taps, taps)])
    yield (
        "filtering",
        lambda: correlate.correlate(MAPS[0], terms, (12, 12), inner),
        lambda: filter_in_loops(MAPS[0], taps),
    )
    yield (
        "smoothing",
        lambda: correlate.blur(MAPS[0], taps, taps),
        lambda: filter_in_loops(MAPS[0], taps),
    )

    down, across, out = stretch(0), stretch(1).T, np.empty(SHAPE)
    yield (
        "weighted sums",
        lambda: interpolate.weighted_sum(WEIGHTS, MAPS, PER_CELL, WHOLE, False, out),
        lambda: np.einsum("cyx,cyx->yx", down @ WEIGHTS @ across, MAPS),
    )
    yield (
        "significances",
        lambda: interpolate.highest_ratio(MAPS, WEIGHTS, MAPS[:1], WHOLE, out, absolute=True),
        lambda: np.max(np.abs(MAPS) / (down @ WEIGHTS @ across * MAPS[:1]), axis=0),
    )

    yield (
        "sums over cells",
        lambda: cells.sum_cells(MAPS[0], bounds_of(WHOLE), PER_CELL),
        lambda: (
            MAPS[0].reshape(CELLS[0], PER_CELL, -1).sum(axis=1).reshape(*CELLS, -1)
            @ np.ones(PER_CELL)
        ),
    )
    every, packed = np.ones(CELLS, bool), np.empty((symmetric.pair(CHANNELS, 0), *CELLS))
    ones = np.ones(SHAPE)
    yield (
        "covariances",
        lambda: cells.cell_products(MAPS, ones, (0, CELLS[0], 0, CELLS[1]), every, packed),
        lambda: (lambda each: each @ each.swapaxes(2, 3))(points()),
    )
    matrices, factored = symmetric.unpack(np.moveaxis(packed, 0, -1)), symmetric.cholesky(packed)
    yield (
        "Cholesky factors",
        lambda: symmetric.cholesky(packed),
        lambda: np.linalg.cholesky(matrices),
    )
    whiteners = np.linalg.inv(np.linalg.cholesky(matrices))
    yield (
        "the free statistic",
        lambda: cells.free_statistic(MAPS, factored, (0, SHAPE[0], 0, SHAPE[1]), out),
        lambda: np.linalg.norm(whiteners @ points(), axis=2),
    )
    yield (
        "power near peaks",
        lambda: noise_sums.CellPower(MAPS[0], ones, None, ones, WEIGHTS[0], 2, in_turn).faded(
            WEIGHTS[0], (3.0, 3.8)
        ),
        lambda: ndimage.maximum_filter((MAPS[0] / ones) ** 2, 5),
    )


@numba.njit(fastmath=True)
def sum_windows(image, profiles, sums):
    """Sum many windows' rows with three profiles, as the fit of points does."""
    kept, side = np.ones(len(profiles)), len(profiles)
    for left in range(400):
        figures._sum_rows(profiles, 0, (0, side), kept, image, left, side, sums)


@numba.njit(fastmath=True)
def sum_windows_in_loops(image, profiles, sums):
    side = len(profiles)
    for left in range(400):
        sums[:] = 0.0
        for y in range(side):
            row, first, second, third = (
                image[y, left:],
                profiles[y, 0],
                profiles[y, 1],
                profiles[y, 2],
            )
            for x in range(side):
                sums[0, x] += first * row[x]
                sums[1, x] += second * row[x]
                sums[2, x] += third * row[x]


def on_sources():
    """Yield the same for the work on each source."""
    arguments = MAPS[0], RNG.normal(size=(29, 4)), np.empty((3, 48))
    yield (
        "the fit of points",
        lambda: sum_windows(*arguments),
        lambda: sum_windows_in_loops(*arguments),
    )

    filters, out = (
        design.adaptive_filters((GaussianBeam(2.0, 2.0),), USUAL_SCALES),
        np.zeros((2, *SHAPE)),
    )
    yx, reach = RNG.uniform(40, 160, (100, 2)), filters.footprint
    source = (
        filters.psf_tables[0],
        filters.terms[0],
        np.arange(1),
        yx,
        np.ones((len(yx), 1)),
        1,
        bounds_of(WHOLE),
    )

    def add_on_whole_pixels():  # which is less than the kernel does
        for y, x in yx.astype(int).tolist():
            out[:, y - reach : y + reach + 1, x - reach : x + reach + 1] += (
                2.0 * filters.point_responses[0]
            )

    yield (
        "adding sources to channels",
        lambda: channels.add_filtered(out, *source),
        add_on_whole_pixels,
    )

    cycles = np.reshape(np.meshgrid(np.arange(-12, 12), np.arange(12)), (2, -1))
    noise = np.multiply.outer(np.eye(3), np.ones(cycles.shape[1]))
    modes, data = (
        shape_model.Modes.of(40, cycles, noise + 0j, noise),
        RNG.normal(size=(2, 3, cycles.shape[1])),
    )
    parameters = np.array([[0, 0, 1, 0, 1, 5, 4, 3], [3, 2, 1, 0, 1, 2, 2, 2]], float)

    def with_a_jacobian():
        exponents = (parameters[:, :5] * [-1j, -1j, 1, 1, 1]) @ modes.levers
        by_flux = np.exp(exponents)[:, None, None] * noise
        whole = np.einsum("cp,cpwm->cwm", parameters[:, 5:], by_flux)
        jacobian = np.concatenate(
            [whole[:, None] * modes.levers[:, None], by_flux], axis=1
        ).reshape(16, 3, -1)
        rows, noisy = (
            jacobian.reshape(16, -1).view(float),
            np.einsum("wvm,avm->awm", noise, jacobian, order="C"),
        )
        return rows @ rows.T, noisy.reshape(16, -1).view(float) @ rows.T

    model = np.array([[0, 0, 2]]), parameters, np.arange(16).reshape(2, 8), modes.levers[None]
    outputs = np.empty((1, 2, 16, 16)), np.empty((1, 16))
    yield (
        "a shape's normal equations",
        lambda: shape_model.normal_equations(modes, data[None], *model, *outputs),
        with_a_jacobian,
    )


def on_pixels():
    """Yield the same for the paper's maps, and for HEALPix."""
    scale = design.paper_filters(GaussianBeam(4.0, 4.0), 3, (13, 13), 2).scales[0][0]
    planes, box = np.concatenate([MAPS[:3], np.ones((1, *SHAPE))]), (slice(0, 192), slice(0, 176))
    outputs = (
        np.empty((192, 176)),
        np.empty((192, 176)),
        np.empty((3, 192, 176)),
        np.empty((3, 192, 176)),
    )
    basis, window, tile = (
        make_basis(np.ones((1, 3)), np.empty((0, 3))),
        paper_window.make_window(scale),
        MAPS[:3, :204, :188],
    )

    def with_scipy():
        rows = [ndimage.correlate1d(tile, taps, axis=1) for taps in window.along_y]
        sums = np.array(
            [ndimage.correlate1d(rows[j], window.along_x[i], axis=2) for j, i in window.powers]
        )
        products = 169 * ndimage.uniform_filter(tile[:, None] * tile, 13, axes=(2, 3))
        return np.linalg.solve((products - np.einsum("tpyx,tqyx->pqyx", sums, sums)).T, np.ones(3))

    yield (
        "the paper's window",
        lambda: paper_window.slide(planes, 6, box, scale, basis, np.empty(0), outputs),
        with_scipy,
    )

    cube = ilc.HealpixCube(
        RNG.normal(size=(3, 12 * 64**2)), frame="icrs", order="ring", fwhm=3 * u.deg
    )
    grid = describe(cube).grid
    square = make_tiles(grid, halo=30, skirt=0)[4]
    pixels, places = (
        square.cut((cube.data, None, None)),
        square.wcs.pixel_to_world(*np.indices(square.image)[::-1]),
    )
    yield (
        "resampling HEALPix",
        lambda: square.flatten(pixels),
        lambda: grid.healpix.interpolate_bilinear_lonlat(places.ra, places.dec, cube.data.T),
    )


if __name__ == "__main__":
    print(machine())
    with threadpool_limits(1):
        for cases in (on_maps, on_sources, on_pixels):
            for name, tuned, plain in cases():
                report(name, time_ratio(plain, tuned, 40), 1.5, most=False)
