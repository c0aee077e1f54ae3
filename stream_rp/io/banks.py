"""Opening a template bank, whichever tool made it."""

from importlib import resources
from pathlib import Path

import h5py
import numpy as np

from stream_rp.arrays import Array
from stream_rp.bank.table import Bank
from stream_rp.errors import InputError
from stream_rp.io import bank_hdf
from stream_rp.io.bank_csv import read_csv
from stream_rp.io.reading import Format, reading, sniff
from stream_rp.io.versions import require_format


def load_bank(path: Path | None) -> Bank:
    """Read a bank in HDF5, LIGO_LW or CSV. With no path, return the package's default bank."""
    if path is None:
        with resources.as_file(resources.files("stream_rp.bank") / "default_bank.hdf") as default:
            return load_bank(default)
    with reading(path):
        columns = _read_columns(path)
        for name in bank_hdf.TRANSVERSE_SPINS:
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
                require_format(file, "bank", bank_hdf.VERSION)
            return bank_hdf.read_columns(file)
    if kind is Format.TEXT:
        return read_csv(path)
    from stream_rp.io.ligolw import load_document, read_table

    # GstLAL's SVD banks have a table for each sub-bank.
    return read_table(load_document(path), "sngl_inspiral", bank_hdf.READ_COLUMNS, several=True)
