"""The containers that finders work on: bands on one flat grid, or on the HEALPix sphere."""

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
from ..physics.bandpass import REFERENCE_INDEX
from ..physics.beams import GaussianBeam, parse_beams, per_band
from ..physics.geometry import parse_frame
from ..physics.psf_map import PsfMap
from ..physics.transfer import Transfer
from ..physics.units import Brightness, to_hertz
from ..pieces import widened
from .arrays import is_dask, is_lazy, read, split_array, to_dask
from .blanks import SENTINEL
from .calibration import parse_bandpasses, parse_calibration_error, parse_reference_index
from .description import BandDescription, FlatGrid, HealpixGrid, none_if_empty
from .psf_maps import parse_psf_maps, typical_beam
from .transfers import parse_transfers

Cube = TypeVar("Cube", bound="BandCube")

_WELL_SAMPLED = 2.9  # pixels across a beam's FWHM, from which finer tiles add no depth
_POWER_FOR_SIGMA = {"std": 1.0, "var": 0.5, "ivar": -0.5}


def to_sigma(values: Any, kind: str) -> Any:
    """Turn standard deviations, variances or inverse variances into standard deviations.

    A variance or inverse variance that is not positive gives NaN.
    """
    if kind not in _POWER_FOR_SIGMA:
        raise ValueError(
            f"An uncertainty of type {kind!r} is not understood. Use 'std', 'var' or 'ivar'."
        )
    if kind == "std":
        return values
    return np.where(values > 0, values, np.nan) ** _POWER_FOR_SIGMA[kind]


