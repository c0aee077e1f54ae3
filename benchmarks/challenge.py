"""A re-creation of the public challenge MLGWSC-1 (arXiv:2209.11146). It is not an entry to it.

    python benchmarks/challenge.py
    python benchmarks/challenge.py --segments 40 80 40     # goes on, for smaller errors

It makes sets 1 and 3 anew from their recipe. Set 3 with a real glitch a minute in each detector
stands in for set 4, whose real noise is not at hand. docs/challenge.md has the method, and all that
differs from the challenge.

Each segment is kept in `--work` as it ends, and none is searched twice by the same code. The tables
use all that are there, so `--segments 0 0 0` only prints them. It ends with status 1 if a bound is
missed.
"""

import argparse
import functools
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np
from scipy import stats

import challenge_ideal
import challenge_search
import challenge_sets
import scenes
from challenge_distance import Injections, resampled, thresholds, with_error
from challenge_sets import MONTH_S, SEGMENT_S, SET_1, SET_3, Binaries, DataSet, Segment
from common import ROOT, report
from sensitivity import version_at
from stream_rp.io.banks import load_bank
from verdict import conclude, require

RATES = (100, 10, 1)
"""False alarms a month."""
_COUNTED_RATES = (10_000, 1000, 300, 100)
_LEAST_OF_IDEAL = 0.98
_LEAST_WITH_GLITCHES = 0.99
_LEAST_CHANCE = 0.005
"""A count of noise candidates fails if one as high, or as low, is less likely."""


@dataclass(frozen=True)
class Case:
    """One of the three searches, with the distances in Mpc that others found at the `RATES`."""

    name: str
    data_set: DataSet
    has_glitches: bool
    published: tuple[tuple[str, tuple[int, int, int]], ...]


GAUSSIAN = Case("set 3", SET_3, False, (("PyCBC", (1734, 1630, 1577)),))
GLITCHY = Case(
    "set 3 with glitches",
    SET_3,
    True,
    (("PyCBC, on set 4", (1722, 1610, 1544)), ("Sage, on set 4", (1859, 1722, 1638))),
)
CASES = (
    Case(
        "set 1",
        SET_1,
        False,
        (
            ("PyCBC", (2687, 2551, 2492)),
            ("Yamamoto 2025", (2743, 2582, 2428)),
            ("the highest claim, not reviewed", (2897, 2772, 2632)),
        ),
    ),
    GAUSSIAN,
    GLITCHY,
)


def _checksum(*modules):
    return scenes.digest([Path(module.__file__).read_text() for module in modules])


class Store:
    """The files in `--work`. Their folders change with the code that makes them."""

    def __init__(self, work):
        self._sets = work / f"sets-{_checksum(challenge_sets)}"
        self._ideal = self._sets / f"ideal-{_checksum(challenge_ideal)}"
        code = _checksum(challenge_search, challenge_sets.real_glitches, challenge_sets.glitches)
        self._search = self._sets / f"stream-rp-{version_at(ROOT, '').checksum}-{code}"

    def binaries(self, data_set):
        return _binaries(data_set, self._sets / f"binaries-{data_set.number}.npz")

    def bank(self, data_set):
        return self._search / f"bank-{data_set.number}.hdf"

    def ideal(self, data_set):
        return self._ideal / f"set-{data_set.number}"

    def searched(self, case):
        return self._search / case.name.replace(" ", "-")


_binaries = functools.cache(Binaries)
_segment = functools.cache(Segment)


def read(folder):
    """Return the results in a folder, by the number of their segment."""
    return {int(path.stem): dict(np.load(path)) for path in folder.glob("*.npz")}


