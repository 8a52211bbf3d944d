"""Copies of one echo, against reflectors that are simulated in their places."""

import numpy as np
import pytest
from reference import relative_error
from specimens import WIDE

import keras_bclista as kb
from keras_bclista.simulation.copies import HUDDLED, SPREAD, EchoCopies, gated

PLACE = 1e-3 + 20e-3j
SETUP = WIDE.replace(medium=WIDE.medium.replace(beam_spread=False))


@pytest.fixture(scope="module")
def copies():
    fmc = kb.simulate(SETUP, [PLACE.real, 0], [PLACE.imag, 10e-3])
    echo = gated(fmc, SETUP, PLACE)
    return EchoCopies(SETUP, echo, fmc - echo, PLACE, 20)


def test_the_gate_leaves_the_other_reflector(copies):
    assert relative_error(copies.rest, kb.simulate(copies.setup, 0, 10e-3)) < 1e-3


@pytest.mark.parametrize("crowding", [HUDDLED, SPREAD])
def test_copies_echo_as_reflectors_in_their_places_would(copies, crowding):
    fmc, places, levels = copies.scene(np.random.default_rng(0), crowding, 3, 12)
    expected = kb.simulate(copies.setup, places.real, places.imag, levels)
    assert relative_error(fmc - copies.rest, expected) < 0.15
    gaps = np.abs(copies.cell.counted(places[:, None] - places))[np.triu_indices(3, 1)]
    assert gaps.min() >= crowding.min_gap
    assert (levels.max(), levels.min() > 0.25) == (1, True)
