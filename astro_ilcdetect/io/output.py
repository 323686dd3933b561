"""Writing a result, with errors that name its file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .atomic import PathLike, replacing


@contextmanager
def writing(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """Provide a temporary file as `replacing` does. If the disk fails, say which result is lost."""
    with replacing(path, overwrite) as temporary:
        try:
            yield temporary
        except OSError as error:
            # Maps are read from other files while they are being written.
            if error.filename not in (None, str(temporary), temporary):
                raise
            failure = OSError(
                f"{path} was not written: {error.strerror or error}. "
                "Check that its disk has room, or choose another folder."
            )
            failure.errno = error.errno
            raise failure from error
