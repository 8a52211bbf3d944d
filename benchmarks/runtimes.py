"""Exports without loops in OpenVINO and LiteRT. Prints a table of docs/results.md.

It needs `pip install --no-deps openvino`, which leaves out its telemetry.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scoring import table

import keras_bclista as kb
from keras_bclista.simulation.phantom import DEMO_FLAWS, DEMO_WALL_MM, Phantom, demo_setup

# isort: split
import openvino
import tensorflow as tf

NUM_SIZED = 4  # without loops, the weaker flaws are listed as plain points


def in_openvino(path: Path, fmc: np.ndarray) -> dict[str, np.ndarray]:
    model = openvino.Core().compile_model(path, "CPU", {"INFERENCE_PRECISION_HINT": "f32"})
    return {name: values for port, values in model(fmc).items() for name in port.names}


def in_litert(path: Path, fmc: np.ndarray) -> dict[str, np.ndarray]:
    content = tf.lite.TFLiteConverter.from_saved_model(str(path)).convert()
    return tf.lite.Interpreter(model_content=content).get_signature_runner()(fmc=fmc)


def rows(folder: Path) -> Iterator[list[str]]:
    Phantom(demo_setup(), DEMO_FLAWS, DEMO_WALL_MM).save(folder / "a.mfmc")
    capture = kb.read_capture(folder / "a.mfmc")
    inspector, fmc = kb.build_inspector(capture), capture.fmc()[None]
    expected = {name: np.asarray(values) for name, values in inspector(fmc).items()}
    runtimes = [("OpenVINO", in_openvino, "a.onnx"), ("LiteRT", in_litert, "saved_model")]
    for name, run, file in runtimes:
        found = run(kb.export_model(inspector, folder / file, flaws=True, loops=False), fmc)
        maps, flaws = (found[key] - expected[key] for key in ("reflectivity", "flaws"))
        yield [
            name,
            f"{np.linalg.norm(maps) / np.linalg.norm(expected['reflectivity']):.0e}",
            f"{found['num_flaws'][0]} of {expected['num_flaws'][0]}",
            f"{np.abs(flaws[0, :NUM_SIZED, :4]).max():.3f}",
        ]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        header = ["runtime", "error of the map", "flaws", "worst position or size (mm)"]
        table(header, rows(Path(scratch)))
