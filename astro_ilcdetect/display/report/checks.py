"""The checks that a referee would ask for, each a figure with its verdict."""

import base64
import io
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from astropy.stats import mad_std
from astropy.table import Table

from ...data.cube import BandCube
from ..drawing import DOUBTFUL, LINE, SATURATED, SOUND, draw_map, new_figure, sky_axes, spread_out
from ..numbers import band_names
from ..views import View

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIZE = 5.4, 4.0  # inches
_BRIGHT = 20.0  # the significance from which a beam that is 10 % wrong shows
_MOST_RESIDUALS = 3  # bands
_RESIDUAL_RANGE = 5.0  # the colours span this many robust standard deviations


class Check(NamedTuple):
    """One panel of the page."""

    title: str
    text: str
    picture: str  #: a data URI; empty if there is nothing to draw


def as_uri(png: bytes) -> str:
    """Return a picture as text that a page can hold."""
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _saved(figure: "Figure") -> str:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=110)
    return as_uri(stream.getvalue())


def _plain(text: str) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")


def significance_histogram(
    significance: np.ndarray, empty: np.ndarray, signless: bool, note: str
) -> Check:
    """Compare the pixels of a significance map, all and those that are ``empty``, with Gaussian noise."""
    everywhere, away = (
        significance[np.isfinite(significance) & chosen] for chosen in (True, empty)
    )
    edges = np.linspace(-SATURATED, SATURATED, 65)
    centres = (edges[1:] + edges[:-1]) / 2
    gaussian = len(away) * np.diff(edges) * np.exp(-(centres**2) / 2) / np.sqrt(2 * np.pi)

    figure = new_figure(*_SIZE)
    ax = figure.add_subplot(
        xlabel="Significance (σ)", ylabel="Pixels", yscale="log", ylim=(0.5, len(everywhere) + 1)
    )
    ax.stairs(
        np.histogram(everywhere, edges)[0], edges, fill=True, color="0.85", label="The whole map"
    )
    ax.stairs(
        np.histogram(away, edges)[0], edges, fill=True, color="0.55", label="Away from the rows"
    )
    ax.plot(
        centres,
        2 * gaussian * (centres > 0) if signless else gaussian,
        color=LINE,
        label="Unit Gaussian",
    )
    ax.legend(frameon=False, fontsize=8)

    text = "Sources, and the filter's rings around them, make the pale tails. The dark part should follow the curve."
    if signless:
        text += " This finder ignores the sign, so noise fills the right half."
    elif len(away):
        text += f" Its robust width is {mad_std(away):.2f}."
    return Check("Histogram of significance", text + note, _saved(figure))


def inverted_rows(sources: Table, inverted: Table | None) -> Check:
    """Compare the rows of the maps with those of their negatives, and with the number that noise should give."""
    title = "Rows in the inverted map"
    if inverted is None:
        return Check(
            title, "This finder ignores the sign, so the inverted map would give the same rows.", ""
        )
    expected, threshold = inverted.meta["expected_false"], _threshold(inverted)
    expected = sources.meta.get("expected_false", expected)
    levels = np.linspace(threshold, 2 * threshold, 41)

    figure = new_figure(*_SIZE)
    ax = figure.add_subplot(xlabel="Significance (σ)", ylabel="Rows above it")
    for table, colour, label in (
        (sources, SOUND, "The catalogue"),
        (inverted, DOUBTFUL, "The inverted map"),
    ):
        ax.step(
            levels,
            np.sum(np.asarray(table["significance"]) >= levels[:, None], axis=1),
            color=colour,
            label=label,
        )
    ax.plot([threshold], [expected], "o", color=LINE, label="Expected from noise", clip_on=False)
    ax.set_yscale("symlog", linthresh=1, linscale=0.5)
    ax.set_ylim(bottom=-0.1)
    ax.legend(frameon=False)

    text = f"The inverted map gives {len(inverted)}; Gaussian noise alone would give {expected:.2g} (expected_false)."
    if len(inverted) > expected + 3 * np.sqrt(expected) + 1:
        text += " The excess is real decrements or artefacts. If artefacts, about as many of the rows are false."
    return Check(title, text, _saved(figure))


