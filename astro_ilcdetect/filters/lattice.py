"""The points at which a block's maps are sampled, and the cells in which their statistics are gathered."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from .correlate import bell, blur
from .jit import kernel, spans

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

        left, right = (between(field[:, low[:, 0], x], field[:, high[:, 0], x], 0) for x in (low[:, 1], high[:, 1]))
        vectors = between(left, right, 1)
        return (vectors / np.linalg.norm(vectors, axis=0) if signless else vectors).T

    def combine(self, field: np.ndarray, maps: np.ndarray, box: Box, signless: bool = False) -> np.ndarray:
        """Sum maps (n, y, x) that cover ``box``, weighted by vectors (n, cells y, cells x) interpolated to each point.

        ``signless`` vectors are directions: they are turned to agree, and keep unit length.
        """
        out = np.empty(maps.shape[1:])
        _combine(field, maps, self.per_cell, box[0].start, box[1].start, signless, out)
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
    _upsample(np.ascontiguousarray(plane), factor, box[0].start, box[1].start, out)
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
def _upsample(plane: np.ndarray, factor: int, y0: int, x0: int, out: np.ndarray) -> None:
    ny, nx = out.shape
    first, last = _bracket(y0, factor, len(plane))[0], _bracket(y0 + ny - 1, factor, len(plane))[1]
    lines = np.empty((last - first + 1, nx))
    for x in range(nx):
        left, right, t = _bracket(x0 + x, factor, plane.shape[1])
        for row in range(first, last + 1):
            lines[row - first, x] = plane[row, left] + t * (plane[row, right] - plane[row, left])
    for y in range(ny):
        low, high, t = _bracket(y0 + y, factor, len(plane))
        for x in range(nx):
            out[y, x] = (1 - t) * lines[low - first, x] + t * lines[high - first, x]


@kernel
def _combine(
    field: np.ndarray, maps: np.ndarray, factor: int, y0: int, x0: int, signless: bool, out: np.ndarray
) -> None:
    size, cells_y, cells_x = field.shape
    ny, nx = out.shape
    line = np.empty((cells_x, size))
    lefts, rights, shares = np.empty(nx, np.uint64), np.empty(nx, np.uint64), np.empty(nx)
    for x in range(nx):
        lefts[x], rights[x], shares[x] = _bracket(x0 + x, factor, cells_x)
    for y in range(ny):
        low, high, t = _bracket(y0 + y, factor, cells_y)
        for cell in range(int(lefts[0]), int(rights[nx - 1]) + 1):
            agree = 0.0
            for c in range(size if signless else 0):
                agree += field[c, low, cell] * field[c, high, cell]
            for c in range(size):
                line[cell, c] = (1 - t) * field[c, low, cell] + (-t if agree < 0 else t) * field[c, high, cell]
        for x in range(nx):
            left, right, share = lefts[x], rights[x], shares[x]
            agree = total = length = 0.0
            for c in range(size if signless else 0):
                agree += line[left, c] * line[right, c]
            turned = -share if agree < 0 else share
            for c in range(size):
                weight = (1 - share) * line[left, c] + turned * line[right, c]
                total += weight * maps[c, y, x]
                length += weight * weight
            out[y, x] = total / np.sqrt(length) if signless else total
