"""What finished replays have stored for the fit of a glitch model, with each time counted once."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.time import Segment, clip_segments, to_samples
from stream_rp.io import layout
from stream_rp.io.events_jsonl import EventsFile
from stream_rp.io.reading import reading
from stream_rp.replay.addable import require_alike, require_same_strain
from stream_rp.replay.joining import Joined
from stream_rp.replay.stored import open_folder
from stream_rp.significance.record import Record
from stream_rp.simulation.signals import Injection


class StoredTests(NamedTuple):
    """The tests of the trigger clusters, and what is known of the signals among them."""

    tests: dict[str, Array]
    """Each detector's rows of `events.glitches.TESTS`."""
    records: list[Record]
    """The lines of events.jsonl, each as its own folder has judged it."""
    injections: Sequence[Injection]
    hardware_injections: dict[str, list[Segment]]


def stored_tests(folders: Sequence[Path]) -> StoredTests:
    """Read the folders of finished replays or catalogues.

    Raises
    ------
    InputError
        If `catalog` would not join them.
    """
    replays = [replay for folder in folders for replay in open_folder(folder)]
    require_alike(replays)
    joined = Joined(replays)
    require_same_strain(joined)
    rows = defaultdict(list)
    for result in joined:
        for detector, own in result.tests.items():
            rows[detector].append(own)
    tests = {detector: np.concatenate(own) for detector, own in sorted(rows.items())}
    return StoredTests(tests, _records(joined), replays[0].injections, joined.hardware_injections)


def _records(joined: Joined) -> list[Record]:
    windows = defaultdict(list)
    for replay, window in joined.pieces:
        windows[replay.folder].append(window)
    records = []
    for folder, own in windows.items():
        with reading(path := folder / layout.EVENTS):
            for record in EventsFile(path, strict=True):
                sample = to_samples(record.trigger_gps)
                if clip_segments(own, Segment(sample, sample + 1)):
                    records.append(record)
    return sorted(records, key=lambda record: record.gps_time)
