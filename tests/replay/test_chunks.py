"""A chunk gives the same result alone as in one pass, on this machine or on Dask."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

from chunked import job_for, ranked
from helpers import (
    GPS,
    assert_same_triggers,
    bank_around,
    factors_for,
    read_events,
    read_summary,
    read_triggers,
    scene_of,
    to_rounding,
)
from oracle import RATE
from stream_rp import InputError
from stream_rp.io.banks import write_bank
from stream_rp.io.layout import chunk_files
from stream_rp.replay import details, ranking, stream
from stream_rp.replay.chunk_hdf import read_details
from stream_rp.replay.job import Pass
from stream_rp.significance import background
from stream_rp.simulation.noise import Drift, Gap
from stream_rp.simulation.scene import Simulator, write_frames
from stream_rp.simulation.signals import Glitch, Injection
from stream_rp_services.cli.main import main

BANK = bank_around(30, 20, count=60, width=0.2)


def outcome(result):
    candidates = [(own.time_ns, own.ranking_statistic) for own in result.candidates]
    slides = [(own.live, own.rankings.tolist(), own.livetime.tolist()) for own in result.slides]
    updates = [update.gps_time for update in result.livetimes["H1"].updates]
    return candidates, slides, updates


def test_a_chunk_after_a_long_gap_knows_the_variance_from_before_it(tmp_path):
    """The noise rises as a whole, which calls for no update. The gap fills the lead-in."""
    content = {
        "detectors": ["H1"],
        "drifts": [Drift(50, factor=1.6, duration=30)],
        "gaps": [Gap(140, 630, "H1")],
    }
    job = job_for(factors_for(BANK, stride_s=4), 800, content=content, stride_s=4)
    chunks = job.chunks(64)
    (alone,) = ranked(job, chunks[-1:], tmp_path / "alone")
    assert outcome(alone) == outcome(ranked(job, chunks, tmp_path / "pass")[-1])
    assert alone.candidates and chunks[-1].start / RATE - GPS == pytest.approx(770, abs=10)


def test_a_worker_of_another_version_ranks_nothing(monkeypatch):
    job = job_for(factors_for(BANK), 16, content={"detectors": ["H1"]})
    monkeypatch.setattr(background, "ENGINE_VERSION", background.ENGINE_VERSION + 1)
    with pytest.raises(InputError, match="install the same release"):
        ranking.rank_elsewhere(job, job.chunks(4096)[0])


@pytest.mark.parametrize("has_given_psd", [False, True])
def test_a_chunk_alone_is_ranked_as_in_one_pass(tmp_path, monkeypatch, has_given_psd):
    """Its lead-in begins in the midst of a period, and of a drift. Another period begins in it."""
    monkeypatch.setattr(stream, "PERIOD_S", 512)
    monkeypatch.setattr(stream, "SHORTEST_FIRST_PERIOD_S", 256)
    content = {
        "detectors": ["H1"],
        "drifts": [Drift(0, factor=8, below=60, duration=1200)],
        "glitches": [Glitch(time, "H1", 20, quality=2) for time in range(30, 1250, 47)],
        "injections": [Injection(time, 30, 20, snr=12) for time in (1100.3, 1200.3)],
    }
    factors = factors_for(BANK, stride_s=4)
    job = job_for(factors, 1280, has_given_psd=has_given_psd, content=content, stride_s=4)
    chunks = job.chunks(256)
    in_one_pass = ranked(job, chunks, tmp_path / "pass")[-1]
    (alone,) = ranked(job, chunks[-1:], tmp_path / "alone")

    assert outcome(alone) == outcome(in_one_pass)
    assert len(alone.candidates) > 20 and alone.livetimes["H1"].updates
    assert sum(own.ranking_statistic > 9 for own in alone.candidates) == 2


def test_a_candidate_that_was_not_foreseen_gets_the_same_details(tmp_path):
    job = job_for(factors_for(BANK), 24, content={"injections": [Injection(15.3, 30, 20, snr=14)]})
    (result,) = ranked(job, job.chunks(4096), tmp_path)
    best = max(result.candidates, key=lambda own: own.ranking_statistic)
    (stored,) = read_details(next(tmp_path.glob("*.hdf")), [best])
    nowhere = replace(best, description=replace(best.description, time_ns=(GPS + 1) * 10**9))
    lost, fetched = details.fetch_details(job, [nowhere, best])
    assert lost is None and fetched.source.classes == stored.source.classes
    np.testing.assert_array_equal(fetched.snapshots["L1"].snr, stored.snapshots["L1"].snr)


@pytest.fixture(scope="module")
def drifting(tmp_path_factory):
    """The command for strain whose PSD drifts, and the results of one pass with default options."""
    folder = tmp_path_factory.mktemp("drifting")
    scene = scene_of(
        injections=[Injection(time, 30, 20, snr=14) for time in (50.2, 159.499, 230.3)],
        gaps=[Gap(157, 9, "L1")],
        drifts=[Drift(20, factor=20, below=60, duration=200)],
    )
    write_frames(Simulator(scene), folder / "frames", 240, 120)
    write_bank(folder / "bank.hdf", BANK, {})
    command = "replay", folder / "frames", "--bank", folder / "bank.hdf", "--no-report"
    assert main(list(map(str, [*command, "--out", folder / "pass"]))) == 0
    return command, folder / "pass"


def assert_same_results(out, expected):
    assert read_events(out) == to_rounding(read_events(expected))
    assert_same_triggers(read_triggers(out, "L1"), read_triggers(expected, "L1"))
    for name, livetime in read_summary(expected)["detectors"].items():
        own = read_summary(out)["detectors"][name]
        for key in ("analysed_seconds", "gaps", "gates"):
            assert own[key] == livetime[key]
        assert len(own["refactorizations"]) == len(livetime["refactorizations"]) > 0
    for event in read_events(expected):
        names = (
            {p.name for p in (o / "candidates" / event["id"]).iterdir()} for o in (out, expected)
        )
        assert next(names) == next(names)
    assert not (out / "progress.json").exists()


def test_dask_gives_the_candidates_of_one_pass_while_the_psd_drifts(cli, drifting, tmp_path):
    command, expected = drifting
    cli(*command, "--dask", "--span", 160, "--threads", 1, "--out", tmp_path)
    assert_same_results(tmp_path, expected)


@pytest.fixture
def interrupted(cli, drifting, tmp_path, monkeypatch):
    """The command of a replay that has been stopped in its second chunk."""
    command = *drifting[0], "--span", 160, "--out", tmp_path
    gather = ranking._Gathered

    def stopping(*arguments):
        if chunk_files(tmp_path):
            raise KeyboardInterrupt
        return gather(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(ranking, "_Gathered", stopping)
        cli(*command, status=130)
    return command


def test_an_interrupted_replay_goes_on_from_its_chunks(
    cli, drifting, interrupted, tmp_path, caplog, monkeypatch
):
    (stored,) = chunk_files(tmp_path)
    with h5py.File(stored, "r+") as file:
        assert {"engine", "ranking"} <= set(file["conditions"].attrs)
        # As if the chunk had foreseen none of its candidates.
        del file["details"]
        file.create_group("details")
    cli(*interrupted)
    assert "1 of 2 chunks are stored already" in caplog.text
    assert "were searched again" in caplog.text
    assert_same_results(tmp_path, drifting[1])

    # What had to be searched again is kept: for the same command, and for a catalogue.
    monkeypatch.setattr(Pass, "__init__", lambda *_: pytest.fail("it has searched"))
    cli(*interrupted)
    assert_same_results(tmp_path, drifting[1])
    cli("catalog", tmp_path, "--no-report", "--out", tmp_path / "catalogue")
    assert_same_results(tmp_path / "catalogue", drifting[1])


def test_chunks_of_another_version_are_kept_and_not_used(
    cli, interrupted, tmp_path, monkeypatch, caplog
):
    (stored,) = chunk_files(tmp_path)
    monkeypatch.setattr(background, "RANKING_VERSION", background.RANKING_VERSION + 1)
    cli(*interrupted)
    assert "stored already" not in caplog.text and "another release" in caplog.text
    assert stored.exists()


def test_strides_are_cut_at_the_multiples_of_the_length():
    job = job_for(factors_for(BANK), 100, content={"detectors": ["H1"]})
    assert [chunk.start / RATE - GPS for chunk in job.chunks(48)] == [-16, 32, 80]
