"""A finder's settings, resolved against one cube into plain numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..data.band_spectra import beam_areas, peak_values
from ..data.cube import BandCube, HealpixCube, describe
from ..data.description import BandDescription, HealpixGrid
from ..estimation.sky_power import USUAL_SCALES, Scales, SkyPower, stamp_side
from ..exceptions import about, warn
from ..filtering import constraints
from ..filtering.constraints import Basis, make_basis
from ..filtering.design import FilterSet, adaptive_filters, default_window, paper_filters, powers
from ..filtering.lattice import noise_area
from ..filtering.matching import common_beam
from ..filtering.profiles import mean_variance, sigmas
from ..filtering.tiers import tier_beams, tiered_basis
from ..physics.beams import FWHM_PER_SIGMA, FWHM_RANGE, Beam, is_sampled
from ..physics.geometry import STERADIANS_PER_SQUARE_DEGREE
from ..physics.spectra import Spectrum
from ..physics.units import Brightness, UnknownUnitError
from ..tiling.sphere import BLUR, is_tiled
from .bank import candidate_spectra, choose_bank, first_choices
from .samples import band_noise, sample_stamps
from .settings import LARGEST_WINDOW, MOST_BANDS, SpectrumLike, spectrum_name

SPANNED_MESSAGE = (
    "The source's spectrum is spanned by the nulled components, so nulling them removes the source. "
    "Shorten null, or use a finder that nulls nothing."
)
_MOST_SAMPLES = 2000  # independent values of the noise that the longest smoothing takes in
_SAMPLES_PER_BAND = 20  # ten for each channel keep the loss from their scatter to a tenth
_MOST_BANDS_TWO_SCALES = 24  # beyond this the covariances take more memory than the maps
_COSTLY_BEAM = 2.0  # the factor in noise above which the common beam draws a warning
_COSTLY = 5.0  # the factor in noise above which nulling draws a warning


@dataclass(frozen=True)
class FilterSetup:
    """Everything that the pipeline needs, apart from pixels."""

    beams: tuple[Beam, ...]
    spectra: np.ndarray | None  #: (spectrum, band) peaks; None if none is assumed
    names: tuple[str, ...]
    nulls: np.ndarray  #: (component, band), as they appear once the bands share a beam
    degree: int | None  #: None for the adaptive finder
    window: tuple[int, int] | None
    scales: Scales  #: of the adaptive finder's kernels
    brightness: Brightness
    hertz: np.ndarray | None
    dilution: (
        np.ndarray
    )  #: the factor by which resampling from HEALPix lowers a source's peak in each band
    healpix_pixel: float | None  #: in steradians
    noise: (
        np.ndarray | None
    )  #: if the adaptive finder nulls: each band's, roughly, as it would be at one beam
    blur: float  #: the variance by which resampling from HEALPix smooths, in a tile's pixels

    @property
    def is_tiered(self) -> bool:
        """Whether components are nulled in tiers of beams, as the adaptive finder does."""
        return self.noise is not None

    def feasible(self, bands: np.ndarray) -> bool:
        """Say whether some of the bands can meet the constraints."""
        return constraints.feasible(
            None if self.spectra is None else self.spectra[:, bands], self.nulls[:, bands]
        )

    def native_psfs(self, jacobian: np.ndarray | None) -> tuple[Beam, ...]:
        """Return the bands' own beams, in pixels."""
        return tuple(beam.in_pixels(jacobian) for beam in self.beams)

    def psfs(self, jacobian: np.ndarray | None) -> tuple[Beam, ...]:
        """Return the beams, in pixels, at which the bands are filtered."""
        native = self.native_psfs(jacobian)
        if self.degree is not None:
            return (common_beam(native),) * len(native)
        return tier_beams(native, self.nulls) if len(self.nulls) else native

    def basis(self, bands: np.ndarray, psfs: tuple[Beam, ...]) -> tuple[Basis, tuple[Beam, ...]]:
        """Return the planes into which some bands, filtered at these beams, are mixed; and the planes' beams."""
        spectra, nulls = (
            None if self.spectra is None else self.spectra[:, bands],
            self.nulls[:, bands],
        )
        if spectra is None or self.noise is None:
            return make_basis(spectra, nulls), psfs
        return tiered_basis(spectra, nulls, tier_beams(psfs, nulls), self.noise[bands])

    def filters(self, psfs: tuple[Beam, ...]) -> FilterSet:
        """Return the kernels for bands with these beams."""
        if self.degree is None:
            return adaptive_filters(psfs, self.scales)
        return paper_filters(
            psfs[0], len(psfs), self.window or default_window(psfs[0]), self.degree
        )

    def jansky(self, jacobian: np.ndarray | None) -> np.ndarray:
        """Return the flux of a source of peak 1 in each band, or NaN."""
        pixels = np.array([psf.area for psf in self.native_psfs(jacobian)]) / self.dilution
        pixel = (
            np.nan
            if jacobian is None
            else abs(np.linalg.det(jacobian)) * STERADIANS_PER_SQUARE_DEGREE
        )
        try:
            own_pixels = (
                pixels if self.healpix_pixel is None else pixels * pixel / self.healpix_pixel
            )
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


