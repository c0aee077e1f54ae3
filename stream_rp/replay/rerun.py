"""One finished replay, searched again with injections in its strain."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from stream_rp.core.parallel import Mapper
from stream_rp.core.progress import Progress, silent
from stream_rp.core.time import ALWAYS, Segment, clip_segments, coalesce
from stream_rp.errors import InputError
from stream_rp.factors.model import Factors
from stream_rp.io import layout
from stream_rp.replay.archive import Archive
from stream_rp.replay.chunk_hdf import read_head, read_result
from stream_rp.replay.job import Job
from stream_rp.replay.joining import Joined
from stream_rp.replay.ranking import files_digest
from stream_rp.replay.recipe import Opener, Recipe, read_recipe
from stream_rp.replay.start import make_job
from stream_rp.replay.store import ChunkStore
from stream_rp.replay.stored import StoredReplay
from stream_rp.replay.strain import require_injectable
from stream_rp.results.chunk_sensitivity import Quietest
from stream_rp.results.found_missed import FoundMissed
from stream_rp.results.injection_run import InjectionRun
from stream_rp.results.livetime import Livetime
from stream_rp.settings import CHUNK_S
from stream_rp.simulation.signals import Injection
from stream_rp.stages.refactorizer import InitialFactors


@dataclass(frozen=True)
class Means:
    """What the strain is searched again with. None of it changes a result."""

    strain: Opener | None = None
    """By default, the strain is where the replay has found it."""
    factors: Factors | None = None
    """Those that the replay was given. By default they are built again."""
    chunk_s: int = CHUNK_S
    mapper: Mapper = map
    progress: Progress = silent


@dataclass(frozen=True)
class Coverage:
    """The part of a catalogue for which one replay counts."""

    replay: StoredReplay
    segments: list[Segment]
    """The times at which any detector has strain."""
    quietest: Quietest


def coverages(joined: Joined) -> list[Coverage]:
    """Return that of each replay which has strain, in order of time."""
    livetimes: dict[StoredReplay, dict[str, Livetime]] = defaultdict(lambda: defaultdict(Livetime))
    quietest: dict[StoredReplay, Quietest] = defaultdict(Quietest)
    for replay, result in zip(joined.owners, joined, strict=True):
        quietest[replay].extend(result.sensitivity.quietest)
        for name, livetime in result.livetimes.items():
            livetimes[replay][name].extend(livetime)
    return [
        Coverage(replay, segments, quietest[replay])
        for replay, own in livetimes.items()
        if (segments := coalesce(part for one in own.values() for part in one.present))
    ]


class Rerun:
    """Searches a replay's strain with any injections. What it fetches goes to `downloads`."""

    def __init__(self, coverage: Coverage, means: Means, downloads: Path) -> None:
        self._replay = coverage.replay
        self._segments = coverage.segments
        self._means = means
        self._downloads = downloads

    def run(self, injections: Sequence[Injection], work: Path) -> InjectionRun:
        """Return what becomes of some injections. Chunks are stored in `work`, and taken from it.

        Raises
        ------
        ChunkError
            If some chunks have failed, once the others are stored.
        """
        means, found_missed = self._means, FoundMissed(injections)
        # An injection that spoils its own strain is missed, so the times are the catalogue's.
        found_missed.add_data(self._segments)
        if not found_missed.times_in_data:
            return found_missed.run()
        job = replace(self._job, injections=injections, ranks_only=True)
        require_injectable(job.archive, injections, means.progress)
        store = ChunkStore(work, job, means.chunk_s)
        store.rank(means.mapper, means.progress)
        for chunk in store.chunks:
            result = read_result(work / layout.CHUNKS / chunk.name)
            found_missed.add_ranked(result.candidates)
            found_missed.add_optimal_snrs(result.sensitivity.optimal_snrs, ALWAYS)
        return found_missed.run()

    @cached_property
    def _job(self) -> Job:
        """The replay's, with first factors that no injection has touched."""
        replay, means = self._replay, self._means
        recipe = read_recipe(replay.path(replay.entry.recipe))
        inputs = replace(recipe.inputs, initial=self._initial(recipe.inputs.initial))
        job = make_job(
            self._archive(recipe),
            inputs,
            lead_in=False,
            mapper=means.mapper,
            progress=means.progress,
        )
        if job.background.conditions != replay.entry.search.conditions:
            raise InputError(
                f"{replay.folder}: it is from a release that ranks otherwise, so its background "
                "cannot judge this one's injections. Replay its strain again"
            )
        job = replace(job, wanted=replay.entry.wanted)
        self._require_the_same_strain(job)
        return job

    def _initial(self, stored: InitialFactors) -> InitialFactors:
        if self._means.factors is None:
            return stored
        given = InitialFactors.of(self._means.factors)
        if not (
            (given.bank.digest(), given.settings) == (stored.bank.digest(), stored.settings)
            and stored.psds.keys() == {""}
            and np.array_equal(given.psds[""].values, stored.psds[""].values)
        ):
            raise InputError(f"{self._replay.folder}: its search did not start from these factors")
        return given

    def _archive(self, recipe: Recipe) -> Archive:
        entry = self._replay.entry
        try:
            archive = recipe.archive(entry.segment, self._downloads, self._means.strain)
            if lacking := entry.channels.keys() - archive.timelines.keys():
                raise InputError(f"there is none of {min(lacking)}")
        except InputError as error:
            advice = "" if self._means.strain else ". Give it with the option strain"
            text = f"{self._replay.folder}: its strain cannot be opened again: {error}{advice}"
            raise InputError(text) from error
        return replace(archive, timelines={own: archive.timelines[own] for own in entry.channels})

    def _require_the_same_strain(self, job: Job) -> None:
        """Files that were touched, moved or copied are known again by their samples."""
        for chunk in self._replay.entry.chunks:
            head = read_head(self._replay.path(chunk.name))
            if head.files == files_digest(job, chunk.segment):
                continue
            if job.reader().checksum(job.strides(job.filtered(chunk.segment))) != head.checksum:
                start, end = clip_segments([chunk.segment], job.archive.segment)[0].in_seconds()
                raise InputError(
                    f"{self._replay.folder}: between GPS {start:.0f} and {end:.0f}, the strain is "
                    "not the one that it has searched"
                )
