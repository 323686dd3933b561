"""How a finder turns a search into the amplitude ``a``, its error, and their maps."""

from typing import NamedTuple, Protocol

import numpy as np

from ..detect.false_alarms import FalseAlarms
from ..detect.maps import Maps
from ..models.psf import beam_transform
from .areas import Area


class ErrorModel(NamedTuple):
    """A finder's ``noise``."""

    name: str  #: "local", "white" or "map"
    levels: np.ndarray | None = None  #: for "map": the scatter of each spectrum's amplitude map


class Amplitudes(NamedTuple):
    """The values of some rows."""

    a: np.ndarray
    error: np.ndarray
    significance: np.ndarray
    spectrum: np.ndarray  #: which of the finder's spectra they are for
    false_probability: np.ndarray
    #: The fluxes' errors are scaled by this ratio of the error that ``noise`` asks for to the
    #: measured error.
    error_factor: np.ndarray


class Estimator(Protocol):
    """What the adaptive filter and the paper's both offer."""

    false_alarms: FalseAlarms

    def amplitudes(
        self, components: np.ndarray, photometry: np.ndarray, own_detection: np.ndarray
    ) -> Amplitudes:
        """Measure components, each of which may be one of the search's, or -1."""

    def faint_peaks(self, threshold: float) -> np.ndarray:
        """Return components at the peaks that may reach a threshold but were not subtracted."""

    def maps(self) -> Maps:
        """Filter the data at every pixel."""

    def contradiction(self) -> float:
        """Return the measured noise over that which the stated uncertainty predicts."""


def white_noise_gains(
    area: Area, filters: np.ndarray, ky: np.ndarray, kx: np.ndarray
) -> np.ndarray:
    """Return the (band, ky, kx) filters that act on the bands' pixels, given those on the planes.

    They allow for the smoothing of bands to the planes' beams, and from HEALPix.
    """
    planes, bands = (
        np.array([beam_transform(beam, ky, kx) for beam in beams])
        for beams in (area.plane_beams, area.native.beams)
    )
    resampling = np.exp(-2 * np.pi**2 * area.setup.blur * (kx**2 + ky[:, None] ** 2))
    gains = np.zeros(bands.shape, complex)
    for plane, band in zip(*np.nonzero(area.mix), strict=True):
        if area.plane_beams[plane] == area.native.beams[band]:
            smoothing = 1.0
        else:
            least = 1e-6 * np.abs(bands[band]).max()
            smoothing = np.abs(planes[plane]) / np.maximum(np.abs(bands[band]), least)
        gains[band] += filters[plane] * area.mix[plane, band] * smoothing
    return gains * resampling
