"""The catalogue's events as a table, with GWOSC's columns. docs/formats.md describes them.

GWOSC gives a median, and in NAME_lower and NAME_upper the signed steps from it to the ends of the
90% interval. Its false-alarm rates are per year.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from stream_rp.bank.cosmology import redshift
from stream_rp.core.arrays import Array
from stream_rp.core.gps import utc_text
from stream_rp.core.version import __version__
from stream_rp.significance.record import Record

if TYPE_CHECKING:
    from astropy.table import MaskedColumn, Table

ECSV = "catalog.ecsv"
TABLE_FILES = {ECSV: "ascii.ecsv", "catalog.csv": "ascii.csv"}
"""The files in an output folder, and astropy's names of their formats. Only ECSV has the units."""
SCHEMA = 1
YEAR_S = 365.25 * 86400
# These two are the cuts of GWTC-3's events and of its marginal candidates (arXiv:2111.03606).
LEAST_P_ASTRO = 0.5
HIGHEST_FAR_PER_YEAR = 2.0
RULE = (
    f"a final p_astro above {LEAST_P_ASTRO}, or under {HIGHEST_FAR_PER_YEAR:g} false alarms a year"
)

_CLASSES = ("BNS", "NSBH", "BBH")


def last_p_astro(record: Record) -> float | None:
    """Return the probability from the whole search. The daemon has only that of the moment."""
    return record.p_astro if record.p_astro_final is None else record.p_astro_final


def last_far_hz(record: Record) -> float | None:
    """Return the false-alarm rate from the whole search, or else that of the moment."""
    return record.far_final_hz or record.best_far_hz


def is_likely_signal(record: Record) -> bool:
    """Tell whether a candidate is more probably a signal than noise."""
    return (last_p_astro(record) or 0) > LEAST_P_ASTRO


def is_event(record: Record) -> bool:
    """Tell whether a candidate belongs in the catalogue. An early warning never does."""
    is_rare = (last_far_hz(record) or np.inf) * YEAR_S < HIGHEST_FAR_PER_YEAR
    return record.early_warning_hz is None and (is_likely_signal(record) or is_rare)


def is_injected(record: Record) -> bool:
    """Tell whether a candidate was put in, by --injections or at the observatory."""
    return record.injection is not None or record.hardware_injection


