"""What a FITS header says of a map's unit, frequency and beam, in each observatory's dialect.

Each reader returns a value and the keyword that it came from, or raises `UnstatedError`.
"""

import re

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from ..exceptions import quietly
from ..physics.beams import GaussianBeam
from ..physics.unit_words import ANGLE_WORDS, SPECTRAL_WORDS, unit_word
from ..physics.units import Brightness

NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"

#: Holds the whole unit, such as ``mK_CMB``, where BUNIT holds only what the FITS standard can.
UNIT_KEYWORD = "ILCUNIT"
#: Says whether BMAJ is fixed on the "sky" or in "pixels".
BEAM_KEYWORD = "ILCBEAM"
_UNIT_KEYWORDS = UNIT_KEYWORD, "BUNIT", "SIGUNIT", "QTTY____", "ZUNITS", "UNITS", "UNIT"
_OBSERVED = (
    "FREQ",
    "FREQUENC",
    "FREQUENCY",
    "OBSFREQ",
    "OBS_FREQ",
    "REFFREQ",
    "REF_FREQ",
    "CFREQ",
    "CENTFREQ",
)
_WAVELENGTHS = "WAVELENG", "WAVELNTH", "WVLNGTH", "WAVELEN", "WAVELENGTH", "WAVE", "LAMBDA"
_REST = "RESTFRQ", "RESTFREQ", "RESTWAV"
#: A bare frequency below this is not in Hz, and a bare wavelength above this is not in metres.
_LEAST_HERTZ = 1e6
_MOST_METRES = 3.0
#: Keywords whose frequencies differ by more than this ratio cannot describe one band.
_SAME_BAND = 1.1
_IN_DEGREES = "BMAJ", "BMIN", "BPA", "CLEANBMJ", "CLEANBMN", "CLEANBPA"
_SPECTRAL = {
    "FREQ": u.Hz,
    "WAVE": u.m,
    "AWAV": u.m,
    "LAMB": u.m,
    "WAVN": u.m**-1,
    "ENER": u.J,
    "ZOPT": u.one,
}
_SPECTRAL |= dict.fromkeys(("VRAD", "VOPT", "VELO", "FELO"), u.m / u.s)


class UnstatedError(ValueError):
    """A header does not settle something. This is reported only if it is needed and not given."""


def _quantity(
    header: fits.Header, key: str, words: dict[str, u.UnitBase]
) -> tuple[float, u.UnitBase | None] | None:
    """Read a number, with the unit that its value names, or else its comment."""
    value = header.get(key)
    match = None if isinstance(value, bool) else re.match(rf"\s*({NUMBER})(.*)", str(value))
    if match is None:
        return None
    number = float(re.sub("[dD]", "e", match[1]))
    return number, unit_word(match[2], words) or _comment_unit(
        key, number, header.comments[key], words
    )


def _comment_unit(
    key: str, value: float, comment: str, words: dict[str, u.UnitBase]
) -> u.UnitBase | None:
    """Return the unit that a comment gives its card. Prose may name units for other reasons."""
    if key.rstrip("0123456789") in _IN_DEGREES:
        # Only a unit alone, or in brackets at the start, overrides the convention of degrees.
        stated = re.match(r"\s*\[(.*?)\]|\s*(\w+)\s*$", comment)
        return unit_word(stated[1] or stated[2] or "", words) if stated else None
    in_hertz = key in (*_REST[:2], "FREQ axis") and value >= _LEAST_HERTZ
    in_metres = key in (_REST[2], "WAVE axis") and value < _MOST_METRES
    if in_hertz or in_metres:
        return None  # the standard fixes the unit, and the value makes sense in it

    def unless_own(quantity: re.Match[str]) -> str:
        return quantity[0] if np.isclose(float(quantity[1]), value, rtol=0.2) else ""

    # In "21 cm line" the unit is that of the 21.
    return unit_word(
        re.sub(r"(?<![\w^*-])(\d+\.?\d*)[\s-]*[a-zA-Zµμ]+", unless_own, comment), words
    )


def states_width(header: fits.Header, key: str) -> bool:
    """Say whether a card holds a positive number."""
    value, _ = _quantity(header, key, ANGLE_WORDS) or (0.0, None)
    return value > 0


def read_unit(
    header: fits.Header, keys: tuple[str, ...] = _UNIT_KEYWORDS
) -> tuple[Brightness, str]:
    """Read the brightness unit."""
    for key in keys:
        # Some writers leave the comment inside the value.
        if text := re.split(r"\s{2,}/|\s/\s+(?=\w+\s+\w)", str(header.get(key) or ""))[0].strip():
            try:
                brightness = Brightness.parse(text)
            except ValueError:
                raise UnstatedError(f"{key} = {text!r} is not understood") from None
            return brightness, key
    raise UnstatedError(f"there is no {keys[1] if keys is _UNIT_KEYWORDS else keys[0]}")


