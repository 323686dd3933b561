"""What the figures and the report share: colours, and maps on axes."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..data.description import FlatGrid
from .views import View

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CLEAN, FLAGGED, LINE = "#009E73", "#E69F00", "#0072B2"  # distinct to colour-blind readers too
SATURATED = 8.0  # the significance at which the colours end
_AXES = {
    "RA": "Right ascension",
    "DEC": "Declination",
    "GLON": "Galactic longitude",
    "GLAT": "Galactic latitude",
}
_AXES |= {"ELON": "Ecliptic longitude", "ELAT": "Ecliptic latitude"}


def new_figure(width: float, height: float) -> "Figure":
    """Start a figure, in inches, or say how to get matplotlib."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError(
            "Plots need matplotlib. Install the 'plot' extra: astro-ilcdetect[plot]."
        ) from None
    return Figure(figsize=(width, height), dpi=150, layout="constrained")


def _is_whole_sky(view: View) -> bool:
    return view.wcs is not None and FlatGrid(view.shape, view.wcs).is_all_sky


def sky_axes(figure: Any, view: View, *place: int) -> Any:
    """Add axes for a map."""
    return figure.add_subplot(*place, projection=None if _is_whole_sky(view) else view.wcs)


def draw_map(ax: Any, view: View, image: np.ndarray, label: str, **colours: Any) -> None:
    """Draw what `View.image` gave, with a colour bar."""
    (ny, nx), whole_sky = view.shape, _is_whole_sky(view)
    ax.set_facecolor("white" if whole_sky else "0.8")
    drawn = ax.imshow(image, origin="lower", extent=(-0.5, nx - 0.5, -0.5, ny - 0.5), **colours)
    ax.autoscale(False)  # or a circle at the edge would widen the axes
    side = "bottom" if nx > 1.5 * ny else "right"
    ax.figure.colorbar(
        drawn, ax=ax, shrink=0.85, label=label, extend="both", location=side, aspect=30
    )
    if view.wcs is None:
        ax.set(xlabel="x (pixels)", ylabel="y (pixels)")
        return
    names = [_AXES.get(kind.split("-")[0], kind) for kind in view.wcs.wcs.ctype]
    if whole_sky:  # its corners are nowhere, so it has no ticks
        ax.set_axis_off()
        ax.set_title(
            f"{names[0]} {view.wcs.wcs.crval[0]:g}° at the centre; north is up", fontsize=9
        )
        return
    for coordinate, name in zip(ax.coords, names, strict=True):
        coordinate.set_axislabel(name)
        coordinate.set_ticklabel(exclude_overlapping=True)


def spread_out(count: int, most: int) -> np.ndarray:
    """Choose some of many bands, evenly."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))
