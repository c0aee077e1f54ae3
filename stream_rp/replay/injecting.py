"""A catalogue's sensitivity: its strain searched again with injections, and judged as it was.

Each pass through each replay's strain is a run, with draws of its own. So a catalogue that has
grown needs runs only for what is new in it.
"""

import logging
import shutil
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from stream_rp.bank.population import Population
from stream_rp.core.version import __version__
from stream_rp.errors import ChunkError, InputError
from stream_rp.io import layout
from stream_rp.io.background_hdf import read_background
from stream_rp.io.claims import REMEDY, claim
from stream_rp.io.damage import is_damage, set_aside
from stream_rp.replay.identity import text_digest
from stream_rp.replay.joining import Joined
from stream_rp.replay.rerun import Coverage, Means, Rerun, coverages
from stream_rp.results.folder import replacing_results, result_files, stored_summary
from stream_rp.results.found_missed import FoundMissed
from stream_rp.results.injection_run import InjectionRun, join_runs
from stream_rp.results.injection_run_hdf import read_run, write_run
from stream_rp.results.recovery_report import recovery_report
from stream_rp.results.sensitivity_hdf import write_sensitivity
from stream_rp.results.writer import write_json
from stream_rp.settings import require_range
from stream_rp.simulation.campaign import HOPELESS_SNR, Campaign
from stream_rp.simulation.injection_table import draws_of
from stream_rp.simulation.signals import Injection

_log = logging.getLogger(__name__)
RUNS = "injection_runs"
"""The entry of summary.json that names them."""
_MOST_PASSES = 10_000
_DOWNLOADS = "downloads"


@dataclass(frozen=True)
class Drawing:
    """How injections are drawn."""

    population: Population | None = None
    """By default it is the search's own."""
    passes: int = 1
    seed: int = 0
    hopeless_snr: float = HOPELESS_SNR

    def __post_init__(self) -> None:
        require_range("passes", self.passes, 1, _MOST_PASSES)
        require_range("seed", self.seed, 0, 2**63)
        require_range("hopeless-snr", self.hopeless_snr, 2, 100)


@dataclass(frozen=True)
class Injected:
    """What `inject` has written."""

    folder: Path
    recovery: dict[str, Any]
    """The content of found-and-missed.json."""


def inject(
    folder: Path,
    out: Path,
    signals: Drawing | Sequence[Injection],
    means: Means,
    *,
    overwrite: bool = False,
    is_default: bool = False,
    remedy: str = REMEDY,
) -> Injected:
    """Measure the sensitivity of the replay or catalogue in `folder`, which is only read.

    `signals` is a set, or says how to draw them. The keywords are those of `claim`.

    Raises
    ------
    InputError
        If the folder holds no finished replay, if its strain is not at hand, or if `out` holds
        results that would be lost.
    ChunkError
        If some chunks have failed. The others are stored, and no results are written.
    """
    joined = Joined.of([folder])
    background = read_background(folder / layout.BACKGROUND)
    if out.is_dir() and out.samefile(folder) and (overwrite or not is_default):
        raise InputError(f"{out}: it is also the input, and would be changed. Give another folder")
    covered = coverages(joined)
    if not isinstance(signals, Drawing):
        _require_in_the_data(signals, covered, folder)
    planned = [(coverage, _run_names(coverage, signals)) for coverage in covered]
    names = [name for _, own in planned for name in own]

    earlier = partial(_other_results, names)
    with claim(out, earlier, overwrite=overwrite, is_default=is_default, remedy=remedy) as out:
        failures: list[ChunkError] = []
        runs = []
        for coverage, own in planned:
            try:
                runs += _runs(coverage, own, signals, means, out)
            except ChunkError as error:
                failures.append(error)
        if failures:
            raise ChunkError("; ".join(map(str, failures))) from failures[0]

        run = join_runs(runs, None if isinstance(signals, Drawing) else len(signals))
        far_threshold_hz = joined.replays[0].entry.search.settings.far_threshold_hz
        recovery = recovery_report(run, far_threshold_hz, background)
        summary = {
            "stream_rp_version": __version__,
            "gps_span": joined.segment.in_seconds(),
            "catalog": str(folder.absolute()),
            **_in_summary(signals),
            RUNS: names,
        }
        with replacing_results(out) as place:
            write_json(out / layout.INJECTIONS, recovery, place)
            with place(out / layout.SENSITIVITY) as path:
                write_sensitivity(path, run, background)
            write_json(out / layout.SUMMARY, summary, place)
        if overwrite:
            _remove_all_but(names, out)
    return Injected(out, recovery)


