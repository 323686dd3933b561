"""The ``ilcdetect`` command. Nothing heavy is imported until a command runs."""

import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import click

from .commands import completeness, demo, detect, estimate_psf, measure, simulate
from .options import naming_options
from .reading import inspect


class _Commands(click.Group):
    """Keeps the words that it was given, so that a report can say how to repeat the run."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.obj = tuple(args)
        return super().parse_args(ctx, args)


@click.group(
    cls=_Commands,
    commands=[demo, detect, measure, inspect, estimate_psf, completeness, simulate],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(package_name="astro-ilcdetect")
def ilcdetect() -> None:
    """Find point sources in multi-band microwave, sub-mm and radio maps."""


def _say(kind: str, message: object) -> None:
    line = " ".join(str(message).split())
    click.echo(f"{kind}: {naming_options(line, getattr(message, 'arguments', ()))}", err=True)


def _interrupt(*_: Any) -> None:
    raise KeyboardInterrupt


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line. Every refusal is one line on standard error."""
    # A batch system's request to stop is treated like Ctrl-C, so that it too leaves no partial file.
    previous = signal.signal(signal.SIGTERM, _interrupt)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("Warning", message)
            ilcdetect.main(arguments, prog_name="ilcdetect", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(error.exit_code)
    except click.ClickException as error:
        _say("Error", error.format_message())
        sys.exit(error.exit_code)
    except click.Abort:
        _say("Error", "Interrupted.")
        sys.exit(130)
    except (ValueError, TypeError, OSError, ImportError, MemoryError, RuntimeError) as error:
        _say("Error", error)
        sys.exit(1)
    finally:
        signal.signal(signal.SIGTERM, previous)
