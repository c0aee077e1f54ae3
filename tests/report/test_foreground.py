import numpy as np
import pytest

from stream_rp.core.time import RATE_HZ, Segment
from stream_rp.report.foreground import Foreground


def searched(foreground, seconds):
    for second in range(seconds):
        whole = Segment(second * RATE_HZ, (second + 1) * RATE_HZ)
        foreground.add_time([whole, Segment(whole.start, whole.start + 100)])
    return foreground


def test_the_bands_hold_their_share_of_poisson_counts():
    view = searched(Foreground(), 3000).view()
    assert view["observed_s"] == 3000
    counts = np.random.default_rng(1).poisson(3000 / view["grid_s"][0], 200_000)
    for (low, high), share in zip(view["bands"], (0.683, 0.954, 0.9973), strict=True):
        inside = np.mean((low[0] <= counts) & (counts <= high[0]))
        assert 1 - inside == pytest.approx(1 - share, rel=0.15)


def test_an_injection_takes_its_candidates_and_its_time_out():
    foreground = searched(Foreground([10_002_000_000, 11_002_000_000]), 100)
    for second, ifar_s in ((10, 1e9), (11.9, 500), (12.1, 40), (50, 80), (60, 2)):
        foreground.add_candidate(round(second * RATE_HZ), 1 / ifar_s)
    view = foreground.view()
    assert view["all"]["ifar_s"] == pytest.approx([80, 40])
    assert (view["observed_s"], foreground.searched_s) == (97, 100)


def test_of_very_many_the_plot_begins_where_it_has_them_all():
    foreground = searched(Foreground(), 10)
    for number in range(1, 3001):
        foreground.add_candidate(number, number / 30_000)
    view = foreground.view()
    assert len(view["all"]["ifar_s"]) == 1000 and view["grid_s"][0] == pytest.approx(30)


def test_confident_signals_are_in_one_curve_and_crowd_no_noise_out():
    foreground = searched(Foreground(), 10)
    for number in range(5000):
        foreground.add_candidate(number, 1e-9 / (1 + number), is_confident=True)
    foreground.add_candidate(0, 1 / 20)
    view = foreground.view()
    assert view["without_confident"] == {"ifar_s": [20], "count": [1]}
    counts, ifars_s = (np.array(view["all"][key]) for key in ("count", "ifar_s"))
    assert len(counts) <= 1000 and (counts[-1], ifars_s[-1]) == (5001, 20)
    assert ifars_s[:-1] == pytest.approx(1e9 * (5001 - counts[:-1]), rel=1e-3)
