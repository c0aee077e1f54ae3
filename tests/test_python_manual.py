"""The examples in docs/python.md."""

import re

import pytest

import stream_rp
from lab import ROOT
from stream_rp import InputError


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
