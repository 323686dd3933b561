"""Spectral models."""

import abc
from dataclasses import dataclass, replace
from typing import Any

import astropy.units as u
import numpy as np

from .units import H_OVER_K, T_CMB, Brightness, UnknownUnitError, planck, planck_slope, to_hertz


class Spectrum(abc.ABC):
    """Base class of the models. A subclass needs only `flux`.

    Examples
    --------
    >>> import astropy.units as u
    >>> from astro_ilcdetect import spectra
    >>> class Cutoff(spectra.Spectrum):
    ...     def flux(self, frequencies):
    ...         return 2 ** -frequencies.to_value(100 * u.GHz, u.spectral())
    >>> Cutoff().evaluate([100, 200] * u.GHz, "Jy/beam")
    array([1. , 0.5])
    """

    @abc.abstractmethod
    def flux(self, frequencies: u.Quantity) -> np.ndarray:
        """Return the flux density, up to a constant factor.

        Parameters
        ----------
        frequencies : astropy.units.Quantity
            (Nf,) frequencies or wavelengths.

        Returns
        -------
        numpy.ndarray
            (Nf,), per unit frequency.
        """

    def evaluate(self, frequencies: u.Quantity, unit: Any, beam_areas: Any = None) -> np.ndarray:
        """Return a point source's peak in each band, scaled to 1 in the first.

        Parameters
        ----------
        frequencies : astropy.units.Quantity
            Frequencies or wavelengths.
        unit : str or astropy.units.Unit
            The maps' unit, such as ``"Jy/beam"``, ``"MJy/sr"``, ``"K_CMB"`` or ``"dI/I"``.
        beam_areas : array_like, optional
            (Nf,), in any one unit. By default the beams are equal.

        Returns
        -------
        numpy.ndarray
            (Nf,).
        """
        hertz = to_hertz(frequencies)
        brightness = Brightness.parse(unit)
        areas = np.ones(len(hertz)) if beam_areas is None else u.Quantity(beam_areas).value
        if brightness.kind == "flux" and np.allclose(areas, areas[0], rtol=1e-3, atol=0):
            # With one beam, per beam and per pixel differ only by a constant.
            brightness = replace(brightness, unit=u.Jy / u.beam, kind="beam")
        try:
            peaks = band_fluxes(self, hertz, brightness) / brightness.jansky(hertz, areas, areas)
        except UnknownUnitError as error:
            raise ValueError(
                f"The spectrum '{self}' cannot be put in the data's unit: {error}."
            ) from None
        if not np.isfinite(peaks).all() or peaks[0] == 0:
            raise ValueError(
                f"The spectrum '{self}' is zero in the first band or not finite in another. Check "
                "the frequencies."
            )
        return peaks / peaks[0]


def band_fluxes(spectrum: Spectrum, hertz: np.ndarray, brightness: Brightness) -> np.ndarray:
    """Return a model's flux in each band, averaged over the bandpass if there is one."""
    return brightness.quoted_flux(lambda nodes: spectrum.flux(nodes * u.Hz), hertz)


@dataclass(frozen=True)
class PowerLaw(Spectrum):
    """Flux density proportional to a power of frequency.

    Parameters
    ----------
    alpha : float
        The spectral index: S ∝ ν^α. About -0.7 for steep radio sources, and 0 for flat ones.

    Examples
    --------
    >>> import astropy.units as u
    >>> from astro_ilcdetect import spectra
    >>> spectra.PowerLaw(-0.7).evaluate([1.4, 3] * u.GHz, "Jy/beam").round(2)
    array([1.  , 0.59])
    """

    alpha: float

    def __post_init__(self) -> None:
        if not np.isfinite(self.alpha):
            raise ValueError(f"A power law's index must be finite, not {self.alpha}.")

    def __str__(self) -> str:
        return f"powerlaw:{self.alpha:.10g}"

    def flux(self, frequencies: u.Quantity) -> np.ndarray:
        """Return the flux density, which is 1 at 100 GHz."""
        return (to_hertz(frequencies) / 1e11) ** self.alpha


@dataclass(frozen=True)
class Greybody(Spectrum):
    """Optically thin dust: S ∝ ν^β B(ν, T) in the source's frame.

    Parameters
    ----------
    temperature : float or astropy.units.Quantity
        In K, in the source's frame.
    beta : float
        The emissivity index.
    redshift : float, optional
        The source's redshift.

    Examples
    --------
    >>> import astropy.units as u
    >>> from astro_ilcdetect import spectra
    >>> spectra.Greybody(35, 1.8, 2).evaluate([250, 500] * u.um, "Jy/beam").round(2)
    array([1.  , 0.46])
    """

    temperature: float
    beta: float
    redshift: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "temperature", float(u.Quantity(self.temperature, u.K).value))
        if not (
            0 < self.temperature < np.inf and np.isfinite(self.beta) and -1 < self.redshift < np.inf
        ):
            raise ValueError(
                "A greybody needs a temperature above 0, a finite beta and a redshift above -1: "
                f"{self}."
            )

    def __str__(self) -> str:
        return f"greybody:{self.temperature:.10g},{self.beta:.10g},{self.redshift:.10g}"

    def flux(self, frequencies: u.Quantity) -> np.ndarray:
        """Return the flux density, up to a constant factor."""
        emitted = to_hertz(frequencies) * (1 + self.redshift)
        return (emitted / 1e11) ** self.beta * planck(emitted, self.temperature)


