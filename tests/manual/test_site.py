"""The manual as a site, and the script behind its pictures."""

import html
import re
import runpy
import subprocess
import sys

import pytest

import stream_rp
from lab import ROOT
from stream_rp_services.cli.main import build_parsers

DOCS = ROOT / "docs"


def build(docs, out):
    command = [
        sys.executable,
        "-m",
        "sphinx",
        "--fail-on-warning",
        "--quiet",
        "-c",
        DOCS,
        docs,
        out,
    ]
    return subprocess.run(command, capture_output=True, text=True)


def text_of(page):
    return html.unescape(re.sub(r"<[^>]+>", "", page.read_text()))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    out = tmp_path_factory.mktemp("site")
    built = build(DOCS, out)
    assert built.returncode == 0, built.stderr
    return out


def flags():
    parsers = build_parsers()[1].values()
    return {flag for parser in parsers for one in parser.options for flag in one.option_strings}


def test_the_references_have_every_option_and_every_public_name(site):
    assert flags() <= set(re.findall(r"--[\w-]+", text_of(site / "commands.html")))
    reference = (site / "api.html").read_text()
    for name in set(stream_rp.__all__) - {"__version__"}:
        assert f'id="stream_rp.{name}"' in reference


def test_a_broken_link_fails_the_build(tmp_path):
    """Two pages stand for the manual, and are built with its settings."""
    (tmp_path / "docs").mkdir()
    (tmp_path / "docs" / "method.md").write_text("# Method\n")
    links = "[a](lost.md) [b](method.md#no-such-heading) ![c](gone.png)"
    (tmp_path / "docs" / "index.md").write_text(f"# Top\n{links}\n```{{toctree}}\nmethod\n```\n")
    built = build(tmp_path / "docs", tmp_path / "site")
    assert built.returncode != 0
    assert all(name in built.stderr for name in ("lost.md", "no-such-heading", "gone.png"))


def test_our_side_of_the_table_for_newcomers_has_only_options_that_exist():
    rows = re.findall(r"^\|.*\|(.*)\|$", (DOCS / "coming-from.md").read_text(), re.M)
    named = set(re.findall(r"--[a-z][\w-]*", " ".join(rows)))
    assert len(named) > 15 and named <= flags()


def test_the_script_draws_the_pictures_that_the_pages_show(tmp_path):
    runpy.run_path(str(DOCS / "pictures.py"))["main"](tmp_path)
    pages = (DOCS / "method.md").read_text() + (DOCS / "glitches.md").read_text()
    assert {path.name for path in tmp_path.iterdir()} == set(re.findall(r"[\w-]+\.png", pages))
