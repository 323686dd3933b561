"""How pure a catalogue is, from the rows that the inverted maps give."""

import astropy.units as u
import numpy as np
from astropy.stats import binom_conf_interval
from astropy.table import QTable
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from ..data.cube import BandCube, inverted
from ..data.types import MapsLike
from ..exceptions import about, listening
from ..finders.adaptive import AdaptiveILCFinder
from ..finders.base import Finder
from ..io.inputs import as_cube
from .finders import is_signless, members, searched_cube, with_settings
from .sampling import in_beams

_DEFAULT_STEPS = 0.5 * np.arange(7)  # σ above the finder's threshold
_SAME_PLACE = 0.2  # FWHMs: two errors of a position at 5σ, and closer than any sidelobe
#: The drop in χ² that tells one spectrum from another. Noise gives as much 1 time in 40 at most.
_CLEAR_PREFERENCE = 4.0
_FITS_AS_WELL = 0.9  # of the significance: two filters' estimates of the noise differ this much
_NO_NOISE_ROWS = 0.1  # a row is not noise if noise would give fewer than this that are as strong
_DECREMENT_GHZ = 10.0, 217.0  # below, radio emission hides clusters; above, they are positive
_LEAST_SPAN = 1.25  # highest over lowest frequency: one receiver's sub-bands give no colour


def purity(
    finder: Finder,
    data: MapsLike,
    thresholds: ArrayLike | None = None,
    *,
    mask: ArrayLike | None = None,
) -> QTable:
    """Estimate the share of rows that are real, from the rows that the inverted maps give.

    That counts noise and any other symmetric background. It does not count positive contaminants,
    such as dust knots.

    Inverted, an SZ cluster looks like a source, and a source like a cluster. Such a row is taken
    as real if its bands clearly fit the other kind better. So is one that fits the other kind as
    well, and is too strong to be noise; but that could be an artefact, so ``purity_low`` counts it
    as false. All this needs a unit, and two or more bands with one between 10 and 217 GHz.
    Otherwise every inverted row counts as false.

    Parameters
    ----------
    finder : Finder
        One that lists a single sign: not an NP finder.
    data : array_like or BandCube
        The maps.
    thresholds : array_like, optional
        In σ. By default, from the finder's own in steps of 0.5.
    mask : array_like, optional
        Pixels to ignore.

    Returns
    -------
    astropy.table.QTable
        For each ``threshold``: the rows of the maps, ``n_detected``; the false rows of the inverted
        maps, ``n_inverted``; ``purity``, with its 68 % interval from ``purity_low`` to
        ``purity_high``; and ``n_other_kind``, the inverted rows that were recognised as real.
        Purity is NaN where nothing is detected.

    Examples
    --------
    >>> import astro_ilcdetect as ilc
    >>> cube, _ = ilc.simulate.sky(seed=1)
    >>> finder = ilc.AdaptiveILCFinder(5, spectrum="powerlaw:-0.7")
    >>> ilc.purity(finder, cube, [8])["purity"].tolist()
    [1.0]
    """
    cube = as_cube(data, mask)
    if is_signless(finder) or any(getattr(one, "sign", "") == "both" for one in members(finder)):
        raise ValueError(
            "This finder lists both signs, so inverted maps give the same rows. "
            "Use meta['expected_false']."
        )
    levels = _check_thresholds(thresholds, finder)
    finder = with_settings(finder, threshold=float(levels.min()), n_brightest=None)
    with listening(silent=True):  # of all the negative sources, which are the point here
        rows = finder.catalog(cube)
        inverted_rows = finder.catalog(inverted(cube))
        is_proved, is_likely = recognise_other_kind(finder, cube, inverted_rows)
    is_proved |= are_listed(inverted_rows, rows)
    is_real = is_proved | is_likely

    def count(table: QTable) -> np.ndarray:
        return np.sum(np.abs(np.asarray(table["significance"])) >= levels[:, None], axis=1)

    n_detected = count(rows)
    n_false = count(inverted_rows[~is_real])
    # Given the sum of the two counts, the inverted one is binomial.
    least, _ = binom_conf_interval(n_false, np.maximum(n_detected + n_false, 1))
    n_unproved = count(inverted_rows[~is_proved])
    _, most = binom_conf_interval(n_unproved, np.maximum(n_detected + n_unproved, 1))
    with np.errstate(all="ignore"):
        false_shares = {
            "purity": n_false / n_detected,
            "purity_low": most / (1 - most),
            "purity_high": least / (1 - least),
        }
    table = QTable({"threshold": levels, "n_detected": n_detected, "n_inverted": n_false})
    for name, share in false_shares.items():
        table[name] = np.where(n_detected > 0, np.clip(1 - share, 0, 1), np.nan)
    table["n_other_kind"] = count(inverted_rows[is_real])
    return table


