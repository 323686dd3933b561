"""The commands."""

import importlib.util
import shlex
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import astro_ilcdetect as ilc

from . import options
from .finding import cluster, finding, make_finder, read_spectrum
from .options import Options
from .reading import read_cube, reading

if TYPE_CHECKING:
    from astropy.table import QTable

_PRINTED_ROWS = 30
_PICTURES = ".png", ".pdf", ".svg", ".jpg", ".eps"


def _check_outputs(given: Options) -> None:
    """Refuse, before any work, the files that could not be written after it."""
    from ..io.atomic import check_writable
    from ..io.catalogs import check_catalog_name
    from ..io.map_layout import check_maps_name
    from ..io.regions import check_regions_name

    checks = {
        "output": check_catalog_name,
        "regions": check_regions_name,
        "plot": _check_picture_name,
    }
    checks |= {
        "report": _check_report_name,
        "maps": check_maps_name,
        "residual": check_maps_name,
        "psf_file": check_maps_name,
    }
    inputs = [
        given.get("positions"),
        given.get("sources"),
        *(
            path
            for name in ("files", "psf", "errors", "primary_beam", "mask")
            for path in given.get(name, ())
        ),
    ]
    taken = {Path(path).resolve() for path in inputs if path}
    for name, check in checks.items():
        if (path := given.get(name)) is not None:
            check(path)
            if path.resolve() in taken:
                raise ValueError(
                    f"{path} is named twice, as an input or another output. Give it a name of its own."
                )
            taken.add(check_writable(path, given["overwrite"]).resolve())


def _check_picture_name(path: Path) -> None:
    from ..display.drawing import new_figure

    if path.suffix.lower() not in _PICTURES:
        raise ValueError(f"{path} does not end in a picture format. Use {', '.join(_PICTURES)}.")
    new_figure(1, 1)


def _check_report_name(path: Path) -> None:
    from ..display.report.page import check_report_name

    check_report_name(path)


def _command() -> str:
    """Return the command line that is running, as a shell would take it."""
    return shlex.join(["ilcdetect", *click.get_current_context().obj])


def _save(figure: Any, path: Path) -> None:
    from ..io.output import writing

    with writing(path, overwrite=True) as temporary:
        figure.savefig(temporary)


def _write_curve(curve: "QTable", given: Options) -> None:
    if given["output"] is not None:
        ilc.write_catalog(curve, given["output"], overwrite=given["overwrite"])
        return
    view = curve.copy()
    for column in view.itercols():
        column.info.format = ".4g"
    click.echo("\n".join(view.pformat(max_lines=-1, max_width=-1)))


def _write_sources(table: "QTable", given: Options) -> None:
    from ..display.readable import printed

    if given["output"] is None:
        click.echo(printed(table, _PRINTED_ROWS))
    else:
        ilc.write_catalog(table, given["output"], overwrite=given["overwrite"])
    if given["regions"] is not None:
        color_by = "finder" if "finder" in table.colnames else "flags"
        ilc.write_regions(
            table,
            given["regions"],
            overwrite=given["overwrite"],
            frame=given["regions_frame"],
            color_by=color_by,
        )


def _compile_ahead(workers: int | None = None) -> None:
    """On a first run, put a second core to compiling until the command ends."""
    from ..engine.head_start import head_start
    from ..tiling.workers import available_cores

    click.get_current_context().with_resource(head_start(workers or available_cores()))


def _check_frame(cube: Any, given: Options) -> None:
    """Refuse, before the search, the outputs that this kind of map cannot have."""
    spherical, frame = isinstance(cube, ilc.HealpixCube), given["regions_frame"]
    if spherical and frame == "image":
        raise ValueError("--regions-frame image needs a flat image. Leave it out for HEALPix maps.")
    if frame is not None and given["regions"] is None:
        click.echo("Warning: --regions-frame is not used without --regions.", err=True)
    if frame not in (None, "image") and not spherical and cube.wcs is None:
        raise ValueError("The maps have no sky WCS. Use --regions-frame image.")


@contextmanager
def _maps_file(cube: Any, given: Options) -> Iterator[Path | None]:
    """Provide the file for the maps. Pictures of data that stay on disk need one, even if it is not kept."""
    from ..data.arrays import is_lazy

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        yield given["maps"] or (Path(folder, "maps.fits") if is_lazy(cube.data) else None)


