"""One core: our worker beside the `matchedfilter` package's kernels, and our profile.

The peer gets only its kernel timed, on templates that are taken to be de-chirped to 1/4 s.
"""

import time
from functools import partial

from common import DATA, DESIGN, cached_factors, report, use_one_core

use_one_core()

import matchedfilter
import numpy as np

from stream_rp.bank.checking import template_matrix
from stream_rp.io.banks import load_bank
from stream_rp.io.psds import load_psd
from stream_rp.settings import SearchSettings
from verdict import conclude, require
from warm import WarmSearch

THRESHOLD, BLOCKS, TEMPLATES, BLOCK_S, VALID_S = 5.5, 16, 128, 2, 1.75
SITES = ("H1", "L1")
ROUND_S = 16


def best_time(work, repeats=3):
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def peer(bank, psd, rate_hz, screened):
    """Return a function that times the peer, as templates in real time."""
    n, rng = BLOCK_S * rate_hz, np.random.default_rng(0)
    sample = bank.take(rng.choice(len(bank), TEMPLATES))
    bins = np.arange(20 * BLOCK_S, 1000 * BLOCK_S)
    templates = np.zeros((TEMPLATES, n), np.complex64)
    templates[:, bins] = np.abs(template_matrix(sample, psd, bins / BLOCK_S).whole())
    templates *= np.exp(2j * np.pi * rng.uniform(size=templates.shape)).astype(np.complex64)
    if screened:
        kernel = matchedfilter.HierarchicalFilter(n, BLOCKS, TEMPLATES, snr=THRESHOLD, fd=1e-2)
        kernel.set_reference(np.mean(np.abs(templates) ** 2, axis=0))
    else:
        kernel = matchedfilter.MatchedFilter(n, BLOCKS, TEMPLATES)
    kernel.set_templates(templates)
    kernel.set_data(rng.standard_normal((BLOCKS, 2 * n), np.float32).view(np.complex64))
    for _ in range(30):  # It tunes itself over its first runs.
        kernel.run(binsize=n, threshold=THRESHOLD)
    work = BLOCKS * TEMPLATES * VALID_S
    return lambda: work / best_time(lambda: kernel.run(binsize=n, threshold=THRESHOLD), 10)


def stage_seconds(search, seconds):
    """Return the time that ingest, worker and events take for some seconds of both detectors."""
    pipeline, spent = search.pipeline, {"worker": 0.0, "events": 0.0}

    def clocked(name, process, *arguments):
        began = time.perf_counter()
        result = process(*arguments)
        spent[name] += time.perf_counter() - began
        return result

    for name in spent:
        stage = getattr(pipeline, name)
        stage.process = partial(clocked, name, partial(type(stage).process, stage))
    whole_s = seconds / search.real_time_factor(seconds)
    return np.array([whole_s - sum(spent.values()), *spent.values()])


def main():
    psd, peers, profiles = load_psd(DESIGN, 20), [], []
    kinds = [(rate, screened) for rate in (2048, 1024) for screened in (False, True)]
    for name in ("3ogc_bns", "3ogc_bbh2"):
        factors = cached_factors(load_bank(DATA / "banks" / f"{name}.hdf"))
        both = dict.fromkeys(SITES, factors)
        ours = WarmSearch(both, SearchSettings(snr_threshold=THRESHOLD))
        others = [peer(factors.bank, psd, *kind) for kind in kinds]
        work = len(SITES) * len(factors.bank) * ROUND_S
        rounds = []
        for _ in range(7):
            spent = stage_seconds(ours, ROUND_S)
            rounds.append([work / spent.sum(), work / spent[1], *(other() for other in others)])
        whole, worker, *theirs = np.median(rounds, axis=0)
        ratios = (f"{own:,.0f} ({worker / own:.2f})" for own in theirs)
        peers.append([name, f"{whole:,.0f}", f"{worker:,.0f}", *ratios])
        usual = WarmSearch(both, SearchSettings())
        spent = np.mean([stage_seconds(usual, ROUND_S) for _ in range(7)], axis=0)
        profiles.append([name, *(f"{1e3 * own / ROUND_S:.1f}" for own in spent)])
        if name == "3ogc_bbh2":
            require(worker > max(theirs), f"the worker is faster than the peer on {name}")
    names = (f"{'screened' if screened else 'flat'}, {rate} Hz" for rate, screened in kinds)
    title = f"Real-time templates at threshold {THRESHOLD}, and our worker's over each peer's"
    report(title, ["bank", "our whole loop", "our worker", *names], peers)
    title = "Milliseconds for a second of two detectors, with the defaults"
    report(title, ["bank", "ingest", "worker", "events"], profiles)


if __name__ == "__main__":
    main()
    conclude()
