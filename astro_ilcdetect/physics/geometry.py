"""Where pixels are on the sky, and what shape they have there."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import BaseCoordinateFrame, SkyCoord, position_angle
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame

from ..exceptions import about, quietly

STERADIANS_PER_SQUARE_DEGREE = (np.pi / 180) ** 2
_CYLINDRICAL = "CAR", "CEA", "MER"


def projection(wcs: WCS) -> str:
    """Return the three letters that name a WCS's projection."""
    return wcs.wcs.ctype[wcs.wcs.lng][5:8]


def reference_jacobian(wcs: WCS) -> np.ndarray:
    """Return the matrix from pixel offsets to degrees east and north, at the reference point."""
    return wcs.pixel_scale_matrix[[wcs.wcs.lng, wcs.wcs.lat]]


def full_turn(wcs: WCS) -> np.ndarray | None:
    """Return the (x, y) offset after which a cylindrical projection repeats; None for any other."""
    if projection(wcs) not in _CYLINDRICAL:
        return None
    return np.linalg.solve(reference_jacobian(wcs), [360.0, 0.0])


def _unbounded(wcs: WCS) -> WCS:
    """Let a cylinder go on beyond 180° from its reference point, where wcslib would give NaN."""
    if projection(wcs) not in _CYLINDRICAL:
        return wcs
    wcs = wcs.deepcopy()
    wcs.wcs.set()
    wcs.wcs.bounds_check(False, False)
    return wcs


def to_lonlat(wcs: WCS, xy: np.ndarray) -> np.ndarray:
    """Turn (n, 2) pixel positions into longitudes and latitudes, in degrees."""
    world = _unbounded(wcs).all_pix2world(xy, 0) if len(xy) else np.empty((0, 2))
    # wcslib's longitudes can be negative, and astropy-healpix interpolates those wrongly.
    return np.column_stack([world[:, wcs.wcs.lng] % 360, world[:, wcs.wcs.lat]])


def to_pixels(wcs: WCS, lonlat: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Invert `to_lonlat`; NaN off the projection. A cylinder's turn is that ``near`` a pixel."""
    world = lonlat[:, :: 1 if wcs.wcs.lng == 0 else -1]
    xy = wcs.all_world2pix(world, 0, quiet=True) if len(world) else np.empty((0, 2))
    turn = full_turn(wcs)
    if turn is None:
        return xy
    degrees_away = (xy - near) @ reference_jacobian(wcs)[0]
    return xy - np.rint(degrees_away / 360)[:, None] * turn


def middle(shape: tuple[int, ...]) -> np.ndarray:
    """Return the (x, y) of the middle of an image."""
    return (np.array(shape[::-1]) - 1) / 2


def in_frame(
    lonlat: np.ndarray, source: BaseCoordinateFrame, target: BaseCoordinateFrame
) -> np.ndarray:
    """Turn (n, 2) degrees in one frame into degrees in another."""
    if source.is_equivalent_frame(target):
        return lonlat
    with quietly():  # of NaN
        return lonlat_in(target, SkyCoord(*(lonlat.T * u.deg), frame=source))


def frame_rotations(
    lonlat: np.ndarray, source: BaseCoordinateFrame, target: BaseCoordinateFrame
) -> np.ndarray:
    """Return (n, 2, 2) matrices that turn (east, north) in one frame into the same in another.

    ``lonlat`` holds the (n, 2) places, in degrees in the ``source`` frame.
    """
    if source.is_equivalent_frame(target):
        return np.broadcast_to(np.eye(2), (len(lonlat), 2, 2))
    pole = in_frame(np.array([[0.0, 90.0]]), source, target)
    places = in_frame(lonlat, source, target)
    angle = position_angle(*np.radians(places).T, *np.radians(pole[0])).rad
    cos = np.cos(angle)
    sin = np.sin(angle)
    return np.stack([cos, sin, -sin, cos], axis=1).reshape(-1, 2, 2)


def to_vectors(lonlat: np.ndarray) -> np.ndarray:
    """Turn longitudes and latitudes, in degrees, into unit vectors."""
    lon, lat = np.radians(lonlat).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def jacobians(wcs: WCS, xy: np.ndarray) -> np.ndarray:
    """Return, at (n, 2) positions, the matrices from pixel offsets to degrees east and north."""
    lon, lat = np.radians(to_lonlat(wcs, xy)).T
    east = np.column_stack([-np.sin(lon), np.cos(lon), np.zeros_like(lon)])
    north = np.column_stack([-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)])
    steps = [
        to_vectors(to_lonlat(wcs, xy + h)) - to_vectors(to_lonlat(wcs, xy - h))
        for h in np.eye(2) / 2
    ]
    return np.degrees(np.einsum("anv,pnv->nap", [east, north], steps))


def sample_jacobians(wcs: WCS, box: tuple[slice, slice], count: int = 5) -> np.ndarray:
    """Return `jacobians` on a (count, count) grid that spans a box."""
    y, x = np.meshgrid(
        *(np.linspace(part.start, part.stop - 1, count) for part in box), indexing="ij"
    )
    return jacobians(wcs, np.column_stack([x.ravel(), y.ravel()])).reshape(count, count, 2, 2)


def central_jacobian(wcs: WCS | None, box: tuple[slice, slice]) -> np.ndarray | None:
    """Return the Jacobian at the centre of a box, or as near to it as the projection allows."""
    if wcs is None:
        return None
    found = sample_jacobians(wcs, box).reshape(-1, 2, 2)
    found = found[np.argsort(np.hypot(*np.mgrid[-2:3, -2:3]).ravel(), kind="stable")]
    found = found[
        np.abs(np.nan_to_num(found[:, 0, 0] * found[:, 1, 1] - found[:, 0, 1] * found[:, 1, 0])) > 0
    ]
    return found[0] if len(found) else None


def frame_of(wcs: WCS) -> BaseCoordinateFrame:
    """Return a WCS's celestial frame."""
    if wcs.wcs.ctype[wcs.wcs.lng].startswith("ELON"):
        from astropy.coordinates import BarycentricMeanEcliptic

        return BarycentricMeanEcliptic()
    try:
        return wcs_to_celestial_frame(wcs)
    except ValueError:
        raise ValueError(
            f"The sky frame of the axes {list(wcs.wcs.ctype)} is not known. Use equatorial, "
            "Galactic or ecliptic ones."
        ) from None


def lonlat_in(frame: BaseCoordinateFrame, positions: SkyCoord) -> np.ndarray:
    """Return sky positions as (n, 2) degrees in a frame."""
    there = (
        positions.reshape(-1)
        .transform_to(frame, merge_attributes=False)
        .represent_as("unitspherical")
    )
    return np.column_stack([there.lon.to_value(u.deg), there.lat.to_value(u.deg)])


def parse_frame(frame: Any) -> BaseCoordinateFrame:
    """Read a frame, by astropy's name or HEALPix's."""
    if isinstance(frame, str):
        names = dict.fromkeys(("c", "q", "celestial", "equatorial"), "icrs") | {"g": "galactic"}
        names |= dict.fromkeys(("e", "ecliptic"), "barycentricmeanecliptic")
        frame = names.get(frame.strip().lower(), frame.strip().lower())
    try:
        return SkyCoord(0, 0, unit="deg", frame=frame).frame.replicate_without_data()
    except ValueError:
        raise about(
            ValueError(
                f"frame {frame!r} is not known. Use 'galactic', 'icrs', 'fk5' or 'ecliptic'."
            ),
            "frame",
        ) from None
