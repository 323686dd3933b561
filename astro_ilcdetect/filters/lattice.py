"""The points at which a block's maps are sampled, and the cells in which their statistics are gathered."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from .correlate import bell, blur
from .jit import kernel, spans
from .vectors import NARROW, WIDE, fill, flipped, load, load_some, root, store, store_some

Box = tuple[slice, slice]

#: The side of a cell, in PSF sigmas.
CELL = 5.0
#: Where the weights that smooth over cells are cut off, in their own sigmas.
SMOOTHING_REACH = 2.5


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
    def anchored(cls, stride: int, per_cell: int, box: Box, image: tuple[int, int], margin: int) -> "Lattice":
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

    def every_pixel(self) -> "Lattice":
        """Return the lattice with the same cells and a point on each pixel."""
        y, x = (at - self.stride // 2 for at in self.corner)
        return replace(self, stride=1, per_cell=self.stride * self.per_cell, corner=(y, x))

    def pixel(self, box: Box) -> tuple[int, int]:
        """Return the (y, x) pixel of a box's first point."""
        return self.corner[0] + box[0].start * self.stride, self.corner[1] + box[1].start * self.stride

    def tiles(self, rows: int, columns: int) -> list[Box]:
        """Cut the lattice into boxes of whole cells, of about so many pixels."""
        side, k = self.stride * self.per_cell, self.per_cell
        y, x = (spans(n, max(size // side, 1)) for n, size in zip(self.cells, (rows, columns), strict=True))
        return [(slice(a.start * k, a.stop * k), slice(b.start * k, b.stop * k)) for a in y for b in x]

    def cells_of(self, box: Box) -> Box:
        """Return the cells that a tile covers."""
        y, x = (slice(part.start // self.per_cell, part.stop // self.per_cell) for part in box)
        return y, x

    def chosen(self, box: Box, wanted: np.ndarray) -> np.ndarray:
        """Return the (y, x) indices of those of a tile's cells that are ``wanted``."""
        y, x = self.cells_of(box)
        return np.ascontiguousarray(np.argwhere(wanted[y, x]) + np.array([y.start, x.start]))

    def to_points(self, xy: np.ndarray) -> np.ndarray:
        """Turn (n, 2) pixel positions into (2, n) fractional lattice indices, y first."""
        return ((xy[:, ::-1] - self.corner) / self.stride).T

    def to_pixels(self, points: np.ndarray) -> np.ndarray:
        """Invert `to_points`."""
        return (points.T * self.stride + self.corner)[:, ::-1]

    def at(self, plane: np.ndarray, xy: np.ndarray) -> np.ndarray:
        """Interpolate a map on the lattice to pixel positions."""
        return ndimage.map_coordinates(plane, self.to_points(xy), order=1, mode="nearest")

    def nearest(self, planes: np.ndarray, xy: np.ndarray) -> np.ndarray:
        """Return the values of maps on the lattice at the points nearest to pixel positions."""
        y, x = (np.clip(np.rint(p).astype(int), 0, n - 1) for p, n in zip(self.to_points(xy), self.shape, strict=True))
        return planes[..., y, x]

    def from_cells(self, field: np.ndarray, xy: np.ndarray, signless: bool = False) -> np.ndarray:
        """Interpolate vectors (n, cells y, cells x) to pixel positions, as `combine` does. Returns (positions, n)."""
        where = np.clip((self.to_points(xy).T - self.per_cell // 2) / self.per_cell, 0, np.subtract(self.cells, 1))
        low = where.astype(int)
        high = np.minimum(low + 1, np.subtract(self.cells, 1))

        def between(first: np.ndarray, second: np.ndarray, axis: int) -> np.ndarray:
            if signless:
                second = np.where(np.sum(first * second, axis=0) < 0, -second, second)
            return first + (where - low)[:, axis] * (second - first)

        above, below = (between(field[:, y, low[:, 1]], field[:, y, high[:, 1]], 1) for y in (low[:, 0], high[:, 0]))
        vectors = between(above, below, 0)
        return (vectors / np.linalg.norm(vectors, axis=0) if signless else vectors).T

    def combine(self, field: np.ndarray, maps: np.ndarray, box: Box, signless: bool = False) -> np.ndarray:
        """Sum the first n maps in a box, weighted by vectors (n, cells y, cells x) interpolated to each point.

        The maps cover the lattice, or only the box. ``signless`` vectors are directions: they are turned to agree,
        and keep unit length.
        """
        out = np.empty((box[0].stop - box[0].start, box[1].stop - box[1].start))
        start = 0 if maps.shape[1:] == out.shape else box[0].start * maps.shape[2] + box[1].start
        _combine(np.ascontiguousarray(field), maps, start, self.per_cell, (box[0].start, box[1].start), signless, out)
        return out

    def expand(self, plane: np.ndarray, box: Box | None = None) -> np.ndarray:
        """Interpolate one value for each cell to the points of a box, or of the whole lattice."""
        return upsample(plane, self.per_cell, box or self.whole)

    def cell_sums(self, plane: np.ndarray) -> np.ndarray:
        """Sum a map on the lattice within each cell."""
        (ny, nx), k = self.cells, self.per_cell
        return np.einsum("yxk->yx", plane.reshape(ny, k, nx * k).sum(axis=1).reshape(ny, nx, k))


def upsample(plane: np.ndarray, factor: int, box: Box) -> np.ndarray:
    """Interpolate linearly to a box of the grid that has ``factor`` points for each one, centred on it."""
    out = np.empty((box[0].stop - box[0].start, box[1].stop - box[1].start))
    _combine(
        np.ascontiguousarray(plane)[None], np.empty((0, 0, 0)), 0, factor, (box[0].start, box[1].start), False, out
    )
    return out


def smooth(cells: np.ndarray, length: float) -> np.ndarray:
    """Sum cells with Gaussian weights of peak 1 and sigma ``length``."""
    taps = bell(length, SMOOTHING_REACH)
    return blur(np.ascontiguousarray(cells), taps, taps)


@kernel
def _bracket(point: int, factor: int, size: int) -> tuple[int, int, float]:
    low = (point - factor // 2) // factor
    return min(max(low, 0), size - 1), min(max(low + 1, 0), size - 1), (point - factor // 2 - low * factor) / factor


@kernel
def _stretch(field: np.ndarray, row: int, factor: int, x0: int, signless: bool, out: np.ndarray) -> None:
    """Interpolate one row of cells' vectors to the points from ``x0`` on. A row of ``out`` has a vector to spare."""
    x, (size, pitch) = 0, out.shape
    nx, steps = pitch - WIDE, np.arange(float(NARROW))
    while x < nx:
        left, right, t = _bracket(x0 + x, factor, field.shape[2])
        agree, run = 0.0, min(round(factor * (1 - t)), nx - x)
        for c in range(size if signless else 0):
            agree += field[c, row, left] * field[c, row, right]
        for c in range(size):
            slope = ((-1.0 if agree < 0 else 1.0) * field[c, row, right] - field[c, row, left]) / factor
            value = field[c, row, left] + t * factor * slope
            for i in range(0, run, NARROW):
                store(out, c * pitch + x + i, value + slope * (float(i) + load(steps, 0, NARROW)))
        x += run


@kernel
def _combine(
    field: np.ndarray,
    maps: np.ndarray,
    start: int,
    factor: int,
    corner: tuple[int, int],
    signless: bool,
    out: np.ndarray,
) -> None:
    """See `Lattice.combine`. Without maps, the weights themselves are summed."""
    (size, cells_y, _), (ny, nx) = field.shape, out.shape
    pitch, rows = nx + WIDE, np.full(2, -1)
    lines = np.zeros((2, size, pitch))
    for y in range(ny):
        low, high, t = _bracket(corner[0] + y, factor, cells_y)
        for row in (low, high):
            if rows[row % 2] != row:
                rows[row % 2] = row
                _stretch(field, row, factor, corner[1], signless, lines[row % 2])
        for x in range(0, nx, WIDE):
            above, below = low % 2 * size * pitch + x, high % 2 * size * pitch + x
            agree = sums = length = fill(0.0, WIDE)
            for c in range(size if signless else 0):
                agree += load(lines, above + c * pitch, WIDE) * load(lines, below + c * pitch, WIDE)
            turned = flipped(fill(t, WIDE), agree)
            for c in range(size):
                weight = (1 - t) * load(lines, above + c * pitch, WIDE) + turned * load(lines, below + c * pitch, WIDE)
                length += weight * weight
                if len(maps):
                    weight *= load_some(maps, start + (c * maps.shape[1] + y) * maps.shape[2] + x, WIDE, nx - x)
                sums += weight
            store_some(out, y * nx + x, sums / root(length) if signless else sums, nx - x)
