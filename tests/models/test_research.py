"""The routes that a researcher takes: own networks, no labels, fewer firings, many setups."""

import keras
import numpy as np
import onnxruntime
import pytest
import scipy.sparse.linalg
import specimens
import tensorflow as tf
from operator_checks import noise
from reference import dense_matrix, proximal_gradient, relative_error
from setups import nudged, random_setup, small_probe

import keras_bclista as kb
from keras_bclista.deploy.runtime import load_exported
from keras_bclista.inspection.frame.conditioning import AScans

SETUP = kb.Setup.paper(4)
FMC, MAPS = kb.SyntheticDataset(SETUP)[0]


def reloaded(model, folder):
    model.save(folder / "model.keras")
    return keras.saving.load_model(folder / "model.keras")


def from_parts(setup, num_layers):
    fmc, forward = keras.Input(setup.fmc_shape), kb.layers.SliceConv1D(setup, learn_kernels=True)
    transpose, total = kb.layers.SliceConv1DTranspose(setup), kb.layers.WeightedSum(4)
    image, lipschitz = total(transpose(kb.layers.SliceCapture(setup)(fmc))), kb.lipschitz(setup)
    maps = kb.layers.ISTAStep(lipschitz)(0 * image, image, image)
    for _ in range(num_layers - 1):
        maps = kb.layers.ISTAStep(lipschitz)(maps, image - total(transpose(forward(maps))), image)
    return keras.Model(fmc, maps)


def test_the_papers_network_from_its_parts_is_bclista(tmp_path):
    model = from_parts(SETUP, 3)
    assert relative_error(model(FMC), kb.BCLISTA(SETUP, 3)(FMC)) < 1e-3
    np.testing.assert_array_equal(reloaded(nudged(model), tmp_path)(FMC), model(FMC))


def test_the_operator_and_its_norm_for_scipy():
    setup = random_setup(2)
    operator, matrix = kb.linear_operator(setup), dense_matrix(setup)
    maps, fmc = noise(matrix.shape[1], 2), noise(matrix.shape[0])
    assert relative_error(operator @ maps, matrix @ maps) < 1e-3
    assert relative_error(operator.T @ fmc, matrix.T @ fmc) < 1e-3
    assert relative_error((operator @ (1j * maps[:, 0])).imag, matrix @ maps[:, 0]) < 1e-3
    (largest,) = scipy.sparse.linalg.svds(operator, 1, return_singular_vectors=False, rng=0)
    assert 1 <= kb.lipschitz(setup) / largest**2 < 1.06


@pytest.mark.parametrize("engine", ["conv", "factored"])
@pytest.mark.slow
def test_forward_kernels_train_and_are_kept(tmp_path, engine):
    model = kb.BCLISTA(SETUP, 2, engine, train=["forward_kernels"])
    with tf.GradientTape() as tape:
        loss = kb.NMSELoss()(MAPS, model(FMC, training=True))
    assert all(np.any(each) for each in tape.gradient(loss, model.trainable_weights))
    before, after = model(FMC), nudged(model)(FMC)
    assert relative_error(after, before) > 1e-3
    np.testing.assert_array_equal(reloaded(model, tmp_path)(FMC), after)


@pytest.mark.parametrize(("build", "has_momentum"), [(kb.BCFISTA, True), (kb.BCLISTA, False)])
def test_each_iterate(build, has_momentum):
    model, matrix = build(SETUP, 3), dense_matrix(SETUP)
    iterates, data = model(FMC[:1], return_iterates=True), FMC[0].ravel()
    weight = 0.03 * np.abs(matrix.T @ data).max()
    for count in (1, 2, 3):
        expected = proximal_gradient(matrix, data, weight, model.lipschitz, count, 1, has_momentum)
        assert relative_error(iterates[0, count - 1], expected) < 1e-3
    assert model(keras.Input(SETUP.fmc_shape), return_iterates=True).shape == (None, 3, 4, 4, 1)


@pytest.mark.parametrize(("build", "has_momentum"), [(kb.BCFISTA, True), (kb.BCLISTA, False)])
def test_a_relu_as_the_proximal_step_is_projected_descent(build, has_momentum):
    model = build(SETUP, 4, prox=keras.layers.ReLU())
    expected = proximal_gradient(
        dense_matrix(SETUP), FMC[0].ravel(), 0, model.lipschitz, 4, 1, has_momentum, True
    )
    assert relative_error(model(FMC[:1]), expected) < 1e-3


