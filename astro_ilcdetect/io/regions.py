"""Regions for DS9, CASA and CARTA."""

import re
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.coordinates import FK5, SkyCoord
from astropy.table import Table

from ..catalog.geometry import pixel_matrices, widest_beam
from ..catalog.sizes import shapes_of
from ..exceptions import quietly
from ..physics.beams import FWHM_PER_SIGMA
from ..physics.ellipses import major_axis_angle, principal_variances, shape_transform
from ..physics.geometry import parse_frame
from .atomic import PathLike
from .output import writing

if TYPE_CHECKING:
    from regions import Regions

_FORMATS = {".reg": "ds9", ".ds9": "ds9", ".crtf": "crtf"}
# regions writes nothing at all for an empty list.
_EMPTY = {"ds9": "# Region file format: DS9 astropy/regions\nimage\n", "crtf": "#CRTFv0\n"}
_FRAMES = "image", "sky", "icrs", "fk5", "galactic"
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
    """Make a circle for each point source, and an ellipse for each resolved one.

    The ellipse is the source's outline at half maximum in the map with the widest beam.

    Parameters
    ----------
    sources : astropy.table.QTable or None
        A finder's table. Rows without a position are left out.
    frame : {"image", "sky", "icrs", "fk5", "galactic"}, optional
        By default, the sky if the table has sky positions: Galactic and J2000 as they are, and any
        other frame as ICRS.
    label : str or None, optional
        The column to label with. By default ``name`` if there is one, else ``id``. Braces,
        brackets, quotes, semicolons and backslashes are replaced by look-alikes, and line breaks by
        spaces.
    color_by : str, optional
        ``"flags"`` makes clean rows green and flagged ones yellow. Any other column, such as
        ``"finder"``, gives each of its values a colour.
    radius : float or astropy.units.Quantity, optional
        In pixels or as an angle, to suit the frame. By default, half the widest beam's FWHM. If it
        is given, a resolved source's own size is added to it in quadrature.

    Returns
    -------
    regions.Regions

    Examples
    --------
    >>> import astro_ilcdetect as ilc
    >>> from astropy.table import QTable
    >>> sources = QTable({"id": [1], "x_centroid": [10.0], "y_centroid": [20.0]})
    >>> ilc.to_regions(sources, radius=3)[0]
    <CirclePixelRegion(center=PixCoord(x=10.0, y=20.0), radius=3.0)>
    """
    import regions

    if frame not in (None, *_FRAMES):
        raise ValueError(f"A region frame must be one of {', '.join(_FRAMES)}; not {frame!r}.")
    if sources is None or not len(sources):
        return regions.Regions([])
    on_sky = "sky_centroid" in sources.colnames if frame is None else frame != "image"
    if label == "auto":
        label = "name" if "name" in sources.colnames else "id"
    position = "sky_centroid" if on_sky else "x_centroid"
    for name in (position, label, None if color_by == "flags" else color_by):
        if name is not None and name not in sources.colnames:
            raise ValueError(
                f"The table has no column {name!r}. Choose another frame, label or color_by."
            )

    if on_sky:
        circle = regions.CircleSkyRegion
        ellipse = regions.EllipseSkyRegion
        centres = _in_portable_frame(sources["sky_centroid"], frame)
        is_placed = np.isfinite(centres.spherical.lon.deg)
    else:
        circle = regions.CirclePixelRegion
        ellipse = regions.EllipsePixelRegion
        x = np.asarray(sources["x_centroid"], float)
        y = np.asarray(sources["y_centroid"], float)
        centres = regions.PixCoord(x, y)
        is_placed = np.isfinite(x) & np.isfinite(y)
        if not is_placed.any() and "fwhm_pixels" not in sources.meta:
            raise ValueError("Sources on a HEALPix map have no image positions. Use a sky frame.")

    point_radius = _radius(sources, radius, on_sky)
    is_resolved = np.count_nonzero(shapes_of(sources)[0], axis=1) > 0
    if is_resolved.any():
        outlines = _outlines(sources, on_sky, point_radius, use_beam=radius is None)
        majors, minors, angles = _ellipse_axes(outlines, sources, centres if on_sky else None)
    colours = _colours(sources, color_by)
    made = []
    for row in np.flatnonzero(is_placed):
        meta = {} if label is None else {"text": _as_label(sources[label][row])}
        style = {"meta": meta, "visual": {"color": colours[row]}}
        if is_resolved[row]:
            made.append(ellipse(centres[row], majors[row], minors[row], angles[row], **style))
        else:
            made.append(circle(centres[row], point_radius, **style))
    return regions.Regions(made)


def _as_label(value: object) -> str:
    return " ".join(re.sub(r"[\x00-\x1f\x7f]", " ", str(value)).translate(_STAND_INS).split())


