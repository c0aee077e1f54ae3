"""The refactorizer's folder of factor files, which outlives the process."""

import hashlib
import logging
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypedDict

import msgspec

from stream_rp.errors import InputError
from stream_rp.factors.model import Factors
from stream_rp.io.atomic import atomic_path
from stream_rp.io.damage import is_damage, set_aside
from stream_rp.io.factors_hdf import read_factors, write_factors
from stream_rp.io.reading import reading
from stream_rp.stages.messages import Refactorization
from stream_rp.stages.worker import search_cost
from stream_rp_services.bus.factor_receiver import file_digest
from stream_rp_services.bus.messages import Epoch
from stream_rp_services.runtime.state import read_state, write_state

_log = logging.getLogger(__name__)
_CHUNK_BYTES = 2**20


class _Entry(TypedDict):
    digest: str
    f_high_hz: float
    outcome: Refactorization | None


class _Saved(TypedDict):
    """The content of refactorizer.json."""

    origin: str
    epochs: dict[str, _Entry]
    costs: list[float]


class FactorStore:
    """Files named by their SHA-256, and the epoch that each detector is offered.

    What was saved for another `origin` (bank, settings and first PSD) is not used, unless that
    `also` serves.
    """

    def __init__(self, state: Path, origin: str, *also: str) -> None:
        self._folder = state / "factors"
        self._path = state / "refactorizer.json"
        self._folder.mkdir(parents=True, exist_ok=True)
        saved = read_state(self._path, _Saved)
        fresh: dict[str, Any] = {"origin": origin, "epochs": {}}
        self._saved = saved if saved.get("origin") in (origin, *also) else fresh
        self._files = {path.stem: path for path in self._folder.glob("[!.]*.hdf")}
        self._written: dict[bytes, tuple[str, Factors]] = {}
        """The last file and its factors, by their filter. Detectors may share a given PSD."""
        self.offers: dict[str, Epoch] = {}
        for partial in self._folder.glob(".*"):
            partial.unlink()

    def resume(self) -> dict[str, Factors]:
        """Offer again what was on offer before, and return it."""
        resumed = {}
        for detector, entry in self._saved["epochs"].items():
            if (factors := self._read(entry["digest"])) is None:
                _log.warning("%s starts afresh, since its saved factors are lost", detector)
                continue
            resumed[detector] = factors
            outcome = entry["outcome"] and Refactorization(**entry["outcome"])
            self._offer(detector, resumed[detector], entry["digest"], entry["f_high_hz"], outcome)
        return resumed

    def add(
        self, detector: str, factors: Factors, f_high_hz: float, outcome: Refactorization | None
    ) -> Factors:
        """Write new factors, and make them the detector's offer.

        Return them as the file holds them, in memory that the other services share.
        """
        whitening = factors.whitening.taps.tobytes()
        digest, stored = self._written.get(whitening, ("", factors))
        if digest not in self._files:
            with atomic_path(self._folder / ".new") as path:
                write_factors(path, factors)
            digest = file_digest(self._folder / ".new")
            self._files[digest] = (self._folder / ".new").replace(self._folder / f"{digest}.hdf")
            stored = read_factors(self._files[digest]).sharing_with(factors)
            self._written = {whitening: (digest, stored)}
        self._saved.setdefault("costs", [search_cost(group) for group in factors.groups])
        self._saved["epochs"][detector] = {
            "digest": digest,
            "f_high_hz": f_high_hz,
            "outcome": outcome and asdict(outcome),
        }
        write_state(self._path, self._saved)
        self._offer(detector, factors, digest, f_high_hz, outcome)
        needed = {entry["digest"] for entry in self._saved["epochs"].values()}
        for unused in self._files.keys() - needed:
            self._files.pop(unused).unlink(missing_ok=True)
        return stored

    def mark_checked(self, detector: str, end: int) -> None:
        """Say in a detector's offer that it answers the first PSD that ends at a sample."""
        self.offers[detector] = msgspec.structs.replace(self.offers[detector], checked=end)

    def chunk(self, digest: str, offset: int) -> bytes:
        """Return a piece of an offered file. It is empty if there is no such piece."""
        try:
            with self._files[digest].open("rb") as file:
                file.seek(offset)
                return file.read(_CHUNK_BYTES)
        except (KeyError, FileNotFoundError):  # The offer has been replaced since.
            return b""

    def _read(self, digest: str) -> Factors | None:
        """Return saved factors. A file that has changed is set aside: no worker would take it."""
        if (path := self._files.get(digest)) is None:
            return None
        try:
            with reading(path):
                if file_digest(path) != digest:
                    raise InputError("it is damaged: its SHA-256 is not the one in its name")
            return read_factors(path)
        except InputError as error:
            if not is_damage(error):
                raise
            set_aside(self._files.pop(digest), error, "the factors are built again")
            return None

    def _offer(
        self,
        detector: str,
        factors: Factors,
        digest: str,
        f_high_hz: float,
        outcome: Refactorization | None,
    ) -> None:
        if len(self._saved["costs"]) != len(factors.groups):
            self._saved["costs"] = [search_cost(group) for group in factors.groups]
        layout = hashlib.sha256(f"{self._saved['origin']}{self._saved['costs']}".encode())
        layout.update(factors.templates.group.tobytes() + factors.templates.group_row.tobytes())
        self.offers[detector] = Epoch(
            detector=detector,
            digest=digest,
            size=self._files[digest].stat().st_size,
            layout=layout.hexdigest()[:16],
            costs=tuple(self._saved["costs"]),
            history_s=factors.history_s,
            hop_s=factors.settings.hop_s,
            f_lower_hz=factors.settings.f_lower_hz,
            f_high_hz=f_high_hz,
            psd=factors.whitening.psd.values.astype("<f8").tobytes(),
            taps=factors.whitening.taps.astype("<f8").tobytes(),
            outcome=outcome,
        )
