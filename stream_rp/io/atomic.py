"""Writing that either completes or leaves what was there before."""

import errno
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from stream_rp.errors import InputError


class UnwritableError(InputError):
    """A file cannot be written, so no other work should be done for that folder."""


def remove_partials(folder: Path) -> None:
    """Delete what a writer that was killed has left in a folder. None may be at work there."""
    for partial in folder.glob(".????????.partial.*"):
        partial.unlink(missing_ok=True)


def require_writable(target: Path) -> None:
    """Refuse a path that cannot be written, before long work is done for it."""
    _empty_partial(target).unlink(missing_ok=True)  # Another service may be tidying the folder.


def _empty_partial(target: Path) -> Path:
    try:
        # The move would put a file in the place of a device or a pipe, such as /dev/null.
        if target.exists() and not target.is_file():
            what = "a folder" if target.is_dir() else "not an ordinary file"
            raise UnwritableError(f"{target}: cannot be written, since it is {what}")
        partial = target.with_name(f".{uuid.uuid4().hex[:8]}.partial.{target.name}")
        target.parent.mkdir(parents=True, exist_ok=True)
        partial.touch()
    except FileExistsError as error:
        raise UnwritableError(
            f"{target}: cannot be written: {error.filename} is no folder"
        ) from error
    except OSError as error:
        raise UnwritableError(f"{target}: cannot be written: {error.strerror}") from error
    return partial


@contextmanager
def atomic_path(target: Path) -> Iterator[Path]:
    """Yield a hidden path beside `target`, and move it there if the block ends without error."""
    partial = _empty_partial(target)
    try:
        yield partial
        with partial.open("rb") as written:
            os.fsync(written.fileno())
        partial.replace(target)
    except (OSError, RuntimeError) as error:
        # HDF5 tells the number only in its message.
        told = re.search(r"errno = (\d+)", str(error))
        number = int(told[1]) if told else getattr(error, "errno", None)
        if number not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise UnwritableError(
            f"{target.parent}: cannot be written: {os.strerror(number)}"
        ) from error
    finally:
        partial.unlink(missing_ok=True)
