"""Each frame finds its own wall, and measures it against the stated or the usual thickness."""

import numpy as np
import pytest
from specimens import SETUP, opened, specimen

import keras_bclista as kb
from keras_bclista.inspection.frame.table import FLAW_COLUMNS, Doubt, Outcome
from keras_bclista.inspection.settings import Settings
from keras_bclista.inspection.survey.survey import survey
from keras_bclista.layers.compiled import eager
from keras_bclista.simulation.phantom import Flaw

LONG = SETUP.replace(sampling=kb.Sampling(rate=25e6, num_samples=260, start_time=1e-6))
NARROW = {"x_range_mm": (-4, 4)}


def plates(*walls_mm):
    return np.array([specimen([], wall_mm=wall, seed=seed) for seed, wall in enumerate(walls_mm)])


@pytest.mark.parametrize("walls_mm", [(12, 12, 16, 16, 16), (16, 16, 12, 12), (12, 16)])
def test_the_usual_wall_does_not_depend_on_where_a_scan_starts(walls_mm):
    found = survey(opened(plates(*walls_mm)), Settings())
    assert found.search.depths == pytest.approx((16e-3, 16e-3), abs=5e-5)


def test_a_scan_that_starts_uncoupled_is_surveyed_where_it_is_not():
    frames = plates(16, 16, 16)
    frames[0] = np.random.default_rng(0).normal(0, 0.02, frames[0].shape)
    found = survey(opened(frames), Settings())
    assert (found.frame > 0, found.choices["pulse_bandwidth"][1]) == (True, "data")


@pytest.mark.slow
def test_a_scan_that_starts_over_a_loss():
    result = kb.reconstruct(opened(plates(12, 12, 16, 16, 16)), scan_step_mm=1, **NARROW)
    (loss,) = result.flaws
    assert (result.report["outcome"], loss.kind, loss.last_frame) == ("flaws", "wall_loss", 1)
    assert loss.height_mm == pytest.approx(4, abs=0.1)


@pytest.mark.slow
def test_a_scan_that_lies_mostly_over_a_loss_is_not_clear():
    report = kb.reconstruct(opened(plates(12, 12, 16)), **NARROW).report
    assert [each["cause"] for each in report["frames"]] == [[], [], ["thicker"]]
    assert report["verdict"].startswith("frame 2: the wall is thicker")


def test_a_wide_lamination_under_a_stated_thickness():
    result = kb.reconstruct(opened(specimen([], wall_mm=9)), thickness_mm=16, **NARROW)
    (flaw,) = result.flaws
    assert (flaw.z_mm, flaw.height_mm) == pytest.approx((9, 7), abs=0.1)
    assert any("lamination" in text for text in result.report["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stated", "cause"),
    [({"thickness_range_mm": (8, 25)}, ["behind_wall"]), ({"thickness_mm": 9}, [])],
)
def test_an_echo_behind_a_wall_is_doubted_where_the_part_may_be_thicker(stated, cause):
    fmc = specimen([Flaw(0, 14, 6)], LONG, wall_mm=9)
    assert kb.reconstruct(opened(fmc), **stated, **NARROW).report["frames"][0]["cause"] == cause


@pytest.mark.slow
def test_one_inspector_serves_a_range_of_walls():
    capture = opened(specimen([], LONG, wall_mm=16))
    inspect = eager(kb.build_inspector(capture, thickness_range_mm=(8, 25), **NARROW))
    for wall, depths, outcome in [
        (8, [5], Outcome.FLAWS),
        (13, [], Outcome.CLEAR),
        (25, [22], Outcome.FLAWS),
        (6, [], Outcome.FLAWS),
    ]:
        outputs = inspect(specimen([Flaw(1, z) for z in depths], LONG, wall_mm=wall)[None])
        rows = outputs["flaws"][0, : outputs["num_flaws"][0]]
        assert outputs["wall_depth_mm"][0] == pytest.approx(wall, abs=0.1)
        assert outputs["outcome"][0] == outcome
        assert rows[:, 1] == pytest.approx(depths or [wall][: len(rows)], abs=0.15)
    assert rows[0, FLAW_COLUMNS.index("height_mm")] == pytest.approx(8 - 6, abs=0.1)

    outputs = inspect(specimen([Flaw(1, 28.5)], LONG, wall_mm=31)[None])
    assert (outputs["outcome"][0], outputs["cause"][0]) == (Outcome.INCONCLUSIVE, Doubt.THICKER)
    assert np.isnan(outputs["wall_depth_mm"][0])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"thickness_range_mm": (25, 8)}, "the smaller first"),
        ({"thickness_range_mm": (-1, 8)}, "above 0.001"),
        ({"thickness_range_mm": (8, 25), "find_wall": False}, "needs the wall"),
    ],
)
def test_a_range_that_cannot_be_used(options, cause):
    with pytest.raises(kb.InputError, match=cause):
        kb.build_inspector(opened(specimen()), **options)
