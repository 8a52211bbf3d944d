"""The engine whose physics is computed in the graph, and the masks that every engine takes."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from operator_checks import check_operator, noise
from reference import dense_matrix, dense_matrix_of_views, relative_error
from setups import random_geometry, random_outline, random_setup, small_probe

import keras_bclista as kb
from keras_bclista.physics import parameters

SMALL = small_probe(6).replace(
    grid=kb.Grid.covering(small_probe(6).probe, (-1e-3, 2e-3), (4e-3, 6e-3), 0.3e-3)
)


def random_mask(setup, seed=0):
    """Two frames, each with its own firings, and with some of their pairs."""
    rng, (_, receivers, firings) = np.random.default_rng(seed), setup.fmc_shape
    return np.float32(
        (rng.random((2, receivers, firings)) < 0.8) * (rng.random((2, 1, firings)) < 0.7)
    )


@pytest.mark.parametrize(
    ("setup", "dense"),
    [
        (kb.Setup.paper(6), dense_matrix),
        *((random_setup(seed), dense_matrix) for seed in range(3)),
        *((random_geometry(seed), dense_matrix_of_views) for seed in (0, 1, 2, 9)),
        pytest.param(random_outline(1), dense_matrix_of_views, marks=pytest.mark.slow),
    ],
)
def test_it_is_the_dense_matrix_masked_and_not(setup, dense):
    matrix, mask = dense(setup), random_mask(setup)
    check_operator(setup, matrix, "spectral", 1e-3)
    maps, fmc = noise(2, *setup.map_shape), noise(2, *setup.fmc_shape, seed=1)
    simulated = (maps.reshape(2, -1) @ matrix.T).reshape(fmc.shape) * mask[:, None]
    image = (fmc * mask[:, None]).reshape(2, -1) @ matrix
    forward, adjoint = kb.ForwardModel(setup, "spectral"), kb.AdjointModel(setup, "spectral")
    for training in (False, True):
        found = forward({"reflectivity": maps, "mask": mask}, training=training)
        assert relative_error(found, simulated) < 1e-3
        assert relative_error(adjoint({"fmc": fmc, "mask": mask}, training=training), image) < 1e-3


@pytest.mark.parametrize("engine", ["spectral", "auto"])
def test_a_masked_bcfista_is_the_one_built_for_those_firings(engine):
    fmc, chosen = kb.SyntheticDataset(SMALL, batch_size=2)[0][0], [[0, 3], [1, 2, 3, 4, 5]]
    mask = np.array([np.tile(np.isin(range(6), each), (6, 1)) for each in chosen])
    masked = kb.BCFISTA(SMALL, 12, engine=engine).predict_on_batch({"fmc": fmc, "mask": mask})
    for frame, elements in enumerate(chosen):
        firings = [kb.Firing.of_element(SMALL.probe, each) for each in elements]
        built = kb.BCFISTA(SMALL.replace(firings=firings), 12, engine="spectral")
        assert (
            relative_error(masked[frame], built.predict_on_batch(fmc[[frame]][..., elements]))
            < 1e-3
        )


def test_a_full_mask_changes_nothing_and_an_empty_one_gives_an_empty_map():
    model, fmc = kb.BCLISTA(SMALL, 3), kb.SyntheticDataset(SMALL, batch_size=2)[0][0]
    maps = model({"fmc": fmc, "mask": np.array([np.ones((6, 6)), np.zeros((6, 6))])})
    assert relative_error(maps[0], model(fmc)[0]) < 1e-3
    assert not np.any(maps[1])


@pytest.mark.parametrize(
    ("masks", "cause"),
    [
        ({"mask": np.ones((2, 6))}, "mask must be shaped"),
        ({"mask": np.ones((3, 6, 6))}, "is for 3 frames"),
        ({"frequency_mask": np.ones((2, 9))}, "spectral"),
        ({"masks": np.ones((2, 6, 6))}, "may hold"),
    ],
)
def test_a_wrong_mask(masks, cause):
    with pytest.raises(kb.InputError, match=cause):
        kb.AdjointModel(SMALL)({"fmc": noise(2, *SMALL.fmc_shape), **masks})


def with_random_physics(setup, learn, size=0.2):
    model, rng = kb.ForwardModel(setup, learn=learn), np.random.default_rng(0)
    for weight in model.trainable_weights:
        weight.assign(size * rng.uniform(-1, 1, weight.shape))
    return model


def test_gradients_are_finite_differences():
    model = with_random_physics(SMALL, parameters.LEARNABLE)
    inputs = {"reflectivity": noise(2, *SMALL.map_shape), "mask": random_mask(SMALL)}
    probe = noise(2, *SMALL.fmc_shape, seed=2)
    with tf.GradientTape() as tape:
        total = tf.reduce_sum(model(inputs) * probe)
    assert sorted(each.name for each in model.trainable_weights) == sorted(parameters.LEARNABLE)
    gradients = tape.gradient(total, model.trainable_weights)
    for weight, gradient in zip(model.trainable_weights, gradients, strict=True):
        start, direction, sums = weight.numpy(), np.asarray(gradient / tf.norm(gradient)), []
        direction = direction + 0.3 * noise(*direction.shape) / direction.size**0.5
        for step in (3e-3, -3e-3):
            weight.assign(start + step * direction)
            sums.append(np.sum(np.asarray(model(inputs), float) * probe))
        weight.assign(start)
        expected = (sums[0] - sums[1]) / 6e-3
        assert np.sum(gradient * direction) == pytest.approx(expected, rel=0.01), weight.name


def dense_with_calibration(setup):
    """`dense_matrix` as sums of phase shifts, with each learned term written out again."""
    probe, columns = setup.probe, []
    for z in setup.grid.z:
        for x in setup.grid.x:
            angle = np.arctan2(x - probe.element_x, z)
            gain = np.exp(
                sum(c * np.sin(angle) ** (2 * n) for n, c in enumerate(probe.directivity, 1))
            )
            gain = gain * (probe.gains or 1)
            time = np.hypot(x - probe.element_x, z) / setup.medium.velocity + (probe.delays or 0)
            u = 1 - np.cos(angle - angle[:, None])
            pattern = 1 + sum(complex(*c) * u**n for n, c in enumerate(setup.scattering, 1))
            lag = setup.sampling.times[:, None, None] - time - time[:, None]
            echo = np.exp(-setup.pulse.alpha * lag**2 + 2j * np.pi * setup.pulse.frequency * lag)
            echo = echo * np.outer(gain, gain) * pattern
            columns += [echo.real.ravel(), echo.imag.ravel()]
    return np.transpose(columns)


PLAIN = kb.Setup.paper(5).replace(quadrature=True)
ANGULAR = PLAIN.replace(
    probe=PLAIN.probe.replace(directivity=(-1, 0.5)), scattering=[(-2, 3), (1, -2)]
)
UNEVEN = ANGULAR.replace(
    probe=ANGULAR.probe.replace(gains=(1, 0.6, 1.3, 0.9, 1.1), delays=(2e-8, -3e-8, 0, 4e-8, -1e-8))
)


@pytest.mark.parametrize(
    ("setup", "engine"),
    [
        *((ANGULAR, name) for name in ("conv", "factored", "tiled")),
        (UNEVEN, "auto"),
        (UNEVEN, "spectral"),
    ],
)
def test_every_engine_applies_a_calibration(setup, engine):
    check_operator(
        setup,
        dense_with_calibration(setup),
        engine,
        1e-3 if setup is ANGULAR and engine != "tiled" else 5e-3,
    )


def test_the_gram_matrix_the_column_norms_and_the_simulator_apply_it_too():
    matrix, model = dense_with_calibration(ANGULAR), kb.BCFISTA(ANGULAR, 2, engine="gram")
    maps = noise(1, *ANGULAR.map_shape)
    assert relative_error(model.operator.normal(maps), matrix.T @ matrix @ maps.ravel()) < 1e-3
    longer = ANGULAR.replace(sampling=kb.Sampling(rate=40e6, num_samples=200, start_time=-1e-6))
    ratios = (
        np.linalg.norm(dense_with_calibration(longer), axis=0)[::2] / model.column_norms.ravel()
    )
    np.testing.assert_allclose(ratios, ratios.mean(), rtol=1e-3)
    simulated = kb.simulate(UNEVEN, UNEVEN.grid.x[1], UNEVEN.grid.z[0], 1j)
    assert relative_error(simulated, dense_with_calibration(UNEVEN)[:, 3]) < 1e-3


@pytest.mark.parametrize("learn", parameters.LEARNABLE)
@pytest.mark.parametrize(
    "setup",
    [SMALL, pytest.param(random_geometry(9), marks=pytest.mark.slow)],
    ids=["contact", "wedge"],
)
def test_what_was_learned_comes_back_as_a_setup(setup, learn, request):
    if setup.firings and learn in ("pulse", "gains", "delays"):
        reason = "the graph corrects a plane wave as a whole, and a Setup element by element"
        request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError))
    model, maps = with_random_physics(setup, learn), np.zeros((1, *setup.map_shape), "float32")
    learned = kb.Setup.from_json(model.learned_setup().to_json())
    maps[0, 2, 1, 0] = 1
    expected = kb.simulate(learned, setup.grid.x[1], setup.grid.z[2], view=setup.views[0])
    before = kb.simulate(setup, setup.grid.x[1], setup.grid.z[2], view=setup.views[0])
    assert relative_error(model(maps), expected) < min(0.01, 0.1 * relative_error(before, expected))


@pytest.mark.slow
def test_physics_trains_with_fit_and_survives_saving(tmp_path):
    true = SMALL.replace(medium=SMALL.medium.replace(velocity=1.01 * SMALL.medium.velocity))
    maps = noise(4, *SMALL.map_shape)
    model = kb.ForwardModel(SMALL, learn=["velocity"])
    model.compile(keras.optimizers.Adam(0.02, beta_1=0.5), "mse", jit_compile=True)
    model.fit(maps, np.asarray(kb.ForwardModel(true)(maps)), epochs=40, verbose=0)
    model.save(tmp_path / "model.keras")
    learned = keras.saving.load_model(tmp_path / "model.keras").learned_setup()
    assert learned.medium.velocity == pytest.approx(true.medium.velocity, rel=1e-3)
