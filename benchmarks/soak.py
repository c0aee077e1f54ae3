"""Six hours of simulated data through the daemon, as fast as it goes, with drift and gaps."""

import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from prometheus_client.parser import text_string_to_metric_families

from common import DESIGN, report
from helpers import GPS, bank_around, read_events, read_summary
from lab import Lab, get
from stream_rp.io.banks import write_bank

HOURS = 6
DURATION_S = 3600 * HOURS
MERGERS = np.arange(100.4, DURATION_S, 200)
SCENE = [
    *(f"--inject=time={t},mass1=20,mass2=12,snr=25" for t in MERGERS),
    *(f"--glitch=time={t},detector=H1,snr=700" for t in range(50, DURATION_S, 600)),
    *(f"--gap=time={t},duration=17,detector=H1" for t in range(130, DURATION_S, 1000)),
    "--gap=time=8000,duration=3600,detector=L1",
    *(
        f"--drift=time={t},duration=300,factor={4 ** (-1) ** n},below=70"
        for n, t in enumerate(range(600, DURATION_S, 2400))
    ),
]


def sample(url):
    """Return how far the search has come, in hours, and each service's memory and descriptors."""
    values = {
        (s.name, s.labels["service"], s.labels.get("detector")): s.value
        for family in text_string_to_metric_families(get(f"{url}/metrics")[1])
        for s in family.samples
    }
    return values.get(("stream_rp_strides_total", "events", "H1"), 0) / 3600, values


def broker_usage(process):
    pages = int(Path(f"/proc/{process}/statm").read_text().split()[1])
    return 4096 * pages, len(list(Path(f"/proc/{process}/fd").iterdir()))


def main():
    with tempfile.TemporaryDirectory() as name, Lab(Path(name)) as lab:
        out, began = Path(name) / "out", time.perf_counter()
        write_bank(Path(name) / "bank.hdf", bank_around(20, 12, count=200, width=0.2), {})
        run = lab.service(
            *(
                "run",
                "--simulate",
                "--start",
                GPS,
                "--duration",
                DURATION_S,
                "--speed",
                "inf",
                *SCENE,
            ),
            *("--bank", Path(name) / "bank.hdf", "--psd", DESIGN, "--threads", 1),
            *("--broker-port", 0, "--out", out),
        ).wait_until_ready()
        seen, restarts = defaultdict(lambda: defaultdict(list)), 0
        while run.popen.poll() is None:
            hours, values = sample(run.url)
            for service, process in run.children().items() if 0 < hours < HOURS else ():
                names = ("resident_memory_bytes", "open_fds")
                usage = [
                    values.get((f"stream_rp_process_{n}", service, None), np.nan) for n in names
                ]
                seen[service][int(hours)].append(
                    broker_usage(process) if service == "broker" else usage
                )
                restarts = max(restarts, values["stream_rp_restarts_total", service, None])
            time.sleep(2)
        times = np.array([event["gps_time"] - GPS for event in read_events(out)])
        once = sum(np.sum(np.abs(times - merger) < 0.5) == 1 for merger in MERGERS)
        livetimes = read_summary(out)["detectors"].values()
        updates, gaps = (
            sum(len(a[kind]) for a in livetimes) for kind in ("refactorizations", "gaps")
        )
        searched = [a["analysed_seconds"] for a in livetimes]
    rows = [
        [
            service,
            *(
                "{:.0f} / {:.0f}".format(*np.nanmedian(own[h], axis=0) / [1e6, 1])
                for h in range(HOURS)
            ),
        ]
        for service, own in seen.items()
    ]
    title = (
        f"{HOURS} h in {time.perf_counter() - began:.0f} s: {once} of {len(MERGERS)} found once, "
        f"{updates} updates, {gaps} gaps, {searched} s searched, {restarts:.0f} restarts"
    )
    report(title, ["median MB / descriptors", *(f"hour {h + 1}" for h in range(HOURS))], rows)


if __name__ == "__main__":
    main()
