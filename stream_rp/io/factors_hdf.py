"""The factor file. docs/formats.md describes its layout.

Each field of all groups lies in one plain dataset, so that a reader maps it and copies nothing.
"""

import zlib
from collections.abc import Sequence
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from stream_rp.bank.table import COLUMNS, Bank
from stream_rp.core.arrays import Array
from stream_rp.errors import InputError
from stream_rp.factors.covering import Covering
from stream_rp.factors.model import Factors, Group
from stream_rp.factors.screening import Screen
from stream_rp.io import banks
from stream_rp.io.reading import open_hdf, reading, require_format, stamp
from stream_rp.noise.psd import DELTA_F_HZ, Psd
from stream_rp.noise.whitening import Whitening
from stream_rp.settings import FactorSettings

VERSION = 2
_WHAT = "a factor file, which `stream-rp factorize` makes"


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
    with reading(path), open_hdf(path, _WHAT) as file:
        require_format(file, "factors", VERSION)
        settings = FactorSettings(**{name: v.item() for name, v in file["settings"].attrs.items()})
        whitening = Whitening(Psd(file["psd"][()]), settings.f_lower_hz, file["taps"][()])
        bank = Bank.from_columns({name: banks.read_column(file["bank"][name]) for name in COLUMNS})
        content = np.asarray(np.memmap(path, mode="c"))
        given = {} if file.attrs["version"] > 1 else _screens_of_version_1(file["groups"], content)
        groups = _get(file["groups"], Group, content, **given)
        return Factors(bank, settings, whitening, tuple(groups))


def _screens_of_version_1(groups: h5py.Group, content: Array) -> dict[str, list[Screen]]:
    """Return its one screen as both. It holds every template, and was chosen for SNR 4.5."""
    coverings = [Covering.of_all(count) for count, _ in groups["q_shapes"][()]]
    thresholds = [4.5] * len(coverings)
    screens = _get(groups["screen"], Screen, content, covering=coverings, threshold=thresholds)
    return {"screen": screens, "low_screen": screens}


def _put(parent: h5py.Group, items: Sequence[Any]) -> None:
    """Store dataclasses of one kind, field by field."""
    for field in fields(items[0]):
        values = [getattr(item, field.name) for item in items]
        if is_dataclass(values[0]):
            _put(parent.create_group(field.name), values)
        elif isinstance(values[0], np.ndarray):
            _put_arrays(parent, field.name, values)
        else:
            parent.create_dataset(field.name, data=values, fletcher32=True)


def _put_arrays(parent: h5py.Group, name: str, arrays: Sequence[Array]) -> None:
    """Store arrays end to end. HDF5's own checksum needs chunks, and those cannot be mapped."""
    parent.create_dataset(f"{name}_shapes", data=[array.shape for array in arrays], fletcher32=True)
    joined = parent.create_dataset(name, sum(array.size for array in arrays), arrays[0].dtype)
    written = 0
    checksum = 0
    for array in arrays:
        flat = np.ascontiguousarray(array, joined.dtype).ravel()
        joined[written : written + len(flat)] = flat
        written += len(flat)
        checksum = zlib.crc32(flat.data, checksum)
    joined.attrs["crc32"] = checksum


def _get(parent: h5py.Group, kind: Any, content: Array, **given: list[Any]) -> list[Any]:
    """Make the dataclasses that `_put` stored. Their arrays are views of the file's `content`."""
    columns = []
    for field in fields(kind):
        if field.name in given:
            columns.append(given[field.name])
        elif is_dataclass(field.type):
            columns.append(_get(parent[field.name], field.type, content))
        elif f"{field.name}_shapes" in parent:
            columns.append(_get_arrays(parent, field.name, content))
        else:
            columns.append(parent[field.name][()].tolist())
    return [kind(*values) for values in zip(*columns, strict=True)]


def _get_arrays(parent: h5py.Group, name: str, content: Array) -> list[Array]:
    dataset = parent[name]
    if dataset.chunks:
        raise InputError(
            f"{dataset.name} was repacked, and cannot be mapped; use the original file"
        )
    stored = content[dataset.id.get_offset() :][: dataset.nbytes]
    if zlib.crc32(stored.data) != dataset.attrs["crc32"]:
        raise InputError(f"the factor file is damaged: the checksum of {dataset.name} is wrong")
    shapes = parent[f"{name}_shapes"][()]
    ends = np.cumsum(shapes.prod(axis=1))
    parts = np.split(stored.view(dataset.dtype), ends[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
