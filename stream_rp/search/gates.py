"""A second search of what the gates have silenced, since the loudest signals open them too.

The silenced strain is put back and searched. Its norm is the SNR that a perfect template would
have, so only templates that come near that are of interest, and a glitch gives few or none.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from stream_rp.coherent.sky import window_ns
from stream_rp.core.arrays import Array, median
from stream_rp.core.time import RATE_HZ, Segment, clip_segments, to_ns, to_sample
from stream_rp.search.bursts import fit_burst
from stream_rp.search.correlator import Correlator
from stream_rp.search.engine import Engine
from stream_rp.search.snr_source import SnrSource
from stream_rp.search.triggers import by_time
from stream_rp.settings import SearchSettings

_LONGEST_GATE = 2 * RATE_HZ
"""A signal of SNR 1000 holds a gate for about a second. A longer one is an instrument's."""
_LEAST_MATCH = 0.8
_MISMATCH_SNR_SQUARED = 200.0
"""A signal that its template matches to 0.93 adds 14% of its SNR^2 to 29 degrees of freedom."""
_CONFIRMING_SNR = 8.0
_BLIND_SPOT = 0.05
"""The least share of one detector's SNR that an equal one is taken to have. It is a choice."""
_TIMING_ERROR_NS = 5_000_000
_REACH = RATE_HZ
"""Triggers this close to a gate may be of the parts of its signal that it has let through."""
_MEMORY = 60 * RATE_HZ


@dataclass(frozen=True)
class LoudGate:
    """Gates that may hold a signal: they coincide, or what they hold looks like one."""

    gps_time: float
    detectors: tuple[str, ...]
    lifted: bool
    """Whether it looked like a signal, so that the strain was searched after all."""
    snr: float | None = None
    """The SNR of the best template, if one fits."""

    def __str__(self) -> str:
        where = f"{' and '.join(self.detectors)} at GPS {self.gps_time:.2f}"
        if self.lifted:
            return (
                f"a signal of SNR {self.snr:.0f} opened a gate in {where}, and is searched anyway"
            )
        what = "fits no template" if self.snr is None else f"fits a template at SNR {self.snr:.0f}"
        return (
            f"what was gated in {where} may be a signal, and {what}. "
            "To search it, replay that time with --gate-threshold inf"
        )


@dataclass(frozen=True)
class Review:
    """The sliding buffers and the triggers to go on with, and what the operator should know."""

    correlators: dict[str, Correlator]
    triggers: dict[str, Array]
    loud_gates: list[LoudGate]


