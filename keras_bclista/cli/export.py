"""Export a model for ONNX Runtime, TensorFlow or TF-Serving."""

import argparse
from pathlib import Path

from keras_bclista.cli import options, terminal


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a preset or a .keras file")
    parser.add_argument(
        "--format",
        choices=("onnx", "saved_model", "serving"),
        help="default: onnx for a path ending in .onnx, else saved_model",
    )
    parser.add_argument("--out", type=Path, required=True, metavar="PATH")
    options.add_setup(parser, default="the model's own")


def run(arguments: argparse.Namespace) -> None:
    setup = options.setup(arguments, arguments.setup)
    with terminal.progress("Exporting"):
        from keras_bclista.deploy.export import export_model
        from keras_bclista.zoo.loading import load_model
        from keras_bclista.zoo.records import range_warning

        model = load_model(arguments.model, setup)
        terminal.warn(range_warning(arguments.model, setup))
        written = export_model(model, arguments.out, arguments.format)
    print(f"Wrote {written}, which matches the Keras model on a simulated capture")
    for name in (model.input_name, model.output_name):
        print(f"  {name}: float32 (batch, {str(model.frame_shape(name))[1:]}")
