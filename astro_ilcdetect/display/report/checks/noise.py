"""Whether a stated σ is a true σ."""

import numpy as np
from astropy.stats import mad_std
from scipy import stats

from ....survey.finders import is_signless
from ...drawing import LINE, SATURATED
from ..evidence import Evidence
from .verdict import Check, Verdict, as_picture, check_figure

_NAME = "Noise"
_QUESTION = "Is the noise measured correctly?"
_EXPLANATION = (
    "The significance of the pixels away from the sources. If the noise is Gaussian and measured "
    "correctly, they follow the curve, whose width is 1. The width is taken from the median "
    "absolute deviation, so that it describes the core. A tail on the right is fainter sources."
)
_RINGS = 2.5  # beams beyond a source's outline, out to which the filter rings
_TOLERANCE = 0.1  # in the width: at 5σ, this much changes the false rows tenfold
_MAD_ERROR = 1.17  # the error of the width from N independent Gaussian samples, times √N
_LEAST_BEAMS = 30  # fewer cannot measure the width to 20 %


def check_noise(run: Evidence) -> Check:
    """Compare the significance of the empty sky with a unit Gaussian."""
    if is_signless(run.finder):
        finding = "This finder drops the sign of each amplitude, so its noise is not Gaussian."
        return Check(_NAME, _QUESTION, Verdict("untested", finding))
    picture = run.view.image(run.noise_maps.significance)
    empty_sky = picture[np.isfinite(picture) & ~run.view.near(run.components, _RINGS)]
    beam_pixels = (np.median(run.view.beam_widths(run.sources)) / run.view.step) ** 2
    verdict = judge_noise(empty_sky, len(empty_sky) / max(beam_pixels, 1))
    pictures = [_histogram(empty_sky)] if len(empty_sky) else []
    return Check(_NAME, _QUESTION, verdict, _EXPLANATION, pictures)


def judge_noise(significance: np.ndarray, n_beams: float) -> Verdict:
    """Judge the significance of empty pixels, which cover so many independent beams."""
    if n_beams < _LEAST_BEAMS:
        return Verdict("untested", f"Only {n_beams:.0f} beams are free of sources: too few.")
    width = mad_std(significance)
    width_error = _MAD_ERROR / np.sqrt(n_beams)
    allowed = _TOLERANCE + 2 * width_error
    finding = f"The width is {width:.2f} ± {max(width_error, 0.01):.2f}, where 1 is right."
    if abs(width - 1) <= allowed:
        return Verdict("good", finding)
    if width > 1:
        return Verdict(
            "caution",
            f"{finding} The noise is underestimated: a stated 5σ is about {5 / width:.1f}σ.",
            'Measure the noise from the maps, with noise="local" (--noise local). If you did, '
            f"mask the bad regions, or raise the threshold by a factor of {width:.2f}.",
        )
    rms = np.std(np.clip(significance, -SATURATED, SATURATED))
    if rms - width > _TOLERANCE:
        return Verdict(
            "caution",
            f"{finding} The rms is {rms:.2f}, so the noise has longer tails than a Gaussian.",
            "Confusion, cirrus or artefacts do this. The number of rows expected from noise then "
            "does not hold: go by the check on false rows, and measure the depth with "
            "ilcdetect completeness.",
        )
    return Verdict(
        "caution",
        f"{finding} The noise is overestimated: a stated 5σ is about {5 / width:.1f}σ.",
        "The rows are safe, but their errors are too large and fainter sources are missed. Use "
        'noise="local" (--noise local). If you did, mask bright extended emission.',
    )


def _histogram(significance: np.ndarray) -> str:
    edges = np.linspace(-SATURATED, SATURATED, 65)
    centres = (edges[1:] + edges[:-1]) / 2
    counts, _ = np.histogram(significance, edges)
    gaussian = len(significance) * np.diff(stats.norm.cdf(edges))

    figure = check_figure()
    ax = figure.add_subplot(xlabel="Significance (σ)", ylabel="Pixels", yscale="log")
    ax.set_ylim(0.5, len(significance) + 1)
    ax.stairs(counts, edges, fill=True, color="0.7", label="Empty sky")
    ax.plot(centres, gaussian, color=LINE, label="Unit Gaussian")
    ax.legend(frameon=False, fontsize=9)
    return as_picture(figure)
