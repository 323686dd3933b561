"""The containers that every finder works on: bands on one flat grid, or on the HEALPix sphere."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import astropy.units as u
import numpy as np
from astropy.nddata import NDData, NDUncertainty, StdDevUncertainty
from astropy.wcs import WCS
from numpy.typing import ArrayLike

from ..exceptions import about
from ..physics.beams import GaussianBeam, parse_beams, per_band
from ..physics.geometry import parse_frame
from ..physics.units import Brightness, to_hertz
from ..pieces import widened
from .arrays import is_dask, is_lazy, read, split_array, to_dask
from .blanks import SENTINEL
from .description import BandDescription, FlatGrid, HealpixGrid

Cube = TypeVar("Cube", bound="BandCube")

_WELL_SAMPLED = 2.9  # pixels across a beam's FWHM, from which finer tiles add no depth
_TO_SIGMA = {"std": 1.0, "var": 0.5, "ivar": -0.5}


def to_sigma(values: Any, kind: str) -> Any:
    """Turn standard deviations, variances or inverse variances into the first. What is not positive becomes NaN."""
    if kind not in _TO_SIGMA:
        raise ValueError(
            f"An uncertainty of type {kind!r} is not understood. Use 'std', 'var' or 'ivar'."
        )
    return values if kind == "std" else np.where(values > 0, values, np.nan) ** _TO_SIGMA[kind]


class BandCube(NDData):
    """Maps of one field in several bands, on one pixel grid.

    Parameters
    ----------
    data : array_like
        (Nf, ny, nx) or (ny, nx): an array, masked array, `~astropy.units.Quantity` or dask array. It is not copied.
    frequencies : astropy.units.Quantity, optional
        A frequency or wavelength for each band.
    fwhm, psf, beams : optional
        The beams, in any form that a finder takes. ``beams`` is another name for ``psf``.
    unit : str or astropy.units.Unit, optional
        Also as observatories spell it: ``"JY/BEAM"``, ``"uK_CMB"``, ``"K_RJ"``, ``"dI/I"``.
    wcs : astropy.wcs.WCS, optional
        Only its celestial axes are kept.
    mask : array_like, optional
        (ny, nx) or (Nf, ny, nx); True means ignore.
    uncertainty : astropy.nddata.NDUncertainty or array_like, optional
        A bare array is a standard deviation: one number, one for each band, a map or a cube.
    meta : dict, optional
        Anything else.
    """

    _map_axes = 2

    def __init__(
        self,
        data: Any,
        *,
        frequencies: Any = None,
        fwhm: Any = None,
        psf: Any = None,
        beams: Any = None,
        unit: Any = None,
        wcs: Any = None,
        mask: Any = None,
        uncertainty: Any = None,
        meta: Any = None,
    ) -> None:
        data, own_mask, own_unit = split_array(data)
        brightness = Brightness.parse(own_unit if unit is None else unit)
        if own_unit is not None and own_unit != brightness.unit:
            raise ValueError(
                f"The data are in {own_unit} but unit is {unit}. Convert them, or pass data.value."
            )
        if data.dtype.kind not in "fiu":
            raise TypeError(
                f"data must hold real numbers, not {data.dtype}. To read files, use read_bands."
            )
        if data.ndim not in (self._map_axes, self._map_axes + 1) or 0 in data.shape:
            raise ValueError(
                f"data must be one map or a stack of them, bands first, not of shape {data.shape}."
            )
        data = data[None] if data.ndim == self._map_axes else data

        hertz = None if frequencies is None else to_hertz(frequencies)
        if hertz is not None and len(hertz) != len(data):
            raise about(
                ValueError(
                    f"frequencies has {len(hertz)} entries for {len(data)} bands. Give one for each."
                ),
                "frequencies",
            )
        if psf is not None and beams is not None:
            raise ValueError("Give either psf or beams, not both.")
        parsed = parse_beams(fwhm, beams if psf is None else psf)
        each_beam = None if parsed is None else per_band(parsed, len(data))

        wcs = _celestial(wcs)
        self._description = BandDescription(
            FlatGrid(data.shape[1:], wcs), brightness, hertz, each_beam
        )
        super().__init__(data, unit=brightness.unit, wcs=wcs, meta=meta)
        self.mask = _either(_checked_mask(own_mask, data.shape), _checked_mask(mask, data.shape))
        self.uncertainty = uncertainty

    def __repr__(self) -> str:
        bands = (
            ""
            if self.frequencies is None
            else f", {np.round(self.frequencies.value, 3).tolist()} GHz"
        )
        return f"<{type(self).__name__} {self.data.shape}, unit '{self._description.brightness}'{bands}>"

    __str__ = __repr__

    @property
    def frequencies(self) -> u.Quantity | None:
        """The bands' frequencies, if known."""
        return None if self._description.hertz is None else self._description.hertz / 1e9 * u.GHz

    @property
    def beams(self) -> Any:
        """The beams as `radio_beam.Beams`, if they are Gaussian and their size on the sky is known; else None."""
        beams = describe(self).sky_beams
        if beams is None or not all(isinstance(beam, GaussianBeam) for beam in beams):
            return None
        from radio_beam import Beams

        return Beams(*(np.array([beam.axes for beam in beams]).T * u.deg))

    @property
    def uncertainty(self) -> StdDevUncertainty | None:
        """The standard deviation of each pixel, if known. For dask data, asking for it reads it whole."""
        if self._description.sigma is None:
            return None
        return StdDevUncertainty(
            np.broadcast_to(np.asarray(self._description.sigma), self.data.shape),
            unit=self.unit,
            copy=False,
        )

    @uncertainty.setter
    def uncertainty(self, value: Any) -> None:
        sigma = None if value is None else self._checked_sigma(value)
        self._description = replace(self._description, sigma=sigma, relative=False)

    def _grid(self) -> FlatGrid | HealpixGrid:
        grid = self._description.grid
        unchanged = isinstance(grid, FlatGrid) and grid.wcs is self.wcs
        return grid if unchanged else FlatGrid(self.data.shape[1:], self.wcs)

    def _checked_sigma(self, value: Any) -> Any:
        kind, unit = "std", None
        if isinstance(value, NDUncertainty):
            kind, unit, value = value.uncertainty_type, value.unit, value.array
        value, mask, own_unit = split_array(value)
        value = to_sigma(value if mask is None else np.where(mask, np.nan, value), kind)
        unit = own_unit if unit is None else unit ** _TO_SIGMA[kind]
        if unit is not None and self.unit is not None and unit != self.unit:
            if not unit.is_equivalent(self.unit):
                raise ValueError(
                    f"The uncertainty is in {unit} but the data are in {self.unit}. Convert it."
                )
            value = value * unit.to(self.unit)
        count, shape = len(self.data), self.data.shape
        if value.shape in ((), (count,), (count,) + (1,) * self._map_axes):
            return np.broadcast_to(
                np.reshape(value, (-1,) + (1,) * self._map_axes), (count,) + (1,) * self._map_axes
            )
        if value.shape not in (shape, shape[1:]):
            raise ValueError(
                f"uncertainty has shape {value.shape}. Give one number, {(count,)}, {shape[1:]} or {shape}."
            )
        return np.broadcast_to(value, shape)


