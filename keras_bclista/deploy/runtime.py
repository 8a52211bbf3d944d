"""Runs an export in the runtime it was made for."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from keras_bclista.deploy import metadata
from keras_bclista.errors import InputError
from keras_bclista.physics.setup import Setup, stored_setup


@dataclass(frozen=True)
class ExportedModel:
    kind: str
    setup: Setup
    run: Callable[[np.ndarray], np.ndarray]

    @property
    def is_solver(self) -> bool:
        return self.kind not in ("ForwardModel", "AdjointModel")

    @property
    def takes_raw_frames(self) -> bool:
        return self.kind == "Inspector"

    def __call__(self, batch: np.ndarray) -> np.ndarray:
        return np.asarray(self.run(np.asarray(batch, np.float32)))


def versions(folder: Path) -> dict[int, Path]:
    """The numbered folders of a TF-Serving model."""
    paths = folder.iterdir() if folder.is_dir() else []
    return {int(path.name): path for path in paths if path.name.isascii() and path.name.isdigit()}


def is_saved_model(path: Path) -> bool:
    return (path / "saved_model.pb").is_file()


def is_exported(name: str) -> bool:
    path = Path(name)
    if path.is_file():
        return path.suffix != ".keras"
    return is_saved_model(path) or bool(versions(path))


def load_exported(name: str) -> ExportedModel:
    """An ONNX file, a SavedModel, or the newest version in a TF-Serving model folder."""
    path = Path(name)
    if not is_saved_model(path) and (numbered := versions(path)):
        path = numbered[max(numbered)]
    try:
        description, run = _load_onnx(path) if path.is_file() else _load_saved_model(path)
        version, kind, setup = (description[key] for key in ("format_version", "model", "setup"))
    except Exception as error:  # each runtime has its own exceptions
        raise InputError(
            f"{name} is not a model written by bclista export, or is damaged; export it again"
        ) from error
    if version > metadata.EXPORT_FORMAT:
        raise InputError(
            f"{name} has export format {version}, newer than this release; upgrade keras-bclista"
        )
    return ExportedModel(kind, stored_setup(setup), run)


def _load_onnx(path: Path) -> tuple[dict[str, Any], Callable[[np.ndarray], Any]]:
    import onnxruntime  # only users of ONNX should wait for it

    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3
    session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
    properties = session.get_modelmeta().custom_metadata_map
    description = {
        key: json.loads(properties[key])
        for key in ("format_version", "model", "setup", "input", "output")
    }
    source, target = description["input"]["name"], description["output"]["name"]
    return description, lambda batch: session.run([target], {source: batch})[0]


def _load_saved_model(path: Path) -> tuple[dict[str, Any], Callable[[np.ndarray], Any]]:
    description = json.loads((path / "assets" / metadata.ASSET_NAME).read_text(encoding="utf-8"))
    loaded = tf.saved_model.load(str(path))
    source, target = description["input"]["name"], description["output"]["name"]

    def run(batch: np.ndarray) -> Any:
        return loaded.signatures["serving_default"](**{source: batch})[target]

    return description, run
