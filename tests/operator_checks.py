"""Holds an engine to a dense matrix."""

import numpy as np
from reference import relative_error

from keras_bclista.operators import Transposes, choose_engine, make_engine


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype("float32")


def check_operator(setup, matrix, engine, tolerance):
    operator = make_engine(setup, choose_engine(setup, engine, 0), Transposes())
    maps, fmc = noise(2, *setup.map_shape), noise(2, *setup.fmc_shape, seed=1)
    simulated, image = operator.forward(maps), operator.adjoint(fmc)
    assert relative_error(simulated, maps.reshape(2, -1) @ matrix.T) < tolerance
    assert relative_error(image, fmc.reshape(2, -1) @ matrix) < tolerance
    dot_scale = np.linalg.norm(image) * np.linalg.norm(maps)
    assert abs(np.sum(simulated * fmc) - np.sum(image * maps)) < 1e-5 * dot_scale
