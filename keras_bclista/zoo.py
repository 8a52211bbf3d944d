"""Presets: folders that hold a model's config, its learned weights and a card."""

import json
import os
import warnings
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import keras

from keras_bclista import files
from keras_bclista.errors import InputError
from keras_bclista.io.geometry import read_text
from keras_bclista.models.bcfista import BCFISTA
from keras_bclista.models.bclista import BCLISTA
from keras_bclista.models.solver import Solver
from keras_bclista.physics.setup import Setup
from keras_bclista.training.probes import traits

PRESET_FORMAT = 1
_CLASSES: dict[str, type[Solver]] = {"BCFISTA": BCFISTA, "BCLISTA": BCLISTA}
_CONFIG, _WEIGHTS, _CARD = "config.json", "model.weights.h5", "README.md"
# A wheel holds the presets inside the package, and a clone beside it.
_BUILT_IN = next(
    (path for parent in Path(__file__).parents[:2] if (path := parent / "saved_models").is_dir()),
    Path(__file__).with_name("saved_models"),
)

PathLike = str | os.PathLike[str]


def list_presets() -> list[str]:
    """The names of the presets that ship with the package."""
    return sorted(path.parent.name for path in _BUILT_IN.glob(f"*/{_CONFIG}"))


def from_preset(preset: PathLike, setup: Setup | None = None, engine: str | None = None) -> Solver:
    """Load a preset by its name or its folder.

    `bclista_universal` binds to any `setup`, with a warning outside the range it was trained on.
    """
    if setup is not None and (outside := outside_trained_range(preset, setup)):
        warnings.warn(f"{preset} was not trained for {'; '.join(outside)}", stacklevel=2)
    return build_preset(preset, setup, engine)


def save_preset(
    model: Solver,
    folder: PathLike,
    description: str = "",
    trained_range: Mapping[str, tuple[float, float]] | None = None,
) -> None:
    """Write a folder that `from_preset` loads. A `trained_range` lets it bind to other setups."""
    if type(model) not in _CLASSES.values():
        raise InputError(f"a preset holds a BCFISTA or a BCLISTA, not a {type(model).__name__}")
    if trained_range and not (
        model.takes_backprojection and trained_range.keys() <= traits(model.setup).keys()
    ):
        raise InputError(
            f"trained_range needs a fixed transpose, and keys from {list(traits(model.setup))}"
        )
    record = {
        "format_version": PRESET_FORMAT,
        "description": description,
        "class_name": type(model).__name__,
        "trained_range": trained_range,
        "config": model.get_config(),
    }
    with files.new_files(Path(folder)) as scratch:
        (scratch / _CONFIG).write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
        # A bare container leaves out the optimizer's state, which is twice the weights.
        _weights_of(model).save_weights(scratch / _WEIGHTS)
        if not Path(folder, _CARD).exists():
            (scratch / _CARD).write_text(
                f"# {Path(folder).name}\n\n{description}\n", encoding="utf-8"
            )


def _weights_of(model: Solver) -> keras.Model:
    container = keras.Model(name="preset")
    container.parts = {
        name: getattr(model, name)
        for name in ["update"] + ["operator"] * (not model.takes_backprojection)
        if hasattr(model, name)
    }
    container.built = True
    return container


def locate(preset: PathLike) -> Path:
    folder = _BUILT_IN / preset if preset in list_presets() else Path(preset)
    if not (folder / _CONFIG).is_file():
        raise InputError(
            f"{preset} is neither a preset nor a model's file or folder; "
            f"the presets are {', '.join(list_presets())}"
        )
    return folder


def read_record(preset: PathLike) -> dict[str, Any]:
    path = locate(preset) / _CONFIG
    try:
        record = dict(json.loads(read_text(path)))
        if record["format_version"] > PRESET_FORMAT:
            raise InputError(
                f"{path} has preset format {record['format_version']}, newer than this release's "
                f"{PRESET_FORMAT}; upgrade keras-bclista"
            )
        return {**record, "setup": Setup.from_json(json.dumps(record["config"]["setup"]))}
    except InputError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is not a preset's config ({error!r}); save the preset again"
        ) from None


def binds_to_any_setup(name: PathLike) -> bool:
    is_preset = name in list_presets() or Path(name, _CONFIG).is_file()
    return is_preset and bool(read_record(name).get("trained_range"))


def outside_trained_range(preset: PathLike, setup: Setup) -> list[str]:
    """Each way in which `setup` differs from what a preset for any setup was trained on."""
    record, values = read_record(preset), traits(setup)
    limits = record.get("trained_range") or {}
    outside = [
        f"{name} = {values[name]:.3g} (trained on {low:g} to {high:g})"
        for name, (low, high) in limits.items()
        if not low * 0.999 <= values[name] <= high * 1.001
    ]
    if limits and setup.quadrature != record["setup"].quadrature:
        outside.append(f"quadrature = {setup.quadrature}")
    return outside


def build_preset(preset: PathLike, setup: Setup | None, engine: str | None) -> Solver:
    record = read_record(preset)
    setup = setup or record["setup"]
    if setup != record["setup"] and not record.get("trained_range"):
        raise InputError(f"{preset} was made for one setup; bclista_universal binds to any")
    config = {
        **record["config"],
        "setup": setup.model_dump(),
        **({"engine": engine} if engine else {}),
    }
    try:
        model = _CLASSES[record["class_name"]].from_config(config)
        _weights_of(model).load_weights(locate(preset) / _WEIGHTS)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"the weights of {preset} are missing or damaged, or belong to another engine; "
            "save the preset again, or keep its own engine"
        ) from error
    return model


def read_card(preset: PathLike) -> str:
    return read_text(locate(preset) / _CARD)


def load_model(
    source: PathLike, setup: Setup | None = None, warn: Callable[[str], None] = warnings.warn
) -> Any:
    """A preset by name or folder, or a `.keras` file. Only some presets take another `setup`."""
    if source in list_presets() or not Path(source).is_file():
        if setup is not None and (outside := outside_trained_range(source, setup)):
            warn(f"{source} was not trained for {'; '.join(outside)}")
        return build_preset(source, setup, None)
    try:
        model = keras.saving.load_model(source, compile=False)
    except (OSError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"{source} is not a .keras model of this package, or is damaged; save it again"
        ) from error
    if setup not in (None, getattr(model, "setup", None)):
        raise InputError(f"{source} was made for another setup; bclista_universal binds to any")
    return model


def load_solver(
    source: PathLike, setup: Setup | None = None, warn: Callable[[str], None] = warnings.warn
) -> Solver:
    model = load_model(source, setup, warn)
    if not isinstance(model, Solver):
        raise InputError(f"{source} is a {type(model).__name__}; give a BCFISTA or a BCLISTA")
    return model
