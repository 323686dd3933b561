"""Pixels that are not data."""

import numpy as np
from scipy import ndimage

#: Values this large in magnitude mark missing data, as HEALPix's UNSEEN (-1.6375e30) does.
SENTINEL = 1e29

_LEAST_NEIGHBOURS = 6  # of eight; a blank pixel with fewer belongs to an edge or a larger gap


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
