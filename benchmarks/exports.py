"""Exported inspections against `reconstruct`, in processes that cannot import the package.

Prints the table of docs/deployment.md.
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

CONSUMER = Path(__file__).parents[1] / "tests" / "consumer.py"
CAPTURES = ("aluminium_notch", "cracks", "capped_weld")


def row(capture: kb.Capture, options: dict, folder: Path) -> list[str]:
    flaws = kb.reconstruct(capture, **options).flaws
    expected = np.array([(row.x_mm, row.z_mm, row.length_mm, row.height_mm) for row in flaws])
    inspector, fmc = kb.build_inspector(capture, **options), capture.fmc()
    cells = [f"`{Path(capture.source).name}`", str(len(expected))]
    for runtime, name in [("saved_model", "model"), ("onnx", "model.onnx")]:
        path = kb.export_model(inspector, folder / name, flaws=True)
        np.save(f"{path}.in.npy", [fmc, fmc + np.abs(fmc).max()])  # as from an unsigned digitiser
        subprocess.run([sys.executable, CONSUMER, runtime, path], check=True, capture_output=True)
        outputs = np.load(f"{path}.out.npz")
        misses = []
        for found, count in zip(outputs["flaws"], outputs["num_flaws"], strict=True):
            apart = np.linalg.norm(expected[:, None, :2] - found[:count, :2], axis=2)
            sizes = np.abs(found[apart.argmin(axis=1), 2:4] - expected[:, 2:])
            misses.append([abs(count - len(expected)), apart.min(axis=1).max(), sizes.max()])
        extra, distance, size = np.max(misses, axis=0)
        differing = f"; {extra:.0f} more or fewer" * bool(extra)
        cells += [f"{distance:.3f} mm, {size:.3f} mm{differing}", f"{outputs['seconds']:.2f}"]
    return [*cells, f"{path.stat().st_size / 1e6:.0f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the captures are")
    parser.add_argument("names", nargs="*", default=CAPTURES)
    arguments = parser.parse_args()
    os.environ["TIMED_RUNS"] = "8"
    by_name = {Path(case["file"]).stem: case for case in cases()}

    def measured(case: dict) -> list[str]:
        with tempfile.TemporaryDirectory() as folder:
            capture = kb.read_capture(arguments.folder / case["file"], **case["settings"])
            return row(capture, case["options"], Path(folder))

    header = ["capture", "flaws", "TensorFlow: worst", "s", "ONNX Runtime: worst", "s", "MB"]
    table(header, (measured(by_name[name]) for name in arguments.names))
