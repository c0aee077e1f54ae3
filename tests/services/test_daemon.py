"""The services as real processes, on real brokers."""

import json
import os
import re
import signal
import threading

import h5py
import numpy as np
import pytest

from helpers import (
    GPS,
    as_given_live,
    assert_same_triggers,
    bank_around,
    read_events,
    read_summary,
    read_triggers,
    scene_of,
)
from lab import free_port, get, tool, until, write_frame, write_second
from oracle import DESIGN, RATE
from stream_rp.bank.table import chirp_mass
from stream_rp.core.time import Segment
from stream_rp.io.banks import built_in_bank, write_bank
from stream_rp.simulation.scene import Simulator, write_frames
from stream_rp.simulation.signals import Glitch, Injection
from stream_rp_services.bus import wire


@pytest.fixture
def search(tmp_path):
    """The options of a small search with a known PSD and several groups."""
    write_bank(tmp_path / "bank.hdf", bank_around(20, 12, count=120, width=0.1), {})
    return "--bank", tmp_path / "bank.hdf", "--psd", DESIGN, "--group-size", 20


def folders(tmp_path):
    return [f"--frames={name}={tmp_path / name}" for name in ("H1", "L1")]


def write_seconds(simulator, tmp_path, seconds, detectors=("H1", "L1")):
    for second in seconds:
        for name in detectors:
            segment = Segment((GPS + second) * RATE, (GPS + second + 1) * RATE)
            write_second(tmp_path / name, name, GPS + second, simulator.block(name, segment).data)


def daemon_triggers(out, detector):
    parts = []
    for path in sorted((out / "triggers").iterdir()):
        with h5py.File(path) as file:
            parts.append({name: column[()] for name, column in file[detector].items()})
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def test_gw150914_as_frames_reaches_mosquitto_sub(lab, data, tmp_path):
    bank, port, out = built_in_bank("bbh"), free_port(), tmp_path / "out"
    write_bank(tmp_path / "bank.hdf", bank.take(chirp_mass(bank.mass1, bank.mass2) > 20), {})
    tool("mosquitto")
    options = "--bank", tmp_path / "bank.hdf", "--broker", f"mqtt://127.0.0.1:{port}"
    run = lab.service("run", *folders(tmp_path), *options, "--posteriors", "--out", out)
    until(lambda: "waiting for the broker" in get(f"{run.url}/readyz")[1])
    lab.mosquitto(port)
    subscriber = lab.start(
        tool("mosquitto_sub"), "-h", "127.0.0.1", "-p", port, "-t", "stream-rp/events", "-C", 1
    )
    run.wait_until_ready()
    until(lambda: f"waiting for L1 frames in {tmp_path / 'L1'}" in run.log)
    strain = {}
    for name in ("H1", "L1"):
        with h5py.File(next((data / "strain" / "GW150914").glob(f"?-{name}*_4_V2*.hdf5"))) as file:
            strain[name] = file["strain/Strain"][()].reshape(32, -1)
    for second in range(32):
        for name, seconds in strain.items():
            write_second(tmp_path / name, name, 1126259446 + second, seconds[second])
    assert subscriber.wait() == 0
    event = json.loads(subscriber.log)
    assert event["gps_time"] == pytest.approx(1126259462.426, abs=0.02)
    assert event["network_snr"] > 22 and list(event["detectors"]) == ["H1", "L1"]
    assert get(f"{run.url}/healthz")[0] == 200
    until(lambda: read_events(out))
    assert run.stop() == 0
    (final,) = read_events(out)
    assert (final["id"], final["revision"]) == (event["id"], event["revision"] + 2)
    for version in (event, final):
        assert version["classification"]["BBH"] > 0.99
        low, _, high = version["distance_interval_mpc"]
        assert low < 440 < high  # GWTC-1's
    for name in ("coinc.xml.gz", "skymap.fits", "skymap.png"):
        assert (out / "candidates" / event["id"] / name).exists()
    assert "Traceback" not in run.log
    assert re.search(rf"candidate {event['id']}, .* false alarms ~ 1 / \S+ yr", run.log)
    assert re.findall(r"http://\S+", run.log) == [run.url]


