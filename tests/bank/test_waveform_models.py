"""Waveform models, by name and by range."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pycbc.io import WaveformArray
from pycbc.waveform import get_fd_waveform, get_fd_waveform_sequence
from pycbc.waveform.bank import parse_approximant_arg

import oracle
from fuzzing import SEEDED, capped, mutations
from helpers import bank_around
from stream_rp import InputError
from stream_rp.bank.table import Bank
from stream_rp.bank.waveforms import in_band, parse_model, require_approximants, templates_at

RANGES = {"mass1": (2, 9), "mass2": (1, 2), "spin1z": (-0.9, 0.9), "spin2z": (-0.9, 0.9)}
SAMPLES = np.random.default_rng(0).uniform(*np.transpose(list(RANGES.values())), (200, 4))
WIDE = Bank.from_columns(dict(zip(RANGES, SAMPLES.T, strict=True)))


@pytest.mark.parametrize("name", ["TaylorF2", "IMRPhenomD", "IMRPhenomXAS"])
def test_waveforms_are_those_of_pycbc(name):
    tides = {"lambda1": 400, "lambda2": 900} if name == "TaylorF2" else {}
    bank = bank_around(5, 1.9, 1, spin1z=0.4, f_lower=25, approximant=name, **tides)
    expected, f = oracle.template(bank, 0, 4).numpy()[80:4000], np.arange(80, 4000) / 4
    ours = (templates_at(bank, f) * in_band(bank, f))[0]
    assert np.linalg.norm(ours - expected) < 1e-6 * np.linalg.norm(expected)


@pytest.mark.parametrize("name", ["TaylorF2", "IMRPhenomD_NRTidalv2", "TaylorT4"])
def test_a_models_name_may_have_any_letter_case(name):
    banks = (
        bank_around(1.6, 1.4, 1, lambda1=400, lambda2=900, f_lower=80, approximant=spelling)
        for spelling in (name, name.upper())
    )
    f = np.geomspace(80, 2000, 50)
    usual, shouted = (templates_at(bank, f) * in_band(bank, f) for bank in banks)
    assert usual.any()
    np.testing.assert_array_equal(shouted, usual)


@pytest.mark.parametrize(
    "name",
    [
        "IMRPhenomD_NRTidalv3",
        "myIMRPhenomD",
        "TaylorF2 IMRPhenomD",
        "TaylorF2fivePN",
        "FindChirpSP",
    ],
)
def test_text_that_only_holds_a_models_name_is_not_that_model(name):
    with pytest.raises(InputError, match=f"approximant {name} is not a waveform model"):
        require_approximants(bank_around(1.6, 1.4, 1, approximant=name))


def test_an_order_after_the_name_is_used():
    bank = bank_around(5, 1.9, 1, f_lower=25, approximant="TaylorF2twoPN")
    expected, _ = get_fd_waveform(
        approximant="TaylorF2", phase_order=4, mass1=5, mass2=1.9, f_lower=25, delta_f=0.25
    )
    expected.resize(4000)
    f = np.arange(80, 4000) / 4
    ours = (templates_at(bank, f) * in_band(bank, f))[0]
    assert np.linalg.norm(ours - expected.numpy()[80:]) < 1e-6 * np.linalg.norm(ours)


def test_the_customary_order_leaves_a_model_with_a_merger_as_it_is(caplog):
    f = np.geomspace(20, 500, 20)
    plain, with_order = (
        templates_at(bank_around(30, 20, 1, f_lower=20, approximant=name), f)
        for name in ("IMRPhenomD", "IMRPhenomDpseudoFourPN")
    )
    np.testing.assert_array_equal(with_order, plain)
    assert not caplog.records
    parse_model("IMRPhenomXASonePN")
    assert "IMRPhenomXAS is not made to be cut at an order" in caplog.text


@pytest.mark.parametrize(
    ("name", "columns", "cause"),
    [
        ("SEOBNRv4_ROM", {}, "LAL_DATA_PATH; choose another"),
        ("NoSuchModel", {}, "is not a waveform model"),
        ("IMRPhenomXA", {}, "the nearest are IMRPhenomXAS"),
        ("TaylorT4", {"spin1z": 0.3}, "has no spins, but the spins are not zero"),
        ("IMRPhenomT", {"lambda2": 300}, "tidal"),
    ],
)
def test_a_model_that_cannot_serve_is_refused_with_the_cause(
    name, columns, cause, monkeypatch, capfd
):
    monkeypatch.delenv("LAL_DATA_PATH", raising=False)
    with pytest.raises(InputError, match=f"approximant {name} .*{cause}"):
        require_approximants(bank_around(30, 20, approximant=name, **columns))
    assert capfd.readouterr().err == ""


def test_tides_that_a_model_lacks_are_warned_of(caplog):
    require_approximants(bank_around(1.6, 1.4, lambda1=400, approximant="IMRPhenomXAS"))
    assert "IMRPhenomXAS has no tides" in caplog.text


@pytest.mark.parametrize(
    "specs",
    [
        ["TaylorF2:mtotal<4", "IMRPhenomD:else"],
        ["TaylorF2:mtotal < 4", "IMRPhenomXAS:mchirp < 2.5", "IMRPhenomD"],
        ["TaylorF2:(mtotal > 4) & (mchirp <= 2.5)", "IMRPhenomD:"],
        ["TaylorF2:(q>4) | ~(abs(chi_eff) < 0.5)", "IMRPhenomD:ELSE"],
        ["TaylorF2:eta*mtotal**2 - 1 >= 2e0*sqrt(mass1)", "IMRPhenomD:spin1z>-1"],
        ["TaylorF2:spin1_a>spin_sz+0.5", "IMRPhenomD"],
    ],
)
def test_ranges_choose_what_pycbc_chooses(specs):
    rows = WaveformArray.from_kwargs(
        **{name: getattr(WIDE, name) for name in RANGES}, spin1x=np.zeros(200), spin1y=np.zeros(200)
    )
    expected = parse_approximant_arg(specs, rows).tolist()
    assert len(set(expected)) == len(specs)
    assert WIDE.with_approximant(specs).approximant.tolist() == expected


def test_pycbcs_own_name_for_taylorf2_serves_in_a_range():
    chosen = WIDE.with_approximant(["SPAtmplt:mtotal<4", "IMRPhenomD:else"]).approximant
    np.testing.assert_array_equal(chosen == "TaylorF2", WIDE.mass1 + WIDE.mass2 < 4)


@pytest.mark.parametrize(
    ("specs", "cause"),
    [
        (["TaylorF2:mtotal<4"], r"no approximant's range covers \d+ of the templates"),
        (["TaylorF2", "IMRPhenomD"], "only the last may lack a condition"),
        (["TaylorF2:total<4", "IMRPhenomD"], "total is none of .*mtotal"),
        (["TaylorF2:mtotal>4 & q<2", "IMRPhenomD"], "put each comparison in brackets"),
        (["TaylorF2:mtotal", "IMRPhenomD"], "mtotal is not a comparison"),
        (["TaylorF2:mtotal<4 IMRPhenomD:else"], "give each range as a value of its own"),
        (["TaylorF2:print(1)<2", "IMRPhenomD"], "may hold only parameters"),
        (["TaylorF2:" + "-" * 500 + "q<2", "IMRPhenomD"], "100 levels of nesting"),
        (["TaylorF2:" + "(" * 50_000, "IMRPhenomD"], "not an expression"),
        ([":else"], "names no model"),
    ],
)
def test_a_wrong_range_is_refused(specs, cause):
    with pytest.raises(InputError, match=cause):
        WIDE.with_approximant(specs)


WORDS = ["q", "mtotal", "4", "1e308", "<", "==", "&", "~", "**", "/", "(", ")", " or ", "abs(", ","]
CONDITIONS = mutations(
    b"(mtotal > 4) & (abs(chi_eff) <= 0.5)",
    b"1 < q**2 < 9 or not log(mass1/2) > -1",
    tokens=[word.encode() for word in WORDS],
).map(lambda content: content.decode("latin-1"))


@capped
@SEEDED
@given(CONDITIONS | st.lists(st.sampled_from(WORDS)).map("".join))
def test_any_condition_is_applied_or_refused(condition):
    try:
        chosen = WIDE.with_approximant([f"TaylorF2:{condition}", "IMRPhenomD"]).approximant
    except InputError as error:
        assert str(error).startswith("approximant ") and "\n" not in str(error)
    else:
        assert set(chosen) <= {"TaylorF2", "IMRPhenomD"}


def test_our_imrphenomd_is_lals_for_any_masses_and_spins():
    rng, count = np.random.default_rng(0), 200
    mass2 = np.exp(rng.uniform(0, 5, count))
    columns = {
        "mass1": np.minimum(mass2 * np.exp(rng.uniform(0, 3.5, count)), 600),
        "mass2": mass2,
        "spin1z": rng.uniform(-0.998, 0.998, count),
        "spin2z": rng.uniform(-0.998, 0.998, count),
        "f_lower": rng.uniform(10, 30, count),
    }
    bank = Bank.from_columns(columns).with_approximant("IMRPhenomD")
    f = np.geomspace(30, 1024, 200)
    for row, ours in enumerate(templates_at(bank, f)):
        names = "mass1", "mass2", "spin1z", "spin2z"
        binary = {name: getattr(bank, name)[row] for name in names}
        theirs, _ = get_fd_waveform_sequence(
            **binary, approximant="IMRPhenomD", f_ref=bank.f_lower[row], sample_points=f
        )
        errors = np.abs(ours - theirs.numpy()) * f ** (7 / 6)
        assert errors.max() < 0.003 * np.max(np.abs(ours) * f ** (7 / 6))


LONG_AND_ENDED_EARLY = """
from stream_rp.bank.waveforms import polarizations
spins = dict(spin1x=0.029, spin1y=0.0238, spin1z=0.0015, spin2x=0.015, spin2y=0.0228, spin2z=0.0103)
binary = dict(mass1=1.618134850320433, mass2=1.412441770296852, inclination=2.98, **spins)
band = dict(approximant="IMRPhenomXPHM", f_lower=18.0, f_ref=20.0, f_final=2048.0)
for _ in range(2):
    plus, _ = polarizations(binary | band, 210, starts_early=True)
print(abs(plus[1000 * 210]) > 0)
"""


@pytest.mark.slow
def test_a_long_waveform_with_higher_modes_does_not_end_the_process():
    ended = subprocess.run(
        [sys.executable, "-c", LONG_AND_ENDED_EARLY], capture_output=True, check=False
    )
    assert (ended.returncode, ended.stdout.strip()) == (0, b"True")
