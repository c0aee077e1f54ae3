"""`stream-rp fit-glitches`: fit the glitch model to finished replays."""

import argparse
import shlex
from pathlib import Path

from stream_rp_services.cli import options
from stream_rp_services.cli.parser import Command, Parser, Switch


def _add_options(parser: Parser) -> None:
    add = parser.add_argument
    text = "the --out of a finished replay, or of a catalogue"
    add("folders", nargs="*", type=Path, metavar="OUT", help=text)
    add("--out", type=Path, metavar="FILE", help="the model to write, as TOML")
    add("--overwrite", action=Switch, help="replace that file, if it exists")


def _run(args: argparse.Namespace) -> None:
    from stream_rp.replay.glitch_fit import DEFAULT_GLITCHES, fit_glitches

    folders = options.required(args, "folders", "the folder OUT of at least one replay")
    out = options.required(args, "out", "--out FILE")
    fit = fit_glitches(folders, out, overwrite=bool(args.overwrite))
    share = fit.glitches / (fit.glitches + DEFAULT_GLITCHES)
    print(
        f"Fitted {fit.clusters} lone trigger clusters, among about {fit.glitches:.0f} glitches.\n"
        f"They have {share:.0%} of the weight, and the default model has the rest.\n"
        f"To search with it: --glitch-model {shlex.quote(str(out))}"
    )


COMMAND = Command(
    name="fit-glitches",
    summary="fit the glitch model to finished replays",
    description="Fit the glitch model to the lone triggers of finished replays, with no strain.",
    add_options=_add_options,
    run=_run,
)
