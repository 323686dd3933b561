"""The search of one residual: find, fit, choose a model, subtract, and look again."""

import numpy as np
from scipy import special

from ..estimation.detection import SUBTRACT, DetectionMaps
from ..estimation.noise import TINY
from ..filtering.residual import Residual
from .components import LARGEST_GROUP
from .misfit import Misfit
from .model import LINK, SHAPE_LINK, UNRESOLVED, Outlines, new_points, new_shaped
from .peaks import confused, find_peaks, marked, neighbours, outranked, overshadowed
from .selection import charge_for_shape
from .settling import NEGLIGIBLE, URGENT, settle
from .shape_records import assess_shaped
from .shapes import SHOWS_SIZE, VERY_BRIGHT, ShapeFitter, Verdicts
from .stamp_groups import Groups, Sources

_MOST_RELEARNINGS = 3
_SAME_FLUX = (
    0.002  # a model that moves by more than this share may have left enough to spoil the noise
)
_MOST_PASSES = 3  # with each set of weights
_MOST_REFITS = 5  # of the shapes, until all is still
_SPOILS = 10.0  # the significance from which a source left in the maps, though faded out, biases what is learnt
_FEW = 1e-3  # of the sources: a crowd is never rid of so many late arrivals, and they bias little of it
# Once a pass adds under this share of the points, all faint, the next would add a tenth as many. Those are listed
# without being subtracted.
_STRAGGLERS = 0.01
# Faint sources bias it too, once they are this share of all, and more than chance would give.
_CROWD, _HANDFUL = 0.2, 20
# A shape is tried if a point's fit is wider by the first number of errors, or narrower by the second. Each is well
# below what would win.
_LOOKS_WIDE, _PLAINLY_MISSHAPEN = 2.8, 4.0
_NEAR_THE_BAR = 0.7  # errors: so is one whose mean size is within this of what a round shape needs
_MAY_DIFFER = 3.0  # sigmas: so is a very bright one whose planes disagree by this; a shape for each needs over twice it
_ENOUGH_NARROW = 8  # points, from which the scatter of sizes is judged
_CLOSE_PAIR = 2.5  # PSF sigmas within which two points may be one resolved source
_FELT = 7.0  # PSF sigmas within which a point feels a change in a neighbour's shape
#: PSF sigmas around the highest peak of some larger structure, within which its other peaks are not tried.
STRUCTURE = 10.0


