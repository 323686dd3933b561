"""Looking over a map before it is searched: for bad pixels, and for noise that is not Gaussian."""

from functools import partial
from typing import Any

import numpy as np

from ..exceptions import warn
from .arrays import is_dask, is_lazy, read, to_dask
from .bad_pixels import BadPixels, MapScan, is_noisy
from .blanks import SENTINEL
from .cube import Cube, describe, redescribed, with_mask

#: Quantiles at which a map is compared with Rayleigh's distribution, and the tolerance of each.
_QUANTILES = np.array([0.05, 0.25, 0.75])
_TOLERANCES = np.array([0.15, 0.06, 0.06])
_LEAST_SAMPLE = 2000  # pixels, from which those quantiles are known well enough


def screen_band(scan: MapScan, name: str, stokes: str | None) -> BadPixels:
    """Find a band's bad pixels, and warn of any that are not plain zero padding."""
    bad = scan.bad_pixels()
    if not bad.is_zero_padding:
        warn(
            f"{name} has pixels that are not data, and they are left out: {bad}. If they are "
            "measurements, give keep_pixels to read_bands or BandCube.",
            "keep_pixels",
        )
    if stokes != "P" and _has_rayleigh_noise(np.where(bad.where(scan.rows), np.nan, scan.rows)):
        warn_of_polarized_intensity(f"{name} has no negative pixel, and looks like")
    return bad


def warn_of_polarized_intensity(subject: str) -> None:
    """Warn that the significances of a map of sqrt(Q² + U²) cannot be trusted."""
    warn(
        f"{subject} a map of polarised intensity, whose noise is not Gaussian. Expect false rows "
        "and biased fluxes. Find sources in Stokes I, and measure them in Q and U with "
        "polarization."
    )


def _has_rayleigh_noise(rows: np.ndarray) -> bool:
    values = rows[np.isfinite(rows)]
    if len(values) < _LEAST_SAMPLE or values.min() < 0 or np.array_equal(values, np.rint(values)):
        return False
    expected = np.median(values) * np.sqrt(np.log(1 - _QUANTILES) / np.log(0.5))
    matches = np.abs(np.quantile(values, _QUANTILES) - expected) < _TOLERANCES * expected
    return bool(matches.all()) and is_noisy(rows)


def screened(cube: Cube) -> Cube:
    """Return a cube whose mask also hides the pixels that are not data."""
    description = describe(cube)
    if description.keep_pixels or description.left_out is not None:
        return cube
    if description.stokes == "P":
        warn_of_polarized_intensity("This is")
    n_bands = len(cube.data)
    # Reading part of a dask chunk costs as much as reading all of it.
    is_chunked_image = is_dask(cube.data) and cube.data.ndim == 3
    least_strip = max(cube.data.chunks[1]) if is_chunked_image else 0
    found = []
    for band in range(n_bands):
        scan = MapScan(partial(_read_unmasked, cube, band), cube.data.shape[1:], least_strip)
        name = f"Band {band}" if n_bands > 1 else "The map"
        found.append(screen_band(scan, name, description.stokes))
    if any(found):
        cube = with_mask(cube, _mask(cube.data, found))
    return redescribed(cube, left_out=tuple(map(str, found)))


def _read_unmasked(cube: Cube, band: int, span: slice) -> np.ndarray:
    mask = cube.mask
    if mask is not None:
        mask = mask[band, span] if mask.ndim == cube.data.ndim else mask[span]
    sigma = describe(cube).sigma
    sigma = sigma[band, span] if sigma is not None and sigma.shape == cube.data.shape else None
    values, mask, sigma = read((cube.data[band, span], mask, sigma))
    return where_measured(values if mask is None else np.where(mask, np.nan, values), sigma)


def where_measured(values: np.ndarray, sigma: np.ndarray | None) -> np.ndarray:
    """Return pixels with NaN wherever their uncertainty already says that they are not data."""
    return values if sigma is None else np.where((sigma > 0) & (sigma < SENTINEL), values, np.nan)


def _mask(data: Any, found: list[BadPixels]) -> Any:
    """Return which pixels of each band are bad, lazily if the data are lazy."""
    if not is_lazy(data):
        return np.array([bad.where(plane) for bad, plane in zip(found, data, strict=True)])
    import dask.array as da

    planes = []
    for bad, plane in zip(found, to_dask(data), strict=True):
        empty = np.empty((0,) * plane.ndim, bool)
        planes.append(plane.map_overlap(bad.where, bad.margin, boundary="none", meta=empty))
    return da.stack(planes)
