"""The files that a replay leaves in its output folder."""

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from stream_rp.io.atomic import atomic_path
from stream_rp.io.triggers_hdf import TriggerWriter

SUMMARY_SCHEMA = 1


def json_line(record: Mapping[str, Any]) -> str:
    """Return a candidate as one line of strict JSON."""
    return json.dumps(record, allow_nan=False) + "\n"


@dataclass(frozen=True)
class ResultFiles:
    """The results while they are being written."""

    triggers: TriggerWriter
    events_path: Path
    summary_path: Path

    def finish(self, events: Iterable[Mapping[str, Any]], summary: Mapping[str, Any]) -> None:
        """Write the candidates and the summary."""
        self.events_path.write_text("".join(map(json_line, events)), encoding="utf-8")
        text = json.dumps({"schema": SUMMARY_SCHEMA, **summary}, indent=2, allow_nan=False)
        self.summary_path.write_text(text + "\n", encoding="utf-8")


@contextmanager
def result_files(folder: Path, detectors: Iterable[str]) -> Iterator[ResultFiles]:
    """Yield files that take the place of earlier results only if the block ends without error."""
    with ExitStack() as stack:
        summary, events, triggers = (
            stack.enter_context(atomic_path(folder / name))
            for name in ("summary.json", "events.jsonl", "triggers.hdf")
        )
        writer = stack.enter_context(closing(TriggerWriter(triggers, detectors)))
        yield ResultFiles(writer, events, summary)
