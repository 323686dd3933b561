"""The commands' files: checking their names before the work, and writing them after it."""

import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import astro_ilcdetect as ilc

from .options import Options

if TYPE_CHECKING:
    from astropy.table import QTable

_PRINTED_ROWS = 30
_PICTURES = ".png", ".pdf", ".svg", ".jpg", ".eps"


def check_outputs(given: Options) -> None:
    """Refuse, before any work, the files that could not be written after it."""
    from ..io.atomic import check_writable
    from ..io.catalogs import check_catalog_name
    from ..io.map_layout import check_maps_name
    from ..io.regions import check_regions_name

    name_checks = {
        "output": check_catalog_name,
        "counts": check_catalog_name,
        "regions": check_regions_name,
        "plot": _check_picture_name,
        "counts_plot": _check_picture_name,
        "report": _check_report_name,
        "maps": check_maps_name,
        "residual": check_maps_name,
        "depth": check_maps_name,
        "psf_file": check_maps_name,
    }
    taken = _existing_files([value for name, value in given.items() if name not in name_checks])
    for name, check_name in name_checks.items():
        if (path := given.get(name)) is None:
            continue
        check_name(path)
        if path.expanduser().resolve() in taken:
            raise ValueError(
                f"{path} is named twice, as an input or another output. Give it a name of its own."
            )
        taken.add(check_writable(path, given["overwrite"]).resolve())


def _existing_files(values: list[Any]) -> set[Path]:
    """Return the files that some options' values name, alone or in lists."""
    items = [item for value in values for item in (value if isinstance(value, tuple) else [value])]
    texts = [str(item) for item in items if isinstance(item, str | Path)]
    names = [name for text in texts for name in (text, *text.split(","))]
    # Unlike Path.is_file, this takes any text, such as a list too long to be a name.
    return {Path(name).resolve() for name in names if os.path.isfile(name)}  # noqa: PTH113


def _check_picture_name(path: Path) -> None:
    from ..display.drawing import new_figure

    if path.suffix.lower() not in _PICTURES:
        raise ValueError(f"{path} does not end in a picture format. Use {', '.join(_PICTURES)}.")
    new_figure(1, 1)  # which says what to install, if matplotlib is missing


def _check_report_name(path: Path) -> None:
    from ..display.report.page import check_report_name

    check_report_name(path)


def check_regions_frame(cube: Any, given: Options) -> None:
    """Refuse, before the search, a frame that these maps do not have."""
    is_healpix = isinstance(cube, ilc.HealpixCube)
    frame = given["regions_frame"]
    if is_healpix and frame == "image":
        raise ValueError("--regions-frame image needs a flat image. Leave it out for HEALPix maps.")
    if frame is not None and given["regions"] is None:
        click.echo("Warning: --regions-frame is not used without --regions.", err=True)
    if frame not in (None, "image") and not is_healpix and cube.wcs is None:
        raise ValueError("The maps have no sky WCS. Use --regions-frame image.")


def command_line() -> str:
    """Return the command that is running, as a shell would take it."""
    return shlex.join(["ilcdetect", *click.get_current_context().obj])


def save_figure(figure: Any, path: Path) -> None:
    """Write a picture, whose name `check_outputs` has passed."""
    from ..io.output import writing

    with writing(path, overwrite=True) as temporary:
        figure.savefig(temporary)


def write_curve(curve: "QTable", given: Options) -> None:
    """Write a table of numbers to ``--output``, or print it."""
    if given["output"] is not None:
        ilc.write_catalog(curve, given["output"], overwrite=given["overwrite"])
        return
    view = curve.copy()
    for column in view.itercols():
        column.info.format = ".4g"
    click.echo("\n".join(view.pformat(max_lines=-1, max_width=-1)))


def write_sources(table: "QTable", given: Options) -> None:
    """Write a catalogue to ``--output`` or print it, and write its regions."""
    from ..display.readable import printed

    overwrite = given["overwrite"]
    if given["output"] is None:
        click.echo(printed(table, _PRINTED_ROWS))
    else:
        ilc.write_catalog(table, given["output"], overwrite=overwrite)
    if given["regions"] is not None:
        color_by = "finder" if "finder" in table.colnames else "flags"
        frame = given["regions_frame"]
        ilc.write_regions(
            table, given["regions"], overwrite=overwrite, frame=frame, color_by=color_by
        )
