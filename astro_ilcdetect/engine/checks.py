"""Warnings that a finished search can give about what it was told."""

import numpy as np

from ..catalog.flags import SourceFlags
from ..exceptions import warn
from ..filtering.profiles import mean_variance
from ..physics.beams import Beam
from .tasks import Found

_CONTRADICTED = 2.5  # the factor between measured and stated noise that draws a warning
_BRIGHT = 30.0  # the significance from which a source's width is known to a few per cent
_COMPACT = 1.5  # times the beam's width; a beam is seldom so far out, and a galaxy often is
_WITNESSES = 4  # sources that must agree
_NOTICEABLE = 0.015  # in width: it biases a flux by as much


def check_stated_noise(found: list[Found]) -> None:
    """Warn if the maps scatter much more, or less, than noise="white" predicts."""
    ratio = np.median([one.contradiction for one in found]) if found else np.nan
    if ratio > _CONTRADICTED or ratio < 1 / _CONTRADICTED:
        warn(
            f"The filtered map scatters {ratio:.2g} times as much as noise='white' predicts, so its significances "
            "are wrong. The noise is correlated, or the uncertainty is off. Use noise='local'.",
            "noise",
        )


def check_beams(rows: np.ndarray, psfs: tuple[Beam, ...]) -> None:
    """Warn if the bright, compact sources agree that a beam is wider or narrower than stated."""
    rows = rows[
        (rows["significance"] > _BRIGHT)
        & (rows["flags"] & (SourceFlags.NEAR_EDGE | SourceFlags.BLENDED) == 0)
    ]
    wrong = {}
    for band, psf in enumerate(psfs):
        factors = np.sqrt(np.maximum(1 + rows["widening"][:, band] / mean_variance(psf), 0))
        factors = factors[factors < _COMPACT]
        if len(factors) >= _WITNESSES:
            # Resolved sources are wider by any amount, and a wrong beam makes all wider by the same.
            low, factor, high = np.quantile(factors, [0.2, 0.5, 0.8])
            if abs(factor - 1) > max(_NOTICEABLE, high - low):
                wrong[band] = factor
    if wrong:
        factors_text = ", ".join(
            f"{factor:.2f}" + f" (band {band})" * (len(psfs) > 1) for band, factor in wrong.items()
        )
        warn(
            f"The bright compact sources are {factors_text} times as wide as the stated beam, so their sizes and "
            "fluxes are biased. Correct fwhm, or give psf the result of estimate_psf.",
            "fwhm",
            "psf",
        )
