"""Cutting a flat image into blocks with halos."""

import copy
import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.wcs import WCS

from ..data.description import FlatGrid
from ..detect.maps import Maps
from ..physics.beams import Beam, is_sampled
from ..physics.geometry import central_jacobian, jacobians, sample_jacobians
from ..pieces import Box, shape_of, spans, widened

#: A block's filters are for one PSF, so it is split until its pixels' shape on the sky is even to
#: this fraction. Where every number follows the local beam, a mismatch costs only depth: 0.5 % at
#: the second figure.
DISTORTION = 0.02
DISTORTION_IF_FOLLOWED = 0.1
#: Above this distortion a peak is wrong by about one per cent, so a block is split even if it is
#: then too small for measuring its noise.
_GROSS_DISTORTION = 0.15

Arrays = tuple[Any, Any, Any]  # data, mask, standard deviation


@dataclass(frozen=True)
class SkyBlock:
    """A piece of a flat image, which reads a ``box`` and gives results for the ``core`` in it."""

    box: Box
    core: Box
    image: tuple[int, int]
    wcs: WCS | None  #: of the image
    jacobian: np.ndarray | None
    #: With a period, the box may cross the seam.
    period: int | None = dataclasses.field(default=None, kw_only=True)

    def owns(self, xy: np.ndarray) -> np.ndarray:
        """Say which positions in the image belong to this block.

        A position off the image belongs to the nearest block.
        """
        x, y = np.floor(xy + 0.5).T
        x = x if self.period else np.clip(x, 0, self.image[1] - 1)
        y = np.clip(y, 0, self.image[0] - 1)
        return (
            (self.core[0].start <= y)
            & (y < self.core[0].stop)
            & (self.core[1].start <= x)
            & (x < self.core[1].stop)
        )

    @property
    def inner(self) -> Box:
        """The core, counted from the corner of the box."""
        y, x = (
            slice(c.start - b.start, c.stop - b.start)
            for c, b in zip(self.core, self.box, strict=True)
        )
        return y, x

    def local_jacobians(self, xy: np.ndarray) -> np.ndarray:
        """Return the matrices from pixel offsets to degrees east and north, at some positions."""
        found = jacobians(self.wcs, xy)
        return np.where(
            np.isfinite(found).all(axis=(1, 2), keepdims=True), found, np.asarray(self.jacobian)
        )

    def pixels_of(self, positions: np.ndarray) -> np.ndarray:
        """Return the pixels of any positions; on a map that goes round the sky, on each turn."""
        turns = (0, -self.period, self.period) if self.period else (0,)
        return np.concatenate([positions + np.array([turn, 0]) for turn in turns])

    def locate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices of the positions that it owns, and their pixels."""
        index = np.flatnonzero(
            np.all((positions >= -0.5) & (positions < np.subtract(self.image[::-1], 0.5)), axis=1)
        )
        index = index[self.owns(positions[index])]
        return index, positions[index]

    def place(self, maps: Maps) -> tuple[tuple[Any, ...], Maps]:
        """Return where the maps of its core go among the cube's pixels, and their values there."""
        return self.core, maps

    def cut(self, arrays: Arrays) -> Arrays:
        """Select, without reading, what the block needs of a cube's arrays."""
        data, mask, sigma = (
            a if a is None or a.shape[-2:] != self.image else self._cut(a) for a in arrays
        )
        return data, mask, sigma

    def _cut(self, array: np.ndarray) -> np.ndarray:
        rows, columns = self.box
        if not self.period or 0 <= columns.start <= columns.stop <= self.image[1]:
            return array[..., rows, columns]
        return array[..., rows, :][..., np.arange(columns.start, columns.stop) % self.period]

    def flatten(self, arrays: Arrays) -> Arrays:
        """Turn what was selected and read into images."""
        return arrays


def make_blocks(
    grid: FlatGrid, halo: int, pixels: float, beams: tuple[Beam, ...], tolerance: float = DISTORTION
) -> list[SkyBlock]:
    """Cut an image into blocks of at most the given number of pixels.

    The blocks depend on neither the image's chunks nor the number of workers.
    """
    side = max(int(np.sqrt(pixels)) - 2 * halo, halo)
    on_sky = [beam.covariance for beam in beams if beam.on_sky]
    zones = (
        _zones(grid.wcs, grid.box, np.array(on_sky), halo // 2, tolerance)
        if grid.wcs is not None and on_sky
        else [grid.box]
    )
    limit = (grid.box[0], slice(-halo, grid.shape[1] + halo)) if grid.period else grid.box
    blocks = []
    for zone in zones:
        jacobian = central_jacobian(grid.wcs, zone)
        if on_sky and (
            jacobian is None or not all(is_sampled(beam.in_pixels(jacobian)) for beam in beams)
        ):
            # The zone is off the edge of an all-sky projection, or at a pole that the projection
            # stretches too much to be used.
            continue
        # Zones are fixed by the WCS, so their results need not match those of one whole block.
        surroundings = widened(zone, halo // 3, limit)
        cores = [zone] if np.prod(shape_of(surroundings)) <= pixels else _split(zone, side)
        # Each has a WCS of its own, since wcslib's are not safe to share between threads.
        for core in cores:
            box = widened(core, halo, surroundings)
            blocks.append(
                SkyBlock(
                    box, core, grid.shape, copy.deepcopy(grid.wcs), jacobian, period=grid.period
                )
            )
    return blocks


def _split(box: Box, side: int) -> list[Box]:
    ys, xs = (
        [
            slice(part.start + span.start, part.start + span.stop)
            for span in spans(part.stop - part.start, side)
        ]
        for part in box
    )
    return [(y, x) for y in ys for x in xs]


def _zones(wcs: WCS, box: Box, covariances: np.ndarray, least: int, tolerance: float) -> list[Box]:
    """Split a box where the projection changes the beams' shapes in pixels.

    ``covariances`` describes the beams on the sky.
    """
    centre = central_jacobian(wcs, box)
    if centre is None:
        return [box]
    sampled = sample_jacobians(wcs, box)
    with np.errstate(invalid="ignore"):
        shown = np.abs(np.linalg.det(sampled)) > 0
    stretch = np.where(shown[..., None, None], sampled, centre) @ np.linalg.inv(centre)
    # In units of each beam at the centre, the beam elsewhere has this inverse covariance.
    roots = np.linalg.cholesky(covariances)[:, None, None]
    relative = np.linalg.inv(roots) @ stretch @ roots
    metric = relative.swapaxes(-1, -2) @ relative
    distortion = np.abs(metric - np.eye(2)).max() / 2
    if distortion <= tolerance:
        return [box]
    smallest = least // 4 if distortion > _GROSS_DISTORTION else least
    change = [
        np.ptp(metric, axis=1 + axis).max() * (length >= smallest)
        for axis, length in enumerate(shape_of(box))
    ]
    if max(change) < tolerance:
        return [box]
    axis = int(np.argmax(change))
    cut = (box[axis].start + box[axis].stop) // 2
    halves = slice(box[axis].start, cut), slice(cut, box[axis].stop)
    boxes = [(box[0], half) if axis else (half, box[1]) for half in halves]
    return [zone for one in boxes for zone in _zones(wcs, one, covariances, least, tolerance)]
