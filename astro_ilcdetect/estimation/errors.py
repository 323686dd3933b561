"""Maps of errors, kept as two factors so that they need not be made whole."""

from typing import NamedTuple

import numpy as np

from ..filtering.lattice import Lattice


class ErrorMaps(NamedTuple):
    """The errors of some maps on a lattice. Each is a smooth level times a pattern that may be sharp."""

    lattice: Lattice
    levels: np.ndarray  #: (map, cell y, cell x)
    patterns: np.ndarray  #: (map, y, x), or one for them all

    def at(self, xy: np.ndarray) -> np.ndarray:
        """Return them, (map, position), at some pixel positions."""
        return self.lattice.from_cells(self.levels, xy).T * self.lattice.at(self.patterns, xy)

    def one(self, index: int) -> "ErrorMaps":
        """Return those of one map."""
        return ErrorMaps(
            self.lattice, self.levels[index][None], self.patterns[index % len(self.patterns)][None]
        )

    def whole(self) -> np.ndarray:
        """Return them, (map, y, x), at every point."""
        return np.array([self.lattice.expand(level) for level in self.levels]) * self.patterns
