"""Reading small text tables as people and spreadsheets write them.

astropy.io.ascii is not enough. Of 31 ways of saving one table that are read here, such as with
other encodings, decimal commas or title lines, its guessing read 21.
"""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..exceptions import warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = "\t", ";", "|", ",", " "
_NUMERIC = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eEdD][-+]?\d+)?")
SEXAGESIMAL = re.compile(
    r"([-+]?)(\d+)\s*[:hd° ]\s*(\d+)\s*[:m'′ ]\s*(\d+(?:[.,]\d*)?)\s*(?:s|\"|″|′′|'')?"
)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV\b|[A-Z/0]+[!?])")
_SAMPLE = 500  # lines from which the separator is chosen; a B_ell has tens of thousands
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def plain(cell: str) -> str:
    """Undo typography that does not change a number."""
    if cell.isascii():
        return cell.strip().lstrip("'")
    cell = unicodedata.normalize("NFKC", cell).strip().lstrip("'")
    return re.sub("[\u200b\ufeff]", "", re.sub("[\u2212\u2013]", "-", cell))


def _is_value(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(plain(cell)) or SEXAGESIMAL.fullmatch(plain(cell)))


@dataclass
class TextTable:
    """The cells of a text file, under their headings if it has any."""

    path: Path
    headings: list[str] | None
    rows: list[list[str]]
    lines: list[int]
    utf8: bool

    def fail(self, row: int, reason: str) -> ValueError:
        """Return an error that names a row's line."""
        return ValueError(f"{self.path}, line {self.lines[row]}: {reason}")

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.rows[0])

    def heading(self, column: int) -> str:
        """Return a column's heading, with any unit; empty if it has none."""
        return (self.headings or [])[column] if column < len(self.headings or ()) else ""

    def cells(self, column: int) -> list[str] | None:
        """Return a column as it was typed."""
        return [plain(row[column]) for row in self.rows]

    def text(self, column: int) -> list[str]:
        """Return a column as text."""
        for index, row in enumerate(self.rows):
            if not (self.utf8 or row[column].isascii()):
                raise self.fail(
                    index, f"{row[column]!r} is in an unknown code page. Save the file as UTF-8."
                )
        return [unicodedata.normalize("NFC", row[column]) for row in self.rows]

    def numbers(self, column: int) -> np.ndarray:
        """Return a column as numbers, with a decimal point or comma."""
        cells = [plain(row[column]) for row in self.rows]
        has_commas = any("," in cell for row in self.rows for cell in row)
        every_cell = (plain(cell) for row in self.rows for cell in row) if has_commas else ()
        everywhere = [cell for cell in every_cell if _NUMERIC.fullmatch(cell)]
        commas = [cell for cell in everywhere if "," in cell]
        # A comma may separate thousands if it always could, or if other numbers have a point.
        is_ambiguous = bool(commas) and (
            all(map(_THOUSANDS.fullmatch, commas)) or any("." in cell for cell in everywhere)
        )
        values = []
        for index, cell in enumerate(cells):
            if is_ambiguous and ("," in cell or _THOUSANDS.fullmatch(cell.replace(".", ","))):
                raise self.fail(
                    index, f"in {cell!r} it is unclear which mark is the decimal one. Write 1234.5."
                )
            try:
                if not _NUMERIC.fullmatch(cell):
                    raise ValueError
                values.append(float(re.sub("[dD]", "e", cell.replace(",", "."))))
            except ValueError:
                raise self.fail(
                    index, f"{cell!r} is not a number. Correct or remove that row."
                ) from None
        return np.array(values)


def _decode(data: bytes) -> tuple[str, bool]:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:200].rstrip(b"\0"):
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding), True
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace"), False


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = re.sub(r"\s", " ", line).strip()
        line = re.sub(r"\s+(?=[\[(])", "", line)  # a unit stays with its heading
    return [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    ]


def _lines(text: str) -> dict[int, str]:
    """Return the lines that hold anything, by number. A quoted cell may span several."""
    lines = {}
    number = 1
    text = re.sub(
        r"\r*\n|\r", "\n", text.replace("\ufeff", "").replace("\xa0", " ").rstrip("\x1a\0")
    )
    for line in re.findall(
        r'(?:(?<![^\n,;\t|])"(?:[^"]|"")*"(?![^\n,;\t|])|[^\n])*\n', text + "\n"
    ):
        if re.search(r'[^\s,;|"=+#-]', line) and not line.startswith("```"):
            lines[number] = line[:-1]
        number += line.count("\n")
    return lines


