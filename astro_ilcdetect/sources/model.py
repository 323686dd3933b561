"""The records of the two kinds of source: points, and those that have a shape."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._kernels.pairs import join_pairs
from ..filtering.residual import Residual
from ..physics.ellipses import as_matrix, as_shape, principal_variances
from .peaks import neighbours

#: Sources closer than this many of their own sigmas are fitted together.
LINK = 5.0
#: The same for the fit of shapes, which costs more. Further off, a neighbour's last model serves.
SHAPE_LINK = 4.0
#: Points closer than this many PSF sigmas are not told apart.
UNRESOLVED = 1.5
#: A shape under this share of the PSF's variance, 2.5 % in width, is within what a beam is known to. It is
#: subtracted, but the source is listed as a point.
BEAM_TOLERANCE = 0.05
_WINDOW_SLACK = 0.75  # pixels: over a half, so that a source on a pixel's edge can settle


def _common_fields(n_channels: int, n_free: int) -> list[tuple[Any, ...]]:
    return [
        ("xy", float, 2),
        ("xy_error", float, 2),
        ("channels", float, (n_channels,)),  # what the filters find, with its neighbours taken off
        ("spectrum", int),  # the best of the bank
        ("vector", float, (n_free,)),  # the weights that give a
        ("a", float),
        ("error", float),  # of a, from the local noise, if it stood alone
        ("strength", float),  # significance by whichever weights suit it
        ("bright", bool),  # whether it is a source whatever its spectrum
        ("group", int),  # a label that it shares with those that it was last fitted with
    ]


@cache  # arrays that share one description are joined far faster
def _point_record(n_planes: int, n_channels: int, n_free: int) -> np.dtype:
    planes = (n_planes,)
    fields = [
        ("centre", int, 2),  # of its window
        ("planes", float, planes),  # fitted amplitudes
        ("taken_xy", float, 2),  # where it is subtracted,
        ("taken", float, planes),  # and with what amplitudes
        ("inflation", float),  # of its error, by fitting its position and its neighbours
        (
            "size",
            float,
            2,
        ),  # to first order, its variance beyond the PSF's, over the PSF's: least and greatest
        ("size_error", float),
        # The χ² of each free plane's own shift and size, less what noise gives, over its scatter.
        ("unexplained", float),
        (
            "visible",
            float,
        ),  # the least of its kernels' responses to it, over what they would be in whole windows
        ("converged", bool),
        ("disturbed", bool),  # whether its neighbours have changed since it was fitted
    ]
    return np.dtype(_common_fields(n_channels, n_free) + fields)


def new_points(residual: Residual, xy: np.ndarray) -> np.ndarray:
    """Start records for point sources that are not yet fitted or subtracted."""
    points = np.zeros(
        len(xy), _point_record(len(residual.planes) - 1, len(residual.channels), residual.n_free)
    )
    points["xy"] = points["taken_xy"] = xy
    points["centre"] = np.rint(xy)
    points["channels"] = residual.lattice.nearest(residual.channels, xy).T
    return points


@cache
def _shaped_record(n: int, n_channels: int, n_free: int) -> np.dtype:
    fields = [
        ("shape", float, 3),  # one for all planes
        ("shape_covariance", float, (3, 3)),
        ("totals", float, (n,)),
        ("total_covariance", float, (n, n)),
        ("wings", float),  # the share of its flux that lies beyond the Gaussian
        ("wings_variance", float),
        ("peaks", float, (n,)),
        ("peak_shares", float, (n,)),  # of the total, for the one shape in each plane's beam
        ("peak_covariance", float, (n, n)),
        ("fixed_covariance", float, (n, n)),  # of the totals, were its position and shape known
        (
            "taken",
            float,
            (n, 6),
        ),  # what is subtracted; a bright source has its own position and shape in each plane
        ("too_large", bool),
    ]
    return np.dtype(_common_fields(n_channels, n_free) + fields)


def new_shaped(residual: Residual, count: int) -> np.ndarray:
    """Start records for sources with a shape. The terms are those of `filtering.resolved`."""
    return np.zeros(
        count, _shaped_record(len(residual.planes) - 1, len(residual.channels), residual.n_free)
    )


def off_centre(points: np.ndarray) -> np.ndarray:
    """Say which points need their window moved."""
    dx, dy = np.abs(points["xy"] - points["centre"]).T
    return np.maximum(dx, dy) > _WINDOW_SLACK


class Outlines(NamedTuple):
    """Where sources of either kind are, and how they look."""

    xy: np.ndarray
    covariance: np.ndarray  #: (source, 2, 2), with the typical PSF's included
    strength: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, shaped: np.ndarray, psf: np.ndarray) -> "Outlines":
        """Outline the points and then the shaped sources, given the PSF's covariance."""
        own = cls.of_shapes(shaped["xy"], shaped["shape"], shaped["strength"], psf)
        covariance = np.concatenate([psf[None].repeat(len(points), axis=0), own.covariance])
        return cls(
            np.concatenate([points["xy"], own.xy]),
            covariance,
            np.concatenate([points["strength"], own.strength]),
        )

    @classmethod
    def of_shapes(
        cls, xy: np.ndarray, shapes: np.ndarray, strength: np.ndarray, psf: np.ndarray
    ) -> "Outlines":
        """Outline sources of some shapes. None is narrower than the PSF."""
        if not len(xy):
            return cls(xy, np.empty((0, 2, 2)), strength)
        variances, axes = np.linalg.eigh(as_matrix(shapes))
        return cls(
            xy, psf + (axes * np.maximum(variances, 0)[:, None]) @ axes.swapaxes(1, 2), strength
        )

    @property
    def widths(self) -> np.ndarray:
        """The sigma of each along its major axis."""
        return np.sqrt(principal_variances(as_shape(self.covariance))[1])

    def near(self, other: "Outlines", reach: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return (own index, other's index, distance) of pairs within ``reach`` of their mean width along the line."""
        own, others = self.widths, other.widths
        # The wider of each pair finds the other, so that a few large sources do not widen the search for all.
        i, j, _ = neighbours(self.xy, other.xy, reach * own)
        wide = np.flatnonzero(others > own.min(initial=np.inf))
        k, m, _ = neighbours(other.xy[wide], self.xy, reach * others[wide])
        by_own, by_other = own[i] >= others[j], others[wide[k]] > own[m]
        i, j = np.r_[i[by_own], m[by_other]], np.r_[j[by_own], wide[k[by_other]]]

        mean = (self.covariance.take(i, axis=0) + other.covariance.take(j, axis=0)) / 2
        distance = scaled_distance(self.xy.take(i, axis=0) - other.xy.take(j, axis=0), mean)
        is_near = distance < reach
        return i[is_near], j[is_near], distance[is_near]

    def groups(self, link: float, largest: int) -> np.ndarray:
        """Label groups of neighbours, joining the closest pairs first, up to a size."""
        i, j, distance = self.near(self, link)
        order = np.flatnonzero(i < j)[np.argsort(distance[i < j])]
        return join_pairs(len(self.xy), i[order], j[order], largest)


def scaled_distance(offsets: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return the lengths of (n, 2) offsets, in sigmas of some ellipses."""
    (dx, dy), (xx, xy, yy) = offsets.T, as_shape(covariance).T
    return np.sqrt((yy * dx**2 - 2 * xy * dx * dy + xx * dy**2) / (xx * yy - xy**2))
