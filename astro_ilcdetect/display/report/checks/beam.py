"""Whether the stated beam is the true one."""

import numpy as np
from astropy.table import Table

from ....catalog.flags import SourceFlags
from ....catalog.settings import setting
from ...drawing import DOUBTFUL, LINE, label_log_axis
from ...flags import lists_clusters
from ..evidence import Evidence
from .verdict import Check, Verdict, as_picture, check_figure

_NAME = "Beam"
_QUESTION = "Is the beam right?"
_EXPLANATION = (
    "Each row's total flux over its peak, in its best band. A point source lies at 1, and a "
    "resolved one above. With the right beam, the most compact of the bright rows lie at 1 and fit "
    "well. If the stated beam is too narrow, they share a floor above 1. If it is too wide, they "
    "fit badly."
)
_REMEDY = "Measure the beam with ilcdetect estimate-psf, and give the result to --psf."
_BRIGHT = 20.0  # the significance from which a beam that is 10 % wrong shows
_LEAST_ROWS = 3  # one or two bright rows may well be resolved
_FLOOR_PERCENTILE = 3  # even in deep radio fields, so many per cent of bright sources are points
_ONE_SIZE = 1.2  # the ratio of the quartiles, below which noise alone could spread the rows
_HIGHEST_FLOOR = 1.05  # fluxes are seldom calibrated better than this
_MOST_POOR_FITS = 0.5


def check_beam(run: Evidence) -> Check:
    """Look for point sources among the bright rows."""
    rows = run.components
    if lists_clusters(rows) or "band_total_amplitude" not in rows.colnames or not len(rows):
        finding = "The catalogue has no sources with total and peak fluxes to test it on."
        return Check(_NAME, _QUESTION, Verdict("untested", finding))
    significance = np.abs(np.asarray(rows["significance"]))
    ratio = _total_over_peak(rows)
    fits_badly = np.asarray(rows["flags"]) & SourceFlags.POOR_FIT != 0
    known = (ratio > 0) & (significance > 0)
    bright = known & (significance > _BRIGHT)
    verdict = judge_beam(ratio[bright], fits_badly[bright])
    if setting(rows, "sizes_fitted") == "point" and verdict.grade == "good":
        verdict = Verdict("untested", "No sizes were fitted, so every row lies at 1.")
    pictures = (
        [_scatter(significance[known], ratio[known], fits_badly[known])] if any(known) else []
    )
    return Check(_NAME, _QUESTION, verdict, _EXPLANATION, pictures)


def _total_over_peak(rows: Table) -> np.ndarray:
    peaks, errors, totals = (
        np.asarray(rows[f"band_{name}"]).reshape(len(rows), -1)
        for name in ("amplitude", "amplitude_err", "total_amplitude")
    )
    with np.errstate(all="ignore"):
        best_band = np.nan_to_num(np.abs(peaks / errors)).argmax(axis=1)
        return (totals / peaks)[np.arange(len(rows)), best_band]


def judge_beam(ratio: np.ndarray, fits_badly: np.ndarray) -> Verdict:
    """Judge the bright rows, given their total over peak flux, and which are poor fits."""
    if len(ratio) < _LEAST_ROWS:
        finding = (
            f"This needs {_LEAST_ROWS} rows above {_BRIGHT:g}σ; the catalogue has {len(ratio)}."
        )
        return Verdict("untested", finding)
    floor = np.percentile(ratio, _FLOOR_PERCENTILE, method="lower")
    which = "The most compact"
    lower, median, upper = np.percentile(ratio, [25, 50, 75])
    if upper < _ONE_SIZE * lower and lower > _HIGHEST_FLOOR:
        # Real sizes differ more than this, so the few rows below these are only noise.
        floor, which = median, "Most"
    finding = f"{which} of the {len(ratio)} rows above {_BRIGHT:g}σ lie at {floor:.2f}."
    if floor > _HIGHEST_FLOOR:
        return Verdict(
            "caution",
            f"{finding} Either they are all resolved, or the true beam is wider than stated.",
            f"If they are points, the beam is {100 * (np.sqrt(floor) - 1):.0f} % wider, and the "
            f"fluxes and sizes are wrong. {_REMEDY}",
        )
    poor_share = np.mean(fits_badly[ratio <= _HIGHEST_FLOOR])
    if poor_share > _MOST_POOR_FITS:
        return Verdict(
            "caution",
            f"{finding} But {100 * poor_share:.0f} % of the compact ones fit badly.",
            f"The true beam may be narrower than stated, or of another shape. {_REMEDY}",
        )
    return Verdict("good", f"{finding} So there are point sources, and the beam fits them.")


def _scatter(significance: np.ndarray, ratio: np.ndarray, fits_badly: np.ndarray) -> str:
    figure = check_figure()
    ax = figure.add_subplot(xlabel="Significance (σ)", ylabel="Total flux / peak flux")
    ax.set(xscale="log", yscale="log")
    ax.set_xlim(0.8 * min(significance.min(), _BRIGHT), 1.3 * max(significance.max(), _BRIGHT))
    ax.set_ylim(0.8, 1.2 * max(ratio.max(), 2.0))
    ax.axhline(1, color="0.7", linewidth=0.8)
    ax.axvline(_BRIGHT, color="0.7", linewidth=0.8, linestyle=":")
    groups = (~fits_badly, LINE, "Good fit"), (fits_badly, DOUBTFUL, "Poor fit")
    for chosen, colour, label in groups:
        points = significance[chosen], ratio[chosen]
        ax.scatter(*points, s=12, color=colour, alpha=0.7, linewidths=0, label=label)
    label_log_axis(ax.xaxis)
    label_log_axis(ax.yaxis)
    ax.legend(fontsize=9)
    return as_picture(figure)
