"""What a spectrum looks like in the bands of a cube."""

import astropy.units as u
import numpy as np

from ..exceptions import about
from ..physics.spectra import Spectrum
from .cube import BandCube, describe
from .description import BandDescription


def peak_values(
    spectrum: Spectrum | np.ndarray, cube: BandCube, name: str = "spectrum"
) -> np.ndarray:
    """Return a source's peak in each band of a cube."""
    count, description = len(cube.data), describe(cube)
    if isinstance(spectrum, Spectrum):
        if count == 1:
            return np.full(1, _signed(spectrum, cube))
        if cube.frequencies is None:
            why = description.lacks.get(
                "frequency", "Give frequencies to BandCube, or give one value for each band."
            )
            raise about(
                ValueError(f"The {name} '{spectrum}' needs the bands' frequencies. {why}"),
                "frequencies",
            )
        if "unit" in description.lacks and cube.unit is None:
            message = f"The {name} '{spectrum}' needs the data's unit. {description.lacks['unit']}"
            raise about(ValueError(message), "unit")
        return _signed(spectrum, cube) * spectrum.evaluate(
            cube.frequencies, description.brightness, beam_areas(description)
        )
    if len(spectrum) != count:
        raise ValueError(
            f"The {name} has {len(spectrum)} values for {count} bands. Give one for each band."
        )
    if isinstance(spectrum, u.Quantity) and cube.unit is not None and spectrum.unit != u.one:
        if not spectrum.unit.is_equivalent(cube.unit):
            raise ValueError(
                f"The {name} is in {spectrum.unit} but the data are in {cube.unit}. Convert it."
            )
        return spectrum.to_value(cube.unit)
    return np.asarray(spectrum)


def beam_areas(description: BandDescription) -> np.ndarray:
    """Return the area of each band's beam, in pixels."""
    return np.array(
        [beam.in_pixels(description.grid.jacobian).area for beam in description.known_beams()]
    )


def _signed(model: Spectrum, cube: BandCube) -> float:
    """Return -1 if a model is negative in the first band, as a cluster is, so that the real thing has a positive a."""
    return (
        -1.0
        if cube.frequencies is not None and np.ravel(model.flux(cube.frequencies[:1]))[0] < 0
        else 1.0
    )
