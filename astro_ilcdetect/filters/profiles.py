"""PSFs as tables that compiled code can draw, with their derivatives, at any sub-pixel position."""

from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.interpolate import make_interp_spline

from .correlate import low_rank
from .jit import inlined, kernel
from .vectors import NARROW, fill, load, load_some, store, store_some

_PER_PIXEL = 64
_MOST_TERMS = 24


class Shape(Hashable, Protocol):
    """A PSF of peak 1 on the pixel grid."""

    @property
    def covariance(self) -> np.ndarray:
        """That of the Gaussian most like it, in (x, y) order."""

    @property
    def extent(self) -> tuple[int, int]:
        """The (y, x) distances beyond which it is taken as zero."""

    def __call__(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Evaluate it at offsets from its centre."""


class Profiles(NamedTuple):
    """Several shapes, each a sum of separable terms."""

    tables: np.ndarray  #: (shape, axis, term, fraction of a pixel, derivative, pixel), y first
    ranks: np.ndarray
    extents: np.ndarray  #: (shape, axis)


def sigmas(shape: Shape) -> np.ndarray:
    """Return the minor and major Gaussian widths."""
    return np.sqrt(np.linalg.eigvalsh(shape.covariance))


def sample(shape: Shape, half: Sequence[int] | np.ndarray) -> np.ndarray:
    """Evaluate a shape at the pixel centres of a window with these (y, x) half-sizes."""
    y, x = np.mgrid[-half[0] : half[0] + 1, -half[1] : half[1] + 1].astype(float)
    return shape(x, y)


@lru_cache(maxsize=32)
def tabulate(shapes: tuple[Shape, ...], rough: tuple[Shape, ...] = ()) -> Profiles:
    """Tabulate shapes. A Gaussian is good to 1e-7 of its peak, so the brightest source leaves no trace.

    The ``rough`` ones follow, with fewer terms: any kernel will do, as long as its response is computed with it.
    """
    exact, shapes = len(shapes), shapes + rough
    extents = np.array([shape.extent for shape in shapes])
    centre = (extents.max() + 1) * _PER_PIXEL
    tables = np.zeros((len(shapes), 2, _MOST_TERMS, 2 * centre + _PER_PIXEL, 3))
    ranks = np.zeros(len(shapes), int)
    for index, shape in enumerate(shapes):
        fine = int(np.ceil(5 / sigmas(shape)[0]))
        y, x = (np.arange(-(half + 1) * fine, (half + 1) * fine + 1) / fine for half in shape.extent)
        terms = low_rank(shape(*np.meshgrid(x, y)), 1e-7 if index < exact else 3e-3)[:_MOST_TERMS]
        ranks[index] = len(terms)
        for axis, nodes in enumerate((y, x)):
            spline = make_interp_spline(nodes, np.array([term[axis] for term in terms]), k=5, axis=1)
            steps = np.arange(round(nodes[0] * _PER_PIXEL), round(nodes[-1] * _PER_PIXEL) + 1)
            values = np.stack([spline(steps / _PER_PIXEL, order) for order in range(3)], axis=-1)
            tables[index, axis, : len(terms), centre + steps[0] : centre + steps[-1] + 1] = values
    by_pixel = tables[:, :, : ranks.max()].reshape(len(shapes), 2, ranks.max(), -1, _PER_PIXEL, 3)
    return Profiles(np.ascontiguousarray(np.moveaxis(by_pixel, 3, -1)), ranks, extents)


@kernel
def draw_lines(profiles: Profiles, index: int, axis: int, first: float, orders: int, size: int) -> np.ndarray:
    """Evaluate each term, and its derivatives by the source's position, at ``size`` offsets from ``first``.

    Returns (derivative, term, offset), with a few more offsets, whose values mean nothing.
    """
    tables, nearest = profiles.tables, int(np.floor(first * _PER_PIXEL + 0.5))
    rest, fraction, pixels = first - nearest / _PER_PIXEL, nearest % _PER_PIXEL, tables.shape[5]
    start, rank, pitch = pixels // 2 + nearest // _PER_PIXEL, profiles.ranks[index], size + NARROW
    out, high = np.zeros((orders, rank, pitch)), min(pixels - start, size)
    for term in range(rank):
        at = (((index * 2 + axis) * tables.shape[2] + term) * _PER_PIXEL + fraction) * 3 * pixels + start
        for i in range(max(-start, 0), high, NARROW):
            value = load_some(tables, at + i, NARROW, high - i)
            slope = load_some(tables, at + pixels + i, NARROW, high - i)
            curve = load_some(tables, at + 2 * pixels + i, NARROW, high - i)
            store(out, term * pitch + i, value + rest * (slope + 0.5 * rest * curve))
            if orders > 1:
                store(out, (rank + term) * pitch + i, -rest * curve - slope)
            if orders > 2:
                store(out, (2 * rank + term) * pitch + i, curve)
    return out


@inlined
def outer(columns: Any, by_y: int, y: int, rows: Any, by_x: int, x: int) -> Any:
    """Return a few pixels of row ``y``, from ``x`` on, of the image that two results of `draw_lines` make."""
    rank, pixels = rows.shape[1], fill(0.0, NARROW)
    for term in range(rank):
        share = columns.flat[np.uint64((by_y * rank + term) * columns.shape[2] + y)]
        pixels += share * load(rows, (by_x * rank + term) * rows.shape[2] + x, NARROW)
    return pixels


@kernel
def add_stamp(stamp: np.ndarray, amplitude: float, width: int, out: np.ndarray, to: int) -> None:
    """Add the first ``width`` columns of a stamp, times an amplitude, to a box of ``out`` that begins at ``to``."""
    for j in range(len(stamp)):
        for i in range(0, width, NARROW):
            at = to + j * out.shape[2] + i
            sums = load_some(out, at, NARROW, width - i) + amplitude * load(stamp, j * stamp.shape[1] + i, NARROW)
            store_some(out, at, sums, width - i)


@kernel
def add_sources(
    planes: np.ndarray,
    valid: np.ndarray,
    profiles: Profiles,
    shape_of: np.ndarray,
    xy: np.ndarray,
    amplitudes: np.ndarray,
    rows: tuple[int, int],
) -> None:
    """Add sources, times ``valid``, to a range of rows. Plane ``p`` has the shape ``shape_of[p]``."""
    _, height, width = planes.shape
    for source in range(len(xy)):
        x, y = xy[source, 0], xy[source, 1]
        for index in range(shape_of.max() + 1):
            ry, rx = profiles.extents[index, 0] + 0.5, profiles.extents[index, 1] + 0.5
            y0, y1 = max(int(np.ceil(y - ry)), rows[0]), min(int(np.floor(y + ry)) + 1, rows[1])
            x0, x1 = max(int(np.ceil(x - rx)), 0), min(int(np.floor(x + rx)) + 1, width)
            if y0 >= y1 or x0 >= x1:
                continue
            ny, nx = y1 - y0, x1 - x0
            columns = draw_lines(profiles, index, 0, y0 - y, 1, ny)
            lines = draw_lines(profiles, index, 1, x0 - x, 1, nx)
            stamp = np.empty((ny, nx + NARROW))
            for j in range(ny):
                for i in range(0, nx, NARROW):
                    kept = load_some(valid, (y0 + j) * width + x0 + i, NARROW, nx - i)
                    store(stamp, j * (nx + NARROW) + i, kept * outer(columns, 0, j, lines, 0, i))
            for plane in range(len(shape_of)):
                if shape_of[plane] == index:
                    add_stamp(stamp, amplitudes[source, plane], nx, planes, (plane * height + y0) * width + x0)
