"""Listing as one row a source that took several Gaussians to subtract: a nearby galaxy, a filament, a radio lobe."""

import numpy as np

from .._kernels.pairs import join_pairs
from ..catalog.flags import SourceFlags
from ..physics.ellipses import as_matrix, as_shape, principal_variances
from .model import Outlines

_OVERLAP = 3.0  # sigmas of their mean width; two equal Gaussians this far apart are joined at two thirds of a peak
_ALIKE = 5.0  # in area. A far smaller source is a core, or lies behind: it keeps its row, in the same group.
_LARGE = 1.0  # the least variance, over the PSF's, of a part of something larger: a source of one beam's size


def join_complexes(rows: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """Replace each chain of large, overlapping, positive rows by one row, flagged as a poor fit."""
    size = principal_variances(rows["shape"])[1] / np.sqrt(np.linalg.det(psf))
    large = np.flatnonzero(
        (size > _LARGE) & (rows["flags"] & SourceFlags.NEGATIVE == 0) & (rows["a"] > 0)
    )
    outlines = Outlines(
        rows["xy"][large], psf + as_matrix(rows["shape"][large]), rows["significance"][large]
    )
    i, j, _ = outlines.near(outlines, _OVERLAP)
    areas = np.sqrt(np.linalg.det(outlines.covariance))
    alike = np.maximum(areas[i], areas[j]) < _ALIKE * np.minimum(areas[i], areas[j])
    labels = join_pairs(len(large), i[alike], j[alike], len(large))
    rows, kept = rows.copy(), np.ones(len(rows), bool)
    for label in np.flatnonzero(np.bincount(labels) > 1):
        parts = large[labels == label]
        rows[parts[0]] = _joined(rows[parts])
        kept[parts[1:]] = False
    return rows[kept]


def _joined(parts: np.ndarray) -> np.ndarray:
    """Return the most significant part's row, with the flux, centroid and second moments of them all."""
    row = parts[[np.argmax(parts["significance"])]]
    weights = np.linalg.norm(parts["total"] / parts["total_error"].min(axis=0), axis=1)
    weights /= weights.sum()
    centroid = weights @ parts["xy"]
    offsets = parts["xy"] - centroid
    row["xy"] = centroid
    row["shape"] = weights @ (parts["shape"] + as_shape(offsets[:, None] * offsets[:, :, None]))
    row["total"] = parts["total"].sum(axis=0)
    # The parts trade flux with one another, so how their errors combine is unknown. These are upper bounds.
    row["covariance"] = len(parts) * parts["covariance"].sum(axis=0)
    row["total_error"] = np.sqrt(len(parts) * np.sum(parts["total_error"] ** 2, axis=0))
    row["xy_error"], row["shape_covariance"] = (
        weights @ parts["xy_error"],
        parts["shape_covariance"].sum(axis=0),
    )
    row["flags"] = (
        np.bitwise_or.reduce(parts["flags"]) & ~int(SourceFlags.NEAR_BRIGHT) | SourceFlags.POOR_FIT
    )
    return row[0]
