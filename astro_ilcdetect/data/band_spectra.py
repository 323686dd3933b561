"""What a spectrum looks like in the bands of a cube."""

import astropy.units as u
import numpy as np

from ..exceptions import about
from ..physics.spectra import Spectrum, band_fluxes
from .cube import BandCube, describe
from .description import BandDescription


def peak_values(
    spectrum: Spectrum | np.ndarray, cube: BandCube, name: str = "spectrum"
) -> np.ndarray:
    """Return a point source's peak in each band of a cube.

    A model is averaged over the bandpasses, and scaled to 1 in the first band; or to -1 if it is
    negative there, as a cluster is, so that a real source has a positive amplitude.
    """
    if isinstance(spectrum, Spectrum):
        return _model_peaks(spectrum, cube, name)
    if len(spectrum) != len(cube.data):
        raise ValueError(
            f"The {name} has {len(spectrum)} values for {len(cube.data)} bands. Give one for each "
            "band."
        )
    if isinstance(spectrum, u.Quantity) and cube.unit is not None and spectrum.unit != u.one:
        if not spectrum.unit.is_equivalent(cube.unit):
            raise ValueError(
                f"The {name} is in {spectrum.unit} but the data are in {cube.unit}. Convert it."
            )
        return spectrum.to_value(cube.unit)
    return np.asarray(spectrum)


def _model_peaks(model: Spectrum, cube: BandCube, name: str) -> np.ndarray:
    description = describe(cube)
    hertz = description.hertz
    is_negative = hertz is not None and band_fluxes(model, hertz, description.brightness)[0] < 0
    sign = -1.0 if is_negative else 1.0
    if len(cube.data) == 1:
        return np.full(1, sign)
    if hertz is None:
        remedy = description.lacks.get(
            "frequency", "Give frequencies to BandCube, or give one value for each band."
        )
        message = f"The {name} '{model}' needs the bands' frequencies. {remedy}"
        raise about(ValueError(message), "frequencies")
    if "unit" in description.lacks and cube.unit is None:
        message = f"The {name} '{model}' needs the data's unit. {description.lacks['unit']}"
        raise about(ValueError(message), "unit")
    return sign * model.evaluate(hertz * u.Hz, description.brightness, beam_areas(description))


def beam_areas(description: BandDescription) -> np.ndarray:
    """Return the area of each band's beam, in pixels."""
    jacobian = description.grid.jacobian
    return np.array([beam.in_pixels(jacobian).area for beam in description.known_beams()])
