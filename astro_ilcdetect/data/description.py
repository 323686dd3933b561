"""All that is known of a cube's bands, apart from their pixels."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.coordinates import BaseCoordinateFrame
from astropy.wcs import WCS

from ..exceptions import about
from ..physics.beams import Beam
from ..physics.geometry import (
    central_jacobian,
    frame_of,
    full_turn,
    projection,
    reference_jacobian,
    to_lonlat,
)
from ..physics.psf_map import PsfMap
from ..physics.transfer import Transfer
from ..physics.units import Brightness
from ..pieces import Box

if TYPE_CHECKING:
    from astropy_healpix import HEALPix

#: Equal-area projections of the whole sky, which shear a beam more and more towards their edges.
_SHEARED = "AIT", "MOL", "PAR", "SFL", "GLS"
_WIDE = 90.0  # degrees; in a smaller field the shear changes slowly enough to be followed
_SEAM = 0.1  # pixels by which the two ends may miss each other, since CDELT is rounded
#: The arguments that supply each thing that a file may lack.
REMEDIES = {"unit": ("unit",), "frequency": ("frequencies",), "beam": ("fwhm", "psf")}


@dataclass(frozen=True)
class FlatGrid:
    """The pixels of an image."""

    shape: tuple[int, int]
    wcs: WCS | None

    @property
    def box(self) -> Box:
        """The whole image."""
        return slice(0, self.shape[0]), slice(0, self.shape[1])

    @cached_property
    def jacobian(self) -> np.ndarray | None:
        """The matrix that turns pixel offsets into degrees east and north, at the centre."""
        return central_jacobian(self.wcs, self.box)

    @cached_property
    def is_all_sky(self) -> bool:
        """Whether it shows a large part of the sky in an equal-area projection that shears it."""
        if self.wcs is None or self.jacobian is None or projection(self.wcs) not in _SHEARED:
            return False
        return bool(max(self.shape) * np.sqrt(abs(np.linalg.det(self.jacobian))) > _WIDE)

    @cached_property
    def lonlat(self) -> np.ndarray:
        """(y, x, 2): the place of each pixel, in degrees."""
        xy = np.indices(self.shape)[::-1].reshape(2, -1).T
        return to_lonlat(self.wcs, xy).reshape(*self.shape, 2)

    @cached_property
    def period(self) -> int | None:
        """The number of columns after which the image repeats, if it goes right round the sky."""
        turn = None if self.wcs is None else full_turn(self.wcs)
        if turn is None:
            return None
        columns = round(abs(turn[0]))
        ends_meet = np.allclose(np.abs(turn), [columns, 0], rtol=0, atol=_SEAM)
        return columns if ends_meet and columns <= self.shape[1] else None

    @property
    def frame(self) -> BaseCoordinateFrame | None:
        """The sky frame."""
        return None if self.wcs is None else frame_of(self.wcs)


@dataclass(frozen=True)
class HealpixGrid:
    """The pixels of a sphere."""

    nside: int
    order: str
    frame: BaseCoordinateFrame
    oversampling: int = 1  #: the pixels of a flat tile across each of its own

    @property
    def healpix(self) -> "HEALPix":
        """The same, for astropy-healpix."""
        from astropy_healpix import HEALPix

        return HEALPix(self.nside, self.order)

    @property
    def pixel_size(self) -> float:
        """The square root of a pixel's area, in degrees."""
        return float(np.degrees(np.sqrt(np.pi / 3) / self.nside))

    @property
    def jacobian(self) -> np.ndarray:
        """The Jacobian of the flat tiles that the maps are resampled to, apart from a rotation."""
        return np.diag([-1.0, 1.0]) * self.pixel_size / self.oversampling


