"""A catalogue as text for people: what the terminal prints, and what the report's table holds."""

import astropy.units as u
import numpy as np
from astropy.table import Row, Table

from ..catalog.flags import SourceFlags

_FLUX_UNITS = u.Jy, u.mJy, u.uJy, u.nJy
_MOST_DECIMALS = 7  # beyond this, a number reads better with an exponent


def readable_unit(fluxes: u.Quantity) -> u.UnitBase:
    """Return the largest unit of flux density in which a typical value is at least 1."""
    values = np.abs(fluxes[np.isfinite(fluxes) & (fluxes != 0)])
    typical = np.median(values) if values.size else 1 * u.Jy
    return next((unit for unit in _FLUX_UNITS if typical >= 1 * unit), _FLUX_UNITS[-1])


def band_names(sources: Table | Row, count: int) -> list[str]:
    """Name the bands by their frequencies, with enough digits to tell them apart; or else by number."""
    ghz = np.atleast_1d(sources.meta.get("frequencies_ghz", []))
    for digits in range(4, 10) if len(ghz) == count else ():
        if len(set(names := [f"{value:.{digits}g} GHz" for value in ghz])) == count:
            return names
    return [f"Band {band + 1}" for band in range(count)]


def flux_column(sources: Table | Row) -> str:
    """Return the name of the column to quote: totals before peaks, and Jy before the maps' unit."""
    choices = "band_total_flux", "band_flux", "band_total_amplitude", "band_amplitude"
    return next(name for name in choices if name in sources.colnames)


def quoted_fluxes(sources: Table) -> tuple[np.ndarray, np.ndarray, str]:
    """Return (row, band) fluxes and errors in a readable unit, and its name."""
    name = flux_column(sources)
    values, errors = (
        u.Quantity(sources[column]).reshape(len(sources), -1) for column in (name, f"{name}_err")
    )
    if not name.endswith("flux"):
        return values.value, errors.value, str(sources.meta.get("data_unit", ""))
    unit = readable_unit(values)
    return values.to_value(unit), errors.to_value(unit), str(unit)


def as_text(sources: Table, plus_minus: str = "±") -> dict[str, list[str]]:
    """Return the columns that a reader wants first, by heading. The table has at least one row."""
    columns = {
        "name": [
            " ".join(str(name).split())
            for name in sources["name" if "name" in sources.colnames else "id"]
        ]
    }
    columns |= _positions(sources)
    columns["S/N"] = [
        f"{value:.1f}" if np.isfinite(value) else "-" for value in sources["significance"].tolist()
    ]
    fluxes, errors, unit = quoted_fluxes(sources)
    for band, flux, error in zip(
        band_names(sources, fluxes.shape[1]), fluxes.T, errors.T, strict=True
    ):
        pairs = zip(flux.tolist(), error.tolist(), strict=True)
        columns[f"{band} ({unit})" if unit else band] = [
            _with_error(*pair, plus_minus) for pair in pairs
        ]
    columns |= _sizes(sources)
    if "source_class" in sources.colnames:
        columns["class"] = sources["source_class"].tolist()
    columns["flags"] = [in_words(flags) for flags in sources["flags"].tolist()]
    return columns


def in_words(flags: int) -> str:
    """Spell out flags."""
    words = (
        ", ".join(str(flag.name) for flag in SourceFlags if flags & flag).lower().replace("_", " ")
    )
    return words.replace("sz or cmb", "SZ or CMB")


def _with_error(value: float, error: float, plus_minus: str) -> str:
    """Write a value to the place of its error's second digit."""
    if not np.isfinite(value + error):
        return "-"
    decimals = 1 - int(np.floor(np.log10(error))) if error > 0 else _MOST_DECIMALS + 1
    if decimals > _MOST_DECIMALS:
        return f"{value:.3e} {plus_minus} {error:.1e}"
    return f"{value:.{max(decimals, 0)}f} {plus_minus} {error:.{max(decimals, 0)}f}"


def _positions(sources: Table) -> dict[str, list[str]]:
    if "sky_centroid" not in sources.colnames:
        return {axis: _numbers(np.asarray(sources[f"{axis}_centroid"]), 2) for axis in "xy"}
    sky = sources["sky_centroid"]
    # A hundredth of the narrowest beam is finer than any but the brightest source can be placed.
    step = np.min(sources.meta.get("fwhm_arcsec", 1.0)) / 100
    if sky.frame.name == "galactic":
        decimals = max(int(np.ceil(-np.log10(step / 3600))), 2)
        return {"l (deg)": _numbers(sky.l.deg, decimals), "b (deg)": _numbers(sky.b.deg, decimals)}
    icrs, decimals = sky.icrs, max(int(np.ceil(-np.log10(step))), 0)
    ra = icrs.ra.to_string(u.hourangle, sep=":", precision=decimals + 1, pad=True)
    dec = icrs.dec.to_string(u.deg, sep=":", precision=decimals, pad=True, alwayssign=True)
    return {"RA (ICRS)": ra.tolist(), "Dec (ICRS)": dec.tolist()}


def _numbers(values: np.ndarray, decimals: int) -> list[str]:
    return [f"{value:.{decimals}f}" if np.isfinite(value) else "-" for value in values.tolist()]


def _sizes(sources: Table) -> dict[str, list[str]]:
    if "size_major" not in sources.colnames:
        return {}
    major, minor = u.Quantity(sources["size_major"]), u.Quantity(sources["size_minor"])
    unit = major.unit
    if unit != u.one and np.min(sources.meta.get("fwhm_arcsec", 0)) > 120:
        unit = u.arcmin
    pairs = zip(major.to_value(unit).tolist(), minor.to_value(unit).tolist(), strict=True)
    texts = [
        f"{long:.3g} x {short:.3g}" if long > 0 else "point" if long == 0 else "-"
        for long, short in pairs
    ]
    return {f"size ({str(unit) or 'pixels'})": texts}


def printed(sources: Table, most: int) -> str:
    """Lay out the first rows for a terminal, and count the rest."""
    if not len(sources):
        return "No rows."
    laid_out = []
    for heading, cells in as_text(sources[:most], "+-").items():
        width = max(map(len, [heading, *cells]))
        justify = str.ljust if heading in ("name", "class", "flags") else str.rjust
        laid_out.append([justify(cell, width) for cell in (heading, "-" * width, *cells)])
    lines = ["  ".join(cells).rstrip() for cells in zip(*laid_out, strict=True)]
    if len(sources) > most:
        lines.append(
            f"These are the first {most} of {len(sources)} rows. Give -o FILE to keep them all."
        )
    return "\n".join(lines)
