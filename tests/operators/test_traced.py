"""The Gram sum and the delay-and-sum, which need only rays, against the dense matrix."""

import functools
import itertools

import numpy as np
import pytest
from reference import dense_matrix_of_views, relative_error
from setups import random_geometry, small_probe

from keras_bclista.inspection.frame.stray_waves import StrayWaveLevel
from keras_bclista.operators import NO_ENGINE, Transposes, make_engine
from keras_bclista.operators.pairs import Pairs
from keras_bclista.operators.traced import beamformers
from keras_bclista.operators.traced.gram import Gram
from keras_bclista.operators.traced.rays import RayTable
from keras_bclista.physics import rays


def with_transmitters(*fired):
    others = [element for element in range(12) if element not in fired]
    pairs = list(itertools.combinations_with_replacement(others, 2))
    return small_probe().replace(missing_pairs=pairs)


def near_the_wall(seed, *views):
    setup = random_geometry(seed).replace(views=views)
    wall = setup.medium.water_path + setup.medium.thickness
    return setup.replace(
        grid=setup.grid.replace(num_x=3, z_start=wall - 1e-3, num_z=3),
        sampling=setup.sampling.replace(start_time=5e-6, num_samples=400),
    )


SETUPS = {
    "full matrix": small_probe(),
    "dead elements": small_probe().replace(probe=small_probe().probe.replace(dead_elements=(2, 7))),
    "three transmitters": with_transmitters(0, 5, 11),
    "one transmitter": with_transmitters(4),
    "line scan": small_probe().replace(missing_pairs=list(itertools.combinations(range(12), 2))),
    "two ways": near_the_wall(12, "TT-T", "T-T"),
    "firings": near_the_wall(4, "TT-T"),
}


@functools.cache
def dense(setup):
    is_recorded = np.ones(setup.fmc_shape, bool)
    for one, other in setup.missing_pairs:
        is_recorded[:, one, other] = False
        if not setup.firings:
            is_recorded[:, other, one] = False
    return dense_matrix_of_views(setup) * is_recorded.reshape(-1, 1)


def grams(setup, count):
    matrix = dense(setup)
    matrix = matrix / np.linalg.norm(matrix, axis=0)
    exact = matrix.T @ matrix[:, ::2]
    trips = RayTable(setup)(np.arange(exact.shape[1], dtype="int32"))
    return Gram(setup, *setup.pulse.band(count))(trips, trips), [exact[::2], exact[1::2]]


@pytest.mark.parametrize("name", SETUPS)
def test_nine_frequencies_give_the_gram_matrix(name):
    np.testing.assert_allclose(*grams(SETUPS[name], 9), atol=0.03)


def test_grating_lobes_need_more_frequencies():
    setup = with_transmitters(0, 11)
    setup = setup.replace(
        probe=setup.probe.replace(pitch=1.5e-3),
        grid=setup.grid.replace(x_start=-6e-3, x_step=0.75e-3, num_x=17, num_z=6),
        sampling=setup.sampling.replace(start_time=0, num_samples=200),
    )
    few, many = (np.abs(np.subtract(*grams(setup, count))).max() for count in (9, 32))
    assert many < 0.02 < few


def error_of_the_adjoint(setup, kind):
    rng = np.random.default_rng(0)
    matrix = dense(setup)
    fmc = matrix @ (rng.standard_normal(matrix.shape[1]) * (rng.random(matrix.shape[1]) < 0.2))
    expected = (fmc @ matrix).reshape(setup.map_shape) / rays.sensitivity(setup)[..., None]
    pairs = Pairs(make_engine(setup, NO_ENGINE, Transposes()), setup.fmc_shape[0])
    beamform = kind(setup, pairs, RayTable(setup))
    image = beamform(pairs.fold(np.float32(fmc).reshape(1, *setup.fmc_shape)))
    return relative_error(image * rays.column_energy(setup), expected)


@pytest.mark.parametrize("name", SETUPS)
def test_the_delay_and_sum_is_the_adjoint_in_any_pieces(name, monkeypatch):
    setup = SETUPS[name]
    piece = 2 * int(np.prod(setup.views_shape)) // 5
    monkeypatch.setattr(beamformers, "_LOOKUPS_PER_PIECE", piece * setup.pair_mask.size)
    assert error_of_the_adjoint(setup, beamformers.DelayAndSum) < 0.05


@pytest.mark.parametrize("steps_per_pitch", [0.5, 3])
@pytest.mark.parametrize("setup", [small_probe(), with_transmitters(2, 9)], ids=["full", "few"])
def test_the_sum_by_slices_is_the_adjoint(setup, steps_per_pitch, monkeypatch):
    setup = setup.replace(grid=setup.grid.replace(x_step=setup.probe.pitch / steps_per_pitch))
    monkeypatch.setattr(beamformers, "_SLICES_PER_PIECE", 5)
    assert error_of_the_adjoint(setup, beamformers.SliceSum) < 0.05


def test_an_echo_that_was_fitted_twice_is_no_stray_wave():
    setup, pixel = SETUPS["two ways"], 13
    echo = dense(setup)[:, 2 * pixel]
    pairs = Pairs(make_engine(setup, NO_ENGINE, Transposes()), setup.fmc_shape[0])
    traces = pairs.fold(np.float32(echo).reshape(1, *setup.fmc_shape))
    image = beamformers.DelayAndSum(setup, pairs, RayTable(setup))(traces)
    fit = np.float32(image) * (np.arange(18) == pixel).reshape(*setup.views_shape, 1)
    level, peaks = StrayWaveLevel(setup, RayTable(setup)), np.int32([[pixel - 9], [pixel]])
    analytic = level.analytic(traces)
    unfitted, once, twice = (float(level(analytic, k * fit, peaks)[1, 0]) for k in range(3))
    assert max(once, twice) < 0.1 * unfitted
