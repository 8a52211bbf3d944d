"""A model to a preset's folder, and back."""

import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import keras

from keras_bclista import files
from keras_bclista.errors import InputError
from keras_bclista.layers.physics_weights import require_unchanged
from keras_bclista.models.bcfista import BCFISTA
from keras_bclista.models.bclista import BCLISTA
from keras_bclista.models.detector import FlawDetector
from keras_bclista.models.solver import Solver
from keras_bclista.physics.setup import Setup, require_setup
from keras_bclista.training.probes import traits
from keras_bclista.zoo import records
from keras_bclista.zoo.records import CARD, CONFIG, WEIGHTS, PathLike

_CLASSES: dict[str, type[Solver]] = {"BCFISTA": BCFISTA, "BCLISTA": BCLISTA}


def from_preset(preset: PathLike, setup: Setup | None = None, engine: str | None = None) -> Any:
    """Load a pretrained model.

    Args:
        preset: A name from `list_presets`, or a folder that `save_preset` wrote.
        setup: Binds a universal preset to your probe and grid, with a warning outside the range
            that it was trained on.
        engine: Another one than it was saved with.

    Returns:
        A `BCLISTA`, a `BCFISTA` or a `FlawDetector`.
    """
    if records.is_detector(preset):
        return build_detector(preset)
    if setup is not None:
        require_setup(setup, "from_preset")
    if warning := records.range_warning(preset, setup):
        warnings.warn(warning, stacklevel=2)
    return build_preset(preset, setup, engine)


def save_preset(
    model: Solver | FlawDetector,
    folder: PathLike,
    description: str = "",
    trained_range: Mapping[str, tuple[float, float]] | None = None,
) -> None:
    """Write a folder that `from_preset` loads.

    Args:
        model: A solver or a `FlawDetector`.
        folder: For its `config.json` and its weights.
        description: One line, for `bclista presets`.
        trained_range: The least and the greatest value of each property of the setups that it was
            trained on, which lets it bind to others. By default that of the model's own preset.
    """
    if type(model) is FlawDetector:
        trained_range = None
    elif type(model) in _CLASSES.values():
        require_unchanged(model.weights)
        trained_range = model.trained_range if trained_range is None else trained_range
        scales = traits(model.setup).keys()
        if trained_range and not (model.takes_backprojection and trained_range.keys() <= scales):
            raise InputError(f"trained_range needs a fixed transpose, and keys from {list(scales)}")
    else:
        raise InputError(
            f"a preset holds a BCFISTA, a BCLISTA or a FlawDetector, not a {type(model).__name__}; "
            "save it as a .keras file"
        )
    record = {
        "format_version": records.PRESET_FORMAT,
        "description": description,
        "class_name": type(model).__name__,
        "trained_range": trained_range,
        "config": model.get_config(),
    }
    with files.new_files(Path(folder)) as scratch:
        (scratch / CONFIG).write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
        # A bare container leaves out the optimizer's state, which is twice the weights.
        _weights_of(model).save_weights(scratch / WEIGHTS)
        if not Path(folder, CARD).exists():
            card = f"# {Path(folder).name}\n\n{description}\n"
            (scratch / CARD).write_text(card, encoding="utf-8")


def _weights_of(model: Solver | FlawDetector) -> keras.Model:
    if isinstance(model, FlawDetector):
        bare = FlawDetector.from_config(model.get_config())
        bare.set_weights(model.get_weights())
        return bare
    container = keras.Model(name="preset")
    container.parts = {
        name: getattr(model, name)
        for name in ["update", "prox"] + ["operator"] * (not model.takes_backprojection)
        if getattr(model, name, None) is not None
    }
    container.built = True
    return container


def build_detector(preset: PathLike) -> FlawDetector:
    if not records.is_detector(preset):
        raise InputError(f"{preset} is no flaw detector; the built-in one is flaw_detector")
    try:
        model = FlawDetector.from_config(records.read_record(preset)["config"])
        model.load_weights(records.locate(preset) / WEIGHTS)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"the weights of {preset} are missing or damaged; save it again"
        ) from error
    return model


def build_preset(preset: PathLike, setup: Setup | None, engine: str | None = None) -> Solver:
    """`from_preset` for callers that report the trained range themselves."""
    if records.is_detector(preset):
        raise InputError(f"{preset} is a flaw detector, and no solver; give it as `detector`")
    record = records.read_record(preset)
    setup = setup or record["setup"]
    if setup != record["setup"] and not record.get("trained_range"):
        raise InputError(f"{preset} was made for one setup; bclista_universal_v2 binds to any")
    config = {**record["config"], "setup": setup}
    if engine:
        config["engine"] = engine
    try:
        model = _CLASSES[record["class_name"]].from_config(config)
        _weights_of(model).load_weights(records.locate(preset) / WEIGHTS)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"the weights of {preset} are missing or damaged, or belong to another engine; "
            "save the preset again, or keep its own engine"
        ) from error
    model.trained_range = record.get("trained_range")
    return model
