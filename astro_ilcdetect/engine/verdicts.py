"""Whether a row's bands can constrain its spectrum, and whether that spectrum is a source's."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from ..catalog.spectral_index import whitened
from ..data.cube import BandCube, describe
from ..physics.spectra import CMB, PowerLaw, ThermalSZ
from .bank import ANY, BANK, FAMILY, has_spectra, model_peaks
from .resolve import FilterSetup

#: A row is labelled with one kind of spectrum only if that beats the other by this much in χ².
_TELLS = 4.0
_CLEARLY = 9.0  # in χ²: by this the SZ or CMB spectrum must beat every source's
_RIDGE = 1e-12  # lets a spectrum be fitted that the bands, or the nulls, leave nothing of


class SpectralFits:
    """Fits spectra to rows' total amplitudes, ignoring any nulled components."""

    def __init__(self, rows: np.ndarray, nulls: np.ndarray) -> None:
        data, self._whitener = whitened(rows["total"], rows["covariance"])
        # This projection removes the nulled components.
        self._kept = np.eye(data.shape[1]) - _projector(self._columns(nulls))
        self._data = np.einsum("nab,nb->na", self._kept, data)

    def _columns(self, spectra: np.ndarray) -> np.ndarray:
        """Return (row, band, spectrum): some spectra, whitened and of unit length."""
        columns = self._whitener @ spectra.T
        return columns / (np.linalg.norm(columns, axis=1, keepdims=True) + 1e-100)

    def misfit(self, components: np.ndarray) -> np.ndarray:
        """Return each row's χ² once (component, band) spectra are fitted together."""
        fitted = _projector(self._kept @ self._columns(components)) @ self._data[..., None]
        return np.sum((self._data - fitted[..., 0]) ** 2, axis=1)

    def least_misfit(self, spectra: Iterable[np.ndarray]) -> np.ndarray:
        """Return each row's χ² with whichever one of some spectra fits it best."""
        columns = self._kept @ self._columns(np.array(list(spectra)))
        amplitudes = (self._data[:, None] @ columns) / (
            np.sum(columns**2, axis=1, keepdims=True) + _RIDGE
        )
        return np.sum((self._data[..., None] - amplitudes * columns) ** 2, axis=1).min(axis=1)


def _projector(columns: np.ndarray) -> np.ndarray:
    """Return the matrices that project onto the given columns.

    The input is (row, band, column), and no column may be longer than 1.
    """
    gram = columns.swapaxes(1, 2) @ columns + _RIDGE * np.eye(columns.shape[2])
    return columns @ np.linalg.solve(gram, columns.swapaxes(1, 2))


def _source_spectra(cube: BandCube) -> dict[str, np.ndarray]:
    """Return the peak values of every spectrum that a source may have.

    The result is empty if too little is known about the bands.
    """
    if len(cube.data) < 2 or not has_spectra(describe(cube)):
        return {}
    try:
        return model_peaks(
            (*BANK, *FAMILY, *map(PowerLaw, (-1.6, -1.2, -1.0, -0.6, -0.2, 0.25, 1.0, 1.5, 2.0))),
            cube,
        )
    except ValueError:  # the unit could be one of two
        return {}


class SpectralVerdicts:
    """What the bands of some rows say of them."""

    def __init__(self, rows: np.ndarray, cube: BandCube, setup: FilterSetup) -> None:
        self._rows, self._cube, self._setup = rows, cube, setup
        self._sources = _source_spectra(cube) if len(rows) else {}

    @cached_property
    def _fits(self) -> SpectralFits:
        return SpectralFits(self._rows, self._setup.nulls)

    def looks_like_sz_or_cmb(self) -> np.ndarray:
        """Say which rows are fitted well by the SZ effect, the CMB or both.

        The fit must also be clearly better than that of any source's spectrum.
        """
        cube, setup = self._cube, self._setup
        diffuse = np.array(
            list(model_peaks((ThermalSZ(), CMB()), cube).values()) if self._sources else []
        )
        if len(diffuse) < 2:
            return np.zeros(len(self._rows), bool)
        assumed = () if setup.spectra is None else setup.spectra
        as_source = self._fits.least_misfit([*self._sources.values(), *assumed])
        as_diffuse = self._fits.least_misfit(diffuse)
        # With fewer bands, two components would fit nearly anything.
        if len(cube.data) - len(setup.nulls) > len(diffuse) + 1:
            # A second component is charged as one would be that is only just significant.
            as_diffuse = np.minimum(as_diffuse, self._fits.misfit(diffuse) + _CLEARLY)
        # A bright source seldom follows a model exactly, so the diffuse fit must also leave less
        # than half the χ².
        return as_source > 2 * as_diffuse + _CLEARLY

    def spectrum_columns(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the bank's best spectrum for each row, and the spectrum that gave its ``a``.

        The best spectrum is `ANY` if the row's bands cannot tell the spectra apart.
        """
        rows, setup = self._rows, self._setup
        used = np.array([*setup.names, ""])[rows["spectrum"]]
        undecided = rows["n_bands"] - len(setup.nulls) <= 1
        if dust := [peaks for name, peaks in self._sources.items() if name.startswith("greybody")]:
            radio = [self._sources[str(model)] for model in BANK if isinstance(model, PowerLaw)]
            undecided |= (
                np.abs(self._fits.least_misfit(radio) - self._fits.least_misfit(dust)) < _TELLS
            )
        return np.where(undecided & (rows["n_bands"] > 0), ANY, used), used