class HealpixCube(BandCube):
    """Full-sky maps in several bands, on one HEALPix grid.

    Parameters
    ----------
    data : array_like
        (Nf, npix) or (npix,). NaN and HEALPix's UNSEEN are ignored.
    frame : str or astropy.coordinates.BaseCoordinateFrame
        Such as ``"galactic"`` or ``"icrs"``.
    order : {"ring", "nested"}
        The order of the pixels.
    **kwargs
        As for `BandCube`, without ``wcs``. The beams are angles, and those of the maps as stored: they include
        the pixel window.
    """

    _map_axes = 1

    def __init__(self, data: Any, *, frame: Any, order: str, **kwargs: Any) -> None:
        super().__init__(data, **kwargs)
        self.nside = round((self.data.shape[1] / 12) ** 0.5)
        if 12 * self.nside**2 != self.data.shape[1] or self.nside & (self.nside - 1):
            raise ValueError(
                f"{self.data.shape[1]} pixels is not a HEALPix map: 12 Nside², Nside a power of two."
            )
        self.order = order.lower()
        if self.order not in ("ring", "nested"):
            raise about(ValueError(f"order must be 'ring' or 'nested', not {order!r}."), "order")
        self.frame = parse_frame(frame)

    def _grid(self) -> HealpixGrid:
        grid = HealpixGrid(self.nside, self.order, self.frame)
        narrowest = min((beam.axes[1] for beam in self._description.beams or ()), default=np.inf)
        return (
            grid if narrowest >= _WELL_SAMPLED * grid.pixel_size else replace(grid, oversampling=2)
        )


