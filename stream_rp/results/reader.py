"""The files of an output folder, read back, and their records as the columns of a table."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.errors import InputError
from stream_rp.io.events_jsonl import EventsFile
from stream_rp.io.reading import reading, require_version
from stream_rp.results import writer
from stream_rp.significance.record import Record, by_significance

if TYPE_CHECKING:
    from astropy.table import Table

Row = dict[str, Any]

_PREFIXES = {"template": "", "detectors": "", "ranking_terms": "ranking_", "classification": "p_"}
"""What the columns of a candidate's inner objects begin with."""
_INTERVALS = {"chirp_mass_interval": "chirp_mass", "distance_interval_mpc": "distance_mpc"}
CANDIDATE_COLUMNS = (
    "id",
    "gps_time",
    "ranking_statistic",
    "network_snr",
    "far_hz",
    "far_estimate_hz",
    "p_astro",
    "p_astro_final",
)
INJECTION_COLUMNS = ("row", "gps_time", "mass1", "mass2", "distance", "id", "far_estimate_hz")
"""Those that a table has even if it is empty."""
_DISTANCE_KEYS = ("DISTMEAN", "DISTSTD")


def read_json(path: Path) -> Row:
    """Return the content of summary.json or found-and-missed.json."""
    with reading(path):
        try:
            content = json.loads(path.read_bytes())
        except (ValueError, RecursionError) as error:
            raise InputError(f"it is not valid JSON ({error})") from error
        if not isinstance(content, dict):
            raise InputError("it is not a JSON object")
        require_version(path.stem, content.get("schema"), writer.SCHEMA)
    return content


def read_injections(path: Path) -> list[Row]:
    """Return the injections of found-and-missed.json in their first order, each with `found`."""
    content = read_json(path)
    try:
        rows = [
            _flat_injection(row) | {"found": key == "found"}
            for key in ("found", "missed")
            for row in content[key]
        ]
        return sorted(rows, key=lambda row: row["row"])
    except (KeyError, TypeError) as error:
        raise InputError(f"{path}: the file is incomplete or damaged ({error!r})") from error


def read_volume_time(path: Path) -> list[Row]:
    """Return the volumes of found-and-missed.json: a row for each threshold and bin of mass.

    Each threshold's last row is for all masses, from zero to infinity. The rates are the final
    ones, where the search has such.
    """
    content = read_json(path)
    rows = []
    try:
        entries = [("far", own | (own.get("final") or {})) for own in content["sensitivity"]]
        if likely := content.get("likely_signals"):
            entries.insert(0, ("p_astro_final", likely))
        count = len(content["found"]) + len(content["missed"])
        for threshold, entry in entries:
            whole = entry | {"chirp_mass": [0.0, np.inf], "injections": count}
            for own in (*entry.get("by_mass", ()), whole):
                low, high = own["chirp_mass"]
                row = {"threshold": threshold, "far_hz": entry.get("far_hz")}
                row |= {"chirp_mass_low": low, "chirp_mass_high": high}
                rows.append(row | {k: v for k, v in own.items() if isinstance(v, int | float)})
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: the file is incomplete or damaged ({error!r})") from error
    return rows


def read_records(path: Path) -> list[Record]:
    """Return the candidates of events.jsonl."""
    with reading(path):
        return list(EventsFile(path, strict=True))


def read_sky_map(path: Path) -> "Table":
    """Return a multi-order sky map. Its distance is also under the names that ligo.skymap uses."""
    from astropy.table import Table

    with reading(path):
        try:
            table = Table.read(path, format="fits", mask_invalid=False)
        except (TypeError, ValueError) as error:
            raise InputError(f"the file is incomplete or damaged ({error})") from error
    table.meta |= {key.lower(): table.meta[key] for key in _DISTANCE_KEYS if key in table.meta}
    # FITS has the other order of bytes, which compiled code may not take.
    return Table(table.as_array(), meta=table.meta, units=[own.unit for own in table.itercols()])


def read_psds(path: Path) -> dict[str, Any]:
    """Return the PSDs in a coinc.xml by detector, as LAL's frequency series."""
    from stream_rp.io.ligolw import load_document, read_psd_series

    with reading(path):
        return read_psd_series(load_document(path))


def candidate_rows(records: Iterable[Record]) -> list[Row]:
    """Return candidates as flat rows, the most significant first."""
    unwritten: Row = {"far_final_is_modelled": False, "hardware_injection": False}
    rows = (dict(_cells(record.as_dict())) for record in sorted(records, key=by_significance))
    return [{**row, **unwritten, **row} for row in rows]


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


def _flat_injection(row: Row) -> Row:
    flat = dict(row)
    snrs = dict(flat.pop("optimal_snrs", {}))
    return flat | {f"{name}_optimal_snr": snr for name, snr in snrs.items()}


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
