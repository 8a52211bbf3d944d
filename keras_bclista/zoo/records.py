"""What a preset says of itself. None of it needs TensorFlow."""

import json
import os
from pathlib import Path
from typing import Any

from keras_bclista.errors import InputError
from keras_bclista.io.text import read_text
from keras_bclista.physics.setup import Setup, stored_setup
from keras_bclista.training.probes import traits

PRESET_FORMAT = 1
CONFIG, WEIGHTS, CARD = "config.json", "model.weights.h5", "README.md"
_DETECTOR = "FlawDetector"
# A wheel holds the presets inside the package, and a clone beside it.
_IN_WHEEL, _IN_CLONE = (parent / "saved_models" for parent in Path(__file__).parents[1:3])
_BUILT_IN = _IN_WHEEL if _IN_WHEEL.is_dir() else _IN_CLONE

PathLike = str | os.PathLike[str]


def list_presets() -> list[str]:
    """The names of the presets that ship with the package."""
    return sorted(path.parent.name for path in _BUILT_IN.glob(f"*/{CONFIG}"))


def locate(preset: PathLike) -> Path:
    folder = _BUILT_IN / preset if preset in list_presets() else Path(preset)
    if not (folder / CONFIG).is_file():
        raise InputError(
            f"{preset} is neither a preset nor a model's file or folder; "
            f"the presets are {', '.join(list_presets())}"
        )
    return folder


def read_record(preset: PathLike) -> dict[str, Any]:
    path = locate(preset) / CONFIG
    try:
        record = dict(json.loads(read_text(path)))
        if record["format_version"] > PRESET_FORMAT:
            raise InputError(
                f"{path} has preset format {record['format_version']}, newer than this release's "
                f"{PRESET_FORMAT}; upgrade keras-bclista"
            )
        if record["class_name"] == _DETECTOR:
            return record
        return {**record, "setup": stored_setup(record["config"]["setup"])}
    except InputError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is not a preset's config ({error!r}); save the preset again"
        ) from None


def is_detector(preset: PathLike) -> bool:
    return bool(read_record(preset)["class_name"] == _DETECTOR)


def binds_to_any_setup(name: PathLike) -> bool:
    is_preset = name in list_presets() or Path(name, CONFIG).is_file()
    return is_preset and bool(read_record(name).get("trained_range"))


def range_warning(preset: PathLike, setup: Setup | None, slack: float = 1.001) -> str | None:
    """How `setup` differs from what a preset for any setup was trained on, if it does."""
    if setup is None or not binds_to_any_setup(preset):
        return None
    record, values = read_record(preset), traits(setup)
    outside = [
        f"{name} = {values[name]:.3g} (trained on {low:g} to {high:g})"
        for name, (low, high) in record["trained_range"].items()
        if not low / slack <= values[name] <= high * slack
    ]
    if setup.quadrature != record["setup"].quadrature:
        outside.append(f"quadrature = {setup.quadrature}")
    return f"{preset} was not trained for {'; '.join(outside)}" if outside else None


def read_card(preset: PathLike) -> str:
    return read_text(locate(preset) / CARD)
