"""A search of stored strain from end to end."""

import heapq
import logging
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from stream_rp.account import Account
from stream_rp.archive import Archive
from stream_rp.bank.table import Bank
from stream_rp.clock import RATE_HZ, Span, to_samples
from stream_rp.errors import InputError
from stream_rp.events.background import Background
from stream_rp.events.candidate import Candidate
from stream_rp.events.evidence import Evidence, gather
from stream_rp.events.sensitivity import recovery, trigger_times_ns
from stream_rp.factors.build import factorize
from stream_rp.factors.model import Factors
from stream_rp.io.background_hdf import read_background
from stream_rp.io.layout import SPANS
from stream_rp.io.results import ResultFiles, result_files
from stream_rp.noise import estimation
from stream_rp.noise.history import SETTLE
from stream_rp.noise.psd import Psd
from stream_rp.parallel import Mapper, Progress, silent
from stream_rp.pipeline import Pipeline, look_ahead
from stream_rp.search.triggers import at_merger
from stream_rp.settings import FactorSettings, SearchSettings
from stream_rp.simulation.injector import Injector
from stream_rp.simulation.signals import Injection
from stream_rp.spans import Spans, Spreading
from stream_rp.version import __version__
from stream_rp.views.board import Board
from stream_rp.views.report import Recorder

_log = logging.getLogger(__name__)
_BEST, _PLOTTED = 5, 20


@dataclass(frozen=True)
class Recipe:
    """What factors are to be built from. Without `psds`, each detector's comes from its data."""

    bank: Bank
    settings: FactorSettings
    psds: Mapping[str, Psd] = field(default_factory=dict)
    """By detector. The key "" serves any."""

    def psd_for(self, detector: str) -> Psd:
        """Return the PSD that a detector starts from."""
        if (psd := self.psds.get(detector, self.psds.get(""))) is None:
            raise InputError(f"--psd has PSDs of {', '.join(self.psds)}, but none of {detector}")
        return psd


@dataclass(frozen=True)
class Outcome:
    """What a replay found, in the form in which it was written."""

    best: list[dict[str, Any]]
    """The highest-ranked candidates, significant or not."""
    events: list[dict[str, Any]]
    summary: dict[str, Any]
    board: Board
    evidence: dict[str, dict[str, Evidence]]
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
        harvest = _Harvest(pipeline, files)
        _search(archive, stretches, pipeline, injections, harvest, progress)
        significant, events = len(harvest.published), harvest.finish()
        summary = {
            "stream_rp_version": __version__,
            "gps_span": archive.span.in_seconds(),
            "templates": len(pipeline.factors.bank),
            "settings": {**asdict(pipeline.factors.settings), **asdict(search)},
            "look_ahead_seconds": look_ahead(pipeline.factors.settings) / RATE_HZ,
            "wall_seconds": time.perf_counter() - began,
            "significant_candidates": significant,
            "detectors": _accounts(archive, pipeline),
        }
        if injections:
            present = [span for own in pipeline.detectors.values() for span in own.account.present]
            files.add_injections(
                recovery(injections, events[:significant], present, search.far_threshold_hz)
            )
        files.finish(events, summary, pipeline.finder.background)
    if spans is not None:
        spans.discard()
    best = [record for record, _, _ in harvest.best[:_BEST]]
    board, published = harvest.recorder.board, {record["id"] for record in events[:significant]}
    for record in (*events, *best):
        board.add_candidate({**record, "below_threshold": record["id"] not in published})
    evidence = {r["id"]: series for r, _, series in harvest.best if r["id"] in board.candidates}
    return Outcome(best, events, summary, board, evidence)


