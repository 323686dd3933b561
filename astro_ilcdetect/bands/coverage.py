"""Which pixels are valid, and which bands cover each place."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import ndimage

from ..data.blanks import SENTINEL
from ..pieces import without_repeats

_MOST_SETS = 24  # of bands in one block; each is a search of its own
_WELL_COVERED, _POORLY_COVERED = 0.8, 0.3  # shares of the pixels around a place that a band has


def find_valid(bands: np.ndarray, mask: np.ndarray | None, errors: np.ndarray | None) -> np.ndarray:
    """Return which pixels of which bands hold data."""
    valid = np.abs(bands) < SENTINEL
    if mask is not None:
        valid &= ~mask
    if errors is not None:
        for own, error in zip(valid, errors, strict=True):
            own &= (error > 0) & (error < SENTINEL)
    return valid


def _is_constant(band: np.ndarray, valid: np.ndarray) -> bool:
    for step in (16, 1):
        values = band[::step, ::step][valid[::step, ::step]]
        if len(values) and values.min() < values.max():
            return False
    return True


def band_sets(
    bands: np.ndarray, valid: np.ndarray, sigma: float, feasible: Callable[[np.ndarray], bool]
) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    """Yield the indices of each set of bands to combine, and the pixels where it is used.

    The pixels are None if the set is used everywhere.

    Weights can cancel a background only if every band is fitted on the same pixels. So a band with
    a few bad pixels is kept, and those pixels are dropped from all bands. A band that lacks much of
    the source is left out.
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
    masks, rows, columns = without_repeats(
        np.pad(valid[live], [(0, 0), (half, half), (half, half)]), 1, half
    )
    areas = np.outer(np.bincount(rows), np.bincount(columns))
    here = masks[:, half:-half, half:-half]

    def count(mask: np.ndarray) -> np.ndarray:
        share = ndimage.uniform_filter(mask.astype(float), 2 * half + 1)[half:-half, half:-half]
        return np.rint(share * (2 * half + 1) ** 2)

    # Each position has three sets of bands to choose from, stored as bits. Where the well-covered
    # bands cannot meet the constraints, poorly covered bands are better than none, and those that
    # have the pixel itself are tried first.
    most, choices = count(np.logical_or.reduce(masks)), np.zeros((3, *areas.shape), np.uint64)
    for bit, mask in enumerate(masks):
        has = count(mask)
        is_poorly_covered = has > _POORLY_COVERED * most
        for code, is_in in zip(
            choices,
            (has > _WELL_COVERED * most, is_poorly_covered & here[bit], is_poorly_covered),
            strict=True,
        ):
            code |= is_in.astype(np.uint64) << np.uint64(bit)

    def members(code: int) -> np.ndarray:
        return live[[int(code) >> bit & 1 == 1 for bit in range(len(live))]]

    def possible(code: np.ndarray) -> list[int]:
        """List the feasible sets, the commonest first."""
        edges = code[:, 1:][code[:, 1:] != code[:, :-1]]
        found = np.unique(np.r_[code[:, 0], edges])
        sizes = np.bincount(
            np.searchsorted(found, code.ravel()), areas.ravel(), minlength=len(found)
        )
        return [
            one
            for one in found[np.argsort(-sizes, kind="stable")]
            if one and feasible(members(one))
        ]

    code = choices[0]
    for fallback in choices[1:]:
        code = np.where(np.isin(code, possible(code)), code, fallback)
    sets = possible(code)[:_MOST_SETS]
    # Places with rarer sets make do with the largest of these that they hold.
    unserved = most > 0
    for one in sorted(sets, key=lambda one: -len(members(one))):
        served = unserved & (code & one == one)
        unserved &= ~served
        if (served & here.any(axis=0)).any():
            yield members(one), served.take(columns, axis=1).take(rows, axis=0)
