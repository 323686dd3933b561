"""Fluxes and their errors, for the components that a search found or at given places."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..models.components import Form, joined
from .likelihood import Likelihood, Residual, inverse
from .sizes import N_TRIAL_SIZES, try_sizes, widening_by_band

_BRIGHT = 15.0  # the significance from which a width is worth measuring in each band


class Group(NamedTuple):
    """Components whose fluxes are solved for together. Their places and shapes stay as they are."""

    members: np.ndarray
    subtracted: np.ndarray  #: what they stand for in the residual
    n_wanted: int  #: the first so many are reported; the rest are neighbours
    sources: np.ndarray  #: each member's label, shared by the parts of one source
    #: Whether each member's position, and its shape, were fitted to these data, and so have errors.
    fitted_position: np.ndarray
    fitted_shape: np.ndarray


def blank_photometry(count: int, n_bands: int) -> np.ndarray:
    """Return records of no measurement. Fluxes are in the field's units."""
    bands, pairs = (n_bands,), (n_bands, n_bands)
    fields = [
        ("flux", bands),
        ("covariance", pairs),  # allowing for everything that was fitted
        ("covariance_at_shape", pairs),  # the same, if the component's own shape were known
        ("covariance_for_detection", pairs),  # allowing only for its neighbours' fluxes
        ("source_variance", bands),  # its covariance with the sum of its source's components
        ("peak_share", bands),
        ("peak_error", bands),
        ("geometry_covariance", (5, 5)),  # of x, y, size, (xx - yy) / 2 and xy
        ("flux_with_size", bands),  # the covariance of each flux with the size
        ("widening", bands),  # the variance that each band would add to the shape
        ("widening_error", bands),
        ("trial_sizes", (N_TRIAL_SIZES,)),  # see `try_sizes`
        ("trial_chi2", (N_TRIAL_SIZES,)),
        ("trial_fluxes", (N_TRIAL_SIZES, n_bands)),
        ("trial_variances", (N_TRIAL_SIZES,)),
    ]
    return np.full(count, np.nan, [(name, float, shape) for name, shape in fields])


def measure_groups(residual: Residual, groups: Iterable[Group]) -> np.ndarray:
    """Return the photometry of each group's wanted members, one group after another."""
    groups = list(groups)
    n_bands = len(residual.sky.field.bands)
    if not groups:
        return blank_photometry(0, n_bands)
    noise = residual.local_noise(joined(*(group.members for group in groups)))
    ends = np.cumsum([len(group.members) for group in groups])
    results = []
    for group, end in zip(groups, ends, strict=True):
        own_noise = noise.at(np.arange(end - len(group.members), end))
        likelihood = residual.likelihood(group.members, group.subtracted, own_noise)
        results.append(_measure(likelihood, group, own_noise.weights))
    return joined(*results)


