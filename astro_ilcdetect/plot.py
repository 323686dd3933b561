"""Figures of maps, sources, depth and counts. They need matplotlib, from the ``plot`` extra.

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
from .display.cutouts import background_plane, cutouts_around
from .display.drawing import (
    DOUBTFUL,
    LINE,
    SATURATED,
    SOUND,
    draw_map,
    new_figure,
    sky_axes,
    spread_out,
)
from .display.flags import is_doubtful
from .display.numbers import band_names, readable_unit, spectral_axis
from .display.readable import flux_column
from .display.survey_figures import draw_area_curve, draw_counts, draw_depth_map
from .display.views import View
from .finders.base import FilterMaps
from .io.inputs import as_cube
from .survey.depth import Depth

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = [
    "completeness",
    "cutouts",
    "depth",
    "number_counts",
    "overview",
    "significance_map",
    "spectrum",
]

_CROWDED = 300  # rows, from which circles are drawn thin
_MOST_LABELS = 40
_MOST_BANDS = 7  # in a row of cut-outs
_LABEL_SIZE = np.array([0.045, 0.03])  # width and height, as shares of the map's longer side
_NOISY = 3.0  # a band with so many times the median error may run off a spectrum's axes


def significance_map(
    maps: FilterMaps, sources: QTable | None = None, *, ax: Any = None, data: MapsLike | None = None
) -> "Figure":
    """Draw the significance map, on sky axes if it has a WCS, with the sources circled.

    Parameters
    ----------
    maps : FilterMaps
        From `~astro_ilcdetect.Finder.filter`.
    sources : astropy.table.QTable, optional
        Each row gets a green circle, or a dashed orange one if a flag casts doubt on it. The first
        rows are numbered, where there is room.
    ax : matplotlib.axes.Axes, optional
        Axes to draw a flat image on, made with ``projection=maps.wcs``.
    data : HealpixCube, optional
        The maps that were filtered, if they are HEALPix. They give the frame and the pixels' order.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import astro_ilcdetect as ilc
    >>> cube, _ = ilc.simulate.sky(seed=1, size=150, n_sources=3)
    >>> sources, maps = ilc.AdaptiveILCFinder(5).catalog_and_maps(cube)
    >>> figure = ilc.plot.significance_map(maps, sources)
    """
    if data is not None:
        view = View(describe(as_cube(data)).grid)
    elif maps.significance.ndim == 2:
        view = View(FlatGrid(maps.significance.shape, maps.wcs))
    else:
        raise ValueError(
            "A HEALPix map can be drawn only with its frame and order. Give its cube as data."
        )
    ax = ax or sky_axes(new_figure(6.4, 5.4), view)
    image = view.image(maps.significance)
    draw_map(ax, view, image, "Significance (σ)", cmap="RdBu_r", vmin=-SATURATED, vmax=SATURATED)
    if sources is not None and len(sources):
        _circle_sources(ax, view, sources)
        _number_sources(ax, view, sources)
    return ax.get_figure(root=True)


def _circle_sources(ax: Any, view: View, sources: QTable) -> None:
    from matplotlib.patches import Circle

    radius = view.marker_radius(sources)
    width = 1.2 if len(sources) < _CROWDED else 0.5
    for place, doubtful in zip(view.places(sources), is_doubtful(sources), strict=True):
        style = {"edgecolor": DOUBTFUL, "linestyle": "--"} if doubtful else {"edgecolor": SOUND}
        ax.add_artist(Circle(tuple(place), radius, fill=False, linewidth=width, **style))


def _number_sources(ax: Any, view: View, sources: QTable) -> None:
    offset = 0.85 * view.marker_radius(sources)
    label_size = _LABEL_SIZE * max(view.shape)
    labelled = np.empty((0, 2))
    first = sources[:_MOST_LABELS]
    for place, number in zip(view.places(first), first["id"], strict=True):
        overlaps = np.all(np.abs(labelled - place) <= label_size, axis=1).any()
        if np.isfinite(place).all() and not overlaps:
            ax.text(*(place + offset), str(number), fontsize=7, clip_on=True)
            labelled = np.vstack([labelled, place])


def spectrum(source: Row, *, ax: Any = None) -> "Figure":
    """Draw one source's total flux in each band, with the fitted power law.

    Bands are shown as they were given, by frequency or by wavelength. A band whose flux is off the
    scale is marked by a triangle at the edge. If fluxes in Jy are unknown, amplitudes are drawn.

    Parameters
    ----------
    source : astropy.table.Row
        A row of a finder's table.
    ax : matplotlib.axes.Axes, optional
        Axes to draw on.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import astro_ilcdetect as ilc
    >>> cube, _ = ilc.simulate.sky(seed=1, size=150, n_sources=3)
    >>> sources = ilc.AdaptiveILCFinder(5)(cube)
    >>> ilc.plot.spectrum(sources[0]).axes[0].get_xlabel()
    'Frequency (GHz)'
    """
    ax = ax or new_figure(4.5, 3.2).add_subplot()
    name = flux_column(source)
    is_flux = name.endswith("flux")
    measured = u.Quantity(source[name], ndmin=1)
    unit = readable_unit(measured) if is_flux else measured.unit
    fluxes = measured.to_value(unit)
    errors = u.Quantity(source[f"{name}_err"], ndmin=1).to_value(unit)

    x, x_unit, x_name = spectral_axis(source)
    if len(x):
        ax.set(xscale="log", xlabel=f"{x_name} ({x_unit})")
        ax.minorticks_off()
    else:
        x = np.arange(1, len(fluxes) + 1)
        ax.set_xlabel("Band")
    ticks = x[:: len(x) // 5 + 1]
    ax.set_xticks(ticks, [f"{tick:.4g}" for tick in ticks])
    ax.set_ylabel(("Flux" if is_flux else "Amplitude") + _in_brackets(unit))

    ax.axhline(0, color="0.7", linewidth=0.8)
    ax.errorbar(x, fluxes, errors, fmt="o", color="black", markersize=3.5, linewidth=1, capsize=2)
    if np.isfinite(source.get("spectral_index", np.nan)):
        _draw_power_law(ax, source, x, fluxes, errors)
    if np.isfinite(fluxes + errors).any():
        _scale_to_useful_bands(ax, x, fluxes, errors)
    return ax.get_figure(root=True)


def _in_brackets(unit: u.UnitBase) -> str:
    return "" if unit == u.one else f" ({unit:unicode})"


def _draw_power_law(
    ax: Any, source: Row, x: np.ndarray, fluxes: np.ndarray, errors: np.ndarray
) -> None:
    alpha = source["spectral_index"]
    exponent = -alpha if spectral_axis(source)[2] == "Wavelength" else alpha
    weights = np.nan_to_num(x**exponent / errors**2)
    scale = weights @ np.nan_to_num(fluxes) / (weights @ x**exponent)
    fine = np.geomspace(x.min(), x.max())
    label = rf"$\alpha = {alpha:.2f} \pm {source['spectral_index_err']:.2f}$"
    ax.plot(fine, scale * fine**exponent, color=LINE, linewidth=1.2, label=label)
    ax.legend(fontsize=8, handlelength=1.2, loc="upper center", edgecolor="none", borderaxespad=0.2)


def _scale_to_useful_bands(ax: Any, x: np.ndarray, fluxes: np.ndarray, errors: np.ndarray) -> None:
    useful = (errors <= _NOISY * np.nanmedian(errors)) | (np.abs(fluxes) > _NOISY * errors)
    low = np.nanmin((fluxes - errors)[useful], initial=0)
    high = np.nanmax((fluxes + errors)[useful], initial=0)
    bottom = low - 0.15 * (high - low)
    top = high + 0.4 * (high - low)  # with room for the legend
    ax.set_ylim(bottom, top)
    for edge, marker, beyond in (top, "^", fluxes > top), (bottom, "v", fluxes < bottom):
        at_edge = np.full(beyond.sum(), edge)
        ax.scatter(x[beyond], at_edge, s=20, color="black", marker=marker, clip_on=False)


def cutouts(data: MapsLike, sources: QTable, *, n_sources: int = 4, figure: Any = None) -> "Figure":
    """Draw a row for each of the first sources: a cut-out of each band, and its spectrum.

    Each cut-out has its sloping background removed, and a colour scale of its own.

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

    Examples
    --------
    >>> import astro_ilcdetect as ilc
    >>> cube, _ = ilc.simulate.sky(seed=1, size=150, n_sources=3)
    >>> sources = ilc.AdaptiveILCFinder(5)(cube)
    >>> figure = ilc.plot.cutouts(cube, sources, n_sources=1)
    """
    cube = as_cube(data)
    on_map = np.asarray(sources["flags"]) & SourceFlags.NO_DATA == 0
    shown = sources[on_map][:n_sources]
    if not len(shown):
        raise ValueError("Cut-outs need at least one source on the maps.")
    bands = bands_of(sources, len(cube.data))
    names = band_names(sources, len(bands))
    columns = spread_out(len(bands), _MOST_BANDS)
    has_spectrum = len(bands) > 1
    widths = [1.0] * len(columns) + ([2.1] if has_spectrum else [])

    figure = figure or new_figure(1.15 * sum(widths) + 0.8, 1.35 * len(shown) + 0.6)
    axes = figure.subplots(len(shown), len(widths), squeeze=False, width_ratios=widths)
    for row, source, squares in zip(axes, shown, cutouts_around(cube, shown), strict=True):
        for ax, column in zip(row, columns, strict=False):
            _draw_cutout(ax, squares[bands[column]])
        row[0].set_ylabel(f"#{source['id']}: {source['significance']:.1f}σ", fontsize=9)
        if has_spectrum:
            spectrum(source, ax=row[-1])
            row[-1].tick_params(labelsize=8)
            row[-1].yaxis.label.set_size(8)
            row[-1].xaxis.label.set(size=8, visible=source.index == len(shown) - 1)
    for ax, column in zip(axes[0], columns, strict=False):
        ax.set_title(names[column], fontsize=9)
    return figure.get_figure(root=True)


def _draw_cutout(ax: Any, square: np.ndarray) -> None:
    square = square - background_plane(square)
    limit = np.nanmax(np.abs(square), initial=np.finfo(float).tiny)
    ax.imshow(square, cmap="RdBu_r", vmin=-limit, vmax=limit, origin="lower")
    ax.set(xticks=[], yticks=[], facecolor="0.8")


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

    Examples
    --------
    >>> import astro_ilcdetect as ilc
    >>> cube, _ = ilc.simulate.sky(seed=1, size=150, n_sources=1)
    >>> sources, maps = ilc.AdaptiveILCFinder(5).catalog_and_maps(cube)
    >>> figure = ilc.plot.overview(cube, maps, sources)
    """
    if sources is None or not len(sources):
        return significance_map(maps, data=data)
    n_bands = len(maps.weights)
    map_width = 6.6
    cutouts_width = 1.1 * min(n_bands, _MOST_BANDS) + (3.0 if n_bands > 1 else 0.6)
    figure = new_figure(map_width + cutouts_width, 5.4)
    halves = figure.add_gridspec(1, 2, width_ratios=[map_width, cutouts_width])
    left = figure.add_subfigure(halves[0])
    right = figure.add_subfigure(halves[1])
    view = View(describe(as_cube(data)).grid)
    significance_map(maps, sources, ax=sky_axes(left, view), data=data)
    return cutouts(data, sources, figure=right)


