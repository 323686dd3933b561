"""Help pages: options under headings, and commands with their whole summaries."""

import inspect
from collections.abc import Callable
from typing import Any

import click

Decorator = Callable[[Any], Any]

#: This makes the examples a literal block in the manual, which ignores a first line's margin.
_EPILOG_HEAD = "\nExamples::\n\n"


class _SectionedCommand(click.Command):
    """A command whose help lists its options under headings, and ends with examples."""

    #: The heading of each option, by its name.
    headings: dict[str | None, str]

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if (record := parameter.get_help_record(ctx)) is not None:
                sections.setdefault(self.headings.get(parameter.name, "Other"), []).append(record)
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        # Written as they are, so that a command can be copied whole.
        with formatter.section("Examples"):
            for line in str(self.epilog).removeprefix(_EPILOG_HEAD).splitlines():
                formatter.write(f"{line}\n")


def command(sections: dict[str, Decorator], examples: str, name: str | None = None) -> Decorator:
    """Make a command from groups of options, each under its heading."""

    def decorate(function: Any) -> click.Command:
        headings: dict[str | None, str] = {}
        for heading, options in reversed(sections.items()):
            function = options(function)
            own = click.command()(options(lambda: None)).params
            headings |= {parameter.name: heading for parameter in own}
        lines = inspect.cleandoc(examples).splitlines()
        epilog = _EPILOG_HEAD + "\n".join(f"  {line}".rstrip() for line in lines)
        made = click.command(name, cls=_SectionedCommand, epilog=epilog)(function)
        made.headings = headings
        return made

    return decorate


class Commands(click.Group):
    """Lists the commands in the order given, and keeps its arguments for a report to quote."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Keep the arguments as ``ctx.obj``."""
        ctx.obj = tuple(args)
        return super().parse_args(ctx, args)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """List each command's first paragraph, wrapped and not cut short."""
        summaries = [
            (name, inspect.cleandoc(one.help or "").partition("\n\n")[0])
            for name, one in self.commands.items()
        ]
        with formatter.section("Commands"):
            formatter.write_dl(summaries)
