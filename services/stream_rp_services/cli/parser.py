"""What a command is, and a parser that lets no option be ignored in silence.

An option can go unused in three ways, and each gets a warning here: it is repeated with another
value, it is empty, or the other options leave it nothing to do. The last is declared beside the
option, with `Parser.no_effect`. All are warnings, since scripts may rely on such command lines.

No option has a default in argparse. It is None until a flag or the configuration file sets it.
"""

import argparse
import logging
import os
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from stream_rp.errors import InputError

_log = logging.getLogger(__name__)
_LEFT_OVER = "left_over"
"""Where the words after an option's own wait until they can be given to the positional one."""
_RANGE = re.compile(r"\s*[\w-]+\s*:(?!\s*else\s*$).+", re.IGNORECASE)
"""PyCBC's MODEL:CONDITION, for part of a bank. Another model may follow it."""
_MODEL = re.compile(r"\s*\w+\s*(:.+)?")


class Condition(NamedTuple):
    """A combination of options, with words for it such as "without --dask"."""

    words: str
    holds: Callable[[argparse.Namespace], object]


def without(*flags: str) -> Condition:
    """Return the condition that none of these options is set."""
    dests = [flag.removeprefix("--").replace("-", "_") for flag in flags]

    def holds(args: argparse.Namespace) -> bool:
        return not any(getattr(args, dest) for dest in dests)

    return Condition(f"without {' or '.join(flags)}", holds)


def along_with(flag: str) -> Condition:
    """Return the condition that this option is set."""
    absent = without(flag)
    return Condition(f"with {flag}", lambda args: not absent.holds(args))


def shown(value: object) -> str:
    """Return an option's value for a message, without the password that a URL may hold."""
    text = " ".join(map(str, value)) if isinstance(value, list) else str(value)
    return re.sub(r"(?<=://)\S*@|^[^/:]*:[^/]*@", "...@", text)


class _Store(argparse.Action):
    """Keeps an option's last value, and says so if another came before."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Any,
        option_string: str | None = None,
    ) -> None:
        earlier = getattr(namespace, self.dest)
        if option_string and earlier is not None and earlier != values:
            _log.warning(
                "%s is given more than once: %s is used, and not %s%s",
                option_string,
                shown(values),
                shown(earlier),
                "; to have both, list them after one flag" if isinstance(values, list) else "",
            )
        setattr(namespace, self.dest, values)


class Switch(argparse.BooleanOptionalAction):
    """A pair such as --report and --no-report, of which the last counts."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Any,
        option_string: str | None = None,
    ) -> None:
        earlier = getattr(namespace, self.dest)
        super().__call__(parser, namespace, values, option_string)
        if earlier is not None and earlier != getattr(namespace, self.dest):
            both = " and ".join(self.option_strings)
            _log.warning("%s are both given: %s is used", both, option_string)


class Approximants(_Store):
    """Takes a model's name, or PyCBC's ranges, and leaves the files that follow them.

    argparse hands over every word up to the next flag. A word is ours if it is the first, or if it
    follows a range, has the form of a model and is no file.
    """

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Any,
        option_string: str | None = None,
    ) -> None:
        specs = values[:1]
        for word in values[1:]:
            if not _RANGE.fullmatch(specs[-1]) or not _MODEL.fullmatch(word):
                break
            if os.path.lexists(word):
                break
            specs.append(word)
        vars(namespace).setdefault(_LEFT_OVER, []).extend(values[len(specs) :])
        super().__call__(parser, namespace, specs, option_string)


class OptionalValue(_Store):
    """Takes a value if one follows, and leaves a file that follows."""

    def __init__(self, *args: Any, type: Callable[[str], Any], **keywords: Any) -> None:
        super().__init__(*args, **keywords)
        self.parse = type

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Any,
        option_string: str | None = None,
    ) -> None:
        if isinstance(values, str):
            try:
                values = self.parse(values)
            except argparse.ArgumentTypeError as error:
                if not (os.path.lexists(values) or re.search(r"[*?/]", values)):
                    raise argparse.ArgumentError(self, str(error)) from error
                vars(namespace).setdefault(_LEFT_OVER, []).append(values)
                values = self.const
        super().__call__(parser, namespace, values, option_string)


class Parser(argparse.ArgumentParser):
    """The options of one command."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self.register("action", None, _Store)
        self._idle_when: list[tuple[str, Condition]] = []
        self.rivals: list[set[str]] = []
        """Options that exclude each other. A flag for one wins over the file's key for another."""

    @property
    def options(self) -> list[argparse.Action]:
        """All that a flag or a positional argument can set."""
        return [action for action in self._actions if action.default is not argparse.SUPPRESS]

    def error(self, message: str) -> NoReturn:
        """Refuse a command line as any other input is refused, in one line."""
        words = map(shown, message.split())
        raise InputError(f"{' '.join(words)} (see {self.prog} --help)")

    def parse_known_args(  # type: ignore[override]
        self, args: Sequence[str] | None = None, namespace: argparse.Namespace | None = None
    ) -> tuple[argparse.Namespace, list[str]]:
        """Parse, and give the files that followed an option's values to the positional argument."""
        parsed, unknown = super().parse_known_args(args, namespace or argparse.Namespace())
        words = vars(parsed).pop(_LEFT_OVER, [])
        for action in self.options:
            if action.option_strings or not words:
                continue
            given = getattr(parsed, action.dest)
            if action.nargs == "*":
                setattr(parsed, action.dest, [*(given or []), *map(Path, words)])
                words = []
            elif given is None:
                setattr(parsed, action.dest, Path(words.pop(0)))
        return parsed, unknown + words

    def no_effect(self, condition: Condition, *flags: str) -> None:
        """Declare that these options do nothing while `condition` holds."""
        self._idle_when += [(flag, condition) for flag in flags]

    def unused(self, args: argparse.Namespace) -> dict[str, str]:
        """Return a sentence, by its `dest`, for each option that is set and has no effect."""
        sentences: dict[str, str] = {}
        for flag, condition in self._idle_when:
            action = self._option_string_actions[flag]
            value = getattr(args, action.dest)
            # Of a switch, only the side that was named counts.
            is_set = value is not flag.startswith("--no-") if action.nargs == 0 else value != []
            if value is not None and is_set and condition.holds(args):
                sentences.setdefault(action.dest, f"{flag} has no effect {condition.words}")
        return sentences

    def warn_of_unused(self, args: argparse.Namespace, excused: Collection[str] = ()) -> None:
        """Warn of the options that are empty or have no effect, but for the `excused` dests."""
        for action in self.options:
            if action.option_strings and getattr(args, action.dest) in ("", [""]):
                _log.warning("%s is empty, and counts as not given", action.option_strings[0])
                setattr(args, action.dest, None)
        for dest, sentence in self.unused(args).items():
            if dest not in excused:
                _log.warning("%s", sentence)


@dataclass(frozen=True)
class Command:
    """One command of `stream-rp`."""

    name: str
    summary: str
    """Its line in the list of commands."""
    description: str
    """What its own --help begins with."""
    add_options: Callable[[Parser], None]
    run: Callable[[argparse.Namespace], None]

    def declare(self, parser: Parser) -> Parser:
        """Give an empty parser this command's options, and return it."""
        parser.description = self.description
        self.add_options(parser)
        parser.add_argument(
            "--config", type=Path, metavar="FILE", help="a TOML file of options; flags win over it"
        )
        parser.set_defaults(run=self.run, command=self.name)
        return parser
