"""Linear polarisation of catalogued sources, from maps of Stokes Q and U."""

from typing import Any

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import QTable, Table
from numpy.typing import ArrayLike
from scipy import special

from ..catalog.table import described
from ..data.cube import BandCube, describe
from ..data.description import HealpixGrid
from ..data.types import MapsLike, PositionsLike
from ..exceptions import about, warn
from ..finders.base import Finder
from ..io.inputs import as_cube
from ..io.positions import sky_positions
from ..physics.geometry import frame_rotations, lonlat_in, to_lonlat, to_vectors
from .boosting import total_fluxes
from .finders import members, searched_cube, with_both_signs

_CONFIDENCE = 0.95
_MEDIAN_OF_NOISE = np.sqrt(2 * np.log(2))  # of the Rayleigh distribution, in σ
_GAUSSIAN_SNR = 100.0  # above this, the Rice distribution is a Gaussian to 0.005σ
_RANDOM_ANGLE = 180 / np.sqrt(12)  # degrees: the scatter of an angle of which nothing is known
_SAME_PIXEL = 0.01  # pixels by which two grids may differ


def polarization(
    finder: Finder,
    q: MapsLike,
    u: MapsLike,
    sources: PositionsLike,
    mask: ArrayLike | None = None,
    *,
    convention: str | None = None,
) -> QTable:
    """Measure Q and U at the sources, and give their polarised flux, angle and upper limit.

    Noise makes √(Q² + U²) too high. The polarised flux is corrected with the modified asymptotic
    estimator of Plaszczynski et al. (2014, MNRAS 439, 4048), which is unbiased from about 2σ. Below
    3σ, quote the limit. The noise of Q is taken to be independent of that of U, and leakage from
    total intensity is not removed. With bandpasses, Q and U take the colour correction of
    ``sources``, if that table has one.

    Parameters
    ----------
    finder : Finder
        It measures each band on its own, so its spectrum need not be that of Q or U.
    q, u : array_like or BandCube
        Maps of the two Stokes parameters, on one grid and in the same bands. They must refer to
        the local north of the maps' frame.
    sources : astropy.table.QTable or astropy.coordinates.SkyCoord
        A catalogue from total intensity, or any positions that `Finder.measure` takes.
    mask : array_like, optional
        Pixels to ignore.
    convention : {"IAU", "COSMO"}, optional
        That of the maps; U has the opposite sign in COSMO. By default, the header's POLCCONV. If
        there is none, images are taken as IAU, and HEALPix maps as COSMO with a warning.

    Returns
    -------
    astropy.table.QTable
        A copy of ``sources`` with these (n, Nf) columns:

        ``band_q_flux``, ``band_u_flux``, with ``_err``
            In Jy, in the IAU's convention.
        ``band_polarized_flux``, with ``_err``
            In Jy, debiased.
        ``band_polarization_angle``, with ``_err``
            That of the electric vector, 0 to 180° from north through east.
        ``band_polarized_limit``
            In Jy: the true flux is below it at least 95 % of the time.

        Q, U and the angle refer to north in the frame of the sources' sky positions, which
        ``meta["polarization_frame"]`` names.

    Examples
    --------
    >>> import astro_ilcdetect as ilc
    >>> q, truth = ilc.simulate.sky(seed=1, peak=100)
    >>> u, _ = ilc.simulate.sky(seed=2, n_sources=0)
    >>> table = ilc.polarization(ilc.AdaptiveILCFinder(), q, u, truth)
    >>> table["band_polarized_flux"].shape
    (20, 7)
    """
    if q is u:
        raise ValueError("q and u are the same maps. Read each with its own stokes.")
    q_cube, u_cube = as_cube(q, mask), as_cube(u, mask)
    _check_pair(q_cube, u_cube)
    convention = _convention(convention, q_cube, u_cube)
    finder = with_both_signs(finder)
    q_rows = finder.measure(q_cube, sources)
    u_rows = finder.measure(u_cube, sources)
    q_flux, q_error = _fluxes_for_one_spectrum(q_rows, finder, q_cube, sources)
    u_flux, u_error = _fluxes_for_one_spectrum(u_rows, finder, u_cube, sources)
    if convention == "COSMO":
        u_flux = -u_flux
    flux, flux_error, angle_error = debiased(q_flux, u_flux, q_error, u_error)
    limit = upper_limit(np.hypot(q_flux, u_flux), np.maximum(q_error, u_error))

    table = _copy_of(sources, q_rows)
    frame, turn = _turn_to_own_frame(table, q_rows)
    cos, sin = np.cos(2 * turn)[:, None], np.sin(2 * turn)[:, None]
    q_flux, u_flux = cos * q_flux - sin * u_flux, sin * q_flux + cos * u_flux
    table["band_q_flux"] = q_flux * units.Jy
    table["band_q_flux_err"] = np.hypot(cos * q_error, sin * u_error) * units.Jy
    table["band_u_flux"] = u_flux * units.Jy
    table["band_u_flux_err"] = np.hypot(sin * q_error, cos * u_error) * units.Jy
    table["band_polarized_flux"] = flux * units.Jy
    table["band_polarized_flux_err"] = flux_error * units.Jy
    table["band_polarization_angle"] = np.degrees(np.arctan2(u_flux, q_flux) / 2) % 180 * units.deg
    table["band_polarization_angle_err"] = angle_error * units.deg
    table["band_polarized_limit"] = limit * units.Jy
    table.meta |= {"polarization_frame": frame, "input_polarization_convention": convention}
    return described(table)


