"""The network gain, against a sum over half a million sources."""

from itertools import product

import numpy as np
import pytest

from coherent.brute_force import all_over_the_sky, observed, peak, terms
from stream_rp.coherent.extrinsic import NO_PRIORS
from stream_rp.coherent.gain import Points, network_gain
from stream_rp.coherent.likelihood import likelihood
from stream_rp.core.time import SERIES_RATE_HZ
from stream_rp.events import ranking

TIMES = np.arange(-100, 101)


def expected_log_gain(own, others, times_s=(0,)):
    """`own` is H1's z at `times_s`, and `others` gives each other detector's sigma and series."""
    seen, delays = all_over_the_sky(("H1", *others))
    seen = seen * np.array([[1], *([sigma] for sigma, _ in others.values())])
    summed = 0
    for z, time_s in zip(own, times_s, strict=True):
        snrs = [f(time_s + d) for (_, f), d in zip(others.values(), delays[1:], strict=True)]
        summed += terms(seen, [z, *snrs])[0].sum()
    return np.log(summed / np.sum(np.abs(seen[0]) ** 3) / likelihood(np.abs(own) ** 2).sum())


def log_gain(own, others, draws, times=(0,), scales=1.0):
    weights = likelihood(np.abs([own]) ** 2)
    points = Points(
        rows=np.zeros((1, len(own)), int),
        times=np.array([times]),
        snrs=np.array([own], np.complex64)[:, :, None],
        likelihoods=weights,
        weights=weights / weights.sum(),
    )
    (gain,) = network_gain(
        ("H1", *others),
        points,
        np.array([[[z(TIMES / SERIES_RATE_HZ)]] for _, z in others.values()], np.complex64),
        NO_PRIORS,
        rate_hz=SERIES_RATE_HZ,
        centres=np.full((1, len(others)), len(TIMES) // 2),
        scales=np.full((1, len(others)), scales),
        sensitivities=np.array([sigma for sigma, _ in others.values()]),
        leads=np.zeros(1, int),
        draws=np.array([draws]),
    )
    return np.log(gain)


@pytest.mark.parametrize(
    "others",
    [
        {"L1": (1.0, peak(5, np.pi, 0.004))},
        {"L1": (1.0, peak(5, 0, 0.004))},
        {"L1": (1.0, peak(5, np.pi, 0.03))},
        {"L1": (0.5, peak(3, 2.5, -0.008))},
        {"L1": (1.2, peak(5, 3, -0.002)), "V1": (0.4, peak(3, 1, 0.015))},
    ],
    ids=["consistent", "wrong phase", "too late", "less sensitive", "three"],
)
def test_the_gain_is_the_sum_over_pycbcs_sky(others):
    found = log_gain([6.0], others, ranking._DRAWS_IF_LOUD)
    assert found == pytest.approx(expected_log_gain([6.0], others), abs=0.3)


def test_loud_peaks_that_only_rare_sources_can_give_have_their_gain():
    """LIGO's detectors nearly always differ by half a turn. These phases are far from that."""
    errors = []
    for phase, delay_s in product((0, 1, -1.5), (-0.0073, 0.0005, 0.004, 0.009)):
        others = {"L1": (1.0, peak(8, phase, delay_s))}
        found = log_gain([6.0], others, ranking._DRAWS_IF_LOUD)
        errors.append(found - expected_log_gain([6.0], others))
    assert np.sqrt(np.mean(np.square(errors))) < 0.8


@pytest.mark.parametrize("names", [("H1", "L1"), ("H1", "L1", "V1")], ids=",".join)
@pytest.mark.parametrize(
    ("snr", "draws"), [(4, ranking._DRAWS), (8, ranking._DRAWS_IF_LOUD)], ids=["faint", "loud"]
)
def test_the_rankings_draws_leave_a_small_error_for_signals(names, snr, draws):
    """H1 has the SNR 6 or more, and L1 has `snr`. The error is against a gain of up to exp(30)."""
    rng = np.random.default_rng(0)
    ra, polarization = rng.uniform(0, 2 * np.pi, (2, 200))
    height, cosine = rng.uniform(-1, 1, (2, 200))
    seen, delays = observed(names, ra, np.arcsin(height), polarization, cosine)
    errors = []
    for source in np.argsort(-np.abs(seen[:2]).min(axis=0))[:40:8]:
        own = max(snr, 6.0)
        ratios = seen[1:, source] / seen[0, source]
        sigmas = snr / own / np.abs(ratios[0]) * np.array([1, 0.5])
        others = {
            name: (sigma, peak(own * sigma * abs(ratio), np.angle(ratio), delay))
            for name, sigma, ratio, delay in zip(
                names[1:], sigmas, ratios, delays[1:, source], strict=False
            )
        }
        errors.append(log_gain([own], others, draws) - expected_log_gain([own], others))
    assert np.sqrt(np.mean(np.square(errors))) < 0.3


def test_the_first_detectors_times_count_by_their_weights():
    times = np.arange(-1, 2)
    own = peak(6, 1, 0.0004)(times / SERIES_RATE_HZ)
    others = {"L1": (1.0, peak(6, 4.5, -0.0085))}
    expected = expected_log_gain(own, others, times / SERIES_RATE_HZ)
    # Delays are rounded to a sample, which matters most this close to the longest one.
    assert log_gain(own, others, 4096, times) == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize("scales", [0, 1e-3])
def test_a_detector_that_hears_nothing_changes_nothing(scales):
    others = {"L1": (1.0, peak(5, np.pi, 0.004))}
    assert log_gain([6.0], others, 4096, scales=scales) == pytest.approx(0, abs=0.03)
