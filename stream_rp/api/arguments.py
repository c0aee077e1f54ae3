"""The checks on the plain values that Python callers pass, as the command line's parser does."""

import datetime
import logging
import numbers
import os
import reprlib
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from stream_rp.core.gps import parse_time
from stream_rp.errors import InputError
from stream_rp.io import layout
from stream_rp.settings import DETECTORS, require_range

_log = logging.getLogger(__name__)
PathLike = str | os.PathLike[str]


def is_a(value: object, kind: str) -> bool:
    """Tell whether a value is of a class such as "astropy.time.Time", without importing that.

    Whoever holds such a value has imported its module.
    """
    module, _, name = kind.rpartition(".")
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def is_name(value: object) -> bool:
    """Tell whether a value is text or a path."""
    return isinstance(value, str | os.PathLike)


def described(value: object) -> str:
    """Return a short text for a value that is refused."""
    is_plain = value is None or type(value) in (bool, int, float, str, bytes, list, tuple, dict)
    return reprlib.repr(value) if is_plain else f"an object of type {type(value).__name__}"


def in_unit(name: str, value: Any, unit: str) -> Any:
    """Return the number or the array that one of astropy's quantities is in a unit."""
    if not is_a(value, "astropy.units.Quantity"):
        return value
    if not value.unit.is_equivalent(unit):
        wanted = f"cannot be converted to {unit}" if unit else "it should have no unit"
        raise InputError(f"{name} has the unit '{value.unit}', but {wanted}")
    return value.to_value(unit)


def typed(name: str, value: Any, kind: type, unit: str = "") -> Any:
    """Return a value as Python's own bool, int, float, str or tuple, if that loses nothing."""
    value = in_unit(name, value, unit)
    if isinstance(value, np.generic | np.ndarray) and np.ndim(value) == 0:
        value = value.item()
    if kind is tuple:
        several = isinstance(value, Iterable) and not isinstance(value, str)
        return tuple(typed(name, item, float, unit) for item in (value if several else [value]))
    if isinstance(value, int) and abs(value) >= 2**63:
        raise InputError(f"{name} is too large")
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if kind is bool:
        wanted = "True or False"
        fits = isinstance(value, int) and value in (False, True)
    elif kind is int:
        wanted = "a whole number"
        fits = is_number and abs(value) < 2**63 and value == int(value)
    elif kind is float:
        wanted = "a number"
        fits = is_number
    else:
        wanted = "text"
        fits = isinstance(value, str)
    if not fits:
        raise InputError(f"{name} must be {wanted}, not {described(value)}")
    return kind(value)


def texts(name: str, value: Any) -> list[str]:
    """Return the values of an option that can be repeated."""
    several = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    return [typed(name, _channel_name(item), str) for item in (value if several else [value])]


def time_range(start: object, end: object) -> tuple[float | None, float | None]:
    """Return two GPS times, either of which may be None."""
    first = None if start is None else gps_time("start", start)
    last = None if end is None else gps_time("end", end)
    if first is not None and last is not None and first >= last:
        raise InputError(f"start, {first}, must be before end, {last}")
    return first, last


def gps_time(name: str, value: Any) -> float:
    """Take GPS seconds, LAL's or astropy's time, or a date, which is UTC unless it names a zone."""
    if isinstance(value, str | datetime.date | np.datetime64):
        try:
            return parse_time(str(value))
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    if is_a(value, "astropy.time.Time"):
        value = value.gps
    elif hasattr(value, "gpsSeconds"):
        value = float(value)
    seconds: float = typed(name, value, float, "s")
    require_range(name, seconds, -(2**32), 2**32)
    return seconds


def name_of(argument: str, value: object) -> str:
    """Return the text of an argument that names a file or a model."""
    text = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(text, str) or not text or "\0" in text:
        raise InputError(f"{argument} must be a name or a path, not {described(value)}")
    try:
        # Either fails on a name that no file can have.
        os.fsencode(text)
        Path(text).exists()
    except UnicodeError as error:
        raise InputError(f"{argument} cannot be a file's name: {error}") from error
    except OSError as error:
        raise InputError(f"{text}: {error.strerror}") from error
    return text


def path_of(argument: str, value: object) -> Path:
    """Return an argument that must name a file or a folder."""
    return Path(name_of(argument, value))


def paths_of(argument: str, value: Any) -> list[Path]:
    """Return an argument that names one file or folder, or several."""
    several = isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)
    return [path_of(argument, own) for own in (value if several else [value])]


def background_of(argument: str, value: object) -> Path:
    """Return a background's file, from its path or from the folder of its search."""
    path = path_of(argument, value)
    return path / layout.BACKGROUND if path.is_dir() else path


def scheduler_of(argument: str, value: Any) -> Any:
    """Return Dask's client as it is, or the address of a scheduler."""
    if is_a(value, "distributed.Client"):
        return value
    address = getattr(value, "scheduler_address", value)
    if not isinstance(address, str):
        raise InputError(
            f"{argument} must be a Dask client, a cluster or an address, not {described(value)}"
        )
    return address


def cells_of(row: Any) -> dict[Any, Any] | None:
    """Return the cells of a mapping or of a table's row, by their names. Else return None."""
    if isinstance(row, Mapping) or is_a(row, "pandas.Series"):
        return dict(row)
    if isinstance(row, np.void) or is_a(row, "astropy.table.Row"):
        return {name: row[name] for name in row.dtype.names or ()}
    return None


def if_given(argument: str, value: Any) -> Any:
    """Return a value, or None if it is empty text or an empty mapping."""
    if isinstance(value, str | Mapping) and not value:
        _log.warning("%s is empty, and counts as not given", argument)
        return None
    return value


def split_key(argument: str, key: object) -> tuple[str, str]:
    """Return the detector and the rest of a key such as "H1" or "H1:GDS-CALIB_STRAIN"."""
    name = _channel_name(key)
    detector, _, rest = name.partition(":") if isinstance(name, str) else ("", "", "")
    if detector.upper() not in DETECTORS:
        raise InputError(
            f"{argument} has the key {described(key)}, but must map some of "
            f"{', '.join(DETECTORS)}, or channels such as H1:GDS-CALIB_STRAIN"
        )
    return detector.upper(), rest


def _channel_name(value: Any) -> Any:
    return value.name if is_a(value, "gwpy.detector.Channel") else value