def debiased(
    q: np.ndarray, u: np.ndarray, q_error: np.ndarray, u_error: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the debiased polarised flux, its error, and the angle's error in degrees."""
    measured = np.hypot(q, u)
    phase = np.arctan2(u, q)
    # Noise along the vector (Q, U) scatters its length. Noise across it lengthens and turns it.
    along = np.hypot(q_error * np.cos(phase), u_error * np.sin(phase))
    across = np.hypot(q_error * np.sin(phase), u_error * np.cos(phase))
    # p - b² (1 - exp(-p² / b²)) / 2p, in a form that holds at p = 0.
    flux = measured * (1 - special.exprel(-((measured / across) ** 2)) / 2)
    with np.errstate(divide="ignore"):
        return flux, along, np.minimum(np.degrees(across / (2 * flux)), _RANDOM_ANGLE)


def upper_limit(measured: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Return the true flux that would be measured higher than this 95 % of the time.

    A measurement near zero is luck, and would give a limit of zero. So it is raised to the median
    of noise alone, which can only add to the coverage.
    """
    snr = np.maximum(measured / error, _MEDIAN_OF_NOISE)
    # The square of the measurement is a noncentral χ² with two degrees of freedom.
    rice = np.sqrt(special.chndtrinc(np.minimum(snr, _GAUSSIAN_SNR) ** 2, 2, 1 - _CONFIDENCE))
    return error * np.where(snr > _GAUSSIAN_SNR, snr + special.ndtri(_CONFIDENCE), rice)


def _fluxes_for_one_spectrum(
    rows: QTable, finder: Finder, cube: BandCube, sources: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Return fluxes and errors, colour-corrected as total intensity was, or else for no source.

    If Q and U were each corrected for their own spectrum, the angle would turn.
    """
    flux, error = total_fluxes(rows)
    if "band_correction_index" not in rows.colnames:
        return flux, error
    bands = describe(searched_cube(members(finder)[0], cube))
    assert bands.hertz is not None  # a bandpass needs a frequency
    own_index = np.asarray(rows["band_correction_index"])
    factor = 1 / bands.brightness.colour_correction(own_index, bands.hertz)
    index = np.asarray(getattr(sources, "columns", {}).get("band_correction_index", []))
    if index.shape == own_index.shape:
        index = np.where(np.isfinite(index), index, bands.brightness.reference_index)
        factor *= bands.brightness.colour_correction(index, bands.hertz)
    return flux * factor, error * factor


def _check_pair(q: BandCube, u: BandCube) -> None:
    """Refuse maps that are not the Q and U of one observation."""
    for wanted, cube in (("Q", q), ("U", u)):
        if (stokes := describe(cube).stokes) not in (None, wanted):
            raise ValueError(
                f"The maps given as {wanted.lower()} show Stokes {stokes}. "
                f"Read them with stokes='{wanted}'."
            )
    if q.data.shape != u.data.shape or not _on_one_grid(q, u):
        raise ValueError(
            f"Q and U must be on one grid, in one frame, but they differ: Q is {q.data.shape} and "
            f"U is {u.data.shape}, or their pixels are at other places. Regrid one onto the other."
        )
    if not _same_frequencies(describe(q).hertz, describe(u).hertz):
        raise ValueError(f"Q is at {q.frequencies}, but U at {u.frequencies}. Give the same bands.")


def _same_frequencies(first: Any, second: Any) -> bool:
    if first is None or second is None:
        return True
    return np.shape(first) == np.shape(second) and bool(np.allclose(first, second, rtol=1e-3))


def _on_one_grid(q: BandCube, u: BandCube) -> bool:
    first, second = describe(q).grid, describe(u).grid
    if first.frame is None or second.frame is None:
        return first.frame is None and second.frame is None
    if not first.frame.is_equivalent_frame(second.frame):
        return False
    if isinstance(first, HealpixGrid):
        return True  # either order of the pixels shows the same sky
    pixels = np.array([[0.5, 0.5], [0.3, 0.5], [0.5, 0.3]]) * first.shape[::-1]
    offsets = to_vectors(to_lonlat(q.wcs, pixels)) - to_vectors(to_lonlat(u.wcs, pixels))
    pixel = np.radians(np.sqrt(abs(np.linalg.det(np.asarray(first.jacobian)))))
    return not np.any(np.abs(offsets) > _SAME_PIXEL * pixel)


def _convention(given: str | None, q: BandCube, u: BandCube) -> str:
    if given is not None:
        if str(given).upper() not in ("IAU", "COSMO"):
            message = f"convention must be 'IAU' or 'COSMO', not {given!r}."
            raise about(ValueError(message), "convention")
        return given.upper()
    if stated := describe(u).polarization_convention or describe(q).polarization_convention:
        return stated
    if not isinstance(describe(u).grid, HealpixGrid):
        return "IAU"  # the FITS standard's
    warn(
        "The maps have no POLCCONV, so U is taken to have HEALPix's usual sign, COSMO. "
        "If it has the IAU's, the angles are mirrored: give convention.",
        "convention",
    )
    return "COSMO"


def _copy_of(sources: Any, measured: QTable) -> QTable:
    """Return a table of the sources, to which columns for the measured bands can be added."""
    if isinstance(sources, Table):
        table = QTable(sources, copy=True)
    elif isinstance(sources, SkyCoord):
        table = QTable({"id": measured["id"], "sky_centroid": sources.reshape(-1)})
    else:
        table = QTable({name: measured[name] for name in ("id", "x_centroid", "y_centroid")})
    ghz = measured.meta.get("frequencies_ghz")
    if not _same_frequencies(table.meta.get("frequencies_ghz"), ghz):
        raise ValueError(
            f"The catalogue's bands are at {table.meta['frequencies_ghz']} GHz, but Q and U at "
            f"{ghz}. Use the same bands, or give only the catalogue's sky_centroid."
        )
    if ghz is not None:
        table.meta.setdefault("frequencies_ghz", ghz)
    return table


def _turn_to_own_frame(table: QTable, measured: QTable) -> tuple[str, np.ndarray]:
    """Return the frame of a table's positions, and the radians to add to the maps' angles."""
    if "sky_centroid" not in measured.colnames:
        return "pixels", np.zeros(len(table))
    on_map = measured["sky_centroid"]
    own = sky_positions(table)
    own = on_map if own is None else own
    source, target = (sky.frame.replicate_without_data() for sky in (on_map, own))
    east, north = frame_rotations(lonlat_in(source, on_map), source, target)[:, :, 1].T
    return target.name, np.arctan2(east, north)
