"""`stream-rp replay` on real events, beside the 4-OGC catalogue. Name any, or `catalogue`.

Each event is replayed with no options. The first replay starts with empty caches, as after an
installation. The catalogue is one replay of all real stretches, with the bank bbh.
"""

import argparse
import csv
import math
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import DATA, ROOT, command, report

sys.path[:0] = [str(ROOT / "tests"), str(ROOT / "tests" / "replay")]
from test_real_events import EVENTS

from helpers import read_events
from verdict import conclude, require

STARS = {"GW190425": ("*.gwf", 1240215503.019, (11.1,))}
"""The SNR is what PyCBC finds in this file, which has only the last 16 s of the signal."""
SAME_S = 0.15
LONE = ("GW250114", "GW200112_155838")
"""Each is loud in one detector only."""


def best_candidate(name, pattern, folder):
    files = sorted((DATA / "strain" / name).glob(pattern))
    replay = command("replay", *files, "--overwrite", "--out", folder)
    caches = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"), folder)
    began = time.perf_counter()
    subprocess.run(replay, check=True, capture_output=True, env=os.environ | caches)
    return max(
        read_events(Path(folder)), key=lambda e: e["ranking_statistic"]
    ), time.perf_counter() - began


def show_catalogue(out):
    """Replay all stretches, or go on with the replay in `out`, and compare it with events.csv."""
    replay = command("replay", DATA / "real" / "strain", "--bank", "bbh", "--out", out)
    subprocess.run(replay, check=True, stdout=subprocess.DEVNULL)
    with (DATA / "real" / "events.csv").open() as file:
        known = list(csv.DictReader(file))
    others = sorted(read_events(out), key=lambda event: -event["p_astro_final"])
    rows, found = [], set()
    for event in known:
        near = [own for own in others if abs(own["gps_time"] - float(event["gps_time"])) < SAME_S]
        others = [own for own in others if own not in near]
        rows.append([event["name"], event["p_astro"] or "-", *(cells(near[0]) if near else "----")])
        if near and near[0]["p_astro_final"] > 0.5:
            found.add(event["name"])
    others = [own for own in others if own["p_astro_final"] > 0.5]
    rows += [[f"GPS {own['gps_time']:.2f}", "-", *cells(own)] for own in others]

    listed = {event["name"] for event in known if float(event["p_astro"] or 0) > 0.5}
    title = (
        f"p_astro_final is above 0.5 for {len(found & listed)} of 4-OGC's {len(listed)}, "
        f"{len(found - listed)} other known events and {len(others)} unknown"
    )
    report(title, ["event", "4-OGC", "p_astro_final", "p_astro", "ranking", "SNR"], rows)
    require(len(listed - found) <= 2, "all but two of 4-OGC's events are above 0.5")
    require(found.issuperset(LONE), f"{' and '.join(LONE)} are above 0.5")
    require(len(others) <= 3, "at most three unknown candidates are above 0.5")
    require(all(own["p_astro_final"] <= 0.95 for own in others), "no unknown one is above 0.95")


def cells(event):
    probabilities = (f"{event[name]:.3f}" for name in ("p_astro_final", "p_astro"))
    return *probabilities, f"{event['ranking_statistic']:.1f}", f"{event['network_snr']:.1f}"


def show_events(events):
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, (pattern, merger, snrs) in events.items():
            event, wall_s = best_candidate(name, pattern, folder)
            snr, published = event["network_snr"], math.hypot(*snrs)
            if merger:
                require(abs(event["gps_time"] - merger) <= 0.05, f"{name} is the top candidate")
                require(snr >= 0.9 * published, f"{name} has 90% of the published SNR")
            compared = (
                [
                    f"{1e3 * (event['gps_time'] - merger):+.0f}",
                    f"{published:.1f}",
                    f"{snr / published:.0%}",
                ]
                if merger
                else ["-"] * 3
            )
            rank = event["ranking_statistic"]
            rows.append([name, f"{rank:.1f}", f"{snr:.1f}", *compared, f"{wall_s:.0f}"])
            peak_gb = 1024 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e9
            rows[-1] += [f"{event['p_astro']:.3f}", f"{peak_gb:.1f}"]
    header = ["data", "ranking", "SNR", "time error ms", "published", "share", "wall s"]
    header += ["p_astro", "peak GB so far"]
    report("Top candidates with the default bank", header, rows)


def main():
    events = {**EVENTS, **STARS, "O3b-glitch": ("*", None, ())}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*events, "catalogue"])
    parser.add_argument("--work", type=Path, help="keep the catalogue here")
    args = parser.parse_args()
    if unknown := set(args.names) - {*events, "catalogue"}:
        parser.error(f"no event is named {', '.join(sorted(unknown))}")
    if named := {name: own for name, own in events.items() if name in args.names}:
        show_events(named)
    if "catalogue" in args.names:
        with tempfile.TemporaryDirectory() as scratch:
            show_catalogue(args.work or Path(scratch))


if __name__ == "__main__":
    main()
    conclude()
