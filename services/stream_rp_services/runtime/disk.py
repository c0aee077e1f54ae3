"""A disk that is full or fails. That can pass, so it must not look like an option that is wrong."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from stream_rp.errors import InputError

_NUMBERS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO, errno.ESTALE)


class DiskError(Exception):
    """A service ends with status 1, and is to be started again."""


@contextmanager
def on_disk(out: Path) -> Iterator[None]:
    """Raise a `DiskError` for any failure that goes back to the disk of `out`."""
    try:
        yield
    except Exception as error:
        if not _is_of_disk(error):
            raise
        raise DiskError(error if isinstance(error, InputError) else f"{out}: {error}") from error


def _is_of_disk(error: BaseException | None) -> bool:
    return error is not None and (
        getattr(error, "errno", None) in _NUMBERS
        or getattr(error, "sqlite_errorname", "").startswith(("SQLITE_FULL", "SQLITE_IOERR"))
        # HDF5 tells the number only in its message.
        or any(f"errno = {number}," in str(error) for number in _NUMBERS)
        or _is_of_disk(error.__cause__)
    )
