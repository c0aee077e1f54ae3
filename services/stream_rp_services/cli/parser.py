"""What a command is, and the parser of its options."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path


class Parser(argparse.ArgumentParser):
    """The options of one command."""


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
