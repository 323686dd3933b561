"""Choosing an island's model: moves are proposed, and kept if they lower χ² plus the penalty."""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .._kernels.covariance import inverses
from ..models.components import Form, joined
from ..physics.ellipses import major_axis_angle, principal_variances
from .islands import separations
from .likelihood import Fit, Likelihood, Sky

#: A component must lower χ² by the square of this. Noise does so in about 1 of 10⁴ beams.
LEAST_SIGNIFICANCE = 4.5
#: What each form costs beyond a point. Noise gives a point that gain about once in 200 times.
FORM_PENALTY: dict[int, float] = {Form.POINT: 0.0, Form.ROUND: 7.0, Form.ELLIPSE: 16.0}
#: No beam is known better than this share of its width. Such an error leaves a χ² of its square
#: times that of a source's significance, which must not be taken for a size or a companion.
BEAM_ERROR = 0.025
_BEAM_ERROR_REACH = 3.0  # sigmas: the width of the Gaussian by which that misfit falls off
#: A companion must stand so many times above that misfit. A dip on a bright source is nearly always
#: misfit, so it needs more.
_COMPANION = 2.0
_OPPOSITE_COMPANION = 20.0
#: A move is fitted only if a parabola predicts this share of the gain that it needs.
_PROMISING = 0.5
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
    best = _improved(likelihood, best, (_resized, _removed, _recast, _merged, _split))
    for index in range(len(candidates)):
        proposal = _with_added(likelihood, best.fit.components, candidates[index : index + 1])
        if proposal is not None:
            trial = _improved(
                likelihood, _fitted(likelihood, proposal), (_resized, _removed, _recast)
            )
            best = trial if trial.score < best.score else best
    if noise_is_provisional and len(best.fit.components):
        best = _with_sizes(likelihood, best)
    return best.fit.components, likelihood.distance(components, best.fit.components)


def _with_sizes(likelihood: Likelihood, model: Model) -> Model:
    """Give points that have only now been fitted any size that they would take, free of penalty.

    While a source is in the noise, a size gains it too little. And once a point has been taken from
    a resolved source, what is left raises the noise and keeps it so. A true point loses its size
    again in the next round.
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
    least_penalty = len(start) * LEAST_SIGNIFICANCE**2
    if not len(start):
        return Model(likelihood.fit(start), 0.0)
    fit = likelihood.fit(start, score_to_beat - least_penalty)
    significances = _significances(likelihood.sky, fit)
    fit.components["significance"] = significances
    penalty = penalties(likelihood.sky, fit.components).sum()
    score = fit.chi2 + penalty if likelihood.holds(fit.components) else np.inf
    return Model(fit, score)


def _significances(sky: Sky, fit: Fit) -> np.ndarray:
    """Return each component's, if the others were known. It is negative for a dip."""
    significances = np.empty(len(fit.components))
    for index, fluxes in enumerate(_flux_slices(fit.components)):
        flux = fit.components["flux"][index]
        weighted = fit.fisher[fluxes, fluxes] @ flux
        spectrum = sky.usual_spectra[fit.components["family"][index]]
        significances[index] = np.copysign(np.sqrt(abs(flux @ weighted)), spectrum @ flux)
    return significances


def penalties(sky: Sky, components: np.ndarray) -> np.ndarray:
    """Return what each component adds to -2 ln P."""
    significances = np.abs(components["significance"])
    misfits = (BEAM_ERROR * significances) ** 2
    own = []
    for component, misfit in zip(components, misfits, strict=True):
        family = component["family"]
        penalty = LEAST_SIGNIFICANCE**2 + _form_penalty(sky, family, component["form"], misfit)
        own.append(
            penalty + sky.families[family].negative_penalty * (component["significance"] < 0)
        )
    if len(components) < 2:
        return np.array(own)
    outlines = sky.outlines(components)
    offsets = components["xy"][:, None] - components["xy"]
    nearness = np.exp(-separations(offsets, outlines[:, None], outlines) / 2 / _BEAM_ERROR_REACH**2)
    is_brighter = significances > significances[:, None]
    is_opposite = np.outer(*[components["significance"]] * 2) < 0
    is_opposite &= components["family"][:, None] == components["family"]
    allowance = np.where(is_opposite, _OPPOSITE_COMPANION, _COMPANION) ** 2
    return own + (is_brighter * nearness * allowance) @ misfits


def _form_penalty(sky: Sky, family: int, form: int, misfit: float) -> float:
    simplest = sky.families[family].forms[0]
    return 0.0 if int(form) == simplest else FORM_PENALTY[form] - FORM_PENALTY[simplest] + misfit


def _flux_slices(components: np.ndarray) -> list[slice]:
    """Return where each component's fluxes are among a fit's parameters."""
    n_bands = components["flux"].shape[1]
    ends = np.cumsum(n_bands + 2 + components["form"])
    starts = ends - (n_bands + 2 + components["form"])
    return [slice(start, start + n_bands) for start in starts.tolist()]


