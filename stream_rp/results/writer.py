"""The files that a search leaves in its output folder."""

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

from stream_rp.errors import InputError
from stream_rp.events.background import Background
from stream_rp.events.candidate import Candidate
from stream_rp.events.snapshot import Snapshot
from stream_rp.factors.model import Factors
from stream_rp.io.atomic import atomic_path, remove_partials
from stream_rp.io.background_hdf import write_background
from stream_rp.io.coinc_xml import write_coinc
from stream_rp.io.layout import (
    BACKGROUND,
    COINC,
    EVENTS,
    INJECTIONS,
    REPORT,
    STATE,
    SUMMARY,
    candidate_dir,
)
from stream_rp.io.triggers_hdf import TriggerWriter

SCHEMA = 1


def json_line(record: Mapping[str, Any]) -> str:
    """Return a candidate as one line of strict JSON, without the line's end."""
    return json.dumps(record, allow_nan=False)


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Write a summary, or what became of the injections."""
    text = json.dumps({"schema": SCHEMA, **content}, indent=2, allow_nan=False)
    path.write_text(text + "\n", encoding="utf-8")


class ResultFiles:
    """A replay's results, which stay hidden until all are written."""

    def __init__(self, folder: Path, detectors: Iterable[str], stack: ExitStack) -> None:
        self._folder, self._stack = folder, stack
        self.written: set[Path] = set()
        self.triggers = stack.enter_context(
            closing(TriggerWriter(self.stage(folder / "triggers.hdf"), detectors))
        )

    def stage(self, path: Path) -> Path:
        """Return where to write what is to become `path`."""
        self.written.add(path)
        return self._stack.enter_context(atomic_path(path))

    def add_candidate(
        self,
        record: Mapping[str, Any],
        candidate: Candidate,
        snapshots: Mapping[str, Snapshot],
        factors: Factors,
    ) -> None:
        """Write a candidate's coinc.xml."""
        path = self.stage(candidate_dir(self._folder, candidate.id) / COINC)
        write_coinc(path, record, candidate, snapshots, factors)

    def add_injections(self, recovery: Mapping[str, Any]) -> None:
        """Write what became of the injections."""
        write_json(self.stage(self._folder / INJECTIONS), recovery)

    def finish(
        self,
        events: Iterable[Mapping[str, Any]],
        summary: Mapping[str, Any],
        background: Background,
    ) -> None:
        """Write the candidates, the summary and the background."""
        self.triggers.close()
        ordered = sorted(events, key=lambda record: record["gps_time"])
        text = "".join(json_line(record) + "\n" for record in ordered)
        self.stage(self._folder / EVENTS).write_text(text, encoding="utf-8")
        write_json(self.stage(self._folder / SUMMARY), summary)
        write_background(self.stage(self._folder / BACKGROUND), background)


@contextmanager
def result_files(folder: Path, detectors: Iterable[str]) -> Iterator[ResultFiles]:
    """Yield files that take the place of earlier results only if the block ends without error."""
    if (folder / STATE).is_dir():
        raise InputError(f"{folder}: it holds the results of `stream-rp run`; choose another --out")
    earlier = {folder / INJECTIONS, folder / REPORT, *candidate_dir(folder, "").glob(f"*/{COINC}")}
    try:
        with ExitStack() as stack:
            files = ResultFiles(folder, detectors, stack)
            yield files
        for path in earlier - files.written:
            path.unlink(missing_ok=True)
        for inner in (folder, *candidate_dir(folder, "").glob("*/")):
            remove_partials(inner)
    finally:
        for inner in (*candidate_dir(folder, "").glob("*/"), candidate_dir(folder, "")):
            if inner.is_dir() and not any(inner.iterdir()):
                inner.rmdir()
