"""Chooses a `Setup` for a capture, and records where each choice came from."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pydantic

from keras_bclista.errors import InputError
from keras_bclista.inspection.survey import traces
from keras_bclista.inspection.survey.choices import Notes, Options
from keras_bclista.inspection.survey.region import check_region, choose_grid
from keras_bclista.inspection.survey.spectrum import dominant_frequency, measure_pulse
from keras_bclista.inspection.survey.wall import Wall, find_wall, gate
from keras_bclista.io.capture import Capture
from keras_bclista.io.geometry import flag
from keras_bclista.physics.pulse import Pulse
from keras_bclista.physics.record import explain
from keras_bclista.physics.setup import Grid, Medium, Probe, Sampling, Setup

_REQUIRED = ("pitch_mm", "sampling_mhz", "velocity")
_DEFAULTS = {"start_us": 0.0, "delay_us": 0.0, "water_path_mm": 0.0, "attenuation_db_per_mm": 0.0}
_ELEMENT_FILL = 0.85
_MOST_SPEED_CORRECTION = 0.15


@dataclass(frozen=True)
class Survey:
    setup: Setup
    dead_zone: float
    wall: Wall | None
    notes: Notes


def require_imageable(capture: Capture) -> None:
    if capture.obstacles:
        raise InputError(
            f"{capture.source} cannot be imaged: {'; '.join(capture.obstacles)}. The model needs "
            "single elements of one uniform linear array, parallel to a flat surface"
        )
    if missing := [flag(key) for key in _REQUIRED if key not in capture.settings]:
        optional = [
            flag(key) for key in ("frequency_mhz", "start_us") if key not in capture.settings
        ]
        hint = f" (and {', '.join(optional)} if known)" if optional else ""
        raise InputError(
            f"{capture.source} lacks its geometry; give {', '.join(missing)}{hint}, "
            "or put them in a --geometry file"
        )


def reference_frame(capture: Capture) -> np.ndarray:
    """The more complete of the first two frames that can be read and hold a signal."""
    frames: list[np.ndarray] = []
    failure = InputError(
        f"{capture.source} holds no signal: every A-scan is constant; check the export"
    )
    for index in range(capture.num_frames):
        try:
            raw = capture.fmc(index)
        except InputError as error:
            failure = error
            continue
        frames += [raw] if traces.recorded_pairs(raw).any() else []
        if len(frames) == 2:
            break
    if not frames:
        raise failure
    return max(frames, key=lambda raw: traces.recorded_pairs(raw).sum())


def survey(capture: Capture, raw: np.ndarray, options: Options) -> Survey:
    """Work out the setup from the capture's settings and one of its frames."""
    require_imageable(capture)
    notes = Notes(warnings=list(capture.warnings))
    for key, value in capture.settings.items():
        notes.record(key, value, capture.origins[key])
    for key, value in _DEFAULTS.items():
        if key not in capture.settings:
            notes.record(key, value, "default")
    fmc = traces.without_offsets(raw)
    settings = dict(capture.settings)
    if "frequency_mhz" not in settings:
        settings["frequency_mhz"] = dominant_frequency(fmc, settings["sampling_mhz"])
        if not settings["frequency_mhz"]:
            raise InputError("no pulse stands clear of the noise; give --frequency-mhz")
    try:
        setup = nominal_setup(settings, capture.num_elements, capture.num_samples, notes)
        setup = _without_faults(setup, fmc, notes)
        fmc *= setup.pair_mask
        dead_zone = traces.dead_zone(fmc, setup)
        wall = find_wall(fmc, setup, dead_zone) if options.find_wall else None
        if options.thickness_mm:
            setup = _calibrated(setup, wall, options, notes)
            dead_zone = traces.dead_zone(fmc, setup)
            wall = find_wall(fmc, setup, dead_zone)
        setup = setup.replace(grid=choose_grid(setup, dead_zone, wall, options, Notes()))
        setup = _with_measured_pulse(setup, capture, fmc, wall, notes)
        setup = setup.replace(grid=choose_grid(setup, dead_zone, wall, options, notes))
    except pydantic.ValidationError as error:
        raise InputError(f"the settings do not fit together: {explain(error)}") from None
    notes.record("dead_zone_mm", 1e3 * dead_zone, "data")
    check_region(setup, dead_zone, wall, notes)
    return Survey(setup, dead_zone, wall, notes)


