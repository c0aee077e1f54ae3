"""What kind of results an output folder holds, and their removal when the user asks for it."""

import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from stream_rp.errors import InputError
from stream_rp.io import layout
from stream_rp.io.atomic import atomic_path, remove_partials, require_writable
from stream_rp.results.candidate_files import CANDIDATE_FILES
from stream_rp.results.event_table import TABLE_FILES
from stream_rp.results.reader import read_json
from stream_rp.results.writer import Placer

_FILES = (
    layout.SUMMARY,
    layout.EVENTS,
    layout.TRIGGERS,
    layout.BACKGROUND,
    layout.INJECTIONS,
    layout.SENSITIVITY,
    layout.REPORT,
    *TABLE_FILES,
)


def result_files(folder: Path) -> set[Path]:
    """Return the files that a search has written, but for the daemon's own.

    The receipts of uploads are not among them. They stay, so that no candidate goes up twice.
    """
    candidates = layout.candidate_dir(folder, "")
    found = {folder / name for name in _FILES if (folder / name).is_file()}
    return found.union(*(candidates.glob(f"*/{name}") for name in CANDIDATE_FILES))


def stored_summary(folder: Path) -> dict[str, Any]:
    """Return summary.json, or nothing if it is absent or cannot be read."""
    try:
        return read_json(folder / layout.SUMMARY)
    except InputError:
        return {}


def replay_results(folder: Path) -> str | None:
    """Name what a replay has left in a folder, unless the daemon has searched there since."""
    if (folder / layout.STATE / layout.EVENTS_STATE).exists():
        return None
    has_own_files = any((folder / name).exists() for name in (layout.TRIGGERS, layout.REPORT))
    if has_own_files or "wall_seconds" in stored_summary(folder):
        return "the results of a replay"
    return "the chunks of an unfinished replay" if layout.chunk_files(folder) else None


@contextmanager
def replacing_results(folder: Path) -> Iterator[Placer]:
    """Yield a `Placer` whose files replace all earlier results, if the block ends without error."""
    require_writable(folder / layout.SUMMARY)
    stale = result_files(folder)
    try:
        with ExitStack() as last, ExitStack() as others:

            def place(target: Path) -> AbstractContextManager[Path]:
                stale.discard(target)
                # The index marks a folder as finished.
                stack = last if target == folder / layout.INDEX else others
                return nullcontext(stack.enter_context(atomic_path(target)))

            yield place
        remove_results(folder, stale)
    finally:
        _remove_empty_folders(folder)


def remove_results(folder: Path, files: set[Path]) -> None:
    """Delete some `result_files`, all that only the daemon has, and the folders left empty."""
    for path in files:
        path.unlink(missing_ok=True)
    if layout.is_daemon_folder(folder):
        for path in layout.trigger_files(folder):
            path.unlink()
        if (folder / layout.STATE).is_dir():
            shutil.rmtree(folder / layout.STATE)
    # A dashboard that has only shown the results remembers their candidates.
    for path in (folder / layout.STATE).glob("dashboard.sqlite*"):
        path.unlink()
    for inner in (folder, *layout.candidate_dir(folder, "").glob("*/")):
        remove_partials(inner)
    _remove_empty_folders(folder)


def remove_chunks(folder: Path) -> None:
    """Delete all that replays keep in a folder besides their results."""
    (folder / layout.PROGRESS).unlink(missing_ok=True)
    if (folder / layout.CHUNKS).is_dir():
        shutil.rmtree(folder / layout.CHUNKS)


def _remove_empty_folders(folder: Path) -> None:
    """Leave no folder of candidates, triggers or chunks that holds nothing."""
    candidates = layout.candidate_dir(folder, "")
    others = folder / layout.TRIGGER_FILES, folder / layout.CHUNKS
    for inner in (*candidates.glob("*/"), candidates, *others):
        if inner.is_dir() and not any(inner.iterdir()):
            inner.rmdir()
