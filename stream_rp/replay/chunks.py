"""A long replay's filtering, cut into overlapping chunks that a cluster can work on.

Only the triggers come from the chunks. Candidates and their background are made in one pass over
them afterwards, which is cheap, so they do not depend on the cut. To users, in `--span` and in the
stored files, a chunk is a span.
"""

import hashlib
import logging
import shutil
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.parallel import Mapper
from stream_rp.core.time import RATE_HZ, Segment, to_samples
from stream_rp.factors.model import Factors
from stream_rp.io.atomic import atomic_path
from stream_rp.io.reading import reading, require_format, stamp
from stream_rp.noise import conditioning
from stream_rp.replay.pipeline import DetectorPipeline, StrainReader
from stream_rp.search.triggers import NO_TRIGGERS, join
from stream_rp.stages.messages import Stride, TriggerBatch
from stream_rp.stages.refactorizer import InitialFactors, Refactorizer
from stream_rp.stages.worker import Worker

_log = logging.getLogger(__name__)

VERSION = 1
_SETTLING_S = 320
"""What a chunk searches before its start, besides the longest template: the variance's memory."""


@dataclass(frozen=True)
class Chunking:
    """How long the chunks are, and the `map` that they go to."""

    length_s: int
    mapper: Mapper


@dataclass(frozen=True)
class _Job:
    """One detector's chunk. Each range holds the strides' first raw samples."""

    detector: str
    strides: range
    searched: range
    """The same, with the strides before them that fill the buffer and settle the variance."""


@dataclass(frozen=True)
class _Found:
    """A chunk's triggers, with each stride's count, and its groups' variance and sensitivity."""

    triggers: Array
    counts: Array
    variance: Array
    sigmasq: Array


class ChunkedWorker:
    """Stands in for the worker stage. It searches the chunks that are not yet in `folder`."""

    def __init__(
        self,
        reader: StrainReader,
        stretches: Sequence[range],
        factors: Mapping[str, Factors],
        folder: Path,
        chunking: Chunking,
    ) -> None:
        self._folder = folder
        self._prefix = _digest(reader, factors)
        self._jobs = _jobs(stretches, factors, chunking.length_s)
        self._undone = deque(job for job in self._jobs if not self._path(job).exists())
        search = partial(_search_chunk, reader, dict(factors))
        self._results = chunking.mapper(search, list(self._undone))
        self._stored = {detector: self._strides(detector) for detector in factors}
        self._sigmasq: dict[str, Array] = {}
        if resumed := len(self._jobs) - len(self._undone):
            _log.info("%d spans are taken from an interrupted replay", resumed)

    def process(self, detector: str, stride: Stride) -> TriggerBatch:
        """Return the triggers that a stride's chunk found in it."""
        if stride.refill is not None:
            self._sigmasq[detector] = _sensitivities(stride.refill.epoch.factors)
        wanted = stride.block.start + conditioning.DELAY
        stored = (rest for start, *rest in self._stored[detector] if start == wanted)
        triggers, variance, sigmasq = next(stored)
        # A chunk follows the drift by itself, so its filter may have had another scale than ours.
        variance = variance * (self._sigmasq[detector] / sigmasq)
        return TriggerBatch(triggers, np.arange(len(variance)), variance)

    def discard(self) -> None:
        """Delete the chunks, once the replay's results are written."""
        shutil.rmtree(self._folder)

    def _path(self, job: _Job) -> Path:
        name = f"{self._prefix}-{job.detector}-{job.strides.start}-{len(job.strides)}.hdf"
        return self._folder / name

    def _strides(self, detector: str) -> Iterator[tuple[int, Array, Array, Array]]:
        for job in (job for job in self._jobs if job.detector == detector):
            while job in self._undone:
                found = next(self._results)
                write_chunk(self._path(self._undone.popleft()), found)
            found = read_chunk(self._path(job))
            tables = np.split(found.triggers, np.cumsum(found.counts)[:-1])
            yield from zip(job.strides, tables, found.variance, found.sigmasq, strict=True)


def _jobs(stretches: Sequence[range], factors: Mapping[str, Factors], length_s: int) -> list[_Job]:
    stride = stretches[0].step
    size = max(1, length_s * RATE_HZ // stride)
    lead = to_samples(next(iter(factors.values())).history_s + _SETTLING_S) // stride
    return [
        _Job(detector, stretch[first : first + size], stretch[max(0, first - lead) : first + size])
        for stretch in stretches
        for first in range(0, len(stretch), size)
        for detector in factors
    ]


def _digest(reader: StrainReader, factors: Mapping[str, Factors]) -> str:
    """Return a text that differs between replays whose chunks do."""
    inputs = reader.archive.fingerprint, reader.search, reader.injections
    digest = hashlib.sha256(repr(inputs).encode())
    for own in factors.values():
        digest.update(f"{own.bank.digest()}{own.settings}".encode() + own.whitening.taps.tobytes())
    return digest.hexdigest()[:16]


def _sensitivities(factors: Factors) -> Array:
    return np.array([group.sigmasq[0] for group in factors.groups])


def _search_chunk(reader: StrainReader, factors: Mapping[str, Factors], job: _Job) -> _Found:
    name = job.detector
    search = reader.search
    reader = reader.alone(name)
    refactorizer = Refactorizer(InitialFactors.of(factors[name]), search)
    refactorizer.adopt(name, factors[name])
    detector = DetectorPipeline(name, refactorizer, search)
    whole = Segment(job.searched.start, reader.archive.segment.end)
    detector.restart(reader.first_psd(name, whole, checking=True).result)
    worker = Worker(search)
    groups = len(factors[name].groups)
    batch = TriggerBatch(NO_TRIGGERS, np.arange(groups), np.ones(groups))
    sigmasq = _sensitivities(factors[name])
    batches = []
    sensitivities = []
    for start in job.searched:
        if stride := detector.process(
            reader.block(name, Segment(start, start + job.searched.step))
        ):
            batch = worker.process(name, stride)
            if stride.refill is not None:
                sigmasq = _sensitivities(stride.refill.epoch.factors)
        if start in job.strides:
            batches.append(batch)
            sensitivities.append(sigmasq)
    return _Found(
        triggers=join(batch.triggers for batch in batches),
        counts=np.array([len(batch.triggers) for batch in batches]),
        variance=np.array([batch.variance for batch in batches]),
        sigmasq=np.array(sensitivities),
    )


def write_chunk(path: Path, found: _Found) -> None:
    """Store what a chunk found."""
    with atomic_path(path) as partial_path, h5py.File(partial_path, "w") as file:
        stamp(file, "span", VERSION)
        for name, values in vars(found).items():
            file.create_dataset(name, data=values, compression="lzf" if values.size else None)


def read_chunk(path: Path) -> _Found:
    """Return what a chunk found."""
    with reading(path), h5py.File(path) as file:
        require_format(file, "span", VERSION)
        return _Found(**{name: dataset[()] for name, dataset in file.items()})
