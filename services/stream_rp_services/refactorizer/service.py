"""The service that puts the refactorizer stage on the bus, and offers its factors as files."""

import asyncio
import hashlib
import logging
import re
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from stream_rp.core.parallel import Mapper
from stream_rp.core.time import RATE_HZ
from stream_rp.errors import InputError
from stream_rp.noise.estimation import PsdEstimate
from stream_rp.noise.psd import highest_frequency_hz
from stream_rp.settings import DETECTORS, FactorSettings, SearchSettings
from stream_rp.stages.messages import FailedRefactorization
from stream_rp.stages.refactorizer import InitialFactors, Refactorizer
from stream_rp_services.bus import conversions, messages
from stream_rp_services.bus.address import BrokerAddress
from stream_rp_services.bus.service import Service, Task
from stream_rp_services.refactorizer.store import FactorStore
from stream_rp_services.runtime.lifetime import RateLimiter, in_background, until_set

_log = logging.getLogger(__name__)
T = TypeVar("T")
_GATHER_S = 5.0
"""How long a first PSD waits for the other detectors', so that all start together."""
_FULL_BAND_HZ = highest_frequency_hz(RATE_HZ)


class RefactorizerService(Service):
    """Does its work in the background: the search goes on with the old epoch meanwhile."""

    def __init__(
        self,
        initial: InitialFactors,
        search: SearchSettings,
        state: Path,
        address: BrokerAddress,
        mapper: Mapper,
    ) -> None:
        super().__init__("refactorizer", address)
        self._initial = initial
        self._search = search
        self._stage = Refactorizer(initial, search, mapper)
        # Factors whose groups all look ahead alike serve too, and only answer later.
        alike = replace(initial.settings, stars_look_ahead_less=False)
        origins = (_origin(initial, own, search) for own in (initial.settings, alike))
        self._store = FactorStore(state, *origins)
        self._resumed = False
        self._ingests: dict[str, messages.IngestStatus] = {}
        self._estimates: dict[str, PsdEstimate] = {}
        self._waiting_since: dict[str, float] = {}
        self._observed: dict[str, int] = {}
        """Where the last estimate that was taken from each detector ends."""
        self._drift: dict[str, tuple[float, float]] = {}
        self._failures: dict[str, FailedRefactorization] = {}
        self._repeating = RateLimiter(0.5)
        self.bus.subscribe(messages.IngestStatus, self._on_ingest)
        self.bus.subscribe(messages.WorkerStatus, self._on_consumer)
        self.bus.subscribe(messages.EventsStatus, self._on_consumer)
        self.bus.subscribe(messages.Spectrum, self._on_spectrum)
        self.bus.subscribe(messages.FactorRequest, self._on_request)

    def tasks(self) -> list[Task]:
        return [self._work(), self._repeat_offers()]

    def ready(self) -> bool:
        given = {name for name in self._ingests if self._initial.psd_for(name)}
        heard = bool(self._ingests) or not self._initial.psds
        return self._resumed and heard and given <= self._store.offers.keys()

    def status(self) -> messages.RefactorizerStatus | None:
        if not self._resumed:
            return None
        for name, drift in list(self._stage.drift.items()):
            self.metrics.drift.labels(name).set(drift)
        return messages.RefactorizerStatus(
            **self.common_status(),
            needs_psd="" not in self._initial.psds,
            given=tuple(name for name in self._initial.psds if name in DETECTORS),
            f_lower_hz=self._initial.settings.f_lower_hz,
            drift=self._drift,
            drift_threshold=self._search.drift_threshold,
            failures=self._failures,
        )

    def _on_ingest(self, status: messages.IngestStatus) -> None:
        known = self._ingests.get(status.detector)
        if known and known.withdrawal != status.withdrawal:  # Its time has gone back.
            self._observed.pop(status.detector, None)
        self._ingests[status.detector] = status
        self._offer_if_unheard(status.detector, status)
        self.wake.set()

    def _on_consumer(self, status: messages.WorkerStatus) -> None:
        for detector in list(self._store.offers):
            self._offer_if_unheard(detector, status)

    def _offer_if_unheard(self, detector: str, status: messages.Status) -> None:
        offer = self._store.offers.get(detector)
        if offer and offer.id not in status.offers and self._repeating.due((offer.id, detector)):
            self.bus.publish(offer)

    async def _repeat_offers(self) -> None:
        """Serve listeners that send no heartbeat, as the dashboard."""
        while True:
            await asyncio.sleep(5)
            for offer in list(self._store.offers.values()):
                self.bus.publish(offer)

    def _on_spectrum(self, message: messages.Spectrum) -> None:
        # A restarted ingest goes through old data again. It still needs its first PSD answered.
        if message.is_first or message.end > self._observed.get(message.detector, 0):
            self._estimates[message.detector] = conversions.psd_estimate(message)
            self._waiting_since.setdefault(message.detector, time.monotonic())
            self.wake.set()

    def _on_request(self, request: messages.FactorRequest) -> None:
        if data := self._store.chunk(request.digest, request.offset):
            self.bus.publish(
                messages.FactorChunk(
                    client=request.client, digest=request.digest, offset=request.offset, data=data
                )
            )

    async def _work(self) -> None:
        for detector, factors in (await in_background(self._store.resume)).items():
            self._stage.adopt(detector, factors)
            self._announce(detector)
        self._resumed = True
        while True:
            self.note = "" if self._store.offers else "waiting for an ingest's first data"
            await until_set(self.wake, 0.25)
            await self._start_from_given()
            await self._start_from_data()
            for detector in [name for name in self._estimates if name in self._store.offers]:
                await self._follow(detector, self._take_estimate(detector))

    def _take_estimate(self, detector: str) -> PsdEstimate:
        del self._waiting_since[detector]
        return self._estimates.pop(detector)

    async def _start_from_given(self) -> None:
        """Offer each new detector the factors of its given PSD, cut to the band of its data."""
        for detector, ingest in sorted(self._ingests.items()):
            offer = self._store.offers.get(detector)
            f_high_hz = ingest.f_high_hz or _FULL_BAND_HZ
            served = offer and (offer.f_high_hz <= f_high_hz or ingest.epoch is not None)
            if served or detector in self._failures or not self._initial.psd_for(detector):
                continue
            try:
                await self._build(partial(self._stage.start_from_given, {detector: f_high_hz}))
            except InputError as error:
                if not self._store.offers:
                    raise
                self._fail(detector, FailedRefactorization(0.0, f"{detector}: {error}"))
            else:
                await self._offer_first(detector, 0 if self._initial.ready else f_high_hz)

    async def _start_from_data(self) -> None:
        """Offer each new detector without a given PSD the factors of its first estimate."""
        known = {name for name in (*self._ingests, *self._estimates) if self._initial.psd_for(name)}
        known.update(self._store.offers)
        new = sorted(self._estimates.keys() - known)
        coming = {name for name, ingest in self._ingests.items() if ingest.state == "starting"}
        waited_s = max((time.monotonic() - self._waiting_since[name] for name in new), default=0)
        if not new or (coming - {*new, *known} and waited_s < _GATHER_S):
            return
        estimates = {name: self._take_estimate(name) for name in new}
        failures = await self._build(partial(self._stage.start_from_data, estimates))
        for name, estimate in estimates.items():
            if name in failures:
                self._fail(name, failures[name])
                continue
            self._observed[name] = estimate.end
            await self._offer_first(name, 0, checked=estimate.end)

    async def _build(self, work: Callable[[], T]) -> T:
        self.note = f"factorizing {len(self._initial.bank)} templates"
        with self.metrics.stage.labels("factorize").time():
            return await in_background(work)

    async def _offer_first(self, detector: str, f_high_hz: float, checked: int = 0) -> None:
        factors = self._stage.factors[detector]
        factors = await in_background(partial(self._store.add, detector, factors, f_high_hz, None))
        self._stage.adopt(detector, factors)
        self._store.mark_checked(detector, checked)
        self._announce(detector)
        _log.info(
            "%s has factors with %d surrogates", detector, sum(g.rank for g in factors.groups)
        )

    def _announce(self, detector: str) -> None:
        groups = self._stage.factors[detector].groups
        self.metrics.surrogates.labels(detector).set(sum(group.rank for group in groups))
        self.metrics.drift_threshold.labels(detector).set(self._search.drift_threshold)
        for outcome in ("done", "failed"):
            self.metrics.updates.labels(detector, outcome)
        self.bus.publish(self._store.offers[detector])

    def _fail(self, detector: str, failure: FailedRefactorization) -> None:
        _log.error("%s", failure.error)
        self._failures[detector] = failure
        self.metrics.updates.labels(detector, "failed").inc()

    async def _follow(self, detector: str, estimate: PsdEstimate) -> None:
        if estimate.end > self._observed.get(detector, 0):
            self._observed[detector] = estimate.end
            due = self._stage.observe(detector, estimate)
            self._drift[detector] = estimate.end / RATE_HZ, self._stage.drift[detector]
            if due:
                await self._update(detector, estimate)
        if estimate.is_first:
            self._store.mark_checked(detector, estimate.end)
            self._announce(detector)

    async def _update(self, detector: str, estimate: PsdEstimate) -> None:
        self.note = f"refactorizing for {detector}"
        old = self._stage.factors[detector]
        with self.metrics.stage.labels("refactorize").time():
            outcome = await in_background(partial(self._stage.update, detector, estimate))
        if isinstance(outcome, FailedRefactorization):
            self._fail(detector, outcome)
            return
        new = self._stage.factors[detector]
        try:
            stored = await in_background(partial(self._store.add, detector, new, 0, outcome))
        except (OSError, InputError) as error:
            self._stage.restore(detector, old)
            cause = f"{detector}'s new factors could not be written: {error}"
            self._fail(detector, FailedRefactorization(outcome.gps_time, cause))
            return
        self._stage.restore(detector, stored)
        self.metrics.updates.labels(detector, "done").inc()
        self._announce(detector)


def _origin(initial: InitialFactors, factors: FactorSettings, search: SearchSettings) -> str:
    """Return a text that differs between searches whose saved factors do not serve each other."""
    # Stored origins were made without these texts.
    unsaid = r", (early_warning_hz=\(\)|stars_look_ahead_less=False|harmonics='none')"
    settings = re.sub(unsaid, "", str(factors))
    origin = hashlib.sha256(f"{initial.bank.digest()}{settings}{search.refactorize}".encode())
    for detector, psd in sorted(initial.psds.items()):
        origin.update(detector.encode() + psd.values.tobytes())
    return origin.hexdigest()
