"""Beams as functions of an offset, either in pixels or in degrees east and north."""

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, Self

import astropy.units as u
import numpy as np
from scipy import ndimage, optimize, special

from ..exceptions import about

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))
#: The least and greatest FWHM, in pixels.
FWHM_RANGE = 1.2, 120.0


@dataclass(frozen=True)
class _Beam:
    on_sky: bool = field(default=False, kw_only=True)
    #: Whether the map's pixel is still to be added. On the sky, that pixel's shape changes across the map.
    pixel_window: bool = field(default=False, kw_only=True)

    @property
    def covariance(self) -> np.ndarray:
        raise NotImplementedError

    def transformed(self, matrix: np.ndarray, on_sky: bool) -> Self:
        raise NotImplementedError

    def blurred(self, variance: float) -> Self:
        raise NotImplementedError

    def in_pixels(self, jacobian: np.ndarray | None) -> Self:
        """Express it in pixels, given the matrix that turns pixel offsets into degrees east and north."""
        if not self.on_sky:
            return self
        if jacobian is None:
            raise about(
                ValueError(
                    "The beam is an angle, but the data have no sky WCS. Give fwhm in pixels, or add a wcs."
                ),
                "fwhm",
            )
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
        """The major and minor FWHM, and the major axis's angle in degrees from +y (north) through +x (east)."""
        values, vectors = np.linalg.eigh(self.covariance)
        minor, major = FWHM_PER_SIGMA * np.sqrt(values)
        angle = (np.degrees(np.arctan2(*vectors[:, 1])) + 90) % 180 - 90
        return float(major), float(minor), float(angle) if major > minor * (1 + 1e-7) else 0.0


