"""How the search follows a changing PSD. Name any of: recovery steady wander."""

import sys

from common import DATA, DESIGN, ROOT, report, use_one_core

use_one_core()

import matplotlib.pyplot as plt
import numpy as np

from helpers import GPS, OneDetector, bank_around, measured_losses, near
from oracle import RATE
from stream_rp.bank.table import Bank, chirp_mass
from stream_rp.core.time import Segment
from stream_rp.factors.build import factorize, find_spans, refactorize
from stream_rp.io.banks import built_in_bank, load_bank
from stream_rp.io.psds import load_curve, load_psd
from stream_rp.noise.psd import FREQUENCIES_HZ, Psd
from stream_rp.search.triggers import join
from stream_rp.settings import FactorSettings, SearchSettings
from stream_rp.simulation.noise import Curve, Drift, Line
from stream_rp.simulation.scene import Scene, Simulator
from stream_rp.simulation.signals import Glitch, Injection
from verdict import conclude, require

O1 = str(DATA / "psd" / "GW150914_095045-PYCBC-H1-PSD.txt")
O3 = str(DATA / "psd" / "GW190521_030229-PYCBC-H1-PSD.txt")
CHANGE_S, LINE_HZ = 300, 73.3
CHANGES = {
    "tenfold power below 60 Hz": (DESIGN, {"drifts": [Drift(CHANGE_S, factor=10, below=60)]}),
    "H1 from O1 to O3": (O1, {"drifts": [Drift(CHANGE_S, psd=O3)]}),
    "a new line": (DESIGN, {"lines": [Line(CHANGE_S, LINE_HZ, 1e-22)]}),
}
SOURCES = [(8, 1.6), (36, 29), (110, 90)]


def build(bank, psd):
    return factorize(bank, psd, FactorSettings())


def search(scene, duration, searches):
    """Feed one simulation to several searches, given as (factors, whether to refactorize)."""
    simulator = Simulator(scene)
    running = [OneDetector(f, SearchSettings(refactorize=r)) for f, r in searches]
    found = [[] for _ in running]
    for start in range(GPS * RATE, (GPS + duration) * RATE, RATE):
        block = simulator.block("H1", Segment(start, start + RATE))
        for detector, triggers in zip(running, found, strict=True):
            triggers.append(detector.triggers(block))
    return [join(triggers) for triggers in found], running[0].livetime


def recovery():
    bank = Bank.concatenate([bank_around(*masses, count=64, width=0.01) for masses in SOURCES])
    times = np.arange(100.3, 2000, 31)
    kinds = np.arange(len(times)) % len(SOURCES)
    injections = [Injection(t, *SOURCES[k], snr=30) for t, k in zip(times, kinds, strict=True)]
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), sharey=True, layout="constrained")
    rows = []
    for axis, (title, (name, change)) in zip(axes, CHANGES.items(), strict=True):
        scene = Scene(Curve(*load_curve(name)), ["H1"], GPS, injections=injections, **change)
        values = Simulator(scene).curve_at("H1", 2 * CHANGE_S).at(FREQUENCIES_HZ)
        values[np.abs(FREQUENCIES_HZ - LINE_HZ) < 0.4] *= 1e4 if "lines" in change else 1
        old = build(bank, load_psd(name, 20))
        fresh = build(bank, Psd.from_samples(FREQUENCIES_HZ, values))
        found, livetime = search(scene, 2005, [(old, True), (old, False), (fresh, False)])
        followed, frozen, afresh = np.array(
            [
                [
                    near(own, t, 64 * k)["snr"].max(initial=0)
                    for t, k in zip(times, kinds, strict=True)
                ]
                for own in found
            ]
        )
        best, late = np.where(times < CHANGE_S, frozen, afresh), times >= CHANGE_S + 300
        updates = np.array([update.gps_time for update in livetime.updates]) - GPS - CHANGE_S
        shares = [
            " / ".join(f"{np.mean((snr / best)[late & (kinds == k)]):.3f}" for k in range(3))
            for snr in (followed, frozen)
        ]
        kept = np.min([np.mean((followed / best)[late & (kinds == k)]) for k in range(3)])
        require(kept >= 0.97, f"updates keep 97% of the SNR after {title}")
        rows.append([title, f"{updates[updates > 0][0]:.0f}", len(updates), *shares])
        for snr, label in ((followed, "with updates"), (frozen, "--no-refactorize")):
            axis.plot(times - CHANGE_S, snr / best, ".", label=label)
        axis.vlines(updates, 0, 2, colors="grey", linestyles=":", label="update")
        axis.set(title=title, xlabel="time since the change (s)", ylim=(0.3, 1.1))
    axes[0].set_ylabel("SNR / SNR with the true PSD")
    axes[0].legend(loc="lower right")
    figure.savefig(ROOT / "docs" / "drift.png", dpi=90)
    header = ["change", "first update s", "updates", "SNR share with updates", "without"]
    report(f"From 300 s after a change, for masses {SOURCES}", header, rows)


