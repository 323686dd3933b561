"""Between shapes, which are covariances, and the table's FWHMs and angles.

On the sky a shape is in degrees east and north, sizes are in arcseconds, and the angle runs from north through east.
Without a WCS they are in pixels, and the angle runs from +x towards +y.
"""

import astropy.units as u
import numpy as np
from astropy.table import Table

from ..filtering.resolved import as_shape, principal_variances
from ..physics.beams import FWHM_PER_SIGMA


def size_columns(shape: np.ndarray, covariance: np.ndarray, on_sky: bool) -> dict[str, np.ndarray]:
    """Return the size columns. A size's error is how far its variance's error would raise it, even from zero."""
    minor, major = principal_variances(shape)
    angle = np.arctan2(2 * shape[:, 1], shape[:, 0] - shape[:, 2]) / 2
    cos, sin = np.cos(angle), np.sin(angle)

    def error(*derivatives: np.ndarray) -> np.ndarray:
        return np.sqrt(np.abs(np.einsum("in,nij,jn->n", derivatives, covariance, derivatives)))

    columns, unit = {}, FWHM_PER_SIGMA * (3600 * u.arcsec if on_sky else 1.0)
    axes = {
        "major": (major, error(cos**2, 2 * cos * sin, sin**2)),
        "minor": (minor, error(sin**2, -2 * cos * sin, cos**2)),
    }
    for name, (variance, variance_error) in axes.items():
        sigma = np.sqrt(np.maximum(variance, 0))
        columns[f"size_{name}"] = sigma * unit
        columns[f"size_{name}_err"] = (np.sqrt(sigma**2 + variance_error) - sigma) * unit

    with np.errstate(all="ignore"):
        angle_error = np.degrees(error(-cos * sin, cos**2 - sin**2, cos * sin) / (major - minor))
    degrees = (90 - np.degrees(angle) if on_sky else np.degrees(angle)) % 180
    columns["size_angle"] = np.where(major == 0, 0.0, degrees) * u.deg
    columns["size_angle_err"] = np.where(major == 0, 90.0, np.minimum(angle_error, 90.0)) * u.deg
    return columns


def shapes_of(table: Table) -> tuple[np.ndarray, bool]:
    """Return the shapes of a table's rows, zero if it has no sizes, and whether they are on the sky."""
    if not {"size_major", "size_minor", "size_angle"} <= set(table.colnames):
        return np.zeros((len(table), 3)), False
    major, minor, angle = (
        u.Quantity(table[f"size_{name}"]) for name in ("major", "minor", "angle")
    )
    on_sky = major.unit.is_equivalent(u.deg)
    major, minor = (
        (size.to_value(u.deg) if on_sky else size.value) / FWHM_PER_SIGMA for size in (major, minor)
    )
    radians = np.radians(90 - angle.value if on_sky else angle.value)
    along, across = (
        np.array([np.cos(radians), np.sin(radians)]),
        np.array([-np.sin(radians), np.cos(radians)]),
    )
    matrices = np.einsum("in,jn,n->nij", along, along, major**2) + np.einsum(
        "in,jn,n->nij", across, across, minor**2
    )
    return np.nan_to_num(as_shape(matrices)), on_sky
