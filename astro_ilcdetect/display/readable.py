"""A catalogue as text for people: what the terminal prints, and the report's table."""

from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Row, Table

from ..catalog.flags import SourceFlags
from ..catalog.settings import setting
from .flags import in_words, is_doubtful, lists_clusters
from .numbers import band_names, counted, readable_unit, rounded, with_error

_WIDE_BEAM = 120  # arcseconds, from which sizes are given in arcminutes
_STEPS_IN_A_BEAM = 100  # finer than any but the brightest source can be placed
#: For each column of a cluster: its heading, and the unit that it is shown in.
_CLUSTER_COLUMNS = {
    "y0": ("y0 (1e-4)", u.Unit(1e-4)),
    "theta500": ("theta500 (arcmin)", u.arcmin),
    "y500": ("Y500 (1e-4 arcmin2)", u.Unit(1e-4 * u.arcmin**2)),
}


class Column(NamedTuple):
    """One column of a table for people."""

    heading: str
    kind: str  #: "name", "position", "significance", "flux", "size", "class" or "flags"
    texts: list[str]
    values: np.ndarray | None = None  #: the numbers behind the texts; None for words


def flux_column(sources: Table | Row) -> str:
    """Return the name of the column to quote: totals before peaks, and Jy before the maps' unit."""
    choices = "band_total_flux", "band_flux", "band_total_amplitude", "band_amplitude"
    return next(name for name in choices if name in sources.colnames)


def flux_unit(sources: Table) -> tuple[u.UnitBase | None, str]:
    """Return the unit to quote fluxes in, and its name. It is None for the unit of the maps."""
    name = flux_column(sources)
    if not name.endswith("flux"):
        return None, str(sources.meta.get("data_unit", ""))
    unit = readable_unit(u.Quantity(sources[name]))
    return unit, f"{unit:unicode}"


def with_errors(sources: Table, name: str, unit: u.UnitBase | None) -> np.ndarray:
    """Return a column and its ``_err`` as one (2, rows, ...) array, in a unit or in their own."""
    both = u.Quantity([u.Quantity(sources[name]), u.Quantity(sources[f"{name}_err"])])
    return both.value if unit is None or both.unit == unit else both.to_value(unit)


def texts_with_errors(values: np.ndarray, errors: np.ndarray, plus_minus: str = "±") -> list[str]:
    """Write each value with its error."""
    pairs = zip(values.tolist(), errors.tolist(), strict=True)
    return [with_error(value, error, plus_minus) for value, error in pairs]


def row_names(sources: Table) -> list[str]:
    """Return each row's name on one line; or its number, if the table has no names."""
    names = sources["name" if "name" in sources.colnames else "id"]
    return [" ".join(str(name).split()) for name in names]


def readable_columns(sources: Table, plus_minus: str = "±") -> list[Column]:
    """Return the columns that a reader wants first. The table has at least one row."""
    significance = np.asarray(sources["significance"])
    columns = [
        Column("name", "name", row_names(sources)),
        *_positions(sources),
        Column("S/N", "significance", _fixed(significance, 1), significance),
    ]
    if lists_clusters(sources):
        columns += _cluster_properties(sources, plus_minus)
    else:
        columns += _fluxes(sources, plus_minus) + _sizes(sources)
    if "n_components" in sources.colnames:
        counts = np.asarray(sources["n_components"])
        columns.append(Column("components", "size", _fixed(counts, 0), counts))
    if "source_class" in sources.colnames:
        columns.append(Column("class", "class", sources["source_class"].tolist()))
    flags = [in_words(flags) for flags in sources["flags"].tolist()]
    return [*columns, Column("flags", "flags", flags)]


def _fixed(values: np.ndarray, decimals: int) -> list[str]:
    return [f"{value:.{decimals}f}" if np.isfinite(value) else "-" for value in values.tolist()]


def _positions(sources: Table) -> list[Column]:
    if "sky_centroid" not in sources.colnames:
        pixels = {axis: np.asarray(sources[f"{axis}_centroid"]) for axis in "xy"}
        return [Column(axis, "position", _fixed(at, 2), at) for axis, at in pixels.items()]

    sky = sources["sky_centroid"]
    step_arcsec = np.min(sources.meta.get("fwhm_arcsec", 1.0)) / _STEPS_IN_A_BEAM
    if sky.frame.name == "galactic":
        decimals = max(int(np.ceil(-np.log10(step_arcsec / 3600))), 2)
        return [
            Column("l (deg)", "position", _fixed(sky.l.deg, decimals), sky.l.deg),
            Column("b (deg)", "position", _fixed(sky.b.deg, decimals), sky.b.deg),
        ]
    icrs = sky.icrs
    decimals = max(int(np.ceil(-np.log10(step_arcsec))), 0)
    ra = icrs.ra.to_string(u.hourangle, sep=":", precision=decimals + 1, pad=True)
    dec = icrs.dec.to_string(u.deg, sep=":", precision=decimals, pad=True, alwayssign=True)
    return [
        Column("RA (ICRS)", "position", ra.tolist(), icrs.ra.deg),
        Column("Dec (ICRS)", "position", dec.tolist(), icrs.dec.deg),
    ]


