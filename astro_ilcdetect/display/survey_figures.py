"""The panels that show a survey's depth and number counts."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from ..survey.depth import Depth
from .drawing import LINE, draw_errors, label_log_axis
from .numbers import band_name, readable_unit
from .views import View

_PER_JY_AND_DEG2 = 1 / (u.Jy * u.deg**2)


def _at_first_band(depth: Depth) -> str:
    if depth.frequencies is None:
        return ""
    return f" at {band_name(depth.frequencies.to_value(u.GHz), 0)}"


def draw_depth_map(ax: Any, view: View, depth: Depth, band: int | None = None) -> None:
    """Draw a point source's error in one band; by default, that from all the bands together."""
    errors = depth.flux_err if band is None else depth.band_flux_err[band]
    image = view.image(errors.value) * errors.unit
    if not np.isfinite(image).any():
        raise ValueError(f"Band {band} has no data. Choose another.")
    unit = readable_unit(image)
    if band is None:
        which = _at_first_band(depth) + (", from all bands" if len(depth.band_flux_err) > 1 else "")
    elif depth.frequencies is None:
        which = f" in band {band}"
    else:
        which = f" at {band_name(depth.frequencies.to_value(u.GHz), band)}"
    draw_errors(ax, view, image.to_value(unit), f"1σ error{which} ({unit:unicode})")


def draw_area_curve(ax: Any, depth: Depth) -> None:
    """Draw the area over which a point source would be listed, against its flux."""
    curve = depth.area_curve()
    flux_unit = readable_unit(curve["flux"])
    area_unit = u.deg**2 if curve["area"][-1] > 0.1 * u.deg**2 else u.arcmin**2
    ax.plot(curve["flux"].to_value(flux_unit), curve["area"].to_value(area_unit), color=LINE)
    ax.set_xscale("log")
    ax.set_ylim(bottom=0)
    ax.set_xlabel(f"Flux{_at_first_band(depth)} ({flux_unit:unicode})")
    ax.set_ylabel(f"Area reached at {depth.threshold:g}σ ({area_unit:unicode})")
    label_log_axis(ax.xaxis)


def draw_counts(ax: Any, counts: QTable, euclidean: bool) -> u.UnitBase:
    """Draw differential counts with their 68 % intervals, and return the unit of the flux axis."""
    counts = counts[np.isfinite(counts["dn_ds"])]
    if not len(counts):
        raise ValueError("Every bin is below the survey's limit. Count in brighter bins.")
    weight = counts["flux"].to_value(u.Jy) ** 2.5 if euclidean else 1.0
    value, low, high = (
        weight * counts[name].to_value(_PER_JY_AND_DEG2)
        for name in ("dn_ds", "dn_ds_low", "dn_ds_high")
    )
    unit = readable_unit(counts["flux"])
    flux, left, right = (counts[name].to_value(unit) for name in ("flux", "flux_low", "flux_high"))
    widths = np.array([flux - left, right - flux])
    errors = np.array([value - low, high - value])

    ax.set(xscale="log", yscale="log")
    seen = np.asarray(counts["n"]) > 0
    style = {"color": LINE, "linewidth": 1, "markersize": 4}
    ax.errorbar(flux[seen], value[seen], errors[:, seen], widths[:, seen], fmt="o", **style)
    ax.errorbar(flux[~seen], high[~seen], None, widths[:, ~seen], fmt="v", mfc="white", **style)

    ghz = counts.meta.get("frequency_ghz")
    band = "" if ghz is None else f" at {band_name(np.array([ghz]), 0)}"
    ax.set_xlabel(f"Flux{band} ({unit:unicode})")
    ax.set_ylabel(
        r"$S^{2.5}$ d$N$/d$S$ (Jy$^{1.5}$ deg$^{-2}$)"
        if euclidean
        else r"d$N$/d$S$ (Jy$^{-1}$ deg$^{-2}$)"
    )
    label_log_axis(ax.xaxis)
    return unit
