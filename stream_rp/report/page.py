"""The page's files, and the report that holds them all in one."""

import base64
import json
from collections.abc import Mapping
from importlib import resources
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from stream_rp.io.layout import POSTERIOR_PICTURE, SKYMAP_PICTURE, candidate_dir
from stream_rp.results.candidate_files import CANDIDATE_FILES

SCRIPTS = (
    "plotly.js",
    "plots.js",
    "words.js",
    "candidate.js",
    "findings.js",
    "table.js",
    "catalogue.js",
    "days.js",
    "page.js",
)


def asset(name: str) -> Path:
    """Return where one of the page's files is. Plotly's comes with its Python package."""
    if name != "plotly.js":
        return Path(str(resources.files("stream_rp.report") / "static" / name))
    spec = find_spec("plotly")
    assert spec is not None and spec.origin is not None
    return Path(spec.origin).parent / "package_data" / "plotly.min.js"


def files_of(out: Path, candidate_id: str) -> list[str]:
    """Return the files that a candidate has."""
    folder = candidate_dir(out, candidate_id)
    return sorted(name for name in CANDIDATE_FILES if (folder / name).is_file())


def report_html(out: Path, state: Mapping[str, Any], plots: Mapping[str, Any]) -> str:
    """Return the page with its scripts and data.

    `plots` holds some of the candidates' views. Their pictures are in the page too, and the
    others' are taken from their folders.
    """
    details = {}
    for candidate in state["candidates"]:
        files = files_of(out, key := candidate["id"])
        details[key] = {"plots": plots.get(key), "files": files}
        if key in plots:
            pictures = {SKYMAP_PICTURE, POSTERIOR_PICTURE}.intersection(files)
            folder = candidate_dir(out, key)
            details[key]["pictures"] = {name: _data_url(folder / name) for name in sorted(pictures)}
    data = json.dumps({"state": state, "details": details}, allow_nan=False, separators=(",", ":"))
    escaped = data.replace("<", "\\u003c")

    def text(name: str) -> str:
        return asset(name).read_text(encoding="utf-8")

    head, _, tail = text("index.html").partition("<!-- assets -->")
    parts = [f"<style>{text('style.css')}</style>"]
    parts += [f'<script id="report" type="application/json">{escaped}</script>']
    parts += [f"<script>{text(name)}</script>" for name in SCRIPTS]
    return head + "\n".join(parts) + tail.partition("<!-- end of assets -->")[2]


def _data_url(picture: Path) -> str:
    return f"data:image/png;base64,{base64.b64encode(picture.read_bytes()).decode()}"
