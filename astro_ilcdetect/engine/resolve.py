"""A finder's settings, resolved against one cube into plain numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import astropy.units as u
import numpy as np

from ..bands import constraints
from ..bands.constraints import Basis, make_basis
from ..bands.matching import common_beam
from ..bands.tiers import tier_beams, tiered_basis
from ..data.band_spectra import beam_areas, peak_values
from ..data.cube import BandCube, HealpixCube, describe
from ..data.description import BandDescription, HealpixGrid
from ..detect.window import default_window, n_polynomials
from ..exceptions import about, warn
from ..models.profiles import cluster_profile
from ..models.psf import mean_variance
from ..physics.beams import FWHM_PER_SIGMA, FWHM_RANGE, Beam, is_sampled
from ..physics.geometry import STERADIANS_PER_SQUARE_DEGREE
from ..physics.spectra import Spectrum, ThermalSZ, band_fluxes
from ..physics.units import UnknownUnitError
from ..tiling.sphere import BLUR
from .bank import BANK, candidate_spectra, choose_bank, first_choices, model_peaks
from .responses import sky_beam_ratios
from .samples import band_noise
from .settings import LARGEST_WINDOW, MOST_BANDS, FinderSettings, spectrum_name

SPANNED_MESSAGE = (
    "The source's spectrum is spanned by the nulled components, so nulling them removes the "
    "source. Shorten null, or use a finder that nulls nothing."
)
FIXED_THETA500 = 2.4  # arcminutes: the size at which ACT's catalogues compare clusters
#: Around a block, in beams: room for the windows in which a point's noise is measured...
_HALO_BEAMS = 28.0
_HALO_SIZES = 3.5  # ...or, in widths of the largest source, for that one's stamp
_COSTLY_BEAM = 2.0  # the factor in noise above which the common beam draws a warning
_COSTLY = 5.0  # the factor in noise above which nulling draws a warning


class ClusterSetup(NamedTuple):
    """What a search for clusters needs besides."""

    theta500: np.ndarray  #: the sizes to try, in arcminutes
    source_spectra: np.ndarray  #: (spectrum, band): those of the sources to remove


@dataclass(frozen=True)
class FilterSetup:
    """Everything that the pipeline needs, apart from pixels."""

    description: BandDescription
    beams: tuple[Beam, ...]  #: as the searched images have them
    spectra: np.ndarray | None  #: (spectrum, band) peaks; None if none is assumed
    names: tuple[str, ...]
    nulls: np.ndarray  #: (component, band), as they appear once the bands share a beam
    degree: int | None  #: of the paper's polynomial; None for the other finders
    window: tuple[int, int] | None
    sizes: str
    max_size: float
    lists_both_signs: bool
    clusters: ClusterSetup | None
    #: The factor by which resampling from HEALPix lowers a source's peak in each band.
    dilution: np.ndarray
    healpix_pixel: float | None  #: in steradians
    #: If the adaptive finder nulls: each band's noise, roughly, as it would be at one beam.
    noise: np.ndarray | None
    blur: float  #: the variance by which resampling from HEALPix smooths, in a tile's pixels

    @property
    def is_paper(self) -> bool:
        """Whether the finder is one of the paper's four."""
        return self.degree is not None

    @property
    def is_tiered(self) -> bool:
        """Whether components are nulled in tiers of beams, as the adaptive finder does."""
        return self.noise is not None

    @property
    def follows_projection(self) -> bool:
        """Whether every result allows for the size of the pixels at its own place.

        The paper's window, the smoothing for a null, a cluster's size, a transfer function and a
        flux for each pixel all use that at the centre of the block.
        """
        description = self.description
        is_plain = not (self.is_paper or len(self.nulls) or self.clusters or description.transfers)
        return is_plain and description.brightness.kind != "pixel"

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
        if self.is_paper:
            return (common_beam(native),) * len(native)
        return tier_beams(native, self.nulls) if len(self.nulls) else native

    def basis(self, bands: np.ndarray, psfs: tuple[Beam, ...]) -> tuple[Basis, tuple[Beam, ...]]:
        """Return the planes into which some bands are mixed, and the planes' beams.

        ``psfs`` are the beams at which those bands are filtered.
        """
        spectra, nulls = (
            None if self.spectra is None else self.spectra[:, bands],
            self.nulls[:, bands],
        )
        if spectra is None or self.noise is None:
            return make_basis(spectra, nulls), psfs
        return tiered_basis(spectra, nulls, tier_beams(psfs, nulls), self.noise[bands])

    def sigma(self, jacobian: np.ndarray | None) -> float:
        """Return the σ of a typical beam, in pixels."""
        return float(np.exp(np.log(_variances(self.psfs(jacobian))).mean() / 2))

    def window_shape(self, jacobian: np.ndarray | None) -> tuple[int, int]:
        """Return the (ny, nx) of the paper's window; for other finders, ±3σ of the widest beam."""
        return self.window or default_window(max(self.psfs(jacobian), key=mean_variance))

    def halo(self, jacobian: np.ndarray | None) -> int:
        """Return how many pixels around a place bear on its result."""
        widest = FWHM_PER_SIGMA * np.sqrt(_variances(self.psfs(jacobian)).max())
        largest = self.max_size * widest
        if self.clusters is not None:
            core = self.clusters.theta500.max() * np.sqrt(cluster_profile().core_variance)
            largest = FWHM_PER_SIGMA * core / _pixel_arcmin(jacobian)
        reach = max(_HALO_BEAMS * FWHM_PER_SIGMA * self.sigma(jacobian), _HALO_SIZES * largest)
        return int(reach) + max(self.window_shape(jacobian)) // 2

    def map_size(self, jacobian: np.ndarray | None) -> float:
        """Return the size, in pixels², for which maps are made and unknown sources measured."""
        return 0.0 if self.clusters is None else (FIXED_THETA500 / _pixel_arcmin(jacobian)) ** 2

    def y_per_amplitude(self, jacobian: np.ndarray | None) -> float:
        """Return the integral of Compton y, in arcmin², of a cluster whose total amplitude is 1."""
        brightness = self.description.brightness
        if _is_compton_y(self.description):
            area = self.native_psfs(jacobian)[0].area / self.dilution[0]
            return float(area * _pixel_arcmin(jacobian) ** 2)
        jansky_per_steradian = band_fluxes(
            ThermalSZ(), np.asarray(self.description.hertz), brightness
        )
        jansky = np.asarray(self.spectra)[0] * self.jansky(jacobian)
        strongest = np.argmax(np.abs(jansky_per_steradian))
        return float(
            (jansky[strongest] / jansky_per_steradian[strongest] * u.sr).to_value(u.arcmin**2)
        )

    def local_jansky_factors(self, lonlat: np.ndarray) -> np.ndarray | float:
        """Return what `jansky` must be multiplied by where a PSF map changes the beams' areas."""
        if self.description.psf_maps is None or self.description.brightness.kind == "beam":
            return 1.0
        return sky_beam_ratios(self.description, lonlat)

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
            return self.description.brightness.jansky(
                self.description.hertz, pixels * pixel, own_pixels
            )
        except UnknownUnitError:
            return np.full(len(pixels), np.nan)

    def why_no_flux(self) -> str:
        """Say what is missing for `jansky`."""
        try:
            self.description.brightness.jansky(self.description.hertz, np.ones(1), np.ones(1))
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
                f"Nulling {count} component(s) needs at least {count + 1} bands, and there are "
                f"{bands}. Add bands, or shorten null."
            ),
            "null",
        )
    if not constraints.independent(nulls):
        raise ValueError(
            "The nulled spectra are dependent: one is a combination of the others. Remove it "
            "from null."
        )
    if not constraints.feasible(spectra, nulls):
        raise ValueError(SPANNED_MESSAGE)


