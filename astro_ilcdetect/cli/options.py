"""What all the commands share: a few options, and the reading of numbers and units."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

Options = dict[str, Any]


NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def naming_options(message: object, arguments: tuple[str, ...]) -> str:
    """Follow a message with the options that stand for some Python arguments."""
    names = [f"--{argument.replace('_', '-')}" for argument in arguments]
    return f"{message} [{' or '.join(names)}]" if names else str(message)


def together(*decorators: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Join several option decorators into one."""

    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


overwrite = click.option("--overwrite", is_flag=True, help="Replace files that exist.")


seed = click.option(
    "--seed", default=0, show_default=True, help="The same seed gives the same result."
)


catalog_output = together(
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
        help="The regions' frame. By default the sky, if it is known.",
    ),
)


def quantities(text: str | None, name: str) -> Any:
    """Read numbers with units, such as ``18,25arcsec``. A bare number takes the next unit given."""
    if text is None:
        return None
    import astropy.units as u

    from ..io.headers import ANGLE_WORDS, SPECTRAL_WORDS

    known = SPECTRAL_WORDS | ANGLE_WORDS | {"px": u.pix, "pixel": u.pix, "pixels": u.pix}
    values = []
    unit = u.one
    for part in reversed(text.split(",")):
        match = re.fullmatch(rf"\s*({NUMBER})\s*(.*?)\s*", part)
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


def one_quantity(text: str | None, name: str) -> Any:
    """Read one number with its unit, such as ``20arcsec``."""
    values = quantities(text, name)
    if values is not None and len(values) > 1:
        raise click.BadParameter(f"{text!r} is a list. Give one value.", param_hint=name)
    return None if values is None else values[0]


def integers(text: str | None, name: str) -> list[int] | None:
    """Read a list of whole numbers, such as ``0,1,2``."""
    try:
        return None if text is None else [int(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter(
            f"{text!r} is not a list of whole numbers.", param_hint=name
        ) from None
