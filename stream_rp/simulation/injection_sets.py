"""Injection sets in PyCBC's HDF5 layout, or as a LIGO_LW sim_inspiral table.

Each column is a parameter of an `Injection`, or is bookkeeping, or is named in a warning.
"""

import logging
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from stream_rp.core import limits
from stream_rp.core.arrays import Array
from stream_rp.errors import InputError
from stream_rp.io.reading import Format, open_hdf, reading, sniff
from stream_rp.simulation.signals import Injection

_log = logging.getLogger(__name__)

_PARAMETERS = {
    **{field.name: (field.name,) for field in fields(Injection) if field.name != "snr"},
    "time": ("tc", "geocent_end_time"),
    "ra": ("ra", "longitude"),
    "dec": ("dec", "latitude"),
    "approximant": ("approximant", "waveform"),
}
"""The columns that may hold each. Of two, the first is taken, as PyCBC does."""
_REQUIRED = ("time", "mass1", "mass2", "distance", "ra", "dec")
_BOOKKEEPING = re.compile(
    r".*_id|source|static_args|cmd|injtype|.*end_time(_ns|_gmst)?|eff_dist.*|optimal_snr.*"
    r"|mchirp|mtotal|eta|q|chi_eff|chi_p|redshift|z|src.*|.*_source|comoving_volume|chirp_distance"
)
"""Labels, and what follows from the parameters. None of them changes a signal."""
_POLAR_SPIN = re.compile(r"spin[12]_(a|azimuthal|polar)")
"""PyCBC keeps these beside the components that it has derived from them."""
_AS_WE_DO = {
    "amp_order": ["-1", "-1.0"],
    "eccentricity_order": ["-1", "-1.0"],
    "taper": ["", "taper_none", "none", "taper_start", "start"],
    "tc_ref_frame": ["geocentric"],
}
"""Values that ask for what is done anyway. In any other column, that is zero or empty text."""


def load_injections(path: Path) -> list[Injection]:
    """Return a file's injections. Their `time` is the GPS time at the Earth's centre."""
    readers = {Format.HDF5: _read_hdf, Format.XML: _read_xml}
    with reading(path):
        kind = sniff(path)
        if kind not in readers:
            raise InputError(f"it is {kind.value}, not an injection set in HDF5 or LIGO_LW")
        stored = readers[kind](path)
        sources = _sources(stored)
        rows = _rows({name: stored[source] for name, source in sources.items()})
        injections = [_injection(number, row) for number, row in enumerate(rows)]
    if unused := _unused(stored, sources):
        _log.warning("%s: these columns are not used: %s", path, ", ".join(unused))
    if any(abs(injection.dec) > np.pi / 2 + 1e-6 for injection in injections):
        _log.warning("%s: a declination lies beyond the pole; angles are read as radians", path)
    return injections


def _read_hdf(path: Path) -> dict[str, Array]:
    with open_hdf(path, "an injection set") as file:
        # PyCBC keeps what all injections share as attributes.
        stored = {name: np.asarray(value) for name, value in file.attrs.items()}
        for name in file:
            if isinstance(dataset := file[name], h5py.Dataset):
                limits.require_at_most(dataset.size or 0, limits.ROWS, "rows")
                stored[name] = np.asarray(dataset[()])
        columns = {name: _decoded(values) for name, values in stored.items()}
    if (kind := str(columns.get("injtype", "cbc"))) != "cbc":
        raise InputError(f"its injtype is {kind!r}, and only 'cbc' can be injected")
    return columns


def _decoded(values: Array) -> Array:
    """Return numbers as they are, and anything else as text."""
    if values.dtype.kind not in "SOV":
        return values
    cells = [
        cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
        for cell in values.flat
    ]
    return np.reshape(np.array(cells, str), values.shape)


def _read_xml(path: Path) -> dict[str, Array]:
    from stream_rp.io.ligolw import load_document, read_table

    columns = read_table(load_document(path), "sim_inspiral")
    if "geocent_end_time" in columns and "geocent_end_time_ns" in columns:
        seconds = _numbers("geocent_end_time", columns["geocent_end_time"])
        nanoseconds = _numbers("geocent_end_time_ns", columns["geocent_end_time_ns"])
        columns["geocent_end_time"] = seconds + nanoseconds * 1e-9
    return columns


def _sources(stored: Mapping[str, Array]) -> dict[str, str]:
    """Return, for each parameter that the file has, the name of the column that holds it."""
    sources = {}
    for name, spellings in _PARAMETERS.items():
        if present := [spelling for spelling in spellings if spelling in stored]:
            sources[name] = present[0]
    if lacking := [" or ".join(_PARAMETERS[name]) for name in _REQUIRED if name not in sources]:
        raise InputError(f"it is not an injection set: it lacks {', '.join(lacking)}")
    return sources


def _rows(columns: Mapping[str, Array]) -> list[dict[str, Any]]:
    """Return each injection's parameters. A single value serves all injections."""
    count = max(values.size for values in columns.values())
    if any(values.size == 0 for values in columns.values()):
        raise InputError("it holds no injections")
    lists = {}
    for name, values in columns.items():
        if values.shape not in ((), (1,), (count,)):
            raise InputError(f"column {name} has shape {values.shape}, not {count}")
        typed = values.astype(str) if name == "approximant" else _numbers(name, values)
        lists[name] = np.broadcast_to(typed, count).tolist()
    return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]


def _numbers(name: str, values: Array) -> Array:
    """Return a column as numbers. An attribute may hold one as text."""
    if values.dtype.kind in "iufU":
        with suppress(ValueError):
            return values.astype(float)
    raise InputError(f"column {name} does not hold numbers")


def _injection(number: int, row: dict[str, Any]) -> Injection:
    try:
        for name, value in row.items():
            if name != "approximant" and not np.isfinite(value):
                raise InputError(f"its {name} is {value}")
        if row["distance"] <= 0:
            raise InputError(f"its distance is {row['distance']}")
        # A table has every column, and leaves zero in those that were not set.
        row["f_lower"] = row.get("f_lower") or Injection.f_lower
        return Injection(**row)
    except InputError as error:
        raise InputError(f"injection {number}: {error}") from error


def _unused(stored: Mapping[str, Array], sources: Mapping[str, str]) -> list[str]:
    """Return the columns that might have been meant to change the signals, and do not."""
    quiet = set(sources.values())
    for name, source in sources.items():
        twins = (spelling for spelling in _PARAMETERS[name] if spelling in stored)
        quiet.update(twin for twin in twins if np.array_equal(stored[twin], stored[source]))
    if "spin1z" in sources:
        quiet.update(filter(_POLAR_SPIN.fullmatch, stored))
    return [
        name
        for name, values in stored.items()
        if name not in quiet and not _BOOKKEEPING.fullmatch(name) and _asks_for_more(name, values)
    ]


def _asks_for_more(name: str, values: Array) -> bool:
    """Tell whether a column holds anything but its neutral value."""
    if name in _AS_WE_DO:
        words = np.strings.lower(values.astype(str))
        return not np.isin(words, _AS_WE_DO[name]).all()
    return bool(values.astype(bool).any())
