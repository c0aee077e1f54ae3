"""coinc.xml: one candidate with its SNR series and PSDs, as GraceDB and BAYESTAR take it."""

import gzip
import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import lal
import lalmetaio.series
from igwn_ligolw import ligolw, lsctables, types, utils

from stream_rp.bank.waveforms import newtonian_duration_s
from stream_rp.core.time import NS_PER_S, RATE_HZ, to_ns
from stream_rp.core.version import __version__
from stream_rp.events.snapshot import SERIES_REACH, Snapshot
from stream_rp.io.layout import COINC
from stream_rp.io.ligolw import parsing
from stream_rp.io.reading import reading
from stream_rp.noise.psd import DELTA_F_HZ
from stream_rp.significance.record import Record

if TYPE_CHECKING:
    from stream_rp.events.candidate import Description

Row = Mapping[str, Any]

_PROGRAM = "pycbc"
"""BAYESTAR takes the convention of phase from this name, and knows only a few. Ours is PyCBC's."""
_IDS = {"process_id": 0, "coinc_event_id": 0, "coinc_def_id": 0, "time_slide_id": 0}
"""A document has one of each. A table takes those for which it has a column."""
_BLANKS = {**dict.fromkeys(types.IntTypes, 0), **dict.fromkeys(types.StringTypes, "")}
"""By a column's type. Only a real number may be null, since tables of arrays have NaN for it."""
_LOWEST_SNR = 1e-6
"""Keeps the effective distance finite in a detector that saw nothing."""


def write_coinc(
    file: BinaryIO,
    record: Record,
    candidate: "Description",
    snapshots: Mapping[str, Snapshot],
    channels: Mapping[str, str],
) -> None:
    """Write the gzipped document of a candidate.

    It holds only the clean detectors, since BAYESTAR would take a gate or a glitch for the signal.

    Parameters
    ----------
    record
        The candidate as it is published.
    candidate
        Its template and triggers.
    snapshots
        The SNR series and the PSD of each detector that has them.
    channels
        The name of each detector's strain, where it is known.
    """
    clean = {name: own for name, own in candidate.detectors.items() if name in candidate.clean}
    candidate = replace(candidate, detectors=clean)
    snapshots = {name: own for name, own in snapshots.items() if name in clean}
    document = ligolw.Document()
    root = document.appendChild(ligolw.LIGO_LW())
    # A template that is cut for an early warning ends before the merger, whose time is wanted.
    advance_ns = candidate.template.advance_ns
    for table_type, rows in _coincidence_rows(record, candidate, advance_ns).items():
        root.appendChild(_table(table_type, rows))
    singles = _single_rows(record, candidate, advance_ns)
    singles = [
        {**row, "channel": _printable(channels.get(row["ifo"], "").removeprefix(f"{row['ifo']}:"))}
        for row in singles
    ]
    root.appendChild(_table(lsctables.SnglInspiralTable, singles))
    for event_id, detector in enumerate(candidate.detectors):
        if detector in snapshots:
            element = root.appendChild(_snr_element(snapshots[detector], advance_ns))
            element.appendChild(ligolw.Param.from_pyvalue("event_id", event_id))
    psds = {detector: _psd_series(snapshot) for detector, snapshot in snapshots.items()}
    lalmetaio.series.make_psd_xmldoc(psds, root, encoding="base64")
    with gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as zipped:
        utils.write_fileobj(document, zipped, compress=False)
    document.unlink()


def read_f_lower_hz(path: Path) -> float:
    """Return the frequency at which a candidate's template starts."""
    document = utils.load_filename(str(path))
    return float(lsctables.SnglInspiralTable.get_table(document)[0].alpha6)


def read_snr_series(path: Path) -> dict[str, Any]:
    """Return a candidate's complex SNR by detector, as LAL's time series."""
    with reading(path), parsing("SNR series"):
        document = utils.load_filename(str(path))
        rows = lsctables.SnglInspiralTable.get_table(document)
        detectors = {row.event_id: row.ifo for row in rows}
        found = {}
        for element in document.getElements(_is_snr_series):
            event_id = ligolw.Param.get_param(element, "event_id").value
            found[detectors[event_id]] = lalmetaio.series.parse_COMPLEX8TimeSeries(element)
    return found


def _is_snr_series(element: Any) -> bool:
    return bool(getattr(element, "Name", "") == "COMPLEX8TimeSeries")


def _table(table_type: Any, rows: list[Row]) -> Any:
    """Make a table. A column that a row does not fill is blank."""
    table = table_type.new()
    blanks = dict(zip(table.columnnames, map(_BLANKS.get, table.columntypes), strict=True))
    for row in rows:
        values = {**blanks, **_IDS, **row}
        table.append(table.RowType(**{name: values[name] for name in table.columnnames}))
    return table


