"""The daemon is the replay, whatever the order of its services, and bad data do not stop it."""

import json

import numpy as np
import pytest

import oracle
from helpers import (
    GPS,
    as_given_live,
    bank_around,
    read_events,
    read_summary,
    scene_of,
    write_strain,
)
from lab import Lab, free_port, get, until, write_second
from oracle import DESIGN, RATE
from stream_rp.core.time import Segment
from stream_rp.io.banks import write_bank
from stream_rp.simulation.noise import Drift
from stream_rp.simulation.scene import Simulator
from stream_rp.simulation.signals import Injection
from stream_rp_services.bus import messages, wire

CURVES = {
    "H1": "aLIGOEarlyHighSensitivityP1200087",
    "L1": DESIGN,
    "V1": "AdVDesignSensitivityP1200087",
}
STARTS_S = {"H1": 0, "L1": 75, "V1": 0}
"""The most sensitive detector is the late one."""
SIGNALS_S = (30.3, 68.2, 90.6, 110.1)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("three")
    write_bank(folder / "bank.hdf", bank_around(20, 12, count=120, width=0.1), {})
    scene = scene_of(
        detectors=list(CURVES),
        drifts=[Drift(-100, psd=curve, detector=name) for name, curve in CURVES.items()],
        injections=[Injection(time, 20, 12, snr=45) for time in SIGNALS_S],
    )
    (folder / "strain").mkdir()
    for name, start_s in STARTS_S.items():
        block = Simulator(scene).block(name, Segment((GPS + start_s) * RATE, (GPS + 120) * RATE))
        write_strain(
            folder / "strain" / f"{name}.h5", block.data, GPS + start_s, channel=f"{name}:X"
        )
    return folder


def as_published(events):
    """Leave out the faint candidates that a replay adds once it has fitted so high a rate."""
    return [own for own in events if own["ranking_statistic"] > 12 or own["p_astro_final"] <= 0.5]


@pytest.mark.parametrize(
    ("given", "orders"),
    [(False, ["L1 V1 H1", "H1 V1 L1"]), (True, ["V1 H1 L1"])],
    ids=["late one first and last", "given PSDs"],
)
def test_replay_and_daemon_agree_in_any_order(popen, cli, folder, tmp_path, given, orders):
    psds = [f"--psd={name}={curve}" for name, curve in CURVES.items()] if given else []
    search = "--bank", folder / "bank.hdf", "--group-size", 20, *psds
    cli("replay", folder / "strain", *search, "--no-report", "--out", tmp_path / "replay")
    written = read_events(tmp_path / "replay")
    expected = as_published(written)
    loud = [event for event in expected if event["network_snr"] > 10]
    assert [len(event["detectors"]) for event in loud] == [2, 2, 3, 3]

    for order in orders:
        (tmp_path / order).mkdir()
        with Lab(tmp_path / order, popen) as lab:
            out = play_in_order(lab, folder, search, order)
        assert read_events(out) == as_given_live(expected), order
        for key in ("detectors", "settings", "gps_span"):
            assert read_summary(out)[key] == read_summary(tmp_path / "replay")[key], order
        counts = [read_summary(own)["significant_candidates"] for own in (out, tmp_path / "replay")]
        assert counts[0] == counts[1] - (len(written) - len(expected)), order


def play_in_order(lab, folder, search, order):
    """Start each detector once the one before it has factors, and return the output folder."""
    port, out = free_port(), lab.folder / "daemon"
    lab.mosquitto(port)
    common = "--broker", f"mqtt://127.0.0.1:{port}", "--out", out
    refactorizer = lab.service("refactorizer", *search, *common)
    lab.service("worker", *common)
    waits = "--detector-wait", 60, "--service-wait", 600
    events = lab.service("events", "--detectors", *CURVES, *waits, *common)
    for name in order.split():
        play = "--play", folder / "strain", "--speed", "inf"
        lab.service("ingest", "--detector", name, *play, *common)
        until(lambda name=name: refactorizer.metric("surrogates", detector=name), "its factors")
    until(lambda: list(out.glob("triggers/*.hdf")), "the data end")
    assert events.stop() == 0
    return out


def test_replay_and_daemon_judge_bad_strain_alike(lab, cli, tmp_path):
    """H1's PSD does not fit, L1 sticks and then loses lock, and one signal opens both gates."""
    bank, out, port = bank_around(88, 76, width=0.2), tmp_path / "daemon", free_port()
    write_bank(tmp_path / "bank.hdf", bank, {})
    template = oracle.template(bank, 0, 96)
    signals = sum(oracle.signal(template, *own) for own in ((5.3, 15), (45.3, 15), (85.2, 400)))
    hanford, livingston = (oracle.noise(96, seed) + signals for seed in (1, 2))
    livingston[40 * RATE : 50 * RATE] = livingston[40 * RATE]
    livingston[60 * RATE : 70 * RATE] *= 1e6
    files = [
        write_strain(tmp_path / f"{name}.h5", strain, channel=f"{name}:X")
        for name, strain in (("H1", hanford), ("L1", livingston))
    ]
    search = "--bank", tmp_path / "bank.hdf", f"--psd=H1={CURVES['H1']}"
    cli("replay", *files, *search, "--out", tmp_path / "replay")
    expected = as_published(read_events(tmp_path / "replay"))
    loud = [event["network_snr"] for event in expected if event["network_snr"] > 10]
    assert loud == pytest.approx([15 * 2**0.5, 15, 400 * 2**0.5], rel=0.02, abs=3)
    assert "gaps: 2 (range, stuck)" in (tmp_path / "replay" / "report.html").read_text()

    lab.mosquitto(port)
    common = "--broker", f"mqtt://127.0.0.1:{port}", "--out", out
    refactorizer = lab.service("refactorizer", *search, *common)
    lab.service("worker", *common)
    events = lab.service("events", "--detectors", "H1", "L1", "--service-wait", 600, *common)
    _, ingest = (
        lab.service("ingest", "--detector", name, "--play", *files, "--speed", "inf", *common)
        for name in ("H1", "L1")
    )
    until(lambda: list(out.glob("triggers/*.hdf")), "the data end")
    assert "H1: the PSD does not fit" in refactorizer.log
    assert events.metric("loud_gates_total", outcome="lifted") == 1
    for reason in ("stuck", "range"):
        assert ingest.metric("gap_reason_seconds_total", reason=reason) == pytest.approx(
            10, abs=1.5
        )
    assert events.stop() == 0
    assert read_events(out) == as_given_live(expected)
    for name, replayed in read_summary(tmp_path / "replay")["detectors"].items():
        for key in ("analysed_seconds", "gaps", "gap_reasons", "gates"):
            assert read_summary(out)["detectors"][name][key] == replayed[key]


