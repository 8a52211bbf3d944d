"""A saved model loads with all that it learned or was given, or the save is refused."""

import keras
import numpy as np
import pytest
from reference import relative_error

import keras_bclista as kb

SETUP = kb.Setup.paper(3)
FMC = kb.SyntheticDataset(SETUP)[0][0]


@keras.saving.register_keras_serializable("tests")
class Denoise(kb.Update):
    def make_weights(self, channels, regularization):
        self.first = keras.layers.Conv2D(4, 3, padding="same")
        self.rest = keras.Sequential([keras.layers.LayerNormalization(), keras.layers.Dense(1)])

    def step(self, layer, state, residual, overlap):
        return self.rest(self.first(state.maps + residual / overlap)), state.memory


def through_a_file(model, folder):
    model.save(folder / "model.keras")
    return keras.saving.load_model(folder / "model.keras")


def through_a_preset(model, folder):
    kb.save_preset(model, folder / "preset")
    return kb.from_preset(folder / "preset")


def through_weights(model, folder):
    model.save_weights(folder / "model.weights.h5")
    copy = kb.BCLISTA.from_config(model.get_config())
    copy.load_weights(folder / "model.weights.h5")
    return copy


COPIES = {
    "file": through_a_file,
    "preset": through_a_preset,
    "weights": through_weights,
    "bound_to": lambda model, _: model.bound_to(SETUP),
    "fold": lambda model, _: model.fold(),
}


@pytest.mark.parametrize("way", COPIES)
def test_layers_inside_an_update_survive(tmp_path, way):
    model = kb.BCLISTA(SETUP, 2, variant=Denoise)
    assert relative_error(COPIES[way](model, tmp_path)(FMC), model(FMC)) < 1e-3


def test_layers_inside_an_update_stay_in_float32():
    keras.config.set_dtype_policy("mixed_float16")
    try:
        model = kb.BCLISTA(SETUP, 2, variant=Denoise)
        assert keras.config.dtype_policy().name == "mixed_float16"
    finally:
        keras.config.set_dtype_policy("float32")
    assert (model.update.first.compute_dtype, model(FMC).dtype) == ("float32", "float32")


@pytest.mark.parametrize("way", COPIES)
@pytest.mark.parametrize("name", ["kernel", "slice_weights", "gain"])
def test_an_assigned_table_is_not_dropped(tmp_path, way, name):
    model = kb.BCLISTA(SETUP, 2, "conv")
    weight = next(each for each in model.weights if each.name == name)
    weight.assign(2 * weight)
    with pytest.raises(kb.InputError, match=f"{name} was changed"):
        COPIES[way](model, tmp_path)


def test_an_assigned_table_in_another_model_is_not_dropped(tmp_path):
    layer = kb.layers.WeightedSum(3, learn_weights=False)
    model = keras.Sequential([keras.Input((3, 2, 2, 1)), layer])
    layer.slice_weights.assign([1, 1, 1])
    with pytest.raises(kb.InputError, match="slice_weights was changed"):
        model.save(tmp_path / "model.keras")


@pytest.mark.parametrize("way", ["file", "preset"])
def test_a_frozen_step_keeps_what_it_was_given(tmp_path, way):
    model = kb.BCLISTA(SETUP, 2, train=["thresholds"])
    model.update.log_step.assign([0.3, -0.2])
    np.testing.assert_array_equal(COPIES[way](model, tmp_path)(FMC), model(FMC))


@pytest.mark.parametrize("way", ["file", "preset", "bound_to"])
def test_a_layer_that_was_added_later_is_not_dropped(tmp_path, way):
    model = kb.BCLISTA(SETUP, 2)
    model.update.extra = kb.layers.SoftThreshold()
    with pytest.raises(kb.InputError, match="after it was made"):
        COPIES[way](model, tmp_path)
