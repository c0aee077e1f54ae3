"""False-alarm rates against counted noise, early estimates against ten hours, and crowding.

Ten hours of H1 and L1, each down for a tenth of the time, once Gaussian and once with glitches.
Each is followed by cold starts of ten minutes on other noise. Last, the same faint signals are
searched with and without an injection every 17 s between them.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from common import DESIGN, ROOT, random_orientation, report
from helpers import pipeline_for
from stream_rp.bank.table import chirp_mass
from stream_rp.core.parallel import thread_map
from stream_rp.core.time import RATE_HZ, Segment
from stream_rp.events.expectation import Expectation, network_expectation
from stream_rp.factors.build import factorize
from stream_rp.io.banks import built_in_bank
from stream_rp.io.psds import load_curve, load_psd
from stream_rp.settings import FactorSettings, SearchSettings
from stream_rp.significance.background import Histogram
from stream_rp.significance.rates import rates
from stream_rp.simulation.noise import Curve, Gap
from stream_rp.simulation.scene import Scene, Simulator
from stream_rp.simulation.signals import Glitch, Injection
from verdict import conclude, require

HOURS = float(sys.argv[1]) if sys.argv[1:] else 10
NOISE_S = round(3600 * HOURS)
GPS = Scene.start_gps
SITES = ("H1", "L1")
GLITCH_EVERY_S = 40
PERIODS_S = (60, 300, 1200, 3600, 12000)
COLD_STARTS = 6
COLD_S = 600
CROWDED_S = round(300 * HOURS)
INDEPENDENT = 30
OFFSET = network_expectation(dict.fromkeys(SITES, Expectation(0.0, 0.0))).offset
KINDS = {"Gaussian": False, "with glitches": True}


class WatchedHistogram(Histogram):
    """Also notes the loudest slide of each second. One trigger's slides are not independent."""

    def __init__(self):
        super().__init__()
        self.loudest = []

    def add(self, rankings, weights):
        super().add(rankings, weights)
        self.loudest.append(rankings.max(initial=-np.inf))


@dataclass(frozen=True)
class Run:
    """Each candidate's time from the start, ranking and estimated rate, and the slides."""

    times_s: np.ndarray
    rankings: np.ndarray
    rates_hz: np.ndarray
    histogram: WatchedHistogram


@cache
def heavy_factors():
    full = built_in_bank("bbh")
    bank = full.take(chirp_mass(full.mass1, full.mass2) > 25)
    return factorize(bank, load_psd(DESIGN, 20), FactorSettings())


