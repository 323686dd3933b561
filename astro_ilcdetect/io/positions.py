"""The one parser of positions: in a file, a table, a SkyCoord or an array."""

import re
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.coordinates import BaseCoordinateFrame, SkyCoord
from astropy.table import QTable, Table

from ..data.cube import BandCube, HealpixCube, describe
from ..data.text import SEXAGESIMAL, plain, read_text
from ..data.types import PositionsLike
from ..exceptions import warn
from ..physics.geometry import lonlat_in, middle, parse_frame, to_lonlat, to_pixels
from ..physics.unit_words import ANGLE_WORDS, unit_word
from .atomic import PathLike
from .catalogs import read_table
from .sheets import Sheet, StoredTable, bare_name, is_text

# Each axis's headings, as `bare_name` gives them, the preferred first.
_EPOCHS = "(j?2000|icrs)(deg)?", "(deg|d|mean|hms|dms|centroid|peak)", "b?1950"
_HEADINGS = {
    "name": ("name", "source", "sourcename", "label", "object", "target", "iauname", "id"),
    "ra": (
        "ra|rightascension",
        *(f"{stem}{epoch}" for epoch in _EPOCHS for stem in ("(ra|alpha)", "_ra")),
        "_ra",
    ),
    "dec": (
        "dec?|declination",
        *(f"{stem}{epoch}" for epoch in _EPOCHS for stem in ("(dec?|delta)", "_de")),
        "_de",
    ),
    "glon": ("glon(deg)?", "_glon", "l"),
    "glat": ("glat(deg)?", "_glat", "b"),
    "lon": ("e?lon",),
    "lat": ("e?lat",),
    "x": ("xcentroid", "x", "xfit"),
    "y": ("ycentroid", "y", "yfit"),
    "frame": ("skyframe",),
}
#: A sexagesimal position in seven columns, as in the journals' tables. The fourth is the sign.
_IN_PARTS = "rah", "ram", "ras", "de", "ded", "dem", "des"
_FIRST_FK5_EQUINOX = 1984  # the FITS standard's rule, for an equinox with no frame


def read_positions(path: PathLike) -> QTable:
    r"""Read a list of positions for `Finder.measure`.

    Parameters
    ----------
    path : str or os.PathLike
        A text, ECSV, FITS or VOTable file with the columns ``ra`` and ``dec`` (ICRS, in degrees or
        sexagesimal), ``glon`` and ``glat``, or ``x`` and ``y`` (pixels from 0), and perhaps
        ``name``. VizieR's and ACT's names for them are understood, as is a frame that the file
        states.

    Returns
    -------
    astropy.table.QTable
        With ``sky_centroid``, ``x`` and ``y``, or both, and ``name`` if the file has one.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import TemporaryDirectory
    >>> from astro_ilcdetect import read_positions
    >>> with TemporaryDirectory() as folder:
    ...     path = Path(folder, "targets.csv")
    ...     _ = path.write_text("name,ra,dec\n3C 273,12:29:06.7,+02:03:09")
    ...     read_positions(path)["sky_centroid"].to_string()
    ['187.278 2.0525']
    """
    path = Path(path)
    if is_text(path):
        return _parse(read_text(path), None)
    table = read_table(path)
    for name, column in _standard(table, path).columns.items():
        if name == "sky_centroid" or name not in table.colnames:
            table[name] = column
    return table


def _standard(table: Table, name: Path | str) -> QTable:
    """Return a table's ``name``, ``sky_centroid``, ``x`` and ``y``, whatever it calls them."""
    sky = [column for column in table.itercols() if isinstance(column, SkyCoord)]
    own = (
        table["sky_centroid"]
        if isinstance(table.columns.get("sky_centroid"), SkyCoord)
        else next(iter(sky), None)
    )
    meta = table.meta
    stated = meta.get("sky_frame") or f"{meta.get('RADESYS', '')} {meta.get('EQUINOX', '')}".strip()
    return _parse(StoredTable(table, name), stated or None, own)


def _choose(table: QTable, has_sky: bool) -> SkyCoord | np.ndarray:
    """Take the sky positions if they can be used, since pixels may be those of another map."""
    if "sky_centroid" in table.colnames and (has_sky or "x" not in table.colnames):
        return table["sky_centroid"]
    return np.column_stack([table["x"], table["y"]])


