"""Putting bands on one pixel grid."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from scipy import ndimage

from ..compiled.channels import SENTINEL
from ..exceptions import about, quietly
from ..filtering.matching import fill_holes
from ..physics.beams import Beam
from ..physics.geometry import central_jacobian, frame_of, lonlat_in, to_lonlat, to_pixels
from ..pieces import Box, spans
from .fitsfile import Band
from .planes import float_type

#: The most pixels along a side of a regridded map.
LARGEST_SIDE = 65536
_MARGIN = 14  # pixels over which a cubic spline forgets the edge of what it was given


def convert(xy: np.ndarray, source: WCS, target: WCS) -> np.ndarray:
    """Turn positions on one grid into positions on another."""
    lonlat = to_lonlat(source, xy)
    if not frame_of(source).is_equivalent_frame(frame_of(target)):
        lonlat = lonlat_in(frame_of(target), SkyCoord(*(lonlat.T * u.deg), frame=frame_of(source)))
    return to_pixels(target, lonlat)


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
        raise ValueError(f"{band.name} has no usable sky WCS, so it cannot be put on the other bands' grid. Add one.")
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
    offsets = np.abs(convert(xy, first.wcs, second.wcs) - xy)
    return bool(np.isfinite(offsets).any() and np.nanmax(offsets) < 0.01)


def common_grid(bands: list[Band], chosen: Band | None) -> tuple[WCS, tuple[int, int]]:
    """Return the finest band's grid, widened to hold every band; or exactly the grid of a chosen one."""
    areas = [pixel_area(band) for band in bands]
    base = chosen or bands[int(np.argmin(np.round(np.log(areas), 3)))]
    assert base.wcs is not None
    size = np.array(base.data.shape[::-1])
    low, high = np.zeros(2), size - 1.0
    for band, area in zip(bands, areas, strict=True):
        assert band.wcs is not None
        xy = convert(_mesh(_whole(band)), band.wcs, base.wcs)
        xy = xy[np.isfinite(xy).all(axis=1)]
        if not len(xy) or np.any(xy.max(axis=0) < 0) or np.any(xy.min(axis=0) > size - 1):
            raise ValueError(f"{band.name} does not overlap {base.name}. Check that the files show the same field.")
        if chosen is None:
            slack = np.sqrt(area / pixel_area(base))
            low = np.minimum(low, np.ceil(xy.min(axis=0) + slack))
            high = np.maximum(high, np.floor(xy.max(axis=0) - slack))
    nx, ny = (high - low + 1).astype(int)
    if max(nx, ny) > LARGEST_SIDE:
        raise about(
            ValueError(
                f"On the pixels of {base.name} the bands span {nx} x {ny} pixels, and the limit is {LARGEST_SIDE} "
                "a side. Choose one band's pixels and field with grid, or cut the maps."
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
    angle = centre.transform_to(frame_of(target)).position_angle(north.transform_to(frame_of(target))).rad
    return beam.transformed(np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]), on_sky=True)


class Regridded:
    """A map seen on another grid, resampled wherever it is sliced.

    Data take a cubic spline, which keeps a point source's peak and shape; a noise map, which must stay positive,
    is interpolated linearly.
    """

    def __init__(self, plane: Any, source: WCS, target: WCS, shape: tuple[int, int], is_noise: bool = False) -> None:
        self.plane, self.source, self.target, self.is_noise = plane, source, target, is_noise
        self.shape, self.dtype = shape, float_type(plane.dtype)

    def __getitem__(self, box: Box) -> np.ndarray:
        y0, x0 = box[0].start, box[1].start
        out = np.full((box[0].stop - y0, box[1].stop - x0), np.nan, self.dtype)
        for y in spans(len(out), 1024):
            for x in spans(out.shape[1], 1024):
                self._fill(out[y, x], _shifted(self.target, y0 + y.start, x0 + x.start))
        return out

    def _fill(self, out: np.ndarray, target: WCS) -> None:
        from reproject import reproject_interp

        mesh = _mesh((slice(0, out.shape[0]), slice(0, out.shape[1])))
        xy = convert(mesh, target, self.source.deepcopy())
        seen = np.isfinite(xy).all(axis=1)
        if not seen.any():
            return
        size = np.array(self.plane.shape[::-1])
        x0, y0 = np.clip(np.floor(xy[seen].min(axis=0)) - _MARGIN, 0, size).astype(int)
        x1, y1 = np.clip(np.ceil(xy[seen].max(axis=0)) + _MARGIN + 1, 0, size).astype(int)
        if x0 >= x1 or y0 >= y1:
            return
        values = np.asarray(self.plane[slice(y0, y1), slice(x0, x1)], float)
        valid = (np.abs(values) < SENTINEL) & ((values > 0) | (not self.is_noise))
        if not valid.any():
            return
        offset = convert(mesh, target, _shifted(self.source, y0, x0)) - mesh
        if np.all(np.abs(offset - np.rint(offset[0])) < 1e-4):  # the same pixels, in a wider field
            layers = np.where(valid, values, np.nan)
            at = np.indices(out.shape) + np.rint(offset[0])[::-1, None, None]
            out[:] = ndimage.map_coordinates(layers, at, order=0, cval=np.nan)
            return
        values, known = fill_holes(values, valid)
        if not known.all():
            values = values[*ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)]
        with quietly():
            values, coverage = reproject_interp(
                (np.array([values, valid]), _shifted(self.source, y0, x0)),
                target,
                (2, *out.shape),
                order="bilinear" if self.is_noise else "bicubic",
                roundtrip_coords=False,
                return_footprint=False,
            )
        out[:] = np.where(coverage > 0.7, values, np.nan)
