"""The fast kernels against plain ones, and the screen against its absence."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import oracle
from helpers import GPS, bank_around, factors_for, find_triggers, psd
from stream_rp.core.time import Segment
from stream_rp.core.transform import output_series
from stream_rp.core.vectors import LANES
from stream_rp.factors.build import find_spans, refactorize
from stream_rp.noise.blocks import WhitenedBlock
from stream_rp.search import engine
from stream_rp.search.correlator import Correlator
from stream_rp.search.snr_source import SnrSource
from stream_rp.settings import SearchSettings


@pytest.mark.parametrize(
    "samples", [96, 144, 192, 384, 512, 576, 768, 1152, 1536, 2304, 3072, 6144, 49152]
)
def test_the_transform_is_numpys_also_when_it_folds(samples):
    outputs = np.random.default_rng(0).standard_normal((2500, 32), np.float32)
    times = np.arange(-9, 300)
    expected = np.exp(-2j * np.pi * np.outer(times, np.arange(2500)) / samples) @ outputs.view(
        np.complex64
    )
    columns = np.ascontiguousarray(outputs.reshape(len(outputs), -1, LANES).swapaxes(0, 1))
    series = output_series(columns, samples, -9, len(times))
    np.testing.assert_allclose(series.view(np.complex64), expected, atol=2e-4)


@pytest.fixture(scope="module")
def search():
    bank = bank_around(6, 4, count=200, width=0.05)
    factors = factors_for(bank)
    strain = oracle.noise(256, 1) + oracle.signal(oracle.template(bank, 0, 256), 200.3, 45)
    return lambda **settings: find_triggers(factors, strain, snr_threshold=4.5, **settings)


def lost(found, wanted):
    keys = [t["template_id"] * 1e4 + (t["time_ns"] % 10**12) / 1e9 for t in (found, wanted)]
    known = np.sort(keys[0])
    return np.searchsorted(known, keys[1] - 0.3) == np.searchsorted(known, keys[1] + 0.3)


def test_the_screen_drops_no_more_than_it_is_allowed_and_nothing_loud(search):
    every = search(false_dismissal=0)
    assert len(every) > 1500
    missed = {share: lost(search(false_dismissal=share), every) for share in (0.01, 0.2)}
    assert missed[0.01].mean() < 0.01 < missed[0.2].mean() < 0.2
    loud = every["snr"] > 5
    assert loud.sum() > 100
    assert not missed[0.01][loud].any()


def test_a_screen_whose_level_is_zero_keeps_every_trigger():
    factors = factors_for(bank_around(20, 15, count=30, width=0.25))
    strain, low = oracle.noise(16, seed=3), {"snr_threshold": 3, "stride_s": 1 / 16}
    every = find_triggers(factors, strain, false_dismissal=0, **low)
    screened = find_triggers(factors, strain, false_dismissal=1e-12, **low)
    assert len(screened) == pytest.approx(len(every), rel=0.01)
    assert not lost(screened, every).any()


PORTABLE = """
import sys, numpy, oracle, helpers
factors = helpers.factors_for(helpers.bank_around(6, 4, count=200, width=0.05))
triggers = helpers.find_triggers(factors, oracle.noise(64, 1), snr_threshold=4.5)
numpy.save(sys.argv[1], triggers)
"""


@pytest.mark.slow
def test_a_processor_without_wide_vectors_finds_the_same_triggers(tmp_path):
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    found = []
    for name, variables in (("plain.npy", plain), ("own.npy", {})):
        environment = os.environ | variables | {"PYTHONPATH": str(Path(oracle.__file__).parent)}
        subprocess.run(
            [sys.executable, "-c", PORTABLE, tmp_path / name], env=environment, check=True
        )
        found.append(np.load(tmp_path / name))
    assert len(found[1]) > 300
    assert lost(*found).mean() < 0.01 and lost(*found[::-1]).mean() < 0.01
    assert found[0]["chisq"].mean() == pytest.approx(found[1]["chisq"].mean(), rel=0.002)


@pytest.fixture(scope="module", params=["fresh", "updated"])
def dense(request):
    """A dense bank's factors for Advanced LIGO's design, which may come from another PSD's."""
    bank = bank_around(9, 7, count=600, width=0.03)
    if request.param == "fresh":
        return factors_for(bank)
    old = factors_for(bank, "aLIGOEarlyHighSensitivityP1200087")
    spans = find_spans(bank, [group.plan for group in old.groups], old.settings)
    return refactorize(old, psd(), spans, []).factors


