"""A glitch model that is fitted to a replay, and the next search with it."""

import numpy as np
import pytest

import oracle
from helpers import GPS, bank_around, read_events, write_strain
from oracle import DESIGN
from stream_rp.events.glitch_model import DEFAULT_GLITCH_MODEL
from stream_rp.io.banks import write_bank
from stream_rp.io.glitch_model_toml import load_glitch_model

pytestmark = pytest.mark.slow
DURATION = 128
TIMES = np.arange(10.3, DURATION - 4, 6)
BANK = bank_around(30, 20, count=12, width=0.2)


@pytest.fixture
def replay(cli, tmp_path, monkeypatch):
    """Searches noise with a chirp every 6 s in each detector, the first at the times given."""
    monkeypatch.chdir(tmp_path)
    write_bank(tmp_path / "bank.hdf", BANK, {})
    chirp = oracle.template(BANK, 0, DURATION)

    def run(out, *options, **delays_s):
        for seed, (name, delay_s) in enumerate(delays_s.items()):
            chirps = sum(oracle.signal(chirp, time + delay_s, 9) for time in TIMES)
            write_strain(f"{name}.h5", oracle.noise(DURATION, seed) + chirps, channel=f"{name}:X")
        search = "--bank", "bank.hdf", "--psd", DESIGN, "--no-report", "--no-posteriors"
        cli("replay", *(f"{name}.h5" for name in delays_s), *search, "--out", out, *options)
        return read_events(tmp_path / out)

    return run


def test_chirps_that_no_other_detector_has_are_learnt_as_glitches(replay, cli, tmp_path):
    before = replay("first", "--far-threshold", 1, H1=0, L1=3)
    assert "--glitch-model model.toml" in cli("fit-glitches", "first", "--out", "model.toml")
    model = load_glitch_model(tmp_path / "model.toml")
    assert model.look_alikes == pytest.approx(2 * len(TIMES) / 1000, rel=0.3)

    after = replay("second", "--far-threshold", 1, "--glitch-model", "model.toml", H1=0, L1=3)

    def median_ranking(events):
        chirps = [own for own in events if np.min(np.abs(own["gps_time"] - GPS - TIMES)) < 0.1]
        return np.median([own["ranking_statistic"] for own in chirps])

    assert median_ranking(after) < median_ranking(before) - 3
    refusal = cli("catalog", "first", "second", "--out", "both", status=2)
    assert "different glitch models" in refusal
    assert "--overwrite" in cli("fit-glitches", "second", "--out", "model.toml", status=2)
    assert load_glitch_model(tmp_path / "model.toml") == model


def test_confirmed_signals_teach_nothing(replay, cli, tmp_path):
    replay("first", H1=0, L1=0)
    cli("fit-glitches", "first", "--out", "model.toml")
    model = load_glitch_model(tmp_path / "model.toml")
    assert model.look_alikes == pytest.approx(DEFAULT_GLITCH_MODEL.look_alikes, rel=0.1)