def axis_types(header: fits.Header) -> dict[str, int]:
    """Return the numbers, from 1, of a header's "lon", "lat", "spectral" and "stokes" axes."""
    found = {}
    for axis in range(1, 10):
        name = str(header.get(f"CTYPE{axis}", "")).strip().upper()
        if re.match(r"RA(-|$)|.LON|..LN", name):
            found["lon"] = axis
        elif re.match(r"DEC(-|$)|.LAT|..LT", name):
            found["lat"] = axis
        elif name[:4] in _SPECTRAL:
            found["spectral"] = axis
        elif name == "STOKES":
            found["stokes"] = axis
    return found


def axis_values(header: fits.Header, axis: int) -> np.ndarray:
    """Return the world value of each pixel along a linear axis."""
    step = header.get(
        f"CD{axis}_{axis}", header.get(f"CDELT{axis}", 1.0) * header.get(f"PC{axis}_{axis}", 1.0)
    )
    pixels = np.arange(1, header.get(f"NAXIS{axis}", 1) + 1)
    return (
        header.get(f"CRVAL{axis}", 0.0)
        + (pixels - header.get(f"CRPIX{axis}", float(len(pixels) == 1))) * step
    )


def read_wcs(header: fits.Header) -> WCS | None:
    """Return the sky axes' WCS, in the file's order, whatever the state of the other axes."""
    axes = axis_types(header)
    if not {"lon", "lat"} <= set(axes):
        return None
    sky = sorted([axes["lon"], axes["lat"]])
    header = header.copy()
    for axis in set(range(1, 10)) - set(sky):
        for key in ("CTYPE", "CUNIT"):
            header.remove(f"{key}{axis}", ignore_missing=True, remove_all=True)
        if f"CDELT{axis}" in header:
            header[f"CDELT{axis}"] = 1.0
    if not any(
        f"{key}{sky[0]}" in header
        for key in ("CDELT", f"CD{sky[0]}_", f"CD{sky[1]}_", f"PC{sky[0]}_")
    ):
        return None
    with quietly():  # astropy reports each dialect that it mends
        # SIP is defined for two axes only.
        wcs = WCS(header, naxis=sky if "A_ORDER" in header else None)
        wcs = wcs if wcs.naxis == 2 else wcs.sub(sky)
        wcs.wcs.set()
    return wcs


def read_frequencies(header: fits.Header) -> tuple[np.ndarray, str]:
    """Read each plane's frequency in Hz from the spectral axis, or else one from a keyword."""
    if axis := axis_types(header).get("spectral"):
        return _from_axis(header, axis), f"CTYPE{axis}"
    unitless = []
    for keys in (_OBSERVED + _WAVELENGTHS, _REST):
        found = {}
        for key in keys:
            value, unit = _quantity(header, key, SPECTRAL_WORDS) or (0.0, None)
            unit = unit or _standard_unit(key, value)
            if value > 0 and unit is None:
                unitless.append(f"{key} = {value:g} has no unit")
            elif value > 0:
                found[key] = u.Quantity(value, unit).to_value(u.Hz, u.spectral())
        if found and max(found.values()) > _SAME_BAND * min(found.values()):
            raise UnstatedError(
                " and ".join(f"{key} ({hz / 1e9:.4g} GHz)" for key, hz in found.items())
                + " disagree"
            )
        if found:
            return np.array(list(found.values())[:1]), next(iter(found))
        if unitless:
            break
    raise UnstatedError(
        "; ".join(unitless) or "there is no spectral axis, and no keyword such as FREQ or WAVELENG"
    )


def _standard_unit(key: str, value: float) -> u.UnitBase | None:
    """Return the FITS standard's unit for a bare number, unless it is too small to be in Hz."""
    if key == "RESTWAV":
        return u.m
    return u.Hz if key not in _WAVELENGTHS and value >= _LEAST_HERTZ else None


