"""docs/tutorial.md, block by block, as a new user would follow it."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from helpers import read_events
from lab import ROOT, free_port, listening, until
from stream_rp import Results

TUTORIAL = (ROOT / "docs" / "tutorial.md").read_text()
# It takes the file from the reference data, since no test contacts another host.
CURL = '#!/bin/sh\ncp "$GWOSC/${2##*/}" .\n'


def test_the_tutorial_works_from_its_first_command_to_its_last(data, lab, tmp_path, monkeypatch):
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin" / "curl").write_text(CURL)
    (tmp_path / "bin" / "curl").chmod(0o755)
    programs = [tmp_path / "bin", Path(sys.executable).parent, os.environ["PATH"]]
    monkeypatch.setenv("PATH", os.pathsep.join(map(str, programs)))
    monkeypatch.setenv("GWOSC", str(data / "strain" / "GW150914"))
    monkeypatch.chdir(tmp_path)
    port = free_port()
    printed = []
    for kind, block in re.findall(
        r"```(\w+)\n(.*?)```", TUTORIAL.replace("18830", str(port)), re.S
    ):
        if kind == "ini":
            Path("injections.ini").write_text(block)
        elif kind == "text":
            # What the page shows has the words of what was printed. Its numbers may differ.
            assert words(block) <= words(printed[-1])
        elif block.startswith("stream-rp run"):
            daemon = lab.start("sh", "-c", f"exec {block.strip()} --http 127.0.0.1:0")
            until(lambda: listening(port), "the broker listens")
        else:
            program = {"sh": ["sh", "-e"], "python": [sys.executable]}[kind]
            ended = subprocess.run(
                [*program, "-c", block], capture_output=True, text=True, timeout=900
            )
            assert ended.returncode == 0 and "stream-rp: warning" not in ended.stderr, ended.stderr
            printed.append(ended.stdout)
    assert ended.stderr == ""  # The subscriber's.
    assert daemon.stop() == 0

    best = Results("gw150914").candidates()[0]
    assert best["gps_time"] == pytest.approx(1126259462.426, abs=0.01)
    assert best["far_is_upper_limit"] and best["far_estimate_hz"] < 1 / (1000 * 3.156e7)
    assert "PROBDENSITY" in printed[1] and Path("snr.png").exists()
    injections = Results("study").injections()
    found = injections["found"]
    assert injections["distance"][found].mean() < injections["distance"][~found].mean()
    heard = float(printed[-1].split()[0])
    assert any(abs(event["gps_time"] - heard) < 1 for event in read_events(tmp_path / "live"))


def words(text):
    return set(re.findall(r"\b[a-z]{4,}\b", text))
