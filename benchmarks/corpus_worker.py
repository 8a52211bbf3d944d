"""Runs `reconstruct` on the frames named on standard input, for `corpus.py`.

Any version can be scored: one that takes no `part` is not given a weld's drawing.
"""

import gc
import inspect
import json
import sys
import time
from pathlib import Path

import keras_bclista as kb


def quicken() -> None:
    """Most of a worker's time goes into starting small operations."""
    import keras
    import tensorflow as tf

    keras.config.disable_traceback_filtering()
    tf.debugging.disable_traceback_filtering()
    gc.set_threshold(100_000, 20, 20)


def main(out: Path, choices: dict[str, str]) -> None:
    for capture in map(Path, sys.stdin.read().splitlines()):
        case, start = json.loads(capture.with_suffix(".json").read_text()), time.time()
        options = case["options"] | choices
        if case["drawing"] and "part" in inspect.signature(kb.reconstruct).parameters:
            options["part"] = kb.Part.model_validate(case["drawing"])
        try:
            result = kb.reconstruct(kb.read_capture(capture), **options)
        except kb.InputError as error:
            listed = {"outcome": "refused", "verdict": str(error), "rows": [], "thickness_mm": None}
        else:
            names = ("x_mm", "z_mm", "length_mm", "amplitude_db", "height_mm", "probability")
            rows = [[getattr(row, name, 1.0) for name in names] for row in result.flaws]
            verdict = result.report.get("verdict")
            plain = "inconclusive" if verdict else "flaws" if rows else "clear"
            listed = {
                "outcome": result.report.get("outcome", plain),
                "verdict": verdict,
                "rows": rows,
                "thickness_mm": result.report.get("thickness_mm"),
            }
        partial = out / f"{capture.stem}.partial"
        partial.write_text(json.dumps({**listed, "seconds": time.time() - start}))
        partial.replace(partial.with_suffix(".json"))


if __name__ == "__main__":
    quicken()
    main(Path(sys.argv[1]), json.loads(sys.argv[2]))
