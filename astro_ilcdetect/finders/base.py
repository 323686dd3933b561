"""What every finder offers."""

import abc
import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable
from astropy.wcs import WCS
from photutils.detection import StarFinderBase
from photutils.utils.exceptions import NoDetectionsWarning

from ..cube import BandCube, HealpixCube, is_lazy
from ..estimation.maps import Maps
from ..inputs import as_cube
from ..io.maps import stream_maps
from ..sources.painting import paint
from . import tasks
from .binding import BoundFinder
from .pipeline import Run
from .positions import names_of, resolve_positions

_LARGEST_MAPS = 4e9  # bytes of maps that are made in memory from data that are not


@dataclass(frozen=True, eq=False)
class FilterMaps:
    """The maps that `Finder.filter` returns. They are NaN where a pixel is masked or has too few valid neighbours.

    Attributes
    ----------
    amplitude, error, significance : numpy.ndarray
        (ny, nx): a, its standard deviation, and their ratio.
    weights : numpy.ndarray
        (Nf, ny, nx): each band's weight; for the adaptive finder, summed over its kernels.
    band_amplitude : numpy.ndarray
        (Nf, ny, nx): the peak of a source at that pixel, fitted to each band alone.
    unit : astropy.units.Unit or None
        That of the amplitudes and the error.
    wcs : astropy.wcs.WCS or None
        The data's. For HEALPix data it is None, and the maps are (npix,), in the data's order.
    """

    amplitude: np.ndarray
    error: np.ndarray
    significance: np.ndarray
    weights: np.ndarray
    band_amplitude: np.ndarray
    unit: u.UnitBase | None
    wcs: WCS | None


