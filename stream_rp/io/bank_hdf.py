"""Template banks in PyCBC's HDF5 layout: one dataset per parameter."""

from collections.abc import Mapping
from pathlib import Path

import h5py
import numpy as np

from stream_rp import limits
from stream_rp.arrays import Array
from stream_rp.bank.table import COLUMNS, Bank
from stream_rp.io.versions import stamp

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
