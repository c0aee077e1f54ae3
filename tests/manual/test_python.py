"""The examples in docs/python.md, and those in the docstrings of the public names."""

import doctest
import inspect
import re
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path

import pytest

import stream_rp
from helpers import read_events
from lab import ROOT
from stream_rp_services.cli.main import main

NAMES = sorted(set(stream_rp.__all__) - {"__version__"})
NEED_FILES = {"catalog", "find_candidates", "fit_glitches", "inject", "snr_series"}
"""The page has their examples."""


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("notebook")
    with (folder / "printed.txt").open("w") as file, redirect_stdout(file):
        assert main(["demo", "--out", str(folder / "stream-rp-demo")]) == 0
    return folder


def test_the_demo_finds_its_signals_and_nothing_else_as_loud(demo):
    printed, out = (demo / "printed.txt").read_text(), demo / "stream-rp-demo"
    assert printed.count("found") == 4 and (out / "report.html").exists()
    assert sum(event["ranking_statistic"] > 12 for event in read_events(out)) == 4
    assert max(event["classification"]["BNS"] for event in read_events(out)) > 0.9
    assert "L1 was gated" in printed


def test_the_examples_in_the_manual_run(demo, monkeypatch):
    monkeypatch.chdir(demo)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    page = (ROOT / "docs" / "python.md").read_text()
    blocks = re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL)
    assert all(f"stream_rp.{name}(" in page for name in NEED_FILES)
    for kind, block in blocks:
        if kind == "sh":
            subprocess.run(["sh", "-ec", block], check=True)
        else:
            assert "assert" in block
            exec(block, {})


@pytest.mark.parametrize("name", sorted(set(NAMES) - NEED_FILES))
def test_a_public_name_has_an_example_that_runs(name, demo, monkeypatch):
    monkeypatch.chdir(demo)
    runner = doctest.DocTestRunner(verbose=False)
    names = {"Results": stream_rp.Results}
    for example in doctest.DocTestFinder().find(getattr(stream_rp, name), globs=names):
        runner.run(example)
    assert runner.tries > 0
    assert runner.failures == 0


@pytest.mark.parametrize("name", sorted(set(NAMES) - {"InputError"}))
def test_a_public_name_explains_each_parameter(name):
    public = getattr(stream_rp, name)
    lines = inspect.getdoc(public).splitlines()
    heads = (line.partition(" : ")[0] for line in lines if " : " in line or line.startswith("**"))
    explained = {word.strip("*") for head in heads for word in head.split(", ")}
    assert set(inspect.signature(public).parameters) <= explained


def test_a_misspelt_setting_is_refused():
    with pytest.raises(stream_rp.InputError, match="there is no setting snr_treshold"):
        stream_rp.find_candidates({}, snr_treshold=5)
