"""The factor file. docs/formats.md describes its layout."""

from dataclasses import Field, fields, is_dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from stream_rp.bank.table import Bank
from stream_rp.errors import InputError
from stream_rp.factors.model import Factors, Group
from stream_rp.io import bank_hdf
from stream_rp.io.reading import Format, reading, sniff
from stream_rp.io.versions import require_format, stamp
from stream_rp.noise.psd import DELTA_F_HZ, Psd
from stream_rp.noise.whitening import Whitening
from stream_rp.settings import FactorSettings

VERSION = 1


def write_factors(path: Path, factors: Factors) -> None:
    """Write `factors` to `path`, which should come from `atomic_path`."""
    with h5py.File(path, "w", libver="v110") as file:
        stamp(file, "factors", VERSION)
        _put(file.create_group("settings"), vars(factors.settings))
        bank_hdf.write_columns(file.create_group("bank"), factors.bank)
        _put(file, {"psd": factors.whitening.psd.values, "taps": factors.whitening.taps})
        file["psd"].attrs["delta_f"] = DELTA_F_HZ
        for number, group in enumerate(factors.groups):
            _put(file.create_group(f"groups/{number}"), vars(group))


def read_factors(path: Path) -> Factors:
    """Read a factor file. Checksums guard every array."""
    with reading(path):
        if sniff(path) is not Format.HDF5:
            raise InputError("it is not a factor file; `stream-rp factorize` makes one")
        with h5py.File(path) as file:
            try:
                return _read(file)
            except (KeyError, RuntimeError) as error:
                raise InputError(f"the factor file is incomplete or damaged ({error})") from error


def _read(file: h5py.File) -> Factors:
    require_format(file, "factors", VERSION)
    settings = _get(file["settings"], FactorSettings)
    whitening = Whitening(Psd(file["psd"][()]), settings.f_lower_hz, file["taps"][()])
    groups = tuple(_get(file[f"groups/{number}"], Group) for number in range(len(file["groups"])))
    return Factors(
        Bank.from_columns(bank_hdf.read_columns(file["bank"])), settings, whitening, groups
    )


def _put(group: h5py.Group, values: dict[str, Any]) -> None:
    for name, value in values.items():
        if isinstance(value, np.ndarray):
            group.create_dataset(name, data=value, chunks=value.shape, fletcher32=True)
        elif is_dataclass(value):
            _put(group.create_group(name), vars(value))
        else:
            group.attrs[name] = value


def _get(group: h5py.Group, kind: Any) -> Any:
    """Make the dataclass `kind` from what `_put` stored."""

    def value(field: Field[Any]) -> Any:
        if is_dataclass(field.type):
            return _get(group[field.name], field.type)
        return group[field.name][()] if field.name in group else group.attrs[field.name].item()

    return kind(**{field.name: value(field) for field in fields(kind)})
