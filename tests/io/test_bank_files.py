"""Banks that other tools wrote."""

import h5py
import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given

from documents import document, xml_table
from fuzzing import SEEDED, capped, mutations, read_or_refused
from helpers import bank_around
from stream_rp import InputError
from stream_rp.io.banks import load_bank, write_bank

MASSES = {"mass1": [30.0, 12.0], "mass2": [20.0, 7.0]}


def write_columns(path, **columns):
    with h5py.File(path, "w") as file:
        file.update(columns)
    return path


def write_csv(path, **columns):
    rows = [columns, *zip(*columns.values(), strict=True)]
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return path


def write_xml(path, **columns):
    path.write_text(document(xml_table("sngl_inspiral", **columns)))
    return path


in_each_format = pytest.mark.parametrize("write", [write_columns, write_csv, write_xml])


def test_a_bank_from_another_tool_loads(tmp_path):
    path = write_columns(
        tmp_path / "bank.h5",
        mass1=np.float32([1.25, 1.25, 10]),
        mass2=[1.5, 1.5, 30],
        spin1z=[0, 0, 0.5],
        alpha6=[27, 27, 0],
        approximant=[b"SPAtmplt", b"", b""],
    )
    bank = load_bank(path)
    assert bank.mass1.tolist() == [1.5, 1.5, 30] and bank.mass2.tolist() == [1.25, 1.25, 10]
    assert bank.spin1z.tolist() == [0, 0, 0] and bank.spin2z.tolist() == [0, 0, 0.5]
    assert bank.approximant.tolist() == ["TaylorF2", "TaylorF2", "IMRPhenomD"]
    assert bank.starting_from(20).f_lower.tolist() == [27, 27, 20]


@in_each_format
@pytest.mark.parametrize("name", ["s{}z", "chi{}", "spin_{}z", "Spin{}Z", "chi{}z", "spin{}"])
def test_spins_under_other_names_are_used(tmp_path, caplog, write, name):
    spins = {name.format(1): [0.5, -0.25], name.format(2): [0.125, 0.0]}
    bank = load_bank(write(tmp_path / "bank", **MASSES, **spins))
    assert bank.spin1z.tolist() == [0.5, -0.25]
    assert bank.spin2z.tolist() == [0.125, 0]
    assert not caplog.records


@in_each_format
@pytest.mark.parametrize(
    ("columns", "spins"),
    [
        ({"chi": [0.5, -0.25], "spin1z": [0.0, 0.0], "spin2z": [0.0, 0.0]}, [[0.5, -0.25]] * 2),
        ({"chi_eff": [0.5, -0.25]}, [[0.5, -0.25]] * 2),
        ({"chi": [0.3, -0.25], "spin1z": [0.5, 0.0]}, [[0.5, -0.25], [0, -0.25]]),
        ({"spin1z": [0.0, 0.0], "spin1": [0.5, 0.25]}, [[0.5, 0.25], [0, 0]]),
    ],
    ids=["sbank", "chi_eff", "joined banks", "beside an empty column"],
)
def test_a_spin_is_used_wherever_it_is_kept(tmp_path, caplog, write, columns, spins):
    bank = load_bank(write(tmp_path / "bank", **MASSES, **columns))
    assert [bank.spin1z.tolist(), bank.spin2z.tolist()] == spins
    assert not caplog.records


def test_a_bank_that_astropy_saved_as_one_table_loads(tmp_path):
    columns = {**MASSES, "spin1z": [0.5, 0], "approximant": ["IMRPhenomXAS", "IMRPhenomD"]}
    Table(columns).write(tmp_path / "bank.h5", path="templates")
    bank = load_bank(tmp_path / "bank.h5")
    assert {name: getattr(bank, name).tolist() for name in columns} == columns


@in_each_format
def test_one_warning_names_the_columns_that_are_not_used(tmp_path, caplog, write):
    unused = ["eccentricity", "f_final"]
    bookkeeping = ["template_id", "template_hash", "template_duration", "mchirp", "tau0"]
    filled = {name: [0.0, 0.5] for name in unused + bookkeeping}
    bank = load_bank(
        write(tmp_path / "bank", **MASSES, **filled, s2y=[0.0, 0.5], alpha1=[0.0, 0.0])
    )
    assert bank.precesses.tolist() == [False, True]
    (warning,) = caplog.messages
    assert f"these columns are not used: {', '.join(unused)}" in warning


