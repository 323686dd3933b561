"""The options that commands share, and how their text becomes a cube and a finder."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

import astro_ilcdetect as ilc

Options = dict[str, Any]

METHODS = "adaptive", "milc", "mmilc", "np-milc", "np-mmilc"
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def naming_options(message: object, arguments: tuple[str, ...]) -> str:
    """Follow a message with the options that stand for some Python arguments."""
    names = [f"--{argument.replace('_', '-')}" for argument in arguments]
    return f"{message} [{' or '.join(names)}]" if names else str(message)


def _together(*decorators: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


overwrite = click.option("--overwrite", is_flag=True, help="Replace files that exist.")
seed = click.option(
    "--seed", default=0, show_default=True, help="The same seed gives the same result."
)

reading = _together(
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

finding = _together(
    click.option(
        "--method",
        type=click.Choice([*METHODS, "all"]),
        default="adaptive",
        show_default=True,
        help="The finder.",
    ),
    click.option(
        "--spectrum",
        help="powerlaw:ALPHA, greybody:T,BETA[,Z], a peak for each band by rising frequency, or a file. "
        "By default a bank of spectra for adaptive, and powerlaw:0 for milc and mmilc.",
    ),
    click.option(
        "--null",
        multiple=True,
        help="Components to null: cmb,tsz (the default for mmilc, np-mmilc and all), or any spectrum.",
    ),
    click.option(
        "--threshold", default=5.0, show_default=True, help="The least significance, in sigma."
    ),
    click.option(
        "--noise",
        type=click.Choice(["local", "white", "map"]),
        default="local",
        show_default=True,
        help="The noise model.",
    ),
    click.option("--window", help="The paper's finders: an odd size, or NY,NX."),
    click.option(
        "--degree",
        type=int,
        help="The paper's finders: the background's degree, 0 to 3.  [default: 1]",
    ),
    click.option(
        "--bands", help="Use only these bands, counting from 0 by rising frequency: 0,1,2."
    ),
    click.option(
        "--min-separation", help="Of closer rows keep the more significant: 5pix or 20arcsec."
    ),
    click.option(
        "--exclude-border",
        is_flag=True,
        help="Leave out sources whose window crosses the image's edge.",
    ),
    click.option("--n-brightest", type=int, help="Keep only so many of the most significant."),
    click.option(
        "--name-prefix",
        default="ILC",
        show_default=True,
        help="What the sources' names begin with.",
    ),
    click.option("--workers", type=int, help="Threads.  [default: all cores]"),
    click.option("--scheduler", metavar="ADDRESS", help="Run on this dask.distributed cluster."),
    click.option(
        "--progress/--no-progress", default=True, help="Show progress bars on a terminal."
    ),
)

catalog_output = _together(
    click.option(
        "-o",
        "--output",
        type=Path,
        help="The catalogue: .ecsv, .fits, .vot or .csv. By default it is printed.",
    ),
    click.option("--regions", type=Path, help="Regions: .reg for DS9, .crtf for CASA and CARTA."),
    click.option(
        "--regions-frame",
        type=click.Choice(["sky", "image", "icrs", "fk5", "galactic"]),
        help="By default the sky, if known.",
    ),
    overwrite,
)


def quantities(text: str | None, name: str) -> Any:
    """Read numbers with units, such as ``18,25arcsec``. A bare number takes the next unit in the list."""
    if text is None:
        return None
    import astropy.units as u

    from ..io.headers import ANGLE_WORDS, SPECTRAL_WORDS

    known = SPECTRAL_WORDS | ANGLE_WORDS | {"px": u.pix, "pixel": u.pix, "pixels": u.pix}
    values, unit = [], u.one
    for part in reversed(text.split(",")):
        match = re.fullmatch(rf"\s*({_NUMBER})\s*(.*?)\s*", part)
        try:
            if match is None:
                raise ValueError
            unit = (known.get(match[2].lower()) or u.Unit(match[2])) if match[2] else unit
        except ValueError:
            raise click.BadParameter(
                f"{part!r} is not a number with a unit, as in 90,150GHz.", param_hint=name
            ) from None
        values.append(float(match[1]) * unit)
    return values[::-1]


def _integers(text: str | None, name: str) -> list[int] | None:
    try:
        return None if text is None else [int(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter(
            f"{text!r} is not a list of whole numbers.", param_hint=name
        ) from None


def _paths(values: tuple[str, ...]) -> list[Any] | None:
    """Accept a repeated option, or one list with commas. Numbers stay numbers."""
    parts = [
        part for value in values for part in ([value] if Path(value).exists() else value.split(","))
    ]
    return [float(part) if re.fullmatch(_NUMBER, part) else part for part in parts] or None


def _key(text: str) -> int | str:
    return int(text) if text.isdigit() else text


def read_cube(options: Options) -> Any:
    """Read the files as the options say."""
    return ilc.read_bands(list(options["files"]), **reading_arguments(options))


def reading_arguments(options: Options) -> dict[str, Any]:
    """Turn options into the keywords of `read_bands`."""
    errors, hdus = (
        _paths(options["errors"]),
        [_key(part) for part in (options["hdu"] or "").split(",") if part],
    )
    return dict(
        frequencies=quantities(options["frequencies"], "--frequencies"),
        fwhm=quantities(options["fwhm"], "--fwhm"),
        unit=[
            part
            for value in options["unit"]
            for part in (value.split(",") if "/" in value else [value])
        ]
        or None,
        errors=False if errors == ["none"] else errors,
        hdu=hdus or None,
        field=_key(options["field"]),
        **{name: _paths(options[name]) for name in ("psf", "primary_beam", "mask")},
        **{
            name: options[name]
            for name in (
                "psf_unit",
                "error_type",
                "stokes",
                "third_axis",
                "beam_fixed_in",
                "grid",
                "frame",
                "order",
                "pixel_window",
            )
        },
    )


def read_spectrum(text: str | None) -> Any:
    """Read a model, peak values, or the name of a table."""
    if text is not None and re.fullmatch(rf"{_NUMBER}(\s*,\s*{_NUMBER})*", text):
        return [float(part) for part in text.split(",")]
    is_file = text is not None and (Path(text).is_file() or (":" not in text and "." in text))
    return ilc.read_spectrum(str(text)) if is_file else text


def make_finder(options: Options) -> Any:
    """Build the finder that the options describe."""
    method, spectrum = options["method"], read_spectrum(options["spectrum"])
    nulls = [
        read_spectrum(part)
        for value in options["null"]
        for part in ([value] if Path(value).is_file() else re.split(r",(?=\s*[A-Za-z])", value))
        if part != "none"
    ]
    null = nulls if options["null"] else ["cmb", "tsz"]
    window = _integers(options["window"], "--window")
    paper = {
        "window": window[0] if window and len(window) == 1 else window,
        "degree": options["degree"],
    }
    paper = {name: value for name, value in paper.items() if value is not None}
    unused = {
        "adaptive": ["window", "degree"],
        "milc": ["null"],
        "np-milc": ["null", "spectrum"],
        "np-mmilc": ["spectrum"],
    }
    for name in unused.get(method, ()):
        if options[name] not in (None, ()):
            click.echo(f"Warning: --method {method} does not use --{name}.", err=True)

    plain = (
        "threshold",
        "noise",
        "exclude_border",
        "n_brightest",
        "name_prefix",
        "workers",
        "progress",
    )
    common = {name: options[name] for name in plain}
    common["bands"] = _integers(options["bands"], "--bands")
    if options["min_separation"] is not None:
        separation = quantities(options["min_separation"], "--min-separation")[0]
        common["min_separation"] = (
            separation if separation.unit.physical_type == "angle" else float(separation.value)
        )
    known: Options = {"spectrum": "powerlaw:0" if spectrum is None else spectrum}
    makers = {
        "adaptive": lambda: ilc.AdaptiveILCFinder(
            spectrum=spectrum, null=nulls if method == "adaptive" else (), **common
        ),
        "adaptive-nulled": lambda: ilc.AdaptiveILCFinder(spectrum=spectrum, null=null, **common),
        "milc": lambda: ilc.MILCFinder(**known, **paper, **common),
        "mmilc": lambda: ilc.MMILCFinder(null=null, **known, **paper, **common),
        "np-milc": lambda: ilc.NPMILCFinder(**paper, **common),
        "np-mmilc": lambda: ilc.NPMMILCFinder(null=null, **paper, **common),
    }
    return (
        ilc.CombinedFinder({name: make() for name, make in makers.items()})
        if method == "all"
        else makers[method]()
    )


@contextmanager
def cluster(address: str | None) -> Iterator[None]:
    """Connect to a dask scheduler, if one is named."""
    if address is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise ImportError(
            "--scheduler needs dask.distributed. Install the extra: astro-ilcdetect[distributed]."
        ) from None
    try:
        client = Client(address, timeout=10)
    except OSError:
        raise OSError(
            f"No dask scheduler answers at {address}. Start one, or leave out --scheduler."
        ) from None
    with client:
        yield
