"""Deciding each row's flags, and which rows belong together."""

import numpy as np

from .._kernels.boxes import any_zero
from ..catalog.flags import SourceFlags
from ..estimation.detection import SUBTRACT
from ..filtering.design import FilterSet
from ..filtering.residual import Residual
from ..physics.ellipses import principal_variances
from .model import LINK, Outlines, scaled_distance
from .peaks import around, confused, marked, neighbours
from .search import SourceSearch

_REAL = 5.0  # the strength, over noise and misfit, at which a neighbour is surely a source
_WRONG_PSF = 0.1  # the share by which a PSF may be wrong, for NEAR_BRIGHT
_ARTEFACT = 0.3  # of a row: it is flagged if such a PSF would leave this much of it
_PSF_CORE = 2.5  # sigmas over which the error of a PSF is spread
_POOR = 0.03  # the share of a source that a good model may leave
_NARROWER = 0.1  # of the PSF's variance, 5 % in width: more than a stated beam is usually wrong by
_CORE = 3.5  # sigmas within which structure belongs to a source


def flags_and_groups(
    search: SourceSearch, sources: np.ndarray, own: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the flags of some rows, and a label that neighbours share; -1 for a row that is not subtracted."""
    residual, found, count = search.residual, search.outlines, len(rows)
    psf = residual.filters.covariance
    covariance = np.concatenate([found.covariance, [psf]])[own]
    outlines = Outlines(rows["xy"], covariance, sources["strength"])

    real = found.strength >= _REAL * search.misfit.factor_at(found.xy, np.arange(len(found.xy)))
    i, j, _ = outlines.near(found, LINK)
    blended = marked(count, i[(own[i] != j) & real[j]])

    is_point = "size" in (sources.dtype.names or ())
    conditions = {
        SourceFlags.NEAR_EDGE: _near_edge(residual, outlines),
        SourceFlags.BLENDED: blended,
        SourceFlags.EXTENDED: rows["shape"].any(axis=1),
        SourceFlags.POOR_FIT: _leaves_structure(search, outlines, own)
        | (False if is_point else _misshapen(search, sources)),
        SourceFlags.NEAR_BRIGHT: _could_be_artefact(residual.filters, outlines, found, own),
        SourceFlags.NEGATIVE: _is_dip(rows) if residual.signless else rows["a"] < 0,
        SourceFlags.NOT_CONVERGED: ~sources["converged"] if is_point else np.zeros(count, bool),
    }
    flags = np.sum([int(flag) * applies for flag, applies in conditions.items()], axis=0)
    return flags, np.append(found.groups(LINK, len(found.xy)), -1)[own]


def _near_edge(residual: Residual, outlines: Outlines) -> np.ndarray:
    """Say which sources' windows, widened for a resolved one, lack a pixel."""
    filters, valid = residual.filters, residual.planes[-1]
    half = np.max([scales[0].inner_half for scales in filters.scales], axis=0)[::-1]
    halves = np.rint(
        half * np.sqrt(np.einsum("nii->ni", outlines.covariance) / np.diag(filters.covariance))
    )
    low, high = np.maximum(np.rint(outlines.xy) - halves, 0), np.rint(outlines.xy) + halves + 1
    return any_zero(valid, np.hstack([low[:, ::-1], high[:, ::-1]]).astype(int, order="C"))


def _misshapen(search: SourceSearch, shaped: np.ndarray) -> np.ndarray:
    """Say which shapes are too large for the model, or clearly narrower than the PSF."""
    minor, major = principal_variances(shaped["shape"])
    return shaped["too_large"] | ((-minor > _NARROWER * search.sigma**2) & (-minor > major))


def _leaves_structure(search: SourceSearch, outlines: Outlines, own: np.ndarray) -> np.ndarray:
    """Say which sources leave something in their cores, or lie in some larger structure."""
    score, lattice, sigma = search.detection.score, search.residual.lattice, search.sigma
    left = around(score, lattice, outlines.xy, 0.0, _CORE * sigma).max(axis=1)
    # An unsubtracted source is itself still in the map, where a neighbouring point may be a little higher.
    allowed = np.maximum(SUBTRACT, np.where(own < 0, 1.2, _POOR) * outlines.strength)
    misfit = np.append(search.misfit.shares(), 0.0)[own]
    poor = (left > allowed) | (misfit > _POOR) & (misfit * outlines.strength > SUBTRACT)
    return poor | confused(score, lattice, outlines.xy, outlines.strength, sigma)


def _could_be_artefact(
    filters: FilterSet, outlines: Outlines, found: Outlines, own: np.ndarray
) -> np.ndarray:
    """Say which rows are comparable to what a wrong PSF would leave of a brighter source."""
    bright = np.flatnonzero(_WRONG_PSF * found.strength > 1)
    in_sigmas = (
        filters.sidelobe_reach(1 / (_WRONG_PSF * found.strength[bright])) / filters.sigma
        + _PSF_CORE
    )
    j, i, _ = neighbours(
        found.xy[bright],
        outlines.xy,
        np.minimum(in_sigmas * found.widths[bright], 3 * filters.reach),
    )
    j = bright[j]
    sigmas_away = scaled_distance(outlines.xy[i] - found.xy[j], found.covariance[j])
    left = (
        _WRONG_PSF
        * found.strength[j]
        * filters.sidelobe(np.maximum(sigmas_away - _PSF_CORE, 0) * filters.sigma)
    )
    return marked(
        len(own), i[(own[i] != j) & (left > np.maximum(_ARTEFACT * outlines.strength[i], 1.0))]
    )


def _is_dip(rows: np.ndarray) -> np.ndarray:
    signal = rows["amplitude"] / rows["amplitude_error"]
    return np.sum(signal * np.abs(signal), axis=1) < 0
