"""Putting the report together."""

import copy
import io
import json
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import QTable

from ...catalog.table import bands_of
from ...data.arrays import is_lazy
from ...data.cube import BandCube, describe, inverted, select_bands
from ...data.types import MapsLike
from ...engine.pipeline import Pipeline
from ...exceptions import listening
from ...finders.base import FilterMaps, Finder
from ...finders.combined import CombinedFinder
from ...finders.single import SingleFinder
from ...io.atomic import PathLike, check_writable, replacing
from ...io.inputs import as_cube
from ..drawing import SATURATED
from ..numbers import band_names
from ..readable import flux_unit, readable_columns
from ..views import View
from . import checks
from .provenance import band_summaries, finder_of, script_for, settings_of
from .stamps import packed_stamps

if TYPE_CHECKING:
    import jinja2

_ROOM = 13_000_000  # bytes for the table and the stamps, which leaves the page under 20 MB


def check_report_name(path: PathLike) -> None:
    """Refuse a report's name, or a report for which a package is missing."""
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"{path} does not end in .html. Give the report a name that does.")
    _template()


def _template() -> "jinja2.Template":
    try:
        import jinja2
        import matplotlib  # noqa: F401 - its absence is told now, with the same remedy
    except ImportError as error:
        message = (
            f"A report needs {error.name}. Install the 'report' extra: astro-ilcdetect[report]."
        )
        raise ImportError(message) from None
    loader = jinja2.PackageLoader("astro_ilcdetect.display", "report")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.policies["json.dumps_kwargs"] = {
        "ensure_ascii": False,
        "separators": (",", ":"),
        "allow_nan": False,
    }
    return environment.get_template("page.html")


def write_report(
    data: MapsLike,
    sources: QTable | None,
    path: PathLike,
    *,
    finder: Finder | None = None,
    maps: FilterMaps | None = None,
    title: str | None = None,
    command: str | None = None,
    warnings: Sequence[str] = (),
    overwrite: bool = False,
) -> None:
    """Write one HTML page, which needs no network, that shows what was found and whether to believe it.

    It needs the ``report`` extra. The maps are searched again, inverted, so it takes longer than the catalogue did.

    Parameters
    ----------
    data : array_like or BandCube
        The maps, flat or HEALPix, with the mask that they were searched with.
    sources : astropy.table.QTable or None
        The finder's table. None, for nothing found, needs ``finder``.
    path : str or os.PathLike
        It ends in ``.html``.
    finder : Finder, optional
        The one that made the table. By default it is rebuilt from the table's ``meta``.
    maps : FilterMaps, optional
        From `Finder.catalog_and_maps`, which saves a search.
    title : str, optional
        By default, the file's name.
    command : str, optional
        What repeats the run. By default, the finder's call.
    warnings : sequence of str, optional
        Any to show beside those that the finder gives here.
    overwrite : bool, optional
        Whether to replace an existing file.
    """
    check_report_name(path)
    check_writable(path, overwrite)
    if sources is None and finder is None:
        raise ValueError(
            "With no sources there are no settings to go by. Give finder, or the table of finder.catalog."
        )
    cube = as_cube(data)
    with listening(silent=True) as heard:
        finder = finder or finder_of(sources, cube)
        sources = finder.catalog(cube) if sources is None else sources
        with _maps_of(finder, cube, maps) as maps:
            content = _content(finder, cube, sources, maps)
    page = _template().render(
        title=Path(path).stem if title is None else title,
        command=script_for(finder) if command is None else command,
        warnings=list(dict.fromkeys([*map(str, warnings), *heard])),
        **content,
    )
    with replacing(path, overwrite) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")


@contextmanager
def _maps_of(finder: Finder, cube: BandCube, maps: FilterMaps | None) -> Iterator[FilterMaps]:
    """Provide the detection maps; on disk, if the data are."""
    if maps is not None and maps.significance.shape != cube.data.shape[1:]:
        raise ValueError(
            f"maps have shape {maps.significance.shape}, unlike the data. Give their own, or none."
        )
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        yield (
            maps
            or finder.catalog_and_maps(
                cube, output=Path(folder, "maps.fits") if is_lazy(cube.data) else None
            )[1]
        )


