"""Install the committed tree from a wheel and from git, each in a new environment, and use it."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import DATA, ROOT, report

MERGER_GPS = 1126259462.426


def timed(folder, *command):
    began = time.perf_counter()
    subprocess.run(list(map(str, command)), check=True, cwd=folder, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began


def best_time(out):
    events = map(json.loads, (out / "events.jsonl").read_text().splitlines())
    return max(events, key=lambda event: event["ranking_statistic"])["gps_time"]


def use(folder, requirement):
    """Return how long each step takes. Nothing is pinned, as for a user."""
    folder.mkdir()
    timed(folder, sys.executable, "-m", "venv", "env")
    program = folder / "env" / "bin" / "stream-rp"
    files = sorted((DATA / "strain" / "GW150914").glob("*_4_V2*.hdf5"))
    play = "--play", *files, "--speed", "inf", "--broker-port", 0, "--http", "127.0.0.1:0"
    times = [
        timed(folder, program.with_name("pip"), "install", "--quiet", requirement),
        sorted(timed(folder, program, "--help") for _ in range(5))[2],
        timed(folder, program, "demo"),
        timed(folder, program, "replay", *files, "--out", "replay"),
        timed(folder, program, "run", *play, "--out", "run"),
    ]
    assert (folder / "stream-rp-demo" / "report.html").exists()
    assert all(abs(best_time(folder / out) - MERGER_GPS) < 0.05 for out in ("replay", "run"))
    return [f"{seconds:.2f}" for seconds in times]


def main():
    with tempfile.TemporaryDirectory() as name:
        folder, source = Path(name), f"git+{ROOT.as_uri()}"
        timed(folder, sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", source)
        (wheel,) = folder.glob("*.whl")
        rows = [
            [kind, *use(folder / kind, own)] for kind, own in (("wheel", wheel), ("git", source))
        ]
    report("Seconds", ["from", "install", "--help", "demo", "replay", "run"], rows)


if __name__ == "__main__":
    main()
