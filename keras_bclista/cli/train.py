"""Train BC-LISTA for a setup or for a capture's probe. Run it again to resume."""

import argparse
from dataclasses import fields
from pathlib import Path
from typing import Any

from keras_bclista import files
from keras_bclista.cli import options, terminal
from keras_bclista.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source",
        metavar="SETUP",
        help=options.SETUP_SOURCES,
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    network = parser.add_argument_group("network")
    network.add_argument(
        "--start-from",
        metavar="MODEL",
        help="a preset or .keras file whose network and values to start from",
    )
    network.add_argument(
        "--variant",
        choices=("paper", "plus", "gated"),
        help="default: gated for I/Q setups, else plus",
    )
    network.add_argument("--layers", dest="num_layers", type=int, metavar="N", help="default: 10")
    network.add_argument(
        "--train",
        nargs="+",
        choices=("steps", "thresholds", "aggregator", "kernels"),
        help="default: steps thresholds",
    )
    network.add_argument("--engine", choices=("auto", "conv", "factored", "gram"), default="auto")
    plan = parser.add_argument_group("training")
    plan.add_argument("--epochs", type=int, metavar="N", help="default: 20")
    plan.add_argument("--scenes-per-epoch", type=int, metavar="N", help="default: 800")
    plan.add_argument("--batch-size", type=int, metavar="N", help="default: 16")
    plan.add_argument(
        "--learning-rate",
        type=float,
        metavar="X",
        help="at the start; default: 0.03, or 0.001 if the transpose trains",
    )
    plan.add_argument(
        "--loss", choices=("nmse", "flaw", "mse"), help="default: nmse for paper scenes, else flaw"
    )
    options.add_scenes(parser)
    options.add_capture(parser)
    options.add_region(parser)


def run(arguments: argparse.Namespace) -> None:
    files.require_writable(arguments.out, folder=True)
    setup = options.setup(arguments, arguments.source)
    assert setup
    given = {key: value for key, value in vars(arguments).items() if value is not None}
    network: dict[str, Any] = {
        key: given[key] for key in ("variant", "num_layers", "train") if key in given
    }
    with terminal.progress("Training") as update:
        import keras

        from keras_bclista import zoo
        from keras_bclista.models.bclista import BCLISTA
        from keras_bclista.training.trainer import Plan, train

        if arguments.start_from:
            start = zoo.load_solver(arguments.start_from)
            if network or not isinstance(start, BCLISTA):
                raise InputError(
                    "--start-from needs a BC-LISTA, and no --variant, --layers or --train"
                )
            same = start.setup == setup and arguments.engine in ("auto", start.engine)
            model = start if same else start.bound_to(setup, arguments.engine)
        else:
            defaults: dict[str, Any] = {
                "variant": "gated" if setup.quadrature else "plus",
                "num_layers": 10,
            }
            model = BCLISTA(setup, engine=arguments.engine, **(defaults | network))
        plan = Plan(
            **{field.name: given[field.name] for field in fields(Plan) if field.name in given}
        )
        report = keras.callbacks.LambdaCallback(
            on_epoch_end=lambda epoch, logs: update(
                epoch + 1,
                plan.epochs,
                f"validation loss {logs['val_loss']:.4g}, NMSE {logs['val_nmse_db']:.1f} dB",
            )
        )
        train(model, plan, arguments.out, [report])
    print(f"Wrote {arguments.out / 'model.keras'}, with learning_curve.png and history.json")