def test_our_own_banks_are_read_without_a_warning(tmp_path, caplog):
    bank = bank_around(1.6, 1.4, lambda1=300, spin1z=0.02)
    write_bank(tmp_path / "bank.hdf", bank, {"approximant": "", "f_final": 1, "seed": 3})
    assert load_bank(tmp_path / "bank.hdf").digest() == bank.digest()
    load_bank(None)
    assert not caplog.records


def test_attributes_and_groups_are_used_or_named(tmp_path, caplog):
    path = write_columns(tmp_path / "bank.hdf", **MASSES)
    with h5py.File(path, "a") as file:
        file.attrs.update(approximant="IMRPhenomXAS", f_lower=27, f_final=512, comment="ours")
        file.create_group("compressed_waveforms")
        file.create_dataset("overlaps", (10**6, 10**6), float, chunks=True)
    bank = load_bank(path)
    assert bank.approximant.tolist() == ["IMRPhenomXAS"] * 2
    assert bank.f_lower.tolist() == [27, 27]
    assert "not used: compressed_waveforms, overlaps, f_final." in caplog.text


def test_remarks_in_a_csv_bank_are_neither_header_nor_cells(tmp_path):
    (tmp_path / "bank.csv").write_text(
        "# mass1 and mass2 are redshifted\n"
        "id,mass1 (Msun),mass2 (Msun)\n"
        "# mass1 is the heavier\n"
        "no. #1,30,20\n"
        "no. 2,12,7 # added later\n"
    )
    bank = load_bank(tmp_path / "bank.csv")
    assert {name: getattr(bank, name).tolist() for name in MASSES} == MASSES


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"mass1": [3.0]}, "no mass2 column"),
        ({"mass1": [3.0, 4], "mass2": [1.0]}, "mass2 has shape"),
        ({"mass1": [3.0, np.nan], "mass2": [1.0, 1]}, "row 1 has mass1 = nan"),
        ({"mass1": [3.0], "mass2": [1.0], "spin2z": [1.2]}, "row 0 has spin2z = 1.2"),
        ({"mass1": [b"heavy"], "mass2": [1.0]}, "mass1 does not hold numbers"),
        ({"mass1": [3j], "mass2": [1.0]}, "mass1 holds neither real numbers nor text"),
        ({**MASSES, "s1z": [0.1, 0], "chi1": [0.2, 0]}, "two columns for spin1z"),
        ({"mass1": [], "mass2": []}, "no templates"),
    ],
)
def test_a_wrong_bank_is_refused(tmp_path, columns, cause):
    with pytest.raises(InputError, match=f"bad.hdf: .*{cause}"):
        load_bank(write_columns(tmp_path / "bad.hdf", **columns))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("mass1,mass2\n30,20\n30,5,20,5\n", "line 3 has 4 cells"),
        ("mass1,mass2\n# a remark\n#REF!,20\n30,20\n", "line 3 has mass1 = '#REF!'"),
        ('mass1,mass2,lambda1\n1.5,1.3,0\n2,1,"1,500"\n', "line 3 has 1,500"),
        ("mass1,mass2,mass2\n3,2,1\n", "two columns for mass2"),
    ],
)
def test_a_wrong_csv_bank_is_refused_by_line(tmp_path, text, cause):
    (tmp_path / "bank.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_bank(tmp_path / "bank.csv")


@capped
@SEEDED
@given(
    mutations(
        b"mass1,mass2,s1z,approximant,id\n30,20,0.5,IMRPhenomD,a\n1.4,1.6,0,SPAtmplt,b\n",
        b'A bank\r\n# m1 (Msun);m2;f_final\r\n"30,5";20;512\r\n12;7;1024\r\n',
        tokens=[b"mass1", b"chi1", b"alpha6", b"waveform"],
    )
)
def test_a_mutated_csv_bank_is_read_or_refused(content):
    bank = read_or_refused(load_bank, content)
    assert bank is None or np.all((bank.mass1 >= bank.mass2) & (np.abs(bank.spin1z) <= 1))
