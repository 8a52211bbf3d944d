"""Export a model for ONNX Runtime, TensorFlow or TF-Serving."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from keras_bclista import files
from keras_bclista.cli import options, terminal
from keras_bclista.errors import InputError

if TYPE_CHECKING:
    from keras_bclista.models.base import SetupModel


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a preset or a .keras file")
    parser.add_argument(
        "--format",
        choices=("onnx", "saved_model", "serving"),
        help="default: onnx for a path ending in .onnx, else saved_model",
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="PATH", help="a file for ONNX, or else a folder"
    )
    parser.add_argument(
        "--indications",
        action="store_true",
        help="also return indications, the wall's depth and TFM",
    )
    parser.add_argument("--flaws", action="store_true", help="also return the table of flaws")
    parser.add_argument(
        "--solver-only", action="store_true", help="the bare solver, even for a capture or a report"
    )
    parser.add_argument(
        "--no-loops",
        dest="loops",
        action="store_false",
        help="one frame and no control flow, for OpenVINO",
    )
    options.add_inspector(parser)
    options.add_setup(parser, default="the model's own")


def run(arguments: argparse.Namespace) -> None:
    if (arguments.indications or arguments.flaws) and arguments.solver_only:
        raise InputError("a bare solver has no indications or flaws; leave out `solver_only`")
    for source in filter(None, (arguments.setup, arguments.model, arguments.geometry)):
        if files.are_same(arguments.out, Path(source)):
            raise InputError(f"the export would replace its own input {source}; give another `out`")
    with terminal.progress("Exporting"):
        from keras_bclista.deploy.export import export_model

        model = _model(arguments)
        wanted = {name: getattr(arguments, name) for name in ("indications", "flaws", "loops")}
        written = export_model(model, arguments.out, arguments.format, **wanted)
    print(f"Wrote {written}, whose outputs all match the Keras model's on two simulated frames")
    for name in (model.input_name, model.output_name):
        batch = "batch" if arguments.loops else 1
        print(f"  {name}: float32 ({batch}, {str(model.frame_shape(name))[1:]}")
    if arguments.indications:
        print(" ", ", ".join(model.further_outputs))
    if arguments.flaws:
        print(" ", ", ".join(model.flaw_outputs))
    if model.further_outputs:
        print("It takes raw frames, with any offset and gain.")


def _model(arguments: argparse.Namespace) -> "SetupModel":
    """An `Inspector` for a capture or a report, or where indications are wanted."""
    from keras_bclista.cli import sources
    from keras_bclista.inspection import binding
    from keras_bclista.inspection.frame.model import Inspector
    from keras_bclista.inspection.settings import Settings
    from keras_bclista.models.solver import Solver
    from keras_bclista.zoo.loading import load_model
    from keras_bclista.zoo.records import range_warning

    source, name = arguments.setup, arguments.model
    settings, decision = (arguments.dynamic_range_db, arguments.exact), options.decision(arguments)
    if source and not (arguments.solver_only or sources.named_setup(source)):
        capture = options.capture(arguments, source)
        wanted = Settings.checked(**options.region(arguments, capture))
        survey, inspector = binding.bind(capture, name, wanted, *settings, **decision)
        for warning in (survey.verdict, *survey.warnings):
            terminal.warn(warning)
        return inspector

    setup, report = options.setup(arguments, source), sources.json_record(source or "") or {}
    terminal.warn(range_warning(name, setup))
    if "frames" in report and not arguments.solver_only:
        if "survey" not in report:
            terminal.warn("this older report lacks the direct waves; bind to its capture instead")
        return binding.inspector_of_report(report, name, *settings, **decision)
    model = load_model(name, setup)
    if arguments.dynamic_range_db is not None:
        decision["dynamic_range_db"] = arguments.dynamic_range_db
    if (arguments.indications or arguments.flaws) and isinstance(model, Solver):
        return Inspector(model, **decision)
    if decision and isinstance(model, Inspector):
        return model.deciding(**decision)
    if decision:
        terminal.warn(f"a bare solver lists nothing, so `{next(iter(decision))}` has no effect")
    return model
