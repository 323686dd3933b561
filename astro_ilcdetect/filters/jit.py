"""How the kernels are compiled, and how they are handed to threads."""

import sys
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numba
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])

#: Calls a function on every item, perhaps on several threads, and returns the results in order.
Spread = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]

# Reordering sums lets reductions vectorise. NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}, "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile a function on first use, cached on disk if any cache folder can be written."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def inlined(function: F) -> F:
    """Compile a function into each kernel that calls it."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def spans(length: int, size: int) -> list[slice]:
    """Cut ``range(length)`` into nearly equal pieces of at most ``size``."""
    count = max(-(-length // size), 1)
    return [slice(length * i // count, length * (i + 1) // count) for i in range(count)]


class _Notice(event.Listener):
    """Explains the pause, once, when a kernel is not in the cache."""

    given = False

    def on_start(self, started: Any) -> None:
        if not self.given and started.data["dispatcher"].py_func.__module__.startswith("astro_ilcdetect."):
            self.given = True
            print("astro-ilcdetect: compiling its kernels for this machine; later runs reuse them.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())
