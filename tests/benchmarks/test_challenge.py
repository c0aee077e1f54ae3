"""The arithmetic of the challenge's re-creation, against cases with a known answer."""

import numpy as np
import pytest
from scipy import integrate, special

from challenge_distance import thresholds
from challenge_ideal import log_mean_likelihood
from challenge_search import NoiseTime
from challenge_sets import PADDING_S


def test_a_threshold_is_where_the_noise_has_that_rate():
    rankings = np.random.default_rng(0).exponential(size=100_000)
    rates_hz = np.full((1, len(rankings)), 1 / len(rankings))
    assert thresholds(rankings, rates_hz, np.exp(-4))[0] == pytest.approx(4, abs=0.1)
    assert np.isnan(thresholds(rankings, rates_hz, 1e-7)[0])


def test_noise_time_leaves_out_the_mergers_and_the_ends():
    noise = NoiseTime(np.array([100.0, 150.0]), 300)
    assert noise.before_s(300) == 300 - 2 * PADDING_S - 4
    assert noise.holds(np.array([10, 98.5, 100.5, 200, 290])).tolist() == [0, 1, 0, 1, 0]


def test_the_ideal_search_averages_over_the_challenges_distances():
    def term(distance):
        optimal = 3 * 350 / distance
        likelihood = special.i0(7 * optimal) * np.exp(-(optimal**2) / 2)
        return likelihood * 3 * distance**2 / (350**3 - 130**3)

    expected = np.log(integrate.quad(term, 130, 350)[0])
    assert log_mean_likelihood(np.array([7.0]), np.array([3.0])) == pytest.approx(
        expected, abs=0.01
    )
