"""Models refuse what they would misread."""

import types

import keras
import numpy as np
import pytest
import tensorflow as tf

import keras_bclista as kb

SETUP = kb.Setup.paper(3)
FMC, MAPS = kb.SyntheticDataset(SETUP)[0]
SLIPS = {
    "must be real": lambda batch: 1j * batch,
    "must be shaped": lambda batch: batch.reshape(2, -1, *batch.shape[2:]),
    "empty batch": lambda batch: batch[:0],
}
MODELS = {
    "forward": (lambda: kb.ForwardModel(SETUP), MAPS),
    "adjoint": (lambda: kb.AdjointModel(SETUP), FMC),
    "fista": (lambda: kb.BCFISTA(SETUP, 2), FMC),
    "lista": (lambda: kb.BCLISTA(SETUP, 2), FMC),
    "inspector": (lambda: kb.Inspector(kb.BCFISTA(SETUP, 2)), FMC),
    "slices": (lambda: kb.layers.SliceCapture(SETUP), FMC),
    "conv": (lambda: kb.layers.SliceConv1D(SETUP), MAPS),
    "sum": (lambda: kb.layers.WeightedSum(3), np.stack([MAPS] * 3, axis=1)),
}


@pytest.mark.parametrize("name", MODELS)
def test_complex_values_a_wrong_shape_and_an_empty_batch(name):
    build, batch = MODELS[name]
    model = build()
    uses = [model]
    if isinstance(model, keras.Model):
        uses += [model.predict, model.predict_on_batch]
    for cause, slip in SLIPS.items():
        for use in uses:
            with pytest.raises(kb.InputError, match=cause):
                use(slip(batch))


@pytest.mark.parametrize("layer", [kb.layers.AssembleCapture, kb.layers.SliceConv1DTranspose])
def test_slices_in_another_order(layer):
    with pytest.raises(kb.InputError, match=r"slices\[0\] must be shaped"):
        layer(SETUP)(kb.layers.SliceCapture(SETUP)(FMC)[::-1])


@pytest.mark.parametrize(
    ("guess", "cause"),
    [
        (lambda: kb.from_preset("bclista_universal_v2", setup=FMC), "needs a Setup"),
        (lambda: kb.SyntheticDataset(FMC), "needs a Setup"),
        (lambda: kb.TFM(SETUP)(FMC[:1]), "must be shaped"),
        (lambda: kb.TFM(SETUP)(FMC[0].T), "must be shaped"),
        (lambda: kb.TFM(SETUP)(kb.simulate(kb.Setup.paper(4), 0, 2e-3)), "must be shaped"),
        (lambda: kb.TFM(SETUP)(1j * FMC[0]), "must be real"),
        (lambda: kb.layers.SoftThreshold()(1j * MAPS), "must be real"),
        (lambda: kb.SyntheticDataset(SETUP).backprojected(keras.Sequential()), "need a BCLISTA"),
        (lambda: kb.BCLISTA(SETUP, engine="none")(FMC), "only an Inspector"),
        (lambda: kb.BCFISTA(SETUP, 2)({"image": MAPS}), "must hold"),
    ],
)
def test_a_first_guess_gets_its_cause(guess, cause):
    with pytest.raises(kb.InputError, match=cause):
        guess()


def candidates(count=5):
    rng = np.random.default_rng(0)
    return {
        "features": rng.normal(size=(1, count, 2)),
        "pair_features": rng.normal(size=(1, count, count, 1)),
        "is_used": np.ones((1, count)),
    }


def test_a_detector_does_not_broadcast_its_features():
    detector = kb.FlawDetector(["a", "b"], ["c"], width=8)
    with pytest.raises(kb.InputError, match="features must be shaped"):
        detector(candidates() | {"features": np.ones((1, 5, 1))})


@pytest.mark.parametrize("policy", ["mixed_float16", "mixed_bfloat16", "float64"])
def test_a_detector_stays_in_float32(policy):
    plain = kb.FlawDetector(["a", "b"], ["c"], width=8)
    keras.config.set_dtype_policy(policy)
    try:
        detector = kb.FlawDetector.from_config(plain.get_config())
        detector.set_weights(plain.get_weights())
        probability = detector(candidates())["probability"]
    finally:
        keras.config.set_dtype_policy("float32")
    np.testing.assert_array_equal(probability, plain(candidates())["probability"], strict=True)


def test_a_detector_leaves_xla_off_beside_a_gpu(monkeypatch):
    detector = kb.FlawDetector(["a"], ["c"], width=8)
    gpu = types.SimpleNamespace(device_type="GPU")
    monkeypatch.setattr(tf.config, "list_physical_devices", lambda *_: [gpu])
    detector.compile("adam")
    assert detector.jit_compile is False