def _check_thresholds(thresholds: ArrayLike | None, finder: Finder) -> np.ndarray:
    if thresholds is None:
        return min(member.threshold for member in members(finder)) + _DEFAULT_STEPS
    levels = np.atleast_1d(np.asarray(thresholds, float))
    if levels.ndim != 1 or not len(levels) or not np.all((levels > 0) & np.isfinite(levels)):
        message = f"thresholds must be a list of positive, finite numbers, not {thresholds!r}."
        raise about(ValueError(message), "thresholds")
    return levels


def are_listed(inverted_rows: QTable, rows: QTable) -> np.ndarray:
    """Say which rows of the inverted maps are sources of the maps, seen with another spectrum."""
    if not (len(inverted_rows) and len(rows)):
        return np.zeros(len(inverted_rows), bool)
    distances, _ = KDTree(in_beams(rows, rows)).query(in_beams(inverted_rows, rows))
    return np.asarray(distances < _SAME_PLACE)


def recognise_other_kind(
    finder: Finder, cube: BandCube, rows: QTable
) -> tuple[np.ndarray, np.ndarray]:
    """Say which rows of the inverted maps are clusters, if sources were sought; or the reverse.

    Returns those whose spectrum proves it, and those for which it is only likely.
    """
    cube = searched_cube(finder, cube)
    if not (len(rows) and "band_flux" in rows.colnames and _can_show_clusters(cube)):
        return np.zeros(len(rows), bool), np.zeros(len(rows), bool)
    first = members(finder)[0]

    def significance(spectrum: str | None, maps: BandCube) -> np.ndarray:
        probe = AdaptiveILCFinder(spectrum=spectrum, workers=first.workers, progress=first.progress)
        return np.maximum(np.asarray(probe.measure(maps, rows)["significance"]), 0)

    seeks_clusters = "y0" in rows.colnames or str(first.spectrum) == "tsz"
    own = significance("tsz" if seeks_clusters else None, inverted(cube))
    other = significance(None if seeks_clusters else "tsz", cube)
    # The square of a significance is the drop in χ² that its model gives.
    is_proved = other**2 - own**2 > _CLEAR_PREFERENCE

    # The number of noise peaks above s goes as s exp(-s² / 2).
    snr = np.abs(np.asarray(rows["significance"]))
    rarity = snr / first.threshold * np.exp((first.threshold**2 - snr**2) / 2)
    is_beyond_noise = rows.meta["expected_false"] * rarity < _NO_NOISE_ROWS
    return is_proved, is_beyond_noise & (other > _FITS_AS_WELL * own) & ~is_proved


def _can_show_clusters(cube: BandCube) -> bool:
    if cube.frequencies is None:
        return False
    ghz = cube.frequencies.to_value(u.GHz)
    has_decrement = np.any((ghz > _DECREMENT_GHZ[0]) & (ghz < _DECREMENT_GHZ[1]))
    return bool(has_decrement and ghz.max() > _LEAST_SPAN * ghz.min())
