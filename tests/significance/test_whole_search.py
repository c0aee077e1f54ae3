"""The final background, rate and p_astro, on made-up rankings whose truth is known.

The noise is what the ranking takes it for, so its density is f(y) exp(3 - y), times an excess.
"""

from collections import defaultdict
from dataclasses import replace
from types import SimpleNamespace

import lal
import numpy as np
import pytest

from oracle import RATE
from stream_rp.bank.population import DEFAULT_POPULATION
from stream_rp.core.time import Segment
from stream_rp.events.candidate import Candidate
from stream_rp.events.expectation import Expectation, network_expectation
from stream_rp.events.slides import LONE, Slides
from stream_rp.events.thinning import kept_slides, slide_weights
from stream_rp.io.background_hdf import read_background, write_background
from stream_rp.settings import SearchSettings
from stream_rp.significance import contenders as contenders_module
from stream_rp.significance.background import Background, Histogram
from stream_rp.significance.contenders import Contenders
from stream_rp.significance.final import final_significance
from stream_rp.significance.fitted_rate import fit_rate
from stream_rp.significance.judge import Judge
from stream_rp.significance.odds import share_above
from stream_rp.significance.signal_times import SignalTimes
from stream_rp.significance.whole_search import WholeSearch

LIGO = ("H1", "L1")
SIGNALS_HZ = 2e-5
"""About that of one detector at its design sensitivity."""
GRID = np.arange(4, 80, 0.005)


def candidate(time_s, ranking, live=LIGO, network=10.0, own=()):
    """A lone candidate is its own slide. Other slides lie 5 s earlier in the second detector."""
    own = [ranking] if len(live) == 1 else own
    network = network if len(live) > 1 else 0.0
    time_ns = round(time_s * 1e9)
    return Candidate(
        description=SimpleNamespace(time_ns=time_ns, template=SimpleNamespace(warning_hz=None)),
        ranking_terms={"snr": ranking - network, "network": network},
        trigger_detector=live[0],
        live=live,
        sensitivity_offset=0.0,
        expected=Expectation(0.0, SIGNALS_HZ),
        own_rankings=np.array(own, np.float32),
        own_samples=np.full((len(live) - 1, len(own)), round((time_s - 5) * RATE)),
        missing=(),
        ranked_at=int(time_s) * RATE,
        first_ns=time_ns,
    )


def slides_of(start_s, end_s, times_s, rankings, live=LIGO, count=250, row_s=1):
    order = np.argsort(times_s)
    samples = np.rint(np.asarray(times_s)[order] * RATE).astype(int)
    starts = np.arange(start_s, end_s, row_s) * RATE
    rows = starts, starts + row_s * RATE, np.full(len(starts), count), starts, starts
    return replace(
        Slides.empty(None, live),
        rankings=np.asarray(rankings, np.float32)[order],
        samples=np.array([samples - 5 * RATE * n for n in range(len(live))]),
        offsets=np.zeros(len(samples), np.float32),
        livetime=np.column_stack(rows),
        expected=np.tile([0.0, SIGNALS_HZ], (len(starts), 1)),
    )


def lone_slides(candidates, end_s):
    times_s = [own.time_ns / 1e9 for own in candidates]
    return slides_of(0, end_s, times_s, [own.ranking_statistic for own in candidates], ("H1",), 1)


def whole(candidates, slides, injected_s=(), earlier=None, hardware=()):
    injected = defaultdict(SignalTimes, {None: SignalTimes(round(t * 1e9) for t in injected_s)})
    contenders = Contenders(injected)
    for own in candidates:
        contenders.add(own)
    return WholeSearch(earlier or Background({}), contenders, slides, injected, hardware)


def draw(rng, density_hz, time_s):
    """Return the rankings that a density on the `GRID` gives in some time."""
    return np.repeat(GRID, rng.poisson(density_hz * time_s * (GRID[1] - GRID[0])))


def signal_density():
    return -np.gradient([share_above(ranking, 2) for ranking in GRID], GRID)


@pytest.fixture(scope="module")
def long_search():
    """Signals at 200 times the population's rate, in noise with a heavy tail that is not known."""
    rng, time_s = np.random.default_rng(1), 400_000
    noise_hz = signal_density() * np.exp(3 - GRID) + 1e-3 * np.exp((6 - GRID) / 2)
    signals, noise = (
        draw(rng, 200 * SIGNALS_HZ * signal_density(), time_s),
        draw(rng, noise_hz, time_s),
    )
    times_s = rng.permutation(np.arange(5.5, time_s, 3))
    candidates = list(map(candidate, times_s, [*signals, *noise]))
    slid = draw(rng, noise_hz, 20 * time_s)
    slides = slides_of(0, time_s, rng.uniform(0, time_s, len(slid)), slid, count=20, row_s=200)
    return candidates, np.arange(len(candidates)) < len(signals), slides


