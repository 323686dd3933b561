"""Fixed samples of a cube, from which its filters and spectra are chosen before the search."""

import itertools

import numpy as np

from ..compiled.channels import SENTINEL
from ..data.arrays import read
from ..data.cube import BandCube, cut_out

_BOXES, _ACROSS = 3, 3  # boxes read along each axis, and stamps along each box


def band_noise(cube: BandCube, sigma: float) -> np.ndarray:
    """Estimate each band's noise, roughly, from second differences in a few fixed samples of the map."""
    lag, count = max(round(sigma), 1), len(cube.data)
    size = 64 + 4 * lag if cube.data.ndim == 3 else 2048
    starts = [{max(n - size, 0) * sixth // 6 for sixth in (1, 3, 5)} for n in cube.data.shape[1:]]
    steps = []
    for corner in itertools.product(*starts):
        box = tuple(slice(at, at + size) for at in corner)
        data, mask = read((cube.data[:, *box], False if cube.mask is None else cube.mask[..., *box]))
        data = np.where((np.abs(data.astype(float)) < SENTINEL) & np.logical_not(mask), data.astype(float), np.nan)
        steps.append(np.abs(np.diff(data[..., ::lag], 2)).reshape(count, -1))
    noise = np.array([np.median(band[band > 0]) if np.any(band > 0) else 0.0 for band in np.hstack(steps)])
    return np.where(noise > 0, noise, noise.max() or 1.0)


def sample_stamps(cube: BandCube, side: int) -> np.ndarray:
    """Return (stamp, band, y, x) squares with no missing pixel, from boxes spread over a flat map."""
    shape, stamps = cube.data.shape[1:], []
    box = min(_ACROSS * side, *shape)
    # Boxes and stamps overlap by up to half, where the map is too small for so many.
    n_boxes = [min(2 * length // box - 1, _BOXES) for length in shape]
    starts = [np.linspace(0, length - box, n + 2)[1:-1].astype(int) for length, n in zip(shape, n_boxes, strict=True)]
    n_stamps = _ACROSS if box < min(shape) else max(2 * box // side - 1, 0)
    offsets = np.linspace(0, box - side, n_stamps).astype(int)
    for y, x in itertools.product(*starts):
        pixels = cut_out(cube, np.array([x, y]), box)
        squares = (pixels[:, j : j + side, i : i + side] for j in offsets for i in offsets)
        stamps += [
            square for square in squares if np.isfinite(square).all() and np.count_nonzero(square) > square.size / 2
        ]
    return np.reshape(stamps, (-1, len(cube.data), side, side))
