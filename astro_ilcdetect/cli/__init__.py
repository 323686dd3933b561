"""The ``ilcdetect`` command. Nothing heavy is imported until a command runs."""

import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import click

from .checks import completeness, estimate_psf, purity
from .commands import detect, measure
from .compiling import compile_kernels
from .demo import demo, simulate
from .help import Commands
from .options import naming_options
from .reading import inspect


@click.group(
    cls=Commands,
    commands=[
        demo,
        inspect,
        detect,
        measure,
        completeness,
        purity,
        estimate_psf,
        simulate,
        compile_kernels,
    ],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(package_name="astro-ilcdetect")
def ilcdetect() -> None:
    """Find compact sources in multi-band microwave, sub-mm and radio maps.

    Start with inspect, to see what is understood of your files, and then detect. Each command has
    its own --help.
    """


def _say(kind: str, message: object) -> None:
    line = " ".join(str(message).split())
    click.echo(f"{kind}: {naming_options(line, getattr(message, 'arguments', ()))}", err=True)


def _interrupt(*_: Any) -> None:
    raise KeyboardInterrupt


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line. Every refusal is one line on standard error."""
    # A batch system's request to stop is treated like Ctrl-C, so that it leaves no partial file.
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
