"""Beams as functions of an offset, either in pixels or in degrees east and north."""

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, Self

import astropy.units as u
import numpy as np
from scipy import ndimage, special

from ..exceptions import about, warn
from .psf_image import PsfImage

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))
#: The least and greatest FWHM, in pixels.
FWHM_RANGE = 1.2, 120.0
#: The variance of a uniform square pixel along one axis, in units of its area.
PIXEL_VARIANCE = 1 / 12

_NEGLIGIBLE = 1e-7  # of the peak: a beam is not modelled below this
_GAUSSIAN_EXTENT = 5.7  # sigmas at which a Gaussian becomes negligible
#: A PSF image is modelled out to between so many sigmas. The second holds an Airy pattern's rings
#: until they fall to 10⁻⁴ of its peak. Its solid angle includes what lies beyond.
_IMAGE_EXTENTS = 8, 20
_AFFORDABLE_EXTENT = 64  # pixels: beyond this, drawing the sources would take most of the time
#: A radial profile becomes an image with this many pixels in its half width, up to this radius.
_PIXELS_PER_HALF_WIDTH = 6
_LARGEST_PROFILE_RADIUS = 180
#: A PSF whose sum is less than this fraction of its main lobe's has negative wings from filtering.
_LEAST_SUM = 0.95


@dataclass(frozen=True)
class _Beam:
    on_sky: bool = field(default=False, kw_only=True)
    #: Whether the map's pixel is still to be added. Its shape on the sky changes across the map.
    pixel_window: bool = field(default=False, kw_only=True)

    @property
    def covariance(self) -> np.ndarray:
        raise NotImplementedError

    def transformed(self, matrix: np.ndarray, on_sky: bool) -> Self:
        raise NotImplementedError

    def blurred(self, variance: float) -> Self:
        raise NotImplementedError

    def in_pixels(self, jacobian: np.ndarray | None) -> Self:
        """Express it in pixels; ``jacobian`` turns pixel offsets into degrees east and north."""
        if not self.on_sky:
            return self
        if jacobian is None:
            message = (
                "The beam is an angle, but the data have no sky WCS. Give fwhm in pixels, or add a "
                "wcs."
            )
            raise about(ValueError(message), "fwhm")
        psf = self.transformed(np.linalg.inv(jacobian), on_sky=False)
        return _averaged_over_pixel(psf) if self.pixel_window else psf

    def in_degrees(self, jacobian: np.ndarray) -> Self:
        """Invert `in_pixels`."""
        if self.on_sky and not self.pixel_window:
            return self
        return self.in_pixels(jacobian).transformed(jacobian, on_sky=True)

    def with_pixel_window(self) -> Self:
        """Return it as a flat map shows it whose pixels average the sky."""
        return replace(self, pixel_window=True) if self.on_sky else _averaged_over_pixel(self)

    @property
    def axes(self) -> tuple[float, float, float]:
        """The major and minor FWHM, and the angle in degrees from +y (north) through +x (east)."""
        values, vectors = np.linalg.eigh(self.covariance)
        minor, major = FWHM_PER_SIGMA * np.sqrt(values)
        angle = (np.degrees(np.arctan2(*vectors[:, 1])) + 90) % 180 - 90
        return float(major), float(minor), float(angle) if major > minor * (1 + 1e-7) else 0.0


@lru_cache(maxsize=64)
def _averaged_over_pixel(psf: Any) -> Any:
    return psf.blurred(PIXEL_VARIANCE)