class SourceSearch:
    """Takes every significant source, of either sign, off a residual.

    Attributes
    ----------
    points, shaped : numpy.ndarray
        The records of the two kinds of source.
    detection : DetectionMaps
        The weights, noise and maps of what is left.
    misfit : Misfit
        What the sources' models leave.
    """

    def __init__(self, residual: Residual, noise_only: bool = False) -> None:
        self.residual, self.sigma = residual, residual.filters.sigma
        self.points, self.shaped = new_points(residual, np.empty((0, 2))), new_shaped(residual, 0)
        self._refused, self._learnt = np.empty((0, 2)), False
        self.detection = DetectionMaps(residual)
        self._fitter = self._new_fitter()
        self.misfit = Misfit(residual, self.detection, self.outlines)
        self._add()
        if noise_only:
            self._look_again()
            return
        if self.detection.on_trial:
            self._relearn()
        self._keep_adding(may_relearn=True)
        # The first weights and noise were spoilt by the sources; so are the next, by any bright ones that these hid.
        for relearning in range(1, _MOST_RELEARNINGS + 1):
            before, n_shaped = self.shaped["totals"].sum(axis=0), len(self.shaped)
            self._relearn()
            added = self._keep_adding(may_relearn=relearning < _MOST_RELEARNINGS)
            shapes_moved = not np.allclose(
                self.shaped["totals"].sum(axis=0), before, rtol=_SAME_FLUX, atol=0
            )
            was_spoilt = self._spoilt_by(added, n_reshaped=max(len(self.shaped) - n_shaped, 0))
            if not was_spoilt and not (shapes_moved and self._fitter.noise_was_spoilt):
                break
        self._settle(self.points["disturbed"].copy(), at_once=NEGLIGIBLE)
        self._look_again()

    @property
    def outlines(self) -> Outlines:
        """Those of the points, and then of the shaped sources."""
        return Outlines.of(self.points, self.shaped, self.residual.filters.covariance)

    @property
    def size_scatter(self) -> float:
        """How many times their errors the points' sizes scatter by, as they do under a steep background.

        No source is narrower than the beam, so those that seem so show it. One error is taken off, for chance.
        """
        narrow = -_roundness(self.points)
        narrow = narrow[narrow > 0]
        if len(narrow) < _ENOUGH_NARROW:
            return 1.0
        return max(float(np.median(narrow) / special.ndtri(0.75) * (1 - len(narrow) ** -0.5)), 1.0)

    def _new_fitter(self) -> ShapeFitter:
        """Prepare to fit shapes with the present noise, and with what the sources so far show of their sizes."""
        points, shaped = (one[one["strength"] > SHOWS_SIZE] for one in (self.points, self.shaped))
        trace = np.array([1.0, 0.0, 1.0])
        errors = np.sqrt(np.abs(trace @ shaped["shape_covariance"] @ trace) + TINY)
        sizes = np.r_[_roundness(points), shaped["shape"] @ trace / errors]
        return ShapeFitter(self.residual, self.detection, charge_for_shape(sizes))

    def _look_again(self) -> None:
        self.detection.update()
        self.misfit = Misfit(self.residual, self.detection, self.outlines)

    def _relearn(self) -> None:
        """Learn the weights and noise again, with the sources off and their misfit set aside, and refit."""
        was_on_trial = self.detection.on_trial
        if not was_on_trial:
            self._look_again()
            self.residual.set_misfit(self.misfit.factor_map())
        self.detection.learn(self.outlines.xy)
        self._refused = self._refused[:0]
        self._settle(np.ones(len(self.points), bool))
        spoilt, self._fitter = self._fitter.noise_was_spoilt, self._new_fitter()
        if (
            self._learnt
        ):  # then the shapes were chosen with sound noise, and only their weights are new
            assess_shaped(self.residual, self.detection, self.shaped)
            self._choose_models(self.shaped["xy"] if spoilt else np.empty((0, 2)))
        else:
            self._learnt = not was_on_trial
            self._choose_models(self.outlines.xy)

    def _keep_adding(self, may_relearn: bool) -> np.ndarray:
        """Search again while there is more to find. Returns the strengths of what was added."""
        added = np.empty(0)
        for _ in range(_MOST_PASSES):
            self._look_again()
            latest = self._add()
            added = np.concatenate([added, latest])
            # If new weights are due, sources that are too few and faint to spoil them can wait for them.
            is_due = may_relearn and (not self._learnt or self._spoilt_by(added))
            are_stragglers = len(latest) <= _STRAGGLERS * len(self.points) and np.all(
                latest < _SPOILS
            )
            if are_stragglers or (is_due and not self._spoilt_by(latest)):
                break
        return added

    def _spoilt_by(self, added: np.ndarray, n_reshaped: int = 0) -> bool:
        """Say whether the last learning was biased: by sources of these strengths, and by the wings of so many."""
        count = len(self.points) + len(self.shaped)
        return int(np.sum(added >= _SPOILS)) > _FEW * count or len(added) + n_reshaped > max(
            _CROWD * count, _HANDFUL
        )

    def is_new(self, xy: np.ndarray) -> np.ndarray:
        """Say which peaks are not the centre of a source that is already off, nor one that was tried in vain."""
        known = np.concatenate([self.points["xy"], self.shaped["xy"], self._refused])
        return ~marked(len(xy), neighbours(xy, known, UNRESOLVED * self.sigma)[0])

    def _candidates(self) -> np.ndarray:
        """Return the peaks to try now: those that stand above noise and misfit, and need not wait for another."""
        residual, score = self.residual, self.detection.score
        xy, height = find_peaks(score, residual.lattice, SUBTRACT, residual.spread)
        wanted = self.is_new(xy) & (height >= SUBTRACT * self.misfit.factor_at(xy))
        xy, height = xy[wanted], height[wanted]
        if not len(xy):
            return _highest_peak(residual) if self.detection.on_trial else xy

        in_structure = confused(score, residual.lattice, xy, height, self.sigma)
        wanted = ~(in_structure & outranked(xy, height, STRUCTURE * self.sigma))
        wanted &= ~overshadowed(xy, height, residual.filters)
        xy, height = xy[wanted], height[wanted]

        # One new neighbour at a time: with it fitted, the other peaks around a source often vanish.
        known = self.outlines.xy
        near, parent, _ = neighbours(xy, known, LINK * self.sigma)
        highest = np.zeros(len(known))
        np.maximum.at(highest, parent, height[near])
        return xy[~marked(len(xy), near[height[near] < highest[parent]])]

    def _add(self) -> np.ndarray:
        """Fit and subtract the peaks that stand out now. Returns the strengths of those that stay."""
        xy, count = self._candidates(), len(self.points)
        if not len(xy):
            return np.empty(0)
        self.points = np.concatenate([self.points, new_points(self.residual, xy)])
        self._settle(np.arange(len(self.points)) >= count)
        self._choose_models(xy)
        outlines = self.outlines
        tried, kept, _ = neighbours(xy, outlines.xy, self.sigma)
        self._refused = np.concatenate([self._refused, xy[~marked(len(xy), tried)]])
        return outlines.strength[kept]

    def _suspected(self, around: np.ndarray) -> np.ndarray:
        """Say which sources near some positions have a shape, or might."""
        points, outlines = self.points, self.outlines
        (narrowest, widest), error = points["size"].T, points["size_error"]
        suspect = np.maximum(widest, -narrowest) > _PLAINLY_MISSHAPEN * error
        if self._learnt:  # until then, only what would leave a peak matters
            suspect |= widest > _LOOKS_WIDE * error
            bar = np.sqrt(self._fitter.round_charge(points["strength"]))
            suspect |= _roundness(points) > bar - _NEAR_THE_BAR
        if self.residual.basis.free > 1:
            is_unexplained = ~(points["unexplained"] < _MAY_DIFFER)
            suspect |= (points["strength"] > VERY_BRIGHT) & is_unexplained
        has_companion = outranked(points["xy"], points["strength"], _CLOSE_PAIR * self.sigma)
        suspect |= has_companion & (self._learnt | (points["strength"] > SHOWS_SIZE))
        places = Outlines.of(
            new_points(self.residual, around), self.shaped[:0], self.residual.filters.covariance
        )
        nearby = marked(len(outlines.xy), outlines.near(places, SHAPE_LINK)[0])
        return nearby & np.r_[suspect, np.ones(len(self.shaped), bool)]

    def _choose_models(self, around: np.ndarray) -> None:
        """Let the evidence choose the models of the sources near some positions, and subtract those that win."""
        refit = False
        for _ in range(0 if self.detection.on_trial else _MOST_REFITS):
            if not len(around) or not (suspected := self._suspected(around)).any():
                break
            outlines = self.outlines
            labels = outlines.groups(SHAPE_LINK, LARGEST_GROUP - 1)  # which leaves room for a split
            verdicts = self._fitter.judge(
                Groups.of(Sources.of(self.points, self.shaped), labels, suspected), refit
            )
            if not len(verdicts.changes):
                break
            waits = verdicts.must_wait(self.residual.filters.covariance)
            adopted = verdicts.only(~waits)
            self._adopt(adopted, replaced=np.isin(labels, adopted.changes["group"]))

            waiting = outlines.xy[np.isin(labels, verdicts.changes["group"][waits])]
            moving = adopted.only(adopted.changes["unsettled"])
            around, refit = (
                np.concatenate([waiting, moving.points["xy"], moving.shaped["xy"]]),
                not waits.any(),
            )

    def _adopt(self, verdicts: Verdicts, replaced: np.ndarray) -> None:
        """Put back the sources that are ``replaced``, and subtract the new ones."""
        residual, count, (_, points, shaped) = self.residual, len(self.points), verdicts
        old_points, old_shaped = self.points[replaced[:count]], self.shaped[replaced[count:]]
        residual.subtract(
            np.r_[old_points["taken_xy"], points["xy"]],
            np.r_[-old_points["taken"], points["taken"]],
        )
        residual.subtract_resolved(
            np.concatenate([old_shaped["taken"] * [1, 1, 1, 1, 1, -1], shaped["taken"]])
        )
        assess_shaped(residual, self.detection, shaped)
        self.shaped = np.concatenate([self.shaped.compress(~replaced[count:]), shaped])
        self.points = np.concatenate([self.points.compress(~replaced[:count]), points])

        changed = np.concatenate([points["xy"], shaped["xy"]])
        self._settle(
            marked(len(self.points), neighbours(self.points["xy"], changed, _FELT * self.sigma)[0])
        )
        # A fit's weights are those of its start, which for a new pair was only the stamp's.
        pairs = points["xy"][np.bincount(points["group"])[points["group"]] > 1]
        self.points["disturbed"][neighbours(self.points["xy"], pairs, self.sigma)[0]] = True

    def _settle(self, active: np.ndarray, at_once: float = URGENT) -> None:
        self.points = settle(
            self.residual, self.detection, self.points, self.shaped["xy"], active, at_once
        )

    def put_back(self) -> None:
        """Restore the data in the residual's planes. Its channels stay those of what was left."""
        self.residual.subtract(self.points["taken_xy"], -self.points["taken"])
        self.residual.subtract_resolved(self.shaped["taken"] * [1, 1, 1, 1, 1, -1])


def _roundness(points: np.ndarray) -> np.ndarray:
    """Return the mean of each point's two first-order sizes, over the error of that mean."""
    return np.sqrt(2) * points["size"].mean(axis=1) / (points["size_error"] + TINY)


def _highest_peak(residual: Residual) -> np.ndarray:
    """Return the place where the planes together stand out most, without knowing their noise."""
    channels = (
        residual.channels[: residual.n_free : residual.filters.n_scales]
        / residual.gain.astype(float) ** 2
    )
    power = np.sum(channels**2 / (np.sum(channels**2, axis=(1, 2), keepdims=True) + TINY), axis=0)
    return find_peaks(power, residual.lattice, power.max() + TINY, residual.spread)[0]
