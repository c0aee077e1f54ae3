"""The significance step, on chunks that are ranked and stored once."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from chunked import job_for, ranked
from helpers import GPS, bank_around, factors_for
from oracle import RATE
from stream_rp.core.time import Segment
from stream_rp.events.slides import join_slides
from stream_rp.events.thinning import slide_weights
from stream_rp.io.background_hdf import earlier_background, read_background, write_background
from stream_rp.replay.totals import assign_significance
from stream_rp.settings import SearchSettings
from stream_rp.significance.background import Background, Histogram
from stream_rp.significance.judge import Judge
from stream_rp.simulation.signals import Glitch, Injection
from stream_rp_services.events.noise_memory import forget_old

LIGO = ("H1", "L1")
GLITCH_TIMES = np.arange(15.7, 600, 30)
SIGNAL_TIMES = (200.3, 500.3)
EVERYTHING = SearchSettings(far_threshold_hz=10)


@pytest.fixture(scope="module")
def factors():
    return factors_for(bank_around(20, 12, count=60, width=0.25))


@pytest.fixture(scope="module")
def ten_minutes(factors, tmp_path_factory):
    signals = [
        Injection(time, 20, 12, snr) for time, snr in zip(SIGNAL_TIMES, (25, 14), strict=True)
    ]
    glitches = [Glitch(time, "H1", 12, 70) for time in GLITCH_TIMES]
    job = job_for(factors, 600, content={"injections": signals, "glitches": glitches})
    return ranked(job, job.chunks(400), tmp_path_factory.mktemp("chunks"))


def add_up(results, search=EVERYTHING, background=None, injected_s=()):
    """Return the published candidates, and the background."""
    injected_ns = [round((GPS + time) * 1e9) for time in injected_s]
    background = background or Background(results[0].conditions)
    judge = Judge(background, search, {None: injected_ns})
    totals = assign_significance(results, judge, injected_ns)
    return totals.published, totals.background


def near(rated, time):
    return [own for own in rated if abs(own.judged.candidate.time_ns / 1e9 - GPS - time) < 0.7]


def assert_poisson(count, expected):
    """Allow what chance gives 999 times in 1000."""
    low, high = stats.poisson.interval(0.999, expected)
    assert low <= count <= high, (count, expected)


def test_noise_candidates_come_as_often_as_their_rates_say(ten_minutes):
    rated, _ = add_up(ten_minutes)
    running = np.array([own.judged.significance.estimate_hz for own in rated])
    final = np.array([own.far_final_hz for own in rated])
    for rates_hz in (running, final):
        for period_s in (6, 20, 60):
            assert_poisson(np.sum(rates_hz <= 1 / period_s) - 2, 600 / period_s)


def test_a_loud_signal_is_estimated_beyond_the_slides_and_stays_out_of_them(ten_minutes):
    rated, background = add_up(ten_minutes)
    loud, weaker = (near(rated, time)[0].judged.significance for time in SIGNAL_TIMES)
    assert loud.is_upper_limit and weaker.is_upper_limit
    histogram = background.of(None, LIGO)
    assert 1 / histogram.slid_s < weaker.far_hz < loud.far_hz < 1 / (200 * 200)  # s by slides
    assert loud.estimate_hz < weaker.estimate_hz < 3e-8
    assert histogram.real_s == pytest.approx(600 - 3 - 2 * 2, abs=1)
    # The chunks themselves have the signals' slides.
    stored = np.concatenate([part.rankings for own in ten_minutes for part in own.slides])
    assert np.sum(stored > 13) > 20 and histogram.louder(13) <= 1


def test_glitches_are_not_rare(ten_minutes):
    rated, _ = add_up(ten_minutes)
    rates_hz = [own.far_final_hz for time in GLITCH_TIMES for own in near(rated, time)]
    assert len(rates_hz) >= len(GLITCH_TIMES) and min(rates_hz) > 1e-4


def test_the_final_rate_is_a_count_of_the_slides_that_touch_no_signal(ten_minutes):
    rated, _ = add_up(ten_minutes)
    (slides,) = join_slides(part for own in ten_minutes for part in own.slides)
    times_s = slides.samples / RATE - GPS
    is_noise = np.abs(times_s[..., None] - SIGNAL_TIMES).min(axis=(0, 2)) > 1
    lengths_s = np.diff(slides.livetime[:, :2]).ravel() / RATE
    # Each signal takes 2 s from the detector that triggers, and as much from the other.
    slid_s = lengths_s @ slides.livetime[:, 2] - 2 * 2 * 2 * 251
    weights = slide_weights(slides.rankings - slides.offsets, 2)
    common = [own for own in rated if 1 / 300 < own.far_final_hz < 1 / 10]
    assert len(common) > 30
    for own in common:
        is_own = np.abs(times_s[0] - (own.judged.candidate.time_ns / 1e9 - GPS)) < 0.75
        louder = is_noise & (slides.rankings > own.ranking)
        count = weights[louder & ~is_own].sum() + max(weights[louder & is_own].sum(), 1) / 2
        # The histogram counts half of those in the candidate's own bin.
        in_bin = weights[is_noise & (np.abs(slides.rankings - own.ranking) < 0.01)].sum()
        assert own.far_final_hz * slid_s == pytest.approx(count, abs=0.01 * count + in_bin / 2)


def test_the_cut_into_chunks_changes_no_verdict(ten_minutes):
    whole = replace(
        ten_minutes[0],
        candidates=[one for own in ten_minutes for one in own.candidates],
        slides=join_slides(part for own in ten_minutes for part in own.slides),
    )

    def verdicts(results):
        rated, _ = add_up(results, SearchSettings())
        return [(own.judged.id, own.judged.significance, own.far_final_hz) for own in rated]

    assert len(ten_minutes) == 2 and len(verdicts([whole])) > 5
    assert verdicts(ten_minutes) == verdicts([whole])


def test_backgrounds_add_and_time_that_is_given_twice_counts_once(ten_minutes):
    whole = add_up(ten_minutes)[1].of(None, LIGO)
    first, second = (add_up([own])[1].of(None, LIGO) for own in ten_minutes)
    np.testing.assert_array_equal(first.counts + second.counts, whole.counts)
    assert first.slid_s + second.slid_s == pytest.approx(whole.slid_s)

    _, overlapping = add_up(ten_minutes, background=add_up(ten_minutes[1:])[1])
    np.testing.assert_array_equal(overlapping.of(None, LIGO).counts, whole.counts)
    assert overlapping.of(None, LIGO).slid_s == pytest.approx(whole.slid_s)
    assert overlapping.of(None, LIGO).segments == whole.segments


def test_an_injection_takes_nothing_out_of_an_earlier_background_of_its_strain(ten_minutes):
    rated, earlier = add_up(ten_minutes)
    noise = min(rated, key=lambda own: abs(np.log(own.far_final_hz * 300)))
    time_s = noise.judged.candidate.time_ns / 1e9 - GPS
    (again,) = near(add_up(ten_minutes, background=earlier.copy(), injected_s=[time_s])[0], time_s)
    histogram = earlier.of(None, LIGO)
    assert again.judged.significance.far_hz > histogram.louder(noise.ranking) / histogram.slid_s


def test_known_injections_take_their_time_out_and_leave_the_rates(ten_minutes):
    usual = add_up(ten_minutes)[1].of(None, LIGO)
    thinned = add_up(ten_minutes, injected_s=np.arange(3.3, 600, 7))[1].of(None, LIGO)
    assert thinned.real_s / usual.real_s == pytest.approx(5 / 7, abs=0.01)
    assert thinned.slid_s / usual.slid_s == pytest.approx((5 / 7) ** 2, abs=0.03)
    rates_hz = [own.louder(0) / own.slid_s for own in (usual, thinned)]
    assert rates_hz[1] == pytest.approx(rates_hz[0], rel=0.15)


def test_the_model_carries_an_exponential_tail_on_and_errs_on_the_safe_side():
    """The true rate is exp(-ranking), and the slides reach to about 11."""
    histogram = Histogram(slid_s=50_000, real_s=100)
    histogram.add(np.random.default_rng(0).exponential(size=50_000))
    for ranking in (12, 14):
        assert 1 <= histogram.model_far_hz(ranking, 0) * np.exp(ranking) < 3
    assert histogram.model_far_hz(30, 0) > 10 * np.exp(-30)
    before = histogram.model_far_hz(20, 0)
    histogram.add(np.full(5, 18.0))
    assert histogram.model_far_hz(20, 0) > 100 * before


def test_less_sensitive_detectors_publish_the_same_candidates(ten_minutes):
    def lowered(candidate):
        terms = {**candidate.ranking_terms, "prior": candidate.ranking_terms["prior"] - 25}
        return replace(
            candidate,
            ranking_terms=terms,
            sensitivity_offset=candidate.sensitivity_offset - 25,
            expected=candidate.expected._replace(offset=candidate.expected.offset - 25),
            earlier=tuple(map(lowered, candidate.earlier)),
        )

    # Without slides, --ranking-threshold and the model of the tail are all that there is.
    usual = [replace(own, slides=[]) for own in ten_minutes]
    fainter = [replace(own, candidates=list(map(lowered, own.candidates))) for own in usual]
    ours, theirs = (add_up(own, SearchSettings())[0] for own in (fainter, usual))
    assert [own.judged.id for own in ours] == [own.judged.id for own in theirs]
    assert len(ours) == 2 and min(own.ranking for own in ours) < 12
    assert ours[1].far_final_hz == pytest.approx(theirs[1].far_final_hz, rel=1e-6, abs=0)


def test_the_background_survives_its_file(ten_minutes, tmp_path):
    path, old = tmp_path / "background.hdf", add_up(ten_minutes)[1]
    write_background(path, old)
    new = read_background(path)
    assert new.conditions == old.conditions
    np.testing.assert_equal(vars(new.of(None, LIGO)), vars(old.of(None, LIGO)))
    other = {**old.conditions, "snr-threshold": "5"}
    with pytest.raises(ValueError, match=r"background\.hdf: .* snr-threshold by group, not 5"):
        earlier_background(path, other, own=path, refuse_other_search=True)


def test_the_daemon_forgets_with_a_time_of_two_weeks():
    background = Background({})
    histogram = background.of(None, LIGO)
    histogram.add(np.full(1000, 5.0))
    for hour in range(28 * 24):
        histogram.add_time(Segment(hour, hour + 1), 3600, 250)
        forget_old(background)
        if hour == 13 * 24:
            assert histogram.louder(4) == 1000
    assert histogram.louder(4) == pytest.approx(1000 / np.e, rel=0.01)
    assert histogram.slid_s == pytest.approx(250 * 14 * 86400)


def test_one_detector_alone_counts_no_further_than_its_time_and_estimates_beyond(factors, tmp_path):
    content = {"detectors": ["H1"], "injections": [Injection(120.3, 20, 12, snr=15)]}
    job = job_for(factors, 130, content=content)
    rated, _ = add_up(ranked(job, job.chunks(4096), tmp_path), SearchSettings())
    (verdict,) = (own.judged.significance for own in near(rated, 120.3))
    assert verdict.is_upper_limit and 1 / verdict.far_hz == pytest.approx(116, abs=4)
    assert 1e-10 < verdict.estimate_hz < 1 / 86400


@pytest.mark.parametrize("stride_s", [1 / 4, 4, 16])
def test_every_stride_has_slides_and_about_the_same_background(
    factors, ten_minutes, stride_s, tmp_path
):
    job = job_for(factors_for(factors.bank, stride_s=max(stride_s, 1)), 160, stride_s=stride_s)
    own = add_up(ranked(job, job.chunks(4096), tmp_path))[1].of(None, LIGO)
    usual = add_up(ten_minutes)[1].of(None, LIGO)
    assert own.slid_s > 150 * own.real_s > 150 * 100
    ratio = own.louder(6) / own.slid_s / (usual.louder(6) / usual.slid_s)
    assert 1 / 3 < ratio < 3


def test_a_higher_threshold_for_stored_triggers_keeps_the_rates_true(factors, tmp_path):
    """The count can show a rate that is wrong by half."""
    job = job_for(factors, 500, snr_threshold=4.8)
    rated, _ = add_up(ranked(job, job.chunks(4096), tmp_path))
    assert_poisson(sum(own.far_final_hz <= 1 / 10 for own in rated), 50)
    assert len(rated) > 75
