"""Template banks as a table of text, with a header that names the columns."""

from pathlib import Path

import numpy as np

from stream_rp.arrays import Array
from stream_rp.errors import InputError
from stream_rp.io.bank_hdf import READ_COLUMNS
from stream_rp.io.text import read_named_columns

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
