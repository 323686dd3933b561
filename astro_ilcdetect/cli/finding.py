"""The options that describe a finder."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

import astro_ilcdetect as ilc

from .options import NUMBER, Options, integers, quantities, together

METHODS = "adaptive", "milc", "mmilc", "np-milc", "np-mmilc"
#: The options that each method has no use for.
_UNUSED = {
    "adaptive": ["window", "degree", "theta500"],
    "milc": ["null", "theta500"],
    "mmilc": ["theta500"],
    "np-milc": ["null", "spectrum", "sign", "theta500"],
    "np-mmilc": ["spectrum", "sign", "theta500"],
    "all": ["theta500"],
    "clusters": ["spectrum", "window", "degree", "sizes", "max_size", "sign"],
}

finding = together(
    click.option(
        "--method",
        type=click.Choice([*METHODS, "all", "clusters"]),
        default="adaptive",
        show_default=True,
        help="The finder.",
    ),
    click.option(
        "--spectrum",
        help="powerlaw:ALPHA, greybody:T,BETA[,Z], a peak for each band by rising frequency, or "
        "a file. By default a bank of spectra for adaptive, and powerlaw:0 for milc and mmilc.",
    ),
    click.option(
        "--null",
        multiple=True,
        help="Components to null: cmb,tsz (the default for mmilc, np-mmilc and all), or any "
        "spectrum.",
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
    click.option(
        "--sizes",
        type=click.Choice(["auto", "point", "free"]),
        help="Fit a size where the evidence favours one, never, or always.  [default: auto]",
    ),
    click.option("--max-size", type=float, help="The largest FWHM, in beams.  [default: 8]"),
    click.option(
        "--sign",
        type=click.Choice(["positive", "negative", "both"]),
        help="Which sources to list.  [default: positive]",
    ),
    click.option(
        "--theta500", help="Clusters: the sizes to try, as 1,2,4arcmin.  [default: 0.5 to 15arcmin]"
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


def read_spectrum(text: str | None) -> Any:
    """Read a model, peak values, or the name of a table."""
    if text is not None and re.fullmatch(rf"{NUMBER}(\s*,\s*{NUMBER})*", text):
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
    window = integers(options["window"], "--window")
    paper = {
        "window": window[0] if window and len(window) == 1 else window,
        "degree": options["degree"],
    }
    paper = {name: value for name, value in paper.items() if value is not None}
    for name in _UNUSED[method]:
        if options[name] not in (None, ()):
            click.echo(
                f"Warning: --method {method} does not use --{name.replace('_', '-')}.", err=True
            )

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
    common["bands"] = integers(options["bands"], "--bands")
    if options["min_separation"] is not None:
        separation = quantities(options["min_separation"], "--min-separation")[0]
        common["min_separation"] = (
            separation if separation.unit.physical_type == "angle" else float(separation.value)
        )
    if method == "clusters":
        theta500 = options["theta500"] and quantities(options["theta500"], "--theta500")
        return ilc.ClusterFinder(theta500=theta500, null=nulls, **common)

    common |= {name: options[name] for name in ("sizes", "max_size") if options[name] is not None}
    signed = common | ({} if options["sign"] is None else {"sign": options["sign"]})
    known: Options = {"spectrum": "powerlaw:0" if spectrum is None else spectrum}
    makers = {
        "adaptive": lambda: ilc.AdaptiveILCFinder(
            spectrum=spectrum, null=nulls if method == "adaptive" else (), **signed
        ),
        "adaptive-nulled": lambda: ilc.AdaptiveILCFinder(spectrum=spectrum, null=null, **signed),
        "milc": lambda: ilc.MILCFinder(**known, **paper, **signed),
        "mmilc": lambda: ilc.MMILCFinder(null=null, **known, **paper, **signed),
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
