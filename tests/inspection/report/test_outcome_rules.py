"""The rules of the outcome, on hand-made records of frames."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from specimens import SETUP

import keras_bclista as kb
from keras_bclista.inspection.report.outcome import decide
from keras_bclista.inspection.scan.coupling import mark_lost_coupling
from keras_bclista.inspection.survey.survey import Survey
from keras_bclista.inspection.survey.wall import WallSearch
from keras_bclista.physics.wall import Wall

SURVEY = Survey(
    setup=SETUP,
    search=WallSearch(wall=Wall(depth=16e-3)),
    muting=np.ones((16, 200)),
    dead_zone=8e-3,
    best_velocity=None,
    verdict=None,
    is_silent=False,
    warnings=(),
    choices={"below_wall_db": (40, "default"), "min_probability": (0.25, "default")},
)
FAINT = {"x_mm": 1.0, "z_mm": 11.0, "probability": 0.6}


def wall(amplitude=1.0, coupling=0.9, depth_mm=16.0):
    return {"wall": {"amplitude": amplitude, "coupling": coupling, "depth_mm": depth_mm}}


def scan(*changes, wall_depth_mm=16.0, chance=()):
    sound = {
        **wall(),
        "num_flaws": 0,
        "background": 1.0,
        "lost_coupling": False,
        "unexplained": [],
        "surface_moved_mm": 0.0,
        "likeliest_in_clutter": None,
    }
    records = [
        {"frame": index, **(each if "error" in each else sound | each)}
        for index, each in enumerate(changes)
    ]
    mark_lost_coupling(records, wall_depth_mm, Counter(chance))
    return records


def outcome_of(records, survey=SURVEY):
    return decide(survey, records, sum(each.get("num_flaws", 0) for each in records), len(records))


@pytest.mark.parametrize(
    ("frames", "lost"),
    [
        ([wall(1), wall(0.5), wall(0.7)], []),
        ([wall(1), wall(1), wall(0.05)], [2]),
        ([wall(0.2), wall(0.2), wall(0.2), wall(1)], [0, 1, 2]),
        ([wall(coupling=0.1)], [0]),
        ([wall(), {"wall": None}], [1]),
        ([wall(), wall(0.05) | {"num_flaws": 1}], []),
        ([wall(), wall(4, depth_mm=4) | {"num_flaws": 1}], []),
    ],
    ids=["by hand", "faded", "mostly faded", "lifted", "no wall", "in a shadow", "thinned"],
)
def test_which_frames_have_lost_their_coupling(frames, lost):
    assert [each["frame"] for each in scan(*frames) if each["lost_coupling"]] == lost


def test_a_chance_peak_does_not_vouch_for_an_uncoupled_frame():
    records = scan({}, {"wall": None, "num_flaws": 1}, chance=[1])
    assert [each["lost_coupling"] for each in records] == [False, True]


def test_without_a_wall_the_grain_noise_shows_the_coupling():
    frames = [{"wall": None, "background": level} for level in (1, 0.7, 0.2, 1.2, 1)]
    assert [
        each["frame"] for each in scan(*frames, wall_depth_mm=None) if each["lost_coupling"]
    ] == [2]


@pytest.mark.parametrize(
    ("frames", "name", "words"),
    [
        ([{}, {}], "clear", None),
        ([{}, wall(0.05)], "inconclusive", "1 of 2 frames could not be inspected"),
        ([{}, {"error": "damaged"}], "inconclusive", "1 of 2 frames could not be inspected"),
        ([{"num_flaws": 1}, wall(0.05)], "flaws", None),
        ([{"likeliest_in_clutter": FAINT}], "inconclusive", "z = 11.0 mm may be a flaw"),
        ([{"likeliest_in_clutter": FAINT}, {}], "clear", None),
        ([{"num_flaws": 1}, {"surface_moved_mm": 0.5}], "inconclusive", "frame 1: the top surface"),
    ],
)
def test_the_outcome(frames, name, words):
    outcome = outcome_of(scan(*frames))
    assert outcome.name == name
    assert words in outcome.verdict if words else outcome.verdict is None


@pytest.mark.parametrize(("num_flaws", "name"), [(0, "inconclusive"), (1, "flaws")])
def test_a_doubt_of_the_survey_forbids_clear_and_is_always_named(num_flaws, name):
    outcome = outcome_of(scan({"num_flaws": num_flaws}), replace(SURVEY, doubts=("a gap",)))
    assert (outcome.name, outcome.warnings) == (name, ["a gap"])


def test_the_scope_ends_at_the_parts_sides():
    survey = replace(SURVEY, part=kb.Part(sides=(-5e-3, 0.1)))
    assert outcome_of(scan({}), survey).scope.startswith("x = -5.0 to 9.3 mm")
