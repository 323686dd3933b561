"""Choosing the precision of a block's channels. Its planes, covariances and fits are always in double."""

import numpy as np

# Points of the lattice. Beyond the first the channels outgrow the cache, so data in single precision keep it. Data in
# double give that up only beyond the second, where it saves a good part of a second.
_LARGE, _VERY_LARGE = 60_000, 600_000
_HIGHEST_LEVEL = (
    1e3  # times the noise: single precision then moves a significance by under 1e-4 of itself
)
_HIGHEST_PEAK = 1e4  # times the noise: it then leaves under a hundredth of that where a source has been taken off
_NOISE_RANGE = (
    1e-25,
    1e25,
)  # which leaves room, in single precision, for the brightest source and the finest weight
_SAMPLED_ROWS = 8


def channel_precision(bands: np.ndarray, valid: np.ndarray, points: int) -> type:
    """Return single precision for a lattice of many points, if the noise is far above its rounding; or else double."""
    is_single = bands.dtype == np.float32
    if points <= (_LARGE if is_single else _VERY_LARGE):
        return float
    rows = slice(None, None, len(valid) // _SAMPLED_ROWS + 1)
    is_whole = valid[rows, :-2] & valid[rows, 1:-1] & valid[rows, 2:]
    if not is_whole.any():
        return float

    before, pixels, after = (
        bands[:, rows, start : start + is_whole.shape[1]][:, is_whole] for start in range(3)
    )
    level, noise = np.median(np.abs([pixels, pixels - (before + after) / 2]), axis=2)
    will_do = level < _HIGHEST_LEVEL * noise
    if not is_single:  # those that are have been rounded so already
        highest, lowest = (
            extreme(bands, (1, 2), initial=0, where=valid.all() or valid)
            for extreme in (np.max, np.min)
        )
        will_do &= np.maximum(highest, -lowest) < _HIGHEST_PEAK * noise
        will_do &= (noise > _NOISE_RANGE[0]) & (noise < _NOISE_RANGE[1])
    return np.float32 if will_do.all() else float
