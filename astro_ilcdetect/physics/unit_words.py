"""Units of frequency and angle, as people write them in headings and comments."""

import re

import astropy.units as u

SPECTRAL_WORDS = {
    **{prefix.lower() + "hz": u.Unit(prefix + "Hz") for prefix in ("", "k", "M", "G", "T")},
    **dict.fromkeys(("um", "µm", "μm", "micron", "microns"), u.um),
    **dict.fromkeys(("micrometer", "micrometre", "micrometers"), u.um),
    **dict.fromkeys(("mm", "millimeter", "millimetre", "millimeters"), u.mm),
    **dict.fromkeys(("m", "meter", "metre", "meters", "metres"), u.m),
    **{"cm": u.cm, "nm": u.nm, "angstrom": u.AA, "angstroms": u.AA, "hertz": u.Hz},
}
ANGLE_WORDS = {
    **dict.fromkeys(("deg", "degree", "degrees", "°"), u.deg),
    **dict.fromkeys(("arcmin", "arcmins", "arcminute", "arcminutes"), u.arcmin),
    **dict.fromkeys(("arcsec", "arcsecs", "arcsecond", "arcseconds", "asec"), u.arcsec),
    **dict.fromkeys(("rad", "radian", "radians"), u.rad),
    "mas": u.mas,
}
_PER_CENTIMETRE = r"(?i)(1\s*/\s*cm|cm[\s^*({]*[-−⁻][1¹]|\bicm\b)"


def unit_word(text: str, words: dict[str, u.UnitBase]) -> u.UnitBase | None:
    """Return the first unit named in a text, looking first inside brackets."""
    for part in (*re.findall(r"[\[(](.*?)[\])]", text), text):
        for word in re.findall(r"[a-zµμ]+|°", part.lower()):
            if word in words:
                return words[word]
    return None


def spectral_unit(heading: str) -> u.UnitBase | None:
    """Return the unit of frequency, wavelength or wavenumber that a column's heading names."""
    if re.search(_PER_CENTIMETRE, heading):
        return u.cm**-1
    return unit_word(heading, SPECTRAL_WORDS)