@dataclass(frozen=True)
class GaussianBeam(_Beam):
    """A Gaussian of peak 1, given by its covariance."""

    xx: float
    yy: float
    xy: float = 0.0

    @classmethod
    def from_axes(
        cls, major: float, minor: float, angle: float = 0.0, *, on_sky: bool
    ) -> "GaussianBeam":
        """Invert `axes`."""
        if not (np.isfinite([major, minor, angle]).all() and min(major, minor) > 0):
            raise ValueError(
                f"A beam's FWHM must be positive and finite, not {major:g} by {minor:g}."
            )
        sin = np.sin(np.radians(angle))
        cos = np.cos(np.radians(angle))
        unrotated = cls((minor / FWHM_PER_SIGMA) ** 2, (major / FWHM_PER_SIGMA) ** 2)
        return unrotated.transformed(np.array([[cos, sin], [-sin, cos]]), on_sky)

    @property
    def covariance(self) -> np.ndarray:
        """The covariance, in (x, y) order."""
        return np.array([[self.xx, self.xy], [self.xy, self.yy]])

    @property
    def area(self) -> float:
        """The integral."""
        return float(2 * np.pi * np.sqrt(self.xx * self.yy - self.xy**2))

    @property
    def extent(self) -> tuple[int, int]:
        """The (y, x) distances beyond which it is negligible."""
        y, x = np.ceil(_GAUSSIAN_EXTENT * np.sqrt([self.yy, self.xx]))
        return int(y), int(x)

    def __call__(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Evaluate it."""
        form = self.yy * x**2 - 2 * self.xy * x * y + self.xx * y**2
        return np.exp(-0.5 * form / (self.xx * self.yy - self.xy**2))

    def transformed(self, matrix: np.ndarray, on_sky: bool) -> "GaussianBeam":
        """Return it in the coordinates ``matrix @ offset``."""
        (xx, xy), (_, yy) = (matrix @ self.covariance @ matrix.T).tolist()
        # Rounded, so that tiles at any angle share their filters.
        xx = float(f"{xx:.11g}")
        yy = float(f"{yy:.11g}")
        # A tilt that is only rounding would cost the filters their separable form.
        return GaussianBeam(xx, yy, xy if xy**2 > 1e-11 * xx * yy else 0.0, on_sky=on_sky)

    def blurred(self, variance: float) -> "GaussianBeam":
        """Return it smoothed by a circular Gaussian."""
        return replace(self, xx=self.xx + variance, yy=self.yy + variance)

    def to_radio_beam(self) -> Any:
        """Return it as a `radio_beam.Beam`, reading its coordinates as degrees."""
        from radio_beam import Beam

        return Beam(*(value * u.deg for value in self.axes))


@dataclass(frozen=True)
class ImageBeam(_Beam):
    """A PSF image, with the matrix that turns its pixel offsets into coordinates."""

    picture: PsfImage
    matrix: tuple[float, ...]

    @classmethod
    def from_image(
        cls,
        image: np.ndarray,
        matrix: np.ndarray | None = None,
        *,
        on_sky: bool = False,
        total: float | None = None,
    ) -> "ImageBeam":
        """Check an image and wrap it. ``total`` is its sum with any wings that it leaves out."""
        image = np.array(image, float)
        if image.ndim != 2 or min(image.shape) < 3:
            raise ValueError(
                f"A psf image must be 2-D and at least 3 x 3, not of shape {image.shape}."
            )
        if not np.isfinite(image).all() or image.max() <= abs(image.min()):
            raise ValueError(
                "A psf image must be finite and have a positive peak. Replace any NaN by 0."
            )
        picture = PsfImage(image, total)
        main_lobe = picture.main_lobe_sum()
        if picture.total < _LEAST_SUM * main_lobe:
            warn(
                f"The PSF sums to {picture.total / main_lobe:.0%} of its main lobe, so its sum is "
                "not the beam's solid angle. The main lobe's is used, which can bias fluxes by "
                "tens of per cent unless the map is in Jy/beam. If the map was filtered, give the "
                "unfiltered beam, and the filter as transfer=.",
                "transfer",
            )
            picture.total = main_lobe
        return cls(picture, tuple(np.ravel(np.eye(2) if matrix is None else matrix)), on_sky=on_sky)

    @classmethod
    def from_profile(
        cls, radius: np.ndarray, response: np.ndarray, *, on_sky: bool, area: float | None = None
    ) -> "ImageBeam":
        """Make the image of a radial profile. Its ``area`` is by default its whole integral."""
        from scipy.integrate import simpson
        from scipy.interpolate import CubicSpline

        radius = np.asarray(radius, float)
        response = np.asarray(response, float)
        is_table = radius.shape == response.shape and radius.size > 3
        if not (
            is_table
            and np.isfinite([radius, response]).all()
            and radius[0] >= 0
            and np.all(np.diff(radius) > 0)
            and response.min() < response[0] / 2 > 0
        ):
            raise ValueError(
                "A radial psf profile needs four or more increasing radii from 0, and a finite "
                "response that starts positive and falls below half."
            )
        mirrored = slice(None, 0 if radius[0] == 0 else None, -1)
        spline = CubicSpline(np.r_[-radius[mirrored], radius], np.r_[response[mirrored], response])
        step = radius[np.argmax(response < response[0] / 2)] / _PIXELS_PER_HALF_WIDTH
        half = int(min(radius[-1] / step, _LARGEST_PROFILE_RADIUS))
        distance = step * np.hypot(*np.ogrid[-half : half + 1, -half : half + 1])
        image = np.where(distance <= radius[-1], spline(distance), 0.0)
        if area is None:
            edges = np.union1d(0.0, radius)
            nodes = np.linspace(edges[:-1], edges[1:], 5)
            area = simpson(2 * np.pi * nodes * spline(nodes), x=nodes, axis=0).sum()
        return cls.from_image(image, step * np.eye(2), on_sky=on_sky, total=area / step**2)

    @classmethod
    def from_transform(cls, ell: np.ndarray, response: np.ndarray) -> "ImageBeam":
        """Make the image of a beam on the sky from its B_ell, of any normalisation."""
        is_table = len(ell) > 3 and np.isfinite([ell, response]).all() and np.all(np.diff(ell) > 0)
        if is_table:
            # Files begin at any multipole, or with zeros below 2, and may end in zeros.
            kept = slice(np.argmax(response != 0), len(ell) - np.argmax(response[::-1] != 0))
            ell = ell[kept]
            response = response[kept]
        if not (is_table and response[0] > 0 and response.min() < response[0] / 2):
            raise ValueError(
                "A B_ell needs rising multipoles, and a finite response that falls below half. "
                "If it includes the map's filter, give that apart as transfer."
            )
        response = response / response[0]
        half_power = ell[np.argmax(response < 0.5)]
        # Each multipole stands for the half on either side of it.
        fine, step = np.linspace(-0.5, max(ell[-1], 5 * half_power), 4000, retstep=True)
        transform = np.interp(fine, ell, response)
        # A table that stops early would make the beam ring, so it is carried on as a Gaussian.
        beyond = fine > ell[-1]
        transform[beyond] = np.clip(response[-1], 0, 0.5) ** ((fine[beyond] / ell[-1]) ** 2)
        radius = np.linspace(0, 30 / half_power, 600)  # radians: about eleven FWHM
        weights = (2 * fine + 1) * transform * step / (4 * np.pi)
        per_steradian = special.j0(np.outer(radius, fine + 0.5)) @ weights
        # The beam's whole integral, far wings included, is B_0, which is 1 here.
        per_square_degree = per_steradian * np.radians(1) ** 2
        return cls.from_profile(np.degrees(radius), per_square_degree, on_sky=True, area=1.0)

    @property
    def _matrix(self) -> np.ndarray:
        return np.reshape(self.matrix, (2, 2))

    @property
    def covariance(self) -> np.ndarray:
        """That of the best-fitting Gaussian, in (x, y) order."""
        return self._matrix @ self.picture.covariance @ self._matrix.T

    @property
    def area(self) -> float:
        """The integral."""
        return float(self.picture.total / self.picture.peak * abs(np.linalg.det(self._matrix)))

    @cached_property
    def extent(self) -> tuple[int, int]:
        """The (y, x) distances out to which it is modelled."""
        significant = np.abs(self.picture.image.ravel()) > _NEGLIGIBLE * self.picture.peak
        furthest = np.abs(self._matrix @ self.picture.offsets[:, significant]).max(axis=1)
        least, most = np.outer(_IMAGE_EXTENTS, np.sqrt(np.diag(self.covariance)))
        limit = np.clip(_AFFORDABLE_EXTENT, least, most)
        x, y = np.ceil(np.minimum(furthest, limit) - 1e-6)
        return max(int(y), 1), max(int(x), 1)

    def __call__(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Evaluate it."""
        (a, b), (c, d) = np.linalg.inv(self._matrix)
        return self.picture(a * x + b * y, c * x + d * y)

    def transformed(self, matrix: np.ndarray, on_sky: bool) -> "ImageBeam":
        """Return it in the coordinates ``matrix @ offset``."""
        return ImageBeam(self.picture, tuple((matrix @ self._matrix).ravel()), on_sky=on_sky)

    def blurred(self, variance: float) -> "ImageBeam":
        """Return it smoothed by a circular Gaussian."""
        sigma = np.sqrt(variance) / np.linalg.norm(self._matrix, axis=0)[::-1]
        padded = np.pad(self.picture.image, int(4 * sigma.max()) + 1)
        image = np.fft.ifft2(ndimage.fourier_gaussian(np.fft.fft2(padded), sigma)).real
        return ImageBeam(PsfImage(image, self.picture.total), self.matrix, on_sky=self.on_sky)


Beam = GaussianBeam | ImageBeam


def is_sampled(psf: Beam) -> bool:
    """Say whether a beam, in pixels, is within `FWHM_RANGE`."""
    major, minor, _ = psf.axes
    rounding = 1 + 1e-6  # a width is stored as a variance, and may have been an angle
    return FWHM_RANGE[0] <= minor * rounding and major <= FWHM_RANGE[1] * rounding


def parse_beams(fwhm: Any, psf: Any) -> tuple[Beam, ...] | None:
    """Turn the ``fwhm`` or ``psf`` argument into one beam for all bands, or one for each."""
    if fwhm is not None and psf is not None:
        raise ValueError("Give either fwhm or psf, not both.")
    if fwhm is not None:
        widths = list(fwhm) if isinstance(fwhm, list | tuple) or np.ndim(fwhm) == 1 else [fwhm]
        beams = tuple(_from_fwhm(width) for width in widths)
    elif psf is not None:
        beams = tuple(_from_psf(one) for one in ([psf] if _is_one_psf(psf) else psf))
    else:
        return None
    if not beams:
        message = "fwhm or psf is empty. Give one for all bands, or one for each."
        raise about(ValueError(message), "fwhm", "psf")
    return beams


def per_band(beams: tuple[Beam, ...], count: int) -> tuple[Beam, ...]:
    """Repeat a single beam, or check that there is one for each band."""
    if len(beams) not in (1, count):
        message = (
            f"fwhm or psf has {len(beams)} entries for {count} bands. Give one, or one for each "
            "band."
        )
        raise about(ValueError(message), "fwhm", "psf")
    return beams * (count // len(beams))


def _lengths(value: Any, name: str) -> tuple[np.ndarray, bool]:
    """Return lengths in pixels or degrees, and whether they are angles."""
    try:
        quantity = u.Quantity(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be in pixels, or an angle such as 18 * u.arcsec, not {value!r}."
        ) from error
    if quantity.unit in (u.one, u.pix):
        return quantity.value, False
    if not quantity.unit.is_equivalent(u.deg):
        raise ValueError(f"{name} must be in pixels or an angle, not in {quantity.unit}.")
    return quantity.to_value(u.deg), True


def _from_fwhm(fwhm: Any) -> Beam:
    if hasattr(fwhm, "major"):
        return _from_psf(fwhm)
    width, on_sky = _lengths(fwhm, "fwhm")
    if np.ndim(width) or not 0 < width < np.inf:
        message = f"fwhm must be one positive, finite width, or one for each band, not {fwhm!r}."
        raise about(ValueError(message), "fwhm")
    return GaussianBeam.from_axes(float(width), float(width), on_sky=on_sky)


def _is_one_psf(psf: Any) -> bool:
    if hasattr(psf, "major"):
        return np.ndim(psf.major) == 0
    if isinstance(psf, np.ndarray):
        return psf.ndim != 3
    if not isinstance(psf, list | tuple):
        return True
    # Rows of an image, or the two columns of a profile.
    return bool(psf) and all(
        isinstance(row, list | np.ndarray) and np.ndim(row) == 1 for row in psf
    )


def _from_psf(psf: Any) -> Beam:
    if isinstance(psf, GaussianBeam | ImageBeam):
        return psf
    if hasattr(psf, "major"):
        major, minor, angle = (
            float(value.to_value(u.deg)) for value in (psf.major, psf.minor, psf.pa)
        )
        return GaussianBeam.from_axes(major, minor, angle, on_sky=True)
    if hasattr(psf, "param_names"):
        return _from_model(psf)
    if hasattr(psf, "radius") and hasattr(psf, "profile"):
        psf = psf.radius, psf.profile
    elif hasattr(psf, "colnames") and len(psf.colnames) == 2:
        psf = tuple(psf.itercols())
    elif isinstance(psf, np.ndarray) and psf.ndim == 2 and psf.shape[1] == 2:
        psf = psf.T
    elif hasattr(psf, "array"):  # an astropy convolution kernel
        psf = psf.array
    if not isinstance(psf, list | tuple | np.ndarray):
        raise TypeError(
            "psf must be a radio_beam.Beam, an image, a (radius, response) profile or a "
            f"photutils PSF model, not {type(psf).__name__}. Give a width as fwhm, and a file to "
            "read_bands."
        )
    if len(psf) == 2 and np.ndim(psf[0]) == 1:
        radius, on_sky = _lengths(psf[0], "A psf profile's radius")
        return ImageBeam.from_profile(radius, psf[1], on_sky=on_sky)
    return ImageBeam.from_image(np.asarray(psf))


def _from_model(model: Any) -> Beam:
    """Make the image of an astropy or photutils model."""
    model = model.copy()
    for axis in "xy":
        candidates = getattr(model, f"{axis}_name", ""), f"{axis}_0", f"{axis}_mean"
        names = [name for name in candidates if name in model.param_names]
        if not names:
            raise TypeError(
                f"The psf model has no {axis}_0 parameter. Wrap it with "
                "photutils.psf.make_psf_model."
            )
        setattr(model, names[0], 0.0)

    def image(step: float, half: int) -> np.ndarray:
        y, x = step * np.mgrid[-half : half + 1, -half : half + 1]
        return np.nan_to_num(np.asarray(model(x, y)))

    rough = image(1.0, 150)
    sigma = np.sqrt(np.sum(rough > rough.max() / 2) / (2 * np.pi * np.log(2)))
    step = 1 / np.ceil(4 / sigma)  # four samples or more in a sigma
    fine = image(step, int(20 * sigma / step))
    # The coarser image reaches further, and so holds a Moffat's or an Airy disc's far wings.
    centre = slice(max(150 - int(20 * sigma), 0), 151 + int(20 * sigma))
    wings = rough.sum() - rough[centre, centre].sum()
    return ImageBeam.from_image(fine, step * np.eye(2), total=fine.sum() + wings / step**2)