def describe(cube: BandCube) -> BandDescription:
    """Return what is known of a cube's bands. The rest of the package knows a cube by this, its data and its mask."""
    return replace(cube._description, grid=cube._grid())


def redescribed(cube: Cube, **changes: Any) -> Cube:
    """Return a cube with the same pixels, and other values of some fields of its `BandDescription`."""
    new = copy.copy(cube)
    new._description = replace(cube._description, **changes)
    new._unit = new._description.brightness.unit
    return new


def with_data(cube: Cube, data: np.ndarray) -> Cube:
    """Return a cube with other pixel values."""
    new = copy.copy(cube)
    new._data = data
    return new


def inverted(cube: Cube) -> Cube:
    """Return the negative of a cube, lazily if its data are lazy."""
    return with_data(cube, -1.0 * (to_dask(cube.data) if is_lazy(cube.data) else cube.data))


def with_mask(cube: Cube, mask: ArrayLike | None) -> Cube:
    """Return a cube with a mask added to its own."""
    new = copy.copy(cube)
    new.mask = _either(cube.mask, _checked_mask(mask, cube.data.shape))
    return new


def select_bands(cube: Cube, bands: Sequence[int]) -> Cube:
    """Return a cube of some of the bands, without reading them."""
    count, index = len(cube.data), list(bands)
    if not all(-count <= band < count for band in index) or len(
        {band % count for band in index}
    ) < len(index):
        raise about(
            ValueError(f"bands={index} must be distinct indices from 0 to {count - 1}."), "bands"
        )
    data = to_dask(cube.data) if is_lazy(cube.data) else cube.data
    new = with_data(cube, data[index])
    new._description = cube._description.select(index)
    if cube.mask is not None and cube.mask.ndim == data.ndim:
        new.mask = cube.mask[index]
    return new


def cut_out(cube: BandCube, corner: np.ndarray, side: int) -> np.ndarray:
    """Return a square of every band from an (x, y) pixel on, with NaN where it is masked or off the map."""
    (x, y), out = corner, np.full((len(cube.data), side, side), np.nan)
    rows, columns = widened(
        (slice(y, y + side), slice(x, x + side)), 0, FlatGrid(cube.data.shape[1:], None).box
    )
    if rows.start < rows.stop and columns.start < columns.stop:
        values, mask = read(
            (
                cube.data[:, rows, columns],
                False if cube.mask is None else cube.mask[..., rows, columns],
            )
        )
        inside = out[:, rows.start - y : rows.stop - y, columns.start - x : columns.stop - x]
        inside[:] = values
        inside[(np.abs(inside) >= SENTINEL) | mask] = np.nan
    return out


def _checked_mask(mask: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    if mask is None:
        return None
    mask = mask if is_dask(mask) else np.asarray(mask)
    if mask.shape not in ((), shape, shape[1:]):
        raise ValueError(f"mask has shape {mask.shape}. Give {shape[1:]} or {shape}.")
    if mask.ndim == 0:
        return np.broadcast_to(True, shape[1:]) if mask else None
    return mask if mask.dtype == bool else mask != 0


def _either(first: np.ndarray | None, second: np.ndarray | None) -> Any:
    if first is None or second is None:
        return second if first is None else first
    return first | second


def _celestial(wcs: Any) -> WCS | None:
    if wcs is None:
        return None
    if not isinstance(wcs, WCS):
        raise TypeError(f"wcs must be an astropy.wcs.WCS, not {type(wcs).__name__}.")
    if not wcs.has_celestial:
        return None
    if {wcs.wcs.lng, wcs.wcs.lat} != {0, 1}:
        raise ValueError(
            "The sky must be the data's last two axes. Transpose it, or read the file with read_bands."
        )
    return wcs if wcs.naxis == 2 else wcs.sub([1, 2])