def run_segment(store, case, number, *, only_ideal):
    """Give one segment to the ideal search and to ours, unless their results are stored."""
    ideal = store.ideal(case.data_set) / f"{number}.npz"
    ours = store.searched(case) / f"{number}.npz"
    if not (case.has_glitches or ideal.exists()):
        segment = Segment(store.binaries(case.data_set), number)
        challenge_sets.save(ideal, log_ratios=challenge_ideal.log_ratios(segment))
    if not (only_ideal or ours.exists()):
        segment = Segment(store.binaries(case.data_set), number)
        bank = load_bank(store.bank(case.data_set))
        began_s = time.process_time()
        result = challenge_search.search(segment, bank, has_glitches=case.has_glitches)
        cpu_s = time.process_time() - began_s
        challenge_sets.save(ours, **result, cpu_s=cpu_s)
        print(f"{case.name}, segment {number}: {cpu_s:.0f} CPU s", flush=True)


def run(store, args):
    """Search the segments that are missing, in an order that keeps the cases abreast."""
    wanted = dict(zip(CASES, args.segments, strict=True))
    for data_set in {case.data_set for case in CASES if wanted[case]}:
        if not args.only_ideal:
            challenge_search.place_bank(data_set, store.bank(data_set))
    steps = [(case, number) for case in CASES for number in range(wanted[case])]
    steps.sort(key=lambda step: step[1] / wanted[step[0]])
    step = functools.partial(run_segment, store, only_ideal=args.only_ideal)
    pool = ProcessPoolExecutor(args.jobs)
    try:
        for done in [pool.submit(step, *own) for own in steps]:
            done.result()
    finally:
        pool.shutdown(cancel_futures=True)


class Measurement:
    """Our search of some segments."""

    def __init__(self, binaries, results):
        self.results = dict(sorted(results.items()))
        segments = [_segment(binaries, number) for number in self.results]
        self.injections = Injections(segments)
        self.rankings = np.concatenate([own["rankings"] for own in self.results.values()])
        self.zero_lag = np.concatenate([own["zero_lag"][1] for own in self.results.values()])
        self._scoring = challenge_sets.scoring_factor(binaries.data_set)
        self._slid = {number: own["slid"] for number, own in self.results.items()}

        seconds = np.arange(SEGMENT_S + 1)
        self.noise_s = sum(
            resampled(own.number, seconds[:-1])
            @ np.diff(challenge_search.NoiseTime(own.times_s, SEGMENT_S).before_s(seconds))
            for own in segments
        )

    def thresholds(self, rate):
        """Return the ranking that the slides exceed so often in a month."""
        far_hz = rate / MONTH_S
        _, rankings, shares = np.hstack(list(self._slid.values()))
        order = np.argsort(-rankings)
        # No resampling needs the many slides far below its threshold.
        needed = np.searchsorted(np.cumsum(shares[order]), 1.5 * far_hz * self.noise_s[0]) + 500
        lowest = rankings[order[min(needed, len(order) - 1)]]
        loud = {number: own[:, own[1] >= lowest] for number, own in self._slid.items()}
        counts = np.hstack([resampled(number, own[0]) * own[2] for number, own in loud.items()])
        rankings = np.concatenate([own[1] for own in loud.values()])
        return thresholds(rankings, counts / self.noise_s[:, None], far_hz)

    def distances_mpc(self, rate):
        """Return our sensitive distance, as the challenge scores it."""
        return self._scoring * self.injections.distances_mpc(self.rankings, self.thresholds(rate))

    def ideal_distances_mpc(self, ideal, rate):
        """Return the upper and the lower bound on that of the ideal search, on the same signals."""
        bounds = np.hstack([ideal[number]["log_ratios"] for number in self.results])
        lowest = self.injections.ideal_thresholds(bounds[0], rate / MONTH_S)
        return [self._scoring * self.injections.distances_mpc(own, lowest) for own in bounds]


def _row(label, results, digits=0):
    """Return a row of estimates and errors. A dash means that the data cannot tell."""
    pairs = map(with_error, results)
    text = "{0:.{2}f} +- {1:.{2}f}".format
    return [label, *("-" if np.isnan(pair).any() else text(*pair, digits) for pair in pairs)]


