"""TOML that users write, and the names in it."""

import difflib
import re
import reprlib
import tomllib
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from stream_rp.core import limits
from stream_rp.errors import InputError
from stream_rp.io.text import open_text

_STRING_OR_COMMENT = re.compile(
    r"""
      "{3} (?: [^\\] | \\.? )*? (?: "{3,5} | \Z )
    | '{3} .*? (?: '{3,5} | \Z )
    | " (?: [^"\\\n] | \\. )* "?
    | ' [^'\n]* '?
    | \# [^\n]*
    """,
    re.VERBOSE | re.DOTALL,
)
"""One that is left open matches too, so that no text is scanned twice."""


def read_toml(path: Path) -> dict[str, Any]:
    """Return a file's content. Use it within `reading`."""
    with open_text(path, most_bytes=limits.CONFIG_BYTES) as file:
        text = file.read()
    limits.require_at_most(_nesting(text), limits.NESTING, "levels of nesting")
    try:
        return tomllib.loads(text)
    except ValueError as error:  # Besides its own error, tomllib lets that of `int` through.
        raise InputError(f"it is not valid TOML: {error}") from error


def require_known(kind: str, names: Iterable[str], known: Collection[str]) -> None:
    """Refuse a misspelt name, and offer the nearest right one."""
    for name in names:
        if name not in known:
            near = difflib.get_close_matches(name, known, n=1)
            hint = f"did you mean {near[0]}?" if near else f"there are {', '.join(sorted(known))}"
            spelt = name if name.isprintable() and 0 < len(name) < 80 else reprlib.repr(name)
            raise InputError(f"there is no {kind} called {spelt}; {hint}")


def require_number(key: str, value: object) -> float:
    """Return a key's value, which must be a number."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"{key} must be a number, not {reprlib.repr(value)}")
    if isinstance(value, int) and abs(value) >= 2**63:
        raise InputError(f"{key} is beyond TOML's whole numbers, which have 64 bits")
    return float(value)


def _nesting(text: str) -> int:
    """Return how deep the brackets and dotted keys of TOML go.

    This comes before tomllib, which recurses on brackets, and takes memory as the square of the
    number of parts in a dotted key.
    """
    brackets = 0
    dots = 0
    deepest = 0
    for mark in re.findall(r"[][{}.,=\n]", _STRING_OR_COMMENT.sub("", text)):
        if mark in "[{":
            brackets += 1
        elif mark in "]}":
            brackets = max(0, brackets - 1)
        dots = dots + 1 if mark == "." else 0
        deepest = max(deepest, brackets + dots)
    return deepest
