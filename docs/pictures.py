"""Draw the pictures of the method pages: python docs/pictures.py [FOLDER]"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import gwpy.plot  # noqa: F401  It sets a style of its own, which `main` undoes.
import numpy as np
from matplotlib import style
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy import signal

from stream_rp.bank.table import chirp_mass
from stream_rp.core.parallel import thread_map
from stream_rp.core.time import RATE_HZ
from stream_rp.factors.build import choose_groups, factorize, find_spans
from stream_rp.factors.model import transform_s, window_start_s
from stream_rp.factors.planning import grid_weights
from stream_rp.factors.screening import FULL_SCALE
from stream_rp.factors.span import weigh
from stream_rp.io.banks import built_in_bank
from stream_rp.io.psds import load_curve, load_psd
from stream_rp.io.strain import open_strain
from stream_rp.replay.archive import Archive
from stream_rp.replay.inputs import Inputs
from stream_rp.replay.run import replay
from stream_rp.replay.series import template_snr
from stream_rp.search.engine import group_thresholds
from stream_rp.search.scan_plan import plan_scans
from stream_rp.settings import FactorSettings, SearchSettings
from stream_rp.simulation.noise import Curve
from stream_rp.simulation.scene import Scene, Simulator, write_frames
from stream_rp.simulation.signals import Glitch, Injection
from stream_rp.stages.refactorizer import InitialFactors

DESIGN = "aLIGOZeroDetHighPower"
SETTINGS = FactorSettings()
CHIRP_MASSES = {"neutron stars": (1.2, 1.21), "black holes": (25, 60)}


def largest_group(low, high):
    """Return the factors of the largest group in a slice of the default bank, and its span."""
    bank = built_in_bank("default")
    chirp = chirp_mass(bank.mass1, bank.mass2)
    bank = bank.take((low < chirp) & (chirp < high))
    plans = [max(choose_groups(bank, SETTINGS), key=lambda plan: len(plan.template_ids))]
    spans = find_spans(bank, plans, SETTINGS)
    return factorize(bank, load_psd(DESIGN, 20), SETTINGS, plans=plans, spans=spans), spans[0]


def new_figure(rows=1, columns=1, height=3.0, **options):
    figure = Figure(figsize=(8, height), layout="constrained", dpi=110)
    return figure, figure.subplots(rows, columns, **options)


def simulated(folder, **content):
    """Return 32 s of H1 with these signals and glitches."""
    scene = Scene(Curve(*load_curve(DESIGN)), detectors=("H1",), **content)
    write_frames(Simulator(scene), folder, 32, 32)
    return Archive.between(open_strain([folder]), None, None)


def spectrum(groups):
    figure, (values, losses) = new_figure(columns=2, sharex=True)
    for name, (factors, span) in groups.items():
        (group,) = factors.groups
        coarse = weigh(span, grid_weights(group.plan.grid_hz, factors.whitening), 1e-4)
        norms = np.linalg.norm(coarse.b, axis=1)
        ranks = np.arange(1, len(norms) + 1)
        kept = np.cumsum(np.abs(coarse.q * norms) ** 2, axis=1).min(axis=0)
        label = f"{group.size} templates of {name}"
        (line,) = values.semilogy(ranks, norms / norms[0], label=label)
        losses.semilogy(ranks, 1 - np.sqrt(kept))
        for axes in (values, losses):
            axes.axvline(group.rank, color=line.get_color(), linestyle=":")
    losses.axhline(SETTINGS.tolerance, color="grey", linestyle="--", label="--tolerance")
    values.set(xlabel="surrogate", ylabel="singular value, over the first")
    losses.set(xlabel="rank", ylabel="worst template's loss of SNR", ylim=(1e-4, 1.5))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def cells(factors):
    (group,) = factors.groups
    bins = np.repeat(np.arange(len(group.bin_starts) - 1), np.diff(group.bin_starts))
    first = group.coefficients[: len(bins), :2] * group.cell_units[:, None]
    energy = np.full((transform_s(SETTINGS) * 1024, len(group.lag_power)), np.nan)
    energy[bins, group.lags] = np.sum(first**2, axis=1).clip(1e-12)
    # A window lasts two hops, and is drawn as its middle one.
    lags = np.arange(energy.shape[1] + 1)
    starts_s = window_start_s(group.post_merger_s, SETTINGS.hop_s, lags) + 1.5 * SETTINGS.hop_s
    figure, axes = new_figure()
    edges_hz = np.arange(len(energy) + 1).clip(1) / transform_s(SETTINGS)
    shown = axes.pcolormesh(starts_s, edges_hz, energy / np.nanmax(energy), norm=LogNorm(1e-5, 1))
    figure.colorbar(shown, label="energy of the first surrogate")
    axes.set(xlabel="time from the merger (s)", ylabel="frequency (Hz)", yscale="log")
    axes.set(ylim=(15, 1024), xlim=(starts_s[-1], 5))
    axes.set_yticks([20, 50, 100, 200, 500], ["20", "50", "100", "200", "500"])
    axes.set_title(f"{len(bins):,} of {energy.size:,} cells are kept", fontsize=10)
    return figure


def screen(factors, folder):
    (group,) = factors.groups
    template = group.plan.template_ids[group.size // 2]
    names = ("mass1", "mass2", "spin1z", "spin2z")
    source = {name: getattr(factors.bank, name)[template] for name in names}
    archive = simulated(folder, injections=[Injection(20, snr=6.5, **source)])
    search = SearchSettings(refactorize=False)

    def snr_with(own, template):
        initial = InitialFactors.of(replace(factors, groups=(own,)))
        return np.abs(template_snr(archive, initial, template, search)[1]["H1"])

    # Templates that are just one surrogate each give the terms of the energy.
    unit = np.zeros_like(group.weights)
    unit[np.arange(group.rank), 2 * np.arange(group.rank)] = FULL_SCALE
    surrogates = replace(group, weights=unit)
    ids = group.plan.template_ids[: group.rank]
    energy = sum(snr_with(surrogates, own) ** 2 for own in ids)
    exact = snr_with(group, template)
    tier = plan_scans(factors, search, group_thresholds(factors, search)).tiers[0, 1]

    peak = int(np.nanargmax(exact))
    samples = np.arange(peak - 400, peak + 400)
    times_s = (samples - peak) / RATE_HZ
    figure, axes = new_figure()
    axes.plot(times_s, exact[samples] ** 2, label="one template's $|z|^2$")
    axes.plot(times_s, energy[samples], label=f"the energy of all {group.rank} surrogates")
    axes.axhline(tier["peak_level"] ** 2, color="C0", linestyle="--", label="a trigger's threshold")
    level = tier["sample_level"] ** 2 + tier["credit"]
    axes.axhline(level, color="C1", linestyle="--", label="level at which templates are rebuilt")
    axes.set(xlabel="time from the peak (s)", ylabel="SNR squared")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def glitch_and_signal(folder):
    bank = built_in_bank("bbh")
    bank = bank.take(chirp_mass(bank.mass1, bank.mass2) > 20)
    times_s = {"A signal": 14, "A glitch": 25}
    archive = simulated(
        folder,
        injections=[Injection(times_s["A signal"], 36, 29, snr=15)],
        glitches=[Glitch(times_s["A glitch"], "H1", snr=17, frequency=70, quality=3)],
    )
    initial = InitialFactors(bank, SETTINGS, {"": load_psd(DESIGN, 20)})
    search = SearchSettings(ranking_threshold=-100)
    outcome = replay(archive, Inputs(initial, search), folder / "out")
    band = signal.butter(4, (20, 300), "bandpass", fs=RATE_HZ, output="sos")
    figure, panels = new_figure(columns=2, sharey=True)
    for axes, (name, time_s) in zip(panels, times_s.items(), strict=True):
        gps_time = archive.segment.start / RATE_HZ + time_s
        (event,) = (one for one in outcome.events if abs(one.gps_time - gps_time) < 0.2)
        snapshot = outcome.report.snapshots[event.id]["H1"]
        times = (np.arange(len(snapshot.strain)) + snapshot.start - snapshot.centre) / RATE_HZ
        strain, template = signal.sosfiltfilt(band, [snapshot.strain, snapshot.template])
        axes.plot(times, strain, color="#aaaaaa", label="strain, 20 to 300 Hz")
        axes.plot(times, template, color="C0", label="best template")
        own = event.detectors["H1"]
        figures = f"SNR {own.snr:.1f}, $\\chi^2_r$ {own.chisq:.1f}"
        axes.set_title(f"{name}: {figures}, ranking {event.ranking_statistic:.1f}", fontsize=10)
        axes.set(xlim=(-0.2, 0.08), xlabel="time from the trigger (s)")
    panels[0].set_ylabel("whitened strain")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False
    )
    return figure


@style.context("default")
def main(out):
    with tempfile.TemporaryDirectory() as scratch, thread_map(1):
        groups = {name: largest_group(*ends) for name, ends in CHIRP_MASSES.items()}
        figures = {
            "spectrum": spectrum(groups),
            "cells": cells(groups["neutron stars"][0]),
            "screen": screen(groups["black holes"][0], Path(scratch, "screen")),
            "glitch-and-signal": glitch_and_signal(Path(scratch, "glitch")),
        }
    for name, figure in figures.items():
        figure.savefig(out / f"{name}.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent)
