"""Giving shapes to the sources that need them: from a search's records to stamps, and from their fits to verdicts."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from ..estimation.detection import DetectionMaps
from ..estimation.power import StampNoise
from ..filtering.profiles import sigmas
from ..filtering.residual import Residual
from ..pieces import spans
from .components import POSITION, TOTALS, brightness
from .model import Outlines, new_points, new_shaped
from .selection import MOST_PLANES_APART, ROUND, Contest, Prior, fit_planes_apart
from .shape_fit import Stamps, side_needed
from .shape_records import measure_shaped
from .stamp_groups import Groups

_SIDES = (
    16.0,
    24.0,
    38.0,
    64.0,
)  # of stamps, in sigmas of the widest PSF: enough for sources of 1.6 to 8 beams
_LARGEST_SHARE = 0.62  # of the map's side: three such stamps, half overlapping, nearly fit along it
#: The strength from which half a beam of size is more than one error.
SHOWS_SIZE = 10.0
#: Above this strength a beam that is a few per cent wrong in one band leaves a peak, so each is tested.
VERY_BRIGHT = 100.0
_HINT = 6.0  # in χ²: a shape that gains this on a stamp that is too small is tried on a larger one
# Gains of χ² after which a group is fitted again: what the stamp's approximations leave is a small share of the gain.
_UNSETTLED, _UNSETTLED_IF_MASKED = 2000.0, 20.0
_MOSTLY_SEEN = (
    0.8  # of a stamp; with less, the background's step at the edge would pass for a large source
)
_WHOLLY_SEEN = 0.98  # of a stamp; with less, it counts as masked
_PIXELS_AT_ONCE = 2_000_000  # of stamps, which bounds their memory
_LARGE_GAIN = 400.0  # in χ²: a change of 20 sigmas. Were a smaller one made twice, the next fit would undo it.
_LARGE_SHARE = 0.1  # of a stamp's χ²: this too is large, since a bright feature may have raised the noise around it
_RIVALS = 3.0  # sigmas of their mean width: two sources further apart share under a tenth of what they explain

_CHANGE = np.dtype(
    [
        ("group", int),  # its label
        ("gain", float),  # in χ², where the noise's level is 1
        (
            "is_large",
            bool,
        ),  # whether that is far above the noise, or much of all that its stamp held
        ("unsettled", bool),  # whether it should be fitted again
    ]
)


class Verdicts(NamedTuple):
    """What the evidence makes of some groups. Each record has the label of its ``group``."""

    changes: np.ndarray  #: one for each group
    points: np.ndarray  #: the points that they have now
    shaped: np.ndarray  #: and the other sources

    def only(self, wanted: np.ndarray) -> "Verdicts":
        """Return some of them."""
        labels = self.changes["group"][wanted]
        return Verdicts(*(records.compress(np.isin(records["group"], labels)) for records in self))

    def must_wait(self, psf: np.ndarray) -> np.ndarray:
        """Say which explain much the same as one that gains more, given the PSF's covariance.

        All were fitted to the same residual, so several may have reached for one bright feature. If it were taken off
        once for each, the next fits would overshoot further still.
        """
        if np.count_nonzero(self.changes["is_large"]) < 2:
            return np.zeros(len(self.changes), bool)
        changes, points, shaped = self.only(self.changes["is_large"])
        outlines, labels = Outlines.of(points, shaped, psf), np.r_[points["group"], shaped["group"]]
        gains = np.zeros(labels.max() + 1)
        gains[changes["group"]] = changes["gain"]
        i, j, _ = outlines.near(outlines, _RIVALS)
        return np.isin(self.changes["group"], labels[i[gains[labels[j]] > gains[labels[i]]]])


class ShapeFitter:
    """Tests groups of sources for shapes, with the noise that the residual has when each size is first needed."""

    def __init__(self, residual: Residual, detection: DetectionMaps, round_charge: float) -> None:
        self._residual, self._detection = residual, detection
        filters = residual.filters
        self._round_charge = round_charge
        # One very wide beam would make every stamp large, and it says little of a shape.
        self._variance = min(max(sigmas(psf)[1] for psf in filters.psfs), 1.4 * filters.sigma) ** 2
        self._sides = [
            2 * fft.next_fast_len(round(side * np.sqrt(self._variance) / 2)) for side in _SIDES
        ]
        # The noise at a stamp's own scale can be measured only if the map holds several.
        across = np.sqrt(np.count_nonzero(residual.usable)) * residual.lattice.stride
        self._sides = [
            side for side in self._sides if side <= _LARGEST_SHARE * across
        ] or self._sides[:1]
        self._across = across
        #: Whether a bright source's stamp was so large a part of the map that the source may have set its noise.
        self.noise_was_spoilt = False
        self._noise: dict[int, StampNoise] = {}

    def round_charge(self, strength: np.ndarray) -> np.ndarray:
        """Return the charge for a round shape. What the field's sources show holds only for those as bright."""
        return np.where(strength > SHOWS_SIZE, self._round_charge, ROUND)

    def judge(self, groups: Groups, refit: bool) -> Verdicts:
        """Choose a model for each group, on the smallest stamp that holds it. Those that stay as points are left out.

        To ``refit`` is to keep each group's kind of model.
        """
        residual, waiting = self._residual, np.ones(len(groups.labels), bool)
        verdicts = [
            Verdicts(
                np.empty(0, _CHANGE),
                new_points(residual, np.empty((0, 2))),
                new_shaped(residual, 0),
            )
        ]
        for side in self._sides:
            is_too_small = (side_needed(groups.start, self._variance) > side) & (
                side < self._sides[-1]
            )
            if not len(ready := np.flatnonzero(waiting & ~is_too_small)):
                continue
            if side not in self._noise:
                self._noise[side] = StampNoise(residual, side, self._detection.error.one(0))
            for part in spans(len(ready), _PIXELS_AT_ONCE // side**2 + 1):
                index, batch = ready[part], groups.only(ready[part])
                stamps = Stamps(
                    self._noise[side], batch.centres, batch.taken(), residual.filters.least_sigma**2
                )
                fits, waiting[index] = self._choose(stamps, batch, refit)
                groups.start[index] = fits
                verdicts.append(self._verdicts(stamps, batch, fits.compress(~waiting[index])))
        return Verdicts(*map(np.concatenate, zip(*verdicts, strict=True)))

    def _choose(self, stamps: Stamps, groups: Groups, refit: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return each group's best model; or else one that needs a larger stamp. Also says which are of that kind."""
        residual, side = self._residual, stamps.noise.side
        prior = Prior(
            residual.filters.sigma,
            residual.basis.free,
            self.round_charge(groups.strength),
            groups.suspects,
        )
        contest = Contest(stamps, stamps.fit(groups.start), prior)
        if not refit:
            contest.run()
        fits, tried = contest.best, contest.tried

        winners = fits.take(tried["stamp"])
        fits_better = tried["chi2"] < winners["chi2"] - _HINT * winners["level"]
        has_no_more = tried["present"].sum(axis=1) <= winners["present"].sum(axis=1)
        likely = np.concatenate([fits, tried.compress(fits_better & has_no_more)])
        can_grow = (side < self._sides[-1]) & (
            (stamps.seen > _MOSTLY_SEEN) | (groups.strength > VERY_BRIGHT)
        )
        too_large = likely.compress(
            can_grow[likely["stamp"]] & (side_needed(likely, self._variance) > side)
        )
        growing, first = np.unique(too_large["stamp"], return_index=True)
        fits[growing] = too_large[first]
        return fits, np.isin(fits["stamp"], growing)

    def _verdicts(self, stamps: Stamps, groups: Groups, fits: np.ndarray) -> Verdicts:
        """Turn the models chosen for some groups into records, unless they are as they were."""
        is_bright = groups.strength[fits["stamp"]] > VERY_BRIGHT
        if 3 * stamps.noise.side > self._across and fits["has_shape"][is_bright].any():
            self.noise_was_spoilt = True
        apart = self._try_planes_apart(stamps, fits, is_bright)

        old = groups.members[fits["stamp"]]
        has_any_shape = fits["has_shape"].any(axis=1) | groups.sources.has_shape[old].any(
            axis=1, where=old >= 0
        )
        is_recounted = fits["present"].sum(axis=1) != np.sum(old >= 0, axis=1)
        is_new = (has_any_shape | is_recounted) & np.isfinite(fits["chi2"])
        fits, apart = fits.compress(is_new), apart[is_new]
        groups = groups.only(fits["stamp"])
        return Verdicts(
            _changes(stamps, groups, fits, apart),
            self._points(groups, fits),
            self._shaped(stamps, groups, fits, apart),
        )

    def _try_planes_apart(
        self, stamps: Stamps, fits: np.ndarray, is_bright: np.ndarray
    ) -> np.ndarray:
        """Return (fit, slot, plane, 6): the planes' own models of the brightest source of any that need them, or NaN.

        Each such source is given a shape in ``fits`` too.
        """
        n_free, index = self._residual.basis.free, np.flatnonzero(is_bright)
        apart = np.full((*fits["parameters"][..., TOTALS].shape, TOTALS.start + 1), np.nan)
        if len(index) and 1 < n_free <= MOST_PLANES_APART:
            slots = brightness(fits["parameters"][index]).argmax(axis=1)
            planes, is_needed = fit_planes_apart(stamps, fits.take(index), slots, n_free)
            index, slots = index[is_needed], slots[is_needed]
            apart[index, slots] = planes[is_needed]
            were_points = index[~fits["has_shape"][index, slots]]
            fits["has_shape"][index, slots] = True
            fits[were_points] = stamps.fit(fits.take(were_points))
        return apart

    def _points(self, groups: Groups, fits: np.ndarray) -> np.ndarray:
        index, slot = np.nonzero(fits["present"] & ~fits["has_shape"])
        parameters = fits["parameters"][index, slot]
        points = new_points(self._residual, parameters[:, POSITION] + groups.centres[index])
        points["taken"], points["group"] = parameters[:, TOTALS], groups.labels[index]
        points["channels"] = np.repeat(points["taken"], self._residual.filters.n_scales, axis=1)
        return points

    def _shaped(
        self, stamps: Stamps, groups: Groups, fits: np.ndarray, apart: np.ndarray
    ) -> np.ndarray:
        index, slot = np.nonzero(fits["has_shape"])
        shaped, fits, apart = (
            new_shaped(self._residual, len(index)),
            fits.take(index),
            apart[index, slot],
        )

        def measure(some: slice) -> None:
            shaped[some] = measure_shaped(
                self._residual, stamps, fits[some], slot[some], apart[some]
            )

        stamps.noise.spread(measure, len(shaped))
        shaped["group"] = groups.labels[index]
        shaped["xy"] += groups.centres[index]
        shaped["taken"][..., POSITION] += groups.centres[index, None]
        return shaped


def _changes(stamps: Stamps, groups: Groups, fits: np.ndarray, apart: np.ndarray) -> np.ndarray:
    """Describe how far some groups' new models are from their old."""
    stamp, changes = fits["stamp"], np.empty(len(fits), _CHANGE)
    gain = stamps.chi2[stamp] - fits["chi2"]
    changes["group"], changes["gain"] = groups.labels, gain
    changes["is_large"] = gain > np.minimum(
        _LARGE_GAIN * stamps.levels[stamp], _LARGE_SHARE * stamps.chi2[stamp]
    )

    # One model for all planes says nothing of how those for each have changed, but their totals do.
    change = np.abs(gain) / fits["level"]
    for index, slot in np.argwhere(np.isfinite(apart).all(axis=(2, 3))):
        change[index] = groups.change(index, apart[index, slot, :, -1])
    changes["unsettled"] = change > np.where(
        stamps.seen[stamp] < _WHOLLY_SEEN, _UNSETTLED_IF_MASKED, _UNSETTLED
    )
    return changes
