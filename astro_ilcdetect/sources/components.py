"""The components of a stamp's model. They are plain numbers, since a model has too few for arrays to be quick."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

#: The columns of a component's parameters. Positions count from the stamp's centre.
POSITION, SHAPE, TOTALS = slice(0, 2), slice(2, 5), slice(5, None)


class Component(NamedTuple):
    """A point, or a Gaussian whose own covariance is (xx, xy, yy), with a total in each plane."""

    x: float
    y: float
    xx: float
    xy: float
    yy: float
    totals: Sequence[float]
    has_shape: bool

    @property
    def variances(self) -> tuple[float, float]:
        """Those along the minor and major axes."""
        mean, spread = (self.xx + self.yy) / 2, math.hypot((self.xx - self.yy) / 2, self.xy)
        return mean - spread, mean + spread

    @property
    def angle(self) -> float:
        """That of the major axis, from x towards y."""
        return math.atan2(2 * self.xy, self.xx - self.yy) / 2

    @property
    def brightness(self) -> float:
        """One number for its totals."""
        return math.hypot(*self.totals)

    def distance(self, x: float, y: float) -> float:
        """Return how far it is from a position."""
        return math.hypot(self.x - x, self.y - y)


#: Some neighbouring sources.
Model = Sequence[Component]


def as_model(parameters: np.ndarray, has_shape: np.ndarray) -> Model:
    """Turn (component, parameter) into a model."""
    rows = zip(parameters.tolist(), has_shape.tolist(), strict=True)
    return [Component(x, y, xx, xy, yy, totals, shaped) for (x, y, xx, xy, yy, *totals), shaped in rows]


def as_parameters(model: Model) -> np.ndarray:
    """Invert `as_model`."""
    return np.array([(one.x, one.y, one.xx, one.xy, one.yy, *one.totals) for one in model])