class GateReviewer:
    """Lifts a gate if a template fits inside it: better than a burst, or in two detectors."""

    def __init__(self, search: SearchSettings) -> None:
        self._search = search
        self._lifted: dict[tuple[str, int], Engine] = {}
        """By the detector and the start of a gate, what searches in place of the workers."""
        self._reported: set[tuple[str, int]] = set()

    def review(
        self, correlators: Mapping[str, Correlator], triggers: Mapping[str, Array]
    ) -> Review:
        """Review the gates that reach into the latest stride."""
        review = Review(dict(correlators), dict(triggers), [])
        owned = next(iter(correlators.values())).reported
        self._reported = {key for key in self._reported if key[1] > owned.start - _MEMORY}
        gates = {
            (name, gate.start): gate
            for name, correlator in correlators.items()
            for gate in correlator.gates
            if clip_segments([gate], owned) and gate.end - gate.start < _LONGEST_GATE
        }
        self._lifted = {
            key: engine
            for key, engine in self._lifted.items()
            if key in gates and engine.correlator is correlators[key[0]]
        }
        for (name, start), gate in gates.items():
            if engine := self._lifted.get((name, start)):
                review.triggers[name] = _merge(engine.search_again(), triggers[name], gate)
            else:
                self._review_gate(name, gate, review)
        return review

    def _review_gate(self, detector: str, gate: Segment, review: Review) -> None:
        live = {n: c for n, c in review.correlators.items() if clip_segments(c.searched, gate)}
        others = live.keys() - {detector}
        gates = {n: g for n, c in live.items() for g in c.gates if clip_segments([g], gate)}
        loud_elsewhere = any(
            np.any(_within(review.triggers[name], gate)["snr"] >= _CONFIRMING_SNR)
            for name in others
        )
        if detector not in live:
            return
        silenced_snr = live[detector].silenced_snr(gate)
        ruled_out = any(_would_hear(live[name], silenced_snr, live[detector]) for name in others)
        if ruled_out and len(gates) == 1 and not loud_elsewhere:
            return

        lifted = live | {name: live[name].with_gate_lifted(own) for name, own in gates.items()}
        threshold = np.clip(_LEAST_MATCH * silenced_snr, _CONFIRMING_SNR, 1000)
        engine = Engine(lifted[detector], replace(self._search, snr_threshold=float(threshold)))
        found = engine.search_again()
        best = max(_within(found, gate), key=lambda trigger: trigger["snr"], default=None)
        if best is not None and not _is_signal_like(best):
            best = None
        is_signal = best is not None and (
            any(_confirms(detector, best, name, lifted[name]) for name in others)
            or _beats_bursts(best, lifted[detector])
        )

        keys = {(name, own.start) for name, own in gates.items()}
        if is_signal:
            self._lifted[detector, gate.start] = engine
            review.correlators[detector] = lifted[detector]
            review.triggers[detector] = _merge(found, review.triggers[detector], gate)
        elif len(gates) == 1 or (best is None and gate.end > live[detector].owned.end):
            return  # It is a glitch, or its merger lies in a later stride.
        if not keys & self._reported:
            self._reported |= keys
            sample = gate.start if best is None else to_sample(best["time_ns"])
            snr = None if best is None else float(best["snr"])
            review.loud_gates.append(
                LoudGate(sample / RATE_HZ, tuple(sorted(gates)), lifted=is_signal, snr=snr)
            )


def _within(triggers: Array, gate: Segment) -> Array:
    time_ns = triggers["time_ns"]
    return np.asarray(triggers[(time_ns >= to_ns(gate.start)) & (time_ns < to_ns(gate.end))])


def _merge(lifted: Array, gated: Array, gate: Segment) -> Array:
    """Return the lifted strain's triggers near a gate, and the workers' elsewhere."""
    near = Segment(gate.start - _REACH, gate.end + _REACH)
    apart = (gated["time_ns"] < to_ns(near.start)) | (gated["time_ns"] >= to_ns(near.end))
    merged = np.concatenate([_within(lifted, near), gated[apart]])
    return by_time(merged)


def _is_signal_like(trigger: np.void) -> bool:
    return bool(trigger["chisq"] <= 2 + trigger["snr"] ** 2 / _MISMATCH_SNR_SQUARED)


def _would_hear(other: Correlator, snr: float, own: Correlator) -> bool:
    """Tell whether another detector would surely trigger on what has `snr` in its `own`."""
    expected = snr * median(other.sigmasq() / own.sigmasq()) ** 0.5
    return bool(_BLIND_SPOT * expected > _CONFIRMING_SNR)


def _beats_bursts(trigger: np.void, correlator: Correlator) -> bool:
    burst = fit_burst(SnrSource(correlator), trigger)
    return burst is None or bool(burst.snr < trigger["snr"])


def _confirms(detector: str, trigger: np.void, other: str, correlator: Correlator) -> bool:
    """Tell whether another detector has the trigger's template, within the light-travel time."""
    reach_ns = window_ns(detector, other, _TIMING_ERROR_NS)
    time_ns = int(trigger["time_ns"])
    allowed = Segment(to_sample(time_ns - reach_ns), to_sample(time_ns + reach_ns))
    peak = SnrSource(correlator).peak(int(trigger["template_id"]), allowed)
    return peak is not None and bool(peak["snr"] >= _CONFIRMING_SNR) and _is_signal_like(peak)
