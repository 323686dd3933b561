"""PSFs as tables that compiled code can draw, with their derivatives, at any sub-pixel position."""

from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy.interpolate import make_interp_spline

from .correlate import low_rank
from .jit import kernel
from .simd import sum_taps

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
def draw_lines(profiles: Profiles, index: int, axis: int, first: float, order: int, size: int) -> np.ndarray:
    """Evaluate each term, or its derivative by the source's position, at ``size`` offsets from ``first``."""
    tables, nearest = profiles.tables, int(np.floor(first * _PER_PIXEL + 0.5))
    rest, fraction = first - nearest / _PER_PIXEL, nearest % _PER_PIXEL
    start = tables.shape[5] // 2 + nearest // _PER_PIXEL
    low, high = max(-start, 0), min(tables.shape[5] - start, size)
    taylor = np.array(((1.0, rest, 0.5 * rest**2), (0.0, -1.0, -rest), (0.0, 0.0, 1.0))[order])
    out, pixels = np.zeros((profiles.ranks[index], size)), tables.shape[5]
    for term in range(len(out) if low < high else 0):
        at = (((index * 2 + axis) * tables.shape[2] + term) * _PER_PIXEL + fraction) * 3 * pixels + start + low
        sum_taps(out, term * size + low, tables, at, pixels, taylor, 0, 3, high - low, False)
    return out


@kernel
def outer_sum(columns: np.ndarray, rows: np.ndarray, out: np.ndarray, add: bool) -> None:
    """Set ``out`` to, or ``add`` to it, ``columns.T @ rows``."""
    (ny, nx), shares = out.shape, np.empty(len(rows))
    for y in range(ny):
        for term in range(len(rows)):
            shares[term] = columns[term, y]
        sum_taps(out, y * nx, rows, 0, rows.shape[1], shares, 0, len(rows), nx, add)


@kernel
def draw(profiles: Profiles, index: int, x: float, y: float, by_x: int, by_y: int, out: np.ndarray) -> None:
    """Fill an image with a shape centred on (x, y), differentiated so many times by x and by y."""
    columns = draw_lines(profiles, index, 0, -y, by_y, out.shape[0])
    outer_sum(columns, draw_lines(profiles, index, 1, -x, by_x, out.shape[1]), out, False)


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
    for source in range(len(xy)):
        x, y = xy[source, 0], xy[source, 1]
        for index in range(shape_of.max() + 1):
            ry, rx = profiles.extents[index, 0] + 0.5, profiles.extents[index, 1] + 0.5
            y0, y1 = max(int(np.ceil(y - ry)), rows[0]), min(int(np.floor(y + ry)) + 1, rows[1])
            x0, x1 = max(int(np.ceil(x - rx)), 0), min(int(np.floor(x + rx)) + 1, planes.shape[2])
            if y0 >= y1 or x0 >= x1:
                continue
            stamp = np.empty((y1 - y0, x1 - x0))
            draw(profiles, index, x - x0, y - y0, 0, 0, stamp)
            for plane in range(len(shape_of)):
                if shape_of[plane] == index:
                    amplitude = amplitudes[source, plane]
                    for j in range(y1 - y0):
                        for i in range(np.uint64(x1 - x0)):
                            at = np.uint64(x0) + i
                            planes[plane, y0 + j, at] += amplitude * stamp[j, i] * valid[y0 + j, at]
