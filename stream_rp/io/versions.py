"""The name and version that every HDF5 file of the project carries."""

import h5py

from stream_rp.errors import InputError
from stream_rp.version import __version__


def stamp(file: h5py.File, kind: str, version: int) -> None:
    """Say in a new file what it is."""
    file.attrs.update(format=f"stream-rp {kind}", version=version, written_by=__version__)


def require_format(file: h5py.File, kind: str, newest: int) -> None:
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
