"""Adding sources to a cube: the residual's models, and injected sources."""

from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from .._kernels.profiles import add_sources
from ..catalog.sizes import shapes_of
from ..data.arrays import is_lazy, to_dask
from ..data.cube import BandCube, HealpixCube, describe, with_data
from ..data.description import FlatGrid, HealpixGrid
from ..filtering.profiles import tabulate
from ..filtering.resolved import add_resolved, peak_share
from ..io.positions import resolve_positions
from ..physics.beams import FWHM_PER_SIGMA, Beam, GaussianBeam
from ..physics.ellipses import as_shape, principal_variances, shape_transform
from ..physics.geometry import to_lonlat, to_vectors
from ..tiling.blocks import make_blocks
from ..tiling.sphere import is_tiled

_ON_SPHERE = 2.5  # FWHMs out to which a source is drawn on the sphere: 3e-8 of a Gaussian's peak


class Painted(NamedTuple):
    """Sources to add."""

    positions: np.ndarray  #: pixels; for HEALPix, longitudes and latitudes
    totals: np.ndarray  #: (source, band)
    shapes: np.ndarray  #: (source, 3), zero for a point
    peaks: (
        np.ndarray
    )  #: (source, band). Where one differs from what the shape gives, the band's shape is widened.

    @classmethod
    def points(cls, positions: np.ndarray, peaks: np.ndarray) -> "Painted":
        """Describe point sources."""
        return cls(positions, peaks, np.zeros((len(positions), 3)), peaks)

    def select(self, rows: np.ndarray) -> "Painted":
        """Return some of them."""
        return Painted(*(column[rows] for column in self))


#: Sources that share their beams, all in pixels.
Batch = tuple[tuple[Beam, ...], Painted]


def paint(cube: BandCube, sources: Painted, halo: int, shapes_on_sky: bool = False) -> BandCube:
    """Return a copy of a cube with sources added, lazily if its data are lazy.

    ``halo`` is the pipeline's, so that each source gets the PSF that it was fitted with.
    """
    description = describe(cube)
    grid, beams = description.grid, description.known_beams()
    sources = sources.select(np.isfinite(sources.positions).all(axis=1))
    sources = sources._replace(
        totals=np.nan_to_num(sources.totals), peaks=np.nan_to_num(sources.peaks)
    )
    if isinstance(grid, HealpixGrid):
        return with_data(cube, _paint_sphere(cube.data, grid, beams, sources))
    if is_tiled(description):
        return with_data(cube, _paint_all_sky(cube.data, grid, beams, sources))
    batches = []
    for block in make_blocks(grid, halo, 1e18, beams):
        own = sources.select(block.owns(sources.positions))
        if shapes_on_sky and own.shapes.any():
            to_pixels = shape_transform(np.linalg.inv(block.local_jacobians(own.positions)))
            own = own._replace(shapes=np.einsum("nij,nj->ni", to_pixels, own.shapes))
        psfs = tuple(beam.in_pixels(block.jacobian) for beam in beams)
        for shift in (0, -grid.period, grid.period) if grid.period else (0,):
            batches.append((psfs, own._replace(positions=own.positions + np.array([shift, 0]))))
    if not is_lazy(cube.data):
        return with_data(cube, _paint_flat(cube.data, batches))
    whole_spectra = to_dask(cube.data).rechunk({0: -1})
    return with_data(
        cube, whole_spectra.map_blocks(_Painter(batches), dtype=float, meta=np.empty((0, 0, 0)))
    )


class _Painter:
    def __init__(self, batches: list[Batch]) -> None:
        self.batches = batches

    def __call__(self, chunk: np.ndarray, block_info: Any = None) -> np.ndarray:
        _, (y, _), (x, _) = block_info[0]["array-location"]
        moved = [
            (psfs, own._replace(positions=own.positions - (x, y))) for psfs, own in self.batches
        ]
        return _paint_flat(chunk, moved)


def _paint_flat(data: np.ndarray, batches: list[Batch]) -> np.ndarray:
    out, everywhere = np.array(data, float, order="C"), np.ones(data.shape[1:])
    for psfs, sources in batches:
        resolved = np.count_nonzero(sources.shapes, axis=1) > 0
        distinct = tuple(dict.fromkeys(psfs))
        profile_of = np.array([distinct.index(psf) for psf in psfs])
        xy, peaks = (
            np.ascontiguousarray(column[~resolved])
            for column in (sources.positions, sources.totals)
        )
        add_sources(out, everywhere, tabulate(distinct), profile_of, xy, peaks, (0, out.shape[1]))
        for position, totals, shape, own_peaks in zip(*sources.select(resolved), strict=True):
            for plane, psf, total, peak in zip(out, psfs, totals, own_peaks, strict=True):
                add_resolved(
                    plane,
                    None,
                    psf,
                    np.r_[position, _shape_in_band(psf, shape, total, peak), total],
                )
    return out