def weak_signals(bank, duration):
    """Noise with a signal near the threshold every 2.1 s."""
    rng, strain = np.random.default_rng(0), oracle.noise(duration, 2)
    for time in np.arange(16, duration - 3, 2.1):
        first = int(time) - 14
        waveform = oracle.template(bank, rng.integers(len(bank)), 16)
        signal = oracle.signal(waveform, time - first, 5.8, rng.uniform(0, 7))
        strain[first * oracle.RATE :][: len(signal)] += signal
    return strain


@pytest.fixture
def variances(monkeypatch):
    """Notes the measured variances and leaves them unused, so that two searches can be compared."""
    measured = []
    monkeypatch.setattr(engine.VarianceTracker, "update", lambda _, own, end: measured.append(own))
    return measured


def test_the_two_tiers_lose_few_triggers(dense, variances):
    strain = weak_signals(dense.bank, 256)
    every, screened = (
        find_triggers(dense, strain, snr_threshold=5.5, false_dismissal=s) for s in (0, 0.01)
    )
    missed = lost(screened, every)
    assert len(every) > 5000 and missed.mean() < 0.01
    assert missed[every["snr"] > 6].mean() < 0.001
    assert screened["snr"].mean() == pytest.approx(every["snr"][~missed].mean(), abs=0.002)


def white_blocks(strain, stride_s=1):
    first, size = GPS * oracle.RATE, round(stride_s * oracle.RATE)
    for at in range(0, len(strain), size):
        whole = Segment(first + at, first + at + size)
        yield WhitenedBlock(whole.start, strain[at : at + size], (whole,), (whole,), (), epoch=0)


@pytest.mark.parametrize("stride_s", [1 / 8, 1])
def test_the_first_tier_spares_most_scans_and_measures_the_same_variance(
    dense, variances, stride_s
):
    strain = np.random.default_rng(3).standard_normal(96 * oracle.RATE, np.float32)
    scanned = []
    for share in (0.01, 0):
        search = SearchSettings(stride_s=stride_s, snr_threshold=6, false_dismissal=share)
        own = engine.Engine(Correlator(dense, stride_s), search)
        counts = [(own.process(b), own.scanned_groups)[1] for b in white_blocks(strain, stride_s)]
        scanned.append(np.mean(counts) / len(dense.groups))
    assert scanned[0] < 0.15 and scanned[1] > 0.98
    in_band, whole = np.nanmean(np.split(np.ravel(variances), 2), axis=1)
    assert in_band == pytest.approx(whole, abs=0.006)


@pytest.mark.parametrize("allowed", [0.03, 0.3])
def test_peaks_just_at_the_threshold_are_dismissed_no_more_often_than_allowed(dense, allowed):
    """Each second of noise gets as much of one template as gives it the threshold's SNR."""
    height, seconds, rng = 5.8, 700, np.random.default_rng(4)
    group = max(dense.groups, key=lambda own: own.screen.widest @ np.arange(len(own.screen.widest)))
    template = int(group.plan.template_ids[np.argmax(group.band_edges[:, -1])])
    strain = rng.standard_normal(seconds * oracle.RATE, np.float32)
    correlator = Correlator(dense, 1)
    wanted = []
    for block in white_blocks(strain.copy()):
        correlator.push(block)
        source = SnrSource(correlator)
        at = source.owned.start + int(rng.integers(300, 1700))
        noise = source.peak(template, Segment(at, at + 1))
        if at < (GPS + 20) * oracle.RATE:
            continue
        # The noise's own SNR at that time is made up to the height, and its slope moves the peak.
        signal = noise.copy()
        signal["snr"] = height - noise["snr"]
        span = Segment(at - 16 * oracle.RATE, at + oracle.RATE // 4)
        part = slice(span.start - GPS * oracle.RATE, span.end - GPS * oracle.RATE)
        strain[part] += source.whitened_template(signal, span)
        wanted.append(noise)

    def found(share):
        search = SearchSettings(snr_threshold=height, false_dismissal=share)
        own = engine.Engine(Correlator(dense, 1), search)
        own._track_variance = lambda *_: None
        triggers = np.concatenate([own.process(block) for block in white_blocks(strain)])
        return triggers[triggers["template_id"] == template]

    every = found(0)
    marginal = every[every["snr"] < height + 0.1]
    assert len(marginal) > 0.25 * len(wanted)
    assert lost(found(allowed), marginal).mean() < allowed
    assert allowed < 0.1 or lost(found(allowed), marginal).mean() > 0.01
