"""The whole replay of two detectors beside an earlier commit's, in turns on one core.

    python benchmarks/against_commit.py 6bacea3 [BANK...]

Each tree makes its own factors and has its own defaults. The time is the processor's, and includes
all that a replay does with its candidates before it ends. Then each tree updates its factors for
strain with another spectrum.
"""

import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from common import DATA, DESIGN, ROOT, command, report
from sensitivity import unpack_commit
from stream_rp.io.banks import load_bank

PACING_S = {"black holes": (320, 128), "3ogc_bbh2": (320, 96), "3ogc_bns": (320, 48)}
"""Each bank's warm-up and round. After the warm-up all templates are full of data, and few
candidates are still the best so far. A round holds whole PSD estimates."""
BLACK_HOLES = "--min-mass 13.4 --max-mass 80 --max-mass-ratio 5 --max-spin 0.3"
UPDATES = ("3ogc_bbh2", "3ogc_bns")
ROUNDS = 7
DRIFT = "time=-100,factor=10,below=60"
CORE = {max(os.sched_getaffinity(0))}


def in_tree(tree):
    path = f"{tree}{os.pathsep}{tree / 'services'}"
    return {"env": os.environ | {"PYTHONPATH": path}, "cwd": tree}


def stream_rp(tree, *arguments):
    subprocess.run(command(*arguments), **in_tree(tree), check=True, capture_output=True)


def bank_file(name, folder):
    """Return a bank's file."""
    if name == "black holes":
        stream_rp(ROOT, "bank", "place", *BLACK_HOLES.split(), "--out", folder / "bank.hdf")
        return folder / "bank.hdf"
    return DATA / "banks" / f"{name}.hdf"


def replay(strain, factors, out):
    return "replay", strain, "--factors", factors, "--threads", 1, "--no-report", "--out", out


def in_turns(searches, warm_up_s, round_s, folder):
    """Return (rounds, searches) milliseconds for each second of both detectors."""
    processes = []
    for tree, factors in searches:
        search = replay(folder / "frames", factors, tempfile.mkdtemp(dir=folder))
        arguments = Path(__file__).with_name("paced.py"), warm_up_s, round_s, *search
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        line = [sys.executable, *map(str, arguments)]
        processes.append(subprocess.Popen(line, **in_tree(tree), **pipes))
    for process in processes:
        float(process.stdout.readline())
        os.sched_setaffinity(process.pid, CORE)

    def turn(process):
        print(file=process.stdin, flush=True)
        return 1e3 * float(process.stdout.readline()) / round_s

    times = np.array([[turn(process) for process in processes] for _ in range(ROUNDS)])
    for process in processes:
        process.communicate()
    return times


def update_s(tree, factors, folder):
    """Return the time of an update, as a replay with a PSD that does not fit reports it."""
    out = Path(tempfile.mkdtemp(dir=folder))
    stream_rp(tree, *replay(folder / "drifted", factors, out))
    summary = json.loads((out / "summary.json").read_text())
    return summary["detectors"]["H1"]["refactorizations"][0]["seconds"]


def main():
    commit, *names = sys.argv[1:]
    speeds, updates = [], []
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor(2) as pool:
        folder = Path(name)
        trees = [ROOT, unpack_commit(commit, folder).root]
        files = [folder / "ours.hdf", folder / "theirs.hdf"]
        length_s = max(first + (ROUNDS + 1) * each for first, each in PACING_S.values())
        stream_rp(ROOT, "simulate", "--duration", length_s, "--out", folder / "frames")
        drifted = "--detectors", "H1", "--duration", 100, "--drift", DRIFT
        stream_rp(ROOT, "simulate", *drifted, "--out", folder / "drifted")
        for bank in names or PACING_S:
            file = bank_file(bank, folder)
            build = "factorize", file, "--psd", DESIGN, "--threads", 1, "--out"
            builds = [
                pool.submit(stream_rp, t, *build, f) for t, f in zip(trees, files, strict=True)
            ]
            for one in builds:
                one.result()
            ours, theirs = zip(trees, files, strict=True)
            old, new = in_turns([theirs, ours], *PACING_S[bank], folder).T
            ratio = f"{old.sum() / new.sum():.2f} ({min(old / new):.2f}-{max(old / new):.2f})"
            size = len(load_bank(file))
            speeds.append([bank, size, f"{old.mean():.1f}", f"{new.mean():.1f}", ratio])
            if bank in UPDATES:
                old_s, new_s = (update_s(*own, folder) for own in (theirs, ours))
                updates.append([bank, f"{old_s:.1f}", f"{new_s:.1f}", f"{new_s / old_s:.2f}"])
    header = ["bank", "templates", f"{commit}, ms", "ours, ms", "speed (range of the rounds)"]
    report("For each further second of two detectors", header, speeds)
    report("An update", ["bank", f"{commit}, s", "ours, s", "ratio"], updates)


if __name__ == "__main__":
    main()
