"""Cutting a flat image into blocks with halos."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.wcs import WCS

from ..data.arrays import active_client
from ..data.description import FlatGrid
from ..estimation.maps import Maps
from ..physics.geometry import central_jacobian, sample_jacobians
from ..pieces import Box, spans, widened

#: Working memory for one block, in bytes, when the data are on disk and when they are in memory.
LAZY_BUDGET, EAGER_BUDGET = 700e6, 8e9
#: A block has one PSF, so it is split until its pixels' shape on the sky is even to this fraction.
_DISTORTION = 0.02

Arrays = tuple[Any, Any, Any]  # data, mask, standard deviation


@dataclass(frozen=True)
class SkyBlock:
    """A piece of a flat image: the ``core`` that it answers for, within the ``box`` that it reads."""

    box: Box
    core: Box
    image: tuple[int, int]
    wcs: WCS | None  #: of the image
    jacobian: np.ndarray | None

    def owns(self, xy: np.ndarray) -> np.ndarray:
        """Say which positions in the image are this block's. Those off the image go to the nearest block."""
        x, y = np.clip(np.floor(xy + 0.5), 0, np.subtract(self.image[::-1], 1)).T
        return (self.core[0].start <= y) & (y < self.core[0].stop) & (self.core[1].start <= x) & (x < self.core[1].stop)

    @property
    def inner(self) -> Box:
        """The core, counted from the corner of the box."""
        y, x = (slice(c.start - b.start, c.stop - b.start) for c, b in zip(self.core, self.box, strict=True))
        return y, x

    def locate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices of the positions that it owns, and their pixels."""
        index = np.flatnonzero(np.all((positions >= -0.5) & (positions < np.subtract(self.image[::-1], 0.5)), axis=1))
        index = index[self.owns(positions[index])]
        return index, positions[index]

    def place(self, maps: Maps) -> tuple[tuple[Any, ...], Maps]:
        """Return where the maps of its core go among the cube's pixels, and their values there."""
        return self.core, maps

    def cut(self, arrays: Arrays) -> Arrays:
        """Select, without reading, what the block needs of a cube's arrays."""
        data, mask, sigma = (a if a is None or a.shape[-2:] != self.image else a[..., *self.box] for a in arrays)
        return data, mask, sigma

    def flatten(self, arrays: Arrays) -> Arrays:
        """Turn what was selected and read into images."""
        return arrays


def memory_budget(lazy: bool) -> float:
    """Return the bytes that one block may use."""
    return LAZY_BUDGET if lazy or active_client() else EAGER_BUDGET


def make_blocks(grid: FlatGrid, halo: int, pixels: float, beams_on_sky: bool) -> list[SkyBlock]:
    """Cut an image into blocks of at most so many pixels. They depend on neither its chunks nor the workers."""
    image, side = grid.shape, max(int(np.sqrt(pixels)) - 2 * halo, halo)

    def shifted(part: slice, by: int) -> slice:
        return slice(part.start + by, part.stop + by)

    blocks = []
    for zone in _zones(grid.wcs, grid.box, halo // 2) if grid.wcs is not None and beams_on_sky else [grid.box]:
        jacobian = central_jacobian(grid.wcs, zone)
        if jacobian is None and beams_on_sky:
            continue  # the corner of an all-sky projection
        # Zones are fixed by the WCS, so their results need not match those of one whole block.
        surroundings = widened(zone, halo // 3, grid.box)
        whole = np.prod([part.stop - part.start for part in surroundings]) <= pixels
        ys, xs = ([p] if whole else [shifted(s, p.start) for s in spans(p.stop - p.start, side)] for p in zone)
        for core in ((y, x) for y in ys for x in xs):
            blocks.append(SkyBlock(widened(core, halo, surroundings), core, image, grid.wcs, jacobian))
    return blocks


def _zones(wcs: WCS, box: Box, least: int) -> list[Box]:
    """Split a box where the projection changes a beam's shape in pixels."""
    found, centre = sample_jacobians(wcs, box), central_jacobian(wcs, box)
    if centre is None:
        return [box]
    # The change of the metric ignores rotation, which matters only as a field nears a pole.
    stretch = np.nan_to_num(found @ np.linalg.inv(centre))
    metric = np.where(stretch.any(axis=(2, 3), keepdims=True), stretch.swapaxes(2, 3) @ stretch, np.eye(2))
    if np.abs(metric - np.eye(2)).max() / 2 <= _DISTORTION:
        return [box]
    change = [np.ptp(metric, axis=axis).max() * (box[axis].stop - box[axis].start >= least) for axis in (0, 1)]
    if max(change) < _DISTORTION:
        return [box]
    axis = int(np.argmax(change))
    middle = (box[axis].start + box[axis].stop) // 2
    halves = slice(box[axis].start, middle), slice(middle, box[axis].stop)
    return [zone for half in halves for zone in _zones(wcs, (box[0], half) if axis else (half, box[1]), least)]
