"""A whole observing run's bank on two cores. Its file is the argument, and is placed if absent.

The smaller size is a share of that bank's groups. The million has some of them a second time.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np

from common import DESIGN, command, report
from stream_rp.bank.table import Bank
from stream_rp.core.parallel import thread_map
from stream_rp.io.factors_hdf import read_factors
from stream_rp.settings import SearchSettings
from warm import WarmSearch

REGION = "--min-mass 1 --max-mass 100 --max-mass-ratio 30 --max-spin 0.9"
DENSITY = "--minimal-match 0.98 --uncovered 0.15"
GLITCH_SNR = 120
"""About the loudest that is not gated."""


def of_size(path, count):
    """Return factors of about `count` templates, with the same mix of groups as the file's."""
    copies = [read_factors(path)]
    share, number = count / len(copies[0].bank), len(copies[0].groups)
    copies += [read_factors(path) for _ in range(int(np.ceil(share)) - 1)]
    every = [group for copy in copies for group in copy.groups]
    picks = np.linspace(0, len(every) - 1, round(share * number)).astype(int)
    groups, banks, done = [], [], 0
    for group in (every[pick] for pick in picks):
        banks.append(copies[0].bank.take(group.plan.template_ids))
        plan = replace(group.plan, template_ids=done + np.arange(len(group.q)))
        groups.append(replace(group, plan=plan))
        done += len(group.q)
    return replace(copies[0], bank=Bank.concatenate(banks), groups=tuple(groups))


def products_ratio():
    """Return what a second thread gives to matrix products, which share nothing."""
    square, times = np.ones((768, 768), np.float32), []
    for threads in (1, 2):
        began = time.perf_counter()
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda _: (square @ square)[0, 0], range(48)))
        times.append(time.perf_counter() - began)
    return times[0] / times[1]


def measure(path, count):
    """Return one size's figures. Each size has a process of its own, for its memory."""
    began = time.perf_counter()
    factors = of_size(path, count) if count else read_factors(path)
    figures, rounds = {"size": len(factors.bank), "load": time.perf_counter() - began}, []
    with thread_map(2) as both:
        mapper = both
        search = WarmSearch(factors, SearchSettings(snr_threshold=4.5), lambda *work: mapper(*work))
        for _ in range(7):
            speeds = []
            for mapper in (map, both):  # noqa: B007
                speeds.append(search.real_time_factor(4))
            rounds.append([*speeds, speeds[1] / speeds[0], products_ratio()])
        figures.update(zip(("one", "two", "ratio", "products"), np.median(rounds, 0), strict=True))
        status = dict(
            line.split(":") for line in Path("/proc/self/status").read_text().splitlines()
        )
        mapped = sum(group.nbytes for group in factors.groups)
        figures["held"] = (1024 * int(status["RssAnon"].split()[0]) + mapped) / 1e9
        if not count:
            took_s, triggers = search.after_a_glitch(GLITCH_SNR, 40)
            lag_s = np.cumsum(took_s - 1)
            lag_s -= np.minimum.accumulate(lag_s).clip(max=0)
            figures["glitch"] = [triggers.max(), took_s.max(), lag_s.max(), np.sum(lag_s > 0)]
    return {**figures, "peak": 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9}


def main(bank):
    if not bank.exists():
        place = command("bank", "place", *REGION.split(), *DENSITY.split(), "--out", bank)
        subprocess.run(place, check=True)
    with tempfile.TemporaryDirectory() as folder:
        path, began = Path(folder) / "factors.hdf", time.perf_counter()
        build = command("factorize", bank, "--psd", DESIGN, "--out", path, "--threads", 2)
        subprocess.run(build, check=True)
        build_s = time.perf_counter() - began
        build_gb = 1024 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e9
        commands = ([sys.executable, __file__, path, str(count)] for count in (10**5, 0, 10**6))
        sizes = [json.loads(subprocess.check_output(own)) for own in commands]
    columns = {
        "one": "x real time, 1 thread",
        "two": "2 threads",
        "ratio": "ratio",
        "products": "ratio of plain products",
        "held": "GB held",
    }
    rows = [
        [own["size"], *(f"{own[key]:.2f}" for key in columns), f"{own['size'] * own['two']:,.0f}"]
        for own in sizes
    ]
    report("One detector", ["templates", *columns.values(), "in real time"], rows)
    real = sizes[1]
    header = "build s|its peak GB|load s|search's peak GB"
    header += f"|triggers of a glitch at SNR {GLITCH_SNR}|slowest stride s|most lag s|strides late"
    row = [f"{value:.1f}" for value in (build_s, build_gb, real["load"], real["peak"])]
    report("The real bank", header.split("|"), [[*row, *(f"{v:.6g}" for v in real["glitch"])]])


if __name__ == "__main__":
    if sys.argv[2:]:
        print(json.dumps(measure(Path(sys.argv[1]), int(sys.argv[2])), default=float))
    else:
        main(Path(sys.argv[1]))
