"""Compare models with TFM and tuned BC-FISTA on the same unseen scenes."""

import argparse
import json

from keras_bclista.cli import options, terminal


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("models", nargs="+", metavar="MODEL", help="presets or .keras files")
    parser.add_argument("--num-scenes", type=int, default=200, metavar="N", help="default: 200")
    parser.add_argument(
        "--fista-iterations", type=int, default=100, metavar="N", help="default: 100"
    )
    parser.add_argument("--json", action="store_true", help="print a JSON list, not a table")
    options.add_scenes(parser)
    options.add_setup(parser, default="the first model's own")


def run(arguments: argparse.Namespace) -> None:
    setup = options.setup(arguments, arguments.setup)
    with terminal.progress("Evaluating") as update:
        from keras_bclista import zoo
        from keras_bclista.training.evaluation import evaluate, markdown_table

        models = {}
        for name in arguments.models:
            models[name] = zoo.load_solver(name, setup, terminal.warn)
            setup = setup or models[name].setup
        assert setup
        rows = evaluate(
            models,
            setup,
            arguments.scenes,
            arguments.num_scenes,
            arguments.fista_iterations,
            arguments.snr_db,
            arguments.seed,
            update,
        )
    print(json.dumps(rows, indent=2) if arguments.json else markdown_table(rows))