def test_replay_one_worker_and_three_on_other_hosts_agree(lab, cli, search, tmp_path):
    """The three share no folder, and the broker has the passwords and rights of deploy/."""
    signals = [
        Injection(time, 20, 12, snr=snr) for time, snr in ((20.5, 20), (47.499, 9), (81, 13))
    ]
    scene = scene_of(injections=signals, glitches=[Glitch(33, "L1", 400)])
    write_frames(Simulator(scene), tmp_path / "frames", 100, 100)
    search = *search, "--no-refactorize"
    cli("replay", tmp_path / "frames", *search, "--no-report", "--out", tmp_path / "replay")
    play = "--play", tmp_path / "frames", "--speed", "inf"
    assert (
        lab.service("run", *play, *search, "--broker-port", 0, "--out", tmp_path / "one").wait()
        == 0
    )

    port, secrets = free_port(), tmp_path / "secrets"
    lab.deployed_mosquitto(port, secrets)
    stranger = lab.start(tool("mosquitto_sub"), "-h", "127.0.0.1", "-p", port, "-t", "#")
    assert stranger.wait() != 0 and "not authorised" in stranger.log
    listener = lab.listen(
        port, credentials=("subscriber", (secrets / "subscriber").read_text()), topic="#"
    )
    services = [
        lab.service(
            *(role, *options, "--out", tmp_path / f"host-{number}"),
            env={
                "STREAM_RP_BROKER": f"mqtt://{role}:{(secrets / role).read_text()}@127.0.0.1:{port}"
            },
        )
        for number, (role, *options) in enumerate(
            [
                ("events", "--detectors", "H1", "L1"),
                ("dashboard",),
                ("refactorizer", *search),
                *(("worker", "--shard", shard, "--workers", 3) for shard in range(3)),
                *(("ingest", "--detector", name, *play) for name in ("H1", "L1")),
            ]
        )
    ]
    until(lambda: list((tmp_path / "host-0").glob("triggers/*.hdf")), "the data end")
    shown = json.loads(get(f"{services[1].url}/api/state")[1])
    assert len(shown["services"]) == 7
    for service in services:
        assert service.stop() == 0
        assert not any(path.read_text() in service.log for path in secrets.iterdir())
    assert {topic for topic, _ in listener.payloads} == {"stream-rp/events", "stream-rp/notices"}

    expected = read_events(tmp_path / "replay")
    assert sum(event["network_snr"] > 8 for event in expected) == len(signals)
    on_the_bus = {event["id"]: event for event in listener.events}
    assert on_the_bus == dict(
        zip((e["id"] for e in expected), as_given_live(expected), strict=True)
    )
    for out in (tmp_path / "one", tmp_path / "host-0"):
        assert read_events(out) == as_given_live(expected)
        for name, livetime in read_summary(tmp_path / "replay")["detectors"].items():
            assert read_summary(out)["detectors"][name] == livetime
            replayed = read_triggers(tmp_path / "replay", name)
            assert_same_triggers(daemon_triggers(out, name), replayed)


def test_neither_garbage_nor_sigkill_loses_a_signal(lab, search, tmp_path):
    times, port, out = np.arange(6.3, 900, 5.1), free_port(), tmp_path / "out"
    simulator = Simulator(scene_of(injections=[Injection(t, 20, 12, snr=22) for t in times]))
    options = "--workers", 2, "--broker-port", port, "--no-refactorize", "--out", out
    run = lab.service("run", *folders(tmp_path), *search, *options, "--detector-wait", 20)
    listener, spy = lab.listen(port), lab.listen(port, topic="stream-rp/#")
    run.wait_until_ready()
    written, enough = [], threading.Event()

    def feed():
        while not enough.wait(0.2) and len(written) < times[-1]:
            write_seconds(simulator, tmp_path, [len(written)])
            written.append(None)

    feeder = threading.Thread(target=feed)
    feeder.start()
    lab.callback(enough.set)
    until(lambda: any("details" in topic for topic, _ in list(spy.payloads)))
    spy.close()
    rng, samples = np.random.default_rng(0), dict(spy.payloads)
    samples |= {
        f"stream-rp/{kind}/H1": b"SRP"
        for kind in ("psd", "resend-strain", "resend-triggers", "factors-wanted")
    }
    for topic, real in samples.items():
        flipped = bytes([*real[:-1], real[-1] ^ 1])
        for payload in (
            b"",
            rng.bytes(99),
            real[:20],
            flipped,
            b"[1]",
            samples["stream-rp/details/all"],
        ):
            listener.client.publish(topic, payload)
    listener.client.publish("stream-rp/psd/H1", bytes(wire.LARGEST_BYTES + 1))
    until(lambda: run.metric("refused_messages_total", reason="size") == 2)
    for name in run.children().keys() - {"broker"}:
        assert run.metric("refused_messages_total", service=name) > 0
    assert run.metric("restarts_total") == 0

    for name, process in run.children().items():
        if name not in ("worker-1", "ingest-L1"):  # Their twins stand for them.
            seen = len(listener.events)
            until(lambda seen=seen: len(listener.events) > seen, "the next candidate")
            os.kill(process, signal.SIGKILL)
            until(lambda name=name: run.metric("restarts_total", service=name) == 1)
            run.wait_until_ready()
    enough.set()
    feeder.join()
    end = int(times[times > len(written)][0]) + 3
    write_seconds(simulator, tmp_path, range(len(written), end))
    injected = GPS + times[times < end]
    until(lambda: all(listener.near(gps_time) for gps_time in injected), "all are on the bus")
    until(lambda: read_summary(out)["gps_span"][1] > GPS + end - 1)
    assert run.stop() == 0
    events = read_events(out)
    for gps_time in injected:
        (event,) = (e for e in events if abs(e["gps_time"] - gps_time) < 0.7)
        assert {version["id"] for version in listener.near(gps_time)} == {event["id"]}
        assert event in listener.events and event["missing"] == []
        assert event["network_snr"] == pytest.approx(22, abs=5)
        assert (out / "candidates" / event["id"] / "coinc.xml.gz").exists()
    for name, livetime in read_summary(out)["detectors"].items():
        assert livetime["gaps"] == [] and livetime["analysed_seconds"] == end - 1.1875
        stored = daemon_triggers(out, name)
        assert len({*zip(stored["template_id"], stored["end_time"].round(3), strict=True)}) == len(
            stored["snr"]
        )
    assert "Traceback" not in run.log


