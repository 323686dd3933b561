"""Many boxes of a map at once, each given as (top, left, bottom, right), with its ends excluded."""

import numpy as np

from ..pieces import Bounds
from .jit import kernel


@kernel
def mark_boxes(plane: np.ndarray, boxes: np.ndarray) -> None:
    """Set all that is in any box."""
    for top, left, bottom, right in boxes:
        plane[top:bottom, left:right] = True


@kernel
def any_zero(plane: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """Say which boxes hold a zero."""
    found = np.zeros(len(boxes), np.bool_)
    for index, (top, left, bottom, right) in enumerate(boxes):
        for row in plane[top:bottom]:
            for value in row[left:right]:
                found[index] |= value == 0
    return found


@kernel
def clip_boxes(boxes: np.ndarray, limits: Bounds) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of the boxes that meet some limits, and their parts within, counted from that corner."""
    indices, parts, count = np.empty(len(boxes), np.int64), np.empty_like(boxes), 0
    for index, (top, left, bottom, right) in enumerate(boxes):
        part = parts[count]
        part[0], part[2] = max(top, limits[0]) - limits[0], min(bottom, limits[1]) - limits[0]
        part[1], part[3] = max(left, limits[2]) - limits[2], min(right, limits[3]) - limits[2]
        if part[0] < part[2] and part[1] < part[3]:
            indices[count] = index
            count += 1
    return indices[:count], parts[:count]
