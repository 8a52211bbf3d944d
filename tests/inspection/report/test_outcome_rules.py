"""The rules of the outcome, on hand-made records of frames."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from specimens import SETUP, opened

import keras_bclista as kb
from keras_bclista.inspection.frame.outcome import decide_outcome
from keras_bclista.inspection.frame.surveyed import WallSearch
from keras_bclista.inspection.frame.table import Doubt, Outcome
from keras_bclista.inspection.report.outcome import Coverage, conclude
from keras_bclista.inspection.scan.coupling import uncoupled
from keras_bclista.inspection.scan.findings import FlawFinding
from keras_bclista.inspection.scan.frames import Inspected, Scan
from keras_bclista.inspection.scan.gathered import Gathered
from keras_bclista.inspection.scan.record import Failure, FrameRecord
from keras_bclista.inspection.scan.rows import Flaw, Indication
from keras_bclista.inspection.survey.survey import Survey
from keras_bclista.physics.wall import Wall

SURVEY = Survey(
    setup=SETUP,
    search=WallSearch(wall=Wall(depth=16e-3)),
    muting=np.ones((16, 200)),
    dead_zone=8e-3,
    best_velocity=None,
    verdict=None,
    warnings=(),
    choices={"below_wall_db": (40, "default"), "min_probability": (0.25, "default")},
)
FAINT = {
    "likeliest_in_clutter": {"x_mm": 1.0, "z_mm": 11.0, "probability": 0.6},
    "doubts": Doubt.FAINT_ECHO,
}
UNHEARD = {"wall": None, "doubts": Doubt.LOST_COUPLING}


def wall(amplitude=1.0, depth_mm=16.0):
    return {"wall": {"amplitude": amplitude, "depth_mm": depth_mm}}


def scan(*changes, wall_depth_mm=16.0):
    frames = list(enumerate(changes))
    records = [FrameRecord(at, **wall() | each) for at, each in frames if "error" not in each]
    failures = [Failure(at, **each) for at, each in frames if "error" in each]
    return Coverage(records, failures, uncoupled(records, wall_depth_mm))


def outcome_of(coverage, survey=SURVEY):
    capture = SimpleNamespace(num_frames=len(coverage.frames))
    return conclude(Scan(capture, survey), coverage, sum(r.num_flaws for r in coverage.records))


@pytest.mark.parametrize(
    ("num_flaws", "doubts", "outcome", "cause"),
    [
        (0, 0, Outcome.CLEAR, 0),
        (2, Doubt.LOST_COUPLING, Outcome.FLAWS, 0),
        (0, Doubt.LOST_COUPLING, Outcome.INCONCLUSIVE, Doubt.LOST_COUPLING),
        (2, Doubt.THICKER | Doubt.FAINT_ECHO, Outcome.INCONCLUSIVE, Doubt.THICKER),
        (1, Doubt.UNEXPLAINED_ECHO, Outcome.INCONCLUSIVE, Doubt.UNEXPLAINED_ECHO),
    ],
)
def test_a_frames_outcome_and_its_cause(num_flaws, doubts, outcome, cause):
    assert tuple(map(int, decide_outcome(*np.int32([num_flaws, doubts])))) == (outcome, cause)


@pytest.mark.parametrize(
    ("frames", "lost"),
    [
        ([wall(1), wall(0.5), wall(0.7)], []),
        ([wall(1), wall(1), wall(0.05)], [2]),
        ([wall(0.2), wall(0.2), wall(0.2), wall(1)], [0, 1, 2]),
        ([{"doubts": Doubt.LOST_COUPLING}], [0]),
        ([wall(), UNHEARD], [1]),
        ([wall(), wall(0.05) | {"num_flaws": 1}], []),
        ([wall(), wall(4, depth_mm=4) | {"num_flaws": 1}], []),
    ],
    ids=["by hand", "faded", "mostly faded", "lifted", "no wall", "in a shadow", "thinned"],
)
def test_which_frames_have_lost_their_coupling(frames, lost):
    assert sorted(scan(*frames).uncoupled) == lost


def test_without_a_wall_the_grain_noise_shows_the_coupling():
    frames = [{"wall": None, "background": level} for level in (1, 0.7, 0.2, 1.2, 1)]
    assert scan(*frames, wall_depth_mm=None).uncoupled == {2}


@pytest.mark.parametrize(
    ("frames", "name", "words"),
    [
        ([{}, {}], "clear", None),
        ([{}, wall(0.05)], "inconclusive", "1 of 2 frames could not be inspected"),
        ([{}, {"error": "damaged"}], "inconclusive", "1 of 2 frames could not be inspected"),
        ([{"num_flaws": 1}, wall(0.05)], "flaws", None),
        ([{"num_flaws": 1, "doubts": Doubt.BEHIND_WALL}], "inconclusive", "may be a lamination"),
        ([FAINT], "inconclusive", "depth 11.0 mm may be a flaw"),
        ([FAINT, {}], "clear", None),
        (
            [{"num_flaws": 1}, {"surface_moved_mm": 0.5, "doubts": Doubt.SURFACE_MOVED}],
            "inconclusive",
            "frame 1: the top surface",
        ),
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


def test_a_chance_peak_does_not_vouch_for_an_uncoupled_frame():
    gathered = Gathered(SETUP, range(2), None)
    names = "in_clutter tfm_only cut_off from_outside clipped_traces lost_pairs"
    counts = {f"num_{name}": 0 for name in names.split()}
    sound = {"amplitude": 1.0, "depth_mm": 16.0, "min_thickness_mm": 16.0}
    gathered.add(Inspected(FrameRecord(0, wall=sound, counts=counts)))
    flaw = Flaw(1, "point", 0, 8, 8, 1, 1, np.nan, 0, "L-L", 1, 1)
    row = Indication(1, 0, 8, 0, 1, 1, 1, "sparse", significance=4.16)
    record = FrameRecord(1, num_flaws=1, counts=counts, **UNHEARD)
    gathered.add(Inspected(record, [FlawFinding(flaw, 1, [row])]))
    capture = opened(np.random.default_rng(0).normal(size=(2, *SETUP.fmc_shape)))
    report = gathered.result(Scan(capture, SURVEY), None).report
    assert [each["lost_coupling"] for each in report["frames"]] == [False, True]