def sky_positions(table: Table) -> SkyCoord | None:
    """Return a table's sky positions in their own frame, whatever it calls their columns."""
    return _standard(table, "The table of positions").columns.get("sky_centroid")


def names_of(positions: PositionsLike) -> list[str] | None:
    """Return a table's column of names, if it has one."""
    if not isinstance(positions, Table):
        return None
    sheet = StoredTable(positions, "The table of positions")
    column = _find(sheet, "name")
    return None if column is None else sheet.text(column)


def _find(sheet: Sheet, axis: str) -> int | None:
    bare = [bare_name(heading) for heading in sheet.headings or ()]
    for pattern in _HEADINGS[axis]:
        matches = [index for index, name in enumerate(bare) if re.fullmatch(pattern, name)]
        if axis != "name" and len({sheet.heading(index) for index in matches}) < len(matches):
            raise ValueError(f"{sheet.path} has more than one column for {axis}. Keep one.")
        if matches:
            return matches[0]
    return None


def _parse(sheet: Sheet, stated_frame: str | None, sky: SkyCoord | None = None) -> QTable:
    found = {axis: column for axis in _HEADINGS if (column := _find(sheet, axis)) is not None}
    out = QTable({"name": np.array(sheet.text(found["name"]), str)} if "name" in found else None)
    if "frame" in found:
        frames = set(sheet.text(found["frame"]))
        if len(frames) > 1:
            raise ValueError(f"{sheet.path} mixes the frames {sorted(frames)}. Keep one.")
        stated_frame = next(iter(frames), None)
    sky = _on_sky(sheet, found, stated_frame) if sky is None else sky
    if sky is not None:
        out["sky_centroid"] = sky
    if "x" in found and "y" in found:
        out["x"] = sheet.numbers(found["x"])
        out["y"] = sheet.numbers(found["y"])
        doubtful = [
            h for h in sheet.headings or () if re.search(r"(?i)(^|[\W_])(ra|dec)([\W_\d]|$)", h)
        ]
        if sky is None and len(doubtful) > 1:
            warn(
                f"{sheet.path}: x and y are used, since {doubtful} are not known as sky "
                "positions. Name them ra, dec."
            )
    elif sky is None:
        raise ValueError(
            f"{sheet.path} has no heading that names its positions. Use ra and dec, glon and "
            "glat, or x and y."
        )
    return out


def _on_sky(sheet: Sheet, found: dict[str, int], stated: str | None) -> SkyCoord | None:
    frame = None if stated is None else _read_frame(stated, sheet)
    equatorial = (
        frame if frame is not None and "ra" in frame.representation_component_names else "icrs"
    )
    bare = [bare_name(heading) for heading in sheet.headings or ()]
    if set(_IN_PARTS) <= set(bare):
        hours, minutes, seconds, sign, degrees, arcmin, arcsec = (
            bare.index(name) for name in _IN_PARTS
        )
        lon = 15 * (
            sheet.numbers(hours) + sheet.numbers(minutes) / 60 + sheet.numbers(seconds) / 3600
        )
        lat = sheet.numbers(degrees) + sheet.numbers(arcmin) / 60 + sheet.numbers(arcsec) / 3600
        south = np.array([plain(cell) == "-" for cell in sheet.text(sign)])
        return SkyCoord(lon, np.where(south, -lat, lat), unit="deg", frame=equatorial)
    options = {("ra", "dec"): equatorial, ("glon", "glat"): "galactic", ("lon", "lat"): frame}
    for (lon_name, lat_name), own_frame in options.items():
        if lon_name not in found or lat_name not in found or own_frame is None:
            continue
        heading = sheet.heading(found[lon_name])
        if (
            re.search("j?2000|icrs", heading, re.IGNORECASE)
            and getattr(own_frame, "name", "") == "fk4"
        ):
            own_frame = "icrs"  # VizieR adds these columns to catalogues of any frame
        elif (
            re.search("1950|fk4", heading, re.IGNORECASE)
            and getattr(own_frame, "name", "") != "fk4"
        ):
            raise ValueError(
                f"{sheet.path} seems to hold B1950 positions. Add a column sky_frame that says "
                "'fk4', or convert them."
            )
        lat = _degrees(sheet, found[lat_name], hours=False)
        if np.any(np.abs(lat) > 90):
            raise sheet.fail(
                int(np.nanargmax(np.abs(lat))),
                f"{lat_name} is beyond 90 degrees. Check the headings.",
            )
        return SkyCoord(
            _degrees(sheet, found[lon_name], lon_name == "ra"), lat, unit="deg", frame=own_frame
        )
    return None


