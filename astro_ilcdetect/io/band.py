"""One map as it was read, with where each fact about it came from."""

import dataclasses
from collections.abc import Callable
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from ..data.description import REMEDIES, FlatGrid, HealpixGrid
from ..physics.bandpass import Bandpass
from ..physics.beams import Beam
from ..physics.psf_map import PsfMap
from ..physics.transfer import Transfer
from ..physics.units import Brightness, sigma_unit
from . import headers, planes
from .axes import polarization_convention, stokes_in_keywords
from .headers import UnstatedError
from .planes import Plane


@dataclasses.dataclass
class Band:
    """One map, before it is put on the common grid and unit."""

    name: str
    data: Any = None
    wcs: WCS | None = None
    brightness: Brightness = dataclasses.field(default_factory=Brightness)
    unit_text: str | None = None  #: as the header has it, which for a variance is not a brightness
    hertz: Any = None
    beam: Beam | None = None
    sigma: Any = None
    relative: bool = False  #: whether ``sigma`` gives only the noise's shape
    noise_unit: u.UnitBase | None = None  #: that of ``sigma``, until it is put in the data's
    #: Whether the header gives it a null beam, as imagers do for a channel with no data.
    flagged: bool = False
    #: Which of its pixels were found not to be data, in words; None if they were not sought.
    left_out: str | None = None
    calibration_error: float | None = None
    transfer: Transfer | None = None
    psf_map: PsfMap | None = None
    beam_fixed_in: str | None = None  #: "sky" or "pixels", once it is settled
    third_axis: str | None = None  #: "bands" or "stokes", if it is one of several planes
    stokes: str | None = None
    polarization_convention: str | None = None
    order: str | None = None  #: of a HEALPix map's pixels
    frame: Any = None  #: of a HEALPix map
    #: Where each of "unit", "frequency", "beam" and "noise" came from.
    origins: dict[str, str] = dataclasses.field(default_factory=dict)
    #: For each that is unknown, a message that says why and how to supply it.
    lacks: dict[str, str] = dataclasses.field(default_factory=dict)

    @property
    def grid(self) -> FlatGrid | HealpixGrid:
        """Its own pixels."""
        if self.order:
            return HealpixGrid(round((self.data.shape[0] / 12) ** 0.5), self.order, self.frame)
        return FlatGrid(self.data.shape, self.wcs)

    @property
    def bandpass(self) -> Bandpass | None:
        """Its response against frequency, if it was given."""
        return None if self.brightness.bandpasses is None else self.brightness.bandpasses[0]

    def learn(self, what: str, reader: Callable[..., tuple[Any, str]], *arguments: Any) -> Any:
        """Run a header reader, and note where its answer came from or why there is none."""
        try:
            value, self.origins[what] = reader(*arguments)
        except UnstatedError as reason:
            remedy = " or ".join(REMEDIES[what])
            self.lacks[what] = f"{self.name} does not give its {what}: {reason}. Give {remedy}."
            return None
        return value

    def given(self, what: str) -> None:
        """Note that the caller supplied something."""
        self.origins[what] = "given"
        self.lacks.pop(what, None)

    def set_noise(self, plane: Plane, kind: str, unit: str | None = None) -> None:
        """Set its noise from a "std", "var", "ivar" or "weight" map, and that map's unit."""
        self.sigma = planes.as_sigma(plane, "ivar" if kind == "weight" else kind)
        self.relative = kind == "weight"
        self.noise_unit = None
        if unit and not self.relative:
            self.noise_unit = sigma_unit(unit, kind)
            self.relative = self.noise_unit is None
            self.convert_noise()

    def convert_noise(self) -> None:
        """Put the noise in the data's unit, once both are known.

        Noise in an unrelated unit gives only the shape of the noise across the map.
        """
        if self.noise_unit is None or self.brightness.unit is None:
            return
        if self.noise_unit.is_equivalent(self.brightness.unit):
            self.sigma = planes.scaled(self.sigma, self.noise_unit.to(self.brightness.unit))
        else:
            self.relative = True
        self.noise_unit = None

    def lack(self, what: str) -> str:
        """Say that something is unknown, and how to supply it."""
        return self.lacks.get(
            what, f"{self.name} does not give its {what}. Give {' or '.join(REMEDIES[what])}."
        )


def describe_band(header: fits.Header, name: str, count: int) -> Band:
    """Read a header's unit and beam, and an array of the frequencies of its ``count`` planes."""
    band = Band(name)
    band.brightness = band.learn("unit", headers.read_unit, header) or Brightness()
    band.unit_text = header.get("BUNIT")
    band.beam = band.learn("beam", headers.read_beam, header)
    band.flagged = (
        band.beam is None and "BMAJ" in header and not headers.states_width(header, "BMAJ")
    )
    band.beam_fixed_in = header.get(headers.BEAM_KEYWORD)
    band.stokes = stokes_in_keywords(header)
    band.polarization_convention = polarization_convention(header)

    def frequencies() -> tuple[np.ndarray, str]:
        hertz, key = headers.read_frequencies(header)
        if len(hertz) != count:
            raise UnstatedError(f"{key} gives {len(hertz)} for {count} planes")
        return hertz, key

    band.hertz = band.learn("frequency", frequencies)
    return band
