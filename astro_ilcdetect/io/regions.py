"""Regions for DS9, CASA and CARTA."""

import re
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.coordinates import FK5, SkyCoord
from astropy.table import Table

from ..catalog.sizes import shapes_of
from ..exceptions import quietly
from ..physics.beams import FWHM_PER_SIGMA
from ..physics.ellipses import principal_variances, shape_transform
from ..physics.geometry import parse_frame
from .atomic import PathLike, replacing

if TYPE_CHECKING:
    from regions import Regions

_FORMATS = {".reg": "ds9", ".ds9": "ds9", ".crtf": "crtf"}
# regions writes nothing at all for an empty list.
_EMPTY = {"ds9": "# Region file format: DS9 astropy/regions\nimage\n", "crtf": "#CRTFv0\n"}
_COLOURS = "green", "cyan", "magenta", "yellow", "red", "blue", "white"
# Neither format can escape its own delimiters, and DS9 hands labels to Tcl.
_STAND_INS = str.maketrans(
    {"{": "(", "}": ")", "[": "(", "]": ")", "\\": "/", ";": ":", '"': "`", "'": "`"}
)


def check_regions_name(path: PathLike) -> str:
    """Return the format of a region file, or refuse its name."""
    for ending, name in _FORMATS.items():
        if str(path).lower().endswith(ending):
            return name
    raise ValueError(
        f"{path} does not end in a region format. Use .reg for DS9, or .crtf for CASA and CARTA."
    )


def to_regions(
    sources: Table | None,
    *,
    frame: str | None = None,
    label: str | None = "auto",
    color_by: str = "flags",
    radius: Any = None,
) -> "Regions":
    """Make a circle for each source, or for a resolved one an ellipse: its outline at half maximum in the map.

    Parameters
    ----------
    sources : astropy.table.QTable or None
        A finder's table. Rows without a position are left out.
    frame : {"image", "sky", "icrs", "fk5", "galactic"}, optional
        By default, the sky if the table has sky positions: Galactic and J2000 as they are, any other as ICRS.
    label : str or None, optional
        The column to label with. By default ``name`` if there is one, else ``id``. Braces, brackets, quotes,
        semicolons and backslashes are replaced by look-alikes, and line breaks by spaces.
    color_by : str, optional
        ``"flags"`` makes clean rows green and flagged ones yellow. Any other column, such as ``"finder"``, gives
        each of its values a colour.
    radius : float or astropy.units.Quantity, optional
        In pixels or as an angle, to suit the frame. By default, half the widest beam's FWHM. A resolved source's
        own size is added to it in quadrature.

    Returns
    -------
    regions.Regions
    """
    from regions import (
        CirclePixelRegion,
        CircleSkyRegion,
        EllipsePixelRegion,
        EllipseSkyRegion,
        PixCoord,
        Regions,
    )

    if frame not in (None, "image", "sky", "icrs", "fk5", "galactic"):
        raise ValueError(
            f"A region frame must be 'image', 'sky', 'icrs', 'fk5' or 'galactic', not {frame!r}."
        )
    if sources is None or not len(sources):
        return Regions([])
    on_sky = "sky_centroid" in sources.colnames if frame is None else frame != "image"
    label = ("name" if "name" in sources.colnames else "id") if label == "auto" else label
    for name in (
        "sky_centroid" if on_sky else "x_centroid",
        label,
        None if color_by == "flags" else color_by,
    ):
        if name is not None and name not in sources.colnames:
            raise ValueError(
                f"The table has no column {name!r}. Choose another frame, label or color_by."
            )
    if on_sky:
        centres = _portable(sources["sky_centroid"], frame)
        placed = np.isfinite(centres.spherical.lon.deg)
    else:
        centres = PixCoord(
            np.asarray(sources["x_centroid"], float), np.asarray(sources["y_centroid"], float)
        )
        placed = np.isfinite(centres.x) & np.isfinite(centres.y)
        if not placed.any() and "fwhm_pixels" not in sources.meta:
            raise ValueError("Sources on a HEALPix map have no image positions. Use a sky frame.")
    size, colours, regions = _radius(sources, radius, on_sky), _colours(sources, color_by), []
    majors, minors, angles = _ellipses(sources, centres if on_sky else None)
    circle, ellipse = (
        (CircleSkyRegion, EllipseSkyRegion) if on_sky else (CirclePixelRegion, EllipsePixelRegion)
    )
    for row in np.flatnonzero(placed):
        style = {
            "meta": {} if label is None else {"text": _as_label(sources[label][row])},
            "visual": {"color": colours[row]},
        }
        if majors[row] > 0:
            width, height = np.hypot(2 * size, majors[row]), np.hypot(2 * size, minors[row])
            regions.append(ellipse(centres[row], width, height, angles[row], **style))
        else:
            regions.append(circle(centres[row], size, **style))
    return Regions(regions)


