"""Whether the posteriors are right, and what they cost.

    python benchmarks/posteriors.py holes stars warnings    # P-P tests
    python benchmarks/posteriors.py loud                    # another model's precession
    python benchmarks/posteriors.py real --catalogue OUT    # beside 4-OGC
    python benchmarks/posteriors.py peer                    # beside cogwheel

Seed 1 is for development. OUT is a replay of the real stretches, as real_events.py makes one.
"""

import argparse
import csv
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np
from scipy import signal, spatial, stats

from common import DATA, report
from posterior_sources import DETECTORS, KINDS, UNIVERSE, found, kept, loud_injections
from stream_rp.core.time import RATE_HZ, Segment
from stream_rp.inference.posterior import SAMPLES, sample_posterior
from stream_rp.inference.priors import Priors
from stream_rp.inference.source import Source
from stream_rp.io.excerpt_hdf import read_excerpt
from stream_rp.simulation.scene import Simulator
from verdict import conclude, require

TESTED = ("chirp_mass", "mass_ratio", "chi_eff", "luminosity_distance", "theta_jn")
OF_4OGC = {
    "chirp_mass": "chirp_mass",
    "mass_1_source": "mass1_source",
    "mass_2_source": "mass2_source",
    "chi_eff": "chi_eff",
    "luminosity_distance": "distance_mpc",
}
TARGETS_S = {"holes": 5, "stars": 10, "warnings": 10}
_TIMED = 12
"""So many of each P-P test get the default number of samples, and are timed."""


def timed(function, *arguments):
    began = time.process_time()
    return function(*arguments), time.process_time() - began


def sky_level(sky_map, truth):
    """Return the probability in all directions that are likelier than the true one."""
    from astropy.coordinates import SkyCoord
    from astropy.table import Table
    from ligo.skymap.postprocess import crossmatch

    unique = 4 * 4 ** sky_map.orders.astype(np.int64) + sky_map.pixels
    table = Table({"UNIQ": unique, "PROBDENSITY": sky_map.probability / sky_map.areas})
    return crossmatch(table, SkyCoord(truth["ra"], truth["dec"], unit="rad")).searched_prob


def pp_test(name, args):
    kind, levels, seconds, reached = KINDS[name], [], [], []
    for truth, excerpt, _ in found(kind, args.injections, args.seed):
        wanted = SAMPLES if len(levels) < _TIMED else args.samples
        posterior, cpu_s = timed(sample_posterior, excerpt, kind.priors, wanted)
        seconds.append(cpu_s)
        reached.append(posterior.effective_count >= wanted)
        below = [np.mean(posterior.samples[own] < truth[own]) for own in TESTED]
        levels.append([*below, sky_level(posterior.sky_map, truth)])
    rows = []
    for label, own in zip((*TESTED, "sky area"), np.transpose(levels), strict=True):
        test = stats.kstest(own, "uniform")
        require(test.pvalue > 0.001, f"{name}: the P-P plot of {label} is uniform")
        inside = own < 0.9 if label == "sky area" else abs(own - 0.5) < 0.45
        rows.append([label, f"{test.pvalue:.2g}", f"{inside.mean():.0%}"])
    median_s = np.median(seconds[:_TIMED])
    require(median_s < TARGETS_S[name], f"{name}: {SAMPLES} samples in {TARGETS_S[name]} s")
    title = f"{len(levels)} {name}. {SAMPLES} samples take {median_s:.1f} s"
    report(f"{title}; {sum(reached)} got all they were to", ["", "p-value", "in 90%"], rows)


def beside_4ogc(out):
    with (DATA / "real" / "events.csv").open() as file:
        known = [own for own in csv.DictReader(file) if own["chirp_mass_5"]]
    inside, widths, seconds, counts = [], [], [], []
    for path in sorted(out.glob("candidates/*/excerpt.hdf")):
        excerpt, record = read_excerpt(path)
        for event in (own for own in known if abs(float(own["gps_time"]) - record.gps_time) < 0.15):
            posterior, cpu_s = timed(sample_posterior, excerpt)
            ours = np.array([np.quantile(posterior.samples[n], [0.05, 0.5, 0.95]) for n in OF_4OGC])
            theirs = np.array(
                [[event[f"{n}_{p}"] for p in (5, 50, 95)] for n in OF_4OGC.values()], float
            )
            inside.append((theirs[:, 0] <= ours[:, 1]) & (ours[:, 1] <= theirs[:, 2]))
            widths.append(np.ptp(ours, axis=1) / np.ptp(theirs, axis=1))
            seconds.append(cpu_s)
            counts.append(posterior.effective_count)
            print(
                f"{event['name']:16} {cpu_s:5.1f} s {counts[-1]:6.0f} samples",
                inside[-1],
                flush=True,
            )
    rows = zip(OF_4OGC, np.sum(inside, axis=0), np.median(widths, axis=0).round(2), strict=True)
    title = (
        f"{len(inside)} events: {np.mean(inside):.1%} of the medians are in 4-OGC's intervals, and "
        f"the median width is {np.median(widths):.2f} of theirs. Each takes "
        f"{np.median(seconds):.1f} s in the median, and {max(seconds):.0f} s at most"
    )
    report(title, ["", "medians inside", "width"], list(map(list, rows)))
    require(np.mean(inside) >= 0.95, "95% of the medians lie in 4-OGC's intervals")
    require(0.75 <= np.median(widths) <= 1.33, "the intervals are as wide as 4-OGC's")
    require(np.median(seconds) < TARGETS_S["holes"], f"real events take {TARGETS_S['holes']} s")