@click.command()
@reading
@finding
@options.catalog_output
@click.option(
    "--maps", type=Path, help="A FITS file for the amplitude, error, significance and weight maps."
)
@click.option("--residual", type=Path, help="A FITS file for the bands with the sources removed.")
@click.option(
    "--plot", type=Path, help="A picture of the significance map and the strongest sources."
)
@click.option("--report", type=Path, help="An HTML page of the sources, and of checks on them.")
def detect(**given: Any) -> None:
    """Find the sources in FITS images or HEALPix maps."""
    from ..exceptions import listening

    _check_outputs(given)
    _compile_ahead(given["workers"])
    overwrite = given["overwrite"]
    with listening(silent=False) as heard, cluster(given["scheduler"]):
        finder, cube = make_finder(given), read_cube(given)
        _check_frame(cube, given)
        with _maps_file(cube, given) as output:
            if given["maps"] or given["plot"] or given["report"]:
                table, maps = finder.catalog_and_maps(cube, output=output, overwrite=overwrite)
            else:
                table = finder.catalog(cube)
            _write_sources(table, given)
            if given["residual"]:
                ilc.write_bands(
                    finder.residual(cube, table), given["residual"], overwrite=overwrite
                )
            if given["plot"]:
                _save(ilc.plot.overview(cube, maps, table), given["plot"])
            if given["report"]:
                run: Options = {
                    "finder": finder,
                    "maps": maps,
                    "command": _command(),
                    "warnings": heard,
                }
                ilc.write_report(cube, table, given["report"], overwrite=overwrite, **run)
    flagged, spectrum = int((table["flags"] != 0).sum()), table.meta.get("source_spectrum")
    click.echo(
        f"{len(table)} sources above {given['threshold']:g} sigma, {flagged} of them flagged; "
        f"noise alone would give {table.meta['expected_false']:.2g}."
        + (f" Spectrum: {spectrum}." if spectrum else ""),
        err=given["output"] is None,
    )
    if "band_flux" not in table.colnames:
        click.echo(f"No fluxes in Jy: {table.meta['why_no_flux']}", err=True)


@click.command()
@reading
@click.option(
    "--positions",
    type=Path,
    required=True,
    help="A table with ra and dec, glon and glat, or x and y.",
)
@click.option("--deblend", is_flag=True, help="Fit all the positions together.")
@finding
@options.catalog_output
def measure(**given: Any) -> None:
    """Measure at given positions, detected or not."""
    _check_outputs(given)
    _compile_ahead(given["workers"])
    finder = make_finder(given)
    for name in ("min_separation", "exclude_border", "n_brightest"):
        if given[name]:
            click.echo(
                f"Warning: measure lists every position, and does not use --{name.replace('_', '-')}.",
                err=True,
            )
    positions = ilc.read_positions(given["positions"])
    cube = read_cube(given)
    _check_frame(cube, given)
    with cluster(given["scheduler"]):
        _write_sources(finder.measure(cube, positions, deblend=given["deblend"]), given)


@click.command()
@reading
@finding
@click.option(
    "--fluxes",
    help="In the first band, such as 1,2,4mJy; or plain values of a. By default, around the threshold.",
)
@click.option(
    "--inject-spectrum",
    help="That of the injected sources. By default --spectrum, or else powerlaw:0.",
)
@click.option(
    "--n-sources", default=200, show_default=True, help="How many to inject at each flux."
)
@options.seed
@click.option(
    "-o",
    "--output",
    type=Path,
    help="The table: .ecsv, .fits, .vot or .csv. By default it is printed.",
)
@click.option("--plot", type=Path, help="A picture of the curve.")
@options.overwrite
def completeness(**given: Any) -> None:
    """Inject sources into the maps, and report the share recovered against flux."""
    _check_outputs(given)
    finder, cube = make_finder(given), read_cube(given)
    spectrum = read_spectrum(given["inject_spectrum"])
    if spectrum is None and (given["spectrum"] is None or given["method"].startswith("np-")):
        spectrum = read_spectrum(given["spectrum"] or "powerlaw:0")
        click.echo(f"Injecting sources of spectrum {spectrum}.", err=True)
    fluxes = options.quantities(given["fluxes"], "--fluxes")
    with cluster(given["scheduler"]):
        curve = ilc.completeness(
            finder,
            cube,
            fluxes,
            spectrum=spectrum,
            n_sources=given["n_sources"],
            seed=given["seed"],
        )
    _write_curve(curve, given)
    if given["plot"]:
        _save(ilc.plot.completeness(curve), given["plot"])
    for percent in (50, 90):
        if (flux := curve.meta.get(f"flux_at_{percent}")) is not None:
            click.echo(
                f"{percent} % complete at {flux:.3g} {getattr(curve['flux'], 'unit', None) or ''}".strip()
            )


