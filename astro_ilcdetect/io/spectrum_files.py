"""Spectra from files."""

import re
from pathlib import Path

import astropy.units as u
import numpy as np

from ..exceptions import quietly
from ..physics.spectra import Tabulated
from ..physics.unit_words import SPECTRAL_WORDS, spectral_unit
from ..physics.units import to_hertz
from .atomic import PathLike
from .sheets import read_sheet, two_columns

_FLUX = r"flux|jy|^[fs]_?(nu|lam)"


def read_spectrum(path: PathLike) -> Tabulated:
    r"""Read a spectrum from a table of frequency, or wavelength, and flux density.

    Parameters
    ----------
    path : str or os.PathLike
        A text, ECSV, FITS or VOTable file. A text heading must name the unit, as in ``freq_GHz``
        or ``wavelength (um)``. A flux per unit wavelength is converted, if its heading says so.

    Returns
    -------
    astro_ilcdetect.spectra.Tabulated

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import TemporaryDirectory
    >>> from astro_ilcdetect import read_spectrum
    >>> with TemporaryDirectory() as folder:
    ...     path = Path(folder, "sed.csv")
    ...     _ = path.write_text("freq_GHz,flux\n30,2.5\n100,1.5")
    ...     read_spectrum(path)
    Tabulated([30.0, 100.0] * u.GHz, [2.5, 1.5])
    """
    sheet = read_sheet(Path(path))
    axis, column = two_columns(sheet, SPECTRAL_WORDS, "freq|wave|lambda|nu", _FLUX)
    unit = spectral_unit(sheet.heading(axis)) or _bracketed_unit(sheet.heading(axis))
    if unit is None:
        raise ValueError(
            f"{path} does not give the unit of its frequencies. Head the column, say, "
            "'frequency_GHz'."
        )
    frequencies = sheet.numbers(axis) * unit
    values = sheet.numbers(column)
    try:
        return Tabulated(frequencies, _per_frequency(values, frequencies, sheet.heading(column)))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _bracketed_unit(heading: str) -> u.UnitBase | None:
    """Return the unit in a heading's brackets, if there is one that astropy knows."""
    stated = re.search(r"[\[(](.*)[\])]", heading)
    if stated is None:
        return None
    text = re.sub("[µμ]", "u", stated[1]).replace("Å", "Angstrom").replace("²", "2")
    try:
        with quietly():
            return u.Unit(re.sub(r"\bA\b", "Angstrom", text).replace("ergs", "erg"))
    except ValueError:
        return None


def _per_frequency(values: np.ndarray, frequencies: u.Quantity, heading: str) -> np.ndarray:
    """Return a column as flux densities per unit frequency, up to a constant factor."""
    unit = _bracketed_unit(heading)
    hertz = to_hertz(frequencies)
    if unit is None and re.search(r"f_?lam", heading, re.IGNORECASE):
        return values / hertz**2
    if unit is None and re.search(r"\b(erg|W)\b|mag", heading):
        raise ValueError(f"the unit of {heading!r} is not understood. Give the fluxes in Jy.")
    if unit is None or unit.is_equivalent((u.one, u.Jy / u.beam, u.Jy / u.sr)):
        return values
    try:
        return (values * unit).to_value(u.Jy, u.spectral_density(hertz * u.Hz))
    except u.UnitsError:
        raise ValueError(f"{heading!r} is not a flux density. Give the fluxes in Jy.") from None
