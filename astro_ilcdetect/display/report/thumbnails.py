"""Each row's cut-outs for the page, a byte to a pixel, within the room that the page has left."""

from typing import Any

import numpy as np
from astropy.table import QTable

from ...catalog.flags import SourceFlags
from ...data.cube import select_bands
from ...data.description import HealpixGrid
from ..cutouts import background_plane, blocks_for, cutout_radii, cutouts_around
from ..drawing import SATURATED, spread_out
from ..numbers import angle_text, band_names
from .encoding import as_levels, as_numbers
from .evidence import Evidence
from .rows import strongest_first

_MOST_BANDS = 8  # that fit side by side
_SIDES = 33, 25, 19, 15  # pixels, tried in turn; the last still has over three across a source
_MODEST_SIZE = 8_000_000  # bytes: sharper cut-outs are not worth a larger page than this
_FAINT_PER_STRONG = 4  # where room is short, so many faint rows get cut-outs for each strong one
_BYTES_A_NUMBER = 12
_BYTES_A_ROW = 70  # for the names of its fields, and its width as text


def thumbnails_content(run: Evidence, sources: QTable, room: int) -> dict[str, Any]:
    """Return the cut-outs of as many rows as fit in ``room`` bytes, by their place in ``sources``.

    If not all fit, those of middling significance go without: the faintest most need a look.
    """
    bands = spread_out(len(run.bands), _MOST_BANDS).tolist()
    names = band_names(sources, len(run.bands))
    content: dict[str, Any] = {"bands": [names[band] for band in bands], "rows": {}}
    order = strongest_first(sources)
    order = order[np.asarray(sources["flags"])[order] & SourceFlags.NO_DATA == 0]
    rank = np.arange(len(order))
    order = order[np.argsort(np.minimum(_FAINT_PER_STRONG * rank, rank[::-1]), kind="stable")]
    if not len(order):
        return content

    radii = cutout_radii(run.cube, sources[order])
    for most_side in _SIDES:
        sizes = _sizes_in_page(run, radii, most_side, n_pictures=3 * len(bands) + 1)
        if sizes.sum() <= min(room, _MODEST_SIZE):
            break
    kept = order[np.cumsum(sizes) <= room]
    if not len(kept):
        return content

    cubes = (
        run.as_cube(run.maps.significance),
        select_bands(run.cube, [run.bands[band] for band in bands]),
        select_bands(run.residual, bands),
    )
    squares = [cutouts_around(cube, sources[kept], most_side) for cube in cubes]
    for row, radius, *pictures in zip(kept.tolist(), radii, *squares, strict=False):
        content["rows"][row] = _packed(*pictures) | {"across": _across(run, radius, most_side)}
    return content


def _sizes_in_page(run: Evidence, radii: np.ndarray, most_side: int, n_pictures: int) -> np.ndarray:
    """Return the bytes that each row's cut-outs take, or slightly more."""
    if isinstance(run.view.grid, HealpixGrid):
        sides = np.full(len(radii), most_side)
    else:
        sides = np.array([blocks_for(radius, most_side)[0] for radius in radii])
    return n_pictures * (sides**2 * 4 / 3 + _BYTES_A_NUMBER) + _BYTES_A_ROW


def _across(run: Evidence, radius: float, most_side: int) -> str:
    """Say how wide a cut-out is."""
    grid = run.view.grid
    if isinstance(grid, HealpixGrid):
        return angle_text(2 * radius * most_side / (most_side - 1), 2)
    side, block = blocks_for(radius, most_side)
    if grid.jacobian is None:
        return f"{side * block} pixels"
    return angle_text(side * block * np.hypot(*grid.jacobian[:, 0]), 2)


def _packed(significance: np.ndarray, data: np.ndarray, residual: np.ndarray) -> dict[str, Any]:
    """Pack the significance, and then the data, the model and the residual of every band."""
    model = data - residual
    residual = residual - [background_plane(band) for band in residual]
    data = model + residual
    # The data's colours are set by the middle, or a bright neighbour would hide a faint row.
    margin = data.shape[-1] // 3
    data_limits = _largest(data[:, margin:-margin, margin:-margin])
    limits = np.concatenate([[SATURATED], data_limits, data_limits, _largest(residual)])
    pictures = np.concatenate([significance, data, model, residual])
    scaled = pictures / np.where(limits > 0, limits, 1)[:, None, None]
    return {"side": data.shape[-1], "limits": as_numbers(limits, 4), "levels": as_levels(scaled)}


def _largest(pictures: np.ndarray) -> np.ndarray:
    return np.nanmax(np.abs(pictures), axis=(1, 2), initial=0)
