"""Check the install: train a little on a GPU if there is one, compare with the CPU, and export."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--elements", type=int, default=16, metavar="N", help="default: 16")
    parser.add_argument("--steps", type=int, default=30, metavar="N", help="default: 30")


def run(arguments: argparse.Namespace) -> None:
    from keras_bclista.deploy.check import check_install

    for line in check_install(arguments.elements, arguments.steps):
        print(line, flush=True)
