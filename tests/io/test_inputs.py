"""Files as people really have them."""

import gzip
import re
import resource
import signal
import subprocess
import sys

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import oracle
import stream_rp
from helpers import GPS, bank_around, read_summary, write_strain
from lab import ROOT, until
from oracle import DESIGN
from stream_rp import InputError
from stream_rp.io.banks import load_bank, write_bank
from stream_rp.io.psds import load_curve, load_psd, load_psds
from stream_rp.io.segments import SegmentList
from stream_rp.io.strain import open_strain
from stream_rp.io.text import read_numbers
from stream_rp.simulation.injection_sets import load_injections

BANK = bank_around(30, 20)
SEEDED = settings(derandomize=True, deadline=None, max_examples=120, database=None)


@pytest.fixture(scope="module")
def strain():
    return oracle.noise(48, seed=1) + oracle.signal(oracle.template(BANK, 0, 48), 40.3, snr=18)


@pytest.fixture
def search(cli, tmp_path):
    write_bank(tmp_path / "bank.hdf", BANK, {})

    def run(*args, status=0):
        options = "--bank", tmp_path / "bank.hdf", "--no-report", "--out", tmp_path / "out"
        printed = cli("replay", "--psd", DESIGN, *options, *args, status=status)
        return (
            printed
            if status
            else np.array(read_summary(tmp_path / "out")["detectors"]["H1"]["gaps"]).reshape(-1, 2)
            - GPS
        )

    return run


SAVINGS = st.fixed_dictionaries(
    {
        "encoding": st.sampled_from(
            ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
        ),
        "ending": st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
        "style": st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", "|."]),
        "title": st.sampled_from(["", "Données du run 3", "# made by hand"]),
        "quote": st.sampled_from(["", '"']),
        "upper": st.booleans(),
        "zipped": st.booleans(),
    }
)


def save(path, header, rows, encoding, ending, style, title, quote, upper, zipped):
    cells = [header, *([repr(value).replace(".", style[1]) for value in row] for row in rows)]
    lines = [title, *(style[0].join(f"{quote}{cell}{quote}" for cell in row) for row in cells)]
    text = ending.join(lines).lstrip() + ending
    content = (text.upper() if upper else text).encode(encoding)
    path.write_bytes(gzip.compress(content) if zipped else content)
    return path


@SEEDED
@given(
    SAVINGS,
    st.lists(
        st.tuples(st.floats(50, 90), st.floats(1, 40), st.floats(-0.9, 0.9)), min_size=1, max_size=5
    ),
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path_factory, saving, rows):
    path = tmp_path_factory.getbasetemp() / "table"
    bank = load_bank(save(path, ["mass1", "Mass_2", "chi1"], rows, **saving))
    assert list(zip(bank.mass1, bank.mass2, bank.spin1z, strict=True)) == rows
    curve = [(20.5 + n, row[0] * 1e-48) for n, row in enumerate(rows * 2)]
    assert (
        list(zip(*load_curve(str(save(path, ["f", "psd"], curve, **saving))), strict=True)) == curve
    )
    times = [(GPS + row[1], GPS + row[0]) for row in rows]
    listed = SegmentList.parse(str(save(path, ["start", "end"], times, **saving)), is_veto=True)
    assert listed.segments[""].tolist() == [list(pair) for pair in times]


