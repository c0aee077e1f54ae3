"""Injection sets in PyCBC's HDF5 layout, or as a LIGO_LW sim_inspiral table."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from stream_rp.core import limits
from stream_rp.errors import InputError
from stream_rp.io.reading import Format, reading, sniff
from stream_rp.simulation.signals import Injection

_NAMES = tuple(field.name for field in fields(Injection) if field.name not in ("time", "snr"))
_ALIASES = {"longitude": "ra", "latitude": "dec", "waveform": "approximant", "tc": "time"}
_REQUIRED = ("time", "mass1", "mass2", "distance", "ra", "dec")


def load_injections(path: Path) -> list[Injection]:
    """Return a file's injections. Their `time` is the GPS time at the Earth's centre."""
    with reading(path):
        found = _read_hdf(path) if sniff(path) is Format.HDF5 else _read_xml(path)
        columns = {_ALIASES.get(name, name): values for name, values in found.items()}
        if lacking := [name for name in _REQUIRED if name not in columns]:
            raise InputError(f"it is not an injection set: it lacks {', '.join(lacking)}")
        try:
            rows = zip(*(a.tolist() for a in np.broadcast_arrays(*columns.values())), strict=True)
        except (TypeError, ValueError) as error:
            raise InputError("its columns are not lists of one length") from error
        injections = [
            _injection(number, dict(zip(columns, row, strict=True)))
            for number, row in enumerate(rows)
        ]
        if not injections:
            raise InputError("it holds no injections")
        return injections


def _injection(number: int, row: dict[str, Any]) -> Injection:
    try:
        if not row["distance"] > 0:
            raise InputError(f"its distance is {row['distance']}")
        if not all(np.isfinite(value) for value in row.values() if not isinstance(value, str)):
            raise InputError("one of its values is not finite")
        row["f_lower"] = row.get("f_lower") or Injection.f_lower
        return Injection(**row)
    except (InputError, TypeError) as error:
        raise InputError(f"injection {number}: {error}") from error


def _read_hdf(path: Path) -> dict[str, Any]:
    with h5py.File(path) as file:
        # PyCBC keeps what all injections share as attributes.
        stored = {**file.attrs, **{name: file[name] for name in file}}
        for value in stored.values():
            limits.require_at_most(getattr(value, "size", 1) or 0, limits.ROWS, "rows")
        columns = {n: np.asarray(v) for n, v in stored.items() if n in (*_NAMES, *_ALIASES)}
    return {n: v.astype(str) if v.dtype.kind in "SO" else v for n, v in columns.items()}


def _read_xml(path: Path) -> dict[str, Any]:
    from stream_rp.io.ligolw import load_document, read_table

    times = ("geocent_end_time", "geocent_end_time_ns")
    columns = read_table(load_document(path), "sim_inspiral", (*_NAMES, *_ALIASES, *times))
    if times[0] in columns:
        columns["time"] = columns.pop(times[0]) + columns.pop(times[1], 0) * 1e-9
    return columns