class BandCube(NDData):
    """Maps of one field in several bands, on one pixel grid.

    Parameters
    ----------
    data : array_like
        (Nf, ny, nx) or (ny, nx): an array, masked array, `~astropy.units.Quantity` or dask array.
        It is not copied.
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
    transfer : callable, str, os.PathLike or sequence, optional
        The map-maker's response to each Fourier mode, 1 where the mode is kept: a function of
        arrays ``(ell_x, ell_y)``, the multipoles along the pixel axes, or a FITS image of it. Give
        one for all bands, or one each, and give the beams as they are before this filtering.
    psf_map : str, os.PathLike or sequence, optional
        A beam that varies across the field: a FITS cube on its own sky WCS, whose first three
        planes are the major FWHM, the minor FWHM and the position angle, in degrees. Give one for
        all bands, or one each. It takes the place of ``fwhm`` and ``psf``.
    bandpass : sequence, optional
        Each band's response to flux density against frequency: a text, ECSV, FITS or VOTable file,
        a table, a pair ``(frequencies, response)``, or None. Units and spectra are averaged over
        it, and fluxes are colour-corrected to ``frequencies``.
    reference_index : float, optional
        With ``bandpass``: the spectral index for which maps in Jy are calibrated, and which is
        assumed for a source whose own is not measured. -1 is Planck's and Herschel's convention.
    calibration_error : float or sequence, optional
        The fractional error of each band's calibration, such as 0.05, independent between bands.
        It enters the spectral index and its error, but not the errors of the fluxes.
    keep_pixels : bool, optional
        Whether to take every finite pixel as data. By default, finders leave out constant padding
        and spikes that are far sharper than any beam.

    Examples
    --------
    >>> import astropy.units as u
    >>> import numpy as np
    >>> from astro_ilcdetect import BandCube
    >>> BandCube(np.zeros((2, 64, 64)), frequencies=[90, 150] * u.GHz, fwhm=[4, 3], unit="uK_CMB")
    <BandCube (2, 64, 64), unit 'uK_CMB', [90.0, 150.0] GHz>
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
        transfer: Any = None,
        psf_map: Any = None,
        bandpass: Any = None,
        reference_index: float = REFERENCE_INDEX,
        calibration_error: Any = None,
        keep_pixels: bool = False,
    ) -> None:
        data, own_mask, own_unit = split_array(data)
        brightness = Brightness.parse(own_unit if unit is None else unit)
        if own_unit is not None and own_unit != brightness.unit:
            raise ValueError(
                f"The data are in {own_unit} but unit is {unit}. Convert them, or pass data.value."
            )
        data = self._checked_stack(data)
        n_bands = len(data)

        hertz = None if frequencies is None else hertz_per_band(frequencies, n_bands)
        if bandpass is not None:
            stated = [None] * n_bands if hertz is None else hertz.tolist()
            brightness = brightness.with_bandpasses(
                parse_bandpasses(bandpass, stated), parse_reference_index(reference_index)
            )
        if calibration_error is not None:
            calibration_error = parse_calibration_error(calibration_error, n_bands)
        if psf is not None and beams is not None:
            raise ValueError("Give either psf or beams, not both.")
        given_beams = parse_beams(fwhm, beams if psf is None else psf)
        band_beams = None if given_beams is None else per_band(given_beams, n_bands)

        wcs = _celestial(wcs)
        grid = FlatGrid(data.shape[1:], wcs)
        self._description = BandDescription(
            grid,
            brightness,
            hertz,
            band_beams,
            calibration_error=calibration_error,
            keep_pixels=bool(keep_pixels),
        )
        super().__init__(data, unit=brightness.unit, wcs=wcs, meta=meta)
        self.mask = _either(_checked_mask(own_mask, data.shape), _checked_mask(mask, data.shape))
        self.uncertainty = uncertainty
        if psf_map is not None:
            self._set_psf_maps(parse_psf_maps(psf_map, n_bands))
        if transfer is not None:
            transfers = parse_transfers(transfer, [self._grid()] * n_bands)
            self._description = replace(self._description, transfers=none_if_empty(transfers))

    def _checked_stack(self, data: Any) -> Any:
        """Return the maps with a first axis for the bands."""
        if data.dtype.kind not in "fiu":
            raise TypeError(
                f"data must hold real numbers, not {data.dtype}. To read files, use read_bands."
            )
        if data.ndim not in (self._map_axes, self._map_axes + 1) or 0 in data.shape:
            raise ValueError(
                f"data must be one map or a stack of them, bands first, not of shape {data.shape}."
            )
        return data[None] if data.ndim == self._map_axes else data

    def _set_psf_maps(self, psf_maps: tuple[PsfMap | None, ...]) -> None:
        beams: list[Any] = list(self._description.beams or [None] * len(psf_maps))
        for band, psf_map in enumerate(psf_maps):
            if psf_map is not None:
                beams[band] = typical_beam(psf_map, self._grid(), self.data[band], beams[band])
        self._description = replace(
            self._description,
            beams=None if None in beams else tuple(beams),
            psf_maps=none_if_empty(psf_maps),
        )

    def __repr__(self) -> str:
        facts = [str(self.data.shape), f"unit '{self._description.brightness}'"]
        if self.frequencies is not None:
            facts.append(f"{np.round(self.frequencies.value, 3).tolist()} GHz")
        return f"<{type(self).__name__} {', '.join(facts)}>"

    __str__ = __repr__

    @property
    def frequencies(self) -> u.Quantity | None:
        """The bands' frequencies, if known."""
        hertz = self._description.hertz
        return None if hertz is None else hertz / 1e9 * u.GHz

    @property
    def beams(self) -> Any:
        """The beams as `radio_beam.Beams`; None unless they are Gaussian, of a known angular size.

        A band with a PSF map has its median beam here.
        """
        beams = describe(self).sky_beams
        if beams is None or not all(isinstance(beam, GaussianBeam) for beam in beams):
            return None
        from radio_beam import Beams

        return Beams(*(np.array([beam.axes for beam in beams]).T * u.deg))

    @property
    def transfers(self) -> tuple[Transfer | None, ...] | None:
        """Each band's response as a function of ``(ell_x, ell_y)``; None if no band has one."""
        return self._description.transfers

    @property
    def psf_maps(self) -> tuple[PsfMap | None, ...] | None:
        """Each band's PSF map; None if no band has one."""
        return self._description.psf_maps

    @property
    def uncertainty(self) -> StdDevUncertainty | None:
        """The standard deviation of each pixel, if known. Asking for it reads dask data whole."""
        if self._description.sigma is None:
            return None
        sigma = np.broadcast_to(np.asarray(self._description.sigma), self.data.shape)
        return StdDevUncertainty(sigma, unit=self.unit, copy=False)

    @uncertainty.setter
    def uncertainty(self, value: Any) -> None:
        sigma = None if value is None else self._checked_sigma(value)
        self._description = replace(self._description, sigma=sigma, relative=False)

    def _grid(self) -> FlatGrid | HealpixGrid:
        grid = self._description.grid
        unchanged = isinstance(grid, FlatGrid) and grid.wcs is self.wcs
        return grid if unchanged else FlatGrid(self.data.shape[1:], self.wcs)

    def _checked_sigma(self, value: Any) -> Any:
        """Return an uncertainty as standard deviations in the data's unit, for bands or pixels."""
        kind = "std"
        unit = None
        if isinstance(value, NDUncertainty):
            kind = value.uncertainty_type
            unit = value.unit
            value = value.array
        value, mask, own_unit = split_array(value)
        sigma = to_sigma(value if mask is None else np.where(mask, np.nan, value), kind)
        unit = own_unit if unit is None else unit ** _POWER_FOR_SIGMA[kind]
        if unit is not None and self.unit is not None and unit != self.unit:
            if not unit.is_equivalent(self.unit):
                raise ValueError(
                    f"The uncertainty is in {unit} but the data are in {self.unit}. Convert it."
                )
            sigma = sigma * unit.to(self.unit)

        shape = self.data.shape
        one_per_band = shape[:1] + (1,) * self._map_axes
        if sigma.shape in ((), shape[:1], one_per_band):
            return np.broadcast_to(np.reshape(sigma, (-1, *one_per_band[1:])), one_per_band)
        if sigma.shape not in (shape, shape[1:]):
            raise ValueError(
                f"uncertainty has shape {sigma.shape}. Give one number, {shape[:1]}, {shape[1:]} "
                f"or {shape}."
            )
        return np.broadcast_to(sigma, shape)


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
        As for `BandCube`, without ``wcs``. The beams are angles, and are those of the maps as
        stored: they include the pixel window. A ``transfer`` must not depend on direction.

    Examples
    --------
    >>> import astropy.units as u
    >>> import numpy as np
    >>> from astro_ilcdetect import HealpixCube
    >>> HealpixCube(np.zeros(49152), frame="galactic", order="ring", fwhm=3 * u.deg).nside
    64
    """

    _map_axes = 1

    def __init__(self, data: Any, *, frame: Any, order: str, **kwargs: Any) -> None:
        self.order = order.lower()
        if self.order not in ("ring", "nested"):
            raise about(ValueError(f"order must be 'ring' or 'nested', not {order!r}."), "order")
        self.frame = parse_frame(frame)
        super().__init__(data, **kwargs)

    def _checked_stack(self, data: Any) -> Any:
        data = super()._checked_stack(data)
        n_pixels = data.shape[1]
        self.nside = round((n_pixels / 12) ** 0.5)
        is_power_of_two = self.nside.bit_count() == 1
        if 12 * self.nside**2 != n_pixels or not is_power_of_two:
            raise ValueError(
                f"{n_pixels} pixels is not a HEALPix map: 12 Nside², Nside a power of two."
            )
        return data

    def _grid(self) -> HealpixGrid:
        grid = HealpixGrid(self.nside, self.order, self.frame)
        narrowest = min((beam.axes[1] for beam in self._description.beams or ()), default=np.inf)
        if narrowest >= _WELL_SAMPLED * grid.pixel_size:
            return grid
        return replace(grid, oversampling=2)


def hertz_per_band(frequencies: Any, n_bands: int) -> np.ndarray:
    """Return the ``frequencies`` argument in Hz, after checking that each band has one."""
    hertz = to_hertz(frequencies)
    if len(hertz) != n_bands:
        message = (
            f"frequencies has {len(hertz)} entries for {n_bands} bands. Give one for each band."
        )
        raise about(ValueError(message), "frequencies")
    return hertz


def describe(cube: BandCube) -> BandDescription:
    """Return everything that is known of a cube's bands, apart from its data and mask."""
    return replace(cube._description, grid=cube._grid())


