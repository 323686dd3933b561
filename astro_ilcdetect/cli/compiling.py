"""The command that prepares the compiled kernels: ``compile``."""

import click

import astro_ilcdetect as ilc

_FWHM = 4.0  # pixels
_SIDE = 64  # pixels
_NSIDE = 16
_SPECTRUM = 1.0, 0.5


@click.command("compile")
def compile_kernels() -> None:
    """Compile the inner loops now, so that no later run stops to do it.

    Run it when you build a container, or before you start many jobs at once. The code is kept
    under NUMBA_CACHE_DIR, XDG_CACHE_HOME or ~/.cache, and suits this kind of processor only.
    """
    from .._kernels.compiling import cache_folder

    folder = cache_folder()
    if folder is None:
        raise click.ClickException(
            "There is nowhere to keep the kernels. "
            "Set NUMBA_CACHE_DIR to a folder that can be written."
        )
    _search_flat_map()
    _search_sphere()
    # With NUMBA_CACHE_DIR, numba puts the code in a folder of its own, beside ours.
    from numba import config

    click.echo(f"The kernels are ready. They are kept in {config.CACHE_DIR or folder}.")


def _search_flat_map() -> None:
    """Search a point and a resolved source, with the adaptive filter and with the paper's."""
    import numpy as np

    y, x = np.indices((_SIDE, _SIDE))
    point = 0.5 ** (4 * ((x - 20) ** 2 + (y - 24) ** 2) / _FWHM**2)
    resolved = 0.5 ** (4 * ((x - 42) ** 2 + (y - 38) ** 2) / (2 * _FWHM) ** 2)
    noise = np.random.default_rng(0).normal(size=(len(_SPECTRUM), _SIDE, _SIDE))
    maps = noise + 20 * np.multiply.outer(_SPECTRUM, point + resolved)

    for finder in (
        ilc.AdaptiveILCFinder(5, _FWHM, progress=False),
        ilc.MILCFinder(5, _FWHM, spectrum=_SPECTRUM, progress=False),
    ):
        sources, _ = finder.catalog_and_maps(maps)
        finder.measure(maps, sources, deblend=True)
        finder.residual(maps, sources)


def _search_sphere() -> None:
    """Search HEALPix maps of noise, which are resampled onto flat tiles."""
    import astropy.units as u
    import numpy as np

    noise = np.random.default_rng(0).normal(size=(len(_SPECTRUM), 12 * _NSIDE**2))
    cube = ilc.HealpixCube(noise, frame="icrs", order="ring", fwhm=9 * u.deg)
    finder = ilc.AdaptiveILCFinder(5, spectrum=_SPECTRUM, sizes="point", progress=False)
    finder.catalog_and_maps(cube)
