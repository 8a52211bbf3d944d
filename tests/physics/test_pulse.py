import json

import keras
import numpy as np
import pytest
from reference import dense_matrix, relative_error
from setups import random_setup, small_probe

import keras_bclista as kb


def ringing(frequency):
    """An analytic pulse in closed form. Its tail is too late to move the peak from time 0."""

    def lobe(periods):
        return np.exp(-(periods**2) + 2j * np.pi * periods)

    return lambda time: 1j * lobe(time * frequency) + 0.3 * lobe(time * frequency - 4.2)


def with_sampled_pulse(setup):
    frequency = setup.pulse.frequency
    samples = 700 * ringing(frequency)(np.arange(-40, 72) / (8 * frequency)).real
    return setup.replace(pulse=setup.pulse.replace(samples=samples, sampling_rate=8 * frequency))


@pytest.mark.parametrize("engine", ["conv", "factored", "gram"])
@pytest.mark.parametrize("seed", [3, 4, 10])
def test_every_engine_uses_a_sampled_pulse(seed, engine):
    setup = with_sampled_pulse(random_setup(seed))
    matrix = dense_matrix(setup, ringing(setup.pulse.frequency))
    maps = np.random.default_rng(seed).standard_normal((1, *setup.map_shape), np.float32)
    operator = kb.BCFISTA(setup, 2, engine=engine).operator
    assert relative_error(operator.forward(maps), matrix @ maps.ravel()) < 2e-4
    assert relative_error(operator.normal(maps), matrix.T @ matrix @ maps.ravel()) < 2e-4


def test_a_sampled_pulse_is_simulated_and_saved(tmp_path):
    setup = with_sampled_pulse(small_probe(4))
    fmc = kb.simulate(setup, setup.grid.x[0], setup.grid.z[0])
    assert relative_error(fmc, dense_matrix(setup, ringing(5e6))[:, 0]) < 1e-4
    assert setup.pulse.energy == pytest.approx(1.09 * np.sqrt(np.pi / 8) / 5e6, rel=1e-3)
    kb.BCFISTA(setup, 2).save(tmp_path / "model.keras")
    assert keras.saving.load_model(tmp_path / "model.keras").setup == setup


def test_a_gabor_pulse_is_stored_as_in_format_1():
    stored = json.loads(small_probe().to_json())["pulse"]
    assert stored == {"frequency": 5e6, "bandwidth": 0.6, "delay": 0}


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"samples": [0, 1, 0]}, "go together"),
        ({"samples": [0, 0, 0], "sampling_rate": 25e6}, "not all zero"),
        ({"samples": [0, np.nan, 0], "sampling_rate": 25e6}, "finite"),
        ({"samples": [0, 1, 0], "sampling_rate": 25}, "in Hz"),
    ],
)
def test_samples_that_are_no_pulse(fields, cause):
    with pytest.raises(ValueError, match=cause):
        kb.Pulse(frequency=5e6, **fields)
