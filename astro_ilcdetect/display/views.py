"""Flat pictures of maps, whether they are images or spheres: the whole, and the piece around a source."""

from functools import cached_property

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.wcs import WCS
from scipy import ndimage

from .._kernels.channels import SENTINEL
from ..data.cube import BandCube, cut_out, describe
from ..data.description import FlatGrid, HealpixGrid
from ..io.positions import resolve_positions
from ..physics.geometry import lonlat_in, to_lonlat, to_pixels

_MOST_PIXELS = 1500  # along a side of the whole
_SPHERE = 700, 1400  # the shape of a sphere's picture
_SPHERE_PIXEL = np.degrees(4 * np.sqrt(2)) / (
    _SPHERE[1] - 4
)  # degrees: the ellipse is 4 √2 radians wide
_RINGS = 3.0  # FWHMs out to which a filter shows a source
_STAMP_RADIUS = 2.2  # in FWHMs of the source as the widest beam sees it
_MOST_STAMP_PIXELS = 16  # from the centre to the edge


class View:
    """The pixels on which maps are drawn: an image's own, or a Mollweide projection of a sphere."""

    def __init__(self, grid: FlatGrid | HealpixGrid) -> None:
        self._grid = grid
        self.shape = grid.shape if isinstance(grid, FlatGrid) else _SPHERE
        self.wcs = grid.wcs if isinstance(grid, FlatGrid) else _mollweide(grid)

    def image(self, values: np.ndarray) -> np.ndarray:
        """Return one whole map, thinned if it is large. It spans `shape`, with NaN where there are no data."""
        if isinstance(self._grid, HealpixGrid):
            picture = np.where(self._pixels < 0, np.nan, np.asarray(values)[self._pixels])
        else:
            step = max(self.shape) // _MOST_PIXELS + 1
            rows, columns = (slice(min(step // 2, size - 1), None, step) for size in self.shape)
            picture = np.asarray(values[rows, columns], float)
        return np.where(np.abs(picture) < SENTINEL, picture, np.nan)

    @cached_property
    def _pixels(self) -> np.ndarray:
        """The sphere's pixel under each of the picture's; -1 outside the ellipse."""
        assert isinstance(self._grid, HealpixGrid)
        lonlat = to_lonlat(self.wcs, np.indices(self.shape)[::-1].reshape(2, -1).T)
        shown, pixels = np.isfinite(lonlat).all(axis=1), np.full(len(lonlat), -1)
        pixels[shown] = self._grid.healpix.lonlat_to_healpix(*(lonlat[shown].T * u.deg))
        return pixels.reshape(self.shape)

    def places(self, sources: Table) -> np.ndarray:
        """Return the (x, y) at which rows are drawn."""
        if isinstance(self._grid, FlatGrid):
            return np.column_stack([sources["x_centroid"], sources["y_centroid"]])
        return to_pixels(
            self.wcs, lonlat_in(self._grid.frame, sources["sky_centroid"]), np.zeros(2)
        )

    def away_from(self, sources: Table, shape: tuple[int, ...]) -> np.ndarray:
        """Say which pixels of a picture of this ``shape`` lie beyond the sources and the filter's rings."""
        places = self.places(sources) if len(sources) else np.empty((0, 2))
        places = places[np.isfinite(places).all(axis=1)]
        beam = np.median(sources.meta.get("fwhm_pixels", 0))
        if isinstance(self._grid, HealpixGrid):
            beam = np.median(sources.meta["fwhm_arcsec"]) / 3600 / _SPHERE_PIXEL
        thinning, empty = self.shape[1] / shape[1], np.ones(shape, bool)
        x, y = np.clip(np.rint(places / thinning).astype(int), 0, np.array(shape[::-1]) - 1).T
        empty[y, x] = False
        return ndimage.distance_transform_edt(empty) * thinning > _RINGS * beam if len(x) else empty

    def marker_radius(self, sources: Table) -> float:
        """Return the radius of a circle that shows at any scale, and leaves a crowded field visible."""
        beam = np.median(sources.meta.get("fwhm_pixels", 0))
        spacing = np.sqrt(np.prod(self.shape) / max(len(sources), 1))
        return float(max(1.1 * beam, min(max(self.shape) / 90, spacing / 6)))


def _mollweide(sphere: HealpixGrid) -> WCS:
    kinds = {"galactic": ("GLON", "GLAT"), "barycentricmeanecliptic": ("ELON", "ELAT")}
    wcs, (ny, nx) = WCS(naxis=2), _SPHERE
    wcs.wcs.ctype = [f"{kind}-MOL" for kind in kinds.get(sphere.frame.name, ("RA--", "DEC-"))]
    wcs.wcs.cdelt, wcs.wcs.crpix = [-_SPHERE_PIXEL, _SPHERE_PIXEL], [(nx + 1) / 2, (ny + 1) / 2]
    return wcs


def stamps_around(cubes: list[BandCube], sources: Table) -> list[np.ndarray]:
    """Return, for each row, a square (cube, band, y, x) around it. The cubes have one grid and the same bands."""
    grid = describe(cubes[0]).grid
    xy, lonlat = resolve_positions(sources, cubes[0])
    if isinstance(grid, HealpixGrid):
        radii = (
            _STAMP_RADIUS * _seen_widths(sources, np.max(sources.meta["fwhm_arcsec"]), 1.0) / 3600
        )
        pixels = np.array([_pixels_around(grid, *one) for one in zip(lonlat, radii, strict=True)])
        values = np.array(
            [[np.asarray(band, float)[pixels] for band in cube.data] for cube in cubes]
        )
        masks = np.array(
            [
                np.broadcast_to(False if cube.mask is None else cube.mask, cube.data.shape)
                for cube in cubes
            ]
        )
        values[masks[..., pixels] | ~(np.abs(values) < SENTINEL)] = np.nan
        return list(np.moveaxis(values, 2, 0))

    pixel = 1.0 if grid.jacobian is None else 3600 * np.sqrt(abs(np.linalg.det(grid.jacobian)))
    radii = _STAMP_RADIUS * _seen_widths(sources, np.max(sources.meta["fwhm_pixels"]), pixel)
    stamps = []
    for centre, radius in zip(np.rint(xy).astype(int), radii, strict=True):
        step = int(np.ceil(radius / _MOST_STAMP_PIXELS))
        half = step * int(np.ceil(radius / step))
        stamps.append(
            np.array(
                [cut_out(cube, centre - half, 2 * half + 1)[:, ::step, ::step] for cube in cubes]
            )
        )
    return stamps


def _seen_widths(sources: Table, beam: float, pixel: float) -> np.ndarray:
    """Return the FWHM of each source through a beam, in units of ``pixel`` arcseconds."""
    own = (
        np.asarray(sources["size_major"]) / pixel
        if "size_major" in sources.colnames
        else np.zeros(len(sources))
    )
    return np.hypot(beam, np.nan_to_num(own))


def _pixels_around(sphere: HealpixGrid, lonlat: np.ndarray, radius: float) -> np.ndarray:
    """Return the pixels under a square with north up and east to the left."""
    offsets = np.linspace(-radius, radius, 2 * _MOST_STAMP_PIXELS + 1)
    east, north = np.meshgrid(-offsets, offsets)
    angle, distance = np.arctan2(east, north) * u.rad, np.hypot(east, north) * u.deg
    places = SkyCoord(*(lonlat * u.deg)).directional_offset_by(angle, distance)
    return sphere.healpix.lonlat_to_healpix(places.ra, places.dec)


def plane_through(stamp: np.ndarray) -> np.ndarray:
    """Return the tilted plane that best fits a stamp's valid pixels."""
    terms, valid = np.array([np.ones(stamp.shape), *np.indices(stamp.shape)]), np.isfinite(stamp)
    return np.tensordot(np.linalg.lstsq(terms[:, valid].T, stamp[valid])[0], terms, 1)