@dataclass(frozen=True)
class BandDescription:
    """The geometry, unit, frequencies, beams and noise of a cube's bands; None if unknown."""

    grid: FlatGrid | HealpixGrid
    brightness: Brightness
    hertz: np.ndarray | None = None
    beams: tuple[Beam, ...] | None = None
    #: The standard deviation: one for each band, or for each pixel, perhaps lazy.
    sigma: np.ndarray | None = None
    #: Whether ``sigma`` gives only the noise's shape, as a primary beam does.
    relative: bool = False
    #: Whether the beams are an imager's: fixed in pixels, and stated at the reference point.
    restored: bool = False
    #: For keys of `REMEDIES`, why a file did not say.
    lacks: dict[str, str] = dataclasses.field(default_factory=dict)
    #: The map-maker's response in each band. ``beams`` are those before it is applied.
    transfers: tuple[Transfer | None, ...] | None = None
    #: How each band's beam varies across the sky. ``beams`` then hold one typical beam.
    psf_maps: tuple[PsfMap | None, ...] | None = None
    #: The Stokes parameter that the maps show, such as "I" or "Q"; "P" for polarised intensity.
    stokes: str | None = None
    #: The header's POLCCONV: "IAU", or "COSMO", in which U has the opposite sign.
    polarization_convention: str | None = None
    #: Each band's fractional calibration error, independent of the others'.
    calibration_error: np.ndarray | None = None
    #: Whether every finite pixel is to be taken as data.
    keep_pixels: bool = False
    #: For each band, which pixels were found not to be data, in words; None until they are sought.
    left_out: tuple[str, ...] | None = None

    @property
    def sky_beams(self) -> tuple[Beam, ...] | None:
        """The beams in degrees, if their size on the sky is known."""
        if self.beams is None or all(beam.on_sky and not beam.pixel_window for beam in self.beams):
            return self.beams
        jacobian = self.grid.jacobian
        if self.restored and isinstance(self.grid, FlatGrid):
            jacobian = reference_jacobian(self.grid.wcs)
        return None if jacobian is None else tuple(beam.in_degrees(jacobian) for beam in self.beams)

    @property
    def meta(self) -> dict[str, Any]:
        """What a catalogue should record of the bands, beyond their unit and beams."""
        # Keys are longer than eight letters, so that FITS keeps their case.
        per_band: dict[str, Any] = {
            "bandpasses": self.brightness.bandpasses,
            "transfer_functions": self.transfers,
            "psf_map_names": self.psf_maps,
        }
        meta: dict[str, Any] = {
            key: " | ".join("none" if one is None else one.name for one in values)
            for key, values in per_band.items()
            if values is not None
        }
        if self.left_out is not None and any(self.left_out):
            meta["pixels_left_out"] = " | ".join(text or "none" for text in self.left_out)
        if self.calibration_error is not None:
            meta["calibration_error"] = self.calibration_error.tolist()
        if self.stokes is not None:
            meta["stokes_parameter"] = self.stokes
        return meta

    def known_beams(self) -> tuple[Beam, ...]:
        """Return the beams, or say how to supply them."""
        if self.beams is None:
            reason = self.lacks.get(
                "beam", "The data have no beam. Give fwhm (pixels or an angle) or psf."
            )
            raise about(ValueError(reason), *REMEDIES["beam"])
        return self.beams

    def select(self, bands: list[int]) -> "BandDescription":
        """Describe some of the bands."""

        def chosen(values: tuple[Any, ...] | None) -> Any:
            return None if values is None else none_if_empty([values[band] for band in bands])

        errors = self.calibration_error
        return replace(
            self,
            sigma=None if self.sigma is None else self.sigma[bands],
            hertz=None if self.hertz is None else self.hertz[bands],
            brightness=self.brightness.select(bands),
            calibration_error=None if errors is None else errors[bands],
            beams=chosen(self.beams),
            transfers=chosen(self.transfers),
            psf_maps=chosen(self.psf_maps),
            left_out=chosen(self.left_out),
        )


def none_if_empty(per_band: Sequence[Any]) -> tuple[Any, ...] | None:
    """Return something that only some bands may have as a tuple; None if no band has it."""
    return None if all(value is None for value in per_band) else tuple(per_band)
