"""From rows to the table that users see."""

from functools import cache
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import BaseCoordinateFrame, SkyCoord
from astropy.table import QTable, Table

from .columns import meaning_of
from .names import names_in_pixels, names_on_sky
from .photometry import Calibration, band_photometry
from .records import blank_rows
from .sizes import size_columns

#: The version of the table's columns and ``meta``, for readers of stored catalogues.
FORMAT_VERSION = 1


@cache
def versions() -> str:
    """Name the versions of the packages that bear on a result."""

    def of(name: str) -> str:
        try:
            return version(name)
        except PackageNotFoundError:
            return "unknown"

    names = "astro-ilcdetect", "astropy", "numba", "numpy", "photutils", "scipy"
    return ", ".join(f"{name} {of(name)}" for name in names)


def make_table(
    rows: np.ndarray,
    unit: u.UnitBase | None,
    frame: BaseCoordinateFrame | None,
    hertz: np.ndarray | None,
    has_flux: bool,
    meta: dict[str, Any],
    own_columns: dict[str, np.ndarray],
    name_prefix: str = "",
    bands: Calibration | None = None,
) -> QTable:
    """Build the table. Its columns depend on the data and on the finder, never on the rows.

    ``bands`` is the cube's description, which gives colour corrections and calibration errors.
    """
    photometry = band_photometry(rows, hertz, bands) if has_flux else None

    def bright(name: str) -> np.ndarray:
        return rows[name] if unit is None else rows[name] << unit

    def flux(name: str) -> u.Quantity:
        return rows[name] * (np.nan if photometry is None else photometry.jansky) * u.Jy

    columns = {
        "id": np.arange(1, len(rows) + 1),
        "x_centroid": rows["xy"][:, 0],
        "y_centroid": rows["xy"][:, 1],
    }
    columns |= {"x_err": rows["xy_error"][:, 0], "y_err": rows["xy_error"][:, 1]}
    if frame is not None:
        columns["sky_centroid"] = SkyCoord(*(rows["lonlat"].T * u.deg), frame=frame)
        columns["sky_err"] = rows["sky_error"] * 3600 * u.arcsec
    columns |= {"a": bright("a"), "a_err": bright("a_error"), "significance": rows["significance"]}
    columns |= {
        "band_amplitude": bright("amplitude"),
        "band_amplitude_err": bright("amplitude_error"),
    }
    if has_flux:
        columns |= {"band_flux": flux("amplitude"), "band_flux_err": flux("amplitude_error")}
    if photometry is not None and photometry.spectral_index is not None:
        columns["spectral_index"], columns["spectral_index_err"] = photometry.spectral_index
    columns |= {name: rows[name] for name in ("false_probability", "n_bands", "flags")}
    columns |= own_columns

    columns |= {
        "band_total_amplitude": bright("total"),
        "band_total_amplitude_err": bright("total_error"),
    }
    if has_flux:
        columns |= {"band_total_flux": flux("total"), "band_total_flux_err": flux("total_error")}
    columns |= size_columns(rows["shape"], rows["shape_covariance"], on_sky=frame is not None)
    columns["group_id"] = _group_ids(rows["group"])
    if frame is not None and "fwhm_arcsec" in meta:
        columns["name"] = names_on_sky(
            columns["sky_centroid"], min(meta["fwhm_arcsec"]) / 3600, name_prefix
        )
    else:
        columns["name"] = names_in_pixels(rows["xy"], name_prefix)
    columns["source_id"] = _group_ids(rows["source"])
    columns["band_source_amplitude_err"] = bright("source_error")
    if has_flux:
        columns["band_source_flux_err"] = flux("source_error")
    meta = meta | ({} if bands is None else bands.meta)
    if photometry is not None and photometry.correction_index is not None:
        columns["band_correction_index"] = photometry.correction_index
        meta["color_correction"] = photometry.correction_note
    table = QTable(
        columns, meta={"format_version": FORMAT_VERSION, **meta, "package_versions": versions()}
    )
    return described(table)


def described(table: QTable) -> QTable:
    """Give a table's columns their descriptions, in place."""
    for name, column in table.columns.items():
        if (meaning := meaning_of(name)) is not None:
            column.info.description = meaning.description
    return table


def _group_ids(labels: np.ndarray) -> np.ndarray:
    """Count groups from 1, in the order of their first rows. A label of -1 is a lone row."""
    labels = np.where(labels < 0, -1 - np.arange(len(labels)), labels)
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse] + 1


def empty_table() -> QTable:
    """Return a table with no rows, and the columns that every table has."""
    return make_table(blank_rows(0, 1), None, None, None, False, {}, {})


def bands_of(table: Table, count: int) -> list[int]:
    """Return which of a cube's ``count`` bands a table's columns stand for."""
    used = str(table.meta.get("bands_used", table.meta.get("bands_used_1", "")))
    return [int(band) for band in used.split(",")] if used else list(range(count))