def nominal_setup(
    settings: Mapping[str, Any], num_elements: int, num_samples: int, notes: Notes
) -> Setup:
    """A setup from settings in the flags' units. One pixel stands in for its grid."""
    given = {**_DEFAULTS, **settings}
    pitch, rate = 1e-3 * given["pitch_mm"], 1e6 * given["sampling_mhz"]
    if "element_width_mm" not in given:
        notes.record("element_width_mm", _ELEMENT_FILL * given["pitch_mm"], "default")
    water_path = 1e-3 * given["water_path_mm"]
    medium = Medium(
        velocity=given["velocity"],
        attenuation=1e3 * given["attenuation_db_per_mm"],
        beam_spread=True,
        water_path=water_path,
        **{key: given[key] for key in ["couplant_velocity"] if key in given},
    )
    if water_path and "couplant_velocity" not in given:
        notes.record("couplant_velocity", medium.couplant_velocity, "default")
    return Setup(
        probe=Probe(
            num_elements=num_elements,
            pitch=pitch,
            element_width=1e-3 * given.get("element_width_mm", _ELEMENT_FILL * given["pitch_mm"]),
            dead_elements=tuple(number - 1 for number in given.get("dead_elements", ())),
        ),
        pulse=Pulse(
            frequency=1e6 * given["frequency_mhz"],
            bandwidth=given.get("bandwidth", 0.6),
            delay=1e-6 * given["delay_us"],
        ),
        medium=medium,
        sampling=Sampling(rate=rate, num_samples=num_samples, start_time=1e-6 * given["start_us"]),
        grid=Grid(
            x_start=0, x_step=pitch, num_x=1, z_start=water_path + pitch, z_step=pitch, num_z=1
        ),
        quadrature=True,
    )


def _without_faults(setup: Setup, fmc: np.ndarray, notes: Notes) -> Setup:
    """`setup` with the elements and pairs that this frame shows to be faulty or unrecorded."""
    detected = sorted(set(traces.faulty_elements(fmc)) - set(setup.probe.dead_elements))
    if detected:
        numbers = [index + 1 for index in detected]
        notes.record("detected_dead_elements", numbers, "data")
        notes.warnings.append(f"elements {numbers} are dead or faulty, and are left out")
    dead = tuple(sorted([*setup.probe.dead_elements, *detected]))
    setup = setup.replace(probe=setup.probe.replace(dead_elements=dead))
    missing = np.argwhere(np.triu(setup.pair_mask & ~traces.recorded_pairs(fmc))).tolist()
    if missing:
        notes.record("num_missing_pairs", len(missing), "data")
    return setup.replace(missing_pairs=[*setup.missing_pairs, *missing])


def _calibrated(setup: Setup, wall: Wall | None, options: Options, notes: Notes) -> Setup:
    if not wall or not options.thickness_mm:
        raise InputError("no back wall was found to calibrate on; leave out --thickness-mm")
    known, seen = 1e-3 * options.thickness_mm, wall.depth - setup.medium.water_path
    notes.record("thickness_mm", options.thickness_mm, "flag")
    if abs(known / seen - 1) > _MOST_SPEED_CORRECTION:
        raise InputError(
            f"the wall images at a thickness of {1e3 * seen:.1f} mm, too far from --thickness-mm "
            f"{options.thickness_mm:g} to calibrate; check it, --velocity and --start-us"
        )
    if options.calibrate == "delay":
        delay = setup.pulse.delay + 2 * (seen - known) / setup.medium.velocity
        notes.record("delay_us", 1e6 * delay, "calibrated on the wall")
        return setup.replace(pulse=setup.pulse.replace(delay=delay))
    velocity = setup.medium.velocity * known / seen
    notes.record("velocity", velocity, "calibrated on the wall")
    return setup.replace(medium=setup.medium.replace(velocity=velocity))


def _with_measured_pulse(
    setup: Setup, capture: Capture, fmc: np.ndarray, wall: Wall | None, notes: Notes
) -> Setup:
    pulse, source = setup.pulse, capture.origins.get("bandwidth")
    if not source:
        # The flaws' own echoes are best: a wall's are often clipped.
        measured = measure_pulse(fmc * gate(setup, wall), setup)
        measured = measured or (measure_pulse(fmc, setup) if wall else None)
        pulse, source = (measured, "data") if measured else (pulse, "nominal: no echo to measure")
    notes.record("pulse_frequency_mhz", 1e-6 * pulse.frequency, source)
    notes.record("pulse_bandwidth", pulse.bandwidth, source)
    return setup.replace(pulse=pulse)
