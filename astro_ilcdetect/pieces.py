"""Cutting work into pieces, for the cache or for threads."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

#: The rows and columns of part of an image.
Box = tuple[slice, slice]
#: The same as top, bottom, left and right, as kernels take it.
Bounds = tuple[int, int, int, int]
#: Calls a function on every item, perhaps on several threads, and returns the results in order.
Spread = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]


def in_turn(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """Do as a `Spread` does, on this thread alone."""
    return [function(item) for item in items]


def spans(length: int, size: int) -> list[slice]:
    """Cut ``range(length)`` into nearly equal pieces of at most ``size``."""
    count = max(-(-length // size), 1)
    return [slice(length * i // count, length * (i + 1) // count) for i in range(count)]


def shares(length: int, least: int, most: int) -> list[slice]:
    """Cut ``range(length)`` into `spans` for threads.

    Their number is even, unless that would make them shorter than ``least``.
    """
    pairs = max(-(-length // (2 * most)), 1)
    return spans(length, max(-(-length // (2 * pairs)), least)) if length else []


def widened(box: Box, by: int, limit: Box) -> Box:
    """Return a box with a border, within a limit."""
    y, x = (
        slice(max(p.start - by, most.start), min(p.stop + by, most.stop))
        for p, most in zip(box, limit, strict=True)
    )
    return y, x


def shifted(box: Box, by: tuple[int, int]) -> Box:
    """Return a box moved by some rows and columns."""
    return slice(box[0].start + by[0], box[0].stop + by[0]), slice(
        box[1].start + by[1], box[1].stop + by[1]
    )


def cut(image: np.ndarray, box: tuple[slice, ...]) -> np.ndarray:
    """Return a box of an image, with zeros wherever it is beyond the edges."""
    beyond = [
        (max(-part.start, 0), max(part.stop - length, 0))
        for part, length in zip(box, image.shape, strict=True)
    ]
    inside = image[*(slice(max(part.start, 0), part.stop) for part in box)]
    return np.pad(inside, beyond) if np.any(beyond) else inside


def shape_of(box: Box) -> tuple[int, int]:
    """Return a box's numbers of rows and columns."""
    return box[0].stop - box[0].start, box[1].stop - box[1].start


def bounds_of(box: Box) -> Bounds:
    """Return a box's top, bottom, left and right."""
    return box[0].start, box[0].stop, box[1].start, box[1].stop


def cover(wanted: np.ndarray, box: Box, waste: float) -> list[Box]:
    """Cover the wanted points in a box with boxes that each hold at most ``waste`` others."""
    # Count the wanted points in each row and in each column.
    counts = [np.add.reduce(wanted[box].view(np.uint8), axis, np.uint32) for axis in (1, 0)]
    rows, columns = (np.flatnonzero(count) for count in counts)
    if not len(rows):
        return []
    tight = slice(int(rows[0]), int(rows[-1]) + 1), slice(int(columns[0]), int(columns[-1]) + 1)
    box, (ny, nx) = shifted(tight, (box[0].start, box[1].start)), shape_of(tight)
    if ny * nx - counts[0].sum() <= waste:
        return [box]
    # A straight edge is peeled off where the coverage changes most. Anything else is halved.
    shares = counts[0][tight[0]] / nx, counts[1][tight[1]] / ny
    steps = [np.abs(np.diff(share, prepend=share[0])) for share in shares]
    axis = int(steps[1].max() > steps[0].max())
    at = int(steps[axis].argmax())
    if steps[axis][at] < 0.5:
        axis, at = int(nx > ny), max(ny, nx) // 2
    cut = box[axis].start + at
    halves = slice(box[axis].start, cut), slice(cut, box[axis].stop)
    return [
        one
        for half in halves
        for one in cover(wanted, (box[0], half) if axis else (half, box[1]), waste)
    ]


def without_repeats(
    masks: np.ndarray, stride: int, reach: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Shrink (..., y, x) masks by dropping repeated rows and columns of points.

    A row or column is dropped if the masks within reach of it are the same as for the previous one.
    The points are ``stride`` apart, starting ``reach`` inside the edge. Returns the masks, and the
    new row and column of points that stand for each of the old ones.
    """
    kept = []
    for axis in (-2, -1):
        lines = np.moveaxis(masks, axis, 0)
        differs = np.any(lines[1:] != lines[:-1], axis=tuple(range(1, masks.ndim)))
        changes = np.r_[0, np.cumsum(differs)]
        centres = np.arange(reach + stride, len(lines) - reach, stride)
        repeats = changes[centres + reach] == changes[centres - stride - reach]
        masks = np.delete(masks, (centres[repeats, None] - np.arange(stride)).ravel(), axis)
        kept.append(np.r_[0, np.cumsum(~repeats)])
    return np.ascontiguousarray(masks), kept[0], kept[1]
