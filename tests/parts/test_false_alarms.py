"""The false-alarm law, against the peaks of filtered white noise."""

import numpy as np
import pytest
from scipy import fft, ndimage

from astro_ilcdetect.detect.false_alarms import FalseAlarms, peak_density

SIDE = 2048
THRESHOLD = 3.2


def peaks_above_threshold(seed, sigmas):
    modes = fft.rfft2(np.random.default_rng(seed).standard_normal((SIDE, SIDE), np.float32))
    maps = [fft.irfft2(ndimage.fourier_gaussian(modes, sigma, SIDE)) for sigma in sigmas]
    best = np.max([one / one.std() for one in maps], axis=0)
    is_peak = best == ndimage.maximum_filter(best, 11, mode="wrap")
    return np.sum(is_peak & (best > THRESHOLD))


@pytest.mark.parametrize("sigmas", [[4.0], 4.0 * 1.6 ** np.arange(4)], ids=["one size", "four"])
def test_the_law_counts_the_peaks_over_position_and_size(sigmas):
    counted = np.mean([peaks_above_threshold(seed, sigmas) for seed in range(5)])
    densities = [peak_density(np.eye(2) / (2 * sigma**2)) for sigma in sigmas]
    expected = FalseAlarms(densities, np.ones((1, 1))).expected(THRESHOLD, SIDE**2)
    assert counted == pytest.approx(expected, rel=0.1)  # Poisson scatter is 3.5 %