def completeness(curve: QTable) -> "Figure":
    """Draw the share of injected sources that were found, and their flux bias, against flux.

    Parameters
    ----------
    curve : astropy.table.QTable
        From `astro_ilcdetect.completeness`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import astropy.units as u
    >>> import astro_ilcdetect as ilc
    >>> cube, _ = ilc.simulate.sky(seed=1, size=150, n_sources=0)
    >>> finder = ilc.AdaptiveILCFinder(5, spectrum="powerlaw:-0.7")
    >>> curve = ilc.completeness(finder, cube, [5, 10, 20] * u.uJy, n_sources=5)
    >>> figure = ilc.plot.completeness(curve)
    """
    curve = curve[np.argsort(curve["flux"])]
    flux = u.Quantity(curve["flux"])
    unit = readable_unit(flux) if flux.unit == u.Jy else flux.unit
    x = flux.to_value(unit)

    figure = new_figure(4.8, 4.6)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    interval = curve["completeness_low"], curve["completeness_high"]
    top.fill_between(x, *interval, color=LINE, alpha=0.25, linewidth=0)
    top.plot(x, curve["completeness"], "o-", color=LINE, markersize=4)
    top.set(ylabel="Completeness", ylim=(-0.03, 1.03))
    if curve.meta.get("flux_at_50") is not None:
        half = flux.unit.to(unit, curve.meta["flux_at_50"])
        top.axvline(half, color="0.4", linestyle=":", label=f"50 % at {half:.3g} {unit:unicode}")
        top.legend(frameon=False, loc="lower right")

    bias = 100 * curve["flux_bias"]
    bias_err = 100 * curve["flux_bias_err"]
    bottom.axhline(0, color="0.7", linewidth=0.8)
    bottom.errorbar(x, bias, bias_err, fmt="o", color="black", markersize=4)
    bottom.set(xlabel="Injected flux" + _in_brackets(unit), ylabel="Flux bias (%)")
    return figure


