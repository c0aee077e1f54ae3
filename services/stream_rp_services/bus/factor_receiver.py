"""The factors that a worker or `events` holds, and how it gets them.

A file is taken from the output folder if it is there, and else fetched over the bus in pieces.
"""

import asyncio
import hashlib
import logging
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from stream_rp.errors import InputError
from stream_rp.io.factors_hdf import read_factors
from stream_rp.stages.messages import Epoch
from stream_rp_services.bus import messages
from stream_rp_services.bus.service import Service
from stream_rp_services.runtime.lifetime import in_background, until_set

_log = logging.getLogger(__name__)
_REPLY_S = 1.0


class BankChangedError(RuntimeError):
    """The refactorizer now offers another bank. The service ends, to be started anew."""


def file_digest(path: Path) -> str:
    """Return the SHA-256 of a file."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class FactorReceiver:
    """Loads every offered epoch, shows it to `prepare`, and drops those that nothing needs."""

    def __init__(
        self,
        service: Service,
        state: Path,
        prepare: Callable[[Epoch], None],
    ) -> None:
        self._service = service
        self._folder = state / "factors"
        self._prepare = prepare
        self.offers: dict[str, messages.Epoch] = {}
        self.in_use: dict[str, int] = {}
        """The epoch of each detector's ingest."""
        self.loaded: dict[int, Epoch] = {}
        self.layout = ""
        self._offered = asyncio.Event()
        self._replied = asyncio.Event()
        self._reply: messages.FactorChunk | None = None
        service.bus.subscribe(messages.Epoch, self._on_epoch)
        service.bus.subscribe(messages.FactorChunk, self._on_chunk, service.bus.client_id)

    @property
    def complete(self) -> bool:
        """Whether every offered epoch is loaded."""
        return all(offer.id in self.loaded for offer in self.offers.values())

    def status(self) -> dict[str, Any]:
        """Return the heartbeat's fields about epochs."""
        return {"offers": tuple(e.id for e in self.offers.values()), "loaded": tuple(self.loaded)}

    async def run(self) -> None:
        """Load whatever is offered."""
        while True:
            await until_set(self._offered, 1)
            for offer in list(self.offers.values()):
                if offer.layout != (self.layout or offer.layout):
                    raise BankChangedError("the refactorizer has another bank or other groups now")
                if offer.id not in self.loaded:
                    await self._load(offer)
            needed = {*self.in_use.values(), *(offer.id for offer in self.offers.values())}
            self.loaded = {epoch: own for epoch, own in self.loaded.items() if epoch in needed}

    def _on_epoch(self, epoch: messages.Epoch) -> None:
        self.offers[epoch.detector] = epoch
        self._offered.set()

    def _on_chunk(self, chunk: messages.FactorChunk) -> None:
        self._reply = chunk
        self._replied.set()

    async def _load(self, offer: messages.Epoch) -> None:
        with self._service.metrics.stage.labels("load-factors").time():
            # The name from the bus is only compared with the names that the folder has.
            shared = (path for path in self._folder.glob("*.hdf") if path.stem == offer.digest)
            path = next(shared, None)
            epoch = await self._read(path, offer) if path else None
            if epoch is None:
                with tempfile.TemporaryDirectory(prefix="stream-rp-") as name:
                    path = Path(name) / "factors.hdf"
                    if await self._fetch(offer, path):
                        epoch = await self._read(path, offer)
        if epoch is not None:
            self.loaded[offer.id] = epoch
            self.layout = offer.layout
            self._service.wake.set()
            self._service.beat()

    async def _read(self, path: Path, offer: messages.Epoch) -> Epoch | None:
        def read() -> Epoch:
            if file_digest(path) != offer.digest:
                raise InputError(f"{path}: it is not the file that was offered")
            factors = read_factors(path)
            if self.loaded:
                factors = factors.sharing_with(next(iter(self.loaded.values())).factors)
            epoch = Epoch(offer.id, factors, offer.outcome, offer.costs)
            self._prepare(epoch)
            return epoch

        try:
            return await in_background(read)
        except (InputError, OSError) as error:
            _log.warning("%s's factors could not be loaded: %s", offer.detector, error)
            return None

    async def _fetch(self, offer: messages.Epoch, path: Path) -> bool:
        """Ask for one piece at a time, so that strain never queues behind much of the file."""
        bus = self._service.bus
        with path.open("wb") as file:
            while (offset := file.tell()) < offer.size:
                if self.offers[offer.detector].id != offer.id:
                    return False
                bus.publish(
                    messages.FactorRequest(client=bus.client_id, digest=offer.digest, offset=offset)
                )
                await until_set(self._replied, _REPLY_S)
                reply, self._reply = self._reply, None
                if reply and (reply.digest, reply.offset) == (offer.digest, offset):
                    file.write(reply.data)
        return True
