"""The containers that every finder works on: bands on one flat grid, or on the HEALPix sphere."""

import copy
import mmap
from collections.abc import Sequence
from typing import Any, Self

import astropy.units as u
import numpy as np
from astropy.coordinates import BaseCoordinateFrame, SkyCoord
from astropy.nddata import NDData, NDUncertainty, StdDevUncertainty
from astropy.wcs import WCS

from .physics.beams import Beam, GaussianBeam, parse_beams, per_band
from .physics.geometry import central_jacobian, frame_of
from .physics.units import Brightness, to_hertz

_TO_SIGMA = {"std": 1.0, "var": 0.5, "ivar": -0.5}


def is_dask(array: Any) -> bool:
    """Say whether an array is dask's, without importing dask."""
    return hasattr(array, "__dask_graph__")


def is_lazy(array: Any) -> bool:
    """Say whether an array should be read piece by piece."""
    while isinstance(array, np.ndarray):
        array = array.base
    return is_dask(array) or isinstance(array, mmap.mmap)


def to_dask(array: Any) -> Any:
    """Wrap anything that can be sliced as a dask array, without reading it."""
    import dask.array as da

    if is_dask(array):
        return array
    chunks = (1,) * (array.ndim - 2) + (1024, 1024)[: array.ndim]
    return da.from_array(_Unread(array), chunks=chunks, name=False, meta=np.empty((0,) * array.ndim, array.dtype))


def to_sigma(values: Any, kind: str) -> Any:
    """Turn standard deviations, variances or inverse variances into the first. What is not positive becomes NaN."""
    if kind not in _TO_SIGMA:
        raise ValueError(f"An uncertainty of type {kind!r} is not understood. Use 'std', 'var' or 'ivar'.")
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
        data, own_mask, own_unit = _split(data)
        self._brightness = Brightness.parse(own_unit if unit is None else unit)
        if own_unit is not None and own_unit != self._brightness.unit:
            raise ValueError(f"The data are in {own_unit} but unit is {unit}. Convert them, or pass data.value.")
        if data.dtype.kind not in "fiu":
            raise TypeError(f"data must hold real numbers, not {data.dtype}. To read files, use read_bands.")
        if data.ndim not in (self._map_axes, self._map_axes + 1) or 0 in data.shape:
            raise ValueError(f"data must be one map or a stack of them, bands first, not of shape {data.shape}.")
        data = data[None] if data.ndim == self._map_axes else data
        super().__init__(data, unit=self._brightness.unit, wcs=_celestial(wcs), meta=meta)
        self.mask = self._checked_mask(own_mask)
        self.mask = self._with_mask(mask).mask
        self.uncertainty = uncertainty
        #: For "unit", "frequency" or "beam", why the files did not give it.
        self._lacks: dict[str, str] = {}
        self._hertz = None if frequencies is None else to_hertz(frequencies)
        if self._hertz is not None and len(self._hertz) != len(data):
            raise ValueError(f"frequencies has {len(self._hertz)} entries for {len(data)} bands. Give one for each.")
        if psf is not None and beams is not None:
            raise ValueError("Give either psf or beams, not both.")
        parsed = parse_beams(fwhm, beams if psf is None else psf)
        self._beams = None if parsed is None else per_band(parsed, len(data))

    def __repr__(self) -> str:
        bands = "" if self.frequencies is None else f", {np.round(self.frequencies.value, 3).tolist()} GHz"
        return f"<{type(self).__name__} {self.data.shape}, unit '{self._brightness}'{bands}>"

    __str__ = __repr__

    @property
    def frequencies(self) -> u.Quantity | None:
        """The bands' frequencies, if known."""
        return None if self._hertz is None else self._hertz / 1e9 * u.GHz

    @property
    def beams(self) -> Any:
        """The beams as `radio_beam.Beams`, if they are Gaussian and their size on the sky is known; else None."""
        beams = self._sky_beams()
        if beams is None or not all(isinstance(beam, GaussianBeam) for beam in beams):
            return None
        from radio_beam import Beams

        return Beams(*(np.array([beam.axes for beam in beams]).T * u.deg))

    @property
    def uncertainty(self) -> StdDevUncertainty | None:
        """The standard deviation of each pixel, if known. For dask data, asking for it reads it whole."""
        if self._sigma is None:
            return None
        return StdDevUncertainty(np.broadcast_to(np.asarray(self._sigma), self.data.shape), unit=self.unit, copy=False)

    @uncertainty.setter
    def uncertainty(self, value: Any) -> None:
        #: Whether the uncertainty gives only the noise's shape, as a primary beam or a coverage map does.
        self._relative = False
        self._sigma = None if value is None else self._checked_sigma(value)

    def _checked_sigma(self, value: Any) -> Any:
        kind, unit = "std", None
        if isinstance(value, NDUncertainty):
            kind, unit, value = value.uncertainty_type, value.unit, value.array
        value, mask, own_unit = _split(value)
        value = to_sigma(value if mask is None else np.where(mask, np.nan, value), kind)
        unit = own_unit if unit is None else unit ** _TO_SIGMA[kind]
        if unit is not None and self.unit is not None and unit != self.unit:
            if not unit.is_equivalent(self.unit):
                raise ValueError(f"The uncertainty is in {unit} but the data are in {self.unit}. Convert it.")
            value = value * unit.to(self.unit)
        count, shape = len(self.data), self.data.shape
        if value.shape in ((), (count,), (count,) + (1,) * self._map_axes):
            return np.broadcast_to(np.reshape(value, (-1,) + (1,) * self._map_axes), (count,) + (1,) * self._map_axes)
        if value.shape not in (shape, shape[1:]):
            raise ValueError(
                f"uncertainty has shape {value.shape}. Give one number, {(count,)}, {shape[1:]} or {shape}."
            )
        return np.broadcast_to(value, shape)

    def _checked_mask(self, mask: Any) -> Any:
        if mask is None:
            return None
        mask = mask if is_dask(mask) else np.asarray(mask)
        if mask.shape not in ((), self.data.shape, self.data.shape[1:]):
            raise ValueError(f"mask has shape {mask.shape}. Give {self.data.shape[1:]} or {self.data.shape}.")
        if mask.ndim == 0:
            return np.broadcast_to(True, self.data.shape[1:]) if mask else None
        return mask if mask.dtype == bool else mask != 0

    def _with_mask(self, mask: Any) -> Self:
        mask = self._checked_mask(mask)
        return self._replace(mask=self.mask if mask is None else mask if self.mask is None else mask | self.mask)

    def _replace(self, **changes: Any) -> Self:
        """Return a shallow copy with other values of private attributes, named without their underscore."""
        new = copy.copy(self)
        for name, value in changes.items():
            setattr(new, f"_{name}", value)
        return new

    def _select(self, bands: Sequence[int]) -> Self:
        count = len(self.data)
        if not all(-count <= band < count for band in bands) or len({band % count for band in bands}) < len(bands):
            raise ValueError(f"bands={list(bands)} must be distinct indices from 0 to {count - 1}.")
        index, data = list(bands), to_dask(self.data) if is_lazy(self.data) else self.data
        return self._replace(
            data=data[index],
            mask=self.mask if self.mask is None or self.mask.ndim == self._map_axes else self.mask[index],
            sigma=None if self._sigma is None else self._sigma[index],
            hertz=None if self._hertz is None else self._hertz[index],
            beams=None if self._beams is None else tuple(self._beams[band] for band in index),
        )

    @property
    def _box(self) -> tuple[slice, slice]:
        return slice(0, self.data.shape[1]), slice(0, self.data.shape[2])

    @property
    def _jacobian(self) -> np.ndarray | None:
        """Pixel offsets to degrees east and north, at the centre."""
        return central_jacobian(self.wcs, self._box)

    @property
    def _frame(self) -> BaseCoordinateFrame | None:
        return None if self.wcs is None else frame_of(self.wcs)

    def _sky_beams(self) -> tuple[Beam, ...] | None:
        if self._beams is None or all(beam.on_sky for beam in self._beams):
            return self._beams
        jacobian = self._jacobian
        return None if jacobian is None else tuple(beam.in_degrees(jacobian) for beam in self._beams)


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
            raise ValueError(f"{self.data.shape[1]} pixels is not a HEALPix map: 12 Nside², Nside a power of two.")
        self.order = order.lower()
        if self.order not in ("ring", "nested"):
            raise ValueError(f"order must be 'ring' or 'nested', not {order!r}.")
        self.frame = parse_frame(frame)

    @property
    def _grid(self) -> Any:
        from astropy_healpix import HEALPix

        return HEALPix(self.nside, self.order)

    @property
    def _pixel_size(self) -> float:
        """In degrees."""
        return float(np.degrees(np.sqrt(np.pi / 3) / self.nside))

    @property
    def _jacobian(self) -> np.ndarray:
        """That of the flat tiles that the maps are resampled to, with two pixels across each of theirs."""
        return np.diag([-0.5, 0.5]) * self._pixel_size

    @property
    def _frame(self) -> BaseCoordinateFrame:
        return self.frame


