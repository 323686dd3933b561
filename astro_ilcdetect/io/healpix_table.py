"""A HEALPix map in a FITS table."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits

from ..data.hdus import merged_header
from ..exceptions import about
from ..physics.units import Brightness
from . import headers, planes
from .axes import WMAP_BANDS, Selection, stokes_in_keywords, stokes_named
from .band import Band, describe_band
from .planes import Plane

_LARGEST_NSIDE = 8192  # of a partial map, which is filled out to the whole sphere


def healpix_band(
    hdus: fits.HDUList, number: int, name: str, path: Path | None, wanted: Selection
) -> Band:
    """Read one column of a table as a band, with Planck's variance if the table has it."""
    header = merged_header(hdus, number)
    table = hdus[number]
    names = [column.upper() for column in table.columns.names]
    explicit = str(header.get("INDXSCHM")).strip().upper() == "EXPLICIT" or names[0] == "PIXEL"
    if wanted.stokes == stokes_in_keywords(header):
        # The whole table holds this Stokes parameter, so no column is named for it.
        wanted = replace(wanted, stokes="I")
    column = _choose_column(names, int(explicit), name, wanted)

    band = describe_band(header, name, 1)
    if names[column] not in WMAP_BANDS or "U" in names or wanted.stokes != "I":
        band.stokes = band.stokes or stokes_named(names[column])
    band.lacks.pop("unit", None)
    keys = (headers.UNIT_KEYWORD,) * (headers.UNIT_KEYWORD in header) + (
        f"TUNIT{column + 1}",
        "BUNIT",
    )
    band.brightness = band.learn("unit", headers.read_unit, header, keys) or Brightness()
    band.unit_text = header.get(f"TUNIT{column + 1}")
    band.hertz = None if band.hertz is None else float(band.hertz[0])
    band.data = _values(table, header, column, explicit, name, path)
    band.order = {"RING": "ring", "NEST": "nested"}.get(
        str(header.get("ORDERING")).strip().upper()[:4], ""
    )
    band.frame = str(header.get("COORDSYS") or "").strip() or None
    if header.get("PIXWIN") is True and band.beam is not None:
        band.origins["beam"] += ", with the pixel window"

    variance = _variance_name(stokes_named(names[column]) or "")
    if variance in names:
        index = names.index(variance)
        band.set_noise(
            _values(table, header, index, explicit, name, path),
            "var",
            header.get(f"TUNIT{index + 1}"),
        )
        band.origins["noise"] = f"column {variance} (var)"
    return band


def _variance_name(stokes: str) -> str:
    return f"{stokes}{stokes}_COV"


def _choose_column(names: list[str], first: int, name: str, wanted: Selection) -> int:
    """Return the column that a selection stands for. Maps begin at the column ``first``."""
    field = wanted.field
    held = [stokes_named(column) for column in names]
    if wanted.companion:
        variance = _variance_name(wanted.stokes)
        if wanted.companion in ("std", "var", "ivar") and variance in names:
            if wanted.companion != "var":
                message = (
                    f"{name} holds its noise as a variance, {variance}. Give error_type='var'."
                )
                raise about(ValueError(message), "error_type")
            return names.index(variance)
        return held.index(wanted.stokes) if wanted.stokes in held else first
    if field == 0 and (wanted.stokes != "I" or "I" in held):
        if wanted.stokes not in held:
            message = (
                f"{name} has no column for Stokes {wanted.stokes}. Choose one of "
                f"{', '.join(names)} with field."
            )
            raise about(ValueError(message), "field")
        return held.index(wanted.stokes)
    if isinstance(field, str):
        column = names.index(field.upper()) if field.upper() in names else -1
    else:
        column = first + field if field >= 0 else -1
    if not 0 <= column < len(names):
        raise about(
            ValueError(f"{name} has no field {field!r}. Choose one of {', '.join(names)}."), "field"
        )
    if wanted.stokes != "I" and held[column] not in (None, wanted.stokes):
        message = (
            f"{name}: field {names[column]} is not Stokes {wanted.stokes}. Give only one of field "
            "and stokes."
        )
        raise about(ValueError(message), "field", "stokes")
    return column


def _values(
    table: fits.BinTableHDU,
    header: fits.Header,
    column: int,
    explicit: bool,
    name: str,
    path: Path | None,
) -> Plane:
    """Return a column as a whole map, with NaN where it has no data."""
    described = table.columns[column]
    on_disk = (
        path is not None and not explicit and described.bscale is None and described.bzero is None
    )
    values: Plane
    if path is not None and on_disk:
        values = planes.FileColumn(path, table, column)
    else:
        stored = np.ravel(table.data.field(column))
        values = stored.astype(planes.float_type(stored.dtype))
    size = 12 * int(header.get("NSIDE", 0)) ** 2
    if explicit:
        pixels = np.ravel(table.data.field(0))
        if not 0 <= pixels.min() <= pixels.max() < size <= 12 * _LARGEST_NSIDE**2:
            raise ValueError(
                f"{name} lists pixels that its NSIDE does not have, or has NSIDE above "
                f"{_LARGEST_NSIDE}. Mend its header."
            )
        whole = np.full(size, np.nan, values.dtype)
        whole[pixels] = values[:]
        values = whole
    elif size not in (0, values.shape[0]):
        raise ValueError(
            f"{name} has {values.shape[0]:,} pixels but its NSIDE claims {size:,}. Fetch it again."
        )
    null = (
        None
        if described.null is None
        else described.null * (described.bscale or 1) + (described.bzero or 0)
    )
    for mark in (header.get("BAD_DATA"), null):
        if isinstance(mark, int | float):
            values = planes.blanked(values, mark)
    return values
