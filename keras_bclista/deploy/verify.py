"""Compares every output of an export, in its own runtime, with the Keras model's."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tensorflow as tf

from keras_bclista.deploy import runtime
from keras_bclista.deploy.signature import Signature
from keras_bclista.errors import InputError, Notice
from keras_bclista.layers.compiled import eager
from keras_bclista.models.base import SetupModel

_POSITION_TOLERANCE_WAVELENGTHS = 0.1  # under half a pixel


def verify(signature: Signature, written: Path, batch: np.ndarray) -> None:
    # A graph without loops takes one frame at a time.
    batches = [batch] if signature.loops else np.split(batch, len(batch))
    with _full_precision():
        frames = [eager(signature)(frame[None]) for frame in batch]
    expected = _joined(frames)
    try:
        with _full_precision():
            exported = runtime.load_exported(str(written))
            by_signature = [_joined([run(each) for each in batches]) for run in exported.signatures]
    except Exception as error:  # each runtime has its own exceptions
        cause = " ".join(str(error.__cause__ or error).split())[:300]
        raise InputError(
            f"the export does not run, so nothing was written ({cause}); try another format"
        ) from error
    for actual in by_signature:
        if differing := list(differences(signature.model, actual, expected)):
            raise InputError(
                f"the export differs from the Keras model in {', '.join(differing)}, so nothing "
                "was written; check the weights for NaN, or try another format"
            )
    for table in signature.model.table_columns:
        if table in expected and not expected[table].any():
            text = (
                f"the Keras model itself lists no {table} in simulated frames with clear flaws, so "
                "no row could be compared; check the region, the detector and `min_probability`"
            )
            warnings.warn(text, Notice, stacklevel=3)


def differences(
    model: SetupModel, actual: runtime.Outputs, expected: runtime.Outputs
) -> Iterator[str]:
    """The outputs, or the columns of tables, that differ by more than rounding."""
    for name, wanted in expected.items():
        found = actual.get(name)
        if found is None or (found.shape, found.dtype) != (wanted.shape, wanted.dtype):
            yield name
        elif name == model.output_name and np.isnan(wanted).any():
            yield name  # the trial frames are whole, so the model itself is at fault
        elif columns := model.table_columns.get(name):
            for index, column in enumerate(columns):
                if not _agree(model, column, found[..., index], wanted[..., index]):
                    yield f"{column} of {name}"
        elif not _agree(model, name, found, wanted):
            yield name


def _agree(model: SetupModel, name: str, found: np.ndarray, wanted: np.ndarray) -> bool:
    if np.any(np.isnan(found) != np.isnan(wanted)):
        return False
    error = np.nan_to_num(found - wanted)
    if wanted.dtype.kind == "i":
        return not error.any()
    if name.endswith("_mm"):
        tolerance_mm = 1e3 * model.setup.wavelength * _POSITION_TOLERANCE_WAVELENGTHS
        return bool(np.abs(error).max() <= tolerance_mm)
    size = np.linalg.norm(np.nan_to_num(wanted))
    return bool(np.linalg.norm(error) <= model.export_tolerance * size)


def _joined(batches: list[runtime.Outputs]) -> runtime.Outputs:
    return {name: np.concatenate([each[name] for each in batches]) for name in batches[0]}


@contextlib.contextmanager
def _full_precision() -> Iterator[None]:
    """With TF32 a GPU is off by more than the tolerance, which is no fault of the export."""
    allowed = tf.config.experimental.tensor_float_32_execution_enabled()
    tf.config.experimental.enable_tensor_float_32_execution(False)
    try:
        yield
    finally:
        tf.config.experimental.enable_tensor_float_32_execution(allowed)