def _filtered_beams(description: BandDescription) -> tuple[Beam, ...]:
    """Return the beams that the pipeline's images have."""
    beams, grid = description.known_beams(), description.grid
    if not isinstance(grid, HealpixGrid):
        return beams
    if not all(beam.on_sky for beam in beams):
        raise about(
            ValueError("HEALPix maps need their beams as angles. Give fwhm such as 1 * u.deg."),
            "fwhm",
        )
    return tuple(beam.blurred(BLUR * grid.pixel_size**2) for beam in beams)


def check_constraints(spectra: np.ndarray | None, nulls: np.ndarray) -> None:
    """Refuse constraints that no weights can meet."""
    count, bands = nulls.shape
    if bands <= count:
        raise about(
            ValueError(
                f"Nulling {count} component(s) needs at least {count + 1} bands, and there are {bands}. "
                "Add bands, or shorten null."
            ),
            "null",
        )
    if not constraints.independent(nulls):
        raise ValueError(
            "The nulled spectra are dependent: one is a combination of the others. Remove it from null."
        )
    if not constraints.feasible(spectra, nulls):
        raise ValueError(SPANNED_MESSAGE)


def check_psf(
    psf: Beam, window: tuple[int, int] | None, degree: int | None, n_free: int = 1
) -> None:
    """Refuse a PSF, in pixels, that the grid or the window cannot hold."""
    minor, major = FWHM_PER_SIGMA * sigmas(psf)
    if not is_sampled(psf):
        remedy = (
            "resample the maps to smaller pixels"
            if minor < FWHM_RANGE[0]
            else "bin the maps to larger pixels"
        )
        raise about(
            ValueError(
                f"The beam's FWHM is {major:.3g} by {minor:.3g} pixels, and must be {FWHM_RANGE[0]:g} to "
                f"{FWHM_RANGE[1]:g}. Check fwhm and its unit, or {remedy}."
            ),
            "fwhm",
        )
    if degree is None:
        return
    ny, nx = window or default_window(psf)
    narrow = np.any(np.array([nx, ny]) < 2 * np.sqrt(np.diag(psf.covariance)))
    if narrow or ny * nx <= len(powers(degree)) + 1 + n_free:
        raise about(
            ValueError(
                f"window={(ny, nx)} is too small for a beam of FWHM {major:.3g} pixels, degree {degree} and this many "
                f"bands. Enlarge it; ±3 PSF sigmas is {default_window(psf)}, and the limit is {LARGEST_WINDOW}."
            ),
            "window",
        )


def resolve_settings(
    cube: BandCube,
    spectrum: SpectrumLike | None,
    null: tuple[SpectrumLike, ...],
    degree: int | None,
    window: tuple[int, int] | None,
) -> FilterSetup:
    """Resolve and check settings. Without a spectrum, the adaptive finder (``degree`` None) gets a bank."""
    description = describe(cube)
    count, beams, jacobian = len(cube.data), _filtered_beams(description), description.grid.jacobian
    if count > MOST_BANDS:
        raise about(
            ValueError(
                f"The data have {count} bands, and the limit is {MOST_BANDS}. Average channels, choose some with "
                "bands=, or check that the bands are the first axis."
            ),
            "bands",
        )
    psfs = [beam.in_pixels(jacobian) for beam in beams]
    for psf in set(psfs):
        check_psf(psf, window, degree, count - len(null))
    sigma = max(float(sigmas(psf)[1]) for psf in psfs)
    # A diffuse component grows with the smoothing that keeps a point source's peak; a model already allows for that.
    areas = beam_areas(description)
    nulls = np.array(
        [
            peak_values(one, cube, "null") * (1 if isinstance(one, Spectrum) else areas[0] / areas)
            for one in null
        ]
    ).reshape(-1, count)
    check_constraints(None, nulls)

    named = {} if spectrum is None else {spectrum_name(spectrum): peak_values(spectrum, cube)}
    if spectrum is None and degree is None:
        named = candidate_spectra(cube, nulls, sigma)
    spectra = np.array(list(named.values())) if named else None
    check_constraints(spectra, nulls)
    noise = None
    if spectra is not None and len(nulls):
        _warn_if_nulling_is_costly(spectra, nulls, own_noise := band_noise(cube, sigma))
        noise = own_noise / _variances(psfs) if degree is None else None

    # Each channel needs many beams' worth of sky to learn its weight from.
    samples = min(np.prod(cube.data.shape[1:]) / noise_area(sigma), _MOST_SAMPLES)
    two_scales = (
        samples > _SAMPLES_PER_BAND * (count - len(null)) and count <= _MOST_BANDS_TWO_SCALES
    )
    scales: Scales = USUAL_SCALES if two_scales else USUAL_SCALES[:1]
    dilution = np.array([psf.area for psf in psfs]) / areas
    pixel = 4 * np.pi / cube.data.shape[1] if isinstance(cube, HealpixCube) else None
    blur = (
        BLUR * description.grid.oversampling**2
        if isinstance(description.grid, HealpixGrid)
        else 0.0
    )
    brightness, hertz = description.brightness, description.hertz
    setup = FilterSetup(
        beams,
        spectra,
        tuple(named),
        nulls,
        degree,
        window,
        scales,
        brightness,
        hertz,
        dilution,
        pixel,
        noise,
        blur,
    )
    if degree is None:
        return _with_chosen_filters(setup, cube, tuple(psfs))
    _warn_if_common_beam_is_costly(cube, psfs, spectra, sigma)
    return setup


