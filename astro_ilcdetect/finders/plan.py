"""A finder's settings, resolved against one cube into plain numbers."""

import itertools
import warnings
from dataclasses import dataclass

import astropy.units as u
import numpy as np

from ..compiled.channels import SENTINEL
from ..cube import BandCube, HealpixCube
from ..exceptions import ILCDetectWarning
from ..filtering import constraints
from ..filtering.design import FilterSet, adaptive_filters, default_window, paper_filters, powers
from ..filtering.matching import common_beam
from ..filtering.profiles import sigmas
from ..physics.beams import FWHM_PER_SIGMA, Beam
from ..physics.geometry import STERADIANS_PER_SQUARE_DEGREE
from ..physics.spectra import Greybody, PowerLaw, Spectrum
from ..physics.units import Brightness, UnknownUnitError
from ..tiling import read
from .settings import LARGEST_WINDOW, MOST_BANDS, SpectrumLike, describe

#: The least and greatest FWHM, in pixels.
FWHM_RANGE = 1.2, 120.0
#: Steep and flat radio sources, and dusty galaxies far and near.
BANK = (PowerLaw(-0.8), PowerLaw(0.0), Greybody(35.0, 1.8, 3.0), Greybody(25.0, 1.8, 0.0))
#: Without frequencies: how the log of the signal-to-noise ratio changes from the first band to the last.
NOISE_BANK = {"steeply falling": -5.0, "falling": -2.0, "even": 0.0, "rising": 2.0, "steeply rising": 5.0}
SPANNED_MESSAGE = (
    "The source's spectrum is spanned by the nulled components, so nulling them removes the source. "
    "Shorten null, or use a finder that nulls nothing."
)
_COSTLY = 5.0  # the factor in noise above which nulling draws a warning


@dataclass(frozen=True)
class Plan:
    """Everything that the pipeline needs, apart from pixels."""

    beams: tuple[Beam, ...]
    spectra: np.ndarray | None  #: (spectrum, band) peaks; None if none is assumed
    names: tuple[str, ...]
    nulls: np.ndarray  #: (component, band), as they appear once the bands share a beam
    degree: int | None  #: None for the adaptive finder
    window: tuple[int, int] | None
    n_scales: int
    brightness: Brightness
    hertz: np.ndarray | None
    dilution: np.ndarray  #: the factor by which resampling from HEALPix lowers a source's peak in each band
    healpix_pixel: float | None  #: in steradians

    def feasible(self, bands: np.ndarray) -> bool:
        """Say whether some of the bands can meet the constraints."""
        return constraints.feasible(None if self.spectra is None else self.spectra[:, bands], self.nulls[:, bands])

    def native_psfs(self, jacobian: np.ndarray | None) -> tuple[Beam, ...]:
        """Return the bands' own beams, in pixels."""
        return tuple(beam.in_pixels(jacobian) for beam in self.beams)

    def psfs(self, jacobian: np.ndarray | None) -> tuple[Beam, ...]:
        """Return the beams, in pixels, at which the bands are filtered."""
        native = self.native_psfs(jacobian)
        return native if self.degree is None and not len(self.nulls) else (common_beam(native),) * len(native)

    def filters(self, psfs: tuple[Beam, ...]) -> FilterSet:
        """Return the kernels for bands with these beams."""
        if self.degree is None:
            return adaptive_filters(psfs, self.n_scales)
        return paper_filters(psfs[0], len(psfs), self.window or default_window(psfs[0]), self.degree)

    def jansky(self, jacobian: np.ndarray | None) -> np.ndarray:
        """Return the flux of a source of peak 1 in each band, or NaN."""
        pixels = np.array([psf.area for psf in self.native_psfs(jacobian)]) / self.dilution
        pixel = np.nan if jacobian is None else abs(np.linalg.det(jacobian)) * STERADIANS_PER_SQUARE_DEGREE
        try:
            own_pixels = pixels if self.healpix_pixel is None else pixels * pixel / self.healpix_pixel
            return self.brightness.jansky(self.hertz, pixels * pixel, own_pixels)
        except UnknownUnitError:
            return np.full(len(pixels), np.nan)

    def why_no_flux(self) -> str:
        """Say what is missing for `jansky`."""
        try:
            self.brightness.jansky(self.hertz, np.ones(1), np.ones(1))
        except UnknownUnitError as error:
            return f"{error}."
        return "the pixels' size on the sky is unknown. Add a sky WCS."


def beams_of(cube: BandCube) -> tuple[Beam, ...]:
    """Return the beams that the pipeline's images have."""
    if cube._beams is None:
        raise ValueError(cube._lacks.get("beam", "The data have no beam. Give fwhm (pixels or an angle) or psf."))
    if not isinstance(cube, HealpixCube):
        return cube._beams
    if not all(beam.on_sky for beam in cube._beams):
        raise ValueError("HEALPix maps need their beams as angles. Give fwhm such as 1 * u.deg.")
    # Bilinear interpolation smooths by a triangle, whose variance is a sixth of the pixel squared.
    return tuple(beam.blurred(cube._pixel_size**2 / 6) for beam in cube._beams)


