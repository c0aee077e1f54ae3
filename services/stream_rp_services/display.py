"""What commands show on the terminal."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

from tqdm import tqdm

T = TypeVar("T")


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


def candidate_table(records: Sequence[Mapping[str, Any]], detectors: Sequence[str]) -> str:
    """Show candidates in the form of events.jsonl."""

    def row(record: Mapping[str, Any]) -> list[str]:
        template, seen = record["template"], record["detectors"]
        return [
            f"{record['gps_time']:.3f}",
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
    header = ["GPS time", "ranking", "network SNR", *each, "chirp mass", "masses"]
    return table(header, map(row, records))
