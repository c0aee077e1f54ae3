"""Strain in HDF5, as GWOSC, gwpy and PyCBC write it."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.io.timeline import StoredSeries

_TIME_ATTRIBUTES = (("Xstart", "Xspacing"), ("x0", "dx"), ("start_time", "delta_t"))
_MASKS = (
    ("quality/simple/DQmask", "quality/simple/DQShortnames"),
    ("quality/injections/Injmask", "quality/injections/InjShortnames"),
)


def list_series(path: Path) -> list[StoredSeries]:
    """Describe every dataset that has a start time and a sample spacing."""
    found: list[StoredSeries] = []

    def visit(name: str, item: h5py.HLObject) -> None:
        if not isinstance(item, h5py.Dataset) or item.ndim != 1:
            return
        for start, spacing in _TIME_ATTRIBUTES:
            if start in item.attrs and item.attrs.get(spacing, 0) > 0:
                timing = float(item.attrs[start]), 1 / float(item.attrs[spacing]), len(item)
                is_float, read = item.dtype.kind == "f", partial(_read, path, name)
                found.append(StoredSeries(path, _channel(item), *timing, is_float, read))
                return

    with h5py.File(path) as file:
        file.visititems(visit)
        found += _flags(path, file)
    return found


def _flags(path: Path, file: h5py.File) -> Iterator[StoredSeries]:
    """Describe each bit of GWOSC's quality and injection masks as a channel of its own."""
    for mask_name, names_name in _MASKS:
        if mask_name in file and names_name in file and "meta/Detector" in file:
            mask, detector = file[mask_name], _text(file["meta/Detector"][()])
            start = float(mask.attrs.get("Xstart", file["strain/Strain"].attrs["Xstart"]))
            for bit, name in enumerate(map(_text, file[names_name][()])):
                read = partial(_read_bit, path, mask_name, bit)
                yield StoredSeries(path, f"{detector}:{name}", start, 1.0, len(mask), False, read)


def _read_bit(path: Path, name: str, bit: int, first: int, last: int) -> Array:
    return np.asarray(_read(path, name, first, last) >> bit & 1)


def _channel(dataset: h5py.Dataset) -> str:
    name = _text(dataset.attrs.get("channel") or dataset.attrs.get("name") or dataset.name[1:])
    detector = dataset.file.get("meta/Detector")
    return name if detector is None or ":" in name else f"{_text(detector[()])}:{name}"


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _read(path: Path, name: str, first: int, last: int) -> Array:
    with h5py.File(path) as file:
        return np.asarray(file[name][first:last])
