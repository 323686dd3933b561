"""The radial profiles that a component may have.

Each is a sum of concentric Gaussians, so one formula gives its transform and one loop draws it.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy  # its optimize is slow to import, and so is loaded when first used
from scipy import special


@dataclass(frozen=True, eq=False)
class Profile:
    """Gaussians whose covariances are multiples of a component's shape."""

    shares: np.ndarray  #: of the total flux; they sum to 1
    variances: np.ndarray  #: in units of the shape
    #: The variance, in the same unit, of the one Gaussian that a filter takes it for.
    core_variance: float = 1.0
    cusp_share: float = 1.0  #: of that variance: the finest detail that a filter can still use

    def transform(self, exponent: np.ndarray) -> np.ndarray:
        """Return its Fourier transform at ``exponent`` = kᵀ shape k / 2, with k in radians."""
        return np.exp(-np.multiply.outer(exponent, self.variances)) @ self.shares


GAUSSIAN = Profile(np.ones(1), np.ones(1))

# The universal pressure profile of Arnaud et al. (2010), A&A 517, A92, equation 12.
_CONCENTRATION = 1.177
_INNER_SLOPE = 0.3081
_MIDDLE_SLOPE = 1.0510
_OUTER_SLOPE = 5.4905
_OUTER_RADIUS = 5.0  # in R500: where the pressure is cut off, as Planck's and ACT's catalogues do


@dataclass(frozen=True, eq=False)
class ClusterProfile(Profile):
    """A cluster's Compton y. Its shape is θ500² along each axis."""

    solid_angle: float = 1.0  #: its integral for a central y of 1, in θ500²
    share_within_theta500: float = 1.0


def projected_pressure(radius: np.ndarray) -> np.ndarray:
    """Return Compton y at radii in θ500, relative to its central value."""
    radii = np.r_[0.0, radius][:, None]
    depth = np.sqrt(np.maximum(_OUTER_RADIUS**2 - radii**2, 0)) * np.geomspace(1e-8, 1, 2000)
    x = _CONCENTRATION * np.hypot(radii, depth)
    power = (_OUTER_SLOPE - _INNER_SLOPE) / _MIDDLE_SLOPE
    pressure = x**-_INNER_SLOPE * (1 + x**_MIDDLE_SLOPE) ** -power
    column = np.sum((pressure[:, 1:] + pressure[:, :-1]) / 2 * np.diff(depth), axis=1)
    return column[1:] / column[0]


@cache
def cluster_profile() -> ClusterProfile:
    """Return the Gaussians whose transform best matches the projected pressure profile's."""
    edges = np.r_[0.0, np.geomspace(1e-4, 1, 600), np.linspace(1, _OUTER_RADIUS, 600)[1:]]
    radius = (edges[1:] + edges[:-1]) / 2
    in_rings = projected_pressure(radius) * np.pi * np.diff(edges**2)
    solid_angle = in_rings.sum()

    k = np.r_[0.0, np.geomspace(0.1, 60, 120)]
    transform = special.j0(np.outer(k, radius)) @ in_rings / solid_angle
    variances = np.geomspace(0.015, 1.8, 9) ** 2
    gaussians = np.exp(-np.outer(k**2 / 2, variances))
    shares = scipy.optimize.nnls(gaussians / transform[:, None], np.ones(len(k)))[0]
    return ClusterProfile(
        shares / shares.sum(),
        variances,
        core_variance=0.3**2,
        cusp_share=0.2,
        solid_angle=float(solid_angle),
        share_within_theta500=float(in_rings[radius < 1].sum() / solid_angle),
    )
