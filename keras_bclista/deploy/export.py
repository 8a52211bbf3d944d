"""Exports that are checked in their target runtime before they replace anything."""

import glob
import os
from pathlib import Path
from typing import Any

import keras
import tensorflow as tf

from keras_bclista import files
from keras_bclista.deploy import runtime
from keras_bclista.deploy.saved_model import write_saved_model
from keras_bclista.deploy.signature import Signature
from keras_bclista.deploy.verify import verify
from keras_bclista.errors import InputError
from keras_bclista.models.base import SetupModel

FORMATS = ("onnx", "saved_model", "serving")
_OTHER_SUFFIXES = (
    ".tflite",
    ".keras",
    ".h5",
    ".hdf5",
    ".pb",
    ".xml",
    ".pt",
    ".pth",
    ".ort",
    ".zip",
)


def export_model(
    model: keras.Model,
    path: str | os.PathLike[str],
    format: str | None = None,
    *,
    indications: bool = False,
    loops: bool = True,
    flaws: bool = False,
    example: Any = None,
) -> Path:
    """Export a model so that it runs without this package. If anything fails, `path` stays as it
    was.

    Args:
        model: Any Keras model, such as a solver, or an `Inspector`, which takes raw frames.
        path: The file or folder to write.
        format: "onnx", "saved_model", or "serving", which adds the next numbered version to a
            TF-Serving model folder. By default "onnx" if `path` ends in `.onnx`, or else
            "saved_model".
        indications: Also return an `Inspector`'s indications, back wall and TFM image.
        loops: Without them the graph takes one frame and has no control flow, as OpenVINO needs.
            It cannot be served.
        flaws: Also return an `Inspector`'s table of sized flaws, in mm.
        example: A batch of inputs, on which the export is checked. It is needed for a model that
            does not know their shapes, and as a dict for a solver that is to take a `mask`.

    Returns:
        The path that was written.
    """
    destination = Path(path)
    if not format and destination.suffix.lower() in _OTHER_SUFFIXES:
        raise InputError(
            f"{destination.name} names a format that export_model does not write; end the name in "
            ".onnx, or give a folder for a SavedModel. For .keras use model.save, and for .tflite "
            'model.export(path, format="litert")'
        )
    format = format or ("onnx" if destination.suffix == ".onnx" else "saved_model")
    if format not in FORMATS:
        raise InputError(f"unknown format {format!r}; choose from {', '.join(FORMATS)}")
    if format == "serving" and not loops:
        raise InputError(
            "a server joins frames into batches, and a graph without loops takes only one; keep "
            "the loops, or export it as a saved_model"
        )
    if not isinstance(model, keras.Model):
        raise InputError(f"export_model takes a Keras model, not a {type(model).__name__}")
    near = files.require_writable(destination, folder=format != "onnx")
    if format == "saved_model" and near == destination:
        if any(destination.iterdir()) and not runtime.is_saved_model(destination):
            raise InputError(
                f"{destination} holds other files, which would be lost; give a new folder"
            )
        near = destination.resolve().parent
    if format == "serving" and runtime.is_saved_model(destination):
        raise InputError(
            f"{destination} is itself a SavedModel; give the folder that holds the versions"
        )

    signature = Signature(_on_one_device(model), indications, loops, flaws, example)
    with files.staging(near) as scratch:
        written = scratch / (destination.name if format == "onnx" else "model")
        if format == "onnx":
            from keras_bclista.deploy import onnx_model  # the converter is slow to import

            onnx_model.write_onnx(signature, written)
        else:
            write_saved_model(signature, written, is_served=format == "serving")
        verify(signature, written)
        destination.parent.mkdir(parents=True, exist_ok=True)
        if format == "serving":
            return _add_version(written, destination)
        if format == "onnx":
            _replace_onnx(written, destination)
        else:
            files.replace_folder(written, destination.resolve())
    return destination


def _on_one_device(model: keras.Model) -> keras.Model:
    """Weights made under a distribution strategy would be exported once per replica."""
    values = [weight.value for weight in model.weights]
    if not any(isinstance(value, tf.distribute.DistributedValues) for value in values):
        return model
    if tf.distribute.has_strategy():
        raise InputError("call export_model outside the strategy's scope")
    if isinstance(model, SetupModel):
        copy = model.rebuilt(
            engine=model.engine if getattr(model, "folded", False) else model.operator.name
        )
    else:
        copy = type(model).from_config(model.get_config())
        if not copy.built:
            copy.build_from_config(model.get_build_config())
    copy.set_weights(model.get_weights())
    return copy


def _replace_onnx(written: Path, destination: Path) -> None:
    """The data file goes first: until the model follows, the old pair is untouched."""
    pattern = f"{glob.escape(destination.name)}.{'[0-9a-f]' * 8}.data"
    outdated = list(destination.parent.glob(pattern))
    for data in written.parent.glob(pattern):
        data.rename(destination.with_name(data.name))
    written.replace(destination)
    for data in outdated:
        data.unlink()


def _add_version(written: Path, folder: Path) -> Path:
    folder.mkdir(exist_ok=True)
    while True:
        target = folder / str(max(runtime.versions(folder), default=0) + 1)
        try:
            return written.rename(target)
        except OSError:
            if not target.exists():  # otherwise another export took the number first
                raise