@dataclass(frozen=True)
class CMB(Spectrum):
    """Fluctuations of the CMB's temperature, and the kinetic Sunyaev-Zeldovich effect.

    Examples
    --------
    >>> import astropy.units as u
    >>> from astro_ilcdetect import spectra
    >>> spectra.CMB().evaluate([30, 353] * u.GHz, "K_RJ").round(3)
    array([1.   , 0.079])
    """

    def __str__(self) -> str:
        return "cmb"

    def flux(self, frequencies: u.Quantity) -> np.ndarray:
        """Return the intensity, in Jy/sr, of a fluctuation of 1 K."""
        return planck_slope(to_hertz(frequencies))


@dataclass(frozen=True)
class ThermalSZ(Spectrum):
    """The thermal Sunyaev-Zeldovich effect, without relativistic corrections.

    The change of the CMB's temperature is y T (x coth(x / 2) − 4), where x = hν / kT.

    References
    ----------
    Sunyaev & Zeldovich 1972, Comments on Astrophysics and Space Physics 4, 173.

    Examples
    --------
    >>> import astropy.units as u
    >>> from astro_ilcdetect import spectra
    >>> spectra.ThermalSZ().evaluate([150, 353] * u.GHz, "K_CMB").round(2)
    array([ 1.  , -2.35])
    """

    def __str__(self) -> str:
        return "tsz"

    def flux(self, frequencies: u.Quantity) -> np.ndarray:
        """Return the intensity, in Jy/sr, for a Compton y of 1."""
        hertz = to_hertz(frequencies)
        x = H_OVER_K * hertz / T_CMB
        return T_CMB * planck_slope(hertz) * (x / np.tanh(x / 2) - 4)


class Tabulated(Spectrum):
    """A spectrum interpolated from a table.

    It follows power laws between rows if it is positive throughout, and is otherwise linear in
    log ν.

    Parameters
    ----------
    frequencies : astropy.units.Quantity
        Frequencies or wavelengths, which must span the bands.
    fluxes : array_like
        Flux densities (per unit frequency), in any one unit.

    Examples
    --------
    >>> import astropy.units as u
    >>> from astro_ilcdetect import spectra
    >>> spectra.Tabulated([10, 1000] * u.GHz, [4, 1]).flux(100 * u.GHz)
    array([2.])
    """

    def __init__(self, frequencies: u.Quantity, fluxes: Any) -> None:
        hertz = to_hertz(frequencies)
        values = u.Quantity(fluxes, dtype=float)
        if not (values.unit.is_equivalent((u.one, u.Jy, u.Jy / u.beam, u.Jy / u.sr))):
            raise ValueError(
                f"A tabulated spectrum holds flux densities, such as Jy, not {values.unit}."
            )
        if (
            values.shape != hertz.shape
            or len(np.unique(hertz)) < max(len(hertz), 2)
            or not np.isfinite(values).all()
        ):
            raise ValueError(
                "A tabulated spectrum needs two or more distinct frequencies, each with one "
                "finite flux."
            )
        self._hertz = np.sort(hertz)
        self._values = values.value[np.argsort(hertz)]

    def __repr__(self) -> str:
        return f"Tabulated({(self._hertz / 1e9).tolist()} * u.GHz, {self._values.tolist()})"

    def __str__(self) -> str:
        return f"table of {len(self._hertz)} fluxes"

    def flux(self, frequencies: u.Quantity) -> np.ndarray:
        """Return the interpolated flux density."""
        hertz = to_hertz(frequencies)
        (low, high) = self._hertz[[0, -1]]
        if hertz.min() < low * (1 - 1e-6) or hertz.max() > high * (1 + 1e-6):
            raise ValueError(
                f"The tabulated spectrum covers {low / 1e9:g} to {high / 1e9:g} GHz, but the "
                f"bands span {hertz.min() / 1e9:g} to {hertz.max() / 1e9:g} GHz. Extend the table."
            )
        if self._values.min() > 0:
            return np.exp(np.interp(np.log(hertz), np.log(self._hertz), np.log(self._values)))
        return np.interp(np.log(hertz), np.log(self._hertz), self._values)


_MODELS = {
    "powerlaw": (PowerLaw, (1,)),
    "greybody": (Greybody, (2, 3)),
    "cmb": (CMB, (0,)),
    "tsz": (ThermalSZ, (0,)),
}


def parse(text: str) -> Spectrum:
    """Turn a model's text form into the model.

    Parameters
    ----------
    text : str
        ``"powerlaw:ALPHA"``, ``"greybody:T,BETA"``, ``"greybody:T,BETA,Z"``, ``"cmb"`` or
        ``"tsz"``.

    Returns
    -------
    Spectrum

    Examples
    --------
    >>> from astro_ilcdetect import spectra
    >>> spectra.parse("greybody:20,1.5")
    Greybody(temperature=20.0, beta=1.5, redshift=0.0)
    """
    name, _, rest = text.partition(":")
    model, counts = _MODELS.get(name.strip().lower(), (None, ()))
    try:
        numbers = [float(number) for number in rest.split(",")] if rest.strip() else []
    except ValueError:
        model = None
    if model is None or len(numbers) not in counts:
        raise ValueError(
            f"{text!r} is not a spectrum. Use 'powerlaw:ALPHA', 'greybody:T,BETA[,Z]', 'cmb' or "
            "'tsz'."
        )
    return model(*numbers)
