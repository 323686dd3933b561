"""Putting bands on one pixel grid.

reproject's cubic spline turns a whole map into NaN if one pixel is blank. Here a gap stays the
size that it was, and only the part of a map that is asked for is resampled.
"""

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from scipy import ndimage

from ..data.blanks import SENTINEL, fill_holes
from ..data.description import FlatGrid
from ..exceptions import about
from ..physics.beams import Beam
from ..physics.geometry import (
    central_jacobian,
    frame_of,
    in_frame,
    jacobians,
    middle,
    to_lonlat,
    to_pixels,
)
from ..physics.transfer import Transfer
from ..pieces import Box, shape_of, spans
from .band import Band
from .planes import Plane, float_type

#: The most pixels along a side of a regridded map.
LARGEST_SIDE = 65536
_COVERED = 0.7  # the least share of a resampled pixel that must come from valid ones
_MARGIN = 14  # pixels over which a cubic spline forgets the edge of what it was given


def convert(xy: np.ndarray, source: WCS, target: WCS, near: np.ndarray) -> np.ndarray:
    """Turn pixel positions on one grid into another's; on a cylinder, the turn ``near`` a pixel."""
    return to_pixels(
        target, in_frame(to_lonlat(source, xy), frame_of(source), frame_of(target)), near
    )


def _whole(band: Band) -> Box:
    return slice(0, band.data.shape[0]), slice(0, band.data.shape[1])


def _mesh(box: Box, count: int = 17) -> np.ndarray:
    """Return points that span a box, out to its pixels' edges."""
    y, x = np.meshgrid(*(np.linspace(part.start - 0.5, part.stop - 0.5, count) for part in box))
    return np.column_stack([x.ravel(), y.ravel()])


def jacobian_of(band: Band) -> np.ndarray:
    """Return the Jacobian at a band's centre."""
    jacobian = central_jacobian(band.wcs, _whole(band))
    if jacobian is None:
        raise ValueError(
            f"{band.name} has no usable sky WCS, so it cannot be put on the other bands' grid. "
            "Add one."
        )
    return jacobian


def pixel_area(band: Band) -> float:
    """Return the area of a band's pixels, in square degrees."""
    return abs(float(np.linalg.det(jacobian_of(band))))


def same_grid(first: Band, second: Band) -> bool:
    """Say whether two bands' pixels coincide. Without a WCS to say otherwise, equal shapes do."""
    if first.data.shape != second.data.shape:
        return False
    if first.wcs is None or second.wcs is None:
        return True
    xy = _mesh(_whole(first), 5)
    offsets = np.abs(convert(xy, first.wcs, second.wcs, near=xy) - xy)
    return bool(np.isfinite(offsets).any() and np.nanmax(offsets) < 0.01)


def share_covered(band: Band, other: Band) -> float:
    """Return about what share of a band's pixels another's field covers."""
    inside = tuple(slice(side.start + 1, side.stop - 1) for side in _whole(band))
    points = _mesh((inside[0], inside[1]), 33)
    points = points[np.isfinite(to_lonlat(band.wcs, points)).all(axis=1)]
    xy = convert(points, band.wcs, other.wcs, middle(other.data.shape))
    return float(
        np.all((xy >= -0.5) & (xy <= np.array(other.data.shape[::-1]) - 0.5), axis=1).mean()
    )


def common_grid(bands: list[Band], chosen: Band | None) -> tuple[WCS, tuple[int, int]]:
    """Return the finest band's grid, widened to hold every band; or a chosen band's, unchanged."""
    areas = [pixel_area(band) for band in bands]
    base = chosen or bands[int(np.argmin(np.round(np.log(areas), 3)))]
    assert base.wcs is not None
    size = np.array(base.data.shape[::-1])
    low = np.zeros(2)
    high = size - 1.0
    for band, area in zip(bands, areas, strict=True):
        assert band.wcs is not None
        xy = convert(_mesh(_whole(band)), band.wcs, base.wcs, middle(base.data.shape))
        xy = xy[np.isfinite(xy).all(axis=1)]
        if not len(xy) or np.any(xy.max(axis=0) < 0) or np.any(xy.min(axis=0) > size - 1):
            raise ValueError(
                f"{band.name} does not overlap {base.name}. Check that the files show the same "
                "field."
            )
        if chosen is None and not FlatGrid(base.data.shape, base.wcs).period:
            slack = np.sqrt(area / pixel_area(base))
            low = np.minimum(low, np.ceil(xy.min(axis=0) + slack))
            high = np.maximum(high, np.floor(xy.max(axis=0) - slack))
    nx, ny = (high - low + 1).astype(int)
    if max(nx, ny) > LARGEST_SIDE:
        raise about(
            ValueError(
                f"On the pixels of {base.name} the bands span {nx} x {ny} pixels, and the limit "
                f"is {LARGEST_SIDE} a side. Choose one band's pixels and field with grid, or cut "
                "the maps."
            ),
            "grid",
        )
    return _shifted(base.wcs, int(low[1]), int(low[0])), (int(ny), int(nx))