def depth(depth: Depth, *, band: int | None = None) -> "Figure":
    """Draw the map of a point source's error, beside the area reached against flux.

    Parameters
    ----------
    depth : Depth
        From `astro_ilcdetect.depth`. Maps with no sky coordinates have no area to draw.
    band : int, optional
        Map this band's own error, counting from 0. By default, the error from all the bands
        together, which decides what is listed. The area is always that from all the bands.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import astro_ilcdetect as ilc
    >>> cube, _ = ilc.simulate.sky(seed=1, size=150, n_sources=3)
    >>> depth = ilc.depth(ilc.AdaptiveILCFinder(5, spectrum="powerlaw:-0.7"), cube)
    >>> figure = ilc.plot.depth(depth)
    """
    if not isinstance(depth, Depth):
        raise TypeError(f"depth must be what ilc.depth returns, not {type(depth).__name__}.")
    n_bands = len(depth.band_flux_err)
    if band is not None and band not in range(-n_bands, n_bands):
        raise ValueError(f"band must be a whole number from 0 to {n_bands - 1}, not {band!r}.")
    view = View(depth.grid)
    has_area = view.wcs is not None
    figure = new_figure(10.4 if has_area else 6.0, 4.6)
    panels = figure.add_gridspec(1, 2 if has_area else 1, width_ratios=[3, 2] if has_area else [1])
    draw_depth_map(sky_axes(figure, view, panels[0]), view, depth, band)
    if has_area:
        draw_area_curve(figure.add_subplot(panels[1]), depth)
    return figure


