"""The bands that one FITS file holds, with whatever its headers say of them."""

import dataclasses
import math
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from ..data.description import REMEDIES
from ..exceptions import about, quietly
from ..physics.beams import Beam
from ..physics.units import Brightness
from . import headers, planes
from .headers import UnstatedError

_SCIENCE = "SCI", "IMAGE", "DATA", "SIGNAL", "MAP", "INTENSITY", "FLUX"
# In order of preference. Weights and coverage give only the noise's shape.
_NOISE = {
    "std": r"ERR(OR)?S?|UNC(ERT(AINTY)?)?|NOISE|RMS|SIGMA|ST(D|DEV|DDEV)",
    "var": r"VAR(IANCE)?",
    "ivar": r"IVAR(IANCE)?|INV_?VAR",
    "weight": r"WEIGHTS?|WHT|WGT|COVERAGE|HITS|EXPOSURE",
}
_OTHER = r"MASK|DQ|FLAGS?|QUALITY|PSF(IMAGE)?|PB|CON(TEXT)?"
_UNCERTAINTY_CLASSES = {"VarianceUncertainty": "var", "InverseVariance": "ivar"}
_STOKES = {"I": 1, "Q": 2, "U": 3, "V": 4, "RR": -1, "LL": -2, "XX": -5, "YY": -6}
_STRUCTURAL = r"NAXIS\d*|BITPIX|EXTEND|SIMPLE|BSCALE|BZERO|BLANK|EXTNAME|EXTVER|COMMENT|"


@dataclasses.dataclass
class Band:
    """One map, before it is put on the common grid and unit."""

    name: str
    data: Any = None
    wcs: WCS | None = None
    brightness: Brightness = dataclasses.field(default_factory=Brightness)
    hertz: Any = None
    beam: Beam | None = None
    sigma: Any = None
    relative: bool = False  #: whether ``sigma`` gives only the noise's shape
    order: str | None = None  #: of a HEALPix map's pixels
    frame: Any = None  #: of a HEALPix map
    #: Where each of "unit", "frequency", "beam" and "noise" came from.
    origins: dict[str, str] = dataclasses.field(default_factory=dict)
    #: For each that is unknown, a message that says why and how to supply it.
    lacks: dict[str, str] = dataclasses.field(default_factory=dict)

    def learn(self, what: str, reader: Callable[..., tuple[Any, str]], *arguments: Any) -> Any:
        """Run a header reader, and note where its answer came from or why there is none."""
        try:
            value, self.origins[what] = reader(*arguments)
        except UnstatedError as reason:
            self.lacks[what] = f"{self.name} does not give its {what}: {reason}. Give {' or '.join(REMEDIES[what])}."
            return None
        return value

    def given(self, what: str) -> None:
        """Note that the caller supplied something."""
        self.origins[what] = "given"
        self.lacks.pop(what, None)

    def lack(self, what: str) -> str:
        """Say that something is unknown, and how to supply it."""
        return self.lacks.get(what, f"{self.name} does not give its {what}. Give {' or '.join(REMEDIES[what])}.")


@contextmanager
def opened(source: Any) -> Iterator[tuple[fits.HDUList, str, Path | None]]:
    """Provide a file's HDUs, its name, and its path if its images can be read piece by piece."""
    with quietly():  # cards that break the standard are no concern of ours
        if isinstance(source, fits.HDUList) or hasattr(source, "header"):
            hdus = source if isinstance(source, fits.HDUList) else [source]
            yield hdus, Path(getattr(source, "filename", lambda: None)() or f"the {type(source).__name__}").name, None
            return
        path = Path(source).expanduser()
        if not path.is_file():
            raise FileNotFoundError(f"{path} is not a file. Check the name; export a CASA image with exportfits.")
        with path.open("rb") as stream:
            plain = stream.read(6) == b"SIMPLE"
        try:
            hdus = fits.open(path, memmap=False, lazy_load_hdus=False, decompress_in_memory=not plain)
        except (OSError, EOFError, ValueError, TypeError, KeyError, zlib.error, fits.VerifyError) as error:
            reason = str(error).split(".")[0].split(",")[0]
            raise ValueError(f"{path} is truncated or is not a FITS file ({reason}). Fetch it again.") from None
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
    needed = info["datLoc"] + (info["datSpan"] - 2879 if isinstance(last, fits.CompImageHDU) else last.size)
    info["file"].seek(min(info["datLoc"] + info["datSpan"], length))
    if needed > length or info["file"].read(8) in (b"XTENSION", "XTENSION"):
        raise ValueError(
            f"{path} is truncated: its headers claim more than the {length:,} bytes that it has. Fetch it again."
        )


