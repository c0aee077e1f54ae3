"""The daemon's notices, and the posterior that follows a first alert."""

import asyncio
from types import SimpleNamespace

import pytest

from helpers import bank_around, read_events, record
from lab import free_port, until
from notices import read_notice
from oracle import DESIGN
from stream_rp.inference.directions import Tiling
from stream_rp.inference.sky_map import SkyMap
from stream_rp.io.banks import write_bank
from stream_rp.results.writer import ResultWriter
from stream_rp.settings import AlertSettings, SearchSettings
from stream_rp_services.events.database import CandidateDatabase, open_events_database
from stream_rp_services.events.notices import Notices
from stream_rp_services.events.posteriors import Posteriors


@pytest.mark.slow
def test_a_signal_gets_two_preliminary_notices_an_update_and_a_retraction(lab, cli, tmp_path):
    port, out = free_port(), tmp_path / "out"
    write_bank(tmp_path / "bank.hdf", bank_around(20, 12), {})
    lab.mosquitto(port)
    notices, events = lab.listen(port, topic="stream-rp/notices"), lab.listen(port)
    broker = "--broker", f"mqtt://127.0.0.1:{port}"
    scene = "--simulate", "--speed", 10, "--duration", 40, "--inject", "time=30,mass1=20,mass2=12"
    search = "--bank", tmp_path / "bank.hdf", "--psd", DESIGN, "--harmonics", "none"
    assert lab.service("run", *scene, *search, *broker, "--posteriors", "--out", out).wait() == 0
    (final,) = (own for own in read_events(out) if own["injection"] is not None)
    folder = out / "candidates" / final["id"]
    assert read_notice((folder / "alert.json").read_bytes())["alert_type"] == "UPDATE"
    assert (folder / "posterior.csv").exists() and final["effective_samples"] >= 100
    assert "has taken it" in cli("retract", folder, *broker)

    until(lambda: b"RETRACTION" in notices.payloads[-1][1])
    sent = [read_notice(own) for _, own in dict.fromkeys(notices.payloads)]
    assert [own["alert_type"] for own in sent][-3:] == ["PRELIMINARY", "UPDATE", "RETRACTION"]
    assert sent[0]["alert_type"] == "PRELIMINARY" and sent[0]["event"]["search"] == "MDC"
    first, *_, last = (own for own in events.events if own["id"] == final["id"])
    assert "effective_samples" not in first and "properties" in first and last == final
    assert "nothing was sent" in cli(
        "retract", folder, "--broker", f"mqtt://127.0.0.1:{free_port()}", status=2
    )


@pytest.fixture
def state(tmp_path):
    database = open_events_database(tmp_path / "events.sqlite")
    yield database, ResultWriter(tmp_path, SearchSettings())
    database.close()


@pytest.mark.parametrize(
    ("fields", "rates_hz", "expected"),
    [
        ({}, (1e-2, 1e-2), []),
        ({}, (1e-2, 1e-5, 1e-9, 1e-9), ["PRELIMINARY"] * 2),
        ({"early_warning_hz": 35.0}, (1e-5, 1e-5), ["EARLYWARNING"] * 2),
        ({}, (1e-5, 1e-2), ["PRELIMINARY", "RETRACTION"]),
    ],
)
def test_which_versions_get_a_notice(state, fields, rates_hz, expected):
    database, writer = state
    bus = SimpleNamespace(address=SimpleNamespace(notices_topic="notices"))
    notices = Notices(database, SimpleNamespace(bus=bus, metrics=None), writer, AlertSettings())
    sky = Tiling.isotropic()
    sky_map = SkyMap.of(sky, sky.probability * 1200, sky.probability * 130_000, ("H1",))
    *earlier, final = (record(far_estimate_hz=own, **fields) for own in rates_hz)
    for version in earlier:
        notices.announce(version, sky_map)
    notices.close(final, sky_map)
    notices.make_rest()
    sent = [read_notice(line) for (line,) in database.execute("SELECT line FROM notices")]
    assert [own["alert_type"] for own in sent] == expected
    if "RETRACTION" in expected:
        notices.add(earlier[0], sky_map)
        notices.make_rest()
        assert database.execute("SELECT count(*) FROM notices").fetchone() == (2,)


def test_a_candidate_whose_posterior_fails_after_a_restart_still_gets_its_line(state, caplog):
    database, writer = state
    before, own = CandidateDatabase(database, writer), record(classification={"BBH": 1.0})
    before.announce(own, round(own.gps_time * 1e9))
    before.close(own.id, own, sampled=True)
    after = CandidateDatabase(database, writer)
    assert after.sampling() == [own.id] and read_events(writer.folder) == []

    async def go_on():
        posteriors = Posteriors(writer.folder, after.end_sampling)
        posteriors.add(own.id)
        work = asyncio.create_task(posteriors.run())
        while posteriors.waiting:
            await asyncio.sleep(0.05)
        work.cancel()

    asyncio.run(go_on())
    assert [line["id"] for line in read_events(writer.folder)] == [own.id]
    assert "keeps its rough source" in caplog.text and "has no excerpt.hdf" in caplog.text