def steady():
    bank = built_in_bank("bbh")
    # The heaviest templates have the narrowest band, in which an estimate scatters most.
    heavy = bank.take(chirp_mass(bank.mass1, bank.mass2) > 22)
    glitches = [Glitch(1800 * n + 900, "H1", snr=10 ** (2 + n % 3)) for n in range(8)]
    rows = []
    for name, label in ((DESIGN, DESIGN), (O3, "H1 in O3")):
        scene = Scene(Curve(*load_curve(name)), ["H1"], GPS, glitches=glitches)
        # A wrong PSD at the start makes the search settle on an estimate of its own.
        start = build(heavy, load_psd(O1, 20))
        _, livetime = search(scene, 4 * 3600 + 600, [(start, True)])
        times = [round(update.gps_time - GPS) for update in livetime.updates]
        require(max(times, default=0) < 600, f"steady noise causes no late update in {label}")
        rows.append([label, len(livetime.gates), times])
    report("Four hours of steady noise with eight glitches", ["PSD", "gates", "updates at s"], rows)


def wander():
    full = load_bank(DATA / "banks" / "nsbh_slice.hdf")
    first = build(
        full.take(np.argsort(chirp_mass(full.mass1, full.mass2))[-512:]), load_psd(DESIGN, 20)
    )
    factors, rng, shape, rebuilt = first, np.random.default_rng(0), np.zeros(8), 0
    spans = find_spans(first.bank, [group.plan for group in first.groups], first.settings)
    for _ in range(199):
        shape = 0.95 * shape + rng.normal(0, 0.3, 8)
        gain = np.exp(np.interp(np.log(FREQUENCIES_HZ + 1), np.linspace(3, 7, 8), shape))
        update = refactorize(factors, Psd(first.whitening.psd.values * gain), spans, [])
        factors, rebuilt = update.factors, rebuilt + update.rebuilt_groups
    last = "aLIGOLateHighSensitivityP1200087"
    factors = refactorize(factors, load_psd(last, 20), spans, []).factors
    fresh = build(factors.bank, load_psd(last, 20))
    worst = max(
        np.max(measured_losses(factors, g.plan.template_ids, 48, last) - g.look_ahead_loss)
        for g in factors.groups
    )
    sizes = [
        [sum(getattr(g, n) for g in f.groups) for f in (factors, fresh)] for n in ("rank", "nbytes")
    ]
    require(worst <= 0.005, "after 200 updates no template loses over 0.5% of SNR")
    row = [f"{worst:.3%}", *(f"{ours} / {new}" for ours, new in sizes), rebuilt]
    header = ["worst loss, direct", "rank / fresh", "bytes / fresh", "groups rebuilt"]
    report("After 200 updates of 512 mixed templates", header, [row])


if __name__ == "__main__":
    studies = {study.__name__: study for study in (recovery, steady, wander)}
    for chosen in sys.argv[1:] or studies:
        studies[chosen]()
    conclude()
