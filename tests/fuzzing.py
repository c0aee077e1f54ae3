"""Feeding a parser generated and mutated input, under caps on memory and CPU time.

    @capped
    @SEEDED
    @given(mutations(b"10 1e-46\\n20 2e-46\\n"))
    def test_psd_text_survives(content):
        read_or_refused(load_curve, content)

A test under `capped` takes no fixtures, since it runs in a child process.
"""

import importlib
import os
import resource
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

from stream_rp import InputError

SEEDED = settings(
    derandomize=True,
    deadline=None,
    max_examples=200,
    database=None,
    suppress_health_check=list(HealthCheck),
)
MEMORY_BYTES = 2**31
CPU_S = 300
"""For all of a test's examples. It is there to end a parser that runs away, not to time one."""

_TOKENS = (
    *(bytes([byte]) for byte in b"\0\xff\r\n\t ,;|\"'\\#<>&=:/-.e[({"),
    *(b"nan", b"inf", b"-1", b"0", b"1e999", b"1e-999", b"9" * 30, b"n/a", b"\xef\xbb\xbf"),
)


def capped(test):
    """Run a test in one child process, whose memory and CPU time are limited."""

    def run_in_child():
        command = [sys.executable, __file__, test.__module__, test.__name__]
        environment = {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
        child = subprocess.run(command, capture_output=True, env=os.environ | environment)
        printed = child.stderr.decode(errors="replace")[-6000:]
        assert child.returncode == 0, f"the child ended with {child.returncode}:\n{printed}"

    run_in_child.uncapped = test
    return run_in_child


@st.composite
def mutations(draw, *samples, tokens=()):
    """Draw one of the valid `samples`, with a few pieces cut, repeated or replaced.

    `tokens` are the format's own words, to be put in beside those that trouble any parser.
    """
    content = draw(st.sampled_from(samples))
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.sampled_from(range(len(content) + 1)))
        end = start + draw(st.sampled_from([0, 1, 1, 2, 4, 8, 30, len(content)]))
        repeats = st.sampled_from([0, 2, 300]).map(content[start:end][:100].__mul__)
        piece = draw(st.sampled_from([*_TOKENS, *tokens]) | repeats | st.binary(max_size=4))
        content = content[:start] + piece + content[end:]
    return content


def read_or_refused(read, content):
    """Return what `read` makes of a file with this content, or None if it refuses it by name."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "input"
        path.write_bytes(content)
        try:
            return read(path)
        except InputError as error:
            assert folder in str(error), f"the refusal does not name the file: {error}"
            assert "\n" not in str(error), f"the refusal is not one line: {error}"
            return None


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_BYTES, MEMORY_BYTES))
    resource.setrlimit(resource.RLIMIT_CPU, (CPU_S, CPU_S))
    warnings.simplefilter("error", RuntimeWarning)
    getattr(importlib.import_module(sys.argv[1]), sys.argv[2]).uncapped()