def _threshold(table: Table) -> float:
    return float(min(value for key, value in table.meta.items() if key.startswith("threshold")))


def noise_map(view: View, error: np.ndarray, unit: str, note: str) -> Check:
    """Show the error of the amplitude across the field."""
    image = view.image(error)
    if not np.isfinite(image).any():
        return Check("Noise map", "No pixel could be measured.", "")
    least, low, median, high, most = np.nanpercentile(image, [1, 5, 50, 95, 99])
    figure = new_figure(*_SIZE)
    label = _plain(f"Error of a ({unit})" if unit else "Error of a")
    scale = "log" if most > 10 * least > 0 else "linear"
    draw_map(
        sky_axes(figure, view),
        view,
        image,
        label,
        cmap="viridis",
        norm=scale,
        vmin=least,
        vmax=most,
    )
    text = (
        f"The median error of a is {median:.3g} {unit}, and nine tenths of the map lie between {low:.3g} and "
        f"{high:.3g}. It rises at edges, and where a bright source's misfit hides its neighbours."
    )
    return Check("Noise map", text + note, _saved(figure))


def total_over_peak(sources: Table) -> Check:
    """Show how much more than its peak each source holds, which exposes a wrong beam."""
    title = "Total over peak flux"
    if "band_total_amplitude" not in sources.colnames or not len(sources):
        return Check(title, "The catalogue has no total fluxes to compare.", "")
    peaks, errors, totals = (
        np.asarray(sources[f"band_{name}"]).reshape(len(sources), -1)
        for name in ("amplitude", "amplitude_err", "total_amplitude")
    )
    significance = np.abs(np.asarray(sources["significance"]))
    with np.errstate(all="ignore"):
        best = np.nan_to_num(np.abs(peaks / errors)).argmax(axis=1)
        ratio = (totals / peaks)[np.arange(len(sources)), best]
    shown = (ratio > 0) & (significance > 0)

    figure = new_figure(*_SIZE)
    ax = figure.add_subplot(xlabel="Significance (σ)", ylabel="Total / peak, in the best band")
    ax.axhline(1, color="0.7", linewidth=0.8)
    ax.loglog(np.r_[significance[shown], 1], np.r_[ratio[shown], 1], visible=False)
    ax.scatter(significance[shown], ratio[shown], 10, color=LINE, alpha=0.6, linewidths=0)
    ax.set_ylim(0.8, 1.2 * np.max(ratio[shown], initial=2.0))
    ax.set_xlim(left=0.8 * np.min(significance[shown], initial=_BRIGHT))
    for axis, (low, high) in ((ax.xaxis, ax.get_xlim()), (ax.yaxis, ax.get_ylim())):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("{x:g}" if high < 6 * low else "")

    bright = shown & (significance > _BRIGHT)
    text = "Unresolved rows lie at 1. If the bright ones share a floor above 1, the stated beam is too narrow."
    if bright.any():
        text = f"The {bright.sum()} rows above {_BRIGHT:g}σ have a median of {np.median(ratio[bright]):.2f}. {text}"
    return Check(title, text, _saved(figure))


def residual_maps(view: View, residual: BandCube, sources: Table) -> list[Check]:
    """Show some of the bands with the sources taken off."""
    names, checks = band_names(sources, len(residual.data)), []
    for band in spread_out(len(names), _MOST_RESIDUALS):
        image = view.image(residual.data[band])
        if residual.mask is not None:
            image[view.image(np.broadcast_to(residual.mask, residual.data.shape)[band]) > 0] = (
                np.nan
            )
        if not np.isfinite(image).any():
            continue
        centre, spread = np.nanmedian(image), mad_std(image, ignore_nan=True)
        figure, unit = new_figure(*_SIZE), str(sources.meta.get("data_unit", ""))
        limits = {
            "vmin": centre - _RESIDUAL_RANGE * spread,
            "vmax": centre + _RESIDUAL_RANGE * spread,
        }
        draw_map(sky_axes(figure, view), view, image, _plain(unit), cmap="RdBu_r", **limits)
        text = (
            f"The robust scatter is {spread:.3g} {unit}. Only background and noise should be left."
        )
        checks.append(Check(f"Residual, {names[band]}", text, _saved(figure)))
    return checks