def check_psf(
    psf: Beam, window: tuple[int, int] | None, degree: int | None, n_free: int = 1
) -> None:
    """Refuse a PSF, in pixels, that the grid or the window cannot hold."""
    minor, major = psf.axes[1::-1]
    if not is_sampled(psf):
        remedy = (
            "resample the maps to smaller pixels"
            if minor < FWHM_RANGE[0]
            else "bin the maps to larger pixels"
        )
        raise about(
            ValueError(
                f"The beam's FWHM is {major:.3g} by {minor:.3g} pixels, and must be "
                f"{FWHM_RANGE[0]:g} to {FWHM_RANGE[1]:g}. Check fwhm and its unit, or {remedy}."
            ),
            "fwhm",
        )
    if degree is None:
        return
    ny, nx = window or default_window(psf)
    narrow = np.any(np.array([nx, ny]) < 2 * np.sqrt(np.diag(psf.covariance)))
    if narrow or ny * nx <= n_polynomials(degree) + 1 + n_free:
        raise about(
            ValueError(
                f"window={(ny, nx)} is too small for a beam of FWHM {major:.3g} pixels, degree "
                f"{degree} and this many bands. Enlarge it; ±3 PSF sigmas is "
                f"{default_window(psf)}, and the limit is {LARGEST_WINDOW}."
            ),
            "window",
        )


