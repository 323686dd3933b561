"""How deep a survey is: a point source's error at each place, and the area that reaches a flux."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import QTable
from astropy.wcs import WCS
from numpy.typing import ArrayLike
from scipy import special
from scipy.spatial import KDTree

from ..data.blanks import SENTINEL
from ..data.cube import BandCube, describe
from ..data.description import FlatGrid, HealpixGrid
from ..data.types import MapsLike, SpectrumInput
from ..engine.pipeline import Pipeline
from ..engine.settings import check_spectrum, spectrum_name
from ..exceptions import about
from ..finders.base import Finder
from ..io.atomic import PathLike
from ..io.inputs import as_cube
from ..io.maps import write_depth
from .boosting import at_true_position
from .finders import (
    is_signless,
    members,
    searched_cube,
    searched_peaks,
    with_settings,
)
from .sampling import area_sample, in_beams, nodes_of

#: The least and most FWHMs between the places at which the depth is measured. At an edge the noise
#: changes within one beam, which matters on a small map. Elsewhere it is measured over several.
_NODE_SPACINGS = 1.0, 4.0
_FEW_NODES = 2500  # a few seconds' work: a small map gets this many
_CLEAR_OF_SOURCES = 1.5  # FWHMs: two beams so far apart overlap by 4 %
_GOOD_INDEX_ERROR, _ENOUGH_INDICES = 0.3, 20  # their median is then good to better than 0.1
_LEVEL_STEP = 0.02  # in ln σ: places whose errors agree so well are counted together
_CURVE_POINTS = 50  # fluxes in the table of area against flux


class NoiseLevels(NamedTuple):
    """A survey cut into parts of even noise, the deepest first."""

    flux_err: np.ndarray  #: in Jy, from all bands
    first_band_err: np.ndarray  #: in Jy, from the first band alone; NaN where that band is missing
    area: np.ndarray  #: in square degrees


@dataclass(frozen=True, eq=False)
class Depth:
    """What `depth` returns. The maps are NaN where nothing can be measured.

    Attributes
    ----------
    band_flux_err : astropy.units.Quantity
        (Nf, ny, nx), in Jy: the 1σ error of a point source's flux in each band. For HEALPix data,
        (Nf, npix), in the data's order.
    flux_err : astropy.units.Quantity
        (ny, nx) or (npix,), in Jy: the error of its flux in the first band, when all bands are
        combined for `spectrum`. A source is listed if it reaches `threshold` times this. It is
        NaN in any border that the finder excludes.
    spectrum : str
        The spectrum that `flux_err` assumes.
    threshold : float
        The finder's, in σ.
    frequencies : astropy.units.Quantity or None
        Those of the bands.
    stokes : str or None
        The maps' Stokes parameter, if they state one.

    Examples
    --------
    >>> import astropy.units as u
    >>> import astro_ilcdetect as ilc
    >>> cube, _ = ilc.simulate.sky(seed=1, size=120, n_sources=0)  # 0.1° on a side
    >>> depth = ilc.depth(ilc.AdaptiveILCFinder(5, spectrum="powerlaw:-0.7"), cube)
    >>> depth.area([1, 1000] * u.uJy).round(3)
    <Quantity [0.  , 0.01] deg2>
    >>> depth.area_curve().colnames
    ['flux', 'area']
    >>> depth.write("depth.fits")
    """

    band_flux_err: u.Quantity
    flux_err: u.Quantity
    spectrum: str
    threshold: float
    frequencies: u.Quantity | None
    grid: FlatGrid | HealpixGrid = field(repr=False)  # not part of the public interface
    stokes: str | None = None

    @property
    def wcs(self) -> WCS | None:
        """The data's WCS. For HEALPix data it is None."""
        return self.grid.wcs if isinstance(self.grid, FlatGrid) else None

    def area(self, flux: u.Quantity) -> u.Quantity:
        """Return the effective area over which a point source would be listed.

        Each place counts by the chance that the source, with its noise, reaches the threshold.

        Parameters
        ----------
        flux : astropy.units.Quantity
            True flux densities in the first band, of any shape.

        Returns
        -------
        astropy.units.Quantity
            In square degrees, with the shape of ``flux``.
        """
        levels = self._levels
        snr = np.abs(to_jansky(flux, "flux"))[..., None] / levels.flux_err
        chance = special.ndtr(snr - at_true_position(self.threshold))
        return chance @ levels.area * u.deg**2

    def area_curve(self) -> QTable:
        """Tabulate `area`, from a flux that is listed nowhere to one that is listed everywhere.

        Returns
        -------
        astropy.table.QTable
            ``flux`` in Jy, and ``area`` in square degrees.
        """
        errors = self._levels.flux_err
        faintest = 0.3 * self.threshold * errors[0]
        brightest = (self.threshold + 3) * errors[-1]
        flux = np.geomspace(faintest, brightest, _CURVE_POINTS) * u.Jy
        return QTable({"flux": flux, "area": self.area(flux)})

    def write(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the FITS extensions ``FLUX_ERR``, ``BAND_FLUX_ERR`` and, given a sky, ``AREA``.

        Parameters
        ----------
        path : str or os.PathLike
            The file.
        overwrite : bool, optional
            Whether to replace an existing file.
        """
        curve = None if self.grid.frame is None else self.area_curve()
        write_depth(self, self.grid, curve, path, overwrite)

    @cached_property
    def _levels(self) -> NoiseLevels:
        if self.grid.frame is None:
            raise ValueError("The maps have no sky WCS, so their area is unknown. Add one.")
        pixels, area = area_sample(self.grid)
        errors = np.array([self.flux_err.value[pixels], self.band_flux_err.value[0][pixels]], float)
        usable = (errors[0] > 0) & (area > 0)
        errors, area = errors[:, usable], area[usable]

        steps = np.nan_to_num(np.rint(np.log(errors) / _LEVEL_STEP), nan=np.inf)
        level = np.unique(steps, axis=1, return_inverse=True)[1].ravel()
        level_area = np.bincount(level, area)
        flux_err, first_band_err = (np.bincount(level, area * one) / level_area for one in errors)
        return NoiseLevels(flux_err, first_band_err, level_area)


def to_jansky(flux: Any, name: str) -> np.ndarray:
    """Check that an argument holds flux densities, and return them in Jy."""
    try:
        return np.asarray(u.Quantity(flux).to_value(u.Jy), float)
    except (TypeError, ValueError):
        message = f"{name} must be flux densities with a unit, as in [1, 2] * u.mJy; not {flux!r}."
        raise about(ValueError(message), name) from None


def depth(
    finder: Finder,
    data: MapsLike,
    mask: ArrayLike | None = None,
    *,
    sources: QTable | None = None,
    spectrum: SpectrumInput | None = None,
) -> Depth:
    """Map the error that a point source would have, in each band and in all together.

    These are the errors that the finder would give to a lone row at each place, so they include
    confusion and whatever background its filter lets through.

    Parameters
    ----------
    finder : Finder
        With the settings of the catalogue. Of a `CombinedFinder`, the first is used.
    data : array_like or BandCube
        Flat or HEALPix maps, in a unit that can be turned into Jy.
    mask : array_like, optional
        Pixels to ignore.
    sources : astropy.table.QTable, optional
        The finder's catalogue of these maps, if you have it. That saves a search.
    spectrum : optional
        For an adaptive finder that has no spectrum of its own: the one to combine the bands for.
        By default, the one of its bank that most of the detected sources have; if that is a power
        law, with their median index.

    Returns
    -------
    Depth

    Examples
    --------
    >>> import astropy.units as u
    >>> import astro_ilcdetect as ilc
    >>> cube, _ = ilc.simulate.sky(seed=1)
    >>> depth = ilc.depth(ilc.AdaptiveILCFinder(5, spectrum="powerlaw:-0.7"), cube)
    >>> depth.band_flux_err.shape
    (7, 300, 300)
    >>> depth.area(1 * u.Jy).to(u.arcmin**2).round()
    <Quantity 225. arcmin2>
    """
    cube = as_cube(data, mask)
    first = members(finder)[0]
    _check_finder(first, spectrum)
    sources = finder.catalog(cube) if sources is None else sources
    if "y0" in sources.colnames:
        raise ValueError("depth is that of point sources. A cluster's error is its fixed_y0_err.")
    if first.spectrum is None:
        spectrum = _commonest_spectrum(first, cube, sources) if spectrum is None else spectrum
        first = with_settings(first, spectrum=check_spectrum(spectrum))

    band_errors, combined_error = _point_errors(first, cube, sources)
    if first.exclude_border:
        _blank_border(combined_error, first, cube)
    if not np.any(combined_error > 0):
        raise ValueError("No place on the maps can be measured. Check the mask and the beam.")
    searched = searched_cube(first, cube)
    return Depth(
        band_flux_err=band_errors << u.Jy,
        flux_err=combined_error << u.Jy,
        spectrum=spectrum_name(first.spectrum),
        threshold=first.threshold,
        frequencies=searched.frequencies,
        grid=describe(searched).grid,
        stokes=describe(searched).stokes,
    )


def _check_finder(finder: Any, spectrum: SpectrumInput | None) -> None:
    if is_signless(finder):
        raise ValueError(
            "The NP finders assume no spectrum, so they have no depth in flux. "
            "Use another finder, or measure theirs with completeness."
        )
    if finder.spectrum is not None and spectrum is not None:
        raise ValueError("This finder's depth is that for its own spectrum. Give no other.")


def _commonest_spectrum(finder: Finder, cube: BandCube, sources: QTable) -> Any:
    """Return the spectrum that suits most of the sources; a flat one if there is none to name."""
    searched = searched_cube(finder, cube)
    n_bands = len(searched.data)
    if n_bands == 1 or searched.frequencies is None or searched.unit is None:
        return np.ones(n_bands)
    names = sources.columns.get("a_spectrum", sources.columns.get("best_spectrum", ()))
    votes = Counter(str(name) for name in names if ":" in name)
    commonest = votes.most_common(1)[0][0] if votes else "powerlaw:0"
    if not (commonest.startswith("powerlaw") and votes and "spectral_index" in sources.colnames):
        return commonest
    # The bank's indices are coarse, and 0.1 in the index can be several per cent in the depth.
    is_power_law = np.strings.startswith(np.asarray(names, str), "powerlaw")
    is_measured = np.asarray(sources["spectral_index_err"]) < _GOOD_INDEX_ERROR
    indices = np.asarray(sources["spectral_index"])[is_power_law & is_measured]
    return f"powerlaw:{np.median(indices):.2f}" if len(indices) >= _ENOUGH_INDICES else commonest


def _point_errors(finder: Any, cube: BandCube, sources: QTable) -> tuple[np.ndarray, np.ndarray]:
    """Return maps of a point source's error, in Jy: each band's, and that of all bands together.

    The finder has one spectrum. The errors are measured on a grid of nodes, and interpolated.
    """
    searched = searched_cube(finder, cube)
    description = describe(searched)
    grid = description.grid
    fwhm = min(beam.in_pixels(grid.jacobian).axes[1] for beam in description.known_beams())
    fwhm /= getattr(grid, "oversampling", 1)
    n_beams = np.prod(searched.data.shape[1:], dtype=float) / fwhm**2
    spacing = np.clip(np.sqrt(n_beams / _FEW_NODES), *_NODE_SPACINGS)
    nodes = nodes_of(grid, spacing * fwhm)
    rows = finder.measure(cube, nodes.positions)
    if "band_flux_err" not in rows.colnames:
        raise about(ValueError(f"The depth has no value in Jy: {rows.meta['why_no_flux']}"), "unit")

    rows = rows[_nearest_clear(rows, sources)]
    band_errors = rows["band_flux_err"].to_value(u.Jy)
    jansky_per_peak = band_errors[:, 0] / np.asarray(rows["band_amplitude_err"])[:, 0]
    is_known = np.isfinite(jansky_per_peak)
    if is_known.any():  # elsewhere the first band is missing, but the others still detect
        jansky_per_peak[~is_known] = np.median(jansky_per_peak[is_known])
    first_peak = abs(searched_peaks(finder.spectrum, finder, cube)[0])
    combined_map = nodes.to_map(np.asarray(rows["a_err"]) * first_peak * jansky_per_peak)

    # The nodes know the edges of the data only to within their spacing.
    band_maps = np.empty(searched.data.shape, np.float32)
    for band, errors in enumerate(band_errors.T):
        band_maps[band] = np.where(_has_data(searched, band), nodes.to_map(errors), np.nan)
    combined_map[np.isnan(band_maps).all(axis=0)] = np.nan
    return band_maps, combined_map


def _blank_border(errors: np.ndarray, finder: Finder, cube: BandCube) -> None:
    """Put NaN in the pixels where ``exclude_border`` lists no source."""
    pipeline = Pipeline(finder.settings, cube)
    grid = pipeline.grid
    if not isinstance(grid, FlatGrid):
        return
    rows, columns = np.array(pipeline.setup.window_shape(grid.jacobian)) // 2
    errors[:rows] = np.nan
    errors[grid.shape[0] - rows :] = np.nan
    if not grid.period:  # a map that goes round the sky has no left or right edge
        errors[:, :columns] = np.nan
        errors[:, grid.shape[1] - columns :] = np.nan


def _nearest_clear(nodes: QTable, sources: QTable) -> np.ndarray:
    """Return each node's index; or, if it is beside a source, that of the nearest one that is not.

    An error beside a source also holds the doubt over which of the two has the flux.
    """
    index = np.arange(len(nodes))
    measured = np.flatnonzero(np.isfinite(np.asarray(nodes["a_err"])))
    places = in_beams(nodes[measured], nodes)
    is_clear = KDTree(in_beams(sources, nodes)).query(places)[0] > _CLEAR_OF_SOURCES
    if is_clear.any():
        _, nearest = KDTree(places[is_clear]).query(places)
        index[measured] = measured[is_clear][nearest]
    return index


def _has_data(cube: BandCube, band: int) -> np.ndarray:
    """Say which pixels of a band are neither blank nor masked."""
    pixels = np.asarray(cube.data[band])
    valid = np.abs(pixels) < SENTINEL
    if cube.mask is not None:
        valid &= ~np.asarray(np.broadcast_to(cube.mask, cube.data.shape)[band])
    if (sigma := describe(cube).sigma) is not None:
        valid &= (np.asarray(sigma[band]) > 0) & (np.asarray(sigma[band]) < SENTINEL)
    return valid
