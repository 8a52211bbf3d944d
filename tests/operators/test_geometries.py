"""Setups that the paper's convolution does not describe."""

import json

import keras
import numpy as np
import pytest
from operator_checks import check_operator
from reference import dense_matrix, dense_matrix_of_views, proximal_gradient, relative_error
from setups import random_geometry, random_outline, random_setup, small_probe

import keras_bclista as kb
from keras_bclista.deploy.runtime import load_exported
from keras_bclista.physics import rays


@pytest.mark.parametrize("seed", range(10))
def test_the_tiled_engine_and_the_simulation_match_the_dense_matrix(seed):
    setup = random_geometry(seed)
    matrix = dense_matrix_of_views(setup)
    check_operator(setup, matrix, "auto", 5e-3)
    check_operator(setup, matrix, "coarse", 7e-2)
    first_pixel = matrix.reshape(len(matrix), len(setup.views), -1)[..., 0].sum(axis=1)
    assert relative_error(kb.simulate(setup, setup.grid.x[0], setup.grid.z[0]), first_pixel) < 1e-5


@pytest.mark.parametrize("seed", [1, 4, 7])
def test_the_tiled_engine_also_takes_the_papers_geometry(seed):
    check_operator(random_setup(seed), dense_matrix(random_setup(seed)), "tiled", 5e-3)


def test_sensitivity_is_the_norm_of_a_column_even_where_two_ways_meet():
    setup = random_geometry(12)
    at_wall = setup.medium.water_path + setup.medium.thickness - 1e-3
    setup = setup.replace(
        grid=setup.grid.replace(num_x=2, z_start=at_wall, z_step=0.3e-3, num_z=4),
        sampling=setup.sampling.replace(start_time=5e-6, num_samples=400),
    )
    norms = np.linalg.norm(dense_matrix_of_views(setup), axis=0)[::2]
    expected = rays.sensitivity(setup).ravel() * np.sqrt(rays.column_energy(setup))
    np.testing.assert_allclose(norms, expected, rtol=0.02)


def test_a_plane_wave_is_the_sum_of_its_elements():
    full = small_probe(32)
    firing = kb.Firing.plane_wave(full.probe, full.medium, 0.2)
    spectra = np.fft.rfft(kb.simulate(full, 1e-3, 7e-3), 512, axis=0)
    late = np.exp(-2j * np.pi * np.outer(np.fft.rfftfreq(512, 1 / 25e6), firing.delays))
    summed = np.fft.irfft(np.einsum("frt,ft->fr", spectra, late), axis=0)[:140]
    # The rest is the waves from the aperture's ends, and a pulse that is half integrated.
    assert relative_error(kb.simulate(full.replace(firings=[firing]), 1e-3, 7e-3), summed) < 0.2


@pytest.mark.parametrize("engine", ["auto", "gram"])
@pytest.mark.slow
def test_fista_fits_the_views_together(engine):
    setup = random_geometry(4)
    model = kb.BCFISTA(setup, 8, 0.1, engine)
    fmc = kb.simulate(setup, setup.grid.x[5], setup.grid.z[1])
    gain = np.broadcast_to(model.gain.numpy(), setup.map_shape).ravel()
    matrix = dense_matrix_of_views(setup) * gain
    weight = 0.1 * np.linalg.norm((fmc.ravel() @ matrix).reshape(-1, 2), axis=1).max()
    expected = gain * proximal_gradient(matrix, fmc.ravel(), weight, model.lipschitz, 8, 2)
    assert relative_error(model(fmc[None]), expected) < 1e-2


