"""The maps that ``filter`` returns."""

from typing import NamedTuple

import numpy as np


class Maps(NamedTuple):
    """Arrays whose last axes are pixels."""

    amplitude: np.ndarray
    error: np.ndarray
    significance: np.ndarray
    weights: np.ndarray  #: (band, ...)
    band_amplitude: np.ndarray  #: (band, ...)

    @classmethod
    def blank(cls, n_bands: int, shape: tuple[int, ...]) -> "Maps":
        """Return maps of NaN."""
        single = (np.full(shape, np.nan) for _ in range(3))
        by_band = (np.full((n_bands, *shape), np.nan) for _ in range(2))
        return cls(*single, *by_band)