def _shifted(wcs: WCS, y: int, x: int) -> WCS:
    """Return a private copy of a WCS, whose first pixel is (x, y) of the original."""
    moved = wcs.deepcopy()
    moved.wcs.crpix = wcs.wcs.crpix - (x, y)
    if wcs.sip is not None:
        from astropy.wcs import Sip

        moved.sip = Sip(wcs.sip.a, wcs.sip.b, wcs.sip.ap, wcs.sip.bp, wcs.sip.crpix - (x, y))
    moved.pixel_shape = None
    return moved


def beam_on(band: Band, target: WCS) -> Beam | None:
    """Return a band's beam on the sky, with north that of another grid's frame."""
    if band.beam is None or band.wcs is None:
        return band.beam
    beam = band.beam.in_degrees(jacobian_of(band))
    if frame_of(band.wcs).is_equivalent_frame(frame_of(target)):
        return beam
    lonlat = to_lonlat(band.wcs, np.array([band.data.shape[::-1]]) / 2)[0]
    centre = SkyCoord(*lonlat * u.deg, frame=frame_of(band.wcs))
    north = centre.directional_offset_by(0 * u.deg, 1 * u.arcsec)
    angle = (
        centre.transform_to(frame_of(target))
        .position_angle(north.transform_to(frame_of(target)))
        .rad
    )
    return beam.transformed(
        np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]), on_sky=True
    )


def transfer_on(band: Band, target: WCS, shape: tuple[int, int]) -> Transfer | None:
    """Return a band's transfer function along the axes of another grid, which may be rotated."""
    if band.transfer is None:
        return None
    steps = middle(band.data.shape) + np.array([[0, 0], [1, 0], [0, 1]])
    centre, along_x, along_y = convert(steps, band.wcs, target, middle(shape))
    target_pixel = np.linalg.norm(jacobians(target, centre[None])[0], axis=0)
    own_axes = np.array([along_x - centre, along_y - centre]) * target_pixel
    own_pixel = np.linalg.norm(jacobian_of(band), axis=0)
    return band.transfer.on_other_axes(own_axes / own_pixel[:, None])


class Regridded:
    """A map seen on another grid, resampled wherever it is sliced.

    Data take a cubic spline, which keeps a point source's peak and shape. A ``companion``, such as
    a noise map, must stay positive, so it is interpolated linearly, and is NaN where it is not.
    """

    def __init__(
        self,
        plane: Plane,
        source: WCS,
        target: WCS,
        shape: tuple[int, ...],
        companion: bool = False,
    ) -> None:
        self.plane = plane
        self.source = source
        self.target = target
        self.companion = companion
        self.shape = shape
        self.dtype = float_type(plane.dtype)

    def __getitem__(self, box: Box) -> np.ndarray:
        out = np.full(shape_of(box), np.nan, self.dtype)
        for y in spans(len(out), 1024):
            for x in spans(out.shape[1], 1024):
                self._fill(out[y, x], np.array([box[1].start + x.start, box[0].start + y.start]))
        return out

    def _fill(self, out: np.ndarray, corner: np.ndarray) -> None:
        pixels = np.indices(out.shape)[::-1].reshape(2, -1).T + corner
        # wcslib's structures are not safe to share between threads.
        xy = convert(
            pixels, self.target.deepcopy(), self.source.deepcopy(), middle(self.plane.shape)
        )
        size = np.array(self.plane.shape[::-1])
        seen = np.all((xy >= -0.5) & (xy <= size - 0.5), axis=1)
        if not seen.any():
            return
        xy = xy[seen]
        shift = xy - pixels[seen]
        x0, y0 = np.clip(np.floor(xy.min(axis=0)) - _MARGIN, 0, size).astype(int)
        x1, y1 = np.clip(np.ceil(xy.max(axis=0)) + _MARGIN + 1, 0, size).astype(int)
        values = np.asarray(self.plane[slice(y0, y1), slice(x0, x1)], float)
        valid = np.abs(values) < SENTINEL
        if self.companion:
            valid &= values > 0
        if not valid.any():
            return
        at = (xy - (x0, y0)).T[::-1]
        if np.all(np.abs(shift - np.rint(shift[0])) < 1e-4):  # the same pixels, in a wider field
            resampled = ndimage.map_coordinates(
                np.where(valid, values, np.nan), at, order=0, mode="nearest"
            )
        else:
            resampled = _interpolate(values, valid, at, order=1 if self.companion else 3)
        out[seen.reshape(out.shape)] = resampled


def _interpolate(values: np.ndarray, valid: np.ndarray, at: np.ndarray, order: int) -> np.ndarray:
    """Interpolate a map, filling its gaps so that the spline does not ring. They end up NaN."""
    values, known = fill_holes(values, valid)
    if not known.all():
        values = values[
            *ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
        ]
    resampled = ndimage.map_coordinates(values, at, order=order, mode="nearest")
    if valid.all():
        return resampled
    coverage = ndimage.map_coordinates(valid.astype(float), at, order=order, mode="nearest")
    return np.where(coverage > _COVERED, resampled, np.nan)
