"""Following the PSD: the measure of drift, the update, and the switch."""

from dataclasses import replace

import numpy as np
import pytest

import oracle
from helpers import (
    GPS,
    OneDetector,
    bank_around,
    blocks_of,
    factors_for,
    find_triggers,
    measured_losses,
    near,
    psd,
    read_events,
    read_summary,
    read_triggers,
    refactorizer_for,
    seconds,
)
from oracle import DESIGN, RATE
from stream_rp.bank import phenom_d
from stream_rp.core.time import Segment
from stream_rp.factors import build
from stream_rp.factors.build import factorize
from stream_rp.io.banks import write_bank
from stream_rp.io.psds import load_curve
from stream_rp.noise.drift import Hysteresis
from stream_rp.noise.estimation import PsdEstimate
from stream_rp.noise.psd import FREQUENCIES_HZ, Psd
from stream_rp.settings import SearchSettings
from stream_rp.simulation.noise import Curve, Drift, Line
from stream_rp.simulation.scene import Scene, Simulator
from stream_rp.simulation.signals import Glitch, Injection
from stream_rp.stages import refactorizer
from stream_rp.stages.ingest import FirstNoise

EARLY = "aLIGOEarlyHighSensitivityP1200087"
BANK = bank_around(36, 29, count=40, width=0.15)


@pytest.fixture(scope="module")
def factors():
    return factors_for(BANK)


def exact(curve, end=0):
    """Return an estimate without scatter."""
    measured = np.nan_to_num(curve.values, posinf=0)
    return PsdEstimate(curve, 128, end, measured, 1 / curve.values, 1 / curve.values)


def simulate(duration, **scene):
    scene = Scene(Curve(*load_curve(DESIGN)), ["H1"], GPS, **scene)
    return Simulator(scene).block("H1", Segment(GPS * RATE, (GPS + duration) * RATE)).data


def follow(factors, strain, **settings):
    detector = OneDetector(factors, SearchSettings(**settings))
    triggers = np.concatenate([detector.triggers(block) for block in blocks_of(strain)])
    return triggers, detector.livetime


def test_the_measure_is_the_loss_that_direct_filtering_suffers():
    bank = bank_around(36, 29, count=1)
    watcher = refactorizer_for(factors_for(bank), SearchSettings())
    watcher.observe("H1", exact(psd(EARLY)))
    band = slice(20 * 8, 1000 * 8)
    power = np.abs(oracle.template(bank, 0, 8).numpy()[band]) ** 2
    assumed, true = (oracle.psd_series(8, name).numpy()[band] for name in (DESIGN, EARLY))
    snr = np.sum(power / assumed) / np.sqrt(np.sum(power * (true / assumed) / assumed))
    assert watcher.drift["H1"] == pytest.approx(1 - snr / np.sqrt(np.sum(power / true)), rel=0.05)
    watcher.observe("H1", exact(Psd(7 * psd().values)))
    assert watcher.drift["H1"] < 1e-9


def test_an_update_needs_a_lasting_excess_and_then_half_the_threshold_suffices():
    def calls(losses):
        rule = Hysteresis(0.01)
        estimates = (exact(psd(), (GPS + 8 * step) * RATE) for step in range(len(losses)))
        return np.flatnonzero(list(map(rule.calls_for_update, losses, estimates))).tolist()

    assert calls([0.008] * 9 + [0.02, 0, 0.02, 0]) == []
    assert calls([0.02] * 7) == [1, 5]
    assert calls([0.02] * 2 + [0] * 8 + [0.008] * 2) == [1, 11]
    assert calls([0.02] * 2 + [0] * 30 + [0.008] * 9) == [1, 17]


@pytest.mark.parametrize(
    "change",
    [
        {"drifts": [Drift(150, factor=10, below=60)]},
        {"drifts": [Drift(150, psd=EARLY)]},
        {"lines": [Line(150, 73.3, 1e-22)]},
    ],
    ids=["step", "another curve", "line"],
)
def test_the_snr_recovers_after_a_change(factors, change):
    times = 450.3 + 10 * np.arange(4)
    strain = simulate(
        500, injections=[Injection(time, 36, 29, snr=100) for time in times], **change
    )
    true = Simulator(Scene(Curve(*load_curve(DESIGN)), ["H1"], **change)).curve_at("H1", 450)
    values = true.at(FREQUENCIES_HZ)
    values[np.abs(FREQUENCIES_HZ - 73.3) < 0.4] *= 1e4 if "lines" in change else 1
    fresh = factorize(BANK, Psd.from_samples(FREQUENCIES_HZ, values), factors.settings)
    followed, livetime = follow(factors, strain)
    frozen, untouched = follow(factors, strain, refactorize=False)

    def snr(triggers):
        return np.mean([near(triggers, time)["snr"] for time in times])

    best = snr(find_triggers(fresh, strain))
    assert 150 < livetime.updates[0].gps_time - GPS < 270
    assert livetime.updates[0].loss_before > 0.005 > 0.002 > livetime.updates[0].loss_after
    assert snr(followed) > 0.99 * best > 1.02 * snr(frozen)
    assert untouched.updates == []


def test_steady_noise_a_glitch_and_a_change_of_scale_cause_no_update(factors):
    glitches = [Glitch(200, "H1", snr=5000), Glitch(300, "H1", snr=100, frequency=40)]
    strain = simulate(900, glitches=glitches, drifts=[Drift(500, factor=4)])
    _, livetime = follow(factors, strain)
    assert len(livetime.gates) == 1
    assert livetime.updates == []


def test_noise_far_below_the_given_psd_gets_a_new_filter(factors):
    _, livetime = follow(factors, simulate(72) / 30)
    assert len(livetime.updates) == 1


