"""What a replay's final rates rest on, as seen from its files."""

import shutil

import h5py
import numpy as np
import pytest

import oracle
from helpers import GPS, bank_around, read_events, write_strain
from oracle import DESIGN
from stream_rp.io.banks import write_bank
from stream_rp_services.cli.main import main

LENGTH_S = 64


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("strain")
    write_bank(folder / "bank.hdf", bank_around(20, 12, count=60, width=0.25), {})
    for seed, name in enumerate(("H1", "L1")):
        write_strain(folder / f"{name}.h5", oracle.noise(LENGTH_S, seed), channel=f"{name}:X")
    return folder


def replay(folder, out, *arguments):
    common = "--bank", folder / "bank.hdf", "--far-threshold", 0.1, "--no-report", "--out", out
    assert main(list(map(str, ["replay", *arguments, *common]))) == 0
    return out


def both(folder, out, *options):
    return replay(folder, out, folder / "H1.h5", folder / "L1.h5", "--psd", DESIGN, *options)


@pytest.fixture(scope="module")
def first(folder):
    return both(folder, folder / "first")


def tally(out):
    """Return the counts by ranking, the time of the slides, and the time observed."""
    with h5py.File(out / "background.hdf") as file:
        counts = file["tallies/H1,L1"]
        return counts[()], counts.attrs["slid_s"], counts.attrs["real_s"]


def by_id(out, field):
    return {event["id"]: event[field] for event in read_events(out)}


def test_a_better_detector_that_joins_later_changes_no_earlier_rate(folder, tmp_path):
    virgo = write_strain(tmp_path / "v.h5", 4 * oracle.noise(LENGTH_S, 5), channel="V1:X")
    later = write_strain(tmp_path / "l.h5", oracle.noise(16, 6), GPS + 100, channel="L1:X")
    alone = by_id(replay(folder, tmp_path / "alone", virgo), "far_final_hz")
    joined = by_id(replay(folder, tmp_path / "joined", virgo, later), "far_final_hz")
    assert len(alone) > 2 and {key: joined[key] for key in alone} == pytest.approx(alone, rel=1e-3)


def test_nothing_fades_in_a_replay(first):
    counts, _, real_s = tally(first)
    assert counts.sum() > 1000 and np.all(counts % 1 == 0)
    with h5py.File(first / "background.hdf") as file:
        assert real_s == pytest.approx(np.diff(file["segments/H1,L1"][()]).sum(), abs=1e-6)


def test_a_background_of_the_same_strain_counts_its_time_once(folder, first, tmp_path, caplog):
    both(folder, tmp_path, "--background", first / "background.hdf")
    np.testing.assert_equal(tally(tmp_path), tally(first))
    assert "count only once" in caplog.text
    again, before = by_id(tmp_path, "far_final_hz"), by_id(first, "far_final_hz")
    shared = again.keys() & before.keys()
    assert shared and all(again[key] == pytest.approx(before[key]) for key in shared)


@pytest.mark.parametrize("version", ["engine", "ranking"])
def test_a_background_of_another_version_is_not_added(folder, first, tmp_path, caplog, version):
    other = tmp_path / "other.hdf"
    other.write_bytes((first / "background.hdf").read_bytes())
    with h5py.File(other, "r+") as file:
        file["conditions"].attrs[version] = str(int(file["conditions"].attrs[version]) + 1)
        file["tallies/H1,L1"][-1] = 1000
    both(folder, tmp_path / "out", "--background", other, "--end", GPS + 16)
    assert tally(tmp_path / "out")[0][-1] == 0
    assert f"{version} version" in caplog.text and "a new background begins" in caplog.text


def test_a_faint_injection_takes_nothing_out_of_a_background_that_it_never_entered(
    folder, first, tmp_path
):
    """L1 hardly hears them, so many of their own slides outrank them.

    The earlier background has slides in every bin, or there would be nothing to take out.
    """
    shutil.copy(first / "background.hdf", earlier := tmp_path / "earlier.hdf")
    with h5py.File(earlier, "r+") as file:
        file["tallies/H1,L1"][:3500] += 30
        file["tallies/H1,L1"].attrs["slid_s"] = 3e5
        for segments in file.get("segments", {}).values():
            segments[...] -= 1000
    times = np.arange(15.3, LENGTH_S - 3, 6)
    with h5py.File(tmp_path / "set.hdf", "w") as file:
        file.update(tc=GPS + times, distance=np.linspace(3200, 4800, len(times)))
        file.attrs.update(mass1=20, mass2=12, ra=3.0, dec=0.5, approximant="IMRPhenomD", f_lower=20)
    deaf = write_strain(tmp_path / "l.h5", 4 * oracle.noise(LENGTH_S, 1), channel="L1:X")
    options = "--injections", tmp_path / "set.hdf", "--background", earlier
    out = replay(folder, tmp_path / "out", folder / "H1.h5", deaf, *options)
    counts, slid_s, _ = tally(out)
    checked = 0
    for event in read_events(out):
        own_bin = int((event["ranking_statistic"] + 20) / 0.01)
        louder = counts[own_bin:].sum() - counts[own_bin] / 2
        if np.abs(event["gps_time"] - GPS - times).min() < 0.1:
            assert event["far_final_hz"] * slid_s >= louder + 0.499
            checked += 1
    assert checked >= 2
