"""Putting the report together."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from astropy.table import QTable

from ...data.types import MapsLike
from ...exceptions import listening
from ...finders.base import FilterMaps, Finder
from ...io.atomic import PathLike, check_writable
from ...io.inputs import as_cube
from ...io.output import writing
from ..flags import is_doubtful, lists_clusters
from . import summary
from .checks import run_checks
from .encoding import JSON_OPTIONS, palette
from .evidence import Evidence
from .provenance import finder_of, script_for, settings_of
from .rows import rows_content, rows_that_fit
from .sky import map_content, sky_content
from .thumbnails import thumbnails_content

if TYPE_CHECKING:
    import jinja2

MOST_BYTES = 20_000_000  # of a page: small enough to send by e-mail, and to open in a second
_TABLE_SHARE = 0.5  # of those, at most; the map and the figures take up to a third
_LAST_WORDS = 1000  # bytes, for what the page says of the cut-outs once they are known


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
    environment.policies["json.dumps_kwargs"] = JSON_OPTIONS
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
    """Write one HTML page that shows what was found, and whether to trust it.

    The page opens with no network, and is at most 20 MB. It needs the ``report`` extra. Its checks
    run the finder again on the sign-flipped maps, on the residual and for the depth, so it takes
    several times as long as the catalogue did.

    Parameters
    ----------
    data : array_like or BandCube
        The maps, flat or HEALPix, with the mask that they were searched with.
    sources : astropy.table.QTable or None
        The finder's table, from a search or from `Finder.measure`. It may have been summed or
        deboosted. None, for nothing found, needs ``finder``.
    path : str or os.PathLike
        The file to write. Its name ends in ``.html``.
    finder : Finder, optional
        The one that made the table. By default it is rebuilt from the table's ``meta``.
    maps : FilterMaps, optional
        From `Finder.catalog_and_maps`. Giving them saves a search.
    title : str, optional
        The page's heading. By default, the file's name.
    command : str, optional
        The command that made the catalogue. By default, Python that calls the finder is shown.
    warnings : sequence of str, optional
        Warnings to show, beside any that the finder gives here.
    overwrite : bool, optional
        Whether to replace an existing file.

    Examples
    --------
    >>> import astro_ilcdetect as ilc
    >>> cube, _ = ilc.simulate.sky(seed=1, size=150, n_sources=3)
    >>> finder = ilc.AdaptiveILCFinder(5, spectrum="powerlaw:-0.7")
    >>> sources, maps = finder.catalog_and_maps(cube)
    >>> ilc.write_report(cube, sources, "report.html", finder=finder, maps=maps)
    """
    check_report_name(path)
    check_writable(path, overwrite)
    if sources is None and finder is None:
        raise ValueError(
            "With no sources there are no settings to go by. "
            "Give finder, or the table of finder.catalog."
        )
    cube = as_cube(data)
    with listening(silent=True) as heard, ExitStack() as scratch:
        run = Evidence(finder or finder_of(sources, cube), cube, sources, maps, scratch)
        listed = rows_that_fit(run.sources, run.view, int(_TABLE_SHARE * MOST_BYTES))
        content = _content(run, listed)
        content["title"] = Path(path).stem if title is None else title
        content["command"] = script_for(run.finder, run.sources) if command is None else command
        content["warnings"] = list(dict.fromkeys([*map(str, warnings), *heard]))

        # The cut-outs have whatever room the rest of the page leaves.
        room = MOST_BYTES - len(_rendered(content)) - _LAST_WORDS
        content["data"]["thumbnails"] = thumbnails_content(run, listed, room)
    with writing(path, overwrite) as temporary:
        temporary.write_bytes(_rendered(content))


def _rendered(content: dict[str, Any]) -> bytes:
    return _template().render(content).encode(errors="replace")


def _content(run: Evidence, listed: QTable) -> dict[str, Any]:
    """Return what the template needs. Under ``data`` is what the page's scripts read."""
    flags = summary.flags_of(run)
    return {
        "headline": summary.headline(run),
        "tally": summary.tally(run),
        "files": summary.files(run),
        "field": summary.field(run),
        "band_table": summary.band_table(run),
        "flags": [flag for flag in flags if flag.n_rows],
        "n_rows": len(run.sources),
        "n_doubtful": int(is_doubtful(run.sources).sum()),
        "lists_clusters": lists_clusters(run.sources),
        "tried_several": bool(run.one_template),
        "checks": run_checks(run),
        "n_found_again": run.n_found_again,
        "bands": summary.band_details(run),
        "settings": settings_of(run.sources),
        "most_megabytes": MOST_BYTES / 1e6,
        "data": {
            "rows": rows_content(listed, run.view),
            "flags": [flag._asdict() for flag in flags],
            "map": map_content(run),
            "sky": sky_content(run.view),
            "mapUnit": str(run.sources.meta.get("data_unit", "")),
            "palette": palette(),
            "thumbnails": {"rows": {}},
        },
    }
