"""What a pipeline gives back: its table, with the settings that made it, and its whole maps."""

from collections.abc import Iterator
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from ..catalog.flags import SourceFlags
from ..catalog.geometry import geometry_meta
from ..catalog.records import CLUSTER_COLUMNS
from ..catalog.table import described, make_table
from ..data.arrays import is_lazy
from ..data.cube import BandCube
from ..data.description import FlatGrid, HealpixGrid
from ..detect.maps import Maps
from ..exceptions import about
from ..io.atomic import PathLike
from ..io.maps import stream_maps
from .pipeline import Piece, Pipeline
from .settings import spectrum_name
from .tasks import Found
from .verdicts import SpectralVerdicts

#: Text, numbers and lists of numbers, which every catalogue format can hold.
Meta = dict[str, Any]

_LARGEST_MAPS = 4e9  # bytes of maps that are made in memory from data that are not


def settings_meta(pipeline: Pipeline) -> Meta:
    """Describe a finder's settings."""
    settings = pipeline.settings
    window = pipeline.setup.window_shape(pipeline.grid.jacobian)
    finds_clusters = settings.theta500 is not None
    meta = {
        "finder_class": settings.name,
        "threshold": settings.threshold,
        "noise_model": settings.noise,
    }
    optional = {
        "source_spectrum": "; ".join(pipeline.setup.names),
        "nulled_spectra": "; ".join(map(spectrum_name, settings.null)),
        "window_shape": None if settings.degree is None else list(window),
        "polynomial_degree": settings.degree,
        "bands_used": settings.bands and ",".join(map(str, settings.bands)),
        "min_separation": None if settings.min_separation is None else str(settings.min_separation),
        "exclude_border": settings.exclude_border,
        "n_brightest": settings.n_brightest,
        "sizes_fitted": None if finds_clusters else settings.sizes,
        "max_size_beams": None if finds_clusters else settings.max_size,
        "sign_listed": None if finds_clusters or settings.is_signless else settings.sign,
        "theta500_arcmin": None if settings.theta500 is None else settings.theta500.value.tolist(),
    }
    return meta | {
        key: value for key, value in optional.items() if value is not None and value != ""
    }


def _data_meta(pipeline: Pipeline) -> Meta:
    description, jacobian = pipeline.description, pipeline.grid.jacobian
    beams = [beam.in_pixels(jacobian) for beam in description.known_beams()]
    meta: Meta = {"data_unit": str(description.brightness)} if str(description.brightness) else {}
    if description.hertz is not None:
        meta["frequencies_ghz"] = (description.hertz / 1e9).tolist()
    if isinstance(pipeline.grid, FlatGrid):
        meta["fwhm_pixels"] = [round(beam.axes[0], 6) for beam in beams]
    if description.sky_beams is not None:
        meta["fwhm_arcsec"] = [round(3600 * beam.axes[0], 6) for beam in description.sky_beams]
    if jacobian is not None and isinstance(pipeline.grid, FlatGrid):
        # Rounded, so that a FITS card holds it exactly.
        digits = 8 - int(np.floor(np.log10(np.abs(jacobian).max())))
        meta["pixel_matrix"] = [round(value, digits) for value in jacobian.ravel().tolist()]
    meta |= geometry_meta(pipeline.cube.wcs, description.known_beams())
    if not np.isfinite(pipeline.setup.jansky(jacobian)).all():
        meta["why_no_flux"] = pipeline.setup.why_no_flux()
    return meta


def table_of(
    pipeline: Pipeline,
    rows: np.ndarray,
    meta: Meta,
    own_columns: dict[str, np.ndarray],
    verdicts: SpectralVerdicts | None = None,
) -> QTable:
    """Turn rows into the table, adding what is known of the data to its ``meta``."""
    meta, rows = meta | _data_meta(pipeline), rows.copy()
    if isinstance(pipeline.grid, HealpixGrid):
        rows["xy"] = rows["xy_error"] = np.nan
    verdicts = verdicts or SpectralVerdicts(rows, pipeline.cube, pipeline.setup)
    rows["flags"] |= SourceFlags.SZ_OR_CMB * verdicts.looks_like_sz_or_cmb()
    has_flux = "why_no_flux" not in meta
    unit, frame, hertz = pipeline.cube.unit, pipeline.grid.frame, pipeline.description.hertz
    return make_table(
        rows,
        unit,
        frame,
        hertz,
        has_flux,
        meta,
        own_columns,
        pipeline.settings.name_prefix,
        pipeline.description,
    )


def single_table(pipeline: Pipeline, rows: np.ndarray, extra: Meta) -> QTable:
    """Return the table of one finder."""
    meta = settings_meta(pipeline) | extra
    if pipeline.setup.clusters is not None:
        return _cluster_table(pipeline, rows, meta)
    if pipeline.settings.degree is not None or pipeline.settings.spectrum is not None:
        return table_of(pipeline, rows, meta, {})
    verdicts = SpectralVerdicts(rows, pipeline.cube, pipeline.setup)
    best, used = verdicts.spectrum_columns()
    table = table_of(pipeline, rows, meta, {"best_spectrum": best}, verdicts)
    table["a_spectrum"] = used
    return described(table)


def _cluster_table(pipeline: Pipeline, rows: np.ndarray, meta: Meta) -> QTable:
    table = table_of(pipeline, rows, meta, {})
    table["flags"] &= ~int(SourceFlags.SZ_OR_CMB)  # it would be on every row
    units = {"theta500": u.arcmin, "y500": u.arcmin**2}
    for name, values in zip(CLUSTER_COLUMNS, rows["cluster"].T, strict=True):
        table[name] = values * units.get(name.removesuffix("_err"), 1)
    # With its error at the fitted size, as for any other row.
    table["a"] = table["y0"]
    table["a_err"] = np.abs(table["y0"] * rows["a_error"] / rows["a"])
    return described(table)


def search_meta(*searches: list[Found]) -> Meta:
    """State how many rows noise alone would give."""
    return {"expected_false": sum(one.expected_false for found in searches for one in found)}


def whole_maps(
    pieces: Iterator[Piece], cube: BandCube, output: PathLike | None, overwrite: bool
) -> Maps:
    """Join a cube's maps, in memory or in a file."""
    if output is not None:
        return stream_maps(pieces, cube, output, overwrite)
    n_bands, shape = len(cube.data), cube.data.shape[1:]
    size = 8 * (2 * n_bands + 3) * np.prod(shape, dtype=float)
    if is_lazy(cube.data) and size > _LARGEST_MAPS:
        message = (
            f"The maps would take {size / 1e9:.0f} GB of memory. Give output= to stream them to a "
            "file."
        )
        raise about(ValueError(message), "maps")
    whole = None
    for place, maps in pieces:
        if maps.amplitude.shape == shape:
            whole = maps
            continue
        whole = whole or Maps.blank(n_bands, shape)
        for target, piece in zip(whole, maps, strict=True):
            target[..., *place] = piece
    return whole or Maps.blank(n_bands, shape)