def _printable(text: str) -> str:
    """Spell out the characters that cannot be printed, since XML cannot hold them all."""
    return "".join(own if own.isprintable() else ascii(own)[1:-1] for own in text)


def _coincidence_rows(
    record: Record, candidate: "Description", advance_ns: int
) -> dict[Any, list[Row]]:
    """Return the rows that describe the candidate as a whole, by the type of their table."""
    detectors = list(candidate.detectors)
    ifos = ",".join(detectors)
    far_hz = record.best_far_hz
    template = record.template
    process = {
        "program": _PROGRAM,
        "version": __version__,
        "comment": f"stream-rp {record.id}, in PyCBC's conventions",
        "ifos": ifos,
    }
    definition = {
        "search": "inspiral",
        "search_coinc_type": 0,
        "description": "sngl_inspiral<-->sngl_inspiral coincidences",
    }
    event = {
        "instruments": ifos,
        "nevents": len(detectors),
        "likelihood": record.ranking_statistic,
    }
    inspiral = {
        "ifos": ifos,
        "snr": math.hypot(*(trigger["snr"] for trigger in candidate.detectors.values())),
        "mass": template.mass1 + template.mass2,
        "mchirp": template.chirp_mass,
        "combined_far": far_hz,
        "false_alarm_rate": far_hz,
        **_end_time(candidate.time_ns + advance_ns),
    }
    return {
        lsctables.ProcessTable: [process],
        # ligo.skymap looks here for the file with the PSDs, which is this one.
        lsctables.ProcessParamsTable: [
            {"program": _PROGRAM, "param": "--reference-psd", "type": "lstring", "value": COINC}
        ],
        lsctables.TimeSlideTable: [{"instrument": name, "offset": 0.0} for name in detectors],
        lsctables.CoincDefTable: [definition],
        lsctables.CoincTable: [event],
        lsctables.CoincMapTable: [
            {"table_name": "sngl_inspiral", "event_id": event_id}
            for event_id in range(len(detectors))
        ],
        lsctables.CoincInspiralTable: [inspiral],
    }


def _single_rows(record: Record, candidate: "Description", advance_ns: int) -> list[Row]:
    """Return a row of sngl_inspiral for each detector's trigger."""
    template = record.template
    total_mass = template.mass1 + template.mass2
    f_lower_hz = candidate.template.f_lower_hz
    to_merger_s = float(newtonian_duration_s(template.chirp_mass, f_lower_hz))
    shared = {
        **{name: getattr(template, name) for name in ("mass1", "mass2", "spin1z", "spin2z")},
        **dict.fromkeys(("spin1x", "spin1y", "spin2x", "spin2y"), 0.0),
        "mtotal": total_mass,
        "mchirp": template.chirp_mass,
        "eta": template.mass1 * template.mass2 / total_mass**2,
        "f_final": candidate.template.f_upper_hz,
        "template_duration": max(to_merger_s - advance_ns / NS_PER_S, 0),
        # The table has no columns for these two, so searches keep them in spare ones.
        "alpha6": f_lower_hz,
        "Gamma0": float(template.id),
        "search": "stream-rp",
    }
    return [
        {
            **shared,
            **_end_time(int(trigger["time_ns"]) + advance_ns),
            **{name: trigger[name].item() for name in ("snr", "chisq", "chisq_dof", "sigmasq")},
            "event_id": event_id,
            "ifo": detector,
            "coa_phase": float(trigger["phase"]),
            # D_eff = sigma / rho, where sigma is the SNR that the template has at 1 Mpc.
            "eff_distance": float(trigger["sigmasq"] ** 0.5 / max(trigger["snr"], _LOWEST_SNR)),
        }
        for event_id, (detector, trigger) in enumerate(candidate.detectors.items())
    ]


def _end_time(time_ns: int) -> dict[str, int]:
    seconds, nanoseconds = divmod(time_ns, NS_PER_S)
    return {"end_time": seconds, "end_time_ns": nanoseconds}


def _snr_element(snapshot: Snapshot, advance_ns: int) -> Any:
    start_ns = to_ns(snapshot.centre - SERIES_REACH) + advance_ns
    epoch = lal.LIGOTimeGPS(*divmod(start_ns, NS_PER_S))
    series = lal.CreateCOMPLEX8TimeSeries(
        "snr", epoch, 0, 1 / RATE_HZ, lal.DimensionlessUnit, len(snapshot.snr)
    )
    series.data.data = snapshot.snr
    return lalmetaio.series.build_COMPLEX8TimeSeries(series, encoding="base64")


def _psd_series(snapshot: Snapshot) -> Any:
    epoch = lal.LIGOTimeGPS(snapshot.centre // RATE_HZ)
    series = lal.CreateREAL8FrequencySeries(
        "psd", epoch, 0, DELTA_F_HZ, lal.StrainUnit**2 * lal.SecondUnit, len(snapshot.psd)
    )
    series.data.data = snapshot.psd
    return series
