"""sensitivity.hdf: a run's injections, laid out as the LVK publishes them from O4 on.

docs/rates.md describes it.
"""

from pathlib import Path

import h5py
import numpy as np

from stream_rp.bank import cosmology
from stream_rp.core.arrays import Array
from stream_rp.io.reading import stamp
from stream_rp.results.injection_run import InjectionRun
from stream_rp.results.recovery_report import redshifts
from stream_rp.significance.background import Background
from stream_rp.simulation.draw_columns import KIND
from stream_rp.simulation.injection_table import DEFAULTS

VERSION = 1
_SEARCH = "stream_rp"
_LVK_NAMES = {
    "time": "time_geocenter",
    "mass1": "mass1_detector",
    "mass2": "mass2_detector",
    "distance": "luminosity_distance",
    "ra": "right_ascension",
    "dec": "declination",
}
_ALWAYS = (
    *_LVK_NAMES,
    *(f"spin{body}{axis}" for body in "12" for axis in "xyz"),
    *("polarization", "inclination", "coa_phase", "f_lower"),
)
"""The parameters that are written even if all rows have the default."""


def write_sensitivity(path: Path, run: InjectionRun, background: Background) -> None:
    """Write a run that has injections to `path`, which should come from `atomic_path`."""
    columns = {"row": run.rows, **_parameters(run), **_results(run, background)}
    with h5py.File(path, "w") as file:
        stamp(file, KIND, VERSION)
        file.attrs.update(searches=[_SEARCH], total_analysis_time=run.time_s)
        file.attrs.update(num_accepted=len(run.rows), outside_the_data=run.outside)
        if (draws := run.draws) and (total := run.total_generated) and run.time_s:
            columns |= draws.columns | {"weights": run.exposures_s * total / run.time_s}
            file.attrs.update(total_generated=total, population=draws.label)
            file.attrs["population_mass_shares"] = draws.mass_shares
        layout = [(name, own.dtype) for name, own in columns.items()]
        events = np.rec.fromarrays(list(columns.values()), layout)
        file.create_dataset("events", data=events, fletcher32=True)
        file["segments"] = np.reshape([own.in_seconds() for own in run.segments], (-1, 2))


def _parameters(run: InjectionRun) -> dict[str, Array]:
    columns = {
        _LVK_NAMES.get(name, name): values.astype("S" if values.dtype.kind in "UO" else float)
        for name, values in run.columns.items()
        if name in _ALWAYS or (name != "snr" and np.any(values != DEFAULTS.get(name)))
    }
    z = redshifts(run)
    return columns | {
        "redshift": z,
        "dluminosity_distance_dredshift": cosmology.distance_per_redshift_mpc(z),
        **{f"{mass}_source": run.columns[mass] / (1 + z) for mass in ("mass1", "mass2")},
    }


def _results(run: InjectionRun, background: Background) -> dict[str, Array]:
    """Return the optimal SNRs, and the candidates' significance with rates in a year."""
    recoveries = run.recoveries
    finals = [own.final(background) for own in recoveries]
    detectors = sorted({name for own in recoveries for name in own.optimal_snrs})
    rankings = [own.candidate.ranking_statistic if own.candidate else -np.inf for own in recoveries]
    columns = {
        "snr_net": [own.optimal_snr or 0.0 for own in recoveries],
        **{
            f"snr_{name.removesuffix('1')}": [own.optimal_snrs.get(name, 0.0) for own in recoveries]
            for name in detectors
        },
        f"{_SEARCH}_far": [own.far_hz * cosmology.YEAR_S if own else np.inf for own in finals],
        f"{_SEARCH}_p_astro": [own.p_astro if own else 0.0 for own in finals],
        f"{_SEARCH}_detection_statistic": rankings,
        # The LVK's readers also count an injection as found if this is high, for O1 and O2.
        "semianalytic_observed_phase_maximized_snr_net": [0.0] * len(recoveries),
    }
    return {name: np.array(values, float) for name, values in columns.items()}
