"""Which injections were found, and how far the search sees at each false-alarm rate."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from stream_rp.bank.table import chirp_mass
from stream_rp.bank.waveforms import newtonian_duration_s
from stream_rp.core.arrays import Array
from stream_rp.core.time import NS_PER_S, Segment, covers, to_samples

if TYPE_CHECKING:
    from stream_rp.simulation.signals import Injection

_WITHIN_S, _EARLY_WITHIN_S = 0.15, 1.5
_RATES_HZ = (1 / 60, 1 / 600, 1 / 3600, 1 / 86400, 1 / (30 * 86400), 1 / (365.25 * 86400))


def trigger_times_ns(injections: Sequence["Injection"], f_upper_hz: float) -> Array:
    """Return about when, in ascending order, a bank that ends at a frequency sees each signal."""
    times_s, mass1, mass2 = np.reshape([(i.time, i.mass1, i.mass2) for i in injections], (-1, 3)).T
    lead_s = newtonian_duration_s(chirp_mass(mass1, mass2), f_upper_hz)
    return np.sort(np.rint((times_s - lead_s) * NS_PER_S).astype(np.int64))


def recovery(
    injections: Sequence["Injection"],
    events: Sequence[Mapping[str, Any]],
    present: Sequence[Segment],
    far_threshold_hz: float,
) -> dict[str, Any]:
    """Match the injections that merge where there were data with the published candidates."""
    times = np.array([event["gps_time"] for event in events])
    windows = np.array(
        [_EARLY_WITHIN_S if e["early_warning_seconds"] else _WITHIN_S for e in events]
    )
    rows: list[dict[str, Any]] = []
    for number, injection in enumerate(injections):
        if covers(present, to_samples(injection.time)):
            near = (events[n] for n in np.flatnonzero(np.abs(times - injection.time) < windows))
            best: Mapping[str, Any] = max(
                near, key=lambda event: event["ranking_statistic"], default={}
            )
            given = {name: getattr(injection, name) for name in ("mass1", "mass2", "distance")}
            found = {key: best.get(key) for key in ("id", "network_snr", "far_hz")}
            rows.append({"row": number, "gps_time": injection.time, **given, **found})
    distances = np.array([row["distance"] for row in rows])
    rates = np.array([np.inf if row["far_hz"] is None else row["far_hz"] for row in rows])
    return {
        "found": [row for row in rows if row["id"]],
        "missed": [row for row in rows if not row["id"]],
        "outside_the_data": len(injections) - len(rows),
        "sensitivity": [
            {
                "far_hz": far_hz,
                "found": int(np.sum(rates <= far_hz)),
                "distance_mpc": sensitive_distance(distances, rates <= far_hz),
            }
            for far_hz in (far_threshold_hz, *(r for r in _RATES_HZ if r < far_threshold_hz))
        ],
    }


def sensitive_distance(distances: Array, found: Array) -> float:
    """Return the radius of the volume in which signals are found.

    Each distance stands for the shell up to its neighbours, so they may be drawn in any way.
    """
    levels, shell = np.unique(distances, return_inverse=True)
    edges = np.concatenate([[0], (levels[1:] + levels[:-1]) / 2, levels[-1:]])
    efficiency = np.bincount(shell, found) / np.bincount(shell)
    return float(np.cbrt(efficiency @ np.diff(edges**3)))
