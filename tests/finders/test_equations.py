"""The maps are the paper's equations."""

import numpy as np
import pytest
from astropy.nddata import NDData, StdDevUncertainty
from helpers import FWHM, NULL, PAPER, SPECTRUM, make, noise, scene
from scipy.linalg import null_space

import astro_ilcdetect as ilc


def gaussian(window, xx=9.0, yy=9.0, xy=0.0):
    y, x = np.indices(window) - (np.array(window) // 2)[:, None, None]
    return np.exp(-0.5 * (yy * x**2 - 2 * xy * x * y + xx * y**2) / (xx * yy - xy**2))


def literal(kind, cube, x, y, psf, degree):
    """Solve one window on its valid pixels, by projection and dense algebra.

    Returns a, w, b and ‖k‖.
    """
    hy, hx = np.array(psf.shape) // 2
    patch = np.pad(cube, [(0, 0), (hy, hy), (hx, hx)], constant_values=np.nan)[
        :, y : y + 2 * hy + 1, x : x + 2 * hx + 1
    ]
    valid = np.isfinite(patch).all(axis=0)
    v, u = np.mgrid[-hy : hy + 1, -hx : hx + 1] / 10
    design = np.array(
        [psf] + [u**i * v**j for i in range(degree + 1) for j in range(degree + 1 - i)]
    )[:, valid].T
    data, inverse = patch[:, valid].T, np.linalg.pinv(design)
    residual = data - design @ inverse @ data
    free = null_space(NULL) if "mmilc" in kind else np.eye(len(cube))
    scatter = free.T @ residual.T @ residual @ free
    if kind.startswith("np"):
        weights = free @ np.linalg.eigh(scatter)[1][:, 0]
        weights *= np.sign(weights @ (inverse[0] @ data))
    else:
        weights = free @ np.linalg.solve(scatter, free.T @ SPECTRUM)
        weights /= weights @ SPECTRUM
    return inverse[0] @ data @ weights, weights, inverse[0] @ data, np.linalg.norm(inverse[0])


@pytest.mark.parametrize("kind", PAPER)
@pytest.mark.parametrize(
    ("degree", "window"), [(0, (19, 19)), (1, (13, 23)), (2, (19, 19)), (3, (21, 17))]
)
def test_every_map_is_the_literal_fit_on_the_valid_pixels(kind, degree, window):
    sigma = np.array([1.0, 1.5, 2.0, 3.0])
    cube = scene([40.3, 30.6], 50, shape=(4, 70, 300)) * sigma[:, None, None]
    cube[:, 20:26, 50:60] = np.nan
    data = NDData(
        cube, uncertainty=StdDevUncertainty(np.broadcast_to(sigma[:, None, None], cube.shape))
    )
    maps = make(kind, degree=degree, window=window, noise="white").filter(data)
    for x, y in [
        (40, 31),
        (37, 28),
        (150, 35),
        (149, 36),
        (280, 50),
        (48, 22),
        (55, 27),
        (3, 30),
        (200, 68),
        (296, 4),
    ]:
        a, weights, b, norm = literal(kind, cube, x, y, gaussian(window), degree)
        assert maps.error[y, x] == pytest.approx(np.linalg.norm(sigma * weights) * norm, rel=1e-6)
        assert maps.amplitude[y, x] == pytest.approx(a, abs=1e-5 * maps.error[y, x])
        np.testing.assert_allclose(maps.weights[:, y, x], weights, atol=1e-6)
        np.testing.assert_allclose(maps.band_amplitude[:, y, x], b, atol=1e-7)
    assert np.isnan(maps.amplitude[20:26, 50:60]).all()


def test_a_tilted_image_psf_is_used_as_given():
    cube, psf = (
        noise(1, (4, 60, 60)),
        gaussian((19, 15), 5.0, 9.0, 4.0) + 0.1 * gaussian((19, 15), 20.0, 20.0),
    )
    maps = make("milc", fwhm=None, psf=7 * psf, window=psf.shape).filter(cube)
    assert maps.amplitude[30, 25] == pytest.approx(
        literal("milc", cube, 25, 30, psf / psf.max(), 1)[0], abs=1e-7
    )


def test_a_bright_pixel_leaves_no_rounding_error_beyond_its_windows():
    cube = noise(2, (4, 200, 60))
    spiked = cube.copy()
    spiked[:, 11, 29] = 1e8
    before, after = (
        make("milc").filter(ilc.BandCube(data, keep_pixels=True)).amplitude
        for data in (cube, spiked)
    )
    np.testing.assert_allclose(after[21:], before[21:], atol=1e-5)


@pytest.mark.parametrize(
    ("window", "norm"), [(13, 0.2965), (19, 0.2266), (25, 0.2078), (31, 0.2002)]
)
def test_white_error_of_one_band(window, norm):
    cube = ilc.BandCube(noise(0, (1, 80, 80)), uncertainty=1.0)
    error = ilc.MILCFinder(5, FWHM, spectrum=[1], window=window, noise="white").filter(cube).error
    assert error[40, 40] == pytest.approx(norm, abs=6e-5)


def test_map_noise_is_the_scatter_of_the_amplitude_map():
    cube, finder = scene([80, 70], 3), make("milc", noise="map")
    maps = finder.filter(cube)
    assert maps.error[80, 80] == pytest.approx(np.std(maps.amplitude))
    assert finder(cube)["a_err"][0] == pytest.approx(np.std(maps.amplitude), rel=1e-3)


@pytest.mark.parametrize("kind", PAPER)
@pytest.mark.parametrize("degree", [0, 1, 2])
def test_against_the_yardstick_solver(shared, kind, degree):
    sky = shared.sky.paper(3, n=100, count=4)
    maps = make(kind, spectrum=sky["spectrum"], null=sky["mixing"], degree=degree).filter(
        sky["cube"]
    )
    design, null = (
        shared.oracle.design(shared.oracle.gaussian(19, 3.0), degree),
        sky["mixing"] if "mm" in kind else None,
    )
    for x, y in [
        *np.random.default_rng(0).integers(9, 91, (60, 2)),
        *np.rint(sky["xy"]).astype(int),
    ]:
        window = sky["cube"][:, y - 9 : y + 10, x - 9 : x + 10].reshape(7, -1).T
        if kind.startswith("np"):
            weights, a = shared.oracle.unknown(window, design, null)
        else:
            weights, a = shared.oracle.known(window, design, sky["spectrum"], null)
        assert abs(maps.amplitude[y, x] - a) < 1e-4 * np.linalg.norm(weights * sky["noise"]) * 0.2


@pytest.mark.filterwarnings("ignore::astro_ilcdetect.ILCDetectWarning")
@pytest.mark.parametrize(
    ("case", "kind", "least", "most", "others"),
    [
        ("falling", "milc", 19, 20, np.inf),
        ("falling", "np-milc", 18, 20, np.inf),
        ("falling", "mmilc", 17, 20, 1.5),
        ("falling", "np-mmilc", 14, 20, np.inf),
        ("background", "milc", 19, 20, np.inf),
        ("background", "np-milc", 17, 20, np.inf),
        ("background", "mmilc", 0, 2, np.inf),
        ("background", "np-mmilc", 0, 3, np.inf),
    ],
)
@pytest.mark.filterwarnings("ignore::photutils.utils.exceptions.NoDetectionsWarning")
@pytest.mark.thorough
def test_section_4(shared, case, kind, least, most, others):
    real = []
    for seed in range(6):
        sky = shared.sky.paper(seed, case)
        finder = make(
            kind,
            3.5 if kind == "np-mmilc" else 4,
            spectrum=sky["spectrum"],
            null=sky["mixing"],
            noise="white",
        )
        rows = shared.baseline.rows(finder(ilc.BandCube(sky["cube"], uncertainty=sky["noise"])))
        real += list(shared.baseline.label(rows, sky["xy"]))
    assert least <= sum(real) / 6 <= most
    assert (len(real) - sum(real)) / 6 <= others
