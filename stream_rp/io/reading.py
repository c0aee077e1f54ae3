"""What all readers share: telling formats apart, and errors that name the file."""

import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum
from pathlib import Path
from typing import TYPE_CHECKING

from stream_rp.core.version import __version__
from stream_rp.errors import InputError
from stream_rp.io.text import peek

if TYPE_CHECKING:
    import h5py


class Format(Enum):
    """The kinds of file that the first bytes tell apart."""

    HDF5 = "an HDF5 file"
    GWF = "a frame file"
    XML = "an XML file"
    TEXT = "a text file"


def sniff(path: Path) -> Format:
    """Tell a file's format from its content, whatever its name."""
    with path.open("rb") as file:
        magic = file.read(8)
    if not magic:
        raise InputError("the file is empty")
    if magic == b"\x89HDF\r\n\x1a\n":
        return Format.HDF5
    if magic.startswith(b"IGWD\0"):
        return Format.GWF
    return Format.XML if peek(path).lstrip("\ufeff \t\r\n").startswith("<") else Format.TEXT


@contextmanager
def reading(path: Path | str) -> Iterator[None]:
    """Turn a failure to read `path` into one error that names it."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{path}: {error}") from error
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"{path}: {os.strerror(error.errno or 0).lower()}") from error
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: the file is truncated or damaged ({error})") from error


def stamp(file: "h5py.File", kind: str, version: int) -> None:
    """Say in a new file what it is."""
    file.attrs.update(format=f"stream-rp {kind}", version=version, written_by=__version__)


def require_format(file: "h5py.File", kind: str, newest: int) -> None:
    """Refuse a file that is something else, or comes from a later release."""
    if file.attrs.get("format") != f"stream-rp {kind}":
        raise InputError(f"it is not a stream-rp {kind} file")
    require_version(kind, file.attrs["version"], newest)


def require_version(kind: str, version: int, newest: int) -> None:
    """Refuse, by name, a format version that this release does not know."""
    if version > newest:
        raise InputError(
            f"it has {kind} format version {version}, from a newer stream-rp; "
            f"stream-rp {__version__} reads versions up to {newest}"
        )
