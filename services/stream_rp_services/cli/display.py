"""What commands show on the terminal: the log and tables.

A refusal is one line, with no warning before it. So warnings wait until the command is under way,
or has ended well.
"""

import logging
import sys
import threading
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from tqdm import tqdm

from stream_rp.report.rates import false_alarms, one_in
from stream_rp.report.volume_time import volume_time_table

if TYPE_CHECKING:
    from stream_rp.significance.record import Record


class _Log(logging.Handler):
    """Writes to standard error, and can keep warnings back."""

    def __init__(self) -> None:
        super().__init__()
        self.held: list[logging.LogRecord] | None = None
        """The warnings that wait, or None if they are written at once."""

    def emit(self, record: logging.LogRecord) -> None:
        is_warning = record.levelno >= logging.WARNING
        if is_warning and self.held is not None:
            self.held.append(record)
            return
        try:
            line = self.format(record)
            if self.formatter is None:
                line = f"stream-rp: warning: {line}" if is_warning else f"stream-rp: {line}"
            # Through tqdm, so that the line does not run into a progress bar. In one piece, so
            # that it does not run into another service's.
            tqdm.write(f"{line}\n", file=sys.stderr, end="", nolock=True)
        except Exception:  # As in logging's own handlers, a failure to log stops no work.
            self.handleError(record)


_LOG = _Log()


def start_log() -> None:
    """Log to standard error, unless the caller logs elsewhere, and hold the warnings."""
    _LOG.setFormatter(None)
    _LOG.held = []
    if not logging.getLogger().handlers:
        logging.getLogger().addHandler(_LOG)
    for package in ("stream_rp", "stream_rp_services"):
        logging.getLogger(package).setLevel(logging.INFO)


def log_as(name: str) -> None:
    """Give each line of the log its time and its service."""
    layout = f"%(asctime)s {name} %(levelname)s %(message)s"
    _LOG.setFormatter(logging.Formatter(layout, datefmt="%Y-%m-%dT%H:%M:%S%z"))


def release_warnings() -> None:
    """Write the warnings that have waited, each once, and from now on write them at once."""
    held = _LOG.held or []
    _LOG.held = None
    for record in {record.getMessage(): record for record in held}.values():
        _LOG.handle(record)


def drop_warnings() -> None:
    """Forget the waiting warnings of this thread, which is the one that checks the input."""
    if _LOG.held:
        _LOG.held = [record for record in _LOG.held if record.thread != threading.get_ident()]


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Lay out right-aligned columns."""
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)


def recovery_table(recovery: Mapping[str, Any]) -> str:
    """Show how many injections were found, and how far away. A ~ rests on estimated rates."""
    count = len(recovery["found"]) + len(recovery["missed"])
    rows = []
    for counted in recovery["sensitivity"]:
        # A whole search has final rates. The daemon has counted and estimated ones.
        estimated = counted["final"] or counted["estimated"]
        mark = "" if counted["estimated"]["found"] == counted["found"] else "~ "
        found = f"{mark}{estimated['found']} of {count}"
        distance = f"{mark}{estimated['distance_mpc']:.0f}"
        volume = f"{mark}{estimated['comoving_volume_gpc3']:.3g}"
        error = f"{estimated['comoving_volume_error_gpc3']:.2g}"
        rows.append([one_in(counted["far_hz"]), found, distance, f"{volume} +- {error}"])
    reach = "sensitive distance (Mpc)", "comoving volume (Gpc^3)"
    text = table(["false alarms", "injections found", *reach], rows)
    if by_mass := volume_time_table(recovery):
        text += f"\n\n{by_mass.title}:\n{table(by_mass.header, by_mass.rows)}"
    return text


def candidate_table(records: Sequence["Record"], detectors: Sequence[str]) -> str:
    """Show candidates in the form of events.jsonl."""
    from stream_rp.results.event_table import is_injected  # It is slow, and --help needs none.

    any_final = any(record.p_astro_final is not None for record in records)
    any_injected = any(map(is_injected, records))
    any_early = any(record.early_warning_seconds for record in records)

    def row(record: "Record") -> list[str]:
        template = record.template
        seen = record.detectors
        return [
            f"{record.gps_time:.3f}",
            false_alarms(record),
            *([f"{record.p_astro_final or 0:.3f}"] if any_final else []),
            _likely_class(record),
            f"{record.ranking_statistic:z.1f}",
            f"{record.network_snr:.1f}",
            *(f"{seen[d].snr:.1f} ({seen[d].chisq:.1f})" if d in seen else "-" for d in detectors),
            f"{template.chirp_mass:.2f}",
            f"{template.mass1:.1f} + {template.mass2:.1f}",
            *([f"{record.early_warning_seconds:.0f} s"] if any_early else []),
            *([_injection(record)] if any_injected else []),
        ]

    each = (f"{detector} SNR (chisq)" for detector in detectors)
    header = [
        "GPS time",
        "false alarms",
        *["p_astro_final"] * any_final,
        "source",
        "ranking",
        "network SNR",
        *each,
        "chirp mass",
        "masses",
    ]
    return table(header + ["warning"] * any_early + ["injected"] * any_injected, map(row, records))


def _injection(record: "Record") -> str:
    if record.injection is not None:
        return f"injection {record.injection}"
    return "hardware" if record.hardware_injection else "no"


def _likely_class(record: "Record") -> str:
    from stream_rp.results.event_table import class_probabilities, is_likely_signal, last_p_astro

    p_astro = last_p_astro(record) or 0.0
    classes = class_probabilities(record) or {"signal": p_astro}
    kind = max(classes, key=classes.__getitem__)
    if record.p_astro_is_lower_limit and record.p_astro_final is None:
        return f"{kind} >= {classes[kind]:.0%}"
    return f"{kind} {classes[kind]:.0%}" if is_likely_signal(record) else f"noise {1 - p_astro:.0%}"
