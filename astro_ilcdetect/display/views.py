"""A flat picture of a whole map, whether it is an image or a sphere, and the sources on it."""

from functools import cached_property

import astropy.units as u
import numpy as np
from astropy.table import Table
from astropy.wcs import WCS
from scipy.spatial import KDTree

from ..catalog.sizes import shapes_of
from ..data.blanks import SENTINEL
from ..data.description import FlatGrid, HealpixGrid
from ..physics.beams import FWHM_PER_SIGMA
from ..physics.ellipses import major_axis_angle, principal_variances, shape_transform
from ..physics.geometry import jacobians, lonlat_in, to_lonlat, to_pixels

_MOST_PIXELS = 1500  # along a side of the picture: more than a screen or a page can show
_SPHERE_SHAPE = 700, 1400
#: In degrees. Mollweide's ellipse is 4 √2 radians wide, and it is given a margin of two pixels.
_SPHERE_PIXEL = np.degrees(4 * np.sqrt(2)) / (_SPHERE_SHAPE[1] - 4)
_ROUND = np.array([1.0, 0.0, 1.0])  # the shape of a round Gaussian of unit variance


class View:
    """The pixels on which maps are drawn: an image's own, or a Mollweide projection of a sphere.

    Attributes
    ----------
    shape : (int, int)
        The (ny, nx) of those pixels.
    wcs : astropy.wcs.WCS or None
        Where they are on the sky.
    step : int
        A picture shows one pixel in so many along each axis, which is 1 unless the image is large.
    """

    def __init__(self, grid: FlatGrid | HealpixGrid) -> None:
        self.grid = grid
        self.shape = grid.shape if isinstance(grid, FlatGrid) else _SPHERE_SHAPE
        self.wcs = grid.wcs if isinstance(grid, FlatGrid) else _mollweide(grid)
        self.step = (max(self.shape) - 1) // _MOST_PIXELS + 1
        self._rows, self._columns = (
            range(min(self.step // 2, size - 1), size, self.step) for size in self.shape
        )

    @property
    def extent(self) -> tuple[float, float, float, float]:
        """The left, right, bottom and top edges of a picture, in pixels."""
        half = self.step / 2
        columns, rows = self._columns, self._rows
        return columns[0] - half, columns[-1] + half, rows[0] - half, rows[-1] + half

    @property
    def pixel_size(self) -> float:
        """The square root of a central pixel's area, in degrees; NaN without a WCS."""
        jacobian = FlatGrid(self.shape, self.wcs).jacobian
        return np.nan if jacobian is None else float(np.sqrt(abs(np.linalg.det(jacobian))))

    @property
    def is_whole_sky(self) -> bool:
        """Whether it shows the sphere in an outline, such as Mollweide's or Aitoff's."""
        return FlatGrid(self.shape, self.wcs).is_all_sky

    @property
    def shows_every_pixel(self) -> bool:
        """Whether a picture is as fine as the map, so that it keeps the peaks of sources."""
        if isinstance(self.grid, HealpixGrid):
            return bool(self.grid.pixel_size > _SPHERE_PIXEL)
        return self.step == 1

    def image(self, values: np.ndarray) -> np.ndarray:
        """Return the picture of one map, which spans `extent`. Blank pixels are NaN."""
        if isinstance(self.grid, HealpixGrid):
            pixels = self._sphere_pixels
            picture = np.where(pixels < 0, np.nan, np.asarray(values)[pixels])
        else:
            shown = np.s_[self._rows.start :: self.step, self._columns.start :: self.step]
            picture = np.asarray(values[shown], float)
        return np.where(np.abs(picture) < SENTINEL, picture, np.nan)

    @cached_property
    def _sphere_pixels(self) -> np.ndarray:
        """The sphere's pixel under each of the picture's; -1 outside the ellipse."""
        assert isinstance(self.grid, HealpixGrid)
        lonlat = to_lonlat(self.wcs, self._picture_places().reshape(-1, 2))
        on_sky = np.isfinite(lonlat).all(axis=1)
        pixels = np.full(len(lonlat), -1)
        pixels[on_sky] = self.grid.healpix.lonlat_to_healpix(*(lonlat[on_sky].T * u.deg))
        return pixels.reshape(self.shape)

    def _picture_places(self) -> np.ndarray:
        """Return the (x, y) of each pixel of a picture."""
        return np.stack(np.meshgrid(self._columns, self._rows), axis=-1)

    def places(self, sources: Table) -> np.ndarray:
        """Return the (n, 2) pixels, as (x, y), at which rows are drawn."""
        if not len(sources):
            return np.empty((0, 2))
        if isinstance(self.grid, FlatGrid):
            return np.column_stack([sources["x_centroid"], sources["y_centroid"]])
        lonlat = lonlat_in(self.grid.frame, sources["sky_centroid"])
        return to_pixels(self.wcs, lonlat, np.zeros(2))

    def beam_widths(self, sources: Table) -> np.ndarray:
        """Return the FWHM of each band's beam, in pixels; 0 if the table does not say."""
        if isinstance(self.grid, HealpixGrid):
            return np.atleast_1d(sources.meta.get("fwhm_arcsec", 0.0)) / 3600 / _SPHERE_PIXEL
        return np.atleast_1d(sources.meta.get("fwhm_pixels", 0.0))

    def outlines(self, sources: Table) -> np.ndarray:
        """Return each row's ellipse: its semi-axes in pixels, and its angle in radians from +x.

        It is the half-maximum contour of the source, seen through a round beam as wide as the
        finest. For a cluster it is the circle of radius θ500.
        """
        shapes, on_sky = shapes_of(sources)
        if "theta500" in sources.colnames:
            diameters = 2 * np.nan_to_num(u.Quantity(sources["theta500"]).to_value(u.deg))
            shapes = (diameters[:, None] / FWHM_PER_SIGMA) ** 2 * _ROUND
            on_sky = True
        if on_sky:
            shapes = self._in_pixels(shapes, self.places(sources))
        if "theta500" not in sources.colnames:
            shapes = shapes + (self.beam_widths(sources).min() / FWHM_PER_SIGMA) ** 2 * _ROUND
        minor, major = FWHM_PER_SIGMA / 2 * np.sqrt(np.maximum(principal_variances(shapes), 0))
        return np.column_stack([major, minor, major_axis_angle(shapes)])

    def _in_pixels(self, shapes: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Turn shapes on the sky into shapes in pixels; zero where the projection ends."""
        if self.wcs is None or not len(shapes):
            return np.zeros_like(shapes)
        to_pixel_offsets = np.linalg.pinv(np.nan_to_num(jacobians(self.wcs, places)))
        return np.einsum("nij,nj->ni", shape_transform(to_pixel_offsets), shapes)

    def near(self, sources: Table, beams: float) -> np.ndarray:
        """Say which pixels of a picture are within so many beams of the outline of a row."""
        pixels = self._picture_places()
        places = self.places(sources)
        on_map = np.isfinite(places).all(axis=1)
        is_near = np.zeros(pixels.shape[:2], bool)
        if on_map.any():
            reach = self.outlines(sources)[on_map, 0] + beams * np.median(self.beam_widths(sources))
            distance, nearest = KDTree(places[on_map]).query(
                pixels, distance_upper_bound=reach.max()
            )
            found = np.isfinite(distance)
            is_near[found] = distance[found] < reach[nearest[found]]
        return is_near

    def marker_radius(self, sources: Table) -> float:
        """Return the radius of a circle that shows in print, yet leaves a crowded field visible."""
        beam = np.median(self.beam_widths(sources))
        spacing = np.sqrt(np.prod(self.shape) / max(len(sources), 1))
        return float(max(1.1 * beam, min(max(self.shape) / 90, spacing / 6)))


def _mollweide(sphere: HealpixGrid) -> WCS:
    """Return the projection of a sphere, with longitude 0 at the centre and rising to the left."""
    axes = {"galactic": ("GLON", "GLAT"), "barycentricmeanecliptic": ("ELON", "ELAT")}
    ny, nx = _SPHERE_SHAPE
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = [f"{axis}-MOL" for axis in axes.get(sphere.frame.name, ("RA--", "DEC-"))]
    wcs.wcs.cdelt = [-_SPHERE_PIXEL, _SPHERE_PIXEL]
    wcs.wcs.crpix = [(nx + 1) / 2, (ny + 1) / 2]
    return wcs
