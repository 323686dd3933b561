"""The commands that make a catalogue: ``detect`` and ``measure``."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import astro_ilcdetect as ilc

from . import options
from .finding import cluster, finding, make_finder
from .help import command
from .options import Options, together
from .outputs import (
    check_outputs,
    check_regions_frame,
    command_line,
    save_figure,
    write_sources,
)
from .reading import read_cube, reading

if TYPE_CHECKING:
    from astropy.table import QTable

#: The options of every command that runs a finder, under their headings.
MAPS_AND_FINDER = {"Reading the maps": reading, "The finder": finding}

_survey = together(
    click.option(
        "--sum-components", is_flag=True, help="List one row for each source, not each component."
    ),
    click.option("--deboost", is_flag=True, help="Add fluxes corrected for flux boosting."),
    click.option(
        "--slope",
        type=click.FloatRange(0),
        help="That of the true counts, N(>S) ~ S^-slope. By default --deboost takes 1.5, and "
        "--counts fits it.",
    ),
    click.option(
        "--depth", type=Path, help="A FITS file of a point source's error, and area against flux."
    ),
    click.option("--counts", type=Path, help="A table of number counts in the first band."),
    click.option("--counts-plot", type=Path, help="A picture of the number counts."),
    click.option("--bins", help="The edges of their bins, such as 1,2,4,8mJy."),
)

_other_files = together(
    click.option(
        "--maps", type=Path, help="A FITS file of the amplitude, error, significance and weights."
    ),
    click.option("--residual", type=Path, help="A FITS file of the bands, less the sources."),
    click.option(
        "--plot", type=Path, help="A picture of the significance map and the strongest sources."
    ),
    click.option("--report", type=Path, help="An HTML page of the sources, and of checks on them."),
)


@command(
    MAPS_AND_FINDER
    | {
        "Files to write": together(options.catalog_output, _other_files, options.overwrite),
        "From a list to a survey": _survey,
    },
    examples="""
    # A radio image, with a page of checks and an overlay for DS9
    ilcdetect detect image.fits -o sources.fits --report report.html --regions sources.reg

    # Three bands whose headers lack their beams, searched for dusty galaxies
    ilcdetect detect 250.fits 350.fits 500.fits --fwhm 18,25,36arcsec --spectrum greybody:35,1.8,2

    # A millimetre survey with the CMB nulled: deboosted fluxes, depth and counts
    ilcdetect detect f090.fits f150.fits f220.fits --null cmb -o sources.fits \\
        --deboost --depth depth.fits --counts counts.ecsv --bins 10,20,40,80mJy
    """,
)
def detect(**given: Any) -> None:
    """Find the sources in FITS images or HEALPix maps."""
    from ..display.readable import summary_line
    from ..exceptions import listening

    check_outputs(given)
    bins = _check_survey_options(given)
    overwrite = given["overwrite"]
    with listening(silent=False) as heard, cluster(given["scheduler"]):
        finder = make_finder(given)
        cube = read_cube(given)
        check_regions_frame(cube, given)
        with _maps_file(cube, given) as output:
            if given["maps"] or given["plot"] or given["report"]:
                components, maps = finder.catalog_and_maps(cube, output=output, overwrite=overwrite)
            else:
                components = finder.catalog(cube)
            table = _write_catalogue(components, given)
            if given["residual"]:
                residual = finder.residual(cube, components)
                ilc.write_bands(residual, given["residual"], overwrite=overwrite)
            if given["plot"]:
                save_figure(ilc.plot.overview(cube, maps, table), given["plot"])
            if given["report"]:
                run: Options = {"finder": finder, "maps": maps, "command": command_line()}
                ilc.write_report(
                    cube, table, given["report"], warnings=heard, overwrite=overwrite, **run
                )
        if given["depth"] or bins is not None:
            _write_depth_and_counts(ilc.depth(finder, cube, sources=components), table, bins, given)
    spectrum = table.meta.get("source_spectrum")
    summary = summary_line(table) + (f" Spectrum: {spectrum}." if spectrum else "")
    click.echo(summary, err=given["output"] is None)  # a printed table has stdout to itself
    if "why_no_flux" in table.meta:
        click.echo(f"No fluxes in Jy: {table.meta['why_no_flux']}", err=True)


def _check_survey_options(given: Options) -> Any:
    """Refuse options that do not go together, and return the bins of any counts."""
    from ..survey.counts import check_bins

    wants_counts = given["counts"] or given["counts_plot"]
    if bool(wants_counts) != (given["bins"] is not None):
        raise click.UsageError("--counts and --counts-plot need --bins, and --bins one of them.")
    if given["slope"] is not None and not (wants_counts or given["deboost"]):
        click.echo("Warning: --slope is not used without --deboost or --counts.", err=True)
    bins = options.quantities(given["bins"], "--bins")
    if bins is not None:
        check_bins(bins)
    return bins


@contextmanager
def _maps_file(cube: Any, given: Options) -> Iterator[Path | None]:
    """Provide the file for the maps. Data too large for memory need one, even if it is not kept."""
    from ..data.arrays import is_lazy

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        yield given["maps"] or (Path(folder, "maps.fits") if is_lazy(cube.data) else None)


def _write_catalogue(table: "QTable", given: Options) -> "QTable":
    """Sum and deboost a search's rows, as asked; write them, and return them."""
    try:
        if given["sum_components"]:
            table = ilc.sum_components(table)
        if given["deboost"]:
            slope = {} if given["slope"] is None else {"slope": given["slope"]}
            table = ilc.deboost(table, **slope)
    except ValueError as error:
        write_sources(table, given)  # so that the search is not lost
        raise ValueError(f"{error} The catalogue was written without this step.") from None
    write_sources(table, given)
    return table


