"""Fixed samples of a cube, from which its filters and spectra are chosen before the search."""

import itertools
from collections.abc import Iterator

import numpy as np

from .._kernels.channels import SENTINEL
from ..data.arrays import read
from ..data.cube import BandCube, cut_out, describe
from ..data.description import HealpixGrid
from ..tiling.sphere import sample_tiles

_BOXES, _ACROSS = 3, 3  # boxes read along each axis, and stamps along each box


def band_noise(cube: BandCube, sigma: float) -> np.ndarray:
    """Estimate each band's noise, roughly, from second differences in a few fixed samples of the map."""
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


def sample_stamps(cube: BandCube, side: int) -> np.ndarray:
    """Return (stamp, band, y, x) squares with no missing pixel, from boxes spread over a flat or a HEALPix map."""
    grid, stamps = describe(cube).grid, []
    for pixels in (
        _on_sphere(cube, grid, side) if isinstance(grid, HealpixGrid) else _on_flat_map(cube, side)
    ):
        box = min(pixels.shape[1:])
        # Stamps overlap by up to half, where the box is too small for so many.
        count = _ACROSS if box < min(cube.data.shape[1:]) else max(2 * box // side - 1, 0)
        offsets = np.linspace(0, box - side, count).astype(int)
        squares = (pixels[:, j : j + side, i : i + side] for j in offsets for i in offsets)
        is_sound = np.isfinite(pixels).all() and pixels.all()
        stamps += [
            one
            for one in squares
            if is_sound or (np.isfinite(one).all() and np.mean(one != 0) > 0.5)
        ]
    return np.reshape(stamps, (-1, len(cube.data), side, side))


def _on_flat_map(cube: BandCube, side: int) -> Iterator[np.ndarray]:
    shape = cube.data.shape[1:]
    box = min(_ACROSS * side, *shape)
    counts = [
        min(2 * length // box - 1, _BOXES) for length in shape
    ]  # these too may overlap by half
    starts = [
        np.linspace(0, length - box, n + 2)[1:-1].astype(int)
        for length, n in zip(shape, counts, strict=True)
    ]
    for y, x in itertools.product(*starts):
        yield cut_out(cube, np.array([x, y]), box)


def _on_sphere(cube: BandCube, grid: HealpixGrid, side: int) -> Iterator[np.ndarray]:
    for tile in sample_tiles(grid, side):
        yield tile.flatten(read(tile.cut((cube.data, cube.mask, None))))[0]