@SEEDED
@given(st.binary(max_size=60) | st.text("0123456789.,;e-# \n\tmas<>", max_size=60).map(str.encode))
def test_any_bytes_are_read_or_refused_by_name(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "anything"
    path.write_bytes(content)
    readers = (
        load_bank,
        load_injections,
        lambda p: open_strain([p]),
        lambda p: load_psd(str(p), 20),
    )
    for read in (*readers, lambda p: SegmentList.parse(str(p), is_veto=True)):
        try:
            read(path)
        except InputError as error:
            assert str(error).startswith(str(path.parent))


def test_what_is_ambiguous_or_broken_is_named(tmp_path):
    for text, cause in [
        ("10 1e-46\n20 1e-46 3\n", "line 2 has 3 numbers, not 2"),
        ("10 1e-4x6\n20 1e-46\n", "line 1 is not a row of numbers"),
        ("f,psd\n#DIV/0!,1e-46\n20,1e-46\n", "line 2 is not a row of numbers"),
        ("n/a 1e-46\n20 1e-46\n", "line 1 is not a row of numbers"),
        ("10 1e-30\n2000 1e-30\n", "neither a strain ASD"),
    ]:
        (tmp_path / "psd.txt").write_text(text)
        with pytest.raises(InputError, match=cause):
            load_psd(str(tmp_path / "psd.txt"), 20)
    (tmp_path / "bank.csv").write_text("mass1,mass2\n30,20\n30,5,20,5\n")
    with pytest.raises(InputError, match="line 3 has 4 cells"):
        load_bank(tmp_path / "bank.csv")
    (tmp_path / "bank.csv").write_text("mass1,mass2\n# a remark\n#REF!,20\n30,20\n")
    with pytest.raises(InputError, match="line 3 has mass1 = '#REF!'"):
        load_bank(tmp_path / "bank.csv")
    with pytest.raises(InputError, match="more than 1 rows"):
        read_numbers(tmp_path / "psd.txt", (2,), most_rows=1)


def test_every_reference_file_is_read_or_refused_for_a_true_reason(data):
    for path in (data / "banks").iterdir():
        assert len(load_bank(path)) > 500
    for path in (*(data / "psd").iterdir(), *(data / "coinc").iterdir()):
        for psd in load_psds(str(path), 20).values():
            assert 30 < psd.range_mpc(20) < 500, path
    with pytest.raises(InputError, match=r"it has PSDs of H1, L1, V1; choose one"):
        load_psd(str(data / "psd" / "gwcelery_psd.xml.gz"), 20)
    assert load_psd(f"{data / 'psd' / 'gwcelery_psd.xml.gz'}:L1", 20).band_hz(20)[1] == 1000
    text, xml = (
        SegmentList.parse(str(p), is_veto=False).segments
        for p in sorted((data / "segments").iterdir())
    )
    assert text[""].tolist() == xml["X1"][:3].tolist() == [[1, 2], [3, 4], [5, 7]]
    for path in (*(data / "strain").glob("*/*"), *(data / "frames").iterdir()):
        if "llhoft" in path.name:
            with pytest.raises(InputError, match="holds no strain"):
                open_strain([path])
            continue
        for timeline in open_strain([path]).values():
            block = timeline.block(timeline.segments[0], timeline.segments[0])
            assert np.isfinite(block.data).mean() > 0.999 and np.nanstd(block.data) > 0, path
    assert open_strain([data / "frames" / "scanme.gwf"]).popitem()[1].lowest_rate_hz == 2048


def limited(limit, size, *arguments):
    def apply():
        resource.setrlimit(limit, (size, size))

    command = [sys.executable, "-m", "stream_rp_services", *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, preexec_fn=apply)
    assert result.returncode == 2 and len(result.stderr.splitlines()) == 1, result.stderr
    return result.stderr


def test_huge_inputs_are_refused_under_a_memory_cap(tmp_path):
    with h5py.File(tmp_path / "bank.hdf", "w") as file:
        file.create_dataset("mass1", (10**10,), float, chunks=True)
    (tmp_path / "bank.xml.gz").write_bytes(gzip.compress(b"<" * 2**24) * 80)
    (tmp_path / "bank.csv.gz").write_bytes(gzip.compress(b"9" * 2**24) * 8)
    (tmp_path / "bank.txt").write_text("mass1 mass2\n0.05 0.05\n")
    for name, cause in (
        ("txt", "the limit is 4000 s"),
        ("hdf", "10,000,000 templates"),
        ("xml.gz", "bytes"),
        ("csv.gz", "characters"),
    ):
        command = "factorize", tmp_path / f"bank.{name}", "--psd", DESIGN, "--out", tmp_path / "f"
        assert f"{cause}" in limited(resource.RLIMIT_DATA, 2**30, *command)


def test_a_full_disk_leaves_the_earlier_results(search, strain, tmp_path):
    search(path := write_strain(tmp_path / "h.h5", strain))
    before = {p: p.is_file() and p.read_bytes() for p in (tmp_path / "out").rglob("*")}
    command = "replay", path, "--bank", tmp_path / "bank.hdf", "--out", tmp_path / "out"
    for size in (2000, 50_000):
        assert "cannot be written" in limited(resource.RLIMIT_FSIZE, size, *command)
        assert {p: p.is_file() and p.read_bytes() for p in (tmp_path / "out").rglob("*")} == before


def test_a_kill_while_writing_leaves_the_earlier_results(search, strain, lab, tmp_path):
    search(path := write_strain(tmp_path / "h.h5", strain))
    out = tmp_path / "out"
    before = {p: p.read_bytes() for p in out.rglob("*") if p.is_file()}
    long = write_strain(tmp_path / "long.h5", np.tile(strain, 40))
    options = "--bank", tmp_path / "bank.hdf", "--psd", DESIGN, "--out", out
    replay = lab.start(sys.executable, "-m", "stream_rp_services", "replay", long, *options)
    until(lambda: list(out.glob("candidates/*/.*partial*")), "a candidate is being written")
    assert replay.stop(signal.SIGKILL) == -signal.SIGKILL
    assert all(p.read_bytes() == content for p, content in before.items())
    search(path)
    assert {p for p in out.rglob("*") if p.is_file()} == before.keys()


def test_the_examples_in_the_manual_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs" / "python.md").read_text(), re.DOTALL
    )
    assert len(examples) == 2 and all("assert" in example for example in examples)
    for example in examples:
        exec(example, {})
    with pytest.raises(InputError, match="there is no setting snr_treshold"):
        stream_rp.find_candidates({}, snr_treshold=5)
