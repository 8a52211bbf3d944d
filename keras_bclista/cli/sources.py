"""Setups that a user names, rather than measures."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pydantic

from keras_bclista.errors import InputError
from keras_bclista.io.capture import MAX_ELEMENTS
from keras_bclista.io.nominal import nominal_setup
from keras_bclista.io.text import read_text
from keras_bclista.physics import rays
from keras_bclista.physics.record import explain
from keras_bclista.physics.setup import Setup, stored_setup
from keras_bclista.simulation.phantom import demo_setup


def named_setup(source: str) -> Setup | None:
    """From `paper:N`, `demo`, or JSON that is or holds a setup. None for any other source."""
    if source == "demo":
        return demo_setup()
    if source.startswith("paper:"):
        count = source.removeprefix("paper:")
        if not (count.isascii() and count.isdigit() and 1 <= int(count) <= MAX_ELEMENTS):
            raise InputError(f"{source} needs 1 to {MAX_ELEMENTS} elements, as in paper:64")
        return Setup.paper(int(count))
    record = json_record(source)
    return None if record is None else stored_setup(record.get("setup", record))


def json_record(source: str) -> dict[str, Any] | None:
    """A setup or a report. None for a source that is no JSON file."""
    if not source.lower().endswith(".json"):
        return None
    try:
        record = dict(json.loads(read_text(Path(source), most_mib=256)))
        stored_setup(record.get("setup", record))
        return record
    except (ValueError, TypeError) as error:
        raise InputError(f"{source}: {error}; write one with Setup.to_json()") from None


def simulated_setup(
    settings: Mapping[str, Any], elements: int | None, samples: int | None
) -> Setup:
    """The demo's probe with `settings` changed."""
    demo = demo_setup()
    defaults = {
        "pitch_mm": 1e3 * demo.probe.pitch,
        "frequency_mhz": 1e-6 * demo.pulse.frequency,
        "sampling_mhz": 5 * settings.get("frequency_mhz", 1e-6 * demo.pulse.frequency),
        "velocity": demo.medium.velocity,
    }
    count = demo.probe.num_elements if elements is None else elements
    if count > MAX_ELEMENTS:
        raise InputError(f"`elements` is {count:,}, which is over the limit of {MAX_ELEMENTS:,}")
    try:
        return nominal_setup({**defaults, **settings}, count, 1 if samples is None else samples)
    except pydantic.ValidationError as error:
        raise InputError(f"the settings do not fit together: {explain(error)}") from None


def hearing(setup: Setup, x: np.ndarray, z: np.ndarray) -> Setup:
    """With a recording long enough for the echoes from these places, and from below the array."""
    depth = max(z.max(), setup.medium.water_path + setup.wavelength)
    last = rays.echo(setup, setup.probe.aperture, setup.probe.aperture, depth)[0]
    for view in () if setup.is_convolution else setup.views:
        legs = rays.route(setup, x, z, view)
        last = max(last, legs.out_time.max() + legs.back_time.max())
    samples = math.ceil(1.2 * (last + setup.pulse.half_duration()) * setup.sampling.rate)
    return setup.replace(sampling=setup.sampling.replace(num_samples=max(samples, 1)))
