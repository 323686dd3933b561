"""Brightness units: reading them as people spell them, and turning a peak into a flux."""

import contextlib
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import astropy.constants as const
import astropy.units as u
import numpy as np

from ..exceptions import about, quietly
from .bandpass import REFERENCE_INDEX, Bandpass

T_CMB = 2.7255  # K
H_OVER_K = float((const.h / const.k_B).to_value(u.K / u.Hz))
_JY_PER_SR_PER_K = float((2 * const.k_B / const.c**2).to_value(u.Jy / u.K / u.Hz**2))

_KINDS = {
    "beam": u.Jy / u.beam,
    "pixel": u.Jy / u.pix,
    "surface": u.Jy / u.sr,
    "flux": u.Jy,
    "kelvin": u.K,
}
_LINE_INTEGRALS = u.Jy / u.beam * u.m / u.s, u.Jy / u.beam * u.Hz
_PER = {
    "beam": u.beam,
    "bm": u.beam,
    "b": u.beam,
    "pixel": u.pix,
    "pix": u.pix,
    "px": u.pix,
    "sr": u.sr,
    "ster": u.sr,
    "steradian": u.sr,
    "arcsec2": u.arcsec**2,
    "arcmin2": u.arcmin**2,
    "deg2": u.deg**2,
}
_PREFIXES = {"": "", "k": "k", "m": "m", "milli": "m", "u": "u", "mu": "u", "micro": "u", "n": "n"}
_SCALES = {"": "kelvin", "cmb": "cmb", "thermo": "cmb", "thermodynamic": "cmb", "tcmb": "cmb"}
_SCALES |= dict.fromkeys(
    ("rj", "rayleighjeans", "antenna", "brightness", "tb", "b", "tmb", "mb"), "rj"
)
_FREQUENCY_UNITS = {"hz": u.Hz, "khz": u.kHz, "mhz": u.MHz, "ghz": u.GHz}
_SPECTRAL_WIDTH = r"k?m\s*/\s*s(?:ec)?|k?m[\s.*]*s(?:\^|\*\*)?[({]?-1[)}]?|[kmg]?hz"
_SPECTRAL = u.spectral()  # making it takes longer than a conversion


class UnknownUnitError(ValueError):
    """Too little is known of a unit to relate it to flux density."""


def planck(frequency: np.ndarray, temperature: float = T_CMB) -> np.ndarray:
    """Return a blackbody's intensity in Jy/sr, at frequencies in Hz."""
    x = H_OVER_K * frequency / temperature
    return _JY_PER_SR_PER_K * frequency**2 * temperature * x * np.exp(-x) / -np.expm1(-x)


def planck_slope(frequency: np.ndarray) -> np.ndarray:
    """Return the CMB's change of intensity with temperature, in Jy/sr/K."""
    x = H_OVER_K * frequency / T_CMB
    return planck(frequency) * x / -np.expm1(-x) / T_CMB


def rayleigh_jeans(frequency: np.ndarray) -> np.ndarray:
    """Return the intensity of a brightness temperature of 1 K, in Jy/sr."""
    return _JY_PER_SR_PER_K * frequency**2


def to_hertz(frequencies: Any) -> np.ndarray:
    """Turn frequencies, wavelengths or wavenumbers with a unit into a 1-D array in Hz."""
    parts = frequencies if isinstance(frequencies, list | tuple) else [frequencies]
    try:
        with np.errstate(divide="ignore"):
            converted = [u.Quantity(part).to_value(u.Hz, _SPECTRAL) for part in parts]
        hertz = np.concatenate([np.ravel(part) for part in converted])
    except (TypeError, ValueError, u.UnitsError) as error:
        message = (
            "frequencies need a frequency or wavelength unit, as in [90, 150] * u.GHz; got "
            f"{frequencies!r}."
        )
        raise about(ValueError(message), "frequencies") from error
    if not np.all((hertz > 0) & np.isfinite(hertz)):
        message = f"frequencies must be positive and finite; got {frequencies!r}."
        raise about(ValueError(message), "frequencies")
    return hertz


