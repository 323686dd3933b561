"""Conversion between shapes, which are covariances, and the table's FWHMs and angles.

On the sky, a shape is in degrees east and north, sizes are in arcseconds, and the angle runs from
north through east. Without a WCS, all are in pixels and the angle runs from +x towards +y.
"""

import astropy.units as u
import numpy as np
from astropy.table import Table

from ..physics.beams import FWHM_PER_SIGMA
from ..physics.ellipses import major_axis_angle, principal_variances, shape_from_axes

_ROUNDING = 1e-12  # of the major variance: an unresolved minor axis is left with less than this


def size_columns(shape: np.ndarray, covariance: np.ndarray, on_sky: bool) -> dict[str, np.ndarray]:
    """Return the size columns, given (n, 3) shapes and their (n, 3, 3) covariances.

    A size's error is how much it would grow if its variance rose by one error. Unlike a linear
    propagation, that is finite for a size of zero.
    """
    minor, major = principal_variances(shape)
    minor = np.where(minor < _ROUNDING * major, 0.0, minor)
    angle = major_axis_angle(shape)
    cos = np.cos(angle)
    sin = np.sin(angle)

    def propagated(*derivatives: np.ndarray) -> np.ndarray:
        return np.sqrt(np.abs(np.einsum("in,nij,jn->n", derivatives, covariance, derivatives)))

    axes = {
        "major": (major, propagated(cos**2, 2 * cos * sin, sin**2)),
        "minor": (minor, propagated(sin**2, -2 * cos * sin, cos**2)),
    }
    to_fwhm = FWHM_PER_SIGMA * (3600 * u.arcsec if on_sky else 1.0)
    columns = {}
    for name, (variance, variance_error) in axes.items():
        sigma = np.sqrt(np.maximum(variance, 0))
        columns[f"size_{name}"] = sigma * to_fwhm
        columns[f"size_{name}_err"] = (np.sqrt(sigma**2 + variance_error) - sigma) * to_fwhm

    degrees = 90 - np.degrees(angle) if on_sky else np.degrees(angle)
    with np.errstate(all="ignore"):
        angle_error = propagated(-cos * sin, cos**2 - sin**2, cos * sin) / (major - minor)
    degrees_error = np.minimum(np.degrees(angle_error), 90.0)
    columns["size_angle"] = np.where(major == 0, 0.0, degrees % 180) * u.deg
    columns["size_angle_err"] = np.where(major == 0, 90.0, degrees_error) * u.deg
    return columns


def shapes_of(table: Table) -> tuple[np.ndarray, bool]:
    """Return the rows' (n, 3) shapes, and whether they are on the sky. A point's shape is zero."""
    if not {"size_major", "size_minor", "size_angle"} <= set(table.colnames):
        return np.zeros((len(table), 3)), False
    fwhms = u.Quantity([u.Quantity(table["size_major"]), u.Quantity(table["size_minor"])])
    on_sky = fwhms.unit.is_equivalent(u.deg)
    major, minor = (fwhms.to_value(u.deg) if on_sky else fwhms.value) / FWHM_PER_SIGMA
    degrees = u.Quantity(table["size_angle"]).value
    angle = np.radians(90 - degrees if on_sky else degrees)
    return np.nan_to_num(shape_from_axes(major, minor, angle)), on_sky


def given_shapes(table: Table, of_clusters: bool) -> tuple[np.ndarray, bool]:
    """Return the (n, 3) shapes that a table states, NaN for none; and whether they are on the sky.

    A cluster's shape is θ500² along each axis.
    """
    if of_clusters and "theta500" in table.colnames:
        sizes = u.Quantity(table["theta500"])
        if not sizes.unit.is_equivalent(u.deg):
            raise ValueError("The column theta500 needs a unit of angle, such as arcmin.")
        return np.outer(sizes.to_value(u.deg) ** 2, [1.0, 0.0, 1.0]), True
    if of_clusters or not {"size_major", "size_minor", "size_angle"} <= set(table.colnames):
        return np.full((len(table), 3), np.nan), False
    shapes, on_sky = shapes_of(table)
    shapes[np.isnan(u.Quantity(table["size_major"]).value)] = np.nan
    return shapes, on_sky
