"""Fits the glitch model of stream_rp/events/glitch_model.py to real glitches, and tests it.

    python benchmarks/fit_glitches.py --keep tests.npz

The part "fit" of real_glitches.py is added to Gaussian noise with O3's spectrum. One detector is
searched, with the heavier templates of the bank bbh, which glitches mimic best. The fit is that of
`stream-rp fit-glitches`, from a start that knows nothing of real glitches.

The model in the source is then tested on what the fit has not seen: the held-out real glitches,
simulated ones of other kinds, and signals. Each event gets the odds y = S / (1 + G) of its best
trigger cluster. If signals come at the rate R, a lone detector's trigger is one with the odds R y.
It all takes about seven minutes of one core.
"""

import argparse
import time
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

import glitches
import real_glitches
from common import random_orientation, report
from glitches import RATE_HZ, log_uniform, power_law
from helpers import GPS, OneDetector, blocks_of
from stream_rp.bank.population import DEFAULT_POPULATION
from stream_rp.bank.table import chirp_mass
from stream_rp.core.time import Segment
from stream_rp.events.glitch_fit import fit_glitch_model
from stream_rp.events.glitch_model import DEFAULT_GLITCH_MODEL, GlitchModel
from stream_rp.events.glitches import log_glitch_odds
from stream_rp.events.prior import TemplatePrior
from stream_rp.events.trigger_clusters import TriggerClusterer
from stream_rp.factors.build import factorize
from stream_rp.io.banks import built_in_bank
from stream_rp.io.psds import load_curve, load_psd
from stream_rp.io.span_cache import cached_groups, cached_spans
from stream_rp.search.bursts import KINDS
from stream_rp.settings import FactorSettings, SearchSettings
from stream_rp.simulation.noise import Curve
from stream_rp.simulation.scene import Scene, Simulator
from stream_rp.simulation.signals import Injection
from verdict import conclude, require

O3 = "aLIGOaLIGOO3LowT1800545"
LIGHTEST_CHIRP_MASS = 9
SIGNAL_SNRS = (2, 6.0, 60.0)
"""The index and range of the signals' SNRs."""
QUIET_S = 4
"""The time between events. The search measures its noise in it."""
GLITCH_RATE_HZ = 1 / 60
SIGNAL_RATE_HZ = 1 / 200_000
"""About those of LIGO in O3, above SNR 6."""
START = GlitchModel(
    bursts=(1 / KINDS,) * KINDS,
    burst_mismatch=(0.6, 0.25, 0.1, 0.05),
    rung=(0.01, 0.03, 0.1, 0.3, 0.3, 0.3),
    misfits=(0.005,) * 6,
    look_alikes=0.005,
    harmonics=(0.005,) * 7,
)
START_GLITCHES = 100
"""Both are choices. A kind of misfit that is never seen thus counts as seen half a time."""
LEVELS = (4, 6, 8, 10)


