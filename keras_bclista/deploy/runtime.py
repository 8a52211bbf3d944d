"""Runs an export in the runtime it was made for."""

import functools
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from keras_bclista.deploy import metadata
from keras_bclista.deploy.saved_model import SERVING_SIGNATURES, request_inputs
from keras_bclista.errors import InputError
from keras_bclista.physics.setup import Setup, stored_setup

Outputs = dict[str, np.ndarray]
Run = Callable[[dict[str, np.ndarray]], Outputs]


@dataclass(frozen=True)
class ExportedModel:
    """`signatures` are the ways to run a batch, the default one first."""

    kind: str
    stated_setup: Setup | None
    input_names: tuple[str, ...]
    output_name: str
    signatures: tuple[Run, ...]

    @property
    def is_solver(self) -> bool:
        is_imager = (*self.input_names, self.output_name) == ("fmc", "reflectivity")
        return is_imager and self.kind != "AdjointModel" and self.stated_setup is not None

    @property
    def setup(self) -> Setup:
        if self.stated_setup is None:
            raise InputError(f"this export of a {self.kind} has no setup")
        return self.stated_setup

    @property
    def takes_raw_frames(self) -> bool:
        return self.kind == "Inspector"

    def __call__(self, batch: np.ndarray) -> np.ndarray:
        return self.signatures[0]({self.input_names[0]: np.asarray(batch, np.float32)})[
            self.output_name
        ]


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
        description, runs = _load_onnx(path) if path.is_file() else _load_saved_model(path)
        version, kind, setup = (description[key] for key in ("format_version", "model", "setup"))
        inputs = tuple(each["name"] for each in description.get("inputs", [description["input"]]))
        output_name = description["output"]["name"]
    except Exception as error:  # each runtime has its own exceptions
        raise InputError(
            f"{name} is not a model written by bclista export, or is damaged; export it again"
        ) from error
    if version > metadata.EXPORT_FORMAT:
        raise InputError(
            f"{name} has export format {version}, newer than this release; upgrade keras-bclista"
        )
    return ExportedModel(kind, setup and stored_setup(setup), inputs, output_name, runs)


def _load_onnx(path: Path) -> tuple[dict[str, Any], tuple[Run, ...]]:
    import onnxruntime  # only users of ONNX should wait for it

    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3
    session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
    properties = session.get_modelmeta().custom_metadata_map
    description = {
        key: json.loads(properties[key])
        for key in ("format_version", "model", "setup", "input", "inputs", "output")
        if key in properties
    }
    names = [port.name for port in session.get_outputs()]

    def run(batch: dict[str, np.ndarray]) -> Outputs:
        values = session.run(names, batch)
        return dict(zip(names, values, strict=True))

    return description, (run,)


def _load_saved_model(path: Path) -> tuple[dict[str, Any], tuple[Run, ...]]:
    description = json.loads((path / "assets" / metadata.ASSET_NAME).read_text(encoding="utf-8"))
    loaded = tf.saved_model.load(str(path))

    def run(signature: str, batch: dict[str, np.ndarray]) -> Outputs:
        inputs = request_inputs(signature, batch)
        outputs = loaded.signatures[signature](**inputs)
        return {name: values.numpy() for name, values in outputs.items()}

    names = [name for name in SERVING_SIGNATURES if name in loaded.signatures]
    return description, tuple(functools.partial(run, name) for name in names)
