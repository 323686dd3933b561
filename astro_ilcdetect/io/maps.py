"""Writing maps as FITS, piece by piece, so that they need never be in memory whole."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from ..data.arrays import read
from ..data.cube import BandCube, HealpixCube, describe
from ..estimation.maps import Maps
from ..exceptions import quietly
from ..physics.beams import GaussianBeam
from ..physics.units import Brightness
from ..pieces import spans
from .atomic import PathLike, replacing
from .headers import BEAM_KEYWORD, UNIT_KEYWORD
from .planes import float_type

_BLOCK = 2880
_WITH_UNIT = "amplitude", "error", "band_amplitude"


class _Slot(NamedTuple):
    """Where one array lies in a file."""

    dtype: np.dtype
    offset: int
    shape: tuple[int, ...]

    def open(self, path: PathLike, mode: Any) -> np.ndarray:
        return np.memmap(path, self.dtype, mode, self.offset, self.shape)


def check_maps_name(path: PathLike) -> None:
    """Refuse a name that is not that of a plain FITS file."""
    if not str(path).lower().endswith((".fits", ".fit")):
        raise ValueError(f"{path} must end in .fits. Maps are written uncompressed.")


def _unit_cards(brightness: Brightness) -> dict[str, str]:
    if brightness.unit is None:
        return {}
    try:
        cards = {"BUNIT": brightness.unit.to_string("fits")}
    except ValueError:
        cards = {"BUNIT": brightness.unit.to_string()}
    return cards | (
        {UNIT_KEYWORD: str(brightness)} if brightness.kind in ("cmb", "rj", "relative") else {}
    )


def _header(
    name: str, shape: tuple[int, ...], dtype: np.dtype, grid: Any, cards: dict[str, Any]
) -> fits.Header:
    """Describe an image on a WCS, or a table on the grid of a `HealpixCube`."""
    if isinstance(grid, HealpixCube):
        # A table of one column has the same bytes as an array. Several bands take a row each.
        count = shape[-1] if len(shape) > 1 else 1
        column = fits.Column(name, f"{count}{'ED'[dtype.itemsize // 8]}", unit=cards.get("BUNIT"))
        header = fits.BinTableHDU.from_columns([column]).header
        header.update(
            NAXIS2=shape[0], PIXTYPE="HEALPIX", NSIDE=grid.nside, ORDERING=grid.order.upper()
        )
        header["COORDSYS"] = {"galactic": "G", "icrs": "C"}.get(grid.frame.name, grid.frame.name)
    else:
        header = fits.ImageHDU(np.broadcast_to(np.zeros((), dtype), shape)).header
        if isinstance(grid, WCS):
            with quietly():
                header.update(grid.to_header(relax=True))
            for key in ("WCSAXES", "RESTFRQ", "RESTWAV"):
                header.remove(key, ignore_missing=True)
    header.update({"EXTNAME": name, **cards})
    return header


@contextmanager
def _laid_out(
    path: PathLike,
    overwrite: bool,
    grid: Any,
    arrays: list[tuple[str, tuple[int, ...], Any, dict[str, Any]]],
) -> Iterator[tuple[Path, list[_Slot]]]:
    """Write the headers of (name, shape, dtype, cards) extensions, leaving room for their data."""
    check_maps_name(path)
    with replacing(path, overwrite) as temporary:
        slots = []
        with temporary.open("wb") as stream:
            stream.write(fits.PrimaryHDU().header.tostring().encode())
            for name, shape, dtype, cards in arrays:
                stream.write(_header(name, shape, np.dtype(dtype), grid, cards).tostring().encode())
                slots.append(_Slot(np.dtype(dtype).newbyteorder(">"), stream.tell(), shape))
                stream.seek(
                    -(-int(np.prod(shape)) * slots[-1].dtype.itemsize // _BLOCK) * _BLOCK, 1
                )
            stream.truncate()
        yield temporary, slots


def _write_pieces(
    pieces: Iterable[tuple[tuple[Any, ...], Maps]],
    shape: tuple[int, ...],
    grid: Any,
    brightness: Brightness,
    path: PathLike,
    overwrite: bool,
) -> Maps:
    arrays = [
        (
            name.upper(),
            shape[index < 3 :],
            np.float32,
            _unit_cards(brightness) if name in _WITH_UNIT else {},
        )
        for index, name in enumerate(Maps._fields)
    ]
    with _laid_out(path, overwrite, grid, arrays) as (temporary, slots):
        for place, maps in pieces:
            for slot, piece in zip(slots, maps, strict=True):
                for index in np.ndindex(slot.shape[: len(slot.shape) - len(place)]):
                    # A fresh mapping for each write, so that the pages written do not stay counted against the process.
                    slot.open(temporary, "r+")[*index, *place] = piece[index]
            del maps, piece  # before the next are made
    return Maps(*(slot.open(Path(path).expanduser(), "r") for slot in slots))


def stream_maps(
    pieces: Iterable[tuple[tuple[Any, ...], Maps]], cube: BandCube, path: PathLike, overwrite: bool
) -> Maps:
    """Write a run's maps as they are made, and return them mapped from the file."""
    grid = cube if isinstance(cube, HealpixCube) else cube.wcs
    return _write_pieces(pieces, cube.data.shape, grid, describe(cube).brightness, path, overwrite)


