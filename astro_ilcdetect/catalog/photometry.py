"""From amplitudes to flux densities at the bands' stated frequencies, and their spectral index."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..physics.units import Brightness
from .spectral_index import (
    MEASURED_INDEX_ERROR,
    correction_indices,
    fit_power_law,
    with_calibration_error,
)


class Calibration(Protocol):
    """The part of a cube's description that bears on its catalogue's fluxes."""

    @property
    def brightness(self) -> Brightness:
        """The unit and the bandpasses."""

    @property
    def calibration_error(self) -> np.ndarray | None:
        """Each band's fractional error."""

    @property
    def meta(self) -> dict[str, Any]:
        """What the catalogue should record."""


@dataclass
class Photometry:
    """What turns n rows' amplitudes into fluxes, and what those fluxes say of their spectra."""

    jansky: np.ndarray  #: (n, Nf): the flux of an amplitude of 1, colour-corrected
    #: The index and its error, each (n,); None with only one frequency.
    spectral_index: tuple[np.ndarray, np.ndarray] | None = None
    #: (n, Nf): the index that each flux was corrected for; None without bandpasses.
    correction_index: np.ndarray | None = None
    correction_note: str = ""


def band_photometry(
    rows: np.ndarray, hertz: np.ndarray | None, bands: Calibration | None
) -> Photometry:
    """Fit each row's spectral index, and colour-correct its fluxes if there are bandpasses."""
    photometry = Photometry(rows["jansky"])
    if hertz is None:
        return photometry
    brightness = Brightness() if bands is None else bands.brightness
    flux = rows["total"] * rows["jansky"]
    covariance = rows["covariance"] * rows["jansky"][:, None] * rows["jansky"][..., None]
    if bands is not None and bands.calibration_error is not None:
        covariance = with_calibration_error(flux, covariance, bands.calibration_error)
    if np.ptp(hertz) > 0:
        photometry.spectral_index = fit_power_law(hertz, flux, covariance, brightness)
    if brightness.bandpasses is not None:
        indices = correction_indices(hertz, flux, covariance, brightness)
        photometry.jansky = rows["jansky"] * brightness.colour_correction(indices, hertz)
        has_bandpass = [bandpass is not None for bandpass in brightness.bandpasses]
        photometry.correction_index = np.where(has_bandpass, indices, np.nan)
        photometry.correction_note = (
            "Fluxes are at frequencies_ghz, for a power law of index band_correction_index: the "
            f"row's own where its error is below {MEASURED_INDEX_ERROR:g}, and otherwise "
            f"{brightness.reference_index:g}"
        )
    return photometry