@pytest.mark.parametrize(
    ("draw", "seed"),
    [(random_geometry, 9), (random_outline, 1)],
)
@pytest.mark.slow
def test_a_model_of_a_wedge_or_a_pipe_trains_saves_and_exports(draw, seed, tmp_path):
    setup = draw(seed)
    model = kb.BCLISTA(setup, 3, variant="plain")
    data = kb.SyntheticDataset(setup, "paper", scenes_per_epoch=4, fixed=True)
    model.compile(keras.optimizers.Adam(0.01), kb.NMSELoss())
    losses = model.fit(data, epochs=3, verbose=0).history["loss"]
    assert losses[-1] < losses[0]
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    assert loaded.setup == setup
    np.testing.assert_allclose(loaded(data[0][0]), model(data[0][0]), atol=1e-5)
    exported = kb.export_model(model, tmp_path / "model.onnx")  # it checks its own numbers
    assert exported.exists()
    assert load_exported(exported).setup == setup


@pytest.mark.parametrize("engine", ["conv", "factored"])
def test_the_convolution_says_why_it_does_not_hold(engine):
    with pytest.raises(kb.InputError, match=f"{engine} .* a tilted array and .*views T-T TT-T"):
        kb.BCFISTA(random_geometry(0), engine=engine)
    with pytest.raises(kb.InputError, match="delay laws"):
        kb.layers.SliceConv1D(random_geometry(8))


@pytest.mark.parametrize(
    ("part", "changes", "cause"),
    [
        (None, {"views": ["T-S"]}, "is no view"),
        (None, {"views": ["TT-T", "T-TT"]}, "one view in a full matrix"),
        ("medium", {"thickness": None}, "TT-T skips off the back wall"),
        ("medium", {"shear_velocity": None}, "needs `shear_velocity`"),
        ("medium", {"shear_velocity": 5800}, "longitudinal velocity"),
        ("medium", {"water_path": 1e-4}, "reach into the part"),
    ],
)
def test_an_impossible_setup_names_its_cause(part, changes, cause):
    fields = random_geometry(0).to_stored()
    (fields[part] if part else fields).update(changes)
    with pytest.raises(kb.InputError, match=cause):
        kb.Setup.from_json(json.dumps(fields))


def evident(folder, name):
    text = (folder / "nde" / f"{name}.json").read_text("utf-8-sig")
    return next(iter(json.loads("{" + text.strip().rstrip(",") + "}").values()))


def evident_wedge(shear_velocity):
    """The 5L64-A32 probe on the SA32-N55S wedge."""
    probe = kb.Probe(num_elements=64, pitch=0.5e-3, tilt=np.radians(36.1))
    height = 11e-3 + probe.element_z[0]
    medium = kb.Medium(
        velocity=5900, shear_velocity=shear_velocity, water_path=height, couplant_velocity=2330
    )
    setup = small_probe(water_path=height)
    return setup.replace(probe=probe, medium=medium, views=["T-T"])


def test_evidents_plane_wave_delays(measured):
    setup, beams = evident_wedge(3240), evident(measured, "ultrasonicMatrixCapture-PWI")["beams"]
    for angle, beam in zip(np.radians(np.linspace(60, 90, 7)), beams, strict=True):
        delays = kb.Firing.plane_wave(setup.probe, setup.medium, angle, "T").delays
        np.testing.assert_allclose(delays, [each["delay"] for each in beam["pulsers"]], atol=1e-9)


def test_evidents_focal_laws(measured):
    setup = evident_wedge(3100)
    x, z = setup.probe.element_x[:32].mean(), setup.probe.element_z[:32].mean()
    for beam in evident(measured, "ultrasonicPhasedArray-PA-Sect")["beams"]:
        angle = np.radians(beam["refractedAngle"])
        in_wedge = (setup.medium.water_path - z) * np.tan(np.arcsin(np.sin(angle) * 2330 / 3100))
        focus = x + in_wedge + 26e-3 * np.tan(angle), setup.medium.water_path + 26e-3
        flight = rays.from_elements(setup, *focus, "T")[0][:32]
        delays = [each["delay"] for each in beam["pulsers"]]
        np.testing.assert_allclose(flight.max() - flight, delays, atol=1e-9)
