"""What higher modes and precession gain and cost: the default search against --harmonics none.

    python benchmarks/harmonics.py noise heavy precessing default loud --seed 2

Seed 1 is for development. The noise is Gaussian with O3's spectrum, and has real glitches that no
model was fitted to, at Livingston's rate. Workers do not filter harmonics, so both searches take
the same triggers, and their events stages run side by side.

`noise` gives each search's threshold from its time slides, and the CPU time. The other steps need
it. An *ideal* search would have each source's true waveform as its one harmonic, and pay nothing
for more templates. It is measured as --harmonics none, on sources of the same SNRs that the bank
holds.
"""

import argparse
import os
import pickle
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np

import glitches
import harmonic_sources as sources
import real_glitches
import scenes
import volume
from common import report
from helpers import refactorizer_for
from scenes import LIGO, START_GPS, chirp_mass
from stream_rp.bank.population import DEFAULT_POPULATION
from stream_rp.core.time import RATE_HZ
from stream_rp.factors.model import NO_HARMONICS
from stream_rp.io.banks import built_in_bank
from stream_rp.io.factors_hdf import read_factors, write_factors
from stream_rp.io.psds import load_psd
from stream_rp.noise.blocks import StrainBlock
from stream_rp.replay.pipeline import DetectorPipeline
from stream_rp.settings import FactorSettings, SearchSettings
from stream_rp.significance.background import Background, conditions
from stream_rp.significance.judge import Judge
from stream_rp.stages.events import Events
from stream_rp.stages.prepared_bank import PreparedBank
from stream_rp.stages.refactorizer import InitialFactors
from stream_rp.stages.worker import Worker
from verdict import conclude, require

SEARCHES = ("auto", "none")
RATES_HZ = {"1/hour": 1 / 3600, "1/day": 1 / 86400}
TARGETS = {"heavy": 1.5, "precessing": 1.25, "default": 0.99}
INTERVALS_S = {"heavy": 4, "precessing": 6, "default": 4, "loud": 8}
CHIRPS = {
    "heavy": (8, np.inf),
    "precessing": (2, np.inf),
    "default": (4, np.inf),
    "loud": (4, np.inf),
}
"""Lighter groups cannot find these sources, and the workers leave them out."""
CHIRP_EDGES = (2, 3, 4.5, 10, 40)
LOUD_SNR = 25
_SEARCH = SearchSettings(refactorize=False)
_LEAD_S = 64
_PIECES = 4


@dataclass
class Found:
    """What one search has made of some strain."""

    background: Background
    times_s: list = field(default_factory=list)
    rankings: list = field(default_factory=list)
    stride_s: list = field(default_factory=list)
    """The CPU time of its events stage in each stride."""


class SomeGroups(Worker):
    """Searches the groups that reach into a range of chirp mass."""

    def __init__(self, chirps):
        super().__init__(_SEARCH, shards=2)
        self._low, self._high = chirps

    def own_groups(self, epoch):
        bank = epoch.factors.bank
        chirps = chirp_mass(bank.mass1, bank.mass2)
        by_group = enumerate(chirps[own.plan.bank_rows] for own in epoch.factors.groups)
        return [n for n, own in by_group if own.max() >= self._low and own.min() <= self._high]


def factor_file(bank_name, work):
    """Return the default factors for O3's spectrum, made if they are not there."""
    path = work / f"{bank_name}.hdf"
    if not path.exists():
        bank = built_in_bank(bank_name)
        settings = InitialFactors.suited(bank, FactorSettings(), {}, as_given=False).settings
        psd = load_psd("aLIGOaLIGOO3LowT1800545", 20)
        write_factors(path, PreparedBank(bank, settings).factorize(psd))
    return path


