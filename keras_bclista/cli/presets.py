"""List the pretrained models, or show one's card."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", help="a preset or a preset's folder")


def run(arguments: argparse.Namespace) -> None:
    from keras_bclista.zoo import records

    if arguments.name:
        print(records.read_card(arguments.name))
        return
    for name in records.list_presets():
        print(f"{name:20} {records.read_record(name)['description']}")