def _from_axis(header: fits.Header, axis: int) -> np.ndarray:
    name = str(header[f"CTYPE{axis}"]).strip().upper()
    kind = name[:4]
    text = str(header.get(f"CUNIT{axis}") or "").strip()
    comment = header.comments[f"CRVAL{axis}"] if f"CRVAL{axis}" in header else ""
    try:
        unit = SPECTRAL_WORDS.get(text.lower()) or u.Unit(text.lower() if "/" in text else text)
        values = axis_values(header, axis)
        reference = header.get(f"CRVAL{axis}", 0.0)
        if not text:
            commented = (
                None
                if kind[0] == "V"
                else _comment_unit(f"{kind} axis", reference, comment, SPECTRAL_WORDS)
            )
            unit = commented or _SPECTRAL[kind]
        if name.endswith("-LOG"):
            values = reference * np.exp(values / reference - 1)
        elif name.endswith("-TAB"):
            raise UnstatedError(f"CTYPE{axis} = {name!r} keeps its values in a table")
        values = values * unit
        if _SPECTRAL[kind].is_equivalent((u.m / u.s, u.one)):
            hertz = _from_velocity(header, name, values, reference * unit)
        else:
            hertz = values.to_value(u.Hz, u.spectral())
            if re.search("-(F2[WA]|[WA]2F)", name):  # evenly spaced in the reciprocal
                middle = (reference * unit).to_value(u.Hz, u.spectral())
                hertz = middle * (2 - middle / hertz if "F2" in name else 1 / (2 - hertz / middle))
    except UnstatedError:
        raise
    except (ValueError, u.UnitsError):
        raise UnstatedError(
            f"CUNIT{axis} = {text!r} does not suit CTYPE{axis} = {name!r}"
        ) from None
    if not np.all((hertz > 1e6) & (hertz < 1e16)):
        raise UnstatedError(
            f"CTYPE{axis} = {name!r} gives {hertz[0]:g} Hz, so its unit must be missing or wrong"
        )
    return hertz


def _from_velocity(
    header: fits.Header, name: str, values: u.Quantity, reference: u.Quantity
) -> np.ndarray:
    rest = header.get("RESTFRQ") or header.get("RESTFREQ") or 0.0
    rest = rest * u.Hz if rest else (header.get("RESTWAV") or 0.0) * u.m
    if not rest.value > 0:
        raise UnstatedError(f"the axis {name!r} needs a RESTFRQ")
    if name.startswith("ZOPT"):
        return rest.to_value(u.Hz, u.spectral()) / (1 + values.value)
    # AIPS's VELO-LSR and the like are optical unless VELREF says radio. The FITS standard's VELO
    # is relativistic.
    is_aips = name[4:] in ("-LSR", "-HEL", "-OBS")
    is_velo = name.startswith("VELO")
    if name.startswith("VRAD") or (is_aips and is_velo and header.get("VELREF", 0) > 256):
        doppler = u.doppler_radio(rest)
    elif is_velo and not is_aips:
        doppler = u.doppler_relativistic(rest)
    else:
        doppler = u.doppler_optical(rest)
    hertz = values.to_value(u.Hz, doppler)
    middle = reference.to_value(u.Hz, doppler)
    if name.startswith("FELO") or name.endswith("-F2W"):  # evenly spaced in frequency
        return middle * (2 - middle / hertz)
    return hertz


def read_beam(header: fits.Header) -> tuple[GaussianBeam, str]:
    """Read the beam from keywords, or from AIPS's history."""

    def degrees(key: str, default: u.UnitBase | None = u.deg) -> float | None:
        value, unit = _quantity(header, key, ANGLE_WORDS) or (None, None)
        if value is not None and unit is None and default is None:
            raise UnstatedError(f"{key} = {value:g} has no unit")
        return None if value is None else u.Quantity(value, unit or default).to_value(u.deg)

    for keys in (("BMAJ", "BMIN", "BPA"), ("CLEANBMJ", "CLEANBMN", "CLEANBPA")):
        if major := degrees(keys[0]):
            minor = degrees(keys[1]) or major
            angle = degrees(keys[2])
            if angle is None and not np.isclose(major, minor, rtol=0.01, atol=0):
                raise UnstatedError(f"the beam is elliptical and there is no {keys[2]}")
            return _gaussian(major, minor, angle or 0.0), keys[0]
    pattern = rf"BMAJ\s*=\s*({NUMBER})\s+BMIN\s*=\s*({NUMBER})\s+BPA\s*=\s*({NUMBER})"
    if matches := re.findall(pattern, "\n".join(map(str, header.get("HISTORY", ())))):
        return _gaussian(*(float(re.sub("[dD]", "e", number)) for number in matches[-1])), "HISTORY"
    for key in ("FWHM", "BEAMFWHM", "BEAM", "BEAMSIZE"):
        if width := degrees(key, None):
            return _gaussian(width, width, 0.0), key
    raise UnstatedError("there is no BMAJ, BEAMS table or AIPS beam in HISTORY")


def _gaussian(major: float, minor: float, angle: float) -> GaussianBeam:
    try:
        return GaussianBeam.from_axes(major, minor, angle, on_sky=True)
    except ValueError:
        raise UnstatedError(f"the beam is given as {major:g} by {minor:g} degrees") from None


