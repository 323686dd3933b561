"""Pixels that are not data."""

import numpy as np
from scipy import ndimage

#: Values this large in magnitude mark missing data, as HEALPix's UNSEEN (-1.6375e30) does.
SENTINEL = 1e29

_LEAST_PADDING = 50  # zeros in all: more than a map of counts has by chance
_PATCH = 5  # pixels along the side of the smallest patch of padding
_NOISY_TURNS = 0.045  # share of pixels that are extrema of a row; noise on a 30-pixel beam has more
_LEAST_NEIGHBOURS = 6  # of eight; a blank pixel with fewer belongs to an edge or a larger gap


def zero_padding(band: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Find the patches of zeros with which map makers pad a noisy map."""
    zeros = band == 0
    if np.count_nonzero(zeros) <= _LEAST_PADDING or not _is_noisy(band, valid):
        return np.zeros_like(zeros)
    patches = ndimage.maximum_filter(ndimage.minimum_filter(zeros, _PATCH), _PATCH)
    if np.array_equal(band[valid], np.rint(band[valid])):
        return patches  # among whole numbers, a zero beside a patch may be data
    return ndimage.binary_propagation(patches, mask=zeros)


def _is_noisy(band: np.ndarray, valid: np.ndarray) -> bool:
    """Tell a real map from a noise-free model by how often the slope of its rows changes sign."""
    step = len(band) // 256 + 1
    rows = np.where(valid[::step] & (band[::step] != 0), band[::step], np.nan)
    slope = np.sign(np.diff(rows, axis=1))
    turns = slope[:, 1:] * slope[:, :-1]
    return bool(np.sum(turns < 0) > _NOISY_TURNS * np.isfinite(turns).sum())


def fill_holes(plane: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fill isolated blank pixels with the mean of their neighbours, and other blanks with zero.

    Returns the filled map, and which of its pixels are valid or were given a mean.
    """
    filled = np.where(valid, plane, 0.0).astype(float)
    if valid.all():
        return filled, valid
    box = np.ones((3, 3))
    neighbours = ndimage.correlate(valid.astype(float), box, mode="constant")
    holes = ~valid & (neighbours >= _LEAST_NEIGHBOURS)
    filled[holes] = ndimage.correlate(filled, box, mode="constant")[holes] / neighbours[holes]
    return filled, valid | holes
