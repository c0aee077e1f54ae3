"""False-alarm rates against counted noise, and the ranking against simpler ones.

Ten hours of H1 and L1, each down for a tenth of the time, once Gaussian and once with glitches.
The glitchy search then goes on for another stretch with injections. One run takes each core.
"""

import sys
from concurrent.futures import ProcessPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from common import DESIGN, ROOT, random_orientation, report
from helpers import pipeline_for
from stream_rp.bank.table import chirp_mass
from stream_rp.core.parallel import thread_map
from stream_rp.core.time import RATE_HZ, Segment
from stream_rp.events.clustering import leaders
from stream_rp.events.ranking import reweighted_snr
from stream_rp.factors.build import factorize
from stream_rp.io.banks import load_bank
from stream_rp.io.psds import load_curve, load_psd
from stream_rp.settings import FactorSettings, SearchSettings
from stream_rp.simulation.noise import Curve, Gap
from stream_rp.simulation.scene import Scene, Simulator
from stream_rp.simulation.signals import Glitch, Injection

HOURS = float(sys.argv[1]) if sys.argv[1:] else 10
NOISE_S, INJECTED_S, GPS = round(3600 * HOURS), round(360 * HOURS), Scene.start_gps
SITES, GLITCH_EVERY_S = ("H1", "L1"), 40
PERIODS_S = (60, 300, 1200, 3600, 12000)


def glitches(rng):
    """Sine-Gaussians whose number falls as the inverse square of their SNR, from SNR 6."""
    count = 2 * (NOISE_S + INJECTED_S) // GLITCH_EVERY_S
    return [
        Glitch(
            rng.uniform(5, NOISE_S + INJECTED_S),
            SITES[rng.integers(2)],
            snr=6 / np.sqrt(rng.uniform(1e-4, 1)),
            frequency=np.exp(rng.uniform(np.log(30), np.log(250))),
            quality=np.exp(rng.uniform(np.log(1.5), np.log(12))),
        )
        for _ in range(count)
    ]


def injections(rng, bank):
    return [
        Injection(
            time,
            *(getattr(bank, name)[row] * rng.uniform(0.99, 1.01) for name in ("mass1", "mass2")),
            snr=(rng.uniform(20.0**-3, 6.5**-3)) ** (-1 / 3),
            spin1z=bank.spin1z[row],
            spin2z=bank.spin2z[row],
            **random_orientation(rng, SITES, GPS + time),
        )
        for time in np.arange(NOISE_S + 5.3, NOISE_S + INJECTED_S - 5, 7.37)
        for row in [rng.integers(len(bank))]
    ]


def simpler_rankings(triggers):
    """Return the time, network SNR and re-weighted SNR of the best coincidence and single."""
    first, second = (triggers[name] for name in SITES)
    _, a, b = np.intersect1d(first["template_id"], second["template_id"], return_indices=True)
    close = np.abs(first["time_ns"][a] - second["time_ns"][b]) <= 15_000_000
    for kind, members in (
        ("coincident", (first[a[close]], second[b[close]])),
        *(("single", (table,)) for table in (first, second)),
    ):
        for name, of in (("network SNR", lambda t: t["snr"]), ("re-weighted", reweighted_snr)):
            if len(members[0]):
                value = np.sqrt(sum(of(table) ** 2 for table in members))
                yield name, kind, members[0]["time_ns"][np.argmax(value)], value.max()


