"""The family of probes, materials, pulses and grids that the universal model trains on."""

import math

import numpy as np

from keras_bclista.physics import rays
from keras_bclista.physics.parts import Grid, Medium, Probe, Sampling
from keras_bclista.physics.pulse import Pulse
from keras_bclista.physics.setup import Setup

# The f-number is the depth in the specimen over the aperture, at the region's bottom.
TRAINED_RANGE = {
    "elements": (8, 128),
    "pitch in wavelengths": (0.15, 2.5),
    "f-number": (0.05, 4.0),
    "bandwidth": (0.3, 1.2),
    "pixel height in wavelengths": (0.19, 0.33),
    "pixel width in wavelengths": (0.12, 0.44),
}


def traits(setup: Setup) -> dict[str, float]:
    """Where a setup stands on each scale of `TRAINED_RANGE`."""
    probe, grid = setup.probe, setup.grid
    return {
        "elements": probe.num_elements,
        "pitch in wavelengths": probe.pitch / setup.wavelength,
        "f-number": (grid.z[-1] - setup.medium.water_path) / probe.aperture,
        "bandwidth": setup.pulse.bandwidth,
        "pixel height in wavelengths": grid.z_step / setup.wavelength,
        "pixel width in wavelengths": grid.x_step / setup.wavelength,
    }


def random_probe(rng: np.random.Generator, num_z: int = 24, num_x: int = 36) -> Setup:
    """A setup from the trained range, with a small window of its field of view as the grid."""

    def draw(name: str) -> float:
        return float(np.exp(rng.uniform(*np.log(TRAINED_RANGE[name]))))

    pulse = Pulse(frequency=rng.uniform(2e6, 10e6), bandwidth=draw("bandwidth"))
    velocity = float(rng.choice([1480, 2700, 3230, 5900, 6320]))
    wavelength = velocity / pulse.frequency
    pitch = wavelength * draw("pitch in wavelengths")
    probe = Probe(
        num_elements=round(draw("elements")),
        pitch=pitch,
        element_width=pitch * rng.uniform(0.7, 0.95),
    )
    pixel = wavelength * draw("pixel height in wavelengths")
    immersed = velocity > 2000 and rng.random() < 0.2
    medium = Medium(velocity=velocity, beam_spread=True, water_path=immersed * probe.aperture / 2)
    # Resolution changes most among the large f-numbers, so they are drawn most.
    f_number = max(draw("f-number") for _ in range(3))
    depth = max(f_number * probe.aperture, (num_z / 2 + 6) * pixel)
    reach = min(0.6, wavelength / pitch / 3) * depth
    centre = rng.uniform(-1, 1) * min(reach, 0.7 * probe.aperture)
    left, top = centre - num_x / 2 * pixel, medium.water_path + depth - num_z / 2 * pixel
    grid = Grid.covering(probe, (left, left), (top, top), pixel).replace(num_x=num_x, num_z=num_z)
    sampling = Sampling(rate=pulse.frequency * rng.uniform(4.5, 7), num_samples=1)
    return _recording_all(
        Setup(
            probe=probe, pulse=pulse, medium=medium, sampling=sampling, grid=grid, quadrature=True
        )
    )


def _recording_all(setup: Setup) -> Setup:
    """`setup` with the time axis that just holds every echo from its grid."""
    ends = [
        pick(legs.out_time) + pick(legs.back_time)
        for legs in rays.grid_routes(setup)
        for pick in (np.min, np.max)
    ]
    flight = np.array(ends) + setup.sampling.start_time
    margin = 2 * setup.pulse.half_duration(1e-3)
    count = math.ceil((np.ptp(flight) + 2 * margin) * setup.sampling.rate)
    start = float(flight.min()) - margin
    return setup.replace(sampling=setup.sampling.replace(start_time=start, num_samples=count))
