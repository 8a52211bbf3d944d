"""Fit the probe's and the metal's physics to a capture of small reflectors."""

import argparse
from pathlib import Path

from keras_bclista import files
from keras_bclista.cli import options, terminal
from keras_bclista.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="a capture of small reflectors")
    parser.add_argument(
        "--learn",
        nargs="+",
        metavar="WHAT",
        help="any of pulse, velocity, gains, delays, directivity and scattering "
        "(default: all but gains and delays)",
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="FILE", help="a setup's JSON, for --calibration"
    )
    options.add_region(parser)
    options.add_capture(parser)


def run(arguments: argparse.Namespace) -> None:
    from keras_bclista.calibration.calibrate import DEFAULT_PHYSICS, Explained, calibrate_capture
    from keras_bclista.inspection.settings import Settings
    from keras_bclista.inspection.survey.survey import survey
    from keras_bclista.physics.parameters import chosen

    for source in filter(None, (arguments.file, arguments.geometry)):
        if files.are_same(arguments.out, source):
            raise InputError(
                f"the calibration would replace its own input {source}; give another `out`"
            )
    files.require_writable(arguments.out, folder=False)
    learn = chosen(" ".join(arguments.learn or DEFAULT_PHYSICS).replace(",", " ").split())
    capture, scores = options.capture(arguments, arguments.file), list[Explained]()
    with terminal.progress("Calibrating"):
        found = survey(capture, Settings.checked(**options.region(arguments, capture)))
        learned = calibrate_capture(capture, found, learn, scores.append)
    with files.new_file(arguments.out) as path:
        path.write_text(learned.to_json() + "\n", "utf-8")
    print(scores[0])
    for name, unit, before, after in [
        ("velocity", "m/s", found.setup.medium.velocity, learned.medium.velocity),
        ("frequency", "MHz", 1e-6 * found.setup.pulse.frequency, 1e-6 * learned.pulse.frequency),
    ]:
        print(f"  {name}: {before:.4g} {unit} before, {after:.4g} after")
    if scores[0].after <= scores[0].before:
        terminal.warn("the calibration explains no more than the stated setup; do not use it")
    print(f"Wrote {arguments.out}; give it to other commands as --calibration")
