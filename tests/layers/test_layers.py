import keras
import numpy as np
import pytest
from reference import relative_error
from setups import nudged, random_setup

import keras_bclista as kb
from keras_bclista.imaging.direct import groups

SETUP = random_setup(3)
SLICES = [(5 - index, SETUP.sampling.num_samples) for index in range(5)]
MUTING = np.linspace([0] * (groups(SETUP).max() + 1), 1, SETUP.sampling.num_samples, axis=1)
LAYERS = {
    "SliceCapture": ({"setup": SETUP}, SETUP.fmc_shape),
    "AssembleCapture": ({"setup": SETUP}, SLICES),
    "SliceConv1D": ({"setup": SETUP}, SETUP.map_shape),
    "SliceConv1DTranspose": ({"setup": SETUP, "learn_kernels": True}, SLICES),
    "WeightedSum": ({"num_slices": 5}, (5, *SETUP.map_shape)),
    "SoftThreshold": ({"initial_threshold": 0.5}, SETUP.map_shape),
    "ISTAStep": ({"lipschitz": 2.0}, [SETUP.map_shape] * 3),
    "Subsample": ({"setup": SETUP, "transmitters": 2, "receivers": 3}, SETUP.fmc_shape),
    "Condition": ({"setup": SETUP, "muting": MUTING}, SETUP.fmc_shape),
}


@pytest.mark.parametrize("name", kb.layers.__all__)
def test_config_and_file_round_trip(name, tmp_path):
    arguments, shapes = LAYERS[name]
    layer = getattr(kb.layers, name)(**arguments)
    assert type(layer).from_config(layer.get_config()).get_config() == layer.get_config()

    inputs = (
        [keras.Input(shape) for shape in shapes]
        if isinstance(shapes, list)
        else keras.Input(shapes)
    )
    outputs = layer(*inputs) if name == "ISTAStep" else layer(inputs)
    model = nudged(keras.Model(inputs, outputs))
    model.trainable = False  # freezing must not drop learned values from the file
    model.save(tmp_path / "layer.keras")
    rng = np.random.default_rng(0)
    values = keras.tree.map_structure(
        lambda spec: rng.random((2, *spec.shape[1:]), "float32"), inputs
    )
    before, after = (
        keras.tree.flatten(m(values))
        for m in (model, keras.saving.load_model(tmp_path / "layer.keras"))
    )
    for expected, actual in zip(before, after, strict=True):
        np.testing.assert_array_equal(actual, expected)


def test_slices_are_the_averaged_diagonals():
    setup = kb.Setup.paper(3)
    fmc = np.random.default_rng(0).random((1, *setup.fmc_shape), "float32")
    slices = kb.layers.SliceCapture(setup)(fmc)
    assert relative_error(slices[1][0, 1], (fmc[0, :, 2, 1] + fmc[0, :, 1, 2]) / 2) < 1e-6
    assert (
        relative_error(kb.layers.AssembleCapture(setup)(slices), (fmc + fmc.swapaxes(2, 3)) / 2)
        < 1e-6
    )


def test_soft_threshold_acts_on_sign_and_on_magnitude():
    layer = kb.layers.SoftThreshold(1.0)
    np.testing.assert_allclose(layer(np.float32([[-3], [0.5], [0]])), [[-2], [0], [0]], atol=1e-6)
    np.testing.assert_allclose(
        layer(np.float32([[3, -4], [0.6, 0.6]])), [[2.4, -3.2], [0, 0]], atol=1e-6
    )