@dataclass(frozen=True)
class Brightness:
    """What a pixel's value means: its unit, with all that astropy's units cannot hold."""

    unit: u.UnitBase | None = None
    #: A flux per "beam", "pixel" or "surface", or a bare "flux"; a "cmb", "rj" or bare "kelvin"
    #: temperature; "relative" for dI/I; "compton" for Compton y; or "other".
    kind: str = "other"
    #: One for each band, if any has one. A band without one sees only its stated frequency.
    bandpasses: tuple[Bandpass | None, ...] | None = None
    #: With bandpasses, a flux is that of a source of this spectral index, until colour-corrected.
    reference_index: float = REFERENCE_INDEX

    @classmethod
    def parse(cls, unit: Any) -> "Brightness":
        """Read a unit or its name."""
        if unit is None or isinstance(unit, cls):
            return unit or cls()
        if isinstance(unit, str):
            spelt = _from_spelling(unit) or _line_integral(unit)
            if spelt is not None:
                return spelt
        try:
            parsed = u.Unit(unit)
        except (TypeError, ValueError) as error:
            message = (
                f"The unit {unit!r} is not understood. Give unit, such as 'Jy/beam', 'MJy/sr', "
                "'uK_CMB' or 'dI/I'."
            )
            raise about(ValueError(message), "unit") from error
        kinds = (kind for kind, like in _KINDS.items() if parsed.is_equivalent(like))
        return cls(parsed, next(kinds, "other"))

    def __str__(self) -> str:
        if self.kind == "relative":
            return "dI/I"
        if self.kind == "compton":
            return "Compton y"
        name = "" if self.unit is None else self.unit.to_string().replace(" / ", "/")
        return f"{name}_{self.kind.upper()}" if self.kind in ("cmb", "rj") else name

    def with_bandpasses(
        self, bandpasses: Sequence[Bandpass | None], reference_index: float
    ) -> "Brightness":
        """Return the same unit, for bands with these bandpasses."""
        kept = tuple(bandpasses) if any(bandpasses) else None
        return replace(self, bandpasses=kept, reference_index=reference_index)

    def select(self, bands: Sequence[int]) -> "Brightness":
        """Return it for some of the bands."""
        if self.bandpasses is None:
            return self
        return self.with_bandpasses([self.bandpasses[band] for band in bands], self.reference_index)

    def quoted_flux(
        self, spectrum: Callable[[np.ndarray], np.ndarray], hertz: np.ndarray
    ) -> np.ndarray:
        """Return the flux that each band reports for a spectrum, a function of frequency in Hz.

        It is the flux, at the band's frequency, of a reference source that gives the same signal.
        """
        flux = np.array(spectrum(hertz), float)
        for band, bandpass in enumerate(self.bandpasses or ()):
            if bandpass is not None:
                reference = bandpass.colour_factor(self.reference_index, hertz[band])
                flux[band] = bandpass.average(spectrum) / reference
        return flux

    def colour_correction(self, index: np.ndarray, hertz: np.ndarray) -> np.ndarray:
        """Return the (..., Nf) factors that turn quoted fluxes into those of a power law.

        ``index`` is (..., Nf), or (..., 1) if all bands share it.
        """
        index = np.broadcast_to(index, (*index.shape[:-1], len(hertz)))
        correction = np.ones(index.shape)
        for band, bandpass in enumerate(self.bandpasses or ()):
            if bandpass is not None:
                reference = bandpass.colour_factor(self.reference_index, hertz[band])
                own = bandpass.colour_factor(index[..., band], hertz[band])
                correction[..., band] = reference / own
        return correction

    def jansky(
        self, hertz: np.ndarray | None, steradians: np.ndarray, pixels: np.ndarray
    ) -> np.ndarray:
        """Return the flux, in Jy, of a point source that peaks at 1 in each band.

        Parameters
        ----------
        hertz : numpy.ndarray or None
            (Nf,) frequencies.
        steradians, pixels : numpy.ndarray
            (Nf,) areas of the beams. One that is unknown, NaN, gives NaN.

        Raises
        ------
        UnknownUnitError
            If the unit, or the lack of frequencies, leaves the flux undetermined.
        """
        if self.unit is not None and self.unit.is_equivalent(_LINE_INTEGRALS):
            raise UnknownUnitError(
                f"'{self}' is integrated over a line, so it gives no flux density. A source's "
                "line flux is its band_total_amplitude"
            )
        if self.unit is None or self.kind in ("other", "compton"):
            has = f"the unit '{self}' is not a brightness" if str(self) else "the data have no unit"
            raise UnknownUnitError(f"{has}. Give unit, such as 'Jy/beam', 'MJy/sr' or 'K_CMB'")
        if self.kind == "flux":
            raise UnknownUnitError(
                f"'{self}' could be per beam or per pixel. Give unit='{self}/beam' or "
                f"'{self}/pixel'"
            )
        if self.kind in ("beam", "pixel", "surface"):
            area = {"beam": np.ones_like(pixels), "pixel": pixels, "surface": steradians}[self.kind]
            return self.unit.to(_KINDS[self.kind]) * area
        if hertz is None:
            raise UnknownUnitError(f"'{self}' needs the bands' frequencies. Give frequencies")
        if self.kind == "relative":
            return self.quoted_flux(planck, hertz) * steradians
        scales_agree = np.allclose(planck_slope(hertz), rayleigh_jeans(hertz), rtol=5e-3, atol=0)
        if self.kind == "kelvin" and not scales_agree:
            raise UnknownUnitError(
                f"'{self}' could be thermodynamic or Rayleigh-Jeans temperature. Give "
                f"unit='{self}_CMB' or '{self}_RJ'"
            )
        per_kelvin = planck_slope if self.kind == "cmb" else rayleigh_jeans
        return self.unit.to(u.K) * steradians * self.quoted_flux(per_kelvin, hertz)


