"""The daemon with the default bank, early warning and three detectors, on frames in real time.

It is given two minutes at once, and the rest on time. Two neutron stars merge at SNR 40, and each
LIGO detector has a glitch. The clock is outside the daemon.
"""

import os
import tempfile
import time
from pathlib import Path

import numpy as np

from common import DESIGN, report

# isort: split
from helpers import GPS, read_summary, scene_of
from lab import Lab, free_port, write_second
from stream_rp.core.time import RATE_HZ, Segment
from stream_rp.simulation.scene import Simulator
from stream_rp.simulation.signals import Glitch, Injection
from verdict import conclude, require

SITES = ("H1", "L1", "V1")
AT_ONCE_S = 110
MERGER_S = 180.4
END_S = 215
LONGEST_START_S = 900


def memory_by_service(run):
    """Return the memory in GB of the supervisor and of each service, with shared pages once."""
    memory = {}
    for name, pid in {"run": run.popen.pid, **run.children()}.items():
        lines = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
        kilobytes = sum(int(line.split()[1]) for line in lines if line.startswith("Pss:"))
        memory[name] = kilobytes * 1024 / 1e9
    return memory


def usage(run):
    """Return the services' processor seconds, and their memory in GB."""
    seconds = 0
    for pid in run.children().values():
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        seconds += (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
    return seconds, sum(memory_by_service(run).values())


def is_merger(versions):
    return abs(versions[-1][1]["gps_time"] - GPS - MERGER_S) < 0.5


def main(folder, lab):
    scene = scene_of(
        detectors=SITES,
        injections=[Injection(MERGER_S, 1.4, 1.4, snr=40)],
        glitches=[Glitch(190.5, "H1", 60), Glitch(200.5, "L1", 2000)],
    )
    whole = Segment(GPS * RATE_HZ, (GPS + END_S) * RATE_HZ)
    strain = {name: Simulator(scene).block(name, whole).data.reshape(END_S, -1) for name in SITES}

    def deliver(second):
        for name in SITES:
            write_second(folder / name, name, GPS + second, strain[name][second])

    for second in range(AT_ONCE_S):
        deliver(second)
    port, out = free_port(), folder / "out"
    began = time.time()
    frames = (f"--frames={name}={folder / name}" for name in SITES)
    options = "--psd", DESIGN, "--early-warning", "--broker-port", port, "--out", out
    run = lab.service("run", *frames, *options)
    listener = lab.listen(port)
    while run.metric("strides_total", service="events") < len(SITES) * AT_ONCE_S:
        assert run.popen.poll() is None and time.time() - began < LONGEST_START_S, run.log
        time.sleep(2)
    origin = time.time() - AT_ONCE_S
    cpu_s, _ = usage(run)
    behind = []
    for second in range(AT_ONCE_S, END_S):
        time.sleep(max(0, origin + second + 0.95 - time.time()))
        behind.append(second - run.metric("strides_total", service="events") / len(SITES))
        time.sleep(max(0, origin + second + 1 - time.time()))
        deliver(second)
    cores = (usage(run)[0] - cpu_s) / (END_S - AT_ONCE_S)
    figures = f"{cores:.2f}", f"{usage(run)[1]:.1f}", f"{np.mean(np.array(behind) < 0.5):.0%}"
    assert run.stop() == 0
    header = (
        "templates|s to start and catch up|cores|GB|strides done within 1 s|most strides behind"
    )
    row = read_summary(out)["templates"], f"{origin + AT_ONCE_S - began:.0f}", *figures, max(behind)
    report("Three detectors", header.split("|"), [row])

    versions = {}
    for at, event in zip(listener.times, listener.events, strict=True):
        if event["far_estimate_hz"] < 1 / 3600:
            versions.setdefault(event["id"], []).append((at, event))
    rows = []
    for name, ((first_at, _), *_, (final_at, final)) in versions.items():
        mapped_at = (out / "candidates" / name / "skymap.fits").stat().st_mtime
        times = (
            first_at - origin - MERGER_S,
            final["gps_time"] - GPS - MERGER_S,
            mapped_at - final_at,
        )
        related = len(final["related"])
        rows.append([name, f"{final['network_snr']:.1f}", related, *(f"{t:+.3f}" for t in times)])
    leads_s = [own[-1][1]["early_warning_seconds"] for own in versions.values() if is_merger(own)]
    require(0 in leads_s, "the merger is announced")
    require(any(leads_s), "it has an early warning")
    header = "id|SNR|related|announced, s from merger|time error s|map, s after the final version"
    report("Significant candidates", header.split("|"), rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, Lab(Path(scratch)) as started:
        main(Path(scratch), started)
    conclude()