def _write_depth_and_counts(depth: Any, table: "QTable", bins: Any, given: Options) -> None:
    if given["depth"]:
        depth.write(given["depth"], overwrite=given["overwrite"])
    if bins is None:
        return
    counts = ilc.number_counts(table, depth, bins, slope=given["slope"])
    if given["counts"]:
        ilc.write_catalog(counts, given["counts"], overwrite=given["overwrite"])
    if given["counts_plot"]:
        save_figure(ilc.plot.number_counts(counts), given["counts_plot"])


_positions = together(
    click.option(
        "--positions",
        type=Path,
        required=True,
        help="A table with ra and dec, glon and glat, or x and y.",
    ),
    click.option("--deblend", is_flag=True, help="Fit all the positions together."),
)

_polarization = together(
    click.option(
        "--polarization",
        is_flag=True,
        help="Also measure Q and U, for the polarised flux, its angle and an upper limit.",
    ),
    click.option(
        "--q-file", multiple=True, help="Where Q is, if not in FILE. Repeat for each band."
    ),
    click.option("--u-file", multiple=True, help="The same for U."),
    click.option(
        "--convention",
        type=click.Choice(["IAU", "COSMO"], case_sensitive=False),
        help="The sign of U in the maps. By default, the header's POLCCONV.",
    ),
)


@command(
    MAPS_AND_FINDER
    | {
        "What to measure": together(_positions, _polarization),
        "Files to write": together(options.catalog_output, options.overwrite),
    },
    examples="""
    # Share out a confused map's flux among known galaxies
    ilcdetect measure 250.fits 350.fits --positions priors.csv --deblend -o fluxes.fits

    # The polarisation of detected sources, from a cube of I, Q and U
    ilcdetect measure iqu.fits --positions sources.fits --polarization -o polarised.fits
    """,
)
def measure(**given: Any) -> None:
    """Measure fluxes at given positions, whether or not a source is detected there."""
    check_outputs(given)
    _check_polarization_options(given)
    finder = make_finder(given)
    for name in ("min_separation", "exclude_border", "n_brightest"):
        if given[name]:
            option = f"--{name.replace('_', '-')}"
            click.echo(
                f"Warning: measure lists every position, and does not use {option}.", err=True
            )
    positions = ilc.read_positions(given["positions"])
    cube = read_cube(given)
    check_regions_frame(cube, given)
    q_and_u = [_read_stokes(name, given) for name in "QU"] if given["polarization"] else []
    with cluster(given["scheduler"]):
        table = finder.measure(cube, positions, deblend=given["deblend"])
        if q_and_u:
            q, u = q_and_u
            table = ilc.polarization(finder, q, u, table, convention=given["convention"])
        write_sources(table, given)


def _check_polarization_options(given: Options) -> None:
    if (given["q_file"] or given["u_file"] or given["convention"]) and not given["polarization"]:
        raise click.UsageError("--q-file, --u-file and --convention need --polarization.")
    if given["polarization"] and given["deblend"]:
        click.echo("Warning: --deblend applies to total intensity, not to Q and U.", err=True)


def _read_stokes(stokes: str, given: Options) -> Any:
    """Read Q or U as the options say, from its own files if it has any."""
    from ..exceptions import arguments_of

    own_files = given[f"{stokes.lower()}_file"]
    given = given | {"files": own_files or given["files"]}
    try:
        return read_cube(given | {"stokes": stokes})
    except ValueError as error:
        if not (own_files and {"stokes", "field"} & set(arguments_of(error))):
            raise
    return read_cube(given | {"stokes": None})  # a file of its own need not name its parameter