class _Harvest:
    """Writes the published candidates as they become final, and keeps the best few of all."""

    def __init__(self, pipeline: Pipeline, files: ResultFiles) -> None:
        self._pipeline, self.files = pipeline, files
        self.recorder = Recorder(pipeline)
        self.published: list[dict[str, Any]] = []
        self.best: list[tuple[dict[str, Any], Candidate, dict[str, Evidence]]] = []

    def add(self, final: list[Candidate]) -> None:
        for candidate in final:
            published = candidate.significance.published
            beats = len(self.best) < _BEST or (
                candidate.ranking_statistic > self.best[_BEST - 1][1].ranking_statistic
            )
            if published or beats:
                record = candidate.record(self._pipeline.factors)
                found = record, candidate, gather(candidate, self._pipeline.correlators)
                self.best = heapq.nlargest(
                    _PLOTTED, [*self.best, found], key=lambda entry: entry[1].ranking_statistic
                )
                if published:
                    self.published.append(record)
                    self.files.add_candidate(*found, self._pipeline.factors)

    def finish(self) -> list[dict[str, Any]]:
        """Return what is to be written: the published candidates, and the best in any case."""
        if self.best and not self.best[0][1].significance.published:
            self.files.add_candidate(*self.best[0], self._pipeline.factors)
            return [*self.published, self.best[0][0]]
        return self.published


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
        factors = _first_factors(archive, start, mapper, progress)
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
    harvest: _Harvest,
    progress: Progress,
) -> None:
    f_lower_hz = pipeline.factors.settings.f_lower_hz
    injectors = {name: Injector(name, injections) for name in archive.timelines}
    strides = ((stretch, start) for stretch in stretches for start in stretch)
    for stretch, start in progress(strides, sum(map(len, stretches)), "searching"):
        if start == stretch.start and stretch is not stretches[0]:
            harvest.add(pipeline.finder.flush())
            for name, detector in pipeline.detectors.items():
                detector.restart(archive.read_ahead(name, f_lower_hz, Span(start, stretch.stop)))
        blocks = archive.blocks(Span(start, start + stretch.step))
        result = pipeline.process({name: injectors[name].add(blocks[name]) for name in blocks})
        for name, triggers in result.triggers.items():
            harvest.files.triggers.add(name, at_merger(triggers, pipeline.factors.advance_ns))
        harvest.add(result.candidates)
        harvest.recorder.note(result.triggers)
    harvest.add(pipeline.finder.flush())


def _accounts(archive: Archive, pipeline: Pipeline) -> dict[str, dict[str, Any]]:
    """Return what was searched in each detector. A search of nothing is an error."""
    idle = [name for name, own in pipeline.detectors.items() if not own.account.searched]
    if len(idle) == len(pipeline.detectors):
        raise InputError(_too_short(archive, idle[0], SETTLE))
    for name in idle:
        _log.warning("%s was not searched: %s", name, _too_short(archive, name, SETTLE))
    accounts = {name: Account().summary(archive.span) for name in archive.timelines}
    for name, detector in pipeline.detectors.items():
        accounts[name] = detector.account.summary(archive.span)
    return accounts


def _first_factors(
    archive: Archive, recipe: Recipe, mapper: Mapper, progress: Progress
) -> dict[str, Factors]:
    """Factorize the bank once for each different PSD, with the same groups throughout."""
    psds = _first_psds(archive, recipe)
    distinct = {psd.values.tobytes(): psd for psd in psds.values()}
    built = factorize(
        recipe.bank, list(distinct.values()), recipe.settings, mapper=mapper, progress=progress
    )
    by_psd = dict(zip(distinct, built, strict=True))
    return {name: by_psd[psd.values.tobytes()] for name, psd in psds.items()}


def _first_psds(archive: Archive, recipe: Recipe) -> Mapping[str, Psd]:
    if recipe.psds:
        return {
            name: recipe.psd_for(name).below(archive.f_high_hz(name)) for name in archive.timelines
        }
    psds: dict[str, Psd] = {}
    for name in archive.timelines:
        if estimate := archive.read_ahead(name, recipe.settings.f_lower_hz, archive.span):
            psds[name] = estimate.psd
    for name in sorted(archive.timelines.keys() - psds.keys()):
        cause = f"{_too_short(archive, name, estimation.SHORTEST)}, which a PSD needs (see --psd)"
        if not psds:
            raise InputError(cause)
        _log.warning("%s is left out: %s", name, cause)
    return psds


def _too_short(archive: Archive, detector: str, samples: int) -> str:
    return (
        f"{archive.timelines[detector].name}: {detector} has no unbroken strain (not NaN, zero "
        f"or flagged) for longer than {samples / RATE_HZ:g} s"
    )
