"""One core: our whole loop beside the `matchedfilter` package's kernels, and the machine's peaks.

The peer gets only its kernel timed, on templates that are taken to be de-chirped to 1/4 s.
"""

import time

from common import DATA, DESIGN, report, use_one_core

use_one_core()

import matchedfilter
import numpy as np

from stream_rp.bank.checking import template_matrix
from stream_rp.factors.build import factorize
from stream_rp.io.banks import load_bank
from stream_rp.io.psds import load_psd
from stream_rp.settings import FactorSettings, SearchSettings
from warm import WarmSearch

THRESHOLD, BLOCKS, TEMPLATES, BLOCK_S, VALID_S = 5.5, 16, 128, 2, 1.75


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


def main():
    square, stream = np.ones((2048, 2048), np.float32), np.ones(2**27, np.float32)
    flops = 2 * 2048**3 / best_time(lambda: square @ square)
    bytes_per_s = stream.nbytes / best_time(lambda: stream @ stream)
    psd, peers, shares = load_psd(DESIGN, 20), [], []
    for name in ("3ogc_bns", "3ogc_bbh2"):
        bank = load_bank(DATA / "banks" / f"{name}.hdf")
        factors = factorize(bank, psd, FactorSettings())
        ours = WarmSearch(factors, SearchSettings(snr_threshold=THRESHOLD))
        kinds = [(rate, screened) for rate in (2048, 1024) for screened in (False, True)]
        others = [peer(factors.bank, psd, *kind) for kind in kinds]
        speeds = np.median(
            [
                [len(bank) * ours.real_time_factor(16), *(other() for other in others)]
                for _ in range(5)
            ],
            axis=0,
        )
        peers.append(
            [name, f"{speeds[0]:,.0f}", *(f"{s:,.0f} ({speeds[0] / s:.2f})" for s in speeds[1:])]
        )
        factor = WarmSearch(factors, SearchSettings(snr_threshold=4.5)).real_time_factor(32)
        groups = factors.groups
        products = sum(
            8 * len(g.q) * g.screen.rank * g.sampling.rate_hz / g.screen.step for g in groups
        )
        read = sum(g.coefficients.nbytes + g.screen.weights.nbytes + g.q.nbytes for g in groups)
        shares.append(
            [name, f"{products * factor / flops:.0%}", f"{read * factor / bytes_per_s:.0%}"]
        )
    header = [
        "bank",
        "ours",
        *(f"{'screened' if s else 'flat'}, {rate} Hz (ratio)" for rate, s in kinds),
    ]
    report(f"Real-time templates at threshold {THRESHOLD}", header, peers)
    title = f"Share of {flops / 1e9:.0f} GFLOP/s in SGEMM and of {bytes_per_s / 1e9:.0f} GB/s"
    report(title, ["bank", "the screen's products", "factors read"], shares)


if __name__ == "__main__":
    main()
