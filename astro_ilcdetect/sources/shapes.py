"""Giving shapes to the sources that need them: from a search's records to stamps, and from their fits back."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..estimation.detection import DetectionMaps
from ..estimation.noise import TINY
from ..estimation.power import StampNoise
from ..filtering.profiles import sigmas
from ..filtering.residual import Residual
from ..filtering.resolved import as_matrix, as_shape, peak_share, principal_variances
from ..pieces import spans
from .components import POSITION, SHAPE, TOTALS, as_model
from .local_weights import LocalWeights, fit_spectra
from .model import SHAPE_LINK, Outlines, new_shaped
from .peaks import marked
from .selection import LARGEST_GROUP, ROUND, Prior, by_plane, choose, fit_planes_apart
from .shape_fit import Fit, Stamps, side_needed

_SIDES = 16.0, 24.0, 38.0, 64.0  # of stamps, in sigmas of the widest PSF: enough for sources of 1.6 to 8 beams
_LARGEST_SHARE = 0.62  # of the map's side: three such stamps, half overlapping, nearly fit along it
#: The strength from which half a beam of size is more than one error.
SHOWS_SIZE = 10.0
#: Above this strength a beam that is a few per cent wrong in one band leaves a peak, so each is tested.
VERY_BRIGHT = 100.0
_HINT = 6.0  # in χ²: a shape that gains this on a stamp that is too small is tried on a larger one
# Gains of χ² after which a group is fitted again: what the stamp's approximations leave is a small share of the gain.
_UNSETTLED, _UNSETTLED_IF_MASKED = 2000.0, 20.0
_MOSTLY_SEEN = 0.8  # of a stamp; with less, the background's step at the edge would pass for a large source
_PIXELS_AT_ONCE = 80_000  # of stamps: one thread's share, unless that leaves none for another
_LARGE_GAIN = 400.0  # in χ²: a change of 20 sigmas. Were a smaller one made twice, the next fit would undo it.
_LARGE_SHARE = 0.1  # of a stamp's χ²: this too is large, since a bright feature may have raised the noise around it
_RIVALS = 3.0  # sigmas of their mean width: two sources further apart share under a tenth of what they explain
_NEARLY_A_POINT = 0.4  # of the PSF's variance: a filter for points loses 2 % on such a source


class Verdict(NamedTuple):
    """What the evidence makes of one group."""

    members: np.ndarray  #: the sources that it had, as indices into the points and then the shaped sources
    points: np.ndarray  #: (x, y, and a peak for each plane) of the points that it has now
    shaped: np.ndarray  #: the records of the others
    unsettled: bool
    gain: float  #: in χ², where the noise's level is 1
    is_large: bool  #: whether that is far above the noise, or much of all that its stamp held

    def outlines(self, psf: np.ndarray) -> Outlines:
        """Outline its new sources, given the PSF's covariance. Each has the verdict's gain as its strength."""
        xy = np.vstack([self.points[:, POSITION], self.shaped["xy"]])
        shapes = np.vstack([np.zeros((len(self.points), 3)), self.shaped["shape"]])
        return Outlines.of_shapes(xy, shapes, np.full(len(xy), self.gain), psf)


class ShapeFitter:
    """Tests groups of sources for shapes, with the noise that the residual has when each size is first needed."""

    def __init__(self, residual: Residual, detection: DetectionMaps, round_charge: float) -> None:
        self._residual, self._detection = residual, detection
        filters = residual.filters
        self._round_charge = round_charge
        self._psfs = filters.plane_psfs
        # One very wide beam would make every stamp large, and it says little of a shape.
        self._variance = min(max(sigmas(psf)[1] for psf in filters.psfs), 1.4 * filters.sigma) ** 2
        self._sides = [2 * fft.next_fast_len(round(side * np.sqrt(self._variance) / 2)) for side in _SIDES]
        # The noise at a stamp's own scale can be measured only if the map holds several.
        across = np.sqrt(np.count_nonzero(residual.usable)) * residual.lattice.stride
        self._sides = [side for side in self._sides if side <= _LARGEST_SHARE * across] or self._sides[:1]
        self._across = across
        #: Whether a bright source's stamp was so large a part of the map that the source may have set its noise.
        self.noise_was_spoilt = False
        self._noise: dict[int, StampNoise] = {}

    def round_charge(self, strength: np.ndarray) -> np.ndarray:
        """Return the charge for a round shape. What the field's sources show holds only for those as bright."""
        return np.where(strength > SHOWS_SIZE, self._round_charge, ROUND)

    def judge(self, points: np.ndarray, shaped: np.ndarray, suspected: np.ndarray, refit: bool) -> list[Verdict]:
        """Choose a model for each group that has a suspected source. Groups that stay as points are left out.

        To ``refit`` is to keep each group's kind of model.
        """
        outlines = Outlines.of(points, shaped, self._residual.filters.covariance)
        labels = outlines.groups(SHAPE_LINK, LARGEST_GROUP - 1)  # which leaves room for a split
        sources, order = _Sources.of(points, shaped, suspected), np.argsort(labels, kind="stable")
        starts, stops = np.searchsorted(labels[order], np.add.outer([0, 1], np.unique(labels[suspected])))
        waiting = [_Group(order[start:stop], sources) for start, stop in zip(starts, stops, strict=True)]
        verdicts = []
        for side in self._sides:
            largest = side == self._sides[-1]
            ready = [group for group in waiting if largest or side_needed(group.start, self._variance) <= side]
            if ready and side not in self._noise:
                self._noise[side] = StampNoise(self._residual, side, self._detection.error.one(0))
            at_once = min(max(_PIXELS_AT_ONCE // side**2, 1), -(-len(ready) // 2))
            batches = [ready[part] for part in spans(len(ready), at_once)] if ready else []
            for some in self._residual.spread(partial(self._judge_batch, side, refit), batches):
                verdicts += some
            waiting = [group for group in waiting if not group.done]
        return verdicts

    def _judge_batch(self, side: int, refit: bool, groups: list["_Group"]) -> list[Verdict]:
        filters, n_free = self._residual.filters, self._residual.basis.free
        centres, taken = np.array([group.centre for group in groups]), [group.taken for group in groups]
        stamps = Stamps(self._noise[side], centres, taken, filters.least_sigma**2)
        fits = stamps.fit_all(range(len(groups)), [group.start for group in groups])
        choices: list[tuple[Fit, list[Fit]]] = [(fit, []) for fit in fits]
        if not refit:
            charges = self.round_charge(np.array([group.strength for group in groups])).tolist()
            priors = [Prior(filters.sigma, n_free, charge) for charge in charges]
            choices = stamps.serve([*map(choose, fits, [group.suspects for group in groups], priors)])
        verdicts = (self._verdict(group, stamps, index, side, *choices[index]) for index, group in enumerate(groups))
        return [verdict for verdict in verdicts if verdict is not None]

    def _verdict(
        self, group: "_Group", stamps: Stamps, stamp: int, side: int, fit: Fit, tried: list[Fit]
    ) -> Verdict | None:
        """Turn the model chosen for a group into records; unless it is unchanged, or needs a larger stamp."""
        residual, seen, fitter = self._residual, stamps.seen[stamp], partial(stamps.fit, stamp)
        level = fit.level

        hinted = [one for one in tried if one.chi2 < fit.chi2 - _HINT * level and len(one.model) <= len(fit.model)]
        can_grow = side < self._sides[-1] and (seen > _MOSTLY_SEEN or group.very_bright)
        for one in (fit, *hinted) if can_grow else ():
            if side_needed(one.model, self._variance) > side:
                group.start = one.model
                return None
        group.done = True
        if group.very_bright and fit.n_shapes and 3 * side > self._across:
            self.noise_was_spoilt = True
        brightest = max(range(len(fit.model)), key=lambda index: fit.model[index].brightness)
        apart = fit_planes_apart(fitter, fit, brightest, residual.basis.free) if group.very_bright else None
        is_as_it_was = (
            apart is None and not fit.n_shapes and not group.had_shape and len(fit.model) == len(group.members)
        )
        if is_as_it_was or not np.isfinite(fit.chi2):
            return None
        has_shape = np.array([one.has_shape for one in fit.model])
        if apart is not None and not has_shape[brightest]:
            has_shape[brightest] = True
            fit = fitter(as_model(fit.parameters, has_shape))

        shaped = new_shaped(residual, has_shape.sum())
        for record, component in zip(shaped, np.flatnonzero(has_shape).tolist(), strict=True):
            self._record(record, fit, component, apart if component == brightest else None, stamps.widest)
        shaped["xy"] += group.centre
        shaped["taken"][..., POSITION] += group.centre
        points = fit.parameters[~has_shape]
        points[:, POSITION] += group.centre
        gain = stamps.chi2[stamp] - fit.chi2
        change = abs(gain) / level if apart is None else group.change(apart)
        unsettled = change > (_UNSETTLED_IF_MASKED if seen < 0.98 else _UNSETTLED)
        is_large = gain > min(_LARGE_GAIN * stamps.levels[stamp], _LARGE_SHARE * stamps.chi2[stamp])
        return Verdict(group.members, np.delete(points, SHAPE, axis=1), shaped, unsettled, gain, is_large)

    def _record(self, record: np.ndarray, fit: Fit, component: int, apart: np.ndarray | None, widest: float) -> None:
        """Fill in a shaped source's measurements."""
        covariance = fit.covariances[component]
        parameters = _physical(fit.parameters[component], covariance)
        only_totals = np.arange(fit.free.shape[1]) >= TOTALS.start
        record["xy"], record["xy_error"] = parameters[POSITION], np.sqrt(np.abs(np.diag(covariance)[POSITION]))
        record["shape"], record["shape_covariance"] = parameters[SHAPE], covariance[SHAPE, SHAPE]
        record["total_covariance"] = covariance[TOTALS, TOTALS]
        record["fixed_covariance"] = fit.covariances_of(only_totals)[component, TOTALS, TOTALS]
        record["too_large"] = principal_variances(parameters[SHAPE])[1] > 0.98 * widest

        record["taken"] = by_plane(fit.parameters[component]) if apart is None else apart
        models = record["taken"]
        shares = np.array([peak_share(psf, model[SHAPE]) for psf, model in zip(self._psfs, models, strict=True)])
        record["totals"], record["peaks"] = (
            parameters[TOTALS] if apart is None else apart[:, -1],
            shares * models[:, -1],
        )
        record["peak_shares"] = shares if apart is None else [peak_share(psf, parameters[SHAPE]) for psf in self._psfs]
        # A peak is the total over the square root of det(PSF + shape), up to a constant.
        seen = np.array([psf.covariance for psf in self._psfs]) + as_matrix(parameters[SHAPE])
        by_shape = -record["peaks"][:, None] * as_shape(np.linalg.inv(seen)) * [0.5, 1, 0.5]
        derivatives = np.column_stack([np.zeros((len(shares), 2)), by_shape, np.diag(shares)])
        record["peak_covariance"] = derivatives @ covariance @ derivatives.T
        record["wings"], record["wings_variance"] = fit.wings(component)


def must_wait(verdicts: list[Verdict], psf: np.ndarray) -> np.ndarray:
    """Say which verdicts explain much the same as one that gains more.

    All were fitted to the same residual, so several may have reached for one bright feature. If it were taken off once
    for each, the next fits would overshoot further still.
    """
    large = [index for index, verdict in enumerate(verdicts) if verdict.is_large]
    if len(large) < 2:
        return np.zeros(len(verdicts), bool)
    each = [verdicts[index].outlines(psf) for index in large]
    outlines = Outlines(*map(np.concatenate, zip(*each, strict=True)))
    owner = np.repeat(large, [len(one.xy) for one in each])
    i, j, _ = outlines.near(outlines, _RIVALS)
    return marked(len(verdicts), owner[i[outlines.strength[j] > outlines.strength[i]]])


def _physical(parameters: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return the likeliest parameters that leave a resolved source no narrower than the beam across its length."""
    (minor, major), axes = np.linalg.eigh(as_matrix(parameters[SHAPE]))
    if not -major < minor < 0:
        return parameters
    x, y = axes[:, 0]
    across = np.array([x * x, 2 * x * y, y * y])
    with_minor = covariance[:, SHAPE] @ across
    moved = parameters - with_minor * minor / (across @ with_minor[SHAPE] + TINY)
    # In a degenerate fit that step can turn the axes so far that the source is narrower than ever.
    return moved if principal_variances(moved[SHAPE])[0] >= minor else parameters


class _Sources(NamedTuple):
    """The points and then the shaped sources, as a stamp's parameters but in the block's own pixels."""

    start: np.ndarray  #: as they were last fitted
    has_shape: np.ndarray
    strength: np.ndarray
    suspected: np.ndarray
    taken: np.ndarray  #: (shaped source, plane, 6): what is subtracted of each of those

    @classmethod
    def of(cls, points: np.ndarray, shaped: np.ndarray, suspected: np.ndarray) -> "_Sources":
        of_points = np.hstack([points["taken_xy"], np.zeros((len(points), 3)), points["taken"]])
        start = np.vstack([of_points, np.hstack([shaped["xy"], shaped["shape"], shaped["totals"]])])
        strength = np.concatenate([points["strength"], shaped["strength"]])
        return cls(start, np.arange(len(start)) >= len(points), strength, suspected, shaped["taken"])


class _Group:
    """Neighbouring sources, as components of one stamp."""

    def __init__(self, members: np.ndarray, sources: _Sources) -> None:
        start, has_shape = sources.start[members], sources.has_shape[members]
        xy = start[:, POSITION]
        self.members, self.centre = members, np.rint((xy.min(axis=0) + xy.max(axis=0)) / 2).astype(int)
        xy -= self.centre
        self.start, self.suspects = as_model(start, has_shape), xy[sources.suspected[members]].tolist()
        self.had_shape, self.done = bool(has_shape.any()), False
        self.strength = sources.strength[members].max()
        self.very_bright = self.strength > VERY_BRIGHT
        self._models = sources.taken[members[has_shape] - len(sources.start)]
        # Each plane of a shaped source is a component of its own, since a bright one's may differ.
        pieces = [
            np.hstack([one[:, POSITION] - self.centre, one[:, SHAPE], np.diag(one[:, -1])]) for one in self._models
        ]
        self.taken = np.concatenate([start[~has_shape], *pieces])

    def change(self, apart: np.ndarray) -> float:
        """Return about the χ² by which a bright source's model, one for each plane, differs from the last."""
        totals = apart[:, -1]
        before = [np.linalg.norm(one[:, -1] - totals) / np.linalg.norm(totals) for one in self._models]
        return float(self.strength * min(before, default=1.0)) ** 2


def assess_shaped(residual: Residual, detection: DetectionMaps, shaped: np.ndarray) -> None:
    """Set the amplitude, its error and the strength of shaped sources.

    They take the finder's own weights on their peaks, which their misfit has no part in. But a faint, large source is
    seen far better with the weights of least variance for its own shape.
    """
    if not len(shaped):
        return
    filters, free = residual.filters, residual.basis.free
    shaped["channels"] = np.repeat(shaped["peaks"], filters.n_scales, axis=1)
    LocalWeights(residual, detection, shaped["xy"]).assess(shaped)
    is_large = np.mean(principal_variances(shaped["shape"]), axis=0) > _NEARLY_A_POINT * filters.sigma**2
    large = np.flatnonzero(is_large & ~shaped["bright"])
    if residual.signless or not len(large):
        return
    totals, covariance = shaped["totals"][large, :free], shaped["fixed_covariance"][large, :free, :free]
    total, error, shaped["spectrum"][large] = fit_spectra(
        totals, covariance, residual.responses[:, :: filters.n_scales]
    )
    shares = peak_share(filters.plane_psfs[0], shaped["shape"][large])
    shaped["a"][large], shaped["error"][large] = shares * total, shares * error