@pytest.mark.parametrize("stride_s", [0.25, 1.0])
def test_a_switch_leaves_no_trace_in_a_long_inspiral_or_in_the_noise(stride_s):
    bank = bank_around(1.6, 1.5, count=40, width=0.001)
    old, new = factors_for(bank), factors_for(bank, EARLY)
    waveform = oracle.template(bank, 0, 256)
    strain = oracle.noise(256, 1, EARLY) + oracle.signal(waveform, 200.3, 20, name=EARLY)
    settings = {"stride_s": stride_s, "snr_threshold": 3.5, "refactorize": False}
    detector, found = OneDetector(old, SearchSettings(**settings)), []
    detector.restart(FirstNoise(exact(psd(EARLY))))
    for block in blocks_of(strain, stride_s):
        if block.start in ((GPS + 30) * RATE, (GPS + 190) * RATE, (GPS + 198) * RATE):
            detector.update(exact(psd(EARLY)))
        found.append(detector.triggers(block))
    switched, steady = np.concatenate(found), find_triggers(new, strain, **settings)
    assert near(switched, 200.3)["snr"] == pytest.approx(near(steady, 200.3)["snr"], rel=0.003)
    # Every clear noise trigger of the steady search is there exactly once, also beside a switch.
    clear = steady[(seconds(steady) > 29.5) & (steady["snr"] > 3.9)]
    counts = [len(near(switched, seconds(t), t["template_id"], 0.002)) for t in clear]
    assert len(clear) > 1000 and max(counts) == 1 and np.mean(counts) > 0.97
    assert detector.livetime.searched == pytest.approx(255 * RATE, abs=RATE // 8)


def spans_of(factors):
    plans = [group.plan for group in factors.groups]
    return build.find_spans(factors.bank, plans, factors.settings)


def worst_loss(factors, duration, name):
    (group,) = factors.groups
    rows = np.argsort(group.snr_loss)[-3:]
    return np.max(measured_losses(factors, rows, duration, name) - group.look_ahead_loss[rows])


def test_updates_need_no_waveform_and_errors_do_not_pile_up(monkeypatch):
    bank = bank_around(8, 1.5, count=150, width=0.004)
    current, (fresh,) = factors_for(bank), factors_for(bank, EARLY).groups
    spans, rng = spans_of(current), np.random.default_rng(0)
    monkeypatch.delattr(phenom_d, "amplitude_and_phase")
    for _ in range(10):
        wander = np.interp(np.log(FREQUENCIES_HZ + 1), np.linspace(3, 7, 6), rng.normal(0, 1, 6))
        current = build.refactorize(current, Psd(psd().values * np.exp(wander)), spans, []).factors
    current = build.refactorize(current, psd(EARLY), spans, []).factors
    np.testing.assert_array_equal(current.groups[0].q, fresh.q)
    assert worst_loss(current, 64, EARLY) < current.settings.tolerance


def test_a_span_that_does_not_hold_is_found_anew(factors):
    (span,) = spans_of(factors)
    update = build.refactorize(factors, psd(EARLY), [replace(span, missed=100 * span.missed)], [])
    assert update.rebuilt_groups == 1
    assert worst_loss(update.factors, 16, EARLY) < factors.settings.tolerance


def test_the_check_notices_a_detector_that_hears_only_the_ringdown():
    heavy = factors_for(bank_around(110, 90, count=100, width=0.3))
    deaf = Psd(psd().values * (1 + (200 / (FREQUENCIES_HZ + 1)) ** 10))
    updates = (build.refactorize(heavy, own, spans_of(heavy), []) for own in (psd(EARLY), deaf))
    assert [update.rebuilt_groups for update in updates] == [0, 1]


def test_a_failed_update_is_reported_and_the_old_epoch_goes_on(factors, monkeypatch, caplog):
    def fail(*_):
        raise MemoryError("no room")

    monkeypatch.setattr(refactorizer, "refactorize", fail)
    strain = oracle.noise(100, 2, EARLY)
    triggers, livetime = follow(factors, strain)
    assert [failure.error for failure in livetime.failures] == ["MemoryError: no room"] * 3
    assert "refactorization at GPS" in caplog.text and livetime.updates == []
    np.testing.assert_array_equal(triggers, find_triggers(factors, strain))


def test_replay_lists_its_updates_and_repeats_them_exactly(cli, tmp_path):
    write_bank(tmp_path / "bank.hdf", BANK, {})
    cli(
        *("simulate", "--out", tmp_path / "frames", "--duration", 300, "--frame-length", 100),
        *("--drift", "time=60,duration=40,factor=30,below=60,detector=L1"),
        *("--inject", "time=280,mass1=36,mass2=29,snr=30"),
    )
    common = "replay", tmp_path / "frames", "--bank", tmp_path / "bank.hdf", "--psd", DESIGN
    for name, options in {"a": ["--threads=1"], "b": [], "frozen": ["--no-refactorize"]}.items():
        cli(*common, *options, "--out", tmp_path / name)
    livetimes = read_summary(tmp_path / "a")["detectors"]
    assert livetimes["H1"]["refactorizations"] == []
    first = livetimes["L1"]["refactorizations"][0]
    assert {"gps_time", "seconds", "loss_before", "loss_after"} <= first.keys()
    assert read_summary(tmp_path / "frozen")["detectors"]["L1"]["refactorizations"] == []
    np.testing.assert_equal(
        read_triggers(tmp_path / "a", "L1"), read_triggers(tmp_path / "b", "L1")
    )
    followed, frozen = (read_events(tmp_path / name)[-1] for name in ("a", "frozen"))
    assert followed["detectors"]["L1"]["snr"] > 1.1 * frozen["detectors"]["L1"]["snr"]
