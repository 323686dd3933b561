"""The small pictures of each source: data, model and residual in every band, a byte to a pixel."""

import base64
from typing import Any

import numpy as np
from astropy.table import Table

from ...catalog.flags import SourceFlags
from ...data.cube import BandCube
from ..cutouts import background_plane, cutouts_around

_MOST_SOURCES = 300
_BYTES_A_BAND = 3 * 33**2 * 4 // 3 + 40  # three of the largest stamps, as text
_LEVELS = 127  # on each side of zero, which leaves 255 for a blank pixel


def packed_stamps(
    cube: BandCube, residual: BandCube, sources: Table, room: int
) -> dict[int, dict[str, Any]]:
    """Return, by row, the stamps of as many of the most significant rows as fit in ``room`` bytes."""
    count = int(np.clip(room // (_BYTES_A_BAND * len(cube.data)), 1, _MOST_SOURCES))
    strongest = np.argsort(
        -np.nan_to_num(np.abs(np.asarray(sources["significance"]))), kind="stable"
    )
    rows = strongest[np.asarray(sources["flags"])[strongest] & SourceFlags.NO_DATA == 0][:count]
    stamps = (
        zip(*(cutouts_around(one, sources[rows]) for one in (cube, residual)), strict=True)
        if len(rows)
        else []
    )
    return {int(row): _packed(*stamp) for row, stamp in zip(rows, stamps, strict=True)}


def _packed(data: np.ndarray, residual: np.ndarray) -> dict[str, Any]:
    """Take off the background's slope. Data and model share a scale; the residual has its own, to show more."""
    model = data - residual
    residual = residual - [background_plane(band) for band in residual]
    pictures = np.stack([model + residual, model, residual])
    limits = np.max(np.abs(np.nan_to_num(pictures)), axis=(2, 3))
    limits[:2] = limits[:2].max(axis=0)
    scaled = pictures / np.where(limits > 0, limits, 1)[..., None, None]
    levels = np.nan_to_num(np.rint(_LEVELS * (1 + scaled)), nan=255).astype(np.uint8)
    return {
        "side": data.shape[-1],
        "limits": [[f"{limit:.2g}" for limit in kind] for kind in limits],
        "pixels": base64.b64encode(
            levels[..., ::-1, :].tobytes()
        ).decode(),  # a canvas runs from the top down
    }