def _fluxes(sources: Table, plus_minus: str) -> list[Column]:
    unit, unit_name = flux_unit(sources)
    fluxes, errors = with_errors(sources, flux_column(sources), unit).reshape(2, len(sources), -1)
    columns = []
    for band, name in enumerate(band_names(sources, fluxes.shape[1])):
        heading = f"{name} ({unit_name})" if unit_name else name
        texts = texts_with_errors(fluxes[:, band], errors[:, band], plus_minus)
        columns.append(Column(heading, "flux", texts, fluxes[:, band]))
    return columns


def size_unit(sources: Table) -> tuple[u.UnitBase, str]:
    """Return the unit to quote sizes in, and its name."""
    if u.Quantity(sources["size_major"]).unit == u.one:
        return u.one, "pixels"
    unit = u.arcmin if np.min(sources.meta.get("fwhm_arcsec", 0)) > _WIDE_BEAM else u.arcsec
    return unit, str(unit)


def _sizes(sources: Table) -> list[Column]:
    if "size_major" not in sources.colnames:
        return []
    unit, unit_name = size_unit(sources)
    majors = u.Quantity(sources["size_major"]).to_value(unit)
    minors = u.Quantity(sources["size_minor"]).to_value(unit)
    texts = []
    for major, minor in zip(majors.tolist(), minors.tolist(), strict=True):
        if major > 0:
            texts.append(f"{rounded(major)} x {rounded(minor)}")
        else:
            texts.append("point" if major == 0 else "-")
    return [Column(f"size ({unit_name})", "size", texts, majors)]


def _cluster_properties(sources: Table, plus_minus: str) -> list[Column]:
    columns = []
    for name, (heading, unit) in _CLUSTER_COLUMNS.items():
        if name in sources.colnames:
            values, errors = with_errors(sources, name, unit)
            texts = texts_with_errors(values, errors, plus_minus)
            columns.append(Column(heading, "size", texts, values))
    return columns


def printed(sources: Table, most: int) -> str:
    """Lay out the first rows for a terminal, and count the rest."""
    if not len(sources):
        return "No rows."
    laid_out = []
    for column in readable_columns(sources[:most], "+-"):
        heading = column.heading.replace("µ", "u")  # not every terminal has Greek
        width = max(map(len, [heading, *column.texts]))
        justify = str.ljust if column.values is None else str.rjust
        laid_out.append([justify(cell, width) for cell in (heading, "-" * width, *column.texts)])
    lines = ["  ".join(cells).rstrip() for cells in zip(*laid_out, strict=True)]
    if len(sources) > most:
        lines.append(
            f"These are the first {most} of {len(sources)} rows. Give -o FILE to keep them all."
        )
    return "\n".join(lines)


def count_components(sources: Table) -> int:
    """Count the components in a table, whether or not they were summed into sources."""
    is_summed = "n_components" in sources.colnames
    return int(np.sum(sources["n_components"])) if is_summed else len(sources)


def may_be_cut_short(sources: Table) -> bool:
    """Say whether ``n_brightest`` may have left out rows that reached the threshold."""
    meta = sources.meta
    limit = setting(sources, "n_brightest")
    if limit is None or "expected_false" not in meta:
        return False
    if "n_above_threshold" in meta:
        return bool(meta["n_above_threshold"] > limit)
    return bool(count_components(sources) >= limit)


def summary_line(sources: Table) -> str:
    """Sum up a search in a sentence or two, for a terminal.

    Rows that are in doubt are counted apart from those that are only extended.
    """
    meta = sources.meta
    threshold = min(value for key, value in meta.items() if key.startswith("threshold"))
    noun = "cluster" if lists_clusters(sources) else "source"
    n_found = meta.get("n_above_threshold")

    opening = f"{counted(len(sources), noun)} above {threshold:g} sigma"
    noise = f"noise alone would give {meta['expected_false']:.2g}"
    if may_be_cut_short(sources) and n_found is not None:
        opening = f"The strongest {len(sources)} of {n_found} {noun}s above {threshold:g} sigma"
        noise += f" of the {n_found}"
    elif may_be_cut_short(sources):
        opening = f"The strongest {opening}"
        noise += " in the whole list"

    counts = f"{np.count_nonzero(is_doubtful(sources))} doubtful"
    n_extended = np.count_nonzero(np.asarray(sources["flags"]) & SourceFlags.EXTENDED)
    if n_extended and not lists_clusters(sources):
        counts += f", {n_extended} extended"
    return f"{opening} ({counts}); {noise}."
