"""The JSON files of an output folder, read back, and their records as the columns of a table."""

import json
import logging
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.errors import InputError
from stream_rp.events import candidate
from stream_rp.io.reading import reading, require_version
from stream_rp.results import writer

_log = logging.getLogger(__name__)
Row = dict[str, Any]

_PREFIXES = {"template": "", "detectors": "", "ranking_terms": "ranking_", "classification": "p_"}
"""What the columns of a candidate's inner objects begin with."""
_INTERVALS = {"chirp_mass_interval": "chirp_mass", "distance_interval_mpc": "distance_mpc"}
_REQUIRED_NUMBERS = ("gps_time", "ranking_statistic", "network_snr")
CANDIDATE_COLUMNS = ("id", *_REQUIRED_NUMBERS, "far_hz", "far_estimate_hz", "p_astro")
INJECTION_COLUMNS = ("row", "gps_time", "mass1", "mass2", "distance", "id", "far_estimate_hz")
"""Those that a table has even if it is empty, or an earlier release did not store them."""


def read_json(path: Path) -> Row:
    """Return the content of summary.json or found-and-missed.json."""
    with reading(path):
        return _parse(path.read_bytes(), path.stem, writer.SCHEMA)


def read_injections(path: Path) -> list[Row]:
    """Return the injections of found-and-missed.json in their first order, each with `found`."""
    content = read_json(path)
    try:
        rows = [
            {**row, "found": key == "found"} for key in ("found", "missed") for row in content[key]
        ]
        return sorted(rows, key=lambda row: row["row"])
    except (KeyError, TypeError) as error:
        raise InputError(f"{path}: the file is incomplete or damaged ({error!r})") from error


def read_candidates(path: Path) -> list[Row]:
    """Return the candidates of events.jsonl as flat rows, the most significant first."""
    records = []
    with reading(path), path.open(encoding="utf-8-sig", errors="replace") as file:
        for number, line in enumerate(file, 1):
            if not line.strip():
                continue
            try:
                records.append(_parse_candidate(line))
            except InputError as error:
                if line.endswith("\n"):
                    raise InputError(f"line {number}: {error}") from error
                _log.warning("%s: line %d is unfinished, and is left out: %s", path, number, error)
    return [dict(_cells(record)) for record in sorted(records, key=candidate.by_significance)]


def as_columns(rows: Sequence[Row], always: Sequence[str]) -> dict[str, Array]:
    """Return rows as arrays. What a row lacks is NaN, or empty text."""
    columns = {}
    for name in dict.fromkeys([*always, *(name for row in rows for name in row)]):
        cells = [row.get(name) for row in rows]
        if name == "id" or any(isinstance(cell, str) for cell in cells):
            columns[name] = np.array(["" if cell is None else cell for cell in cells], str)
        else:
            columns[name] = np.array([np.nan if cell is None else cell for cell in cells])
    return columns


def _parse(text: str | bytes, kind: str, newest: int) -> Row:
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is not valid JSON ({error})") from error
    if not isinstance(content, dict):
        raise InputError("it is not a JSON object")
    require_version(kind, content.get("schema"), newest)
    return content


def _parse_candidate(line: str) -> Row:
    record = _parse(line, "candidate", candidate.SCHEMA)
    rates = {name: record.get(name) or 0 for name in ("far_hz", "far_estimate_hz")}
    for name, value in ({name: record.get(name) for name in _REQUIRED_NUMBERS} | rates).items():
        if not isinstance(value, int | float):
            raise InputError(f"its {name} is not a number")
    return {"far_hz": None, **record}


def _cells(record: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the name and the value of each number or text in a candidate."""
    for name, value in record.items():
        if isinstance(value, dict):
            for inner, cell in _cells(value, prefix + _PREFIXES.get(name, f"{name}_")):
                yield (f"{name}_id" if inner == "id" else inner), cell
        elif name in _INTERVALS and isinstance(value, list):
            for percent, point in zip((5, 50, 95), value, strict=False):
                yield f"{_INTERVALS[name]}_{percent}", point
        elif isinstance(value, list):
            yield prefix + name, ",".join(map(str, value))
        else:
            yield prefix + name, value