def write_maps(maps: Any, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a finder's maps, in single precision, as the FITS extensions ``AMPLITUDE``, ``ERROR`` and so on.

    Parameters
    ----------
    maps : FilterMaps
        What `Finder.filter` returned for a flat image. For HEALPix, give it ``output`` instead.
    path : str or os.PathLike
        The file.
    overwrite : bool, optional
        Whether to replace an existing file.
    """
    if maps.amplitude.ndim != 2:
        raise ValueError("To write HEALPix maps, call the finder's filter with output=.")
    whole = [((slice(None),) * 2, Maps(*(getattr(maps, name) for name in Maps._fields)))]
    _write_pieces(whole, maps.weights.shape, maps.wcs, Brightness.parse(maps.unit), path, overwrite)


def write_bands(cube: BandCube, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a cube, such as a residual, as a FITS file that `read_bands` reads back.

    Each band is an extension ``SCI`` with its unit, frequency and Gaussian beam, and NaN where it is masked. On
    a flat grid, its noise follows as ``ERR``, or as ``WEIGHT`` if only the shape is known.

    Parameters
    ----------
    cube : BandCube
        The maps.
    path : str or os.PathLike
        The file.
    overwrite : bool, optional
        Whether to replace an existing file.
    """
    known = describe(cube)
    spherical, shape, beams = isinstance(cube, HealpixCube), cube.data.shape, known.sky_beams
    arrays: list[tuple[str, tuple[int, ...], Any, dict[str, Any]]] = []
    sources: list[tuple[Any, float]] = []
    for band in range(shape[0]):
        cards: dict[str, Any] = {"EXTVER": band + 1, **_unit_cards(known.brightness)}
        if known.hertz is not None:
            cards["FREQ"] = known.hertz[band], "[Hz]"
        if beams is not None and isinstance(beams[band], GaussianBeam):
            cards |= {
                key: (value, "[deg]")
                for key, value in zip(("BMAJ", "BMIN", "BPA"), beams[band].axes, strict=True)
            }
            cards |= {"PIXWIN": (True, "the beam includes the pixel window")} if spherical else {}
            cards |= {} if spherical else {BEAM_KEYWORD: "pixels" if known.restored else "sky"}
        arrays.append(("SCI", shape[1:], float_type(cube.data.dtype), cards))
        sources.append((cube.data[band], 1))
        if known.sigma is not None and not spherical:
            cards = {
                "EXTVER": band + 1,
                **({} if known.relative else _unit_cards(known.brightness)),
            }
            arrays.append(("WEIGHT" if known.relative else "ERR", shape[1:], np.float32, cards))
            sources.append(
                (np.broadcast_to(known.sigma[band], shape[1:]), -2.0 if known.relative else 1)
            )
    mask = np.broadcast_to(False if cube.mask is None else cube.mask, shape)
    with _laid_out(path, overwrite, cube if spherical else cube.wcs, arrays) as (temporary, slots):
        for rows in spans(shape[1], max(2**24 // int(np.prod(shape[2:]) * shape[0]), 1)):
            hidden, *values = read((mask[:, rows], *(plane[rows] for plane, _ in sources)))
            for slot, piece, (_, power), (*_, cards) in zip(
                slots, values, sources, arrays, strict=True
            ):
                with np.errstate(divide="ignore"):
                    slot.open(temporary, "r+")[rows] = np.where(
                        hidden[cards["EXTVER"] - 1], np.nan, piece**power
                    )


def write_psfs(
    images: list[np.ndarray], pixel_matrix: list[float] | None, path: PathLike, overwrite: bool
) -> None:
    """Write PSF images as the planes of one cube, with their pixels' size on the sky if it is known."""
    side = max(len(image) for image in images)
    hdu = fits.PrimaryHDU(np.array([np.pad(image, (side - len(image)) // 2) for image in images]))
    if pixel_matrix is not None:
        hdu.header.update(
            CTYPE1="RA---TAN", CTYPE2="DEC--TAN", CRPIX1=(side + 1) / 2, CRPIX2=(side + 1) / 2
        )
        hdu.header.update(zip(("CD1_1", "CD1_2", "CD2_1", "CD2_2"), pixel_matrix, strict=True))
    with replacing(path, overwrite) as temporary:
        hdu.writeto(temporary)
