import keras
import numpy as np
import pytest
from reference import dense_matrix, relative_error
from scipy import signal
from setups import small_probe
from specimens import FLAWS, REGION, WIDE, opened, specimen

import keras_bclista as kb
from keras_bclista.imaging import peaks
from keras_bclista.inspection.findings.focusing import Patch
from keras_bclista.inspection.inspector import filters
from keras_bclista.inspection.inspector.near import NearGram
from keras_bclista.inspection.inspector.peaks import PeakReader
from keras_bclista.inspection.inspector.rays import Rays
from keras_bclista.layers.compiled import compiled
from keras_bclista.phantoms import effects
from keras_bclista.phantoms.phantom import Flaw
from keras_bclista.physics import rays


def test_a_time_filter_is_a_convolution():
    rng = np.random.default_rng(0)
    taps, traces = rng.standard_normal((9, 2)), rng.standard_normal((2, 3, 23), np.float32)
    expected = [signal.convolve(traces, column[None, None], "same") for column in taps.T]
    assert relative_error(filters.TimeFilter(taps)(traces), np.stack(expected, -1)) < 1e-6


def test_the_equaliser_takes_the_tail_off():
    setup, time = small_probe(), np.arange(-100, 100) / 25e6
    ringing = effects.with_tail(setup).pulse
    taps = filters.equaliser(ringing, setup.pulse, 25e6)[:, 0]
    equalised = signal.convolve(ringing.waveform(time)[:, 0], taps, "same")
    assert np.abs(equalised - setup.pulse.waveform(time)[:, 0]).max() < 0.02


@pytest.mark.parametrize("seed", range(3))
def test_peaks_in_the_graph_are_those_in_numpy(seed):
    setup, rng = small_probe(), np.random.default_rng(seed)
    strength = np.zeros(setup.map_shape[:2], np.float32)
    for row, column in [(1, 2), (6, 8), (6, 12), (12, 3)]:
        strength[row : row + 2, column : column + 2] = rng.uniform(0.2, 1, (2, 2))
    expected = peaks.sparse_peaks(strength[..., None], strength[..., None], setup, 0, np.inf)
    # An image that is loud and level leaves the map alone to place and size the peaks.
    level = np.full((1, *strength.shape), 9, np.float32)
    found = PeakReader(setup)(strength[None], level, 0 * level, level)
    rows = np.stack([found.x[0], found.z[0], found.amplitude[0]], axis=1)
    np.testing.assert_allclose(rows[np.argsort(-rows[:, 2])][:4], expected, rtol=1e-4, atol=1e-8)
    assert np.count_nonzero(rows[:, 2]) == 4


def test_a_patch_reads_a_reflector_between_the_pixels():
    setup, place = small_probe(), np.array([0.37e-3 + 7.04e-3j])
    image = np.asarray(kb.AdjointModel(setup)(kb.simulate(setup, place.real, place.imag, 1j)[None]))
    image = image[0] @ [1, 1j] / rays.sensitivity(setup)
    patch, near = Patch(image, setup, place), place + np.array([0, 0.5e-3, 0.2e-3j, 1e-3 + 0.3e-3j])
    values = patch.at(near)
    assert np.angle(values[0]) == pytest.approx(np.pi / 2, abs=0.05)
    np.testing.assert_allclose(values / values[0], patch.with_overlaps(near)[1][:, 0], atol=0.03)


@pytest.mark.parametrize("dead", [(), (2, 7)])
def test_the_near_gram_matrix_is_the_exact_one(dead):
    setup = small_probe()
    setup = setup.replace(probe=setup.probe.replace(dead_elements=dead))
    columns = dense_matrix(setup)
    columns /= np.linalg.norm(columns, axis=0)
    exact = columns.T @ columns[:, ::2]
    real, imaginary = NearGram(setup).among(*Rays(setup).to(0, np.arange(exact.shape[1])))
    np.testing.assert_allclose(real, exact[::2], atol=0.03)
    np.testing.assert_allclose(imaginary, exact[1::2], atol=0.03)


@pytest.mark.parametrize("model", [None, "fista"])
def test_the_focused_solver_lists_what_the_exact_one_does(model):
    flaws = [Flaw(-4, 8), Flaw(-0.6, 12, -3), Flaw(0.6, 12, -3), Flaw(5, 10, -22)]
    capture = opened(specimen(flaws, WIDE, wall_mm=17, effects=["tail", "scatter"]), start_us=0)
    fast, exact = (
        [(row.x_mm, row.z_mm, row.amplitude_db / 10) for row in result.flaws]
        for result in (kb.reconstruct(capture, model, exact=choice) for choice in (False, True))
    )
    assert len(exact) == 4
    np.testing.assert_allclose(sorted(fast), sorted(exact), atol=0.05)


def test_the_inspector_is_a_keras_model_that_ignores_gain_and_offset(tmp_path):
    fmc = specimen(wall_mm=16, effects=["tail"])
    kb.build_inspector(opened(fmc), **REGION).save(tmp_path / "inspector.keras")
    inspector = keras.saving.load_model(tmp_path / "inspector.keras")
    assert isinstance(inspector, kb.Inspector)
    frames = np.stack([fmc, 1e12 * fmc, 100 * fmc + 2048, 0 * fmc, fmc])
    frames[4, 50, 2, 3] = np.nan
    outputs = compiled(inspector, fmc.shape)(frames)
    assert outputs["num_indications"].tolist() == [2, 2, 2, -1, -1]
    for rows in outputs["indications"][:3]:
        np.testing.assert_allclose(rows[:2, :2], np.array(FLAWS)[:, :2], atol=0.1)
    np.testing.assert_allclose(outputs["wall_depth_mm"], [16, 16, 16, np.nan, np.nan], atol=0.05)
    assert outputs["num_lost_pairs"].tolist()[:4] == [0, 0, 0, 136]
    plain = kb.TFM(inspector.setup)(specimen(snr_db=200))
    assert relative_error(outputs["tfm"][0], plain) < 0.25


def test_a_symbolic_input_gives_the_outputs_of_an_array():
    fmc = specimen()
    inspector = kb.build_inspector(opened(fmc), **REGION)
    symbolic, outputs = inspector(keras.Input(fmc.shape, 1)), inspector(fmc[None])
    assert {name: (each.shape, each.dtype) for name, each in symbolic.items()} == {
        name: (tuple(each.shape), each.dtype.name) for name, each in outputs.items()
    }
    inputs = keras.Input(fmc.shape)
    assert keras.Model(inputs, inspector(inputs)["num_indications"])(fmc[None]) == [2]
