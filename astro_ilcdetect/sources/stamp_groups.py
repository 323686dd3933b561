"""Groups of neighbouring sources, each as the components of one stamp."""

from typing import NamedTuple

import numpy as np

from .components import LARGEST_GROUP, POSITION, by_plane, new_models, one_for_each_plane


class Sources(NamedTuple):
    """The points and then the shaped sources, as a stamp's parameters but in the block's own pixels."""

    parameters: np.ndarray  #: as they were last fitted
    has_shape: np.ndarray
    strength: np.ndarray
    taken: np.ndarray  #: what is subtracted, as `by_plane` gives it

    @classmethod
    def of(cls, points: np.ndarray, shaped: np.ndarray) -> "Sources":
        """Join the two kinds of record."""
        of_points = np.hstack([points["taken_xy"], np.zeros((len(points), 3)), points["taken"]])
        parameters = np.vstack(
            [of_points, np.hstack([shaped["xy"], shaped["shape"], shaped["totals"]])]
        )
        has_shape = np.arange(len(parameters)) >= len(points)
        strength = np.concatenate([points["strength"], shaped["strength"]])
        return cls(
            parameters, has_shape, strength, np.vstack([by_plane(of_points), shaped["taken"]])
        )


class Groups(NamedTuple):
    """Some groups of sources. Each array has a row for each."""

    sources: Sources
    labels: np.ndarray
    members: np.ndarray  #: the source in each slot, or -1
    centres: np.ndarray  #: the (x, y) pixel of its stamp
    strength: np.ndarray  #: that of its strongest
    start: np.ndarray  #: the model to fit first
    suspects: np.ndarray  #: (slot, x or y) of those that may have a shape; NaN for the others

    @classmethod
    def of(cls, sources: Sources, labels: np.ndarray, suspected: np.ndarray) -> "Groups":
        """Gather the groups that have a suspected source, given each source's label."""
        wanted, order = np.unique(labels[suspected]), np.argsort(labels, kind="stable")
        starts, stops = np.searchsorted(labels[order], [wanted, wanted + 1])
        places = starts[:, None] + np.arange(LARGEST_GROUP)
        present = places < stops[:, None]
        members = order[
            np.where(present, places, starts[:, None])
        ]  # for now, an empty slot repeats the first

        parameters = sources.parameters[members]
        xy = parameters[..., POSITION]
        centres = np.rint((xy.min(axis=1) + xy.max(axis=1)) / 2).astype(int)
        xy -= centres[:, None]
        start = new_models(parameters, present, sources.has_shape[members])
        suspects = np.where((present & suspected[members])[..., None], xy, np.nan)
        strength = sources.strength[members].max(axis=1)
        return cls(
            sources, wanted, np.where(present, members, -1), centres, strength, start, suspects
        )

    def only(self, index: np.ndarray) -> "Groups":
        """Return some of them, with their stamps numbered afresh."""
        some = Groups(self.sources, *(array.take(index, axis=0) for array in self[1:]))
        some.start["stamp"] = np.arange(len(index))
        return some

    def taken(self) -> np.ndarray:
        """Return the models that are now subtracted. Each plane has its own components, since those may differ."""
        planes = self.sources.taken[self.members]
        planes[..., POSITION] -= self.centres[:, None, None]
        present = np.repeat(self.members >= 0, planes.shape[2], axis=1)
        return new_models(
            one_for_each_plane(planes).reshape(*present.shape, -1), present, has_shape=True
        )

    def change(self, index: int, totals: np.ndarray) -> float:
        """Return about the χ² by which a bright source's totals differ from those of one group's likest shape."""
        members = self.members[index][self.members[index] >= 0]
        before = self.sources.taken[members[self.sources.has_shape[members]], :, -1]
        shares = np.linalg.norm(before - totals, axis=1) / np.linalg.norm(totals)
        return float(self.strength[index] * (shares.min() if len(shares) else 1.0)) ** 2