def _variances(psfs: Sequence[Beam]) -> np.ndarray:
    return np.array([mean_variance(psf) for psf in psfs])


def _with_chosen_filters(setup: FilterSetup, cube: BandCube, psfs: tuple[Beam, ...]) -> FilterSetup:
    """Choose the adaptive finder's scales, and which of its spectra it is to try, from samples of the map."""
    basis, beams = setup.basis(np.arange(len(psfs)), psfs)
    responses, free, variances = (
        np.asarray(basis.responses),
        basis.mix[: basis.free],
        _variances(psfs),
    )
    sigma, first = float(np.exp(np.log(variances).mean() / 2)), first_choices(setup.names)
    sky, scales, kept = None, setup.scales, [0]
    is_resampled = isinstance(cube, HealpixCube)
    if len(scales) > 1 and (is_resampled or not is_tiled(describe(cube))):
        stamps, smoothed = (
            sample_stamps(cube, stamp_side(sigma)),
            is_resampled or set(beams) != set(psfs),
        )
        sky = SkyPower.measure(
            stamps, variances, free * setup.dilution, _variances(beams[: basis.free]), smoothed
        )
    if sky is not None:
        scales = sky.best_scales(responses[first])
        kept = choose_bank(sky.information(scales, responses), first)
    elif len(responses) > 1:
        if_white = (free * band_noise(cube, sigma) ** 2 / variances) @ free.T
        kept = choose_bank(responses @ np.linalg.solve(if_white, responses.T), first)
    spectra, names = np.asarray(setup.spectra)[kept], tuple(setup.names[index] for index in kept)
    return replace(setup, scales=scales, spectra=spectra, names=names)


def _warn_if_nulling_is_costly(spectra: np.ndarray, nulls: np.ndarray, noise: np.ndarray) -> None:
    cost = 1 / constraints.surviving_share(spectra, nulls, noise).max()
    if cost > _COSTLY:
        warn(
            f"The source's spectrum is nearly spanned by the nulled components: nulling them raises the noise "
            f"about {cost:.0f} times. A finder that nulls nothing will see deeper.",
            "null",
        )


def _warn_if_common_beam_is_costly(
    cube: BandCube, psfs: list[Beam], spectra: np.ndarray | None, sigma: float
) -> None:
    """Compare the significance of a point, under white noise, with and without smoothing to the widest beam."""
    variances = _variances(psfs)
    if variances.max() < _COSTLY_BEAM * variances.min():
        return
    # A smoothed band is filtered by the common beam twice over: a Gaussian of this variance, in all.
    kernel = 2 * variances.max() - variances
    kept = 2 * np.sqrt(variances * kernel) / (variances + kernel)
    own = (
        np.ones(len(psfs))
        if spectra is None
        else spectra[0] / band_noise(cube, sigma) * np.sqrt(variances)
    )
    cost = np.linalg.norm(own) / np.linalg.norm(own * kept)
    if cost > _COSTLY_BEAM:
        warn(
            f"Smoothing every band to the widest beam raises the noise about {cost:.1f} times. AdaptiveILCFinder "
            "keeps each band's own beam; or leave out the widest with bands.",
            "bands",
        )
