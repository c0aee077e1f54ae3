"""coinc.xml: one candidate with its SNR series and PSDs, as GraceDB and BAYESTAR take it."""

import gzip
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import lal
import lalmetaio.series
from igwn_ligolw import ligolw, lsctables, utils

from stream_rp.core.time import RATE_HZ, to_ns
from stream_rp.core.version import __version__
from stream_rp.events.candidate import Candidate
from stream_rp.events.snapshot import SERIES_REACH, Snapshot
from stream_rp.factors.model import Factors
from stream_rp.noise.psd import DELTA_F_HZ

_PROGRAM = "pycbc"
"""BAYESTAR takes the convention of phase from this name, and knows only a few. Ours is PyCBC's."""


def write_coinc(
    path: Path,
    record: Mapping[str, Any],
    candidate: Candidate,
    snapshots: Mapping[str, Snapshot],
    factors: Factors,
) -> None:
    """Write the gzipped document of a candidate, whose published form is `record`."""
    document = ligolw.Document()
    root = document.appendChild(ligolw.LIGO_LW())
    advance_ns = int(factors.advance_ns[candidate.template])
    triggers, template = candidate.detectors, record["template"]
    names, ids = ",".join(triggers), {"process_id": 0, "coinc_event_id": 0}

    def add(table_type: Any, *rows: Mapping[str, Any]) -> None:
        table = root.appendChild(table_type.new())
        empty = dict.fromkeys(table.columnnames)
        for row in rows:
            table.append(table.RowType(**(empty | {k: v for k, v in row.items() if k in empty})))

    def end(time_ns: int) -> dict[str, int]:
        seconds, nanoseconds = divmod(int(time_ns) + advance_ns, 10**9)
        return {"end_time": seconds, "end_time_ns": nanoseconds}

    comment = f"stream-rp {record['id']}, in PyCBC's conventions"
    process = {"program": _PROGRAM, "version": __version__, "comment": comment, "ifos": names}
    add(lsctables.ProcessTable, ids | process)
    add(lsctables.ProcessParamsTable)
    slide = {"time_slide_id": 0, "offset": 0.0}
    add(lsctables.TimeSlideTable, *(ids | slide | {"instrument": name} for name in triggers))
    description = "sngl_inspiral<-->sngl_inspiral coincidences"
    kind = {"coinc_def_id": 0, "search": "inspiral", "search_coinc_type": 0}
    add(lsctables.CoincDefTable, kind | {"description": description})
    event = {"instruments": names, "nevents": len(triggers)}
    add(
        lsctables.CoincTable,
        ids | slide | kind | event | {"likelihood": record["ranking_statistic"]},
    )
    members = ({"table_name": "sngl_inspiral", "event_id": n} for n in range(len(triggers)))
    add(lsctables.CoincMapTable, *(ids | member for member in members))
    total = template["mass1"] + template["mass2"]
    masses = {"mass": total, "mtotal": total, "mchirp": template["chirp_mass"]}
    rates = dict.fromkeys(("combined_far", "false_alarm_rate"), record["far_hz"])
    network = {"ifos": names, "snr": record["network_snr"]}
    add(lsctables.CoincInspiralTable, ids | masses | rates | network | end(candidate.time_ns))
    parameters = {
        **template,
        **dict.fromkeys(("spin1x", "spin1y", "spin2x", "spin2y"), 0.0),
        "eta": template["mass1"] * template["mass2"] / total**2,
        "f_final": factors.settings.f_upper_hz,
        "alpha6": float(factors.bank.f_lower[candidate.template]),
        "Gamma0": float(candidate.template),
        "search": "stream-rp",
    }
    singles = (
        {
            "event_id": number,
            "ifo": name,
            **end(trigger["time_ns"]),
            **{key: trigger[key].item() for key in ("snr", "chisq", "chisq_dof", "sigmasq")},
            "coa_phase": float(trigger["phase"]),
            "eff_distance": float(trigger["sigmasq"] ** 0.5 / max(trigger["snr"], 1e-6)),
        }
        for number, (name, trigger) in enumerate(triggers.items())
    )
    add(lsctables.SnglInspiralTable, *(ids | masses | parameters | single for single in singles))
    for number, name in enumerate(triggers):
        if name in snapshots:
            element = root.appendChild(_snr_element(snapshots[name], advance_ns))
            element.appendChild(ligolw.Param.from_pyvalue("event_id", number))
    psds = {name: _psd_series(own) for name, own in snapshots.items()}
    lalmetaio.series.make_psd_xmldoc(psds, root, encoding="base64")
    with gzip.GzipFile(path, "wb", compresslevel=1, mtime=0) as file:
        utils.write_fileobj(document, file, compress=False)
    document.unlink()


def _snr_element(snapshots: Snapshot, advance_ns: int) -> Any:
    epoch = lal.LIGOTimeGPS(*divmod(to_ns(snapshots.centre - SERIES_REACH) + advance_ns, 10**9))
    series = lal.CreateCOMPLEX8TimeSeries(
        "snr", epoch, 0, 1 / RATE_HZ, lal.DimensionlessUnit, len(snapshots.snr)
    )
    series.data.data = snapshots.snr
    return lalmetaio.series.build_COMPLEX8TimeSeries(series, encoding="base64")


def _psd_series(snapshots: Snapshot) -> Any:
    epoch = lal.LIGOTimeGPS(snapshots.centre // RATE_HZ)
    series = lal.CreateREAL8FrequencySeries(
        "psd", epoch, 0, DELTA_F_HZ, lal.StrainUnit**2 * lal.SecondUnit, len(snapshots.psd)
    )
    series.data.data = snapshots.psd
    return series
