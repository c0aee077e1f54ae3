"""The whole replay of two detectors beside an earlier commit's, each with its own defaults.

    python benchmarks/against_commit.py a63cb27 [BANK...]

Both run at once, one on each core, from the same factor file. Each replays a short and a long
stretch, so that the difference leaves out start-up and the filling of the buffers.
"""

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from resource import RUSAGE_CHILDREN, getrusage

import scenes
from common import DATA, DESIGN, ROOT, command, report
from sensitivity import unpack_commit

BANKS = {"420 templates": 1200, "default": 240, "3ogc_bbh2": 240, "3ogc_bns": 240}
"""The seconds that are timed with each."""
SHORT_S = 64
GPS = 1_300_000_000


def stream_rp(tree, *arguments):
    """Run a command of one source tree, and return its processor time."""
    environment = os.environ | {"PYTHONPATH": f"{tree}{os.pathsep}{tree / 'services'}"}
    before = sum(getrusage(RUSAGE_CHILDREN)[:2])
    subprocess.run(command(*arguments), env=environment, cwd=tree, check=True, capture_output=True)
    return sum(getrusage(RUSAGE_CHILDREN)[:2]) - before


def milliseconds(tree, folder, seconds):
    """Return the time for each second of both detectors. The first replay compiles the kernels."""
    search = (folder / "frames", "--factors", folder / "factors.hdf", "--threads", 1)
    with tempfile.TemporaryDirectory() as out:
        _, short, long = (
            stream_rp(tree, "replay", *search, "--no-report", "--out", out, "--end", GPS + end)
            for end in (12, SHORT_S, SHORT_S + seconds)
        )
    return 1e3 * (long - short) / seconds


def bank_file(name, folder):
    """Return the argument that names a bank, if it needs one."""
    if name == "420 templates":
        scenes.write_bank(scenes.Scene.of("bbh", "gaussian", 1, 0), folder / "bank.hdf")
        return [folder / "bank.hdf"]
    return [] if name == "default" else [DATA / "banks" / f"{name}.hdf"]


def main():
    commit, *names = sys.argv[1:]
    rows = []
    with tempfile.TemporaryDirectory() as name, ProcessPoolExecutor(2) as pool:
        folder = Path(name)
        trees = [ROOT, unpack_commit(commit, folder).root]
        scene = ("--start", GPS, "--duration", SHORT_S + max(BANKS.values()))
        stream_rp(ROOT, "simulate", *scene, "--out", folder / "frames")
        for bank in names or BANKS:
            factorize = ("factorize", *bank_file(bank, folder), "--psd", DESIGN)
            stream_rp(ROOT, *factorize, "--out", folder / "factors.hdf")
            ours, theirs = pool.map(milliseconds, trees, [folder] * 2, [BANKS[bank]] * 2)
            rows.append([bank, f"{ours:.1f}", f"{theirs:.1f}", f"{theirs / ours:.2f}"])
    report("Milliseconds for each second of H1 and L1", ["bank", "ours", commit, "speed"], rows)


if __name__ == "__main__":
    main()
