"""Catalogue files."""

import csv
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Column, QTable, Table

from ..catalog.columns import meaning_of
from ..catalog.table import FORMAT_VERSION, empty_table
from ..exceptions import quietly
from .atomic import PathLike, replacing

_FORMATS = {".ecsv": "ascii.ecsv", ".csv": "ascii.csv"} | dict.fromkeys(
    (".fits", ".fit", ".fits.gz"), "fits"
)
_FORMATS |= dict.fromkeys((".vot", ".votable", ".xml"), "votable")


#: VOTable's name for each of astropy's frames.
_SYSTEMS = {
    "icrs": "ICRS",
    "fk5": "eq_FK5",
    "fk4": "eq_FK4",
    "galactic": "galactic",
    "barycentricmeanecliptic": "ecl_FK5",
}


def table_format(path: PathLike) -> str | None:
    """Return astropy's name for the format that a file's ending stands for."""
    return next(
        (name for ending, name in _FORMATS.items() if str(path).lower().endswith(ending)), None
    )


def check_catalog_name(path: PathLike) -> str:
    """Return the format of a catalogue file, or refuse its name."""
    if (name := table_format(path)) is None:
        raise ValueError(
            f"{path} does not end in a catalogue format. Use .ecsv, .fits, .vot or .csv."
        )
    return name


