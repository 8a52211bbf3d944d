"""What must be arranged before TensorFlow, Keras and ONNX Runtime are imported."""

import importlib
import os
import platform
from collections.abc import Mapping, Sequence
from typing import Any

import wrapt

WRONG_BACKEND = "keras_bclista needs Keras' TensorFlow backend; set KERAS_BACKEND=tensorflow"


def load(module: str) -> Any:
    """Import one of the package's modules."""
    try:
        return importlib.import_module(f"keras_bclista.{module}")
    except ModuleNotFoundError as error:
        if error.name in ("jax", "torch", "openvino"):  # Keras was told to use one of these
            raise ImportError(WRONG_BACKEND) from error
        raise


def set_defaults() -> None:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    # Otherwise the first process claims nearly all of a GPU's memory, and its workers get none.
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
    if platform.machine().lower() in ("x86_64", "amd64"):
        # TensorFlow leaves oneDNN off on AMD processors, where the engines need it as much.
        os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "1")


def keep_full_precision() -> None:
    """TF32, the default from Ampere GPUs on, puts maps off by 2e-3. It has no switch per op."""
    import tensorflow as tf

    if not os.environ.get("BCLISTA_ALLOW_TF32"):
        tf.config.experimental.enable_tensor_float_32_execution(False)


def register_with_keras(classes: Mapping[str, Sequence[str]]) -> None:
    """Let `keras.saving.load_model` find classes whose modules have not been imported yet."""

    def stand_in(module: str, name: str) -> type:
        def from_config(config: dict[str, Any]) -> Any:
            return getattr(load(module), name).from_config(config)

        return type(name, (), {"from_config": staticmethod(from_config)})

    def register(keras: Any) -> None:
        known = keras.saving.get_custom_objects()
        for module, names in classes.items():
            for name in names:
                known.setdefault(f"keras_bclista>{name}", stand_in(module, name))

    wrapt.register_post_import_hook(register, "keras")
