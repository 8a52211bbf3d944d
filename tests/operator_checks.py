"""Holds an engine to a dense matrix."""

import numpy as np
from reference import relative_error

import keras_bclista as kb


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype("float32")


def check_operator(setup, matrix, engine, tolerance):
    operator = kb.ForwardModel(setup, engine).operator
    maps, fmc = noise(2, *setup.map_shape), noise(2, *setup.fmc_shape, seed=1)
    simulated, image = operator.forward(maps), operator.adjoint(fmc)
    assert relative_error(simulated, maps.reshape(2, -1) @ matrix.T) < tolerance
    assert relative_error(image, fmc.reshape(2, -1) @ matrix) < tolerance
    dot_scale = np.linalg.norm(image) * np.linalg.norm(maps)
    assert abs(np.sum(simulated * fmc) - np.sum(image * maps)) < 1e-5 * dot_scale