def test_p_astro_is_true_and_the_fitted_rate_holds_the_true_one(long_search):
    candidates, is_signal, slides = long_search
    search = whole(candidates, [slides])
    rate = search.background.rate
    assert rate.factor[0] < 200 < rate.factor[2] and rate.factor[1] == pytest.approx(200, rel=0.1)
    kept = np.flatnonzero([own.ranking_statistic > 6 for own in candidates])
    p_astro = np.array([search.final(candidates[n]).p_astro for n in kept])
    for low in (0.0, 0.2, 0.4, 0.6, 0.8):
        own = (low <= p_astro) & (p_astro < low + 0.2)
        error = np.sqrt(np.sum(p_astro[own] * (1 - p_astro[own])))
        assert own.sum() > 50 and abs(p_astro[own].sum() - is_signal[kept][own].sum()) < 3 * error


def test_strain_around_known_events_makes_no_signals_of_its_noise():
    rng, time_s = np.random.default_rng(2), 3000
    noise_hz = signal_density() * np.exp(3 - GRID)
    rankings = [*draw(rng, noise_hz, time_s), *(12 + rng.exponential(10, 60))]
    candidates = list(map(candidate, rng.permutation(np.arange(5.5, time_s, 3)), rankings))
    slid = draw(rng, noise_hz, 250 * time_s)
    search = whole(candidates, [slides_of(0, time_s, rng.uniform(0, time_s, len(slid)), slid)])
    p_astro = [search.final(own).p_astro for own in candidates if own.ranking_statistic > 6]
    assert search.background.rate.only_known > 0.9
    assert min(p_astro[-60:]) > 0.9 and sum(p_astro[:-60]) < 2 < len(p_astro[:-60])


def test_hardware_injections_leave_the_background_and_tell_of_no_rate():
    loud = [candidate(time_s, 30) for time_s in (100.5, 200.5, 300.5)]
    slides = [slides_of(0, 600, [], [])]
    search = whole(loud, slides, hardware=[Segment(90 * RATE, 310 * RATE)])
    assert all(map(search.is_confident, loud))
    assert search.background.rate.factor[1] == pytest.approx(1, abs=0.1)
    assert whole(loud, slides).background.rate.factor[1] > 10


def test_a_fitted_rate_is_the_same_for_a_population_ten_times_as_frequent(long_search):
    candidates, _, slides = long_search
    rate = whole(candidates, [slides]).background.rate.for_population(DEFAULT_POPULATION)
    sources = [replace(own, rate=10 * own.rate) for own in DEFAULT_POPULATION.sources]
    other = rate.for_population(replace(DEFAULT_POPULATION, sources=tuple(sources)))
    assert other.mean_factor == pytest.approx(rate.mean_factor / 10)
    assert other.as_dict()["merger_rate_gpc3_yr"] == pytest.approx(
        rate.as_dict()["merger_rate_gpc3_yr"]
    )


def test_a_long_search_holds_few_contenders_and_fits_the_same_rate(long_search, monkeypatch):
    candidates, _, slides = long_search
    monkeypatch.setattr(contenders_module, "_ENOUGH", 100)
    contenders = Contenders(defaultdict(SignalTimes))
    for own in candidates:
        contenders.add(own)
    held = contenders.loudest_first()
    assert 10.5 < contenders.threshold < 11
    assert len(held) == sum(own.relative_ranking >= 11 for own in candidates)
    search = WholeSearch(Background({}), contenders, [slides], defaultdict(SignalTimes))
    assert search.background.rate.factor[1] == pytest.approx(200, rel=0.1)


def test_signals_go_out_loudest_first_so_that_none_hides_a_fainter_one():
    """Each signal's slides outrank the next signal, which comes earlier."""
    signals = [
        candidate(t, y, own=[y - 0.8] * 30) for t, y in ((100.5, 14), (200.5, 15), (300.5, 16.5))
    ]
    times_s = np.repeat([own.time_ns / 1e9 for own in signals], 30)
    slides = slides_of(0, 600, times_s, np.concatenate([own.own_rankings for own in signals]))
    search = whole(signals, [slides])
    histogram = search.background.of(None, LIGO)
    assert search.background.rate.confident == 3 and histogram.counts.sum() == 0
    assert histogram.real_s == 600 - 3 * 2
    assert all(search.final(own).is_modelled for own in signals)
    assert search.final(signals[0]).far_hz < 1e-5 < 60 / histogram.slid_s


