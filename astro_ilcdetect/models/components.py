"""The one record of a component of the sky, whatever its profile."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cache

import numpy as np

from .profiles import GAUSSIAN, Profile


class Form(IntEnum):
    """How much of its shape a component is free to fit. The value is the number of parameters."""

    POINT = 0
    ROUND = 1
    ELLIPSE = 3


@dataclass(frozen=True, eq=False)
class Family:
    """A kind of source: what the search expects of its profile, spectrum and size.

    Sizes are variances in pixels²: σ² of a Gaussian, or θ500² of a cluster.
    """

    spectra: np.ndarray  #: (spectrum, band): those to try; none, to favour no spectrum
    sizes: tuple[float, ...]  #: those at which detection maps are made
    forms: tuple[Form, ...]  #: those that a fit may take, the simplest first
    size_range: tuple[float, float]
    #: By how much of its own significance a source's spectrum may differ from the nearest.
    colour_scatter: float = 0.3
    profile: Profile = GAUSSIAN
    negative_penalty: float = 0.0  #: what a dip adds to -2 ln P


@cache
def _record(n_bands: int) -> np.dtype:
    return np.dtype(
        [
            ("xy", float, 2),  # in pixels
            ("shape", float, 3),  # its own (xx, xy, yy) covariance, without the beam
            ("flux", float, (n_bands,)),  # in each band, as the peak of a point of that flux
            ("widening", float, (n_bands,)),  # the variance by which each band's beam is out
            ("form", np.int64),
            ("family", np.int64),  # its place among the search's families
            ("significance", float),  # if its neighbours were known; negative for a dip
            ("converged", bool),
            ("settled", bool),  # its last fit left it as it was
        ],
        align=True,
    )


def new_components(xy: np.ndarray, n_bands: int) -> np.ndarray:
    """Return points of the first family, with no flux, at (n, 2) positions."""
    components = np.zeros(len(xy), _record(n_bands))
    components["xy"] = xy
    components["converged"] = True
    return components


def with_bands(components: np.ndarray, n_bands: int) -> np.ndarray:
    """Return components of the same places and shapes for other bands, with no flux yet."""
    others = new_components(components["xy"], n_bands)
    for name in "shape", "form", "family", "significance", "converged":
        others[name] = components[name]
    return others


def joined(*parts: np.ndarray) -> np.ndarray:
    """Put lists of components end to end."""
    whole = np.empty(sum(map(len, parts)), parts[0].dtype)
    start = 0
    for part in parts:
        whole[start : start + len(part)] = part
        start += len(part)
    return whole
