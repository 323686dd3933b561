"""FITS files whose headers are written first, and whose maps are then filled in piece by piece."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from astropy.coordinates import FK5, BaseCoordinateFrame
from astropy.io import fits
from astropy.wcs import WCS

from ..data.description import HealpixGrid
from ..exceptions import quietly
from .atomic import PathLike
from .output import writing

#: What maps lie on: the HEALPix sphere, or an image with or without a WCS.
Grid: TypeAlias = HealpixGrid | WCS | None

_FITS_BLOCK = 2880  # bytes
_HEALPIX_FRAMES = {"galactic": "G", "icrs": "C", "barycentricmeanecliptic": "E"}


class Extension(NamedTuple):
    """One map, or one for each band, that is to be written."""

    name: str
    shape: tuple[int, ...]
    dtype: Any
    cards: dict[str, Any]


class Slot(NamedTuple):
    """Where one extension's data lie in a file."""

    dtype: np.dtype
    offset: int
    shape: tuple[int, ...]
    is_table: bool

    def open(self, path: PathLike, mode: Any) -> np.ndarray:
        """Map the data into memory, bands first."""
        if self.is_table:  # which has a row for each pixel and a column for each band
            return np.memmap(path, self.dtype, mode, self.offset, self.shape[::-1]).T
        return np.memmap(path, self.dtype, mode, self.offset, self.shape)


def check_maps_name(path: PathLike) -> None:
    """Refuse a name that is not that of a plain FITS file."""
    if not str(path).lower().endswith((".fits", ".fit")):
        raise ValueError(f"{path} must end in .fits. Maps are written uncompressed.")


@contextmanager
def laid_out(
    path: PathLike, overwrite: bool, grid: Grid, extensions: list[Extension]
) -> Iterator[tuple[Path, list[Slot]]]:
    """Write the extensions' headers, with room for their data.

    Provides the temporary file, which becomes ``path`` when the block ends, and each one's slot.
    """
    check_maps_name(path)
    with writing(path, overwrite) as temporary:
        slots = []
        with temporary.open("wb") as stream:
            stream.write(fits.PrimaryHDU().header.tostring().encode())
            for extension in extensions:
                stream.write(_header(extension, grid).tostring().encode())
                dtype = np.dtype(extension.dtype).newbyteorder(">")
                is_table = isinstance(grid, HealpixGrid)
                slots.append(Slot(dtype, stream.tell(), extension.shape, is_table))
                n_blocks = math.ceil(math.prod(extension.shape) * dtype.itemsize / _FITS_BLOCK)
                stream.seek(n_blocks * _FITS_BLOCK, os.SEEK_CUR)
            size = stream.truncate()
            # A full disk is an error here, but would kill the process on a write to mapped memory.
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(stream.fileno(), 0, size)
        yield temporary, slots


def _header(extension: Extension, grid: Grid) -> fits.Header:
    if isinstance(grid, HealpixGrid):
        return _healpix_header(extension, grid)
    no_pixels = np.broadcast_to(np.zeros((), extension.dtype), extension.shape)
    header = fits.ImageHDU(no_pixels, name=extension.name).header
    if grid is not None:
        with quietly():
            header.update(grid.to_header(relax=True))
        for key in ("WCSAXES", "RESTFRQ", "RESTWAV"):
            header.remove(key, ignore_missing=True)
        if len(extension.shape) == 3:
            header.update(CTYPE3="BAND", CRPIX3=1.0, CRVAL3=1.0, CDELT3=1.0)
    header.update(extension.cards)
    return header


def _healpix_header(extension: Extension, grid: HealpixGrid) -> fits.Header:
    """Describe a table as healpy reads it: each column is one map."""
    name, (*bands, n_pixels), dtype, cards = extension
    names = [f"{name}_{band + 1}" for band in range(bands[0])] if bands else [name]
    number_format = "D" if np.dtype(dtype).itemsize == 8 else "E"
    columns = [fits.Column(one, number_format, unit=cards.get("BUNIT")) for one in names]
    header = fits.BinTableHDU.from_columns(columns, name=name).header
    header.update(NAXIS2=n_pixels, PIXTYPE="HEALPIX", NSIDE=grid.nside, ORDERING=grid.order.upper())
    header.update(INDXSCHM="IMPLICIT", OBJECT="FULLSKY", FIRSTPIX=0, LASTPIX=n_pixels - 1)
    header["COORDSYS"] = _healpix_frame(grid.frame)
    header.update({key: value for key, value in cards.items() if key != "BUNIT"})
    return header


def _healpix_frame(frame: BaseCoordinateFrame) -> str:
    """Return HEALPix's letter for a frame; astropy's name for one that has no letter."""
    return "C" if frame.is_equivalent_frame(FK5()) else _HEALPIX_FRAMES.get(frame.name, frame.name)
