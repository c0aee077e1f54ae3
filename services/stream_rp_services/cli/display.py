"""What commands show on the terminal."""

import logging
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

from tqdm import tqdm

T = TypeVar("T")


def log_as(name: str) -> None:
    """Give each line of the log its time and its service."""
    logging.basicConfig(
        format=f"%(asctime)s {name} %(levelname)s %(message)s",
        datefmt="%Y-%m-%dT%H:%M:%S%z",
        force=True,
    )


def progress(items: Iterable[T], total: int | None, label: str) -> Iterable[T]:
    """Show a bar on a terminal. In a log, show a line now and then once the work proves long."""
    pace = {"delay": 0.5} if sys.stderr.isatty() else {"delay": 2, "mininterval": 10}
    bar: Iterable[T] = tqdm(items, desc=label, total=total, leave=False, unit="", **pace)
    return bar


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Lay out right-aligned columns."""
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)


def false_alarms(far_hz: float | None, is_upper_limit: bool = False) -> str:
    """Put a rate as one in so much time."""
    if far_hz is None:
        return "unknown"
    units = (("yr", 365.25 * 86400), ("d", 86400), ("h", 3600), ("min", 60), ("s", 1))
    unit, seconds = next((pair for pair in units if far_hz * pair[1] <= 1), units[-1])
    return f"{'< ' if is_upper_limit else ''}1 / {1 / far_hz / seconds:.3g} {unit}"


def recovery_table(recovery: Mapping[str, Any]) -> str:
    """Show how many injections were found, and how far away."""
    count = len(recovery["found"]) + len(recovery["missed"])
    rows = (
        [false_alarms(row["far_hz"]), f"{row['found']} of {count}", f"{row['distance_mpc']:.0f}"]
        for row in recovery["sensitivity"]
    )
    return table(["false alarms", "injections found", "sensitive distance (Mpc)"], rows)


def candidate_table(records: Sequence[Mapping[str, Any]], detectors: Sequence[str]) -> str:
    """Show candidates in the form of events.jsonl."""

    def row(record: Mapping[str, Any]) -> list[str]:
        template, seen = record["template"], record["detectors"]
        return [
            f"{record['gps_time']:.3f}",
            false_alarms(record["far_hz"], record["far_is_upper_limit"]),
            f"{record['ranking_statistic']:.1f}",
            f"{record['network_snr']:.1f}",
            *(
                f"{seen[d]['snr']:.1f} ({seen[d]['chisq']:.1f})" if d in seen else "-"
                for d in detectors
            ),
            f"{template['chirp_mass']:.2f}",
            f"{template['mass1']:.1f} + {template['mass2']:.1f}",
        ]

    each = (f"{detector} SNR (chisq)" for detector in detectors)
    header = ["GPS time", "false alarms", "ranking", "network SNR", *each, "chirp mass", "masses"]
    return table(header, map(row, records))
