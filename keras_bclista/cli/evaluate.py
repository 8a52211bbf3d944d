"""Compare models with TFM and tuned BC-FISTA on the same unseen scenes."""

import argparse
import json
from typing import Any

from keras_bclista.cli import options, terminal

_COLUMNS = {
    "nmse_median_db": ("median NMSE (dB)", ".1f"),
    "nmse_pooled_db": ("pooled NMSE (dB)", ".1f"),
    "detection_rate": ("detected", ".1%"),
    "false_calls_per_scene": ("false calls per scene", ".2f"),
    "position_error_mm": ("position error (mm)", ".3f"),
    "shared_position_error_mm": ("on shared flaws (mm)", ".3f"),
    "regularization": ("lambda", "g"),
    "dynamic_range_db": ("range (dB)", "g"),
}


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
        from keras_bclista.training.evaluation import evaluate
        from keras_bclista.zoo.loading import load_solver
        from keras_bclista.zoo.records import range_warning

        models = {}
        for name in arguments.models:
            models[name] = load_solver(name, setup)
            terminal.warn(range_warning(name, setup))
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
    print(json.dumps(rows, indent=2) if arguments.json else _table(rows))


def _table(rows: list[dict[str, Any]]) -> str:
    lines = [["method", *(title for title, _ in _COLUMNS.values())], ["---"] * (len(_COLUMNS) + 1)]
    for row in rows:
        cells = [
            "" if row[key] is None else format(row[key], style)
            for key, (_, style) in _COLUMNS.items()
        ]
        lines.append([row["method"].replace("|", "\\|"), *cells])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