def test_a_drift_update_misses_no_stride(lab, search, tmp_path):
    source = "--simulate", "--duration", 400, "--speed", 25, "--detectors", "H1", "--start", GPS
    scene = "--drift=time=30,factor=10,below=60", "--inject=time=390,mass1=20,mass2=12,snr=40"
    run = lab.service(
        "run", *source, *scene, *search, "--broker-port", 0, "--out", tmp_path / "out"
    )
    assert run.wait() == 0
    livetime = read_summary(tmp_path / "out")["detectors"]["H1"]
    first = livetime["refactorizations"][0]
    assert first["gps_time"] < GPS + 150 and first["loss_after"] < first["loss_before"] / 3
    assert livetime["gaps"] == [] and livetime["analysed_seconds"] == 400 - 1 - 1 / 16
    assert read_events(tmp_path / "out")[-1]["network_snr"] == pytest.approx(40, abs=3)


def test_one_detector_going_down_and_mosquitto_restarting_stop_nothing(lab, search, tmp_path):
    times, port, out = (10.2, 24.2, 34.2, 44.2, 100_020.2), free_port(), tmp_path / "out"
    simulator = Simulator(scene_of(injections=[Injection(t, 20, 12, snr=30) for t in times]))
    broker, listener = lab.mosquitto(port), lab.listen(port)
    options = "--broker", f"mqtt://127.0.0.1:{port}", "--out", out, "--service-wait", 3600
    run = lab.service("run", *folders(tmp_path), *search, *options).wait_until_ready()

    def arrives(time):
        return until(lambda: listener.near(GPS + time), f"the signal at {time}")[-1]

    write_seconds(simulator, tmp_path, range(10))
    until(lambda: run.metric("strides_total", service="events") == 20)
    broker.stop(signal.SIGKILL)
    write_seconds(simulator, tmp_path, range(10, 20))
    until(lambda: run.metric("strides_total", service="ingest-L1") == 20)
    lab.mosquitto(port)
    assert list(arrives(10.2)["detectors"]) == ["H1", "L1"]

    for second in range(20, 30):
        write_frame(
            tmp_path / "L1", "L1", GPS + second, {"L1:STATE": np.ones(16)}, {"L1:STATE": 16}
        )
    write_seconds(simulator, tmp_path, range(20, 30), ["H1"])
    assert list(arrives(24.2)["detectors"]) == ["H1"]
    until(lambda: run.metric("observing", detector="L1") == 0)
    assert "holds no strain" in run.log

    write_seconds(simulator, tmp_path, range(30, 40), ["H1"])
    assert arrives(34.2)["missing"] == ["L1"]
    write_seconds(simulator, tmp_path, range(35, 41), ["L1"])
    until(lambda: run.metric("strides_total", service="worker-0", detector="L1") >= 32)
    write_seconds(simulator, tmp_path, [40], ["H1"])
    write_seconds(simulator, tmp_path, range(41, 50))
    assert list(arrives(44.2)["detectors"]) == ["H1", "L1"]

    write_seconds(simulator, tmp_path, range(100_000, 100_022))
    assert list(arrives(100_020.2)["detectors"]) == ["H1", "L1"]
    until(lambda: len(read_events(out)) >= len(times), "the last is written, though no data follow")
    assert run.stop() == 0
    gaps = np.array(read_summary(out)["detectors"]["H1"]["gaps"]) - GPS
    np.testing.assert_allclose(gaps, [[50, 100_000]], atol=0.01)


