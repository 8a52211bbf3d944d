import collections
import json
import math
from dataclasses import replace

import numpy as np
import pytest
import scoring
from reference import refracted_time

import keras_bclista as kb
from keras_bclista.imaging.tfm import analytic_traces
from keras_bclista.simulation.corpus import cache, frames, instrument, labels, specimens
from keras_bclista.simulation.corpus.by_rays import simulate_by_rays
from keras_bclista.simulation.corpus.defects import Defect
from keras_bclista.simulation.corpus.true_tfm import TrueTFM, _flights
from keras_bclista.simulation.fullwave.recording import long_enough


def test_each_split_has_every_kind_and_a_quarter_is_sound():
    drawn = [specimens.draw_specimen(seed) for seed in range(0, 160, 5)]
    assert {specimens.split_of(each.seed) for each in drawn} == {"test"}
    assert collections.Counter(each.kind for each in drawn) == dict.fromkeys(specimens.KINDS, 4)
    assert sorted(each.kind for each in drawn if not each.defects) == sorted(specimens.KINDS)
    assert drawn[7] == specimens.draw_specimen(35)


def test_the_second_series_is_crowded_and_has_more_kinds():
    first = specimens.FIRST_CROWDED
    drawn = [specimens.draw_specimen(seed) for seed in range(first, first + 110, 5)]
    kinds = (*specimens.KINDS, *specimens.MORE_KINDS)
    assert collections.Counter(each.kind for each in drawn) == dict.fromkeys(kinds, 2)
    assert max(len(each.defects) for each in drawn) > 5


