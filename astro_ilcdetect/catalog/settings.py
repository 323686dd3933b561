"""The settings of the search that made a table, as its ``meta`` records them."""

from typing import Any

from astropy.table import Table


def setting(table: Table, key: str, default: Any = None) -> Any:
    """Return a setting. Of a combination of finders, return that of the first that has it."""
    n_finders = len(str(table.meta.get("finder_names", "")).split(","))
    keys = [key] + [f"{key}_{number}" for number in range(1, n_finders + 1)]
    return next((table.meta[one] for one in keys if one in table.meta), default)
