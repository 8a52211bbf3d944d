import functools

import keras
import numpy as np
import pytest
import tensorflow as tf
from reference import dense_matrix, proximal_gradient, relative_error
from setups import out_of_earshot, random_setup

import keras_bclista as kb

TOLERANCE = {"conv": 1e-5, "factored": 1e-4, "gram": 1e-4}
SETUPS = {"paper": kb.Setup.paper(8)} | {f"seed{seed}": random_setup(seed) for seed in range(12)}
SETUPS["ends early"] = out_of_earshot()

every_engine = pytest.mark.parametrize("engine", TOLERANCE)
every_setup = pytest.mark.parametrize("name", SETUPS)


@functools.cache
def matrix(name):
    return dense_matrix(SETUPS[name])


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype("float32")


@every_engine
@every_setup
def test_forward_and_adjoint(name, engine):
    setup = SETUPS[name]
    forward, adjoint = kb.ForwardModel(setup, engine), kb.AdjointModel(setup, engine)
    maps, fmc = tf.constant(noise(3, *setup.map_shape)), noise(3, *setup.fmc_shape, seed=1)
    with tf.GradientTape() as tape:
        tape.watch(maps)
        simulated = forward(maps)
        product = tf.reduce_sum(simulated * fmc)
    image = adjoint(fmc)

    assert simulated.shape == fmc.shape
    assert image.shape == maps.shape
    expected = maps.numpy().reshape(3, -1) @ matrix(name).T
    assert relative_error(simulated, expected) < TOLERANCE[engine]
    assert relative_error(image, fmc.reshape(3, -1) @ matrix(name)) < TOLERANCE[engine]
    dot_scale = np.linalg.norm(image) * np.linalg.norm(maps)
    assert abs(product - np.sum(image * maps)) < 1e-5 * dot_scale
    assert relative_error(tape.gradient(product, maps), image) < 1e-5


@every_engine
@every_setup
def test_normal_operator_and_its_bound(name, engine):
    setup = SETUPS[name]
    model = kb.BCFISTA(setup, engine=engine)
    maps = noise(2, *setup.map_shape)
    expected = maps.reshape(2, -1) @ matrix(name).T @ matrix(name)
    assert relative_error(model.operator.evaluate(maps), expected) < 1e-4
    gain = np.broadcast_to(model.gain.numpy(), setup.map_shape).ravel()
    assert 1 <= model.lipschitz / np.linalg.norm(matrix(name) * gain, 2) ** 2 < 1.06


@every_setup
def test_the_coarse_engine_keeps_its_tolerance_and_is_its_own_transpose(name):
    setup = SETUPS[name]
    maps, fmc = noise(2, *setup.map_shape), noise(2, *setup.fmc_shape, seed=1)
    simulated, image = kb.ForwardModel(setup, "coarse")(maps), kb.AdjointModel(setup, "coarse")(fmc)
    assert relative_error(simulated, maps.reshape(2, -1) @ matrix(name).T) < 5e-2
    scale = np.linalg.norm(image) * np.linalg.norm(maps)
    assert abs(np.sum(simulated * fmc) - np.sum(image * maps)) < 1e-5 * scale


def noisy_capture(name):
    setup = SETUPS[name]
    truth = noise(matrix(name).shape[1]) * (np.arange(matrix(name).shape[1]) % 7 == 0)
    clean = matrix(name) @ truth
    return (clean + 0.3 * clean.std() * noise(clean.size, seed=2)).reshape(1, *setup.fmc_shape)


@every_engine
@pytest.mark.parametrize("name", ["paper", "seed2"])
@pytest.mark.parametrize("steps", [1, 3, 30])
def test_bcfista_is_naive_fista(name, engine, steps):
    setup, fmc = SETUPS[name], noisy_capture(name)
    assert not np.allclose(fmc, fmc.swapaxes(2, 3))
    model = kb.BCFISTA(setup, steps, 0.05, engine)
    image = (matrix(name).T @ fmc.ravel()).reshape(-1, setup.channels)
    weight = 0.05 * np.linalg.norm(image, axis=1).max()
    expected = proximal_gradient(
        matrix(name), fmc.ravel(), weight, model.lipschitz, steps, setup.channels
    )
    assert relative_error(model.predict(fmc, verbose=0), expected) < 1e-3