def sigma_unit(text: str, kind: str) -> u.UnitBase | None:
    """Return the standard deviation's unit, given a "std", "var" or "ivar" map's; or None."""
    text = text.strip()
    # The data's unit, perhaps raised to a power as a whole. Many pipelines leave the power out.
    whole = re.fullmatch(r"(?:1\s*/\s*)?\(?(.*?)\)?\s*(?:\^|\*\*)?\s*[({]?-?2[)}]?", text)
    for candidate in (text, whole[1] if whole and kind != "std" else ""):
        with contextlib.suppress(ValueError):
            if (brightness := Brightness.parse(candidate)).kind != "other":
                return brightness.unit
    try:
        with quietly():
            unit = u.Unit(re.sub(r"(?i)(?<=K)_?(CMB|RJ)", "", text).replace("µ", "u"))
    except ValueError:
        return None
    return unit ** {"std": 1.0, "var": 0.5, "ivar": -0.5}[kind]


def _line_integral(text: str) -> Brightness | None:
    """Read a brightness times a velocity or a frequency, the unit of a moment-0 map.

    CASA writes ``Jy/beam.km/s``, which astropy would read as Jy / (beam km s).
    """
    match = re.fullmatch(rf"(?i)(.+?)[\s.*]+\(?({_SPECTRAL_WIDTH})\)?", text.strip())
    if match is None:
        return None
    try:
        brightness = Brightness.parse(match[1])
    except ValueError:
        return None
    if brightness.kind == "other":
        return None
    width = match[2].lower()
    if width.endswith("hz"):
        return Brightness(brightness.unit * _FREQUENCY_UNITS[width])
    return Brightness(brightness.unit * (u.km if width.startswith("k") else u.m) / u.s)


def _from_spelling(text: str) -> Brightness | None:
    """Read the spellings that astropy refuses or would misread."""
    text = re.sub("[µμ]", "u", text.strip())
    plain = re.sub(r"[\s_,(){}\[\]^*.-]", "", text)
    if re.fullmatch(r"(d|delta|δ)i/i", plain.lower()):
        return Brightness(u.one, "relative")
    if re.fullmatch(r"(compton)?y|compton(y?parameter)?|ysz", plain.lower()):
        return Brightness(u.one, "compton")
    prefix = "|".join(sorted(_PREFIXES, key=len, reverse=True))
    if match := re.fullmatch(rf"({prefix})(?:k|kelvin)({'|'.join(_SCALES)})", plain.lower()):
        return Brightness(u.Unit(_PREFIXES[match[1]] + "K"), _SCALES[match[2]])
    per = "|".join(_PER)
    jansky = rf"(?P<prefix>{prefix})(?:jy|jansky)"
    forms = (
        rf"{jansky}(?:/|per)(?P<per>{per})",
        rf"{jansky}(?P<per>{per})1",
        rf"(?P<per>{per})1{jansky}",
    )
    for form in forms if "-1" in text or "/" in text or "per" in text.lower() else ():
        if match := re.fullmatch(form, plain, re.IGNORECASE):
            area = _PER[match["per"].lower()]
            scale = _PREFIXES[match["prefix"].lower()]
            if match["prefix"] in ("m", "M") and (text.isupper() or text.islower()):
                # Written in one case, the M could be either. Only these two readings are in use.
                scale = "M" if area == u.sr else "m"
            elif match["prefix"] == "M":
                scale = "M"
            return Brightness.parse(u.Unit(scale + "Jy") / area)
    return None
