"""The `bclista` command. Each command imports its work only when it runs, so help is instant."""

import argparse
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from keras_bclista import __version__
from keras_bclista.cli import (
    calibrate,
    check,
    corpus,
    demo,
    evaluate,
    export,
    inspect,
    presets,
    reconstruct,
    simulate,
    terminal,
    train,
)
from keras_bclista.errors import InputError

_COMMANDS = (
    demo,
    inspect,
    simulate,
    corpus,
    reconstruct,
    calibrate,
    train,
    evaluate,
    presets,
    export,
    check,
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="bclista",
        description="Sparse imaging of ultrasonic array captures.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for command in _COMMANDS:
        # Abbreviated flags would stop working whenever a similar flag is added.
        subparser = commands.add_parser(
            command.__name__.rpartition(".")[2],
            help=command.__doc__,
            description=command.__doc__,
            allow_abbrev=False,
        )
        command.add_arguments(subparser)
        subparser.set_defaults(run=command.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    parser, debug = build_parser(), bool(os.environ.get("BCLISTA_DEBUG"))
    try:
        arguments = parser.parse_args(argv)
        if "run" not in arguments:
            parser.print_help()
            return 0
        with terminal.session(quiet=not debug):
            arguments.run(arguments)
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        return 141
    except Exception as error:
        if debug:
            raise
        print("error:", terminal.explain(error), file=sys.stderr)
        return 1
    return 0