def test_bcfista_evens_out_the_columns():
    setup, fmc = SETUPS["seed1"], noisy_capture("seed1")
    model = kb.BCFISTA(setup, 20, 0.05)
    long_recording = setup.replace(
        sampling=setup.sampling.replace(start_time=-2e-6, num_samples=900)
    )
    norms = np.linalg.norm(dense_matrix(long_recording), axis=0)
    gain = 1 / np.repeat(model.column_norms, setup.channels)
    np.testing.assert_allclose(norms * gain, np.mean(norms * gain), rtol=0.01)
    scaled = matrix("seed1") * gain
    weight = 0.05 * np.abs(scaled.T @ fmc.ravel()).max()
    expected = gain * proximal_gradient(scaled, fmc.ravel(), weight, model.lipschitz, 20)
    assert relative_error(model(fmc), expected) < 1e-3


def test_unweighted_it_solves_the_plain_lasso():
    setup, fmc = SETUPS["seed1"], noisy_capture("seed1")
    model = kb.BCFISTA(setup, 20, 0.05, weighted=False).rebuilt()
    weight = 0.05 * np.abs(matrix("seed1").T @ fmc.ravel()).max()
    expected = proximal_gradient(matrix("seed1"), fmc.ravel(), weight, model.lipschitz, 20)
    assert relative_error(model(fmc), expected) < 1e-3
    assert relative_error(kb.BCFISTA(setup, 20, 0.05)(fmc), expected) > 0.05


def test_absolute_lambda_and_non_negativity():
    fmc = noisy_capture("paper")
    model = kb.BCFISTA(SETUPS["paper"], 20, 15.0, relative=False, non_negative=True)
    expected = proximal_gradient(
        matrix("paper"), fmc.ravel(), 15.0, model.lipschitz, 20, positive=True
    )
    assert relative_error(model(fmc), expected) < 1e-3


def test_frames_of_a_batch_do_not_affect_each_other():
    fmc = noisy_capture("paper")
    maps = kb.BCFISTA(SETUPS["paper"], 10).predict(
        np.concatenate([fmc, 1e-20 * fmc, 1e20 * fmc, 0 * fmc]), verbose=0
    )
    assert relative_error(1e20 * maps[1], maps[0]) < 1e-4
    assert relative_error(1e-20 * maps[2], maps[0]) < 1e-4
    assert not maps[3].any()


def test_conv_engine_is_made_of_keras_convolutions():
    operator = kb.BCFISTA(SETUPS["paper"], engine="conv").operator
    for kind, layers, channels in [
        (keras.layers.Conv1D, operator.convolve.convolutions, 8),
        (keras.layers.Conv1DTranspose, operator.transposes[0].convolutions, 112),
    ]:
        assert [isinstance(layer, kind) for layer in layers] == [True] * 8
        stock, values = (
            kind(layers[2].filters, layers[2].kernel_size, use_bias=False),
            noise(2, 17, channels),
        )
        stock.build(values.shape)
        stock.set_weights(layers[2].get_weights())
        assert relative_error(layers[2](values), stock(values)) < 1e-5


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: kb.BCFISTA(kb.Setup.paper(4), engine="fast"), "unknown engine"),
        (lambda: kb.BCFISTA(kb.Setup.paper(4), num_iterations=0), "num_iterations"),
        (lambda: kb.BCFISTA(kb.Setup.paper(4), regularization=1.5), "regularization"),
        (lambda: kb.BCFISTA(random_setup(2), non_negative=True), "real map"),
        (lambda: kb.BCFISTA(kb.Setup.paper(4), dtype="mixed_float16"), "float32"),
        (lambda: kb.ForwardModel(kb.Setup.paper(1024), "conv"), "GiB of memory"),
        (lambda: kb.AdjointModel(kb.Setup.paper(4))(np.zeros((1, 4, 4, 56))), "must be shaped"),
    ],
)
def test_bad_requests_name_their_cause(build, cause):
    with pytest.raises(kb.InputError, match=cause):
        build()
