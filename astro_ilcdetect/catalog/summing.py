"""From a row for each component to a row for each source."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable, Table

from ..physics.ellipses import as_shape
from ..physics.geometry import lonlat_in, to_vectors
from .flags import SourceFlags
from .settings import setting
from .sizes import shapes_of, size_columns
from .spectral_index import fit_power_law
from .table import described

#: Columns that are worked out from a row's flux, and cannot be summed afterwards.
_DERIVED = {"band_deboosted_flux": "deboost", "band_polarized_flux": "polarization"}


def sum_components(table: Table) -> QTable:
    """Add up the components that share a ``source_id``, such as a core and its lobes.

    A source of one component keeps its row. For the others:

    - The total fluxes are sums, and the spectral index is fitted to them. Its error is no smaller
      than that of the best-measured component.
    - Their errors are ``band_source_flux_err``, which allows for the covariance of the components.
      If the table lacks that column, or some of the rows that were found, the components'
      errors are added in quadrature, which overstates the error of close ones. So sum first, and
      cut afterwards.
    - The position and size are the centroid and second moments of the flux, in the band that
      measures the source best. The size has no error.
    - The flags are those of any component, and ``EXTENDED``.
    - The rest, such as the name, peaks and significance, is that of the most significant component.

    Parameters
    ----------
    table : astropy.table.QTable
        A finder's table of sources.

    Returns
    -------
    astropy.table.QTable
        One row for each source, in the order in which they first appear, with ``n_components``.

    Examples
    --------
    >>> import astro_ilcdetect as ilc
    >>> from astropy.table import QTable
    >>> table = QTable({"source_id": [1, 1], "significance": [30.0, 10.0]})
    >>> table["x_centroid"], table["y_centroid"] = [10.0, 14.0], [5.0, 5.0]
    >>> table["band_total_amplitude"] = [[3.0], [1.0]]
    >>> table["band_total_amplitude_err"] = [[0.1], [0.1]]
    >>> (source,) = ilc.sum_components(table)
    >>> print(source["band_total_amplitude"], source["x_centroid"], source["n_components"])
    [4.] 11.0 2
    """
    _check(table)
    table = QTable(table, copy=True)
    if "n_components" in table.colnames:  # summed already
        return table
    sources = _Sources(table)
    summed = table[sources.leaders]
    several = sources.n_rows > 1

    def replace(name: str, values: Any) -> None:
        if name in summed.colnames:
            summed[name][several] = values[several]

    for kind in ("amplitude", "flux"):
        total, source_error = f"band_total_{kind}", f"band_source_{kind}_err"
        if total not in table.colnames:
            continue
        error = np.sqrt(sources.sum(_values(table[f"{total}_err"]) ** 2))
        if source_error in table.colnames:
            error = _values(summed[source_error]) if _is_uncut(table) else error
            summed.remove_column(source_error)
        replace(total, sources.sum(_values(table[total])))
        replace(f"{total}_err", error)

    for name, values in _moments(table, summed, sources).items():
        replace(name, values)
    if "spectral_index" in table.colnames:
        index, index_error = _spectral_index(table, summed, sources)
        replace("spectral_index", index)
        replace("spectral_index_err", index_error)
    if "flags" in table.colnames:
        flags = np.full(len(summed), int(SourceFlags.EXTENDED))
        np.bitwise_or.at(flags, sources.of_row, np.asarray(table["flags"]))
        replace("flags", flags)
    if "id" in table.colnames:
        summed["id"] = np.arange(1, len(summed) + 1)
    summed["n_components"] = sources.n_rows
    return described(summed)


def _check(table: Table) -> None:
    if not isinstance(table, Table):
        raise TypeError(f"table must be a finder's table, not {type(table).__name__}.")
    for name in ("source_id", "significance", "band_total_amplitude", "band_total_amplitude_err"):
        if name not in table.colnames:
            raise ValueError(f"The table has no column {name}. Give the whole table of a search.")
    if "y0" in table.colnames:
        raise ValueError("A cluster has one row, so a table of clusters has nothing to sum.")
    for name, step in _DERIVED.items():
        if name in table.colnames and "n_components" not in table.colnames:
            raise ValueError(f"{name} cannot be summed. Call sum_components before {step}.")


def _values(column: Any) -> Any:
    """Return a copy of a column: a Quantity if it has a unit, or else a plain array."""
    return column.copy() if isinstance(column, u.Quantity) else np.array(column, float)


class _Sources:
    """Which rows make up each source. Sources are numbered in the order of their first rows."""

    def __init__(self, table: Table) -> None:
        ids = np.asarray(table["source_id"])
        _, first_rows, by_id = np.unique(ids, return_index=True, return_inverse=True)
        #: The source of each row.
        self.of_row = np.argsort(np.argsort(first_rows))[by_id]
        self.n_rows = np.bincount(self.of_row)
        significance = np.nan_to_num(np.abs(np.asarray(table["significance"])))
        ranked = np.lexsort([-significance, self.of_row])
        #: Each source's most significant row.
        self.leaders = ranked[np.cumsum(self.n_rows) - self.n_rows]

    def sum(self, values: Any) -> Any:
        """Add up an array over each source's rows."""
        sums = np.zeros((len(self.n_rows), *values.shape[1:]))
        np.add.at(sums, self.of_row, np.asarray(values))
        return sums * values.unit if isinstance(values, u.Quantity) else sums


