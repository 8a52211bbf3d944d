"""What people do with any Keras model gives the right answer with ours, or a clear refusal."""

import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
import pytest
from reference import relative_error
from setups import nudged, small_probe

import keras_bclista as kb
from keras_bclista.deploy.runtime import load_exported

SETUP = kb.Setup.paper(4)
IQ = SETUP.replace(quadrature=True)
FMC, MAPS = kb.SyntheticDataset(SETUP)[0]
OTHER_SPEED = SETUP.replace(medium=kb.Medium(velocity=6000))


@pytest.mark.parametrize(
    ("build", "runtime"),
    [(kb.BCLISTA, "keras"), (kb.BCLISTA, "saved_model"), (kb.BCLISTA, "onnx"), (kb.BCFISTA, "xla")],
)
def test_a_damaged_frame_is_all_nan_and_harms_no_other(tmp_path, build, runtime):
    model, damaged = build(SETUP, 2), FMC.copy()
    damaged[0, 30, 1, 2], damaged[2, 0, 0, 0] = np.nan, -np.inf
    if runtime in ("keras", "xla"):
        model.compile(jit_compile=runtime == "xla")
        maps = model.predict_on_batch(damaged)
    else:
        maps = load_exported(str(kb.export_model(model, tmp_path / "model", runtime)))(damaged)
    assert np.isnan(maps[[0, 2]]).all()
    assert relative_error(maps[[1, 3]], np.asarray(model(FMC))[[1, 3]]) < 1e-4


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize(
    ("receiver", "cause"),
    [
        (lambda: kb.BCLISTA(SETUP, 2, "conv"), "kernels"),
        (lambda: kb.BCLISTA(SETUP, 2, "gram"), "kernels"),
        (lambda: kb.BCLISTA(OTHER_SPEED, 2, "conv", train=["kernels"]), "another setup"),
    ],
)
def test_trained_kernels_load_whole_or_not_at_all(tmp_path, receiver, cause, nested):
    def wrapped(model):
        return keras.Sequential([keras.Input(SETUP.fmc_shape), model]) if nested else model

    trained = nudged(kb.BCLISTA(SETUP, 2, "conv", train=["kernels"]))
    wrapped(trained).save_weights(tmp_path / "run.weights.h5")
    with pytest.raises(ValueError, match=cause):
        wrapped(receiver()).load_weights(tmp_path / "run.weights.h5")
    twin = wrapped(kb.BCLISTA(SETUP, 2, "conv", train=["kernels"]))
    twin.load_weights(tmp_path / "run.weights.h5")
    np.testing.assert_array_equal(twin(FMC), trained(FMC))


def test_kernels_in_a_file_of_format_1_are_not_dropped():
    path = Path(__file__).parents[1] / "fixtures" / "format_1" / "paper_conv.keras"
    stored = keras.saving.load_model(path, compile=False)
    stored.load_weights(path)
    with pytest.raises(kb.InputError, match="kernels"):
        stored.rebuilt(train=["aggregator"]).load_weights(path)


def test_set_weights_keeps_the_physics():
    source, target = (kb.BCLISTA(setup, 2, "conv") for setup in (SETUP, OTHER_SPEED))
    target.set_weights(nudged(source).get_weights())
    np.testing.assert_array_equal(target(FMC), source.bound_to(OTHER_SPEED, "conv")(FMC))
    source, target = (
        kb.BCLISTA(setup, 2, "conv", train=["kernels"]) for setup in (SETUP, OTHER_SPEED)
    )
    with pytest.raises(kb.InputError, match="another setup"):
        target.set_weights(source.get_weights())


@keras.saving.register_keras_serializable("tests")
class Scaled(kb.BCLISTA):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.factor = self.add_weight(shape=(), initializer="ones")

    def build(self, input_shape):
        self.offset = self.add_weight(shape=(), initializer="zeros")

    def call(self, inputs, training=False):
        return self.factor * super().call(inputs, training=training) + self.offset


def test_a_subclass_trains_and_keeps_weights_of_its_own(tmp_path):
    model = Scaled(SETUP, 2)
    model.compile(keras.optimizers.Adam(0.1), "mse")
    model.fit(FMC, MAPS, verbose=0)
    assert model.factor.numpy() != 1
    assert model.offset.numpy() != 0
    model.save(tmp_path / "model.keras")
    np.testing.assert_array_equal(
        keras.saving.load_model(tmp_path / "model.keras")(FMC), model(FMC)
    )
    assert relative_error(model.bound_to(SETUP, "conv")(FMC), model(FMC)) < 1e-3


def test_what_cannot_be_stored_is_refused_and_the_old_file_stays(tmp_path):
    class Inverted(kb.Pulse):
        def waveform(self, time, channels=1):
            return -super().waveform(time, channels)

    path = tmp_path / "model.keras"
    path.write_text("earlier")
    model = kb.BCFISTA(SETUP.replace(pulse=Inverted(frequency=5e6)), 2)
    for save in (
        lambda: model.save(path),
        lambda: kb.save_preset(model, tmp_path),
        model.setup.to_json,
    ):
        with pytest.raises(kb.InputError, match="Inverted is a subclass"):
            save()
    with pytest.raises(kb.InputError, match=r"\.keras"):
        kb.BCFISTA(SETUP, 2).save(tmp_path / "model.h5")
    with pytest.raises(kb.InputError, match="litert"):
        kb.export_model(kb.BCFISTA(SETUP, 2), tmp_path / "model.tflite")
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [
        ("model.keras", "earlier")
    ]


