"""The sensitive volume-time by mass, as a table of words for the page and the terminal."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from stream_rp.report.rates import one_in

_RATES_SHOWN = 2
"""The lowest so many thresholds get a column. A phone has no room for more."""


class VolumeTimeTable(NamedTuple):
    """A row for each bin of chirp mass, and one for all masses."""

    title: str
    header: list[str]
    rows: list[list[str]]


def volume_time_table(recovery: Mapping[str, Any]) -> VolumeTimeTable | None:
    """Return the table for the content of found-and-missed.json, if that has a volume-time."""
    lowest = recovery["sensitivity"][-_RATES_SHOWN:]
    cuts = {one_in(own["far_hz"]): own.get("final") or own for own in lowest}
    if likely := recovery.get("likely_signals"):
        cuts = {"p_astro_final > 0.5": likely, **cuts}
    if not all(own.get("by_mass") for own in cuts.values()):
        return None
    rows = []
    for bins in zip(*(own["by_mass"] for own in cuts.values()), strict=True):
        low, high = bins[0]["chirp_mass"]
        rows.append([f"{low:.3g} to {high:.3g}", str(bins[0]["injections"]), *map(_cell, bins)])
    count = len(recovery["found"]) + len(recovery["missed"])
    rows.append(["all", str(count), *map(_cell, cuts.values())])
    title = f"Volume-time in Gpc^3 yr, by chirp mass in the {recovery['mass_frame']} frame"
    return VolumeTimeTable(title, ["chirp mass", "injections", *cuts], rows)


def _cell(entry: Mapping[str, Any]) -> str:
    if not entry["found"]:
        return "none found"
    return f"{entry['volume_time_gpc3_yr']:.3g} +- {entry['volume_time_error_gpc3_yr']:.2g}"
