"""`inject` from end to end: its volume-time against a direct integral, and what its choices cost.

Black holes of 30 + 30 solar masses are injected into Gaussian noise of H1 and L1.
"""

import argparse
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

from common import report

# isort: split
from helpers import scene_of
from reach import UNIVERSE, integrated_volume
from stream_rp.bank.cosmology import YEAR_S
from stream_rp.bank.table import Bank
from stream_rp.io.banks import write_bank
from stream_rp.results.reader import read_volume_time
from stream_rp.simulation.draw_record import CARTESIAN, POPULATION
from stream_rp.simulation.scene import Simulator, write_frames
from stream_rp_services.cli.main import main as stream_rp
from verdict import conclude, require

DETECTORS = "H1", "L1"
MASS = 30.15
SOURCES = """evolution = 0
[one]
rate = 1
mass1 = [30, 30.3]
mass2 = [30, 30.3]
max_spin1 = 0.01
max_spin2 = 0.01
"""
APART_S = 100
"""The injections that are run again lie at least so far apart."""


def command(*arguments):
    """Run one, and return its CPU seconds."""
    began = time.process_time()
    assert stream_rp([*map(str, arguments), "--threads=1"]) == 0
    return time.process_time() - began


def read_set(out):
    """Return the injections, and the volume-time that each stands for."""
    with h5py.File(out / "sensitivity.hdf") as file:
        events, attributes = file["events"][()], dict(file.attrs)
    if CARTESIAN not in events.dtype.names:
        return events, None
    z = events["redshift"]
    volumes = 4 * np.pi * UNIVERSE.differential_comoving_volume(z).to_value("Gpc3/sr") / (1 + z)
    years = attributes["total_analysis_time"] / YEAR_S / attributes["total_generated"]
    ratios = np.exp(events[POPULATION] - events[CARTESIAN])
    return events, years * events["weights"] * ratios * volumes


def against_the_integral(events, terms, duration_s):
    rows = []
    for snr in (5, 8, 12):
        own = terms[events["snr_net"] > snr]
        expected = integrated_volume(MASS, DETECTORS, snr) * duration_s / YEAR_S
        ratio, error = own.sum() / expected, np.linalg.norm(own) / expected
        rows.append([snr, len(own), f"{expected:.3g}", f"{ratio:.2f} +- {error:.2f}"])
        require(abs(ratio - 1) < 3 * error, f"the volume-time above SNR {snr} is the integral's")
    header = ["optimal SNR above", "injections", "integral (Gpc^3 yr)", "set / integral"]
    report("The set, reweighted", header, rows)


def by_threshold(out, events, terms):
    """Show the search's volume-times, and their parts just above the hopeless SNR."""
    rows = []
    for own in read_volume_time(out / "found-and-missed.json"):
        if own["chirp_mass_high"] == np.inf:
            far_hz = own["far_hz"]
            found = events["stream_rp_p_astro"] > 0.5
            if far_hz:
                found = events["stream_rp_far"] <= far_hz * YEAR_S
            volume, error = own["volume_time_gpc3_yr"], own["volume_time_error_gpc3_yr"]
            require(np.isclose(terms[found].sum(), volume, 1e-3, 0), "both files agree")
            faint = [terms[found & (events["snr_net"] < snr)].sum() / volume for snr in (5, 4.5)]
            name = f"1 in {1 / far_hz:.0f} s" if far_hz else "p_astro_final > 0.5"
            shares = [f"{share:.0%}" for share in faint]
            rows.append([name, own["found"], f"{volume:.3g} +- {error:.2g}", *shares])
    report("The search", ["threshold", "found", "VT (Gpc^3 yr)", "below SNR 5", "below 4.5"], rows)


def alone(folder, events):
    """Run some injections again without their neighbours, and compare the rankings."""
    marginal = events[(events["snr_net"] > 7) & (events["snr_net"] < 12)]
    marginal = marginal[np.isfinite(marginal["stream_rp_detection_statistic"])]
    kept = []
    for event in np.sort(marginal, order="time_geocenter"):
        if not kept or event["time_geocenter"] > kept[-1]["time_geocenter"] + APART_S:
            kept.append(event)
    names = [name for name in events.dtype.names if not name.startswith("lnpdraw")]
    with h5py.File(folder / "few.hdf", "w") as file:
        file["events"] = np.array(kept)[names]
    command(
        "inject", folder / "search", "--injections", folder / "few.hdf", "--out", folder / "few"
    )
    name = "stream_rp_detection_statistic"
    change = np.array(kept)[name] - read_set(folder / "few")[0][name]
    mean, error = change.mean(), change.std(ddof=1) / np.sqrt(len(change))
    header = ["injections", "mean change of ranking", "largest"]
    row = [len(change), f"{mean:+.3f} +- {error:.3f}", f"{np.abs(change).max():.2f}"]
    report(f"32 s apart, against {APART_S} s or more", header, [row])
    require(abs(mean) < 0.5, "injections hardly disturb each other")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--duration", type=int, default=2048, help="seconds of strain")
    parser.add_argument("--passes", type=int, default=8)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        simulator = Simulator(scene_of(detectors=DETECTORS, seed=1))
        write_frames(simulator, folder / "frames", args.duration, 256)
        masses = np.geomspace(28, 110, 40)
        write_bank(folder / "bank.hdf", Bank.from_columns({"mass1": masses, "mass2": masses}), {})
        (folder / "sources.toml").write_text(SOURCES)
        search = "--bank", folder / "bank.hdf", "--no-report", "--out", folder / "search"
        replay_s = command("replay", folder / "frames", *search)
        drawing = "--population", folder / "sources.toml", "--passes", args.passes
        inject_s = command("inject", folder / "search", *drawing, "--out", folder / "set")
        print(f"CPU: {replay_s:.0f} s for the replay, {inject_s / args.passes:.0f} s for a pass")
        events, terms = read_set(folder / "set")
        against_the_integral(events, terms, args.duration)
        by_threshold(folder / "set", events, terms)
        alone(folder, events)
    conclude()


if __name__ == "__main__":
    main()