def _gaussian_or_none(major: float, minor: float, angle: float) -> GaussianBeam | None:
    """Return a channel's beam; None if it is null, as that of a flagged channel is."""
    return (
        _gaussian(major, minor, angle)
        if major > 0 and minor > 0 and np.isfinite(major + minor + angle)
        else None
    )


def read_plane_beams(
    header: fits.Header, tables: list[fits.BinTableHDU], polarisation: int, count: int
) -> tuple[list[GaussianBeam | None], str]:
    """Read the beams of ``count`` planes from a BEAMS table, or from BMAJ1, BMAJ2 and so on."""
    if tables:
        found = read_beam_table(tables[0], polarisation)
        if len(found) not in (1, count):
            raise UnstatedError(f"the BEAMS table has {len(found)} rows for {count} planes")
        return found * (count // len(found)), "BEAMS table"

    def degrees(key: str, default: float) -> float:
        value, unit = _quantity(header, key, ANGLE_WORDS) or (default, None)
        return u.Quantity(value, unit or u.deg).to_value(u.deg)

    cards = sum(bool(re.fullmatch(r"BMAJ\d+", key)) for key in header)
    if cards != count:
        if count == 1 and "BMAJ" in header:  # one plane cut from a cube, with the cube's cards
            return [read_beam(header)[0]], "BMAJ"
        raise UnstatedError(f"there are {cards} BMAJn cards for {count} planes")
    beams = []
    for plane in range(1, count + 1):
        major = degrees(f"BMAJ{plane}", np.nan)
        angle = degrees(f"BPA{plane}", degrees("BPA", 0.0))
        beams.append(_gaussian_or_none(major, degrees(f"BMIN{plane}", major), angle))
    return beams, "BMAJn"


def read_pixel_scale(header: fits.Header) -> np.ndarray | None:
    """Return the matrix from pixels to degrees east and north, for an image without sky axes."""
    unit = unit_word(str(header.get("CUNIT1", "")), ANGLE_WORDS)
    if "CD1_1" in header:
        matrix = np.array([[header.get(f"CD{i}_{j}", 0.0) for j in (1, 2)] for i in (1, 2)], float)
    else:
        matrix = np.diag(
            [header.get("CDELT1", 1.0), header.get("CDELT2", abs(header.get("CDELT1", 1.0)))]
        )
    # A bare step of 1 is the standard's default, and says nothing.
    if unit is not None or not (np.array_equal(np.abs(matrix), np.eye(2)) or header.get("CUNIT1")):
        commented = (
            unit_word(header.comments["CDELT1"], ANGLE_WORDS) if "CDELT1" in header else None
        )
        scale = matrix * (unit or commented or u.deg).to(u.deg)
        # With no CTYPE, east is to the left as usual.
        return scale * [[-1], [1]] if scale[0, 0] > 0 else scale
    for key in ("PIXSCALE", "PIXELSCL", "PIXSCAL", "SECPIX", "PIXSIZE"):
        value, unit = _quantity(header, key, ANGLE_WORDS) or (0.0, None)
        if value and unit is None and key != "SECPIX":
            raise UnstatedError(
                f"{key} = {value:g} has no unit. Put one in its comment, such as [arcsec]"
            )
        if value:
            return np.diag([-1.0, 1.0]) * (value * (unit or u.arcsec)).to_value(u.deg)
    return None


def read_beam_table(hdu: fits.BinTableHDU, polarisation: int = 0) -> list[GaussianBeam | None]:
    """Read each channel's beam from a BEAMS table. Where it names no unit, CASA's applies."""
    rows = hdu.data
    columns = []
    if "POL" in rows.names and np.any(rows["POL"] == polarisation):
        rows = rows[rows["POL"] == polarisation]
    if "CHAN" in rows.names:
        rows = rows[np.argsort(rows["CHAN"], kind="stable")]
    for name, default in (("BMAJ", u.arcsec), ("BMIN", u.arcsec), ("BPA", u.deg)):
        if name not in rows.names:
            raise UnstatedError(f"the BEAMS table has no {name}")
        text = hdu.columns[name].unit
        if text and unit_word(text, ANGLE_WORDS) is None:
            raise UnstatedError(f"the BEAMS table's {name} is in {text!r}, which is not an angle")
        columns.append(
            (rows[name].astype(float) * (unit_word(text or "", ANGLE_WORDS) or default)).to_value(
                u.deg
            )
        )
    return [_gaussian_or_none(*axes) for axes in zip(*columns, strict=True)]
