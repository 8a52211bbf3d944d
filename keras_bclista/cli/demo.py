"""Simulate a steel block with five flaws, and image it."""

import argparse
from dataclasses import replace
from pathlib import Path

from keras_bclista import files
from keras_bclista.cli import reconstruct


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, default=Path("out/demo"), metavar="DIR", help="default: out/demo"
    )
    parser.add_argument("--model", help="fista or a preset (default: bclista_universal)")


def run(arguments: argparse.Namespace) -> None:
    from keras_bclista.io.read import read_capture
    from keras_bclista.phantoms.phantom import DEMO_FLAWS, DEMO_WALL_MM, Phantom, demo_setup

    print("Simulated flaws (x mm, z mm, dB):", *(tuple(flaw) for flaw in DEMO_FLAWS), end="\n\n")
    with files.staging(files.require_writable(arguments.out, folder=True)) as scratch:
        Phantom(demo_setup(), DEMO_FLAWS, DEMO_WALL_MM).save(scratch / "demo.mfmc")
        capture = replace(read_capture(scratch / "demo.mfmc"), source="demo")
        reconstruct.image(
            capture, arguments.out, model=arguments.model, x_range_mm=(-10, 10), z_range_mm=(8, 30)
        )
