"""From rows to the table that users see."""

from functools import cache
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import BaseCoordinateFrame, SkyCoord
from astropy.table import QTable

from .rows import blank_rows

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
) -> QTable:
    """Build the table. Its columns depend on what is known of the data, never on the rows."""

    def bright(values: np.ndarray) -> Any:
        return values if unit is None else values << unit

    errors = rows["amplitude_error"]
    columns = {"id": np.arange(1, len(rows) + 1), "x_centroid": rows["xy"][:, 0], "y_centroid": rows["xy"][:, 1]}
    columns |= {"x_err": rows["xy_error"][:, 0], "y_err": rows["xy_error"][:, 1]}
    if frame is not None:
        columns["sky_centroid"] = SkyCoord(*(rows["lonlat"].T * u.deg), frame=frame)
        columns["sky_err"] = rows["sky_error"] * 3600 * u.arcsec
    columns |= {"a": bright(rows["a"]), "a_err": bright(rows["a_error"]), "significance": rows["significance"]}
    columns |= {"band_amplitude": bright(rows["amplitude"]), "band_amplitude_err": bright(errors)}
    if has_flux:
        flux, jansky = rows["amplitude"] * rows["jansky"], rows["jansky"]
        columns |= {"band_flux": flux * u.Jy, "band_flux_err": errors * jansky * u.Jy}
        if hertz is not None and np.ptp(hertz) > 0:
            covariance = rows["covariance"] * jansky[:, None] * jansky[..., None]
            columns["spectral_index"], columns["spectral_index_err"] = fit_power_law(hertz, flux, covariance)
    columns |= {name: rows[name] for name in ("false_probability", "n_bands", "flags")}
    return QTable(columns, meta={"format_version": FORMAT_VERSION, **meta, "package_versions": versions()})


def empty_table() -> QTable:
    """Return a table with no rows, and the columns that every table has."""
    return make_table(blank_rows(0, 1), None, None, None, False, {})


def whitened(values: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return values, and the matrices that give them unit, independent errors. A band that is NaN gets no weight."""
    variance = np.einsum("nbb->nb", covariance)
    known = np.isfinite(values) & (variance > 0)
    scale = np.where(known, 1 / np.sqrt(np.where(known, variance, 1.0)), 0.0)
    correlation = np.nan_to_num(covariance) * scale[:, None] * scale[..., None]
    spectrum, vectors = np.linalg.eigh(correlation + np.eye(values.shape[1]) * ~known[..., None])
    whitener = (vectors / np.sqrt(np.maximum(spectrum, 1e-14))[:, None]).swapaxes(1, 2) * scale[:, None]
    return np.einsum("nab,nb->na", whitener, np.where(known, values, 0.0)), whitener


def fit_power_law(hertz: np.ndarray, flux: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit S ∝ ν^α to the fluxes themselves, which may be negative. Returns α and its error, NaN if unconstrained."""
    data, whitener = whitened(flux, covariance)
    logs, rows = np.log(hertz) - np.log(hertz).mean(), np.arange(len(flux))

    def model(alpha: np.ndarray) -> np.ndarray:
        return np.exp(alpha[..., None] * logs) @ whitener.swapaxes(1, 2)

    with np.errstate(all="ignore"):
        alpha = np.zeros(len(flux))
        for step, half in ((0.5, 16), (0.1, 5), (0.02, 5), (4e-3, 5), (8e-4, 5), (1.6e-4, 5), (3.2e-5, 5)):
            trials = alpha[:, None] + step * np.arange(-half, half + 1)
            shapes = model(trials)
            fit = np.einsum("nkb,nb->nk", shapes, data) ** 2 / np.einsum("nkb,nkb->nk", shapes, shapes)
            alpha = trials[rows, np.argmax(np.nan_to_num(fit), axis=1)]
        shape = model(alpha[:, None])[:, 0]
        slope = np.einsum("nab,nb->na", whitener, np.exp(alpha[:, None] * logs) * logs)
        power = np.sum(shape**2, axis=1)
        slope -= shape * (np.sum(slope * shape, axis=1) / power)[:, None]
        amplitude = np.sum(shape * data, axis=1) / power
        error = 1 / (np.abs(amplitude) * np.linalg.norm(slope, axis=1))
    sound = (np.abs(alpha) < 8) & (error < 8) & (np.abs(amplitude) * np.sqrt(power) > 2)
    return np.where(sound, alpha, np.nan), np.where(sound, error, np.nan)
