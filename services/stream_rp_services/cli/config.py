"""Options from a TOML file, and options turned back into flags for another process."""

import argparse
import logging
import os
import reprlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from stream_rp.errors import InputError
from stream_rp.io.reading import reading
from stream_rp.io.toml import read_toml, require_known
from stream_rp_services.cli.parser import OptionalValue, Parser

_log = logging.getLogger(__name__)


class _Entry(NamedTuple):
    key: str
    """As the file spells it."""
    value: object


@dataclass
class _Document:
    """The keys at the top of a file, and those in each command's table."""

    top: list[_Entry] = field(default_factory=list)
    tables: dict[str, list[_Entry]] = field(default_factory=dict)


def fill_in(args: argparse.Namespace, commands: Mapping[str, Parser]) -> set[str]:
    """Set the options that no flag has set from the file `args.config`.

    A top-level key serves every command that has such an option. A table named after a command
    serves that command alone, and wins.

    Returns
    -------
    set of str
        The `dest` of each option that came from a top-level key which another command uses. It is
        no fault if this command has no use for it.
    """
    parser = commands[args.command]
    flagged = {dest for dest, value in vars(args).items() if value not in (None, [])}
    with reading(args.config):
        document = _read(args.config, commands)
        top = _by_dest(document.top, parser, warn_for=args.config)
        own = _by_dest(document.tables.get(args.command, []), parser, warn_for=args.config)
        others = {name: other for name, other in commands.items() if name != args.command}
        shared = (top.keys() - own.keys() - flagged) & _used_by(others, document)
        actions = _actions(parser)
        for dest, entry in (top | own).items():
            rivals = {name for group in parser.rivals if dest in group for name in group & flagged}
            if dest in flagged:
                continue
            if not rivals:
                setattr(args, dest, _convert(entry, actions[_normal(entry.key)]))
            elif dest not in shared:
                _log.warning("%s: %s has no effect with --%s", args.config, entry.key, min(rivals))
    return shared


def as_flags(values: Mapping[str, Any], parser: Parser) -> list[str]:
    """Return the flags that give a command those of `values` that it has options for."""
    flags = []
    for action in dict.fromkeys(_actions(parser).values()):
        value = values.get(action.dest)
        if value is None or (value == [] and action.nargs != "*"):
            continue
        if action.nargs == 0:
            on, off = action.option_strings
            flags.append(on if value else off)
        elif action.nargs in ("*", "+"):
            flags += [action.option_strings[0], *map(str, value)]
        else:
            items = value if isinstance(value, list) else [value]
            flags += [f"{action.option_strings[0]}={item}" for item in items]
    return flags


def _read(path: Path, commands: Mapping[str, Parser]) -> _Document:
    """Return a file's entries, all of which name options."""
    content = read_toml(path)
    if not content:
        _log.warning("%s: the file sets no option", path)

    every_option = {key for parser in commands.values() for key in _actions(parser)}
    document = _Document()
    for key, value in content.items():
        name = _normal(key)
        if not isinstance(value, dict):
            require_known("option", [name], every_option)
            document.top.append(_Entry(key, value))
        elif name in every_option and name not in commands:
            raise InputError(
                f"{key} is an option, which takes a value or a list and not a table; "
                f"the tables are {', '.join(commands)}"
            )
        else:
            require_known("table", [name], commands)
            require_known(f"option of {name}", map(_normal, value), _actions(commands[name]))
            document.tables.setdefault(name, []).extend(map(_Entry._make, value.items()))
    return document


def _normal(key: str) -> str:
    return key.strip().lower().replace("_", "-")


def _actions(parser: Parser) -> dict[str, argparse.Action]:
    """Return a command's options by the keys that set them."""
    return {
        _normal(name.removeprefix("--")): action
        for action in parser.options
        for name in action.option_strings or [action.dest]
        if action.dest != "config"
    }


def _by_dest(
    entries: Iterable[_Entry], parser: Parser, warn_for: Path | None = None
) -> dict[str, _Entry]:
    """Return the last entry for each of a command's options. Two spellings may set the same."""
    actions = _actions(parser)
    found: dict[str, _Entry] = {}
    for entry in entries:
        action = actions.get(_normal(entry.key))
        if action is None:
            continue
        if warn_for and action.dest in found:
            earlier = found[action.dest].key
            message = "%s: %s and %s set the same option: the later, %s, is used"
            _log.warning(message, warn_for, earlier, entry.key, entry.key)
        found[action.dest] = entry
    return found


def _used_by(commands: Mapping[str, Parser], document: _Document) -> set[str]:
    """Return the dests of the top-level keys that some command would use, given only the file."""
    used: set[str] = set()
    for name, parser in commands.items():
        top = _by_dest(document.top, parser)
        own = _by_dest(document.tables.get(name, []), parser)
        args = parser.parse_args([])
        actions = _actions(parser)
        for dest, entry in (top | own).items():
            try:
                setattr(args, dest, _convert(entry, actions[_normal(entry.key)]))
            except InputError:
                top.pop(dest, None)  # That command cannot use it, and says so when it is run.
        used |= top.keys() - own.keys() - parser.unused(args).keys()
    return used


def _convert(entry: _Entry, action: argparse.Action) -> Any:
    """Return the value that the option's flag would have given."""
    if action.nargs == 0:
        if not isinstance(entry.value, bool):
            raise InputError(f"{entry.key} must be true or false, without quotes")
        return not entry.value if _normal(entry.key).startswith("no-") else entry.value
    if entry.value is True and action.const is not None:
        return action.const  # As the flag does without a value.
    if isinstance(action, OptionalValue):
        if entry.value is False or entry.value == []:
            return None
        if isinstance(entry.value, list):
            return _convert_one(entry.key, ",".join(map(str, entry.value)), action)
    takes_many = action.nargs in ("*", "+") or isinstance(action, argparse._AppendAction)
    if not takes_many:
        return _convert_one(entry.key, entry.value, action)
    items = entry.value if isinstance(entry.value, list) else [entry.value]
    return [_convert_one(entry.key, item, action) for item in items]


def _convert_one(key: str, value: object, action: argparse.Action) -> Any:
    if isinstance(value, bool | list | dict):
        kind = {bool: "true or false", list: "a list", dict: "a table"}[type(value)]
        raise InputError(f"{key} takes a number or a string, not {kind}")
    if isinstance(value, int) and abs(value) >= 2**63:
        raise InputError(f"{key} is beyond TOML's whole numbers, which have 64 bits")
    text = str(value)
    if "\0" in text:
        raise InputError(f"{key} holds the character NUL, which no option can")
    try:
        os.fsencode(text)
    except UnicodeError as error:
        raise InputError(f"{key} cannot be written in this locale; set LC_ALL=C.UTF-8") from error
    try:
        parse = action.parse if isinstance(action, OptionalValue) else action.type
        return parse(text) if callable(parse) else text
    except (ValueError, argparse.ArgumentTypeError) as error:
        raise InputError(f"{key} cannot be {reprlib.repr(value)}: {error}") from error
