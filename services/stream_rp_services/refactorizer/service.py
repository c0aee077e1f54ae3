"""The service that builds each detector's factors, and updates them when its noise drifts."""

import asyncio
import hashlib
import logging
import time
from functools import partial
from pathlib import Path

from stream_rp.core.parallel import Mapper
from stream_rp.core.time import RATE_HZ
from stream_rp.errors import InputError
from stream_rp.factors.build import factorize, refactorize
from stream_rp.factors.model import Factors
from stream_rp.noise.estimation import PsdEstimate
from stream_rp.noise.psd import Psd, highest_frequency_hz
from stream_rp.replay.recipe import Recipe
from stream_rp.settings import SearchSettings
from stream_rp.stages.messages import FailedRefactorization
from stream_rp.stages.refactorizer import Refactorizer
from stream_rp_services.bus import conversions, messages
from stream_rp_services.bus.address import BrokerAddress
from stream_rp_services.bus.service import Service, Task
from stream_rp_services.refactorizer.store import FactorStore
from stream_rp_services.runtime.lifetime import RateLimiter, in_background, until_set

_log = logging.getLogger(__name__)
_GATHER_S = 5.0
"""How long the first PSD waits for the other detectors', since one build for all is quicker."""
_FULL_BAND_HZ = highest_frequency_hz(RATE_HZ)