def number_counts(counts: QTable, *, euclidean: bool = False, ax: Any = None) -> "Figure":
    """Draw differential number counts, with their 68 % Poisson intervals.

    An empty bin is drawn as an open triangle at its upper limit. Bins below the survey's limit are
    left out.

    Parameters
    ----------
    counts : astropy.table.QTable
        From `astro_ilcdetect.number_counts`.
    euclidean : bool, optional
        Whether to multiply them by S^2.5, which makes the counts of a static, Euclidean universe
        flat.
    ax : matplotlib.axes.Axes, optional
        Axes to draw on.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import astropy.units as u
    >>> import astro_ilcdetect as ilc
    >>> cube, _ = ilc.simulate.sky(seed=1, size=150, n_sources=5)
    >>> finder = ilc.AdaptiveILCFinder(5, spectrum="powerlaw:-0.7")
    >>> counts = ilc.number_counts(finder(cube), ilc.depth(finder, cube), [20, 40, 80] * u.uJy)
    >>> figure = ilc.plot.number_counts(counts, euclidean=True)
    """
    if "dn_ds" not in getattr(counts, "colnames", ()):
        raise TypeError("counts must be the table that ilc.number_counts returns.")
    ax = ax or new_figure(4.8, 3.8).add_subplot()
    draw_counts(ax, QTable(counts), euclidean)
    return ax.get_figure(root=True)
