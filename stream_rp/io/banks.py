"""Template banks in HDF5, LIGO_LW or CSV, whichever tool made them.

Each format is first read as columns under the file's own names. One function then decides what
those names mean, and warns of the columns that the search does not use.
"""

import logging
import re
from collections.abc import Mapping
from importlib import resources
from pathlib import Path

import h5py
import numpy as np

from stream_rp.bank.table import COLUMNS, IN_PLANE, Bank
from stream_rp.core import limits
from stream_rp.core.arrays import Array
from stream_rp.errors import InputError
from stream_rp.io.hdf_columns import Column, columns_of, require_credible_columns
from stream_rp.io.reading import (
    Format,
    open_hdf,
    reading,
    require_format,
    sniff,
    stamp,
    stamped_kind,
)
from stream_rp.io.tables import read_named_columns

_log = logging.getLogger(__name__)

VERSION = 1
BUILT_IN = {
    "bbh": ("black_holes", "unequal_heavy"),
    "default": ("black_holes", "other_sources", "unequal_heavy", "unequal_light"),
}
"""The files of the package's banks. A bank grows only at its end, so that rows keep their ids."""

# These tables hold names as `_plain` spells them.
_SPELLINGS = {
    "mass1": ("mass1", "m1"),
    "mass2": ("mass2", "m2"),
    "spin1z": ("spin1z", "s1z", "chi1", "chi1z", "spinz1", "sz1"),
    "spin2z": ("spin2z", "s2z", "chi2", "chi2z", "spinz2", "sz2"),
    **{name: (name, f"s{name[-2:]}", f"chi{name[-2:]}") for name in IN_PLANE},
    "lambda1": ("lambda1",),
    "lambda2": ("lambda2",),
    "f_lower": ("flower", "flow", "fmin"),
    "approximant": ("approximant",),
}
_MEANINGS = {spelling: name for name, spellings in _SPELLINGS.items() for spelling in spellings}
_STAND_INS = {
    "alpha6": "f_lower",  # sngl_inspiral has no column for it, so PyCBC keeps it here.
    "spin1": "spin1z",
    "spin2": "spin2z",
    "chip": "spin1x",
    "approx": "approximant",
    "waveform": "approximant",
}
"""Names that have this meaning only in a bank with no other column for it that is filled."""
_BOOKKEEPING = re.compile(
    r"(template|event|process|bank|row)?(id|index|hash|number)|unnamed\d+|.*duration|ttotal"
    r"|ifos?|search|channel|sigmasq|gamma\d|(end|impulse)time(ns|gmst)?"
    r"|chip|mchirp|chirpmass|mtotal|totalmass|eta|q|massratio|tau\d|psi\d"
)
"""Labels, the metric, and what follows from the masses and spins. None changes a template."""
_SPIN_SUMMARIES = ("chi", "chieff")
"""A row without spins of its own has this one on both bodies, as in sbank's older banks."""
_ALIGNED_SPINS = ("spin1z", "spin2z")
_TEMPLATE_BYTES = 128
"""What a row of a `Bank` takes, however few columns its file has."""


def load_bank(path: Path | None) -> Bank:
    """Read a bank in HDF5, LIGO_LW or CSV, or one of the package's by name. A file wins."""
    if path is None or is_built_in(path):
        return built_in_bank(str(path or "default"))
    readers = {Format.HDF5: _read_hdf, Format.XML: _read_xml, Format.TEXT: _read_csv}
    with reading(path):
        kind = sniff(path)
        if kind not in readers:
            raise InputError(f"it is {kind.value}, not a template bank")
        stored = readers[kind](path)
        rows = max((own.size for name, own in stored.items() if column_meaning(name)), default=0)
        limits.require_credible(rows * _TEMPLATE_BYTES, path.stat().st_size)
    return bank_from(path, stored)


def is_built_in(path: Path) -> bool:
    """Tell whether a name is that of one of the package's banks, and of no file."""
    return str(path) in BUILT_IN and not path.is_file()


