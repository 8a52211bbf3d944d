"""Train BC-LISTA for a setup or for a capture's probe. Run it again to resume."""

import argparse
import json
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from keras_bclista import files
from keras_bclista.cli import options, terminal
from keras_bclista.errors import InputError

if TYPE_CHECKING:
    from keras_bclista.models.bclista import BCLISTA
    from keras_bclista.physics.setup import Setup


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SETUP", help=options.SETUP_SOURCES)
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="for the model and its checkpoints"
    )
    network = parser.add_argument_group("network")
    network.add_argument(
        "--start-from",
        metavar="MODEL",
        help="a preset or .keras file whose network and values to start from",
    )
    network.add_argument(
        "--variant",
        choices=("paper", "plain", "plus", "neighbours", "gated"),
        help="default: gated for I/Q setups, else plus",
    )
    network.add_argument("--layers", dest="num_layers", type=int, metavar="N", help="default: 10")
    network.add_argument(
        "--train",
        nargs="+",
        choices=("steps", "thresholds", "aggregator", "kernels"),
        help="default: steps thresholds",
    )
    network.add_argument(
        "--engine",
        choices=("auto", "conv", "factored", "gram"),
        default="auto",
        help="default: auto",
    )
    plan = parser.add_argument_group("training")
    plan.add_argument("--epochs", type=int, metavar="N", help="default: 20")
    plan.add_argument("--scenes-per-epoch", type=int, metavar="N", help="default: 800")
    plan.add_argument("--batch-size", type=int, metavar="N", help="default: 16")
    plan.add_argument(
        "--learning-rate",
        type=float,
        metavar="X",
        help="at the start; default: 0.03, or 0.001 if the transpose trains; "
        "a tenth with --start-from",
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
    with terminal.progress("Training") as update:
        from keras_bclista.training.trainer import Plan, train

        plan = Plan(**_given(arguments, [field.name for field in fields(Plan)]))
        train(
            _network(arguments, setup),
            plan,
            arguments.out,
            update,
            fine_tune=bool(arguments.start_from),
        )
    if kept := json.loads((arguments.out / "history.json").read_text("utf-8")).get("kept"):
        losses = f"validation loss {kept['first_val_loss']:.4g} to {kept['val_loss']:.4g}"
        print(
            f"Kept epoch {kept['epoch']}: {losses}"
            if kept["epoch"]
            else "No epoch did better, so the first weights were kept"
        )
    print(f"Wrote {arguments.out / 'model.keras'}, with learning_curve.png and history.json")


def _given(arguments: argparse.Namespace, names: list[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _network(arguments: argparse.Namespace, setup: "Setup") -> "BCLISTA":
    from keras_bclista.models.bclista import BCLISTA
    from keras_bclista.zoo.loading import load_solver

    shape = _given(arguments, ["variant", "num_layers", "train"])
    if not arguments.start_from:
        shape = {"variant": "gated" if setup.quadrature else "plus", "num_layers": 10, **shape}
        return BCLISTA(setup, engine=arguments.engine, **shape)
    start = load_solver(arguments.start_from)
    if shape or not isinstance(start, BCLISTA):
        raise InputError("--start-from needs a BC-LISTA, and no --variant, --layers or --train")
    same = start.setup == setup and arguments.engine in ("auto", start.engine)
    return start if same else start.bound_to(setup, arguments.engine)