def named_events(records: Iterable[Record]) -> dict[str, Record]:
    """Return the catalogue's events by their names, in order of time.

    A name has the UTC, as the LVK's have. It begins with RP, or with INJ for an injection, and
    never with GW. A second one within a second of UTC ends in _2.
    """
    named = {}
    uses: Counter[str] = Counter()
    for record in sorted(filter(is_event, records), key=lambda own: own.gps_time):
        date, time = utc_text(record.gps_time // 1)[2:-4].split()
        prefix = "INJ" if is_injected(record) else "RP"
        name = f"{prefix}{date.replace('-', '')}_{time.replace(':', '')}"
        uses[name] += 1
        named[name if uses[name] == 1 else f"{name}_{uses[name]}"] = record
    return named


def class_probabilities(record: Record) -> dict[str, float]:
    """Return `last_p_astro`, shared among the kinds of source. It is empty if that is unknown."""
    shares = {name: (record.classification or {}).get(name, 0.0) for name in _CLASSES}
    if not (total := sum(shares.values())):
        return {}
    return {name: (last_p_astro(record) or 0) * share / total for name, share in shares.items()}


def final_classification(record: Record) -> dict[str, float] | None:
    """Return the classification that `p_astro_final` gives, if there is one."""
    if record.p_astro_final is None or not (classes := class_probabilities(record)):
        return None
    return classes | {"Terrestrial": 1 - record.p_astro_final}


def event_table(records: Iterable[Record]) -> "Table":
    """Return those of some candidates that are the catalogue's events, in order of time.

    What an event lacks is masked. With no event, the table still has its columns.
    """
    from astropy.table import Table

    named = named_events(records)
    events = list(named.values())
    columns = [
        _column("name", list(named), "The UTC, after RP, or after INJ for an injection", kind=str),
        _column("commonName", list(named), "The same, under the name of GWOSC's CSV", kind=str),
        *_detection_columns(events),
        *_source_columns(events),
        *_search_columns(events),
    ]
    meta = {"schema": SCHEMA, "written_by": f"stream-rp {__version__}", "selection": RULE}
    return Table(columns, meta=meta)


def write_event_table(
    records: Iterable[Record], folder: Path, place: Callable[[Path], AbstractContextManager[Path]]
) -> None:
    """Write the `TABLE_FILES` of a folder, each to the path that `place` gives for it."""
    table = event_table(records)
    for name, file_format in TABLE_FILES.items():
        with place(folder / name) as path:
            table.write(path, format=file_format, overwrite=True)


def _detection_columns(events: Sequence[Record]) -> list["MaskedColumn"]:
    fars = [far_hz and far_hz * YEAR_S for far_hz in map(last_far_hz, events)]
    classes = [class_probabilities(event) for event in events]
    finals = [event.p_astro_final for event in events]
    return [
        _column("GPS", [own.gps_time for own in events], "Merger in the loudest detector", "s"),
        _column("network_matched_filter_snr", [own.network_snr for own in events], "Network SNR"),
        _column("far", fars, "False-alarm rate; a model gives it beyond the background", "1 / yr"),
        _column("p_astro", list(map(last_p_astro, events)), "Probability of a signal"),
        _column("p_astro_final", finals, "The same, if it is from a whole search's fitted rate"),
        *(
            _column(f"p_{name}", [own.get(name) for own in classes], f"Probability of a {name}")
            for name in _CLASSES
        ),
    ]


def _source_columns(events: Sequence[Record]) -> list["MaskedColumn"]:
    chirps = [event.chirp_mass_interval for event in events]
    distances = [event.distance_interval_mpc for event in events]
    # Redshift rises with distance, so its quantiles are those of the distance.
    redshifts = [own and redshift(np.array(own)).tolist() for own in distances]
    at_source = [
        chirp[1] / (1 + z[1]) if chirp and z else None
        for chirp, z in zip(chirps, redshifts, strict=True)
    ]
    return [
        *_interval_columns("chirp_mass", chirps, "Chirp mass in the detector frame", "solMass"),
        _column("chirp_mass_source", at_source, "chirp_mass / (1 + redshift)", "solMass"),
        *_interval_columns("luminosity_distance", distances, "Luminosity distance", "Mpc"),
        *_interval_columns("redshift", redshifts, "Redshift"),
    ]


def _search_columns(events: Sequence[Record]) -> list["MaskedColumn"]:
    """Return the columns that GWOSC does not have."""

    def of_template(name: str, unit: str | None = None) -> "MaskedColumn":
        values = [getattr(event.template, name) for event in events]
        return _column(f"template_{name}", values, "Of the template, in the detector frame", unit)

    # A comma would split the cell for those who cut a CSV's lines by hand.
    detectors = ["".join(sorted(event.detectors)) for event in events]
    return [
        _column("detectors", detectors, "Those that were searched at the time", kind=str),
        _column("ranking_statistic", [own.ranking_statistic for own in events], "The ranking"),
        of_template("mass1", "solMass"),
        of_template("mass2", "solMass"),
        of_template("spin1z"),
        of_template("spin2z"),
        _column("injection", [own.injection for own in events], "Its row in the set", kind=int),
        _column("id", [own.id for own in events], "In events.jsonl and candidates/", kind=str),
    ]


def _interval_columns(
    name: str, intervals: Sequence[Sequence[float] | None], meaning: str, unit: str | None = None
) -> list["MaskedColumn"]:
    """Return the three columns of some intervals, each of which has the 5%, 50% and 95% points."""

    def steps(point: int) -> list[float | None]:
        return [own[point] - own[1] if own else None for own in intervals]

    medians = [own[1] if own else None for own in intervals]
    return [
        _column(name, medians, f"{meaning}: the median", unit),
        _column(f"{name}_lower", steps(0), "From the median to the 5% point", unit),
        _column(f"{name}_upper", steps(2), "From the median to the 95% point", unit),
    ]


def _column(
    name: str, cells: Sequence[Any], meaning: str, unit: str | None = None, *, kind: type = float
) -> "MaskedColumn":
    from astropy.table import MaskedColumn

    values: Array = np.array([kind() if cell is None else cell for cell in cells], kind)
    mask = np.array([cell is None for cell in cells], bool)
    return MaskedColumn(values, name=name, mask=mask, unit=unit, description=meaning)
