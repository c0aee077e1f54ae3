"""Intervals hold the truth, or are withheld: beyond the bank, and from a part of a waveform."""

import numpy as np
import pytest

import oracle
from helpers import (
    GPS,
    bank_around,
    blocks_of,
    factors_for,
    pipeline_for,
    read_events,
    write_strain,
)
from oracle import RATE
from stream_rp.bank.table import chirp_mass
from stream_rp.io.banks import built_in_bank, write_bank
from stream_rp.settings import SearchSettings

MERGER_S = 20.3


def binary(chirp, ratio=1.3, spin=0.0):
    mass2 = chirp / float(chirp_mass(ratio, 1.0))
    return bank_around(ratio * mass2, mass2, 1, spin1z=spin, spin2z=spin).starting_from(20)


def rows(chirps, ratio=10, spin=1):
    bank = built_in_bank("bbh")
    chirp = chirp_mass(bank.mass1, bank.mass2)
    effective = (bank.mass1 * bank.spin1z + bank.mass2 * bank.spin2z) / (bank.mass1 + bank.mass2)
    inside = (chirps[0] < chirp) & (chirp < chirps[1]) & (bank.mass1 <= ratio * bank.mass2)
    return bank.take(inside & (np.abs(effective) <= spin))


@pytest.fixture
def search(cli, tmp_path):
    """Return the candidate of a signal in H1, and the signal's effective distance."""

    def run(bank, truth, snr, spoil=None, options=()):
        waveform = oracle.template(truth, 0, 24)
        strain = oracle.noise(24, 1) + oracle.signal(waveform, MERGER_S, snr)
        if spoil:
            spoil(strain)
        write_bank(tmp_path / "bank.hdf", bank, {})
        given = "--bank", tmp_path / "bank.hdf", "--psd", oracle.DESIGN, "--far-threshold", 10
        given += "--posteriors", "--harmonics", "none"  # The signal has none.
        path = write_strain(tmp_path / "h.h5", strain)
        cli("replay", path, *given, *options, "--no-report", "--out", tmp_path)
        near = [e for e in read_events(tmp_path) if abs(e["gps_time"] - GPS - MERGER_S) < 0.3]
        return max(near, key=lambda event: event["network_snr"]), oracle.sigma(waveform) / snr

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bank", "truth"),
    [
        ({"chirps": (15, 18), "ratio": 3, "spin": 0.3}, (19.3,)),
        ({"chirps": (13, 18), "ratio": 3, "spin": 0.3}, (15, 9)),
        ({"chirps": (13, 18), "ratio": 3, "spin": 0.3}, (15, 1.3, 0.7)),
    ],
)
def test_beyond_the_bank_the_interval_holds_the_truth(search, bank, truth):
    event, _ = search(rows(**bank), binary(*truth), 40)
    low, _, high = event["chirp_mass_interval"]
    assert 0.99 * low < truth[0] < 1.01 * high < 1.1 * low
    assert event["classification"]["BBH"] == pytest.approx(event["p_astro"])


@pytest.mark.slow
def test_far_beyond_the_bank_the_interval_holds_the_truth_or_is_withheld(search):
    event, _ = search(rows((13, 16), ratio=3, spin=0.3), binary(12.1), 40)
    low, _, high = event.get("chirp_mass_interval", (np.nan,) * 3)
    assert 0.99 * low < 12.1 < 1.01 * high or event["intervals_withheld"]


@pytest.mark.slow
def test_a_bank_without_spins_does_not_narrow_the_interval(search):
    """The spin is one that the bank's templates mimic with a lower chirp mass."""
    event, _ = search(bank_around(17, 13, count=40, width=0.08), binary(13.2, 1.3, 0.08), 20)
    low, _, high = event["chirp_mass_interval"]
    assert low < 13.2 < high


def data_begin(before_s):
    def spoil(strain):
        # The filters settle for a second.
        strain[: round((MERGER_S - before_s - 1) * RATE)] = np.nan

    return spoil


def gate_ends(before_s):
    def spoil(strain):
        time_s = np.arange(len(strain)) / RATE - (MERGER_S - before_s - 0.2)
        strain += 3e-20 * np.exp(-((time_s / 0.004) ** 2)) * np.cos(2 * np.pi * 150 * time_s)

    return spoil


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chirp", "spoil"), [(15, data_begin(0.25)), (28, data_begin(0.12)), (15, gate_ends(0.1))]
)
def test_a_part_of_a_signal_gives_the_chirp_mass_and_distance_of_the_whole(search, chirp, spoil):
    bank = rows((0.8 * chirp, 1.25 * chirp), ratio=3, spin=0.5)
    # Beside a gate it may rank as low as noise does.
    event, effective_mpc = search(bank, binary(chirp), 45, spoil, ("--alert-far", 0.2))
    low, _, high = event["chirp_mass_interval"]
    assert low < chirp < high
    # Nine in ten of the signals in one detector lie between these shares of their effective
    # distance, by the distribution of Finn and Chernoff (1993) times the volume.
    assert event["distance_interval_mpc"][2] / effective_mpc == pytest.approx(0.93, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "masses"),
    [("TaylorT4", (6, 5)), ("IMRPhenomXAS", (20, 12)), ("IMRPhenomD", (500, 400))],
)
def test_a_bank_of_any_model_and_mass_gives_an_interval_around_the_truth(search, model, masses):
    bank = bank_around(*masses, count=6, width=0.002, approximant=model).starting_from(20)
    event, _ = search(bank, bank.take(slice(1)), 15)
    low, _, high = event["chirp_mass_interval"]
    assert 0.99 * low < chirp_mass(*masses) < 1.01 * high


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chirp", "spoil", "reason"),
    [(15, None, None), (15, data_begin(0.25), "A gap or a gate"), (12.8, None, "the bank")],
)
def test_a_first_alert_withholds_what_the_templates_alone_cannot_tell(chirp, spoil, reason):
    strain = oracle.noise(24, 1) + oracle.signal(
        oracle.template(binary(chirp), 0, 24), MERGER_S, 25
    )
    if spoil:
        spoil(strain)
    factors = factors_for(rows((13, 17), ratio=3, spin=0.4))
    pipeline = pipeline_for(factors, SearchSettings(refactorize=False), ["H1"])
    source, *_ = [
        pipeline.events.first_guess(candidate).source
        for block in blocks_of(strain)
        for candidate in pipeline.process({"H1": block}).ranked.new
        if abs(candidate.time_ns / 1e9 - GPS - MERGER_S) < 0.1
    ]
    if reason:
        assert reason in source.doubt
    else:
        assert source.doubt is None and source.chirp_masses[0] < chirp < source.chirp_masses[2]
