"""Adding point sources to a cube: the residual's models, and injected sources."""

from typing import Any

import astropy.units as u
import numpy as np

from ..compiled.profiles import add_sources
from ..data.arrays import is_lazy, to_dask
from ..data.cube import BandCube, describe, with_data
from ..data.description import HealpixGrid
from ..filtering.profiles import tabulate
from ..physics.beams import Beam
from ..physics.geometry import to_vectors
from .blocks import make_blocks

#: Sources that share their beams: (beams in pixels, positions, amplitudes).
Batch = tuple[tuple[Beam, ...], np.ndarray, np.ndarray]


def paint(cube: BandCube, positions: np.ndarray, amplitudes: np.ndarray, halo: int) -> BandCube:
    """Return a copy of a cube with sources added, lazily if its data are lazy.

    Positions are pixels; for HEALPix, longitudes and latitudes. ``halo`` is the pipeline's, so that each source
    gets the PSF that it was fitted with.
    """
    description = describe(cube)
    grid, beams = description.grid, description.known_beams()
    good = np.isfinite(positions).all(axis=1)
    positions, amplitudes = positions[good], np.nan_to_num(amplitudes[good])
    if isinstance(grid, HealpixGrid):
        return with_data(cube, _paint_sphere(cube.data, grid, beams, positions, amplitudes))
    batches = []
    for block in make_blocks(grid, halo, 1e18, beams):
        psfs, here = tuple(beam.in_pixels(block.jacobian) for beam in beams), block.owns(positions)
        for shift in (0, -grid.period, grid.period) if grid.period else (0,):
            batches.append((psfs, positions[here] + (shift, 0), amplitudes[here]))
    if not is_lazy(cube.data):
        return with_data(cube, _paint_flat(cube.data, batches))
    data = to_dask(cube.data)
    return with_data(cube, data.rechunk({0: -1}).map_blocks(_Painter(batches), dtype=float, meta=np.empty((0, 0, 0))))


class _Painter:
    def __init__(self, batches: list[Batch]) -> None:
        self.batches = batches

    def __call__(self, chunk: np.ndarray, block_info: Any = None) -> np.ndarray:
        _, (y, _), (x, _) = block_info[0]["array-location"]
        return _paint_flat(chunk, [(psfs, xy - (x, y), amplitudes) for psfs, xy, amplitudes in self.batches])


def _paint_flat(data: np.ndarray, batches: list[Batch]) -> np.ndarray:
    out, everywhere = np.array(data, float, order="C"), np.ones(data.shape[1:])
    for psfs, xy, amplitudes in batches:
        distinct = tuple(dict.fromkeys(psfs))
        profile_of = np.array([distinct.index(psf) for psf in psfs])
        xy, amplitudes = np.ascontiguousarray(xy), np.ascontiguousarray(amplitudes)
        add_sources(out, everywhere, tabulate(distinct), profile_of, xy, amplitudes, (0, out.shape[1]))
    return out


def _paint_sphere(
    data: np.ndarray, sphere: HealpixGrid, beams: tuple[Beam, ...], lonlat: np.ndarray, amplitudes: np.ndarray
) -> np.ndarray:
    out, grid = np.array(data, float), sphere.healpix
    radius = min(2.5 * max(beam.axes[0] for beam in beams), 45.0) * u.deg
    for (lon, lat), peaks in zip(lonlat, amplitudes, strict=True):
        pixels = grid.cone_search_lonlat(lon * u.deg, lat * u.deg, radius)
        vectors = to_vectors(np.column_stack([angle.to_value(u.deg) for angle in grid.healpix_to_lonlat(pixels)]))
        east, north = np.degrees(to_vectors(np.array([[lon + 90, 0], [lon, lat + 90]])) @ vectors.T)
        out[:, pixels] += peaks[:, None] * [beam(east, north) for beam in beams]
    return out