def test_a_deep_blocks_hole_echoes_as_a_cylinder_does():
    setup = specimens.draw_specimen(0).setup
    setup = setup.replace(medium=setup.medium.replace(attenuation=0))
    thickness = 60 * setup.wavelength
    setup = long_enough(setup, thickness, 1.1)
    depth, radius = thickness / 2, 2 * setup.wavelength
    fmc = simulate_by_rays(setup, thickness, [kb.Hole(0, 1e3 * depth, 2e3 * radius)])
    middle = setup.probe.num_elements // 2
    envelope = np.abs(analytic_traces(fmc[:, middle, middle], setup))
    of_hole, of_wall = (part.max() for part in np.split(envelope, [3 * len(envelope) // 4]))
    # A cylinder diverges its echo by sqrt(radius / depth), against a plane at half of the depth.
    assert of_hole / of_wall == pytest.approx(math.sqrt(2 * radius / depth), rel=0.2)


@pytest.mark.slow
def test_a_lone_holes_echo_trains_the_solver_and_the_detector(tmp_path, bclista):
    seed = specimens.FIRST_LONE_HOLE + 38
    with pytest.raises(kb.InputError, match="holds no lone holes"):
        kb.MixedDataset(2, "echoes", corpus=tmp_path)._stock(1)
    assert bclista("corpus", "--start", seed, "--count", 1, "--cache", tmp_path)[0] == 0
    stock = kb.MixedDataset(2, "echoes", corpus=tmp_path)._stock(1)
    # A hole is no perfect point, but its target must explain it as well as the best pixel does.
    likenesses = []
    for image, target in zip(stock.images, stock.targets, strict=True):
        points = np.column_stack([stock.gram @ target.ravel(), stock.gram])
        likeness = abs(image.ravel().conj() @ points) / np.linalg.norm(points, axis=0)
        assert likeness[0] > 0.99 * likeness[1:].max()
        likenesses.append(likeness[0] / np.linalg.norm(image))
    assert np.median(likenesses) > 0.9
    examples = kb.CorpusDataset(folder=tmp_path).detector_examples(tmp_path / "examples", 1)
    found = sum(len({*each["owner"]} - {-1}) for each in examples)
    assert found > 0.6 * sum(len(each["flaws"]) for each in examples) > 10


@pytest.mark.slow
def test_the_true_tfm_refracts_as_snell_says():
    specimen = specimens.draw_specimen(15)
    setup = specimen.setup.replace(probe=specimen.setup.probe.replace(tilt=0))
    medium, point = setup.medium, 1e-3 + 1j * (setup.medium.water_path + specimen.thickness / 2)
    expected = [
        refracted_time(point.real - x, point.imag, medium.water_path, 1480, medium.velocity)
        for x in setup.probe.element_x
    ]
    flights = _flights(replace(specimen, setup=setup), np.array([point]), "L")
    np.testing.assert_allclose(flights[:, 0], expected, atol=0.01 / setup.pulse.frequency)


@pytest.fixture(scope="module")
def shadowed():
    """A hole in the open, and one under a lamination, clear of its mode-converted echo."""
    template = specimens.draw_specimen(0)
    setup = template.setup.replace(
        probe=kb.Probe(num_elements=16, pitch=0.6e-3),
        pulse=template.setup.pulse.replace(frequency=5e6),
        medium=kb.Medium(velocity=5900, shear_velocity=3230),
        sampling=kb.Sampling(rate=25e6, num_samples=1, start_time=-0.8e-6),
        grid=template.setup.grid.replace(x_step=0.6e-3),
    )
    flaws = {"hole": kb.Hole(-4, 5.5, 1), "lamination": kb.Crack(4, 5, 9, 0)}
    defects = [
        *(Defect(kind, [flaw]) for kind, flaw in flaws.items()),
        Defect("hole", [kb.Hole(2, 7.2, 0.5)]),
    ]
    part = kb.Part(thickness=9e-3)
    specimen = replace(
        template, setup=long_enough(setup, 9e-3, 1.2), part=part, defects=defects, grain=None
    )
    both = (
        kb.simulate_full_wave(specimen.setup, part, each, x_range_mm=(-9, 9))
        for each in (specimen.flaws, [])
    )
    return cache.Simulated(specimen, *both)


@pytest.mark.slow
def test_a_flaw_in_a_shadow_is_not_labelled_visible(shadowed):
    setup, *both = instrument.record(shadowed, 0)
    tfm = TrueTFM(shadowed.specimen)
    truth = labels.truth(shadowed.specimen, tfm, *(tfm(setup, each) for each in both))
    assert [flaw["visible"] for flaw in truth["flaws"]] == [True, True, False]
    assert (truth["flaws"][1]["length"], truth["wall"]) == pytest.approx((9, 9))


@pytest.mark.parametrize("index", range(4))
@pytest.mark.slow
def test_any_instrument_keeps_the_flaw_in_its_place(shadowed, index):
    setup, flawed, sound = instrument.record(shadowed, index)
    tfm = TrueTFM(shadowed.specimen)
    image = np.abs(tfm(setup, flawed - sound))[0] * (tfm.points.imag < 7.5e-3)
    assert 1e3 * tfm.points.flat[image.argmax()].imag == pytest.approx(5, abs=0.35)
    assert (setup.sampling.start_time, flawed.shape) == (pytest.approx(0), setup.fmc_shape)


def assert_it_serves_as_a_dataset(data, frame, folder):
    np.testing.assert_array_equal(data.frame(0).fmc, frame.fmc)
    inputs, targets = data[0]
    images, maps = ((each @ [1, 1j]).reshape(len(each), -1) for each in (inputs["image"], targets))
    echoes = maps @ (inputs["gram"][0, 0] + 1j * inputs["gram"][0, 1]).T
    assert all(np.linalg.norm(images - echoes, axis=1) < np.linalg.norm(images, axis=1))
    assert kb.MultiSetup(kb.BCLISTA(kb.Setup.demo(), 1, "none"))(inputs).shape == targets.shape
    examples = data.detector_examples(folder / "examples", num_frames=1)
    assert isinstance(kb.train_detector(examples, examples, epochs=2), kb.FlawDetector)
    with pytest.raises(kb.InputError, match="holds no training specimen"):
        kb.CorpusDataset("training", data.folder)


@pytest.mark.slow
def test_the_corpus_resumes_and_mends_a_damaged_file(tmp_path, bclista):
    command = ["corpus", "--count", 1, "--workers", 1, "--cache", tmp_path / "cache"]
    (tmp_path / "cache").mkdir()
    (tmp_path / "cache" / "specimen_00000.npz").write_text("cut short")
    assert "1 are new" in bclista(*command)[1]
    assert "0 are new" in bclista(*command, "--out", tmp_path, "--frames", 1)[1]
    (frame,) = frames.frames_of(tmp_path / "cache", 0, [0])
    np.testing.assert_allclose(kb.read_capture(tmp_path / "test" / "00000_0.mfmc").fmc(), frame.fmc)
    assert json.loads((tmp_path / "test" / "00000_0.json").read_text()) == frame.truth
    assert_it_serves_as_a_dataset(kb.CorpusDataset("test", tmp_path / "cache"), frame, tmp_path)

    path = tmp_path / "cache" / "specimen_00000.npz"
    whole = path.read_bytes()
    path.write_bytes(whole[: len(whole) // 4] + b"?" * 64 + whole[len(whole) // 4 + 64 :])
    with pytest.raises(kb.InputError, match=r"specimen_00000\.npz is missing or damaged"):
        cache.load(tmp_path / "cache", 0)


def test_a_hidden_flaw_is_no_miss_and_its_row_no_false_call():
    hidden, seen = ({"x": x, "z": 5, "radius": 1, "visible": x > 0} for x in (0, 9))
    rows = [scoring.Row(at, 1, 0) for at in (4j, 9 + 3.6j, 4 + 5j)]
    score = scoring.score({"flaws": [hidden, seen]}, rows)
    assert (score.flaws, score.found, score.false_calls) == (1, [(seen, rows[1])], rows[2:])
    assert math.isclose(score.position_errors[0], 0.4)


def test_every_pore_of_a_cluster_lies_in_the_metal():
    specimen = specimens.draw_specimen(423)
    surface = specimen.setup.medium.water_path
    assert specimen.flaws
    assert all(
        len(Defect("", [each]).outline_mm(specimen.part, surface)) for each in specimen.flaws
    )
