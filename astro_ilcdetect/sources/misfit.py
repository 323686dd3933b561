"""What the sources' models leave behind, counted as noise.

No beam is exact, and no galaxy is a Gaussian. What is left of a bright source has about the same size at opposite
points, which a neighbour has not. So the lesser of each such pair, averaged in a ring, measures the misfit there.
"""

import numpy as np
from scipy import ndimage

from .._kernels.rings import add_profiles, ring_power
from ..estimation.detection import SUBTRACT, DetectionMaps
from ..filtering.residual import Residual
from ..pieces import shares, spans
from .model import Outlines, scaled_distance
from .peaks import neighbours

_STEP, _RINGS = 0.75, 28  # in the source's own sigmas: out to eight FWHM
# The most misfit that a source is allowed: this share of it at its centre, halving at so many sigmas and then falling
# as the square of the distance, which is more slowly than a diffraction pattern does.
_WORST, _CORE = 0.1, 3.0
_CHANCE = 3.0  # errors by which noise alone may raise a ring's mean square
_ARC = 2.5  # sigmas along a ring for each independent value
_POINTS_AT_ONCE = 200_000  # of a map: they stay in the processor's cache
_SOURCES_AT_ONCE = 40, 200  # the least and the most in one thread's share
_LESSER = 2.7  # the mean square of a Gaussian value over that of the lesser of two


def _by_chance(channels: int, radii: np.ndarray) -> np.ndarray:
    """Return the most that noise gives each ring: the mean of the lesser of two χ², over its pairs, with a margin."""
    scatter, pairs = np.sqrt(2 * channels), np.maximum(np.pi * radii / _ARC, 1)
    mean, lesser_scatter = channels - scatter / np.sqrt(np.pi), scatter * np.sqrt(1 - 1 / np.pi)
    # Near the centre the fit has taken most of the noise, so there a margin over one for each channel is enough.
    return np.minimum(mean + _CHANCE * lesser_scatter / np.sqrt(pairs), channels + _CHANCE)


class Misfit:
    """The variance that each source's misfit adds around it, in units of the noise's."""

    def __init__(self, residual: Residual, detection: DetectionMaps, outlines: Outlines) -> None:
        self._lattice, self._spread, self._outlines = residual.lattice, residual.spread, outlines
        radii = _STEP * np.arange(_RINGS)
        most = (
            _WORST * np.nan_to_num(outlines.strength)[:, None] / (1 + (radii / _CORE) ** 2)
        ) ** 2
        most[:, -1] = 0.0
        bright = np.flatnonzero(most[:, 0] > SUBTRACT**2)  # no other could leave a peak
        self._sources, self._profiles = bright, most[bright]
        if not len(bright):
            return
        points = np.ascontiguousarray(self._lattice.to_points(outlines.xy[bright]).T)
        axes = (
            np.ascontiguousarray(np.linalg.cholesky(outlines.covariance[bright])[:, ::-1])
            / self._lattice.stride
        )
        _, (level,), (pattern,) = detection.excess
        wanted = most[bright] > 1

        def measure(some: slice) -> np.ndarray:
            return ring_power(
                detection.free, level, pattern, points[some], axes[some], radii, wanted[some]
            )

        power = np.concatenate(self._spread(measure, shares(len(bright), *_SOURCES_AT_ONCE)))
        added = _LESSER * np.maximum(power - _by_chance(residual.n_free, radii), 0)
        # A fit leaves nothing at the centre, and a ring may fall between two lobes.
        added = np.minimum(ndimage.maximum_filter1d(added, 3, axis=1), most[bright])
        seen = added.any(axis=1)
        self._sources, self._profiles = bright[seen], added[seen]
        self._points, self._axes = points[seen], axes[seen]

    def factor_map(self) -> np.ndarray | None:
        """Return the factor by which it raises the error at each point of the lattice; None if there is none."""
        if not len(self._sources):
            return None
        factor = self._lattice.new_map()

        def fill(rows: slice) -> None:
            factor[rows] = 1.0
            add_profiles(
                factor, (rows.start, rows.stop), self._points, self._axes, _STEP, self._profiles
            )
            np.sqrt(factor[rows], out=factor[rows])

        self._spread(fill, spans(len(factor), _POINTS_AT_ONCE // factor.shape[1] + 1))
        return factor

    def factor_at(self, xy: np.ndarray, own: np.ndarray | None = None) -> np.ndarray:
        """Return the same at some positions, leaving out that of each one's ``own`` source."""
        outlines, sources = self._outlines, self._sources
        if not len(sources):
            return np.ones(len(xy))
        j, i, _ = neighbours(outlines.xy[sources], xy, _STEP * _RINGS * outlines.widths[sources])
        if own is not None:
            i, j = i[own[i] != sources[j]], j[own[i] != sources[j]]
        rings = (
            scaled_distance(xy[i] - outlines.xy[sources[j]], outlines.covariance[sources[j]])
            / _STEP
        )
        added = (
            ndimage.map_coordinates(self._profiles, [j, rings], order=1) if len(i) else np.empty(0)
        )
        return np.sqrt(1 + np.bincount(i, added, len(xy)))

    def shares(self) -> np.ndarray:
        """Return the worst misfit of each source, as a share of the source."""
        shares = np.zeros(len(self._outlines.xy))
        shares[self._sources] = (
            np.sqrt(self._profiles.max(axis=1)) / self._outlines.strength[self._sources]
        )
        return shares
