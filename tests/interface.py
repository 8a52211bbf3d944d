"""The public interface as lines of text. Run this file to record what a release adds."""

import dataclasses
import inspect
import re
from pathlib import Path

import keras_bclista as kb
from keras_bclista import cli
from keras_bclista.inspection.scan.rows import Flaw, Indication

ROOT = Path(__file__).parents[1]
RECORD = Path(__file__).with_name("fixtures") / "interface.txt"
# The methods and properties that docs/api.md lists.
PROMISED_MEMBERS = set(re.findall(r"`(\w+)[`(]", (ROOT / "docs" / "api.md").read_text()))


def parameters(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        position = f" at {place}" if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else ""
        default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
        yield f"{name}({parameter.name}{position}{default})"


def members(name, value):
    yield name
    if inspect.isfunction(value) or (inspect.isclass(value) and value is not kb.InputError):
        yield from parameters(name, value)
    if inspect.isclass(value):
        own = {
            key: member
            for base in reversed(value.__mro__)
            if base.__module__.startswith("keras_bclista")
            for key, member in vars(base).items()
        }
        for key in sorted(own.keys() & PROMISED_MEMBERS):
            member = getattr(value, key)
            yield from members(f"{name}.{key}", getattr(member, "__func__", member))


def interface():
    for name in kb.__all__:
        yield from members(name, getattr(kb, name))
    for name in kb.layers.__all__:
        yield from members(f"layers.{name}", getattr(kb.layers, name))
    for command, parser in cli.build_parser()._subparsers._group_actions[0].choices.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.dest.upper()]:
                for choice in action.choices or [""]:
                    yield f"bclista {command} {flag} {choice}".strip()
    for table, row in [("indications.csv", Indication), ("flaws.csv", Flaw)]:
        for place, column in enumerate(dataclasses.fields(row)):
            yield f"{table} column {place}: {column.name}"


if __name__ == "__main__":
    recorded = set(RECORD.read_text().splitlines())
    with RECORD.open("a") as record:
        record.writelines(f"{line}\n" for line in interface() if line not in recorded)