def test_loud_lone_signals_do_not_hide_each_other_but_a_new_kind_of_glitch_is_learnt():
    loud = [candidate(100.5 * n, 17.5 + n, ("H1",)) for n in (1, 2, 3)]
    search = whole(loud, [lone_slides(loud, 1000)])
    assert min(search.final(own).p_astro for own in loud) > 0.9

    family = loud[:2] + [candidate(500.5 + 20 * n, 15.5 - n / 4, ("H1",)) for n in range(20)]
    search = whole(family, [lone_slides(family, 1000)])
    assert max(search.final(own).p_astro for own in family) < 0.1
    assert search.background.of(None, ("H1",)).counts.sum() == len(family)


def test_a_running_search_believes_one_loud_lone_signal_after_another():
    signals = [candidate(100.5, 22, ("H1",)), candidate(200.5, 19, ("H1",))]
    judge = Judge(Background({}), SearchSettings())
    judge.add_slides([lone_slides(signals, 300)])
    assert min(judge.judge_final(own).significance.p_astro for own in signals) > 0.5


def test_a_lone_detector_knows_the_glitches_that_it_had_beside_another():
    lone = candidate(50.5, 19, ("H1",))
    coincident = slides_of(100, 1100, [], [])

    def p_astro(detector):
        glitches = np.array([(t * RATE, detector, 18.5) for t in range(200, 1000, 100)], LONE)
        return (
            whole([lone], [lone_slides([lone], 100), replace(coincident, lone=glitches)])
            .final(lone)
            .p_astro
        )

    assert p_astro(0) < 0.01 and p_astro(1) > 0.5


def test_injections_are_not_fitted_and_keep_the_rate_of_their_background(tmp_path):
    signals = [candidate(time_s, 30) for time_s in np.arange(20.5, 600, 50)]
    times_s, slides = [own.time_ns / 1e9 for own in signals], [slides_of(0, 600, [], [])]
    assert whole(signals, slides, times_s).background.rate.factor[1] == pytest.approx(1, abs=0.05)

    write_background(tmp_path / "background.hdf", whole(signals, slides).background)
    catalogue = read_background(tmp_path / "background.hdf")
    assert catalogue.rate.signals[0] < len(signals) < catalogue.rate.signals[2]
    faint = candidate(300.5, 10)
    again = whole([*signals, faint], slides, [300.5], catalogue)
    assert again.background.rate == catalogue.rate
    assert again.final(faint) == final_significance(faint, catalogue)
    assert again.final(faint).p_astro > 0.5


def test_one_loud_signal_in_half_a_minute_leaves_the_rate_near_its_prior():
    expected = 32 * SIGNALS_HZ
    rate, without = fit_rate(np.array([1e9]), np.array([40.0]), (expected, expected))
    # A prior that is normal in ln F, times F, is normal around 1.
    assert rate.factor[1] == pytest.approx(np.e, rel=0.02)
    assert without[0] == pytest.approx(np.exp(0.5), rel=0.02)
    assert fit_rate(np.full(20, 1e9), np.full(20, 40.0), (expected, expected))[0].factor[
        1
    ] * expected == pytest.approx(19.7, rel=0.02)


def test_thinned_slides_count_as_many_as_all():
    rankings = np.random.default_rng(0).exponential(size=100_000)
    kept = rankings[kept_slides(rankings, 2, first=5)]
    histogram = Histogram()
    histogram.add(kept, slide_weights(kept, 2))
    assert len(kept) < len(rankings) / 5
    for ranking in (0.5, 1.5):
        error = np.sqrt(16 * np.sum((rankings > ranking) & (rankings < 2)))
        assert histogram.louder(ranking) == pytest.approx(np.sum(rankings > ranking), abs=3 * error)
    assert histogram.louder(3.005) == pytest.approx(np.sum(rankings > 3.005), rel=0.003)


@pytest.mark.parametrize("ranges", [{"H1": 1, "L1": 1}, {"H1": 0.7, "L1": 1, "V1": 0.5}])
def test_a_networks_volume_is_that_of_lals_antenna_patterns(ranges):
    rng = np.random.default_rng(0)
    cubes = np.zeros(2)
    for ra, psi, sine, cosine in rng.uniform([0, 0, -1, -1], [2 * np.pi, np.pi, 1, 1], (20_000, 4)):
        powers = {}
        for name, reach in ranges.items():
            tensor = lal.cached_detector_by_prefix[name].response
            plus, cross = lal.ComputeDetAMResponse(tensor, ra, np.arcsin(sine), psi, 0.0)
            powers[name] = reach**2 * ((plus * (1 + cosine**2) / 2) ** 2 + (cross * cosine) ** 2)
        cubes += sum(powers.values()) ** 1.5, powers["L1"] ** 1.5
    alone = {name: Expectation(3 * np.log(reach), reach**3) for name, reach in ranges.items()}
    together = network_expectation(alone)
    assert together.signals_hz == pytest.approx(cubes[0] / cubes[1], rel=0.03)
    assert together.offset == pytest.approx(np.log(together.signals_hz))
