"""The parameters of a template bank."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.errors import InputError

_INSPIRAL_ONLY_BELOW_MSUN = 4.0
_TAYLOR_F2 = ("taylorf2", "taylorf2threepointfivepn", "spatmplt")
_LIMITS = {
    "mass1": (0.05, 1e4),
    "mass2": (0.05, 1e4),
    "spin1z": (-1.0, 1.0),
    "spin2z": (-1.0, 1.0),
    "lambda1": (0.0, 1e6),
    "lambda2": (0.0, 1e6),
    "f_lower": (0.0, 900.0),
}


@dataclass(frozen=True)
class Bank:
    """One array per parameter, in the order of the rows of the bank file.

    Masses are in the detector frame, in solar masses, with ``mass1 >= mass2``. `f_lower` is in Hz
    and zero where the file has none.
    """

    mass1: Array
    mass2: Array
    spin1z: Array
    spin2z: Array
    lambda1: Array
    lambda2: Array
    f_lower: Array
    approximant: Array

    @classmethod
    def from_columns(cls, columns: Mapping[str, Array]) -> "Bank":
        """Check the columns, fill in those that are missing, and put the heavier body first."""
        for name in ("mass1", "mass2"):
            if name not in columns:
                raise InputError(f"it has no {name} column, so it is not a template bank")
        size = np.size(columns["mass1"])
        if size == 0:
            raise InputError("the bank has no templates")
        for name in COLUMNS:
            if name in columns and np.shape(columns[name]) != (size,):
                raise InputError(f"column {name} has shape {np.shape(columns[name])}, not {size}")
        values = {name: _numbers(name, columns.get(name, np.zeros(size))) for name in _LIMITS}
        swap = values["mass2"] > values["mass1"]
        for pattern in ("mass{}", "spin{}z", "lambda{}"):
            first, second = values[pattern.format(1)], values[pattern.format(2)]
            first[swap], second[swap] = second[swap], first[swap]
        names = np.strings.strip(np.asarray(columns.get("approximant", np.full(size, "")), str))
        names = np.where(names == "", default_approximant(values["mass1"] + values["mass2"]), names)
        inspiral = np.isin(np.strings.lower(names), _TAYLOR_F2)
        return cls(**values, approximant=np.where(inspiral, "TaylorF2", names))

    @classmethod
    def concatenate(cls, banks: Sequence["Bank"]) -> "Bank":
        """Return one bank with the rows of all."""
        return cls(*(np.concatenate([getattr(bank, name) for bank in banks]) for name in COLUMNS))

    def __len__(self) -> int:
        return len(self.mass1)

    def columns(self) -> dict[str, Array]:
        """Return every column by name."""
        return {name: getattr(self, name) for name in COLUMNS}

    def digest(self) -> str:
        """Return a short text that differs between any two banks."""
        digest = hashlib.sha256("".join(self.approximant.tolist()).encode())
        for name in _LIMITS:
            digest.update(np.ascontiguousarray(getattr(self, name), "<f8").tobytes())
        return digest.hexdigest()[:16]

    def take(self, rows: Array | slice) -> "Bank":
        """Return a bank of the given rows."""
        return Bank(**{name: column[rows] for name, column in self.columns().items()})

    def with_approximant(self, name: str) -> "Bank":
        """Return this bank with one waveform model in every row."""
        return Bank.from_columns({**self.columns(), "approximant": np.full(len(self), name)})

    def starting_from(self, f_lower_hz: float) -> "Bank":
        """Return this bank with no template starting below `f_lower_hz`."""
        return replace(self, f_lower=np.maximum(self.f_lower, f_lower_hz))


COLUMNS = tuple(field.name for field in fields(Bank))


def chirp_mass(mass1: Array, mass2: Array) -> Array:
    """Return the chirp mass, in the units of the component masses."""
    return np.asarray((mass1 * mass2) ** 0.6 / (mass1 + mass2) ** 0.2)


def default_approximant(total_mass: Array) -> Array:
    """Return the waveform model for rows that name none."""
    return np.where(total_mass < _INSPIRAL_ONLY_BELOW_MSUN, "TaylorF2", "IMRPhenomD")


def _numbers(name: str, column: Array) -> Array:
    try:
        values = np.array(column, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"column {name} does not hold numbers") from error
    low, high = _LIMITS[name]
    wrong = np.flatnonzero(~((values >= low) & (values <= high)))
    if wrong.size:
        row = wrong[0]
        raise InputError(f"row {row} has {name} = {values[row]:g}, outside {low:g} to {high:g}")
    return values
