"""Numbers as an astronomer writes them: bands, fluxes with errors, angles and areas."""

import astropy.units as u
import numpy as np
from astropy.table import Row, Table

_FLUX_UNITS = u.Jy, u.mJy, u.uJy, u.nJy
_MOST_DECIMALS = 7  # beyond this, a number reads better with an exponent
_SPEED_OF_LIGHT = 299_792.458  # in µm GHz
_ROUND_DIGITS = 4  # a band is named to at most this many digits by those who observe in it
_ROUNDING_ERROR = 1e-8  # relative; a frequency keeps more digits than this in any file


def readable_unit(fluxes: u.Quantity) -> u.UnitBase:
    """Return the largest unit of flux density in which a typical value is at least 1."""
    values = np.abs(fluxes[np.isfinite(fluxes) & (fluxes != 0)])
    typical = np.median(values) if values.size else 1 * u.Jy
    return next((unit for unit in _FLUX_UNITS if typical >= 1 * unit), _FLUX_UNITS[-1])


def flux_text(flux: u.Quantity) -> str:
    """Write one flux density to three digits, as in ``"12.3 mJy"``."""
    unit = readable_unit(np.atleast_1d(flux))
    return f"{rounded(flux.to_value(unit))} {unit:unicode}"


def rounded(value: float, digits: int = 3) -> str:
    """Write a number to so many digits, with an exponent only if it is very large or small."""
    return f"{float(f'{value:.{digits}g}'):g}"


def angle_text(degrees: float, digits: int = 3) -> str:
    """Write an angle in degrees, arcminutes or arcseconds, whichever suits it."""
    if degrees >= 1:
        return f"{rounded(degrees, digits)}°"
    if degrees >= 2 / 60:
        return f"{rounded(60 * degrees, digits)}′"
    return f"{rounded(3600 * degrees, digits)}″"


def area_text(square_degrees: float) -> str:
    """Write an area in square degrees, or in square arcminutes if it is small."""
    if square_degrees >= 0.1:
        return f"{rounded(square_degrees)} deg²"
    return f"{rounded(3600 * square_degrees)} arcmin²"


def counted(count: int, noun: str) -> str:
    """Write ``"1 row"`` or ``"2 rows"``."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def with_error(value: float, error: float, plus_minus: str = "±") -> str:
    """Write a value to the place of its error's second digit; or a dash, if either is unknown."""
    if not np.isfinite(value + error):
        return "-"
    decimals = 1 - int(np.floor(np.log10(error))) if error > 0 else _MOST_DECIMALS + 1
    if decimals > _MOST_DECIMALS:
        return f"{value:.3e} {plus_minus} {error:.1e}"
    decimals = max(decimals, 0)
    return f"{value:.{decimals}f} {plus_minus} {error:.{decimals}f}"


def _are_round(values: np.ndarray) -> bool:
    short = [float(f"{value:.{_ROUND_DIGITS}g}") for value in values]
    return bool(np.allclose(values, short, rtol=_ROUNDING_ERROR, atol=0))


def _as_given(ghz: np.ndarray) -> tuple[np.ndarray, str, str]:
    microns = _SPEED_OF_LIGHT / ghz
    if _are_round(microns) and not _are_round(ghz):
        if microns.min() >= 1000:
            return microns / 1000, "mm", "Wavelength"
        return microns, "µm", "Wavelength"
    if len(ghz) and ghz.max() < 1:
        return 1000 * ghz, "MHz", "Frequency"
    return ghz, "GHz", "Frequency"


def spectral_axis(sources: Table | Row) -> tuple[np.ndarray, str, str]:
    """Return the bands as they were given: their values, their unit, and what they measure.

    A table stores frequencies. Bands that are round numbers as wavelengths, and not as
    frequencies, were given as wavelengths. Without frequencies there are no values.
    """
    return _as_given(np.atleast_1d(sources.meta.get("frequencies_ghz", [])).astype(float))


def band_name(ghz: np.ndarray, band: int) -> str:
    """Name one band, given the frequencies of all."""
    values, unit, _ = _as_given(ghz)
    return f"{values[band]:.{_ROUND_DIGITS}g} {unit}"


def band_names(sources: Table | Row, count: int) -> list[str]:
    """Name the bands as they were given, with enough digits to tell them apart; or by number."""
    values, unit, _ = spectral_axis(sources)
    if len(values) == count:
        for digits in range(_ROUND_DIGITS, 10):
            names = [f"{value:.{digits}g} {unit}" for value in values]
            if len(set(names)) == count:
                return names
    return [f"Band {band + 1}" for band in range(count)]
