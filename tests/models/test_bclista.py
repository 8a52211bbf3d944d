import os
import subprocess
import sys

import keras
import numpy as np
import pytest
import tensorflow as tf
from reference import dense_matrix, proximal_gradient, relative_error
from setups import nudged, random_setup

import keras_bclista as kb

REAL, IQ = kb.Setup.paper(4), random_setup(2)
EVERYTHING = ("steps", "thresholds", "aggregator", "kernels")
MODELS = {
    "paper conv": lambda: kb.BCLISTA(REAL, 2, "conv", train=EVERYTHING),
    "paper conv per layer": lambda: kb.BCLISTA(
        REAL, 2, "conv", train=EVERYTHING, share_transpose=False
    ),
    "plus factored": lambda: kb.BCLISTA(IQ, 3, "factored", variant="plus", train=EVERYTHING),
    "plus gram": lambda: kb.BCLISTA(REAL, 3, "gram", variant="plus"),
    "neighbours gram": lambda: kb.BCLISTA(REAL, 3, "gram", variant="neighbours"),
    "gated gram": lambda: kb.BCLISTA(IQ, 3, "gram", variant="gated"),
}
every_model = pytest.mark.parametrize("name", MODELS)


def batch(setup):
    return kb.SyntheticDataset(setup, "paper")[0]


@pytest.mark.parametrize(
    ("engine", "variant"),
    [("conv", "paper"), ("factored", "paper"), ("gram", "paper"), ("gram", "plain")],
)
@pytest.mark.parametrize("setup", [REAL, IQ], ids=["real", "iq"])
def test_untrained_it_is_ista(setup, engine, variant):
    model = kb.BCLISTA(setup, 4, engine, variant=variant)
    matrix, fmc = dense_matrix(setup), batch(setup)[0][:1]
    weight = (
        0.03 * np.linalg.norm((matrix.T @ fmc.ravel()).reshape(-1, setup.channels), axis=1).max()
    )
    expected = proximal_gradient(
        matrix, fmc.ravel(), weight, model.lipschitz, 4, setup.channels, False
    )
    assert relative_error(model(fmc), expected) < 1e-3
    assert relative_error(model(fmc, training=True), expected) < 1e-3


@every_model
@pytest.mark.slow
def test_what_is_declared_trainable_moves_and_nothing_else(name):
    model = MODELS[name]()
    model.trainable = False
    model.trainable = True
    fmc, maps = batch(model.setup)
    fmc[0] = maps[0] = 0
    simulated, before = np.asarray(model.operator.forward(maps)), model.get_weights()
    weights = list(model.weights)
    model.compile(optimizer=keras.optimizers.Adam(1e-3), loss=kb.NMSELoss(), metrics=[kb.NMSE()])
    history = model.fit(
        tf.data.Dataset.from_tensors((fmc, maps)), epochs=4, verbose=0, shuffle=False
    ).history

    assert history["loss"][-1] < history["loss"][0]
    for weight, old in zip(weights, before, strict=True):
        assert np.isfinite(weight.numpy()).all()
        assert weight.trainable == (not np.array_equal(weight.numpy(), old)), weight.path
    np.testing.assert_array_equal(model.operator.forward(maps), simulated)
    assert not np.asarray(model(fmc))[0].any()


def test_the_user_chooses_what_trains():
    def names(train):
        return {
            weight.name for weight in kb.BCLISTA(REAL, 2, "conv", train=train).trainable_weights
        }

    assert [names([part]) for part in EVERYTHING] == [
        {"log_step"},
        {"log_threshold"},
        {"slice_weights"},
        {"kernel"},
    ]
    with pytest.raises(kb.InputError, match="cannot train on the gram engine"):
        kb.BCLISTA(REAL, engine="gram", train=["kernels"])


@pytest.mark.parametrize("name", ["plus factored", "plus gram", "gated gram"])
def test_gain_does_not_matter(name):
    model = nudged(MODELS[name]())
    fmc = batch(model.setup)[0][:1]
    maps = model(np.concatenate([fmc, 1e-4 * fmc, 1e4 * fmc]))
    assert relative_error(1e4 * maps[1], maps[0]) < 1e-4
    assert relative_error(1e-4 * maps[2], maps[0]) < 1e-4


@pytest.mark.parametrize("name", ["paper conv", "plus factored"])
def test_folding_keeps_the_output(name):
    model = nudged(MODELS[name]())
    folded, fmc = model.fold(), batch(model.setup)[0]
    assert folded.operator.name == "gram"
    assert relative_error(folded(fmc), model(fmc)) < 1e-4
    with pytest.raises(kb.InputError, match="share"):
        MODELS["paper conv per layer"]().fold()


@pytest.mark.slow
def test_saved_models_predict_the_same_in_a_new_process(tmp_path):
    models = [nudged(build()) for build in MODELS.values()]
    models += [models[2].fold(), kb.BCFISTA(IQ, 3, 0.2), kb.AdjointModel(REAL, "conv")]
    models[4].compile(optimizer="adam", loss=kb.FlawLoss(IQ), metrics=[kb.NMSE()])
    for number, model in enumerate(models):
        model.save(tmp_path / f"{number}.keras")
        np.save(tmp_path / f"{number}.npy", batch(model.setup)[0])
    code = (
        "import keras_bclista, keras, numpy as np\n"
        f"for n in range({len(models)}):\n"
        "    model = keras.saving.load_model(f'{n}.keras', safe_mode=True)\n"
        "    np.save(f'{n}.out', model(np.load(f'{n}.npy')))"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    for number, model in enumerate(models):
        assert (
            relative_error(np.load(tmp_path / f"{number}.out.npy"), model(batch(model.setup)[0]))
            < 1e-5
        )


def test_files_hold_no_physics(tmp_path):
    model = kb.BCLISTA(kb.Setup.paper(16), engine="conv")
    model.save(tmp_path / "model.keras")
    assert os.path.getsize(tmp_path / "model.keras") < 0.05 * kb.storage_bytes(model.setup)["conv"]


@pytest.mark.parametrize("name", ["paper conv", "gated gram"])
def test_a_mixed_precision_policy_changes_nothing(name):
    plain = MODELS[name]()
    fmc = batch(plain.setup)[0]
    keras.config.set_dtype_policy("mixed_float16")
    try:
        np.testing.assert_array_equal(MODELS[name]()(fmc), plain(fmc))
    finally:
        keras.config.set_dtype_policy("float32")