def _require_ratios(what, ratios, least):
    for rate, own in zip(RATES, ratios, strict=True):
        require(own[0] >= least, f"{what} is at least {least}, at {rate} a month")


def print_distances(store, case, ours):
    """Print one case's distances, beside those of the ideal search and the published ones."""
    distances = [ours.distances_mpc(rate) for rate in RATES]
    rows = [_row("our threshold", map(ours.thresholds, RATES), 2), _row("stream-rp", distances)]
    if not case.has_glitches:
        ideal = read(store.ideal(case.data_set))
        upper, lower = zip(*(ours.ideal_distances_mpc(ideal, rate) for rate in RATES), strict=True)
        ratios = np.divide(distances, upper)
        rows += [_row("ideal search, at most", upper), _row("ideal search, at least", lower)]
        rows += [_row("stream-rp / ideal at most", ratios, 3)]
        _require_ratios(f"{case.name} over the ideal search", ratios, _LEAST_OF_IDEAL)
    elif paired := ours.results.keys() & (gaussian := read(store.searched(GAUSSIAN))).keys():
        glitchy, clean = (
            Measurement(store.binaries(SET_3), {number: own[number] for number in paired})
            for own in (ours.results, gaussian)
        )
        ratios = [glitchy.distances_mpc(rate) / clean.distances_mpc(rate) for rate in RATES]
        rows += [_row(f"with glitches / without, in {len(paired)} segments", ratios, 3)]
        _require_ratios("set 3 with glitches over set 3", ratios, _LEAST_WITH_GLITCHES)
    rows += [[f"published: {name}", *own] for name, own in case.published]
    cpu_s = sum(own["cpu_s"] for own in ours.results.values())
    title = (
        f"A re-creation of {case.name}, sensitive distance in Mpc: {len(ours.rankings)} signals, "
        f"{ours.noise_s[0] / 86400:.2f} days of noise, {cpu_s / 60:.0f} CPU minutes"
    )
    report(title, ["false alarms a month", *map(str, RATES)], rows)


def print_counts(case, ours):
    """Count the noise above the slides' thresholds, at zero lag."""
    rows = []
    for rate in _COUNTED_RATES:
        threshold = ours.thresholds(rate)[0]
        expected = rate * ours.noise_s[0] / MONTH_S
        count = np.count_nonzero(ours.zero_lag > threshold)
        chance = min(stats.poisson.cdf(count, expected), stats.poisson.sf(count - 1, expected))
        rows.append([rate, f"{threshold:.2f}", f"{expected:.1f}", count, f"{chance:.3f}"])
        fits = np.isfinite(threshold) and chance >= _LEAST_CHANCE
        require(fits, f"the noise of {case.name} has {rate} candidates a month above its threshold")
    header = ["false alarms a month", "threshold", "expected", "counted", "one-sided chance"]
    report(f"{case.name}: noise at zero lag", header, rows)


def parse_arguments():
    """Read the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add(
        "--segments",
        type=int,
        nargs=3,
        default=[20, 40, 20],
        metavar=("SET1", "SET3", "GLITCHY"),
        help=f"how many of {SEGMENT_S} s each case gets; 20 have a day of noise, and all spectra",
    )
    add("--only-ideal", action="store_true", help="run the ideal search, and not stream-rp")
    add("--jobs", type=int, default=len(os.sched_getaffinity(0)), help="segments that run at once")
    default_work = Path(tempfile.gettempdir()) / "stream-rp-challenge"
    add("--work", type=Path, default=default_work, help="keeps the finished segments")
    return parser.parse_args()


def main():
    args = parse_arguments()
    store = Store(args.work.resolve())
    run(store, args)
    for case in CASES:
        if results := read(store.searched(case)):
            ours = Measurement(store.binaries(case.data_set), results)
            print_distances(store, case, ours)
            print_counts(case, ours)
    print("\nThese are not the challenge's own data. docs/challenge.md says how they differ.")
    conclude()


if __name__ == "__main__":
    main()
