"""Columns under headings, whether they come from text or from a table."""

import re
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

from ..data.text import TextTable, plain, read_text
from .catalogs import read_table, table_format
from .headers import unit_word

_UNIT_SUFFIX = r"[_ ](deg(rees)?|pix(els)?|px|rad|h(ours)?|hms|dms)$"
_ERROR_NAME = r"err|unc|sig|^e_"


class StoredTable:
    """An astropy table, seen as a `TextTable` is: each heading ends with its column's unit."""

    def __init__(self, table: Table, path: Path | str) -> None:
        self.path = path
        self._columns = [column for column in table.itercols() if not isinstance(column, SkyCoord)]
        units = [getattr(column, "unit", None) for column in self._columns]
        names = [column.info.name for column in self._columns]
        self.headings = [
            name if unit is None else f"{name} ({unit})"
            for name, unit in zip(names, units, strict=True)
        ]
        self.width = len(self.headings)

    def fail(self, row: int, reason: str) -> ValueError:
        """Return an error that names a row."""
        return ValueError(f"{self.path}, row {row + 1}: {reason}")

    def heading(self, column: int) -> str:
        """Return a column's name and unit."""
        return self.headings[column]

    def cells(self, column: int) -> list[str] | None:
        """Return a column's text, or None if it holds numbers."""
        holds_text = self._columns[column].dtype.kind in "USO"
        return [plain(cell) for cell in self.text(column)] if holds_text else None

    def text(self, column: int) -> list[str]:
        """Return a column as text."""
        return np.ma.filled(np.ma.asarray(self._columns[column].value).astype(str), "").tolist()

    def numbers(self, column: int) -> np.ndarray:
        """Return a column as numbers, with NaN where it is masked."""
        try:
            return np.ma.filled(np.ma.asarray(self._columns[column].value).astype(float), np.nan)
        except (TypeError, ValueError):
            raise ValueError(
                f"{self.path}: the column {self.heading(column)} is not numbers. Correct it."
            ) from None


Sheet = TextTable | StoredTable


def is_text(path: Path) -> bool:
    """Say whether a file is named as plain text, not as a format that keeps its columns' types."""
    return table_format(path) in (None, "ascii.csv")


def read_sheet(path: Path) -> Sheet:
    """Read a text, ECSV, FITS or VOTable file."""
    return read_text(path) if is_text(path) else StoredTable(read_table(path), path)


def bare_name(heading: str) -> str:
    """Return a heading in lower case, without its unit or punctuation.

    A leading underscore is kept: VizieR marks with it the positions that it has computed.
    """
    name = re.sub(_UNIT_SUFFIX, "", re.sub(r"[\[(].*", "", heading).lower().strip())
    return "_" * name.startswith("_") + re.sub(r"[\W_]", "", name)


def two_columns(
    sheet: Sheet, units: dict[str, u.UnitBase], axis_name: str, value_name: str
) -> tuple[int, int]:
    """Find the two columns of a curve, such as a spectrum or a beam's profile.

    Parameters
    ----------
    sheet : Sheet
        The file's columns.
    units : dict
        The units that the curve's axis may have, by their spellings.
    axis_name, value_name : str
        Regular expressions for the headings of the axis and of the values.

    Returns
    -------
    axis, values : int
        The columns' indices.
    """
    if sheet.width < 2:
        raise ValueError(f"{sheet.path} needs two columns. Give one that has them.")
    if sheet.width > 2 and not sheet.headings:
        raise ValueError(
            f"{sheet.path} has {sheet.width} columns and no headings. "
            "Keep two, with a decimal point."
        )
    headings = [sheet.heading(column) for column in range(sheet.width)]

    def named(pattern: str) -> list[int]:
        return [
            i
            for i, heading in enumerate(headings)
            if re.search(pattern, heading, re.I) and not re.search(_ERROR_NAME, heading, re.I)
        ]

    values = named(value_name)
    with_unit = [
        i for i, heading in enumerate(headings) if unit_word(heading, units) and i not in values
    ]
    candidates = [i for i in named(axis_name) if i in with_unit] or with_unit
    # With no unit to go by, the axis is the first column that is not named as the values.
    axis = candidates[0] if candidates else int(values == [0])
    others = [i for i in values if i != axis] or [i for i in range(sheet.width) if i != axis]
    if len(others) > 1:
        raise ValueError(
            f"{sheet.path} has the columns {headings}, and it is unclear which holds the values. "
            "Keep two."
        )
    return axis, others[0]
