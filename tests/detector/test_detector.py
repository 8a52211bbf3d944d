"""The `FlawDetector` as a model, and what is built on its outputs."""

import keras
import numpy as np
import pytest
import specimens

import keras_bclista as kb
from keras_bclista.detector import labels, training
from keras_bclista.inspection.frame.grouping import grouped
from keras_bclista.models.detector import CLASSES
from keras_bclista.simulation.phantom import Flaw


def inputs_for(detector, count):
    rng = np.random.default_rng(0)
    return {
        "features": rng.normal(size=(1, count, len(detector.features))),
        "pair_features": rng.normal(size=(1, count, count, len(detector.pair_features))),
        "is_used": np.ones((1, count)),
    }


def test_neither_order_nor_padding_changes_a_probability():
    detector = kb.from_preset("flaw_detector")
    padded, order = inputs_for(detector, 7), [3, 0, 4, 1, 2]
    padded["is_used"][:, 5:] = 0
    some = {name: values[:, order] for name, values in padded.items()}
    some["pair_features"] = some["pair_features"][:, :, order]
    expected = np.asarray(detector(padded)["probability"])[:, order]
    np.testing.assert_allclose(detector(some)["probability"], expected, rtol=1e-3, atol=1e-7)


def test_a_detector_is_saved_as_a_keras_file_and_as_a_preset(tmp_path):
    detector = kb.FlawDetector(["a", "b"], ["c"], width=8)
    detector.calibration.assign([0.5, 1])
    detector.save(tmp_path / "a.keras")
    kb.save_preset(detector, tmp_path / "preset")
    inputs = inputs_for(detector, 3)
    for again in (
        keras.saving.load_model(tmp_path / "a.keras"),
        kb.from_preset(tmp_path / "preset"),
    ):
        np.testing.assert_array_equal(again(inputs)["probability"], detector(inputs)["probability"])


def test_a_detector_with_more_features_starts_from_the_olds_decisions():
    old = kb.from_preset("flaw_detector")
    new = kb.FlawDetector(["more", *old.features], [*old.pair_features, "more"])
    new.calibration.assign(old.calibration)
    training._carry_over(old, new)
    inputs = inputs_for(new, 5)
    for name, scale, own in [
        ("features", old.scale, np.s_[1:]),
        ("pair_features", old.scale_pairs, np.s_[:-1]),
    ]:
        inputs[name][..., own] = inputs[name][..., own].clip(scale.low, scale.high)
    fewer = {
        "features": inputs["features"][..., 1:],
        "pair_features": inputs["pair_features"][..., :-1],
    }
    np.testing.assert_allclose(new(inputs)["class"], old(inputs | fewer)["class"], atol=1e-3)


def test_a_chain_of_links_is_one_flaw_and_an_artefact_leads_none():
    link = np.zeros((5, 5), "float32")
    link[[1, 2, 3], [0, 1, 4]] = 0.9
    groups = grouped(
        np.float32([0.6, 0.9, 0.5, 0.8, 0.01]), link + link.T, np.float32([4, 3, 2, 1, 5])
    )
    assert np.asarray(groups.leader).tolist() == [0, 0, 0, 3, 4]
    np.testing.assert_allclose(groups.probability, [0.9, 0, 0, 0.8, 0.01])


def test_labels_need_both_the_place_and_the_cause():
    places = np.array([5j, 5.2j, 8j, 10j, 3 + 3j])
    image, sound = np.ones((5, 2)), np.array([0, 1, 0, 1, 1])[:, None] * np.ones(2)
    seen = {
        **{"x": places.real, "z": places.imag, "pixel": np.arange(5), "image": image},
        **{"is_used": np.ones(5), "amplitude": np.ones(5), "pair_features": {}},
        "features": {"significance": np.log10([9, 9, 9, 9, 3])},
    }
    flaws = [labels.TrueFlaw("point", np.array([5j]))]
    example = labels.example(seen, {"image": sound}, flaws, 1, lambda at: 10 - at.imag)
    names = [CLASSES[each] for each in example["class"]]
    assert names == ["flaw", "artefact", "artefact", "geometry", "noise"]


@pytest.mark.slow
def test_a_saved_inspector_keeps_its_own_detector(tmp_path):
    detector, fmc = kb.from_preset("flaw_detector"), specimens.specimen()
    detector.calibration.assign([0, np.log(0.2 / 0.8)])
    options = {**specimens.REGION, "detector": detector, "min_probability": 0.1}
    kb.build_inspector(specimens.opened(fmc), **options).save(tmp_path / "a.keras")
    outputs = keras.saving.load_model(tmp_path / "a.keras")(fmc[None])
    np.testing.assert_allclose(outputs["flaws"][0, :2, 5], 0.2, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"min_probability": 35}, "between 0 and 1"),
        ({"detector": "bclista_universal_v2"}, "no flaw detector"),
        ({"model": "flaw_detector"}, "no solver"),
    ],
)
def test_a_wrong_threshold_or_preset(options, cause):
    with pytest.raises(kb.InputError, match=cause):
        kb.reconstruct(specimens.opened(specimens.specimen()), **specimens.REGION, **options)


@pytest.mark.slow
def test_a_specimen_that_is_not_simulated_yet_is_not_kept_as_having_no_examples(tmp_path):
    with pytest.raises(kb.InputError, match="run bclista corpus"):
        kb.CorpusDataset(folder=tmp_path, count=3).detector_examples(tmp_path, 1)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_detector_for_crowds_lists_a_weak_hole_at_the_end_of_a_close_row():
    places_mm, levels_db = [-1.8, -0.6, 0.6, 1.8], [0, -6, 0, -12]
    row = [Flaw(x, 9, level) for x, level in zip(places_mm, levels_db, strict=True)]
    capture = specimens.opened(specimens.specimen(row, specimens.WIDE, wall_mm=20), start_us=0)
    presets = {"model": "bclista_universal_v3", "detector": "flaw_detector_v2"}
    flaws = kb.reconstruct(capture, **specimens.REGION, **presets).flaws
    assert sorted(flaw.x_mm for flaw in flaws) == pytest.approx(places_mm, abs=0.1)
    assert {flaw.kind for flaw in flaws} == {"point"}
