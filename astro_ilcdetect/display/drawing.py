"""What the figures and the report share: colours, and maps on axes."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .views import View

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# From the palette of Okabe and Ito, which colour-blind readers can tell apart.
SOUND = "#009E73"
DOUBTFUL = "#E69F00"
LINE = "#0072B2"
SATURATED = 8.0  # the significance at which the colours end

_AXIS_NAMES = {
    "RA": "Right ascension",
    "DEC": "Declination",
    "GLON": "Galactic longitude",
    "GLAT": "Galactic latitude",
    "ELON": "Ecliptic longitude",
    "ELAT": "Ecliptic latitude",
}


def new_figure(width: float, height: float) -> "Figure":
    """Start a figure, in inches, or say how to get matplotlib."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        message = "Plots need matplotlib. Install the 'plot' extra: astro-ilcdetect[plot]."
        raise ImportError(message) from None
    return Figure(figsize=(width, height), dpi=150, layout="constrained")


def literal(text: str) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")


def sky_axes(figure: Any, view: View, *place: Any) -> Any:
    """Add axes for a map."""
    return figure.add_subplot(*place, projection=None if view.is_whole_sky else view.wcs)


def draw_map(ax: Any, view: View, image: np.ndarray, label: str, **colours: Any) -> None:
    """Draw what `View.image` gave, with a colour bar."""
    ny, nx = view.shape
    ax.set_facecolor("white" if view.is_whole_sky else "0.8")
    drawn = ax.imshow(image, origin="lower", extent=view.extent, **colours)
    ax.autoscale(False)  # or a circle at the edge would widen the axes
    side = "bottom" if nx > 1.5 * ny else "right"
    bar = ax.figure.colorbar(
        drawn, ax=ax, shrink=0.85, label=literal(label), extend="both", location=side, aspect=30
    )
    if bar.long_axis.get_scale() == "log":
        label_log_axis(bar.long_axis)
    _label_sky(ax, view)


def draw_errors(ax: Any, view: View, image: np.ndarray, label: str) -> None:
    """Draw a picture of errors, on a logarithmic scale if they span more than a decade."""
    low, high = np.nanpercentile(image, [1, 99])
    scale = "log" if high > 10 * low > 0 else "linear"
    draw_map(ax, view, image, label, cmap="viridis", norm=scale, vmin=low, vmax=high)


def _label_sky(ax: Any, view: View) -> None:
    if view.wcs is None:
        ax.set(xlabel="x (pixels)", ylabel="y (pixels)")
        return
    names = [_AXIS_NAMES.get(kind.split("-")[0], kind) for kind in view.wcs.wcs.ctype]
    if view.is_whole_sky:  # its corners are not on the sky, so it has no ticks
        ax.set_axis_off()
        centre = f"{names[0]} {view.wcs.wcs.crval[0]:g}° at the centre"
        ax.set_title(f"{centre}; north is up, east to the left", fontsize=9)
    elif hasattr(ax, "coords"):
        for coordinate, name in zip(ax.coords, names, strict=True):
            coordinate.set_axislabel(name)
            coordinate.set_ticklabel(exclude_overlapping=True)


def label_log_axis(axis: Any) -> None:
    """Label a logarithmic axis with plain numbers, and with more of them if its range is short."""
    from matplotlib.ticker import LogLocator, MaxNLocator

    low, high = sorted(axis.get_view_interval())
    decades = np.log10(high / low)
    if decades < 0.7:
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    elif decades < 2.3:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")


def spread_out(count: int, most: int) -> np.ndarray:
    """Choose some of many bands, evenly."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))
