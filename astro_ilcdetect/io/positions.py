"""Reading the positions that a caller gives."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import BaseCoordinateFrame, SkyCoord
from astropy.table import Table

from ..data.cube import BandCube, HealpixCube, describe
from ..physics.geometry import lonlat_in, middle, to_lonlat, to_pixels

_SKY = {("ra", "dec"): "icrs", ("glon", "glat"): "galactic", ("l", "b"): "galactic"}
_PIXEL = ("x_centroid", "y_centroid"), ("x", "y"), ("xcentroid", "ycentroid"), ("x_fit", "y_fit")


def resolve_positions(positions: Any, cube: BandCube) -> tuple[np.ndarray, np.ndarray]:
    """Return (n, 2) pixels, and (n, 2) degrees in the cube's frame; either is NaN where it has no meaning."""
    frame = describe(cube).grid.frame
    if isinstance(positions, Table):
        positions = _from_table(positions, frame is not None)
    if isinstance(positions, SkyCoord | BaseCoordinateFrame):
        if frame is None:
            raise ValueError("The positions are on the sky, but the data have no sky WCS. Give (x, y) pixels.")
        lonlat = lonlat_in(frame, SkyCoord(positions))
        return np.full(lonlat.shape, np.nan) if cube.wcs is None else to_pixels(
            cube.wcs, lonlat, middle(cube.data.shape[1:])
        ), lonlat
    try:
        xy = u.Quantity(positions, u.pix, dtype=float, ndmin=2).value
    except (TypeError, ValueError, u.UnitsError):
        xy = np.empty((1, 1))
    if xy.size and (xy.ndim != 2 or xy.shape[1] != 2):
        raise ValueError("positions must be a SkyCoord, an (n, 2) array of (x, y) pixels, or a table of either.")
    if isinstance(cube, HealpixCube):
        raise ValueError("A HEALPix map has no x and y. Give the positions as a SkyCoord.")
    xy = xy.reshape(-1, 2)
    return xy, np.full(xy.shape, np.nan) if cube.wcs is None else to_lonlat(cube.wcs, xy)


def _from_table(table: Table, has_sky: bool) -> Any:
    """Take the sky positions if they can be used, since pixels may be those of another map."""
    names = {name.lower(): name for name in table.colnames}

    def column(name: str) -> np.ndarray:
        return np.ma.filled(np.ma.asarray(table[names[name]].value, dtype=float), np.nan)

    pixels = next((pair for pair in _PIXEL if set(pair) <= set(names)), None)
    if has_sky or pixels is None:
        for values in table.itercols():
            if isinstance(values, SkyCoord):
                return values
        for pair, frame in _SKY.items():
            if set(pair) <= set(names):
                lon, lat = (column(name) * (table[names[name]].unit or u.deg) for name in pair)
                return SkyCoord(lon, lat, frame=frame)
    if pixels is None:
        raise ValueError(
            f"There are no positions in the columns {table.colnames}. Name them ra and dec, glon and glat, or x and y."
        )
    return np.column_stack([column(name) for name in pixels])


def names_of(positions: Any) -> Any:
    """Return a table's column of names, if it has one."""
    if not isinstance(positions, Table):
        return None
    names = {name.lower(): name for name in positions.colnames}
    return next(
        (positions[names[name]] for name in ("name", "source", "source_name", "label", "id") if name in names), None
    )