@pytest.mark.parametrize("build", [kb.BCFISTA, kb.BCLISTA])
@pytest.mark.slow
def test_a_denoisers_weights_go_with_the_solver(tmp_path, build):
    model = build(SETUP, 2, prox=keras.Sequential([keras.layers.Conv2D(1, 3, padding="same")]))
    kb.save_preset(model, tmp_path / "preset")
    for copy in (reloaded(model, tmp_path), kb.from_preset(tmp_path / "preset"), model.rebuilt()):
        np.testing.assert_array_equal(copy(FMC), model(FMC))
    with pytest.raises(kb.InputError, match="keep a map's shape"):
        build(SETUP, 2, prox=keras.layers.Dense(3))


def test_a_solvers_learned_physics_carries_over_to_any_engine(tmp_path):
    model = kb.BCLISTA(small_probe(6), 3, train=["steps", "velocity", "gains"])
    for weight in model.trainable_weights:
        weight.assign(0.3 * noise(*weight.shape))
    fmc = kb.SyntheticDataset(model.setup, batch_size=1)[0][0]
    kb.save_preset(model, tmp_path)
    assert kb.from_preset(tmp_path).learned_setup() == model.learned_setup() != model.setup
    assert relative_error(model.bound_to(model.learned_setup())(fmc), model(fmc)) < 0.05
    with pytest.raises(kb.InputError, match="only on the spectral engine"):
        kb.BCLISTA(SETUP, 2, "conv", train=["velocity"])


@pytest.mark.slow
def test_from_a_file_to_a_plain_model(tmp_path):
    fmc = specimens.specimen(effects=["tail", "ring-down"], snr_db=30) + 50
    capture = specimens.opened(fmc)
    condition = kb.layers.Condition.for_capture(capture, **specimens.REGION)
    assert condition.setup == capture.setup(**specimens.REGION)
    setup = condition.output_setup
    model = keras.Sequential([condition, kb.from_preset("bclista_universal_v2", setup, "factored")])
    size = np.linalg.norm(model(fmc[None])[0], axis=-1) * model.layers[1].column_norms
    row, column = np.unravel_index(size.argmax(), size.shape)
    assert (setup.grid.x[column], setup.grid.z[row]) == pytest.approx(
        1e-3 * np.array(specimens.FLAWS[0][:2]), abs=3e-4
    )
    inspector = kb.build_inspector(capture, **specimens.REGION)
    scans = AScans.of(inspector.pairs.fold(fmc[None]), inspector.muting)
    traces = inspector.observe.condition(scans.first(inspector.observe.num_samples))
    ours = inspector.pairs.fold(reloaded(model, tmp_path).layers[0](fmc[None]))
    count = traces.shape[2] - 50  # the Inspector drops what is later than the region
    assert relative_error(ours[..., :count], (traces * scans.unit)[..., :count]) < 1e-3


def test_subsample_keeps_so_many_and_says_which(tmp_path):
    setup = small_probe(6).replace(probe=small_probe(6).probe.replace(dead_elements=(0,)))
    layer, fmc = kb.layers.Subsample(setup, 2, 4, 5), noise(3, *setup.fmc_shape)
    drawn = layer(fmc, training=True)
    assert np.sum(drawn["mask"], axis=(1, 2)) == pytest.approx([8] * 3, abs=1e-4)
    assert np.sum(drawn["frequency_mask"], axis=1) == pytest.approx([5] * 3, abs=1e-4)
    assert np.abs(drawn["mask"][:, 0]).max() < 1e-6
    layer.scores["transmitters"].assign([-1e4, 0, 1, 0, 0, 2])
    model = keras.Sequential([keras.Input(setup.fmc_shape), layer])
    again = reloaded(model, tmp_path).layers[0]
    assert np.flatnonzero(np.any(again(fmc)["mask"][0], axis=0)).tolist() == [2, 5]
    assert again.firings() == tuple(kb.Firing.of_element(setup.probe, at) for at in (2, 5))
    assert np.median(again.selected()["frequencies"]) == pytest.approx(5e6, rel=0.1)


def test_kept_frequencies_are_all_that_the_adjoint_hears():
    setup = SETUP.replace(sampling=kb.Sampling(rate=40e6, num_samples=160, start_time=-1e-6))
    adjoint, kept = kb.AdjointModel(setup, "spectral"), kb.layers.Subsample(setup, frequencies=2)
    band, chosen = adjoint.operator.band, kept.selected()["frequencies"]
    assert band.span[1] - band.span[0] == band.period
    sizes = []
    for frequency in (chosen[0], chosen[1] + 40e6 / band.period):
        tone = np.cos(2 * np.pi * frequency * setup.sampling.times)[None, :, None, None]
        sizes.append(np.abs(adjoint(kept(np.float32(tone * np.ones((4, 4)))))).max())
    assert sizes[1] < 1e-4 * sizes[0]


