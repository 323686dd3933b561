"""Warnings that a finished search can give about what it was told."""

import numpy as np
from scipy import special

from ..catalog.flags import SourceFlags
from ..exceptions import warn
from ..models.psf import mean_variance
from ..physics.beams import Beam
from ..physics.ellipses import major_axis_angle, principal_variances
from .tasks import Found

_CONTRADICTED = 2.5  # the factor between measured and stated noise that draws a warning
_COMPACT = 1.5  # times the beam's width; a beam is seldom so far out, and a galaxy often is
_BRIGHT = 20.0  # a band's signal-to-noise ratio, from which a width is known to a few per cent
_WITNESSES = 3  # sources that must agree
_NOTICEABLE = 0.015  # in width: it biases a flux by as much
_TREND_WITNESSES = 8  # sources that can show a change across the field
_ALIGNED = 0.8  # the mean of unit vectors at twice the major axes' angles is at least this long
_CHANCE_ALIGNMENT = 0.025  # and random angles are as well aligned no more often than this
_DRAWS = 2000  # sets of random angles, which give that chance to a seventh of itself
_STRONG = 10.0  # the significance of a dip that noise and sidelobes seldom make


def check_stated_noise(found: list[Found]) -> None:
    """Warn if the maps scatter much more, or less, than noise="white" predicts."""
    ratio = np.median([one.contradiction for one in found]) if found else np.nan
    if ratio > _CONTRADICTED or ratio < 1 / _CONTRADICTED:
        warn(
            f"The filtered map scatters {ratio:.2g} times as much as noise='white' predicts, so "
            "its significances are wrong. The noise is correlated, or the uncertainty is off. "
            "Use noise='local'.",
            "noise",
        )


def check_left_out_dips(rows: np.ndarray, is_signed: bool) -> None:
    """Warn if strong negative sources, which are not listed, may be wanted.

    They may if the maps are of a signed quantity, or if they are nearly as common as positive ones.
    """
    is_source = (rows["flags"] & SourceFlags.NEAR_BRIGHT == 0) & ~rows["shape"].any(axis=1)
    dips = np.count_nonzero(is_source & (rows["significance"] < -_STRONG))
    peaks = np.count_nonzero(rows["significance"] > _STRONG)
    if dips and (is_signed or (dips + peaks > 1 and 3 * dips >= peaks)):
        warn(
            f"{dips} negative source(s) beyond {_STRONG:g} sigma are left out. To list them, as "
            "for Stokes Q, U and V or a difference map, give sign='both'.",
            "sign",
        )


def check_beams(rows: np.ndarray, places: np.ndarray, psfs: tuple[Beam, ...]) -> None:
    """Warn if the bright, compact sources agree that a beam is not as stated, or that it varies."""
    is_clean = rows["flags"] & (SourceFlags.NEAR_EDGE | SourceFlags.BLENDED) == 0
    is_bright = np.abs(rows["amplitude"]) > _BRIGHT * rows["amplitude_error"]
    wrong = {}
    for band, psf in enumerate(psfs):
        factors = np.sqrt(np.maximum(1 + rows["widening"][:, band] / mean_variance(psf), 0))
        errors = rows["widening_error"][:, band] / mean_variance(psf) / 2
        is_witness = is_clean & (factors < _COMPACT) & is_bright[:, band]
        factors, errors = factors[is_witness], errors[is_witness]
        if _follow_their_places(factors, places[is_witness]):
            warn(
                "The bright compact sources' widths change across the field, from "
                f"{factors.min():.2f} to {factors.max():.2f} times the stated beam's. If the beam "
                "varies, give psf_map.",
                "psf_map",
            )
            return
        if len(factors) >= _WITNESSES:
            # Resolved sources are each wider by a different factor, whereas a wrong beam makes them
            # all wider by the same factor.
            low, factor, high = np.quantile(factors, [0.2, 0.5, 0.8])
            chance = 4 * np.median(errors) / np.sqrt(len(factors))
            if abs(factor - 1) > max(_NOTICEABLE, high - low, chance):
                wrong[band] = factor
    if wrong:
        factors_text = ", ".join(
            f"{factor:.2f}" + f" (band {band})" * (len(psfs) > 1) for band, factor in wrong.items()
        )
        warn(
            f"The bright compact sources are {factors_text} times as wide as the stated beam, so "
            "their sizes and fluxes are biased. Correct fwhm, or give psf the result of "
            "estimate_psf "
            '(ilcdetect estimate-psf). To list every source as a point, give sizes="point".',
            "fwhm",
            "psf",
        )
        return

    beam_variance = np.median([mean_variance(psf) for psf in psfs])
    is_compact = rows["shape"][:, ::2].mean(axis=1) < (_COMPACT**2 - 1) * beam_variance
    if _are_aligned(rows["shape"][is_clean & is_compact & is_bright.any(axis=1)]):
        warn(
            "The bright compact sources are all elongated in one direction, so the beam is "
            "probably not of the stated shape, and their sizes and fluxes are biased. Give psf the "
            "result of estimate_psf (ilcdetect estimate-psf). To list every source as a point, "
            'give sizes="point".',
            "fwhm",
            "psf",
        )


def _are_aligned(shapes: np.ndarray) -> bool:
    """Say whether nearly all of some (n, 3) shapes are long in one direction (a Rayleigh test)."""
    if len(shapes) < _WITNESSES:
        return False
    minor, major = principal_variances(shapes)
    is_long = major > _COMPACT * minor
    alignment = abs(np.mean(is_long * np.exp(2j * major_axis_angle(shapes))))
    if alignment <= _ALIGNED:
        return False
    # The usual formula, exp(-n R²), is far too high for three or four rows, so angles are drawn.
    random_angles = np.random.default_rng(0).uniform(0, np.pi, (_DRAWS, len(shapes)))
    random_alignments = np.abs(np.mean(np.exp(2j * random_angles), axis=1))
    return bool(np.mean(random_alignments >= alignment) < _CHANCE_ALIGNMENT)


def _follow_their_places(factors: np.ndarray, places: np.ndarray) -> bool:
    """Say whether a slope and a bowl across the field explain most of some widths' scatter."""
    if len(factors) < _TREND_WITNESSES or np.std(factors) < _NOTICEABLE:
        return False
    offsets = places - places.mean(axis=0)
    terms = np.column_stack([np.ones(len(factors)), offsets, np.sum(offsets**2, axis=1)])
    left = factors - terms @ np.linalg.lstsq(terms, factors)[0]
    n_free = len(factors) - terms.shape[1]
    # The share left unexplained, and its chance if width had nothing to do with place (an F test).
    share = np.var(left) / np.var(factors)
    return bool(share < 0.5 and special.betainc(n_free / 2, (terms.shape[1] - 1) / 2, share) < 1e-4)