class RefactorizerService(Service):
    """Does its work in the background: the search goes on with the old epoch meanwhile."""

    def __init__(
        self,
        start: Recipe | Factors,
        search: SearchSettings,
        state: Path,
        address: BrokerAddress,
        mapper: Mapper,
    ) -> None:
        super().__init__("refactorizer", address)
        self._start, self._search, self._mapper = start, search, mapper
        psds = [start.whitening.psd] if isinstance(start, Factors) else list(start.psds.values())
        self._needs_psd = not psds
        origin = hashlib.sha256(
            f"{start.bank.digest()}{start.settings}{search.refactorize}".encode()
        )
        origin.update(b"".join(psd.values.tobytes() for psd in psds))
        self._store = FactorStore(state, origin.hexdigest())
        self._stages: dict[str, Refactorizer] = {}
        self._resumed = False
        self._ingests: dict[str, messages.IngestStatus] = {}
        self._estimates: dict[str, tuple[PsdEstimate, float]] = {}
        self._observed: dict[str, int] = {}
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
        offered = bool(self._ingests) and self._ingests.keys() <= self._store.offers.keys()
        return self._resumed and (self._needs_psd or offered)

    def status(self) -> messages.RefactorizerStatus | None:
        if not self._resumed:
            return None
        for name, stage in self._stages.items():
            self.metrics.drift.labels(name).set(stage.drift)
        return messages.RefactorizerStatus(
            **self.common_status(),
            needs_psd=self._needs_psd,
            f_lower_hz=self._start.settings.f_lower_hz,
            drift=self._drift,
            drift_threshold=self._search.drift_threshold,
            failures=self._failures,
        )

    def _on_ingest(self, status: messages.IngestStatus) -> None:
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
        # A restarted ingest goes through old data again.
        if message.end > self._observed.get(message.detector, 0):
            _, since = self._estimates.get(message.detector, (None, time.monotonic()))
            self._estimates[message.detector] = conversions.psd_estimate(message), since
            self.wake.set()

    def _on_request(self, request: messages.FactorRequest) -> None:
        if data := self._store.chunk(request.digest, request.offset):
            asked = {"client": request.client, "digest": request.digest, "offset": request.offset}
            self.bus.publish(messages.FactorChunk(**asked, data=data))  # type: ignore[arg-type]

    async def _work(self) -> None:
        for detector, factors in (await in_background(self._store.resume)).items():
            self._adopt(detector, factors)
        self._resumed = True
        while True:
            self.note = "" if self._stages else "waiting for an ingest's first data"
            await until_set(self.wake, 0.25)
            await (self._start_from_data() if self._needs_psd else self._start_from_given())
            for detector in [name for name in self._estimates if name in self._stages]:
                await self._follow(detector, self._estimates.pop(detector)[0])

    async def _start_from_given(self) -> None:
        """Offer the starting factors to each new detector, cut to the band that its data have."""
        for detector, ingest in list(self._ingests.items()):
            offer, f_high_hz = self._store.offers.get(detector), ingest.f_high_hz or _FULL_BAND_HZ
            if offer and (offer.f_high_hz <= f_high_hz or ingest.epoch is not None):
                continue
            if isinstance(self._start, Factors):
                await self._offer_first(detector, self._start, 0)
                continue
            own = self._start.psd_for(detector).below(f_high_hz)
            held = (stage.factors for stage in self._stages.values())
            same = (f for f in held if (f.whitening.psd.values == own.values).all())
            factors = next(same, None) or (await self._build([own]))[0]
            await self._offer_first(detector, factors, f_high_hz)

    async def _start_from_data(self) -> None:
        new = {name: own for name, own in self._estimates.items() if name not in self._stages}
        coming = {name for name, ingest in self._ingests.items() if ingest.state == "starting"}
        waited_s = max((time.monotonic() - since for _, since in new.values()), default=0)
        if not new or (coming - {*new, *self._stages} and waited_s < _GATHER_S):
            return
        names = sorted(new)
        built = await self._build([new[name][0].psd for name in names])
        for name, factors in zip(names, built, strict=True):
            self._observed[name] = self._estimates.pop(name)[0].end
            await self._offer_first(name, factors, 0)

    async def _build(self, psds: list[Psd]) -> list[Factors]:
        """Factorize for each PSD, with the groups that are in use if there are any."""
        self.note = f"factorizing {len(self._start.bank)} templates"
        old = next((stage.factors for stage in self._stages.values()), None)

        def build() -> list[Factors]:
            if old is not None:
                return [refactorize(old, psd, self._mapper).factors for psd in psds]
            return factorize(self._start.bank, psds, self._start.settings, mapper=self._mapper)

        with self.metrics.stage.labels("factorize").time():
            return await in_background(build)

    async def _offer_first(self, detector: str, factors: Factors, f_high_hz: float) -> None:
        await in_background(partial(self._store.add, detector, factors, f_high_hz, None))
        self._adopt(detector, factors)
        _log.info("%s has factors of rank %d", detector, sum(g.rank for g in factors.groups))

    def _adopt(self, detector: str, factors: Factors) -> None:
        threshold = self._search.drift_threshold
        self._stages[detector] = Refactorizer(detector, factors, threshold, self._mapper)
        self.metrics.drift_threshold.labels(detector).set(threshold)
        for outcome in ("done", "failed"):
            self.metrics.updates.labels(detector, outcome)
        self._announce(detector)

    def _announce(self, detector: str) -> None:
        groups = self._stages[detector].factors.groups
        self.metrics.surrogates.labels(detector).set(sum(group.rank for group in groups))
        self.bus.publish(self._store.offers[detector])

    async def _follow(self, detector: str, estimate: PsdEstimate) -> None:
        stage, self._observed[detector] = self._stages[detector], estimate.end
        due = stage.observe(estimate)
        self._drift[detector] = estimate.end / RATE_HZ, stage.drift
        if not (due and self._search.refactorize):
            return
        self.note, old = f"refactorizing for {detector}", stage.factors
        with self.metrics.stage.labels("refactorize").time():
            outcome = await in_background(partial(stage.update, estimate))
        if not isinstance(outcome, FailedRefactorization):
            try:
                await in_background(partial(self._store.add, detector, stage.factors, 0, outcome))
            except (OSError, InputError) as error:
                _log.error("%s: the new factors could not be written: %s", detector, error)
                stage.factors, outcome = old, FailedRefactorization(outcome.gps_time, str(error))
        if isinstance(outcome, FailedRefactorization):
            self._failures[detector] = outcome
            self.metrics.updates.labels(detector, "failed").inc()
        else:
            self.metrics.updates.labels(detector, "done").inc()
            self._announce(detector)
