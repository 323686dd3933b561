"""Choosing an island's model: moves are proposed, and kept if they lower χ² plus the penalty."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..models.components import Form, joined
from ..physics.ellipses import major_axis_angle, principal_variances
from .islands import separations
from .likelihood import Fit, Likelihood, Sky, flux_indices, inverse
from .penalties import LEAST_SIGNIFICANCE, form_penalties, penalties

#: A move is fitted only if a parabola predicts this share of the gain that it needs.
_PROMISING = 0.5
_ONE_PEAK = 3.0  # sigmas apart, beyond which there is a deep dip between two Gaussians
_MOST_MOVES = 8  # in a row; the next round takes up where they end

#: Proposes other components for an island.
Move = Callable[[Likelihood, Fit], Iterator[np.ndarray]]


class Model(NamedTuple):
    """A fit, and how it compares with others of the same island."""

    fit: Fit
    score: float  #: -2 ln P: χ² plus the penalty


def best_model(
    likelihood: Likelihood,
    components: np.ndarray,
    candidates: np.ndarray,
    noise_is_provisional: bool,
) -> tuple[np.ndarray, float]:
    """Return an island's components once no move improves them, and how far they have changed.

    ``candidates`` are the peaks of the residual that may be added, the strongest first. The change
    is the χ² of the difference between the old model and the new.
    """
    best = _fitted(likelihood, components)
    if not np.isfinite(best.score):  # a component has run off, so the island begins again
        candidates = joined(components, candidates)
        candidates["flux"] = 0
        best = _fitted(likelihood, components[:0])
    best = _improved(likelihood, best, (_resized, _removed, _in_other_family, _merged, _split))
    for index in range(len(candidates)):
        proposal = _with_added(likelihood, best.fit.components, candidates[index : index + 1])
        if proposal is not None:
            trial = _improved(
                likelihood, _fitted(likelihood, proposal), (_resized, _removed, _in_other_family)
            )
            best = trial if trial.score < best.score else best
    if noise_is_provisional and len(best.fit.components):
        best = _with_sizes(likelihood, best)
    return best.fit.components, likelihood.distance(components, best.fit.components)


def _with_sizes(likelihood: Likelihood, model: Model) -> Model:
    """Let every point of an island whose noise is provisional take a size, free of penalty.

    An unsubtracted source inflates the noise, so a size cannot pay its penalty. If it is subtracted
    as a point, the ring that is left keeps the noise high, and it never gets a size. A true point
    loses its size again in the next round.
    """
    components = model.fit.components.copy()
    may_resize = [
        Form.ROUND in likelihood.sky.families[family].forms for family in components["family"]
    ]
    is_freed = (components["form"] == Form.POINT) & may_resize
    if not is_freed.any():
        return model
    components["form"][is_freed] = Form.ROUND
    trial = _fitted(likelihood, components)
    return trial if np.isfinite(trial.score) and trial.fit.chi2 < model.fit.chi2 - 1 else model


def _improved(likelihood: Likelihood, model: Model, moves: Sequence[Move]) -> Model:
    """Take the first proposal that lowers the score, again and again, until none does."""
    for _ in range(_MOST_MOVES):
        if not len(model.fit.components):
            break
        proposals = (proposal for move in moves for proposal in move(likelihood, model.fit))
        trials = (_fitted(likelihood, proposal, model.score) for proposal in proposals)
        better = next((trial for trial in trials if trial.score < model.score - 0.1), None)
        if better is None:
            break
        model = better
    return model


def _fitted(likelihood: Likelihood, start: np.ndarray, score_to_beat: float = np.inf) -> Model:
    if not len(start):
        return Model(likelihood.fit(start), 0.0)
    least_penalty = len(start) * LEAST_SIGNIFICANCE**2
    fit = likelihood.fit(start, score_to_beat - least_penalty)
    if fit.chi2 + least_penalty > score_to_beat or not likelihood.holds(fit.components):
        return Model(fit, np.inf)
    return Model(fit, fit.chi2 + penalties(likelihood.sky, fit.components).sum())


def _with_added(
    likelihood: Likelihood, components: np.ndarray, candidate: np.ndarray
) -> np.ndarray | None:
    """Return the components and a new one, or None if they already explain its peak."""
    proposal = joined(components, candidate)
    flux, covariance = likelihood.without(components).best_flux(candidate)
    proposal["flux"][-1] = flux
    # Neighbours may have absorbed part of this peak, so a quarter of the usual gain earns it a fit.
    is_promising = flux @ inverse(covariance) @ flux > _PROMISING**2 * LEAST_SIGNIFICANCE**2
    return proposal if is_promising else None


def _resized(likelihood: Likelihood, fit: Fit) -> Iterator[np.ndarray]:
    """Propose other forms, where the slope and curvature of χ² with shape are promising."""
    sky, components = likelihood.sky, fit.components
    if all(len(sky.families[family].forms) == 1 for family in components["family"]):
        return
    downhill, fisher = likelihood.expansions_alone(components)
    covariances = inverse(fisher)
    # The shape that each would take, as its size and the two parts of its ellipticity.
    wanted = components["shape"] @ sky.parts_of_shape
    wanted += np.einsum("nij,nj->ni", covariances[:, -3:], downhill)
    information = inverse(covariances[:, -3:, -3:])
    weighted = np.einsum("nij,nj->ni", information, wanted)

    gains = np.zeros((max(Form) + 1, len(components)))  # of each form, over a point
    gains[Form.ROUND] = np.maximum(weighted[:, 0], 0) ** 2 / information[:, 0, 0]
    has_length = wanted[:, 0] + np.hypot(wanted[:, 1], wanted[:, 2]) > 0
    gains[Form.ELLIPSE] = has_length * np.einsum("ni,ni->n", weighted, wanted)
    costs = form_penalties(sky, components, np.arange(len(gains))[:, None])

    for index, (family, present) in enumerate(components[["family", "form"]].tolist()):
        for form in sky.families[family].forms:
            gain = gains[form, index] - gains[present, index]
            cost = costs[form, index] - costs[present, index]
            if form != present and gain > cost * (_PROMISING if cost > 0 else 1 / _PROMISING):
                yield _with_form(sky, components, index, form)


def _with_form(sky: Sky, components: np.ndarray, index: int, form: Form) -> np.ndarray:
    proposal = components.copy()
    proposal["form"][index] = form
    if form != Form.ELLIPSE:
        size = proposal["shape"][index, ::2].sum() / sky.round_shape[::2].sum()
        proposal["shape"][index] = sky.round_shape * size * (form == Form.ROUND)
    return proposal


def _removed(likelihood: Likelihood, fit: Fit) -> Iterator[np.ndarray]:
    """Propose to do without each component that the others could nearly stand in for."""
    sky, components = likelihood.sky, fit.components
    if len(components) == 1:  # then there is nothing to fit, so it costs nothing to try
        yield components[:0]
        return
    fluxes = flux_indices(components)
    covariances = inverse(fit.fisher)[fluxes[:, :, None], fluxes[:, None]]
    losses = np.einsum("na,nab,nb->n", components["flux"], inverse(covariances), components["flux"])
    ratios = losses / penalties(sky, components)
    for index in np.argsort(ratios)[: np.sum(ratios < 1 / _PROMISING)]:
        yield np.delete(components, index)


def _in_other_family(likelihood: Likelihood, fit: Fit) -> Iterator[np.ndarray]:
    """Propose that a dip is of another family: a negative radio source is much like a cluster."""
    sky = likelihood.sky
    for index in np.flatnonzero(fit.components["significance"] < 0):
        for number, family in enumerate(sky.families):
            if number != fit.components["family"][index]:
                proposal = fit.components.copy()
                proposal["family"][index] = number
                proposal["form"][index] = family.forms[0]
                proposal["shape"][index] = family.sizes[0] * sky.round_shape
                yield proposal


def _merged(likelihood: Likelihood, fit: Fit) -> Iterator[np.ndarray]:
    """Propose one component, of the same flux and moments, for each pair that make one peak."""
    sky, components = likelihood.sky, fit.components
    if len(components) < 2:
        return
    outlines = sky.outlines(components)
    offsets = components["xy"] - components["xy"][:, None]
    is_one_peak = separations(offsets, outlines[:, None], outlines) < _ONE_PEAK**2
    is_one_peak &= components["family"][:, None] == components["family"]
    is_one_peak &= components["flux"] @ components["flux"].T > 0
    for i, j in zip(*np.nonzero(is_one_peak), strict=True):
        if i >= j:
            continue
        first, second, offset = components[i], components[j], offsets[i, j]
        widest_form = sky.families[first["family"]].forms[-1]
        strengths = np.linalg.norm(components["flux"][[i, j]], axis=1)
        share = strengths[1] / strengths.sum()
        dx, dy = offset
        proposal = components.copy()
        proposal["xy"][i] += share * offset
        proposal["flux"][i] += second["flux"]
        proposal["shape"][i] += share * (second["shape"] - first["shape"])
        proposal["shape"][i] += share * (1 - share) * np.array([dx * dx, dx * dy, dy * dy])
        yield np.delete(_with_form(sky, proposal, i, widest_form), j)


def _split(likelihood: Likelihood, fit: Fit) -> Iterator[np.ndarray]:
    """Propose a row of components in place of each ellipse: two, or more if each makes a peak."""
    sky, components = likelihood.sky, fit.components
    for index in np.flatnonzero(components["form"] == Form.ELLIPSE):
        shape = components["shape"][index]
        minor, major = principal_variances(shape)
        angle = major_axis_angle(shape)
        own_variance = np.maximum(minor, 0)
        is_thin = own_variance < 0.25 * sky.field.psf.typical_variance
        forms = sky.families[components["family"][index]].forms
        form = Form.ROUND if Form.ROUND in forms and not is_thin else forms[0]

        # A row of n pieces, d apart, has a variance of d² (n² - 1) / 12 along its length.
        least_spacing = _ONE_PEAK * np.sqrt(own_variance + sky.field.psf.typical_variance)
        most_pieces = max(int(np.sqrt(1 + 12 * (major - minor) / least_spacing**2)), 2)
        for n_pieces in range(most_pieces, 1, -1):
            spacing = np.sqrt(12 * (major - minor) / (n_pieces**2 - 1))
            along = spacing * (np.arange(n_pieces) - (n_pieces - 1) / 2)
            pieces = components[[index] * n_pieces]
            pieces["xy"] += np.outer(along, [np.cos(angle), np.sin(angle)])
            pieces["flux"] /= n_pieces
            pieces["form"] = form
            pieces["shape"] = sky.round_shape * own_variance * (form != Form.POINT)
            yield joined(np.delete(components, index), pieces)