def _read_frame(text: str, sheet: Sheet) -> BaseCoordinateFrame:
    """Read a frame's name, an equinox, or both: "fk4 B1950.000"."""
    words = text.split()
    name = words.pop(0) if words and words[0][:2].isalpha() else None
    equinox = "".join(words)
    try:
        year = float(equinox.lstrip("BJ")) if equinox else None
        frame = parse_frame(name or ("fk4" if (year or 2000) < _FIRST_FK5_EQUINOX else "fk5"))
    except ValueError:
        raise ValueError(
            f"{sheet.path} is in the frame {text!r}, which is not known. Convert it to ICRS."
        ) from None
    if year is None or "equinox" not in frame.frame_attributes:
        return frame
    return type(frame)(equinox=f"{'B' if frame.name.startswith('fk4') else 'J'}{year}")


def _degrees(sheet: Sheet, column: int, hours: bool) -> np.ndarray:
    cells = sheet.cells(column) or []
    if not any(map(SEXAGESIMAL.fullmatch, cells)):
        words = ANGLE_WORDS | dict.fromkeys(("h", "hours", "hourangle"), u.hourangle)
        return sheet.numbers(column) * (unit_word(sheet.heading(column), words) or u.deg).to(u.deg)
    values = []
    for index, cell in enumerate(cells):
        match = SEXAGESIMAL.fullmatch(cell)
        if match is None or int(match[3]) >= 60 or float(match[4].replace(",", ".")) > 60:
            raise sheet.fail(
                index,
                f"{cell!r} is not a sexagesimal angle like the others in its column. Correct it.",
            )
        value = int(match[2]) + int(match[3]) / 60 + float(match[4].replace(",", ".")) / 3600
        in_hours = hours and not re.search("[d°]", cell)
        if in_hours and value > 24:
            raise sheet.fail(
                index, f"{cell!r} is more than 24 hours. Write degrees as a decimal number."
            )
        values.append(value * (15 if in_hours else 1) * (-1 if match[1] == "-" else 1))
    return np.array(values)


def resolve_positions(positions: PositionsLike, cube: BandCube) -> tuple[np.ndarray, np.ndarray]:
    """Return (n, 2) pixels, and (n, 2) degrees in the cube's frame; NaN where undefined."""
    frame = describe(cube).grid.frame
    if isinstance(positions, Table):
        positions = _choose(_standard(positions, "The table of positions"), frame is not None)
    if isinstance(positions, SkyCoord | BaseCoordinateFrame):
        if frame is None:
            raise ValueError(
                "The positions are on the sky, but the data have no sky WCS. Give (x, y) pixels."
            )
        lonlat = lonlat_in(frame, SkyCoord(positions))
        if cube.wcs is None:
            return np.full(lonlat.shape, np.nan), lonlat
        return to_pixels(cube.wcs, lonlat, middle(cube.data.shape[1:])), lonlat
    try:
        xy = u.Quantity(positions, u.pix, dtype=float, ndmin=2).value
    except (TypeError, ValueError, u.UnitsError):
        xy = np.empty((1, 1))
    if xy.size and (xy.ndim != 2 or xy.shape[1] != 2):
        raise ValueError(
            "positions must be a SkyCoord, an (n, 2) array of (x, y) pixels, or a table of either."
        )
    if isinstance(cube, HealpixCube):
        raise ValueError("A HEALPix map has no x and y. Give the positions as a SkyCoord.")
    xy = xy.reshape(-1, 2)
    return xy, np.full(xy.shape, np.nan) if cube.wcs is None else to_lonlat(cube.wcs, xy)
