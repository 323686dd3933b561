"""What every finder offers."""

import abc
import os
import warnings
from dataclasses import dataclass

import astropy.units as u
import numpy as np
from astropy.table import QTable, Table
from astropy.wcs import WCS
from numpy.typing import ArrayLike
from photutils.detection import StarFinderBase
from photutils.utils.exceptions import NoDetectionsWarning

from ..catalog.sizes import given_shapes
from ..catalog.table import described
from ..data.cube import BandCube, HealpixCube
from ..data.types import MapsLike, PositionsLike
from ..engine.painting import Painted, paint, painted_from
from ..engine.pipeline import Pipeline, Places
from ..engine.results import whole_maps
from ..engine.settings import FinderSettings
from ..engine.tasks import Found
from ..io.inputs import as_cube
from ..io.positions import names_of, resolve_positions
from .binding import BoundFinder


@dataclass(frozen=True, eq=False)
class FilterMaps:
    """The maps that `Finder.filter` returns.

    They are NaN where a pixel is masked or has too few valid neighbours.

    Attributes
    ----------
    amplitude, error, significance : numpy.ndarray
        (ny, nx): a, its standard deviation, and their ratio.
    weights : numpy.ndarray
        (Nf, ny, nx): each band's weight. For the adaptive finder, it is summed over the spatial
        scales of a point source.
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

    ``data`` is an array, masked array, `~astropy.units.Quantity` or dask array of shape
    (Nf, ny, nx) or (ny, nx); an `~astropy.nddata.NDData`; a list of 2-D ones; a ``SpectralCube``; a
    FITS HDU or HDUList; or a `BandCube`. ``mask`` is 2-D or 3-D, and is True at the pixels to
    ignore. No method changes the finder or the data.
    """

    @property
    @abc.abstractmethod
    def settings(self) -> FinderSettings:
        """The arguments, as the engine takes them. Not part of the public interface."""

    @abc.abstractmethod
    def _catalog(self, pipeline: Pipeline, cube: BandCube, found: list[Found]) -> QTable:
        """Make the table, given the search of a cube with `settings`."""

    @abc.abstractmethod
    def _measure(self, cube: BandCube, places: Places) -> QTable:
        """Measure at positions."""

    def __call__(self, data: MapsLike, mask: ArrayLike | None = None) -> QTable | None:
        """Do the same as `find_stars`."""
        return self.find_stars(data, mask)

    def find_stars(self, data: MapsLike, mask: ArrayLike | None = None) -> QTable | None:
        """Find sources.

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
        table = self.catalog(data, mask)
        if len(table):
            return table
        warnings.warn("No sources were found.", NoDetectionsWarning, stacklevel=2)
        return None

    def catalog(self, data: MapsLike, mask: ArrayLike | None = None) -> QTable:
        """Find sources as `find_stars` does, but quietly return an empty table if there are none.

        Parameters
        ----------
        data : array_like or BandCube
            The maps.
        mask : array_like, optional
            Pixels to ignore.

        Returns
        -------
        astropy.table.QTable
        """
        cube = as_cube(data, mask)
        pipeline = Pipeline(self.settings, cube)
        return self._catalog(pipeline, cube, pipeline.search())

    def measure(
        self,
        data: MapsLike,
        positions: PositionsLike,
        mask: ArrayLike | None = None,
        *,
        deblend: bool = False,
    ) -> QTable:
        """Measure at given positions, whether or not a source is detected there.

        Each position is fitted together with the detected sources near it. A position at the centre
        of a resolved source gets that source's shape and fluxes, unless it is given a size.

        Parameters
        ----------
        data : array_like or BandCube
            The maps.
        positions : astropy.coordinates.SkyCoord, array_like or astropy.table.Table
            Sky positions, (n, 2) pixels as (x, y), or a table with a SkyCoord column or columns
            ``ra`` and ``dec``, ``glon`` and ``glat``, or ``x`` and ``y``. A table's ``name`` column
            is kept. If the table has the size columns of a catalogue, each source is measured with
            that size.
        mask : array_like, optional
            Pixels to ignore.
        deblend : bool, optional
            Whether to fit all the positions together, so that close ones share out their flux.
            Otherwise each is measured as if it were the only one. Either way, close positions are
            flagged `SourceFlags.BLENDED`.

        Returns
        -------
        astropy.table.QTable
            One row for each position, in the order given. Positions off the map have NaN values,
            and are flagged `SourceFlags.NO_DATA`.
        """
        cube = as_cube(data, mask)
        xy, lonlat = resolve_positions(positions, cube)
        shapes, on_sky = np.full((len(xy), 3), np.nan), False
        if isinstance(positions, Table):
            shapes, on_sky = given_shapes(positions, self.settings.theta500 is not None)
        table = self._measure(cube, Places(xy, lonlat, shapes, on_sky, bool(deblend)))
        if (names := names_of(positions)) is not None:
            given = [name or made for name, made in zip(names, table["name"], strict=True)]
            table.remove_column("name")
            table.add_column(np.array(given, str), index=1, name="name")
        return described(table)

    def filter(
        self,
        data: MapsLike,
        mask: ArrayLike | None = None,
        *,
        output: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
    ) -> FilterMaps:
        """Compute the detection maps.

        Parameters
        ----------
        data : array_like or BandCube
            The maps.
        mask : array_like, optional
            Pixels to ignore.
        output : str or os.PathLike, optional
            A FITS file to which the maps are written as they are made, in single precision. The
            result is then memory-mapped from that file.
        overwrite : bool, optional
            Whether to replace that file.

        Returns
        -------
        FilterMaps
        """
        pipeline = Pipeline(self.settings, as_cube(data, mask))
        maps = whole_maps(pipeline.maps(), pipeline.cube, output, overwrite)
        return FilterMaps(*maps, pipeline.cube.unit, pipeline.cube.wcs)

    def catalog_and_maps(
        self,
        data: MapsLike,
        mask: ArrayLike | None = None,
        *,
        output: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
    ) -> tuple[QTable, FilterMaps]:
        """Do `catalog` and `filter` with one search. The maps then have the catalogue's noise.

        Parameters
        ----------
        data, mask, output, overwrite
            As for `filter`.

        Returns
        -------
        sources : astropy.table.QTable
        maps : FilterMaps
        """
        cube = as_cube(data, mask)
        pipeline = Pipeline(self.settings, cube)
        found: list[Found] = []
        maps = whole_maps(pipeline.maps(found), pipeline.cube, output, overwrite)
        return self._catalog(pipeline, cube, found), FilterMaps(*maps, cube.unit, cube.wcs)

    def residual(self, data: MapsLike, sources: QTable | None) -> BandCube:
        """Remove sources from the maps.

        Parameters
        ----------
        data : array_like or BandCube
            The maps.
        sources : astropy.table.QTable or None
            Rows that this finder returned. Each band's own beam, times the row's
            ``band_amplitude``, is subtracted from that band. For a resolved row, its shape as seen
            through that beam is subtracted.

        Returns
        -------
        BandCube
            The bands that the finder uses. It is lazy if the data are.
        """
        pipeline = Pipeline(self.settings, as_cube(data))
        cube = pipeline.cube
        models, on_sky = Painted.points(np.empty((0, 2)), np.empty((0, len(cube.data)))), False
        if sources is not None and len(sources):
            models, on_sky = painted_from(sources, cube)
        return paint(cube, models._replace(totals=-models.totals), pipeline.halo, on_sky)

    def bind(self, data: MapsLike) -> BoundFinder:
        """Make a finder for photutils' PSF photometry, which works on one image at a time.

        Parameters
        ----------
        data : array_like or BandCube
            All the bands.

        Returns
        -------
        photutils.detection.StarFinderBase
            When called on one band, or on any combination of bands, it returns the sources found in
            all the bands, except those that have been subtracted from that image.
        """
        cube = as_cube(data)
        pipeline = Pipeline(self.settings, cube)
        if isinstance(cube, HealpixCube):
            raise ValueError(
                "photutils works on flat images, so a HEALPix map cannot be bound. Use measure."
            )
        return BoundFinder(
            self.catalog(cube), cube.data, pipeline.setup.psfs(pipeline.grid.jacobian)[-1]
        )
