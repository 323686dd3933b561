"""How the kernels are compiled, and where they are kept.

numba keeps compiled code beside a function's source file, and notices only edits to that one file.
Beside an installed package it would outlive an uninstall. So each kernel is told that its source is
a copy in the user's cache, in a folder named for the source of all the kernels.
"""

import hashlib
import os
import re
import shutil
import sys
import threading
import time
import types
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])

# Sums are not reordered, so that fresh and cached code, on any processor, round alike.
_OPTIONS = {"nogil": True, "error_model": "numpy"}
_SOURCES = sorted(Path(__file__).parent.glob("*.py"))
_UNUSED_SECONDS = 7 * 86400  # another installed version that is in use touches its folder sooner
_lock = threading.Lock()
_replaced: list[Any] = []  # kept, since another thread may still be running their code


def inner(function: F) -> F:
    """Compile a function into each kernel that calls it."""
    return cast(F, numba.njit(**_OPTIONS)(function))


def kernel(function: F) -> F:
    """Compile a function for Python to call, on first use, and keep it in `cache_folder`."""
    plain = getattr(function, "py_func", function)
    compiled = None

    @wraps(plain)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if compiled is None:
            with _lock:
                compiled = compiled or _dispatcher(plain)
        try:
            return compiled(*arguments)
        except Exception as error:
            if _has_run(compiled, arguments) and not isinstance(error, OSError):
                raise
            # The cache is damaged or full.
            _forget(plain)
            _replaced.append(compiled)
            compiled = numba.njit(**_OPTIONS)(plain)
            return compiled(*arguments)

    return cast(F, call)


@cache
def cache_folder() -> Path | None:
    """Return the folder for this version of the kernels, or None if it cannot be written."""
    digest = hashlib.sha256(numba.__version__.encode())
    for source in _SOURCES:
        digest.update(source.read_bytes())
    try:
        root = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
        folder = Path(root or Path.home() / ".cache") / "astro-ilcdetect" / digest.hexdigest()[:16]
        folder.mkdir(parents=True, exist_ok=True)
        for source in _SOURCES:
            if not (folder / source.name).exists():
                shutil.copy2(source, folder / source.name)
    except (OSError, RuntimeError):  # the second if there is no home folder
        return None
    with suppress(OSError):
        os.utime(folder)
        for other in folder.parent.iterdir():
            if time.time() - other.stat().st_mtime > _UNUSED_SECONDS:
                for place in other, *_numbas_own_folders(other):
                    shutil.rmtree(place, ignore_errors=True)
    return folder


def _numbas_own_folders(folder: Path) -> list[Path]:
    """With NUMBA_CACHE_DIR, numba keeps the code in a folder there that is named after ours."""
    if not re.fullmatch("[0-9a-f]{16}", folder.name):
        return []
    return list(folder.parent.parent.glob(f"{folder.name}_*"))


def _dispatcher(function: Any) -> Any:
    folder = cache_folder()
    if folder is not None and not numba.config.DISABLE_JIT:
        code = function.__code__
        moved = code.replace(co_filename=str(folder / Path(code.co_filename).name))
        with suppress(RuntimeError):  # if numba finds nowhere to write
            return numba.njit(cache=True, **_OPTIONS)(
                types.FunctionType(moved, function.__globals__)
            )
    return numba.njit(**_OPTIONS)(function)


def _has_run(dispatcher: Any, arguments: tuple[Any, ...]) -> bool:
    """Say whether a kernel had been compiled or loaded for these arguments."""
    if numba.config.DISABLE_JIT:
        return True
    return tuple(map(numba.typeof, arguments)) in dispatcher.signatures


def _forget(function: Any) -> None:
    """Remove a kernel's cached files, so that the next run makes them again."""
    folder = cache_folder()
    if folder is None:
        return
    for place in folder / "__pycache__", *_numbas_own_folders(folder):
        for path in place.glob(f"*.{function.__name__}-*"):
            with suppress(OSError):
                path.unlink()


class _Notice(event.Listener):
    """Explains the pause, once, when a kernel is not in the cache."""

    given = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if not self.given and module.startswith("astro_ilcdetect."):
            self.given = True
            message = "compiling its kernels for this machine; later runs reuse them."
            print(f"astro-ilcdetect: {message}", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())
