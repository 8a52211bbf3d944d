import numpy as np
import pydantic
import pytest
from reference import dense_matrix, refracted_time, relative_error
from setups import random_setup, small_probe

import keras_bclista as kb
from keras_bclista.imaging import peaks
from keras_bclista.operators.factorization import FilterBank
from keras_bclista.physics import rays

PAPER = kb.Setup.paper(4)


def test_the_papers_storage_figures():
    storage = kb.storage_bytes(kb.Setup.paper(128))
    assert round(storage["dense"] / 2**30) == 1789
    assert round(storage["conv"] / 2**30, 1) == 20.9


def test_paper_setup():
    setup = kb.Setup.paper(64)
    assert (setup.fmc_shape, setup.map_shape) == ((895, 64, 64), (64, 64, 1))
    assert (setup.grid.x[0], setup.grid.z[0]) == pytest.approx((-15.75e-3, 32e-3))


@pytest.mark.parametrize("seed", range(6))
def test_setup_is_an_immutable_value(seed):
    setup = random_setup(seed)
    assert {kb.Setup.from_json(setup.to_json()), setup} == {setup}
    with pytest.raises(pydantic.ValidationError, match="frozen"):
        setup.quadrature = True


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"grid": PAPER.grid.replace(x_step=0.3e-3)}, "pitch divided or multiplied"),
        ({"sampling": PAPER.sampling.replace(rate=9e6)}, "twice"),
        ({"medium": PAPER.medium.replace(water_path=0.1)}, "below the water"),
        ({"medium": {"velocity": float("nan")}}, "finite"),
        ({"missing_pairs": [(0, 4)]}, "does not exist"),
        ({"probe": PAPER.probe.replace(dead_elements=(0, 1, 2, 3))}, "every element pair"),
        ({"format_version": 99}, "newer"),
        ({"quadratur": True}, "quadratur"),
    ],
)
def test_invalid_setups(change, cause):
    with pytest.raises(ValueError, match=cause):
        PAPER.replace(**change)


@pytest.mark.parametrize("seed", range(8))
def test_simulation_on_a_pixel_is_that_pixels_column(seed):
    setup = random_setup(seed).replace(quadrature=True)
    fmc = kb.simulate(setup, setup.grid.x[-1], setup.grid.z[0], 2 - 3j)
    first = 2 * (setup.grid.num_x - 1)
    assert relative_error(fmc, dense_matrix(setup)[:, first : first + 2] @ [2, -3]) < 1e-5


@pytest.mark.parametrize("velocity", [1000, 1480, 5900])
def test_refraction_takes_the_quickest_path(velocity):
    setup = small_probe(water_path=0.01)
    setup = setup.replace(medium=setup.medium.replace(velocity=velocity))
    for lateral, depth in [(0, 0.02), (0.004, 0.0101), (-0.03, 0.015), (0.01, 0.08)]:
        expected = refracted_time(lateral, depth, 0.01, 1480, velocity)
        assert rays.one_way(setup, lateral, depth)[0] == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("quadrature", [False, True])
@pytest.mark.parametrize("bandwidth", [0.2, 0.4, 0.8])
def test_rounding_does_not_turn_the_bank_that_stored_filters_rely_on(bandwidth, quadrature):
    setup = small_probe(quadrature=quadrature)
    exact, nudged = (
        FilterBank.design(setup.replace(pulse=setup.pulse.replace(bandwidth=value))).filters
        for value in (bandwidth, bandwidth + 1e-14)
    )
    np.testing.assert_allclose(nudged, exact, atol=1e-8)


def test_tfm_is_delay_and_sum_of_the_analytic_echoes():
    setup = small_probe().replace(
        probe=small_probe().probe.replace(element_width=None, dead_elements=(3,))
    )
    setup = setup.replace(medium=setup.medium.replace(beam_spread=False))
    x, z, elements = 0.4e-3, 7.1e-3, np.delete(setup.probe.element_x, 3)
    path = np.hypot(setup.grid.x[:, None] - elements, setup.grid.z[:, None, None])
    lag = (path - np.hypot(x - elements, z)) / 5900
    lag = lag[..., None] + lag[..., None, :]
    expected = np.abs(
        np.mean(np.exp(-setup.pulse.alpha * lag**2 + 2j * np.pi * 5e6 * lag), axis=(2, 3))
    )
    envelope = kb.TFM(setup)(kb.simulate(setup, x, z, 1j))
    assert relative_error(envelope, expected) < 0.04
    assert peaks.envelope_peaks(envelope, setup)[0][:2] == pytest.approx((x, z), abs=3e-5)


def test_six_db_size():
    setup = small_probe()
    x, z = setup.grid.x - setup.grid.x[8], setup.grid.z[:, None] - setup.grid.z[7]
    envelope = 0.5 ** ((x / 1e-3) ** 2 + (z / 0.6e-3) ** 2)
    peak = peaks.Peak(setup.grid.x[8], setup.grid.z[7], 1)
    assert peaks.size_at_half_height(envelope, setup, peak) == pytest.approx(
        (2e-3, 1.2e-3), rel=0.01
    )