def _outlines(sources: Table, on_sky: bool, point_radius: Any, use_beam: bool) -> np.ndarray:
    """Return each row's shape convolved with the beam, in degrees east and north or in pixels."""

    def converted(shapes: np.ndarray, are_on_sky: bool) -> np.ndarray:
        if are_on_sky == on_sky:
            return shapes
        to_sky = pixel_matrices(sources)
        transform = shape_transform(to_sky if on_sky else np.linalg.inv(to_sky))
        return (transform @ shapes[..., None])[..., 0]

    beam = widest_beam(sources) if use_beam else None
    if beam is None:
        fwhm = 2 * (point_radius.to_value(u.deg) if on_sky else point_radius)
        beam = (fwhm / FWHM_PER_SIGMA) ** 2 * np.array([1.0, 0.0, 1.0]), on_sky
    return converted(*shapes_of(sources)) + converted(*beam)


def _ellipse_axes(
    shapes: np.ndarray, sources: Table, sky_centres: SkyCoord | None
) -> tuple[Any, Any, u.Quantity]:
    """Return FWHMs, and angles as regions counts them: from +x, or from west through north."""
    minor, major = FWHM_PER_SIGMA * np.sqrt(principal_variances(shapes))
    angle = np.degrees(major_axis_angle(shapes)) * u.deg
    if sky_centres is None:
        return major, minor, angle
    # A step along the major axis carries the angle into the regions' frame.
    with quietly():  # of rows with no position
        ends = sources["sky_centroid"].directional_offset_by(90 * u.deg - angle, 1 * u.arcsec)
        ends = ends.transform_to(sky_centres.frame, merge_attributes=False)
        from_north = u.Quantity(sky_centres.position_angle(ends), u.deg)
    return (major * u.deg).to(u.arcsec), (minor * u.deg).to(u.arcsec), from_north + 90 * u.deg


def _in_portable_frame(positions: SkyCoord, frame: str | None) -> SkyCoord:
    """Convert to a frame that every reader agrees on: regions would call any FK5 J2000."""
    if frame in (None, "sky"):
        frame = "galactic" if positions.frame.name == "galactic" else "icrs"
        frame = "fk5" if positions.frame.is_equivalent_frame(FK5()) else frame
    return SkyCoord(positions.frame.transform_to(parse_frame(frame)))


def _radius(sources: Table, radius: Any, on_sky: bool) -> Any:
    """Return the radius of a point's circle: an angle, or a plain number of pixels."""
    unit = u.arcsec if on_sky else u.pix
    key = "fwhm_arcsec" if on_sky else "fwhm_pixels"
    if radius is None:
        if key not in sources.meta:
            raise ValueError(f"The table's meta has no {key}. Give radius.")
        radius = np.max(sources.meta[key]) / 2 * unit
    radius = radius if isinstance(radius, u.Quantity) else radius * u.pix
    if not (radius.unit.is_equivalent(unit) and radius.value > 0):
        raise ValueError(
            f"radius must be {'an angle' if on_sky else 'in pixels'} for this frame, and positive."
        )
    return radius if on_sky else float(radius.value)


def _colours(sources: Table, color_by: str) -> list[str]:
    if color_by == "flags":
        flags = sources.columns.get("flags", [0] * len(sources))
        return ["yellow" if bits else "green" for bits in flags]
    _, kinds = np.unique(np.asarray(sources[color_by]), return_inverse=True)
    return [_COLOURS[kind % len(_COLOURS)] for kind in kinds]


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

    Examples
    --------
    >>> import astro_ilcdetect as ilc
    >>> cube, _ = ilc.simulate.sky(seed=1)
    >>> ilc.write_regions(ilc.AdaptiveILCFinder()(cube), "sources.reg", label="id")
    """
    file_format = check_regions_name(path)
    regions = to_regions(sources, **options)
    if not len(regions):
        text = _EMPTY[file_format]
    elif file_format == "ds9":
        text = regions.serialize("ds9", precision=10)
    else:
        text = _as_crtf(regions)
    with writing(path, overwrite) as temporary:
        temporary.write_text(text, encoding="utf-8")


def _as_crtf(regions: "Regions") -> str:
    """Return text that CASA reads rightly. The regions are changed."""
    for region in regions:
        if "text" in region.meta:
            region.meta["label"] = region.meta.pop("text").replace(",", " ")
        if hasattr(region, "height"):
            # The height is written first. Unless that is the major axis, CASA does not turn the
            # ellipse into its image's frame.
            region.width, region.height = region.height, region.width
            region.angle = (region.angle - 90 * u.deg) % (180 * u.deg)
    if isinstance(regions[0].center, SkyCoord):
        frame = regions[0].center.frame.name
        return str(regions.serialize("crtf", coordsys=frame, fmt=".10f", radunit="deg"))
    text = regions.serialize("crtf", coordsys="image", fmt=".10f", radunit="pix")
    # CASA knows pixels by their unit alone, but regions names a frame and writes deg.
    text = re.sub(r"(?m)^global coord=\w+\n", "", text)
    return re.sub(r"(?m)^(\w+\[\[[-\d.]+)deg, ([-\d.]+)deg", r"\1pix, \2pix", text)
