"""Tables that callers hold, as the plain columns that the readers of files give."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from stream_rp.api.arguments import described, in_unit, is_a
from stream_rp.core.arrays import Array
from stream_rp.errors import InputError

_UNITS = {
    "solMass": r"(src)?m(ass)?_?[12](_.*)?",
    "Mpc": r"(luminosity_)?distance|d_lum",
    "rad": r"ra|dec|longitude|latitude|right_ascension|declination|polarization|psi|inclination"
    r"|coa_phase|phi_ref|mean_?per_?ano|long_?asc_?nodes|spin[12]_(polar|azimuthal|tilt|phi).*",
    "Hz": r"f_?(low.*|min|ref)|f22_.*|waveform_flow|alpha6",
    "ns": r".*_ns",
    "s": r"tc|t_co_gps.*|.*(time|start|begin|end|stop|dur|length|cent|width|window|taper|pad).*",
}
"""The unit of each parameter that has one, by the names of its column in lower case."""


def is_table(value: Any) -> bool:
    """Tell whether a value has named columns. A mapping may mean other things, so it is not one."""
    names = getattr(getattr(value, "dtype", None), "names", None)
    return bool(names) or hasattr(value, "colnames") or is_a(value, "pandas.DataFrame")


def columns_of(table: Any, is_parameter: Callable[[str], object]) -> dict[str, Array]:
    """Return a table's columns. Use it within `reading`.

    The columns of parameters come in solar masses, Mpc, radians, Hz and GPS seconds. A single value
    serves all rows.
    """
    columns = {}
    for name, column in _stored(table).items():
        try:
            columns[name] = _parameter(name, column) if is_parameter(name) else _plain(column)
        except InputError:
            raise
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"column {name} holds neither numbers nor text ({error})") from error
    lengths = (len(own) for name, own in columns.items() if own.ndim and is_parameter(name))
    rows = max(lengths, default=1)
    return {name: own if own.ndim else np.broadcast_to(own, rows) for name, own in columns.items()}


def plain_content(value: Any, name: str = "") -> Any:
    """Return nested mappings and sequences in the types that a TOML file gives."""
    if isinstance(value, Mapping):
        return {str(key): plain_content(own, str(key)) for key, own in value.items()}
    value = in_unit(name, value, "1 / (Gpc3 yr)" if name == "rate" else _unit_of(name))
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return [plain_content(own, name) for own in value] if isinstance(value, list | tuple) else value


def _unit_of(name: str) -> str:
    return next((unit for unit, names in _UNITS.items() if re.fullmatch(names, name.lower())), "")


def _stored(table: Any) -> dict[str, Any]:
    """Return the columns as the table has them."""
    if hasattr(table, "extra_args") and hasattr(table, "table"):
        # PyCBC's banks and injection sets pass these to every waveform.
        shared = {name: own for name, own in table.extra_args.items() if own is not None}
        return _stored(table.table) | shared
    if is_a(table, "igwn_ligolw.ligolw.Table"):
        cells = {name: [getattr(row, name, None) for row in table] for name in table.columnnames}
        return {name: _filled(own) for name, own in cells.items()}
    if is_a(table, "h5py.Group"):
        raise InputError("it is an open HDF5 file; give its path, so that its attributes count too")
    if isinstance(table, Mapping) or is_a(table, "pandas.DataFrame"):
        return {str(name): column for name, column in table.items()}
    if is_table(table):
        return {name: table[name] for name in getattr(table, "colnames", table.dtype.names)}
    if isinstance(table, list | tuple) and table and all(isinstance(row, Mapping) for row in table):
        for number, row in enumerate(table):
            if odd := row.keys() ^ table[0].keys():
                raise InputError(f"only one of the rows 0 and {number} has {min(map(str, odd))}")
        return {str(name): [row[name] for row in table] for name in table[0]}
    raise InputError(
        f"it must be a name or a path, or a table with named columns, not {described(table)}"
    )


def _filled(cells: list[Any]) -> list[Any]:
    """Make LIGO_LW's empty cells zero or empty text, as they are when its file is read."""
    blank = "" if any(isinstance(cell, str) for cell in cells) else 0
    return [blank if cell is None else cell for cell in cells]


def _parameter(name: str, column: Any) -> Array:
    unit = _unit_of(name)
    if isinstance(column, list | tuple):
        return _plain([_in_numbers(name, cell, unit) for cell in column])
    values = _plain(_in_numbers(name, column, unit))
    mask = getattr(column, "mask", None)
    if not isinstance(mask, np.ndarray) or not mask.any():
        return values
    if values.dtype.kind != "U":
        raise InputError(f"column {name} has no value in row {np.argmax(mask)}")
    return np.where(mask, "", values)


def _in_numbers(name: str, values: Any, unit: str) -> Any:
    """Take the unit off astropy's times, quantities and columns."""
    if is_a(values, "astropy.time.Time") and unit == "s":
        return values.gps
    if is_a(values, "astropy.table.Column") and values.unit:
        values = values.quantity
    return in_unit(f"column {name}", values, unit)


def _plain(column: Any) -> Array:
    """Return numbers or text, whether they came as bytes or as Python's objects."""
    values = np.asarray(column)
    if values.dtype.kind == "O" and all(hasattr(cell, "__float__") for cell in values.flat):
        return values.astype(float)
    if values.dtype.kind in "OS":
        cells = [own.decode() if isinstance(own, bytes) else str(own) for own in values.flat]
        return np.array(cells, str).reshape(values.shape)
    return values