@pytest.mark.slow
def test_subsample_learns_to_avoid_a_noisy_transmitter_under_xla():
    fmc, maps = kb.SyntheticDataset(SETUP, scenes_per_epoch=64, batch_size=64)[0]
    fmc[..., 3] += 10 * fmc.std() * noise(*fmc.shape[:3])
    inputs, layer = keras.Input(SETUP.fmc_shape), kb.layers.Subsample(SETUP, transmitters=2)
    model = keras.Model(inputs, kb.BCLISTA(SETUP, 2, "spectral")(layer(inputs)))
    assert layer.selected() == {"transmitters": [0, 3]}
    model.compile(keras.optimizers.Adam(0.03), kb.NMSELoss(1), jit_compile=True)
    model.fit(fmc, maps, batch_size=16, epochs=15, verbose=0)
    assert 3 not in layer.selected()["transmitters"]


@pytest.mark.slow
def test_a_solver_learns_without_labels_under_xla(tmp_path):
    setup = kb.Setup.paper(8)
    fmc, maps = kb.SyntheticDataset(setup, scenes_per_epoch=64, batch_size=64)[0]
    model = kb.SelfSupervised(kb.BCLISTA(setup, 4))
    before = float(kb.NMSE()(maps[48:], model(fmc[48:])))
    model.compile(keras.optimizers.Adam(0.05), jit_compile=True)
    model.fit(fmc[:48], batch_size=8, epochs=8, verbose=0)
    assert float(kb.NMSE()(maps[48:], model(fmc[48:]))) < before - 1
    np.testing.assert_array_equal(reloaded(model, tmp_path)(fmc[:2]), model(fmc[:2]))
    exported = load_exported(str(kb.export_model(model, tmp_path / "model.onnx")))
    assert relative_error(exported(fmc[:2]), model(fmc[:2])) < 1e-3


def test_the_hidden_pairs_are_hidden_both_ways():
    hidden = np.asarray(kb.SelfSupervised(kb.BCLISTA(SETUP, 1), 0.5)._hidden_pairs(FMC, True))
    np.testing.assert_array_equal(hidden, hidden.swapaxes(1, 2))
    assert 0.2 < hidden.mean() < 0.8


@pytest.mark.slow
@pytest.mark.parametrize("format", ["onnx", "serving"])
def test_a_masked_solver_with_learned_physics_exports(tmp_path, format):
    setup = kb.Setup.paper(6)
    model = nudged(kb.BCLISTA(setup, 2, train=["steps", "velocity"]))
    inputs = {
        "fmc": kb.SyntheticDataset(setup, batch_size=3)[0][0],
        "mask": np.float32(np.random.default_rng(0).random((3, 1, 6)) < 0.6)
        * np.ones((6, 1), "f4"),
    }
    exported = load_exported(str(kb.export_model(model, tmp_path / "m", format, example=inputs)))
    assert exported.setup == model.learned_setup()
    assert len(exported.signatures) == 1 + (format == "serving")
    for run in exported.signatures:
        assert relative_error(run(inputs)["reflectivity"], model(inputs)) < 1e-3


def test_any_keras_model_exports_and_marks_a_damaged_frame(tmp_path):
    inputs = keras.Input((5,), name="levels")
    outputs = {"sum": keras.layers.Dense(2)(inputs), "best": keras.ops.max(inputs, axis=1)}
    model, levels = keras.Model(inputs, outputs), noise(3, 5)
    levels[1, 0] = np.nan
    session = onnxruntime.InferenceSession(kb.export_model(model, tmp_path / "model.onnx"))
    (found,) = session.run(["sum"], {"levels": levels})
    assert np.isnan(found[1]).all()
    np.testing.assert_allclose(found[::2], model(levels)["sum"][::2], rtol=1e-5)


@pytest.mark.slow
def test_a_network_of_our_layers_is_served_like_a_solver(tmp_path):
    model = from_parts(SETUP, 2)
    exported = load_exported(str(kb.export_model(model, tmp_path, "serving")))
    assert (exported.is_solver, exported.setup, len(exported.signatures)) == (True, SETUP, 2)
    assert relative_error(exported(FMC), model(FMC)) < 1e-4
