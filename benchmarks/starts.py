"""How long a newcomer waits, beside an earlier commit: python benchmarks/starts.py [COMMIT]

Each tree starts with empty caches and no options. It replays one real event, and then another.
With empty caches again, its daemon starts with the default bank, early warning and three detectors,
and catches up on the frames that wait for it.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import DATA, DESIGN, ROOT, command, report

# isort: split
from against_commit import in_tree
from helpers import GPS, scene_of
from lab import Lab, free_port, write_second
from sensitivity import unpack_commit
from stream_rp.core.time import RATE_HZ, Segment
from stream_rp.simulation.scene import Simulator
from whole_search import AT_ONCE_S, LONGEST_START_S, SITES, memory_by_service

EVENTS = "GW150914", "GW151226"
SETTLING_S = 6
"""The services give freed memory back this often."""


def environment(tree, caches):
    return in_tree(tree)["env"] | dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"), str(caches))


def children_cpu_s():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def replays(tree, folder):
    """Yield each event's seconds of CPU, and on the clock."""
    for name in EVENTS:
        files = sorted((DATA / "strain" / name).glob("*_4_V2-*.hdf5"))
        began = children_cpu_s(), time.perf_counter()
        replay = command("replay", *files, "--out", folder / name)
        variables = environment(tree, folder / "replay-caches")
        subprocess.run(replay, cwd=folder, env=variables, check=True, capture_output=True)
        yield from (children_cpu_s() - began[0], time.perf_counter() - began[1])


def daemon(tree, frames, folder):
    """Return the seconds until it has caught up, and its memory in GB."""
    sources = (f"--frames={name}={frames / name}" for name in SITES)
    options = "--psd", DESIGN, "--early-warning", "--broker-port", free_port()
    with Lab(folder) as lab:
        began = time.perf_counter()
        variables = environment(tree, folder / "daemon-caches")
        run = lab.service("run", *sources, *options, "--out", folder / "run", env=variables)
        while run.metric("strides_total", service="events") < len(SITES) * AT_ONCE_S:
            assert run.popen.poll() is None, run.log
            assert time.perf_counter() - began < LONGEST_START_S, run.log
            time.sleep(2)
        took_s = time.perf_counter() - began
        time.sleep(SETTLING_S)
        memory = memory_by_service(run)
        print(tree.name, ", ".join(f"{name} {gb:.2f} GB" for name, gb in memory.items()))
        assert run.stop() == 0
    return took_s, sum(memory.values())


def main(commits):
    os.environ.pop("PYTHONPATH", None)
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        os.chdir(work)  # Python would look for the package in this folder first.
        whole = Segment(GPS * RATE_HZ, (GPS + AT_ONCE_S) * RATE_HZ)
        for site in SITES:
            strain = Simulator(scene_of(detectors=SITES)).block(site, whole).data
            for second, samples in enumerate(strain.reshape(AT_ONCE_S, -1)):
                write_second(work / "frames" / site, site, GPS + second, samples)
        columns = []
        for tree in [ROOT, *(unpack_commit(commit, work).root for commit in commits)]:
            folder = Path(tempfile.mkdtemp(dir=work))
            columns.append([*replays(tree, folder), *daemon(tree, work / "frames", folder)])
    names = [
        f"{event}, s {clock}" for event in ("first", "second") for clock in ("of CPU", "in all")
    ]
    names += ["the daemon's start, s", "its memory, GB"]
    rows = [
        [
            name,
            *(f"{own:.3g}" for own in figures),
            *(f"{figures[0] / own:.2f}" for own in figures[1:]),
        ]
        for name, *figures in zip(names, *columns, strict=True)
    ]
    report("From empty caches", ["", "ours", *commits, *(f"over {own}" for own in commits)], rows)


if __name__ == "__main__":
    main(sys.argv[1:])
