"""Copies of a lone hole's full-wave echo, to make crowded scenes of."""

import numpy as np

from keras_bclista.simulation.copies import EchoCopies, gated
from keras_bclista.simulation.corpus import instrument
from keras_bclista.simulation.corpus.cache import Simulated
from keras_bclista.simulation.flaws import Hole

_OF_THE_ELEMENTS = (0.35, 0.8)  # a short run images a hole as a long one does a deep hole


def copies_of(simulated: Simulated, turn: int, rng: np.random.Generator) -> EchoCopies:
    """Each `turn` is another instrument's full matrix."""
    setup, flawed, sound = instrument.record(simulated, turn * len(instrument.FIRINGS))
    (hole,) = simulated.specimen.flaws
    assert isinstance(hole, Hole)
    near_side = 1e-3 * complex(hole.x_mm, hole.z_mm - hole.diameter_mm / 2)
    count = round(setup.probe.num_elements * rng.uniform(*_OF_THE_ELEMENTS))
    return EchoCopies(setup, gated(flawed - sound, setup, near_side), sound, near_side, count)