def resolve_settings(cube: BandCube, settings: FinderSettings) -> FilterSetup:
    """Resolve and check settings. Without a spectrum, the adaptive finder gets a bank."""
    spectrum, null, degree, window = (
        settings.spectrum,
        settings.null,
        settings.degree,
        settings.window,
    )
    description = describe(cube)
    count, beams, jacobian = len(cube.data), _filtered_beams(description), description.grid.jacobian
    if count > MOST_BANDS:
        raise about(
            ValueError(
                f"The data have {count} bands, and the limit is {MOST_BANDS}. Average channels, "
                "choose some with bands=, or check that the bands are the first axis."
            ),
            "bands",
        )
    psfs = [beam.in_pixels(jacobian) for beam in beams]
    for psf in set(psfs):
        check_psf(psf, window, degree, count - len(null))
    sigma = max(psf.axes[0] for psf in psfs) / FWHM_PER_SIGMA
    clusters = None if settings.theta500 is None else _cluster_setup(cube, settings.theta500)
    # Smoothing that preserves a point source's peak makes a diffuse component brighter. A model
    # spectrum already allows for that.
    areas = beam_areas(description)
    nulls = np.array(
        [
            peak_values(one, cube, "null") * (1 if isinstance(one, Spectrum) else areas[0] / areas)
            for one in null
        ]
    ).reshape(-1, count)
    check_constraints(None, nulls)

    named = {} if spectrum is None else {spectrum_name(spectrum): peak_values(spectrum, cube)}
    if clusters is not None and _is_compton_y(description):
        named = {"Compton y": np.ones(1)}
    if spectrum is None and degree is None:
        named = candidate_spectra(cube, nulls, sigma)
    spectra = np.array(list(named.values())) if named else None
    check_constraints(spectra, nulls)
    noise = None
    if spectra is not None and len(nulls):
        _warn_if_nulling_is_costly(spectra, nulls, own_noise := band_noise(cube, sigma))
        noise = own_noise / _variances(psfs) if degree is None else None

    dilution = np.array([psf.area for psf in psfs]) / areas
    pixel = 4 * np.pi / cube.data.shape[1] if isinstance(cube, HealpixCube) else None
    blur = (
        BLUR * description.grid.oversampling**2
        if isinstance(description.grid, HealpixGrid)
        else 0.0
    )
    setup = FilterSetup(
        description=description,
        beams=beams,
        spectra=spectra,
        names=tuple(named),
        nulls=nulls,
        degree=degree,
        window=window,
        sizes=settings.sizes,
        max_size=settings.max_size,
        lists_both_signs=settings.sign == "both",
        clusters=clusters,
        dilution=dilution,
        healpix_pixel=pixel,
        noise=noise,
        blur=blur,
    )
    if not setup.is_paper:
        return _with_chosen_bank(setup, cube, tuple(psfs))
    _warn_if_common_beam_is_costly(cube, psfs, spectra, sigma)
    return setup


