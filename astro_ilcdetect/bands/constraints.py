"""What the weights must keep and what they must null, as a change of basis of the bands."""

from typing import NamedTuple

import numpy as np

#: A spectrum with less than this share of its length outside the nulled ones is spanned by them.
SPANNED = 1e-6


class Basis(NamedTuple):
    """Combinations of the bands, called planes.

    The first ``free`` planes contain none of the nulled components.
    """

    mix: np.ndarray  #: planes = mix @ bands
    unmix: np.ndarray
    free: int
    responses: (
        np.ndarray | None
    )  #: (spectrum, free plane); None for the finders that assume no spectrum
    like: np.ndarray  #: for each band, a plane that has the beam at which the band is measured


def _balance(spectra: np.ndarray | None, nulls: np.ndarray) -> np.ndarray:
    """Return a scale for each band that evens out units, whose range can span many decades."""
    rows = np.abs(nulls if spectra is None else np.vstack([nulls, spectra]))
    logs = np.log(np.where(rows > 1e-12 * rows.max(axis=1, keepdims=True), rows, np.nan))
    known = np.isfinite(logs)
    logs -= np.nansum(logs, axis=1, keepdims=True) / np.maximum(known.sum(axis=1, keepdims=True), 1)
    return np.exp(np.nansum(logs, axis=0) / np.maximum(known.sum(axis=0), 1))


def independent(nulls: np.ndarray) -> bool:
    """Say whether no nulled spectrum is a combination of the others."""
    rows = nulls / _balance(None, nulls)
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return bool(lengths.all() and np.linalg.matrix_rank(rows / lengths, tol=SPANNED) == len(rows))


def surviving_share(
    spectra: np.ndarray, nulls: np.ndarray, noise: np.ndarray | None = None
) -> np.ndarray:
    """Return the fraction of each spectrum's signal-to-noise ratio that survives nulling.

    The bands' noise is taken to be independent.
    """
    noise = _balance(spectra, nulls) if noise is None else noise
    kept = spectra / noise
    length = np.linalg.norm(kept, axis=1)
    if len(nulls):
        span = np.linalg.qr((nulls / noise).T)[0]
        kept = kept - kept @ span @ span.T
    return np.linalg.norm(kept, axis=1) / np.where(length > 0, length, 1.0)


def feasible(spectra: np.ndarray | None, nulls: np.ndarray) -> bool:
    """Say whether these bands can meet the constraints."""
    if nulls.shape[1] <= len(nulls) or not independent(nulls):
        return False
    return spectra is None or bool(np.all(surviving_share(spectra, nulls) > SPANNED))


def make_basis(spectra: np.ndarray | None, nulls: np.ndarray) -> Basis:
    """Build the basis. With it, MMILC is MILC, and NP-MMILC is NP-MILC, on the free planes."""
    count, bands = nulls.shape
    mix = np.eye(bands)
    if count:
        # wᵀw = 1 is stated in the data's unit, so only weights with a spectrum may be rescaled.
        scale = np.ones(bands) if spectra is None else _balance(spectra, nulls)
        rows = nulls / scale
        # Any basis would do; this one does not depend on the order of the bands.
        order = np.lexsort(nulls if spectra is None else np.vstack([spectra, nulls]))
        rotation = np.linalg.svd((rows / np.linalg.norm(rows, axis=1, keepdims=True))[:, order])[2]
        mix[:, order] = np.roll(rotation, -count, axis=0)
        mix /= scale
    responses = None if spectra is None else np.ascontiguousarray(spectra @ mix[: bands - count].T)
    return Basis(
        mix, np.ascontiguousarray(np.linalg.inv(mix)), bands - count, responses, np.arange(bands)
    )
