"""Template banks in HDF5, LIGO_LW or CSV, whichever tool made them."""

from collections.abc import Mapping
from importlib import resources
from pathlib import Path

import h5py
import numpy as np

from stream_rp.bank.table import COLUMNS, Bank
from stream_rp.core import limits
from stream_rp.core.arrays import Array
from stream_rp.errors import InputError
from stream_rp.io.reading import Format, reading, require_format, sniff, stamp
from stream_rp.io.text import read_named_columns

VERSION = 1
TRANSVERSE_SPINS = ("spin1x", "spin1y", "spin2x", "spin2y")
READ_COLUMNS = (*COLUMNS, *TRANSVERSE_SPINS, "alpha6")


def read_columns(group: h5py.Group) -> dict[str, Array]:
    """Return the datasets that a search has a use for."""
    datasets = {name: group.get(name) for name in READ_COLUMNS}
    for data in datasets.values():
        limits.require_at_most(getattr(data, "size", 0) or 0, limits.ROWS, "templates")
    return {
        name: np.asarray(data.asstr()[()] if h5py.check_string_dtype(data.dtype) else data[()])
        for name, data in datasets.items()
        if isinstance(data, h5py.Dataset)
    }


def write_columns(group: h5py.Group, bank: Bank) -> None:
    """Write the columns in a form that PyCBC can read too."""
    for name, column in bank.columns().items():
        data = column.astype("S") if column.dtype.kind == "U" else column
        group.create_dataset(name, data=data, compression="gzip", shuffle=True, fletcher32=True)
    group.attrs["parameters"] = list(COLUMNS)


def write_bank(path: Path, bank: Bank, provenance: Mapping[str, object]) -> None:
    """Write a bank file, with how it was placed in its attributes."""
    with h5py.File(path, "w") as file:
        write_columns(file, bank)
        file.attrs.update(provenance)
        stamp(file, "bank", VERSION)


_NAMES = (
    {name.replace("_", ""): name for name in READ_COLUMNS}
    | {
        f"{short}{body}{axis}": f"{long}{body}{'z' * (long == 'spin')}"
        for short, axis, long in (
            ("m", "", "mass"),
            ("s", "z", "spin"),
            ("chi", "", "spin"),
            ("chi", "z", "spin"),
        )
        for body in (1, 2)
    }
    | {"flow": "f_lower", "fmin": "f_lower"}
)


def read_csv(path: Path) -> dict[str, Array]:
    """Return the columns that a search has a use for."""
    try:
        columns = read_named_columns(path, _NAMES, "mass1")
    except InputError as error:
        raise InputError(f"it is not a template bank in HDF5, XML or CSV: {error}") from error
    return {name: _values(name, cells) for name, cells in columns.items()}


def _values(name: str, cells: list[str]) -> Array:
    if name == "approximant":
        return np.array(cells)
    numbers = np.empty(len(cells))
    for row, cell in enumerate(cells):
        try:
            numbers[row] = float(cell)
        except ValueError:
            raise InputError(f"row {row} has {name} = {cell!r}, which is not a number") from None
    return numbers


def load_bank(path: Path | None) -> Bank:
    """Read a bank in HDF5, LIGO_LW or CSV. With no path, return the package's default bank."""
    if path is None:
        with resources.as_file(resources.files("stream_rp.bank") / "default_bank.hdf") as default:
            return load_bank(default)
    with reading(path):
        columns = _read_columns(path)
        for name in TRANSVERSE_SPINS:
            if np.any(columns.get(name, 0)):
                raise InputError(f"column {name} is not zero, and only aligned spins are searched")
        # sngl_inspiral has no column for the lower frequency, so PyCBC keeps it in alpha6.
        if "f_lower" not in columns and "alpha6" in columns:
            columns["f_lower"] = columns["alpha6"]
        return Bank.from_columns(columns)


def _read_columns(path: Path) -> dict[str, Array]:
    kind = sniff(path)
    if kind is Format.GWF:
        raise InputError("it is a frame file, not a template bank")
    if kind is Format.HDF5:
        with h5py.File(path) as file:
            if file.attrs.get("format") == "stream-rp bank":
                require_format(file, "bank", VERSION)
            return read_columns(file)
    if kind is Format.TEXT:
        return read_csv(path)
    from stream_rp.io.ligolw import load_document, read_table

    # GstLAL's SVD banks have a table for each sub-bank.
    return read_table(load_document(path), "sngl_inspiral", READ_COLUMNS, several=True)
