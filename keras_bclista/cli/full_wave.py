"""`bclista simulate --full-wave`."""

import argparse
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from keras_bclista.cli import part as part_flags
from keras_bclista.cli import terminal
from keras_bclista.errors import InputError

if TYPE_CHECKING:
    from keras_bclista.physics.outline import Part
    from keras_bclista.physics.setup import Setup
    from keras_bclista.simulation.flaws import AnyFlaw

NAMES = ("hole", "pores", "roughness_mm", "grain", "cell_mm", *part_flags.NAMES)
_SHEAR_RATIO = 3230 / 5900  # as in steel
_BEYOND_THE_WALL = 1.5  # times its echo's flight, which takes in the mode-converted one
_DEFAULT_THICKNESS_WAVELENGTHS = 10
_DEFAULT_GRAIN_WAVELENGTHS = 0.2
_MAX_STEP_MM = 1e4


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("full-wave simulation")
    group.add_argument(
        "--full-wave", action="store_true", help="solve the elastic wave equation in a real part"
    )
    repeated: dict[str, Any] = {"type": float, "action": "append", "help": "in mm; repeat for more"}
    group.add_argument("--hole", nargs=3, metavar=("X", "Z", "DIAMETER"), **repeated)
    group.add_argument(
        "--pores", nargs=5, metavar=("X", "Z", "WIDTH", "COUNT", "DIAMETER"), **repeated
    )
    group.add_argument("--roughness-mm", type=float, metavar="X", help="rms, of every crack")
    group.add_argument(
        "--grain",
        type=float,
        nargs=2,
        metavar=("SIZE", "PERCENT"),
        help="the grains' size in mm, and by how much their velocities differ",
    )
    group.add_argument(
        "--cell-mm", type=float, metavar="X", help="default: 1/8 of a shear wavelength"
    )
    part_flags.add_arguments(parser, "the part, with --full-wave and --thickness-mm")


def simulate(arguments: argparse.Namespace, settings: Mapping[str, Any]) -> "Setup":
    """Writes the capture, and returns its setup."""
    from keras_bclista import files
    from keras_bclista.simulation.phantom import require_recordable, require_suffix, save_frames

    if arguments.flaw or arguments.setup or {"plies", "surface-wave"} & {*arguments.effects}:
        raise InputError(
            "--full-wave takes real flaws and the measurement flags: --hole instead of --flaw, and "
            "neither --setup nor the effects plies and surface-wave"
        )
    if arguments.frames < 1 or arguments.seed < 0 or not arguments.snr_db > -200:
        raise InputError("--frames must be 1 or more, --seed not negative, and --snr-db a number")
    if not abs(arguments.step_mm) < _MAX_STEP_MM:
        raise InputError(f"`step_mm` must be a length in mm, not {arguments.step_mm}")
    require_suffix(arguments.out)
    files.require_writable(arguments.out, folder=False)
    flaws = _flaws(arguments)
    setup, part = _setup_and_part(arguments, settings, flaws)
    require_recordable(setup, arguments.frames)
    with terminal.progress("Simulating") as update:
        frames = _frames(arguments, setup, part, flaws, update)
        save_frames(arguments.out, setup, frames, arguments.frames, arguments.step_mm)
    print("Flaws:" if flaws else "No flaws.", *flaws, sep="\n  ")
    return setup


def _flaws(arguments: argparse.Namespace) -> list["AnyFlaw"]:
    from keras_bclista.simulation.flaws import Crack, Hole, Loss, pore_cluster, require_valid

    flaws: list[AnyFlaw] = [Hole(*hole) for hole in arguments.hole or []]
    for number, (x, z, width, count, diameter) in enumerate(arguments.pores or []):
        if not 1 <= count <= 1000:
            raise InputError(f"--pores takes a count from 1 to 1000, not {count:g}")
        flaws += pore_cluster(x, z, width, round(count), diameter, arguments.seed + number)
    for number, (x, z, length, angle) in enumerate(arguments.crack):
        flaws.append(
            Crack(x, z, length, angle, arguments.roughness_mm or 0, arguments.seed + number)
        )
    flaws += [Loss(*loss) for loss in arguments.loss]
    require_valid(flaws, None)
    return flaws


def _setup_and_part(
    arguments: argparse.Namespace, settings: Mapping[str, Any], flaws: list["AnyFlaw"]
) -> tuple["Setup", "Part"]:
    from keras_bclista.cli import sources
    from keras_bclista.simulation.fullwave.recording import long_enough
    from keras_bclista.simulation.phantom import demo_setup

    shear = _SHEAR_RATIO * settings.get("velocity", demo_setup().medium.velocity)
    settings = {"shear_velocity": shear, **settings}
    setup = sources.simulated_setup(settings, arguments.elements, arguments.samples)
    setup = setup.replace(medium=setup.medium.replace(shear_velocity=settings["shear_velocity"]))
    surface, thickness_mm = setup.medium.water_path, settings.get("thickness_mm")
    if arguments.wall_mm is not None:
        if thickness_mm:
            raise InputError("`wall_mm` and `thickness_mm` say the same thing; give one")
        thickness_mm = arguments.wall_mm - 1e3 * surface
    part = part_flags.described(arguments, thickness_mm)
    if arguments.samples is None:
        depths = [1e-3 * getattr(flaw, "z_mm", 0) - surface for flaw in flaws]
        depths += [depth for _, depth in part.outline] + [part.thickness or 0]
        deepest = (
            max(depths) if max(depths) > 0 else _DEFAULT_THICKNESS_WAVELENGTHS * setup.wavelength
        )
        setup = long_enough(setup, deepest, 1 if setup.is_angled else _BEYOND_THE_WALL)
    return setup, part


def _frames(
    arguments: argparse.Namespace, setup: "Setup", part: "Part", flaws: list["AnyFlaw"], update: Any
) -> Iterator[np.ndarray]:
    from keras_bclista.simulation import effects
    from keras_bclista.simulation.flaws import Grain
    from keras_bclista.simulation.fullwave.recording import echo_level
    from keras_bclista.simulation.fullwave.solver import simulate_full_wave

    rng, chosen = np.random.default_rng(arguments.seed), {*arguments.effects}
    effects.require_single_firings(setup, chosen)
    setup = effects.with_tail(setup) if "tail" in chosen else setup
    size, percent = arguments.grain or (1e3 * _DEFAULT_GRAIN_WAVELENGTHS * setup.wavelength, 2)
    has_grain = arguments.grain or "grain" in chosen
    ringing = effects.steady_waves(setup, chosen, 0, rng)
    scatter = effects.element_scatter(setup, rng) if "scatter" in chosen else np.asarray
    level = 0.0
    for index in range(arguments.frames):
        travel = index * arguments.step_mm

        def progress(done: int, total: int, index: int = index) -> None:
            update(index * total + done, arguments.frames * total)

        fmc = simulate_full_wave(
            setup,
            part.seen_from(1e-3 * travel),
            [flaw._replace(x_mm=flaw.x_mm - travel) for flaw in flaws],
            Grain(size, percent / 100, arguments.seed + index) if has_grain else None,
            cell_mm=arguments.cell_mm,
            progress=progress,
        )
        level = level or echo_level(setup, fmc)
        noise = 10 ** (-arguments.snr_db / 20) * rng.standard_normal(fmc.shape, np.float32)
        # All captures share one gain, so that one can be the reference for another.
        yield scatter(fmc + level * ringing) + level * noise