def inverse(fisher: np.ndarray) -> np.ndarray:
    """Invert a Fisher matrix, whatever its parameters' units, even if it is nearly singular."""
    return inverses(np.ascontiguousarray(fisher)[None], 1e-10)[0]


def _with_added(
    likelihood: Likelihood, components: np.ndarray, candidate: np.ndarray
) -> np.ndarray | None:
    """Return the components and a new one, or None if they already explain its peak."""
    proposal = joined(components, candidate)
    n_bands = proposal["flux"].shape[1]
    fluxes = slice(-n_bands - 5, -5)
    downhill, fisher = likelihood.expansion(proposal)
    flux = inverse(fisher[fluxes, fluxes]) @ downhill[fluxes]
    proposal["flux"][-1] = flux
    # Neighbours may have absorbed part of this peak, so a quarter of the usual gain earns it a fit.
    is_promising = flux @ downhill[fluxes] > _PROMISING**2 * LEAST_SIGNIFICANCE**2
    return proposal if is_promising else None


def _resized(likelihood: Likelihood, fit: Fit) -> Iterator[np.ndarray]:
    """Propose other forms, where the slope and curvature of χ² with shape are promising."""
    sky, components = likelihood.sky, fit.components
    if all(len(sky.families[family].forms) == 1 for family in components["family"]):
        return
    downhill, fisher = likelihood.expansion(components)
    size = components["flux"].shape[1] + 5
    for index, component in enumerate(components):
        own = slice(index * size, (index + 1) * size)
        covariance = inverse(fisher[own, own])
        xx, xy, yy = component["shape"]
        wanted = np.array([(xx + yy) / 2, (xx - yy) / 2, xy]) + (covariance @ downhill[own])[-3:]
        information = inverse(covariance[-3:, -3:])
        pull = information @ wanted
        gains = {
            Form.POINT: 0.0,
            Form.ROUND: max(pull[0], 0) ** 2 / information[0, 0],
            Form.ELLIPSE: pull @ wanted if wanted[0] + np.hypot(*wanted[1:]) > 0 else 0.0,
        }
        misfit = (BEAM_ERROR * component["significance"]) ** 2
        family, present = component["family"], Form(component["form"])
        for form in sky.families[family].forms:
            gain = gains[form] - gains[present]
            cost = _form_penalty(sky, family, form, misfit) - _form_penalty(
                sky, family, present, misfit
            )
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
    covariance = inverse(fit.fisher)
    losses = np.array(
        [
            flux @ inverse(covariance[fluxes, fluxes]) @ flux
            for flux, fluxes in zip(components["flux"], _flux_slices(components), strict=True)
        ]
    )
    ratios = losses / penalties(sky, components)
    for index in np.argsort(ratios)[: np.sum(ratios < 1 / _PROMISING)]:
        yield np.delete(components, index)


def _recast(likelihood: Likelihood, fit: Fit) -> Iterator[np.ndarray]:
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
    outlines = sky.outlines(components)
    for i, j in combinations(range(len(components)), 2):
        first, second = components[i], components[j]
        offset = second["xy"] - first["xy"]
        widest_form = sky.families[first["family"]].forms[-1]
        are_alike = first["family"] == second["family"] and first["flux"] @ second["flux"] > 0
        if not are_alike or separations(offset, outlines[i], outlines[j]) > 3**2:
            continue
        sizes = np.linalg.norm(components["flux"][[i, j]], axis=1)
        share = sizes[1] / sizes.sum()
        dx, dy = offset
        proposal = components.copy()
        proposal["xy"][i] += share * offset
        proposal["flux"][i] += second["flux"]
        proposal["shape"][i] += share * (second["shape"] - first["shape"])
        proposal["shape"][i] += share * (1 - share) * np.array([dx * dx, dx * dy, dy * dy])
        yield np.delete(_with_form(sky, proposal, i, widest_form), j)


def _split(likelihood: Likelihood, fit: Fit) -> Iterator[np.ndarray]:
    """Propose two components along the major axis of each ellipse."""
    sky, components = likelihood.sky, fit.components
    for index in np.flatnonzero(components["form"] == Form.ELLIPSE):
        shape = components["shape"][index]
        minor, major = principal_variances(shape)
        angle = major_axis_angle(shape)
        arm = np.sqrt(major - minor) * np.array([np.cos(angle), np.sin(angle)])
        halves = components[[index, index]]
        halves["xy"] += np.array([arm, -arm])
        halves["flux"] /= 2
        is_thin = minor < 0.25 * sky.field.psf.typical_variance
        form = sky.families[halves["family"][0]].forms[0] if is_thin else Form.ROUND
        halves["form"] = form
        halves["shape"] = sky.round_shape * max(minor, 0) * (form != Form.POINT)
        yield joined(np.delete(components, index), halves)