def redescribed(cube: Cube, **changes: Any) -> Cube:
    """Return a cube with the same pixels, and some fields of its `BandDescription` changed."""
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
    count = len(cube.data)
    index = list(bands)
    all_exist = all(-count <= band < count for band in index)
    if not all_exist or len({band % count for band in index}) < len(index):
        message = f"bands={index} must be distinct indices from 0 to {count - 1}."
        raise about(ValueError(message), "bands")
    data = to_dask(cube.data) if is_lazy(cube.data) else cube.data
    new = with_data(cube, data[index])
    new._description = cube._description.select(index)
    if cube.mask is not None and cube.mask.ndim == data.ndim:
        new.mask = cube.mask[index]
    return new


def cut_out(cube: BandCube, corner: np.ndarray, side: int) -> np.ndarray:
    """Return a square of every band, whose first pixel is the (x, y) ``corner``.

    It is NaN where the map is masked or blank, and beyond the map's edge.
    """
    x, y = corner
    stamp = np.full((len(cube.data), side, side), np.nan)
    whole_map = FlatGrid(cube.data.shape[1:], None).box
    rows, columns = widened((slice(y, y + side), slice(x, x + side)), 0, whole_map)
    if rows.start < rows.stop and columns.start < columns.stop:
        mask = False if cube.mask is None else cube.mask[..., rows, columns]
        values, mask = read((cube.data[:, rows, columns], mask))
        inside = stamp[:, rows.start - y : rows.stop - y, columns.start - x : columns.stop - x]
        inside[:] = values
        inside[(np.abs(inside) >= SENTINEL) | mask] = np.nan
    return stamp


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
            "The sky must be the data's last two axes. Transpose it, or read the file with "
            "read_bands."
        )
    return wcs if wcs.naxis == 2 else wcs.sub([1, 2])