def glitches(rng, duration_s):
    """Sine-Gaussians whose number falls as the inverse square of their SNR, from SNR 6."""
    return [
        Glitch(
            rng.uniform(5, duration_s),
            SITES[rng.integers(2)],
            snr=6 / np.sqrt(rng.uniform(1e-4, 1)),
            frequency=np.exp(rng.uniform(np.log(30), np.log(250))),
            quality=np.exp(rng.uniform(np.log(1.5), np.log(12))),
        )
        for _ in range(2 * duration_s // GLITCH_EVERY_S)
    ]


def injections(rng, times_s, faintest, loudest):
    """Signals near the bank's templates, with a density of SNR^-3."""
    bank = heavy_factors().bank
    return [
        Injection(
            time,
            *(getattr(bank, name)[row] * rng.uniform(0.99, 1.01) for name in ("mass1", "mass2")),
            snr=rng.uniform(loudest**-2, faintest**-2) ** (-1 / 2),
            spin1z=bank.spin1z[row],
            spin2z=bank.spin2z[row],
            **random_orientation(rng, SITES, GPS + time),
        )
        for time in times_s
        for row in [rng.integers(len(bank))]
    ]


def search(seed, duration_s, glitchy, signals=()):
    """Search from a cold start, with no hint of the signals' times."""
    content = {
        "injections": signals,
        "glitches": glitches(np.random.default_rng(seed), duration_s) if glitchy else [],
        "gaps": [Gap(t, 360, SITES[n % 2]) for n, t in enumerate(range(900, duration_s, 1800))],
    }
    simulator = Simulator(Scene(Curve(*load_curve(DESIGN)), seed=seed, **content))
    rows = []
    with thread_map(1):
        pipeline = pipeline_for(heavy_factors(), SearchSettings(), SITES)
        histogram = pipeline.background.histograms[None, SITES] = WatchedHistogram()
        for second in range(GPS, GPS + duration_s):
            segment = Segment(second * RATE_HZ, (second + 1) * RATE_HZ)
            pipeline.process({name: simulator.block(name, segment) for name in SITES})
            rows += [
                (c.time_ns / 1e9 - GPS, c.ranking_statistic, judged.significance.estimate_hz)
                for judged in pipeline.final
                for c in [judged.candidate]
            ]
    return Run(*np.transpose(rows), histogram)


def count_row(rates_hz, duration_s, period_s):
    expected = duration_s / period_s
    counted = int(np.sum(rates_hz <= 1 / period_s))
    deviation = (counted - expected) / np.sqrt(expected)
    # Honest rates give a count outside this range in one row of ten thousand.
    fewest, most = stats.poisson.interval(0.9999, expected)
    require(fewest <= counted <= most, f"about {expected:.0f} at one in {period_s} s: {counted}")
    return [period_s, f"{expected:.0f}", counted, f"{deviation:+.1f}"]


def calibration(runs):
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
    periods = np.geomspace(20, 30 * NOISE_S, 200)
    rows = []
    for axis, (title, run) in zip(axes, runs.items(), strict=True):
        rates_hz = np.sort(run.rates_hz[run.rates_hz <= 1 / 20])
        for share, shade in ((0.997, "0.92"), (0.95, "0.84"), (0.68, "0.74")):
            band = stats.poisson.interval(share, NOISE_S / periods)
            axis.fill_between(periods, *band, color=shade)
        label = "expected, with 1, 2 and 3 sigma"
        axis.loglog(periods, NOISE_S / periods, "k--", lw=1, label=label)
        axis.step(1 / rates_hz, np.arange(len(rates_hz)) + 1, where="post", label="counted")
        axis.set(title=title, xlabel="1 / false-alarm rate (s)")
        axis.set(ylim=(0.5, NOISE_S / 20), xlim=periods[[0, -1]])
        rows += [[title, *count_row(rates_hz, NOISE_S, period)] for period in PERIODS_S]
    axes[0].set_ylabel("candidates")
    axes[0].legend()
    figure.savefig(ROOT / "docs" / "false-alarms.png", dpi=90)
    header = ["noise", "1 / rate, s", "expected", "counted", "sigma"]
    report(f"{HOURS:g} hours with {len(heavy_factors().bank)} templates", header, rows)


def early_calibration(cold):
    rows = []
    for title, runs in cold.items():
        for first, last, periods in ((0, 60, (10, 60)), (60, COLD_S, (60, 300))):
            early = [run.rates_hz[(run.times_s >= first) & (run.times_s < last)] for run in runs]
            counts = np.concatenate(early), len(runs) * (last - first)
            rows += [[title, f"{first}-{last}", *count_row(*counts, period)] for period in periods]
    header = ["noise", "seconds", "1 / rate, s", "expected", "counted", "sigma"]
    report(f"{COLD_STARTS} cold starts", header, rows)


def early_estimates(runs, cold):
    """Compare up to the ranking that `INDEPENDENT` different triggers reach in the long run."""
    rows = []
    for title, run in runs.items():
        highest = np.sort(run.histogram.loudest)[-INDEPENDENT]
        for ranking in np.linspace(6, highest, 6):
            true_hz = run.histogram.louder(ranking) / run.histogram.slid_s
            ratios = [rates(ranking, OFFSET, 0, c.histogram)[2] / true_hz for c in cold[title]]
            spread = (f"{ratio:.2f}" for ratio in np.quantile(ratios, [0, 0.5, 1]))
            rows.append([title, f"{ranking:.1f}", f"{1 / true_hz:.3g}", *spread])
    header = ["noise", "ranking", "1 / rate, s", "lowest", "median", "highest"]
    report(f"Rates estimated after {COLD_S} s, over those of {HOURS:g} hours", header, rows)


def crowding(pool):
    rng = np.random.default_rng(0)
    faint = injections(rng, np.arange(28.8, CROWDED_S - 5, 51), 7, 10)
    crowd = injections(rng, np.arange(20.3, CROWDED_S - 5, 17), 6, 100)
    searches = [pool.submit(search, 99, CROWDED_S, True, s) for s in (faint, faint + crowd)]
    rankings = [
        [run.rankings[np.abs(run.times_s - s.time) < 0.15].max(initial=-np.inf) for s in faint]
        for run in (one.result() for one in searches)
    ]
    # A signal that is below the noise in both searches has no ranking to compare.
    alone, crowded = np.clip(rankings, 5, None)[:, np.max(rankings, axis=0) > 5]
    changes = np.abs(crowded - alone)
    row = [len(changes), f"{np.median(changes):.2f}", f"{changes.max():.2f}"]
    title = f"Change in the ranking of faint signals, when {len(crowd)} more are added"
    report(title, ["signals", "median", "largest"], [row])


def main():
    with ProcessPoolExecutor(2) as pool:
        long = {title: pool.submit(search, 10 + g, NOISE_S, g) for title, g in KINDS.items()}
        short = {
            title: [pool.submit(search, 20 + 2 * n + g, COLD_S, g) for n in range(COLD_STARTS)]
            for title, g in KINDS.items()
        }
        runs = {title: one.result() for title, one in long.items()}
        cold = {title: [one.result() for one in own] for title, own in short.items()}
        calibration(runs)
        early_calibration(cold)
        early_estimates(runs, cold)
        crowding(pool)


if __name__ == "__main__":
    main()
    conclude()
