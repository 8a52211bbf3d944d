"""The setup that a capture's file and flags describe. Their units become SI here."""

from collections.abc import Mapping
from typing import Any

from keras_bclista.errors import InputError
from keras_bclista.io.capture import Capture
from keras_bclista.physics.parts import Grid, Medium, Probe, Sampling
from keras_bclista.physics.pulse import Pulse
from keras_bclista.physics.setup import Setup

_REQUIRED = ("pitch_mm", "sampling_mhz", "velocity")
_ELEMENT_FILL = 0.85


def require_imageable(capture: Capture) -> None:
    def absent(*keys: str) -> str:
        return ", ".join(f"`{key}`" for key in keys if key not in capture.settings)

    if capture.obstacles:
        raise InputError(
            f"{capture.source} cannot be imaged: {'; '.join(capture.obstacles)}. The model needs "
            "single elements of one uniform linear array, parallel to a flat surface"
        )
    if missing := absent(*_REQUIRED):
        optional = absent("frequency_mhz", "start_us")
        hint = f" (and {optional} if known)" if optional else ""
        raise InputError(
            f"{capture.source} lacks its geometry; give {missing}{hint}, "
            "or put them in a `geometry` file"
        )


def defaults(settings: Mapping[str, Any]) -> dict[str, float]:
    """What stands in for each setting that is absent."""
    values = dict.fromkeys(["start_us", "delay_us", "water_path_mm", "attenuation_db_per_mm"], 0.0)
    values["element_width_mm"] = _ELEMENT_FILL * settings["pitch_mm"]
    if settings.get("water_path_mm"):
        values["couplant_velocity"] = Medium.model_fields["couplant_velocity"].default
    return {key: value for key, value in values.items() if key not in settings}


def nominal_setup(settings: Mapping[str, Any], num_elements: int, num_samples: int) -> Setup:
    """One pixel stands in for its grid."""
    given = {**defaults(settings), **settings}
    pitch, water_path = 1e-3 * given["pitch_mm"], 1e-3 * given["water_path_mm"]
    return Setup(
        probe=Probe(
            num_elements=num_elements,
            pitch=pitch,
            element_width=1e-3 * given["element_width_mm"],
            dead_elements=tuple(number - 1 for number in given.get("dead_elements", ())),
        ),
        pulse=Pulse(
            frequency=1e6 * given["frequency_mhz"],
            bandwidth=given.get("bandwidth", 0.6),
            delay=1e-6 * given["delay_us"],
        ),
        medium=Medium(
            velocity=given["velocity"],
            attenuation=1e3 * given["attenuation_db_per_mm"],
            beam_spread=True,
            water_path=water_path,
            **{key: given[key] for key in ["couplant_velocity"] if key in given},
        ),
        sampling=Sampling(
            rate=1e6 * given["sampling_mhz"],
            num_samples=num_samples,
            start_time=1e-6 * given["start_us"],
        ),
        grid=Grid(
            x_start=0, x_step=pitch, num_x=1, z_start=water_path + pitch, z_step=pitch, num_z=1
        ),
        quadrature=True,
    )
