"""The points at which a block's maps are sampled, and the cells in which their statistics are gathered."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from .._kernels.cells import sum_cells
from .._kernels.correlate import bell, blur
from .._kernels.interpolate import sample, upsample, weighted_sum
from ..pieces import Box, bounds_of, spans

#: The side of a cell, in PSF sigmas.
CELL = 5.0
#: Where the weights that smooth over cells are cut off, in their own sigmas.
SMOOTHING_REACH = 2.5


def noise_area(sigma: float) -> float:
    """Return the area, in pixels, of one independent value of a map filtered for a PSF of this sigma."""
    return 1.5 * np.pi * sigma**2


def _nearest_odd(value: float) -> int:
    return max(2 * round((value - 1) / 2) + 1, 1)


def spacing(least_sigma: float, sigma: float) -> tuple[int, int]:
    """Return the pixels between points, and the points along a cell.

    Filtered maps are smooth, so a point for each PSF sigma loses nothing. Both numbers are odd, which lets the
    lattice be symmetric about the centre of an image of any size.
    """
    stride = max(2 * int((min(1.08 * sigma, 1.3 * least_sigma) - 1) // 2) + 1, 1)
    return stride, max(_nearest_odd(CELL * sigma / stride), 3)


@dataclass(frozen=True)
class Lattice:
    """A square lattice that fills a whole number of cells."""

    stride: int
    per_cell: int
    corner: tuple[int, int]  #: the (y, x) pixel of the first point
    cells: tuple[int, int]

    @classmethod
    def anchored(
        cls, stride: int, per_cell: int, box: Box, image: tuple[int, int], margin: int
    ) -> "Lattice":
        """Cover one box of an image, padded by ``margin``, with the cells that the whole image would have."""
        side, corner, cells = stride * per_cell, [], []
        for part, length in zip(box, image, strict=True):
            excess = -length % side
            overhang = ((excess + side * (excess % 2)) // 2 + part.start) % side
            corner.append(margin - overhang + stride // 2)
            cells.append(-(-(overhang + part.stop - part.start) // side))
        return cls(stride, per_cell, (corner[0], corner[1]), (cells[0], cells[1]))

    @property
    def shape(self) -> tuple[int, int]:
        """The number of points along y and x."""
        return self.cells[0] * self.per_cell, self.cells[1] * self.per_cell

    @property
    def whole(self) -> Box:
        """The box that holds every point."""
        return slice(0, self.shape[0]), slice(0, self.shape[1])

    def new_map(self) -> np.ndarray:
        """Return room for a map of pure numbers, such as significances. Single precision is ample, and quicker."""
        return np.empty(self.shape, np.float32)

    def samples_per_point(self, sigma: float) -> float:
        """Return the number of independent values of the noise that one point stands for, given the PSF's sigma."""
        return self.stride**2 / noise_area(sigma)

    def every_pixel(self) -> "Lattice":
        """Return the lattice with the same cells and a point on each pixel."""
        y, x = (at - self.stride // 2 for at in self.corner)
        return replace(self, stride=1, per_cell=self.stride * self.per_cell, corner=(y, x))

    def pixel(self, box: Box) -> tuple[int, int]:
        """Return the (y, x) pixel of a box's first point."""
        return self.corner[0] + box[0].start * self.stride, self.corner[1] + box[
            1
        ].start * self.stride

    def tiles(self, rows: int, columns: int) -> list[Box]:
        """Cut the lattice into boxes of whole cells, of about so many pixels."""
        side, k = self.stride * self.per_cell, self.per_cell
        y, x = (
            spans(n, max(size // side, 1))
            for n, size in zip(self.cells, (rows, columns), strict=True)
        )
        return [
            (slice(a.start * k, a.stop * k), slice(b.start * k, b.stop * k)) for a in y for b in x
        ]

    def cells_of(self, box: Box) -> Box:
        """Return the cells that a tile covers."""
        y, x = (slice(part.start // self.per_cell, part.stop // self.per_cell) for part in box)
        return y, x

    def chosen(self, box: Box, wanted: np.ndarray) -> np.ndarray:
        """Return the (y, x) indices of those of a tile's cells that are ``wanted``."""
        y, x = self.cells_of(box)
        return np.ascontiguousarray(np.argwhere(wanted[y, x]) + np.array([y.start, x.start]))

    def boxes_around(self, box: Box, wanted: np.ndarray) -> list[Box]:
        """Cover those of a tile's cells that are ``wanted`` with a few boxes of points; if most are, with the tile."""
        cells = wanted[self.cells_of(box)]
        if cells.mean() > 0.2:
            return [box]
        size, top, left = self.per_cell, box[0].start, box[1].start
        return [
            (
                slice(top + size * y.start, top + size * y.stop),
                slice(left + size * x.start, left + size * x.stop),
            )
            for y, x in ndimage.find_objects(ndimage.label(cells)[0])
        ]

    def to_points(self, xy: np.ndarray) -> np.ndarray:
        """Turn (n, 2) pixel positions into (2, n) fractional lattice indices, y first."""
        return ((xy[:, ::-1] - self.corner) / self.stride).T

    def to_pixels(self, points: np.ndarray) -> np.ndarray:
        """Invert `to_points`."""
        return (points.T * self.stride + self.corner)[:, ::-1]

    def at(self, maps: np.ndarray, xy: np.ndarray) -> np.ndarray:
        """Interpolate a map on the lattice, or each of several, to pixel positions."""
        values = sample(maps.reshape(-1, *self.shape), self.to_points(xy).T)
        return values[:, 0] if maps.ndim == 2 else values.T

    def nearest(self, planes: np.ndarray, xy: np.ndarray) -> np.ndarray:
        """Return the values of maps on the lattice at the points nearest to pixel positions."""
        y, x = (
            np.clip(np.rint(p).astype(int), 0, n - 1)
            for p, n in zip(self.to_points(xy), self.shape, strict=True)
        )
        return planes[..., y, x]

    def from_cells(self, by_cell: np.ndarray, xy: np.ndarray, signless: bool = False) -> np.ndarray:
        """Interpolate vectors (n, cells y, cells x) to pixel positions, as `combine` does. Returns (positions, n)."""
        where = (self.to_points(xy).T - self.per_cell // 2) / self.per_cell
        vectors = sample(by_cell, where, signless)
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True) if signless else vectors

    def combine(
        self,
        weights: np.ndarray,
        maps: np.ndarray,
        box: Box,
        signless: bool = False,
        out: np.ndarray | None = None,
    ) -> np.ndarray:
        """Sum maps in a box, with the cells' weights interpolated to each point. See `weighted_sum`."""
        return weighted_sum(weights, maps, self.per_cell, box, signless, out)

    def expand(self, plane: np.ndarray, box: Box | None = None) -> np.ndarray:
        """Interpolate one value for each cell to the points of a box, or of the whole lattice."""
        return upsample(plane, self.per_cell, box or self.whole)

    def cell_sums(self, plane: np.ndarray, box: Box | None = None) -> np.ndarray:
        """Sum a map on the lattice, or on one of its tiles, within each cell; or only in a box of whole cells."""
        plane = np.ascontiguousarray(plane, np.result_type(plane, np.float32))
        return sum_cells(
            plane, bounds_of(box) if box else (0, len(plane), 0, plane.shape[1]), self.per_cell
        )


def smooth(cells: np.ndarray, length: float, out: np.ndarray | None = None) -> np.ndarray:
    """Sum (..., y, x) cells with Gaussian weights of peak 1 and sigma ``length``."""
    taps = bell(length, SMOOTHING_REACH)
    return blur(np.ascontiguousarray(cells), taps, taps, out)