@click.command("estimate-psf")
@reading
@finding
@click.option(
    "--sources",
    type=Path,
    help="A catalogue of these maps, .ecsv or .fits. By default they are searched.",
)
@click.option(
    "-o", "--output", "psf_file", type=Path, required=True, help="A FITS file, to give to --psf."
)
@options.overwrite
def estimate_psf(**given: Any) -> None:
    """Measure each band's PSF from the bright, unresolved sources."""
    from ..io.maps import write_psfs

    _check_outputs(given)
    finder, cube = make_finder(given), read_cube(given)
    with cluster(given["scheduler"]):
        sources = (
            finder.catalog(cube) if given["sources"] is None else ilc.read_catalog(given["sources"])
        )
        images = ilc.estimate_psf(cube, sources)
    write_psfs(images, sources.meta.get("pixel_matrix"), given["psf_file"], given["overwrite"])
    click.echo(
        f"Wrote {len(images)} PSF image(s) to {given['psf_file']}, by rising frequency. Give it to --psf."
    )


def _prepare(folder: Path, names: list[str], overwrite: bool) -> list[Path]:
    from ..io.atomic import check_writable

    folder.mkdir(parents=True, exist_ok=True)
    return [check_writable(folder / name, overwrite) for name in names]


def _write_sky(cube: Any, truth: Any, sky_path: Path, truth_path: Path) -> None:
    ilc.write_bands(cube, sky_path, overwrite=True)
    ilc.write_catalog(truth, truth_path, overwrite=True)


@click.command()
@click.argument("folder", type=Path, metavar="DIR")
@options.seed
@click.option("--size", default=300, show_default=True, help="Pixels along a side.")
@click.option("--n-sources", default=20, show_default=True, help="The number of point sources.")
@click.option("--spectrum", default="powerlaw:-0.7", show_default=True, help="Their spectrum.")
@click.option(
    "--peak",
    default=3.0,
    show_default=True,
    help="Their peak over one pixel's noise, in the best band.",
)
@options.overwrite
def simulate(folder: Path, overwrite: bool, spectrum: str, **given: Any) -> None:
    """Write a simulated seven-band sky, sky.fits, and its sources, truth.ecsv, into DIR."""
    sky_path, truth_path = _prepare(folder, ["sky.fits", "truth.ecsv"], overwrite)
    _write_sky(*ilc.simulate.sky(spectrum=read_spectrum(spectrum), **given), sky_path, truth_path)
    click.echo(f"Wrote {sky_path} and {truth_path}.")


@click.command()
@click.argument("folder", type=Path, metavar="DIR")
@options.seed
@options.overwrite
def demo(folder: Path, seed: int, overwrite: bool) -> None:
    """Simulate a sky, find its sources, and write everything into DIR."""
    import numpy as np

    can_plot = importlib.util.find_spec("matplotlib") is not None
    can_report = can_plot and importlib.util.find_spec("jinja2") is not None
    names = ["sky.fits", "truth.ecsv", "sources.ecsv", "sources.reg", "maps.fits"]
    names += ["sources.png"] * can_plot + ["report.html"] * can_report
    paths = _prepare(folder, names, overwrite)
    _compile_ahead()
    sky, truth = ilc.simulate.sky(seed)
    _write_sky(sky, truth, paths[0], paths[1])

    cube, finder = ilc.read_bands(paths[0]), ilc.AdaptiveILCFinder(5, spectrum="powerlaw:-0.7")
    sources, maps = finder.catalog_and_maps(cube, output=paths[4], overwrite=True)
    ilc.write_catalog(sources, paths[2], overwrite=True)
    ilc.write_regions(sources, paths[3], overwrite=True)
    if can_plot:
        _save(ilc.plot.overview(cube, maps, sources), paths[5])
    if can_report:
        run: Options = {
            "finder": finder,
            "maps": maps,
            "title": "The demo's sky",
            "command": _command(),
        }
        ilc.write_report(cube, sources, paths[6], overwrite=True, **run)

    nearest, distance, _ = truth["sky_centroid"].match_to_catalog_sky(sources["sky_centroid"])
    found = distance.arcsec < sources.meta["fwhm_arcsec"][0] / 2
    ratio = np.asarray(sources["a"][nearest] / truth["a"])[found]
    click.echo(
        f"Recovered {found.sum()} of {len(truth)} sources, with {len(sources) - found.sum()} other rows."
    )
    click.echo(f"Measured over true amplitude: {ratio.mean():.2f} +- {ratio.std():.2f}.")
    offset, beam = np.median(distance.arcsec[found]), sources.meta["fwhm_arcsec"][0]
    click.echo(f"Median position error: {offset:.1f} arcsec, in a beam of {beam:.0f}.")
    click.echo(f"Wrote {', '.join(names)} in {folder}.")
    if not can_report:
        click.echo(
            "For a picture and a report too, install the 'report' extra: astro-ilcdetect[report]."
        )
