"""The options that say how to read the maps, and the command that shows what was read."""

import re
from pathlib import Path
from typing import Any

import click

import astro_ilcdetect as ilc

from .options import NUMBER, Options, naming_options, quantities, together

reading = together(
    click.argument("files", nargs=-1, required=True, metavar="FILE..."),
    click.option(
        "--frequencies",
        help="One for each band, in the files' order: 22.8,33,40.7GHz or 250,350um.",
    ),
    click.option(
        "--fwhm", help="Beam widths, one for all bands or one each: 1.05deg, 18,25arcsec or 3pix."
    ),
    click.option(
        "--psf",
        multiple=True,
        help="A PSF image, BEAMS table, radial profile or B_ell; one for each band.",
    ),
    click.option(
        "--psf-unit", help="The unit of a profile's radii, if its file names none; or 'ell'."
    ),
    click.option(
        "--psf-map",
        multiple=True,
        help="A FITS cube of the beam's major axis, minor axis and angle across the field, in "
        "degrees. One for all bands, or repeat for each.",
    ),
    click.option(
        "--transfer",
        multiple=True,
        help="A FITS image of the map-maker's response against (ell_x, ell_y). One for all bands, "
        "or repeat for each; 'none' for a band that was not filtered.",
    ),
    click.option(
        "--bandpass",
        multiple=True,
        help="A table of response against frequency. Repeat for each band; 'none' for a band "
        "without one.",
    ),
    click.option(
        "--reference-index",
        default=-1.0,
        show_default=True,
        help="With --bandpass: the spectral index for which maps in Jy are calibrated.",
    ),
    click.option(
        "--calibration-error",
        help="For the spectral index; one for all bands or one each: 0.05, or 2,5%.",
    ),
    click.option(
        "--unit",
        multiple=True,
        help="Such as Jy/beam or uK_CMB. Repeat for each band if they differ.",
    ),
    click.option(
        "--errors", multiple=True, help="A noise map, a number, or 'none'. Repeat for each band."
    ),
    click.option(
        "--error-type",
        type=click.Choice(["std", "var", "ivar", "weight"]),
        default="std",
        help="What --errors holds.",
    ),
    click.option(
        "--primary-beam",
        multiple=True,
        help="The response that a map was divided by. Repeat for each band.",
    ),
    click.option(
        "--mask", multiple=True, help="A map that is zero or blank where pixels are to be ignored."
    ),
    click.option(
        "--keep-pixels",
        is_flag=True,
        help="Take every finite pixel as data, even constant padding and lone spikes.",
    ),
    click.option("--hdu", help="The extension to read, by number or name; or one for each file."),
    click.option("--stokes", help="The polarisation to read.  [default: I]"),
    click.option(
        "--third-axis",
        type=click.Choice(["bands", "stokes"]),
        help="What three unlabelled planes are.",
    ),
    click.option(
        "--beam-fixed-in",
        type=click.Choice(["sky", "pixels"]),
        help="Where the beam keeps its shape. By default, in pixels for a SIN or NCP header's.",
    ),
    click.option("--grid", type=int, help="Use this band's pixels and field, counting from 0."),
    click.option("--frame", help="HEALPix: the maps' sky frame, such as galactic."),
    click.option(
        "--order", type=click.Choice(["ring", "nested"]), help="HEALPix: the pixels' order."
    ),
    click.option("--field", default="0", help="HEALPix: the column to read."),
    click.option(
        "--pixel-window/--no-pixel-window",
        default=None,
        help="Whether to widen the beams by the pixel. By default, only a HEALPix header's.",
    ),
)

_PASSED_UNCHANGED = (
    "psf_unit",
    "error_type",
    "stokes",
    "third_axis",
    "beam_fixed_in",
    "grid",
    "frame",
    "order",
    "pixel_window",
    "keep_pixels",
    "reference_index",
)


def _paths(values: tuple[str, ...]) -> list[Any] | None:
    """Accept a repeated option, or one list with commas. Numbers stay numbers."""
    parts = [
        part for value in values for part in ([value] if Path(value).exists() else value.split(","))
    ]
    return [float(part) if re.fullmatch(NUMBER, part) else part for part in parts] or None


def _optional_paths(values: tuple[str, ...]) -> list[Any] | None:
    """Read files that only some bands may have, with "none" for the others."""
    paths = _paths(values)
    return paths and [None if path == "none" else path for path in paths]


def _key(text: str) -> int | str:
    return int(text) if text.isdigit() else text


def read_cube(options: Options) -> Any:
    """Read the files as the options say."""
    return ilc.read_bands(list(options["files"]), **reading_arguments(options))


def reading_arguments(options: Options) -> dict[str, Any]:
    """Turn options into the keywords of `read_bands`."""
    errors = _paths(options["errors"])
    hdus = [_key(part) for part in (options["hdu"] or "").split(",") if part]
    # WMAP's unit, "mK,thermodynamic", has a comma of its own.
    units = [
        unit
        for value in options["unit"]
        for unit in (value.split(",") if "/" in value else [value])
    ]
    arguments = {name: options[name] for name in _PASSED_UNCHANGED}
    for name in ("psf", "primary_beam", "mask"):
        arguments[name] = _paths(options[name])
    for name in ("transfer", "psf_map", "bandpass"):
        arguments[name] = _optional_paths(options[name])
    for name in ("frequencies", "fwhm", "calibration_error"):
        arguments[name] = quantities(options[name], f"--{name.replace('_', '-')}")
    arguments["unit"] = units or None
    arguments["errors"] = False if errors == ["none"] else errors
    arguments["hdu"] = hdus or None
    arguments["field"] = _key(options["field"])
    return arguments


@click.command()
@reading
def inspect(**given: Any) -> None:
    """Show what is understood of each band, and from which keyword."""
    from ..data.cube import describe
    from ..data.description import REMEDIES
    from ..exceptions import arguments_of
    from ..io.assembly import assemble
    from ..io.bands import list_bands
    from ..io.summary import summarise

    arguments = reading_arguments(given)
    grid = arguments.pop("grid")
    bands = list_bands(list(given["files"]), **arguments)
    for band in bands:
        summary = summarise(band)
        click.echo(summary.pop("name"))
        for what, text in summary.items():
            remedies = REMEDIES[what] if what in band.lacks else ()
            click.echo(f"  {what:10} {naming_options(text, remedies)}")
    try:
        cube = assemble(bands, grid, load=False)
        shape = " x ".join(map(str, cube.data.shape))
        click.echo(f"Together: {shape}, unit '{describe(cube).brightness}'.")
    except ValueError as error:
        click.echo(f"Not yet usable together: {naming_options(error, arguments_of(error))}")
