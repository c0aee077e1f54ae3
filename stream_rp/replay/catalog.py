"""Finished replays joined into one catalogue, with one background. It reads no strain."""

import logging
import os
import shutil
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from stream_rp.core.progress import Progress, Work, silent
from stream_rp.core.time import RATE_HZ, Segment, coalesce, overlap, subtract, total_length
from stream_rp.errors import InputError
from stream_rp.io import layout
from stream_rp.io.background_hdf import read_background
from stream_rp.io.claims import REMEDY, claim
from stream_rp.replay.addable import require_alike, require_same_strain
from stream_rp.replay.chunk_hdf import read_head, require_whole
from stream_rp.replay.ending import Outcome, tidy, write_results
from stream_rp.replay.joining import Joined
from stream_rp.replay.recipe import read_recipe
from stream_rp.replay.resuming import earlier_index
from stream_rp.replay.store import remove_chunk
from stream_rp.replay.stored import StoredReplay, open_folder
from stream_rp.results.folder import replacing_results, result_files, stored_summary
from stream_rp.results.writer import Placer
from stream_rp.significance.background import Background

_log = logging.getLogger(__name__)


def catalog(
    folders: Sequence[Path],
    out: Path,
    *,
    overwrite: bool = False,
    is_default: bool = False,
    remedy: str = REMEDY,
    report: bool = True,
    posteriors: bool = True,
    progress: Progress = silent,
) -> Outcome:
    """Join the replays and catalogues in some folders, which are only read, and write to `out`.

    `overwrite`, `is_default` and `remedy` are those of `claim`. If all replays have sampled
    `posteriors`, so does it, for the candidates that only now are significant.

    Raises
    ------
    InputError
        If a folder holds no finished replay or is damaged, if the replays cannot be added, or if
        `out` holds results that would be lost.
    """
    began = time.perf_counter()
    if not folders:
        raise InputError("a catalogue needs at least one folder of a replay")
    replays = [replay for folder in folders for replay in open_folder(folder)]
    require_alike(replays)
    earlier = partial(_other_results, folders, replays)
    if not is_default or overwrite:
        _require_no_input(out, folders)
    _require_whole(replays, progress)
    joined = Joined(replays)
    require_same_strain(joined)
    if repeated_s := sum(own.samples for own in joined.repeated.values()) / RATE_HZ:
        _log.info("%.0f s have been searched more than once, and count once", repeated_s)

    with claim(out, earlier, overwrite=overwrite, is_default=is_default, remedy=remedy) as out:
        replaced = earlier_index(out)
        with replacing_results(out) as place:
            for path in {own.name: own for one in joined.replays for own in one.files()}.values():
                _share(path, out / layout.CHUNKS / path.name, place)
            facts = {"replays": [_in_summary(replay, joined) for replay in joined.replays]}
            background = _given_backgrounds(joined)
            outcome = write_results(
                joined,
                background,
                out,
                place,
                began=began,
                facts=facts,
                posteriors=posteriors and all(own.entry.search.posteriors for own in replays),
                progress=progress,
            )
        tidy(out, replaced, joined)
        _remove_unfinished_replay(out, joined)
        if report:
            outcome.report.write(out, outcome.bank)
    return outcome


def _remove_unfinished_replay(out: Path, joined: Joined) -> None:
    """Only a folder that may be overwritten has one."""
    names = {name for replay in joined.replays for name in replay.names}
    for path in layout.chunk_files(out):
        if path.name not in names:
            remove_chunk(path)
    (out / layout.PROGRESS).unlink(missing_ok=True)


def _require_no_input(out: Path, folders: Sequence[Path]) -> None:
    if out.is_dir() and any(map(out.samefile, folders)):
        raise InputError(f"{out}: it is also an input, and would be changed. Give another folder")


def _other_results(
    folders: Sequence[Path], replays: Sequence[StoredReplay], out: Path
) -> str | None:
    """Name what a folder would lose. A catalogue of some of the same replays loses nothing."""
    names = {name for replay in replays for name in replay.names}
    if out.is_dir() and any(map(out.samefile, folders)):
        return "one of the inputs"
    if layout.is_daemon_folder(out):
        return "the results of `stream-rp run`"
    if result_files(out) and "replays" not in stored_summary(out):
        return "the results of another search"
    if any(path.name not in names for path in layout.chunk_files(out)):
        is_catalogue = bool(result_files(out))
        return "a catalogue of other replays" if is_catalogue else "the chunks of another replay"
    return None


def _require_whole(replays: Sequence[StoredReplay], progress: Progress) -> None:
    """Read every chunk. The triggers are tested as they are copied."""
    paths = {path for replay in replays for path in replay.files()}
    paths -= {own.path(own.entry.background) for own in replays if own.entry.background}
    paths -= {own.path(own.entry.recipe) for own in replays}
    for own in replays:
        read_recipe(own.path(own.entry.recipe))
    for path in progress(sorted(paths), Work("checking", len(paths), "chunks")):
        try:
            require_whole(path)
        except InputError as error:
            advice = "Copy it again, or give the command of its replay again"
            raise type(error)(f"{error}. {advice}") from error


def _share(path: Path, target: Path, place: Placer) -> None:
    """Give the catalogue a file that never changes: as a hard link, or on another disk a copy."""
    with place(target) as partial_path:
        partial_path.unlink()
        try:
            os.link(path, partial_path)
        except OSError:
            shutil.copyfile(path, partial_path)


def _given_backgrounds(joined: Joined) -> Background:
    """Return the sum of the --background files that the replays started from.

    Such a file has no times for its slides, so it counts whole or not at all. One whose time the
    chunks cover is not needed, unless they hold injections and it does not. Of those that overlap,
    the longest is taken.
    """
    first = joined.replays[0]
    total = Background(first.entry.search.conditions)
    paths = {
        own.entry.background: own.path(own.entry.background)
        for own in joined.replays
        if own.entry.background
    }
    if not paths:
        return total
    covered = [] if first.injections else _searched(joined)
    counted: list[Segment] = []
    by_length = sorted(paths.values(), key=lambda own: (-total_length(_times(own)), own.name))
    for path in by_length:
        times = _times(path)
        if not (new := subtract(times, [*covered, *counted])):
            continue
        if subtract(times, counted) == times:
            total.add(read_background(path))
            counted += times
        else:
            _log.warning(
                "%s: the --background of this replay overlaps that of another, and is left out "
                "with the %.0f s that only it has",
                *(path.parents[1], total_length(new) / RATE_HZ),
            )
    return total


def _times(background: Path) -> list[Segment]:
    histograms = read_background(background).histograms.values()
    return coalesce(segment for histogram in histograms for segment in histogram.segments)


def _searched(joined: Joined) -> list[Segment]:
    """Return the time of all chunks. Slides begin and end a little apart from the searched time."""
    heads = map(read_head, {part.path for part in joined.parts})
    return coalesce(
        Segment(start - RATE_HZ, end + RATE_HZ)
        for head in heads
        for segments in head.searched.values()
        for start, end in segments
    )


def _in_summary(replay: StoredReplay, joined: Joined) -> dict[str, object]:
    windows = [piece.window for piece in joined.pieces if piece.replay is replay]
    counted = [part for window in windows if (part := overlap(window, replay.entry.segment))]
    return {
        "folder": str(replay.folder),
        "gps_span": replay.entry.segment.in_seconds(),
        "counted": [segment.in_seconds() for segment in counted],
        "channels": replay.entry.channels,
    }
