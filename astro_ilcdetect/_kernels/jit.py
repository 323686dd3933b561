"""How the kernels are compiled, and where they are kept."""

import hashlib
import os
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])


# Reordering sums lets reductions vectorise. NaN and infinity keep their meaning.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "no_cfunc_wrapper": True,
}


@cache
def cache_folder() -> Path | None:
    """Return the folder for this version of the kernels, or None if it cannot be written.

    numba's own choice is beside the source, where the files outlive an uninstall and shadow the next install. It
    also notices only edits to a kernel's own file, though each has others compiled into it. So the folder is in
    the user's cache, and is named for the source of them all.
    """
    digest = hashlib.sha256(numba.__version__.encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    try:
        root = (
            os.environ.get("NUMBA_CACHE_DIR")
            or os.environ.get("XDG_CACHE_HOME")
            or Path.home() / ".cache"
        )
        folder = Path(root) / "astro-ilcdetect" / digest.hexdigest()[:16]
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # the second if there is no home folder
        return None
    return folder if os.access(folder, os.W_OK) else None


def kernel(function: F) -> F:
    """Compile a function on first use, and keep it in `cache_folder`."""
    return _cached(function, _OPTIONS)


def lean_kernel(function: F) -> F:
    """Compile a `kernel` that makes no arrays, and so need not count references to them.

    Elsewhere, each slice or unpacked tuple may cost two atomic calls. Keep those out of inner loops: with this, or
    with a `helper`.
    """
    return _cached(function, _OPTIONS | {"_nrt": False})


def _cached(function: F, options: dict[str, Any]) -> F:
    folder = cache_folder()
    if folder is None:
        return numba.njit(**options)(function)
    # numba reads this setting as it decorates, so other packages' kernels are not affected.
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        return numba.njit(cache=True, **options)(function)
    finally:
        numba.config.CACHE_DIR = usual


def helper(function: F) -> F:
    """Compile a function that only kernels call, and that neither makes nor returns arrays.

    It needs no wrapper for Python, no counts of references and no version for each constant that it is given, which
    together take longer to compile than most functions themselves.

    Its sums are not reordered. A cached kernel holds a copy that was optimised a second time, and might round
    otherwise than the first run did.
    """
    return register_jitable(_nrt=False, **_OPTIONS | {"fastmath": {"contract", "nsz"}})(function)


def summing(function: F) -> F:
    """Compile a `helper` whose long, plain sums must be reordered to vectorise."""
    return register_jitable(_nrt=False, **_OPTIONS)(function)


def inlined(function: F) -> F:
    """Compile a function into each kernel that calls it."""
    return numba.njit(inline="always", **_OPTIONS)(function)


class _Notice(event.Listener):
    """Explains the pause, once, when a kernel is not in the cache."""

    given = False

    def on_start(self, started: Any) -> None:
        if not self.given and started.data["dispatcher"].py_func.__module__.startswith(
            "astro_ilcdetect."
        ):
            self.given = True
            print(
                "astro-ilcdetect: compiling its kernels for this machine; later runs reuse them.",
                file=sys.stderr,
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())
