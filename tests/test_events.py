"""Coincidence and clustering."""

import numpy as np
import pytest
from pycbc.detector import Detector
from pycbc.events.ranking import newsnr

from stream_rp.events.clustering import CandidateFinder
from stream_rp.events.coincidence import coincide, window_ns
from stream_rp.events.ranking import reweighted_snr
from stream_rp.search.triggers import TRIGGER

EPOCH = 1_300_000_000 * 10**9


def triggers(*rows):
    """Make triggers from (seconds, template, snr)."""
    table = np.zeros(len(rows), TRIGGER)
    for trigger, (time, template, snr) in zip(table, rows, strict=True):
        trigger["time_ns"], trigger["template_id"] = EPOCH + round(time * 1e9), template
        trigger["snr"], trigger["chisq"] = snr, 1
    return table


def best_detectors(**tables):
    found = coincide(tables)
    return sorted(found.candidate(np.argmax(found.ranking)).triggers)


def stream(stride_s, **tables):
    finder, announced, final = CandidateFinder(8), [], []
    for start in EPOCH + np.arange(0, 10 * 10**9, round(stride_s * 1e9)):
        end = start + round(stride_s * 1e9)
        now = {d: t[(t["time_ns"] >= start) & (t["time_ns"] < end)] for d, t in tables.items()}
        findings = finder.process(now, end)
        announced += findings.announced
        final += findings.final
    return announced, final + finder.flush()


def test_reweighting_matches_pycbc():
    table = triggers(*[(0, 0, 10)] * 4)
    table["chisq"] = [0.5, 1, 2, 30]
    np.testing.assert_allclose(reweighted_snr(table), newsnr(table["snr"], table["chisq"]), 1e-6)


def test_the_window_is_the_light_travel_time_and_the_timing_error():
    travel = Detector("H1").light_travel_time_to_detector(Detector("V1"))
    assert window_ns("H1", "V1") / 1e9 == pytest.approx(travel + 0.005, abs=1e-8)


def test_a_coincidence_needs_the_same_template_and_the_same_time():
    hanford = triggers((1, 5, 9))
    assert best_detectors(H1=hanford, L1=triggers((0.2, 5, 6), (1.014, 5, 6))) == ["H1", "L1"]
    assert best_detectors(H1=hanford, L1=triggers((1.016, 5, 6))) == ["H1"]
    assert best_detectors(H1=hanford, L1=triggers((1, 4, 6), (1, 6, 6))) == ["H1"]


def test_all_pairs_of_three_detectors_must_agree():
    virgo, hanford = triggers((1, 5, 9)), triggers((1.02, 5, 7))
    assert best_detectors(V1=virgo, H1=hanford, L1=triggers((1.01, 5, 6))) == ["H1", "L1", "V1"]
    assert best_detectors(V1=virgo, H1=hanford, L1=triggers((0.98, 5, 6))) == ["H1", "V1"]


@pytest.mark.parametrize("stride_s", [0.125, 1, 4])
def test_a_signal_across_the_edge_of_a_stride_is_one_candidate(stride_s):
    hanford = triggers((3.7, 1, 6), (3.997, 2, 12), (4.2, 3, 9), (7.5, 1, 8.5))
    _, final = stream(stride_s, H1=hanford, L1=triggers((4.004, 2, 9)))
    assert [sorted(candidate.triggers) for candidate in final] == [["H1", "L1"], ["H1"]]
    assert [candidate.ranking_statistic for candidate in final] == pytest.approx([15, 8.5])


def test_a_better_version_keeps_the_id_and_raises_the_revision():
    announced, (final,) = stream(1, H1=triggers((3.997, 2, 12)), L1=triggers((4.004, 2, 9)))
    assert [(c.id, c.revision) for c in announced] == [(final.id, 0), (final.id, 1)]
    assert final.revision == 1
