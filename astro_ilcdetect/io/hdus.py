"""Opening a FITS file, and telling its extensions apart."""

import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from astropy.io import fits

from ..exceptions import quietly

#: Any one extension.
HDU: TypeAlias = fits.PrimaryHDU | fits.ImageHDU | fits.CompImageHDU | fits.BinTableHDU

_STRUCTURAL = r"NAXIS\d*|BITPIX|EXTEND|SIMPLE|BSCALE|BZERO|BLANK|EXTNAME|EXTVER|COMMENT|"


@contextmanager
def opened(source: Any) -> Iterator[tuple[fits.HDUList, str, Path | None]]:
    """Provide a file's HDUs, its name, and its path if its images can be read piece by piece."""
    with quietly():  # cards that break the standard are no concern of ours
        if isinstance(source, fits.HDUList) or hasattr(source, "header"):
            hdus = source if isinstance(source, fits.HDUList) else [source]
            yield (
                hdus,
                Path(
                    getattr(source, "filename", lambda: None)() or f"the {type(source).__name__}"
                ).name,
                None,
            )
            return
        path = Path(source).expanduser()
        if not path.is_file():
            raise FileNotFoundError(
                f"{path} is not a file. Check the name; export a CASA image with exportfits."
            )
        with path.open("rb") as stream:
            plain = stream.read(6) == b"SIMPLE"
        try:
            hdus = fits.open(
                path, memmap=False, lazy_load_hdus=False, decompress_in_memory=not plain
            )
        except (
            OSError,
            EOFError,
            ValueError,
            TypeError,
            KeyError,
            zlib.error,
            fits.VerifyError,
        ) as error:
            reason = str(error).split(".")[0].split(",")[0]
            raise ValueError(
                f"{path} is truncated or is not a FITS file ({reason}). Fetch it again."
            ) from None
        with hdus:
            _check_complete(hdus, path, plain)
            yield hdus, str(path), path if plain else None


def _check_complete(hdus: fits.HDUList, path: Path, plain: bool) -> None:
    last = hdus[-1]
    if not hasattr(last, "fileinfo") or last.fileinfo() is None:
        raise ValueError(f"{path} has a damaged header. Fetch it again.")
    info = last.fileinfo()
    info["file"].seek(0, 2)
    length = path.stat().st_size if plain else info["file"].tell()
    # The padding of the last block may be missing; data may not.
    needed = info["datLoc"] + (
        info["datSpan"] - 2879 if isinstance(last, fits.CompImageHDU) else last.size
    )
    info["file"].seek(min(info["datLoc"] + info["datSpan"], length))
    if needed > length or info["file"].read(8) in (b"XTENSION", "XTENSION"):
        raise ValueError(
            f"{path} is truncated: its headers claim more than the {length:,} bytes that it has. Fetch it again."
        )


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
    """Return an HDU's header, with the primary's keywords behind it. Another image's axes are not inherited."""
    header, primary = hdus[number].header.copy(), hdus[0]
    own_axes = "CTYPE1" in header
    for card in primary.header.cards if number else ():
        axis = own_axes and re.match(
            r"(CTYPE|CRVAL|CRPIX|CDELT|CUNIT|CROTA|CD|PC|PV)\d", card.keyword
        )
        if card.keyword == "HISTORY" or not (
            card.keyword in header or axis or re.fullmatch(_STRUCTURAL, card.keyword)
        ):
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