def test_a_neutron_star_warning_is_on_the_bus_before_the_merger(lab, tmp_path):
    write_bank(tmp_path / "bank.hdf", bank_around(1.4, 1.4, count=16, width=2e-4), {})
    simulator = Simulator(scene_of(injections=[Injection(170.4, 1.4, 1.4, snr=45)]))
    port = free_port()
    search = "--bank", tmp_path / "bank.hdf", "--psd", DESIGN, "--f-upper", 40, "--no-refactorize"
    write_seconds(simulator, tmp_path, range(160))
    listener = lab.listen(port)
    lab.service(
        "run", *folders(tmp_path), *search, "--broker-port", port, "--out", tmp_path / "out"
    )
    event = until(lambda: [e for e in listener.events if e["network_snr"] > 12])[-1]
    assert event["gps_time"] == pytest.approx(GPS + 170.4, abs=0.2)
    assert 20 < event["early_warning_seconds"] < 30


def test_warnings_and_their_merger_are_related_across_a_restart(lab, tmp_path):
    write_bank(tmp_path / "bank.hdf", bank_around(1.4, 1.4, count=16, width=2e-4), {})
    simulator = Simulator(scene_of(injections=[Injection(90.4, 1.4, 1.4, snr=45, f_lower=26)]))
    port, out = free_port(), tmp_path / "out"
    search = "--bank", tmp_path / "bank.hdf", "--psd", DESIGN, "--f-lower", 26, "--no-refactorize"
    write_seconds(simulator, tmp_path, range(62))
    listener = lab.listen(port)
    options = *search, "--early-warning", "35,50", "--broker-port", port, "--out", out
    run = lab.service("run", *folders(tmp_path), *options)
    (first,) = until(lambda: list(out.glob("candidates/*_35Hz/skymap.png")), "the first warning")
    os.kill(run.children()["events"], signal.SIGKILL)
    write_seconds(simulator, tmp_path, range(62, 96))
    until(lambda: [e for e in read_events(out) if e["network_snr"] > 35], "the merger")
    assert run.stop() == 0
    *warnings, merger = (event for event in read_events(out) if event["ranking_statistic"] > 15)
    assert [event["early_warning_hz"] for event in warnings] == [35, 50]
    assert merger["related"] == [event["id"] for event in warnings]
    assert warnings[1]["related"] == [first.parent.name]
    assert merger in listener.events


def test_tls_checks_the_broker(lab, tmp_path):
    key, cert, port = tmp_path / "key.pem", tmp_path / "cert.pem", free_port()
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    assert lab.start(tool("openssl"), *request.split(), "-keyout", key, "-out", cert).wait() == 0
    lab.mosquitto(port, f"allow_anonymous true\ncertfile {cert}\nkeyfile {key}")
    url = f"mqtts://someone:hunter2@127.0.0.1:{port}"
    trusting = lab.service("worker", "--broker", url, "--broker-ca", cert)
    wary = lab.service("worker", "--broker", url)
    until(lambda: trusting.metric("broker_connected") == 1)
    until(lambda: "CERTIFICATE_VERIFY_FAILED" in wary.log)
    assert "hunter2" not in trusting.log + wary.log + get(f"{wary.url}/readyz")[1]


def test_bad_options_are_refused_before_anything_starts(cli, tmp_path):
    frames = "--frames", f"H1={tmp_path}"
    cases = [
        ((), "needs one source"),
        (("--frames", "X9=here"), "expected DETECTOR=DIR"),
        ((*frames, "--bank", tmp_path / "absent.hdf"), "absent.hdf: no such file"),
        ((*frames, "--http", "nowhere"), "expected HOST:PORT"),
        ((*frames, "--workers", 0), "workers is 0"),
        ((*frames, "--state-channel", "H1:X:lots"), "neither a number such as 0b110"),
        ((*frames, "--broker", "mqtt://me:hunter2@127.0.0.1:port"), "must be mqtt://HOST:PORT"),
    ]
    for options, cause in cases:
        error = cli("run", *options, "--out", tmp_path / "out", status=2)
        assert cause in error and "hunter2" not in error