class Finder(StarFinderBase):
    """Base class of the finders: their common methods.

    ``data`` is an array, masked array, `~astropy.units.Quantity` or dask array of shape (Nf, ny, nx) or (ny, nx);
    an `~astropy.nddata.NDData`; a list of 2-D ones; a ``SpectralCube``; a FITS HDU or HDUList; or a `BandCube`.
    ``mask`` is 2-D or 3-D, and True means ignore. No method changes the finder or the data.
    """

    @abc.abstractmethod
    def _run(self, data: Any, mask: Any = None) -> Run:
        """Resolve the settings against the data."""

    @abc.abstractmethod
    def _catalog(self, data: Any, mask: Any = None) -> QTable:
        """Find the sources. The table may be empty."""

    @abc.abstractmethod
    def _forced(self, cube: BandCube, xy: np.ndarray, lonlat: np.ndarray) -> QTable:
        """Measure at positions."""

    def __call__(self, data: Any, mask: Any = None) -> QTable | None:
        """Do the same as `find_stars`."""
        return self.find_stars(data, mask)

    def find_stars(self, data: Any, mask: Any = None) -> QTable | None:
        """Find point sources.

        Parameters
        ----------
        data : array_like or BandCube
            The maps.
        mask : array_like, optional
            Pixels to ignore.

        Returns
        -------
        astropy.table.QTable or None
            One row for each source, the most significant first. If there is none, None, with a
            `~photutils.utils.NoDetectionsWarning`.
        """
        table = self._catalog(data, mask)
        if len(table):
            return table
        warnings.warn("No sources were found.", NoDetectionsWarning, stacklevel=2)
        return None

    def measure(self, data: Any, positions: Any, mask: Any = None) -> QTable:
        """Measure at given positions, whether or not a source is detected there.

        Each position is fitted together with the detected sources near it.

        Parameters
        ----------
        data : array_like or BandCube
            The maps.
        positions : astropy.coordinates.SkyCoord, array_like or astropy.table.Table
            Sky positions, (n, 2) pixels as (x, y), or a table with a SkyCoord column or columns ``ra`` and ``dec``,
            ``glon`` and ``glat``, or ``x`` and ``y``. A table's ``name`` column is kept.
        mask : array_like, optional
            Pixels to ignore.

        Returns
        -------
        astropy.table.QTable
            One row for each position, in their order. Those off the map are NaN, and flagged `SourceFlags.NO_DATA`.
        """
        cube = as_cube(data, mask)
        table = self._forced(cube, *resolve_positions(positions, cube))
        if (names := names_of(positions)) is not None:
            table.add_column(np.ma.filled(np.ma.asarray(names.value).astype(str), ""), index=1, name="name")
        return table

    def filter(
        self, data: Any, mask: Any = None, *, output: str | os.PathLike[str] | None = None, overwrite: bool = False
    ) -> FilterMaps:
        """Compute the detection maps.

        Parameters
        ----------
        data : array_like or BandCube
            The maps.
        mask : array_like, optional
            Pixels to ignore.
        output : str or os.PathLike, optional
            A FITS file to write the maps to as they are made, in single precision. The result is then mapped from it.
        overwrite : bool, optional
            Whether to replace that file.

        Returns
        -------
        FilterMaps
        """
        run = self._run(data, mask)
        cube, (n_bands, *shape) = run.cube, run.cube.data.shape
        if output is not None:
            return FilterMaps(*stream_maps(run.maps(), cube, output, overwrite), cube.unit, cube.wcs)
        if is_lazy(cube.data) and (size := 8 * (2 * n_bands + 3) * np.prod(shape, dtype=float)) > _LARGEST_MAPS:
            raise ValueError(
                f"The maps would take {size / 1e9:.0f} GB of memory. Give output= to stream them to a file."
            )
        return FilterMaps(*_assemble(run.maps(), n_bands, tuple(shape)), cube.unit, cube.wcs)

    def residual(self, data: Any, sources: QTable | None) -> BandCube:
        """Remove sources from the maps.

        Parameters
        ----------
        data : array_like or BandCube
            The maps.
        sources : astropy.table.QTable or None
            Rows that this finder returned. Each band loses its own beam times the row's ``band_amplitude``.

        Returns
        -------
        BandCube
            The bands that the finder uses. It is lazy if the data are.
        """
        run = self._run(data)
        cube, count = run.cube, len(run.cube.data)
        positions, amplitudes = np.empty((0, 2)), np.empty((0, count))
        if sources is not None and len(sources):
            if "band_amplitude" not in sources.colnames or sources["band_amplitude"][0].size != count:
                raise ValueError(f"sources needs a band_amplitude column with {count} bands, as this finder returns.")
            positions = resolve_positions(sources, cube)[isinstance(cube, HealpixCube)]
            column = sources["band_amplitude"]
            amplitudes = np.ma.filled(np.ma.asarray(column.value, dtype=float), np.nan).reshape(-1, count)
            if cube.unit is not None and getattr(column, "unit", None) is not None:
                amplitudes = amplitudes * column.unit.to(cube.unit)
        return paint(cube, positions, -amplitudes, tasks.halo(run.filters))

    def bind(self, data: Any) -> BoundFinder:
        """Make a finder for photutils' PSF photometry, which works on one image at a time.

        Parameters
        ----------
        data : array_like or BandCube
            All the bands.

        Returns
        -------
        photutils.detection.StarFinderBase
            Called on one band, or any combination of bands, it returns the sources found in all of them, less
            those that have been subtracted from that image.
        """
        cube = as_cube(data)
        run = self._run(cube)
        if isinstance(cube, HealpixCube):
            raise ValueError("photutils works on flat images, so a HEALPix map cannot be bound. Use measure.")
        return BoundFinder(self._catalog(cube), cube.data, run.filters.psfs[-1])


def _assemble(pieces: Iterator[tuple[tuple[Any, ...], Maps]], n_bands: int, shape: tuple[int, ...]) -> Maps:
    whole = None
    for place, maps in pieces:
        if maps.amplitude.shape == shape:
            whole = maps
            continue
        whole = whole or Maps.blank(n_bands, shape)
        for target, piece in zip(whole, maps, strict=True):
            target[..., *place] = piece
    return whole or Maps.blank(n_bands, shape)
