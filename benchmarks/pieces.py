"""One replay against two halves that `catalog` joins, and against one that is killed and goes on.

    python benchmarks/pieces.py [SECONDS]

The strain is two detectors of the sensitivity benchmark's scene, with glitches, drift and a signal
every 17 s, searched with its 419 templates. The halves are cut in two ways. By --start and --end,
each can read the other's strain as a margin. By files, as on two machines, neither can.
"""

import json
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import scenes
from common import command, report, use_one_core
from helpers import read_events, read_summary
from stream_rp.io.layout import PROGRESS, chunk_files
from verdict import conclude, require
from volume import Result

SECONDS = int(sys.argv[1]) if len(sys.argv) > 1 else 3200
CHUNKS = 6
RATES_HZ = 1 / 60, 1 / 3600, 1 / 86400
SAME_S = 0.1
"""Candidates within this time are the same."""


def replay(folder, name, *strain):
    """Return the command line of a replay. Rankings and rates do not depend on the sampling."""
    options = "--bank", folder / "bank.hdf", "--no-report", "--no-posteriors"
    return command("replay", *strain, *options, "--out", folder / name)


def run(arguments):
    subprocess.run(arguments, check=True, stdout=sys.stderr)


def halves(folder, name, first, second):
    run(replay(folder, f"{name} 1", *first))
    run(replay(folder, f"{name} 2", *second))
    parts = folder / f"{name} 2", folder / f"{name} 1"
    run(command("catalog", *parts, "--no-report", "--out", folder / name))


def killed(folder, name, *strain):
    """Kill a replay once half its chunks are stored, and give its command again."""
    out = folder / name
    arguments = replay(folder, name, *strain, "--span", SECONDS // CHUNKS)
    with subprocess.Popen(arguments, stdout=sys.stderr) as process:
        while process.poll() is None and len(chunk_files(out)) < CHUNKS // 2:
            time.sleep(1)
        process.kill()
    require(process.returncode == -signal.SIGKILL, "the replay is killed before its end")
    left = json.loads((out / PROGRESS).read_text())
    print(f"Killed with {left['stored_chunks']} of {left['chunks']} chunks stored")
    before = {path: path.stat().st_mtime_ns for path in chunk_files(out)}
    run(arguments)
    after = {path: path.stat().st_mtime_ns for path in chunk_files(out)}
    require(before.items() <= after.items(), "no finished chunk is written again")
    require(len(after) == left["chunks"], "no time is in two chunks")


def thresholds(out):
    curve = read_summary(out)["background"]["H1,L1"]
    result = Result([], curve["ranking_statistic"], curve["far_hz"])
    return np.array([result.threshold(far_hz) for far_hz in RATES_HZ])


def agreement(folder, name):
    """Return the table's row for one way, against the one replay."""
    outs = folder / "one", folder / name
    one, other = map(read_events, outs)
    pairs = [(a, b) for a in one for b in other if abs(a["gps_time"] - b["gps_time"]) < SAME_S]
    changes = np.array([abs(a["ranking_statistic"] - b["ranking_statistic"]) for a, b in pairs])
    p_astro = max(abs(a["p_astro_final"] - b["p_astro_final"]) for a, b in pairs)
    shifts = np.abs(np.subtract(*map(thresholds, outs)))
    seconds = (read_summary(out)["detectors"]["H1"]["analysed_seconds"] for out in outs)
    require(changes.max() <= 0.5, f"the same rankings to 0.5: {name}")
    require(shifts.max() <= 0.3, f"the same thresholds to 0.3: {name}")
    return [
        name,
        f"{np.subtract(*seconds):.1f}",
        f"{len(one)}, {len(other)}, {len(pairs)}",
        f"{np.median(changes):.3f}",
        f"{changes.max():.3f}",
        np.count_nonzero(changes > 0.5),
        f"{p_astro:.3f}",
        ", ".join(f"{shift:.3f}" for shift in shifts),
    ]


def measure(folder):
    scene = scenes.Scene.of("bbh", "glitchy", 1, (SECONDS - scenes.LEAD_S) // scenes.INTERVAL_S)
    scenes.write_bank(scene, folder / "bank.hdf")
    for detector in scenes.LIGO:
        scenes.write_detector(scene, detector, folder)
    strain = folder / "injected"
    files = sorted(strain.glob("*/*.gwf"), key=lambda path: path.name.split("-")[2])
    middle = len(files) // 4 * 2
    seam = files[middle].name.split("-")[2]

    run(replay(folder, "one", strain))
    halves(folder, "halves by time", (strain, "--end", seam), (strain, "--start", seam))
    halves(folder, "halves by files", files[:middle], files[middle:])
    killed(folder, "killed", strain)
    header = [
        *("way", "seconds lost", "candidates in one, here, both"),
        *("median change of ranking", "largest", "above 0.5", "of p_astro_final"),
        "of thresholds at one a minute, hour, day",
    ]
    rows = [agreement(folder, name) for name in ("halves by time", "halves by files", "killed")]
    report(f"Against one replay of {scene.duration_s} s", header, rows)


if __name__ == "__main__":
    use_one_core()
    with tempfile.TemporaryDirectory() as name:
        measure(Path(name))
    conclude()
