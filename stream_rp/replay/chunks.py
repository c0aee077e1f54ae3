"""A long replay's filtering, cut into overlapping spans that a cluster can work on.

Only the triggers come from the spans. Candidates and their background are made in one pass over
them afterwards, which is cheap, so they do not depend on the cut.
"""

import hashlib
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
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
from stream_rp.noise.blocks import WhitenedBlock
from stream_rp.replay.archive import Archive
from stream_rp.replay.pipeline import DetectorSearch
from stream_rp.search.correlator import Correlator
from stream_rp.search.triggers import join
from stream_rp.settings import SearchSettings
from stream_rp.simulation.signals import Injection, Injector

VERSION = 1
_SETTLING_S = 320
"""What a span searches before its start, besides the longest template: the variance's memory."""


@dataclass(frozen=True)
class Spreading:
    """How long the spans are, and the `map` that they go to."""

    span_s: int
    mapper: Mapper


@dataclass(frozen=True)
class _Found:
    """One detector's triggers in a span, with each stride's count, variances and sensitivities."""

    triggers: Array
    counts: Array
    variance: Array
    sigmasq: Array


class Spans:
    """Searches the spans that are not yet in the folder, and hands out their triggers in order."""

    def __init__(
        self,
        archive: Archive,
        stretches: Sequence[range],
        factors: Mapping[str, Factors],
        search: SearchSettings,
        injections: Sequence[Injection],
        folder: Path,
        spreading: Spreading,
    ) -> None:
        self._folder = folder
        size = max(1, spreading.span_s * RATE_HZ // to_samples(search.stride_s))
        lead = to_samples(next(iter(factors.values())).history_s + _SETTLING_S) // stretches[0].step
        jobs = [
            (name, stretch[max(0, first - lead) : first + size], min(first, lead))
            for stretch in stretches
            for first in range(0, len(stretch), size)
            for name in factors
        ]
        inputs = hashlib.sha256(repr((archive.fingerprint, search, injections)).encode())
        for own in factors.values():
            inputs.update(
                f"{own.bank.digest()}{own.settings}".encode() + own.whitening.taps.tobytes()
            )
        self._paths = [
            folder
            / f"{inputs.hexdigest()[:16]}-{name}-{strides[unseen]}-{len(strides) - unseen}.hdf"
            for name, strides, unseen in jobs
        ]
        self._names = [name for name, _, _ in jobs]
        self._undone = [(n, job) for n, job in enumerate(jobs) if not self._paths[n].exists()]
        work = partial(_search_span, archive, factors, search, injections)
        self._results = spreading.mapper(work, [job for _, job in self._undone])
        self.resumed = len(jobs) - len(self._undone)

    def engine(self, name: str) -> "StoredEngine":
        """Return what stands in for a detector's engine."""
        return StoredEngine(self._strides(name))

    def discard(self) -> None:
        """Delete the spans, once the replay's results are written."""
        shutil.rmtree(self._folder)

    def _strides(self, name: str) -> Iterator[tuple[Array, Array, Array]]:
        for number in (n for n, owner in enumerate(self._names) if owner == name):
            while self._undone and self._undone[0][0] <= number:
                _write(self._paths[self._undone.pop(0)[0]], next(self._results))
            found = _read(self._paths[number])
            tables = np.split(found.triggers, np.cumsum(found.counts)[:-1])
            yield from zip(tables, found.variance, found.sigmasq, strict=True)


class StoredEngine:
    """Keeps the sliding buffer for the candidates' series, and takes its triggers ready-made."""

    def __init__(self, strides: Iterator[tuple[Array, Array, Array]]) -> None:
        self._strides = strides

    def start(self, factors: Factors, search: SearchSettings, _: Mapper) -> "StoredEngine":
        """Begin a stretch of data."""
        self.correlator = Correlator(factors, search.stride_s)
        return self

    def switch(self, factors: Factors, epoch: int, past: Iterable[WhitenedBlock]) -> None:
        """Go on with the factors of `epoch`."""
        self.correlator.switch(factors, epoch, past)

    def process(self, block: WhitenedBlock) -> Array:
        """Take one stride, and return the triggers that its span found."""
        triggers, variance, sigmasq = next(self._strides)
        self.correlator.push(block)
        # A span follows the drift by itself, so its filter may have had another scale than ours.
        self.correlator.variance = variance * (_sensitivities(self.correlator.factors) / sigmasq)
        return triggers


def _sensitivities(factors: Factors) -> Array:
    return np.array([group.sigmasq[0] for group in factors.groups])


def _search_span(
    archive: Archive,
    factors: Mapping[str, Factors],
    search: SearchSettings,
    injections: Sequence[Injection],
    job: tuple[str, range, int],
) -> _Found:
    name, strides, unseen = job
    archive = replace(archive, timelines={name: archive.timelines[name]})
    detector = DetectorSearch(name, factors[name], search, map)
    injector = Injector(name, injections)
    if search.refactorize and strides.start > archive.segment.start:
        f_lower_hz = factors[name].settings.f_lower_hz
        detector.restart(archive.read_ahead(name, f_lower_hz, Segment(strides.start, strides.stop)))
    rows = []
    for start in strides:
        triggers = detector.process(
            injector.add(archive.blocks(Segment(start, start + strides.step))[name])
        )
        own = detector.correlator
        rows.append((triggers, len(triggers), own.variance, _sensitivities(own.factors)))
    tables, *columns = zip(*rows[unseen:], strict=True)
    return _Found(join(tables), *map(np.array, columns))


def _write(path: Path, found: _Found) -> None:
    with atomic_path(path) as partial_path, h5py.File(partial_path, "w") as file:
        stamp(file, "span", VERSION)
        for name, values in vars(found).items():
            file.create_dataset(name, data=values, compression="lzf" if values.size else None)


def _read(path: Path) -> _Found:
    with reading(path), h5py.File(path) as file:
        require_format(file, "span", VERSION)
        return _Found(**{name: dataset[()] for name, dataset in file.items()})
