"""What the survey refuses, or names as a reason against `clear`."""

import numpy as np
import pytest
from specimens import SETUP, opened, specimen

import keras_bclista as kb
from keras_bclista.inspection.settings import Settings
from keras_bclista.inspection.survey.survey import survey
from keras_bclista.io.padding import recorded_span


@pytest.mark.parametrize(
    ("part", "region", "cause"),
    [
        (kb.Part(sides=(-2e-5, 2e-5)), None, "width is 0.04 mm"),
        (kb.Part(sides=(-3e-3, 20e-3)), None, "cannot stand on the part"),
        (kb.Part(outline=[(-2e-5, 0), (2e-5, 0), (2e-5, 2e-5), (-2e-5, 2e-5)]), None, "width"),
        (kb.Part(outline=[(-2e-5, 0), (2e-5, 0)]), None, "outline's length"),
        (kb.Part(thickness=16e-6), None, "only 0.016 mm thick"),
        (kb.Part(sides=(-5e-3, 5e-3)), (6, 9), "beside the part"),
    ],
)
def test_a_part_that_the_probe_cannot_inspect(part, region, cause):
    with pytest.raises(kb.InputError, match=cause):
        survey(opened(specimen()), Settings(x_range_mm=region, part=part))


def test_elements_that_overhang_may_be_left_out():
    capture = opened(specimen(), dead_elements=[1, 2, 3])
    assert survey(capture, Settings(part=kb.Part(sides=(-3e-3, 20e-3)))).setup.part


@pytest.mark.parametrize(
    ("wall_mm", "quantity", "is_doubted", "is_named"),
    [
        (14.4, "velocity", True, True),
        (14.4, "delay", True, False),
        (17, "velocity", False, True),
        (15.8, "velocity", False, False),
    ],
)
def test_a_calibration_that_could_hide_a_loss(wall_mm, quantity, is_doubted, is_named):
    options = Settings.checked(thickness_mm=16, calibrate=quantity)
    found = survey(opened(specimen([], wall_mm=wall_mm)), options)
    assert any("may hide a loss" in text for text in found.doubts) == is_doubted
    assert any("more than a metal varies" in text for text in found.warnings) == is_named


def test_missing_files_reach_the_survey(tmp_path):
    paths = [tmp_path / f"pos_{number}.npy" for number in (1, 2, 6)]
    for path in paths:
        np.save(path, specimen())
    assert "pos_2.npy and pos_6.npy" in survey(opened(paths), Settings()).doubts[0]


@pytest.fixture(scope="module")
def counts():
    return np.rint(40 * specimen(wall_mm=16, snr_db=6) + 7).astype("i2")


@pytest.mark.parametrize(("before", "after"), [(0, 600), (20, 0), (20, 600)])
def test_padding_changes_nothing_in_the_survey(counts, before, after):
    plain = survey(opened(counts), Settings())
    padded = np.pad(counts, [(before, after), (0, 0), (0, 0)])
    found = survey(opened(padded, start_us=1 - before / 25), Settings())
    assert found.setup.fmc_shape == padded.shape
    assert found.setup.sampling.times[before] == pytest.approx(1e-6)
    assert found.setup.grid.z == pytest.approx(plain.setup.grid.z)
    assert found.search.wall.depth == pytest.approx(plain.search.wall.depth)
    np.testing.assert_allclose(found.muting[:, found.recorded], plain.muting, atol=1e-4)


def test_padding_changes_no_flaw(counts):
    captures = opened(counts), opened(np.pad(counts, [(0, 600), (0, 0), (0, 0)]))
    plain, padded = (
        [(flaw.x_mm, flaw.z_mm, flaw.probability) for flaw in kb.reconstruct(each).flaws]
        for each in captures
    )
    assert len(plain) == 2
    np.testing.assert_allclose(padded, plain, atol=0.01)


def test_silence_around_a_simulated_echo_is_no_padding():
    assert recorded_span(kb.simulate(SETUP, 3e-3, 9e-3)) == slice(0, 200)
