"""Files of injections: PyCBC's HDF5, the LVK's HDF5 layouts, and LIGO_LW's sim_inspiral table."""

import logging
from collections.abc import Iterable, Iterator
from pathlib import Path

import h5py
import numpy as np

from stream_rp.core import limits
from stream_rp.core.arrays import Array
from stream_rp.errors import InputError
from stream_rp.io.hdf_columns import as_text, columns_of, require_credible_columns
from stream_rp.io.reading import Format, open_hdf, reading, sniff
from stream_rp.simulation.draw_columns import read_draws
from stream_rp.simulation.injection_columns import (
    asks_for_more,
    interpret,
    is_bookkeeping,
    is_parameter,
    without_nans,
)
from stream_rp.simulation.injection_table import InjectionSet

_log = logging.getLogger(__name__)

_LAL_GROUP = "cbc_waveform_params"
_TABLES = (_LAL_GROUP, "injections", "events")
"""Where the LVK keeps the columns: for LAL, and in its releases up to O3 and from O4 on."""


def load_injections(path: Path) -> InjectionSet:
    """Return a file's injections. Their `time` is the GPS time at the Earth's centre."""
    readers = {Format.HDF5: _read_hdf, Format.XML: _read_xml}
    with reading(path):
        kind = sniff(path)
        if kind not in readers:
            raise InputError(f"it is {kind.value}, not an injection set in HDF5 or LIGO_LW")
    injections = injections_from(path, readers[kind](path))
    if kind is Format.HDF5:
        with reading(path), open_hdf(path, "an injection set") as file:
            injections.draws = read_draws(file, _table(file), injections)
    return injections


def injections_from(source: Path | str, columns: Iterable[tuple[str, Array]]) -> InjectionSet:
    """Return the injections in some named columns. Messages name them as `source`."""
    with reading(source):
        parameters = {}
        unused = []
        for name, values in columns:
            if is_parameter(name):
                parameters[name] = values
            elif not is_bookkeeping(name) and asks_for_more(name, values):
                unused.append(name)
        injections, also_unused = interpret(parameters)
    if unused := unused + also_unused:
        _log.warning("%s: these columns are not used: %s", source, ", ".join(unused))
    return injections


def _read_hdf(path: Path) -> Iterator[tuple[str, Array]]:
    """Yield the columns one at a time, since most of those in an LVK release are not kept."""
    with open_hdf(path, "an injection set") as file:
        if (kind := str(_attribute(file.attrs.get("injtype", "cbc")))) != "cbc":
            raise InputError(f"its injtype is {kind!r}, and only 'cbc' can be injected")
        table = _table(file)
        place = table.name.lstrip("/")
        columns = {name: own for name, own in columns_of(table) if not is_bookkeeping(name)}
        for column in columns.values():
            limits.require_at_most(column.size, limits.INJECTIONS, "injections")
        require_credible_columns(columns.values(), file)
        # PyCBC keeps what all injections share as attributes. The LVK's describe the campaign.
        for name, value in {**file.attrs, **table.attrs}.items():
            is_wanted = is_parameter(name) if place else not is_bookkeeping(name)
            if is_wanted and name not in columns:
                yield name, _attribute(value)
        for name, column in columns.items():
            values = column.read() if column.is_readable or is_parameter(name) else np.ones(1)
            yield name, without_nans(name, values) if place == _LAL_GROUP else values


def _table(file: h5py.File) -> h5py.Group | h5py.Dataset:
    return file[next((name for name in _TABLES if name in file and "tc" not in file), "/")]


def _attribute(value: object) -> Array:
    """Return numbers as they are, and anything else as text."""
    values = np.asarray(value)
    return as_text(values) if values.dtype.kind in "SOV" else values


def _read_xml(path: Path) -> Iterator[tuple[str, Array]]:
    from stream_rp.io.ligolw import load_document, read_table

    yield from read_table(load_document(path), "sim_inspiral", most_rows=limits.INJECTIONS).items()
