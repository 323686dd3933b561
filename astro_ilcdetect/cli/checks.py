"""The commands that check a survey: ``completeness``, ``purity`` and ``estimate-psf``."""

from pathlib import Path
from typing import Any

import click

import astro_ilcdetect as ilc

from . import options
from .commands import MAPS_AND_FINDER
from .finding import cluster, make_finder, read_spectrum
from .help import command
from .options import together
from .outputs import check_outputs, save_figure, write_curve
from .reading import read_cube

_curve_output = click.option(
    "-o",
    "--output",
    type=Path,
    help="The table: .ecsv, .fits, .vot or .csv. By default it is printed.",
)

_injection = together(
    click.option(
        "--fluxes",
        help="In the first band, such as 1,2,4mJy; or plain values of a, or of y0. "
        "By default, around the threshold.",
    ),
    click.option(
        "--inject-spectrum", help="Their spectrum. By default --spectrum, or else powerlaw:0."
    ),
    click.option(
        "--size",
        help="Their own FWHM: 20arcsec or 5pix. By default they are points. "
        "For clusters it is theta500, by default 2.4arcmin.",
    ),
    click.option(
        "--n-sources", default=200, show_default=True, help="How many to inject at each flux."
    ),
    options.seed,
)


@command(
    MAPS_AND_FINDER
    | {
        "The injected sources": _injection,
        "Files to write": together(
            _curve_output,
            click.option("--plot", type=Path, help="A picture of the curve."),
            options.overwrite,
        ),
    },
    examples="""
    ilcdetect completeness image.fits --plot completeness.png
    ilcdetect completeness image.fits --fluxes 1,2,4,8mJy --size 10arcsec
    """,
)
def completeness(**given: Any) -> None:
    """Inject sources into the maps, and report the share recovered against flux."""
    check_outputs(given)
    fluxes = options.quantities(given["fluxes"], "--fluxes")
    size = options.one_quantity(given["size"], "--size")
    finder = make_finder(given)
    cube = read_cube(given)
    spectrum = read_spectrum(given["inject_spectrum"])
    has_spectrum = given["spectrum"] is not None and not given["method"].startswith("np-")
    if spectrum is None and not has_spectrum and given["method"] != "clusters":
        spectrum = read_spectrum(given["spectrum"] or "powerlaw:0")
        click.echo(f"Injecting sources of spectrum {spectrum}.", err=True)
    with cluster(given["scheduler"]):
        curve = ilc.completeness(
            finder,
            cube,
            fluxes,
            spectrum=spectrum,
            size=size,
            n_sources=given["n_sources"],
            seed=given["seed"],
        )
    write_curve(curve, given)
    if given["plot"]:
        save_figure(ilc.plot.completeness(curve), given["plot"])
    unit = getattr(curve["flux"], "unit", None) or ""
    for percent in (50, 90):
        if (flux := curve.meta.get(f"flux_at_{percent}")) is not None:
            limit = f"{flux:.3g} {unit}".strip()
            snr = curve.meta[f"snr_at_{percent}"]
            click.echo(f"{percent} % complete at {limit}, or {snr:.1f} times the local error.")


@command(
    MAPS_AND_FINDER | {"Files to write": together(_curve_output, options.overwrite)},
    examples="ilcdetect purity image.fits --threshold 4",
)
def purity(**given: Any) -> None:
    """Search the inverted maps, and report the share of rows that are real against threshold."""
    check_outputs(given)
    finder = make_finder(given)
    cube = read_cube(given)
    with cluster(given["scheduler"]):
        write_curve(ilc.purity(finder, cube), given)


_psf_files = together(
    click.option(
        "--sources",
        type=Path,
        help="A catalogue of these maps to read, .ecsv or .fits. By default they are searched.",
    ),
    click.option(
        "-o", "--output", "psf_file", type=Path, required=True, help="The FITS file to write."
    ),
    options.overwrite,
)


@command(
    MAPS_AND_FINDER | {"Files": _psf_files},
    name="estimate-psf",
    examples="""
    ilcdetect estimate-psf image.fits -o psf.fits
    ilcdetect detect image.fits --psf psf.fits
    """,
)
def estimate_psf(**given: Any) -> None:
    """Measure each band's PSF from the bright, unresolved sources."""
    from ..io.maps import write_psfs

    check_outputs(given)
    finder = make_finder(given)
    cube = read_cube(given)
    with cluster(given["scheduler"]):
        stored = given["sources"]
        sources = finder.catalog(cube) if stored is None else ilc.read_catalog(stored)
        images = ilc.estimate_psf(cube, sources)
    path = given["psf_file"]
    write_psfs(images, sources.meta.get("pixel_matrix"), path, given["overwrite"])
    click.echo(
        f"Wrote {len(images)} PSF image(s) to {path}, by rising frequency. Give it to --psf."
    )
