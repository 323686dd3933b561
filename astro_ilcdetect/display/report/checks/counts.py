"""Whether the number counts run smoothly down to the limit."""

import astropy.units as u
import numpy as np
from astropy.table import QTable

from ....exceptions import listening
from ....survey.boosting import is_forced
from ....survey.counts import number_counts
from ....survey.depth import Depth
from ...numbers import counted
from ...readable import may_be_cut_short
from ...survey_figures import draw_counts
from ..evidence import Evidence
from .verdict import Check, Verdict, as_picture, check_figure

_NAME = "Counts"
_QUESTION = "Do the counts run smoothly to the limit?"
_EXPLANATION = (
    "Sources per Jy and square degree, corrected for the area reached and for flux boosting, as if "
    "all were points of one spectrum. The faintest bin should lie within a factor of two of the "
    "line, a power law fitted to the next few. An upturn means false rows, and a downturn missed "
    "sources. Triangles are upper limits."
)
_BIN_WIDTH = 0.2  # in the logarithm of flux
_FITTED_BINS = 5  # after the faintest: counts are close to a power law over one decade
_LEAST_ROWS = 20  # in those bins, to fix a slope
_MOST_RATIO = 2.0  # real counts bend too, but by less than this from one bin to the next
_LEAST_SIGMAS = 3.0


def check_counts(run: Evidence) -> Check:
    """Compare the faintest bin of the counts with the power law of the brighter ones."""
    rows = run.components if may_be_cut_short(run.sources) else run.sources
    depth = run.depth
    if depth is None or run.view.wcs is None or is_forced(rows):
        finding = "Counts need a search for point sources, a depth in Jy, and sky coordinates."
        return Check(_NAME, _QUESTION, Verdict("untested", finding))
    bins = _bins(rows, depth)
    if len(bins) < 2:
        return Check(_NAME, _QUESTION, Verdict("untested", "No row is above the typical limit."))

    fitted = slice(1, _FITTED_BINS + 1)
    with listening(silent=True):  # its warnings are of bins that the reader did not choose
        counts = number_counts(rows, depth, bins)
        n_fitted = int(counts["n"][fitted].sum())
        if n_fitted < _LEAST_ROWS:
            finding = (
                f"A slope needs {_LEAST_ROWS} rows in the brighter bins; they hold {n_fitted}."
            )
            verdict = Verdict("untested", finding)
            return Check(_NAME, _QUESTION, verdict, _EXPLANATION, [_figure(counts, None)])
        slope = number_counts(rows, depth, bins[1 : _FITTED_BINS + 2]).meta["counts_slope"]
        counts = number_counts(rows, depth, bins, slope=slope)

    power_law = counts["flux"].to_value(u.Jy) ** -(slope + 1)
    predicted = power_law * (counts["area"] * np.diff(bins)).to_value(u.Jy * u.deg**2)
    scale = n_fitted / predicted[fitted].sum()
    verdict = judge_counts(int(counts["n"][0]), scale * predicted[0], n_fitted)
    picture = _figure(counts, scale * power_law[: _FITTED_BINS + 1])
    return Check(_NAME, _QUESTION, verdict, _EXPLANATION, [picture])


def _bins(rows: QTable, depth: Depth) -> u.Quantity:
    """Return edges from the flux that is listed over half of the field, up to the brightest row."""
    curve = depth.area_curve()
    limit = np.interp(curve["area"][-1] / 2, curve["area"], curve["flux"]).to_value(u.Jy)
    name = "band_total_flux" if "band_total_flux" in rows.colnames else "band_flux"
    fluxes = rows[name].to_value(u.Jy).reshape(len(rows), -1)[:, 0] if len(rows) else np.empty(0)
    brightest = np.nanmax(np.abs(fluxes), initial=limit)
    n_bins = int(np.ceil(np.log10(brightest / limit) / _BIN_WIDTH))
    return limit * 10 ** (_BIN_WIDTH * np.arange(n_bins + 1)) * u.Jy


def judge_counts(n_faintest: int, predicted: float, n_fitted: int) -> Verdict:
    """Judge the rows in the faintest bin, given the number that ``n_fitted`` others predict."""
    finding = (
        f"The faintest bin holds {counted(n_faintest, 'row')}, "
        f"and the brighter bins predict {predicted:.0f}."
    )
    # The prediction's own error is doubled, for the uncertainty of the slope.
    error = np.sqrt(predicted + 4 * predicted**2 / n_fitted)
    if predicted / _MOST_RATIO <= n_faintest <= predicted * _MOST_RATIO:
        return Verdict("good", finding)
    if abs(n_faintest - predicted) < _LEAST_SIGMAS * error:
        return Verdict("untested", f"{finding} With so few, that may be chance.")
    if n_faintest > predicted:
        advice = "The excess may be false rows. Look at their cut-outs, or raise the threshold."
    else:
        advice = (
            "Unless the counts truly turn over here, faint sources are missed, perhaps because "
            "they are resolved or have another spectrum. Measure how many with ilcdetect "
            "completeness before you use these counts."
        )
    return Verdict("caution", finding, advice)


def _figure(counts: QTable, power_law: np.ndarray | None) -> str:
    figure = check_figure()
    ax = figure.add_subplot()
    unit = draw_counts(ax, counts, euclidean=False)
    if power_law is not None:
        ax.plot(counts["flux"][: len(power_law)].to_value(unit), power_law, color="0.4", zorder=0)
    return as_picture(figure)