def test_the_dashboard_gives_the_reason_for_a_gap(lab, tmp_path):
    write_bank(tmp_path / "bank.hdf", bank_around(20, 12), {})
    strain = oracle.noise(24, 1)
    strain[20 * RATE :] = strain[20 * RATE]
    for second, samples in enumerate(strain.reshape(24, RATE)):
        write_second(tmp_path / "H1", "H1", GPS + second, samples)
    options = "--bank", tmp_path / "bank.hdf", "--psd", DESIGN, "--broker-port", 0
    run = lab.service("run", f"--frames=H1={tmp_path / 'H1'}", *options, "--out", tmp_path / "out")
    run.wait_until_ready()

    def notes():
        return [card["note"] for card in json.loads(get(f"{run.url}/api/state")[1])["detectors"]]

    until(lambda: any("(stuck): it repeats the same values" in note for note in notes()))
    assert run.metric("in_gap", reason="stuck") == run.metric("in_gap") == 1


def test_a_late_detector_without_a_usable_psd_is_unhealthy_and_stops_nothing(lab, tmp_path):
    bank, out = bank_around(20, 12), tmp_path / "out"
    write_bank(tmp_path / "bank.hdf", bank, {})
    template = oracle.template(bank, 0, 96)
    hanford = oracle.noise(96, 1) + sum(oracle.signal(template, t, 20) for t in (22.3, 70.3, 92.3))
    f = np.fft.rfftfreq(96 * RATE, 1 / RATE)
    livingston = oracle.noise(96, 2)
    narrow = np.fft.irfft(np.fft.rfft(livingston) * ((f > 105) & (f < 150)))
    livingston[: 56 * RATE] = narrow[: 56 * RATE]
    livingston[56 * RATE : 58 * RATE] = np.nan

    def write(seconds, **strain):
        for second in seconds:
            for name, samples in strain.items():
                write_second(tmp_path / name, name, GPS + second, samples[second * RATE :][:RATE])

    def found(time):
        return [e for e in read_events(out) if abs(e["gps_time"] - GPS - time) < 0.1]

    frames = [f"--frames={name}={tmp_path / name}" for name in ("H1", "L1")]
    options = "--bank", tmp_path / "bank.hdf", "--broker-port", 0, "--out", out
    write(range(30), H1=hanford)
    run = lab.service("run", *frames, *options, "--service-wait", 5).wait_until_ready()
    until(lambda: found(22.3), "H1 is searched alone")
    write(range(30, 58), H1=hanford, L1=livingston)
    until(lambda: "ingest-L1: L1's strain gives no usable PSD" in get(f"{run.url}/healthz")[1])
    assert get(f"{run.url}/healthz")[0] == 503
    write(range(58, 96), H1=hanford, L1=livingston)
    until(lambda: found(70.3) and found(92.3), "the search goes on")
    until(lambda: get(f"{run.url}/healthz")[0] == 200, "L1 recovers")
    assert run.metric("restarts_total") == 0 and run.stop() == 0


@pytest.mark.parametrize("start", [0, GPS])
def test_an_ingest_checks_its_psd_and_keeps_the_result_over_a_restart(lab, tmp_path, start):
    """The noise has 1.5 times the PSD's power, and rises for good just before a stride ends."""
    write_bank(tmp_path / "bank.hdf", bank_around(20, 12), {})
    strain = 1.5**0.5 * oracle.noise(64, 1)
    strain[round(50.85 * RATE) :] *= 1e6
    for second, samples in enumerate(strain.reshape(64, RATE)):
        write_second(tmp_path / "H1", "H1", start + second, samples)
    port = free_port()
    lab.mosquitto(port)
    common = "--broker", f"mqtt://127.0.0.1:{port}", "--out", tmp_path / "out"
    lab.service("refactorizer", "--bank", tmp_path / "bank.hdf", "--psd", DESIGN, *common)
    noises = []
    for _ in range(2):
        spy = lab.listen(port, topic=wire.topic("stream-rp", messages.Strain, "H1"))
        ingest = lab.service("ingest", f"--frames=H1={tmp_path / 'H1'}", *common)
        until(lambda ingest=ingest: ingest.metric("strides_total") >= 58)
        assert ingest.metric("gaps_total") == 1
        assert ingest.stop() == 0
        noises.append(wire.decode(messages.Strain, spy.payloads[10][1]).noise)
    assert noises[0] == noises[1] == pytest.approx([1.5] * 4, rel=0.1)
