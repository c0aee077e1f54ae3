"""The factor file. docs/formats.md describes its layout.

Each field of all groups lies in one plain dataset, so that a reader maps it and copies nothing.
"""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from stream_rp.bank.table import Bank
from stream_rp.core.arrays import Array
from stream_rp.errors import InputError
from stream_rp.factors.model import Factors, Group
from stream_rp.io import banks
from stream_rp.io.reading import Format, reading, require_format, sniff, stamp
from stream_rp.noise.psd import DELTA_F_HZ, Psd
from stream_rp.noise.whitening import Whitening
from stream_rp.settings import FactorSettings

VERSION = 1


def write_factors(path: Path, factors: Factors) -> None:
    """Write `factors` to `path`, which should come from `atomic_path`."""
    with h5py.File(path, "w", libver="v110", alignment_interval=64) as file:
        stamp(file, "factors", VERSION)
        file.create_group("settings").attrs.update(vars(factors.settings))
        banks.write_columns(file.create_group("bank"), factors.bank)
        file.create_dataset("taps", data=factors.whitening.taps, fletcher32=True)
        psd = file.create_dataset("psd", data=factors.whitening.psd.values, fletcher32=True)
        psd.attrs["delta_f"] = DELTA_F_HZ
        _put(file.create_group("groups"), factors.groups)


def read_factors(path: Path) -> Factors:
    """Map a factor file. Checksums guard every array."""
    with reading(path):
        if sniff(path) is not Format.HDF5:
            raise InputError("it is not a factor file; `stream-rp factorize` makes one")
        with h5py.File(path) as file:
            require_format(file, "factors", VERSION)
            try:
                return _read(file, np.asarray(np.memmap(path, mode="c")))
            except (KeyError, RuntimeError, TypeError) as error:
                raise InputError(f"the factor file is incomplete or damaged ({error})") from error


def _read(file: h5py.File, content: Array) -> Factors:
    settings = FactorSettings(**{name: v.item() for name, v in file["settings"].attrs.items()})
    whitening = Whitening(Psd(file["psd"][()]), settings.f_lower_hz, file["taps"][()])
    bank = Bank.from_columns(banks.read_columns(file["bank"]))
    return Factors(bank, settings, whitening, tuple(_get(file["groups"], Group, content)))


def _put(parent: h5py.Group, items: Sequence[Any]) -> None:
    """Store dataclasses of one kind, field by field."""
    for field in fields(items[0]):
        values = [getattr(item, field.name) for item in items]
        if is_dataclass(values[0]):
            _put(parent.create_group(field.name), values)
        elif not isinstance(values[0], np.ndarray):
            parent.create_dataset(field.name, data=values, fletcher32=True)
        else:
            shapes = [value.shape for value in values]
            parent.create_dataset(f"{field.name}_shapes", data=shapes, fletcher32=True)
            joined = parent.create_dataset(field.name, sum(v.size for v in values), values[0].dtype)
            done = checksum = 0
            for value in values:
                flat = np.ascontiguousarray(value, joined.dtype).ravel()
                joined[done : done + len(flat)] = flat
                done, checksum = done + len(flat), zlib.crc32(flat.data, checksum)
            joined.attrs["crc32"] = checksum


def _get(parent: h5py.Group, kind: Any, content: Array) -> Iterator[Any]:
    """Make the dataclasses that `_put` stored. Their arrays are views of the file's `content`."""

    def column(name: str, own_kind: Any) -> Any:
        if is_dataclass(own_kind):
            return _get(parent[name], own_kind, content)
        if f"{name}_shapes" not in parent:
            return parent[name][()].tolist()
        dataset, shapes = parent[name], parent[f"{name}_shapes"][()]
        stored = content[dataset.id.get_offset() :][: dataset.nbytes]
        if zlib.crc32(stored.data) != dataset.attrs["crc32"]:
            raise InputError(f"the factor file is damaged: the checksum of {dataset.name} is wrong")
        parts = np.split(stored.view(dataset.dtype), np.cumsum(shapes.prod(axis=1))[:-1])
        return map(np.reshape, parts, shapes)

    return map(kind, *(column(field.name, field.type) for field in fields(kind)))
