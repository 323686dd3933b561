"""A Gaussian beam whose size and shape vary across the sky."""

import numpy as np
from astropy.coordinates import BaseCoordinateFrame
from astropy.wcs import WCS
from scipy import ndimage

from ..exceptions import about
from .beams import FWHM_PER_SIGMA
from .geometry import frame_of, frame_rotations, in_frame, middle, to_pixels


class PsfMap:
    """The beam at each pixel of a grid on the sky, which is usually much coarser than the data's.

    Parameters
    ----------
    planes : numpy.ndarray
        (3, ny, nx): the major FWHM, the minor FWHM and the position angle, all in degrees. The
        angle runs from north through east in the frame of ``wcs``.
    wcs : astropy.wcs.WCS
        The grid's two sky axes.
    name : str
        Where it came from, for messages and the catalogue's ``meta``.
    """

    def __init__(self, planes: np.ndarray, wcs: WCS, name: str) -> None:
        self.wcs = wcs
        self.name = name
        major, minor, angle = planes
        self._known = np.isfinite(planes).all(axis=0) & (major > 0) & (minor > 0)
        if not self._known.any():
            raise self.error("holds no beam: its axes are all NaN or zero. Give one that does")
        nearest = ndimage.distance_transform_edt(
            ~self._known, return_distances=False, return_indices=True
        )
        major, minor, angle = planes[:, *nearest].astype(float)
        along = (major / FWHM_PER_SIGMA) ** 2
        across = (minor / FWHM_PER_SIGMA) ** 2
        east = np.sin(np.radians(angle))
        north = np.cos(np.radians(angle))
        # Covariances are interpolated, because an angle jumps by 180° between equal beams.
        self._moments = (
            along * east**2 + across * north**2,
            (along - across) * east * north,
            along * north**2 + across * east**2,
        )

    def covariance(self, lonlat: np.ndarray, frame: BaseCoordinateFrame) -> np.ndarray:
        """Return the beam's covariance at some places.

        Beyond the map's edge, and where it is blank, the nearest beam is used.

        Parameters
        ----------
        lonlat : numpy.ndarray
            (n, 2) longitudes and latitudes, in degrees.
        frame : astropy.coordinates.BaseCoordinateFrame
            Their frame, which also sets the direction of north in the result.

        Returns
        -------
        numpy.ndarray
            (n, 2, 2) in square degrees, along (east, north). NaN for a place that is NaN, or that
            the map's projection cannot show.
        """
        own_frame = frame_of(self.wcs)
        own_lonlat = in_frame(np.asarray(lonlat, float), frame, own_frame)
        xy = self._pixels(own_lonlat)
        rows_and_columns = np.nan_to_num(xy).T[::-1]
        xx, xy_moment, yy = (
            ndimage.map_coordinates(moment, rows_and_columns, order=1, mode="nearest")
            for moment in self._moments
        )
        covariance = np.stack([xx, xy_moment, xy_moment, yy], axis=1).reshape(-1, 2, 2)
        covariance[~np.isfinite(xy).all(axis=1)] = np.nan
        rotation = frame_rotations(own_lonlat, own_frame, frame)
        return rotation @ covariance @ rotation.swapaxes(1, 2)

    def covers(self, lonlat: np.ndarray, frame: BaseCoordinateFrame) -> np.ndarray:
        """Say whether each of (n, 2) places is within one of the map's pixels of a known beam."""
        xy = self._pixels(in_frame(lonlat, frame, frame_of(self.wcs)))
        rows_and_columns = np.nan_to_num(xy, nan=-2.0).T[::-1]
        known = self._known.astype(float)
        return ndimage.map_coordinates(known, rows_and_columns, order=1, mode="grid-constant") > 0

    def error(self, problem: str) -> ValueError:
        """Return an error that names this map."""
        return about(ValueError(f"The PSF map {self.name} {problem}."), "psf_map")

    def _pixels(self, lonlat: np.ndarray) -> np.ndarray:
        # wcslib's structures are not safe to share between threads.
        return to_pixels(self.wcs.deepcopy(), lonlat, near=middle(self._known.shape))
