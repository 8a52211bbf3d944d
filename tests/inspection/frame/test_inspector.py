import keras
import numpy as np
import pytest
from reference import relative_error
from scipy import signal
from setups import small_probe
from specimens import FLAWS, REGION, WIDE, opened, specimen

import keras_bclista as kb
from keras_bclista.inspection.frame.fits import Line, ShapeFits
from keras_bclista.layers import filters
from keras_bclista.layers.compiled import compiled
from keras_bclista.operators.traced.rays import RayTable
from keras_bclista.operators.traced.subgrid import Subgrid
from keras_bclista.physics import rays
from keras_bclista.simulation import effects
from keras_bclista.simulation.phantom import Flaw
from keras_bclista.training.scoring import sparse_peaks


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


def test_a_cluster_is_one_peak_at_its_centroid():
    setup = small_probe()
    image = np.zeros((*setup.map_shape[:2], 1))
    image[3, 4:6, 0], image[3, 9], image[10, 2] = (1, 3), 2, 0.05
    x, z, thrice = setup.grid.x, setup.grid.z, np.array([image] * 3)
    expected = [(0.25 * x[4] + 0.75 * x[5], z[3], 4), (x[9], z[3], 2)]
    every, one, none = sparse_peaks(thrice, thrice, setup, [0, 2.5, 3.5])
    np.testing.assert_allclose(every, expected, rtol=1e-5)
    assert (len(one), none) == (1, [])  # only the sum passes 3.5
    assert len(sparse_peaks(thrice[:1], thrice[:1], setup, [0], dynamic_range_db=40)[0]) == 3


@pytest.mark.parametrize("direction", [(1, 0), (0, 1), (0.8, 0.6)])
def test_the_image_between_the_pixels_is_a_point_spread_function(direction):
    setup, place = small_probe(), np.float32([0.37e-3, 7.04e-3])
    image = np.asarray(kb.AdjointModel(setup)(kb.simulate(setup, *place, 1j)[None]))
    image = np.float32(image / rays.sensitivity(setup)[..., None])
    fits = ShapeFits(setup, Subgrid(setup, RayTable(setup)), image, np.int32(0))
    direction, reach = np.float32(direction), np.float32(0.63e-3)
    profile = fits.profile(Line(place + reach / 63 * direction, direction, reach))
    values, gram = (np.asarray(real) + 1j * np.asarray(imag) for real, imag in profile[1:])
    assert np.angle(values[31]) == pytest.approx(np.pi / 2, abs=0.05)
    np.testing.assert_allclose(values / values[31], gram[:, 31], atol=0.04)


@pytest.mark.parametrize("model", [None, "fista"])
@pytest.mark.slow
def test_the_active_set_solver_lists_what_the_exact_one_does(model):
    flaws = [Flaw(-4, 8), Flaw(-0.6, 12, -3), Flaw(0.6, 12, -3), Flaw(5, 10, -22)]
    capture = opened(specimen(flaws, WIDE, wall_mm=17, effects=["tail", "scatter"]), start_us=0)
    fast, exact = (
        [(row.x_mm, row.z_mm, row.amplitude_db / 10) for row in result.flaws]
        for result in (kb.reconstruct(capture, model, exact=choice) for choice in (False, True))
    )
    assert len(exact) == 4
    np.testing.assert_allclose(sorted(fast), sorted(exact), atol=0.05)


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_symbolic_input_gives_the_outputs_of_an_array():
    fmc = specimen()
    inspector = kb.build_inspector(opened(fmc), **REGION)
    symbolic, outputs = inspector(keras.Input(fmc.shape, 1)), inspector(fmc[None])
    assert {name: (each.shape, each.dtype) for name, each in symbolic.items()} == {
        name: (tuple(each.shape), each.dtype.name) for name, each in outputs.items()
    }
    inputs = keras.Input(fmc.shape)
    assert keras.Model(inputs, inspector(inputs)["num_indications"])(fmc[None]) == [2]


@pytest.mark.slow
def test_xla_lists_the_same():
    fmc = specimen(wall_mm=16)
    inspector = kb.build_inspector(opened(fmc), **REGION)
    inspector.compile(jit_compile=True)
    outputs = inspector.predict(fmc[None], verbose=0)
    assert (inspector.jit_compile, outputs["num_indications"]) == (True, [2])
    np.testing.assert_allclose(outputs["indications"][0, :2, :2], np.array(FLAWS)[:, :2], atol=0.1)


def test_tfm_shows_the_wall_as_a_plain_delay_and_sum_does():
    fmc = specimen([Flaw(2, 9, 6)], WIDE, wall_mm=15, snr_db=60)
    inspector = kb.build_inspector(opened(fmc, start_us=0), x_range_mm=(-7, 7), z_range_mm=(6, 18))
    ours, plain = np.asarray(inspector(fmc[None])["tfm"][0]), kb.TFM(inspector.setup)(fmc)
    assert relative_error(ours / ours.max(), plain / plain.max()) < 0.2  # it weighs all pairs alike


@pytest.mark.slow
def test_a_crowd_takes_more_rounds_and_loses_no_echo():
    places = [(x + z / 4 - 3, z) for x in (-6, -2, 2, 6) for z in (6, 9, 12, 15, 18)]
    fmc = specimen([Flaw(x, z, -(z % 4) * 3) for x, z in places], WIDE, snr_db=40)
    inspector = kb.build_inspector(opened(fmc, start_us=0), z_range_mm=(4, 20), find_wall=False)
    outputs = inspector(fmc[None])
    rows = np.asarray(outputs["indications"][0, : outputs["num_indications"][0]])
    assert len(places) > inspector.observe.solve.mosaic.num_windows
    assert np.linalg.norm(rows[:, None, :2] - places, axis=2).min(axis=0).max() < 0.15
    assert (len(rows), rows[:, 4].sum()) == (len(places), 0)  # none is listed from TFM alone


@pytest.mark.parametrize(("count", "wall_mm"), [(1, None), (4, 17)])
@pytest.mark.slow
def test_few_firings_find_a_weak_flaw_and_no_lobe(count, wall_mm):
    flaws = [Flaw(-3, 9), Flaw(4, 12, -18)]
    fmc = specimen(flaws, WIDE, wall_mm=wall_mm, snr_db=50)
    result = kb.reconstruct(opened(fmc, start_us=0, keep_firings=count))
    found = [(flaw.x_mm, flaw.z_mm) for flaw in result.flaws]
    np.testing.assert_allclose(found, np.array(flaws)[:, :2], atol=0.15)
    assert f"only {count} of the file's 32 firings are used" in result.report["warnings"]


def test_a_half_matrix_keeps_whole_firings():
    fmc = specimen(snr_db=200)
    first, second = np.triu_indices(16)
    half = opened(fmc[:, first, second].T, axes="trace,time", elements=16, keep_firings=3)
    np.testing.assert_allclose(half.fmc(), opened(fmc, keep_firings=3).fmc(), atol=1e-6)
    assert np.flatnonzero(half.fmc().any(axis=0).all(axis=0)).tolist() == [0, 8, 15]
