"""Flux boosting: near the threshold, measured fluxes are too high.

There are two causes. Faint sources outnumber bright ones, so more are scattered up to a given
flux than down to it (Hogg & Turner 1998, PASP 110, 727). And a fit moves a source onto the
nearest peak of the noise (Vanderlinde et al. 2010, ApJ 722, 1180).
"""

import astropy.units as u
import numpy as np
from astropy.table import QTable, Table

from ..catalog.sizes import shapes_of
from ..catalog.table import described
from ..exceptions import about, warn

#: The slope of N(>S) for sources spread evenly through a Euclidean universe.
EUCLIDEAN = 1.5
POSITION_PARAMETERS = 2
_SHAPE_PARAMETERS = 3  # two axes and an angle


def at_true_position(
    significance: np.ndarray | float, n_fitted: np.ndarray | int = POSITION_PARAMETERS
) -> np.ndarray:
    """Return the significance that a source would have had, were its position not fitted.

    Each fitted parameter adds 1, on average, to the square of the significance.
    """
    return np.sqrt(np.maximum(np.square(significance) - n_fitted, 0.0))


def total_fluxes(sources: Table) -> tuple[np.ndarray, np.ndarray]:
    """Return a table's (row, band) total fluxes and their errors, in Jy."""
    if not isinstance(sources, Table):
        raise TypeError(
            f"sources must be a finder's table, not {type(sources).__name__}. "
            "finder.catalog returns one even if nothing is found."
        )
    # A catalogue stored without sizes is one of points, whose totals are their peaks.
    name = "band_total_flux" if "band_total_flux" in sources.colnames else "band_flux"
    if not {name, f"{name}_err"} <= set(sources.colnames):
        reason = sources.meta.get("why_no_flux", "it lacks band_total_flux or its error.")
        raise about(ValueError(f"The table has no fluxes in Jy: {reason}"), "unit")

    def in_jansky(column: str) -> np.ndarray:
        values = u.Quantity(sources[column])
        if not values.unit.is_equivalent(u.Jy):
            raise ValueError(f"The column {column} needs a unit of flux density, such as Jy.")
        jansky = values.to_value(u.Jy)
        return jansky if jansky.ndim == 2 else jansky[:, None]

    return in_jansky(name), in_jansky(f"{name}_err")


def is_forced(sources: Table) -> bool:
    """Say whether a table was measured at given positions: only a search counts false rows."""
    return "finder_class" in sources.meta and "expected_false" not in sources.meta


def check_slope(slope: float) -> float:
    """Check the slope of N(>S) ∝ S^-slope."""
    is_number = isinstance(slope, int | float | np.number) and not isinstance(slope, bool)
    if not (is_number and 0 <= slope < np.inf):
        message = f"slope must be 0 or more, as 1.5 is for N(>S) ~ S^-1.5; not {slope!r}."
        raise about(ValueError(message), "slope")
    return float(slope)


def deboost(sources: Table, slope: float = EUCLIDEAN) -> QTable:
    """Correct fluxes for boosting, which makes them 13 to 20 % too high at 5 to 6σ.

    The result is the most probable true flux, for a power law of counts (Hogg & Turner 1998),
    once the gain from fitting a position and any size is taken out (Vanderlinde et al. 2010).
    It is the detection in all bands together that was boosted, so every band is lowered by the
    same factor.

    Parameters
    ----------
    sources : astropy.table.QTable
        A finder's table, with fluxes in Jy.
    slope : float, optional
        That of the true counts near the threshold: N(>S) ∝ S^−slope. It is about 1 for radio
        sources, and 2 to 3 for dusty galaxies.

    Returns
    -------
    astropy.table.QTable
        A copy, with ``band_deboosted_flux`` and ``band_deboosted_flux_err``, (n, Nf) in Jy, and
        ``meta["deboost_slope"]``. Below about 3.5σ, for a slope of 1.5, a row is more probably a
        much fainter source on a peak of the noise. It then gets NaN, with a warning.

    Examples
    --------
    >>> import astropy.units as u
    >>> import astro_ilcdetect as ilc
    >>> from astropy.table import QTable
    >>> sources = QTable({"significance": [5.0, 50.0]})
    >>> sources["band_total_flux"] = [[5.0], [50.0]] * u.Jy
    >>> sources["band_total_flux_err"] = [[1.0], [1.0]] * u.Jy
    >>> ilc.deboost(sources)["band_deboosted_flux"][:, 0].round(1)
    <Quantity [ 4.2, 49.9] Jy>
    """
    flux, error = total_fluxes(sources)
    differential_slope = check_slope(slope) + 1
    if "significance" not in sources.colnames:
        raise ValueError("The table has no column significance. Give a finder's table.")
    measured_snr = np.abs(np.asarray(sources["significance"], float))
    is_resolved = shapes_of(sources)[0].any(axis=1)
    n_fitted = POSITION_PARAMETERS + np.where(is_resolved, _SHAPE_PARAMETERS, 0)
    snr = measured_snr if is_forced(sources) else at_true_position(measured_snr, n_fitted)

    # The posterior is s^-(slope + 1) exp(-(s - snr)² / 2). These are its peak and its width there.
    with np.errstate(invalid="ignore", divide="ignore"):
        true_snr = snr / 2 + np.sqrt(snr**2 / 4 - differential_slope)
        width = 1 / np.sqrt(1 - differential_slope / true_snr**2)
        factor = (true_snr / measured_snr)[:, None]
        # Part of a band's error is that of the detection. The rest is an error of colour.
        detection_variance = np.minimum((flux / measured_snr[:, None]) ** 2, error**2)
    colour_variance = error**2 - detection_variance
    variance = detection_variance * width[:, None] ** 2 + colour_variance * factor**2

    if too_faint := np.count_nonzero(np.isfinite(measured_snr) & np.isnan(true_snr)):
        warn(
            f"{too_faint} of {len(sources)} rows are too faint to deboost for a slope of "
            f"{slope:g}: each is more probably a much fainter source. Their deboosted flux is NaN."
        )
    table = QTable(sources, copy=True)
    table["band_deboosted_flux"] = flux * factor * u.Jy
    table["band_deboosted_flux_err"] = np.sqrt(variance) * u.Jy
    table.meta["deboost_slope"] = float(slope)
    return described(table)
