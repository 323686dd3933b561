"""The package's warning, and errors that know which argument they are about."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from astropy.utils.exceptions import AstropyUserWarning

_FILTERS = threading.RLock()
_LISTENER: ContextVar[tuple[list[str], bool] | None] = ContextVar("listener", default=None)

Problem = TypeVar("Problem", bound=BaseException)


class ILCDetectWarning(AstropyUserWarning):
    """The run went ahead, but its numbers may not mean what was intended.

    Examples
    --------
    In a pipeline that nobody watches, make these warnings stop the run:

    >>> import warnings
    >>> from astro_ilcdetect import ILCDetectWarning
    >>> warnings.simplefilter("error", ILCDetectWarning)
    """


def about(problem: Problem, *arguments: str) -> Problem:
    """Note on an error or a warning which arguments would mend it.

    The command line then names its own options in their place.
    """
    vars(problem)["arguments"] = arguments
    return problem


def arguments_of(problem: object) -> tuple[str, ...]:
    """Return what `about` noted."""
    return getattr(problem, "arguments", ())


def warn(message: str, *arguments: str) -> None:
    """Issue an `ILCDetectWarning` about some arguments."""
    heard, silent = _LISTENER.get() or ([], False)
    heard.append(message)
    if not silent:
        warnings.warn(about(ILCDetectWarning(message), *arguments), stacklevel=3)


@contextmanager
def listening(silent: bool) -> Iterator[list[str]]:
    """Collect what `warn` says in this thread, leaving the process's warning filters alone."""
    heard: list[str] = []
    token = _LISTENER.set((heard, silent))
    try:
        yield heard
    finally:
        _LISTENER.reset(token)


@contextmanager
def quietly(category: type[Warning] = Warning) -> Iterator[None]:
    """Ignore a library's warnings.

    Python's warning filters belong to the process. Two threads that each save and restore them
    can leave "ignore" in place for good, so they take turns here.
    """
    with _FILTERS, warnings.catch_warnings(action="ignore", category=category):
        yield