def _as_label(value: object) -> str:
    return " ".join(re.sub(r"[\x00-\x1f\x7f]", " ", str(value)).translate(_STAND_INS).split())


def _ellipses(
    sources: Table, centres: SkyCoord | None
) -> tuple[np.ndarray, np.ndarray, u.Quantity]:
    """Return the sources' own FWHMs, and their angles as regions counts them: from +x, or from west through north."""
    shapes, on_sky = shapes_of(sources)
    if centres is None and on_sky and shapes.any():
        to_pixels = np.linalg.inv(np.reshape(sources.meta["pixel_matrix"], (1, 2, 2)))
        shapes = shapes @ shape_transform(to_pixels)[0].T
    minor, major = FWHM_PER_SIGMA * np.sqrt(np.maximum(principal_variances(shapes), 0))
    angle = np.arctan2(2 * shapes[:, 1], shapes[:, 0] - shapes[:, 2]) / 2 * u.rad
    if centres is None:
        return major, minor, angle.to(u.deg)
    # A step along the major axis carries the angle into the regions' frame.
    with quietly():  # of rows with no position
        ends = sources["sky_centroid"].directional_offset_by(90 * u.deg - angle, 1 * u.arcsec)
        from_north = centres.position_angle(
            ends.transform_to(centres.frame, merge_attributes=False)
        )
    return (
        3600 * major * u.arcsec,
        3600 * minor * u.arcsec,
        u.Quantity(from_north.to(u.deg) + 90 * u.deg),
    )


def _portable(positions: SkyCoord, frame: str | None) -> SkyCoord:
    """Convert to a frame that every reader agrees on: regions would call FK5 of any equinox J2000."""
    if frame in (None, "sky"):
        frame = "galactic" if positions.frame.name == "galactic" else "icrs"
        frame = "fk5" if positions.frame.is_equivalent_frame(FK5()) else frame
    return SkyCoord(positions.frame.transform_to(parse_frame(frame)))


def _radius(sources: Table, radius: Any, on_sky: bool) -> Any:
    unit, key = (u.arcsec, "fwhm_arcsec") if on_sky else (u.pix, "fwhm_pixels")
    if radius is None and key not in sources.meta:
        raise ValueError(f"The table's meta has no {key}. Give radius.")
    radius = np.max(sources.meta[key]) / 2 * unit if radius is None else radius
    radius = radius if isinstance(radius, u.Quantity) else radius * u.pix
    if not (radius.unit.is_equivalent(unit) and radius.value > 0):
        raise ValueError(
            f"radius must be {'an angle' if on_sky else 'in pixels'} for this frame, and positive."
        )
    return radius if on_sky else float(radius.value)


def _colours(sources: Table, color_by: str) -> list[str]:
    if color_by == "flags":
        return [
            "yellow" if flags else "green"
            for flags in sources.columns.get("flags", [0] * len(sources))
        ]
    return [
        _COLOURS[index % len(_COLOURS)]
        for index in np.unique(np.asarray(sources[color_by]), return_inverse=True)[1]
    ]


def write_regions(
    sources: Table | None, path: PathLike, *, overwrite: bool = False, **options: Any
) -> None:
    """Write a region file.

    Parameters
    ----------
    sources : astropy.table.QTable or None
        None gives a valid file with no regions.
    path : str or os.PathLike
        ``.reg`` for DS9, or ``.crtf`` for CASA and CARTA.
    overwrite : bool, optional
        Whether to replace an existing file.
    **options
        Passed to `to_regions`.
    """
    name, regions = check_regions_name(path), to_regions(sources, **options)
    if not len(regions):
        text = _EMPTY[name]
    elif name == "ds9":
        text = regions.serialize("ds9", precision=10)
    else:
        for region in regions:
            if "text" in region.meta:
                region.meta["label"] = region.meta.pop("text").replace(",", " ")
        frame = getattr(getattr(regions[0].center, "frame", None), "name", "image")
        text = regions.serialize(
            "crtf", coordsys=frame, fmt=".10f", radunit="pix" if frame == "image" else "deg"
        )
        if frame == "image":  # regions gives the centres the unit deg
            text = re.sub(r"(?m)^(\w+\[\[[-\d.]+)deg, ([-\d.]+)deg", r"\1pix, \2pix", text)
    with replacing(path, overwrite) as temporary:
        temporary.write_text(text, encoding="utf-8")
