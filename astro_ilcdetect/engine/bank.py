"""The spectra of a cube's sources: the one that is given, or a bank to try."""

from collections.abc import Iterable

import numpy as np

from ..bands import constraints
from ..data.band_spectra import beam_areas
from ..data.cube import BandCube, describe
from ..data.description import BandDescription
from ..physics.spectra import Greybody, PowerLaw, Spectrum
from .samples import band_noise

#: What is said of a row whose bands cannot tell one kind of spectrum from another.
ANY = "any"
#: Steep and flat radio sources, and dusty galaxies far and near. The bank starts from these.
BANK = (PowerLaw(-0.8), PowerLaw(0.0), Greybody(35.0, 1.8, 3.0), Greybody(25.0, 1.8, 0.0))
#: These are other spectra that a source may have. Each is added to the bank only if the spectra
#: already there would miss such a source in these bands.
FAMILY = (
    *(PowerLaw(alpha) for alpha in (-0.4, 0.5)),
    *(
        Greybody(35.0, 1.8, z)
        for z in (0.0, 0.2, 0.6, 0.8, 1.0, 1.25, 1.5, 1.75, 2.0, 2.5, 3.5, 4.0, 5.0)
    ),
)
_COVERED = 0.95  # the share of its significance that every spectrum keeps with the best of the bank
_SAME = 0.99  # two spectra whose maps are correlated so well are one
_LARGEST_BANK = 10
#: This bank is for bands without frequencies. Each entry says how the log of the signal-to-noise
#: ratio changes from the first band to the last.
NOISE_BANK = {
    "steeply falling": -5.0,
    "falling": -2.0,
    "even": 0.0,
    "rising": 2.0,
    "steeply rising": 5.0,
}


def candidate_spectra(cube: BandCube, nulls: np.ndarray, sigma: float) -> dict[str, np.ndarray]:
    """Return the spectra that might be tried when none is given, except any that are nulled."""
    count, description = len(cube.data), describe(cube)
    if count == 1:
        return {ANY: np.ones(1)}
    named = model_peaks((*BANK, *FAMILY), cube) if has_spectra(description) else {}
    if not named:
        rank = (
            np.arange(count)
            if description.hertz is None
            else np.argsort(np.argsort(description.hertz))
        )
        noise = band_noise(cube, sigma)
        named = {
            name: noise * np.exp(slope * rank / (count - 1)) for name, slope in NOISE_BANK.items()
        }
    kept = {
        name: peaks / peaks[0]
        for name, peaks in named.items()
        if constraints.feasible(peaks[None], nulls)
    }
    return kept or named


def has_spectra(description: BandDescription) -> bool:
    """Say whether enough is known of the bands to try models of a spectrum."""
    return description.hertz is not None and description.brightness.kind not in ("other", "compton")


def model_peaks(models: Iterable[Spectrum], cube: BandCube) -> dict[str, np.ndarray]:
    """Return each model's peak values, by name.

    A model that vanishes in these bands, as cold dust does in the optical, is left out.
    """
    description, named = describe(cube), {}
    areas = beam_areas(description)
    for model in models:
        if np.all((flux := model.flux(cube.frequencies)) != 0):
            named[str(model)] = np.sign(flux[0]) * model.evaluate(
                cube.frequencies, description.brightness, areas
            )
    return named


def first_choices(names: Iterable[str]) -> np.ndarray:
    """Say which candidates the bank starts from."""
    return np.array([name not in map(str, FAMILY) for name in names])


def choose_bank(information: np.ndarray, first: np.ndarray) -> list[int]:
    """Choose few candidates that cover them all, given sᵀC⁻¹s' for each pair.

    A filter made for one spectrum recovers a fraction of the significance of a source with another.
    That fraction is the correlation of the two filtered maps.
    """
    significance = np.sqrt(np.abs(np.diag(information)))
    correlation = information / significance / significance[:, None]
    chosen: list[int] = []
    for index in np.flatnonzero(first).tolist():
        if not chosen or correlation[index, chosen].max() < _SAME:
            chosen.append(index)
    while len(chosen) < _LARGEST_BANK:
        covered = correlation[:, chosen].max(axis=1, initial=-1.0)
        if covered.min() >= _COVERED:
            break
        # The candidate that most relieves those that are not yet covered.
        shortfall = np.maximum(_COVERED - np.maximum(covered[:, None], correlation), 0)
        chosen.append(int(np.argmin(np.sum(shortfall**2, axis=0))))
    return chosen
