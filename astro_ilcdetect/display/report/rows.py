"""The catalogue for the page: the table's columns, each row's panel, and its place on the map."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from ...catalog.flags import SourceFlags
from ..flags import doubtful_bits, lists_clusters
from ..numbers import angle_text, band_names, rounded, spectral_axis
from ..readable import (
    flux_column,
    flux_unit,
    readable_columns,
    size_unit,
    texts_with_errors,
    with_errors,
)
from ..views import View
from .encoding import as_numbers, size_in_page

#: The page's order of columns. The flags come early, so that they are in view on any screen.
_ORDER = "name", "significance", "flags", "position", "flux", "size", "class"
_SAMPLE = 200  # rows, from which the size of all is estimated
#: Columns that a panel shows as they are, with their labels.
_PLAIN_FACTS = {
    "n_components": "Components",
    "source_id": "Source number",
    "best_spectrum": "Best spectrum",
    "source_class": "Class",
    "finders": "Found by",
}
#: Columns that it shows with their errors, each with its label and unit.
_MEASURED_FACTS = {
    "y0": ("y0 (10⁻⁴)", u.Unit(1e-4)),
    "theta500": ("θ500 (arcmin)", u.arcmin),
    "y500": ("Y500 (10⁻⁴ arcmin²)", u.Unit(1e-4 * u.arcmin**2)),
    "fixed_y0": ("y0 at 2.4′ (10⁻⁴)", u.Unit(1e-4)),
    "spectral_index": ("Spectral index", None),
}
_FURTHER_FLUXES = {"band_deboosted_flux": "Deboosted", "band_polarized_flux": "Polarised"}


def rows_that_fit(sources: QTable, view: View, room: int) -> QTable:
    """Return the table; or, if it would take more than ``room`` bytes, its strongest rows."""
    if len(sources) <= _SAMPLE:
        return sources
    sample = sources[:: len(sources) // _SAMPLE]
    count = int(room * len(sample) / size_in_page(rows_content(sample, view)))
    if count >= len(sources):
        return sources
    return sources[np.sort(strongest_first(sources)[:count])]


def strongest_first(sources: QTable) -> np.ndarray:
    """Return the indices of the rows, by falling significance of either sign."""
    return np.argsort(-np.nan_to_num(np.abs(np.asarray(sources["significance"]))), kind="stable")


def rows_content(sources: QTable, view: View) -> dict[str, Any]:
    """Return what the page's scripts need of the rows. Each list has an entry for each row."""
    if not len(sources):
        return {"count": 0, "columns": [], "flags": [], "places": []}
    columns = sorted(readable_columns(sources), key=lambda column: _ORDER.index(column.kind))
    return {
        "count": len(sources),
        "columns": [
            column._asdict()
            | {"values": None if column.values is None else as_numbers(column.values)}
            for column in columns
        ],
        "flags": np.asarray(sources["flags"]).tolist(),
        "doubtfulBits": doubtful_bits(sources),
        "places": as_numbers(view.places(sources).round(3)),
        "outlines": _outlines(sources, view),
        "facts": _facts(sources),
        "bands": _bands(sources),
    }


def _outlines(sources: QTable, view: View) -> list[Any]:
    """Return the ellipse of each resolved row; None for a point."""
    has_size = np.full(len(sources), lists_clusters(sources))
    has_size |= np.asarray(sources["flags"]) & SourceFlags.EXTENDED != 0
    if "size_major" in sources.colnames:
        has_size |= np.asarray(sources["size_major"]) > 0
    ellipses = as_numbers(view.outlines(sources), 4)
    return [one if drawn else None for one, drawn in zip(ellipses, has_size, strict=True)]


def _facts(sources: QTable) -> list[tuple[str, list[str]]]:
    """Return labelled texts for the panel, beyond the name, position and significance."""
    facts = _position_errors(sources)
    if "size_major" in sources.colnames and not lists_clusters(sources):
        facts += _sizes(sources)
    for name, (label, unit) in _MEASURED_FACTS.items():
        if name in sources.colnames:
            facts.append((label, texts_with_errors(*with_errors(sources, name, unit))))
    if "fixed_significance" in sources.colnames:
        facts.append(("S/N at 2.4′", [f"{value:.1f}" for value in sources["fixed_significance"]]))
    for name, label in _PLAIN_FACTS.items():
        if name in sources.colnames:
            facts.append((label, [str(value) for value in sources[name].tolist()]))
    return facts


def _position_errors(sources: QTable) -> list[tuple[str, list[str]]]:
    if "sky_err" in sources.colnames:
        degrees = sources["sky_err"].to_value(u.deg).tolist()
        texts = [angle_text(error, 2) if error > 0 else "-" for error in degrees]
    elif "x_err" in sources.colnames:
        pixels = (np.hypot(sources["x_err"], sources["y_err"]) / np.sqrt(2)).tolist()
        texts = [f"{rounded(error, 2)} pixels" if error > 0 else "-" for error in pixels]
    else:
        return []
    return [("Position error", texts)]


def _sizes(sources: QTable) -> list[tuple[str, list[str]]]:
    unit, unit_name = size_unit(sources)
    majors, major_errors = with_errors(sources, "size_major", unit)
    major_texts = texts_with_errors(majors, major_errors)
    minor_texts = texts_with_errors(*with_errors(sources, "size_minor", unit))
    angle_texts = texts_with_errors(*with_errors(sources, "size_angle", u.deg))
    sizes, angles = [], []
    for row, major in enumerate(majors.tolist()):
        if major == 0:
            limit = f" (1σ limit {rounded(major_errors[row], 2)})" if major_errors[row] > 0 else ""
            sizes.append(f"unresolved{limit}")
            angles.append("-")
        else:
            sizes.append(f"{major_texts[row]} by {minor_texts[row]}" if major > 0 else "-")
            angles.append(angle_texts[row])
    return [(f"Size ({unit_name})", sizes), ("Angle (deg)", angles)]


def _bands(sources: QTable) -> dict[str, Any]:
    """Return each row's fluxes: as texts for its panel, and as numbers for its spectrum."""
    unit, unit_name = flux_unit(sources)
    quoted = flux_column(sources)
    labels = {"band_amplitude" if unit is None else "band_flux": "Peak"}
    labels |= {quoted: "Total"} if "total" in quoted else {}
    labels |= {name: label for name, label in _FURTHER_FLUXES.items() if name in sources.colnames}

    columns = []
    for name, label in labels.items():
        values, errors = with_errors(sources, name, unit).reshape(2, len(sources), -1)
        shown_unit = f"{unit_name}/beam" if name == "band_flux" else unit_name
        texts = [texts_with_errors(*row) for row in zip(values, errors, strict=True)]
        columns.append(
            {"heading": f"{label} ({shown_unit})" if unit_name else label, "texts": texts}
        )

    fluxes, errors = with_errors(sources, quoted, unit).reshape(2, len(sources), -1)
    axis, axis_unit, axis_name = spectral_axis(sources)
    return {
        "names": band_names(sources, fluxes.shape[1]),
        "columns": columns,
        "axis": axis.tolist(),
        "axisLabel": f"{axis_name} ({axis_unit})" if len(axis) else "Band",
        "fluxLabel": columns[list(labels).index(quoted)]["heading"],
        "fluxes": as_numbers(fluxes, 5),
        "errors": as_numbers(errors, 3),
    }
