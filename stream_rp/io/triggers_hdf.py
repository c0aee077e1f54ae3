"""triggers.hdf: a group per detector, with PyCBC Live's names."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import h5py
import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.time import NS_PER_S
from stream_rp.errors import InputError
from stream_rp.io.reading import open_hdf, reading, require_format, stamp
from stream_rp.search.triggers import NO_TRIGGERS, join

VERSION = 1
_BATCH = 50_000
"""Triggers that wait before they are written: 1.6 MB."""
_STORAGE = {"compression": "gzip", "compression_opts": 1, "shuffle": True, "fletcher32": True}

Columns = Mapping[str, Array]
"""Some triggers of one detector, by PyCBC Live's names."""
Rows = tuple[str, int, int]
"""A detector, and the first and the end of some of its rows in a file."""


class TriggerWriter:
    """Appends triggers to a file in batches, so that memory does not grow with the run."""

    def __init__(self, path: Path, detectors: Iterable[str]) -> None:
        self._file = h5py.File(path, "w", rdcc_nbytes=0)
        stamp(self._file, "triggers", VERSION)
        self._pending: dict[str, list[Array]] = {detector: [] for detector in detectors}
        self._waiting = 0
        for detector in self._pending:
            for name, empty in _columns(NO_TRIGGERS).items():
                self._file.create_dataset(
                    f"{detector}/{name}", data=empty, maxshape=(None,), chunks=(4096,), **_STORAGE
                )

    def add(self, detector: str, triggers: Array) -> None:
        """Queue one detector's next triggers."""
        if len(triggers):
            self._pending[detector].append(triggers)
            self._waiting += len(triggers)
        if self._waiting >= _BATCH:
            self._flush()

    def add_columns(self, detector: str, columns: Columns) -> Rows:
        """Write triggers from another file at once, and return where they are."""
        group = self._file[detector]
        first = len(group["end_time"])
        end = first + len(columns["end_time"])
        for name, column in columns.items():
            dataset = group[name]
            dataset.resize((end,))
            dataset[first:] = column
        return detector, first, end

    def label(self, text: str) -> None:
        """Mark the file, so that rows which are noted elsewhere are never sought in another."""
        self._file.attrs["label"] = text

    def close(self) -> None:
        """Write what is queued, and close the file."""
        try:
            if self._file:
                self._flush()
        finally:
            self._file.close()

    def _flush(self) -> None:
        for detector, parts in self._pending.items():
            self.add_columns(detector, _columns(join(parts)))
            parts.clear()
        self._waiting = 0


def read_triggers(paths: Iterable[Path], start_gps: float, end_gps: float) -> dict[str, Array]:
    """Return the columns of some files' triggers between two times, and their detector as `ifo`."""
    parts = [{"ifo": np.empty(0, "U2"), **_columns(NO_TRIGGERS)}]
    for path in paths:
        for detector, columns in trigger_batches(path):
            own = between(columns, start_gps, end_gps)
            parts.append({"ifo": np.full(len(own["end_time"]), detector), **own})
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def trigger_batches(
    path: Path, rows: Iterable[Rows] | None = None, label: str | None = None
) -> Iterator[tuple[str, Columns]]:
    """Yield a file's triggers in batches, with their detector: all, or some rows of that label."""
    with reading(path), open_hdf(path, "a trigger file") as file:
        require_format(file, "triggers", VERSION)
        if label is not None and file.attrs.get("label") != label:
            raise InputError("it is not the file that was written with these chunks")
        if rows is None:
            rows = [(detector, 0, len(group["end_time"])) for detector, group in file.items()]
        for detector, first, end in rows:
            datasets = {name: file[detector][name] for name in _columns(NO_TRIGGERS)}
            for start in range(first, end, _BATCH):
                batch = slice(start, min(start + _BATCH, end))
                yield detector, {name: dataset[batch] for name, dataset in datasets.items()}


def between(columns: Columns, start_gps: float, end_gps: float) -> Columns:
    """Return the triggers that merge between two times."""
    wanted = (start_gps <= columns["end_time"]) & (columns["end_time"] < end_gps)
    return {name: column[wanted] for name, column in columns.items()}


def _columns(triggers: Array) -> dict[str, Array]:
    """Return the triggers' fields under PyCBC Live's names."""
    seconds, nanoseconds = np.divmod(triggers["time_ns"], NS_PER_S)
    same = ("snr", "template_id", "chisq", "chisq_dof", "sigmasq")
    return {
        "end_time": seconds + nanoseconds / NS_PER_S,
        "coa_phase": triggers["phase"],
        **{name: triggers[name] for name in same},
    }
