"""The commands that need no data: ``simulate`` and ``demo``."""

import importlib.util
from pathlib import Path
from typing import Any

import click

import astro_ilcdetect as ilc

from . import options
from .finding import read_spectrum
from .outputs import command_line, save_figure


def _prepare(folder: Path, names: list[str], overwrite: bool) -> dict[str, Path]:
    """Make a folder, and check that some files can be written in it."""
    from ..io.atomic import check_writable

    folder.mkdir(parents=True, exist_ok=True)
    return {name: check_writable(folder / name, overwrite) for name in names}


def _write_sky(cube: Any, truth: Any, paths: dict[str, Path]) -> None:
    ilc.write_bands(cube, paths["sky.fits"], overwrite=True)
    ilc.write_catalog(truth, paths["truth.ecsv"], overwrite=True)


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
    paths = _prepare(folder, ["sky.fits", "truth.ecsv"], overwrite)
    _write_sky(*ilc.simulate.sky(spectrum=read_spectrum(spectrum), **given), paths)
    click.echo(f"Wrote {paths['sky.fits']} and {paths['truth.ecsv']}.")


@click.command()
@click.argument("folder", type=Path, metavar="DIR")
@options.seed
@options.overwrite
def demo(folder: Path, seed: int, overwrite: bool) -> None:
    """Simulate a sky, find its sources, and write everything into DIR."""
    can_plot = importlib.util.find_spec("matplotlib") is not None
    can_report = can_plot and importlib.util.find_spec("jinja2") is not None
    names = ["sky.fits", "truth.ecsv", "sources.ecsv", "sources.reg", "maps.fits"]
    names += ["sources.png"] * can_plot + ["report.html"] * can_report
    paths = _prepare(folder, names, overwrite)
    sky, truth = ilc.simulate.sky(seed)
    _write_sky(sky, truth, paths)

    cube = ilc.read_bands(paths["sky.fits"])
    finder = ilc.AdaptiveILCFinder(5, spectrum="powerlaw:-0.7")
    sources, maps = finder.catalog_and_maps(cube, output=paths["maps.fits"], overwrite=True)
    ilc.write_catalog(sources, paths["sources.ecsv"], overwrite=True)
    ilc.write_regions(sources, paths["sources.reg"], overwrite=True)
    if can_plot:
        save_figure(ilc.plot.overview(cube, maps, sources), paths["sources.png"])
    if can_report:
        ilc.write_report(
            cube,
            sources,
            paths["report.html"],
            finder=finder,
            maps=maps,
            title="The demo's sky",
            command=command_line(),
            overwrite=True,
        )

    _compare_with_truth(sources, truth)
    click.echo(f"Wrote {', '.join(names)} in {folder}.")
    if not can_report:
        click.echo(
            "For a picture and a report too, install the 'report' extra: astro-ilcdetect[report]."
        )


def _compare_with_truth(sources: Any, truth: Any) -> None:
    import numpy as np

    beam = sources.meta["fwhm_arcsec"][0]
    nearest, distance, _ = truth["sky_centroid"].match_to_catalog_sky(sources["sky_centroid"])
    is_found = distance.arcsec < beam / 2
    n_found = is_found.sum()
    ratio = np.asarray(sources["a"][nearest] / truth["a"])[is_found]
    offset = np.median(distance.arcsec[is_found])
    n_other = len(sources) - n_found
    click.echo(f"Recovered {n_found} of {len(truth)} sources, with {n_other} other rows.")
    click.echo(f"Measured over true amplitude: {ratio.mean():.2f} +- {ratio.std():.2f}.")
    click.echo(f"Median position error: {offset:.1f} arcsec, in a beam of {beam:.0f}.")
