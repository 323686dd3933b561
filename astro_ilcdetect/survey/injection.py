"""Simulated sources in real maps: where they may go, adding them, and finding them again."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable
from scipy.spatial import KDTree

from ..data.cube import BandCube, describe
from ..data.description import HealpixGrid
from ..engine.pipeline import Pipeline
from ..engine.resolve import FIXED_THETA500
from ..exceptions import about
from ..finders.base import Finder
from ..models.profiles import cluster_profile
from .finders import without_sources
from .sampling import in_beams, widening

_N_PLACES = 4000  # random places that the sources are drawn from
# These distances are in FWHMs of the injected source, as the widest beam shows it.
_MEAN_SPACING = 7.0  # leaves the estimate of the noise as it was
_LEAST_SPACING = 3.5
_MATCH_RADIUS = 0.85  # three times the error in position of a 2σ source
_CLEARANCE = 2 * _MATCH_RADIUS  # from the real sources, so that none is taken for an injected one


def random_positions(cube: BandCube, rng: np.random.Generator) -> Any:
    """Return positions spread evenly over an image's pixels, or over the sphere."""
    grid = describe(cube).grid
    if not isinstance(grid, HealpixGrid):
        return rng.uniform(0, 1, (_N_PLACES, 2)) * grid.shape[::-1] - 0.5
    longitude = rng.uniform(0, 2 * np.pi, _N_PLACES)
    latitude = np.arcsin(rng.uniform(-1, 1, _N_PLACES))
    return SkyCoord(longitude, latitude, unit="rad", frame=grid.frame)


def table_size(size: Any, rows: QTable) -> Any:
    """Check a FWHM in pixels or as an angle, and return it as the table's sizes are given."""
    on_sky = "sky_centroid" in rows.colnames
    if size is None:
        return 0 * u.arcsec if on_sky else 0.0
    size = u.Quantity(size, dtype=float)
    is_angle = size.unit.is_equivalent(u.deg)
    if not (
        size.isscalar and (is_angle or size.unit in (u.one, u.pix)) and 0 <= size.value < np.inf
    ):
        raise about(ValueError(f"size must be one angle or number of pixels, not {size}."), "size")
    if is_angle and not on_sky:
        raise about(ValueError("The maps have no sky WCS. Give size in pixels."), "size")
    if is_angle:
        return size.to(u.arcsec)
    if not on_sky:
        return float(size.value)
    if "pixel_matrix" not in rows.meta:
        raise about(ValueError("For HEALPix maps, give size as an angle."), "size")
    pixel = np.sqrt(abs(np.linalg.det(np.reshape(rows.meta["pixel_matrix"], (2, 2))))) * u.deg
    return (size.value * pixel).to(u.arcsec)


def cluster_size(size: Any) -> u.Quantity:
    """Check the θ500 of injected clusters, and return it in arcseconds."""
    size = FIXED_THETA500 * u.arcmin if size is None else u.Quantity(size, dtype=float)
    if not (size.isscalar and size.unit.is_equivalent(u.deg) and 0 < size.value < np.inf):
        message = f"For clusters, size is theta500: one positive angle, not {size}."
        raise about(ValueError(message), "size")
    return size.to(u.arcsec)


def cluster_places(positions: Any, theta500: u.Quantity) -> QTable:
    """Return `random_positions` as a table, for measuring clusters of one size there."""
    if isinstance(positions, SkyCoord):
        table = QTable({"sky_centroid": positions})
    else:
        table = QTable(positions, names=["x", "y"])
    table["theta500"] = theta500 * np.ones(len(table))
    return table


def cluster_totals(finder: Finder, cube: BandCube, theta500: u.Quantity) -> np.ndarray:
    """Return the total amplitude, in each band used, of a cluster whose central Compton y is 1."""
    pipeline = Pipeline(finder.settings, cube)
    integrated_y = cluster_profile().solid_angle * theta500.to_value(u.arcmin) ** 2
    amplitude = integrated_y / pipeline.setup.y_per_amplitude(pipeline.grid.jacobian)
    return amplitude * np.asarray(pipeline.setup.spectra)[0]


class Places:
    """The places where a source could be measured, and would not be taken for a real one.

    Parameters
    ----------
    measured : astropy.table.QTable
        What the finder measures at `random_positions`.
    real_sources : astropy.table.QTable
        Its catalogue.
    size : float or astropy.units.Quantity
        The injected sources' own FWHM, from `table_size`; or θ500, which is about a cluster's.
    cube : BandCube
        The maps.

    Attributes
    ----------
    rows : astropy.table.QTable
        The usable rows of ``measured``.
    """

    def __init__(self, measured: QTable, real_sources: QTable, size: Any, cube: BandCube) -> None:
        self._widening = widening(size, measured)
        self.rows = measured[np.isfinite(np.asarray(measured["a_err"]))]
        nearest_real, _ = KDTree(self._coordinates(real_sources)).query(
            self._coordinates(self.rows)
        )
        self.rows = self.rows[nearest_real > _CLEARANCE]
        if not len(self.rows):
            raise ValueError(
                "The maps have no usable place to inject a source. Check the mask and the beam."
            )
        usable_area = _area_in_beams(cube, measured) * len(self.rows) / len(measured)
        self._per_trial = max(int(usable_area / (_MEAN_SPACING * self._widening) ** 2), 1)

    def _coordinates(self, rows: QTable) -> np.ndarray:
        return in_beams(rows, self.rows) / self._widening

    def draw(self, rng: np.random.Generator, most: int) -> np.ndarray:
        """Return the indices of some `rows` that are well apart."""
        picked = rng.permutation(len(self.rows))[: self._per_trial]
        tree = KDTree(self._coordinates(self.rows[picked]))
        # Their order is random, so dropping the later of each close pair keeps them uniform.
        later = tree.query_pairs(_LEAST_SPACING, output_type="ndarray")[:, 1]
        return np.delete(picked, later)[:most]

    def match(self, picked: np.ndarray, found: QTable) -> tuple[np.ndarray, np.ndarray]:
        """Return which of the picked places have a row in a catalogue, and those rows' indices."""
        tree = KDTree(self._coordinates(found))
        distance, nearest = tree.query(self._coordinates(self.rows[picked]))
        is_found = distance < _MATCH_RADIUS
        return is_found, nearest[is_found]


def _area_in_beams(cube: BandCube, rows: QTable) -> float:
    """Return the area of the maps, in square FWHMs of the widest beam."""
    grid = describe(cube).grid
    if isinstance(grid, HealpixGrid):
        return 4 * np.pi / np.radians(max(rows.meta["fwhm_arcsec"]) / 3600) ** 2
    return np.prod(grid.shape) / max(rows.meta["fwhm_pixels"]) ** 2


def inject(finder: Finder, cube: BandCube, rows: QTable, totals: np.ndarray, size: Any) -> BandCube:
    """Add round sources at some rows' positions. ``totals`` is (row, band), in the maps' unit.

    They are removed with their sign reversed, so that the finder's own model of the beam is used.
    Rows that have ``theta500`` get a cluster's profile, with ``size`` as that radius.
    """
    rows = rows.copy()
    negative = -totals * (1 if cube.unit is None else cube.unit)
    rows["band_total_amplitude"] = negative
    # A resolved source's peak follows from its size.
    rows["band_amplitude"] = negative * (np.nan if size > 0 else 1.0)
    for name in ["theta500"] if "theta500" in rows.colnames else ["size_major", "size_minor"]:
        rows[name] = size * np.ones(len(rows))
    return without_sources(finder, cube, rows)
