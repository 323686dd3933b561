"""Writing maps as FITS, piece by piece, so that they need never be in memory whole."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import QTable

from ..data.arrays import read
from ..data.cube import BandCube, describe
from ..data.description import BandDescription, FlatGrid, HealpixGrid
from ..detect.maps import Maps
from ..physics.beams import GaussianBeam
from ..physics.units import Brightness
from ..pieces import spans
from .atomic import PathLike
from .headers import BEAM_KEYWORD, UNIT_KEYWORD
from .map_layout import Extension, Grid, laid_out
from .output import writing
from .planes import float_type

#: Some pixels' place in the whole maps, and their values.
Piece = tuple[tuple[Any, ...], Maps]

_WITH_UNIT = "amplitude", "error", "band_amplitude"
_PER_BAND = "weights", "band_amplitude"
_PIXELS_AT_ONCE = 2**24  # of all bands together, when a cube is copied to a file


def _layout_grid(grid: FlatGrid | HealpixGrid) -> Grid:
    return grid if isinstance(grid, HealpixGrid) else grid.wcs


def _unit_cards(brightness: Brightness) -> dict[str, Any]:
    """Return BUNIT, and our own keyword for what BUNIT cannot say, such as K_CMB."""
    if brightness.unit is None:
        return {}
    try:
        if brightness.kind == "beam":  # CASA gives fluxes for "Jy/beam", but not for "Jy beam-1"
            cards = {"BUNIT": f"{(brightness.unit * u.beam).to_string('fits')}/beam"}
        else:
            cards = {"BUNIT": brightness.unit.to_string("fits")}
    except ValueError:
        cards = {"BUNIT": brightness.unit.to_string()}
    if brightness.kind in ("cmb", "rj", "relative"):
        cards[UNIT_KEYWORD] = str(brightness)
    return cards


def _stokes_cards(description: BandDescription) -> dict[str, Any]:
    cards = {"STOKES": description.stokes, "POLCCONV": description.polarization_convention}
    return {key: value for key, value in cards.items() if value is not None}


def _write_pieces(
    pieces: Iterable[Piece],
    shape: tuple[int, ...],
    grid: Grid,
    brightness: Brightness,
    stokes: str | None,
    path: PathLike,
    overwrite: bool,
) -> Maps:
    """Write the maps of a cube of this shape, and return them mapped from the file."""
    extensions = []
    for name in Maps._fields:
        cards = _unit_cards(brightness) if name in _WITH_UNIT else {}
        if stokes is not None:
            cards["STOKES"] = stokes
        own_shape = shape if name in _PER_BAND else shape[1:]
        extensions.append(Extension(name.upper(), own_shape, np.float32, cards))

    with laid_out(path, overwrite, grid, extensions) as (temporary, slots):
        for place, maps in pieces:
            for slot, piece in zip(slots, maps, strict=True):
                for band in np.ndindex(slot.shape[: len(slot.shape) - len(place)]):
                    # The file is mapped afresh for each write, so that the pages written do not
                    # stay in this process's memory.
                    slot.open(temporary, "r+")[*band, *place] = piece[band]
            del maps, piece  # before the next are made
    return Maps(*(slot.open(Path(path).expanduser(), "r") for slot in slots))


def stream_maps(pieces: Iterable[Piece], cube: BandCube, path: PathLike, overwrite: bool) -> Maps:
    """Write a run's maps as they are made, and return them mapped from the file."""
    known = describe(cube)
    grid = _layout_grid(known.grid)
    shape = cube.data.shape
    return _write_pieces(pieces, shape, grid, known.brightness, known.stokes, path, overwrite)