def _runs(
    coverage: Coverage,
    names: Sequence[str],
    signals: Drawing | Sequence[Injection],
    means: Means,
    out: Path,
) -> list[InjectionRun]:
    """Return one replay's runs. Those that are stored are not searched again."""
    rerun = Rerun(coverage, means, out / _DOWNLOADS)
    campaign = cache(partial(_campaign, coverage))
    start, end = coverage.replay.entry.segment.in_seconds()
    runs = []
    for number, name in enumerate(names):
        path = out / layout.CHUNKS / f"{name}.h5"
        work = path.with_suffix("")
        if (run := _stored(path)) is None:
            if isinstance(signals, Drawing):
                rng = np.random.default_rng([signals.seed, number, abs(coverage.segments[0].start)])
                injections: Sequence[Injection] = campaign(signals).draw(coverage.segments, rng)
                text = "GPS %.0f to %.0f, pass %d of %d: %d injections"
                _log.info(text, start, end, number + 1, len(names), len(injections))
            else:
                injections = signals
            run = rerun.run(injections, work)
            write_run(path, run)
        if work.exists():
            shutil.rmtree(work)
        runs.append(run)
    return runs


def _campaign(coverage: Coverage, drawing: Drawing) -> Campaign:
    search = coverage.replay.entry.search
    return Campaign(
        drawing.population or search.population,
        coverage.quietest.psds(),
        search.bank.settings.f_lower_hz,
        drawing.hopeless_snr,
    )


def _stored(path: Path) -> InjectionRun | None:
    try:
        return read_run(path) if path.exists() else None
    except InputError as error:
        if not is_damage(error):
            raise
        set_aside(path, error, "its injections are run again")
        return None


def _run_names(coverage: Coverage, signals: Drawing | Sequence[Injection]) -> list[str]:
    """Name a replay's runs by all that they depend on."""
    replay = text_digest([__version__, coverage.replay.names, coverage.segments])
    if not isinstance(signals, Drawing):
        draws = draws_of(signals)
        drawn = draws and [draws.label, *(own.tobytes() for own in draws.columns.values())]
        return [f"run-{text_digest([replay, signals, drawn])}"]
    population = signals.population or coverage.replay.entry.search.population
    choices = replay, population.digest(), signals.seed, float(signals.hopeless_snr)
    return [f"run-{text_digest([choices, number])}" for number in range(signals.passes)]


def _require_in_the_data(
    injections: Sequence[Injection], covered: Sequence[Coverage], folder: Path
) -> None:
    found_missed = FoundMissed(injections)
    found_missed.add_data(segment for coverage in covered for segment in coverage.segments)
    if not found_missed.times_in_data:
        raise InputError(f"none of the injections merges where {folder} has strain")


def _other_results(names: Collection[str], out: Path) -> str | None:
    """Name what a folder would lose. One with some of the same runs loses nothing."""
    if layout.is_daemon_folder(out):
        return "the results of `stream-rp run`"
    if layout.chunk_files(out) and not result_files(out):
        return "the chunks of an unfinished replay"
    if not result_files(out):
        return None
    stored = stored_summary(out).get(RUNS)
    if not isinstance(stored, list):
        return "the results of a search"
    is_kept = all(name in names for name in stored)
    return None if is_kept else "other injections, or those of other replays"


def _in_summary(signals: Drawing | Sequence[Injection]) -> dict[str, Any]:
    if not isinstance(signals, Drawing):
        return {}
    return {"passes": signals.passes, "seed": signals.seed, "hopeless_snr": signals.hopeless_snr}


def _remove_all_but(names: Collection[str], out: Path) -> None:
    """Delete the runs and chunks of what has been replaced."""
    for path in (out / layout.CHUNKS).iterdir():
        if path.is_dir():
            shutil.rmtree(path)
        elif path.stem not in names:
            path.unlink()