def _is_uncut(table: Table) -> bool:
    """Say whether a table has all of its search's rows. If not, any source may have lost one."""
    meta = table.meta
    n_found = meta.get("n_above_threshold", np.max(table.columns.get("id", ()), initial=0))
    was_thinned = setting(table, "exclude_border") or setting(table, "min_separation")
    return bool(len(table) == n_found and not was_thinned)


def _moments(table: QTable, summed: QTable, sources: _Sources) -> dict[str, Any]:
    """Return the columns of each source's centroid and overall size."""
    shares, share_errors = _flux_shares(table, summed, sources)

    def centroid(places: np.ndarray, errors: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the mean of (row, axis) places, each row's offset from it, and its error."""
        mean = sources.sum(shares * places)
        offsets = places - mean[sources.of_row]
        variance = sources.sum((shares * errors) ** 2 + (share_errors * offsets) ** 2)
        return mean, offsets, np.sqrt(variance)

    def stacked(*names: str) -> np.ndarray:
        return np.column_stack([table.columns.get(n, np.full(len(table), np.nan)) for n in names])

    xy, offsets, xy_error = centroid(stacked("x_centroid", "y_centroid"), stacked("x_err", "y_err"))
    columns = {"x_centroid": xy[:, 0], "y_centroid": xy[:, 1]}
    columns |= {"x_err": xy_error[:, 0], "y_err": xy_error[:, 1]}
    shapes, on_sky = shapes_of(table)
    if "sky_centroid" in table.colnames:
        frame = table["sky_centroid"].frame.replicate_without_data()
        lonlat = lonlat_in(frame, table["sky_centroid"])
        x, y, z = sources.sum(shares * to_vectors(lonlat)).T
        centres = np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))
        columns["sky_centroid"] = SkyCoord(*centres.T, unit="deg", frame=frame)
        sky_offsets = _east_and_north(lonlat, centres[sources.of_row])
        if "sky_err" in table.colnames:
            errors = centroid(sky_offsets, table["sky_err"].to_value(u.deg)[:, None])[2]
            columns["sky_err"] = np.sqrt(np.mean(errors**2, axis=1)) * u.deg
        offsets = sky_offsets if on_sky else offsets

    spread = as_shape(offsets[:, :, None] * offsets[:, None, :])
    overall = sources.sum(shares * (shapes + spread))
    return columns | size_columns(overall, np.full((len(overall), 3, 3), np.nan), on_sky)


def _flux_shares(table: QTable, summed: QTable, sources: _Sources) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's share of its source's flux, and the error of that; both (row, 1)."""
    snr = np.asarray(summed["band_total_amplitude"] / summed["band_total_amplitude_err"])
    best_band = np.argmax(np.nan_to_num(np.abs(snr)), axis=1)[sources.of_row, None]
    flux, error = (
        np.take_along_axis(np.asarray(table[name]), best_band, axis=1)
        for name in ("band_total_amplitude", "band_total_amplitude_err")
    )
    total = sources.sum(np.abs(flux))[sources.of_row]
    with np.errstate(invalid="ignore", divide="ignore"):
        shares, share_errors = np.abs(flux) / total, error / total
    # If no band covers all of a source, its components count equally.
    return np.where(total > 0, shares, 1 / sources.n_rows[sources.of_row, None]), share_errors


def _east_and_north(lonlat: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """Return (n, 2) offsets in degrees, in the plane that touches the sky at each origin."""
    east = to_vectors(np.column_stack([origins[:, 0] + 90, np.zeros(len(origins))]))
    north = to_vectors(origins + np.array([0, 90]))
    return np.degrees(np.einsum("ank,nk->na", [east, north], to_vectors(lonlat)))


def _spectral_index(table: QTable, summed: QTable, sources: _Sources) -> tuple[Any, Any]:
    flux = summed["band_total_flux"].to_value(u.Jy)
    variance = summed["band_total_flux_err"].to_value(u.Jy) ** 2
    covariance = variance[:, :, None] * np.eye(flux.shape[1])
    index, error = fit_power_law(1e9 * np.array(table.meta["frequencies_ghz"]), flux, covariance)
    # The components' errors also hold what summing cannot reduce, such as the calibration's.
    least = np.full(len(summed), np.nan)
    np.fmin.at(least, sources.of_row, np.asarray(table["spectral_index_err"]))
    return index, np.maximum(error, np.nan_to_num(least))
