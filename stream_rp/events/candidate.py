"""A candidate signal, and its form on the bus and in events.jsonl."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from stream_rp.bank.table import Bank, chirp_mass
from stream_rp.clock import NS_PER_S

SCHEMA = 1


@dataclass(frozen=True)
class Candidate:
    """One template's triggers in one or more detectors."""

    triggers: Mapping[str, np.void]
    ranking_statistic: float
    id: str = ""
    revision: int = 0

    @property
    def _loudest(self) -> np.void:
        return max(self.triggers.values(), key=lambda trigger: float(trigger["snr"]))

    @property
    def time_ns(self) -> int:
        """The merger time in the detector where the signal is loudest."""
        return int(self._loudest["time_ns"])

    def record(self, bank: Bank) -> dict[str, Any]:
        """Return the candidate as it is published."""
        row = int(self._loudest["template_id"])
        names = ("mass1", "mass2", "spin1z", "spin2z")
        return {
            "schema": SCHEMA,
            "id": self.id,
            "revision": self.revision,
            "gps_time": self.time_ns / NS_PER_S,
            "network_snr": math.hypot(*(trigger["snr"] for trigger in self.triggers.values())),
            "ranking_statistic": self.ranking_statistic,
            "far_hz": None,
            "far_is_upper_limit": False,
            "template": {
                "id": row,
                **{name: float(getattr(bank, name)[row]) for name in names},
                "chirp_mass": float(chirp_mass(bank.mass1[row], bank.mass2[row])),
            },
            "detectors": {
                detector: {
                    "gps_time": int(trigger["time_ns"]) / NS_PER_S,
                    **{name: float(trigger[name]) for name in ("snr", "phase", "chisq")},
                }
                for detector, trigger in sorted(self.triggers.items())
            },
        }