def _pixel_arcmin(jacobian: np.ndarray | None) -> float:
    return 60 * float(np.sqrt(abs(np.linalg.det(np.asarray(jacobian)))))


def _is_compton_y(description: BandDescription) -> bool:
    brightness = description.brightness
    is_bare_number = brightness.kind == "other" and brightness.unit == u.one
    return brightness.kind == "compton" or (is_bare_number and description.hertz is None)


def _cluster_setup(cube: BandCube, theta500: u.Quantity) -> ClusterSetup:
    """Check that the bands can be read as Compton y."""
    description = describe(cube)
    if description.grid.jacobian is None:
        raise about(
            ValueError("A cluster's size is an angle, so the data need a sky WCS. Give wcs."), "wcs"
        )
    sizes = theta500.to_value(u.arcmin)
    if _is_compton_y(description):
        if len(cube.data) > 1:
            message = (
                f"A map of Compton y is one band, but there are {len(cube.data)}. Choose one with "
                "bands."
            )
            raise about(ValueError(message), "bands")
        return ClusterSetup(sizes, np.empty((0, 1)))
    y_map = "For a map of Compton y, give unit='Compton y'."
    if description.hertz is None:
        message = f"Finding clusters needs the bands' frequencies. Give frequencies. {y_map}"
        raise about(ValueError(message), "frequencies")
    try:
        description.brightness.jansky(description.hertz, np.ones(1), np.ones(1))
    except UnknownUnitError as error:
        raise about(ValueError(f"Clusters cannot be measured: {error}. {y_map}"), "unit") from None
    return ClusterSetup(sizes, np.array(list(model_peaks(BANK, cube).values())))


def _variances(psfs: Sequence[Beam]) -> np.ndarray:
    return np.array([mean_variance(psf) for psf in psfs])


def _with_chosen_bank(setup: FilterSetup, cube: BandCube, psfs: tuple[Beam, ...]) -> FilterSetup:
    """Keep the few spectra that cover the rest, taking the bands' noise as white."""
    if len(setup.names) <= 1:
        return setup
    basis = setup.basis(np.arange(len(psfs)), psfs)[0]
    responses, free = np.asarray(basis.responses), basis.mix[: basis.free]
    variances = _variances(psfs)
    noise = band_noise(cube, float(np.exp(np.log(variances).mean() / 2)))
    covariance = (free * noise**2 / variances) @ free.T
    information = responses @ np.linalg.solve(covariance, responses.T)
    kept = choose_bank(information, first_choices(setup.names))
    names = tuple(setup.names[index] for index in kept)
    return replace(setup, spectra=np.asarray(setup.spectra)[kept], names=names)


def _warn_if_nulling_is_costly(spectra: np.ndarray, nulls: np.ndarray, noise: np.ndarray) -> None:
    cost = 1 / constraints.surviving_share(spectra, nulls, noise).max()
    if cost > _COSTLY:
        warn(
            "The source's spectrum is nearly spanned by the nulled components: nulling them "
            f"raises the noise about {cost:.0f} times. A finder that nulls nothing will see "
            "deeper.",
            "null",
        )


def _warn_if_common_beam_is_costly(
    cube: BandCube, psfs: list[Beam], spectra: np.ndarray | None, sigma: float
) -> None:
    """Compare a point source's significance with and without smoothing to the widest beam.

    The noise is taken to be white.
    """
    variances = _variances(psfs)
    if variances.max() < _COSTLY_BEAM * variances.min():
        return
    # A smoothed band is filtered twice, on the way to the common beam and then by that beam.
    # Together these amount to a Gaussian of this variance.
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
            f"Smoothing every band to the widest beam raises the noise about {cost:.1f} times. "
            "AdaptiveILCFinder keeps each band's own beam; or leave out the widest with bands.",
            "bands",
        )
