"""How white noise in each band reaches the channels."""

from typing import NamedTuple

import numpy as np


class WhiteNoise(NamedTuple):
    """Each band reaches a channel by one *route*: a smoothing, if any, and the kernels of one PSF."""

    mix: np.ndarray  #: (band, route, plane): the band's share in each plane that it reaches by each route
    gram: np.ndarray  #: (band, route × scale, route × scale): the covariance that unit noise gives

    def by_route(self, weights: np.ndarray) -> np.ndarray:
        """Turn weights on the first channels, (channel, ...), into (band, route × scale, ...)."""
        bands, routes, _ = self.mix.shape
        by_plane = weights.reshape(-1, self.gram.shape[1] // routes, *weights.shape[1:])
        return np.tensordot(self.mix[..., : len(by_plane)], by_plane, 1).reshape(bands, -1, *weights.shape[1:])

    def shares(self, weights: np.ndarray) -> np.ndarray:
        """Return the variance that unit noise in each band gives under weights (channel, ...)."""
        routed = self.by_route(weights)
        return np.einsum("bs...,bst,bt...->b...", routed, self.gram, routed)
