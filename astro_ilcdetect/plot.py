"""Figures of maps, sources and completeness. They need matplotlib, which the ``plot`` extra installs.

Each function returns a `matplotlib.figure.Figure`, to save with its ``savefig``.
"""

from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.table import QTable, Row

from .catalog.flags import SourceFlags
from .catalog.table import bands_of
from .data.cube import describe
from .data.description import FlatGrid
from .data.types import MapsLike
from .display.drawing import (
    CLEAN,
    FLAGGED,
    LINE,
    SATURATED,
    draw_map,
    new_figure,
    sky_axes,
    spread_out,
)
from .display.numbers import band_names, readable_unit
from .display.readable import flux_column
from .display.views import View, plane_through, stamps_around
from .finders.base import FilterMaps
from .io.inputs import as_cube

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["completeness", "cutouts", "overview", "significance_map", "spectrum"]

_CROWDED = 300  # rows, from which circles are drawn thin
_MOST_LABELS = 40
_MOST_CUTOUTS = 7  # bands
_LABEL_ROOM = np.array(
    [0.045, 0.03]
)  # the width and height of a label, as shares of the map's longer side


def significance_map(
    maps: FilterMaps, sources: QTable | None = None, *, ax: Any = None, data: MapsLike | None = None
) -> "Figure":
    """Draw the significance map, on sky axes if it has a WCS, with the sources circled.

    Parameters
    ----------
    maps : FilterMaps
        From `~astro_ilcdetect.Finder.filter`.
    sources : astropy.table.QTable, optional
        Clean rows get a green circle, and flagged ones a dashed orange one. The first are numbered, if they fit.
    ax : matplotlib.axes.Axes, optional
        Axes to draw a flat image on, made with ``projection=maps.wcs``.
    data : HealpixCube, optional
        The maps that were filtered, if they are HEALPix: they give the frame and the pixels' order.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if maps.significance.ndim != 2 and data is None:
        raise ValueError(
            "A HEALPix map can be drawn only with its frame and order. Give its cube as data."
        )
    view = View(
        FlatGrid(maps.significance.shape, maps.wcs)
        if data is None
        else describe(as_cube(data)).grid
    )
    ax = ax or sky_axes(new_figure(6.4, 5.4), view)
    image = view.image(maps.significance)
    draw_map(ax, view, image, "Significance (σ)", cmap="RdBu_r", vmin=-SATURATED, vmax=SATURATED)
    if sources is not None and len(sources):
        _mark(ax, view, sources)
    return ax.get_figure(root=True)


def _mark(ax: Any, view: View, sources: QTable) -> None:
    from matplotlib.patches import Circle

    places, radius = view.places(sources), view.marker_radius(sources)
    width = 1.2 if len(sources) < _CROWDED else 0.5
    for place, flags in zip(places, sources.columns.get("flags", [0] * len(sources)), strict=True):
        style = {"edgecolor": FLAGGED, "linestyle": "--"} if flags else {"edgecolor": CLEAN}
        ax.add_artist(Circle(tuple(place), radius, fill=False, linewidth=width, **style))

    labelled, room = np.empty((0, 2)), _LABEL_ROOM * max(view.shape)
    for place, number in zip(places[:_MOST_LABELS], sources["id"], strict=False):
        if np.all(np.any(np.abs(labelled - place) > room, axis=1)) and np.isfinite(place).all():
            ax.text(*(place + 0.85 * radius), str(number), fontsize=7, clip_on=True)
            labelled = np.vstack([labelled, place])


def spectrum(source: Row, *, ax: Any = None) -> "Figure":
    """Draw one source's total flux in each band, or its amplitude if fluxes are unknown, with the fitted power law.

    Parameters
    ----------
    source : astropy.table.Row
        A row of a finder's table.
    ax : matplotlib.axes.Axes, optional
        Axes to draw on.

    Returns
    -------
    matplotlib.figure.Figure
    """
    ax = ax or new_figure(4.5, 3.2).add_subplot()
    name = flux_column(source)
    values, errors = (u.Quantity(source[column], ndmin=1) for column in (name, f"{name}_err"))
    if name.endswith("flux"):
        unit = readable_unit(values)
        values, errors = values.to(unit), errors.to(unit)
    ghz = np.atleast_1d(source.meta.get("frequencies_ghz", []))
    x = ghz if len(ghz) else np.arange(1, len(values) + 1)
    ax.axhline(0, color="0.7", linewidth=0.8)
    ax.errorbar(
        x,
        values.value,
        errors.value,
        fmt="o",
        color="black",
        markersize=3.5,
        linewidth=1,
        capsize=2,
    )
    if np.isfinite(alpha := source.get("spectral_index", np.nan)):
        weights, fine = np.nan_to_num(x**alpha / errors.value**2), np.geomspace(x.min(), x.max())
        scale = weights @ np.nan_to_num(values.value) / (weights @ x**alpha)
        label = rf"$\alpha = {alpha:.2f} \pm {source['spectral_index_err']:.2f}$"
        ax.plot(fine, scale * fine**alpha, color=LINE, linewidth=1.2, label=label)
        ax.legend(
            fontsize=8, handlelength=1.2, loc="upper center", edgecolor="none", borderaxespad=0.2
        )
    # The noisiest bands may run off the axes; the useful ones set the scale.
    useful = errors.value <= 3 * np.nanmedian(errors.value)
    low, high = (
        min(0, (values - errors).value[useful].min()),
        max(0, (values + errors).value[useful].max()),
    )
    if len(ghz):
        ax.set_xscale("log")
        ax.minorticks_off()
    ticks = x[:: len(x) // 5 + 1]
    ax.set_xticks(ticks, [f"{tick:.4g}" for tick in ticks])
    unit_text = f" ({values.unit:unicode})" if values.unit != u.one else ""
    ax.set(
        xlabel="Frequency (GHz)" if len(ghz) else "Band",
        ylim=(low - 0.15 * (high - low), high + 0.4 * (high - low)),
    )
    ax.set_ylabel(("Flux" if name.endswith("flux") else "Amplitude") + unit_text)
    return ax.get_figure(root=True)


def cutouts(data: MapsLike, sources: QTable, *, n_sources: int = 4, figure: Any = None) -> "Figure":
    """Draw a row for each of the first sources: a cut-out of each band, less a plane, and any spectrum.

    Parameters
    ----------
    data : array_like or BandCube
        The maps in which they were found.
    sources : astropy.table.QTable
        A finder's table.
    n_sources : int, optional
        How many rows to draw.
    figure : matplotlib.figure.FigureBase, optional
        A figure or subfigure to draw on.

    Returns
    -------
    matplotlib.figure.Figure
    """
    cube, shown = (
        as_cube(data),
        sources[(np.asarray(sources["flags"]) & SourceFlags.NO_DATA) == 0][:n_sources],
    )
    if not len(shown):
        raise ValueError("Cut-outs need at least one source on the maps.")
    bands = bands_of(sources, len(cube.data))
    names, columns = band_names(sources, len(bands)), spread_out(len(bands), _MOST_CUTOUTS)
    widths = [1.0] * len(columns) + [2.1] * (len(bands) > 1)
    figure = figure or new_figure(1.15 * sum(widths) + 0.8, 1.35 * len(shown) + 0.6)
    axes = figure.subplots(len(shown), len(widths), squeeze=False, width_ratios=widths)
    for row, source, (stamps,) in zip(axes, shown, stamps_around([cube], shown), strict=True):
        for ax, column in zip(row, columns, strict=False):
            stamp = stamps[bands[column]] - plane_through(stamps[bands[column]])
            limit = np.max(np.abs(stamp[np.isfinite(stamp)]), initial=1e-300)
            ax.imshow(stamp, cmap="RdBu_r", vmin=-limit, vmax=limit, origin="lower")
            ax.set(xticks=[], yticks=[], facecolor="0.8")
            ax.set_title(names[column] if source.index == 0 else "", fontsize=9)
        row[0].set_ylabel(f"#{source['id']}: {source['significance']:.1f}σ", fontsize=9)
        if len(bands) > 1:
            spectrum(source, ax=row[-1])
            row[-1].tick_params(labelsize=8)
            row[-1].yaxis.label.set_size(8)
            row[-1].set_xlabel(
                row[-1].get_xlabel() if source.index == len(shown) - 1 else "", fontsize=8
            )
    return figure.get_figure(root=True)


def overview(data: MapsLike, maps: FilterMaps, sources: QTable | None) -> "Figure":
    """Draw `significance_map` beside the `cutouts` of the strongest sources.

    Parameters
    ----------
    data : array_like or BandCube
        The maps.
    maps : FilterMaps
        From `~astro_ilcdetect.Finder.filter`.
    sources : astropy.table.QTable or None
        The finder's table.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if sources is None or not len(sources):
        return significance_map(maps, data=data)
    n_bands = len(maps.weights)
    width = 1.1 * min(n_bands, _MOST_CUTOUTS) + (3.0 if n_bands > 1 else 0.6)
    figure = new_figure(6.6 + width, 5.4)
    left, right = np.ravel(np.array(figure.subfigures(1, 2, width_ratios=[6.6, width])))
    significance_map(
        maps, sources, ax=sky_axes(left, View(describe(as_cube(data)).grid)), data=data
    )
    return cutouts(data, sources, figure=right)