@lru_cache(maxsize=64)
def _averaged_over_pixel(psf: Any) -> Any:
    return psf.blurred(1 / 12)  # the variance of a square pixel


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
        sin, cos = np.sin(np.radians(angle)), np.cos(np.radians(angle))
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
        """The (y, x) distances beyond which it is below 1e-7."""
        return int(np.ceil(5.7 * np.sqrt(self.yy))), int(np.ceil(5.7 * np.sqrt(self.xx)))

    def __call__(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Evaluate it."""
        form = self.yy * x**2 - 2 * self.xy * x * y + self.xx * y**2
        return np.exp(-0.5 * form / (self.xx * self.yy - self.xy**2))

    def transformed(self, matrix: np.ndarray, on_sky: bool) -> "GaussianBeam":
        """Return it in the coordinates ``matrix @ offset``."""
        (xx, xy), (_, yy) = (matrix @ self.covariance @ matrix.T).tolist()
        # A tilt that is only rounding would cost the filters their separable form.
        xx, yy = (
            float(f"{value:.11g}") for value in (xx, yy)
        )  # so that tiles at any angle share their filters
        return GaussianBeam(xx, yy, xy if xy**2 > 1e-11 * xx * yy else 0.0, on_sky=on_sky)

    def blurred(self, variance: float) -> "GaussianBeam":
        """Return it smoothed by a circular Gaussian."""
        return replace(self, xx=self.xx + variance, yy=self.yy + variance)

    def to_radio_beam(self) -> Any:
        """Return it as a `radio_beam.Beam`, reading its coordinates as degrees."""
        from radio_beam import Beam

        return Beam(*(value * u.deg for value in self.axes))


class _Picture:
    """A PSF image, scaled to peak 1 and interpolated by a spline."""

    def __init__(self, image: np.ndarray) -> None:
        self.image = image
        self._spline = ndimage.spline_filter(np.pad(image, 8), 5, mode="mirror")
        brightest = np.array(np.unravel_index(np.argmax(image), image.shape), float)
        self.centre, self.peak = brightest, 1.0
        if np.any(2 * brightest + 1 != image.shape):
            self.centre = brightest + optimize.fmin_powell(
                lambda p: -self(p[1:], p[:1])[0] / image.max(),
                np.zeros(2),
                xtol=1e-7,
                ftol=1e-13,
                disp=False,
            )
        self.peak = float(self(np.zeros(1), np.zeros(1))[0])

    def __hash__(self) -> int:
        return hash(self.image.tobytes())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Picture) and np.array_equal(self.image, other.image)

    def __call__(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        at = [y + self.centre[0] + 8, x + self.centre[1] + 8]
        return (
            ndimage.map_coordinates(self._spline, at, order=5, mode="constant", prefilter=False)
            / self.peak
        )

    @cached_property
    def offsets(self) -> np.ndarray:
        return (np.indices(self.image.shape).reshape(2, -1) - self.centre[:, None])[::-1]

    @cached_property
    def covariance(self) -> np.ndarray:
        """That of the best-fitting Gaussian: moments weighted by it are half its own."""
        covariance = np.eye(2) * np.sum(self.image > self.peak / 2) / (2 * np.pi * np.log(2))
        for _ in range(30):
            form = np.sum(self.offsets * (np.linalg.inv(covariance) @ self.offsets), axis=0)
            weight = self.image.ravel() * np.exp(-0.5 * form)
            covariance = 2 * (
                self.offsets * weight
            ) @ self.offsets.T / weight.sum() + 1e-6 * np.eye(2)
        return covariance


@dataclass(frozen=True)
class ImageBeam(_Beam):
    """A PSF image, centred on its peak, with the matrix that turns its pixel offsets into coordinates."""

    picture: _Picture
    matrix: tuple[float, ...]

    @classmethod
    def from_image(
        cls, image: np.ndarray, matrix: np.ndarray | None = None, *, on_sky: bool = False
    ) -> "ImageBeam":
        """Check an image and wrap it."""
        image = np.array(image, float)
        if image.ndim != 2 or min(image.shape) < 3:
            raise ValueError(
                f"A psf image must be 2-D and at least 3 x 3, not of shape {image.shape}."
            )
        if not np.isfinite(image).all() or image.max() <= max(-image.min(), image.min()):
            raise ValueError(
                "A psf image must be finite and have a positive peak. Replace any NaN by 0."
            )
        return cls(
            _Picture(image), tuple(np.ravel(np.eye(2) if matrix is None else matrix)), on_sky=on_sky
        )

    @classmethod
    def from_profile(cls, radius: np.ndarray, response: np.ndarray, *, on_sky: bool) -> "ImageBeam":
        """Make the image of a radial profile."""
        from scipy.interpolate import CubicSpline

        radius, response = np.asarray(radius, float), np.asarray(response, float)
        sound = (
            radius.shape == response.shape
            and radius.size > 3
            and np.isfinite([radius, response]).all()
        )
        if not (
            sound
            and radius[0] >= 0
            and np.all(np.diff(radius) > 0)
            and response.min() < response[0] / 2 > 0
        ):
            raise ValueError(
                "A radial psf profile needs four or more increasing radii from 0, and a finite response "
                "that starts positive and falls below half."
            )
        both = slice(None, 0 if radius[0] == 0 else None, -1)
        spline = CubicSpline(np.r_[-radius[both], radius], np.r_[response[both], response])
        step = radius[np.argmax(response < response[0] / 2)] / 6
        # Far enough to hold the sidelobes' solid angle, which sets the flux.
        half = int(min(radius[-1] / step, 180))
        distance = step * np.hypot(*np.ogrid[-half : half + 1, -half : half + 1])
        image = np.where(distance <= radius[-1], spline(distance), 0.0)
        return cls.from_image(image, step * np.eye(2), on_sky=on_sky)

    @classmethod
    def from_transform(cls, ell: np.ndarray, response: np.ndarray) -> "ImageBeam":
        """Make the image of a beam on the sky from its B_ell, of any normalisation."""
        sound = len(ell) > 3 and np.isfinite([ell, response]).all() and np.all(np.diff(ell) > 0)
        if sound:
            # Files begin at any multipole, or with zeros below 2, and may end in zeros.
            kept = slice(np.argmax(response != 0), len(ell) - np.argmax(response[::-1] != 0))
            ell, response = ell[kept], response[kept]
        if not (sound and response[0] > 0 and response.min() < response[0] / 2):
            raise ValueError(
                "A B_ell needs rising multipoles, and a finite response that falls below half."
            )
        response = response / response[0]
        half = ell[np.argmax(response < 0.5)]
        fine = np.linspace(
            -0.5, max(ell[-1], 5 * half), 4000
        )  # each multipole stands for the half on either side
        transform = np.interp(fine, ell, response)
        # A table that stops early would make the beam ring, so it is carried on as a Gaussian.
        beyond = fine > ell[-1]
        transform[beyond] = np.clip(response[-1], 0, 0.5) ** ((fine[beyond] / ell[-1]) ** 2)
        radius = np.linspace(0, 30 / half, 600)  # radians: about eleven FWHM
        profile = special.j0(np.outer(radius, fine + 0.5)) @ ((2 * fine + 1) * transform)
        return cls.from_profile(np.degrees(radius), profile / profile[0], on_sky=True)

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
        return float(
            self.picture.image.sum() / self.picture.peak * abs(np.linalg.det(self._matrix))
        )

    @cached_property
    def extent(self) -> tuple[int, int]:
        """The (y, x) distances out to which it is modelled: to 1e-7 of its peak, or eight sigmas."""
        seen = np.abs(self.picture.image.ravel()) > 1e-7 * self.picture.peak
        furthest = np.abs(self._matrix @ self.picture.offsets[:, seen]).max(axis=1)
        x, y = np.ceil(np.minimum(furthest, 8 * np.sqrt(np.diag(self.covariance))) - 1e-6)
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
        return ImageBeam.from_image(image, self._matrix, on_sky=self.on_sky)


Beam = GaussianBeam | ImageBeam


def is_sampled(psf: Beam) -> bool:
    """Say whether a beam, in pixels, is within `FWHM_RANGE`."""
    major, minor, _ = psf.axes
    return FWHM_RANGE[0] <= minor and major <= FWHM_RANGE[1]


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
        raise about(
            ValueError("fwhm or psf is empty. Give one for all bands, or one for each."),
            "fwhm",
            "psf",
        )
    return beams


def per_band(beams: tuple[Beam, ...], count: int) -> tuple[Beam, ...]:
    """Repeat a single beam, or check that there is one for each band."""
    if len(beams) not in (1, count):
        raise about(
            ValueError(
                f"fwhm or psf has {len(beams)} entries for {count} bands. Give one, or one for each band."
            ),
            "fwhm",
            "psf",
        )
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
        raise about(
            ValueError(
                f"fwhm must be one positive, finite width, or one for each band, not {fwhm!r}."
            ),
            "fwhm",
        )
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
            "psf must be a radio_beam.Beam, an image, a (radius, response) profile or a photutils PSF model, "
            f"not {type(psf).__name__}. Give a width as fwhm, and a file to read_bands."
        )
    if len(psf) == 2 and np.ndim(psf[0]) == 1:
        radius, on_sky = _lengths(psf[0], "A psf profile's radius")
        return ImageBeam.from_profile(radius, psf[1], on_sky=on_sky)
    return ImageBeam.from_image(np.asarray(psf))


def _from_model(model: Any) -> Beam:
    model = model.copy()
    for axis in "xy":
        names = [
            name
            for name in (getattr(model, f"{axis}_name", ""), f"{axis}_0", f"{axis}_mean")
            if name
        ]
        found = [name for name in names if name in model.param_names]
        if not found:
            raise TypeError(
                f"The psf model has no {axis}_0 parameter. Wrap it with photutils.psf.make_psf_model."
            )
        setattr(model, found[0], 0.0)

    def image(step: float, half: int) -> np.ndarray:
        y, x = step * np.mgrid[-half : half + 1, -half : half + 1]
        return np.nan_to_num(np.asarray(model(x, y)))

    rough = image(1.0, 150)
    sigma = np.sqrt(np.sum(rough > rough.max() / 2) / (2 * np.pi * np.log(2)))
    step = 1 / np.ceil(4 / sigma)
    return ImageBeam.from_image(image(step, int(20 * sigma / step)), step * np.eye(2))
