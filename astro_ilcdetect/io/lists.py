"""Spectra, beam profiles and position lists, from text files."""

import re
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable

from ..exceptions import about
from ..physics.beams import ImageBeam
from ..physics.spectra import Tabulated
from .atomic import PathLike
from .catalogs import read_table, table_format
from .headers import ANGLE_WORDS, SPECTRAL_WORDS, unit_word
from .text import SEXAGESIMAL, TextTable, plain, read_text

_RADIUS_WORDS = ANGLE_WORDS | dict.fromkeys(("pix", "pixel", "pixels", "px"), u.pix)
_COLUMNS = {
    "name": "name|source|sourcename|label|object|target|id",
    "ra": "ra|raj2000|raicrs|rightascension",
    "dec": "dec?|dec?j2000|dec?icrs|declination",
    "glon": "glon|l",
    "glat": "glat|b",
    "x": "x|xcentroid",
    "y": "y|ycentroid",
}


def _two_columns(path: Path, words: dict[str, u.UnitBase], values: str) -> tuple[np.ndarray, Any, np.ndarray]:
    """Return the column whose heading names one of some units, that unit, and the column of values."""
    if table_format(path) not in (None, "ascii.csv"):
        stored = read_table(path)
        if len(stored.colnames) < 2:
            raise ValueError(f"{path} needs two columns. Give one that has them.")
        first, second = list(stored.itercols())[:2]
        return np.asarray(first, float), first.unit, np.asarray(second, float)
    table = read_text(path)
    headings = table.headings or [""] * len(table.rows[0])
    units = [unit_word(heading, words) for heading in headings]
    axis = next((index for index, unit in enumerate(units) if unit is not None), 0)
    others = [index for index in range(len(headings)) if index != axis]
    named = [
        index for index in others if re.search(values, headings[index], re.I) and "err" not in headings[index].lower()
    ]
    if len(others) > 1 and len(named) != 1 and table.headings:
        raise ValueError(f"{path} has the columns {headings}, and it is unclear which holds the values. Keep two.")
    if len(others) > 1 and not table.headings:
        raise ValueError(f"{path} has {len(headings)} columns and no headings. Keep two, with a decimal point.")
    return table.numbers(axis), units[axis], table.numbers((named or others)[0])


def read_spectrum(path: PathLike) -> Tabulated:
    """Read a spectrum from a table of frequency, or wavelength, and flux density.

    Parameters
    ----------
    path : str or os.PathLike
        A text, ECSV, FITS or VOTable file. A text heading must name the unit, as in ``freq_GHz`` or
        ``wavelength (um)``.

    Returns
    -------
    astro_ilcdetect.spectra.Tabulated
    """
    axis, unit, fluxes = _two_columns(Path(path), SPECTRAL_WORDS, "flux|jy")
    if unit is None:
        raise ValueError(f"{path} does not give the unit of its frequencies. Head the column, say, 'frequency_GHz'.")
    try:
        return Tabulated(axis * unit, fluxes)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def read_profile(path: Path, radius_unit: Any) -> ImageBeam:
    """Read a beam's response against radius."""
    radius, unit, response = _two_columns(path, _RADIUS_WORDS, "resp|beam|psf|profile")
    unit = unit if radius_unit is None else unit_word(str(radius_unit), _RADIUS_WORDS)
    if unit is None:
        raise about(
            ValueError(f"{path} does not give the unit of its radii. Give psf_unit: deg, arcmin, arcsec or pix."),
            "psf_unit",
        )
    order = np.argsort(radius)
    try:
        return ImageBeam.from_profile(
            radius[order] * (1 if unit == u.pix else unit.to(u.deg)), response[order], on_sky=unit != u.pix
        )
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def read_positions(path: PathLike) -> QTable:
    """Read a list of positions for `Finder.measure`.

    Parameters
    ----------
    path : str or os.PathLike
        A text, ECSV, FITS or VOTable file with the columns ``ra`` and ``dec`` (ICRS; degrees, or hours and degrees
        in sexagesimal), ``glon`` and ``glat``, or ``x`` and ``y`` (pixels from 0), and perhaps ``name``.

    Returns
    -------
    astropy.table.QTable
    """
    path = Path(path)
    if table_format(path) not in (None, "ascii.csv"):
        return read_table(path)
    table = read_text(path)
    found: dict[str, int] = {}
    bare = [
        re.sub(r"[\[(].*|[_ ](deg(rees)?|pix(els)?|px|rad|h(ours)?)$", "", h.lower().strip())
        for h in table.headings or ()
    ]
    for name, pattern in _COLUMNS.items():
        matches = [
            i
            for option in pattern.split("|")
            for i, h in enumerate(bare)
            if re.fullmatch(option, re.sub(r"[\W_]", "", h))
        ]
        if len(matches) > 1 and name != "name":
            raise ValueError(f"{path} has more than one column for {name}. Keep one.")
        found |= {name: matches[0]} if matches else {}
    out = QTable({"name": table.text(found["name"])} if "name" in found else None)
    for (lon, lat), frame in ((("ra", "dec"), "icrs"), (("glon", "glat"), "galactic")):
        if lon in found and lat in found:
            if re.search("1950|fk4", "".join(table.headings or ()), re.I):
                raise ValueError(f"{path} holds B1950 positions. Convert them to ICRS, or store a SkyCoord in ECSV.")
            latitudes = _degrees(table, found[lat], hours=False)
            if np.abs(latitudes).max() > 90:
                raise table.fail(int(np.abs(latitudes).argmax()), f"{lat} is beyond 90 degrees. Check the headings.")
            out["sky_centroid"] = SkyCoord(_degrees(table, found[lon], lon == "ra"), latitudes, unit="deg", frame=frame)
            return out
    if "x" in found and "y" in found:
        out["x"], out["y"] = table.numbers(found["x"]), table.numbers(found["y"])
        return out
    raise ValueError(f"{path} has no heading that names its positions. Use ra and dec, glon and glat, or x and y.")


def _degrees(table: TextTable, column: int, hours: bool) -> np.ndarray:
    cells = [plain(row[column]) for row in table.rows]
    if not any(map(SEXAGESIMAL.fullmatch, cells)):
        words = ANGLE_WORDS | dict.fromkeys(("h", "hours"), u.hourangle)
        return table.numbers(column) * (unit_word((table.headings or [])[column], words) or u.deg).to(u.deg)
    values = []
    for index, cell in enumerate(cells):
        match = SEXAGESIMAL.fullmatch(cell)
        if match is None or int(match[3]) >= 60 or float(match[4].replace(",", ".")) > 60:
            raise table.fail(index, f"{cell!r} is not a sexagesimal angle like the others in its column. Correct it.")
        value = int(match[2]) + int(match[3]) / 60 + float(match[4].replace(",", ".")) / 3600
        in_hours = hours and not re.search("[d°]", cell)
        if in_hours and value > 24:
            raise table.fail(index, f"{cell!r} is more than 24 hours. Write degrees as a decimal number.")
        values.append(value * (15 if in_hours else 1) * (-1 if match[1] == "-" else 1))
    return np.array(values)