def _is_image(hdu: Any) -> bool:
    return bool(hdu.is_image) and sum(n > 1 for n in hdu.shape) >= 2


def _is_healpix(hdu: Any) -> bool:
    return isinstance(hdu, fits.BinTableHDU) and ("NSIDE" in hdu.header or "HEALPIX" in str(hdu.header.get("PIXTYPE")))


def _named(hdu: Any, pattern: str) -> bool:
    return bool(re.search(rf"(^|[_ .-])({pattern})($|[_ .\d-])", hdu.name.upper()))


def _merged(hdus: fits.HDUList, number: int) -> fits.Header:
    """Return an HDU's header, with the primary's keywords behind it. Another image's axes are not inherited."""
    header, primary = hdus[number].header.copy(), hdus[0]
    own_axes = "CTYPE1" in header
    for card in primary.header.cards if number else ():
        axis = own_axes and re.match(r"(CTYPE|CRVAL|CRPIX|CDELT|CUNIT|CROTA|CD|PC|PV)\d", card.keyword)
        if card.keyword == "HISTORY" or not (card.keyword in header or axis or re.fullmatch(_STRUCTURAL, card.keyword)):
            header.append(card)
    for card in header.cards:
        card.verify("silentfix+ignore")
    return header


def _choose(hdus: fits.HDUList, name: str, wanted: Any) -> list[int]:
    if wanted is not None:
        try:
            numbers = [range(len(hdus))[wanted if isinstance(wanted, int) else hdus.index_of(wanted)]]
        except (AttributeError, KeyError, IndexError):
            numbers = []
        if numbers and (_is_image(hdus[numbers[0]]) or _is_healpix(hdus[numbers[0]])):
            return numbers
        names = [f"{i} ({hdu.name})" for i, hdu in enumerate(hdus) if _is_image(hdu) or _is_healpix(hdu)]
        raise ValueError(f"{name} has no map in hdu={wanted!r}. Its maps are in: {', '.join(names) or 'none'}.")
    maps = [i for i, hdu in enumerate(hdus) if _is_image(hdu) or _is_healpix(hdu)]
    if not maps:
        raise ValueError(f"{name} holds no image or HEALPix map. Give a map, not a catalogue.")
    numbers = [i for i in maps if not _named(hdus[i], "|".join([*_NOISE.values(), _OTHER]))] or maps[:1]
    # Beside the main image, another counts as a band only if it has a frequency of its own.
    main = [i for i in numbers if i == 0 or hdus[i].name.upper() in _SCIENCE] or numbers
    return [i for i in numbers if i in main or _own_frequency(hdus[i]) not in (None, _own_frequency(hdus[main[0]]))]


def _own_frequency(hdu: Any) -> float | None:
    try:
        return float(headers.read_frequencies(hdu.header)[0][0])
    except UnstatedError:
        return None


def read_file(source: Any, hdu: Any = None, stokes: str = "I", field: Any = 0) -> list[Band]:
    """List the bands of a file, an HDUList or an HDU."""
    with opened(source) as (hdus, name, path):
        numbers, bands = _choose(hdus, name, hdu), []
        everything = numbers if hdu is None else _choose(hdus, name, None)
        for number in numbers:
            label = f"{name}[{number}]" if len(numbers) > 1 else name
            if _is_healpix(hdus[number]):
                bands.append(_healpix_band(hdus, number, label, field))
                continue
            found = _image_bands(hdus, number, label, path, stokes)
            if number in everything:
                _add_companions(found, hdus, everything, number, path, stokes)
            bands += found
        if len(numbers) > 1 and len({band.hertz for band in bands}) == 1:
            for band in bands:
                band.hertz = None
                band.lacks["frequency"] = (
                    f"{name} has several images, not each with a frequency. Give frequencies, or choose with hdu."
                )
        return bands


