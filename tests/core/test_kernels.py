"""The cache of compiled kernels, as a small package that is edited between runs meets it."""

import os
import re
import subprocess
import sys
import time
from pathlib import Path

import pytest

import stream_rp

SOURCES = {
    "__init__.py": "",
    "constants.py": "GAIN = 2\n",
    "unrelated.py": "",
    "inner.py": """
from stream_rp.core.kernels import kernel
from toy import constants

@kernel
def scaled(x):
    return constants.GAIN * x
""",
    "outer.py": """
from stream_rp.core.kernels import kernel
from toy.inner import scaled

@kernel
def answer(x):
    return scaled(x) + 1
""",
}
PROGRAM = """
import os, numba
from toy.outer import answer
print(answer(10), "cached" if answer.stats.cache_hits else "compiled")
assert numba.config.CACHE_DIR == os.environ.get("NUMBA_CACHE_DIR", "")
"""


@pytest.fixture
def start(tmp_path):
    """Start a process that calls the package's kernel, with `tmp_path / "user"` as its cache."""
    (tmp_path / "toy").mkdir()
    for name, text in SOURCES.items():
        (tmp_path / "toy" / name).write_text(text)

    def started(**variables):
        environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
        environment["PYTHONPATH"] = str(Path(stream_rp.__file__).parents[1])
        environment["XDG_CACHE_HOME"] = str(tmp_path / "user")
        environment.update({name: str(value) for name, value in variables.items()})
        return subprocess.Popen(
            [sys.executable, "-B", "-c", PROGRAM],
            cwd=tmp_path,
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    return started


def printed(process, warning=None):
    out, err = process.communicate()
    assert process.returncode == 0, err
    assert warning in err if warning else err == ""
    return out.strip()


def test_an_edit_two_imports_away_is_noticed_and_one_elsewhere_costs_nothing(start, tmp_path):
    assert printed(start()) == "21 compiled"
    (tmp_path / "toy" / "unrelated.py").write_text("GAIN = 5\n")
    assert printed(start()) == "21 cached"
    (tmp_path / "toy" / "constants.py").write_text("GAIN = 3\n")
    assert printed(start()) == "31 compiled"


def test_processes_that_start_together_share_the_chosen_folder(start, tmp_path):
    together = [start(NUMBA_CACHE_DIR=tmp_path / "chosen") for _ in range(3)]
    assert [printed(process).split()[0] for process in together] == ["21"] * 3
    assert printed(start(NUMBA_CACHE_DIR=tmp_path / "chosen")) == "21 cached"
    assert list((tmp_path / "chosen").rglob("outer.answer*.nbi"))
    assert not (tmp_path / "user").exists()


def test_kernels_run_with_a_warning_where_no_folder_can_be_written(start, tmp_path):
    # Not even the superuser can make a folder inside a file.
    blocked = tmp_path / "toy" / "unrelated.py" / "cache"
    warning = f"cannot be kept in {blocked}"
    assert printed(start(NUMBA_CACHE_DIR=blocked, XDG_CACHE_HOME=blocked), warning) == "21 compiled"
    assert not list(tmp_path.rglob("*.nbi"))
    assert printed(start(NUMBA_CACHE_DIR=blocked), warning) == "21 compiled"
    assert list((tmp_path / "user").rglob("outer.answer*.nbi"))


def test_only_folders_unused_for_a_month_are_deleted(start, tmp_path):
    root = tmp_path / "user" / "stream-rp-kernels"
    for name, days in (("old", 31), ("recent", 29)):
        (root / name / "inside").mkdir(parents=True)
        os.utime(root / name, (time.time() - days * 86400,) * 2)
    assert printed(start()) == "21 compiled"
    assert (root / "recent" / "inside").exists()
    assert not (root / "old").exists()


def test_the_library_uses_nothing_private_of_numbas():
    sources = list(Path(stream_rp.__file__).parent.rglob("*.py"))
    assert any(path.name == "vectors.py" for path in sources)
    # Numba's manual documents its Event API under that name.
    private = re.compile(r"numba\.core(?! import event\n)|\b_nrt\b")
    assert [path.name for path in sources if private.search(path.read_text())] == []