def write_catalog(sources: Table | None, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a table of sources.

    Parameters
    ----------
    sources : astropy.table.QTable or None
        None, as a finder returns when it finds nothing, gives a file with no rows.
    path : str or os.PathLike
        Its ending sets the format. ``.ecsv`` and ``.fits`` keep the table whole. ``.vot`` and ``.csv`` have plain
        sky coordinates and a column for each band (``band_flux_1``...); ``.csv`` has its units and
        frequencies in columns.
    overwrite : bool, optional
        Whether to replace an existing file.
    """
    name, table = (
        check_catalog_name(path),
        empty_table() if sources is None else QTable(sources, copy=False),
    )
    writers = {
        "ascii.ecsv": _write_ecsv,
        "fits": _write_fits,
        "votable": _write_votable,
        "ascii.csv": _write_csv,
    }
    with replacing(path, overwrite) as temporary:
        writers[name](table, temporary)


def _text_columns(table: Table) -> list[str]:
    return [
        name
        for name in table.colnames
        if getattr(table[name], "dtype", np.dtype(float)).kind == "U"
    ]


def _replace_text(table: Table, name: str, texts: list[str]) -> None:
    table[name] = Column(np.array(texts, str), description=table[name].info.description)


def _write_ecsv(table: QTable, path: Path) -> None:
    for name in () if len(table) else table.colnames:
        if table[name].ndim > 1:  # astropy could not read it back
            table[name] = table[name].ravel()
    with path.open("w", encoding="utf-8", newline="") as stream:
        table.write(stream, format="ascii.ecsv")


def _write_fits(table: QTable, path: Path) -> None:
    for name in _text_columns(table):  # FITS holds only printable ASCII
        _replace_text(
            table,
            name,
            [text.encode("unicode_escape").decode() for text in np.ma.filled(table[name], "")],
        )
    with quietly(fits.verify.VerifyWarning):  # of long keywords
        table.write(path, format="fits")


def _flattened(table: QTable) -> Table:
    """Return plain coordinates and a column for each band, each with its description and ``meta["ucd"]``."""
    flat, ghz = Table(meta=dict(table.meta)), np.atleast_1d(table.meta.get("frequencies_ghz", []))

    def add(heading: str, name: str, values: Any, band: str = "") -> None:
        flat[heading] = values
        if (meaning := meaning_of(name)) is not None:
            flat[heading].description, flat[heading].meta["ucd"] = (
                meaning.description + band,
                meaning.ucd,
            )

    for name, column in table.columns.items():
        if isinstance(column, SkyCoord):
            sky = column if column.frame.name in _SYSTEMS else column.icrs
            frame, sphere = sky.frame, sky.represent_as("unitspherical")
            names = (
                ("glon", "glat")
                if frame.name == "galactic"
                else list(frame.representation_component_names)[:2]
            )
            for axis, angle in zip(names, (sphere.lon, sphere.lat), strict=True):
                add(axis, axis, angle.to_value(u.deg) * u.deg)
            flat.meta["sky_frame"] = f"{frame.name} {getattr(frame, 'equinox', '')}".strip()
        elif column.ndim == 2:
            for band in range(column.shape[1]):
                which = (
                    f"{ghz[band]:.6g} GHz" if len(ghz) == column.shape[1] else f"band {band + 1}"
                )
                add(f"{name}_{band + 1}", name, column[:, band], f" ({which})")
        else:
            add(name, name, column)
    return flat


def _write_votable(table: QTable, path: Path) -> None:
    from astropy.io.votable import from_table, tree

    flat = _flattened(table)
    with quietly():  # of units, such as the beam, that VOTable does not list
        votable = from_table(flat)
        if "sky_frame" in flat.meta:
            name, *equinox = flat.meta["sky_frame"].split()
            system = tree.CooSys(ID="sky", system=_SYSTEMS[name], equinox=next(iter(equinox), None))
            votable.resources[0].coordinate_systems.append(system)
            for field in votable.get_first_table().fields:
                if field.name in ("ra", "dec", "glon", "glat", "lon", "lat"):
                    field.ref = "sky"
        votable.resources[0].infos.extend(
            tree.Info(name=key, value=str(value)) for key, value in flat.meta.items()
        )
        votable.to_xml(str(path))


def _write_csv(table: QTable, path: Path) -> None:
    flat = _flattened(table)
    # The columns of format 1 keep their places, and these were its last.
    place = next(
        (index for index, name in enumerate(flat.colnames) if name.startswith("band_total")), None
    )
    first_units = _units(table, "sky_err", "a", "band_amplitude", "band_flux")
    for heading, text in (
        reversed(first_units.items()) if place is not None else first_units.items()
    ):
        flat.add_column(np.full(len(flat), text), place, heading)

    constants: dict[str, object] = {
        **_units(table, "band_total_amplitude", "band_total_flux", "size_major")
    }
    if "sky_frame" in flat.meta:
        constants["sky_frame"] = flat.meta["sky_frame"]
    for band, ghz in enumerate(np.atleast_1d(table.meta.get("frequencies_ghz", [])), 1):
        constants[f"frequency_ghz_{band}"] = ghz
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
            as_the_maps = name == "a" or name.endswith("amplitude")
            units[f"{name}_unit"] = (
                table.meta.get("data_unit", str(unit)) if as_the_maps else str(unit)
            )
    return units


def _as_cell(value: object) -> object:
    """Guard text that a spreadsheet would run as a formula."""
    if isinstance(value, str) and (
        value.lstrip().startswith(tuple("=+-@")) or value.startswith(("\t", "\r"))
    ):
        return f"'{value}"
    return value


def _read_votable(path: Path) -> QTable:
    """Read a VOTable's first table, with the frame that its positions refer to as ``meta["sky_frame"]``."""
    from astropy.io.votable import parse

    votable = parse(str(path))
    try:
        stored = votable.get_first_table()
    except IndexError:
        raise ValueError("it holds no table") from None
    table = QTable(stored.to_table(use_names_over_ids=True))
    table.meta |= {
        info.name: info.value for info in votable.iter_info() if info.name == "sky_frame"
    }
    systems = list(votable.iter_coosys())
    referred = [one for field in stored.fields for one in systems if field.ref == one.ID]
    for system in (referred or systems)[:1]:
        names = {value: key for key, value in _SYSTEMS.items()}
        table.meta["sky_frame"] = (
            f"{names.get(system.system, system.system or 'icrs')} {system.equinox or ''}".strip()
        )
    return table


def read_table(path: Path) -> QTable:
    """Read any ECSV, FITS or VOTable file."""
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file. Check the name.")
    name = table_format(path)
    options: dict[str, dict[str, Any]] = {
        "fits": {"character_as_bytes": False, "mask_invalid": False},
        "ascii.ecsv": {"encoding": "utf-8-sig"},
    }
    try:
        with quietly():  # of units that the format does not list
            return (
                _read_votable(path)
                if name == "votable"
                else QTable.read(path, format=name, **options.get(str(name), {}))
            )
    except (OSError, ValueError) as error:
        raise ValueError(f"{path} cannot be read as {name}: {str(error).splitlines()[0]}") from None


def read_catalog(path: PathLike) -> QTable:
    """Read a catalogue that `write_catalog` stored as ECSV or FITS.

    Parameters
    ----------
    path : str or os.PathLike
        The file.

    Returns
    -------
    astropy.table.QTable
    """
    if table_format(path) not in ("ascii.ecsv", "fits"):
        raise ValueError(
            f"{path} is not .ecsv or .fits, which keep a catalogue whole. Read it with astropy's Table.read."
        )
    table = read_table(Path(path))
    if table.meta.get("format_version", 0) > FORMAT_VERSION:
        raise ValueError(
            f"{path} is in catalogue format {table.meta['format_version']}. Upgrade astro-ilcdetect."
        )
    if table_format(path) == "fits" and "format_version" in table.meta:
        for name in _text_columns(table):
            _replace_text(
                table, name, [text.encode().decode("unicode_escape") for text in table[name]]
            )
    # FITS cannot tell a list of one from its item.
    for key in set(table.meta) & {"frequencies_ghz", "fwhm_pixels", "fwhm_arcsec"}:
        table.meta[key] = np.atleast_1d(table.meta[key]).tolist()
    return table
