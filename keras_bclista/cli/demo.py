"""Simulate a steel block with five flaws, or a weld, and image it."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from keras_bclista import files
from keras_bclista.cli import reconstruct

_BLOCK_REGION: dict[str, Any] = {"x_range_mm": (-10, 10), "z_range_mm": (8, 30)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: out/demo")
    parser.add_argument("--weld", action="store_true", help="through a wedge, in three views")
    parser.add_argument("--model", help="fista or a preset (default: bclista_universal_v2)")


def run(arguments: argparse.Namespace) -> None:
    from keras_bclista.io.read import read_capture
    from keras_bclista.simulation import weld
    from keras_bclista.simulation.phantom import DEMO_FLAWS, DEMO_WALL_MM, Phantom, demo_setup

    specimen, region = Phantom(demo_setup(), DEMO_FLAWS, DEMO_WALL_MM), _BLOCK_REGION
    if arguments.weld:
        setup = weld.weld_setup()
        pores, cracks = weld.weld_flaws(setup)
        specimen = Phantom(setup, pores, cracks=cracks)
        region, top = (
            {"thickness_mm": 1e3 * (setup.medium.thickness or 0)},
            1e3 * setup.medium.water_path,
        )
        print("Simulated pore (x mm, depth mm):", *(f"({x:g}, {z - top:.3g})" for x, z, _ in pores))
        shapes = (
            f"({x:g}, {z - top:.4g}, {length:g}, {angle:g})" for x, z, length, angle, *_ in cracks
        )
        print("Simulated cracks (x mm, depth mm, length mm, degrees):", *shapes, end="\n\n")
    else:
        print("Simulated flaws (x mm, z mm, dB):", *map(tuple, DEMO_FLAWS), end="\n\n")
    target = reconstruct.Target.by_default(Path("out/demo"), "demo")
    if arguments.out:
        target = reconstruct.Target(arguments.out, "demo", is_given=True)
    with files.staging(files.require_writable(target.folder, folder=True)) as scratch:
        specimen.save(scratch / "demo.mfmc")
        capture = replace(read_capture(scratch / "demo.mfmc"), source="demo")
        reconstruct.image(capture, target, model=arguments.model, **region)
