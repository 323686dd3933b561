"""Whether the fitted sources account for what is in the maps."""

import numpy as np
from astropy.stats import mad_std
from astropy.table import QTable

from ....catalog.flags import SourceFlags
from ...cutouts import cutouts_around
from ...drawing import SATURATED, draw_map, sky_axes, spread_out
from ...numbers import band_names, counted
from ...readable import row_names
from ..evidence import Evidence
from .verdict import Check, Verdict, as_picture, check_figure

_NAME = "Residual"
_QUESTION = "Do the sources subtract cleanly?"
_EXPLANATION = (
    "The maps with the fitted sources removed: first filtered again, as significance, and then "
    "band by band. Only background and noise should be left, with no peaks, holes or rings where "
    "the sources were."
)
_LEAST_LEVEL = 6.0  # σ: noise alone does not reach this beside a row
_MARGIN = 1.0  # σ above the threshold, since peaks just below it are rightly left in
_MOST_ROWS = 2000  # the strongest are examined, since a misfit shows only at bright sources
_MOST_SHARE = 0.05  # of the rows, beside which something may be left
_GLARING = 10.0  # times the level: one leftover this strong is a source that was lost or made up
_MOST_BANDS = 3
_COLOUR_RANGE = 5.0  # robust standard deviations


def check_residual(run: Evidence) -> Check:
    """Look for significant peaks and holes beside the rows, once they are subtracted."""
    significance = run.residual_maps.significance
    figure = check_figure()
    colours = {"cmap": "RdBu_r", "vmin": -SATURATED, "vmax": SATURATED}
    ax = sky_axes(figure, run.view)
    draw_map(ax, run.view, run.view.image(significance), "Residual significance (σ)", **colours)

    rows = run.components[np.asarray(run.components["flags"]) & SourceFlags.NO_DATA == 0]
    rows = rows[np.argsort(-np.abs(np.asarray(rows["significance"])))[:_MOST_ROWS]]
    if len(rows):
        squares = cutouts_around(run.as_cube(significance), rows)
        worst = np.array([np.nanmax(np.abs(square), initial=0) for square in squares])
        verdict = judge_residual(worst, max(run.threshold + _MARGIN, _LEAST_LEVEL), rows)
    else:
        verdict = Verdict("untested", "There is nothing to subtract.")
    pictures = [as_picture(figure), *_band_pictures(run)]
    return Check(_NAME, _QUESTION, verdict, _EXPLANATION, pictures)


def judge_residual(worst: np.ndarray, level: float, rows: QTable) -> Verdict:
    """Judge the largest significance, of either sign, that is left beside each row."""
    n_bad = np.count_nonzero(worst >= level)
    examined = counted(len(rows), "strongest row" if len(rows) == _MOST_ROWS else "row")
    finding = f"A peak or hole above {level:g}σ is left beside {n_bad or 'none'} of the {examined}."
    if n_bad:
        name = row_names(rows)[int(worst.argmax())]
        finding += f" The worst is {worst.max():.0f}σ, at {name}."
    if n_bad <= _MOST_SHARE * len(rows) and worst.max() < _GLARING * level:
        return Verdict("good", finding)
    return Verdict(
        "caution",
        finding,
        "Those rows are not described by the beam or a Gaussian, so their fluxes are uncertain. "
        "Look at their cut-outs. Rings around the brightest mean a wrong beam; irregular "
        "emission is better measured in an aperture.",
    )


def _band_pictures(run: Evidence) -> list[str]:
    residual, view = run.residual, run.view
    names = band_names(run.sources, len(run.bands))
    unit = run.sources.meta.get("data_unit", "map units")
    pictures = []
    for band in spread_out(len(names), _MOST_BANDS):
        image = view.image(residual.data[band])
        if residual.mask is not None:
            mask = np.broadcast_to(residual.mask, residual.data.shape)[band]
            image[view.image(mask) > 0] = np.nan
        if not np.isfinite(image).any():
            continue
        centre = np.nanmedian(image)
        reach = _COLOUR_RANGE * mad_std(image, ignore_nan=True)
        colours = {"cmap": "RdBu_r", "vmin": centre - reach, "vmax": centre + reach}
        figure = check_figure()
        draw_map(
            sky_axes(figure, view), view, image, f"Residual, {names[band]} ({unit})", **colours
        )
        pictures.append(as_picture(figure))
    return pictures