def _slices(header: fits.Header, shape: tuple[int, ...], name: str, stokes: str) -> tuple[list[tuple[Any, ...]], int]:
    """Return the index of each band's map in an image, and which polarisation they are."""
    types, count = headers.axis_types(header), len(shape)
    known = [types.get("spectral"), types.get("stokes")]
    sky = (
        [types["lon"], types["lat"]]
        if {"lon", "lat"} <= set(types)
        else [a for a in range(1, count + 1) if a not in known][:2]
    )
    if len(sky) < 2 or max(sky) > count:
        raise ValueError(f"{name} does not have two sky axes. Give a map or a cube of maps.")
    index: list[Any] = [slice(None) if axis in sky else 0 for axis in range(count, 0, -1)]
    if stokes.upper() not in _STOKES:
        raise about(ValueError(f"stokes must be one of {', '.join(_STOKES)}, not {stokes!r}."), "stokes")
    polarisation, codes = 0, np.rint(headers.axis_values(header, types["stokes"])) if "stokes" in types else np.ones(1)
    if _STOKES[stokes.upper()] not in codes:
        has = ", ".join(key for key, code in _STOKES.items() if code in codes) or "none that is known"
        raise about(ValueError(f"{name} has no Stokes {stokes.upper()}. Choose with stokes; it has {has}."), "stokes")
    if types.get("stokes", count + 1) <= count:
        index[count - types["stokes"]] = polarisation = int(np.argmax(codes == _STOKES[stokes.upper()]))
    long = [a for a in range(1, count + 1) if a not in sky and a != types.get("stokes") and shape[count - a] > 1]
    if len(long) > 1 or (long and types.get("spectral", long[0]) != long[0]):
        raise ValueError(
            f"{name} has an axis, number {long[-1]}, that is not sky, band or Stokes. Select one plane of it."
        )
    at = count - long[0] if long else count
    return [(*index[:at], plane, *index[at + 1 :])[:count] for plane in range(shape[at] if long else 1)], polarisation


def _planes(hdus: fits.HDUList, number: int, path: Path | None, indices: list[tuple[Any, ...]]) -> list[Any]:
    if path is None:
        return [hdus[number].data[index] for index in indices]
    return [planes.FilePlane(path, number, hdus[number], index) for index in indices]


def _describe(header: fits.Header, name: str, count: int) -> Band:
    band = Band(name)
    band.brightness = band.learn("unit", headers.read_unit, header) or Brightness()
    band.beam = band.learn("beam", headers.read_beam, header)

    def frequencies() -> tuple[np.ndarray, str]:
        hertz, key = headers.read_frequencies(header)
        if len(hertz) != count:
            raise UnstatedError(f"{key} gives {len(hertz)} for {count} planes")
        return hertz, key

    band.hertz = band.learn("frequency", frequencies)
    return band


def describe_header(meta: Any, wcs: Any, shape: tuple[int, ...], name: str) -> Band:
    """Read what an NDData's ``meta`` and WCS say, as a band whose frequency is an array."""
    with quietly():
        header = meta.copy() if isinstance(meta, fits.Header) else fits.Header()
        for key, value in () if isinstance(meta, fits.Header) else dict(meta or {}).items():
            if isinstance(key, str) and re.fullmatch(r"\w{1,10}", key, re.ASCII) and np.ndim(value) == 0:
                text = str(value).encode("ascii", "replace").decode()
                header[key] = (
                    value if isinstance(value, int | float) and math.isfinite(value) else " ".join(text.split())
                )
        if isinstance(wcs, WCS) and wcs.naxis > 2:
            header.update(wcs.to_header())
        header.update({f"NAXIS{axis}": n for axis, n in enumerate(shape[::-1], 1)})
        return _describe(header, f"The {name}", shape[0] if len(shape) == 3 else 1)