def _shape_in_band(psf: Beam, shape: np.ndarray, total: float, peak: float) -> np.ndarray:
    """Widen or narrow a shape a little, so that it has a given peak: a bright source is fitted in each band apart."""
    widening = total * peak_share(psf, shape) / peak if peak else 0.0
    if not 0.75 < widening < 1.33:  # then it is no Gaussian, but several listed as one
        return shape
    return shape + (widening - 1) * (shape + as_shape(psf.covariance))


def _paint_sphere(
    data: np.ndarray, sphere: HealpixGrid, beams: tuple[Beam, ...], sources: Painted
) -> np.ndarray:
    out, grid = np.array(data, float), sphere.healpix
    for lonlat, totals, shape, _ in zip(*sources, strict=True):
        pixels = grid.cone_search_lonlat(*(lonlat * u.deg), _radius(beams, shape) * u.deg)
        vectors = to_vectors(
            np.column_stack([angle.to_value(u.deg) for angle in grid.healpix_to_lonlat(pixels)])
        )
        out[:, pixels] += totals[:, None] * [
            _on_sky(beam, shape, lonlat, vectors) for beam in beams
        ]
    return out


def _paint_all_sky(
    data: np.ndarray, grid: FlatGrid, beams: tuple[Beam, ...], sources: Painted
) -> np.ndarray:
    out, vectors = np.array(data, float, order="C"), to_vectors(grid.lonlat.reshape(-1, 2))
    shown = np.flatnonzero(np.isfinite(vectors[:, 0]))
    tree, flat = KDTree(vectors[shown]), out.reshape(len(out), -1)
    for lonlat, totals, shape in zip(
        to_lonlat(grid.wcs, sources.positions), sources.totals, sources.shapes, strict=True
    ):
        pixels = shown[
            tree.query_ball_point(to_vectors(lonlat[None])[0], np.radians(_radius(beams, shape)))
        ]
        flat[:, pixels] += totals[:, None] * [
            _on_sky(beam, shape, lonlat, vectors[pixels]) for beam in beams
        ]
    return out


def _radius(beams: tuple[Beam, ...], shape: np.ndarray) -> float:
    """Return the degrees out to which a source is drawn on the sphere."""
    own = FWHM_PER_SIGMA * np.sqrt(principal_variances(shape)[1])
    return min(_ON_SPHERE * float(np.hypot(max(beam.axes[0] for beam in beams), own)), 45.0)


def _on_sky(beam: Beam, shape: np.ndarray, lonlat: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Evaluate a source of total 1. A resolved one hides the detail of a beam, which is taken as its Gaussian."""
    lon, lat = lonlat
    east, north = np.degrees(to_vectors(np.array([[lon + 90, 0], [lon, lat + 90]])) @ vectors.T)
    if not shape.any():
        return beam(east, north)
    xx, xy, yy = as_shape(beam.covariance) + shape
    seen = GaussianBeam(xx, yy, xy)
    return beam.area / seen.area * seen(east, north)


def painted_from(table: Table, cube: BandCube) -> tuple[Painted, bool]:
    """Read a catalogue's rows as sources in a cube's bands and unit. Also says whether their shapes are on the sky."""
    count = len(cube.data)
    if "band_amplitude" not in table.colnames or table["band_amplitude"][0].size != count:
        raise ValueError(
            f"sources needs a band_amplitude column with {count} bands, as this finder returns."
        )

    def in_unit(name: str) -> np.ndarray:
        column = table[name]
        values: np.ndarray = np.ma.filled(np.ma.asarray(column.value, dtype=float), np.nan).reshape(
            -1, count
        )
        unit = getattr(column, "unit", None)
        return values if cube.unit is None or unit is None else values * unit.to(cube.unit)

    positions = resolve_positions(table, cube)[isinstance(cube, HealpixCube)]
    peaks, (shapes, on_sky) = in_unit("band_amplitude"), shapes_of(table)
    if "band_total_amplitude" not in table.colnames:
        return Painted.points(positions, peaks), False
    totals = np.where(shapes.any(axis=1, keepdims=True), in_unit("band_total_amplitude"), peaks)
    return Painted(positions, totals, shapes, peaks), on_sky
