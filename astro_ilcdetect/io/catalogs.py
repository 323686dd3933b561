"""Catalogue files."""

import io
import re
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Column, QTable, Table

from ..catalog.columns import meaning_of
from ..catalog.table import FORMAT_VERSION, empty_table
from ..exceptions import quietly
from .atomic import PathLike
from .flat_tables import coordinate_names, read_votable, write_csv, write_votable
from .output import writing

#: Astropy's name for each format, and the endings of its files.
_ENDINGS = {
    "ascii.ecsv": (".ecsv",),
    "ascii.csv": (".csv",),
    "fits": (".fits", ".fit", ".fits.gz"),
    "votable": (".vot", ".votable", ".xml"),
}
_PER_BAND_META = "frequencies_ghz", "fwhm_pixels", "fwhm_arcsec"
_COLUMN_NOTES = r"(TUCD|TCOMM)\d+|LONGSTRN"  # FITS keywords that are not part of meta


def table_format(path: PathLike) -> str | None:
    """Return astropy's name for the format that a file's ending stands for."""
    for name, endings in _ENDINGS.items():
        if str(path).lower().endswith(endings):
            return name
    return None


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
        Its ending sets the format. ``.ecsv`` and ``.fits`` keep the table whole. ``.vot`` and
        ``.csv`` have plain sky coordinates and a column for each band (``band_flux_1``...);
        ``.csv`` has its units and frequencies in columns. For TOPCAT, choose ``.fits`` or ``.vot``.
    overwrite : bool, optional
        Whether to replace an existing file.

    Examples
    --------
    >>> import astro_ilcdetect as ilc
    >>> _, truth = ilc.simulate.sky(seed=1)
    >>> ilc.write_catalog(truth, "truth.vot")
    """
    writers = {
        "ascii.ecsv": _write_ecsv,
        "fits": _write_fits,
        "votable": write_votable,
        "ascii.csv": write_csv,
    }
    write = writers[check_catalog_name(path)]
    table = empty_table() if sources is None else QTable(sources, copy=False)
    with writing(path, overwrite) as temporary:
        write(table, temporary)


def _text_columns(table: Table) -> list[str]:
    columns = table.columns.items()
    return [name for name, one in columns if isinstance(one, Column) and one.dtype.kind == "U"]


def _replace_text(table: Table, name: str, texts: list[str]) -> None:
    table[name] = Column(np.array(texts, str), description=table[name].info.description)


def _write_ecsv(table: QTable, path: Path) -> None:
    for name in table.colnames:
        if not len(table) and table[name].ndim > 1:  # astropy could not read it back
            table[name] = table[name].ravel()
    with path.open("w", encoding="utf-8", newline="") as stream:
        table.write(stream, format="ascii.ecsv")


def _write_fits(table: QTable, path: Path) -> None:
    for name in _text_columns(table):  # FITS holds only printable ASCII
        texts = np.ma.filled(table[name], "")
        _replace_text(table, name, [text.encode("unicode_escape").decode() for text in texts])
    table.meta = {key: value for key, value in table.meta.items() if not _is_column_note(key)}
    stored = io.BytesIO()
    with quietly(fits.verify.VerifyWarning):  # of long keywords
        table.write(stored, format="fits")
        stored.seek(0)
        with fits.open(stored) as hdus:
            _describe_columns(hdus[1].header, table)
            hdus.writeto(path)


def _describe_columns(header: fits.Header, table: QTable) -> None:
    """Add the descriptions and UCDs by which TOPCAT knows a column, and finds the position."""
    plain_names = {}
    if isinstance(sky := table.columns.get("sky_centroid"), SkyCoord):
        # Astropy stores a position under names such as sky_centroid.ra.
        stored = [f"sky_centroid.{axis}" for axis in sky.frame.representation_component_names]
        plain_names = dict(zip(stored, coordinate_names(sky.frame), strict=False))
    for number in range(1, header["TFIELDS"] + 1):
        name = header[f"TTYPE{number}"]
        if (meaning := meaning_of(plain_names.get(name, name))) is not None:
            header[f"TCOMM{number}"] = meaning.description
            header[f"TUCD{number}"] = meaning.ucd
    header["LONGSTRN"] = "OGIP 1.0", "long text goes on in CONTINUE cards"


def _is_column_note(key: str) -> bool:
    return re.fullmatch(_COLUMN_NOTES, str(key)) is not None


def read_table(path: Path) -> QTable:
    """Read any ECSV, FITS or VOTable file."""
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file. Check the name.")
    name = table_format(path)
    try:
        with quietly():  # of units that the format does not list
            if name == "votable":
                return read_votable(path)
            if name == "fits":
                return QTable.read(path, format=name, character_as_bytes=False, mask_invalid=False)
            return QTable.read(path, format=name, encoding="utf-8-sig")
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
        The table as it was written, with its units, ``sky_centroid`` and ``meta``.

    Examples
    --------
    >>> import astro_ilcdetect as ilc
    >>> _, truth = ilc.simulate.sky(seed=1)
    >>> ilc.write_catalog(truth, "truth.ecsv")
    >>> len(ilc.read_catalog("truth.ecsv"))
    20
    """
    if table_format(path) not in ("ascii.ecsv", "fits"):
        raise ValueError(
            f"{path} is not .ecsv or .fits, which keep a catalogue whole. "
            "Read it with astropy's Table.read."
        )
    table = read_table(Path(path))
    if (version := table.meta.get("format_version", 0)) > FORMAT_VERSION:
        raise ValueError(f"{path} is in catalogue format {version}. Upgrade astro-ilcdetect.")
    if table_format(path) == "fits" and "format_version" in table.meta:
        for name in _text_columns(table):
            texts = [text.encode().decode("unicode_escape") for text in table[name]]
            _replace_text(table, name, texts)
    table.meta = {key: value for key, value in table.meta.items() if not _is_column_note(key)}
    for key in _PER_BAND_META:  # FITS cannot tell a list of one from its item
        if key in table.meta:
            table.meta[key] = np.atleast_1d(table.meta[key]).tolist()
    return table
