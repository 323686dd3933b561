"""Catalogues as VOTable and CSV, which have plain coordinates and a column for each band."""

import csv
import io
import re
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import BaseCoordinateFrame, SkyCoord
from astropy.table import QTable, Table

from ..catalog.columns import meaning_of
from ..exceptions import quietly

#: VOTable's name for each of astropy's frames.
_SYSTEMS = {
    "icrs": "ICRS",
    "fk5": "eq_FK5",
    "fk4": "eq_FK4",
    "galactic": "galactic",
    "barycentricmeanecliptic": "ecl_FK5",
}
_COORDINATES = "ra", "dec", "glon", "glat", "lon", "lat"


def coordinate_names(frame: BaseCoordinateFrame) -> list[str]:
    """Return the headings of a frame's longitude and latitude."""
    if frame.name == "galactic":
        return ["glon", "glat"]
    return list(frame.representation_component_names)[:2]


def _flattened(table: QTable) -> Table:
    """Return plain coordinates and a column for each band, with descriptions and UCDs."""
    flat = Table(meta=dict(table.meta))
    ghz = np.atleast_1d(table.meta.get("frequencies_ghz", []))

    def add(heading: str, name: str, values: Any, band: str = "") -> None:
        flat[heading] = values
        if (meaning := meaning_of(name)) is not None:
            flat[heading].description = meaning.description + band
            flat[heading].meta["ucd"] = meaning.ucd

    for name, column in table.columns.items():
        if isinstance(column, SkyCoord):
            sky = column if column.frame.name in _SYSTEMS else column.icrs
            sphere = sky.represent_as("unitspherical")
            angles = sphere.lon, sphere.lat
            for axis, angle in zip(coordinate_names(sky.frame), angles, strict=True):
                add(axis, axis, angle.to_value(u.deg) * u.deg)
            flat.meta["sky_frame"] = f"{sky.frame.name} {getattr(sky.frame, 'equinox', '')}".strip()
        elif column.ndim == 2:
            n_bands = column.shape[1]
            for band in range(n_bands):
                which = f"{ghz[band]:.6g} GHz" if len(ghz) == n_bands else f"band {band + 1}"
                add(f"{name}_{band + 1}", name, column[:, band], f" ({which})")
        else:
            add(name, name, column)
    return flat


def write_votable(table: QTable, path: Path) -> None:
    """Write a VOTable, with ``meta`` as INFO elements."""
    from astropy.io.votable import from_table, tree

    flat = _flattened(table)
    xml = io.BytesIO()
    with quietly():  # of units, such as the beam, that VOTable does not list
        votable = from_table(flat)
        (resource,) = votable.resources
        if "sky_frame" in flat.meta:
            frame, _, equinox = flat.meta["sky_frame"].partition(" ")
            system = tree.CooSys(ID="sky", system=_SYSTEMS[frame], equinox=equinox or None)
            resource.coordinate_systems.append(system)
            for field in votable.get_first_table().fields:
                if field.name in _COORDINATES:
                    field.ref = "sky"
        resource.infos.extend(
            tree.Info(name=key, value=str(value)) for key, value in flat.meta.items()
        )
        votable.to_xml(xml)
    text = xml.getvalue()
    if not len(flat):  # astropy leaves DATA out, and TOPCAT then finds no table
        text = re.sub(rb"</TABLE>", b"<DATA><TABLEDATA/></DATA></TABLE>", text, count=1)
    path.write_bytes(text)


def read_votable(path: Path) -> QTable:
    """Read a VOTable's first table, with the frame of its positions as ``meta["sky_frame"]``."""
    from astropy.io.votable import parse

    votable = parse(str(path))
    try:
        stored = votable.get_first_table()
    except IndexError:
        raise ValueError("it holds no table") from None
    table = QTable(stored.to_table(use_names_over_ids=True))
    for info in votable.iter_info():
        if info.name == "sky_frame":
            table.meta["sky_frame"] = info.value
    systems = list(votable.iter_coosys())
    referred_to = [
        system for field in stored.fields for system in systems if field.ref == system.ID
    ]
    if systems:
        system = (referred_to or systems)[0]
        frames = {name: frame for frame, name in _SYSTEMS.items()}
        frame = frames.get(system.system, system.system or "icrs")
        table.meta["sky_frame"] = f"{frame} {system.equinox or ''}".strip()
    return table


def write_csv(table: QTable, path: Path) -> None:
    """Write a CSV file. It has no header for units, frame and frequencies, so they are columns."""
    flat = _flattened(table)
    # The first release's columns ended with these units, and they keep their places.
    totals = [index for index, name in enumerate(flat.colnames) if name.startswith("band_total")]
    place = totals[0] if totals else len(flat.colnames)
    first_units = _units(table, "sky_err", "a", "band_amplitude", "band_flux")
    for index, (heading, text) in enumerate(first_units.items(), place):
        flat.add_column(np.full(len(flat), text), index, heading)

    constants: dict[str, object] = {}
    constants |= _units(table, "band_total_amplitude", "band_total_flux", "size_major")
    if "sky_frame" in flat.meta:
        constants["sky_frame"] = flat.meta["sky_frame"]
    for band, ghz in enumerate(np.atleast_1d(table.meta.get("frequencies_ghz", [])), 1):
        constants[f"frequency_ghz_{band}"] = ghz
    # An error has the unit of its value, and all of a source's sizes have one unit.
    others = [name for name in table.colnames if not name.endswith("_err") and "size_" not in name]
    constants |= {
        key: unit for key, unit in _units(table, *others).items() if key not in first_units
    }
    for heading, value in constants.items():
        flat[heading] = np.full(len(flat), value)

    with path.open("w", encoding="utf-8", newline="") as stream:
        rows = zip(*(column.tolist() for column in flat.itercols()), strict=True)
        csv.writer(stream).writerows(map(_as_cell, row) for row in (flat.colnames, *rows))


def _units(table: QTable, *names: str) -> dict[str, str]:
    """Return the units of some columns, under the headings that a CSV file gives them."""
    units = {}
    for name in names:
        if (unit := getattr(table.columns.get(name), "unit", None)) is not None:
            in_map_unit = name == "a" or name.endswith("amplitude")
            units[f"{name}_unit"] = str(table.meta.get("data_unit", unit) if in_map_unit else unit)
    return units


def _as_cell(value: object) -> object:
    """Guard text that a spreadsheet would run as a formula."""
    if not isinstance(value, str):
        return value
    is_formula = value.lstrip().startswith(tuple("=+-@")) or value.startswith(("\t", "\r"))
    return f"'{value}" if is_formula else value
