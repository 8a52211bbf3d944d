"""Flags that several commands share."""

import argparse
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from keras_bclista.cli import part
from keras_bclista.errors import InputError
from keras_bclista.inspection.frame.table import MIN_PROBABILITY
from keras_bclista.inspection.settings import Settings
from keras_bclista.io.geometry import KEYS, TIME_ZEROS, flag

if TYPE_CHECKING:
    from keras_bclista.io.capture import Capture
    from keras_bclista.physics.setup import Setup

SETUP_SOURCES = "paper:N, demo, a setup's JSON, a result's report.json, or a capture file"
_MEASUREMENT = {
    "pitch_mm": "distance between element centres",
    "sampling_mhz": "sampling rate",
    "frequency_mhz": "the probe's nominal frequency",
    "velocity": "longitudinal velocity in the specimen, in m/s",
    "start_us": "time of the first sample (default: 0)",
    "delay_us": "how late an echo's centre arrives (default: 0)",
    "element_width_mm": "element width (default: 0.85 of the pitch)",
    "bandwidth": "-6 dB width over the frequency, such as 0.6; the pulse is then not measured",
    "water_path_mm": "from the array's centre to the surface, in water or in a wedge",
    "couplant_velocity": "velocity in the water path or the wedge, in m/s (default: 1480)",
    "attenuation_db_per_mm": "loss per mm of path in the specimen (default: 0)",
    "wedge_angle_deg": "the array's tilt, positive if the elements rise with their number",
    "first_element_height_mm": "on a wedge, the height of element 1 above the surface",
    "shear_velocity": "shear velocity in the specimen, in m/s",
    "thickness_mm": "the wall's known thickness, for skip views or to calibrate on",
}
_OTHER_FLAGS = {"couplant_velocity": ["--wedge-velocity"]}


def _numbers(text: str) -> list[int]:
    return [int(number) for number in text.replace(",", " ").split()]


def add_measurement(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("measurement (flags override files)")
    group.add_argument(
        "--geometry", type=Path, metavar="FILE", help="TOML or JSON with any of these flags as keys"
    )
    for key, text in _MEASUREMENT.items():
        group.add_argument(
            flag(key), *_OTHER_FLAGS.get(key, []), type=float, metavar="X", help=text
        )
    group.add_argument(
        "--dead-elements",
        type=_numbers,
        metavar="N,N",
        help="elements to leave out, counted from 1",
    )
    group.add_argument(
        "--plane-waves-deg",
        type=float,
        nargs="+",
        metavar="A",
        help="a plain array's firings: angles in the part, from the normal",
    )
    group.add_argument(
        "--time-zero",
        choices=TIME_ZEROS,
        help="of a plane wave: when its first element fires, or when it leaves the array's centre "
        "(default: whichever focuses better)",
    )
    group.add_argument("--elements", type=int, metavar="N", help="number of elements")


def add_capture(parser: argparse.ArgumentParser) -> None:
    add_measurement(parser)
    group = parser.add_argument_group("finding the data in the file")
    group.add_argument(
        "--variable",
        metavar="NAME",
        help="the array, struct, MFMC sequence, .nde group or series of text files to read",
    )
    group.add_argument(
        "--axes", help="a plain array's axes, such as tx,rx,time or frame,trace,time"
    )
    group.add_argument(
        "--keep-firings",
        type=int,
        metavar="N",
        help="use only N evenly spaced transmitters or plane waves",
    )


def add_region(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("region (chosen from the data unless given)")
    for setting in fields(Settings):
        if arguments := dict(setting.metadata):
            name = arguments.pop("flag")
            group.add_argument(name, dest=setting.name, default=setting.default, **arguments)
    part.add_arguments(parser, "the part (flags override a file's drawing)")


def add_inspector(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--dynamic-range-db",
        type=float,
        metavar="X",
        help="list echoes this far below a frame's strongest "
        "(default: 40 below the back wall's echo, or without a wall 30)",
    )
    parser.add_argument(
        "--min-probability",
        type=float,
        metavar="P",
        help=f"list flaws that are at least so likely to be real (default: {MIN_PROBABILITY})",
    )
    parser.add_argument(
        "--detector", help="a fine-tuned detector's folder or .keras file (default: flaw_detector)"
    )
    parser.add_argument(
        "--exact", action="store_true", help="solve every pixel with the exact operator (slow)"
    )


def decision(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those of the detector's arguments that were given."""
    given = {name: getattr(arguments, name) for name in ("detector", "min_probability")}
    return {name: value for name, value in given.items() if value is not None}


def add_scenes(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--scenes",
        choices=("paper", "huddled", "realistic"),
        help="default: realistic for I/Q setups",
    )
    parser.add_argument(
        "--snr-db",
        type=float,
        metavar="X",
        help="default: 20 for paper scenes, 25 to 70 for realistic ones",
    )
    parser.add_argument("--seed", type=int, default=0, help="of the scenes (default: 0)")


def add_setup(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument("--setup", metavar="SETUP", help=f"{SETUP_SOURCES} (default: {default})")
    add_capture(parser)
    add_region(parser)


def measurement(arguments: argparse.Namespace) -> dict[str, Any]:
    return {key: getattr(arguments, key) for key in KEYS}


def region(arguments: argparse.Namespace, capture: "Capture | None" = None) -> dict[str, Any]:
    stated = None
    if any(getattr(arguments, name) is not None for name in part.NAMES):
        thickness = capture.settings.get("thickness_mm") if capture else arguments.thickness_mm
        stated = part.described(arguments, thickness, capture.drawing if capture else None)
    given = vars(arguments) | {"part": stated}
    return {setting.name: given[setting.name] for setting in fields(Settings)}


def capture(arguments: argparse.Namespace, source: str | Path | list[Path]) -> "Capture":
    from keras_bclista.io.read import read_capture

    keys = ("variable", "axes", "elements", "geometry", "keep_firings")
    finding = {key: getattr(arguments, key) for key in keys}
    return read_capture(source, **finding, **measurement(arguments))


def setup(arguments: argparse.Namespace, source: str | None) -> "Setup | None":
    from keras_bclista.cli.sources import named_setup
    from keras_bclista.inspection.survey.survey import survey

    named = named_setup(source) if source else None
    if source and not named:
        opened = capture(arguments, source)
        measured = survey(opened, Settings.checked(**region(arguments, opened))).setup
        # Presets and training scenes assume a pulse without a tail.
        return measured.replace(pulse=measured.pulse.gabor())
    flags = [*measurement(arguments).values(), arguments.geometry, arguments.elements]
    flags += [arguments.keep_firings]
    if (
        any(value is not None for value in flags)
        or Settings.checked(**region(arguments)) != Settings()
    ):
        raise InputError(
            "measurement and region flags apply only when the setup comes from a capture file"
        )
    return named
