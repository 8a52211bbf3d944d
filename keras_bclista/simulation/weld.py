"""The demo's weld."""

import math

from keras_bclista.physics import beam
from keras_bclista.physics.parts import Grid, Medium, Probe, Sampling
from keras_bclista.physics.pulse import Pulse
from keras_bclista.physics.setup import Setup
from keras_bclista.simulation.flaws import Crack
from keras_bclista.simulation.phantom import Flaw

_BEVEL_DEGREES = 60


def weld_setup(num_elements: int = 32, thickness: float = 12e-3) -> Setup:
    """5 MHz shear waves from a 36 degree wedge on steel."""
    probe = Probe(
        num_elements=num_elements, pitch=0.5e-3, element_width=0.45e-3, tilt=math.radians(36)
    )
    medium = Medium(
        velocity=5900,
        shear_velocity=3230,
        beam_spread=True,
        water_path=4e-3 + probe.element_z[0],
        couplant_velocity=2330,
        thickness=thickness,
    )
    start = 2 * medium.water_path / medium.couplant_velocity
    duration = start + 8 * thickness / 3230
    return Setup(
        probe=probe,
        pulse=Pulse(frequency=5e6),
        medium=medium,
        sampling=Sampling(rate=25e6, num_samples=round(25e6 * duration), start_time=start),
        grid=Grid(
            x_start=0, x_step=1e-3, num_x=1, z_start=2 * medium.water_path, z_step=1e-3, num_z=1
        ),
        quadrature=True,
        views=("T-T", "TT-T", "TT-TT"),
    )


def weld_flaws(setup: Setup) -> tuple[list[Flaw], list[Crack]]:
    """A pore; a crack from the root, and a lack of fusion on the bevel, each where the beam is."""
    surface, thickness = setup.medium.water_path, setup.medium.thickness or 12e-3

    def place(share: float, view: str) -> tuple[float, float]:
        z = surface + share * thickness
        return round(1e3 * float(beam.axis(setup, z, view)), 1), 1e3 * z

    (root_x, root_z), (pore_x, pore_z) = place(1, "T-T"), place(0.5, "T-T")
    side = math.copysign(1, root_x)
    cracks = [Crack(root_x, root_z - 1.25, 2.5, 90)]
    if setup.medium.thickness:
        cracks.append(Crack(*place(0.4, "TT-TT"), 3.5, side * _BEVEL_DEGREES))
    return [Flaw(pore_x + 3 * side, pore_z)], cracks
