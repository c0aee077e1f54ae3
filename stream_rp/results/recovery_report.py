"""The content of found-and-missed.json: each injection's fate, and how far the search sees."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stream_rp.bank import cosmology
from stream_rp.core.arrays import Array
from stream_rp.results.distance_scales import Scales, distance_scales
from stream_rp.results.event_table import LEAST_P_ASTRO
from stream_rp.results.injection_run import InjectionRun, Recovery
from stream_rp.results.sensitive_volume import Reweighted, Shells, Volumes
from stream_rp.significance.background import Background
from stream_rp.significance.final import Final
from stream_rp.significance.record import Record
from stream_rp.simulation.masses import CHIRP_EDGES, mass_bins

Row = dict[str, Any]
"""An injection in found-and-missed.json."""

_DAY_S = 86400
_RATES_HZ = (1 / 60, 1 / 600, 1 / 3600, 1 / _DAY_S, 1 / (30 * _DAY_S), 1 / cosmology.YEAR_S)
_FINAL = "far_final_hz"


@dataclass
class Published:
    """What has been published at an injection's time."""

    record: Record | None = None
    warned_s: float | None = None
    """The lead of the first early warning."""


def recovery_report(
    run: InjectionRun,
    far_threshold_hz: float,
    background: Background | None,
    published: Sequence[Published] | None = None,
    scales: Scales | None = None,
) -> dict[str, Any]:
    """Describe a run.

    Parameters
    ----------
    background
        The whole search's. Without it, as in the daemon, there are no final rates.
    published
        For each injection. Without it, one is found if the catalogue would have it, and all rates
        are the final ones.
    scales
        Those of a set without draw densities, if more of the set is known than the run has.
    """
    finals = [own.final(background) if background else None for own in run.recoveries]
    rows = _rows(run, finals, published or [Published()] * len(finals))
    is_found = [bool(row["id"]) for row in rows]
    likely = np.array([(row["p_astro_final"] or 0) > LEAST_P_ASTRO for row in rows], bool)
    counted, estimated = "far_hz", "far_estimate_hz"
    if published is None:
        is_found = (_at_most(rows, _FINAL, far_threshold_hz) | likely).tolist()
        counted = estimated = _FINAL
    sensitivity = _Sensitivity(run, scales)
    return {
        "found": [row for row, own in zip(rows, is_found, strict=True) if own],
        "missed": [row for row, own in zip(rows, is_found, strict=True) if not own],
        "outside_the_data": run.outside,
        "livetime_s": run.time_s,
        "total_generated": run.total_generated,
        "mass_frame": sensitivity.frame,
        "sensitivity": [
            {
                "far_hz": far_hz,
                **sensitivity.of(_at_most(rows, counted, far_hz)),
                "estimated": sensitivity.of(_at_most(rows, estimated, far_hz)),
                "final": sensitivity.of(_at_most(rows, _FINAL, far_hz)) if background else None,
            }
            for far_hz in (far_threshold_hz, *(own for own in _RATES_HZ if own < far_threshold_hz))
        ],
        "likely_signals": sensitivity.of(likely) if background else None,
    }


def redshifts(run: InjectionRun) -> Array:
    """Return each injection's: as it was drawn, or else that of its distance."""
    return (
        run.draws.columns["redshift"] if run.draws else cosmology.redshift(run.columns["distance"])
    )


def _rows(
    run: InjectionRun, finals: Sequence[Final | None], published: Sequence[Published]
) -> list[Row]:
    columns = {
        "row": run.rows,
        "gps_time": run.columns["time"].astype(float),
        **{name: run.columns[name].astype(float) for name in ("mass1", "mass2", "distance")},
        "redshift": redshifts(run),
    }
    rows = []
    for place, fate in enumerate(zip(run.recoveries, finals, published, strict=True)):
        rows.append({name: values.item(place) for name, values in columns.items()} | _fate(*fate))
        if not rows[-1]["distance"]:
            rows[-1] |= {"distance": None, "redshift": None}
    return rows


def _fate(recovery: Recovery, final: Final | None, published: Published) -> Row:
    """Return what is known of an injection's candidate. One that is published speaks for itself."""
    row: Row = {
        "optimal_snr": recovery.optimal_snr,
        "optimal_snrs": dict(sorted(recovery.optimal_snrs.items())),
        **dict.fromkeys(["id", "network_snr", "ranking_statistic", "far_hz", "far_estimate_hz"]),
        "far_final_hz": final and final.far_hz,
        "far_final_is_modelled": final and final.is_modelled,
        "p_astro_final": final and final.p_astro,
    }
    if record := published.record:
        row |= {name: getattr(record, name) for name in row if not name.startswith("optimal")}
    elif candidate := recovery.candidate:
        row["network_snr"] = math.hypot(
            *(own["snr"] for own in candidate.description.detectors.values())
        )
        row["ranking_statistic"] = candidate.ranking_statistic
    return row | {"warned_seconds": published.warned_s}


def _at_most(rows: Sequence[Row], rate: str, highest_hz: float) -> Array:
    return np.array([row[rate] is not None and row[rate] <= highest_hz for row in rows], bool)


class _Sensitivity:
    """A run's volumes: for all masses together, and for each bin of chirp mass that it has."""

    def __init__(self, run: InjectionRun, scales: Scales | None) -> None:
        self._whole: Volumes
        self._bins: dict[int, Volumes]
        self.frame = "source"
        """That of the bins' masses."""
        if run.draws and run.draws.mass_shares.any() and run.segments:
            bins = mass_bins(*(run.draws.columns[f"mass{body}_source"] for body in "12"))
            self._whole = Reweighted(run, np.arange(len(bins)), share=1)
            self._bins = {
                number: Reweighted(run, np.flatnonzero(bins == number), share)
                for number, share in enumerate(run.draws.mass_shares)
                if share and number in bins
            }
            return
        mass1, mass2, distance = (run.columns[name] for name in ("mass1", "mass2", "distance"))
        scales = scales or distance_scales(mass1, mass2, distance)
        shift = 1 + cosmology.redshift(distance)
        if not scales.is_source_frame:
            # Bins in the other frame would sort the rows by distance too.
            self.frame, shift = "detector", np.ones(len(distance))
        rows = np.flatnonzero(distance)
        bins = mass_bins(mass1 / shift, mass2 / shift)[rows]
        self._whole = Shells(run, rows, scales)
        self._bins = {
            own: Shells(run, rows[bins == own], scales) for own in np.unique(bins).tolist()
        }

    def of(self, found: Array) -> dict[str, Any]:
        """Return how many injections are found, and in what volumes."""
        by_mass = [
            {
                "chirp_mass": CHIRP_EDGES[number : number + 2].tolist(),
                "injections": len(volumes.rows),
                **volumes.reach(found),
            }
            for number, volumes in self._bins.items()
        ]
        return {**self._whole.reach(found), "found": int(found.sum()), "by_mass": by_mass}
