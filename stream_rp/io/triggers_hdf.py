"""triggers.hdf: a group per detector, with PyCBC Live's names."""

from collections.abc import Iterable
from pathlib import Path

import h5py
import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.time import NS_PER_S
from stream_rp.io.reading import open_hdf, reading, require_format, stamp
from stream_rp.search.triggers import NO_TRIGGERS, join

VERSION = 1
_BATCH = 50_000
"""Triggers that wait before they are written: 1.6 MB."""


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
                    f"{detector}/{name}", data=empty, maxshape=(None,), chunks=(4096,)
                )

    def add(self, detector: str, triggers: Array) -> None:
        """Queue one detector's next triggers."""
        if len(triggers):
            self._pending[detector].append(triggers)
            self._waiting += len(triggers)
        if self._waiting >= _BATCH:
            self._flush()

    def close(self) -> None:
        """Write what is queued, and close the file."""
        try:
            if self._file:
                self._flush()
        finally:
            self._file.close()

    def _flush(self) -> None:
        for detector, parts in self._pending.items():
            for name, column in _columns(join(parts)).items():
                dataset = self._file[detector][name]
                done = len(dataset)
                dataset.resize((done + len(column),))
                dataset[done:] = column
            parts.clear()
        self._waiting = 0


def read_triggers(paths: Iterable[Path], start_gps: float, end_gps: float) -> dict[str, Array]:
    """Return the columns of some files' triggers between two times, and their detector as `ifo`."""
    parts = [{"ifo": np.empty(0, "U2"), **_columns(NO_TRIGGERS)}]
    for path in paths:
        with reading(path), open_hdf(path, "a trigger file") as file:
            require_format(file, "triggers", VERSION)
            for detector, group in file.items():
                times = group["end_time"][()]
                wanted = (start_gps <= times) & (times < end_gps)
                own = {name: group[name][()][wanted] for name in _columns(NO_TRIGGERS)}
                parts.append({"ifo": np.full(np.count_nonzero(wanted), detector), **own})
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _columns(triggers: Array) -> dict[str, Array]:
    """Return the triggers' fields under PyCBC Live's names."""
    seconds, nanoseconds = np.divmod(triggers["time_ns"], NS_PER_S)
    same = ("snr", "template_id", "chisq", "chisq_dof", "sigmasq")
    return {
        "end_time": seconds + nanoseconds / NS_PER_S,
        "coa_phase": triggers["phase"],
        **{name: triggers[name] for name in same},
    }
