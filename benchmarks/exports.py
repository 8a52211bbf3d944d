"""Exported inspections against `reconstruct`, in processes that cannot import the package.

Prints the table of docs/results.md, or with --all a line for each capture in ONNX Runtime.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from measured import cases, table

import keras_bclista as kb
from keras_bclista.inspection.frame.table import Outcome
from keras_bclista.models.detector import KINDS

CONSUMER = Path(__file__).parents[1] / "tests" / "consumer.py"
CAPTURES = ("aluminium_notch", "cracks", "capped_weld")


def compared(result: kb.Result, outputs: dict, frame: int) -> tuple[float, float]:
    """The worst difference in a flaw's position and size, in mm; infinite if the counts, a kind or
    the outcome differ."""
    found = outputs["flaws"][frame, : outputs["num_flaws"][frame]]
    outcome = Outcome(outputs["outcome"][frame]).name.lower()
    kinds = [KINDS[int(kind)].partition("_from_")[0] for kind in found[:, 6]]
    if (outcome, kinds) != (result.report["outcome"], [flaw.kind for flaw in result.flaws]):
        return np.inf, np.inf
    expected = [(row.x_mm, row.z_mm, row.length_mm, row.height_mm) for row in result.flaws]
    errors = np.abs(found[:, :4] - np.reshape(expected, (-1, 4)))
    return errors[:, :2].max(initial=0), errors[:, 2:].max(initial=0)


def row(capture: kb.Capture, options: dict, folder: Path, runtimes: dict[str, str]) -> list[str]:
    result = kb.reconstruct(capture, **options)
    inspector = kb.build_inspector(capture, **options)
    fmc = capture.fmc()
    cells = [f"`{Path(capture.source).name}`", result.report["outcome"], str(len(result.flaws))]
    for runtime, name in runtimes.items():
        path = kb.export_model(inspector, folder / name, flaws=True)
        np.save(f"{path}.in.npy", [fmc, fmc + np.abs(fmc).max()])  # as from an unsigned digitiser
        subprocess.run([sys.executable, CONSUMER, runtime, path], check=True, capture_output=True)
        outputs = np.load(f"{path}.out.npz")
        distance, size = np.max([compared(result, outputs, frame) for frame in (0, 1)], axis=0)
        cells += [f"{distance:.3f} mm, {size:.3f} mm", f"{outputs['seconds']:.2f}"]
    return cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the captures are")
    parser.add_argument("names", nargs="*")
    parser.add_argument("--all", action="store_true", help="every capture, but only as ONNX")
    arguments = parser.parse_args()
    os.environ["TIMED_RUNS"] = "1" if arguments.all else "8"
    by_name = {Path(case["file"]).stem: case for case in cases()}
    runtimes = {} if arguments.all else {"saved_model": "model"}
    runtimes["onnx"] = "model.onnx"

    def measured(case: dict) -> list[str]:
        with tempfile.TemporaryDirectory() as folder:
            capture = kb.read_capture(arguments.folder / case["file"], **case["settings"])
            return row(capture, case["options"], Path(folder), runtimes)

    by_runtime = [each for name in runtimes for each in (f"{name}: worst", "s")]
    names = arguments.names or (by_name if arguments.all else CAPTURES)
    header = ["capture", "outcome", "flaws", *by_runtime]
    table(header, (measured(by_name[name]) for name in names))
