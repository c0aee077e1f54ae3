"""A search of stored strain from end to end."""

import heapq
import logging
import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from stream_rp import __version__
from stream_rp.account import Account
from stream_rp.archive import Archive
from stream_rp.bank.table import Bank
from stream_rp.clock import RATE_HZ, Span, to_samples
from stream_rp.errors import InputError
from stream_rp.events.candidate import Candidate
from stream_rp.factors.build import factorize
from stream_rp.factors.model import Factors
from stream_rp.io.results import ResultFiles, result_files
from stream_rp.noise import estimation
from stream_rp.noise.history import SETTLE
from stream_rp.noise.psd import Psd
from stream_rp.parallel import Mapper, Progress, silent
from stream_rp.pipeline import Pipeline
from stream_rp.settings import FactorSettings, SearchSettings

_log = logging.getLogger(__name__)
_BEST = 5


@dataclass(frozen=True)
class Recipe:
    """What factors are to be built from. Without a `psd`, each detector's comes from its data."""

    bank: Bank
    settings: FactorSettings
    psd: Psd | None = None


@dataclass(frozen=True)
class Outcome:
    """What a replay found, in the form in which it was written."""

    best: list[dict[str, Any]]
    """The highest-ranked candidates, significant or not."""
    events: list[dict[str, Any]]
    summary: dict[str, Any]


def replay(
    archive: Archive,
    start: Recipe | Factors,
    search: SearchSettings,
    out: Path,
    *,
    mapper: Mapper = map,
    progress: Progress = silent,
) -> Outcome:
    """Search `archive` and write the results to the folder `out`."""
    began = time.perf_counter()
    with result_files(out, archive.timelines) as files:
        if isinstance(start, Factors):
            factors = dict.fromkeys(archive.timelines, start)
        else:
            factors = _first_factors(archive, start, mapper, progress)
        common = next(iter(factors.values()))
        pipeline = Pipeline(factors, search, mapper)
        significant, best = _search(archive, pipeline, search, files, progress)
        summary = {
            "stream_rp_version": __version__,
            "gps_span": archive.span.in_seconds(),
            "templates": len(common.bank),
            "settings": {**asdict(common.settings), **asdict(search)},
            "look_ahead_seconds": pipeline.delay / RATE_HZ,
            "wall_seconds": time.perf_counter() - began,
            "detectors": _accounts(archive, pipeline),
        }
        events = [candidate.record(common.bank) for candidate in significant or best[:1]]
        files.finish(events, summary)
    return Outcome([candidate.record(common.bank) for candidate in best], events, summary)


def _search(
    archive: Archive,
    pipeline: Pipeline,
    search: SearchSettings,
    files: ResultFiles,
    progress: Progress,
) -> tuple[list[Candidate], list[Candidate]]:
    """Return the significant candidates by time, and the best few by rank."""
    significant: list[Candidate] = []
    best: list[Candidate] = []

    def collect(final: list[Candidate]) -> None:
        significant.extend(filter(pipeline.finder.is_significant, final))
        best[:] = heapq.nlargest(_BEST, best + final, key=lambda c: c.ranking_statistic)

    stride = to_samples(search.stride_s)
    common = next(iter(pipeline.detectors.values())).refactorizer.factors
    history_s, f_lower_hz = common.history_s, common.settings.f_lower_hz
    del common  # Or it would outlive every update.
    stretches = archive.stretches(stride, pipeline.delay, history_s * RATE_HZ)
    strides = ((stretch, start) for stretch in stretches for start in stretch)
    for stretch, start in progress(strides, sum(map(len, stretches)), "searching"):
        if start == stretch.start and stretch is not stretches[0]:
            collect(pipeline.finder.flush())
            for name, detector in pipeline.detectors.items():
                detector.restart(archive.read_ahead(name, f_lower_hz, Span(start, stretch.stop)))
        result = pipeline.process(archive.blocks(Span(start, start + stride)))
        for name, triggers in result.triggers.items():
            files.triggers.add(name, triggers)
        collect(result.candidates)
    collect(pipeline.finder.flush())
    return significant, best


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
    if recipe.psd is not None:
        return {name: recipe.psd.below(archive.f_high_hz(name)) for name in archive.timelines}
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
        f"{archive.timelines[detector].name}: {detector} has no unbroken strain (neither NaN nor "
        f"zero) for longer than {samples / RATE_HZ:g} s"
    )
