"""From stored chunks to a folder of results. A replay ends as a catalogue of its own chunks."""

import logging
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from stream_rp.core.parallel import Mapper
from stream_rp.core.progress import Progress, silent
from stream_rp.core.time import Segment
from stream_rp.io import layout
from stream_rp.io.atomic import remove_partials
from stream_rp.io.hardware_injections import REACH
from stream_rp.io.triggers_hdf import Rows
from stream_rp.replay.candidates import Candidates, Fetch
from stream_rp.replay.identity import text_digest
from stream_rp.replay.joining import Joined
from stream_rp.replay.recovery import write_recovery
from stream_rp.replay.store import remove_chunk
from stream_rp.replay.stored import Index, StoredReplay, write_index
from stream_rp.replay.totals import Totals, assign_significance
from stream_rp.report.recorder import Report
from stream_rp.results.event_table import write_event_table
from stream_rp.results.livetime import Livetime
from stream_rp.results.writer import Placer, ResultWriter
from stream_rp.significance.background import Background
from stream_rp.significance.judge import Judge
from stream_rp.significance.record import Record
from stream_rp.simulation.injection_table import PackedInjections

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    """What a replay or a catalogue holds, in the form in which it was written."""

    shown: list[Record]
    """The most significant candidates, published or not, in that order."""
    events: list[Record]
    """The candidates that have a folder. In a long search, events.jsonl has more minor ones."""
    summary: dict[str, Any]
    report: Report
    folder: Path
    bank: str
    """What was searched for, in words."""


def write_results(
    joined: Joined,
    background: Background,
    out: Path,
    place: Placer,
    *,
    began: float,
    facts: Mapping[str, Any],
    check: Callable[[Mapping[str, Livetime]], None] | None = None,
    fetch: Fetch | None = None,
    mapper: Mapper = map,
    posteriors: bool,
    progress: Progress = silent,
) -> Outcome:
    """Add the chunks to a `background`, and write all results but the report.

    Parameters
    ----------
    began
        When the command began, by `time.perf_counter`.
    facts
        Further entries of summary.json.
    check
        Sees the livetime before anything is written, and may refuse it.
    fetch
        If the strain is at hand, it makes up for details that the chunks have not foreseen.
    mapper
        Samples the posteriors, and makes the candidates' files.
    posteriors
        Whether any are to be sampled.
    """
    first = joined.replays[0]
    search = first.entry.search
    writer = ResultWriter(out, search.settings, first.injections, place)
    writer.bank = search.bank
    injected_ns = writer.found_missed.trigger_times_ns(search.bank.settings)
    with place(out / layout.INDEX) as index_path, tempfile.TemporaryFile(dir=out) as spool:
        judge = Judge(background, search.settings, injected_ns)
        totals = assign_significance(joined, judge, injected_ns[None], _hardware_injections(joined))
        if rate := totals.background.rate:
            totals.background.rate = rate.for_population(search.population)
        candidates = Candidates(totals.rated, joined, spool)
        _add_livetime(joined, totals, writer)
        if check is not None:
            check(writer.livetimes)
        if fetch is not None:
            candidates.fetch_lacking(fetch)
        if posteriors:
            candidates.sample(mapper, progress, may_store=fetch is not None)
        write_index(index_path, _write_triggers(joined, writer))
        candidates.write(writer, mapper, progress)
    if judge.repeated_s:
        _log.warning(
            "--background already has %.0f s of this strain's time, which count only once",
            judge.repeated_s,
        )
    write_event_table(candidates.with_folders, out, place)
    write_recovery(joined, totals.background, writer, place)
    writer.write_background(totals.background)
    rate = totals.background.rate
    summary = writer.write_summary(
        joined.segment,
        totals.background,
        wall_seconds=time.perf_counter() - began,
        **facts,
        rate=rate and rate.as_dict(),
        days=totals.days.summary(),
    )
    report = _report(joined, candidates, totals, summary, writer)
    return Outcome(
        candidates.shown, candidates.with_folders, summary, report, out, search.bank_text
    )


def tidy(out: Path, replaced: Index, joined: Joined) -> None:
    """Delete what only the `replaced` results needed, and the triggers that are in the new ones."""
    folder = out / layout.CHUNKS
    chunks = {name for replay in joined.replays for name in replay.names}
    kept = {path.name for replay in joined.replays for path in replay.files()}
    for entry in replaced.replays:
        for chunk in entry.chunks:
            if chunk.name not in chunks:
                remove_chunk(folder / chunk.name)
        for name in (entry.background, entry.recipe):
            if name and name not in kept:
                (folder / name).unlink(missing_ok=True)
    for name in chunks:
        layout.chunk_triggers(folder / name).unlink(missing_ok=True)
    remove_partials(folder)


def _hardware_injections(joined: Joined) -> list[Segment]:
    """Return the times at which a candidate counts as one."""
    by_detector = joined.hardware_injections.values()
    return [Segment(start - REACH, end + REACH) for own in by_detector for start, end in own]


def _add_livetime(joined: Joined, totals: Totals, writer: ResultWriter) -> None:
    for replay in joined.replays:
        for name in replay.entry.channels:
            writer.add_detector(name)
    for name, livetime in totals.livetimes.items():
        writer.livetimes[name].extend(livetime)
        writer.found_missed.add_data(livetime.present)
    for replay, window in joined.pieces:
        for name, livetime in replay.entry.left_out.items():
            unfit = writer.livetimes[name].unfit
            unfit[:] = sorted([*unfit, *livetime.within(window, ()).unfit])


def _write_triggers(joined: Joined, writer: ResultWriter) -> Index:
    """Write triggers.hdf, and return the index that tells where each chunk's triggers are."""
    rows: dict[tuple[StoredReplay, str], list[Rows]] = defaultdict(list)
    with writer.trigger_file(layout.TRIGGERS) as file:
        for replay, chunk, detector, columns in joined.triggers():
            own = rows[replay, chunk.name]
            _, first, end = file.add_columns(detector, columns)
            if own and (own[-1][0], own[-1][2]) == (detector, first):
                first = own.pop()[1]
            own.append((detector, first, end))
        label = text_digest((name, own) for (_, name), own in rows.items())
        file.label(label)
    entries = [
        replace(
            replay.entry,
            chunks=[replace(own, rows=rows[replay, own.name]) for own in replay.entry.chunks],
        )
        for replay in joined.replays
    ]
    return Index(entries, label, PackedInjections.of(joined.replays[0].injections))


def _report(
    joined: Joined,
    candidates: Candidates,
    totals: Totals,
    summary: dict[str, Any],
    writer: ResultWriter,
) -> Report:
    board = totals.board
    records = [*candidates.with_folders, *candidates.shown]
    board.add_most_significant(records, {own.id for own in records} - candidates.unpublished)
    return Report(
        best=candidates.leading_id,
        board=board,
        foreground=totals.foreground,
        summary=summary,
        snapshots={
            key: own for key, own in candidates.snapshots.items() if key in board.candidates
        },
        sources={name: _source(joined, name) for name in writer.livetimes},
        injections=writer.recovery(),
        records=candidates.with_folders,
    )


def _source(joined: Joined, detector: str) -> str:
    """Say in a few words where a detector's strain came from."""
    entries = [own.entry for own in joined.replays if detector in own.entry.channels]
    if len(entries) == 1:
        return entries[0].sources[detector]
    channels = sorted({entry.channels[detector] for entry in entries})
    return ", ".join([f"{len(entries):,} replays", *channels])