def completeness(curve: QTable) -> "Figure":
    """Draw the recovered share and the flux bias against flux.

    Parameters
    ----------
    curve : astropy.table.QTable
        From `astro_ilcdetect.completeness`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    figure = new_figure(4.8, 4.6)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    curve = curve[np.argsort(curve["flux"])]
    flux = u.Quantity(curve["flux"])
    unit = readable_unit(flux) if flux.unit == u.Jy else flux.unit
    x, scale = flux.to_value(unit), flux.unit.to(unit)
    top.fill_between(
        x,
        curve["completeness_low"],
        curve["completeness_high"],
        color=LINE,
        alpha=0.25,
        linewidth=0,
    )
    top.plot(x, curve["completeness"], "o-", color=LINE, markersize=4)
    if (half := curve.meta.get("flux_at_50")) is not None:
        top.axvline(
            half * scale,
            color="0.4",
            linestyle=":",
            label=f"50 % at {half * scale:.3g} {unit:unicode}",
        )
        top.legend(frameon=False, loc="lower right")
    top.set(ylabel="Completeness", ylim=(-0.03, 1.03))
    bottom.axhline(0, color="0.7", linewidth=0.8)
    bottom.errorbar(
        x,
        100 * curve["flux_bias"],
        100 * curve["flux_bias_err"],
        fmt="o",
        color="black",
        markersize=4,
    )
    bottom.set(
        ylabel="Flux bias (%)",
        xlabel="Injected flux" + (f" ({unit:unicode})" if unit != u.one else ""),
    )
    return figure
