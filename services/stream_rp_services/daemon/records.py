"""The daemon's triggers and accounts: kept in the journal, and written out as files from there."""

import json
import sqlite3
from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np

from stream_rp.account import Account
from stream_rp.arrays import Array
from stream_rp.clock import RATE_HZ, Span
from stream_rp.events.sensitivity import recovery
from stream_rp.io.atomic import atomic_path
from stream_rp.io.layout import EVENTS, INJECTIONS, SUMMARY
from stream_rp.io.results import write_json
from stream_rp.io.triggers_hdf import TriggerWriter
from stream_rp.noise.blocks import WhitenedBlock
from stream_rp.search.triggers import TRIGGER
from stream_rp.version import __version__
from stream_rp_services.daemon.journal import get_fact, set_fact

if TYPE_CHECKING:
    from stream_rp.simulation.signals import Injection

_FILE_S = 600
_LISTED = 1000
"""summary.json lists only so many of the latest gaps, gates and updates."""


class Records:
    """Notes each stride once, even if it is searched again after a restart."""

    def __init__(self, journal: sqlite3.Connection, out: Path) -> None:
        self._journal, self._out = journal, out
        saved = get_fact(journal, "records") or {"span": None, "accounts": {}}
        self.span = saved["span"] and Span(*saved["span"])
        """The whitened samples that have been noted."""
        self.accounts = msgspec.convert(saved["accounts"], dict[str, Account])
        self._triggers: list[tuple[int, str, bytes]] = []

    def account(self, detector: str) -> Account:
        """Return a detector's account."""
        return self.accounts.setdefault(detector, Account())

    def add(
        self, span: Span, blocks: Mapping[str, WhitenedBlock], triggers: Mapping[str, Array]
    ) -> bool:
        """Note a stride, and tell whether it is new."""
        if self.span and span.end <= self.span.end:
            return False
        self.span = Span(self.span.start if self.span else span.start, span.end)
        for name, block in blocks.items():
            self.account(name).add_block(block)
            self._triggers.append((span.start, name, triggers[name].tobytes()))
        return True

    def save(self) -> None:
        """Put what is new into the transaction under way."""
        for account in self.accounts.values():
            account.keep_latest(_LISTED)
        self._journal.executemany("INSERT INTO triggers VALUES (?, ?, ?)", self._triggers)
        state = {"span": self.span, "accounts": self.accounts}
        set_fact(self._journal, "records", msgspec.to_builtins(state))
        self._triggers.clear()

    def rotate(self, *, everything: bool = False) -> None:
        """Move the saved triggers into a file, if they are due."""
        (first,) = self._journal.execute("SELECT min(sample) FROM triggers").fetchone()
        if first is None or not (everything or self.span.end - first >= _FILE_S * RATE_HZ):
            return
        start_gps, end_gps = first // RATE_HZ, -(-self.span.end // RATE_HZ)
        folder = self._out / "triggers"
        # A crash after the file was written, and before its rows were deleted, leaves a twin.
        twins = list(folder.glob(f"triggers-{start_gps}-*.hdf"))
        target = folder / f"triggers-{start_gps}-{end_gps - start_gps}.hdf"
        rows = self._journal.execute("SELECT detector, data FROM triggers ORDER BY rowid")
        with atomic_path(target) as path, closing(TriggerWriter(path, self.accounts)) as writer:
            for detector, data in rows:
                writer.add(detector, np.frombuffer(data, TRIGGER))
        if get_fact(self._journal, "rotated_from") != start_gps:
            for twin in set(twins) - {target}:
                twin.unlink()
        with self._journal:
            self._journal.execute("DELETE FROM triggers")
            set_fact(self._journal, "rotated_from", start_gps)

    def write_summary(
        self, facts: Mapping[str, Any], injections: Sequence["Injection"], far_threshold_hz: float
    ) -> None:
        """Write summary.json, and what became of the injections."""
        present = [span for account in self.accounts.values() for span in account.present]
        within = Span(min(present).start, max(s.end for s in present)) if present else Span(0, 0)
        if self.span and any(account.listed_from for account in self.accounts.values()):
            within = Span(self.span.start, within.end)
        summary = {
            "stream_rp_version": __version__,
            "gps_span": within.in_seconds(),
            **facts,
            "detectors": {name: own.summary(within) for name, own in sorted(self.accounts.items())},
        }
        with atomic_path(self._out / SUMMARY) as path:
            write_json(path, summary)
        if injections:
            events = list(map(json.loads, (self._out / EVENTS).read_text().splitlines()))
            with atomic_path(self._out / INJECTIONS) as path:
                write_json(path, recovery(injections, events, present, far_threshold_hz))
