"""Describe a capture file."""

import argparse
import json
from pathlib import Path

from keras_bclista.cli import options, terminal


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="a capture")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    options.add_capture(parser)


def run(arguments: argparse.Namespace) -> None:
    description = options.capture(arguments, arguments.file).describe()
    if arguments.json:
        print(json.dumps(description, indent=2))
        return
    obstacles, warnings = description.pop("obstacles"), description.pop("warnings")
    for key, value in description.items():
        print(f"{key:22} {terminal.readable(value, 6)}")
    for obstacle in obstacles:
        print(f"cannot be imaged: {obstacle}")
    for warning in warnings:
        terminal.warn(warning)
