"""The second filter.

It must gain depth under stripes, keep amplitudes and errors true, and leave white noise alone.
"""

import numpy as np
import pytest
from helpers import grid_positions, matched, noise, spots, xy
from scipy import fft

import astro_ilcdetect as ilc

SIZE, SIGMA = 720, 1.5
KY, KX = 2 * np.pi * fft.fftfreq(SIZE)[:, None], 2 * np.pi * fft.rfftfreq(SIZE)
FINDER = ilc.AdaptiveILCFinder(4, 2.3548 * SIGMA)


def striped(seed, degrees):
    """Return white noise with stripes at an angle, and the least possible error of a peak."""
    along = KX * np.cos(np.radians(degrees)) + KY * np.sin(np.radians(degrees))
    power = 1 + 30 * np.exp(-0.5 * (along / 0.04) ** 2)
    source = 2 * np.pi * SIGMA**2 * np.exp(-(KX**2 + KY**2) * SIGMA**2 / 2)
    image = fft.irfft2(fft.rfft2(noise(seed, (SIZE, SIZE))) * np.sqrt(power))
    return image, fft.irfft2(source**2 / power)[0, 0] ** -0.5


@pytest.mark.parametrize("degrees", [0, 35])
def test_stripes_of_any_direction_cost_little(degrees):
    (image, least), places = striped(degrees, degrees), grid_positions(0, SIZE, 40)
    image += 12 * least * spots(image.shape, places, SIGMA)
    rows = matched(FINDER(image), places, 1.5)
    pulls = (rows["a"] - 12 * least) / rows["a_err"]
    assert np.median(least / rows["a_err"]) > 0.9  # the round kernels alone reach 0.67
    assert np.mean(pulls) == pytest.approx(0, abs=0.25)
    assert np.std(pulls) == pytest.approx(1, abs=0.12)
    # A position that is given, and the maps, gain as much.
    np.testing.assert_allclose(
        FINDER.measure(image, rows)["significance"], rows["significance"], atol=0.1
    )
    points = rows[rows["size_major"] == 0]
    x, y = np.rint(xy(points)).astype(int).T
    np.testing.assert_allclose(FINDER.filter(image).error[y, x], points["a_err"], rtol=0.04)


def test_false_rows_under_stripes_are_as_many_as_expected():
    tables = [FINDER.catalog(striped(seed, 20)[0]) for seed in range(4)]
    assert 0.6 < sum(map(len, tables)) / sum(table.meta["expected_false"] for table in tables) < 1.4
    assert np.std(FINDER.filter(striped(0, 20)[0]).significance) == pytest.approx(1, abs=0.03)
