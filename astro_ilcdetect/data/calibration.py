"""The ``bandpass`` and ``calibration_error`` arguments, checked against the bands."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import Table

from ..exceptions import about, quietly
from ..physics.bandpass import Bandpass
from ..physics.unit_words import spectral_unit
from .hdus import is_path, opened
from .text import read_text

# Patterns for the headings of a bandpass's columns.
_RESPONSE = r"resp|trans|pass|rsrf|through|weight|gain|effic|signal"
_UNCERTAINTY = r"err|(?<!f)unc|sig(?!nal)|std|rms|flag|^e_"  # but not "function" or "signal"
_SPECTRAL_AXIS = r"freq|wave|lambda"
_LOGARITHM = r"(?<![a-z])(db[mi]?|decibels?|log)(?![a-z])"
_TABLE_FORMATS = {"fits": "fits", "fit": "fits", "ecsv": "ascii.ecsv"}
_TABLE_FORMATS |= dict.fromkeys(("vot", "votable", "xml"), "votable")


def parse_bandpasses(bandpass: Any, hertz: Sequence[float | None]) -> tuple[Bandpass | None, ...]:
    """Return each band's bandpass, given the bands' stated frequencies in Hz."""
    is_list = isinstance(bandpass, list | tuple) and not _is_pair(bandpass)
    bandpasses = tuple(_parse(one) for one in (bandpass if is_list else [bandpass]))
    if len(bandpasses) != len(hertz):
        message = (
            f"bandpass has {len(bandpasses)} entries for {len(hertz)} bands. Give one for each "
            "band, and None for a band that has none."
        )
        raise about(ValueError(message), "bandpass")
    for one, frequency in zip(bandpasses, hertz, strict=True):
        if one is None:
            continue
        if frequency is None:
            message = (
                f"The bandpass {one.name} needs the frequency at which its band's fluxes are "
                "quoted. Give frequencies."
            )
            raise about(ValueError(message), "frequencies")
        one.check_frequency(frequency)
    return bandpasses


def _is_pair(given: Any) -> bool:
    if not isinstance(given, list | tuple) or len(given) != 2:
        return False
    return isinstance(given[0], np.ndarray) and given[0].ndim == 1


def _parse(given: Any) -> Bandpass | None:
    if given is None or isinstance(given, Bandpass):
        return given
    if is_path(given):
        return _from_file(Path(given).expanduser())
    if isinstance(given, fits.BinTableHDU):
        with quietly():  # of units that the format does not list
            return _from_table(Table.read(given), given.name or "in memory")
    if isinstance(given, Table):
        return _from_table(given, "in memory")
    if _is_pair(given) and np.shape(given[0]) == np.shape(given[1]):
        return _from_table(Table(list(given), names=["frequency", "response"]), "in memory")
    message = (
        "Each bandpass must be a file, a table, or two arrays of one length, (frequencies, "
        f"response), not this {type(given).__name__}."
    )
    raise about(TypeError(message), "bandpass")


def _from_file(path: Path) -> Bandpass:
    table_format = _TABLE_FORMATS.get(path.name.lower().removesuffix(".gz").rpartition(".")[2])
    if table_format is None or not path.is_file():
        text = read_text(path)
        headings = [text.heading(column) for column in range(text.width)]
        axis, response = _choose_columns(headings, str(path))
        frequencies = text.numbers(axis) * spectral_unit(headings[axis])
        return _from_arrays(frequencies, text.numbers(response), str(path))
    if table_format == "fits":
        _check_one_table(path)
    options = {"encoding": "utf-8-sig"} if table_format == "ascii.ecsv" else {}
    try:
        with quietly():
            table = Table.read(path, format=table_format, **options)
    except (OSError, ValueError) as error:
        raise _error(path, f"cannot be read as a table ({error}). Give one that can") from None
    return _from_table(table, str(path))


def _check_one_table(path: Path) -> None:
    """Refuse a file of several bands' tables, of which astropy would read the first."""
    with opened(path) as (hdus, _, _):
        names = [hdu.name for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
    if len(names) > 1:
        raise _error(
            path,
            f"holds {len(names)} tables, beginning with {names[:2]}. Save this band's to a file of "
            "its own, or give its HDU",
        )


def _from_table(table: Table, name: str) -> Bandpass:
    headings = [f"{one.info.name} ({getattr(one, 'unit', None) or ''})" for one in table.itercols()]
    axis, response = _choose_columns(headings, name)
    unit = getattr(table.columns[axis], "unit", None)
    if unit is None or not unit.is_equivalent(u.Hz, u.spectral()):
        unit = spectral_unit(headings[axis])
    frequencies = _numbers(table.columns[axis], name) * unit
    return _from_arrays(frequencies, _numbers(table.columns[response], name), name)


def _numbers(column: Any, name: str) -> np.ndarray:
    if np.iscomplexobj(column):
        raise _error(name, f"has complex values in {column.info.name}. Give the response in power")
    try:
        return np.ma.filled(np.ma.asarray(column.value).astype(float), np.nan).ravel()
    except (TypeError, ValueError):
        raise _error(name, f"has a value in {column.info.name} that is not a number") from None


def _choose_columns(headings: list[str], name: str) -> tuple[int, int]:
    """Return which column holds the frequencies, and which the response."""
    columns = range(len(headings))
    named = [column for column in columns if re.search(_RESPONSE, headings[column], re.I)]
    with_unit = [column for column in columns if spectral_unit(headings[column])]
    if not with_unit:
        raise _error(
            name,
            "does not give the unit of its frequencies. Give the column a unit, or a heading such "
            "as 'frequency_GHz' or 'wavelength (um)'",
        )
    axis = next((column for column in with_unit if column not in named), with_unit[0])
    others = [column for column in columns if column != axis]
    others = [column for column in others if not re.search(_UNCERTAINTY, headings[column], re.I)]
    unnamed = [column for column in others if not re.search(_SPECTRAL_AXIS, headings[column], re.I)]
    responses = [column for column in others if column in named] or unnamed
    if len(responses) != 1:
        raise _error(
            name,
            f"has the columns {headings}, and it is unclear which is the response. Keep the "
            "frequency and one response",
        )
    if re.search(_LOGARITHM, headings[responses[0]], re.I):
        raise _error(name, "is in decibels, or is a logarithm. Give a linear response")
    return axis, responses[0]


def _from_arrays(frequencies: u.Quantity, response: np.ndarray, name: str) -> Bandpass:
    # A spectrometer's table may begin at a frequency of 0, which has no weight.
    kept = frequencies.value != 0
    return Bandpass(frequencies[kept].to_value(u.Hz, u.spectral()), response[kept], name)


def _error(name: object, problem: str) -> ValueError:
    return about(ValueError(f"The bandpass {name} {problem}."), "bandpass")


def parse_reference_index(index: Any) -> float:
    """Check the spectral index for which flux units are calibrated."""
    if not isinstance(index, int | float | np.number) or not -8 < float(index) < 8:
        message = f"reference_index must be a spectral index, such as -1 or 0, not {index!r}."
        raise about(ValueError(message), "reference_index")
    return float(index)


def parse_calibration_error(error: Any, n_bands: int) -> np.ndarray:
    """Return each band's fractional calibration error."""
    try:
        fractions = np.broadcast_to(u.Quantity(error, u.one).value, n_bands)
    except (TypeError, ValueError):
        fractions = np.array(np.nan)
    if not np.all((fractions >= 0) & (fractions < 1)):
        message = (
            f"calibration_error must be a fraction below 1, such as 0.05 for 5 per cent, not "
            f"{error}. Give one for all {n_bands} bands, or one for each."
        )
        raise about(ValueError(message), "calibration_error")
    return fractions