def _image_bands(hdus: fits.HDUList, number: int, name: str, path: Path | None, stokes: str) -> list[Band]:
    header = _merged(hdus, number)
    indices, polarisation = _slices(header, hdus[number].shape, name, stokes)
    common = _describe(header, name, len(indices))
    try:
        common.wcs = headers.read_wcs(header)
    except (ValueError, MemoryError) as error:  # astropy.wcs raises both for bad keywords
        raise ValueError(
            f"{name} has a sky WCS that cannot be used ({str(error).splitlines()[-1]}). Mend its header."
        ) from None
    beams = [common.beam] * len(indices)
    for table in (hdu for hdu in hdus if hdu.name.upper() == "BEAMS" and not hdu.is_image):

        def from_table(table: Any = table) -> tuple[list[Any], str]:
            found = headers.read_beam_table(table, polarisation)
            if len(found) not in (1, len(indices)):
                raise UnstatedError(f"the BEAMS table has {len(found)} rows for {len(indices)} planes")
            return found * (len(indices) // len(found)), "BEAMS table"

        common.lacks.pop("beam", None)
        beams = common.learn("beam", from_table) or [None] * len(indices)
    return [
        dataclasses.replace(
            common,
            name=f"{name} plane {plane}" if len(indices) > 1 else name,
            data=data,
            hertz=None if common.hertz is None else float(common.hertz[plane]),
            beam=beams[plane],
            origins=dict(common.origins),
            lacks=dict(common.lacks),
        )
        for plane, data in enumerate(_planes(hdus, number, path, indices))
    ]


def _add_companions(
    bands: list[Band], hdus: fits.HDUList, science: list[int], number: int, path: Path | None, stokes: str
) -> None:
    """Attach the file's own noise and mask extensions to the bands of one image."""
    shape = hdus[number].shape
    indices = _slices(_merged(hdus, number), shape, bands[0].name, stokes)[0]

    def companion(pattern: str) -> int | None:
        found = [i for i, hdu in enumerate(hdus) if i not in science and _is_image(hdu) and _named(hdu, pattern)]
        if len(found) != len(science):  # then it must follow its image
            found = [i for i in found if i > number and not any(number < other < i for other in science)] * len(science)
        found = found[science.index(number) :][:1]
        return found[0] if found and hdus[found[0]].shape in (shape, bands[0].data.shape) else None

    def maps(other: int) -> list[Any]:
        return _planes(hdus, other, path, indices if hdus[other].shape == shape else [(slice(None),) * 2] * len(bands))

    for kind, pattern in _NOISE.items():
        if (other := companion(pattern)) is not None:
            header = hdus[other].header
            own = Band("").learn("unit", headers.read_unit, header) if kind == "std" else None
            for band, plane in zip(bands, maps(other), strict=True):
                set_noise(band, plane, _UNCERTAINTY_CLASSES.get(header.get("UTYPE"), kind), own)
                band.origins["noise"] = f"extension {hdus[other].name} ({kind})"
            break
    if (other := companion("MASK")) is not None:
        for band, plane in zip(bands, maps(other), strict=True):
            band.data = planes.masked(band.data, plane)
            band.origins["mask"] = "extension MASK (not zero means ignore)"


def set_noise(band: Band, plane: Any, kind: str, unit: Brightness | None = None) -> None:
    """Give a band a map of its noise, of a kind in ``_NOISE``, and perhaps in a unit of its own."""
    band.sigma, band.relative = planes.as_sigma(plane, "ivar" if kind == "weight" else kind), kind == "weight"
    if kind == "std" and unit is not None and unit.unit is not None and band.brightness.unit is not None:
        if unit.unit.is_equivalent(band.brightness.unit):
            band.sigma = planes.scaled(band.sigma, unit.unit.to(band.brightness.unit))
        else:
            band.relative = True


def _healpix_band(hdus: fits.HDUList, number: int, name: str, field: Any) -> Band:
    header, names = _merged(hdus, number), [column.upper() for column in hdus[number].columns.names]
    explicit = str(header.get("INDXSCHM")).strip().upper() == "EXPLICIT" or names[0] == "PIXEL"
    column = names.index(field.upper()) if isinstance(field, str) and field.upper() in names else field
    if not isinstance(column, int) or not 0 <= column + (explicit and isinstance(field, int)) < len(names):
        raise ValueError(f"{name} has no field {field!r}. Choose one of {', '.join(names)}.")
    column += explicit and isinstance(field, int)
    band, table = _describe(header, name, 1), hdus[number].data
    band.lacks.pop("unit", None)
    keys = f"TUNIT{column + 1}", "BUNIT"
    band.brightness = (
        band.learn(
            "unit", headers.read_unit, header, (headers.UNIT_KEYWORD, *keys) if headers.UNIT_KEYWORD in header else keys
        )
        or Brightness()
    )
    band.hertz = None if band.hertz is None else float(band.hertz[0])
    values = np.ravel(table.field(column))
    band.data = values = values.astype(planes.float_type(values.dtype))
    size = 12 * int(header.get("NSIDE", 0)) ** 2
    if explicit:
        pixels = np.ravel(table.field(0))
        if not 0 <= pixels.min() <= pixels.max() < size <= 12 * 8192**2:
            raise ValueError(
                f"{name} lists pixels that its NSIDE does not have, or has NSIDE above 8192. Mend its header."
            )
        band.data = np.full(size, np.nan, values.dtype)
        band.data[pixels] = values
    elif size not in (0, len(values)):
        raise ValueError(f"{name} has {len(values):,} pixels but its NSIDE claims {size:,}. Fetch it again.")
    if isinstance(header.get("BAD_DATA"), float):
        band.data[band.data == band.data.dtype.type(header["BAD_DATA"])] = np.nan
    band.order = {"RING": "ring", "NEST": "nested"}.get(str(header.get("ORDERING")).strip().upper()[:4], "")
    if header.get("PIXWIN") is True and band.beam is not None:
        band.origins["beam"] += ", with the pixel window"
    band.frame = str(header.get("COORDSYS") or "").strip() or None
    return band