def test_a_saved_preset_keeps_its_range(tmp_path):
    kb.save_preset(kb.from_preset("bclista_universal", small_probe(8)).fold(), tmp_path)
    assert kb.from_preset(tmp_path, small_probe(9), "factored").setup == small_probe(9)


@pytest.mark.parametrize("loss", ["mse", kb.NMSELoss()])
def test_targets_that_would_be_scored_wrongly_are_refused(loss):
    model, (fmc, maps) = kb.BCLISTA(IQ, 2), kb.SyntheticDataset(IQ)[0]
    model.compile("adam", loss)
    model.evaluate(fmc, maps, verbose=0)
    for target, cause in [
        (maps[..., :1] + 1j * maps[..., 1:], "real"),
        (maps[..., :1], "two channels"),
    ]:
        for use in (model.evaluate, model.fit, lambda _, y, verbose: kb.NMSE()(y, maps)):
            with pytest.raises(ValueError, match=cause):
                use(fmc, target, verbose=0)


def test_the_nmse_loss_is_divided_by_its_power():
    assert float(kb.NMSELoss(0.25)(MAPS, 0.75 * MAPS)) == pytest.approx((1 / 16) ** 0.25 / 0.25)


def test_weights_for_each_pixel():
    weights, found = np.random.default_rng(0).random(MAPS.shape[:3], np.float32), 0.1 + MAPS / 2
    error, energy = (
        np.sum(weights * part[..., 0] ** 2, axis=(1, 2)) for part in (MAPS - found, MAPS)
    )
    assert float(kb.NMSELoss(1)(MAPS, found, weights)) == pytest.approx(
        np.mean(error / energy), rel=1e-5
    )
    pooled = 10 * np.log10(error.sum() / energy.sum())
    assert float(kb.NMSE()(MAPS, found, sample_weight=weights)) == pytest.approx(pooled, abs=1e-4)
    with pytest.raises(kb.InputError, match="each frame"):
        kb.FlawLoss()(MAPS, found, weights)


@pytest.mark.slow
def test_a_resumed_run_sees_the_scenes_of_an_unbroken_one(tmp_path):
    def losses(*callbacks):
        model, data = kb.BCLISTA(SETUP, 2), kb.SyntheticDataset(SETUP, scenes_per_epoch=4)
        model.compile(keras.optimizers.SGD(0.1), kb.NMSELoss(), metrics=[kb.NMSE()])
        watch = keras.callbacks.EarlyStopping("nmse_db", patience=9)
        history = model.fit(data, epochs=4, verbose=0, callbacks=[watch, *callbacks]).history
        assert watch.best == min(history["nmse_db"])
        return history["loss"]

    crash = keras.callbacks.LambdaCallback(on_epoch_begin=lambda epoch, _: 1 / (epoch - 2))
    with pytest.raises(ZeroDivisionError):
        losses(keras.callbacks.BackupAndRestore(tmp_path), crash)
    assert losses(keras.callbacks.BackupAndRestore(tmp_path)) == pytest.approx(
        losses()[2:], rel=1e-5
    )


@pytest.mark.parametrize(
    "build",
    [
        lambda: kb.BCFISTA(IQ, 3),
        lambda: kb.BCLISTA(IQ, 2, variant="gated"),
        lambda: kb.AdjointModel(IQ, "conv"),
        lambda: kb.Inspector(kb.BCFISTA(IQ, 2)),
    ],
)
@pytest.mark.slow
def test_float64_as_the_default_changes_nothing(build):
    expected = keras.tree.flatten(build()(FMC))
    keras.config.set_floatx("float64")
    try:
        actual = keras.tree.flatten(build().predict_on_batch(FMC))
    finally:
        keras.config.set_floatx("float32")
    for got, wanted in zip(actual, expected, strict=True):
        assert got.dtype == wanted.dtype
        np.testing.assert_allclose(got, wanted, rtol=1e-3, atol=1e-4)


def test_slips_are_named():
    with pytest.raises(ValueError, match="in Hz"):
        SETUP.replace(pulse=kb.Pulse(frequency=5))
    with pytest.raises(kb.InputError, match=r"fmc\[None\]"):
        kb.BCFISTA(SETUP, 2).predict(FMC[0])
    with pytest.raises(kb.InputError, match="import the code"):
        kb.BCLISTA(SETUP, variant="my_lab>Unknown")


@pytest.mark.slow
def test_a_litert_export_runs(tmp_path):
    """In a process of its own, because the converter can crash."""
    code = (
        "import keras_bclista as kb, numpy as np, tensorflow as tf\n"
        "model = kb.BCLISTA(kb.Setup.paper(4), 3, variant='plus')\n"
        "model.export('model.tflite', format='litert', verbose=False)\n"
        "fmc = kb.SyntheticDataset(model.setup, batch_size=1)[0][0]\n"
        "run = tf.lite.Interpreter('model.tflite').get_signature_runner()\n"
        "(maps,) = run(**dict.fromkeys(run.get_input_details(), fmc)).values()\n"
        "np.testing.assert_allclose(maps, model(fmc), atol=1e-4)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
