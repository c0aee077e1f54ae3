"""A search of stored strain from end to end."""

import logging
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from stream_rp.core.parallel import Mapper, Progress, silent
from stream_rp.core.time import RATE_HZ, Segment, to_samples
from stream_rp.core.version import __version__
from stream_rp.errors import InputError
from stream_rp.events.background import Background
from stream_rp.events.snapshot import Snapshot
from stream_rp.factors.model import Factors
from stream_rp.io.background_hdf import read_background
from stream_rp.io.layout import SPANS
from stream_rp.noise.history import SETTLE
from stream_rp.replay.archive import Archive
from stream_rp.replay.chunks import Spans, Spreading
from stream_rp.replay.harvest import BEST, Harvest
from stream_rp.replay.pipeline import Pipeline, look_ahead
from stream_rp.replay.recipe import Recipe, first_factors
from stream_rp.report.board import Board
from stream_rp.report.recorder import Recorder
from stream_rp.results.found_missed import recovery, trigger_times_ns
from stream_rp.results.livetime import Livetime
from stream_rp.results.writer import result_files
from stream_rp.search.triggers import at_merger
from stream_rp.settings import SearchSettings
from stream_rp.simulation.signals import Injection, Injector

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    """What a replay found, in the form in which it was written."""

    best: list[dict[str, Any]]
    """The highest-ranked candidates, significant or not."""
    events: list[dict[str, Any]]
    summary: dict[str, Any]
    board: Board
    snapshots: dict[str, dict[str, Snapshot]]
    """The series behind the highest-ranked candidates, by id."""


def replay(
    archive: Archive,
    start: Recipe | Factors,
    search: SearchSettings,
    out: Path,
    *,
    injections: Sequence[Injection] = (),
    background: Path | None = None,
    spreading: Spreading | None = None,
    mapper: Mapper = map,
    progress: Progress = silent,
) -> Outcome:
    """Search `archive`, with `injections` added, and write the results to the folder `out`."""
    began = time.perf_counter()
    with result_files(out, archive.timelines) as files:
        factors, learnt, stretches = _prepare(archive, start, search, background, mapper, progress)
        if spreading is None:
            spans, pipeline = None, Pipeline(factors, search, learnt, mapper)
        else:
            spans = own = Spans(
                archive, stretches, factors, search, injections, out / SPANS, spreading
            )
            pipeline = Pipeline(
                factors, search, learnt, mapper, lambda name: own.engine(name).start
            )
            if own.resumed:
                _log.info("%d spans are taken from an interrupted replay", own.resumed)
        del factors  # Or they would outlive every update.
        pipeline.finder.injected_ns = trigger_times_ns(
            injections, pipeline.factors.settings.f_upper_hz
        )
        harvest, recorder = Harvest(pipeline, files), Recorder(pipeline)
        _search(archive, stretches, pipeline, injections, harvest, recorder, progress)
        significant, events = len(harvest.published), harvest.finish()
        summary = {
            "stream_rp_version": __version__,
            "gps_span": archive.segment.in_seconds(),
            "templates": len(pipeline.factors.bank),
            "settings": {**asdict(pipeline.factors.settings), **asdict(search)},
            "look_ahead_seconds": look_ahead(pipeline.factors.settings) / RATE_HZ,
            "wall_seconds": time.perf_counter() - began,
            "significant_candidates": significant,
            "detectors": _accounts(archive, pipeline),
        }
        if injections:
            present = [
                segment for own in pipeline.detectors.values() for segment in own.livetime.present
            ]
            files.add_injections(
                recovery(injections, events[:significant], present, search.far_threshold_hz)
            )
        files.finish(events, summary, pipeline.finder.background)
    if spans is not None:
        spans.discard()
    best = [record for record, _, _ in harvest.best[:BEST]]
    board, published = recorder.board, {record["id"] for record in events[:significant]}
    for record in (*events, *best):
        board.add_candidate({**record, "below_threshold": record["id"] not in published})
    snapshots = {r["id"]: series for r, _, series in harvest.best if r["id"] in board.candidates}
    return Outcome(best, events, summary, board, snapshots)


def _prepare(
    archive: Archive,
    start: Recipe | Factors,
    search: SearchSettings,
    background_path: Path | None,
    mapper: Mapper,
    progress: Progress,
) -> tuple[dict[str, Factors], Background, list[range]]:
    """Return each detector's first factors, the background to start from, and the strides."""
    if isinstance(start, Factors):
        factors = dict.fromkeys(archive.timelines, start)
    else:
        factors = first_factors(archive, start, mapper, progress)
    common = next(iter(factors.values()))
    background = Background(common, search, *factors.values())
    if background_path is not None:
        read_background(background_path, background)
    reach = look_ahead(common.settings), common.history_s * RATE_HZ
    return factors, background, archive.stretches(to_samples(search.stride_s), *reach)


def _search(
    archive: Archive,
    stretches: Sequence[range],
    pipeline: Pipeline,
    injections: Sequence[Injection],
    harvest: Harvest,
    recorder: Recorder,
    progress: Progress,
) -> None:
    f_lower_hz = pipeline.factors.settings.f_lower_hz
    injectors = {name: Injector(name, injections) for name in archive.timelines}
    strides = ((stretch, start) for stretch in stretches for start in stretch)
    for stretch, start in progress(strides, sum(map(len, stretches)), "searching"):
        if start == stretch.start and stretch is not stretches[0]:
            harvest.add(pipeline.finder.flush())
            for name, detector in pipeline.detectors.items():
                detector.restart(archive.read_ahead(name, f_lower_hz, Segment(start, stretch.stop)))
        blocks = archive.blocks(Segment(start, start + stretch.step))
        result = pipeline.process({name: injectors[name].add(blocks[name]) for name in blocks})
        for name, triggers in result.triggers.items():
            harvest.files.triggers.add(name, at_merger(triggers, pipeline.factors.advance_ns))
        harvest.add(result.candidates)
        recorder.note(result.triggers)
    harvest.add(pipeline.finder.flush())


def _accounts(archive: Archive, pipeline: Pipeline) -> dict[str, dict[str, Any]]:
    """Return what was searched in each detector. A search of nothing is an error."""
    idle = [name for name, own in pipeline.detectors.items() if not own.livetime.searched]
    if len(idle) == len(pipeline.detectors):
        raise InputError(archive.too_short(idle[0], SETTLE))
    for name in idle:
        _log.warning("%s was not searched: %s", name, archive.too_short(name, SETTLE))
    livetimes = {name: Livetime().summary(archive.segment) for name in archive.timelines}
    for name, detector in pipeline.detectors.items():
        livetimes[name] = detector.livetime.summary(archive.segment)
    return livetimes
