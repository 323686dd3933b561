"""What a check gives the page."""

import base64
import io
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple

from ...drawing import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIGURE_SIZE = 5.2, 3.9  # inches
_DOTS_PER_INCH = 110


class Verdict(NamedTuple):
    """What the data say."""

    grade: Literal["good", "caution", "untested"]
    finding: str  #: the numbers that decided it
    advice: str = ""  #: what to do about a caution


class Check(NamedTuple):
    """One check, as the page shows it."""

    name: str  #: a word or two, for the top of the page
    question: str
    verdict: Verdict
    explanation: str = ""  #: what the figures show, and what good looks like
    pictures: Sequence[str] = ()  #: from `as_picture`


def check_figure() -> "Figure":
    """Start a figure of the size that all the checks use."""
    return new_figure(*_FIGURE_SIZE)


def as_picture(figure: "Figure") -> str:
    """Return a figure as a data URI, which a page can hold."""
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=_DOTS_PER_INCH)
    return "data:image/png;base64," + base64.b64encode(stream.getvalue()).decode()
