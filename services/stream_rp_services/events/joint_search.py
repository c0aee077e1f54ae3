"""The `events` service's side of the search: its own sliding buffers, and the candidate finder."""

import logging
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.events.background import Background
from stream_rp.events.finder import CandidateFinder, Findings
from stream_rp.factors.model import Factors
from stream_rp.io.atomic import atomic_path
from stream_rp.io.background_hdf import OtherSearchError, read_background, write_background
from stream_rp.search.correlator import Correlator
from stream_rp.search.triggers import TRIGGER, join
from stream_rp.settings import SearchSettings
from stream_rp_services.bus.messages import Triggers
from stream_rp_services.bus.strain_receiver import Step

_log = logging.getLogger(__name__)


class JointSearch:
    """Joins the shards of all detectors, stride by stride."""

    def __init__(
        self, factors: Sequence[Factors], search: SearchSettings, background_path: Path
    ) -> None:
        self._search, self._path = search, background_path
        self._first: Factors | None = factors[0]
        self.correlators: dict[str, Correlator] = {}
        self._reached: dict[str, int] = {}
        background = Background(factors[0], search, *factors)
        if background_path.exists():
            try:
                read_background(background_path, background)
            except OtherSearchError as error:
                aside = background_path.with_stem(f"{background_path.stem}-{int(time.time())}")
                background_path.rename(aside)
                _log.warning("%s; it is now %s, and a new background begins", error, aside.name)
        self.finder = CandidateFinder(search, background)

    @property
    def factors(self) -> Factors:
        """One detector's factors, for what all have in common."""
        return self._first or next(iter(self.correlators.values())).factors

    def epoch_before(self, detector: str, sequence: int) -> int | None:
        """Return the epoch of a detector's buffer, if that ends just before a stride."""
        return self.correlators[detector].epoch if self._reached.get(detector) == sequence else None

    def process(
        self,
        sequence: int,
        steps: Mapping[str, Step],
        batches: Mapping[str, Sequence[Triggers]],
        missing: tuple[str, ...],
    ) -> tuple[dict[str, Array], Findings]:
        """Return a stride's triggers by detector, and what they change."""
        triggers = {}
        for name, own in batches.items():
            if refill := steps[name].refill:
                self.correlators[name] = Correlator(refill.factors, self._search.stride_s)
                self.correlators[name].switch(refill.factors, refill.epoch.id, refill.past)
                self._first = None
            self.correlators[name].push(steps[name].block)
            self._reached[name] = sequence + 1
            triggers[name] = self._unpack(self.correlators[name], own)
        current = {name: self.correlators[name] for name in sorted(batches)}
        owned = next(iter(current.values())).owned
        return triggers, self.finder.process(owned, triggers, current, missing)

    def save(self) -> None:
        """Checkpoint the background."""
        with atomic_path(self._path) as path:
            write_background(path, self.finder.background)

    @staticmethod
    def _unpack(correlator: Correlator, batches: Sequence[Triggers]) -> Array:
        for batch in batches:
            groups = np.frombuffer(batch.groups, "<u4")
            correlator.variance[groups] = np.frombuffer(batch.variance, "<f8")
        table = join(np.frombuffer(batch.triggers, TRIGGER) for batch in batches)
        return np.asarray(table[np.lexsort((table["template_id"], table["time_ns"]))])