@contextmanager
def _one_spectrum(
    finder: Finder, cube: BandCube, maps: FilterMaps, sources: QTable
) -> Iterator[tuple[FilterMaps, str]]:
    """Provide the maps of a bank's most used spectrum, and a note. The best of several is not Gaussian."""
    single = next(iter(finder.finders.values())) if isinstance(finder, CombinedFinder) else finder
    setup = Pipeline(finder.settings, cube).setup
    if setup.spectra is None or len(setup.spectra) == 1 or not isinstance(single, SingleFinder):
        yield maps, ""
        return
    used = list(sources.columns.get("a_spectrum", []))
    index = int(np.argmax([used.count(name) for name in setup.names]))
    single = copy.copy(single)
    single.spectrum = setup.spectra[index]
    with _maps_of(single, cube, None) as plain:
        yield plain, f" This is for one of the bank's spectra, {setup.names[index]}."


def _content(finder: Finder, cube: BandCube, sources: QTable, maps: FilterMaps) -> dict[str, Any]:
    view, used = View(describe(cube).grid), bands_of(sources, len(cube.data))
    residual = finder.residual(cube, sources)
    significance = view.image(maps.significance)

    settings, signless = finder.settings, finder.settings.is_signless
    with listening(silent=True):  # what is said of the inverted map would mislead
        negatives = None if signless else finder.catalog(inverted(cube))
    with _one_spectrum(finder, cube, maps, sources) as (plain, note):
        empty = ~view.near(sources, 2.5)
        histogram = checks.significance_histogram(
            view.image(plain.significance), empty, signless, note
        )
        noise = checks.noise_map(view, plain.error, str(sources.meta.get("data_unit", "")), note)
    panels = [
        histogram,
        checks.inverted_rows(sources, negatives),
        noise,
        checks.total_over_peak(sources),
        *checks.residual_maps(view, residual, sources),
    ]

    catalogue = _catalogue(sources, view, len(used))
    room = _ROOM - len(json.dumps(catalogue, ensure_ascii=False).encode())
    catalogue["stamps"] = packed_stamps(select_bands(cube, used), residual, sources, room)
    return {
        "n_rows": len(sources),
        "n_flagged": np.count_nonzero(sources["flags"]),
        "n_inverted": None if negatives is None else len(negatives),
        "expected_false": sources.meta.get("expected_false"),
        "threshold": settings.threshold,
        "shape": view.shape,
        "saturated": SATURATED,
        "map": _map_picture(significance),
        "catalogue": catalogue,
        "checks": panels,
        "bands": band_summaries(cube, sources, used),
        "settings": settings_of(sources),
    }


def _colours() -> np.ndarray:
    """Return the red, green and blue of 255 levels from low to high, and then of a blank pixel."""
    from matplotlib import colormaps

    return np.vstack(
        [colormaps["RdBu_r"](np.linspace(0, 1, 255), bytes=True)[:, :3], [204] * 3]
    ).astype(np.uint8)


def _map_picture(significance: np.ndarray) -> str:
    from PIL import Image

    levels = np.nan_to_num(np.rint(127 * (1 + np.clip(significance / SATURATED, -1, 1))), nan=255)
    picture, stream = Image.fromarray(levels[::-1].astype(np.uint8)), io.BytesIO()
    picture.putpalette(_colours().tobytes())
    picture.save(stream, "png")
    return checks.as_uri(stream.getvalue())


def _catalogue(sources: QTable, view: View, n_bands: int) -> dict[str, Any]:
    """Return what the page's script needs of the rows."""
    columns = {one.heading: one.texts for one in readable_columns(sources)} if len(sources) else {}
    places = view.places(sources).round(2).tolist() if len(sources) else []
    headings = list(columns)
    return {
        "headings": headings,
        "rows": list(zip(*columns.values(), strict=True)),
        "places": [place if np.isfinite(place).all() else None for place in places],
        "radius": view.marker_radius(sources),
        "bands": band_names(sources, n_bands),
        "firstBand": headings.index("S/N") + 1 if headings else 0,
        "ghz": np.atleast_1d(sources.meta.get("frequencies_ghz", [])).tolist(),
        "fluxUnit": flux_unit(sources)[1] if len(sources) else "",
        "mapUnit": str(sources.meta.get("data_unit", "")),
        "colours": _colours().tolist(),
    }
