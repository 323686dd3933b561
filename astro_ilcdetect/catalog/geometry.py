"""What a table's ``meta`` keeps of the map's geometry, so that its rows can be drawn."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from ..exceptions import quietly
from ..physics.beams import Beam, GaussianBeam
from ..physics.ellipses import as_shape
from ..physics.geometry import jacobians

_WIDEST_BEAM = {True: "widest_beam_on_sky", False: "widest_beam_in_pixels"}
_DIGITS = 9  # so that a FITS card holds a value exactly


def geometry_meta(wcs: WCS | None, beams: Sequence[Beam]) -> dict[str, Any]:
    """Return the entries of ``meta`` that hold the WCS and the widest beam's ellipse.

    The beam is its major and minor FWHM, and its angle in degrees. If it is fixed on the sky, those
    are in degrees and from north through east; if not, in pixels and from +y through +x.
    """
    widest = max(beams, key=lambda beam: beam.axes[0])
    meta: dict[str, Any] = {
        _WIDEST_BEAM[widest.on_sky]: [float(f"{value:.{_DIGITS}g}") for value in widest.axes]
    }
    if wcs is not None:
        with quietly():
            cards = {key: value for key, value in wcs.to_header(relax=True).items() if key}
        meta["wcs_header"] = json.dumps(cards, separators=(",", ":"), default=str)
    return meta


def pixel_matrices(table: Table) -> np.ndarray:
    """Return (n, 2, 2) matrices that turn pixel offsets at each row into degrees east and north.

    A table stored without its WCS gives those at the centre of its map.
    """
    if "wcs_header" in table.meta:
        with quietly():
            wcs = WCS(fits.Header(json.loads(table.meta["wcs_header"])))
            return jacobians(wcs, np.column_stack([table["x_centroid"], table["y_centroid"]]))
    if "pixel_matrix" not in table.meta:
        raise ValueError("The table's meta does not relate its pixels to the sky. Use a sky frame.")
    return np.broadcast_to(np.reshape(table.meta["pixel_matrix"], (2, 2)), (len(table), 2, 2))


def widest_beam(table: Table) -> tuple[np.ndarray, bool] | None:
    """Return the widest beam's shape, and whether that is on the sky; None if it was not kept."""
    for on_sky, key in _WIDEST_BEAM.items():
        if key in table.meta:
            beam = GaussianBeam.from_axes(*table.meta[key], on_sky=on_sky)
            return as_shape(beam.covariance), on_sky
    return None