def measure_at_size(
    residual: Residual, components: np.ndarray, subtracted: np.ndarray, size: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the fluxes and covariances of components at one size.

    Each is measured in place of a component that has been subtracted.
    """
    resized = components.copy()
    resized["shape"] = size * residual.sky.round_shape
    noise = residual.local_noise(resized)
    n_bands = components["flux"].shape[1]
    fluxes = np.empty((len(components), n_bands))
    covariances = np.empty((len(components), n_bands, n_bands))
    for index in range(len(components)):
        own = slice(index, index + 1)
        around = joined(components[own], resized[own])
        likelihood = residual.likelihood(around, subtracted[own], noise.at(np.array([index])))
        fluxes[index], covariances[index] = likelihood.best_flux(resized[own])
    return fluxes, covariances


def _measure(likelihood: Likelihood, group: Group, weights: np.ndarray) -> np.ndarray:
    members = group.members.copy()
    count, n_bands = members["flux"].shape
    index = np.arange(count * (n_bands + 5)).reshape(count, -1)
    fluxes = index[:, :n_bands].ravel()

    # The fluxes are linear parameters, so one step finds them. No spectrum is assumed here.
    downhill, fisher = likelihood.expansion(members)
    flux_covariance = inverse(fisher[np.ix_(fluxes, fluxes)])
    step = (flux_covariance @ downhill[fluxes]).reshape(count, n_bands)
    had_no_flux = ~members["flux"].any(axis=1)
    members["flux"] += step
    if had_no_flux.any():
        fisher = likelihood.expansion(members)[1]

    is_free = np.ones(index.shape, bool)
    is_free[:, n_bands:-3] = group.fitted_position[:, None]
    is_free[:, -3:] = group.fitted_shape[:, None] & (np.arange(3) < members["form"][:, None])
    covariance = np.zeros(fisher.shape)
    free = np.ix_(index[is_free], index[is_free])
    covariance[free] = inverse(fisher[free])

    # The likelihood gave every member the best covered one's weight.
    lost = np.sqrt(weights.max() / np.maximum(weights, 1e-12))
    covariance *= np.outer(*[np.repeat(lost, n_bands + 5)] * 2)
    flux_covariance *= np.outer(*[np.repeat(lost, n_bands)] * 2)

    results = blank_photometry(group.n_wanted, n_bands)
    for member, result in enumerate(results):
        own = slice(index[member, 0], index[member, -1] + 1)
        own_fluxes = slice(member * n_bands, (member + 1) * n_bands)
        result["flux"] = members["flux"][member]
        result["covariance_for_detection"] = flux_covariance[own_fluxes, own_fluxes]
        partners = index[group.sources == group.sources[member], :n_bands]
        result["source_variance"] = covariance[index[member, :n_bands], partners].sum(axis=0)
        _record_errors(result, likelihood, members[member : member + 1], covariance[own, own])
        if not is_free[member, -3]:
            # An unresolved component's error in size says how large it could be.
            could_be = inverse(fisher[own, own])[-3:, -3:] * lost[member] ** 2
            result["geometry_covariance"][2:, 2:] = could_be
        _record_sizes(result, likelihood, members, member, group)
    return results


def _record_errors(
    result: np.void, likelihood: Likelihood, component: np.ndarray, covariance: np.ndarray
) -> None:
    """Fill in all that follows from the covariance of a component's own parameters."""
    n_bands = component["flux"].shape[1]
    fluxes, with_shape = covariance[:n_bands, :n_bands], covariance[:n_bands, -3:]
    result["covariance"] = result["covariance_at_shape"] = fluxes
    result["geometry_covariance"] = covariance[n_bands:, n_bands:]
    result["flux_with_size"] = with_shape[:, 0]
    seen = likelihood.sky.field.psf.variances + component["shape"][0, ::2].mean()
    widened_share = seen / (seen + component["widening"][0])
    result["peak_share"] = widened_share
    result["peak_error"] = widened_share * np.sqrt(np.diag(fluxes))
    if component["form"][0] == Form.POINT:
        return

    shape_covariance = covariance[-3:, -3:]
    result["covariance_at_shape"] = fluxes - with_shape @ inverse(shape_covariance) @ with_shape.T
    sky = likelihood.sky
    nudge = 1e-4 * sky.outlines(component)[0, 0]
    changes = np.vstack([np.zeros(3), sky.shape_axes])
    shares = sky.field.psf.peak_shares(
        np.repeat(component["xy"], 4, axis=0),
        component["shape"] + nudge * changes,
        sky.families[component["family"][0]].profile,
    )
    slopes = (shares[1:] - shares[0]).T / nudge * component["flux"].T
    jacobian = np.hstack([np.diag(shares[0]), np.zeros((n_bands, 2)), slopes])
    result["peak_share"] = widened_share * shares[0]
    result["peak_error"] = np.sqrt(np.abs(np.diag(jacobian @ covariance @ jacobian.T)))


def _record_sizes(
    result: np.void, likelihood: Likelihood, members: np.ndarray, member: int, group: Group
) -> None:
    """Fill in how well other sizes would fit a component whose shape was open to question."""
    component = members[member : member + 1]
    significance = np.sqrt(
        max(result["flux"] @ inverse(result["covariance_for_detection"]) @ result["flux"], 1.0)
    )
    may_resize = Form.ELLIPSE in likelihood.sky.families[component["family"][0]].forms
    wants_trials = (
        may_resize and group.fitted_shape[member] and component["form"][0] != Form.ELLIPSE
    )
    if not (wants_trials or significance > _BRIGHT):
        return
    alone = likelihood.without(np.delete(members, member))
    if wants_trials:
        # The search's fluxes keep near a known spectrum, so they say more about the size.
        trials = try_sizes(alone, group.members[member : member + 1], significance)
        result["trial_sizes"], result["trial_chi2"], result["trial_fluxes"] = trials[:3]
        result["trial_variances"] = trials[3]
    if significance > _BRIGHT:
        widening, result["widening_error"], _ = widening_by_band(alone, component)
        result["widening"] = widening + component["widening"][0]
