"""Opening a FITS file, and telling its extensions apart."""

import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from ..exceptions import about, quietly

#: Any one extension.
HDU: TypeAlias = fits.PrimaryHDU | fits.ImageHDU | fits.CompImageHDU | fits.BinTableHDU

#: Keywords that describe one HDU alone, which an extension does not inherit from the primary.
_STRUCTURAL = r"NAXIS\d*|BITPIX|EXTEND|SIMPLE|BSCALE|BZERO|BLANK|EXTNAME|EXTVER|COMMENT|"
_AXIS_KEYWORD = r"(CTYPE|CRVAL|CRPIX|CDELT|CUNIT|CROTA|CD|PC|PV)\d"
_FITS_BLOCK = 2880  # bytes
#: What astropy raises on a file that is damaged, or is not FITS.
_UNREADABLE = OSError, EOFError, ValueError, TypeError, KeyError, zlib.error, fits.VerifyError


@contextmanager
def opened(source: Any) -> Iterator[tuple[fits.HDUList, str, Path | None]]:
    """Provide a file's HDUs, its name, and its path if its images can be read piece by piece."""
    with quietly():  # astropy warns of every card that breaks the standard
        if not is_path(source):
            hdus = source if isinstance(source, fits.HDUList) else [source]
            filename = source.filename() if isinstance(source, fits.HDUList) else None
            yield hdus, Path(filename or f"the {type(source).__name__}").name, None
            return
        path = Path(source).expanduser()
        if not path.is_file():
            raise FileNotFoundError(
                f"{path} is not a file. Check the name; export a CASA image with exportfits."
            )
        with path.open("rb") as stream:
            is_compressed = stream.read(6) != b"SIMPLE"
        try:
            hdus = fits.open(
                path, memmap=False, lazy_load_hdus=False, decompress_in_memory=is_compressed
            )
        except _UNREADABLE as error:
            reason = str(error).split(".")[0].split(",")[0]
            raise ValueError(
                f"{path} is truncated or is not a FITS file ({reason}). Fetch it again."
            ) from None
        with hdus:
            _check_complete(hdus, path, is_compressed)
            yield hdus, str(path), None if is_compressed else path


def _check_complete(hdus: fits.HDUList, path: Path, is_compressed: bool) -> None:
    last = hdus[-1]
    if not hasattr(last, "fileinfo") or last.fileinfo() is None:
        raise ValueError(f"{path} has a damaged header. Fetch it again.")
    info = last.fileinfo()
    stream = info["file"]
    stream.seek(0, os.SEEK_END)
    length = stream.tell() if is_compressed else path.stat().st_size
    # The padding of the last block may be missing; data may not.
    is_tiled = isinstance(last, fits.CompImageHDU)
    data_size = info["datSpan"] - (_FITS_BLOCK - 1) if is_tiled else last.size
    stream.seek(min(info["datLoc"] + info["datSpan"], length))
    ends_within_a_header = stream.read(8) in (b"XTENSION", "XTENSION")
    if info["datLoc"] + data_size > length or ends_within_a_header:
        raise ValueError(
            f"{path} is truncated: its headers claim more than the {length:,} bytes that it has. "
            "Fetch it again."
        )


def first_image(source: Any, argument: str) -> tuple[np.ndarray, fits.Header, str]:
    """Return the values, header and name of the first image in a file given as ``argument``."""
    with opened(source) as (hdus, name, _):
        for number, hdu in enumerate(hdus):
            if hdu.is_image and len(hdu.shape) >= 2:
                return np.array(hdu.data), merged_header(hdus, number), name
    raise about(ValueError(f"{name} holds no image. Give {argument} a FITS image."), argument)


def sky_wcs(header: fits.Header) -> WCS | None:
    """Return the WCS of an image's first two axes, if they are on the sky and it is usable."""
    try:
        with quietly():
            wcs = WCS(header, naxis=2)
    except (ValueError, MemoryError):  # astropy.wcs raises both for bad keywords
        return None
    return wcs if wcs.has_celestial else None


def is_map(hdu: HDU) -> bool:
    """Say whether an extension is an image with two or more real axes."""
    return bool(hdu.is_image) and sum(n > 1 for n in hdu.shape) >= 2


def is_healpix(hdu: HDU) -> bool:
    """Say whether an extension is a HEALPix table."""
    return isinstance(hdu, fits.BinTableHDU) and (
        "NSIDE" in hdu.header or "HEALPIX" in str(hdu.header.get("PIXTYPE"))
    )


def is_named(hdu: HDU, pattern: str) -> bool:
    """Say whether a word of an extension's name matches a pattern."""
    return bool(re.search(rf"(^|[_ .-])({pattern})($|[_ .\d-])", hdu.name.upper()))


def merged_header(hdus: fits.HDUList, number: int) -> fits.Header:
    """Return an HDU's header, with the keywords that it inherits from the primary header."""
    header = hdus[number].header.copy()
    has_own_axes = "CTYPE1" in header
    for card in hdus[0].header.cards if number else ():
        is_overridden = card.keyword in header and card.keyword != "HISTORY"
        is_other_axis = has_own_axes and re.match(_AXIS_KEYWORD, card.keyword)
        if not (is_overridden or is_other_axis or re.fullmatch(_STRUCTURAL, card.keyword)):
            header.append(card)
    for card in header.cards:
        card.verify("silentfix+ignore")
    return header


def is_path(value: object) -> bool:
    """Say whether a value is the name of a file."""
    return isinstance(value, str | os.PathLike)


def is_file(value: object) -> bool:
    """Say whether a value is a file, by name or in memory."""
    return is_path(value) or isinstance(value, fits.HDUList) or hasattr(value, "header")


def one_each(value: Any, count: int, name: str) -> list[Any]:
    """Repeat an argument's one value, or check that it has ``count``."""
    values = list(value) if isinstance(value, list | tuple) and not is_file(value) else [value]
    if len(values) not in (1, count):
        raise ValueError(
            f"{name} has {len(values)} entries for {count} bands. Give one, or one for each band."
        )
    return values * (count // len(values))
