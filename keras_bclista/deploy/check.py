"""Tries this machine's devices from training to export."""

import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

from keras_bclista.deploy.export import export_model
from keras_bclista.errors import InputError, require_count
from keras_bclista.models.bclista import BCLISTA
from keras_bclista.physics.setup import Setup
from keras_bclista.training.dataset import SyntheticDataset
from keras_bclista.training.losses import NMSELoss

_TOLERANCE = 1e-3


def check_install(num_elements: int, num_steps: int) -> Iterator[str]:
    """A line for each check that passes. The first that fails raises."""
    gpus = tf.config.list_logical_devices("GPU")
    device = gpus[0].name if gpus else "/device:CPU:0"
    yield f"TensorFlow {tf.__version__}, Keras {keras.__version__}"
    yield f"GPUs: {len(gpus)}" if gpus else "GPUs: none found; XLA on the CPU stands in for one"
    if tf.config.experimental.tensor_float_32_execution_enabled():
        yield "TF32 is allowed, so maps may differ from the CPU's by 2e-3"

    setup = Setup.paper(require_count("`elements`", num_elements))
    fmc, maps = SyntheticDataset(setup, batch_size=8)[0]
    with tf.device(device):
        model = BCLISTA(setup, 3, "factored", variant="plus")
        yield _train(model, fmc, maps, require_count("`steps`", num_steps), device)
        predicted = model.predict_on_batch(fmc)
        seconds = _seconds(lambda: model.predict_on_batch(fmc))
    with tf.device("/device:CPU:0"):
        plain = model.rebuilt()
        plain.compile(jit_compile=False)
        expected = plain.predict_on_batch(fmc)
        on_cpu = _seconds(lambda: plain.predict_on_batch(fmc))
    error = np.linalg.norm(predicted - expected) / np.linalg.norm(expected)
    if not error < _TOLERANCE:
        raise InputError(
            f"{device} differs from the CPU by {error:.1e}; unset BCLISTA_ALLOW_TF32, and check "
            "the driver against TensorFlow's version"
        )
    yield (
        f"predicting 8 frames: {1e3 * seconds:.1f} ms, or {1e3 * on_cpu:.1f} ms on the plain CPU; "
        f"they differ by {error:.0e}"
    )
    with tempfile.TemporaryDirectory() as folder:
        for format in ("saved_model", "onnx"):
            start = time.perf_counter()
            export_model(model, Path(folder, format), format)
            yield f"exporting and checking {format}: {time.perf_counter() - start:.1f} s"
    yield "All checks passed."


def _train(model: BCLISTA, fmc: np.ndarray, maps: np.ndarray, num_steps: int, device: str) -> str:
    model.compile(optimizer=keras.optimizers.Adam(0.01), loss=NMSELoss(), jit_compile=True)
    losses: list[float] = []
    times = [
        _seconds(lambda: losses.append(float(model.train_on_batch(fmc, maps))))
        for _ in range(num_steps + 1)
    ]
    if not losses[-1] < losses[0]:
        raise InputError(f"training on {device} did not lower the loss; check the driver")
    return (
        f"training on {device} with XLA: {1e3 * np.median(times[1:]):.1f} ms a step, after "
        f"{times[0]:.1f} s to compile; loss {losses[0]:.2f} to {losses[-1]:.2f}"
    )


def _seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start
