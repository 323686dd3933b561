"""PSFs as tables that compiled code can draw, with their derivatives, at any sub-pixel position."""

from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import Protocol

import numpy as np
from scipy.interpolate import make_interp_spline

from .._kernels.correlate import low_rank
from .._kernels.profiles import PER_PIXEL, Profiles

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


def sigmas(shape: Shape) -> np.ndarray:
    """Return the minor and major Gaussian widths."""
    return np.sqrt(np.linalg.eigvalsh(shape.covariance))


def mean_variance(shape: Shape) -> float:
    """Return the variance of the round Gaussian that has the same area."""
    return float(np.sqrt(np.linalg.det(shape.covariance)))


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
    centre = (extents.max() + 1) * PER_PIXEL
    tables = np.zeros((len(shapes), 2, _MOST_TERMS, 2 * centre + PER_PIXEL, 3))
    ranks = np.zeros(len(shapes), int)
    for index, shape in enumerate(shapes):
        fine = int(np.ceil(5 / sigmas(shape)[0]))
        y, x = (
            np.arange(-(half + 1) * fine, (half + 1) * fine + 1) / fine for half in shape.extent
        )
        terms = low_rank(shape(*np.meshgrid(x, y)), 1e-7 if index < exact else 3e-3)[:_MOST_TERMS]
        ranks[index] = len(terms)
        for axis, nodes in enumerate((y, x)):
            spline = make_interp_spline(
                nodes, np.array([term[axis] for term in terms]), k=5, axis=1
            )
            steps = np.arange(round(nodes[0] * PER_PIXEL), round(nodes[-1] * PER_PIXEL) + 1)
            values = np.stack([spline(steps / PER_PIXEL, order) for order in range(3)], axis=-1)
            tables[index, axis, : len(terms), centre + steps[0] : centre + steps[-1] + 1] = values
    by_pixel = tables[:, :, : ranks.max()].reshape(len(shapes), 2, ranks.max(), -1, PER_PIXEL, 3)
    return Profiles(np.ascontiguousarray(np.moveaxis(by_pixel, 3, -1)), ranks, extents)
