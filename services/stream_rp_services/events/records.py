"""The daemon's triggers and accounts: kept in the journal, and written out as files from there."""

import json
import sqlite3
from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.time import RATE_HZ, Segment
from stream_rp.core.version import __version__
from stream_rp.io.atomic import atomic_path
from stream_rp.io.layout import EVENTS, INJECTIONS, SUMMARY
from stream_rp.io.triggers_hdf import TriggerWriter
from stream_rp.noise.blocks import WhitenedBlock
from stream_rp.results.found_missed import recovery
from stream_rp.results.livetime import Livetime
from stream_rp.results.writer import write_json
from stream_rp.search.triggers import TRIGGER
from stream_rp_services.runtime.state import get_fact, set_fact

if TYPE_CHECKING:
    from stream_rp.simulation.signals import Injection

_FILE_S = 600
_LISTED = 1000
"""summary.json lists only so many of the latest gaps, gates and updates."""


class Records:
    """Notes each stride once, even if it is searched again after a restart."""

    def __init__(self, database: sqlite3.Connection, out: Path) -> None:
        self._database, self._out = database, out
        saved = get_fact(database, "records") or {"span": None, "accounts": {}}
        self.segment = saved["span"] and Segment(*saved["span"])
        """The whitened samples that have been noted."""
        self.livetimes = msgspec.convert(saved["accounts"], dict[str, Livetime])
        self._triggers: list[tuple[int, str, bytes]] = []

    def livetime(self, detector: str) -> Livetime:
        """Return a detector's account."""
        return self.livetimes.setdefault(detector, Livetime())

    def add(
        self, segment: Segment, blocks: Mapping[str, WhitenedBlock], triggers: Mapping[str, Array]
    ) -> bool:
        """Note a stride, and tell whether it is new."""
        if self.segment and segment.end <= self.segment.end:
            return False
        self.segment = Segment(self.segment.start if self.segment else segment.start, segment.end)
        for name, block in blocks.items():
            self.livetime(name).add_block(block)
            self._triggers.append((segment.start, name, triggers[name].tobytes()))
        return True

    def save(self) -> None:
        """Put what is new into the transaction under way."""
        for livetime in self.livetimes.values():
            livetime.keep_latest(_LISTED)
        self._database.executemany("INSERT INTO triggers VALUES (?, ?, ?)", self._triggers)
        state = {"span": self.segment, "accounts": self.livetimes}
        set_fact(self._database, "records", msgspec.to_builtins(state))
        self._triggers.clear()

    def rotate(self, *, everything: bool = False) -> None:
        """Move the saved triggers into a file, if they are due."""
        (first,) = self._database.execute("SELECT min(sample) FROM triggers").fetchone()
        if first is None or not (everything or self.segment.end - first >= _FILE_S * RATE_HZ):
            return
        start_gps, end_gps = first // RATE_HZ, -(-self.segment.end // RATE_HZ)
        folder = self._out / "triggers"
        # A crash after the file was written, and before its rows were deleted, leaves a twin.
        twins = list(folder.glob(f"triggers-{start_gps}-*.hdf"))
        target = folder / f"triggers-{start_gps}-{end_gps - start_gps}.hdf"
        rows = self._database.execute("SELECT detector, data FROM triggers ORDER BY rowid")
        with atomic_path(target) as path, closing(TriggerWriter(path, self.livetimes)) as writer:
            for detector, data in rows:
                writer.add(detector, np.frombuffer(data, TRIGGER))
        if get_fact(self._database, "rotated_from") != start_gps:
            for twin in set(twins) - {target}:
                twin.unlink()
        with self._database:
            self._database.execute("DELETE FROM triggers")
            set_fact(self._database, "rotated_from", start_gps)

    def write_summary(
        self, facts: Mapping[str, Any], injections: Sequence["Injection"], far_threshold_hz: float
    ) -> None:
        """Write summary.json, and what became of the injections."""
        present = [segment for livetime in self.livetimes.values() for segment in livetime.present]
        within = (
            Segment(min(present).start, max(s.end for s in present)) if present else Segment(0, 0)
        )
        if self.segment and any(livetime.listed_from for livetime in self.livetimes.values()):
            within = Segment(self.segment.start, within.end)
        summary = {
            "stream_rp_version": __version__,
            "gps_span": within.in_seconds(),
            **facts,
            "detectors": {
                name: own.summary(within) for name, own in sorted(self.livetimes.items())
            },
        }
        with atomic_path(self._out / SUMMARY) as path:
            write_json(path, summary)
        if injections:
            events = list(map(json.loads, (self._out / EVENTS).read_text().splitlines()))
            with atomic_path(self._out / INJECTIONS) as path:
                write_json(path, recovery(injections, events, present, far_threshold_hz))
