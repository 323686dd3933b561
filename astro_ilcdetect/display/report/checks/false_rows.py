"""How many of the rows are noise or artefacts."""

import numpy as np

from ...drawing import DOUBTFUL, LINE, SOUND, label_log_axis
from ...numbers import counted, rounded
from ...readable import may_be_cut_short
from ..evidence import Evidence
from .verdict import Check, Verdict, as_picture, check_figure

_NAME = "False rows"
_QUESTION = "How many of the rows are false?"
_EXPLANATION = (
    "The maps were multiplied by −1 and searched again. Noise and most artefacts give as many rows "
    "either way, but sources do not, so the sign-flipped maps should give few or none. This cannot "
    "count contaminants that have the sign of a source, such as knots of cirrus. Where the bands "
    "can tell SZ clusters from sources, those of the other kind are not counted."
)
_MOST_FALSE = 0.05  # the share of false rows that published catalogues commonly accept
_LEVEL_STEP = 0.5  # σ, between the thresholds that may be advised


def check_false_rows(run: Evidence) -> Check:
    """Compare the catalogue with that of the sign-flipped maps."""
    expected = run.sources.meta.get("expected_false")
    if expected is None:
        finding = "These rows were measured at given positions, not searched for."
        return Check(_NAME, _QUESTION, Verdict("untested", finding))
    if run.inverted_rows is None:
        finding = (
            f"Gaussian noise would give {rounded(expected, 2)}. This search lists both signs, so "
            "that cannot be tested by flipping the sign of the maps."
        )
        return Check(_NAME, _QUESTION, Verdict("untested", finding))

    found = np.abs(np.asarray(run.components["significance"]))
    flipped = np.abs(np.asarray(run.inverted_rows["significance"]))
    if may_be_cut_short(run.sources):
        listed = np.abs(np.asarray(run.sources["significance"]))
        verdict = judge_false_rows(listed, flipped[flipped >= listed.min(initial=np.inf)], None)
    else:
        verdict = judge_false_rows(found, flipped, expected)
    picture = _rows_above(found, flipped, run.threshold, expected)
    return Check(_NAME, _QUESTION, verdict, _EXPLANATION, [picture])


def judge_false_rows(found: np.ndarray, flipped: np.ndarray, expected: float | None) -> Verdict:
    """Judge the significances of the rows, given those from the sign-flipped maps.

    ``expected`` is the number that Gaussian noise would give, or None if only the strongest rows
    are listed, since it counts down to the threshold.
    """
    finding = f"The sign-flipped maps give {counted(len(flipped), 'row')}"
    if expected is None:
        finding += " as strong as those listed."
    else:
        finding += f", and Gaussian noise would give {rounded(expected, 2)}."
    if not len(found):
        return Verdict("untested", finding)
    n_false = min(max(len(flipped), expected or 0), len(found))
    share = n_false / len(found)
    if round(n_false):
        finding += f" So about {n_false:.0f} of the {len(found)} should be false"
        finding += f" ({rounded(100 * share, 2)} %)."
    else:
        finding += " So probably none is false."
    if share <= _MOST_FALSE:
        return Verdict("good", finding)

    advice = "Raise the threshold."
    if len(flipped) > (expected or 0):
        level = _safe_threshold(found, flipped)
        advice = (
            "No threshold avoids them."
            if level is None
            else f"Above {level:g}σ, at most {100 * _MOST_FALSE:g} % should be false."
        )
        advice += (
            " Look on the map for strong spots of the wrong sign, other than the rings around "
            "bright sources. If they are artefacts, mask their regions. If they are real, as "
            "absorption is, they do not count against the catalogue."
        )
    return Verdict("caution", finding, advice)


def _count_above(significance: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return len(significance) - np.searchsorted(np.sort(significance), levels)


def _safe_threshold(found: np.ndarray, flipped: np.ndarray) -> float | None:
    """Return the lowest threshold that leaves some rows, and few false ones among them."""
    levels = _LEVEL_STEP * np.unique(np.floor(flipped / _LEVEL_STEP) + 1)
    n_found = _count_above(found, levels)
    is_safe = (n_found > 0) & (_count_above(flipped, levels) <= _MOST_FALSE * n_found)
    return float(levels[is_safe][0]) if is_safe.any() else None


def _rows_above(found: np.ndarray, flipped: np.ndarray, threshold: float, expected: float) -> str:
    levels = np.geomspace(threshold, max(3 * threshold, 1.2 * flipped.max(initial=0)), 200)
    figure = check_figure()
    ax = figure.add_subplot(xlabel="Significance (σ)", ylabel="Rows above it", xscale="log")
    ax.step(levels, _count_above(found, levels), color=SOUND, label="The maps")
    ax.step(levels, _count_above(flipped, levels), color=DOUBTFUL, label="Sign flipped")
    ax.plot([threshold], [expected], "o", color=LINE, label="Gaussian noise", clip_on=False)
    ax.set_yscale("symlog", linthresh=1, linscale=0.5)
    ax.set_ylim(-0.1, 2 * max(len(found), len(flipped), expected, 1))
    ax.yaxis.set_major_formatter("{x:g}")
    label_log_axis(ax.xaxis)
    ax.legend(frameon=False, fontsize=9)
    return as_picture(figure)
