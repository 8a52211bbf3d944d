"""Write a simulated capture."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from keras_bclista.cli import full_wave, options, terminal
from keras_bclista.errors import InputError

if TYPE_CHECKING:
    from keras_bclista.physics.setup import Setup


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, required=True, metavar="FILE", help="ending in .mfmc, .h5 or .npy"
    )
    parser.add_argument(
        "--flaw",
        type=float,
        nargs="+",
        action="append",
        metavar="X",
        help="x mm, z mm and optionally dB; repeat for more (default: five flaws)",
    )
    parser.add_argument("--wall-mm", type=float, metavar="X", help="depth of a back wall")
    repeated: dict[str, Any] = {"type": float, "action": "append", "default": []}
    parser.add_argument(
        "--crack", nargs=4, metavar=("X", "Z", "LENGTH", "DEGREES"), **repeated, help="in mm"
    )
    parser.add_argument(
        "--loss",
        nargs=3,
        metavar=("X", "WIDTH", "DEPTH"),
        **repeated,
        help="metal missing from the back wall, in mm",
    )
    parser.add_argument(
        "--effects",
        nargs="+",
        default=[],
        choices=("tail", "ring-down", "surface-wave", "plies", "grain", "scatter"),
        help="what a measurement adds to the model",
    )
    parser.add_argument(
        "--snr-db",
        type=float,
        default=20.0,
        metavar="X",
        help="a 0 dB echo over an A-scan's noise (default: 20)",
    )
    parser.add_argument("--frames", type=int, default=1, metavar="N", help="default: 1")
    parser.add_argument(
        "--step-mm", type=float, default=1.0, metavar="X", help="the probe's move along x per frame"
    )
    parser.add_argument(
        "--samples", type=int, metavar="N", help="per A-scan (default: enough for every echo)"
    )
    parser.add_argument("--seed", type=int, default=0, help="of all that is random (default: 0)")
    parser.add_argument(
        "--setup", help="paper:N, demo or a setup's JSON, instead of the measurement flags"
    )
    options.add_measurement(parser)
    full_wave.add_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from keras_bclista.io import geometry

    settings = geometry.read_geometry(arguments.geometry) if arguments.geometry else {}
    settings |= geometry.checked(options.measurement(arguments))
    simulate = full_wave.simulate if arguments.full_wave else _single_echoes
    setup = simulate(arguments, settings)
    print(f"Wrote {arguments.out}: frames of {setup.fmc_shape} as (time, rx, tx)")
    if arguments.out.suffix == ".npy":
        print(
            f"Read it with --pitch-mm {1e3 * setup.probe.pitch:g} "
            f"--sampling-mhz {1e-6 * setup.sampling.rate:g} "
            f"--velocity {setup.medium.velocity:g} --start-us {1e6 * setup.sampling.start_time:g}"
            + ", and the same flags for the wedge and the firings"
            * (not setup.is_convolution)
        )


def _single_echoes(arguments: argparse.Namespace, settings: Mapping[str, Any]) -> "Setup":
    from keras_bclista.cli import sources
    from keras_bclista.simulation import phantom, weld

    if given := [name for name in full_wave.NAMES if getattr(arguments, name) is not None]:
        raise InputError(f"`{given[0]}` needs `full_wave`")
    if any(len(flaw) not in (2, 3) for flaw in arguments.flaw or []):
        raise InputError("--flaw takes x and z in mm, and optionally a level in dB")
    flaws = [phantom.Flaw(*flaw) for flaw in arguments.flaw or []]
    cracks = [phantom.Crack(*crack) for crack in arguments.crack]
    losses = [phantom.Loss(*loss) for loss in arguments.loss]
    chosen = bool(flaws or cracks or losses)
    if arguments.setup:
        setup = sources.named_setup(arguments.setup)
        if not setup or settings or arguments.elements or arguments.samples:
            raise InputError(
                "--setup takes paper:N, demo or a .json file, and no measurement flags"
            )
        flaws = flaws if chosen else phantom.flaws_on_grid(setup, arguments.seed)
    else:
        setup = sources.simulated_setup(settings, arguments.elements, arguments.samples)
        if not chosen and setup.is_angled:
            flaws, cracks = weld.weld_flaws(setup)
        elif not chosen:
            flaws = phantom.demo_flaws_under(1e3 * setup.medium.water_path)
        places = [(0, arguments.wall_mm or 0), *(flaw[:2] for flaw in flaws + cracks)]
        if arguments.samples is None and np.isfinite(places).all():
            setup = sources.hearing(setup, *1e-3 * np.transpose(places))
    specimen = phantom.Phantom(
        setup,
        flaws,
        arguments.wall_mm,
        arguments.snr_db,
        arguments.frames,
        arguments.step_mm,
        arguments.seed,
        cracks,
        losses,
        arguments.effects,
    )
    with terminal.progress("Simulating"):
        specimen.save(arguments.out)
    print("Flaws (x mm, z mm, dB):", *(tuple(flaw) for flaw in flaws))
    return setup