def bank_from(source: Path | str, stored: Mapping[str, Array]) -> Bank:
    """Return the bank in some columns, which have the names that their `source` gave them."""
    with reading(source):
        sources = _sources(stored)
        columns = {name: stored[own] for name, own in sources.items()}
        bank = _with_common_spin(Bank.from_columns(columns), stored)
    unused = {name: column for name, column in stored.items() if name not in sources.values()}
    _warn_of_unused(source, unused)
    return bank


def built_in_bank(name: str) -> Bank:
    """Return the bank "default" or "bbh"."""
    parts = []
    for file in BUILT_IN[name]:
        with resources.as_file(resources.files("stream_rp.bank") / f"{file}.hdf") as path:
            parts.append(load_bank(path))
    return Bank.concatenate(parts)


def write_bank(path: Path, bank: Bank, provenance: Mapping[str, object]) -> None:
    """Write a bank file, with how it was placed in its attributes."""
    with h5py.File(path, "w") as file:
        write_columns(file, bank)
        file.attrs.update(provenance)
        stamp(file, "bank", VERSION)


def write_columns(group: h5py.Group, bank: Bank) -> None:
    """Write the columns in a form that PyCBC can read too."""
    columns = bank.filled_columns()
    for name, column in columns.items():
        data = column.astype("S") if column.dtype.kind == "U" else column
        group.create_dataset(name, data=data, compression="gzip", shuffle=True, fletcher32=True)
    group.attrs["parameters"] = list(columns)


def read_column(dataset: h5py.Dataset) -> Array:
    """Return a dataset's numbers or text."""
    return Column(dataset).read()


def _read_hdf(path: Path) -> dict[str, Array]:
    with open_hdf(path, "a template bank") as file:
        if stamped_kind(file) == "factors":
            raise InputError("it is a factor file, not a template bank; give it as --factors")
        if stamped_kind(file):
            require_format(file, "bank", VERSION)
        columns = _read_columns(_table_in(file))
        if stamped_kind(file):
            return columns  # Our attributes tell how the bank was placed.
        # An attribute holds what all rows share.
        rows = max((column.size for column in columns.values()), default=0)
        for name in file.attrs:
            if name not in columns and _is_physical(name):
                value = np.asarray(file.attrs[name])
                columns[name] = np.broadcast_to(value, rows) if value.size == 1 else value
        return columns


def _table_in(file: h5py.File) -> h5py.Group | h5py.Dataset:
    """Return the file itself, or the one dataset of records that gwpy and astropy write."""
    tables = [
        column.dataset
        for _, column in columns_of(file)
        if "mass1" in map(column_meaning, column.dataset.dtype.names or ())
    ]
    return tables[0] if len(tables) == 1 and "mass1" not in map(column_meaning, file) else file


def _read_columns(table: h5py.Group | h5py.Dataset) -> dict[str, Array]:
    """Return the parameters' values. Of anything else, return only whether it is filled."""
    stored = dict(columns_of(table))
    rows = max((own.size for name, own in stored.items() if column_meaning(name)), default=0)
    limits.require_at_most(rows, limits.ROWS, "templates")
    wanted = {
        name: own
        for name, own in stored.items()
        if column_meaning(name)
        or (own.is_readable and own.size <= rows and not _is_bookkeeping(name))
    }
    require_credible_columns(wanted.values(), table.file)
    columns = {}
    for name in table if isinstance(table, h5py.Group) else stored:
        if not column_meaning(name):
            columns[name] = np.array([name not in wanted or not _is_blank(wanted[name].read())])
        elif name in wanted:
            columns[name] = wanted[name].read()
        else:
            raise InputError(f"its {name} is not a dataset")
    return columns


def _read_xml(path: Path) -> dict[str, Array]:
    from stream_rp.io.ligolw import load_document, read_table

    # GstLAL's SVD banks have a table for each sub-bank.
    return read_table(load_document(path), "sngl_inspiral", several=True)


