"""A deep block's capture from rays, where the full-wave solver would take an hour.

Flaws are Kirchhoff reflectors: they cast no shadows, and convert no waves.
"""

import math
from collections.abc import Sequence

import numpy as np

from keras_bclista.physics.setup import Setup
from keras_bclista.physics.simulation import simulate, simulate_wall
from keras_bclista.physics.wall import Wall
from keras_bclista.simulation import surfaces
from keras_bclista.simulation.flaws import AnyFlaw, Crack, Hole, Loss


def simulate_by_rays(setup: Setup, thickness: float, flaws: Sequence[AnyFlaw]) -> np.ndarray:
    """(time, receiver, transmitter), in which the back wall's echo has an amplitude of 1."""

    def size(flaw: Hole | Crack) -> float:
        """Of a wall's echo from its depth, which has spread less and lost less."""
        depth = 1e-3 * flaw.z_mm
        spared_db = 2 * setup.medium.attenuation * (thickness - depth)
        return math.sqrt(thickness / depth) * 10 ** (spared_db / 20)

    parts = [surfaces.hole(setup, each, size(each)) for each in flaws if isinstance(each, Hole)]
    parts += [surfaces.crack(setup, each, size(each)) for each in flaws if isinstance(each, Crack)]
    if losses := [each for each in flaws if isinstance(each, Loss)]:
        parts.append(surfaces.wall(setup, thickness, losses, 0, 1))
    fmc = simulate_wall(setup, Wall(depth=thickness), 0 if losses else 1)
    for places, amplitudes in parts:
        fmc += simulate(setup, places.real, places.imag, amplitudes)
    return fmc
