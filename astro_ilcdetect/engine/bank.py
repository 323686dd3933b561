"""The spectra of a cube's sources: the one that is given, or a bank to try."""

import itertools

import astropy.units as u
import numpy as np

from ..compiled.channels import SENTINEL
from ..data.arrays import read
from ..data.cube import BandCube, describe
from ..data.description import BandDescription
from ..exceptions import about
from ..filtering import constraints
from ..physics.spectra import Greybody, PowerLaw, Spectrum
from .settings import SpectrumLike

#: Steep and flat radio sources, and dusty galaxies far and near.
BANK = (PowerLaw(-0.8), PowerLaw(0.0), Greybody(35.0, 1.8, 3.0), Greybody(25.0, 1.8, 0.0))
#: Without frequencies: how the log of the signal-to-noise ratio changes from the first band to the last.
NOISE_BANK = {"steeply falling": -5.0, "falling": -2.0, "even": 0.0, "rising": 2.0, "steeply rising": 5.0}


def peak_values(spectrum: SpectrumLike, cube: BandCube, name: str = "spectrum") -> np.ndarray:
    """Return a source's peak in each band of a cube."""
    count, description = len(cube.data), describe(cube)
    if isinstance(spectrum, Spectrum):
        if count == 1:
            return np.ones(1)
        if cube.frequencies is None:
            why = description.lacks.get("frequency", "Give frequencies to BandCube, or give one value for each band.")
            raise about(ValueError(f"The {name} '{spectrum}' needs the bands' frequencies. {why}"), "frequencies")
        if "unit" in description.lacks and cube.unit is None:
            message = f"The {name} '{spectrum}' needs the data's unit. {description.lacks['unit']}"
            raise about(ValueError(message), "unit")
        return spectrum.evaluate(cube.frequencies, description.brightness, beam_areas(description))
    if len(spectrum) != count:
        raise ValueError(f"The {name} has {len(spectrum)} values for {count} bands. Give one for each band.")
    if isinstance(spectrum, u.Quantity) and cube.unit is not None and spectrum.unit != u.one:
        if not spectrum.unit.is_equivalent(cube.unit):
            raise ValueError(f"The {name} is in {spectrum.unit} but the data are in {cube.unit}. Convert it.")
        return spectrum.to_value(cube.unit)
    return np.asarray(spectrum)


def beam_areas(description: BandDescription) -> np.ndarray:
    """Return the area of each band's beam, in pixels."""
    return np.array([beam.in_pixels(description.grid.jacobian).area for beam in description.known_beams()])


def bank(cube: BandCube, nulls: np.ndarray, sigma: float) -> dict[str, np.ndarray]:
    """Return the spectra to try when none is given, leaving out any that the nulls remove."""
    count, description = len(cube.data), describe(cube)
    if count == 1:
        return {"any": np.ones(1)}
    if description.hertz is not None and description.brightness.kind != "other":
        named = {str(model): peak_values(model, cube) for model in BANK}
    else:
        rank = np.arange(count) if description.hertz is None else np.argsort(np.argsort(description.hertz))
        noise = band_noise(cube, sigma)
        named = {name: noise * np.exp(slope * rank / (count - 1)) for name, slope in NOISE_BANK.items()}
    kept = {name: peaks / peaks[0] for name, peaks in named.items() if constraints.feasible(peaks[None], nulls)}
    return kept or named


def band_noise(cube: BandCube, sigma: float) -> np.ndarray:
    """Estimate each band's noise, roughly, from second differences in a few fixed samples of the map."""
    lag, count = max(round(sigma), 1), len(cube.data)
    size = 64 + 4 * lag if cube.data.ndim == 3 else 2048
    starts = [{max(n - size, 0) * sixth // 6 for sixth in (1, 3, 5)} for n in cube.data.shape[1:]]
    steps = []
    for corner in itertools.product(*starts):
        box = tuple(slice(at, at + size) for at in corner)
        data, mask = read((cube.data[:, *box], False if cube.mask is None else cube.mask[..., *box]))
        data = np.where((np.abs(data.astype(float)) < SENTINEL) & np.logical_not(mask), data.astype(float), np.nan)
        steps.append(np.abs(np.diff(data[..., ::lag], 2)).reshape(count, -1))
    noise = np.array([np.median(band[band > 0]) if np.any(band > 0) else 0.0 for band in np.hstack(steps)])
    return np.where(noise > 0, noise, noise.max() or 1.0)
