"""A candidate signal, and its form on the bus and in events.jsonl."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stream_rp.bank.table import chirp_mass
from stream_rp.core.arrays import Array
from stream_rp.core.time import NS_PER_S
from stream_rp.factors.model import Factors

SCHEMA = 1


@dataclass(frozen=True)
class Significance:
    """A candidate's false-alarm rate, and what follows from it."""

    far_hz: float | None = None
    is_upper_limit: bool = False
    """Whether the candidate is louder than all background."""
    estimate_hz: float = 1.0
    """It is `far_hz` where the slides reach, and comes from the background's model beyond."""
    p_astro: float = 0.0
    published: bool = False
    confident: bool = False
    """Whether it is so surely a signal that it is left out of the background."""
    live: tuple[str, ...] = ()
    """The detectors whose background it is judged by."""
    own_slides: Array = field(default_factory=lambda: np.empty(0))
    """How its own triggers rank in the time slides."""


@dataclass(frozen=True)
class Candidate:
    """One template's peaks in one or more detectors."""

    detectors: Mapping[str, np.void]
    """The loudest point at a fitting time in each live detector, however weak, as a trigger."""
    ranking_terms: Mapping[str, float]
    significance: Significance = Significance()
    clean: tuple[str, ...] = ()
    """The detectors whose SNR series no gate or glitch spoils."""
    flagged: tuple[str, ...] = ()
    """Those whose data-quality channel holds that time suspect."""
    groups: tuple[int, ...] = ()
    """Those that may hold templates which fit too."""
    missing: tuple[str, ...] = ()
    """The detectors and shards whose triggers did not come in time."""
    id: str = ""
    revision: int = 0

    @property
    def _loudest(self) -> np.void:
        return max(self.detectors.values(), key=lambda trigger: float(trigger["snr"]))

    @property
    def time_ns(self) -> int:
        """The time of the trigger in the detector where the signal is loudest."""
        return int(self._loudest["time_ns"])

    @property
    def template(self) -> int:
        """The template's id."""
        return int(self._loudest["template_id"])

    @property
    def ranking_statistic(self) -> float:
        """The ln of the odds of a signal against noise."""
        return sum(self.ranking_terms.values())

    def record(self, factors: Factors) -> dict[str, Any]:
        """Return the candidate as it is published."""
        bank = factors.bank
        cut, row = divmod(self.template, len(bank))
        advance_ns = int(factors.advance_ns[self.template])
        names = ("mass1", "mass2", "spin1z", "spin2z")
        return {
            "schema": SCHEMA,
            "id": self.id,
            "revision": self.revision,
            "gps_time": (self.time_ns + advance_ns) / NS_PER_S,
            "network_snr": math.hypot(*(trigger["snr"] for trigger in self.detectors.values())),
            "ranking_statistic": self.ranking_statistic,
            "ranking_terms": dict(self.ranking_terms),
            "far_hz": self.significance.far_hz,
            "far_is_upper_limit": self.significance.is_upper_limit,
            "far_estimate_hz": self.significance.estimate_hz,
            "p_astro": self.significance.p_astro,
            "template": {
                "id": row,
                **{name: float(getattr(bank, name)[row]) for name in names},
                "chirp_mass": float(chirp_mass(bank.mass1[row], bank.mass2[row])),
            },
            "detectors": {
                detector: {
                    "gps_time": (int(trigger["time_ns"]) + advance_ns) / NS_PER_S,
                    **{name: float(trigger[name]) for name in ("snr", "phase", "chisq")},
                }
                for detector, trigger in self.detectors.items()
            },
            "flagged": list(self.flagged),
            "missing": list(self.missing),
            "early_warning_seconds": advance_ns / NS_PER_S,
            "early_warning_hz": factors.settings.cuts_hz[cut] if cut else None,
        }


def estimated_far_hz(record: Mapping[str, Any]) -> float | None:
    """Return a published candidate's best rate. Release 0.1 stored only the counted one."""
    far_hz: float | None = record.get("far_estimate_hz", record["far_hz"])
    return far_hz


def by_significance(record: Mapping[str, Any]) -> tuple[float, float]:
    """Return a key that sorts the rarest candidates first, and those with no rate last."""
    return estimated_far_hz(record) or math.inf, -record["ranking_statistic"]
