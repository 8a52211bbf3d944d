"""Compares every output of an export, in its own runtime, with the Keras model's."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import tensorflow as tf

from keras_bclista.deploy import runtime
from keras_bclista.deploy.signature import Signature
from keras_bclista.errors import InputError, Notice
from keras_bclista.models.base import SetupModel

_POSITION_TOLERANCE_WAVELENGTHS = 0.1  # under half a pixel


def verify(signature: Signature, written: Path) -> None:
    frames = [{name: each[[at]] for name, each in signature.trial.items()} for at in (0, 1)]
    batches = [signature.trial] if signature.loops else frames
    with _full_precision():
        expected = _joined([in_keras(signature, frame) for frame in frames])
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
        if differing := list(differences(signature, actual, expected)):
            raise InputError(
                f"the export differs from the Keras model in {', '.join(differing)}, so nothing "
                "was written; check the weights for NaN, or try another format"
            )
    for table in _table_columns(signature):
        if table in expected and not expected[table].any():
            text = (
                f"the Keras model itself lists no {table} in simulated frames with clear flaws, so "
                "no row could be compared; check the region, the detector and `min_probability`"
            )
            warnings.warn(text, Notice, stacklevel=3)


def in_keras(signature: Signature, batch: runtime.Outputs) -> runtime.Outputs:
    outputs = signature({name: tf.constant(values) for name, values in batch.items()})
    return {name: np.asarray(values) for name, values in outputs.items()}


def _table_columns(signature: Signature) -> Mapping[str, tuple[str, ...]]:
    return getattr(signature.model, "table_columns", {})


def differences(
    signature: Signature, actual: runtime.Outputs, expected: runtime.Outputs
) -> Iterator[str]:
    """The outputs, or the columns of tables, that differ by more than rounding."""
    for name, wanted in expected.items():
        found = actual.get(name)
        if found is None or (found.shape, found.dtype) != (wanted.shape, wanted.dtype):
            yield name
        elif name == signature.outputs[0] and np.isnan(wanted).any():
            yield name  # the trial frames are whole, so the model itself is at fault
        elif columns := _table_columns(signature).get(name):
            for index, column in enumerate(columns):
                if not _agree(signature, column, found[..., index], wanted[..., index]):
                    yield f"{column} of {name}"
        elif not _agree(signature, name, found, wanted):
            yield name


def _agree(signature: Signature, name: str, found: np.ndarray, wanted: np.ndarray) -> bool:
    if wanted.dtype.kind != "f":
        return np.array_equal(found, wanted)
    if np.any(np.isnan(found) != np.isnan(wanted)):
        return False
    error = np.nan_to_num(found - wanted)
    if name.endswith("_mm") and signature.setup:
        tolerance_mm = 1e3 * signature.setup.wavelength * _POSITION_TOLERANCE_WAVELENGTHS
        return bool(np.abs(error).max() <= tolerance_mm)
    size = np.linalg.norm(np.nan_to_num(wanted))
    tolerance = getattr(signature.model, "export_tolerance", SetupModel.export_tolerance)
    return bool(np.linalg.norm(error) <= tolerance * size)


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
