"""Cutting work into pieces, for the cache or for threads."""

from collections.abc import Callable, Iterable
from typing import Any

#: The rows and columns of part of an image.
Box = tuple[slice, slice]
#: Calls a function on every item, perhaps on several threads, and returns the results in order.
Spread = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]


def spans(length: int, size: int) -> list[slice]:
    """Cut ``range(length)`` into nearly equal pieces of at most ``size``."""
    count = max(-(-length // size), 1)
    return [slice(length * i // count, length * (i + 1) // count) for i in range(count)]


def widened(box: Box, by: int, limit: Box) -> Box:
    """Return a box with a border, within a limit."""
    y, x = (
        slice(max(p.start - by, most.start), min(p.stop + by, most.stop)) for p, most in zip(box, limit, strict=True)
    )
    return y, x


def shape_of(box: Box) -> tuple[int, int]:
    """Return a box's numbers of rows and columns."""
    return box[0].stop - box[0].start, box[1].stop - box[1].start
