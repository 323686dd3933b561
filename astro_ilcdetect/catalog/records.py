"""Rows: what is known of each source, in the cube's bands, before it becomes a table."""

from typing import Any

import numpy as np

from .flags import SourceFlags

#: For each field of real numbers, its axes: a length, or "band".
_MEASURED: dict[str, tuple[int | str, ...]] = {
    "xy": (2,),
    "xy_error": (2,),
    "lonlat": (2,),
    "sky_error": (),
    "a": (),
    "a_error": (),
    "significance": (),
    "false_probability": (),
    "amplitude": ("band",),  # peaks
    "amplitude_error": ("band",),
    "total": ("band",),
    "total_error": ("band",),
    "covariance": ("band", "band"),  # of the totals
    # The shape is the source's own covariance, which is zero if it is unresolved. It is in degrees
    # east and north if the map has sky coordinates.
    "shape": (3,),
    "shape_covariance": (3, 3),
    "widening": ("band",),  # the variance that a compact source has beyond the beam's, in pixels
    "widening_error": ("band",),
    "jansky": ("band",),  # the flux of a total of 1
    "source_error": ("band",),  # of the sum of the totals of its source's components
    "cluster": (9,),  # the values of `CLUSTER_COLUMNS`, with angles in arcminutes
}
_COUNTED = "spectrum", "n_bands", "flags", "group", "source", "index"
CLUSTER_COLUMNS = (
    "y0",
    "y0_err",
    "theta500",
    "theta500_err",
    "y500",
    "y500_err",
    "fixed_y0",
    "fixed_y0_err",
    "fixed_significance",
)


def blank_rows(count: int, n_bands: int) -> np.ndarray:
    """Return rows that hold no measurement."""
    fields = [
        (name, float, tuple(n_bands if n == "band" else n for n in axes))
        for name, axes in _MEASURED.items()
    ]
    rows = np.zeros(count, fields + [(name, int, ()) for name in _COUNTED])
    for name in _MEASURED:
        rows[name] = np.nan
    rows["flags"] = SourceFlags.NO_DATA
    rows["spectrum"] = rows["group"] = rows["source"] = -1
    return rows


def in_all_bands(rows: np.ndarray, bands: np.ndarray, n_bands: int) -> np.ndarray:
    """Turn rows measured in some bands into rows for all, with NaN in the others."""
    wide = blank_rows(len(rows), n_bands)
    for name in rows.dtype.names or ():
        index: Any = (slice(None), *np.ix_(*[bands] * _MEASURED.get(name, ()).count("band")))
        wide[name][index] = rows[name]
    return wide
