"""How deep the search goes, and whether one flux limit describes it."""

import astropy.units as u
import numpy as np

from ....survey.depth import Depth
from ....survey.sampling import area_sample
from ...drawing import draw_errors, sky_axes
from ...flags import lists_clusters
from ...numbers import band_names, flux_text, rounded
from ...survey_figures import draw_area_curve, draw_depth_map
from ..evidence import Evidence
from .verdict import Check, Verdict, as_picture, check_figure

_NAME = "Depth"
_QUESTION = "How deep is it, and how even?"
_EVEN = (
    "A good map is even, or changes smoothly with the exposure. The error rises at edges, on "
    "diffuse emission and around the brightest sources."
)
_PERCENTILES = 5, 50, 95
_MOST_CONTRAST = 2.0  # between those; Euclidean counts then differ threefold across the field


def check_depth(run: Evidence) -> Check:
    """Map a point source's error: in Jy if that is known, and else in the unit of the maps."""
    if not np.isfinite(run.significance).any():
        return Check(_NAME, _QUESTION, Verdict("untested", "No pixel could be measured."))
    return _in_map_units(run) if run.depth is None else _in_jansky(run, run.depth)


def _in_jansky(run: Evidence, depth: Depth) -> Check:
    low, median, high = _spread(run, depth.flux_err.to_value(u.Jy))
    limit = flux_text(run.threshold * median * u.Jy)
    finding = f"The median {run.threshold:g}σ limit for a point source is {limit}"
    if len(run.bands) > 1:
        first_band = band_names(run.sources, len(run.bands))[0]
        finding += f" ({first_band}), from all the bands, for the spectrum {depth.spectrum}"

    figures = [check_figure()]
    draw_depth_map(sky_axes(figures[0], run.view), run.view, depth)
    explanation = f"The map shows the error of a point source's flux. {_EVEN}"
    if run.view.wcs is not None:
        figures.append(check_figure())
        draw_area_curve(figures[1].add_subplot(), depth)
        explanation += " The curve is the area over which a source of each flux would be listed."
    verdict = judge_depth(f"{finding}.", high / low)
    return Check(_NAME, _QUESTION, verdict, explanation, list(map(as_picture, figures)))


def _in_map_units(run: Evidence) -> Check:
    errors = run.noise_maps.error
    if lists_clusters(run.sources):
        quantity, unit = "y0 at θ500 = 2.4′", ""
    else:
        quantity, unit = "a source's peak", str(run.sources.meta.get("data_unit", "map units"))
    low, median, high = _spread(run, errors)
    limit = f"{rounded(run.threshold * median)} {unit}".strip()
    verdict = judge_depth(
        f"The median {run.threshold:g}σ limit on {quantity} is {limit}.", high / low
    )

    figure = check_figure()
    label = f"1σ error of {quantity}" + (f" ({unit})" if unit else "")
    draw_errors(sky_axes(figure, run.view), run.view, run.view.image(errors), label)
    explanation = f"The map shows the error of {quantity}. {_EVEN}"
    return Check(_NAME, _QUESTION, verdict, explanation, [as_picture(figure)])


def _spread(run: Evidence, errors: np.ndarray) -> np.ndarray:
    """Return the low, median and high errors of a map, weighted by area."""
    pixels, areas = area_sample(run.view.grid)
    sample = np.asarray(errors[pixels], float)
    known = np.isfinite(sample)
    weights = None if run.view.wcs is None else areas[known]
    return np.percentile(sample[known], _PERCENTILES, weights=weights, method="inverted_cdf")


def judge_depth(limit: str, contrast: float) -> Verdict:
    """Judge the factor by which the depth varies, after a sentence on the typical ``limit``."""
    finding = f"{limit} Over nine tenths of the field it varies by a factor of {contrast:.1f}."
    if contrast <= _MOST_CONTRAST:
        return Verdict("good", finding)
    return Verdict(
        "caution",
        finding,
        "No one flux limit describes this catalogue. Quote the area reached at each flux, or mask "
        "the shallow parts. Counts and clustering must allow for the depth at each place.",
    )