def peak_values(spectrum: SpectrumLike, cube: BandCube, name: str = "spectrum") -> np.ndarray:
    """Return a source's peak in each band of a cube."""
    count = len(cube.data)
    if isinstance(spectrum, Spectrum):
        if count == 1:
            return np.ones(1)
        if cube.frequencies is None:
            why = cube._lacks.get("frequency", "Give frequencies to BandCube, or give one value for each band.")
            raise ValueError(f"The {name} '{spectrum}' needs the bands' frequencies. {why}")
        if "unit" in cube._lacks and cube.unit is None:
            raise ValueError(f"The {name} '{spectrum}' needs the data's unit. {cube._lacks['unit']}")
        return spectrum.evaluate(cube.frequencies, cube._brightness, _areas(cube))
    if len(spectrum) != count:
        raise ValueError(f"The {name} has {len(spectrum)} values for {count} bands. Give one for each band.")
    if isinstance(spectrum, u.Quantity) and cube.unit is not None and spectrum.unit != u.one:
        if not spectrum.unit.is_equivalent(cube.unit):
            raise ValueError(f"The {name} is in {spectrum.unit} but the data are in {cube.unit}. Convert it.")
        return spectrum.to_value(cube.unit)
    return np.asarray(spectrum)


def _areas(cube: BandCube) -> np.ndarray:
    jacobian = cube._jacobian
    return np.array([beam.in_pixels(jacobian).area for beam in cube._beams or beams_of(cube)])


def check_constraints(spectra: np.ndarray | None, nulls: np.ndarray) -> None:
    """Refuse constraints that no weights can meet."""
    count, bands = nulls.shape
    if bands <= count:
        raise ValueError(
            f"Nulling {count} component(s) needs at least {count + 1} bands, and there are {bands}. "
            "Add bands, or shorten null."
        )
    if not constraints.independent(nulls):
        raise ValueError("The nulled spectra are dependent: one is a combination of the others. Remove it from null.")
    if not constraints.feasible(spectra, nulls):
        raise ValueError(SPANNED_MESSAGE)


def check_psf(psf: Beam, window: tuple[int, int] | None, degree: int | None, n_free: int = 1) -> None:
    """Refuse a PSF, in pixels, that the grid or the window cannot hold."""
    minor, major = FWHM_PER_SIGMA * sigmas(psf)
    if minor < FWHM_RANGE[0] or major > FWHM_RANGE[1]:
        remedy = "resample the maps to smaller pixels" if minor < FWHM_RANGE[0] else "bin the maps to larger pixels"
        raise ValueError(
            f"The beam's FWHM is {major:.3g} by {minor:.3g} pixels, and must be {FWHM_RANGE[0]:g} to "
            f"{FWHM_RANGE[1]:g}. Check fwhm and its unit, or {remedy}."
        )
    if degree is None:
        return
    ny, nx = window or default_window(psf)
    narrow = np.any(np.array([nx, ny]) < 2 * np.sqrt(np.diag(psf.covariance)))
    if narrow or ny * nx <= len(powers(degree)) + 1 + n_free:
        raise ValueError(
            f"window={(ny, nx)} is too small for a beam of FWHM {major:.3g} pixels, degree {degree} and this many "
            f"bands. Enlarge it; ±3 PSF sigmas is {default_window(psf)}, and the limit is {LARGEST_WINDOW}."
        )


def make_plan(
    cube: BandCube,
    spectrum: SpectrumLike | None,
    null: tuple[SpectrumLike, ...],
    degree: int | None,
    window: tuple[int, int] | None,
) -> Plan:
    """Resolve and check settings. Without a spectrum, the adaptive finder (``degree`` None) gets a bank."""
    count, beams, jacobian = len(cube.data), beams_of(cube), cube._jacobian
    if count > MOST_BANDS:
        raise ValueError(
            f"The data have {count} bands, and the limit is {MOST_BANDS}. Average channels, choose some with bands=, "
            "or check that the bands are the first axis."
        )
    psfs = [beam.in_pixels(jacobian) for beam in beams]
    for psf in set(psfs):
        check_psf(psf, window, degree, count - len(null))
    sigma = max(float(sigmas(psf)[1]) for psf in psfs)
    # A diffuse component grows with the smoothing that keeps a point source's peak; a model already allows for that.
    areas = _areas(cube)
    nulls = np.array(
        [peak_values(one, cube, "null") * (1 if isinstance(one, Spectrum) else areas[0] / areas) for one in null]
    ).reshape(-1, count)
    check_constraints(None, nulls)

    named = {} if spectrum is None else {describe(spectrum): peak_values(spectrum, cube)}
    if spectrum is None and degree is None:
        named = bank(cube, nulls, sigma)
    spectra = np.array(list(named.values())) if named else None
    check_constraints(spectra, nulls)
    if spectra is not None and len(nulls):
        cost = 1 / constraints.surviving_share(spectra, nulls, band_noise(cube, sigma)).max()
        if cost > _COSTLY:
            warnings.warn(
                f"The source's spectrum is nearly spanned by the nulled components: nulling them raises the noise "
                f"about {cost:.0f} times. A finder that nulls nothing will see deeper.",
                ILCDetectWarning,
                stacklevel=2,
            )
    # Each channel needs many beams' worth of sky to learn its weight from.
    samples = min(np.prod(cube.data.shape[1:]) / (1.5 * np.pi * sigma**2), 2000)
    n_scales = 2 if samples > 20 * (count - len(null)) and count <= 24 else 1
    dilution = np.array([psf.area for psf in psfs]) / areas
    pixel = 4 * np.pi / cube.data.shape[1] if isinstance(cube, HealpixCube) else None
    return Plan(
        beams, spectra, tuple(named), nulls, degree, window, n_scales, cube._brightness, cube._hertz, dilution, pixel
    )


def bank(cube: BandCube, nulls: np.ndarray, sigma: float) -> dict[str, np.ndarray]:
    """Return the spectra to try when none is given, leaving out any that the nulls remove."""
    count = len(cube.data)
    if count == 1:
        return {"any": np.ones(1)}
    if cube._hertz is not None and cube._brightness.kind != "other":
        named = {str(model): peak_values(model, cube) for model in BANK}
    else:
        rank = np.arange(count) if cube._hertz is None else np.argsort(np.argsort(cube._hertz))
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
