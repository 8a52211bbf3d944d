"""Carries what `calibrate` learned over to the survey of a capture."""

import math
from dataclasses import replace

from keras_bclista.errors import InputError
from keras_bclista.inspection.survey.focus import NOTABLE_VELOCITY_ERROR
from keras_bclista.io.capture import Capture
from keras_bclista.physics.setup import Setup

SOURCE = "calibration"
MAX_PITCH_RATIO = 1.01  # of two statements of one probe's pitch
_MAX_FREQUENCY_RATIO = 1.5  # of a probe's echoes to its nominal frequency


def with_settings(capture: Capture, calibration: Setup) -> Capture:
    """Its velocities and its pulse's figures replace the file's, but no flag's."""
    _require_same_probe(capture, calibration)
    medium, pulse = calibration.medium, calibration.pulse
    settings = {
        "velocity": medium.velocity,
        "shear_velocity": medium.shear_velocity,
        "frequency_mhz": 1e-6 * pulse.frequency,
        "bandwidth": pulse.bandwidth,
        "delay_us": 1e6 * pulse.delay,
    }
    settings = {
        key: value
        for key, value in settings.items()
        if value is not None and capture.origins.get(key) != "flag"
    }
    stated = capture.settings["velocity"]
    if "velocity" in settings and abs(medium.velocity / stated - 1) > NOTABLE_VELOCITY_ERROR:
        warning = (
            f"the calibration's velocity of {medium.velocity:.0f} m/s replaces the stated "
            f"{stated:g}; if this part is of another material, give `velocity`"
        )
        capture = replace(capture, warnings=(*capture.warnings, warning))
    return capture.overridden(settings, SOURCE)


def with_physics(setup: Setup, calibration: Setup, capture: Capture) -> Setup:
    """What no setting describes."""
    learned = calibration.probe.model_dump(include={"gains", "delays", "directivity"})
    pulse = setup.pulse
    if capture.origins["bandwidth"] == SOURCE:
        pulse = calibration.pulse.replace(delay=pulse.delay)
    return setup.replace(
        probe=setup.probe.replace(**learned), pulse=pulse, scattering=calibration.scattering
    )


def _require_same_probe(capture: Capture, calibration: Setup) -> None:
    probe, frequency_mhz = calibration.probe, 1e-6 * calibration.pulse.frequency
    ratio = capture.settings.get("frequency_mhz", frequency_mhz) / frequency_mhz
    if (
        probe.num_elements != capture.num_elements
        or not math.isclose(
            1e3 * probe.pitch, capture.settings["pitch_mm"], rel_tol=MAX_PITCH_RATIO - 1
        )
        or max(ratio, 1 / ratio) > _MAX_FREQUENCY_RATIO
    ):
        raise InputError(
            f"the `calibration` is of another probe: {probe.num_elements} elements, "
            f"{1e3 * probe.pitch:g} mm apart, at {frequency_mhz:.3g} MHz"
        )
