"""A whole observing run's bank on two cores. Its file is the argument, and is placed if absent.

The smaller size is a share of that bank's groups. The million is its groups, mapped a second time.
"""

import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from common import DESIGN, report
from stream_rp.bank.table import Bank
from stream_rp.io.factors_hdf import read_factors
from stream_rp.parallel import thread_map
from stream_rp.settings import SearchSettings
from warm import WarmSearch

REGION = "--min-mass 1 --max-mass 100 --max-mass-ratio 50 --max-spin 0.99"
DENSITY = "--minimal-match 0.98 --uncovered 0.25"


def stream_rp(*arguments):
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "stream_rp_services", *map(str, arguments)], check=True)
    return time.perf_counter() - began


def of_size(path, count):
    """Return factors of about `count` templates, with the same mix of groups as the file's."""
    copies = [read_factors(path)]
    share = count / len(copies[0].bank)
    copies += [read_factors(path) for _ in range(int(np.ceil(share)) - 1)]
    every = [group for copy in copies for group in copy.groups]
    picks = np.linspace(0, len(every) - 1, round(share * len(copies[0].groups))).astype(int)
    groups, banks, done = [], [], 0
    for group in (every[number] for number in picks):
        banks.append(copies[0].bank.take(group.plan.template_ids))
        plan = replace(group.plan, template_ids=done + np.arange(len(group.q)))
        groups.append(replace(group, plan=plan))
        done += len(group.q)
    return replace(copies[0], bank=Bank.concatenate(banks), groups=tuple(groups))


def measure(path, count):
    """Print one size's figures. Each size has a process of its own, for its memory."""
    began = time.perf_counter()
    factors = of_size(path, count) if count else read_factors(path)
    loading_s = time.perf_counter() - began
    with thread_map(2) as both:
        threads = [both]
        search = WarmSearch(factors, SearchSettings(), lambda *work: threads[0](*work))
        speeds = []
        for mapper in (map, both) * 3:
            threads[0] = mapper
            speeds.append(search.real_time_factor(3))
    one, two = np.median(speeds[::2]), np.median(speeds[1::2])
    status = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    own_bytes = 1024 * int(status["RssAnon"].split()[0]) + sum(g.nbytes for g in factors.groups)
    peak = f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f}" if not count else "-"
    size = len(factors.bank)
    figures = loading_s, one, two, two / one, 1e6 / two / size, own_bytes / 1e9
    print(size, *(f"{figure:.2f}" for figure in figures), peak)


def main(bank):
    if not bank.exists():
        stream_rp("bank", "place", *REGION.split(), *DENSITY.split(), "--out", bank)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "factors.hdf"
        build_s = stream_rp("factorize", bank, "--psd", DESIGN, "--out", path, "--threads", 2)
        build_gb = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6
        commands = ([sys.executable, __file__, path, str(count)] for count in (10**5, 0, 10**6))
        rows = [subprocess.check_output(command, text=True).split() for command in commands]
    header = "templates|load s|x real time, 1 thread|2 threads|ratio|us each|GB|peak GB"
    report(
        f"One detector; factorized in {build_s:.0f} s and {build_gb:.1f} GB",
        header.split("|"),
        rows,
    )


if __name__ == "__main__":
    measure(Path(sys.argv[1]), int(sys.argv[2])) if sys.argv[2:] else main(Path(sys.argv[1]))