@dataclass(frozen=True)
class Stretch:
    """Strain that starts at `GPS`, and the events in it."""

    strain: np.ndarray
    kinds: list[str]
    windows_s: np.ndarray
    """(events, 2) the times between which a trigger belongs to each event, in rising order."""

    def events_at(self, times_ns):
        """Return the event that each time belongs to, or -1."""
        edges_before = np.searchsorted(self.windows_s.ravel(), (times_ns - GPS * 10**9) / 1e9)
        return np.where(edges_before % 2, edges_before // 2, -1)


@dataclass(frozen=True)
class Sample:
    """Some events' kinds, and their trigger clusters."""

    kinds: np.ndarray
    tests: np.ndarray
    events: np.ndarray
    """The event that each row of `tests` belongs to, or -1."""


def gaussian_strain(rng, duration_s, injections=()):
    """Return O3's Gaussian noise, with any signals."""
    seed = int(rng.integers(2**32))
    scene = Scene(Curve(*load_curve(O3)), ("H1",), GPS, seed=seed, injections=injections)
    simulator = Simulator(scene)
    # The simulator holds all the signals of one block in memory.
    starts = RATE_HZ * (GPS + np.arange(0, round(duration_s), 64))
    blocks = (simulator.block("H1", Segment(at, at + 64 * RATE_HZ)) for at in starts.tolist())
    return np.concatenate([block.data for block in blocks])


def noise_burst(rng):
    """Noise of an octave or two, for 0.02 to 0.3 s. It is like none of `glitches.KINDS`."""
    times_s = np.arange(glitches.LENGTH_S * RATE_HZ) / RATE_HZ - glitches.LENGTH_S / 2
    envelope = np.exp(-((2 * times_s / log_uniform(rng, 0.02, 0.3)) ** 2))
    x = np.log(np.maximum(glitches.FREQUENCIES_HZ, 1) / log_uniform(rng, 40, 200))
    band = np.exp(-((x / rng.uniform(0.3, 0.7)) ** 2) / 2)
    return np.fft.rfft(envelope * rng.standard_normal(len(times_s))) * band


def simulated_glitch(rng):
    """Draw one of the kinds that are made up."""
    kinds = (*glitches.KINDS, noise_burst)
    kind = kinds[rng.integers(len(kinds))]
    return real_glitches.Glitch(kind.__name__, kind(rng), power_law(rng, 2, 6, 100))


def glitch_stretch(rng, count, draw):
    """Return a stretch with so many glitches."""
    asd = np.sqrt(Curve(*load_curve(O3)).at(glitches.FREQUENCIES_HZ))
    names, windows_s, placed = [], [], []
    start_s = 2 * glitches.LENGTH_S
    for _ in range(count):
        glitch = draw(rng)
        energy = np.cumsum(np.fft.irfft(glitch.whitened) ** 2)
        first, last = np.searchsorted(energy / energy[-1], [0.01, 0.99])
        series = glitches.glitch_strain(glitch.whitened, glitch.snr, asd)
        placed.append((round(start_s * RATE_HZ) - first, series.astype(np.float32)))
        end_s = start_s + (last - first) / RATE_HZ
        names.append(glitch.label)
        # A glitch rings templates whose merger comes later.
        windows_s.append((start_s - 0.5, end_s + 2.5))
        start_s = end_s + QUIET_S + rng.random()
    strain = gaussian_strain(rng, start_s + 2 * glitches.LENGTH_S)
    for at, series in placed:
        strain[at : at + len(series)] += series
    return Stretch(strain, names, np.array(windows_s))


def draw_signal(rng, time_s, highest_ratio, highest_spin):
    """Draw a precessing binary with higher modes, of 45 to 200 solar masses in all."""
    total = log_uniform(rng, 45, 200)
    ratio = rng.uniform(1, highest_ratio)
    directions = rng.standard_normal((2, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    spins = directions * rng.uniform(0, highest_spin, (2, 1))
    names = (f"spin{body}{axis}" for body in (1, 2) for axis in "xyz")
    return Injection(
        time_s,
        mass1=total * ratio / (1 + ratio),
        mass2=total / (1 + ratio),
        snr=power_law(rng, *SIGNAL_SNRS),
        approximant="IMRPhenomXPHM",
        **dict(zip(names, spins.ravel(), strict=True)),
        **random_orientation(rng, ("H1",), GPS + time_s),
    )


def simulated_signals(rng, count):
    """Return a stretch with signals. One in four may be very unequal and spin fast."""
    limits = {"mild signal": (2, 0.4), "extreme signal": (6, 0.9)}
    kinds = ["mild signal" if number % 4 else "extreme signal" for number in range(count)]
    times_s = QUIET_S * (4 + np.arange(count)) + rng.random(count)
    signals = [draw_signal(rng, t, *limits[kind]) for t, kind in zip(times_s, kinds, strict=True)]
    strain = gaussian_strain(rng, times_s[-1] + QUIET_S, signals)
    return Stretch(strain, kinds, times_s[:, None] + [-0.15, 0.15])


def heavy_factors():
    """Return the factors of the default bank's heavier templates."""
    bank = built_in_bank("bbh")
    bank = bank.take(chirp_mass(bank.mass1, bank.mass2) > LIGHTEST_CHIRP_MASS)
    settings = FactorSettings()
    plans = cached_groups(bank, settings)
    spans = cached_spans(bank, plans, settings)
    return factorize(bank, load_psd(O3, 20), settings, plans=plans, spans=spans)


def gather(factors, stretch):
    """Search a stretch, and return what the tests say of its trigger clusters."""
    detector = OneDetector(factors, SearchSettings(refactorize=False))
    prior = TemplatePrior(factors, 0, DEFAULT_POPULATION)
    rows = []
    for block in blocks_of(stretch.strain):
        if len(triggers := detector.triggers(block)):
            clusterer = TriggerClusterer("H1", detector.source, prior, 1 / QUIET_S, START)
            rows += [cluster.tests for cluster in clusterer.clusters(triggers)]
    tests = np.concatenate(rows)
    return Sample(np.array(stretch.kinds), tests, stretch.events_at(tests["time_ns"]))


def gather_all(seed, count):
    """Return the samples by name. Each has its own random numbers."""
    real = real_glitches.draw_glitch
    sources = {
        "fitted": lambda rng: glitch_stretch(rng, count, lambda rng: real(rng, "fit")),
        "held-out": lambda rng: glitch_stretch(rng, count // 2, real),
        "simulated": lambda rng: glitch_stretch(rng, count // 5, simulated_glitch),
        "signals": lambda rng: simulated_signals(rng, count // 5),
    }
    factors = heavy_factors()
    samples = {}
    for name, source in sources.items():
        samples[name] = gather(factors, source(np.random.default_rng([seed, *name.encode()])))
        print(f"Searched the sample {name}, after {time.process_time():.0f} s of CPU", flush=True)
    return samples


def with_rate(tests, rate_hz):
    """Return the rows, as they are where glitches come at some rate."""
    tests = tests.copy()
    tests["glitch_rate_hz"] = rate_hz
    return tests


def fit(sample):
    """Return the fitted model. The search takes the glitches for twice the sure bursts."""
    tests = sample.tests
    sure = len(np.unique(sample.events[tests["is_burst"] & (sample.events >= 0)]))
    rate_hz = 2 * sure / (np.ptp(tests["time_ns"]) / 1e9)
    return fit_glitch_model([with_rate(tests, rate_hz)], START, START_GLITCHES).model


def best_clusters(sample, model):
    """Return each event's ln y and SNR. They are -inf and 0 if it has no cluster."""
    tests = with_rate(sample.tests, GLITCH_RATE_HZ)
    odds = -np.logaddexp(-tests["log_signal"], log_glitch_odds(tests, model))
    best = np.tile([[-np.inf], [0]], len(sample.kinds) + 1)
    order = np.argsort(odds)
    best[:, sample.events[order]] = odds[order], tests["snr"][order]
    return best[:, :-1]


def test(samples, model):
    """Print how glitches and signals rank, and require that no glitch passes."""
    taken = -np.log(SIGNAL_RATE_HZ)
    rows = []
    for name in ("fitted", "held-out", "simulated"):
        odds, _ = best_clusters(samples[name], model)
        rows.append([name, len(odds), *(np.sum(odds > y) for y in LEVELS), f"{odds.max():.1f}"])
        require(odds.max() < taken, f"no glitch of the sample {name} is taken for a signal")
    header = ["glitches", "drawn", *(f"ln y > {level}" for level in LEVELS), "highest"]
    report(f"Glitches. From ln y = {taken:.1f}, one would be taken for a signal", header, rows)

    odds, snr = best_clusters(samples["signals"], model)
    rows = []
    for kind in np.unique(samples["signals"].kinds):
        for low, high in ((6, 8), (8, 10), (10, 12), (12, 16), (16, 100)):
            own = odds[(samples["signals"].kinds == kind) & (low < snr) & (snr <= high)]
            if len(own):
                median = f"{np.median(own):.1f}"
                rows.append([kind, f"{low} to {high}", len(own), median, np.sum(own > taken)])
    report("Signals", ["kind", "SNR", "drawn", "median ln y", "taken for signals"], rows)


def save(path, samples):
    arrays = {f"{name}:{k}": v for name, own in samples.items() for k, v in vars(own).items()}
    with path.open("wb") as file:
        np.savez(file, **arrays)


def load(path):
    with np.load(path) as file:
        names = {key.partition(":")[0] for key in file}
        return {
            name: Sample(*(file[f"{name}:{field}"] for field in ("kinds", "tests", "events")))
            for name in names
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--seed", type=int, default=0)
    add("--glitches", type=int, default=1500, help="so many are fitted, and half as many held out")
    add("--keep", type=Path, help="saves the tests' results; if it exists, nothing is searched")
    args = parser.parse_args()
    if args.keep and args.keep.exists():
        samples = load(args.keep)
    else:
        samples = gather_all(args.seed, args.glitches)
        if args.keep:
            save(args.keep, samples)

    print("\nThe fitted model:")
    for name, value in asdict(fit(samples["fitted"])).items():
        print(f"    {name}={value},")
    test(samples, DEFAULT_GLITCH_MODEL)
    conclude()


if __name__ == "__main__":
    main()
