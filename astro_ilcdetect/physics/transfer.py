"""The map-maker's response to each Fourier mode of the sky."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ..exceptions import about

_ROUNDING = 1e-6  # an imaginary part below this, in a response of order 1, is rounding error


@dataclass(frozen=True)
class Transfer:
    """A real response, as a function of the multipoles along the pixel axes.

    It can be pickled if ``response`` can.
    """

    response: Callable[[np.ndarray, np.ndarray], ArrayLike]
    name: str = "a function"  #: where it came from, for messages and the catalogue's ``meta``

    def __call__(self, ell_x: ArrayLike, ell_y: ArrayLike) -> np.ndarray:
        """Return the response at multipoles that broadcast against each other."""
        ell_x, ell_y = np.broadcast_arrays(np.asarray(ell_x, float), np.asarray(ell_y, float))
        with np.errstate(all="ignore"):  # a high-pass filter often divides by a multipole of 0
            values = np.asarray(self.response(ell_x, ell_y))
        if values.dtype.kind not in "biufc" or values.shape not in ((), ell_x.shape):
            raise self.error(
                f"returns {values.dtype} of shape {values.shape} for multipoles of shape "
                f"{ell_x.shape}. Return one number for each (ell_x, ell_y)"
            )
        values = np.broadcast_to(values, ell_x.shape)
        bad = ~np.isfinite(values) | (np.abs(values.imag) > _ROUNDING)
        if bad.any():
            raise self.error(
                f"is {values[bad][0]} at (ell_x, ell_y) = ({ell_x[bad][0]:g}, {ell_y[bad][0]:g}). "
                "Make it real and finite at every multipole, with 0 for modes that were removed"
            )
        return values.real.astype(float)

    def on_other_axes(self, matrix: np.ndarray) -> "Transfer":
        """Return it for a resampled map; ``matrix`` turns that map's multipoles into this one's."""
        return Transfer(partial(_on_other_axes, self, matrix), self.name)

    def error(self, problem: str) -> ValueError:
        """Return an error that names this transfer function."""
        return about(ValueError(f"The transfer function ({self.name}) {problem}."), "transfer")


def _on_other_axes(
    transfer: Transfer, matrix: np.ndarray, ell_x: np.ndarray, ell_y: np.ndarray
) -> np.ndarray:
    return transfer(*np.tensordot(matrix, [ell_x, ell_y], axes=1))
