"""A candidate signal, and its form on the bus and in events.jsonl."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stream_rp.bank.table import chirp_mass
from stream_rp.core.time import NS_PER_S
from stream_rp.factors.model import Factors

SCHEMA = 1


@dataclass(frozen=True)
class Significance:
    """A candidate's false-alarm rate, and what follows from it."""

    far_hz: float | None = None
    is_upper_limit: bool = False
    """Whether the candidate is louder than all background."""
    published: bool = False
    confident: bool = False
    """Whether it is so surely a signal that it is left out of the background."""


@dataclass(frozen=True)
class Candidate:
    """One template's triggers in one or more detectors."""

    triggers: Mapping[str, np.void]
    ranking_statistic: float
    peaks: Mapping[str, np.void] = field(default_factory=dict)
    """The loudest point at a fitting time in each other live detector."""
    significance: Significance = Significance()
    missing: tuple[str, ...] = ()
    """The detectors and shards whose triggers did not come in time."""
    id: str = ""
    revision: int = 0

    @property
    def _loudest(self) -> np.void:
        return max(self.triggers.values(), key=lambda trigger: float(trigger["snr"]))

    @property
    def time_ns(self) -> int:
        """The time of the trigger in the detector where the signal is loudest."""
        return int(self._loudest["time_ns"])

    @property
    def template(self) -> int:
        """The row of the bank."""
        return int(self._loudest["template_id"])

    @property
    def detectors(self) -> dict[str, np.void]:
        """Triggers and peaks together, by detector."""
        return dict(sorted({**self.peaks, **self.triggers}.items()))

    def record(self, factors: Factors) -> dict[str, Any]:
        """Return the candidate as it is published."""
        bank, row = factors.bank, self.template
        advance_ns = int(factors.advance_ns[row])
        names = ("mass1", "mass2", "spin1z", "spin2z")
        return {
            "schema": SCHEMA,
            "id": self.id,
            "revision": self.revision,
            "gps_time": (self.time_ns + advance_ns) / NS_PER_S,
            "network_snr": math.hypot(*(trigger["snr"] for trigger in self.detectors.values())),
            "ranking_statistic": self.ranking_statistic,
            "far_hz": self.significance.far_hz,
            "far_is_upper_limit": self.significance.is_upper_limit,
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
            "missing": list(self.missing),
            "early_warning_seconds": advance_ns / NS_PER_S,
        }