def _read_csv(path: Path) -> dict[str, Array]:
    try:
        table = read_named_columns(path, lambda name: _plain(name) in _SPELLINGS["mass1"], "mass1")
    except InputError as error:
        raise InputError(f"it cannot be read as a template bank in CSV: {error}") from error
    columns = {}
    for name, cells in table.cells.items():
        if column_meaning(name) == "approximant":
            # NumPy gives every row the room of the longest, and no model's name is this long.
            columns[name] = np.array([cell[:100] for cell in cells], str)
        elif column_meaning(name):
            if column_meaning(name) == "chi":  # It may be left empty beside the bodies' own spins.
                cells[:] = [cell or "0" for cell in cells]
            columns[name] = table.numbers(name)
        else:
            columns[name] = np.array([any(cell.strip("+-0.eE") for cell in cells)])
    return columns


def _sources(stored: Mapping[str, Array]) -> dict[str, str]:
    """Return, for each parameter that the file has, the name of the column that holds it."""
    sources: dict[str, str] = {}
    # If two columns mean the same and both are filled, the one with our own name is taken.
    for source in sorted(stored, key=lambda name: name not in COLUMNS):
        name = _MEANINGS.get(_plain(source))
        if name is None:
            continue
        if name not in sources or _is_blank(stored[sources[name]]):
            sources[name] = source
        elif sources[name] != name and _contradicts(stored[source], stored[sources[name]]):
            raise InputError(f"it has two columns for {name}: {sources[name]} and {source}")
    for source in stored:
        if name := _STAND_INS.get(_plain(source)):
            rivals = IN_PLANE if name in IN_PLANE else [name]
            is_lacking = all(
                own not in sources or _is_blank(stored[sources[own]]) for own in rivals
            )
            sources[name] = source if is_lacking else sources[name]
    return sources


def _with_common_spin(bank: Bank, stored: Mapping[str, Array]) -> Bank:
    """Give both bodies the file's effective spin, in the rows that have no other."""
    for name, column in stored.items():
        spinless = (bank.spin1z == 0) & (bank.spin2z == 0)
        if _plain(name) not in _SPIN_SUMMARIES or not spinless.any() or _is_blank(column):
            continue
        if column.shape != spinless.shape or column.dtype.kind not in "iuf":
            raise InputError(f"column {name} does not hold one number for each template")
        spins = {own: np.where(spinless, column, getattr(bank, own)) for own in _ALIGNED_SPINS}
        try:
            bank = Bank.from_columns(bank.columns() | spins)
        except InputError as error:
            raise InputError(f"column {name} is taken for both spins, and {error}") from error
    return bank


def _warn_of_unused(source: Path | str, unused: Mapping[str, Array]) -> None:
    """Name, in one warning, the columns that might have been meant to change the templates."""
    names = [
        name
        for name, column in unused.items()
        if not _is_blank(column)
        and not _is_bookkeeping(name)
        and _plain(name) not in _SPIN_SUMMARIES
    ]
    if not names:
        return
    notes = [f"{source}: these columns are not used: {', '.join(names)}"]
    if any(_plain(name) == "ffinal" for name in names):
        notes.append("A template ends where its model does, or at --f-upper")
    _log.warning("%s", ". ".join(notes))


def column_meaning(name: str) -> str:
    """Return the parameter that a column of this name may hold, or ""."""
    plain = _plain(name)
    if plain in _SPIN_SUMMARIES:
        return "chi"
    return _MEANINGS.get(plain) or _STAND_INS.get(plain, "")


def _is_bookkeeping(name: str) -> bool:
    return bool(_BOOKKEEPING.fullmatch(_plain(name)))


def _is_physical(name: str) -> bool:
    """Tell whether a name is that of a parameter, whether or not the search uses it."""
    return _plain(name) in (*_MEANINGS, *_SPIN_SUMMARIES, "ffinal")


def _plain(name: str) -> str:
    """Return a column's name in lower case, and with nothing but its letters and digits."""
    return re.sub(r"\W|_", "", name.lower())


def _contradicts(column: Array, other: Array) -> bool:
    return not _is_blank(column) and not np.array_equal(column, other)


def _is_blank(column: Array) -> bool:
    """Tell whether a column holds nothing but zeros or empty text."""
    return column.dtype.kind in "biufSU" and not column.astype(bool).any()