def search(glitchy):
    rng, full = np.random.default_rng(int(glitchy)), load_bank(None)
    bank = full.take(chirp_mass(full.mass1, full.mass2) > 25)
    signals = injections(rng, bank) if glitchy else []
    gaps = [Gap(t, 360, SITES[n % 2]) for n, t in enumerate(range(900, NOISE_S - 400, 1800))]
    content = {"injections": signals, "glitches": glitches(rng) if glitchy else [], "gaps": gaps}
    simulator = Simulator(Scene(Curve(*load_curve(DESIGN)), seed=10 + glitchy, **content))
    with thread_map(1):
        (factors,) = factorize(bank, [load_psd(DESIGN, 20)], FactorSettings())
        injected_ns = np.array([round((GPS + s.time) * 1e9) for s in signals], np.int64)
        pipeline = pipeline_for(factors, SearchSettings(), SITES, injected_ns=injected_ns)
        ours, simpler = [], []
        for second in range(GPS, GPS + NOISE_S + INJECTED_S * glitchy):
            segment = Segment(second * RATE_HZ, (second + 1) * RATE_HZ)
            result = pipeline.process({name: simulator.block(name, segment) for name in SITES})
            simpler += simpler_rankings(result.triggers)
            ours += [
                (c.time_ns, c.ranking_statistic, c.significance.far_hz or np.inf, len(c.triggers))
                for c in result.final
            ]
    return len(bank), np.array(ours), simpler, injected_ns


def calibration(runs):
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
    rows, periods = [], np.geomspace(20, 30 * NOISE_S, 200)
    for axis, (title, (_, ours, _, _)) in zip(axes, runs.items(), strict=True):
        noise = ours[ours[:, 0] < (GPS + NOISE_S) * 1e9]
        rates = np.sort(noise[noise[:, 2] <= 1 / 20, 2])
        for share, shade in ((0.997, "0.92"), (0.95, "0.84"), (0.68, "0.74")):
            axis.fill_between(
                periods, *stats.poisson.interval(share, NOISE_S / periods), color=shade
            )
        axis.loglog(
            periods, NOISE_S / periods, "k--", lw=1, label="expected, with 1, 2 and 3 sigma"
        )
        axis.step(1 / rates, np.arange(len(rates)) + 1, where="post", label="counted")
        axis.set(
            title=title,
            xlabel="1 / false-alarm rate (s)",
            ylim=(0.5, NOISE_S / 20),
            xlim=periods[[0, -1]],
        )
        for period in PERIODS_S:
            chosen, expected = noise[noise[:, 2] <= 1 / period], NOISE_S / period
            deviation = (len(chosen) - expected) / np.sqrt(expected)
            coincident = int(np.sum(chosen[:, 3] > 1))
            rows.append(
                [title, period, f"{expected:.0f}", len(chosen), coincident, f"{deviation:+.1f}"]
            )
    axes[0].set_ylabel("candidates")
    axes[0].legend()
    figure.savefig(ROOT / "docs" / "false-alarms.png", dpi=90)
    header = ["noise", "1 / rate, s", "expected", "counted", "coincident", "sigma"]
    report(f"{HOURS:g} hours with {runs['Gaussian'][0]} templates", header, rows)


def comparison(ours, simpler, injected_ns):
    """Set each ranking's threshold by counting the noise, and count the injections above it."""
    rankings = {"ours": ours[:, :2]}
    for name in ("network SNR", "re-weighted"):
        for kinds in (["coincident"], ["coincident", "single"]):
            own = [(time, value) for n, kind, time, value in simpler if n == name and kind in kinds]
            rankings[f"{name}, {' and '.join(kinds)}"] = np.array(own)
    rows = []
    for name, table in rankings.items():
        noise = table[table[:, 0] < (GPS + NOISE_S) * 1e9]
        noise = noise[np.argsort(-noise[:, 1])[:6000]]
        loudest = np.append(noise[list(leaders(*noise.T)), 1], np.full(NOISE_S, -50))
        found = np.array(
            [table[np.abs(table[:, 0] - t) < 1.5e8, 1].max(initial=-99) for t in injected_ns]
        )
        rows.append([name, *(np.sum(found > loudest[NOISE_S // p]) for p in PERIODS_S[:4])])
    header = ["ranking", *(f"1 / {period} s" for period in PERIODS_S[:4])]
    report(f"Found, of {len(injected_ns)} injections in the glitchy noise", header, rows)


def main():
    with ProcessPoolExecutor(2) as pool:
        runs = dict(
            zip(("Gaussian", "with glitches"), pool.map(search, (False, True)), strict=True)
        )
    calibration(runs)
    comparison(*runs["with glitches"][1:])


if __name__ == "__main__":
    main()
