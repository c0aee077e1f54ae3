"""Signals with higher modes and precession, through the whole search."""

from functools import cache

import h5py
import numpy as np
import pytest

from events.searching import near, ranking_at, search
from helpers import factors_for, read_events, scene_of
from oracle import DESIGN
from stream_rp.bank.table import chirp_mass
from stream_rp.io.banks import built_in_bank
from stream_rp.simulation.scene import Simulator, write_frames
from stream_rp.simulation.signals import Injection

TILTED = {"spin1x": 0.75, "spin1y": 0.2, "spin1z": 0.1, "inclination": 1.2}


@cache
def factors(harmonics):
    bank = built_in_bank("bbh")
    chirp = chirp_mass(bank.mass1, bank.mass2)
    return factors_for(bank.take((chirp > 12) & (chirp < 22)), harmonics=harmonics)


@pytest.mark.slow
@pytest.mark.parametrize("detectors", [("H1",), ("H1", "L1")], ids=len)
def test_a_precessing_signal_ranks_higher_with_harmonics(detectors):
    snr = 25 if len(detectors) == 1 else 13
    signal = Injection(40.3, 50, 8, snr=snr, approximant="IMRPhenomTPHM", **TILTED)
    found = {
        choice: search(44, detectors, {"injections": [signal]}, factors(choice))[1]
        for choice in ("auto", "none")
    }
    assert ranking_at(found["auto"], 40.3) > max(ranking_at(found["none"], 40.3) + 2, 14)
    (judged,) = near(found["auto"], 40.3)
    assert judged.candidate.description.harmonic_snr["precession"] > 4
    assert near(found["none"], 40.3)[0].candidate.description.harmonic_snr == {}


@pytest.mark.slow
def test_harmonics_leave_an_ordinary_signal_and_the_noise_as_they_were():
    content = {"injections": [Injection(40.3, 22, 18, snr=10)]}
    with_them, without = (
        search(60, content=content, factors=factors(own))[1] for own in ("auto", "none")
    )
    assert ranking_at(with_them, 40.3) == pytest.approx(ranking_at(without, 40.3), abs=0.5)
    means = [
        np.mean([own.candidate.ranking_statistic for own in final])
        for final in (with_them, without)
    ]
    assert means[0] == pytest.approx(means[1], abs=0.3)


@pytest.mark.slow
def test_a_users_precessing_bank_is_searched_with_its_spins(cli, caplog, tmp_path):
    spins = {name: own for name, own in TILTED.items() if name != "inclination"}
    signal = Injection(28.3, 24, 4, snr=30, approximant="IMRPhenomXP", **TILTED)
    write_frames(Simulator(scene_of(injections=[signal])), tmp_path / "frames", 32, 32)
    events = {}
    for name, columns in ("precessing", spins), ("aligned", {"spin1z": 0.1}):
        with h5py.File(tmp_path / f"{name}.hdf", "w") as file:
            file.update({"mass1": [24.0], "mass2": [4.0], "approximant": [b"IMRPhenomXP"]})
            file.update({column: [value] for column, value in columns.items()})
        given = "--bank", tmp_path / f"{name}.hdf", "--psd", DESIGN, "--no-posteriors"
        cli("replay", tmp_path / "frames", *given, "--no-report", "--out", tmp_path / name)
        events[name] = max(read_events(tmp_path / name), key=lambda own: own["network_snr"])
    own = events["precessing"]
    assert own["harmonic_snr"]["precession"] > 10
    assert own["ranking_statistic"] > events["aligned"]["ranking_statistic"] + 5
    assert own["network_snr"] > events["aligned"]["network_snr"] + 2
    assert "not used" not in caplog.text


def test_another_choice_is_refused(cli, tmp_path):
    command = "factorize", "bbh", "--psd", DESIGN, "--out", tmp_path / "f.hdf"
    assert "not one of auto, none, all" in cli(*command, "--harmonics", "some", status=2)
