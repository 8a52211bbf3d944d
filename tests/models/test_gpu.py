"""No GPU runs these tests, so they check what TensorFlow would need of one."""

import keras
import pytest
import tensorflow as tf
from gpu_rules import stranded
from reference import relative_error
from setups import random_setup
from specimens import REGION, opened, specimen

import keras_bclista as kb

REAL, IQ = kb.Setup.paper(3), random_setup(2)
EVERYTHING = ("steps", "thresholds", "aggregator", "kernels")
needs_registry = pytest.mark.skipif(
    not tf.test.is_built_with_cuda(), reason="this TensorFlow registers no GPU kernels"
)


def traced(function, *arguments):
    return tf.function(function).get_concrete_function(
        *keras.tree.map_structure(tf.constant, arguments)
    )


# An engine's ops and an update's do not depend on each other, so each appears once.
@pytest.mark.parametrize(
    ("engine", "variant"),
    [
        pytest.param("conv", "paper", marks=pytest.mark.slow),
        pytest.param("factored", "plain", marks=pytest.mark.slow),
        ("gram", "plus"),
        pytest.param("gram", "neighbours", marks=pytest.mark.slow),
        pytest.param("gram", "gated", marks=pytest.mark.slow),
    ],
)
def test_training_and_prediction_under_xla(engine, variant):
    setup = IQ if variant in ("plus", "gated") else REAL
    train = EVERYTHING[: 2 if engine == "gram" else 4]
    model = kb.BCLISTA(setup, 2, engine, variant=variant, train=train)
    fmc, maps = kb.SyntheticDataset(setup, "paper")[0]
    loss = kb.FlawLoss(setup) if variant == "gated" else kb.NMSELoss()
    model.compile(keras.optimizers.Adam(1e-3), loss, metrics=[kb.NMSE()], jit_compile=True)
    losses = model.fit(fmc, maps, epochs=3, verbose=0, shuffle=False).history["loss"]
    assert model.jit_compile
    assert losses[-1] < losses[0]
    assert relative_error(model.predict_on_batch(fmc), model(fmc)) < 1e-4
    if tf.test.is_built_with_cuda():
        both = traced(lambda x, y: (model.train_step((x, y)), model(x)), fmc, maps)
        assert stranded([*model.variables, *model.optimizer.variables], both) == set()


@needs_registry
@pytest.mark.parametrize("engine", ["conv", "factored", "gram"])
@pytest.mark.slow
def test_the_fixed_models_suit_a_gpu(engine):
    fmc, maps = kb.SyntheticDataset(IQ, "paper")[0]
    for model in (kb.BCFISTA(IQ, 3, engine=engine), kb.ForwardModel(IQ, engine)):
        values = fmc if model.input_name == "fmc" else maps
        assert stranded(model.variables, traced(model, values)) == set()
        model.compile(jit_compile=True)
        assert relative_error(model.predict_on_batch(values), model(values)) < 1e-4


@needs_registry
@pytest.mark.slow
def test_the_inspector_suits_a_gpu():
    fmc = specimen(wall_mm=16)
    inspector = kb.build_inspector(opened(fmc), **REGION)
    assert stranded(inspector.variables, traced(inspector, fmc[None])) == set()


@needs_registry
def test_the_rules_catch_an_int32_table_and_an_op_of_the_wrong_type():
    table = keras.Variable([1, 0], dtype="int32")
    graph = traced(lambda x: tf.matmul(x, x) + tf.gather(x, table.value), [[1, 2], [3, 4]])
    assert {("variable", "int32"), ("MatMul", "int32")} <= stranded([table], graph)


def test_tf32_is_off():
    kb.ForwardModel(REAL)
    assert not tf.config.experimental.tensor_float_32_execution_enabled()


@pytest.mark.slow
def test_the_install_check(bclista):
    code, output, _ = bclista("check", "--elements", 3, "--steps", 3)
    assert (code, output.splitlines()[-1]) == (0, "All checks passed.")
    assert "ms a step" in output


@pytest.mark.slow
def test_kernels_get_the_same_gradient_in_a_loop_and_under_an_outer_xla():
    model = kb.BCLISTA(REAL, 3, "conv", train=EVERYTHING)
    fmc, maps = kb.SyntheticDataset(REAL, "paper")[0]

    def gradients():
        with tf.GradientTape() as tape:
            loss = tf.reduce_sum(tf.square(model(fmc, training=True) - maps))
        return tape.gradient(loss, model.trainable_weights)

    for looped, eager in zip(tf.function(gradients, jit_compile=True)(), gradients(), strict=True):
        assert relative_error(looped, eager) < 1e-3
