"""The fit of a glitch model, its file, and the default model on real glitches."""

from dataclasses import replace

import numpy as np
import pytest

import oracle
from helpers import GPS, blocks_of, factors_for, pipeline_for
from oracle import RATE
from stream_rp.errors import InputError
from stream_rp.events import glitches
from stream_rp.events.glitch_fit import GlitchFit, fit_glitch_model
from stream_rp.events.glitch_model import DEFAULT_GLITCH_MODEL, MISFIT_SHARES
from stream_rp.io.banks import built_in_bank
from stream_rp.io.glitch_model_toml import load_glitch_model, write_glitch_model
from stream_rp.settings import SearchSettings

DOF = 30
GLITCHES = 4000
SIGNAL_RATE_HZ = 1e-3


def clusters(rng, counts):
    """Return rows of loud triggers, so many for each mismatch, in the time of `GLITCHES`."""
    shares = np.repeat(list(counts), list(counts.values()))
    snrs = rng.uniform(15, 30, len(shares))
    chisq = (1 + shares * snrs**2 / DOF) * rng.chisquare(DOF, len(shares)) / DOF
    tests = np.zeros(len(shares), glitches.TESTS)
    tests["time_ns"] = rng.uniform(0, GLITCHES * 10, len(shares)) * 1e9
    tests["snr"], tests["log_signal"], tests["explained"] = snrs, snrs**2 / 2 - 12, -np.inf
    tests["glitch_rate_hz"], tests["signal_rate_hz"] = 1 / 10, SIGNAL_RATE_HZ
    tests["misfit_gains"] = [
        glitches.misfit_gains({"snr": snr, "chisq": own, "chisq_dof": DOF})
        for snr, own in zip(snrs, chisq, strict=True)
    ]
    return tests


def test_the_fit_finds_how_often_each_misfit_comes():
    counts = {MISFIT_SHARES[1]: 400, MISFIT_SHARES[4]: 1200}
    fit = fit_glitch_model([clusters(np.random.default_rng(0), counts)], DEFAULT_GLITCH_MODEL, 10)
    assert fit.glitches == pytest.approx(GLITCHES, rel=0.01)
    assert fit.model.misfits == pytest.approx([0, 0.1, 0, 0, 0.3, 0], abs=0.02)


def test_as_many_signals_as_are_expected_teach_no_look_alikes():
    counts = {0.01: round(SIGNAL_RATE_HZ * GLITCHES * 10), MISFIT_SHARES[4]: 1200}
    fit = fit_glitch_model([clusters(np.random.default_rng(0), counts)], DEFAULT_GLITCH_MODEL, 1000)
    assert fit.model.look_alikes < DEFAULT_GLITCH_MODEL.look_alikes


@pytest.fixture
def written(tmp_path):
    model = replace(DEFAULT_GLITCH_MODEL, look_alikes=1.5e-5)
    write_glitch_model(tmp_path / "model.toml", GlitchFit(model, 12.3, 45))
    return model, tmp_path / "model.toml"


def test_a_model_comes_back_from_its_file(written):
    model, path = written
    assert load_glitch_model(path) == model
    assert load_glitch_model(path).digest() != DEFAULT_GLITCH_MODEL.digest()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("glitch model", "population", "not a glitch model"),
        ("version = 1", "version = 2", "version 2"),
        ("look_alikes", "look_alike", "no key called"),
        ("look_alikes", "# ", "no look_alikes"),
        ("1.5e-05", "0", "above 0"),
        ("1.5e-05", "nan", "above 0"),
        ("1.5e-05", '"few"', "must be a number"),
        ("rung = [", "rung = [0.1, ", "7 numbers"),
        ("burst_mismatch = [0.", "burst_mismatch = [1.", "not to 1"),
    ],
)
def test_a_wrong_file_is_refused_with_the_cause(written, old, new, cause):
    _, path = written
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=rf"model\.toml.*{cause}"):
        load_glitch_model(path)


@pytest.mark.usefixtures("data")
def test_one_detector_believes_a_clean_signal_and_no_real_glitch():
    """The glitches are recordings that the fit has not seen, each in its own noise."""
    from real_glitches import raw_recordings

    bank = built_in_bank("bbh")
    bank = bank.take(bank.mass1 * bank.mass2 > 25**2)
    fade = np.sin(np.pi / 2 * np.clip(4 - np.abs(np.arange(8 * RATE) / RATE - 4), 0, 1))
    recordings = [own * fade for _, own in raw_recordings("held-out")]
    duration = 7 * len(recordings) + 30
    white = np.zeros(duration * RATE)
    filled = np.zeros_like(white)
    for number, own in enumerate(recordings):
        span = slice((10 + 7 * number) * RATE, (18 + 7 * number) * RATE)
        white[span] += own
        filled[span] += fade**2
    white += np.random.default_rng(0).standard_normal(len(white)) * np.sqrt(1 - filled.clip(0, 1))
    asd = np.sqrt(oracle.psd_series(duration).numpy() * RATE / 2)
    strain = np.fft.irfft(np.fft.rfft(white) * asd)
    row = int(np.argmin(np.hypot(bank.mass1 - 36, bank.mass2 - 29) + 30 * np.abs(bank.spin1z)))
    strain += oracle.signal(oracle.template(bank, row, duration), duration - 4.7, 25)

    search = pipeline_for(factors_for(bank), SearchSettings(refactorize=False), ["H1"])
    p_astro = {}
    for block in blocks_of(strain):
        search.process({"H1": block})
        for own in search.final:
            p_astro[own.candidate.time_ns / 1e9 - GPS] = own.significance.p_astro or 0
    assert len(recordings) > 20 and len(p_astro) > len(recordings)
    assert [time for time, own in p_astro.items() if own > 0.5] == [
        pytest.approx(duration - 4.7, abs=0.05)
    ]
