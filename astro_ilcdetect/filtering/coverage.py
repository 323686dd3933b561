"""Which pixels are valid, and which bands cover each place."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import ndimage

from ..compiled.channels import SENTINEL, clear_invalid, count_valid
from ..pieces import Spread

_MOST_SETS = 24


def find_valid(bands: np.ndarray, mask: np.ndarray | None, errors: np.ndarray | None, spread: Spread) -> np.ndarray:
    """Return which pixels of which bands hold data."""
    valid = np.empty(bands.shape, bool)

    def check(band: int) -> None:
        valid[band] = True if mask is None else ~np.broadcast_to(mask, bands.shape)[band]
        if errors is not None:
            valid[band] &= (errors[band] > 0) & (errors[band] < SENTINEL)
        count, zeros = clear_invalid(bands[band], valid[band])
        if 50 < zeros < count and _is_noisy(bands[band], valid[band]):
            # Map makers pad with zeros. Taken as data, they would look like a band without noise.
            valid[band] &= ~ndimage.maximum_filter(ndimage.minimum_filter(bands[band] == 0, 5), 5)

    spread(check, range(len(bands)))
    return valid


def _is_noisy(band: np.ndarray, valid: np.ndarray) -> bool:
    """Tell a real map from a noise-free model, whose zeros are data, by how often its rows turn."""
    step = len(band) // 256 + 1
    slope = np.sign(np.diff(np.where(valid[::step] & (band[::step] != 0), band[::step], np.nan), axis=1))
    turns = slope[:, 1:] * slope[:, :-1]
    return bool(np.sum(turns < 0) > 0.045 * np.isfinite(turns).sum())


def _is_constant(band: np.ndarray, valid: np.ndarray) -> bool:
    for step in (16, 1):
        values = band[::step, ::step][valid[::step, ::step]]
        if len(values) and values.min() < values.max():
            return False
    return True


def band_sets(
    bands: np.ndarray, valid: np.ndarray, sigma: float, feasible: Callable[[np.ndarray], bool]
) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    """Yield the indices of each set of bands to combine, with the pixels that it serves, or None for all.

    Weights can cancel a background only if every band is fitted on the same pixels. So a band with a few bad
    pixels is kept, and those pixels are dropped from all; one that lacks much of the source is left out.
    """
    live = np.flatnonzero([not _is_constant(*both) for both in zip(bands, valid, strict=True)])
    if not (len(live) and feasible(live)):
        live = np.flatnonzero(valid.any(axis=(1, 2)))
    if not (len(live) and feasible(live)):
        return
    if all(np.array_equal(valid[band], valid[live[0]]) for band in live[1:]):
        yield live, None
        return

    half = max(round(2 * sigma), 2)

    def count(plane: np.ndarray) -> np.ndarray:
        out = np.empty(plane.shape)
        count_valid(np.pad(plane, half).astype(float), (half, half), half, half, 1, out)
        return out

    anywhere = np.logical_or.reduce(valid[live])
    most, codes = count(anywhere), np.zeros((2, *anywhere.shape), np.uint64)
    for bit, band in enumerate(live):
        has = count(valid[band])
        for code, share in zip(codes, (0.8, 0.3), strict=True):
            code |= (has > share * most).astype(np.uint64) << np.uint64(bit)

    def members(code: int) -> np.ndarray:
        return live[[int(code) >> bit & 1 == 1 for bit in range(len(live))]]

    def possible(code: np.ndarray) -> list[int]:
        """List the feasible sets, the commonest first."""
        edges = code[:, 1:][code[:, 1:] != code[:, :-1]]
        found = np.unique(np.r_[code[:, 0], edges])
        sizes = np.bincount(np.searchsorted(found, code[::3, ::3].ravel()), minlength=len(found))
        return [one for one in found[np.argsort(-sizes, kind="stable")] if one and feasible(members(one))]

    # Where the well-covered bands cannot meet the constraints, poorly covered ones are better than none.
    code = np.where(np.isin(codes[0], possible(codes[0])), codes[0], codes[1])
    sets = possible(code)[:_MOST_SETS]
    # Places with rarer sets make do with the largest of these that they hold.
    unserved = most > 0
    for one in sorted(sets, key=lambda one: -len(members(one))):
        served = unserved & (code & one == one)
        unserved &= ~served
        if (served & anywhere).any():
            yield members(one), served