def _records(body: dict[int, str], separator: str) -> dict[int, list[str]]:
    """Return the lines that hold two or more values, if split at a separator."""
    try:
        split = {number: _trimmed(_split(line, separator)) for number, line in body.items()}
    except csv.Error:
        return {}
    return {number: cells for number, cells in split.items() if sum(map(_is_value, cells)) >= 2}


def _merit(records: dict[int, list[str]]) -> tuple[int, int]:
    return len(records), -sum(
        bool(cell) and not _is_value(cell) for cells in records.values() for cell in cells
    )


def _headings(above: list[list[str]], width: int) -> list[str] | None:
    """Find the headings in the lines above the data, nearest first. Units may have a line too."""
    if (
        not above
        or len(above[0]) < width
        or sum(map(bool, above[0])) < 2
        or any(map(_is_value, above[0]))
    ):
        return None
    units = all(re.fullmatch(r"[\[(].*[\])]|", cell) for cell in above[0])
    if units and len(above) > 1 and len(above[1]) == len(above[0]):
        return [f"{name} {unit}" for name, unit in zip(above[1], above[0], strict=True)]
    return above[0]


def _is_comment(line: str) -> bool:
    line = line.lstrip(' "')
    return line.startswith("#") and not _SPREADSHEET_ERROR.match(line)


def read_text(path: Path) -> TextTable:
    """Read a table with two or more numeric columns, after any title lines."""
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file. Check the name.")
    text, utf8 = _decode(path.read_bytes())
    lines = _lines(text)
    body = {number: line for number, line in lines.items() if not _is_comment(line)}
    sample = dict(list(body.items())[:_SAMPLE])
    separator = max(_SEPARATORS, key=lambda one: _merit(_records(sample, one)))
    if not (found := _records(body, separator)):
        raise ValueError(
            f"{path} has no rows with two numbers. Separate the columns with commas, tabs or "
            "spaces."
        )
    width = Counter(map(len, found.values())).most_common(1)[0][0]
    start = min(
        number
        for number, cells in found.items()
        if len(cells) == width or all(map(_is_value, cells))
    )
    # A broken row just above the others must not pass for a title.
    for number in sorted((number for number in body if number < start), reverse=True):
        cells = _split(body[number], separator)
        if not any(map(_is_value, cells)) or (
            len(cells) != width and not all(map(_is_value, _trimmed(cells)))
        ):
            break
        start = number
    above = [
        _trimmed(_split(line.lstrip("# "), separator))
        for number, line in lines.items()
        if number < start
    ]
    table = TextTable(path, _headings(above[::-1], width), [], [], utf8)
    if separator == " " and len(table.headings or ()) > width:
        raise ValueError(
            f"{path} has {len(table.headings or ())} headings, {table.headings}, over rows of "
            f"{width} values. Give the line above the rows one word for each column, with any "
            "unit in brackets."
        )
    width = max(width, len(table.headings or ()))
    # A comment that has a row's columns, and no space after its #, may be a source named "#3".
    marked = {
        number: line
        for number, line in lines.items()
        if number not in body and re.match(r'[ "]*#[^\s#]', line)
    }
    for number, cells in _records(marked, separator).items():
        if len(cells) == width:
            warn(
                f"{path}, line {number}, begins with # and is skipped as a comment. If it is a "
                "row, remove the #."
            )
    for number, line in body.items():
        cells = _trimmed(_split(line, separator))
        if number >= start and cells != table.headings:
            table.lines.append(number)
            table.rows.append(cells + [""] * (width - len(cells)))
            if len(cells) > width or (separator == " " and len(cells) < width):
                raise table.fail(
                    -1,
                    f"{len(cells)} values for {width} columns. Quote any that hold {separator!r}.",
                )
            if cells and cells[0].lower() in ("total", "sum"):
                raise table.fail(-1, "this looks like a spreadsheet's total. Remove it.")
    return table


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((index + 1 for index, cell in enumerate(cells) if cell), default=0)]