def write_maps(maps: Any, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a finder's maps as FITS, in single precision.

    The extensions are ``AMPLITUDE``, ``ERROR`` and ``SIGNIFICANCE``, each (ny, nx); and
    ``WEIGHTS`` and ``BAND_AMPLITUDE``, each (Nf, ny, nx).

    Parameters
    ----------
    maps : FilterMaps
        What `Finder.filter` returned for a flat image. For HEALPix, give it ``output`` instead.
    path : str or os.PathLike
        The file.
    overwrite : bool, optional
        Whether to replace an existing file.

    Examples
    --------
    >>> import astro_ilcdetect as ilc
    >>> cube, _ = ilc.simulate.sky(seed=1)
    >>> ilc.write_maps(ilc.AdaptiveILCFinder().filter(cube), "maps.fits")
    """
    if maps.amplitude.ndim != 2:
        raise ValueError("To write HEALPix maps, call the finder's filter with output=.")
    everywhere = slice(None), slice(None)
    whole = [(everywhere, Maps(*(getattr(maps, name) for name in Maps._fields)))]
    brightness = Brightness.parse(maps.unit)
    _write_pieces(whole, maps.weights.shape, maps.wcs, brightness, None, path, overwrite)


def write_bands(cube: BandCube, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a cube, such as a residual, as a FITS file that `read_bands` reads back.

    Each band is an extension ``SCI`` with its unit, frequency, Gaussian beam and Stokes parameter,
    and NaN where it is masked. On a flat grid, its noise follows as ``ERR``, or as ``WEIGHT`` if
    only the noise's shape is known.

    Parameters
    ----------
    cube : BandCube
        The maps, flat or HEALPix.
    path : str or os.PathLike
        The file.
    overwrite : bool, optional
        Whether to replace an existing file.

    Examples
    --------
    >>> import astro_ilcdetect as ilc
    >>> cube, _ = ilc.simulate.sky(seed=1)
    >>> ilc.write_bands(cube, "bands.fits")
    >>> ilc.read_bands("bands.fits").data.shape
    (7, 300, 300)
    """
    known = describe(cube)
    n_bands, *shape = cube.data.shape
    extensions, planes, bands = [], [], []
    for band in range(n_bands):
        cards = _band_cards(known, band)
        extensions.append(Extension("SCI", tuple(shape), float_type(cube.data.dtype), cards))
        planes.append(cube.data[band])
        bands.append(band)
        if known.sigma is not None and isinstance(known.grid, FlatGrid):
            cards = {"EXTVER": band + 1} | ({} if known.relative else _unit_cards(known.brightness))
            name = "WEIGHT" if known.relative else "ERR"
            extensions.append(Extension(name, tuple(shape), np.float32, cards))
            planes.append(np.broadcast_to(known.sigma[band], shape))
            bands.append(band)

    mask = np.broadcast_to(False if cube.mask is None else cube.mask, cube.data.shape)
    rows_at_once = max(_PIXELS_AT_ONCE // (n_bands * math.prod(shape[1:])), 1)
    with laid_out(path, overwrite, _layout_grid(known.grid), extensions) as (temporary, slots):
        for rows in spans(shape[0], rows_at_once):
            masked, *pieces = read((mask[:, rows], *(plane[rows] for plane in planes)))
            for extension, slot, band, piece in zip(extensions, slots, bands, pieces, strict=True):
                with np.errstate(divide="ignore"):
                    values = piece**-2.0 if extension.name == "WEIGHT" else piece
                slot.open(temporary, "r+")[rows] = np.where(masked[band], np.nan, values)


def _band_cards(known: BandDescription, band: int) -> dict[str, Any]:
    """Return the header cards that describe one band."""
    cards = {"EXTVER": band + 1} | _unit_cards(known.brightness) | _stokes_cards(known)
    if known.hertz is not None:
        cards["FREQ"] = known.hertz[band], "[Hz]"
    beam = None if known.sky_beams is None else known.sky_beams[band]
    if isinstance(beam, GaussianBeam):
        for key, degrees in zip(("BMAJ", "BMIN", "BPA"), beam.axes, strict=True):
            cards[key] = degrees, "[deg]"
        if isinstance(known.grid, HealpixGrid):
            cards["PIXWIN"] = True, "the beam includes the pixel window"
        else:
            cards[BEAM_KEYWORD] = "pixels" if known.restored else "sky"
    return cards


def write_depth(
    depth: Any, grid: FlatGrid | HealpixGrid, curve: QTable | None, path: PathLike, overwrite: bool
) -> None:
    """Write a `Depth`'s maps, and its table of area against flux if it has one."""
    band_cards: dict[str, Any] = {"BUNIT": "Jy"}
    if depth.stokes is not None:
        band_cards["STOKES"] = depth.stokes
    combined_cards = band_cards | {"SPECTRUM": depth.spectrum}
    for band, frequency in enumerate(() if depth.frequencies is None else depth.frequencies, 1):
        band_cards[f"FREQ{band}"] = frequency.to_value(u.Hz), f"[Hz] of band {band}"
    extensions = [
        Extension("FLUX_ERR", depth.flux_err.shape, np.float32, combined_cards),
        Extension("BAND_FLUX_ERR", depth.band_flux_err.shape, np.float32, band_cards),
    ]
    with laid_out(path, overwrite, _layout_grid(grid), extensions) as (temporary, slots):
        for slot, errors in zip(slots, (depth.flux_err, depth.band_flux_err), strict=True):
            slot.open(temporary, "r+")[...] = errors.to_value(u.Jy)
        if curve is not None:
            table = fits.table_to_hdu(curve)
            table.name = "AREA"
            table.header["THRESH"] = depth.threshold, "[sigma] the least significance listed"
            fits.append(temporary, table.data, table.header)


def write_psfs(
    images: list[np.ndarray], pixel_matrix: list[float] | None, path: PathLike, overwrite: bool
) -> None:
    """Write PSF images as the planes of one cube, with the size of their pixels if it is known."""
    side = max(len(image) for image in images)
    hdu = fits.PrimaryHDU(np.array([np.pad(image, (side - len(image)) // 2) for image in images]))
    if pixel_matrix is not None:
        for axis, kind in enumerate(("RA---TAN", "DEC--TAN"), 1):
            hdu.header[f"CTYPE{axis}"] = kind
            hdu.header[f"CRPIX{axis}"] = (side + 1) / 2
            hdu.header[f"CRVAL{axis}"] = 0.0
        hdu.header.update(zip(("CD1_1", "CD1_2", "CD2_1", "CD2_2"), pixel_matrix, strict=True))
    with writing(path, overwrite) as temporary:
        hdu.writeto(temporary)
