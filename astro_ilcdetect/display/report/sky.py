"""The significance map for the page, and what its scripts need to place each pixel on the sky."""

from typing import Any

import numpy as np
from astropy.coordinates import ICRS, BaseCoordinateFrame, Galactic

from ...data.description import HealpixGrid
from ...physics.geometry import in_frame, to_lonlat, to_vectors
from ..drawing import SATURATED
from ..views import View
from .encoding import as_levels, as_numbers, as_text
from .evidence import Evidence

_MESH_CELLS = 4, 8, 16, 32, 64, 128  # along the longer side, tried in turn
_GOOD_MESH = 0.02  # the error of an interpolated position, in pixels of the picture
_USELESS_CELL = 0.5  # the same; the page gives no position in such a cell, at a projection's rim


def map_content(run: Evidence) -> dict[str, Any]:
    """Describe the picture of the significance map."""
    return {
        "height": run.significance.shape[0],
        "width": run.significance.shape[1],
        "levels": as_levels(run.significance / SATURATED),
        "saturated": SATURATED,
        "extent": run.view.extent,
        "showsEveryPixel": run.view.shows_every_pixel,
        "beam": float(run.view.beam_widths(run.sources).min()),
    }


def sky_content(view: View) -> dict[str, Any] | None:
    """Describe where the map's pixels are; None if that is unknown.

    A browser cannot read a WCS. A sphere's projection is simple enough to repeat there. For an
    image, the page interpolates in a mesh of directions, made as fine as it needs to be.
    """
    native = view.grid.frame
    if native is None or view.wcs is None:
        return None
    shown = Galactic() if native.name == "galactic" else ICRS()
    content: dict[str, Any] = {"frame": shown.name, "toGalactic": _rotation(ICRS(), Galactic())}
    if isinstance(view.grid, HealpixGrid):
        content["mollweide"] = {
            "centre": (view.wcs.wcs.crpix - 1).tolist(),
            "degreesPerPixel": view.wcs.wcs.cdelt[1],
            "rotation": _rotation(native, shown),
        }
    else:
        content["mesh"] = _mesh(view, shown)
    return content


def _rotation(source: BaseCoordinateFrame, target: BaseCoordinateFrame) -> list[list[float]]:
    """Return the matrix that turns a direction in one frame into the same in another."""
    axes = np.array([[0.0, 0.0], [90.0, 0.0], [0.0, 90.0]])
    return as_numbers(to_vectors(in_frame(axes, source, target)).T)


def _mesh(view: View, frame: BaseCoordinateFrame) -> dict[str, Any]:
    """Return the coarsest mesh of directions, over the picture's extent, that interpolates well."""
    left, right, bottom, top = view.extent
    sides = np.array([right - left, top - bottom])
    pixel = view.step * np.radians(view.pixel_size)
    for n_cells in _MESH_CELLS:
        nx, ny = np.ceil(n_cells * sides / sides.max()).astype(int).tolist()
        # Directions at the nodes, and halfway between them to test the interpolation.
        x = np.linspace(left, right, 2 * nx + 1)
        y = np.linspace(bottom, top, 2 * ny + 1)
        exact = _directions(view, frame, x, y)
        nodes = exact[::2, ::2]
        errors = _interpolation_errors(nodes, exact) / pixel
        if np.all(errors < _GOOD_MESH):
            break
    return {
        "columns": nx,
        "rows": ny,
        "directions": as_text(nodes.astype("<f8")),
        "uselessCells": np.flatnonzero(~(errors < _USELESS_CELL)).tolist(),
    }


def _directions(view: View, frame: BaseCoordinateFrame, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    pixels = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    lonlat = in_frame(to_lonlat(view.wcs, pixels), view.grid.frame, frame)
    return to_vectors(lonlat).reshape(len(y), len(x), 3)


def _interpolation_errors(nodes: np.ndarray, exact: np.ndarray) -> np.ndarray:
    """Return each cell's error in radians: the worst at its centre and on two of its sides."""
    along_x = nodes[:, 1:] + nodes[:, :-1]
    along_y = nodes[1:] + nodes[:-1]
    trials = (
        (along_x[1:] + along_x[:-1], exact[1::2, 1::2]),
        (along_x[:-1], exact[:-1:2, 1::2]),
        (along_y[:, :-1], exact[1::2, :-1:2]),
    )
    errors = [
        np.linalg.norm(summed / np.linalg.norm(summed, axis=-1, keepdims=True) - truth, axis=-1)
        for summed, truth in trials
    ]
    return np.max(errors, axis=0)
