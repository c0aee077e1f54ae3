"""LIGO_LW documents, old and broken."""

import numpy as np
import pytest
from hypothesis import given
from igwn_ligolw import ligolw, utils

from documents import document, xml_table
from fuzzing import SEEDED, capped, mutations, read_or_refused
from stream_rp import InputError
from stream_rp.io.banks import load_bank
from stream_rp.io.ligolw import load_document, read_table

BANK = xml_table("sngl_inspiral", ifo=["H1", "H1"], mass1=[30.0, 12.0], mass2=[20.0, 7.0])


@pytest.fixture
def bank_of(tmp_path):
    def load(text):
        (tmp_path / "bank.xml").write_text(text)
        return load_bank(tmp_path / "bank.xml")

    return load


@pytest.mark.parametrize(
    "text",
    [
        document(xml_table("process", program=["tmpltbank"], ifos=["H1\\,L1"]), BANK),
        document(xml_table("process", comment=['a "quote\\n'], node=["x"]), BANK),
        document(BANK.replace('"H1"', '"H1\\,L1\\\\"')),
        document(BANK.replace('Name="sngl_inspiral:', 'Name="sngl_inspiralgroup:sngl_inspiral:')),
        document(BANK.replace("lstring", "ilwd:char")),
        document(BANK.replace("7.0\n", "7.0,\n")),
    ],
    ids=["comma", "broken process", "comma in bank", "groups", "ilwd", "last delimiter"],
)
def test_an_old_bank_is_read(bank_of, text):
    bank = bank_of(text)
    assert bank.mass1.tolist() == [30, 12]
    assert bank.mass2.tolist() == [20, 7]


def test_a_last_row_that_ends_in_an_empty_cell_is_kept(bank_of):
    table = xml_table("sngl_inspiral", mass1=[30.0, 12.0], mass2=[20.0, 7.0], spin1z=[0.5, 0.25])
    assert bank_of(document(table.replace("0.25", ""))).spin1z.tolist() == [0.5, 0]


def test_the_tables_of_sub_banks_follow_each_other(bank_of):
    spinning = xml_table("sngl_inspiral", mass1=[5.0], mass2=[4.0], spin1z=[0.5])
    bank = bank_of(document(BANK, spinning))
    assert bank.mass1.tolist() == [30, 12, 5]
    assert bank.spin1z.tolist() == [0, 0, 0.5]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("<LIGO_LW>" * 50_000 + "</LIGO_LW>" * 50_000, "more than 100 levels of nesting"),
        (document(BANK.replace(",7.0", "")), "5 cells, which do not fill rows of 3"),
        (document(BANK.replace("12.0", "twelve")), "sngl_inspiral table cannot be read .*twelve"),
        (document(BANK.replace("Local", "Remote")), "kept in another file"),
        (document(xml_table("sim_inspiral", mass1=[3.0])), "no sngl_inspiral table, only sim_"),
        (document(BANK)[:-30], "not valid LIGO_LW XML"),
    ],
    ids=["nested", "short row", "word", "remote", "injections", "truncated"],
)
def test_a_broken_document_is_refused_with_the_cause(bank_of, text, cause):
    with pytest.raises(InputError, match=cause):
        bank_of(text)


def test_a_table_is_read_as_igwn_ligolw_reads_it(tmp_path):
    columns = {"count": [3, -1], "size": [1.5e-7, 2.0], "text": ['a, \\"b\\" &amp; c', ""]}
    (tmp_path / "own.xml").write_text(document(xml_table("own", **columns)))
    theirs = ligolw.Table.get_table(utils.load_filename(str(tmp_path / "own.xml")), "own")
    ours = read_table(load_document(tmp_path / "own.xml"), "own")
    assert {name: values.tolist() for name, values in ours.items()} == {
        name: [getattr(row, name) for row in theirs] for name in columns
    }


@capped
@SEEDED
@given(
    mutations(
        document(xml_table("process", ifos=["H1\\,L1"]), BANK).encode(),
        document(BANK, BANK).encode(),
        tokens=[b"<LIGO_LW>", b"</Table>", b"<Column/>", b"lstring", b"int_4s", b"&amp;"],
    )
)
def test_a_mutated_document_is_read_or_refused(content):
    bank = read_or_refused(load_bank, content)
    assert bank is None or np.all(bank.mass1 >= bank.mass2)
