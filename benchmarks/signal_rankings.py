"""How many signals reach each ranking, beside the shares that p_astro and the fitted rate assume.

Black holes from a population go into the glitchy noise of H1 and L1, and are searched with the bank
bbh above a chirp mass of 7. The search's own rate of signals above SNR 6 is the unit, so that is
tested too. Each detector's lone rankings come from the same search.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import scenes
from alert_sources import draw_population
from common import report, use_one_core
from stream_rp.core.time import NS_PER_S, RATE_HZ
from stream_rp.events.expectation import Expectation, network_expectation
from stream_rp.events.slides import join_slides
from stream_rp.factors.build import factorize
from stream_rp.io.banks import built_in_bank
from stream_rp.io.population_toml import load_population
from stream_rp.io.psds import load_psd
from stream_rp.io.timeline import StoredSeries, Timeline
from stream_rp.replay.archive import Archive
from stream_rp.replay.job import Job, Pass
from stream_rp.settings import AlertSettings, FactorSettings, SearchSettings
from stream_rp.significance.background import Background
from stream_rp.significance.odds import share_above
from verdict import conclude, require

INTERVAL_S = 4
SHARES = {"power-law": 0.6, "peak": 0.4}
SAME_S = 0.15
RANKINGS = (6, 8, 10, 12, 14, 16, 20, 24)


def search(count, seed, population_path):
    """Return the injections, the candidates and the slides."""
    counts = {name: share * count for name, share in SHARES.items()}
    rng = np.random.default_rng(seed + 1)
    drawn = draw_population(counts, scenes.LIGO, INTERVAL_S, rng, population_path)
    duration_s = (scenes.LEAD_S + len(drawn) * INTERVAL_S) // 32 * 32 + 32
    scene = scenes.Scene("bbh", "glitchy", seed, 0, duration_s)
    timelines = {
        name: Timeline([StoredSeries.in_memory(name, name, scenes.START_GPS, RATE_HZ, strain)])
        for name in scenes.LIGO
        for strain in [scenes.noise_strain(scene, name)]
    }
    bank = built_in_bank("bbh")
    bank = bank.take(scenes.chirp_mass(bank.mass1, bank.mass2) > 7)
    factors = factorize(bank, load_psd("aLIGOaLIGOO3LowT1800545", 20), FactorSettings())
    job = Job(
        archive=Archive.between(timelines, None, None),
        injections=[injection for injection, _ in drawn],
        search=SearchSettings(),
        population=load_population(population_path),
        alerts=AlertSettings(),
        factors=dict.fromkeys(timelines, factors),
        first_noises=dict.fromkeys(timelines),
        given_psds=list(timelines),
        background=Background({}),
    )
    ranked = [findings.ranked for _, findings in Pass(job, job.archive.segment).findings()]
    slides = join_slides(part for own in ranked for part in own.slides)
    return job.injections, [one for own in ranked for one in own.final], slides


def show(injections, candidates, slides):
    times_s = np.array([own.time for own in injections])
    (both,) = (own for own in slides if own.live == scenes.LIGO)
    starts_s, ends_s = both.livetime[:, :2].T / RATE_HZ
    is_filled = (times_s[0] < starts_s) & (starts_s < times_s[-1] + INTERVAL_S)
    expected = ((ends_s - starts_s) * is_filled) @ both.expected[:, 1]
    gain = network_expectation(dict.fromkeys(scenes.LIGO, Expectation(0.0, 1.0))).signals_hz

    def of_signals(found_s, rankings):
        return rankings[np.abs(found_s[:, None] - times_s).min(axis=1) < SAME_S]

    pairs = [(own.time_ns / NS_PER_S, own.relative_ranking) for own in candidates]
    found = {
        2: (of_signals(*np.transpose(pairs)), expected),
        1: (of_signals(both.lone["sample"] / RATE_HZ, both.lone["ranking"]), 2 * expected / gain),
    }
    rows = []
    for detectors, (rankings, above_six) in found.items():
        for ranking in RANKINGS:
            count, assumed = np.sum(rankings > ranking), share_above(ranking, detectors)
            share, error = count / above_six, np.sqrt(count) / above_six
            rows.append([detectors, ranking, f"{share:.3f} +- {error:.3f}", f"{assumed:.3f}"])
            if ranking <= 12:
                # The fitted rate allows the shares an error of a tenth.
                bound = 3 * np.hypot(error, 0.1 * assumed / 3)
                require(abs(share - assumed) < bound, f"the share above {ranking} in {detectors}")
    header = ["detectors", "relative ranking", "share above", "assumed"]
    report(f"{len(injections)} injections, of which {expected:.0f} expected above 6", header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--injections", type=int, default=1500)
    parser.add_argument("--seed", type=int, default=2, help="the shares were fitted to 1")
    args = parser.parse_args()
    use_one_core()
    with tempfile.TemporaryDirectory() as scratch:
        show(*search(args.injections, args.seed, Path(scratch, "population.toml")))


if __name__ == "__main__":
    main()
    conclude()
