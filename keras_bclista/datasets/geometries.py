"""The family of geometries that `bclista_universal_v2` trains on, each with a small grid."""

import math

import numpy as np

from keras_bclista.physics import beam
from keras_bclista.physics.parts import Firing, Grid, Medium, Probe, Sampling
from keras_bclista.physics.pulse import Pulse
from keras_bclista.physics.setup import Setup
from keras_bclista.training.probes import TRAINED_RANGE

RANGE = TRAINED_RANGE | {"f-number": (0.05, 12.0)}
NUM_Z, NUM_X = 24, 40
_SHEAR_VIEWS = ("T-T", "TT-T", "TT-TT", "TL-T", "L-T", "TTT-TT")
_VIEW_SHARES = (0.3, 0.28, 0.3, 0.04, 0.04, 0.04)


def random_geometry(rng: np.random.Generator) -> Setup:
    """Half are level arrays, a third are wedges, and the rest are tilted in water. Of each, a
    fifth fire plane waves."""

    def draw(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(math.log(low), math.log(high))))

    kind = rng.choice(["level", "wedge", "tilted"], p=[0.57, 0.33, 0.1])
    fires_together = rng.random() < 0.2
    pulse = Pulse(frequency=5e6, bandwidth=(draw(*RANGE["bandwidth"]) + draw(0.3, 1.2)) / 2)
    shear = rng.uniform(3050, 3250)
    wavelength = (shear if kind == "wedge" else 5900) / pulse.frequency
    is_usual = kind != "level" or fires_together or rng.random() < 0.5
    pitch = wavelength * draw(*((0.3, 0.9) if is_usual else RANGE["pitch in wavelengths"]))
    if kind == "tilted":
        pitch /= 2
    probe = Probe(
        num_elements=round(draw(*((16, 128) if is_usual else RANGE["elements"]))),
        pitch=pitch,
        element_width=pitch * rng.uniform(0.7, 0.95),
        tilt=math.radians(
            {"level": 0, "wedge": rng.uniform(31, 42), "tilted": rng.uniform(2, 12)}[kind]
        ),
    )
    height = probe.element_z[0] + probe.aperture * rng.uniform(0.1, 0.6)
    medium = Medium(
        velocity=5900, beam_spread=True, water_path=height * (kind != "level" or rng.random() < 0.2)
    )
    pixel = wavelength * draw(*RANGE["pixel height in wavelengths"])
    depth, view = (draw(0.25, 3) if rng.random() < 0.75 else draw(3, 12)) * probe.aperture, "L-L"
    if kind == "wedge":
        thickness = max(draw(0.3, 1.5) * probe.aperture, 1.5 * NUM_Z * pixel)
        medium = medium.replace(shear_velocity=shear, couplant_velocity=2330, thickness=thickness)
        depth, view = (
            rng.uniform(0.3, 0.95) * thickness,
            str(rng.choice(_SHEAR_VIEWS, p=_VIEW_SHARES)),
        )
    depth = max(depth, (NUM_Z / 2 + 5) * pixel)

    step = pixel * (rng.uniform(0.7, 1.4) if kind == "level" else 1)
    top = medium.water_path + depth - NUM_Z / 2 * pixel
    setup = Setup(
        probe=probe.replace(positions=probe.along.tolist()),  # which frees x_step from the pitch
        pulse=pulse,
        medium=medium,
        sampling=Sampling(rate=5 * pulse.frequency, num_samples=1),
        grid=Grid(x_start=0, x_step=step, num_x=NUM_X, z_start=top, z_step=pixel, num_z=NUM_Z),
        quadrature=True,
        views=(view,),
    )
    reach = min(min(0.6, wavelength / pitch / 3) * depth + probe.aperture / 4, 0.7 * probe.aperture)
    centre = float(beam.axis(setup, medium.water_path + depth))
    centre += rng.uniform(-1, 1) * (reach / 2 if fires_together or kind != "level" else reach)
    setup = setup.replace(grid=setup.grid.replace(x_start=centre - NUM_X / 2 * step))
    if fires_together:
        middle = math.asin(
            min(math.sin(probe.tilt) * medium.speed(view[0]) / medium.couplant_velocity, 0.94)
        )
        count = int(rng.choice([1, 1, 3, 7]))
        angles = middle + rng.uniform(0.1, 0.3) * np.linspace(-1, 1, count) * (count > 1)
        setup = setup.replace(
            firings=[Firing.plane_wave(probe, medium, a, view[0]) for a in angles]
        )
    return setup
