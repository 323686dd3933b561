"""Adding sources to a cube: the residual's models, and injected sources."""

from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from ..catalog.sizes import given_shapes
from ..data.arrays import is_lazy, to_dask
from ..data.cube import BandCube, HealpixCube, describe, with_data
from ..data.description import BandDescription, FlatGrid, HealpixGrid
from ..io.positions import resolve_positions
from ..models.profiles import GAUSSIAN, Profile, cluster_profile
from ..models.psf import PSF
from ..physics.beams import FWHM_PER_SIGMA, Beam, GaussianBeam
from ..physics.ellipses import as_shape, principal_variances, shape_transform
from ..physics.geometry import to_lonlat, to_vectors
from ..tiling.blocks import make_blocks
from ..tiling.sphere import is_tiled
from .responses import block_psf

_ON_SPHERE = 2.5  # FWHMs out to which a source is drawn on the sphere: 3e-8 of a Gaussian's peak


class Painted(NamedTuple):
    """Sources to add."""

    positions: np.ndarray  #: pixels; for HEALPix, longitudes and latitudes
    totals: np.ndarray  #: (source, band)
    shapes: np.ndarray  #: (source, 3), zero for a point
    profile: Profile = GAUSSIAN
    are_peaks: bool = False  #: whether ``totals`` are the sources' peaks instead

    @classmethod
    def points(cls, positions: np.ndarray, peaks: np.ndarray) -> "Painted":
        """Describe point sources."""
        return cls(positions, peaks, np.zeros((len(positions), 3)))

    def select(self, rows: np.ndarray) -> "Painted":
        """Return some of them."""
        return self._replace(
            positions=self.positions[rows], totals=self.totals[rows], shapes=self.shapes[rows]
        )


#: Sources that share a PSF, all in pixels.
Batch = tuple[PSF, Painted]


def paint(cube: BandCube, sources: Painted, halo: int, shapes_on_sky: bool = False) -> BandCube:
    """Return a copy of a cube with sources added, lazily if its data are lazy.

    ``halo`` is the pipeline's, so that each source gets the PSF that it was fitted with.
    """
    description = describe(cube)
    grid, beams = description.grid, description.known_beams()
    sources = sources.select(np.isfinite(sources.positions).all(axis=1))
    sources = sources._replace(totals=np.nan_to_num(sources.totals))
    if isinstance(grid, HealpixGrid):
        return with_data(cube, _paint_sphere(cube.data, grid, beams, sources))
    if is_tiled(description):
        return with_data(cube, _paint_all_sky(cube.data, grid, beams, sources))

    batches = _batches(description, grid, sources, halo, shapes_on_sky)
    # A map-maker's filter spreads a source over the whole map, so that cannot be done in pieces.
    if not is_lazy(cube.data) or any(psf.is_filtered for psf, _ in batches):
        return with_data(cube, _paint_flat(np.asarray(cube.data), batches, (0, 0), grid.period))
    whole_spectra = to_dask(cube.data).rechunk({0: -1})
    painter = _Painter(batches, grid.period)
    return with_data(cube, whole_spectra.map_blocks(painter, dtype=float, meta=np.empty((0, 0, 0))))


def _batches(
    description: BandDescription, grid: FlatGrid, sources: Painted, halo: int, shapes_on_sky: bool
) -> list[Batch]:
    beams = description.known_beams()
    batches = []
    for block in make_blocks(grid, halo, 1e18, beams):
        own = sources.select(block.owns(sources.positions))
        if shapes_on_sky and own.shapes.any():
            to_pixels = shape_transform(np.linalg.inv(block.local_jacobians(own.positions)))
            own = own._replace(shapes=np.einsum("nij,nj->ni", to_pixels, own.shapes))
        in_pixels = [beam.in_pixels(block.jacobian) for beam in beams]
        psf = block_psf(description, block, range(len(beams)), in_pixels, np.zeros(2))
        if own.are_peaks:
            own = own._replace(
                totals=own.totals / psf.peak_shares(own.positions, own.shapes, own.profile)
            )
        batches.append((psf, own))
    return batches