def parse_frame(frame: Any) -> BaseCoordinateFrame:
    """Read a frame, by astropy's name or HEALPix's."""
    if isinstance(frame, str):
        names = dict.fromkeys(("c", "q", "celestial", "equatorial"), "icrs") | {"g": "galactic"}
        names |= dict.fromkeys(("e", "ecliptic"), "barycentricmeanecliptic")
        frame = names.get(frame.strip().lower(), frame.strip().lower())
    try:
        return SkyCoord(0, 0, unit="deg", frame=frame).frame.replicate_without_data()
    except ValueError:
        raise ValueError(f"frame {frame!r} is not known. Use 'galactic', 'icrs', 'fk5' or 'ecliptic'.") from None


class _Unread:
    """Hides a memory map from dask, which would otherwise copy it whole."""

    def __init__(self, array: np.ndarray) -> None:
        self.array, self.shape, self.dtype, self.ndim = array, array.shape, array.dtype, array.ndim

    def __getitem__(self, key: Any) -> np.ndarray:
        return np.asarray(self.array[key])


def _split(data: Any) -> tuple[Any, Any, u.UnitBase | None]:
    """Separate an array from its mask and unit."""
    mask = None
    if is_dask(data):
        if isinstance(data._meta, np.ma.MaskedArray):
            import dask.array as da

            return da.ma.getdata(data), da.ma.getmaskarray(data), None
        return data, None, None
    if hasattr(data, "unmasked"):
        data, mask = data.unmasked, data.mask
    elif isinstance(data, np.ma.MaskedArray):
        data, mask = data.data, data.mask
    return np.asarray(data), mask, getattr(data, "unit", None)


def _celestial(wcs: Any) -> WCS | None:
    if wcs is None:
        return None
    if not isinstance(wcs, WCS):
        raise TypeError(f"wcs must be an astropy.wcs.WCS, not {type(wcs).__name__}.")
    if not wcs.has_celestial:
        return None
    if {wcs.wcs.lng, wcs.wcs.lat} != {0, 1}:
        raise ValueError("The sky must be the data's last two axes. Transpose it, or read the file with read_bands.")
    return wcs if wcs.naxis == 2 else wcs.sub([1, 2])