def noise_strain(seed, purpose, detector, duration_s):
    """Return Gaussian noise with real glitches."""
    scene = scenes.Scene(purpose, "gaussian", seed, 0, duration_s)
    strain = scenes.noise_strain(scene, detector)
    asd = scenes.o3_asd(glitches.LENGTH_S)
    rng = scene.rng(f"real glitches {detector}")
    for time_s, whitened, snr in real_glitches.draw_glitches(
        rng, duration_s, scenes.REAL_GLITCH_INTERVAL_S
    ):
        series = glitches.glitch_strain(whitened, snr, asd)
        scenes.add_series(strain, round(time_s * RATE_HZ) - len(series) // 2, series)
    return strain


def search(path, strains, names, chirps=(0, np.inf)):
    """Return what some searches find, and the CPU time of the stages that they share."""
    factors = {"auto": read_factors(path)}
    plain = (
        replace(own, harmonics=(), orthonormalizers=NO_HARMONICS) for own in factors["auto"].groups
    )
    factors["none"] = replace(factors["auto"], groups=tuple(plain))
    refactorizer = refactorizer_for(factors["auto"], _SEARCH, strains)
    ingests = {name: DetectorPipeline(name, refactorizer, _SEARCH) for name in strains}
    worker = SomeGroups(chirps)
    events = {name: Events(factors[name], _SEARCH) for name in names}
    found = {
        name: Found(Background(conditions(factors[name], _SEARCH, DEFAULT_POPULATION)))
        for name in names
    }
    judges = {name: Judge(found[name].background, _SEARCH, {None: ()}) for name in names}

    shared_s = []
    for second in range(len(next(iter(strains.values()))) // RATE_HZ):
        began = time.process_time()
        start, part = (
            (START_GPS + second) * RATE_HZ,
            slice(second * RATE_HZ, (second + 1) * RATE_HZ),
        )
        strides = {
            name: ingests[name].process(StrainBlock(start, RATE_HZ, own[part], 0))
            for name, own in strains.items()
        }
        batches = {name: [worker.process(name, stride)] for name, stride in strides.items()}
        shared_s.append(time.process_time() - began)
        # They take turns to go first, since the second finds more in the processor's cache.
        for name in names[:: 1 if second % 2 else -1]:
            began = time.process_time()
            own = {key: _with_factors(stride, factors[name]) for key, stride in strides.items()}
            ranked = events[name].process(own, batches).ranked
            judges[name].take(ranked)
            found[name].stride_s.append(time.process_time() - began)
            found[name].times_s += [one.time_ns / 1e9 - START_GPS for one in ranked.final]
            found[name].rankings += [one.ranking_statistic for one in ranked.final]
    return found, shared_s


def _with_factors(stride, factors):
    if stride.refill is None:
        return stride
    epoch = replace(stride.refill.epoch, factors=factors)
    return replace(stride, refill=replace(stride.refill, epoch=epoch))


def noise_piece(path, seed, piece, duration_s):
    strains = {name: noise_strain(seed, f"noise {piece}", name, duration_s) for name in LIGO}
    return search(path, strains, SEARCHES)


def injected_piece(path, seed, kind, piece, count, ideal):
    """Return some sources, their volumes, and each search's rankings of them."""
    detectors = LIGO[:1] if kind == "loud" else LIGO
    rng = np.random.default_rng([seed, piece, *kind.encode()])
    times_s = _LEAD_S + INTERVALS_S[kind] * np.arange(count) + rng.random(count)
    drawn = [sources.draw(getattr(sources, kind), rng, own, detectors) for own in times_s]
    if kind == "loud":
        drawn = [replace(own, injection=replace(own.injection, snr=LOUD_SNR)) for own in drawn]

    def rankings(signals, names):
        duration_s = (int(times_s[-1]) // 32 + 2) * 32
        strains = {own: noise_strain(seed, f"{kind} {piece}", own, duration_s) for own in detectors}
        sigmas = sources.add_signals(strains, signals)
        found, _ = search(path, strains, names, CHIRPS[kind])
        best = {n: volume.best_near(times_s, own.times_s, own.rankings) for n, own in found.items()}
        return best, sigmas

    best, sigmas = rankings(drawn, SEARCHES)
    if ideal:
        best["ideal"] = rankings(map(sources.as_template, drawn), ("none",))[0]["none"]
    return drawn, sigmas**3 * [own.weight for own in drawn], best


def show_noise(pieces):
    """Print the thresholds, the false alarms and the cost. Return each search's background."""
    curves, rows = {}, []
    shared_ms = 1e3 * np.mean([own for _, shared_s in pieces for own in shared_s[_LEAD_S:]])
    costs, slowest = {}, {}
    for name in SEARCHES:
        background = pieces[0][0][name].background.copy()
        for found, _ in pieces[1:]:
            background.add(found[name].background)
        curve = background.curves()[",".join(LIGO)]
        curves[name] = curve["ranking_statistic"], curve["far_hz"]
        result = volume.Result([], *curves[name])
        rankings = np.concatenate([found[name].rankings for found, _ in pieces])
        searched_s = sum(len(found[name].stride_s) for found, _ in pieces)
        counts = []
        for far_hz in 1 / 60, 1 / 600:
            count, expected = np.sum(rankings > result.threshold(far_hz)), far_hz * searched_s
            require(abs(count - expected) < 3 * np.sqrt(expected), f"{name}: true rates")
            counts.append(f"{count} for {expected:.0f}")
        stride_ms = 1e3 * np.concatenate([found[name].stride_s[_LEAD_S:] for found, _ in pieces])
        costs[name], slowest[name] = shared_ms + stride_ms.mean(), np.quantile(stride_ms, 0.99)
        thresholds = (f"{result.threshold(far_hz):.2f}" for far_hz in RATES_HZ.values())
        rows.append([name, *thresholds, *counts, f"{costs[name]:.1f}", f"{slowest[name]:.0f}"])
    header = ["harmonics", *RATES_HZ, "alarms at 1/min", "at 1/10 min", "ms for 1 s", "events, 99%"]
    report(f"Noise. The CPU times are as {costs['auto'] / costs['none']:.2f} to 1", header, rows)
    require(costs["auto"] <= 1.3 * costs["none"], "at most 1.3 times the CPU time")
    require(slowest["auto"] - slowest["none"] <= 100, "at most 0.1 s more in 99% of the strides")
    return curves


def show_injections(kind, pieces, curves):
    drawn = [one.injection for own, _, _ in pieces for one in own]
    weights = np.concatenate([own for _, own, _ in pieces])
    results = {
        name: volume.Result(
            [one for _, _, best in pieces for one in best[name]], *curves.get(name, curves["none"])
        )
        for name in pieces[0][2]
    }
    if kind == "loud":
        counts = {name: own.found(RATES_HZ["1/day"]).sum() for name, own in results.items()}
        rows = [[name, f"{count:.0f}"] for name, count in counts.items()]
        title = f"{len(drawn)} precessing signals of SNR {LOUD_SNR} in one detector"
        report(title, ["harmonics", "above two detectors' 1/day"], rows)
        require(counts["auto"] >= 0.9 * len(drawn), "90% of loud signals rank above 1/day")
        return

    chirps = np.array([chirp_mass(one.mass1, one.mass2) for one in drawn])
    splits = {"all": weights}
    if kind == "precessing":
        alike = weights / chirps**2.5
        splits["all masses alike"] = alike
        splits["with a neutron star"] = weights * [one.mass2 < 3 for one in drawn]
        for low, high in pairwise(CHIRP_EDGES):
            splits[f"chirp mass {low}-{high}"] = alike * ((low <= chirps) & (chirps < high))
    rows = []
    for label, split in splits.items():
        cells = []
        for name in sorted(results.keys() - {"none"}):
            for far_hz in RATES_HZ.values():
                ratio, error = volume.ratio(
                    split, *(results[n].found(far_hz) for n in (name, "none"))
                )
                cells.append(f"{ratio:.3f} +- {error:.3f}")
                if (label, name, far_hz) == ("all", "auto", RATES_HZ["1/day"]):
                    require(ratio >= TARGETS[kind], f"{kind}: {TARGETS[kind]} times the volume")
        rows.append([label, *cells])
    header = [f"{name}, {rate}" for name in sorted(results.keys() - {"none"}) for rate in RATES_HZ]
    report(f"{len(drawn)} {kind} sources: volume over --harmonics none", ["", *header], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("steps", nargs="+", choices=["noise", *INTERVALS_S])
    add("--seed", type=int, default=1)
    add("--bank", default="default", choices=["default", "bbh"])
    add("--seconds", type=int, default=6400, help="of noise")
    add("--injections", type=int, default=800, help="of each kind, but 100 loud ones")
    add("--ideal", action="store_true", help="also measure the ideal search")
    add("--jobs", type=int, default=len(os.sched_getaffinity(0)))
    add("--work", type=Path, default=Path(tempfile.gettempdir()) / "stream-rp-harmonics")
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    path = factor_file(args.bank, args.work)

    def kept(step):
        return args.work / f"{args.bank}-{args.seed}-{step}.pickle"

    with ProcessPoolExecutor(args.jobs) as pool:
        running = {}
        for step in args.steps:
            count = (100 if step == "loud" else args.injections) // _PIECES
            running[step] = [
                pool.submit(noise_piece, path, args.seed, piece, args.seconds // _PIECES // 32 * 32)
                if step == "noise"
                else pool.submit(injected_piece, path, args.seed, step, piece, count, args.ideal)
                for piece in range(_PIECES)
            ]
        for step, pieces in running.items():
            kept(step).write_bytes(pickle.dumps([piece.result() for piece in pieces]))
    curves = show_noise(pickle.loads(kept("noise").read_bytes()))
    for step in args.steps:
        if step != "noise":
            show_injections(step, pickle.loads(kept(step).read_bytes()), curves)


if __name__ == "__main__":
    main()
    conclude()
