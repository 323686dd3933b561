"""Writing a file whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..exceptions import about

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike, overwrite: bool) -> Path:
    """Refuse a path that exists, or that cannot be written."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and not overwrite:
        raise about(
            FileExistsError(f"{path} exists. Choose another name, or allow overwrite."), "overwrite"
        )
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"{path} cannot be written: the folder {path.parent} does not exist. Create it."
        )
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"{path} cannot be written: the folder is read-only. Choose another.")
    return path


@contextmanager
def replacing(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """Provide a temporary file with the same ending. It becomes ``path`` if the block succeeds."""
    target = check_writable(path, overwrite).resolve()
    temporary = target.with_name(f".{secrets.token_hex(4)}.{target.name}")
    try:
        yield temporary
        check_writable(path, overwrite)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
