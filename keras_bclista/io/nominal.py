"""The setup that a capture's file and flags describe. Their units become SI here."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from keras_bclista.errors import InputError
from keras_bclista.io.capture import Capture
from keras_bclista.physics.outline import Part
from keras_bclista.physics.parts import ELEMENT_FILL, Firing, Grid, Medium, Probe, Sampling
from keras_bclista.physics.pulse import Pulse
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.views import DIRECT_VIEW

_REQUIRED = ("pitch_mm", "sampling_mhz", "velocity")
WATER: float = Medium.model_fields["couplant_velocity"].default
_WELD_VIEWS = ("T-T", "TT-T", "TT-TT")


def require_imageable(capture: Capture) -> None:
    def absent(*keys: str) -> str:
        return ", ".join(f"`{key}`" for key in keys if key not in capture.settings)

    if capture.obstacles:
        raise InputError(
            f"{capture.source} cannot be imaged: {'; '.join(capture.obstacles)}. The model needs "
            "the single receivers of one linear array, in a plane that is normal to the surface"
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
    values = dict.fromkeys(["start_us", "delay_us", "attenuation_db_per_mm"], 0.0)
    values["element_width_mm"] = ELEMENT_FILL * settings["pitch_mm"]
    if "first_element_height_mm" not in settings:
        values["water_path_mm"] = 0.0
    if settings.get("water_path_mm"):
        values["couplant_velocity"] = WATER
    return {key: value for key, value in values.items() if key not in settings}


def nominal_setup(
    settings: Mapping[str, Any],
    num_elements: int,
    num_samples: int,
    views: tuple[str, ...] | None = None,
    spacing: np.ndarray | None = None,
    laws: np.ndarray | None = None,
    part: Part | None = None,
) -> Setup:
    """One pixel stands in for its grid. `spacing` and `laws` are as in `Capture`."""
    given = {**defaults(settings), **settings}
    pitch = 1e-3 * given["pitch_mm"]
    probe = Probe(
        num_elements=num_elements,
        pitch=pitch,
        element_width=1e-3 * given["element_width_mm"],
        dead_elements=tuple(number - 1 for number in given.get("dead_elements", ())),
        tilt=math.radians(given.get("wedge_angle_deg", 0)),
        positions=None if spacing is None else (pitch * spacing).tolist(),
    )
    medium = Medium(
        velocity=given["velocity"],
        attenuation=1e3 * given["attenuation_db_per_mm"],
        beam_spread=True,
        water_path=_height(given, probe),
        couplant_velocity=given.get("couplant_velocity", WATER),
    )
    views = views or _sensible_views(given, probe, medium)
    if views != (DIRECT_VIEW,):
        thickness = given.get("thickness_mm")
        medium = medium.replace(
            shear_velocity=given.get("shear_velocity"), thickness=thickness and 1e-3 * thickness
        )
    firings = [
        Firing(delays=delays, weights=weights)
        for delays, weights in ([] if laws is None else laws.tolist())
    ]
    if angles := given.get("plane_waves_deg"):
        firings = [
            Firing.plane_wave(probe, medium, math.radians(angle), views[0][0]) for angle in angles
        ]
    if given.get("time_zero") == "centre":
        firings = [_from_centre(firing, probe) for firing in firings]
    return Setup(
        probe=probe,
        pulse=Pulse(
            frequency=1e6 * given["frequency_mhz"],
            bandwidth=given.get("bandwidth", 0.6),
            delay=1e-6 * given["delay_us"],
        ),
        medium=medium,
        sampling=Sampling(
            rate=1e6 * given["sampling_mhz"],
            num_samples=num_samples,
            start_time=1e-6 * given["start_us"],
        ),
        grid=Grid(
            x_start=0,
            x_step=pitch,
            num_x=1,
            z_start=medium.water_path + pitch,
            z_step=pitch,
            num_z=1,
        ),
        quadrature=True,
        views=views,
        firings=tuple(firings),
        part=part,
    )


def _from_centre(firing: Firing, probe: Probe) -> Firing:
    """With time counted from when the middle of its aperture fires."""
    active, delays = np.flatnonzero(firing.weights), np.array(firing.delays)
    if not len(active):
        return firing
    places = probe.along[active]
    centre = np.interp(places[[0, -1]].mean(), places, delays[active])
    return firing.replace(delays=(delays - centre).tolist())


def _height(given: Mapping[str, Any], probe: Probe) -> float:
    """Of the array's centre."""
    height = 1e-3 * given.get("water_path_mm", 0)
    if first := given.get("first_element_height_mm"):
        height = 1e-3 * first + probe.element_z[0]
        if "couplant_velocity" not in given:
            raise InputError(
                "a wedge needs its velocity; give `wedge_velocity`, which is 1480 for water"
            )
        if height + 1e-9 < probe.element_z.max() or height <= 0:
            raise InputError(
                f"from a `first_element_height_mm` of {first:g}, an array that falls by "
                f"{-given['wedge_angle_deg']:g} degrees would reach into the part; check the sign "
                "of `wedge_angle_deg`"
            )
    if probe.tilt and not height:
        raise InputError(
            f"the array is tilted by {math.degrees(probe.tilt):.1f} degrees, but its height is not "
            "known; give `first_element_height_mm` or `water_path_mm`, or use `immersed`"
        )
    return float(height)


def _sensible_views(given: Mapping[str, Any], probe: Probe, medium: Medium) -> tuple[str, ...]:
    """Shear waves where the wedge is past the longitudinal wave's critical angle."""
    slowness = abs(math.sin(probe.tilt)) / medium.couplant_velocity
    if slowness * medium.velocity < 1:
        return (DIRECT_VIEW,)
    angle = f"at {math.degrees(probe.tilt):.3g} degrees from {medium.couplant_velocity:g} m/s"
    if "shear_velocity" not in given:
        raise InputError(f"{angle} only shear waves enter the part; give `shear_velocity`")
    if slowness * given["shear_velocity"] >= 1:
        raise InputError(
            f"{angle} no wave enters the part; check `wedge_velocity`, and that `wedge_angle_deg` "
            "is the array's tilt and not the beam's angle in the part"
        )
    return _WELD_VIEWS if "thickness_mm" in given else _WELD_VIEWS[:1]
