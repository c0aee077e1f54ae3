"""Rates and times as the terminal and the log give them. static/words.js has the page's."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from stream_rp.significance.record import Record

_SECONDS_IN = {"yr": 365.25 * 86400, "d": 86400, "h": 3600, "min": 60, "s": 1}
_UNNATURAL = 30
"""A choice. No error of a population's rate, which GWTC-3 bounds, explains a higher factor."""


def one_in(far_hz: float) -> str:
    """Put a rate as one in so much time."""
    interval_s = 1 / far_hz
    unit = next((unit for unit, seconds in _SECONDS_IN.items() if seconds <= interval_s), "s")
    count = float(f"{interval_s / _SECONDS_IN[unit]:.3g}")
    return f"1 / {count:{'g' if count < 1e6 else '.0e'}} {unit}"


def false_alarms(record: "Record") -> str:
    """Return a candidate's rate. One that comes from the background's model has a ~."""
    if record.far_final_hz is not None:
        return ("~ " if record.far_final_is_modelled else "") + one_in(record.far_final_hz)
    if record.best_far_hz is None:
        return "unknown"
    is_modelled = record.far_hz is None or record.far_is_upper_limit
    return ("~ " if is_modelled else "") + one_in(record.best_far_hz)


def livetime_text(seconds: float) -> str:
    """Put a time in seconds, and a long one in hours or days."""
    if seconds < 3 * _SECONDS_IN["h"]:
        return f"{seconds:.0f} s"
    unit = "h" if seconds < 3 * _SECONDS_IN["d"] else "d"
    return f"{seconds / _SECONDS_IN[unit]:.1f} {unit}"


def fitted_rate_lines(summary: Mapping[str, Any]) -> list[str]:
    """Put the entry `rate` of summary.json into sentences."""
    if not (rate := summary.get("rate")):
        return []
    lines = [
        f"Fitted rate of signals: {_interval(rate['factor'])} times the population's, at 90%.",
        f"That is {_interval(rate['merger_rate_gpc3_yr'])} mergers in a Gpc^3 and a year, "
        "of all its kinds together, at redshift zero.",
    ]
    if rate["factor"][0] > _UNNATURAL:
        lines.append("So high a rate suggests strain that is simulated, or cut out around events.")
    elif rate["signals"][1] < 1:
        lines.append("The search is too short to measure it, so this is mostly the prior.")
    return lines


def _interval(points: Sequence[float]) -> str:
    low, median, high = (f"{float(f'{point:.3g}'):,.12g}" for point in points)
    return f"{median} ({low} to {high})"
