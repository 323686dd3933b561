"""Fixed samples of a cube, from which its spectra are chosen before the search."""

import itertools

import numpy as np

from ..data.arrays import read
from ..data.blanks import SENTINEL
from ..data.cube import BandCube


def band_noise(cube: BandCube, sigma: float) -> np.ndarray:
    """Estimate each band's noise roughly, from second differences in a few fixed map samples."""
    lag, count = max(round(sigma), 1), len(cube.data)
    size = 64 + 4 * lag if cube.data.ndim == 3 else 2048
    starts = [{max(n - size, 0) * sixth // 6 for sixth in (1, 3, 5)} for n in cube.data.shape[1:]]
    steps = []
    for corner in itertools.product(*starts):
        box = tuple(slice(at, at + size) for at in corner)
        data, mask = read(
            (cube.data[:, *box], False if cube.mask is None else cube.mask[..., *box])
        )
        data = np.where(
            (np.abs(data.astype(float)) < SENTINEL) & np.logical_not(mask),
            data.astype(float),
            np.nan,
        )
        steps.append(np.abs(np.diff(data[..., ::lag], 2)).reshape(count, -1))
    noise = np.array(
        [np.median(band[band > 0]) if np.any(band > 0) else 0.0 for band in np.hstack(steps)]
    )
    return np.where(noise > 0, noise, noise.max() or 1.0)