def loud_distances(args):
    inside, withheld = [], 0
    for truth, excerpt, _ in kept(KINDS["loud"], *loud_injections(100, args.seed), args.seed):
        source = Source.of(sample_posterior(excerpt, None, args.samples))
        low, _, high = source.distances_mpc
        inside.append(low < truth["luminosity_distance"] < high and source.doubt is None)
        withheld += source.doubt is not None
    rows = [[len(inside), sum(inside), withheld]]
    report("Precessing signals of SNR 25", ["found", "distance in 90%", "withheld"], rows)
    require(sum(inside) >= 85, "85 of 100 loud signals have their distance in its interval")


def cogwheel_samples(excerpt, simulator, truth):
    """Return cogwheel's samples from the unwhitened strain, with weights for our priors."""
    import pandas as pd
    from cogwheel import data, posterior, sampling

    length = 8 * RATE_HZ
    start = excerpt.sample - 6 * RATE_HZ
    sections = signal.butter(8, 14, "highpass", fs=RATE_HZ, output="sos")
    padded = Segment(start - length, start + 2 * length)
    raw = [simulator.block(name, padded).data for name in DETECTORS]
    strain = signal.sosfiltfilt(sections, raw)[:, length:-length] * signal.windows.tukey(
        length, 0.1
    )
    f = np.fft.rfftfreq(length, 1 / RATE_HZ)
    stretches = [excerpt.stretches[name] for name in DETECTORS]
    whitening = np.array([(own.psd.at(f) * own.variance) ** -0.5 * (f >= 20) for own in stretches])
    spectra = np.fft.rfft(strain) / RATE_HZ
    event = data.EventData("peer", f, spectra, whitening, "HL", excerpt.sample / RATE_HZ, 6.0)
    chirp = float(truth["chirp_mass"])
    own = posterior.Posterior.from_event(
        *(event, chirp, "IMRPhenomXAS", "IntrinsicAlignedSpinLVCPrior"),
        prior_kwargs={"mchirp_range": (0.5 * chirp, 1.7 * chirp), "q_min": 0.05, "f_ref": 20.0},
    )
    with tempfile.TemporaryDirectory() as folder:
        options = {"n_live": 300, "f_live": 0.1, "n_eff": 1500, "n_networks": 1, "verbose": False}
        sampling.Nautilus(own, options).run(Path(folder))
        table = pd.read_feather(Path(folder) / "samples.feather")

    # Its distances are uniform in Euclidean volume, and its masses in the detector frame.
    z = np.linspace(0.001, 3, 3000)
    distances, volume = UNIVERSE.luminosity_distance(z).value, UNIVERSE.comoving_volume(z).value
    ratio = np.gradient(volume, distances) / (1 + z) ** 2 / distances**2
    m1, m2 = table["m1"], table["m2"]
    samples = {
        "chirp_mass": (m1 * m2) ** 0.6 / (m1 + m2) ** 0.2,
        "mass_ratio": m2 / m1,
        "chi_eff": (m1 * table["s1z"] + m2 * table["s2z"]) / (m1 + m2),
        "luminosity_distance": table["d_luminosity"],
        "theta_jn": table["iota"],
        "ra": table["ra"],
        "dec": table["dec"],
    }
    return samples, table["weights"] * np.interp(table["d_luminosity"], distances, ratio)


def divergence_bits(ours, theirs, weights):
    """Return the Jensen-Shannon divergence, in 20 bins that hold equal shares of both together."""
    together = np.append(np.full(len(ours), 1 / len(ours)), weights / weights.sum())
    levels = np.linspace(0, 1, 21)
    edges = np.quantile(np.append(ours, theirs), levels, weights=together, method="inverted_cdf")
    shares = np.histogram(ours, edges)[0], np.histogram(theirs, edges, weights=weights)[0]
    return spatial.distance.jensenshannon(*shares, base=2) ** 2


def one_beside_cogwheel(source):
    truth, excerpt, scene = source
    ours, our_s = timed(sample_posterior, excerpt, Priors("aligned", max_spin=0.998))
    (theirs, weights), their_s = timed(cogwheel_samples, excerpt, Simulator(scene), truth)
    bits = {name: divergence_bits(ours.samples[name], own, weights) for name, own in theirs.items()}
    return truth["chirp_mass"], bits, our_s, their_s


def beside_cogwheel(args):
    rows = []
    with ProcessPoolExecutor(2) as pool:
        sources = found(KINDS["aligned"], args.peers, args.seed)
        for chirp, bits, our_s, their_s in pool.map(one_beside_cogwheel, sources):
            require(max(bits.values()) < 0.02, "each posterior is within 0.02 bits of cogwheel's")
            cells = [f"{own:.3f}" for own in bits.values()]
            rows.append([f"{chirp:.1f}", *cells, f"{our_s:.1f}", f"{their_s:.0f}"])
            print(*rows[-1], flush=True)
    report("Divergence from cogwheel, in bits", ["true", *bits, "our s", "its s"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("steps", nargs="+", choices=[*TARGETS_S, "loud", "real", "peer"])
    add("--seed", type=int, default=2)
    add("--injections", type=int, default=300, help="that are found, in each P-P test")
    add("--samples", type=int, default=150, help="effective ones, in a P-P test")
    add("--peers", type=int, default=5, help="injections beside cogwheel")
    add("--catalogue", type=Path, metavar="OUT")
    args = parser.parse_args()
    if "real" in args.steps and args.catalogue is None:
        parser.error("real needs --catalogue")
    for step in args.steps:
        if step == "real":
            beside_4ogc(args.catalogue)
        elif step == "loud":
            loud_distances(args)
        elif step == "peer":
            beside_cogwheel(args)
        else:
            pp_test(step, args)


if __name__ == "__main__":
    main()
    conclude()