class _Painter:
    def __init__(self, batches: list[Batch], period: int | None) -> None:
        self.batches = batches
        self.period = period

    def __call__(self, chunk: np.ndarray, block_info: Any = None) -> np.ndarray:
        _, (y, _), (x, _) = block_info[0]["array-location"]
        return _paint_flat(chunk, self.batches, (x, y), self.period)


def _paint_flat(
    data: np.ndarray, batches: list[Batch], corner: tuple[int, int], period: int | None
) -> np.ndarray:
    """Add sources to the part of a flat map whose first pixel is at the (x, y) ``corner``."""
    images = np.zeros(data.shape)
    for psf, sources in batches:
        for turn in (0, -period, period) if period else (0,):
            origin = corner[0] + turn, corner[1]
            psf.add(
                images, sources.positions, sources.shapes, sources.totals, sources.profile, origin
            )
    return data + (batches[0][0].filtered(images) if batches else images)


def _paint_sphere(
    data: np.ndarray, sphere: HealpixGrid, beams: tuple[Beam, ...], sources: Painted
) -> np.ndarray:
    out, grid = np.array(data, float), sphere.healpix
    for lonlat, totals, shape in zip(*sources[:3], strict=True):
        pixels = grid.cone_search_lonlat(
            *(lonlat * u.deg), _radius(beams, shape * sources.profile.variances.max()) * u.deg
        )
        vectors = to_vectors(
            np.column_stack([angle.to_value(u.deg) for angle in grid.healpix_to_lonlat(pixels)])
        )
        out[:, pixels] += totals[:, None] * [
            _on_sky(beam, shape, sources, lonlat, vectors) for beam in beams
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
            tree.query_ball_point(
                to_vectors(lonlat[None])[0],
                np.radians(_radius(beams, shape * sources.profile.variances.max())),
            )
        ]
        flat[:, pixels] += totals[:, None] * [
            _on_sky(beam, shape, sources, lonlat, vectors[pixels]) for beam in beams
        ]
    return out


def _radius(beams: tuple[Beam, ...], shape: np.ndarray) -> float:
    """Return the degrees out to which a source is drawn on the sphere."""
    own = FWHM_PER_SIGMA * np.sqrt(principal_variances(shape)[1])
    return min(_ON_SPHERE * float(np.hypot(max(beam.axes[0] for beam in beams), own)), 45.0)


def _on_sky(
    beam: Beam, shape: np.ndarray, kind: Painted, lonlat: np.ndarray, vectors: np.ndarray
) -> np.ndarray:
    """Evaluate a source of total, or peak, 1. A resolved one sees only its beam's Gaussian."""
    lon, lat = lonlat
    east, north = np.degrees(to_vectors(np.array([[lon + 90, 0], [lon, lat + 90]])) @ vectors.T)
    if not shape.any():
        return beam(east, north)
    values, peak = np.zeros(len(vectors)), 0.0
    for share, variance in zip(kind.profile.shares, kind.profile.variances, strict=True):
        xx, xy, yy = as_shape(beam.covariance) + variance * shape
        seen = GaussianBeam(xx, yy, xy)
        values += share * beam.area / seen.area * seen(east, north)
        peak += share * beam.area / seen.area
    return values / peak if kind.are_peaks else values


def painted_from(table: Table, cube: BandCube) -> tuple[Painted, bool]:
    """Read a catalogue's rows as sources in a cube's bands and unit.

    The second result says whether their shapes are given on the sky.
    """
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
    of_clusters = "theta500" in table.colnames
    shapes, on_sky = given_shapes(table, of_clusters)
    profile = cluster_profile() if of_clusters else GAUSSIAN
    peaks = in_unit("band_amplitude")
    if np.isnan(peaks).all() and "band_total_amplitude" in table.colnames:
        return Painted(
            positions, in_unit("band_total_amplitude"), np.nan_to_num(shapes), profile
        ), on_sky
    # A row's peak is that of its fitted model; its total may be an average over other sizes too.
    return Painted(positions, peaks, np.nan_to_num(shapes), profile, True), on_sky
