"""Figures of maps, sources and completeness. They need matplotlib, which the ``plot`` extra installs.

Each function returns a `matplotlib.figure.Figure`, to save with its ``savefig``.
"""

from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.table import QTable, Row

from .compiled.channels import SENTINEL
from .data.cube import HealpixCube
from .data.types import MapsLike
from .finders.base import FilterMaps
from .io.inputs import as_cube
from .sources.flags import SourceFlags
from .sources.table import bands_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["completeness", "cutouts", "overview", "significance_map", "spectrum"]

_CLEAN, _FLAGGED, _LINE = "#009E73", "#E69F00", "#0072B2"  # distinct to colour-blind readers too
_MOST_PIXELS = 1500


def _figure(width: float, height: float) -> "Figure":
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("Plots need matplotlib. Install the 'plot' extra: astro-ilcdetect[plot].") from None
    return Figure(figsize=(width, height), dpi=150, layout="constrained")


def _readable_unit(fluxes: u.Quantity) -> u.UnitBase:
    return next((unit for unit in (u.Jy, u.mJy) if np.nanmax(np.abs(fluxes)) >= 1 * unit), u.uJy)


def significance_map(maps: FilterMaps, sources: QTable | None = None, *, ax: Any = None) -> "Figure":
    """Draw the significance map, on sky axes if it has a WCS, with the sources circled.

    Parameters
    ----------
    maps : FilterMaps
        From `~astro_ilcdetect.Finder.filter`, on a flat image.
    sources : astropy.table.QTable, optional
        Clean rows get a green circle, and flagged ones a dashed orange one.
    ax : matplotlib.axes.Axes, optional
        Axes to draw on, made with ``projection=maps.wcs``.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if maps.significance.ndim != 2:
        raise ValueError("Only flat images can be drawn. Project a HEALPix map first, with reproject.")
    ax = ax or _figure(6.4, 5.4).add_subplot(projection=maps.wcs)
    (ny, nx), step = maps.significance.shape, max(maps.significance.shape) // _MOST_PIXELS + 1
    ax.set_facecolor("0.8")
    image = ax.imshow(
        np.asarray(maps.significance[step // 2 :: step, step // 2 :: step]),
        cmap="RdBu_r",
        vmin=-8,
        vmax=8,
        origin="lower",
        extent=(-0.5, nx - 0.5, -0.5, ny - 0.5),
    )
    ax.autoscale(False)  # or a circle at the edge would widen the axes
    ax.figure.colorbar(image, ax=ax, shrink=0.85, pad=0.02, label="Significance (σ)", extend="both")
    if maps.wcs is None:
        ax.set(xlabel="x (pixels)", ylabel="y (pixels)")
    else:
        names = {
            "RA": "Right ascension",
            "DEC": "Declination",
            "GLON": "Galactic longitude",
            "GLAT": "Galactic latitude",
        }
        for coordinate, kind in zip(ax.coords, maps.wcs.wcs.ctype, strict=True):
            coordinate.set_axislabel(names.get(kind.split("-")[0], kind))
            coordinate.set_ticklabel(exclude_overlapping=True)
    if sources is not None and len(sources):
        _mark(ax, sources, max(1.1 * np.max(sources.meta.get("fwhm_pixels", 0)), max(nx, ny) / 90))
    return ax.get_figure(root=True)


def _mark(ax: Any, sources: QTable, radius: float) -> None:
    from matplotlib.patches import Circle

    for rank, row in enumerate(sources):
        x, y, flagged = row["x_centroid"], row["y_centroid"], bool(row.get("flags", 0))
        style = {"edgecolor": _FLAGGED, "linestyle": "--"} if flagged else {"edgecolor": _CLEAN}
        ax.add_patch(Circle((x, y), radius, fill=False, linewidth=1.2, **style))
        if rank < 40:
            ax.text(x + 0.85 * radius, y + 0.85 * radius, str(row["id"]), fontsize=7, clip_on=True)


def _band_names(source: Row, count: int) -> list[str]:
    ghz = np.atleast_1d(source.meta.get("frequencies_ghz", []))
    return [f"{value:.4g} GHz" for value in ghz] if len(ghz) else [f"Band {band + 1}" for band in range(count)]


def spectrum(source: Row, *, ax: Any = None) -> "Figure":
    """Draw one source's flux in each band, or its peak if fluxes are unknown, with the fitted power law.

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
    ax = ax or _figure(4.5, 3.2).add_subplot()
    name = "band_flux" if "band_flux" in source.colnames else "band_amplitude"
    values, errors = (u.Quantity(source[column], ndmin=1) for column in (name, f"{name}_err"))
    if name == "band_flux":
        unit = _readable_unit(values)
        values, errors = values.to(unit), errors.to(unit)
    ghz = np.atleast_1d(source.meta.get("frequencies_ghz", []))
    x = ghz if len(ghz) else np.arange(1, len(values) + 1)
    ax.axhline(0, color="0.7", linewidth=0.8)
    ax.errorbar(x, values.value, errors.value, fmt="o", color="black", markersize=3.5, linewidth=1, capsize=2)
    if np.isfinite(alpha := source.get("spectral_index", np.nan)):
        weights, fine = np.nan_to_num(x**alpha / errors.value**2), np.geomspace(x.min(), x.max())
        scale = weights @ np.nan_to_num(values.value) / (weights @ x**alpha)
        label = rf"$\alpha = {alpha:.2f} \pm {source['spectral_index_err']:.2f}$"
        ax.plot(fine, scale * fine**alpha, color=_LINE, linewidth=1.2, label=label)
        ax.legend(fontsize=8, handlelength=1.2, loc="upper center", edgecolor="none", borderaxespad=0.2)
    # The noisiest bands may run off the axes; the useful ones set the scale.
    useful = errors.value <= 3 * np.nanmedian(errors.value)
    low, high = min(0, (values - errors).value[useful].min()), max(0, (values + errors).value[useful].max())
    if len(ghz):
        ax.set_xscale("log")
        ax.minorticks_off()
    ticks = x[:: len(x) // 5 + 1]
    ax.set_xticks(ticks, [f"{tick:.4g}" for tick in ticks])
    unit_text = f" ({values.unit:unicode})" if values.unit != u.one else ""
    ax.set(
        xlabel="Frequency (GHz)" if len(ghz) else "Band", ylim=(low - 0.15 * (high - low), high + 0.4 * (high - low))
    )
    ax.set_ylabel(("Flux" if name == "band_flux" else "Peak") + unit_text)
    return ax.get_figure(root=True)


def cutouts(data: MapsLike, sources: QTable, *, n_sources: int = 4, figure: Any = None) -> "Figure":
    """Draw a row for each of the first sources: a cut-out of each band, less a plane, and the spectrum.

    Parameters
    ----------
    data : array_like or BandCube
        The flat maps in which they were found.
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
    cube, shown = as_cube(data), sources[(np.asarray(sources["flags"]) & SourceFlags.NO_DATA) == 0][:n_sources]
    if isinstance(cube, HealpixCube) or not len(shown):
        raise ValueError("Cut-outs need a flat image, and at least one source on it.")
    bands = bands_of(sources, len(cube.data))
    columns = np.unique(np.linspace(0, len(bands) - 1, min(len(bands), 7)).round().astype(int))
    figure = figure or _figure(1.15 * len(columns) + 3.2, 1.35 * len(shown) + 0.6)
    axes = figure.subplots(len(shown), len(columns) + 1, squeeze=False, width_ratios=[1] * len(columns) + [2.1])
    half, names = int(np.ceil(2 * np.max(sources.meta["fwhm_pixels"]))), _band_names(sources, len(bands))
    for row, source in zip(axes, shown, strict=True):
        x, y = source["x_centroid"], source["y_centroid"]
        top, left = max(round(y) - half, 0), max(round(x) - half, 0)
        stamps = np.asarray(cube.data[:, top : round(y) + half + 1, left : round(x) + half + 1], float)
        for ax, column in zip(row, columns, strict=False):
            stamp = _less_plane(stamps[bands[column]])
            limit = np.max(np.abs(stamp[np.isfinite(stamp)]), initial=1e-300)
            ax.imshow(stamp, cmap="RdBu_r", vmin=-limit, vmax=limit, origin="lower")
            ax.set(xticks=[], yticks=[], facecolor="0.8")
            ax.set(xlim=x - left + np.array([-half, half]), ylim=y - top + np.array([-half, half]))
            ax.set_title(names[column] if source.index == 0 else "", fontsize=9)
        row[0].set_ylabel(f"#{source['id']}: {source['significance']:.1f}σ", fontsize=9)
        spectrum(source, ax=row[-1])
        row[-1].tick_params(labelsize=8)
        row[-1].yaxis.label.set_size(8)
        row[-1].set_xlabel(row[-1].get_xlabel() if source.index == len(shown) - 1 else "", fontsize=8)
    return figure.get_figure(root=True)


def _less_plane(stamp: np.ndarray) -> np.ndarray:
    terms, valid = np.array([np.ones(stamp.shape), *np.indices(stamp.shape)]), np.abs(stamp) < SENTINEL
    return np.where(valid, stamp, np.nan) - np.tensordot(np.linalg.lstsq(terms[:, valid].T, stamp[valid])[0], terms, 1)


def overview(data: MapsLike, maps: FilterMaps, sources: QTable | None) -> "Figure":
    """Draw `significance_map` beside the `cutouts` of the strongest sources.

    Parameters
    ----------
    data : array_like or BandCube
        The flat maps.
    maps : FilterMaps
        From `~astro_ilcdetect.Finder.filter`.
    sources : astropy.table.QTable or None
        The finder's table.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if sources is None or not len(sources):
        return significance_map(maps)
    width = 1.1 * min(len(maps.weights), 7) + 3.0
    figure = _figure(6.6 + width, 5.4)
    left, right = np.ravel(np.array(figure.subfigures(1, 2, width_ratios=[6.6, width])))
    significance_map(maps, sources, ax=left.add_subplot(projection=maps.wcs))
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
    figure = _figure(4.8, 4.6)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    curve = curve[np.argsort(curve["flux"])]
    flux = u.Quantity(curve["flux"])
    unit = _readable_unit(flux) if flux.unit == u.Jy else flux.unit
    x, scale = flux.to_value(unit), flux.unit.to(unit)
    top.fill_between(x, curve["completeness_low"], curve["completeness_high"], color=_LINE, alpha=0.25, linewidth=0)
    top.plot(x, curve["completeness"], "o-", color=_LINE, markersize=4)
    if (half := curve.meta.get("flux_at_50")) is not None:
        top.axvline(half * scale, color="0.4", linestyle=":", label=f"50 % at {half * scale:.3g} {unit:unicode}")
        top.legend(frameon=False, loc="lower right")
    top.set(ylabel="Completeness", ylim=(-0.03, 1.03))
    bottom.axhline(0, color="0.7", linewidth=0.8)
    bottom.errorbar(x, 100 * curve["flux_bias"], 100 * curve["flux_bias_err"], fmt="o", color="black", markersize=4)
    bottom.set(ylabel="Flux bias (%)", xlabel="Injected flux" + (f" ({unit:unicode})" if unit != u.one else ""))
    return figure
