"""What is known about a measurement, in the units that inspectors speak."""

import difflib
import json
import math
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from keras_bclista.errors import InputError
from keras_bclista.io.text import read_text


class _Quantity(NamedTuple):
    """A size outside `least` to `most` is plainly in another unit."""

    unit: str
    least: float
    most: float
    zero: bool = False
    signed: bool = False


_QUANTITIES = {
    "pitch_mm": _Quantity("mm", 0.02, 50),
    "sampling_mhz": _Quantity("MHz", 0.1, 5000),
    "frequency_mhz": _Quantity("MHz", 0.02, 200),
    "velocity": _Quantity("m/s", 200, 20000),
    "start_us": _Quantity("us", 1e-3, 1e4, zero=True, signed=True),
    "delay_us": _Quantity("us", 1e-4, 100, zero=True, signed=True),
    "element_width_mm": _Quantity("mm", 0.01, 50),
    "bandwidth": _Quantity("shares of the frequency", 0.05, 2),
    "water_path_mm": _Quantity("mm", 0.2, 1000, zero=True),
    "couplant_velocity": _Quantity("m/s", 200, 20000),
    "attenuation_db_per_mm": _Quantity("dB/mm", 1e-6, 5, zero=True),
    "shear_velocity": _Quantity("m/s", 200, 20000),
    "wedge_angle_deg": _Quantity("degrees", 1e-9, 80, zero=True, signed=True),
    "first_element_height_mm": _Quantity("mm", 0.05, 1000, zero=True),
    "thickness_mm": _Quantity("mm", 0.05, 5000),
}
LISTS = ("dead_elements", "plane_waves_deg")
TIME_ZEROS = ("first", "centre")  # when the first element fires, or the wave leaves the centre
KEYS = (*_QUANTITIES, *LISTS, "time_zero")
HEIGHTS = ("water_path_mm", "first_element_height_mm")  # two ways to say one thing
_OTHER_NAMES = {"wedge_velocity": "couplant_velocity"}


def flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def complaint(key: str, value: Any) -> str | None:
    """What is wrong with one setting, if anything."""
    if key not in KEYS:
        guesses = difflib.get_close_matches(key.lower(), KEYS, n=1, cutoff=0.5)
        hint = f"did you mean {guesses[0]}?" if guesses else f"the keys are {', '.join(KEYS)}"
        return f"unknown key {key!r} ({hint})"
    if key == "dead_elements":
        numbers = value if isinstance(value, list | tuple | np.ndarray) else [0]
        if all(_is_number(number) and number >= 1 and number % 1 == 0 for number in numbers):
            return None
        return f"dead_elements must be a list of element numbers counted from 1, not {value!r}"
    if key == "plane_waves_deg":
        angles = value if isinstance(value, list | tuple | np.ndarray) else [value]
        if len(angles) and all(_is_number(angle) and abs(angle) <= 90 for angle in angles):
            return None
        return f"plane_waves_deg must list angles from -90 to 90 degrees, not {value!r}"
    if key == "time_zero":
        is_known = isinstance(value, str) and value in TIME_ZEROS
        return None if is_known else f"time_zero must be first or centre, not {value!r}"
    quantity = _QUANTITIES[key]
    if not _is_number(value):
        return f"{key} must be a plain number in {quantity.unit}, not {value!r}"
    size = abs(value) if quantity.signed else value
    if quantity.least <= size <= quantity.most or (quantity.zero and value == 0):
        return None
    return (
        f"{key} ({flag(key)}) = {value:g} is not plausible; give it in {quantity.unit}, "
        f"from {quantity.least:g} to {quantity.most:g}"
    )


def _is_number(value: Any) -> bool:
    real = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
    return real and abs(value) < 1e300 and math.isfinite(value)


def checked(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The settings that are given, after naming every one that is wrong."""
    known = (*KEYS, *_OTHER_NAMES)
    given = {key: value for key, value in settings.items() if value is not None or key not in known}
    complaints = [
        f"`{one}` and `{other}` say the same thing; give one"
        for one, other in [HEIGHTS, *_OTHER_NAMES.items()]
        if one in given and other in given
    ]
    given = {_OTHER_NAMES.get(key, key): value for key, value in given.items()}
    complaints += [text for key, value in given.items() if (text := complaint(key, value))]
    if complaints:
        raise InputError(prefix + "; ".join(complaints))
    return {key: _plain(key, value) for key, value in given.items()}


def _plain(key: str, value: Any) -> Any:
    if key in LISTS:
        return np.ravel(value).astype(int if key == "dead_elements" else float).tolist()
    return float(value) if key in _QUANTITIES else value


def read_geometry(path: Path) -> dict[str, Any]:
    """A TOML or JSON file whose keys are the flags' names."""
    text = read_text(path)
    is_json = text.lstrip().startswith("{") or path.suffix.lower() == ".json"
    try:
        pairs = json.loads(text, object_pairs_hook=list) if is_json else tomllib.loads(text).items()
    except (ValueError, RecursionError) as error:
        kind = "JSON" if is_json else "TOML"
        raise InputError(f"{path} is not valid {kind}: {error}; correct it there") from None
    if is_json and not text.lstrip().startswith("{"):
        raise InputError(f"{path} must hold one JSON object with the settings as its keys")
    settings: dict[str, Any] = {}
    for written, value in pairs:
        key = written.strip().lower().replace("-", "_")
        if key in settings:
            raise InputError(f"{path} gives {key} twice; keep one")
        settings[key] = value
    return checked(settings, f"{path}: ")
