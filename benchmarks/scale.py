"""A million templates on two cores: the gain of the second thread, and a glitch.

The bank is the default one, and a copy of it with other masses. Three detectors are searched, each
with a PSD and factors of its own. The smaller size is a share of the bank's groups.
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
from stream_rp.io.banks import built_in_bank, write_bank
from stream_rp.io.factors_hdf import read_factors
from stream_rp.settings import SearchSettings
from stream_rp.simulation.signals import Glitch, Injection
from verdict import conclude, require
from warm import WarmSearch

CURVES = {
    "H1": "aLIGOLateHighSensitivityP1200087",
    "L1": DESIGN,
    "V1": "AdVDesignSensitivityP1200087",
}
GLITCH_SNR = 120
"""About the loudest that is not gated."""
GLITCH_S, WATCHED_STRIDES = 12.3, 42
BESIDE = {-1.2: (30, 25), 0.4: (40, 35), 1.6: (12, 9), 3.5: (8, 6)}
"""The masses of signals, by their seconds from the glitch."""
SIGNAL_SNR = 14


def doubled_bank():
    """Return the default bank, and each of its templates with masses that differ by up to 2%."""
    bank = built_in_bank("default")
    factors = np.random.default_rng(0).uniform(1, 1.02, (2, len(bank)))
    moved = {"mass1": bank.mass1 * factors[0], "mass2": bank.mass2 * factors[1]}
    return Bank.concatenate([bank, Bank.from_columns(bank.columns() | moved)])


def of_size(factors, count):
    """Return factors of about `count` templates, with the same mix of groups."""
    number = len(factors.groups)
    picks = np.linspace(0, number - 1, round(count / len(factors.bank) * number)).astype(int)
    groups, banks, done = [], [], 0
    for group in (factors.groups[pick] for pick in picks):
        banks.append(factors.bank.take(group.plan.template_ids))
        rows = done + np.arange(group.size)
        plan = replace(group.plan, template_ids=rows, bank_rows=rows)
        groups.append(replace(group, plan=plan))
        done += group.size
    return replace(factors, bank=Bank.concatenate(banks), groups=tuple(groups))


def products_ratio():
    """Return what a second thread gives to matrix products, which share nothing."""
    square, times = np.ones((768, 768), np.float32), []
    for threads in (1, 2):
        began = time.perf_counter()
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda _: (square @ square)[0, 0], range(48)))
        times.append(time.perf_counter() - began)
    return times[0] / times[1]


def rankings_of(signals, times_s, rankings):
    """Return that of each signal's candidate, or zero."""
    return [rankings[np.abs(times_s - own.time) < 0.15].max(initial=0) for own in signals]


def measure(folder, count):
    """Return one size's figures. Each size has a process of its own, for its memory."""
    factors = {name: read_factors(folder / f"{name}.hdf") for name in CURVES}
    if count:
        factors = {name: of_size(own, count) for name, own in factors.items()}
    figures, rounds = {"size": len(factors["H1"].bank)}, []
    with thread_map(2) as both:
        search = WarmSearch(factors, SearchSettings(), both, CURVES)
        for _ in range(7 if count else 3):
            speeds = []
            for mapper in (map, both):
                search.use(mapper)
                speeds.append(search.real_time_factor(16))
            rounds.append([*speeds, speeds[1] / speeds[0], products_ratio()])
        figures.update(zip(("one", "two", "ratio", "products"), np.median(rounds, 0), strict=True))
        if not count:
            signals = [Injection(GLITCH_S + t, *own, snr=SIGNAL_SNR) for t, own in BESIDE.items()]
            glitch = Glitch(GLITCH_S, "H1", GLITCH_SNR, frequency=100, quality=1.5)
            _, alone = search.with_events(signals, 20)
            (took_s, triggers), beside = search.with_events([glitch, *signals], WATCHED_STRIDES)
            figures["rankings"] = [rankings_of(signals, *own) for own in (alone, beside)]
            lag_s = np.cumsum(took_s - 1)
            lag_s -= np.minimum.accumulate(lag_s).clip(max=0)
            figures["glitch"] = [triggers.max(), took_s.max(), lag_s.max(), np.sum(lag_s > 0)]
    return {**figures, "peak": 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9}


def main():
    with tempfile.TemporaryDirectory() as folder:
        bank = Path(folder, "bank.hdf")
        write_bank(bank, doubled_bank(), {})
        builds_s = []
        for name, curve in CURVES.items():
            began = time.perf_counter()
            options = "--psd", curve, "--out", Path(folder, f"{name}.hdf"), "--threads", 2
            subprocess.run(command("factorize", bank, *options), check=True)
            builds_s.append(f"{time.perf_counter() - began:.0f}")
        build_gb = 1024 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e9
        commands = ([sys.executable, __file__, folder, str(count)] for count in (10**5, 0))
        sizes = [json.loads(subprocess.check_output(own)) for own in commands]
    columns = {
        "one": "x real time, 1 thread",
        "two": "2 threads",
        "ratio": "ratio",
        "products": "ratio of plain products",
        "peak": "peak GB, with all three files mapped",
    }
    rows = [[own["size"], *(f"{own[key]:.2f}" for key in columns)] for own in sizes]
    report("Three detectors", ["templates", *columns.values()], rows)
    header = "builds, s|their peak GB"
    header += f"|triggers of a glitch at SNR {GLITCH_SNR}|slowest stride s|most lag s"
    header += f"|late strides of {WATCHED_STRIDES}"
    row = [", ".join(builds_s), f"{build_gb:.1f}", *(f"{v:.6g}" for v in sizes[1]["glitch"])]
    report("The whole bank", header.split("|"), [row])
    rows = [
        [after_s, masses, *(f"{ranking:.1f}" for ranking in rankings)]
        for (after_s, masses), *rankings in zip(BESIDE.items(), *sizes[1]["rankings"], strict=True)
    ]
    header = ["s from the glitch", "masses", "in other noise, without it", "with it"]
    report(f"Rankings of signals at SNR {SIGNAL_SNR}", header, rows)
    require(min(sizes[1]["rankings"][1]) > 12, "every signal beside the glitch is significant")
    require(sizes[1]["glitch"][-1] <= 3, "the search is back in real time within 3 strides")


if __name__ == "__main__":
    if sys.argv[2:]:
        print(json.dumps(measure(Path(sys.argv[1]), int(sys.argv[2])), default=float))
    else:
        main()
        conclude()
