"""A Keras model from whatever the user names: a preset, its folder, or a `.keras` file."""

import zipfile
from pathlib import Path
from typing import Any

import keras

from keras_bclista.errors import InputError
from keras_bclista.models.solver import Solver
from keras_bclista.physics.setup import Setup
from keras_bclista.zoo import records
from keras_bclista.zoo.presets import build_preset
from keras_bclista.zoo.records import PathLike


def load_model(source: PathLike, setup: Setup | None = None) -> Any:
    """Only some presets take another `setup`."""
    if source in records.list_presets() or not Path(source).is_file():
        return build_preset(source, setup)
    try:
        model = keras.saving.load_model(source, compile=False)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{source} is not a .keras model of this package, or is damaged; save it again"
        ) from error
    if setup not in (None, getattr(model, "setup", None)):
        raise InputError(f"{source} was made for another setup; bclista_universal_v2 binds to any")
    return model


def load_solver(source: PathLike, setup: Setup | None = None) -> Solver:
    model = load_model(source, setup)
    if not isinstance(model, Solver):
        raise InputError(f"{source} is a {type(model).__name__}; give a BCFISTA or a BCLISTA")
    return model
