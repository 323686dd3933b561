"""Applying a set of filters to a tile, on whichever of its pixels are valid."""

from functools import cached_property

import numpy as np

from .._kernels.boxes import clip_boxes
from .._kernels.correlate import correlate, correlate_into
from ..pieces import Box, bounds_of, cover, shape_of, shifted, without_repeats
from .design import FilterSet
from .lattice import Lattice
from .partial_windows import Rim, find_rims, moments_of

#: A point is left out where missing pixels raise its noise by more than this.
MOST_NOISE_GAIN = 4.0
_WASTE = 4000  # pixels: the slower path on so many costs about what another box does


class LatticeTile:
    """One box of a lattice, ready to be filtered as often as the data change.

    Attributes
    ----------
    gain : numpy.ndarray
        How much missing pixels raise white noise at each point, up to `MOST_NOISE_GAIN`.
    usable : numpy.ndarray
        Where it is less than that.
    any_usable : bool
        Whether it is anywhere.
    rims : list
        The boxes that take the slower path.
    """

    def __init__(self, filters: FilterSet, lattice: Lattice, box: Box, valid: np.ndarray) -> None:
        self.filters, self.lattice, self.box, self.shape = filters, lattice, box, shape_of(box)
        self.rims: list[Rim] = []
        (y, x), reach = lattice.pixel(box), filters.reach
        ny, nx = (lattice.stride * (length - 1) + 1 for length in self.shape)
        seen = valid[y - reach : y + ny + reach, x - reach : x + nx + reach] > 0
        gain = np.ones((1, 1), np.float32) if seen.all() else self._prepare(seen)
        usable = gain < MOST_NOISE_GAIN
        self.gain, self.usable = (
            np.broadcast_to(gain, self.shape),
            np.broadcast_to(usable, self.shape),
        )
        self._all_usable, self.any_usable = usable.all(), usable.any()

    def _corner(self, box: Box) -> tuple[int, int]:
        (y, x), stride = self.lattice.pixel(self.box), self.lattice.stride
        return y + box[0].start * stride, x + box[1].start * stride

    def _prepare(self, valid: np.ndarray) -> np.ndarray:
        """Find the rims, given the valid pixels within reach, and return the kernels' mean gain.

        Along a straight edge, each row or column of points has the same windows as the last. So all is solved on a
        mask without those repeats.
        """
        stride = self.lattice.stride
        valid, rows, columns = without_repeats(valid, stride, self.filters.reach)
        kept = (rows[-1] + 1) * (columns[-1] + 1) / np.prod(self.shape)
        rims, gain = find_rims(self.filters, stride, valid, kept * _WASTE / stride**2)
        for rim in rims:
            top, bottom = np.searchsorted(rows, [rim.box[0].start, rim.box[0].stop]).tolist()
            left, right = np.searchsorted(columns, [rim.box[1].start, rim.box[1].stop]).tolist()
            shares = rim.shares.take(columns[left:right] - rim.box[1].start, axis=2)
            shares = shares.take(rows[top:bottom] - rim.box[0].start, axis=1)
            self.rims.append(
                rim._replace(box=(slice(top, bottom), slice(left, right)), shares=shares)
            )
        return (
            np.minimum(gain, MOST_NOISE_GAIN)
            .astype(np.float32)
            .take(columns, axis=1)
            .take(rows, axis=0)
        )

    def filter(self, planes: np.ndarray, out: np.ndarray, origin: tuple[int, int] = (0, 0)) -> None:
        """Write the channels into ``out``, which is zero so far, from ``origin`` on. The last plane is the mask."""
        if self.any_usable:
            self._filter_whole(
                planes, (slice(0, self.shape[0]), slice(0, self.shape[1])), out, origin
            )
            for rim in self.rims:
                self._filter_rim(planes, rim, out, origin)
            self._blank(out, origin)

    def refilter(
        self, planes: np.ndarray, out: np.ndarray, anew: np.ndarray, changed: np.ndarray
    ) -> None:
        """Update the lattice's channels: all in the boxes ``anew``, and the rims that meet the boxes ``changed``.

        Both are as `clipped` gives them.
        """
        origin = self.box[0].start, self.box[1].start
        for top, left, bottom, right in anew.tolist():
            self._filter_whole(planes, (slice(top, bottom), slice(left, right)), out, origin)
        for rim in self.rims:
            if (part := _within(rim, changed)) is not None:
                self._filter_rim(planes, part, out, origin)
        self._blank(out, origin)

    def clipped(self, boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Say which (top, left, bottom, right) boxes on the lattice meet the tile, and return those parts of it."""
        return clip_boxes(boxes, bounds_of(self.box))

    def _filter_whole(
        self, planes: np.ndarray, box: Box, out: np.ndarray, origin: tuple[int, int]
    ) -> None:
        """Filter a box as if no window lacked a pixel."""
        filters, corner, target = self.filters, self._corner(box), shifted(box, origin)
        for plane, psf in enumerate(filters.psf_of):
            channels = out[plane * filters.n_scales : (plane + 1) * filters.n_scales]
            correlate_into(
                planes[plane], filters.terms[psf], corner, self.lattice.stride, channels, target
            )

    def _filter_rim(
        self, planes: np.ndarray, rim: Rim, out: np.ndarray, origin: tuple[int, int]
    ) -> None:
        filters, corner, target = self.filters, self._corner(rim.box), shifted(rim.box, origin)
        terms = moments_of(filters.scales[rim.psf][rim.scale]).of_data
        for plane in np.flatnonzero(filters.psf_of == rim.psf):
            sums = correlate(
                planes[plane], terms, corner, shape_of(rim.box), self.lattice.stride, out.dtype
            )
            out[plane * filters.n_scales + rim.scale, *target] = np.einsum(
                "kyx,kyx->yx", rim.shares, sums
            )

    def _blank(self, out: np.ndarray, origin: tuple[int, int]) -> None:
        """Zero the points that are not usable."""
        if not self._all_usable:
            for box in self._unusable:
                out[:, *shifted(box, origin)] *= self.usable[box]

    @cached_property
    def _unusable(self) -> list[Box]:
        return cover(~self.usable, (slice(0, self.shape[0]), slice(0, self.shape[1])), _WASTE)


def _within(rim: Rim, boxes: np.ndarray) -> Rim | None:
    """Return the least part of a rim that holds all that it has of some (top, left, bottom, right) boxes."""
    _, parts = clip_boxes(boxes, bounds_of(rim.box))
    if not len(parts):
        return None
    tops, lefts, bottoms, rights = parts.T.tolist()
    part = slice(min(tops), max(bottoms)), slice(min(lefts), max(rights))
    return rim._replace(
        box=shifted(part, (rim.box[0].start, rim.box[1].start)), shares=rim.shares[:, *part]
    )


def areas_of(boxes: np.ndarray) -> np.ndarray:
    """Return the areas of (top, left, bottom, right) boxes."""
    return (boxes[:, 2] - boxes[:, 0]) * (boxes[:, 3] - boxes[:, 1])
