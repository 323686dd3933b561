"""The whitening filter, for noise of a known spectrum."""

import numpy as np
import pytest

from astro_ilcdetect.noise.grids import Grid
from astro_ilcdetect.noise.power import measure_whitening

GRID = Grid.of_image((384, 384))
K = np.hypot(GRID.ky[:, None], GRID.kx)
MIXING = np.array([1.0, 0.6])  # of the background that the bands share
LEVELS = np.array([1.0, 2.0])  # of each band's own white noise


def background_power(k):
    return 30 / (1 + (k / 0.08) ** 2) ** 1.5


def sky():
    rng = np.random.default_rng(0)
    modes = np.fft.rfft2(rng.normal(size=GRID.shape)) * np.sqrt(background_power(K))
    own = LEVELS[:, None, None] * rng.normal(size=(2, *GRID.shape))
    return (np.multiply.outer(MIXING, np.fft.irfft2(modes)) + own).astype(np.float32)


def whitening_of(maps):
    return measure_whitening(maps, np.ones(GRID.shape), GRID, 48, np.full(2, 0.15), 1e-12)


@pytest.mark.parametrize("has_bright_source", [False, True])
def test_the_filter_is_the_inverse_root_of_the_true_spectrum(has_bright_source):
    maps = sky()
    maps[:, 100:104, 200:204] += 1000 * has_bright_source
    ky, kx = np.array([-0.3, -0.1, 0.07, 0.2]), np.array([0.03, 0.12, 0.35])
    shared = np.multiply.outer(
        background_power(np.hypot(ky[:, None], kx)), np.outer(MIXING, MIXING)
    )
    filters = whitening_of(maps).matrices(ky, kx)
    whitened = filters @ (shared + np.diag(LEVELS**2)) @ filters
    np.testing.assert_allclose(np.linalg.eigvalsh(whitened), 1, atol=0.25)
    np.testing.assert_allclose(whitened.mean(axis=(0, 1)), np.eye(2), atol=0.1)


def test_whitened_bands_are_independent_with_unit_power_on_every_scale():
    maps = sky()
    modes = whitening_of(maps).apply(GRID.to_modes(maps), GRID.ky, GRID.kx) * GRID.shape[0]
    for low, high in (0.05, 0.1), (0.1, 0.2), (0.2, 0.45):
        ring = modes[:, (low < K) & (high > K)]
        power = (ring @ ring.conj().T).real / ring.shape[1]
        np.testing.assert_allclose(power, np.eye(2), atol=0.1)
