"""Options from a TOML file.

No flag has a default of its own in argparse. An option is None until a flag or the file sets it,
and defaults apply last.
"""

import argparse
import difflib
import tomllib
from collections.abc import Iterable, Mapping
from typing import Any

from stream_rp.core import limits
from stream_rp.errors import InputError
from stream_rp.io.reading import reading
from stream_rp.io.text import open_text

_EXCLUSIVE = ({"factors", "bank"}, {"factors", "psd"})


def fill_in(args: argparse.Namespace, commands: Mapping[str, argparse.ArgumentParser]) -> None:
    """Set the options that no flag has set from the file `args.config`.

    A top-level key serves every command that has such an option. A table named after a command
    serves that command alone, and wins.
    """
    options = {name: _options(parser) for name, parser in commands.items()}
    with reading(args.config):
        with open_text(args.config, most_bytes=limits.CONFIG_BYTES) as file:
            try:
                document = {_normal(k): v for k, v in tomllib.loads(file.read()).items()}
            except tomllib.TOMLDecodeError as error:
                raise InputError(f"it is not valid TOML: {error}") from error
        tables = {
            key: document.pop(key) for key in list(document) if isinstance(document[key], dict)
        }
        require_known("table", tables, commands)
        require_known("option", document, {key for own in options.values() for key in own})
        for name, table in tables.items():
            require_known(f"option of {name}", map(_normal, table), options[name])
        document |= {_normal(key): value for key, value in tables.get(args.command, {}).items()}
        flagged = {dest for dest, value in vars(args).items() if value not in (None, [])}
        flagged = flagged.union(*(pair for pair in _EXCLUSIVE if pair & flagged))
        for key, value in document.items():
            action = options[args.command].get(key)
            if action is not None and action.dest not in flagged:
                setattr(args, action.dest, _convert(key, value, action))


def as_flags(values: Mapping[str, Any], parser: argparse.ArgumentParser) -> list[str]:
    """Return the flags that give a command those of `values` that it has options for."""
    flags = []
    for action in dict.fromkeys(_options(parser).values()):
        value = values.get(action.dest)
        if value is None:
            continue
        if action.nargs == 0:
            flags.append(action.option_strings[0 if value else -1])
        elif action.nargs == "+":
            flags += [action.option_strings[0], *map(str, value)]
        else:
            items = value if isinstance(value, list) else [value]
            flags += [f"{action.option_strings[0]}={item}" for item in items]
    return flags


def require_known(kind: str, names: Iterable[str], known: Iterable[str]) -> None:
    """Refuse a misspelt name, and offer the nearest right one."""
    known = sorted(known)
    for name in names:
        if name not in known:
            near = difflib.get_close_matches(name, known, n=1)
            hint = f"did you mean {near[0]}?" if near else f"there are {', '.join(known)}"
            raise InputError(f"there is no {kind} called {name}; {hint}")


def _normal(key: str) -> str:
    return key.strip().lower().replace("_", "-")


def _options(parser: argparse.ArgumentParser) -> dict[str, argparse.Action]:
    return {
        _normal(name.removeprefix("--")): action
        for action in parser._actions
        for name in action.option_strings or [action.dest]
        if action.dest not in ("help", "config")
    }


def _convert(key: str, value: object, action: argparse.Action) -> Any:
    if action.nargs == 0:
        if not isinstance(value, bool):
            raise InputError(f"{key} must be true or false, not {value!r}")
        return value != key.startswith("no-")
    many = action.nargs in ("*", "+") or isinstance(action, argparse._AppendAction)
    values = value if many and isinstance(value, list) else [value]
    convert = action.type if callable(action.type) else str
    try:
        if any(isinstance(item, bool | list | dict) for item in values):
            raise ValueError("it takes a number or a string")
        converted = [convert(str(item)) for item in values]
    except (ValueError, argparse.ArgumentTypeError) as error:
        raise InputError(f"{key} cannot be {value!r}: {error}") from error
    return converted if many else converted[0]
